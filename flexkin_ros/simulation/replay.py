"""Moves the model as a log or a plan says, and compares its sensors' readings with the log's.

Logs of about 240 Hz or more are first smoothed at 100 Hz, so that an encoder's steps do not shake
the model. Each difference is the log less the model.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import signal as filters
from scipy.interpolate import CubicHermiteSpline, CubicSpline, PPoly

from flexkin_ros.arrays import Array, non_negative
from flexkin_ros.description.data import Description
from flexkin_ros.description.loading import revise
from flexkin_ros.errors import ConvergenceError, InputError
from flexkin_ros.estimation.log import Block
from flexkin_ros.mechanics.dynamics import prescribed_motion
from flexkin_ros.mechanics.model import Model
from flexkin_ros.sensing.kinds import signals_of
from flexkin_ros.simulation.instruments import instrument_kernel
from flexkin_ros.simulation.loop import TRUE
from flexkin_ros.simulation.motion import History, Motion
from flexkin_ros.simulation.plant import DEFAULT_STEP, Plant
from flexkin_ros.simulation.replay_log import Log, without_servo_compliance
from flexkin_ros.tables import joint_columns, joint_positions

MAX_STEPS = 2_000_000
_CHUNK = 2000  # steps
_SMOOTHING = 100.0  # Hz, above which logged positions are taken to hold only the encoders' steps
_DENSE = 0.42  # of the rate of the rows: the most that _SMOOTHING can be
_PADDING = 0.1  # s
_CREEP = 0.01  # rad/s, or robot sizes a second, at which dry friction has built up
_FILTER_ORDER = 4  # of the Butterworth low-pass, which runs forwards and backwards
_ROUNDING = 1e-9  # of a step


@dataclass(frozen=True, eq=False)
class Difference:
    """The log less the model, for one column, in the SI unit of its `quantity`.

    `spread` is the RMS about the `mean`: what is left once a sensor's offset is taken away.
    """

    name: str
    quantity: str
    logged: Array
    rms: float
    mean: float
    spread: float
    largest: float


@dataclass(frozen=True, eq=False)
class Replayed:
    """The model's `columns` at the log's times. `stopped` is why they end early, or empty."""

    columns: Block
    differences: list[Difference]
    stopped: str


def replay(
    log: Log,
    *,
    servo: bool = False,
    dwell: float = 0.0,
    progress: Callable[[float], object] | None = None,
) -> Replayed:
    """From rest at the first row, and for `dwell` s beyond the last.

    The motors move exactly as logged. With `servo`, the simulated drives follow the log's
    set-points instead, or its positions if it has none. `progress` is told of the seconds done.
    """
    description = revise(log.description, {"plant": {"errors": None, "payload": None}})
    duration = float(np.ptp(log.time)) + non_negative("--dwell", dwell)
    drive = _Servos(description, log) if servo else _Prescribed(description, log)
    steps = math.ceil(duration / drive.step - _ROUNDING)
    if steps > MAX_STEPS:
        raise InputError(
            f"{log.table.path}: {duration:g} s is past the limit of {MAX_STEPS * drive.step:g} s; "
            "if time is in ms, head it `time [ms]`"
        )
    grid = log.time[0] + drive.step * np.arange(steps + 1)
    sensors = _Sensors(drive)
    parts = [sensors.at_rest()]
    stopped = ""
    for start in range(1, len(grid), _CHUNK):
        times = grid[start : start + _CHUNK]
        history = drive.run(times)
        parts.append(sensors.read(history))
        if progress is not None:
            progress(len(times) * drive.step)
        if history.stopped:
            stopped = f"{history.stopped} at {grid[sum(map(len, parts))]:.3f} s"
            break
    values = np.vstack(parts)
    grid = grid[: len(values)]
    if len(grid) < 2:
        raise ConvergenceError(stopped)
    time = np.append(log.time, log.time[-1] + log.period * np.arange(1, dwell / log.period + 0.5))
    time = time[time <= grid[-1]] if stopped else time
    columns = {"time": time}
    for name, column in zip(sensors.names, values.T, strict=True):
        columns[name] = np.interp(time - sensors.delays.get(name, 0.0), grid, column)
    columns["payload"] = log.payload[_rows_at(log, time)]
    return Replayed(columns, list(_differences(log, columns, servo)), stopped)


class _Prescribed:
    """Motors that move as logged."""

    def __init__(self, description: Description, log: Log) -> None:
        self.log = log
        self.step = min(description.settings("plant").get("step", DEFAULT_STEP), log.period)
        self.motion = Motion(Model(without_servo_compliance(description)), prescribed_motion)
        self._curve = _curve(log, log.q)
        self.motion.kernel["load"][:] = self._loads(log.time[:1])[0]
        self.rest = self.motion.rest_at(self._curve(log.time[0]))
        joints = [description.joints[name] for name in description.actuated]
        self._friction = np.array([joint.drive.friction * joint.drive.ratio for joint in joints])

    def run(self, times: Array) -> History:
        feed = {"q": self._curve(np.minimum(times, self.log.time[-1])), "load": self._loads(times)}
        history = self.motion.run(feed, self.step, "acceleration", "load")
        model = self.motion.model
        rates = history["rate"][:, model.actuated] / model.scale[model.actuated]
        exerted = history["efforts"] + self._friction * np.tanh(rates / _CREEP)
        return History({**history.parts, "drive_effort": exerted}, history.stopped)

    def _loads(self, times: Array) -> Array:
        return self.log.loads(self.motion.model, _rows_at(self.log, times))


class _Servos:
    """The plant's drives, given a set-point and its rate at every step."""

    def __init__(self, description: Description, log: Log) -> None:
        self.log = log
        plant = Plant(description)
        self.step = min(plant.step, log.period)
        self.motion = plant.motion
        commands = joint_positions(description, log.table, "_command")
        is_commanded = np.isfinite(commands).all()
        self._curve = _curve(log, commands if is_commanded else log.q)
        plant.load[:] = log.loads(plant.model, np.array([0]))[0]
        self.rest = self.motion.rest_at(self._curve(log.time[0]))
        plant.reset(self._curve(log.time[0]))

    def run(self, times: Array) -> History:
        begins = times - self.step
        end = self.log.time[-1]
        feed = {
            "setpoint": self._curve(np.minimum(begins, end)),
            "setpoint_rate": self._curve(begins, 1) * (begins < end)[:, None],
            "age": np.zeros(len(times)),
            "load": self.log.loads(self.motion.model, _rows_at(self.log, times)),
        }
        return self.motion.run(feed, self.step, "acceleration", "load", "drive_effort")


