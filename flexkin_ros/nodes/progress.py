"""Where the robot is on the planner's last trajectory, so that the next one can join it."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.control.redundancy import RedundantModel, motor_scale
from flexkin_ros.description.data import Description
from flexkin_ros.estimation.rates import RateFilter
from flexkin_ros.mechanics.model import PAYLOAD_MASS
from flexkin_ros.nodes.intake import Sample
from flexkin_ros.planning.trajectory import Trajectory

_WINDOW = 0.05  # s of samples over which motion is judged
_STILL = 2e-3  # rad, or robot sizes; over a step of a 12-bit encoder
_ON_TRACK = 0.06  # likewise; it leaves room for the controller's correction
_SERVO_DELAY = 0.1  # s by which the robot may trail its trajectory
_CLOSEST_POINTS = 5e-4  # s


class Handover(NamedTuple):
    """The command from which a new move starts. `time` is None at rest, where any time will do."""

    time: float | None
    q: Array
    rate: Array
    acceleration: Array


class Progress:
    """Follows samples and the trajectories sent out. Times are seconds since the first sample."""

    def __init__(self, description: Description) -> None:
        joints = [description.joints[name] for name in description.actuated]
        self._scale = motor_scale(description)
        flicker = [2 * joint.encoder.resolution + 8 * joint.encoder.noise for joint in joints]
        self._still = _STILL * self._scale + flicker
        soft = any(joint.servo_stiffness for joint in joints)
        self._servos = RedundantModel(description) if soft else None
        self._recent: deque[tuple[float, Array]] = deque()
        self._trajectory: Trajectory | None = None
        self._resting_at, self._resting_since = 0 * self._scale, 0.0
        self._origin, self._start, self.time = 0, 0.0, 0.0

    def set_payload(self, payload: float) -> None:
        if self._servos is not None:
            self._servos.load[PAYLOAD_MASS] = payload

    def observe(self, sample: Sample) -> None:
        if sample.first:
            self._origin, self._trajectory = sample.stamp, None
            self._resting_at, self._resting_since = sample.q, -_WINDOW
            self._recent.clear()
        self.time, recent = (sample.stamp - self._origin) * 1e-9, self._recent
        if (np.abs(sample.q - self._resting_at) > self._still).any():
            self._resting_at, self._resting_since = sample.q, self.time
        recent.append((self.time, sample.q))
        while len(recent) > 2 and self.time - recent[1][0] >= _WINDOW:
            recent.popleft()

    def stamp(self, time: float) -> int:
        return self._origin + round(time * 1e9)

    @property
    def underway(self) -> bool:
        """Whether the last trajectory has time left."""
        return self._trajectory is not None and self.time < self._start + self._trajectory.duration

    @property
    def moving(self) -> bool:
        """Whether the encoders show motion."""
        return self.time - self._resting_since < _WINDOW

    def on_track(self) -> bool:
        """Whether the robot is following the last trajectory, or settling at its end."""
        if self._trajectory is None:
            return False
        elapsed = self.time - self._start
        if elapsed > self._trajectory.duration + _SERVO_DELAY + _WINDOW:
            return False
        past = self._trajectory.sample(elapsed - np.linspace(0, _SERVO_DELAY + _WINDOW, 7))[0]
        lowest, highest, found = past.min(axis=0), past.max(axis=0), self.command()
        if (np.abs(found - np.clip(found, lowest, highest)) > _ON_TRACK * self._scale).any():
            return False
        # It has been halted if it rests where, whatever the servo's delay, it should have moved.
        rested = self._resting_since - self._start
        due = self._trajectory.sample(np.linspace(rested, max(rested, elapsed - _SERVO_DELAY), 7))[
            0
        ]
        return bool((np.ptp(due, axis=0) <= 3 * self._still).all())

    def command(self) -> Array:
        """The command that keeps the encoders where they are: soft servos give under load."""
        command = measured = self._recent[-1][1]
        if self._servos is not None:
            for _ in range(8):
                command = command + measured - self._servos.at(command).encoders
        return command

    def handover(self, lead: float) -> Handover:
        """The trajectory's state `lead` s from now; off the trajectory, the measured state now."""
        if self._trajectory is not None and self.on_track():
            elapsed = min(max(self.time - self._start, 0) + lead, self._trajectory.duration)
            return Handover(self._start + elapsed, *self._trajectory.at(elapsed))
        self._trajectory, q = None, self.command()
        if not self.moving:
            return Handover(None, q, 0 * q, 0 * q)
        rates = RateFilter(len(q))
        rate = [rates.update(time, measured) for time, measured in self._recent][-1][0]
        return Handover(self.time, q, rate, 0 * q)

    def can_join(self, handover: Handover) -> bool:
        """Whether a move that was planned from `handover` can still start there."""
        if handover.time is not None and self.on_track():
            return self.time <= handover.time or not (self.underway or handover.rate.any())
        slack = 3 * self._still if handover.time is None else _ON_TRACK * self._scale
        near = np.abs(self.command() - handover.q) <= slack
        return bool(near.all()) and not (self.moving or handover.rate.any())

    def join(self, handover: Handover, move: Trajectory, delay: float) -> tuple[Trajectory, float]:
        """Note that `move` is sent out. Returns it behind what is left of the last trajectory up
        to `handover`, and the time at which the whole starts: from rest, after `delay` s."""
        last, start = self._trajectory, max(self.time, self._start)
        if last is None or handover.time is None or handover.time - start < _CLOSEST_POINTS:
            start = self.time + (0 if handover.rate.any() else delay)
        else:
            begin, end = start - self._start, handover.time - self._start
            between = (last.times > begin + _CLOSEST_POINTS) & (last.times < end - _CLOSEST_POINTS)
            times = np.concatenate([[begin], last.times[between]])
            rows = move.positions, move.velocities, move.accelerations
            move = Trajectory(
                np.concatenate([times, end + move.times]) - begin,
                *(np.vstack(pair) for pair in zip(last.sample(times), rows, strict=True)),
            )
        self._trajectory, self._start = move, start
        return move, start
