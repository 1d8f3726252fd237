"""The controller: follows trajectories with corrected set-points, and knows when to let go."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.control.setpoints import SetPoints
from flexkin_ros.description.data import Description
from flexkin_ros.description.settings import ControllerSettings
from flexkin_ros.errors import InputError
from flexkin_ros.planning.trajectory import Trajectory
from flexkin_ros.runtime.pacing import Pacing
from flexkin_ros.runtime.states import (
    COMMANDING,
    LATCHED,
    MOVING,
    TAKING_GOALS,
    Report,
    State,
    refusal_in,
)
from flexkin_ros.runtime.supervision import CommandHistory
from flexkin_ros.sensing.joints import RestDetector, Turns, encoder_flicker, motor_scale
from flexkin_ros.sensing.sample import SECOND, Sample

# It lets go after this many samples in a row out of tolerance. Fewer are taken for glitches.
_MAX_VIOLATIONS = 3
# The drives may still be on their way for this long after a move, in s.
_SETTLING_TIME = 0.5
# If a trajectory's first point is due within this time, in s, it says where the joints are.
# Continuous joints are then shifted by whole turns to match.
_EARLY_START = 0.2
# A reading this far beyond a joint's limit cannot be true, in rad or robot sizes.
_IMPLAUSIBLE_EXCESS = 0.25


class SetPoint(NamedTuple):
    """A command for the drives, in the order of the actuated joints.

    `position` is in rad or m, and `velocity` in rad/s or m/s. Both are finite. `stamp` is in ns.
    """

    stamp: int
    position: Array
    velocity: Array


class Follower:
    """Answers each sample with a set-point, or with none. Not thread-safe.

    It keeps the rules for commands in docs/control.md, whatever it is given. With `bridge_gaps`
    it goes on while samples are late; without, the robot is taken to stand still meanwhile.
    """

    def __init__(
        self, description: Description, *, bridge_gaps: bool = True, **settings: object
    ) -> None:
        self.joints = description.actuated
        self.set_points = SetPoints(description, **settings)
        self.state = State.WAITING
        self.reason = ""
        self._scale = motor_scale(description)
        self._flicker = encoder_flicker(description)
        self._needed = np.isin(self.joints, description.needed or self.joints)
        self._turns = Turns(description)
        self._rest = RestDetector(description)
        self._history = CommandHistory()
        self._pacing = Pacing(bridge_gaps)
        self._measured: Array | None = None
        self._pending: tuple[Trajectory, int] | None = None
        self._streaming = False
        self.has_commanded = False
        self._may_resume = True  # whether it may hold the robot again without a goal
        self._quiet_for = 0.0  # s since the last set-point
        self._settling_left = 0.0  # s of the settling time
        self._latched: tuple[State, str] | None = None  # the state to resume after a block
        self._arrived = True
        self._violations = 0
        self._interrupted_at = 0  # the stamp of the last stop

    @property
    def settings(self) -> ControllerSettings:
        """The controller's present settings."""
        return self.set_points.settings

    @property
    def streaming(self) -> bool:
        """Whether set-points go out. They may still do so to brake, in any state."""
        return self._streaming

    @property
    def report(self) -> Report:
        """The state for the planner. The correction is zero while no set-points go out."""
        points = self.set_points
        correction = points.correction.position
        correction = correction.copy() if self._streaming else 0 * correction
        return Report(self.state, self.reason, points.reference.position.copy(), correction)

    def resting_position(self) -> Array:
        """Where a joint that a trajectory leaves out is to stay."""
        if self._streaming or self._measured is None:
            return self.set_points.reference.position
        return self._measured

    def recall(self, command: Array, state: State) -> None:
        """Carry on from an earlier controller's last set-point and state."""
        self.set_points.stand(command)
        self.has_commanded = True
        if state in LATCHED:
            self.state = state
            self.reason = "it was so before the controller restarted"

    def follow(self, trajectory: Trajectory, start: int = 0) -> None:
        """Take over with a trajectory whose time zero is the stamp `start`, or else now.

        Raises InputError, and carries on as before, if it cannot be followed.
        """
        if self.state not in TAKING_GOALS:
            raise InputError(refusal_in(self.state, self.reason))
        if start and start < self._interrupted_at - self.settings.timeout * SECOND:
            raise InputError("the trajectory began before the controller last started or stopped")
        if trajectory.positions.shape[1] != len(self.joints):
            raise InputError(f"a trajectory needs a column for each of {', '.join(self.joints)}")
        if self.state is State.RELEASED and (self._streaming or not self._rest.at_rest):
            raise InputError("something else is moving the robot")
        self._pending = trajectory, start or self._pacing.stamp
        self._enter(State.FOLLOWING)

    def stop(self, reason: str = "stopped") -> None:
        """Brake along the path, and stay there until a new trajectory comes."""
        self._interrupted_at = self._pacing.stamp
        if self.state is not State.FOLLOWING:
            return
        self._pending = None
        self.set_points.reference.brake()
        self._enter(State.STOPPING if self._streaming else State.RELEASED, reason)

    def enable(self, enabled: bool = True) -> None:
        """Disabling brakes and then ends the commands. Enabling undoes that, and clears a fault."""
        if self.state is State.BLOCKED:
            return
        if not enabled:
            self._release(State.DISABLED, "disabled")
        elif self.state in LATCHED:
            self._recover("" if self.state is State.FAULT else self.reason)

    def block(self, reason: str) -> None:
        """End the commands at once, for a reason. An empty one lifts the block."""
        if reason:
            if self.state in LATCHED:
                self._latched = self.state, self.reason
            self._stop_streaming()
            self._pending = None
            self._may_resume = False
            self._enter(State.BLOCKED, reason)
        elif self.state is State.BLOCKED:
            self._enter(*(self._latched or (State.RELEASED, "")))
            self._latched = None

    def observe(self, sample: Sample) -> SetPoint | None:
        """The set-point that answers a sample."""
        if sample.is_repeat or not self._is_plausible(sample):
            return None
        self._measured = sample.q
        self._rest.observe(sample.q, sample.step)
        self.set_points.correction.set_held(sample.held)
        period = self._pacing.take(sample, self.settings.timeout, self._streaming)
        if sample.first:
            self.stop("joint_states jumped")
        elif sample.step > self.settings.timeout:
            self.stop("stale feedback")
        if self.state is State.STALE:
            self._recover(self.reason)
        if period is None:  # a set-point has already gone out for this time
            return None
        if not self._streaming:
            self._quiet_for += min(sample.step, period)
            return self._start_streaming(sample)
        trusted = self.state in COMMANDING and self._supervise(sample.q)
        return self._step(period, sample if trusted else None)

    def wait(self, elapsed: float) -> SetPoint | None:
        """Let `elapsed` s pass without a sample. Gives a set-point if one is due all the same."""
        period = self._pacing.wait(elapsed, self._streaming)
        if self._pacing.silence > self.settings.timeout:
            if self.state in TAKING_GOALS:
                self._release(State.STALE, "stale feedback")
            if not self._pacing.bridges:
                self._stop_streaming()
        return self._step(period, None) if period and self._streaming else None

    def held_up(self, duration: float) -> None:
        """The caller did not run for `duration` s, so the drives have waited at the last set-point.

        The samples of that time must not be answered in a burst, which would be a step.
        """
        if not (self._pacing.bridges and self.set_points.reference.moving):
            return
        self._pacing.skip(duration)
        if duration > self.settings.timeout:
            self._release(State.STALE, f"the controller was held up for {duration:.2f} s")
            self._stop_streaming()

    def _enter(self, state: State, reason: str = "") -> None:
        self.state = state
        self.reason = reason

    def _release(self, state: State, reason: str) -> None:
        """Brake and then end the set-points, in a state that does not command."""
        self._interrupted_at = self._pacing.stamp
        self._pending = None
        self.set_points.wind_down()
        self._enter(state, reason)

    def _recover(self, reason: str) -> None:
        """Leave a stale or latched state for one that takes goals again."""
        self._violations = 0
        if self._streaming:
            self._enter(State.STOPPING, reason)
        else:
            self._enter(State.RELEASED if self.has_commanded else State.WAITING, reason)

    def _stop_streaming(self) -> None:
        if self._streaming:
            self.set_points.stand(self.set_points.position)
            self._streaming = False
            self._quiet_for = 0.0

    def _is_plausible(self, sample: Sample) -> bool:
        limits = self.set_points.limits
        beyond = np.maximum(limits.lower - sample.q, sample.q - limits.upper) / self._scale
        plausible = bool(((beyond < _IMPLAUSIBLE_EXCESS) | ~self._needed).all())
        if not plausible and self.state is State.WAITING:
            self.reason = f"'{self.joints[beyond.argmax()]}' is far outside its limits"
        return plausible

    def _tolerance(self, angle: float) -> Array:
        """A tolerance for each joint, widened by its encoder's noise and its servo's compliance."""
        return angle * self._scale + self._flicker + self.set_points.servo.uncertainty

    def _supervise(self, q: Array) -> bool:
        """Whether the robot is where it was commanded. If it stays elsewhere, let go."""
        settings = self.settings
        position = q - self.set_points.servo.at(self.set_points.position)
        moving = self.set_points.travelling
        if not (moving or self._arrived):
            close = self._tolerance(settings.following_tolerance / 2)
            self._arrived = not (self._history.excess(position, close) * self._needed).any()
        if moving or self._settling_left > 0:
            allowed = self._tolerance(settings.following_tolerance)
            excess = self._history.excess(position, allowed) * self._needed
        else:
            excess = self._history.excess(position, self._tolerance(settings.hold_tolerance))
        self._violations = self._violations + 1 if excess.any() else 0
        if self._violations >= _MAX_VIOLATIONS:
            joint = int((excess / self._scale).argmax())
            error = abs(position[joint] - self.set_points.position[joint])
            where = f"'{self.joints[joint]}' is {error:.3g} from its command"
            if self._arrived:
                self._release(State.RELEASED, f"it has let go of the robot: {where}")
            else:
                self._release(State.FAULT, f"the robot did not follow its command: {where}")
        return not self._violations

    def _start_streaming(self, sample: Sample) -> SetPoint | None:
        """Begin the set-points, if that moves nothing.

        They resume at the last command if the robot is still there. At the first start, or for a
        goal, they may begin where the robot is.
        """
        points = self.set_points
        has_goal = self.state is State.FOLLOWING
        if has_goal and not self._rest.at_rest:
            self.stop("something else is moving the robot")
        may_hold = self.state in (State.WAITING, State.RELEASED) and self._may_resume
        if not (self._rest.at_rest and (has_goal or may_hold)):
            return None
        command = points.position
        error = sample.q - points.servo.at(command) - command
        in_place = (np.abs(error) <= self._tolerance(self.settings.hold_tolerance)).all()
        if not (self.has_commanded and in_place):
            if self.has_commanded and not has_goal:
                self.state = State.RELEASED
                return None
            command = points.servo.command_for(sample.q)
            if self.has_commanded and self._quiet_for < points.least_time_to(command):
                return None  # even across a pause, set-points keep to the limits
        if command is not points.position or self.state is State.WAITING:
            points.start_at(command, sample)
        if not has_goal:
            self._enter(State.HOLDING, "" if self.state is State.WAITING else self.reason)
            self._interrupted_at = self._pacing.stamp
        self._history.restart(command)
        self._streaming = True
        self.has_commanded = True
        self._may_resume = True
        self._arrived = True
        self._violations = 0
        self._settling_left = 0.0
        return SetPoint(self._pacing.stamp, command.copy(), 0 * command)

    def _step(self, period: float, sample: Sample | None) -> SetPoint:
        points = self.set_points
        self._advance_reference(period)
        points.step(period, sample, correcting=self.state in COMMANDING)
        self._history.add(points.position, period)
        set_point = SetPoint(self._pacing.stamp, points.position.copy(), points.velocity.copy())
        if points.travelling:
            self._settling_left = _SETTLING_TIME
            self._arrived = False
        else:
            self._settling_left -= period
            if self.state in MOVING and self._pending is None:
                self.state = State.HOLDING
        if self.state not in COMMANDING and points.at_rest:
            self._stop_streaming()
        return set_point

    def _advance_reference(self, period: float) -> None:
        """Switch to a pending trajectory at its exact start."""
        points = self.set_points
        if self._pending is not None and self._pending[1] <= self._pacing.stamp:
            trajectory, start = self._pending
            self._pending = None
            elapsed = (self._pacing.stamp - start) / SECOND
            points.reference.advance(max(0.0, period - elapsed))
            period = min(period, elapsed)
            if trajectory.times[0] <= _EARLY_START:
                shift = self._turns.shift(trajectory.positions[0], points.reference.position)
                trajectory = trajectory.shifted(shift)
            points.follow(trajectory, elapsed - period)
        points.reference.advance(period)
