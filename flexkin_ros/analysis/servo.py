"""Stability, bandwidth and margins of a robot's drives, for each motor and each tool axis."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from flexkin_ros.analysis.servo_loop import Mechanism, ServoLoop, linearize
from flexkin_ros.arrays import Array, Numbers, non_negative
from flexkin_ros.description.data import TASK_AXES, Description
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.mechanics.task import task_for
from flexkin_ros.simulation.drives import DriveTuning

if TYPE_CHECKING:
    from matplotlib.figure import FigureBase

_NEUTRAL = 1e-3  # 1/s: a mode that no motor feels and nothing damps is not an instability
_LOWEST = 0.01  # Hz
_HIGHEST = 5000.0  # Hz
_POINTS = 500
_HALF_POWER = 10 * math.log10(2)  # dB
# The least margins that are usually called robust.
_PHASE_MARGIN = 30.0  # degrees
_GAIN_MARGIN = 6.0  # dB
_PAST_NYQUIST = 1.001
_BESIDE_RESONANCE = 0.9999  # an undamped resonance itself has no finite response
_SINGULAR_RATIO = 1e-3
_STEERED = 0.99  # the share of a command along a tool axis that must arrive there
_NEAR_CRITICAL = 80  # degrees from -180
_LEAST_GAIN = 1e-15


@dataclass(frozen=True)
class Margins:
    """How far one loop is from instability, in dB up or down and in degrees; infinite if it never
    gets there below the Nyquist frequency."""

    gain_db: float
    phase_deg: float


@dataclass(frozen=True)
class Channel:
    """From the command to a joint past its transmission, or to an axis of the TCP.

    `bandwidth_hz` is where the gain first falls 3 dB below its static value, and `peak_db` its
    highest rise above that. Only motors have margins: of the position loop with all other loops
    closed, and of the velocity loop with the position loops open.
    """

    name: str
    bandwidth_hz: float
    peak_db: float
    position_loop: Margins | None = None
    velocity_loop: Margins | None = None


@dataclass(frozen=True, eq=False)
class ServoReport:
    """`growth` is the rate (1/s) of the least damped motion; an unstable loop has no channels.

    `responses` has a complex column for each channel, at `frequencies` in Hz.
    """

    growth: float
    channels: list[Channel]
    frequencies: Array
    responses: Array

    @property
    def stable(self) -> bool:
        """Whether no motion grows."""
        return self.growth < _NEUTRAL

    @property
    def verdict(self) -> str:
        """The stability in words, naming any motor with small margins."""
        if not self.stable:
            return (
                f"UNSTABLE: with these gains an error doubles every "
                f"{math.log(2) / self.growth:.3g} s; lower them, or sample faster"
            )
        marginal = [
            channel.name
            for channel in self.channels
            for loop in (channel.position_loop, channel.velocity_loop)
            if loop and (loop.gain_db < _GAIN_MARGIN or loop.phase_deg < _PHASE_MARGIN)
        ]
        warning = f", but with under {_GAIN_MARGIN:g} dB or {_PHASE_MARGIN:g} deg of margin on "
        return "stable" + (warning + ", ".join(dict.fromkeys(marginal)) if marginal else "")

    def data(self) -> dict[str, Any]:
        """The report for JSON."""
        channels = list(map(asdict, self.channels))
        return {"stable": self.stable, "growth": self.growth, "channels": channels}

    def table(self) -> tuple[list[str], list[list[str]]]:
        """A header and a row of text for each channel."""
        header = ["", "bandwidth [Hz]", "peak [dB]", "position margins", "velocity margins"]
        rows = []
        for channel in self.channels:
            bandwidth = f"{channel.bandwidth_hz:.4g}"
            if math.isinf(channel.bandwidth_hz):
                bandwidth = f"over {self.frequencies[-1]:.0f}"
            margins = [
                f"{loop.gain_db:.1f} dB, {loop.phase_deg:.0f} deg" if loop else ""
                for loop in (channel.position_loop, channel.velocity_loop)
            ]
            rows.append([channel.name, bandwidth, f"{channel.peak_db:.1f}", *margins])
        return header, rows

    def draw(self, figure: FigureBase) -> None:
        """Bode plots of the closed loop: the joints on the left, the tool on the right."""
        if not self.channels:
            figure.text(0.5, 0.5, self.verdict, ha="center", wrap=True)
            return
        gains, phases = figure.subplots(2, 2, sharex=True, sharey="row")
        shown = self.frequencies >= min(1, *(c.bandwidth_hz / 10 for c in self.channels))
        frequencies = self.frequencies[shown]
        for k, (channel, gain) in enumerate(
            zip(self.channels, self.responses[shown].T, strict=True)
        ):
            side = int(channel.position_loop is None)
            style = ("-", "--", ":")[k % 3]
            label = f"{channel.name}: {channel.bandwidth_hz:.3g} Hz"
            gains[side].semilogx(frequencies, _decibels(gain), style, label=label)
            phases[side].semilogx(frequencies, np.degrees(np.unwrap(np.angle(gain))), style)
        for gain, phase, title in zip(gains, phases, ("joint", "TCP"), strict=True):
            gain.set_title(f"Command to {title}")
            phase.set_xlabel("frequency [Hz]")
            if gain.get_legend_handles_labels()[0]:
                gain.legend(title="bandwidth")
        gains[0].set(ylabel="gain [dB]", ylim=(max(-60, gains[0].get_ylim()[0]), None))
        phases[0].set_ylabel("phase [deg]")


def analyze_servo(
    description: Description, q: Numbers, payload: float = 0.0, delay: float = 0.0
) -> ServoReport:
    """Linearise the drives about rest at `q`, with no feed-forward, friction or saturation.

    `delay`, in s, passes between computing an effort and exerting it. Gains that the description
    leaves out are the plant's: tuned at home, with this payload.
    """
    model = Model(description)
    statics = Statics(model)
    load = model.pack_load(payload)
    delay = non_negative("delay", delay)
    mechanism = linearize(statics, q, load)
    home = statics.solve(model.home[model.actuated], load).state[: model.count]
    drives = [description.joints[name].drive for name in description.actuated]
    gains = DriveTuning(model).gains(home, load)
    cascade = ServoLoop(mechanism, drives, gains, delay, cascade=True)
    inner = ServoLoop(mechanism, drives, gains, delay, cascade=False)
    frequencies = _grid(cascade, mechanism)
    growth = cascade.growth
    if growth >= _NEUTRAL or not drives:
        return ServoReport(growth, [], frequencies, np.zeros((len(frequencies), 0)))
    motors = range(len(drives))
    states, _ = cascade.response(frequencies)
    _, speeds = inner.response(_grid(inner, mechanism))
    axes, outputs, commands = _tool_axes(description, mechanism, states[0].real)
    outputs = np.vstack([mechanism.joints, outputs])
    commands = np.hstack([np.eye(len(drives)), commands])
    responses = np.einsum("cs,fsm,mc->fc", outputs, states, commands, optimize=True)
    channels = []
    for k, name in enumerate([*description.actuated, *axes]):
        level = _decibels(responses[:, k] / responses[0, k])
        margins = [_margins(loop[:, k, k]) for loop in (states, speeds) if k in motors]
        bandwidth = _at_crossings(level + _HALF_POWER, frequencies)
        channels.append(Channel(name, bandwidth, max(0.0, float(level.max())), *margins))
    return ServoReport(growth, channels, frequencies, responses)


def _grid(loop: ServoLoop, mechanism: Mechanism) -> Array:
    """Frequencies that miss no sharp resonance, nor a phase crossover at the Nyquist frequency."""
    top = min(_HIGHEST, _PAST_NYQUIST * loop.nyquist)
    resonances = _BESIDE_RESONANCE * mechanism.frequencies
    inside = resonances[(resonances > _LOWEST) & (resonances < top)]
    return np.union1d(np.geomspace(_LOWEST, top, _POINTS), inside)


def _tool_axes(
    description: Description, mechanism: Mechanism, static: Array
) -> tuple[list[str], Array, Array]:
    """The axes that the motors can move alone: their names, output rows and command columns."""
    task = task_for(description, position_only=False)
    axes = np.flatnonzero(task.required)
    rows = (task.units[:, None] * mechanism.tcp)[axes]
    commands = np.linalg.pinv(rows @ static, rcond=_SINGULAR_RATIO)
    steered = np.diag(rows @ static @ commands) > _STEERED
    return [f"tcp {TASK_AXES[k]}" for k in axes[steered]], rows[steered], commands[:, steered]


def _margins(closed: Array) -> Margins:
    """The margins of the open loop L = T / (1 - T), from its response T when closed."""
    loop = closed / (1 - closed)
    level = _decibels(loop)
    phase_from_critical = np.degrees(np.angle(-loop))
    # The phase also changes sign by jumping: where it wraps, and at an undamped resonance.
    near_critical = np.where(
        np.abs(phase_from_critical) < _NEAR_CRITICAL, phase_from_critical, np.nan
    )
    gain = _at_crossings(near_critical, level)
    phase = _at_crossings(level, np.abs(phase_from_critical))
    return Margins(gain, phase)


def _at_crossings(curve: Array, values: Array) -> float:
    """The least size of `values` where `curve` crosses zero; infinite if it never does."""
    at = np.flatnonzero(curve[:-1] * curve[1:] < 0)
    share = curve[at] / (curve[at] - curve[at + 1])
    return float(np.abs(values[at] + share * np.diff(values)[at]).min(initial=math.inf))


def _decibels(gain: Array) -> Array:
    return 20 * np.log10(np.maximum(np.abs(gain), _LEAST_GAIN))
