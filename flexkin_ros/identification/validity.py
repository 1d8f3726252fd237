"""Where a fit holds, and how far off it may be at other poses and under other loads."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from flexkin_ros.arrays import Array
from flexkin_ros.errors import ConvergenceError
from flexkin_ros.identification.fitting import Fit, Fitter
from flexkin_ros.identification.measurements import POSITIONS, Measurements
from flexkin_ros.identification.prediction import FRAME_ROLES, POSITION
from flexkin_ros.identification.suggestion import joint_ranges, trial_weight
from flexkin_ros.mechanics.model import PAYLOAD_MASS

_POSES = 32  # at which the error is predicted
_SERIAL_MARGIN = np.pi  # rad, or that share of the robot's size, beyond the measured ranges
_LOOP_MARGIN = 0.3  # the same for a robot with loops, whose workspace is smaller
_DEVIATIONS = 2.0
_SINGULAR_RATIO = 1e-3  # rigid motions that the poses show less than this are ignored


@dataclass(frozen=True)
class ExpectedError:
    """The tool's error to expect over some poses under a `payload` (kg): its `rms`, and the
    `largest`, which is two standard deviations at the worst pose, in m. Both are infinite if the
    fitted robot stands at none of those poses."""

    payload: float
    rms: float
    largest: float


@dataclass(frozen=True, eq=False)
class Validity:
    """The measured range of each joint that matters and of the payload, and the error beyond:
    over the whole `workspace`, and at the measured poses under a `heavier` load."""

    joints: dict[str, tuple[float, float]]
    payload: tuple[float, float]
    workspace: ExpectedError
    heavier: ExpectedError


def validity(fitter: Fitter, full: Fit, final: Fit, floor: float) -> Validity:
    """Propagate the covariance of the unknowns of `full` to the tool of the `final` robot.

    With J the tool's derivatives, C the covariance and d the gap between the two fits' tools,

        error^2 = |d|^2 + trace(J C J') + floor^2

    where `floor` (m) is the error that remains at the measured poses.
    """
    description = fitter.predictor.description
    data = fitter.data
    random = np.random.default_rng(0)
    measured = _as_positions(data.take(random.permutation(len(data))[:_POSES]))
    uncertainty = _ToolUncertainty(fitter, full, final, measured, floor)

    payloads = data.load[:, PAYLOAD_MASS]
    heaviest = float(payloads.max())
    low, high = joint_ranges(fitter, _LOOP_MARGIN if description.loops else _SERIAL_MARGIN)
    elsewhere = measured.take(np.arange(_POSES) % len(measured))
    elsewhere = replace(elsewhere, q=random.uniform(low, high, elsewhere.q.shape))
    heavier = max(2 * heaviest, trial_weight(description))
    return Validity(
        joints={
            name: (float(positions.min()), float(positions.max()))
            for name, positions in zip(description.actuated, data.q.T, strict=True)
            if name in description.needed
        },
        payload=(0.0 if data.unloaded_q is not None else float(payloads.min()), heaviest),
        workspace=uncertainty.expected_error(elsewhere, heaviest),
        heavier=uncertainty.expected_error(measured, heavier),
    )


def _as_positions(data: Measurements) -> Measurements:
    """The same poses, as if the tool's position were measured there."""
    position = np.zeros((len(data), 3))
    readings = np.full_like(data.readings, np.nan)
    return Measurements(
        POSITIONS, data.rows, data.q, data.load, position, readings, marker=data.marker
    )


class _ToolUncertainty:
    """The uncertainty of the tool's position.

    Where the instrument's frame was fitted, it is relative to the measured poses, since nothing
    shows a rigid motion of them all.
    """

    def __init__(
        self, fitter: Fitter, full: Fit, final: Fit, measured: Measurements, floor: float
    ) -> None:
        self._predictor = fitter.predictor
        bases = fitter.predictor.nominal().bases
        self._full = replace(full.guess, bases=bases)
        self._final = replace(final.guess, bases=bases)
        self._floor = floor
        self._free = full.posterior.free
        prior_std = full.posterior.hyperparameters.prior_std[self._free]
        self._covariance = block_diag(
            full.posterior.covariance * np.outer(prior_std, prior_std), 1.0
        )
        self._rigid_motion = np.zeros((6, len(self._covariance)))
        if bases and (effects := self._effects(measured)):
            errors, twists = (np.concatenate(parts) for parts in zip(*effects, strict=True))
            self._rigid_motion = np.linalg.pinv(twists, rcond=_SINGULAR_RATIO) @ errors

    def expected_error(self, poses: Measurements, payload: float) -> ExpectedError:
        """The error to expect at those poses under that payload."""
        load = poses.load.copy()
        load[:, PAYLOAD_MASS] = payload
        effects = self._effects(replace(poses, load=load))
        if not effects:
            return ExpectedError(payload, np.inf, np.inf)
        errors = np.array([error - twist @ self._rigid_motion for error, twist in effects])
        squares = np.sum(errors @ self._covariance * errors, axis=(1, 2)) + self._floor**2
        return ExpectedError(payload, squares.mean() ** 0.5, _DEVIATIONS * squares.max() ** 0.5)

    def _effects(self, poses: Measurements) -> list[tuple[Array, Array]]:
        """For each pose at which the robot stands, [J d], and the effect of a rigid motion."""
        try:
            full = self._predictor.linearise(self._full, poses)
            final = self._predictor.linearise(self._final, poses, derivatives=False)
        except ConvergenceError:
            if len(poses) == 1:
                return []
            singles = (poses.take(np.array([row])) for row in range(len(poses)))
            return [effect for pose in singles for effect in self._effects(pose)]
        jacobian = full.jacobian[:, POSITION]
        jacobian[..., np.isin(self._predictor.roles, [*FRAME_ROLES, "zero"])] = 0
        points = -full.residual[:, POSITION]
        errors = np.dstack([jacobian[..., self._free], points + final.residual[:, POSITION]])
        shifts = np.tile(np.eye(3), (len(points), 1, 1))
        twists = np.dstack([shifts, np.cross(points[:, None], np.eye(3))])
        return list(zip(errors, twists, strict=True))
