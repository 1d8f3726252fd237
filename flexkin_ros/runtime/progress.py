"""How far along its trajectory the robot really is, judged by its encoders."""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.runtime.motion import Motion
from flexkin_ros.runtime.supervision import SERVO_DELAY

# Encoders that follow the path differ from it by about this much, in rad or robot sizes.
_NOISE = 2e-4
# The process noise D: the rate at which the variance of the progress grows, in s²/s.
_DIFFUSION = 0.01
# The time constant with which the estimated pace follows a change, in s.
_PACE_TIME_CONSTANT = 0.15
# The prediction assumes at least this pace, so that it gets across a dwell in the path.
_MIN_PACE = 0.05
_MAX_PACE = 1.5
# One sample may correct the predicted time forwards by at most this many sample periods.
_MAX_CORRECTION_PERIODS = 2
# A stall ends once the time on the trajectory has advanced by this much, in s.
_MIN_ADVANCE = 0.005
# The motion has stalled after this long without an advance, in s.
_STALL_TIME = 0.05
# The command may step by this much when trajectories are joined, in rad or robot sizes.
_HARMLESS_STEP = 1e-3
# The robot has moved once an encoder has changed by this many times its noise.
_MOTION_THRESHOLD = 5.0
# A robot that has cut a corner is sought on the path at these times ahead, in s.
_LOOK_AHEAD = np.linspace(0, 0.5, 101)
# The time between checkpoints, in s. Dead reckoning starts from the oldest that is kept.
_CHECKPOINT_PERIOD = 0.05
_CHECKPOINTS_KEPT = 3


class _Checkpoint(NamedTuple):
    clock: float
    time: float
    pace: float
    on_schedule: bool


