"""The motion that a controller is carrying out: sending it, joining it, and braking it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.control.servo import ServoDeflection
from flexkin_ros.description.data import Description
from flexkin_ros.planning.limits import joint_limits
from flexkin_ros.planning.stopping import stop, stop_along
from flexkin_ros.planning.trajectory import Trajectory
from flexkin_ros.runtime.dispatch import Dispatch, Route
from flexkin_ros.runtime.motion import Motion, with_rest
from flexkin_ros.runtime.progress import Progress
from flexkin_ros.runtime.requests import Start
from flexkin_ros.runtime.states import MOVING, Report, State
from flexkin_ros.sensing.joints import RestDetector, Turns, encoder_flicker, motor_scale
from flexkin_ros.sensing.sample import SECOND, Sample

# The time that a trajectory is given to reach its controller, in s.
DELIVERY = 0.03
# A controller that is off schedule gets this long, in s, to blend from its state onto the path.
_BLEND_TIME = 0.15
# The blend lasts at least this many times as long as the controller may be behind.
_BLEND_PER_LAG = 1.25
# A stop from a measured velocity takes at least this long, in s.
_MIN_BRAKING_TIME = 0.1
# A stamped stop ends with this much rest, in s, since a controller rejects one that has ended.
_STOP_VALIDITY = 0.5
# A motion has halted when it runs at no more than this share of its planned pace.
_HALTED_PACE = 0.05
# The controller's correction may change by this much between reports, in rad or robot sizes.
_CORRECTION_DRIFT = 0.01
# An encoder that changes at over this many times its joint's speed limit has jumped.
_JUMP_SPEED_RATIO = 3.0
# The time between updates of the compliant servos' deflection, in s.
_DEFLECTION_PERIOD = 0.02
# A controller that has not reported for this long, in s, counts as gone.
_REPORT_TIMEOUT = 2.0
# One sample adds at most this much to the age of the last report, in s.
_MAX_REPORT_AGEING = 0.1


class Execution:
    """Keeps track of the robot, and of the `progress` of what was last sent on the route.

    `report` is the latest from this package's controller, or None if there is none. `delivery` is
    the time, in s, that a trajectory takes to get there.
    """

    def __init__(self, description: Description, route: Route, delivery: float = DELIVERY) -> None:
        self.route = route
        self.limits = joint_limits(description)
        self.scale = motor_scale(description)
        self.servo = ServoDeflection(description)
        self.slack = encoder_flicker(description) + self.servo.uncertainty
        self.rest = RestDetector(description)
        self.joints = description.actuated  # those that can be commanded
        self.sample: Sample | None = None
        self.progress: Progress | None = None
        self.dispatch: Dispatch | None = None
        self.report: Report | None = None
        self.silence = 0.0  # s since the last sample
        self._actuated = description.actuated
        self._turns = Turns(description)
        self._delivery = delivery
        self._age: float | None = 0.0
        self._report_age = 0.0
        self._deflection_age = np.inf
        self._last_end: Array | None = None
        self._last_sent = description.actuated
        self._encoders_suspect = False  # whether they jumped or left the path since the last goal

    @property
    def position(self) -> Array:
        """The encoders less the servos' deflection and the correction, in rad or m."""
        assert self.sample is not None
        correction = 0.0 if self.report is None else self.report.correction
        return self.sample.q - self.servo.last - correction

    @property
    def error(self) -> Array:
        """The position on the running motion's path, less `position`."""
        assert self.progress is not None
        return self.progress.state(self.progress.time)[0] - self.position

    @property
    def controller_moves(self) -> bool:
        """Whether this package's controller reports that it is following or stopping."""
        return self.report is not None and self.report.state in MOVING

    @property
    def at_rest(self) -> bool:
        """Whether the command rests. A controller that holds it still moves to correct."""
        holds = self.report is not None and self.report.state is State.HOLDING
        return self.rest.at_rest or (holds and self._known_command() is not None)

    @property
    def halted(self) -> bool:
        """Whether the robot rests, and the last motion that was sent is not advancing."""
        progress = self.progress
        return self.at_rest and (progress is None or progress.pace <= _HALTED_PACE)

    @property
    def sent_nothing(self) -> bool:
        """Whether the last stop had no trajectory to send, and so no answer to wait for."""
        return self.dispatch is not None and self.dispatch.trajectory is None

    @property
    def moved_by_another(self) -> bool:
        """Whether a controller that a stop would reach may be moving the robot."""
        return self.controller_moves if self.report is not None else bool(self.rest.rate().any())

    def observe(self, sample: Sample, age: float | None, reported: Sequence[bool] | None) -> None:
        """Take a sample. The arguments are those of `Executive.observe`."""
        rested = self.rest.at_rest
        self.rest.observe(sample.q, sample.step)
        if rested and not self.rest.at_rest and self.progress is None:
            self._encoders_suspect = False  # they are tracking a move from another sender
        if self.sample is not None:
            reach = _JUMP_SPEED_RATIO * self.limits.velocity * sample.step + self.rest.band
            self._encoders_suspect |= bool((np.abs(sample.q - self.sample.q) > reach).any())
        self.sample = sample
        self.silence = 0.0
        self._age = age
        if reported is not None:
            self.joints = tuple(n for n, has in zip(self._actuated, reported, strict=True) if has)
        self._report_age += min(sample.step, _MAX_REPORT_AGEING)
        if self._report_age > _REPORT_TIMEOUT:
            self.report = None
        self._deflection_age += sample.step
        if self.servo.model is not None and self._deflection_age >= _DEFLECTION_PERIOD:
            self._deflection_age = 0.0
            self.servo.model.set_held(sample.held)
            self.servo.at(sample.q - self.servo.last)
        if self.progress is not None:
            self.progress.observe(self.position, sample.step)

    def take_report(self, report: Report) -> None:
        """Take a report from this package's controller."""
        self.report = report
        self._report_age = 0.0

    def forget(self) -> None:
        """Stop following the last motion."""
        self.progress = None

    def start_at_rest(self) -> Start:
        """The start of a move from the command that holds the robot where it is."""
        command = self._known_command()
        if command is None:
            assert self.sample is not None
            command = self.servo.command_for(self.sample.q)
        return self._start(command, 0 * command, 0 * command)

    def start_in_motion(self, lead: float) -> Start:
        """The start of a move from where the running motion's command will be in `lead` s."""
        progress = self.progress
        assert progress is not None
        time = self._command_time(progress, lead)
        return self._start(*progress.state(time))._replace(running=progress.motion, time=time)

    def can_begin(self, start: Start) -> bool:
        """Whether a move that was planned from `start` can still begin there."""
        progress = self.progress
        if start.time is None:
            moved = np.abs(self.start_at_rest().q - start.q) > self.rest.band + self.slack
            return self.halted and not moved.any()
        if progress is None or progress.motion is not start.running:
            return False
        return self._command_time(progress, self._delivery) <= start.time

    def begin(self, start: Start, motion: Motion, is_stop: bool = False) -> bool:
        """Send a motion from `start`. False if no controller took it."""
        if start.time is not None and self.progress is not None:
            return self._join(self.progress, start.time, motion, is_stop)
        assert self.sample is not None
        stamped = self._age is not None and not is_stop
        delay = (self._age or 0.0) + self._delivery if stamped else 0.0
        stamp = self.sample.stamp + round(delay * SECOND) if stamped else 0
        self.progress = Progress(motion, delay, self.position, self.scale, self.slack)
        first_time = _BLEND_TIME if is_stop else 0.0
        return self._send(motion, motion.outgoing(0.0, first_time), stamp, is_stop)

    def brake(self, fresh: bool) -> bool:
        """Send a stop, which uses no model. `fresh` says that the last sample is recent.

        Returns False if no stop can be made, or if no controller took it.
        """
        progress = self.progress
        stalled = progress is not None and self.report is None and progress.has_stalled
        if stalled:
            self._encoders_suspect = True
        # Encoders that are silent, or still while a move runs, do not say where its command is.
        if (not fresh or self.halted or self._encoders_suspect) and self.route.cancel():
            return True
        if progress is not None:
            if stalled:
                progress.start_dead_reckoning()
            return self._brake_along_path(progress)
        if (
            self.sample is None
            or not fresh
            or (self._encoders_suspect and self._known_command() is None)
        ):
            self.dispatch = Dispatch(None, self.joints, is_stop=True)
            if self.report is not None:
                return self.route.send(self.dispatch)
            return fresh and self.at_rest
        rate = 0 * self.rest.rate() if self.at_rest else self.rest.rate()
        command = self._known_command() if self.at_rest else None
        if command is None:
            command = self.sample.q - self.servo.last + rate * (self._age or 0.0)
        braking = stop(self.limits, command, rate, least_time=_MIN_BRAKING_TIME)
        start = self._start(command, rate, 0 * rate)
        joints = tuple(name for name in self.joints if name in self._last_sent)
        return self.begin(start, Motion(braking, self._actuated, joints), is_stop=True)

    def abandon(self) -> None:
        """Halt a motion that the encoders contradict, with no step towards what they read."""
        self._encoders_suspect = True
        if not self.route.cancel() and self.progress is not None and not self.route.answers:
            self.progress.start_dead_reckoning()
            self._brake_along_path(self.progress)

    def _brake_along_path(self, progress: Progress) -> bool:
        start = self.start_in_motion(self._delivery)
        running = progress.motion
        handover = start.time or 0.0
        braking = stop_along(
            self.limits, lambda t: running.trajectory.sample(handover + t), self._blend(progress)
        )
        return self.begin(start, replace(running, trajectory=braking), is_stop=True)

    def _start(self, q: Array, rate: Array, acceleration: Array) -> Start:
        assert self.sample is not None
        is_own = self.report is not None
        return Start(q, rate, acceleration, self.joints, self.sample.held, own_controller=is_own)

    def _known_command(self) -> Array | None:
        """The command that is holding the robot, if the encoders bear it out."""
        command = self._last_end
        tolerance = self.rest.band + self.slack
        if self.report is not None:
            command = self.report.reference if self.report.state is State.HOLDING else None
            tolerance = tolerance + _CORRECTION_DRIFT * self.scale
        if command is None:
            return None
        command = command + self._turns.shift(command, self.position)
        near = np.abs(command - self.position) <= tolerance
        return command if near.all() else None

    def _blend(self, progress: Progress) -> float:
        """The blend time, in s. A paused controller may be behind, and must catch up gently."""
        return max(_BLEND_TIME, _BLEND_PER_LAG * progress.uncertainty)

    def _is_exact(self, progress: Progress) -> bool:
        """Whether a stamp can say exactly where the controller's command is."""
        return self._age is not None and progress.on_schedule

    def _command_time(self, progress: Progress, lead: float) -> float:
        """The time on the trajectory that its controller will have reached in `lead` s."""
        lead += (self._age or 0.0) + self.silence
        if self._is_exact(progress):
            return max(progress.clock + lead, 0.0)
        return max(progress.time + progress.pace * lead, 0.0)

    def _join(self, progress: Progress, handover: float, move: Motion, is_stop: bool) -> bool:
        """Send what is left of the running motion up to `handover`, and then `move`.

        On schedule, a stamp makes the two meet exactly. Otherwise the first point lies a little
        ahead, so that the controller starts from its own state, and its command cannot step.
        """
        assert self.sample is not None
        exact = self._is_exact(progress)
        now = min(self._command_time(progress, 0.0), handover)
        joined = progress.motion.then(min(progress.time, now), handover, move)
        progress.motion = joined
        if exact:
            stamp = self.sample.stamp + round((now - progress.clock) * SECOND)
            outgoing = joined.outgoing(now, now)
            outgoing = with_rest(outgoing, _STOP_VALIDITY) if is_stop else outgoing
            return self._send(joined, outgoing, stamp, is_stop)
        progress.distrust_clock()
        return self._send(joined, joined.outgoing(now, now + self._blend(progress)), 0, is_stop)

    def _send(self, motion: Motion, trajectory: Trajectory, stamp: int, is_stop: bool) -> bool:
        self._last_end = motion.trajectory.positions[-1, : len(self.scale)]
        self._last_sent = motion.sent
        if not is_stop:
            self._encoders_suspect = False
        self.dispatch = Dispatch(trajectory, motion.sent, stamp, is_stop)
        return self.route.send(self.dispatch)
