"""Bengoa et al. (2017): a virtual sensor for the forearms of a flexible Delta.

The paper's truth came from ADAMS. Here it is flexkin's own dynamics, on a finer mesh than the
estimator's, and the estimator sees only 20-bit encoders.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np

from flexkin_ros import plotting
from flexkin_ros.arrays import Array
from flexkin_ros.description.build import build_description
from flexkin_ros.description.data import Description
from flexkin_ros.description.loading import load_description, revise
from flexkin_ros.description.settings import EstimatorSettings
from flexkin_ros.errors import ConvergenceError
from flexkin_ros.estimation.estimator import Estimate, Estimator
from flexkin_ros.estimation.rates import BANDWIDTH, RateFilter
from flexkin_ros.estimation.smoothing import smooth_rates
from flexkin_ros.mechanics.dynamics import prescribed_motion
from flexkin_ros.mechanics.model import Model
from flexkin_ros.reproduce.comparison import Comparison
from flexkin_ros.robot import Robot
from flexkin_ros.simulation.motion import Motion

TITLE = "Delta: a virtual sensor for flexible links (Bengoa et al. 2017)"

_PERIOD = 1e-3  # s between samples
_SUBSTEPS = 2
_ELEMENTS = 3
_RESOLUTION = 2 * np.pi / 2**20  # rad
_CLAIM = "2 / 6 / 13 %"  # the paper's errors in deflection, rate and acceleration
_QUANTITIES = ("Deflection (mm)", "Rate (mm/s)", "Acceleration (mm/s²)")
_CANTILEVER_URDF = """<robot name="cantilever">
  <link name="base"/><link name="beam"/><link name="tip"/>
  <joint name="motor" type="continuous">
    <parent link="base"/><child link="beam"/><axis xyz="0 1 0"/>
  </joint>
  <joint name="end" type="fixed">
    <parent link="beam"/><child link="tip"/><origin xyz="0.4 0 0"/>
  </joint>
</robot>"""


@dataclass(frozen=True, eq=False)
class _Run:
    """A simulated robot: what its encoders read, and the truth."""

    description: Description
    q: Array
    readings: Array
    tcp: Array
    deflections: Array

    @property
    def time(self) -> Array:
        return _PERIOD * np.arange(len(self.q))

    def estimate(self, *without: str, ends: str | None = None) -> Estimate:
        """By the loads method, or the paper's if `ends` is given, less the named sensors."""
        method = {"method": "modal" if ends else "loads", "ends": ends}
        estimator = Estimator(
            self.description, EstimatorSettings.of(self.description).changed(method)
        )
        readings = np.where(np.isin(estimator.signals, without), np.nan, self.readings)
        rows = [astuple(estimator.update(*row)) for row in zip(self.q, readings, strict=True)]
        return Estimate(*map(np.array, zip(*rows, strict=True)))

    def true_motion(self) -> Array:
        """Each beam's tip deflection, rate and acceleration."""
        rate = np.gradient(self.deflections, _PERIOD, axis=0, edge_order=2)
        return np.stack([self.deflections, rate, np.gradient(rate, _PERIOD, axis=0, edge_order=2)])

    def motion(self, found: Estimate, live: bool = False) -> Array:
        """The estimated deflection, rate and acceleration; by the causal filter if `live`."""
        deflections = found.deflections[:, :, 0]
        if not live:
            return np.stack([deflections, *smooth_rates(self.time, deflections, BANDWIDTH)])
        rates = RateFilter(deflections.shape[1])
        return np.stack(
            [deflections, *np.stack(list(map(rates.update, self.time, deflections)), axis=1)]
        )

    def errors(self, motion: Array) -> str:
        """The largest errors as shares of their peaks, on the beam where each is worst."""
        truth = self.true_motion()
        shares = (np.abs(motion - truth).max(axis=1) / np.abs(truth).max(axis=1)).max(axis=1)
        return " / ".join(f"{100 * share:.1f}" for share in shares) + " %"


