"""Calkins (1994): how far the Cobra deflects, and what compensation leaves of it."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from flexkin_ros import plotting
from flexkin_ros.arrays import Array
from flexkin_ros.description.loading import load_description
from flexkin_ros.identification.plot import plot_identification
from flexkin_ros.identification.synthetic import touch_point_experiment
from flexkin_ros.poses import rpy_of
from flexkin_ros.reproduce.comparison import Comparison
from flexkin_ros.robot import Robot, load

TITLE = "Cobra: deflection of a serial arm (Calkins 1994)"

INCH = 0.0254  # m
THIRTY_POUNDS = 13.607771  # kg
# Table 5.8's joint angles, and the thesis's cells: x, y, z (in), then roll, pitch, yaw (deg).
# The rows are the rigid pose, its change under the arm's own weight, and with 30 lb more.
EXAMPLES = {
    "5.9": (
        [-36.688, 46.138, -35.856, -11.127],
        [
            [68.688, -39.055, 39.994, 88.901, 0.027, -36.696],
            [0.612, -0.322, -1.333, -0.172, 1.248, -0.015],
            [1.019, -0.573, -2.315, -0.255, 2.275, -0.030],
        ],
    ),
    "5.10": (
        [73.312, 126.138, -95.856, -31.127],
        [
            [23.829, 30.582, 46.937, 89.606, 2.158, 73.302],
            [0.185, 0.181, -0.226, 0.153, 0.369, 0.006],
            [0.312, 0.441, -0.506, 0.211, 0.933, 0.008],
        ],
    ),
}
_PRINTED_SAGS = {"5.9": (1.502, 2.594), "5.10": (0.343, 0.740)}
_CELLS = ("x", "y", "z", "roll", "pitch", "yaw")
_LOADS = ("own weight", "with 30 lb")
_NEEDED_ACCURACY = 0.09 * INCH  # to find a steam generator's tube


def deflection_table(robot: Robot, degrees: list[float]) -> Array:
    """Our cells, laid out as in EXAMPLES."""
    q = np.radians(degrees)
    states = robot.forward(q, rigid=True), robot.forward(q), robot.forward(q, THIRTY_POUNDS)
    table = np.array([[*s.tcp[:3, 3] / INCH, *np.degrees(rpy_of(s.tcp))] for s in states])
    table[1:] -= table[0]
    return table


def run(folder: Path) -> list[Comparison]:
    """Rerun the experiments, and draw their plots into `folder`."""
    robot = load("cobra")
    return [*_tables(robot, folder), _touch_points(folder), *_compensation(robot, folder)]


def _tables(robot: Robot, folder: Path) -> list[Comparison]:
    rows = []
    with plotting.figure(folder / "cobra_tables.png") as figure:
        for (name, (degrees, cells)), panels in zip(
            EXAMPLES.items(), figure.subplots(2, 2, sharey=True), strict=True
        ):
            printed = np.array(cells)
            ours = deflection_table(robot, degrees)
            for k, (label, axes) in enumerate(zip(_LOADS, panels, strict=True)):
                paper = printed[k + 1]
                mine = ours[k + 1]
                sags = (f"{s:.3f} in" for s in (_PRINTED_SAGS[name][k], np.linalg.norm(mine[:3])))
                rows.append(Comparison(f"Table {name}: sag, {label}", *sags))
                axes.bar(_CELLS, mine, color=plotting.COLORS["estimated"], label="flexkin")
                axes.plot(_CELLS, paper, "k_", markersize=24, label="thesis")
                axes.set(title=f"Table {name}, {label}", ylabel="Change (in or deg)")
            gap = np.abs(ours - printed)
            rows.append(
                Comparison(
                    f"Table {name}: largest difference in its 18 cells",
                    "-",
                    f"{gap[:, :3].max():.4f} in, {gap[:, 3:].max():.4f} deg",
                    "Table 5.2 does not give these tables, so the mezzanine, tool point and "
                    "modulus are fitted to them; our beams also shorten as they bend",
                )
            )
        figure.axes[0].legend()
    return rows


def _touch_points(folder: Path) -> Comparison:
    """Chapter 3: forget every stiffness, fit them to touch points, and try other poses."""
    payloads = [THIRTY_POUNDS * pounds / 30 for pounds in (20, 30, 40)]
    rigid_in_thesis = ["j2.stiffness", "j1.spring_ry"]
    experiment = touch_point_experiment(
        load_description("cobra"), payloads, noise=3e-4, also_fit=rigid_in_thesis
    )
    plot_identification(experiment.identification, folder / "cobra_touch_points.png")
    return Comparison(
        "Deflection removed by stiffnesses fitted to touch points",
        "94 %",
        f"{100 * experiment.removed:.1f} %",
        "The thesis measured hardware; ours are simulated points with 0.3 mm of noise",
    )


def _compensation(robot: Robot, folder: Path) -> list[Comparison]:
    """Chapter 4's two schemes, on a straight line under the tube sheet."""
    line = np.linspace([1.75, -0.45, 1.1], [1.45, 0.45, 1.1], 61)

    def follow(points: Array, q: Array, rigid: bool) -> Array:
        path = []
        for point in points:
            q = robot.inverse(point, q, THIRTY_POUNDS, rigid)
            path.append(q)
        return np.array(path)

    by_via = follow(line, robot.home, rigid=False)
    # An unchanged controller runs straight between the equivalent rigid goals.
    ends = robot.forward(by_via[[0, -1]], rigid=True).tcp[:, :3, 3]
    by_goal = follow(np.linspace(ends[0], ends[1], len(line)), by_via[0], rigid=True)
    paths = {"None": follow(line, robot.home, True), "Goal-point": by_goal, "Via-point": by_via}
    rows = []
    travel = np.linalg.norm(line - line[0], axis=1)
    with plotting.figure(folder / "cobra_compensation.png", (8, 4.5)) as figure:
        axes = figure.subplots()
        for name, path in paths.items():
            miss = np.linalg.norm(robot.forward(path, THIRTY_POUNDS).tcp[:, :3, 3] - line, axis=1)
            axes.plot(travel, 1e3 * miss, label=name)
            rows.append(
                Comparison(
                    f"Static miss on a {travel[-1]:.2f} m line with 30 lb; compensation: "
                    f"{name.lower()}",
                    "no figure",
                    f"{1e3 * miss.max():.3f} mm at most, {1e3 * miss[-1]:.3f} mm at the goal",
                )
            )
        axes.axhline(1e3 * _NEEDED_ACCURACY, color="k", linestyle=":", label="Needed: 0.09 in")
        axes.set(xlabel="Along the line (m)", ylabel="TCP error (mm)", title="Cobra with 30 lb")
        axes.legend(title="Compensation")
    return rows
