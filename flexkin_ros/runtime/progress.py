"""How far along its trajectory the robot really is, judged by its encoders."""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.runtime.motion import Motion
from flexkin_ros.runtime.supervision import SERVO_DELAY

_NOISE = 2e-4  # rad, or robot sizes, by which encoders that follow differ from the path
_DIFFUSION = 0.01  # s²/s: how fast the doubt about the progress grows
_PACE_TIME = 0.15  # s in which a change of pace is learnt
_PACES = (0.05, 1.5)  # the least that is assumed where nothing moves, and the most
_HEADWAY = 0.005  # s of progress that end a stall
_PAUSE = 0.05  # s without headway
_HARMLESS_STEP = 1e-3  # rad, or robot sizes
_MOVED = 5.0  # times the noise
_LOOK_AHEAD = np.linspace(0, 0.5, 101)  # s
_NOTE_PERIOD = 0.05  # s
_NOTES_KEPT = 3


class _Note(NamedTuple):
    clock: float
    time: float
    pace: float
    on_schedule: bool


class Progress:
    """Follows one motion. A controller may run it late, slowly (speed scaling), or not at all.

    `clock` is the time on the trajectory by the stamps, and `time` that by the encoders. `pace`
    is the rate of `time`. `deviation` is each joint's distance from the path, less what a servo's
    delay explains, and `stalled_for` the time in s since `time` last made headway.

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
        self.uncertainty = 0.0  # s by which a reckoned time may be ahead of the controller's
        self.has_set_out = False
        self._scale = scale
        self._noise = _NOISE * scale + flicker
        self._origin = position
        self._offset = position - motion.trajectory.positions[0, : len(scale)]
        self._anchor = self.time, position
        self._headway_at = self.clock
        self._least_lag = math.inf
        self._most_lag = -math.inf
        self._clock_holds = True
        self._notes = deque([_Note(self.clock, self.time, self.pace, True)], maxlen=_NOTES_KEPT)
        self._reckoning = False

    @property
    def finished(self) -> bool:
        return self.time >= self.motion.trajectory.duration

    @property
    def has_stalled(self) -> bool:
        """Whether the controller has paused or the encoders have frozen: the two look alike."""
        return self.clock - self._headway_at > _PAUSE and not self.finished

    @property
    def on_schedule(self) -> bool:
        """Whether the controller's command is at `clock`: the encoders trail it by a steady lag."""
        if self._reckoning:
            return self._clock_holds and self._notes[0].on_schedule
        speed = float(np.abs(self.state(self.clock)[1] / self._scale).max())
        lag = abs(self.clock - self.time)
        unsteady = self._most_lag - self._least_lag if self._most_lag > -math.inf else lag
        steady = lag <= SERVO_DELAY and unsteady * speed <= _HARMLESS_STEP
        return self._clock_holds and steady

    def state(self, time: float) -> tuple[Array, Array, Array]:
        """Position, rate and acceleration of the actuated joints at a time on the trajectory."""
        q, rate, acceleration = self.motion.trajectory.at(time)
        count = len(self._scale)
        return q[:count], rate[:count], acceleration[:count]

    def way_left(self) -> Array:
        """How far each joint still gets from its end on the rest of the path, in rad or m."""
        trajectory = self.motion.trajectory
        ahead = trajectory.positions[trajectory.times > self.time, : len(self._scale)]
        return np.abs(ahead - self.state(math.inf)[0]).max(axis=0, initial=0.0)

    def distrust_clock(self) -> None:
        self._clock_holds = False

    def reckon(self) -> None:
        """Believe the encoders no longer: go on at the pace that held before they went wrong."""
        if self._reckoning:
            return
        if self.has_stalled:
            self.uncertainty = self.clock - self._headway_at
            self.distrust_clock()
        self._reckoning = True
        self._advance_by_reckoning()

    def observe(self, position: Array, step: float) -> None:
        """Take the position, in terms of the trajectory, that comes `step` s after the last."""
        self.clock += step
        if self._reckoning:
            self._advance_by_reckoning()
            return
        predicted = min(
            self.time + step * max(self.pace, _PACES[0]), max(self.clock, self.time + step)
        )
        q, rate, _ = self.state(predicted)
        residual = position - self._offset - q
        sensitivity = rate / self._noise
        information = float(sensitivity @ sensitivity) * _DIFFUSION * step
        change = float(sensitivity @ (residual / self._noise)) * _DIFFUSION * step
        change = min(max(change / (information + 1), self.time - predicted), 2 * step)
        self.time = min(predicted + change, self.motion.trajectory.duration)
        self.pace = min(max(self.pace + change / _PACE_TIME, 0.0), _PACES[1])
        self.deviation = np.abs(residual - rate * change) - SERVO_DELAY * np.abs(rate)
        if information > 1:
            self._least_lag = min(self._least_lag, self.clock - self.time)
            self._most_lag = max(self._most_lag, self.clock - self.time)
        self.has_set_out = self.has_set_out or bool(self._distance(position, self._origin) > _MOVED)
        self.stalled_for += step
        if (
            self.time <= self._anchor[0] + _HEADWAY
            and self._distance(position, self._anchor[1]) > _MOVED
        ):
            self._look_ahead(position)
        if self.time > self._anchor[0] + _HEADWAY:
            self._anchor = self.time, position
            self._headway_at = self.clock
            self.stalled_for = 0.0
            if self.has_set_out and self.clock >= self._notes[-1].clock + _NOTE_PERIOD:
                self._notes.append(_Note(self.clock, self.time, self.pace, self.on_schedule))

    def _distance(self, first: Array, second: Array) -> Array:
        return np.abs((first - second) / self._noise).max(axis=-1)

    def _look_ahead(self, position: Array) -> None:
        """The robot moves, yet makes no headway: it may have cut a turn of the path short."""
        times = np.minimum(self.time + _LOOK_AHEAD, max(self.clock, self.time))
        ahead = self.motion.trajectory.sample(times)[0][:, : len(self._scale)]
        distances = self._distance(ahead, position - self._offset)
        if distances.min() < distances[0] / 2:
            self.time = float(times[distances.argmin()])
            self.pace = self._notes[0].pace

    def _advance_by_reckoning(self) -> None:
        note = self._notes[0]
        self.pace = 1.0 if note.on_schedule else note.pace
        time = note.time + self.pace * (self.clock - note.clock)
        self.time = min(time, self.motion.trajectory.duration)
        self.stalled_for = 0.0