class Progress:
    """Follows one motion. A controller may run it late, slowly (speed scaling), or not at all.

    `clock` is the time on the trajectory by the stamps, and `time` that by the encoders. `pace`
    is the rate of `time`. `deviation` is each joint's distance from the path, less what a servo's
    delay explains, and `stalled_for` the time in s since `time` last advanced.

    Each sample moves the predicted time τ by a Gauss-Newton step,
    δ = u·r / (u·u + 1 / (D Δt)), where r is the residual to the path and u its rate, both in
    units of the noise. Where the path hardly moves, the prediction therefore stands.
    """

    def __init__(self, motion: Motion, delay: float, position: Array, scale: Array, flicker: Array):
        self.motion = motion
        self.clock = -delay
        self.time = -delay
        self.pace = 1.0
        self.deviation = np.zeros(len(scale))
        self.stalled_for = 0.0
        self.uncertainty = 0.0  # s by which dead reckoning may be ahead of the controller
        self.has_moved = False
        self._scale = scale
        self._noise = _NOISE * scale + flicker
        self._origin = position
        self._offset = position - motion.trajectory.positions[0, : len(scale)]
        self._anchor = self.time, position
        self._advanced_at = self.clock
        self._least_lag = math.inf
        self._most_lag = -math.inf
        self._clock_is_trusted = True
        self._checkpoints = deque(
            [_Checkpoint(self.clock, self.time, self.pace, True)], maxlen=_CHECKPOINTS_KEPT
        )
        self._dead_reckoning = False

    @property
    def finished(self) -> bool:
        """Whether `time` has reached the end of the trajectory."""
        return self.time >= self.motion.trajectory.duration

    @property
    def has_stalled(self) -> bool:
        """Whether the controller has paused or the encoders have frozen: the two look alike."""
        return self.clock - self._advanced_at > _STALL_TIME and not self.finished

    @property
    def on_schedule(self) -> bool:
        """Whether the controller's command is at `clock`: the encoders trail it by a steady lag."""
        if self._dead_reckoning:
            return self._clock_is_trusted and self._checkpoints[0].on_schedule
        speed = float(np.abs(self.state(self.clock)[1] / self._scale).max())
        lag = abs(self.clock - self.time)
        lag_spread = self._most_lag - self._least_lag if self._most_lag > -math.inf else lag
        steady = lag <= SERVO_DELAY and lag_spread * speed <= _HARMLESS_STEP
        return self._clock_is_trusted and steady

    def state(self, time: float) -> tuple[Array, Array, Array]:
        """Position, rate and acceleration of the actuated joints at a time on the trajectory."""
        q, rate, acceleration = self.motion.trajectory.at(time)
        count = len(self._scale)
        return q[:count], rate[:count], acceleration[:count]

    def remaining_travel(self) -> Array:
        """How far each joint still gets from its end on the rest of the path, in rad or m."""
        trajectory = self.motion.trajectory
        ahead = trajectory.positions[trajectory.times > self.time, : len(self._scale)]
        return np.abs(ahead - self.state(math.inf)[0]).max(axis=0, initial=0.0)

    def distrust_clock(self) -> None:
        """Stop taking the motion to be on schedule, for the rest of it."""
        self._clock_is_trusted = False

    def start_dead_reckoning(self) -> None:
        """Ignore the encoders from now on, and extrapolate at the pace from before they failed."""
        if self._dead_reckoning:
            return
        if self.has_stalled:
            self.uncertainty = self.clock - self._advanced_at
            self.distrust_clock()
        self._dead_reckoning = True
        self._advance_by_dead_reckoning()

    def observe(self, position: Array, step: float) -> None:
        """Take the position, in terms of the trajectory, that comes `step` s after the last."""
        self.clock += step
        if self._dead_reckoning:
            self._advance_by_dead_reckoning()
            return
        latest = max(self.clock, self.time + step)
        predicted = min(self.time + step * max(self.pace, _MIN_PACE), latest)
        q, rate, _ = self.state(predicted)
        residual = position - self._offset - q
        sensitivity = rate / self._noise
        information = float(sensitivity @ sensitivity) * _DIFFUSION * step
        change = float(sensitivity @ (residual / self._noise)) * _DIFFUSION * step
        change = min(
            max(change / (information + 1), self.time - predicted), _MAX_CORRECTION_PERIODS * step
        )
        self.time = min(predicted + change, self.motion.trajectory.duration)
        self.pace = min(max(self.pace + change / _PACE_TIME_CONSTANT, 0.0), _MAX_PACE)
        self.deviation = np.abs(residual - rate * change) - SERVO_DELAY * np.abs(rate)
        if information > 1:
            self._least_lag = min(self._least_lag, self.clock - self.time)
            self._most_lag = max(self._most_lag, self.clock - self.time)
        self.has_moved = self.has_moved or bool(
            self._distance(position, self._origin) > _MOTION_THRESHOLD
        )
        self.stalled_for += step
        if (
            self.time <= self._anchor[0] + _MIN_ADVANCE
            and self._distance(position, self._anchor[1]) > _MOTION_THRESHOLD
        ):
            self._look_ahead(position)
        if self.time > self._anchor[0] + _MIN_ADVANCE:
            self._anchor = self.time, position
            self._advanced_at = self.clock
            self.stalled_for = 0.0
            if self.has_moved and self.clock >= self._checkpoints[-1].clock + _CHECKPOINT_PERIOD:
                self._checkpoints.append(
                    _Checkpoint(self.clock, self.time, self.pace, self.on_schedule)
                )

    def _distance(self, first: Array, second: Array) -> Array:
        """The largest difference of any joint, in units of its noise."""
        return np.abs((first - second) / self._noise).max(axis=-1)

    def _look_ahead(self, position: Array) -> None:
        """Search further along the path: a robot that moves yet stalls may have cut a corner."""
        times = np.minimum(self.time + _LOOK_AHEAD, max(self.clock, self.time))
        ahead = self.motion.trajectory.sample(times)[0][:, : len(self._scale)]
        distances = self._distance(ahead, position - self._offset)
        if distances.min() < distances[0] / 2:
            self.time = float(times[distances.argmin()])
            self.pace = self._checkpoints[0].pace

    def _advance_by_dead_reckoning(self) -> None:
        checkpoint = self._checkpoints[0]
        self.pace = 1.0 if checkpoint.on_schedule else checkpoint.pace
        time = checkpoint.time + self.pace * (self.clock - checkpoint.clock)
        self.time = min(time, self.motion.trajectory.duration)
        self.stalled_for = 0.0
