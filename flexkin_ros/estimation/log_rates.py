"""Adds the rates and accelerations of the TCP and of the beams to a stream of estimates."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import AXES
from flexkin_ros.estimation.log import POSITION, QUATERNION, Block, Status, stack
from flexkin_ros.estimation.rates import RateFilter, check_bandwidth
from flexkin_ros.estimation.smoothing import smooth_rates

# A block is fitted with this many rows of each neighbour. Blocks then join without a seam down to a
# bandwidth of 1/200 of the sample rate.
_CONTEXT = 1024
# These columns of the signals hold the summed rotation vectors. Time and position come first.
_ROTATION = slice(4, 7)


def with_rates(
    blocks: Iterable[Block], beams: Iterable[str], bandwidth: float, *, causal: bool = False
) -> Iterator[Block]:
    """The same blocks with columns of rates and accelerations, which are NaN except in good rows.

    The TCP's are in base axes and SI units. `bandwidth` is in Hz. `causal` uses the live filter.
    """
    check_bandwidth(bandwidth)
    deflections = [f"{beam}_deflection" for beam in beams]
    names = [
        *(f"tcp_{kind}{axis}" for kind in "vw" for axis in AXES),
        *(f"{deflection}_rate" for deflection in deflections),
        *(f"tcp_{kind}{axis}" for kind in ("a", "dw") for axis in AXES),
        *(f"{deflection}_acceleration" for deflection in deflections),
    ]
    signals = _signals(blocks, deflections)
    for block, rates in (_causal if causal else _centred)(signals, bandwidth):
        values = np.full((len(names), len(block["time"])), np.nan)
        values[:, _usable(block)] = np.hstack(list(rates)).T
        yield {**block, **dict(zip(names, values, strict=True))}


def _usable(block: Block) -> Array:
    return (block["status"] == Status.GOOD) & np.isfinite(block["time"])


def _signals(blocks: Iterable[Block], deflections: Sequence[str]) -> Iterator[tuple[Block, Array]]:
    """For each block's usable rows: time, position, summed rotation vectors, and deflections."""
    from scipy.spatial.transform import Rotation

    last = np.array([[0.0, 0, 0, 1]])
    total_rotation = np.zeros(3)
    for block in blocks:
        # The second POSITION only makes room for the rotation.
        signals = stack(block, ["time", *POSITION, *POSITION, *deflections])[_usable(block)]
        if len(signals):
            quaternions = np.vstack([last, stack(block, QUATERNION)[_usable(block)]])
            increments = (
                Rotation.from_quat(quaternions[1:]) * Rotation.from_quat(quaternions[:-1]).inv()
            )
            signals[:, _ROTATION] = total_rotation + np.cumsum(increments.as_rotvec(), axis=0)
            last = quaternions[-1:]
            total_rotation = signals[-1, _ROTATION]
        yield block, signals


def _causal(
    stream: Iterator[tuple[Block, Array]], bandwidth: float
) -> Iterator[tuple[Block, Array]]:
    live = None
    for block, signals in stream:
        live = live or RateFilter(signals.shape[1] - 1, bandwidth)
        rates = np.empty((2, *signals[:, 1:].shape))
        for k, row in enumerate(signals):
            rates[:, k] = live.update(float(row[0]), row[1:])
        yield block, rates


def _centred(
    stream: Iterator[tuple[Block, Array]], bandwidth: float
) -> Iterator[tuple[Block, Array]]:
    """Runs a block behind, so that each is fitted together with its neighbours."""
    before = None
    following = next(stream, None)
    while following is not None:
        block, signals = following
        following = next(stream, None)
        before = signals[:0] if before is None else before[-_CONTEXT:]
        after = signals[:0] if following is None else following[1][:_CONTEXT]
        joined = np.vstack([before, signals, after])
        own = slice(len(before), len(before) + len(signals))
        yield block, smooth_rates(joined[:, 0], joined[:, 1:], bandwidth)[:, own]
        before = joined[: own.stop]
