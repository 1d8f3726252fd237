"""Equilibrium for soft or heavily loaded robots, by incremental loading with Newton's method.

An equilibrium is stable if the tangent stiffness is positive definite with the motors locked.
"""

from __future__ import annotations

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import BucklingError, SingularityError
from flexkin_ros.mechanics.tangent import Tangent

_FIRST_INCREMENT = 0.25  # of the load
_SMALLEST_INCREMENT = 1 / 256
_NEWTON_STEPS = 20
_SMALL_STEP = 1e-11  # rad or m
_WEAKENED = 0.5  # share of a motion's stiffness that is left where the load is about to buckle it
_MAX_MOVE = 0.5  # rad in one increment; more could land on another equilibrium


def load_gradually(tangent: Tangent, unbent: Array, load: Array, force: Array) -> Array:
    """The state that the robot reaches from `unbent` as the load, weight included, grows.

    `force` is an extra generalised force. Raises BucklingError if stability is lost on the way.
    """
    model = tangent.model
    state = np.concatenate([unbent, np.zeros(model.gaps.numel())])
    carried = 0.0
    increment = _FIRST_INCREMENT
    while carried < 1:
        share = min(1.0, carried + increment)
        if (found := _settle(tangent, state, load, force, share)) is not None:
            state = found
            carried = share
            increment = 2 * increment
        elif (increment := (share - carried) / 2) < _SMALLEST_INCREMENT:
            weakest = _weakest_part(tangent, state, load, carried or share)
            raise BucklingError(
                f"the load is past buckling: {weakest} gives way, or bends further than the model "
                f"allows, at about {carried:.0%} of it (own weight included)",
                carried,
            )
    return state


def _settle(
    tangent: Tangent, start: Array, load: Array, force: Array, share: float
) -> Array | None:
    """Newton's method; None unless it finds a stable equilibrium near `start`."""
    model = tangent.model
    state = start.copy()
    # The step by which a stiff gear leaves its flank is tiny too; only the next one tells.
    small_steps = 0
    needed = 2 if model.plays else 1
    for _ in range(_NEWTON_STEPS * needed):
        balance = tangent.evaluate(state, load, share, sliding=True)
        balance[: model.count] -= share * force
        try:
            step = tangent.solve(balance[tangent.unknowns])
        except SingularityError:
            return None
        state[tangent.unknowns] -= step
        if not np.abs((state - start)[: model.count] / model.scale).max(initial=0) < _MAX_MOVE:
            return None
        free_step = step[: len(model.scale[model.free])]
        is_small = np.abs(free_step).max(initial=0) < _SMALL_STEP
        small_steps = small_steps + 1 if is_small else 0
        if small_steps == needed:
            tangent.evaluate(state, load, share, sliding=True)
            stable = (np.linalg.eigvalsh(tangent.locked_stiffness()[1]) > 0).all()
            return state if stable and tangent.kernel["overload"][0] <= 1 else None
    return None


def _weakest_part(tangent: Tangent, state: Array, load: Array, share: float) -> str:
    """The joint or beam that holds most of the energy of the softest motion."""
    model = tangent.model
    tangent.evaluate(state, load, share, sliding=True)
    basis, stiffness = tangent.locked_stiffness()
    if not basis.size or not np.isfinite(stiffness).all():
        return "the robot"
    eigenvalues, shapes = np.linalg.eigh(stiffness)
    if eigenvalues[0] < _WEAKENED:
        motion = basis @ shapes[:, 0]
    else:  # nothing buckles, so the robot bends too far
        motion = (state[: model.count] - model.home)[model.free]
    energy = tangent.kernel["springs"][model.free] * motion**2
    return f"'{model.coordinates[model.free][int(energy.argmax())].owner}'"
