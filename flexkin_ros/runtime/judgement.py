"""Whether a move has arrived or failed, by the encoders."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.runtime.execution import Execution
from flexkin_ros.runtime.goals import Outcome
from flexkin_ros.runtime.progress import Progress
from flexkin_ros.runtime.settings import ExecutionSettings

# A robot near its goal has arrived once it has not advanced for this long, in s.
SETTLED = 0.2
# A robot gets this long to creep onto its goal, or a controller to answer, in s.
_SETTLING_TIME = 1.0
_LEAST_TOLERANCE = 1e-3  # rad, or robot sizes
# A move fails after this many samples in a row off the path.
_MAX_VIOLATIONS = 3


class Verdict(NamedTuple):
    """How a move ended. `is_fault` says that the robot is not where it was commanded."""

    outcome: Outcome
    reason: str = ""
    is_fault: bool = False


class Judge:
    """Judges one motion. `tolerances` replace the goal tolerance of the joints that they name.

    `answered` is set once a controller that answers has reported its success.
    """

    def __init__(
        self, description: Description, execution: Execution, tolerances: Mapping[str, float]
    ) -> None:
        self._names = description.actuated
        self._needed = np.isin(description.actuated, description.needed)
        self._execution = execution
        self._tolerances = tolerances
        self._violations = 0
        self.answered = False

    def off_path(self, progress: Progress, settings: ExecutionSettings) -> Verdict | None:
        """A verdict if the latest sample is outside the path tolerance, or else None."""
        excess = np.maximum(progress.deviation - self._path_tolerance(settings), 0) * self._needed
        if not excess.any():
            return None
        reason = f"the robot has left its path: see '{self._names[excess.argmax()]}'"
        return Verdict(Outcome.OFF_PATH, reason, is_fault=True)

    def verdict(self, progress: Progress, settings: ExecutionSettings) -> Verdict | None:
        """How the move has ended, or None while it goes on. Call it once for each sample."""
        execution = self._execution
        off_path = self.off_path(progress, settings)
        self._violations = self._violations + 1 if off_path else 0
        if self._violations >= _MAX_VIOLATIONS:
            return off_path
        awaits_answer = execution.route.answers and not self.answered
        if execution.controller_moves or (awaits_answer and not progress.finished):
            progress.stalled_for = 0.0  # such a controller may pause for as long as it likes
            return None
        if not (progress.finished or progress.stalled_for > SETTLED):
            return None
        if awaits_answer and progress.stalled_for < _SETTLING_TIME:
            return None
        error = np.abs(execution.position - progress.state(np.inf)[0])
        error = np.maximum(error, progress.remaining_travel()) * self._needed
        excess = (error - self._goal_tolerance(progress, settings)) / execution.scale
        if (excess <= 0).all():
            return Verdict(Outcome.SUCCEEDED)
        is_far = bool((error > self._path_tolerance(settings)).any())
        is_urgent = is_far and execution.report is None  # nobody else watches the encoders
        if progress.stalled_for < (settings.stall_timeout if is_urgent else _SETTLING_TIME):
            return None
        joint = excess.argmax()
        reason = f"the robot rests with '{self._names[joint]}' {error[joint]:.3g} short of its goal"
        is_fault = is_far and (progress.has_moved or self.answered)
        return Verdict(Outcome.NOT_ARRIVED, f"{reason}; is the controller active?", is_fault)

    def _path_tolerance(self, settings: ExecutionSettings) -> Array:
        return settings.path_tolerance * self._execution.scale + self._execution.slack

    def _goal_tolerance(self, progress: Progress, settings: ExecutionSettings) -> Array:
        """At most half the move, so that a robot that never moved has not arrived."""
        execution = self._execution
        names = self._names
        positions = progress.motion.trajectory.positions[:, : len(names)]
        travel = float((np.ptp(positions, axis=0) / execution.scale).max())
        angle = min(settings.goal_tolerance, max(travel / 2, _LEAST_TOLERANCE))
        usual = angle * execution.scale + execution.slack
        return np.array([self._tolerances.get(n, t) for n, t in zip(names, usual, strict=True)])