class _Sensors:
    """Rows of exact readings, under `names`: motors, sensors, instruments, efforts and the TCP."""

    def __init__(self, drive: _Prescribed | _Servos) -> None:
        self._drive = drive
        model = drive.motion.model
        description = model.description
        signals = signals_of(description)
        self.delays = {signal.name: signal.delay for signal in signals}
        efforts = [f"{name}_effort" for name in description.actuated]
        self._unsensed = [k for k, name in enumerate(efforts) if name not in self.delays]
        self.names = [*description.actuated, *self.delays, *(efforts[k] for k in self._unsensed)]
        self.names += TRUE
        self._instruments = instrument_kernel(model) if description.instruments else None

    def at_rest(self) -> Array:
        model = self._drive.motion.model
        rest = self._drive.rest
        observer = model.kernel({"encoders": model.encoders, "readings": model.readings})
        observer["x"][:] = rest.state[: model.count]
        observer["load"][:] = rest.load
        observer.step()
        parts = {name: observer[name] for name in ("x", "load", "encoders", "readings")}
        parts |= dict.fromkeys(("rate", "acceleration"), np.zeros(model.count))
        parts |= {"efforts": rest.efforts, "drive_effort": rest.efforts, "tcp": rest.tcp}
        return self.read(History({name: part[None] for name, part in parts.items()}, ""))

    def read(self, history: History) -> Array:
        parts = [history["encoders"], history["readings"]]
        if self._instruments is not None:
            inputs = ("x", "rate", "acceleration", "load", "efforts", "drive_effort")
            feed = {name: history[name] for name in inputs}
            parts.append(self._instruments.run(feed, ["readings"])["readings"])
        parts += [history["drive_effort"][:, self._unsensed], history["tcp"][:, :3, 3]]
        return np.hstack(parts)


def _rows_at(log: Log, times: Array) -> Array:
    return np.maximum(np.searchsorted(log.time, times, side="right") - 1, 0)


def _curve(log: Log, q: Array) -> PPoly:
    """A cubic from rest through the rows. A plan's rates are kept, but not a driver's.

    An encoder's steps would be large accelerations, so dense rows are smoothed without lag first.
    """
    description = log.description
    rates = log.table.stack(f"{name}_velocity" for name in description.actuated)
    is_plan = any(log.has(f"{name}_acceleration") for name in description.actuated)
    if is_plan and q is log.q and np.isfinite(rates).all():
        return CubicHermiteSpline(log.time, q, rates)
    spline = functools.partial(CubicSpline, bc_type=("clamped", "not-a-knot"))
    count = round(np.ptp(log.time) / log.period) + 1
    if _SMOOTHING * log.period > _DENSE or count < 3:
        return spline(log.time, q)
    even = np.linspace(log.time[0], log.time[-1], count)
    low_pass = filters.butter(_FILTER_ORDER, _SMOOTHING, fs=1 / log.period, output="sos")
    padding = min(count - 1, round(_PADDING / log.period))
    return spline(even, filters.sosfiltfilt(low_pass, spline(log.time, q)(even), 0, padlen=padding))


def _differences(log: Log, columns: Block, servo: bool) -> Iterator[Difference]:
    description = log.description
    quantities = dict.fromkeys(TRUE, "length")
    if servo:
        quantities |= {column.name: column.kind for column in joint_columns(description)}
    quantities |= {signal.name: signal.quantity for signal in signals_of(description)}
    count = min(len(log.time), len(columns["time"]))
    for name, quantity in quantities.items():
        if log.has(name) and np.isfinite(log.table[name][:count]).any():
            modelled = columns[name][:count]
            gaps = log.table[name][:count] - modelled
            if quantity == "angle":
                gaps = (gaps + math.pi) % math.tau - math.pi
            yield Difference(
                name=name,
                quantity=quantity,
                logged=modelled + gaps,
                rms=float(np.sqrt(np.nanmean(gaps**2))),
                mean=float(np.nanmean(gaps)),
                spread=float(np.nanstd(gaps)),
                largest=float(np.nanmax(np.abs(gaps))),
            )
