"""The planar 3PRR with four flexible links: force-driven runs, modes and sensitivities."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flexkin_ros.analysis.design import DesignSensitivity
from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.description.loading import load_description, revise
from flexkin_ros.mechanics.modes import ModalAnalysis
from flexkin_ros.plotting import COLORS, figure
from flexkin_ros.reproduce.comparison import Comparison
from flexkin_ros.robot import Robot
from flexkin_ros.simulation.forced import ForcedMotion, ForcedRun

TITLE = "Planar 3PRR with flexible legs and platform"

_AMPLITUDES = np.array([10.0, -2.0, -2.0])  # N
_SHAPES = {
    "sinusoidal": lambda t: np.sin(20 * t),
    "triangular": lambda t: np.interp(t, [0, 0.1, 0.2], [0, 1, 0]),
}
# A spring and a damper on each slider keep the robot standing.
_SPRING = 2e4  # N/m
_DAMPER = 400.0  # N s/m
_STEP = 0.005  # s
_AXES = {"x": "m", "y": "m", "theta": "rad"}
_DESIGN = {
    "youngs_modulus": "material",
    "density": "material",
    "width": "section",
    "height": "section",
}
_FORCE_RATE = 2000  # Hz, of the table of forces


@dataclass(frozen=True, eq=False)
class _Result:
    """Rows of x, y and theta. `elastic` is against the rigid pose for the same sliders."""

    times: Array
    poses: Array
    elastic: Array


def forces(shape: str, duration: float = 4.0) -> tuple[Array, Array]:
    """The paper's `sinusoidal` or `triangular` load: times in s, and the sliders' forces in N."""
    times = np.linspace(0, duration, round(duration * _FORCE_RATE) + 1)
    return times, np.outer(_SHAPES[shape](times), _AMPLITUDES)


def planar(poses: Array) -> Array:
    """x, y and theta of 4x4 poses."""
    return np.column_stack([poses[:, :2, 3], np.arctan2(poses[:, 1, 0], poses[:, 0, 0])])


def run(folder: Path) -> list[Comparison]:
    """Rerun the experiments, and draw their plots into `folder`."""
    description = load_description("prr3")
    robot = Robot(description)
    motions = {
        "rigid": ForcedMotion(description, rigid=True),
        "Rayleigh-Ritz": ForcedMotion(description),
        "four elements": ForcedMotion(description, elements=4),
    }
    results: dict[str, dict[str, _Result]] = {shape: {} for shape in _SHAPES}
    for shape, by_model in results.items():
        for name, motion in motions.items():
            moved = _supported(motion, shape)
            poses = planar(moved.tcp)
            unbent = planar(robot.forward(moved.q, rigid=True).tcp)
            by_model[name] = _Result(moved.times, poses, poses - unbent)
    _draw_motion(results, folder)
    return [
        *_unsupported(motions["Rayleigh-Ritz"]),
        *(row for shape, by_model in results.items() for row in _elastic(shape, by_model)),
        _frequencies(motions["Rayleigh-Ritz"], motions["four elements"], robot.home),
        _run_sensitivity(description, results["sinusoidal"]["Rayleigh-Ritz"], folder),
        _static_sensitivity(description, robot.home, folder),
    ]


def _supported(motion: ForcedMotion, shape: str) -> ForcedRun:
    return motion.run(*forces(shape), hold=True, spring=_SPRING, damper=_DAMPER, step=_STEP)


def _unsupported(motion: ForcedMotion) -> list[Comparison]:
    fallen, held = (motion.run(*forces("sinusoidal"), hold=hold) for hold in (False, True))
    return [
        Comparison(
            "The printed sinusoidal forces alone",
            "runs for 4 s",
            f"stops: {fallen.stopped}",
            "They do not carry the robot's weight, so leg 2 falls flat on the rail.",
        ),
        Comparison(
            "With holding forces added",
            "not tried",
            f"stops: {held.stopped}",
            "That balance is unstable. The runs below also tie each slider to its start.",
        ),
    ]


def _elastic(shape: str, results: dict[str, _Result]) -> list[Comparison]:
    ritz = results["Rayleigh-Ritz"].elastic
    fine = results["four elements"].elastic
    peaks = np.abs(fine).max(axis=0)
    x, y, _ = peaks * 1e6
    return [
        Comparison(
            f"Peak elastic displacement, {shape} load",
            "y about twice x",
            f"x {x:.3f} µm, y {y:.3f} µm: {y / x:.2f} times",
            "The paper gives no start pose.",
        ),
        Comparison(
            f"Rayleigh-Ritz against four elements, {shape} load",
            "alike, with some difference in size",
            f"within {100 * (np.abs(ritz - fine).max(axis=0) / peaks).max():.3f} % of the peak",
            "Pinned links move their joints by stretching, which one element has exactly.",
        ),
    ]


def _frequencies(ritz: ForcedMotion, fine: ForcedMotion, q: Array) -> Comparison:
    found = (
        ModalAnalysis(motion.motion.statics).modes(q, motion.model.pack_load()).frequencies[0]
        for motion in (ritz, fine)
    )
    return Comparison(
        "First frequency, Rayleigh-Ritz and four elements",
        "not given",
        "{:.1f} and {:.1f} Hz".format(*found),
        "One cubic is too stiff for a vibrating pinned link.",
    )


def _run_sensitivity(description: Description, nominal: _Result, folder: Path) -> Comparison:
    """As the paper does it: repeat the sinusoidal run with one parameter changed."""
    peaks = []
    with figure(folder / "prr3_sensitivity_in_motion.png", (13, 4)) as drawing:
        row = drawing.subplots(1, 3)
        for (key, group), style in zip(_DESIGN.items(), ("-", "-", "--", ":"), strict=True):
            beams = description.document["beams"]
            changes = {name: {group: {key: beams[name][group][key] * 1.01}} for name in beams}
            moved = _supported(ForcedMotion(revise(description, {"beams": changes})), "sinusoidal")
            change = (planar(moved.tcp) - nominal.poses) * 1e6
            peaks.append(f"{np.abs(change[:, 1]).max():.2g}")
            for axes, values in zip(row, change.T, strict=True):
                axes.plot(moved.times, values, style, label=key)
        for axes, (axis, unit) in zip(row, _AXES.items(), strict=True):
            axes.set(xlabel="time [s]", ylabel=f"{axis} for 1 % more [µ{unit}]")
        row[0].legend(loc="upper right")
    return Comparison(
        "Peak change of y in the run, for 1 % more E, density, width, height",
        "height matters most, then width",
        f"{', '.join(peaks)} µm",
        "They act through the mass. The paper's are per SI unit, which makes height count three "
        "times as much as width, and hides E and density.",
    )


def _static_sensitivity(description: Description, q: Array, folder: Path) -> Comparison:
    report = DesignSensitivity(description).at(q, wrench=(0, -1e3, 0, 0, 0, 0))
    with figure(folder / "prr3_sensitivity_at_rest.png", (10, 4)) as drawing:
        drawing.suptitle("At rest, with 1 kN down on D")
        report.draw(drawing)
    changes = report.per_percent()
    return Comparison(
        "Change of y at rest under 1 kN, for the same",
        "stiffness goes with height cubed",
        f"{', '.join(f'{changes[key][1] * 1e9:.1f}' for key in _DESIGN)} nm",
        "The joints move by the links' stretch, which depends on the area alone.",
    )


def _draw_motion(results: dict[str, dict[str, _Result]], folder: Path) -> None:
    styles: dict[str, dict[str, object]] = {
        "rigid": {"color": COLORS["rigid"], "linewidth": 4, "alpha": 0.5},
        "Rayleigh-Ritz": {"color": COLORS["estimated"]},
        "four elements": {"color": COLORS["goal"], "linestyle": ":"},
    }
    for shape, by_model in results.items():
        with figure(folder / f"prr3_{shape}.png", (13, 6.5)) as drawing:
            drawing.suptitle(f"The end effector D under the {shape} load")
            columns = drawing.subplots(2, 3, sharex=True).T
            for k, (axis, (whole, elastic)) in enumerate(zip(_AXES, columns, strict=True)):
                for name, result in by_model.items():
                    times = result.times
                    whole.plot(times, result.poses[:, k] * 1e3, label=name, **styles[name])
                    if name != "rigid":
                        elastic.plot(times, result.elastic[:, k] * 1e6, **styles[name])
                whole.set_ylabel(f"{axis} [m{_AXES[axis]}]")
                elastic.set(xlabel="time [s]", ylabel=f"elastic {axis} [µ{_AXES[axis]}]")
            columns[0, 0].legend(loc="upper right")
