"""Marquet, Company, Krut and Pierrot (2002): an H4 made more accurate by redundant sensors."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection
from pathlib import Path

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.control.methods import Method, PseudoInverse, Weighted
from flexkin_ros.control.redundancy import RedundantModel
from flexkin_ros.description.data import Description
from flexkin_ros.description.loading import load_description, revise
from flexkin_ros.description.parameters import with_errors
from flexkin_ros.errors import ConvergenceError
from flexkin_ros.estimation.log import stack
from flexkin_ros.planning.planner import Planner
from flexkin_ros.plotting import COLORS, figure
from flexkin_ros.poses import pose_error, pose_from_rpy
from flexkin_ros.reproduce.comparison import Comparison
from flexkin_ros.robot import Robot
from flexkin_ros.sensing.sample import Sample
from flexkin_ros.simulation.loop import PLANNED, TRUE, TRUE_QUATERNION, ClosedLoop

TITLE = "H4 with redundant sensors (Marquet et al. 2002)"

_START = (0, 0, -0.5, 0)  # x, y, z in m and θ in rad
_GOAL = (0.1, -0.1, -0.4, 0.2)
_DURATION = 0.2  # s
_GRID = ((-0.1, 0.1), (-0.1, 0.1), (-0.45, -0.35), (-math.pi / 6, math.pi / 6))
_AXES = (("x", "mm"), ("y", "mm"), ("z", "mm"), ("θ", "°"))
_UNITS = np.array([1e3, 1e3, 1e3, 180 / math.pi])
_IDEAL = "joint control, ideal robot"
_JOINT = "joint control"
_PAPERS = "pseudo-inverse, gripper sensor"
_WEIGHTED = "weighted, all sensors"
_COLORS = {
    _IDEAL: "black",
    _JOINT: COLORS["rigid"],
    _PAPERS: COLORS["estimated"],
    _WEIGHTED: COLORS["true"],
}
# The paper's Table 3, measured on its prototype: mean, peak to peak, sum of squares and mean
# magnitude, under joint control and then with the gripper's sensor.
_TABLE_3 = {
    "x": ((2.4, 14.1, 10300, 3.3), (2.6, 15.3, 11700, 3.6)),
    "y": ((-6.4, 12.2, 29000, 6.4), (-5.7, 13.0, 23100, 5.7)),
    "z": ((-0.9, 18.2, 13100, 3.9), (-1.1, 16.3, 10900, 3.5)),
    "θ": ((-0.32, 3.31, 231, 0.5), (0.02, 2.73, 128, 0.3)),
    "distance": ((8.8, 11.7, 52400), (8.2, 11.4, 45700)),
}
_GRID_POINTS = 5  # along each axis
_MOST_CORRECTIONS = 50
_SETTLED = 1e-6  # rad


class Scan:
    """Where the robot with the description's `plant.errors` settles, at the paper's 625 poses."""

    def __init__(self, description: Description) -> None:
        self._sensors = list(description.sensors)
        robot = Robot(description)
        self.nominal = RedundantModel(description)
        self._built = RedundantModel(
            with_errors(description, description.settings("plant")["errors"])
        )
        grid = itertools.product(*(np.linspace(*span, _GRID_POINTS) for span in _GRID))
        self._desired = [self.nominal.at(robot.inverse(_pose(*at), robot.home)) for at in grid]

    def errors(self, method: Method | None = None, sensors: Collection[str] = ()) -> Array:
        """A row for each pose: actual less desired x, y, z (m) and θ (rad), with exact readings."""
        silent = np.where([name in sensors for name in self._sensors], 0, np.nan)
        rows = []
        for desired in self._desired:
            q = desired.encoders
            for _ in range(_MOST_CORRECTIONS):
                actual = self._built.at(q)
                if method is None:
                    break
                sample = Sample(0, 0.0, True, q, actual.readings + silent, np.zeros(0))
                correction = method.correction(desired, sample, math.inf)
                if correction is None or np.abs(desired.encoders + correction - q).max() < _SETTLED:
                    break
                q = desired.encoders + correction
            else:
                raise ConvergenceError(f"the correction does not settle at q = {q}")
            rows.append(-pose_error(desired.tcp, actual.tcp)[[0, 1, 2, 5]])
        return np.array(rows)


def _pose(x: float, y: float, z: float, theta: float) -> Array:
    return pose_from_rpy((x, y, z), (0, 0, theta))


def move(description: Description, method: str) -> tuple[Array, Array]:
    """The paper's 0.2 s move on the plant: times, and errors of x, y, z (m) and θ (rad)."""
    planner = Planner(description)
    start = Robot(description).inverse(_pose(*_START))
    planner.configure(speed=3.0, acceleration=50.0)
    plan = planner.plan([_pose(*_GOAL)], start, duration=_DURATION)
    columns = ClosedLoop(planner, start=start, controller=method).execute(plan, 0.4).columns
    _, _, z, w = stack(columns, TRUE_QUATERNION).T
    planned = stack(columns, PLANNED)
    # On a straight line the plate turns in step with its travel.
    turn = _GOAL[3] * (planned[:, 0] - _START[0]) / (_GOAL[0] - _START[0])
    errors = np.column_stack([stack(columns, TRUE) - planned, 2 * np.arctan2(z, w) - turn])
    return columns["time"], errors


