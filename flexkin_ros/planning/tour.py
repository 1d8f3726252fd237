"""The moves and rests from which `flexkin identify --fit sensors` calibrates a robot."""

from __future__ import annotations

import numpy as np

from flexkin_ros.arrays import Array, non_negative
from flexkin_ros.description.data import Description
from flexkin_ros.errors import ConvergenceError, InputError
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.planning.demo import Demo
from flexkin_ros.planning.limits import joint_limits

MOVES = 20
REACH = 0.6  # rad, or that share of the robot's size
_MOVE_COUNTS = range(10, 101)
_DWELL = 0.8  # s
_CLEARANCE = 0.05  # of a joint's range, kept from each limit
_LOOP_MARGIN = 0.3  # of home's distance from a parallel singularity
_DEXTERITY = 0.3  # of the start's least singular value, which is zero at a serial singularity
_CANDIDATES = 8  # poses drawn for each move
_DRAWS = 25  # for each candidate, before the box is halved
_HALVINGS = 4
_CHECKS = 6  # poses along a move
_RANK_TOLERANCE = 1e-3  # of the largest singular value


def tour_of(
    description: Description,
    start: Array,
    *,
    moves: int = MOVES,
    reach: float = REACH,
    payload: float = 0.0,
) -> Demo:
    """Joint moves to poses spread within `reach` of `start`, and back. Raises InputError.

    Each pose is, of a few drawn at random, the furthest from those before it, so the tour fills its
    range and every joint moves both ways. The same arguments give the same tour. It keeps clear of
    limits and singularities, and knows nothing of collisions.
    """
    if moves not in _MOVE_COUNTS:
        raise InputError(f"a tour has {_MOVE_COUNTS[0]} to {_MOVE_COUNTS[-1]} moves, got {moves}")
    if not non_negative("the tour's reach", reach):
        raise InputError("the tour's reach must be above zero")
    workspace = _Workspace(description, start, payload)
    random = np.random.default_rng(0)
    for halvings in range(_HALVINGS + 1):
        lower, upper = workspace.box(reach / 2**halvings)
        stops = [start]
        while len(stops) < moves:
            ends = [stops[-1], start] if len(stops) == moves - 1 else [stops[-1]]
            drawn = random.uniform(lower, upper, (_CANDIDATES * _DRAWS, len(start)))
            candidates = workspace.reachable(drawn, ends)
            if len(candidates) < _CANDIDATES:
                break
            gaps = (candidates[:, None] - stops) / np.where(upper > lower, upper - lower, 1)
            stops.append(candidates[np.linalg.norm(gaps, axis=2).min(axis=1).argmax()])
        else:
            poses = workspace.statics.solve_many(np.array([*stops[1:], start]), workspace.load).tcp
            return Demo([[pose] for pose in poses], _DWELL, payload, motion="joint")
    raise InputError(
        "there is no room for a tour about the start, which is too near a limit or a singularity"
    )


class _Workspace:
    """Where the loaded robot may go from a start."""

    def __init__(self, description: Description, start: Array, payload: float) -> None:
        model = Model(description)
        self.statics = Statics(model)
        self.load = model.pack_load(payload)
        self._start = start
        self._passive = [
            description.joints[c.owner].limits for c in model.coordinates[model.passive]
        ]
        self._needed = np.isin(description.actuated, description.needed)
        singular_values = self._singular_values(self.statics.solve(start, self.load).state)
        self._rank = int(np.sum(singular_values > _RANK_TOLERANCE * singular_values[0]))
        self._least_singular_value = _DEXTERITY * singular_values[self._rank - 1]

    def box(self, reach: float) -> tuple[Array, Array]:
        """Bounds on each joint. One that does not move the tool stays at the start."""
        model = self.statics.model
        limits = joint_limits(model.description)
        swing = reach * model.scale[model.actuated]
        clearance = _CLEARANCE * np.minimum(limits.upper - limits.lower, 2 * swing)
        inside = limits.lower + clearance, limits.upper - clearance
        lower = np.where(self._needed, np.clip(self._start - swing, *inside), self._start)
        upper = np.where(self._needed, np.clip(self._start + swing, *inside), self._start)
        return lower, upper

    def reachable(self, drawn: Array, ends: list[Array]) -> Array:
        """The first few of the drawn poses that straight joint moves join to all the `ends`."""
        found = []
        for q in drawn:
            on_the_way = (at for end in ends for at in np.linspace(q, end, _CHECKS, endpoint=False))
            if all(self._allows(at) for at in on_the_way):
                found.append(q)
            if len(found) == _CANDIDATES:
                break
        return np.array(found)

    def _allows(self, q: Array) -> bool:
        """Whether the pose is clear of singularities, with every passive joint in range."""
        statics = self.statics
        try:
            state = statics.solve(q, self.load).state
        except ConvergenceError:
            return False
        if statics.closure.margin(statics.kernel["loops"][None])[0] < _LOOP_MARGIN:
            return False
        passive = zip(self._passive, state[statics.model.passive], strict=True)
        if not all(limits.lower <= position <= limits.upper for limits, position in passive):
            return False
        return bool(self._singular_values(state)[self._rank - 1] >= self._least_singular_value)

    def _singular_values(self, state: Array) -> Array:
        """Singular values of the tool's motion per motor, with lengths over the robot's size."""
        model = self.statics.model
        jacobian = (
            self.statics.sensitivity(state, self.load).motors.tcp * model.scale[model.actuated]
        )
        jacobian[:3] /= model.size
        return np.asarray(np.linalg.svd(jacobian[:, self._needed], compute_uv=False))