def cantilever() -> Description:
    """One of the Delta's forearms, clamped to a motor and swung without gravity."""
    document = {
        "gravity": [0, 0, 0],
        "beams": {
            "beam": {"to": [0.4, 0, 0], "EIy": 4.7925, "mass_per_length": 0.2466},
        },
        "damping_time": 7.5e-5,
        "sensors": {"slope": {"type": "angle", "axis": [0, 1, 0], "links": ["base", "tip"]}},
    }
    return build_description(document, _CANTILEVER_URDF, Path("cantilever"), None)


def run(folder: Path) -> list[Comparison]:
    """Rerun the experiments, and draw their plots into `folder`."""
    return [*_sinusoids(folder), _on_a_cantilever(), *_pick_and_place(folder)]


def _sinusoids(folder: Path) -> list[Comparison]:
    test = _simulate(load_description("delta_paper"), _sines(3.0, [3, 2.25, 3.6]))
    loads = test.estimate()
    printed = test.estimate(ends="clamped-free")
    motions = {
        "Clamped-free mode (paper)": test.motion(printed),
        "Pinned-pinned mode": test.motion(test.estimate(ends="pinned-pinned")),
        "Loads method": test.motion(loads),
    }
    _plot_forearm(folder / "delta_forearm.png", test, motions)
    clamped, pinned, ours = map(test.errors, motions.values())
    misses = [np.abs(found.tcp[:, :3, 3] - test.tcp).max(axis=0) for found in (printed, loads)]
    paper_tcp, our_tcp = (" / ".join(f"{1e6 * m:.0f}" for m in miss) + " µm" for miss in misses)
    what = "Forearm deflection / rate / acceleration error"
    claim = "100 / 50 / 15 µm"
    return [
        Comparison(f"{what}, loads method", _CLAIM, ours),
        Comparison(
            "The same, with the live filter",
            "not given",
            test.errors(test.motion(loads, live=True)),
            "A filter that sees only the past cannot both reject encoder steps and follow 43 Hz",
        ),
        Comparison(
            "The same, by the paper's clamped-free mode",
            _CLAIM,
            clamped,
            "A forearm is free to turn at both ends, so it does not bend like a cantilever",
        ),
        Comparison(
            "The same, by a pinned-pinned mode",
            "not given",
            pinned,
            "One mode cannot show a load that varies along the beam",
        ),
        Comparison("TCP error in x / y / z, loads method", claim, our_tcp),
        Comparison(
            "The same, by the paper's clamped-free mode",
            claim,
            paper_tcp,
            "The error in the deflection passes to the TCP",
        ),
    ]


def _on_a_cantilever() -> Comparison:
    test = _simulate(cantilever(), _sines(2.0, [3]))
    errors = test.errors(test.motion(test.estimate(ends="clamped-free")))
    return Comparison("Clamped-free mode on a real cantilever", _CLAIM, errors)