def run(folder: Path) -> list[Comparison]:
    """Rerun the experiments, and draw their plots into `folder`."""
    description = load_description("h4")
    return [*_moves(description, folder), *_scans(description, folder)]


def _moves(description: Description, folder: Path) -> list[Comparison]:
    others = {name: None for name in description.sensors if name != "gripper"}
    papers = revise(description, {"sensors": others, "tolerances": None})
    cases = {
        _IDEAL: (revise(papers, {"plant": None}), "joint", "no static error"),
        _JOINT: (papers, "joint", "a large static error"),
        _PAPERS: (papers, "pseudo_inverse", "the same in x, y, z; less in θ"),
        _WEIGHTED: (description, "weighted", "not tried"),
    }
    rows = []
    with figure(folder / "h4_move.png", (10, 6)) as drawing:
        drawing.suptitle("H4: a 0.2 s move")
        plots = drawing.subplots(2, 2, sharex=True).ravel()
        for case, (robot, method, claim) in cases.items():
            time, errors = move(robot, method)
            errors = errors * _UNITS
            for plot, error, (axis, unit) in zip(plots, errors.T, _AXES, strict=True):
                plot.plot(time, error, color=_COLORS[case], label=case)
                plot.set(xlabel="time (s)", ylabel=f"error in {axis} ({unit})")
            ours = f"{np.linalg.norm(errors[-1, :3]):.2f} mm, {abs(errors[-1, 3]):.3f}°"
            rows.append(Comparison(f"0.2 s move, static error: {case}", claim, ours))
        plots[0].legend()
    return rows


def _scans(description: Description, folder: Path) -> list[Comparison]:
    scan = Scan(description)
    errors = {
        _JOINT: scan.errors(),
        _PAPERS: scan.errors(PseudoInverse(description), ["gripper"]),
        _WEIGHTED: scan.errors(Weighted(description, scan.nominal.load), description.sensors),
    }
    tables = {case: _by_axis(rows * _UNITS) for case, rows in errors.items()}
    with figure(folder / "h4_scan.png", (10, 4)) as drawing:
        drawing.suptitle("H4: static error at 625 poses")
        for plot, axis, unit in zip(
            drawing.subplots(1, 2), ("distance", "θ"), ("mm", "°"), strict=True
        ):
            for case, table in tables.items():
                sizes = np.sort(np.abs(table[axis]))
                plot.semilogy(sizes, color=_COLORS[case], label=case)
            plot.set(xlabel="poses, sorted by error", ylabel=f"error in {axis} ({unit})")
        plot.legend()
    rows = []
    reason = (
        "The paper measured a prototype of unstated size; ours is simulated, with chosen errors."
    )
    for axis, printed in _TABLE_3.items():
        ours = [_statistics(tables[case][axis]) for case in (_JOINT, _PAPERS)]
        names = ["mean", "range", "sum of squares", "mean magnitude"][: len(printed[0])]
        texts = (
            "; ".join(f"{_number(a)} → {_number(b)}" for _, a, b in zip(names, *pair, strict=False))
            for pair in (printed, ours)
        )
        unit = dict(_AXES).get(axis, "mm")
        experiment = f"625 poses, {axis} ({unit}), joint → gripper sensor: {'; '.join(names)}"
        rows.append(Comparison(experiment, next(texts), next(texts), reason))
        reason = "As above."
    squares = [np.sum(tables[case]["θ"] ** 2) for case in (_JOINT, _PAPERS)]
    before, after = (math.sqrt(np.mean(tables[c]["distance"] ** 2)) for c in (_JOINT, _WEIGHTED))
    return [
        *rows,
        Comparison(
            "625 poses, share of Σθ² that the gripper sensor removes",
            "45 %",
            f"{100 * (1 - squares[1] / squares[0]):.1f} %",
            "Our sensor is exact, and there is no play or camera noise.",
        ),
        Comparison(
            "625 poses, RMS distance: joint → weighted, with swing and elbow sensors",
            "expected to fall; not tried",
            f"{before:.1f} → {after:.2f} mm",
        ),
    ]


def _by_axis(errors: Array) -> dict[str, Array]:
    table = {axis: column for (axis, _), column in zip(_AXES, errors.T, strict=True)}
    return {**table, "distance": np.linalg.norm(errors[:, :3], axis=1)}


def _statistics(errors: Array) -> tuple[float, ...]:
    return errors.mean(), np.ptp(errors), np.sum(errors**2), np.abs(errors).mean()


def _number(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
