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

_STRAYS = 3  # samples in a row; fewer are taken for glitches
_SETTLING = 0.5  # s after a move in which the drives may still be on their way
_JOINING = 0.2  # s: a first point this early says where the joints are, whatever its turn
_FAR_OUT = 0.25  # rad, or robot sizes, beyond a limit: such a reading cannot be true


class SetPoint(NamedTuple):
    """For the drives, in the order of the actuated joints. Always finite. `stamp` is in ns."""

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
        self._resumes = True  # whether it may hold the robot again without a goal
        self._quiet_for = 0.0  # s since the last set-point
        self._settling = 0.0  # s that are left of it
        self._latched: tuple[State, str] | None = None  # to return to after a block
        self._arrived = True
        self._strays = 0
        self._interrupted = 0  # the stamp of the last stop

    @property
    def settings(self) -> ControllerSettings:
        return self.set_points.settings

    @property
    def streaming(self) -> bool:
        """Whether set-points go out. They may still do so to brake, in any state."""
        return self._streaming

    @property
    def report(self) -> Report:
        points = self.set_points
        correction = points.correction.position * self._streaming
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
        if start and start < self._interrupted - self.settings.timeout * SECOND:
            raise InputError("the trajectory began before the controller last started or stopped")
        if trajectory.positions.shape[1] != len(self.joints):
            raise InputError(f"a trajectory needs a column for each of {', '.join(self.joints)}")
        if self.state is State.RELEASED and (self._streaming or not self._rest.at_rest):
            raise InputError("something else is moving the robot")
        self._pending = trajectory, start or self._pacing.stamp
        self._enter(State.FOLLOWING)

    def stop(self, reason: str = "stopped") -> None:
        """Brake along the path, and stay there until a new trajectory comes."""
        self._interrupted = self._pacing.stamp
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
            self._let_go(State.DISABLED, "disabled")
        elif self.state in LATCHED:
            self._recover("" if self.state is State.FAULT else self.reason)

    def block(self, reason: str) -> None:
        """End the commands at once, for a reason. An empty one lifts the block."""
        if reason:
            if self.state in LATCHED:
                self._latched = self.state, self.reason
            self._cease()
            self._pending = None
            self._resumes = False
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
            return self._take_hold(sample)
        trusted = self.state in COMMANDING and self._supervise(sample.q)
        return self._step(period, sample if trusted else None)

    def wait(self, elapsed: float) -> SetPoint | None:
        """Let `elapsed` s pass without a sample. Gives a set-point if one is due all the same."""
        period = self._pacing.wait(elapsed, self._streaming)
        if self._pacing.silence > self.settings.timeout:
            if self.state in TAKING_GOALS:
                self._let_go(State.STALE, "stale feedback")
            if not self._pacing.bridges:
                self._cease()
        return self._step(period, None) if period and self._streaming else None

    def held_up(self, duration: float) -> None:
        """The caller did not run for `duration` s, so the drives have waited at the last set-point.

        The samples of that time must not be answered in a burst, which would be a leap.
        """
        if not (self._pacing.bridges and self.set_points.reference.moving):
            return
        self._pacing.skip(duration)
        if duration > self.settings.timeout:
            self._let_go(State.STALE, f"the controller was held up for {duration:.2f} s")
            self._cease()

    def _enter(self, state: State, reason: str = "") -> None:
        self.state = state
        self.reason = reason

    def _let_go(self, state: State, reason: str) -> None:
        self._interrupted = self._pacing.stamp
        self._pending = None
        self.set_points.wind_down()
        self._enter(state, reason)

    def _recover(self, reason: str) -> None:
        self._strays = 0
        if self._streaming:
            self._enter(State.STOPPING, reason)
        else:
            self._enter(State.RELEASED if self.has_commanded else State.WAITING, reason)

    def _cease(self) -> None:
        if self._streaming:
            self.set_points.stand(self.set_points.position)
            self._streaming = False
            self._quiet_for = 0.0

    def _is_plausible(self, sample: Sample) -> bool:
        limits = self.set_points.limits
        beyond = np.maximum(limits.lower - sample.q, sample.q - limits.upper) / self._scale
        plausible = bool(((beyond < _FAR_OUT) | ~self._needed).all())
        if not plausible and self.state is State.WAITING:
            self.reason = f"'{self.joints[beyond.argmax()]}' is far outside its limits"
        return plausible

    def _tolerance(self, angle: float) -> Array:
        return angle * self._scale + self._flicker + self.set_points.servo.doubt

    def _supervise(self, q: Array) -> bool:
        """Whether the robot is where it was commanded. If it stays elsewhere, let go."""
        settings = self.settings
        position = q - self.set_points.servo.at(self.set_points.position)
        moving = self.set_points.travelling
        if not (moving or self._arrived):
            close = self._tolerance(settings.following_tolerance / 2)
            self._arrived = not (self._history.excess(position, close) * self._needed).any()
        if moving or self._settling > 0:
            allowed = self._tolerance(settings.following_tolerance)
            excess = self._history.excess(position, allowed) * self._needed
        else:
            excess = self._history.excess(position, self._tolerance(settings.hold_tolerance))
        self._strays = self._strays + 1 if excess.any() else 0
        if self._strays >= _STRAYS:
            joint = int((excess / self._scale).argmax())
            error = abs(position[joint] - self.set_points.position[joint])
            where = f"'{self.joints[joint]}' is {error:.3g} from its command"
            if self._arrived:
                self._let_go(State.RELEASED, f"it has let go of the robot: {where}")
            else:
                self._let_go(State.FAULT, f"the robot did not follow its command: {where}")
        return not self._strays

    def _take_hold(self, sample: Sample) -> SetPoint | None:
        """Begin the set-points, if that moves nothing: where they ended, or for a goal as found."""
        points = self.set_points
        has_goal = self.state is State.FOLLOWING
        if has_goal and not self._rest.at_rest:
            self.stop("something else is moving the robot")
        may_hold = self.state in (State.WAITING, State.RELEASED) and self._resumes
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
            self._interrupted = self._pacing.stamp
        self._history.restart(command)
        self._streaming = self.has_commanded = self._resumes = self._arrived = True
        self._strays = 0
        self._settling = 0.0
        return SetPoint(self._pacing.stamp, command.copy(), 0 * command)

    def _step(self, period: float, sample: Sample | None) -> SetPoint:
        points = self.set_points
        self._advance_reference(period)
        points.step(period, sample, correcting=self.state in COMMANDING)
        self._history.add(points.position, period)
        set_point = SetPoint(self._pacing.stamp, points.position.copy(), points.velocity.copy())
        if points.travelling:
            self._settling = _SETTLING
            self._arrived = False
        else:
            self._settling -= period
            if self.state in MOVING and self._pending is None:
                self.state = State.HOLDING
        if self.state not in COMMANDING and points.at_rest:
            self._cease()
        return set_point

    def _advance_reference(self, period: float) -> None:
        """Switch to a pending trajectory at its exact start."""
        points = self.set_points
        if self._pending is not None and self._pending[1] <= self._pacing.stamp:
            (trajectory, start), self._pending = self._pending, None
            elapsed = (self._pacing.stamp - start) / SECOND
            points.reference.advance(max(0.0, period - elapsed))
            period = min(period, elapsed)
            if trajectory.times[0] <= _JOINING:
                shift = self._turns.shift(trajectory.positions[0], points.reference.position)
                trajectory = trajectory.shifted(shift)
            points.follow(trajectory, elapsed - period)
        points.reference.advance(period)