def _pick_and_place(folder: Path) -> list[Comparison]:
    """Beyond the paper: upper arms that bend too, and 0.5 kg that the estimator is not told of."""
    description = load_description("delta")
    robot = Robot(description)
    # The usual pick cycle: 25 mm up, 305 mm across, and 25 mm down.
    time = _fine_time(0.8)
    across = 0.305 * (_ramp(time, 0.11, 0.26) - 0.5)
    height = 0.025 * (_ramp(time, 0.05, 0.12) - _ramp(time, 0.31, 0.12)) - 0.4
    heading = np.radians(20)
    path = np.column_stack([across * np.cos(heading), across * np.sin(heading), height])
    q = np.array([robot.inverse(point, robot.home, rigid=True) for point in path])
    test = _simulate(description, q, payload=0.5)
    unused = set(description.sensors) - {"elbow_1", "wrist_1", "swing_2", "swing_3"}
    poses = {
        "rigid kinematics": robot.forward(test.q, rigid=True).tcp,
        "the paper's method": test.estimate(ends="clamped-free").tcp,
        "loads method, 4 sensors": test.estimate(*unused).tcp,
        "loads method, 9 sensors": test.estimate().tcp,
    }
    errors = {k: 1e3 * np.linalg.norm(tcp[:, :3, 3] - test.tcp, axis=1) for k, tcp in poses.items()}
    with plotting.figure(folder / "delta_pick.png", (9, 4.5)) as drawing:
        axes = drawing.subplots()
        colors = (plotting.COLORS["rigid"], "C3", "C9", plotting.COLORS["estimated"])
        for (name, error), color in zip(errors.items(), colors, strict=True):
            axes.semilogy(test.time, error, label=name, color=color)
        axes.set(xlabel="Time (s)", ylabel="TCP error (mm)", ylim=(1e-3, None))
        axes.set_title("Pick and place with flexible upper arms and an unknown 0.5 kg")
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    what = "Largest TCP error in a pick with flexible upper arms"
    return [Comparison(f"{what}, {k}", "not given", f"{e.max():.3f} mm") for k, e in errors.items()]


def _fine_time(duration: float) -> Array:
    return np.arange(round(duration / _PERIOD) * _SUBSTEPS + 1) * _PERIOD / _SUBSTEPS


def _ramp(time: Array, start: float, duration: float) -> Array:
    """A minimum-jerk step from 0 to 1."""
    u = np.clip((time - start) / duration, 0, 1)
    return u**3 * (10 - 15 * u + 6 * u**2)


def _sines(duration: float, frequencies: list[float]) -> Array:
    """The paper's Eq. 40, read as a motion in rad at frequencies in Hz, and started smoothly."""
    time = _fine_time(duration)[:, None]
    return 0.4 + 0.5 * _ramp(time, 0, 0.5) * np.sin(2 * np.pi * np.array(frequencies) * time)


def _simulate(description: Description, q: Array, payload: float = 0.0) -> _Run:
    mesh = {"modes": None, "ends": None, "elements": _ELEMENTS}
    model = Model(revise(description, {"beams": dict.fromkeys(description.beams, mesh)}))
    motion = Motion(model, prescribed_motion)
    motion.kernel["load"][:] = model.pack_load(payload)
    motion.rest_at(q[0])
    history = motion.run({"q": q}, _PERIOD / _SUBSTEPS)
    if history.stopped:
        raise ConvergenceError(history.stopped)
    parts = {name: part[::_SUBSTEPS] for name, part in history.parts.items()}
    q, readings = (_RESOLUTION * np.round(parts[k] / _RESOLUTION) for k in ("encoders", "readings"))
    return _Run(description, q, readings, parts["tcp"][:, :3, 3], parts["deflections"][:, :, 0])


def _plot_forearm(path: Path, test: _Run, motions: Mapping[str, Array]) -> None:
    truth = 1e3 * test.true_motion()[:, :, 0]
    colors = ("C3", "C1", plotting.COLORS["estimated"])
    with plotting.figure(path, (12, 8)) as drawing:
        grid = drawing.subplots(3, 2, sharex=True)
        for k, (signal, error) in enumerate(grid):
            signal.plot(test.time, truth[k], color=plotting.COLORS["true"], lw=3, label="Simulated")
            for (name, motion), color in zip(motions.items(), colors, strict=True):
                values = 1e3 * motion[k, :, 0]
                signal.plot(test.time, values, color=color, lw=0.8, label=name)
                share = 100 * (values - truth[k]) / np.abs(truth[k]).max()
                error.plot(test.time, share, color=color, lw=0.8)
            signal.set_ylabel(_QUANTITIES[k])
            error.set_ylabel("Error (% of the peak)")
        for axes in grid[-1]:
            axes.set_xlabel("Time (s)")
        grid[0, 0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncol=2)
        drawing.suptitle("The tip of forearm 1 under the paper's sinusoids")
