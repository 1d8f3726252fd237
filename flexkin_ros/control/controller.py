"""Follows trajectories and corrects them from redundant sensors, one sample at a time."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flexkin_ros.arrays import Array, Numbers, finite_array
from flexkin_ros.control.correction import Correction
from flexkin_ros.control.limiter import Limiter
from flexkin_ros.control.redundancy import motor_scale
from flexkin_ros.control.reference import Reference
from flexkin_ros.control.settings import Settings
from flexkin_ros.description.data import Description
from flexkin_ros.errors import InputError, unknown
from flexkin_ros.planning.limits import joint_limits
from flexkin_ros.planning.trajectory import Trajectory

METHODS = ("joint", "pseudo_inverse", "weighted")
_SHORTEST_PERIOD = 1e-6  # s; a sample any closer to the last is a repeat
_LONGEST_SKIP = 0.02  # s of lost samples that the trajectory skips; beyond it, it runs late
_SERVO_DELAY = 0.1  # s by which a drive may trail its command
_IN_PLACE, _LOST = 0.002, 0.25  # rad between encoder and command
_LOST_SAMPLES = 3  # in a row; fewer are taken for glitches
_AT_REST = 1e-6  # rad/s
_GIVE_PASSES = 8
_GAIN_PER_FREQUENCY = 0.25  # leaves room for an unknown payload to lower the first mode


class SetPoint(NamedTuple):
    """For the drives, in the order of the actuated joints. Always finite."""

    position: Array
    velocity: Array


@dataclass(frozen=True, eq=False)
class Status:
    """`state` is waiting, holding, following, stopping, stale or disabled, and `reason` says what
    ended the last trajectory early. `faults` maps sensors out of use to "silent" or "disagrees".
    `saturated`: the correction is at its bound. `limited`: joint limits hold the command back."""

    state: str
    reason: str
    correction: Array
    faults: Mapping[str, str]
    saturated: bool
    limited: bool


class Controller:
    """Gives the drives a set-point for each sample of the sensors. Not thread-safe.

    `method` and `settings` default to the description's `controller` section. The TCP is brought
    to where the nominal flexible robot, with the known payload, would have it.
    """

    def __init__(
        self, description: Description, *, method: str | None = None, **settings: float
    ) -> None:
        given = {**description.settings("controller"), **settings}
        default = given.pop("method", "weighted" if description.sensors else "joint")
        self.method: str = method or default
        if self.method not in METHODS:
            raise InputError(unknown("method", self.method, METHODS))
        self.joints, self.sensors = description.actuated, tuple(description.sensors)
        self._scale, self.settings = motor_scale(description), Settings().changed(**given)
        self._correction = Correction(description, self.method)
        self._correction.set_payload(self.settings.payload)
        defaults = {
            "gain": min(Settings.gain, _GAIN_PER_FREQUENCY * self._correction.frequency),
            "max_correction": Settings.max_correction * float(self._scale.min()),
        }
        self.settings = Settings().changed(**{**defaults, **given})
        limits = joint_limits(description)
        self._range = limits.lower - _LOST * self._scale, limits.upper + _LOST * self._scale
        self._reference, self._limiter = Reference(limits, self._scale), Limiter(limits)
        self._pending: tuple[Trajectory, float] | None = None
        self._time = self._interrupted = -math.inf
        self._period, self._unheard, self._strays, self._reason = math.inf, 0.0, 0, ""
        self._enabled, self._started, self._stale = True, False, True
        self._silent = True  # no commands go out
        self._untold = True  # no trajectory has come since the robot was found where it is

    @property
    def enabled(self) -> bool:
        return self._enabled

    @property
    def reference(self) -> Array:
        """The joint positions before correction: where a planner should start from."""
        return self._reference.position.copy()

    @property
    def status(self) -> Status:
        states = {
            "disabled": not self._enabled,
            "waiting": not self._started,
            "stale": self._stale,
            "stopping": self._reference.braking,
            "following": self._reference.moving or self._pending is not None,
            "holding": True,
        }
        listening = self._enabled and not self._stale
        return Status(
            state=next(state for state, holds in states.items() if holds),
            reason=self._reason,
            correction=self._correction.position.copy(),
            faults=self._correction.faults(self.settings.timeout) if listening else {},
            saturated=self._correction.saturated,
            limited=self._limiter.limited,
        )

    def compile(self, wait: bool = False) -> None:
        """Start building machine code now, so that no `update` stalls to do it."""
        self._correction.compile(wait)

    def configure(self, **settings: float) -> None:
        """Change any of `settings`. On a FlexkinError none of them changes."""
        changed = self.settings.changed(**settings)
        if changed.payload != self.settings.payload:
            self._correction.set_payload(changed.payload)
        self.settings = changed

    def follow(self, trajectory: Trajectory, start: float | None = None) -> None:
        """Take over with a trajectory whose time zero is `start` on `update`'s clock, or now.

        Raises InputError, and carries on as before, if it cannot be followed.
        """
        if not self._enabled:
            raise InputError("the controller is disabled")
        if self._stale:
            raise InputError("the controller has no fresh joint state")
        start = self._time if start is None else float(finite_array("start", start))
        if start < self._interrupted - self.settings.timeout:
            raise InputError("the trajectory began before the controller last started or stopped")
        if trajectory.positions.shape[1] != len(self.joints):
            raise InputError(f"a trajectory needs a column for each of {', '.join(self.joints)}")
        self._pending, self._reason = (trajectory, start), ""

    def hold(self, reason: str = "stopped") -> None:
        """Brake smoothly along the path, and stay there until a new trajectory comes."""
        if self._pending or (self._reference.moving and not self._reference.braking):
            self._reason = reason
        self._pending, self._interrupted = None, self._time
        self._reference.brake()

    def enable(self, enabled: bool = True) -> None:
        """Disabling brakes, then ends the commands. Enabling holds the robot where it is."""
        if self._enabled and not enabled:
            self.hold("disabled")
        self._enabled = enabled

    def update(
        self, time: float, q: Numbers | None = None, readings: Numbers | None = None
    ) -> SetPoint | None:
        """The set-point for `time` (s), from the motor encoders and the `sensors` (NaN if silent).

        Call it without `q` while feedback is missing, so that a move can end smoothly. Returns
        None when nothing is to be commanded: before the first state, for a repeated or late
        sample, and once at rest when stale or disabled.
        """
        measured, sensed = _row("q", q, self.joints), _row("readings", readings, self.sensors)
        heard = bool(((self._range[0] < measured) & (measured < self._range[1])).all())
        if not heard and not self._started and q is not None:
            self._reason = "a joint position is not finite, or is far outside its limits"
        period = self._tick(time) if heard or self._started else None
        if period is None:
            return None
        self._unheard = 0.0 if heard else self._unheard + period
        if self._unheard > self.settings.timeout and not self._stale:
            self.hold("stale feedback")
            self._stale = True
        usable = heard and self._enabled
        if usable:
            self._strays = 0 if self._started and self._in_place(measured) else self._strays + 1
            if self._strays >= _LOST_SAMPLES or not self._started:
                return self._start_at(measured, sensed)
            usable = not self._strays
        if usable and (self._stale or self._silent):
            self._interrupted, self._stale, self._silent = self._time, False, False
        if self._silent:
            return None
        self._move_on(period)
        self._correction.advance(period, self.settings)
        if usable:
            self._correction.measure(self._reference, measured, sensed)
        self._limit(period)
        return SetPoint(self._limiter.position.copy(), self._limiter.velocity.copy())

    def _tick(self, time: float) -> float | None:
        """How far to move on for this stamp; None to ignore it."""
        elapsed, timeout = time - self._time, self.settings.timeout
        if not math.isfinite(time) or -timeout < elapsed < _SHORTEST_PERIOD:
            return None
        self._time = time
        if 0 < elapsed <= timeout:
            period = min(elapsed, max(_LONGEST_SKIP, 3 * self._period))
            self._period = period if math.isinf(self._period) else 0.9 * self._period + 0.1 * period
            return period
        self.hold("the clock jumped back" if elapsed < 0 else "stale feedback")
        self._stale = True
        if elapsed > 0:  # the drives have long since stopped at the last command
            self._stand_at(self._limiter.position)
            self._silent = True
        return min(self._period, _LONGEST_SKIP)

    def _in_place(self, measured: Array) -> bool:
        """Whether the robot is near enough to its command for that to go on without a jerk."""
        command, resuming = self._limiter.position, self._stale or self._silent
        allowed = _SERVO_DELAY * np.abs(self._limiter.velocity)
        allowed += (_IN_PLACE if resuming else _LOST) * self._scale
        return bool(
            (np.abs(measured - command) <= allowed).all()
            or (np.abs(measured - command - self._correction.give(command)) <= allowed).all()
        )

    def _start_at(self, measured: Array, sensed: Array) -> SetPoint:
        """Command the robot to stay as it is found, corrected already or not."""
        self.hold("the robot did not follow its command")
        if not self._started:
            self._reason = ""
        command = measured
        for _ in range(_GIVE_PASSES):
            command = measured - self._correction.give(command)
        self._limiter.stand(command)
        self._correction.assume_applied(self._reference, command, measured, sensed, self.settings)
        self._started, self._untold, self._stale, self._silent = True, True, False, False
        self._strays = 0
        return SetPoint(command.copy(), 0 * command)

    def _stand_at(self, command: Array) -> None:
        self._limiter.stand(command)
        self._reference.stand(command - self._correction.position)

    def _move_on(self, period: float) -> None:
        """Advance the reference, switching to a pending trajectory at its exact start."""
        reference = self._reference
        if self._pending is not None and self._pending[1] <= self._time:
            (trajectory, start), self._pending = self._pending, None
            elapsed = self._time - start
            reference.advance(max(0.0, period - elapsed))
            period = min(period, elapsed)
            if self._only_stays(trajectory):
                reference.brake()
            else:
                reference.follow(trajectory, elapsed - period)
                self._untold = False
        reference.advance(period)

    def _only_stays(self, trajectory: Trajectory) -> bool:
        """A restarted planner's "stay as measured" has the applied correction in it already."""
        beside = np.abs((trajectory.positions - self._limiter.position) / self._scale).max()
        applied = np.abs(self._correction.position / self._scale).max()
        return not self._untold and bool(beside < 0.1 * applied)

    def _limit(self, period: float) -> None:
        """Step the command towards the corrected reference; end the commands if they are over."""
        reference, correction, limiter = self._reference, self._correction, self._limiter
        wish = reference.position + correction.position
        velocity = reference.velocity + correction.velocity
        if self._untold or not np.isfinite(wish + velocity).all():
            self._stand_at(limiter.position)
        else:
            limiter.step(wish, velocity, period)
        if (self._stale or not self._enabled) and not reference.moving:
            self._silent = bool(np.abs(limiter.velocity / self._scale).max() < _AT_REST)
            if self._silent:
                self._stand_at(limiter.position)


def _row(what: str, values: Numbers | None, names: tuple[str, ...]) -> Array:
    if values is None:
        return np.full(len(names), np.nan)
    row = np.asarray(values, dtype=float)
    if row.shape != (len(names),):
        raise InputError(f"{what} needs {len(names)} values ({', '.join(names)}), got {row.size}")
    return row
