"""`flexkin simulate --replay`: the model beside a log."""

from __future__ import annotations

import argparse
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from flexkin_ros.cli import common
from flexkin_ros.cli.trajectory_table import SUFFIXES
from flexkin_ros.description.data import AXES, Description
from flexkin_ros.errors import FlexkinWarning
from flexkin_ros.plotting import COLORS, figure
from flexkin_ros.simulation.loop import TRUE
from flexkin_ros.simulation.replay import Difference, Replayed, replay
from flexkin_ros.simulation.replay_log import ASSUMED_IMU, Log, read_log
from flexkin_ros.tables import Column, joint_columns, length_columns, write_table

# For each quantity: the unit that it is shown in, and how many of those make the SI unit.
_UNITS = {
    "length": ("mm", 1e3),
    "angle": ("mrad", 1e3),
    "force": ("N", 1.0),
    "moment": ("N m", 1.0),
    "acceleration": ("m/s^2", 1.0),
    "angular_rate": ("rad/s", 1.0),
}
_FIGURES = ("rms", "mean", "spread", "largest")
_MOVING = 0.05  # rad/s, or robot sizes a second
_START_INTERVAL = 0.005  # s


def run(options: argparse.Namespace, description: Description) -> str:
    """Replay, write and report. Returns why the run ended early, or nothing."""
    log = read_log(
        options.replay,
        description,
        topic=options.topic,
        payload=options.payload,
        further=_further_columns(description),
    )
    _warn_of_assumptions(log)
    dwell = options.dwell or 0.0
    layout = "{percentage:3.0f}%|{bar}| {remaining} to go"
    total = np.ptp(log.time) + abs(dwell) + log.period
    with tqdm(total=total, bar_format=layout, leave=False, disable=None) as bar:
        result = replay(log, servo=bool(options.servo), dwell=dwell, progress=bar.update)
    if options.output:
        write_table(options.output, result.columns)
    if options.plot:
        _plot(options.plot, log, result)
    tcp = [difference.rms for difference in result.differences if difference.name in TRUE]
    tcp_rms = float(np.linalg.norm(tcp)) if len(tcp) == len(TRUE) else None
    time = result.columns["time"]
    if options.json:
        differences = {
            d.name: {key: getattr(d, key) for key in _FIGURES} for d in result.differences
        }
        summary = {"robot": description.name, "rows": len(time), "stopped": result.stopped or None}
        common.print_json({**summary, "tcp_rms": tcp_rms, "differences": differences})
        return result.stopped
    how = "under the simulated drives" if options.servo else "with the motors moving as given"
    print(f"{description.name}: {np.ptp(time):.3f} s of {options.replay.name}, {how}")
    if result.differences:
        header = ["log less model", "RMS", "mean", "RMS about the mean", "largest", "unit"]
        print(common.format_table(header, map(_row, result.differences)))
    else:
        print("It has no TCP, sensor, effort or IMU to compare; -o and --plot show the model's.")
    if tcp_rms is not None:
        print(f"The model's TCP is {1e3 * tcp_rms:.4f} mm RMS from the file's.")
    return result.stopped


def _further_columns(description: Description) -> list[Column]:
    """What a replay reads besides a log's usual columns: the TCP, rates and set-points."""
    tcp = [
        replace(column, gaps=True, aliases=(axis, f"tcp_{axis}"))
        for axis, column in zip(AXES, length_columns(description, TRUE, optional=True), strict=True)
    ]
    rates = [
        Column(joint.name + suffix, joint.kind + suffix.replace("_", " "), optional=True, gaps=True)
        for joint in joint_columns(description)
        for suffix in SUFFIXES[1:]
    ]
    return [*tcp, *rates, *joint_columns(description, "_command", optional=True, gaps=True)]


def _warn_of_assumptions(log: Log) -> None:
    description = log.description
    problems = []
    if ASSUMED_IMU in log.assumed:
        link = description.tcp.link
        problems.append(f"the description has no IMU; it is taken to sit at the origin of {link}")
    scales = [
        1.0 if description.joints[name].kind == "revolute" else description.size
        for name in description.actuated
    ]
    row = min(int(np.searchsorted(log.time, log.time[0] + _START_INTERVAL)), len(log.time) - 1)
    speeds = np.abs(log.q[row] - log.q[0]) / (log.time[row] - log.time[0]) / scales
    if speeds.max() > _MOVING and log.period <= 2 * _START_INTERVAL:
        problems.append("the log begins in motion and the model at rest, so it rings at first")
    for problem in problems:
        warnings.warn(problem, FlexkinWarning, stacklevel=2)


def _row(difference: Difference) -> list[str]:
    unit, factor = _UNITS.get(difference.quantity, ("", 1.0))
    figures = (f"{factor * getattr(difference, name):.4g}" for name in _FIGURES)
    return [difference.name, *figures, unit]


def _plot(path: Path, log: Log, result: Replayed) -> None:
    """A row for each quantity: model and log on the left, and their difference on the right."""
    time = result.columns["time"]
    compared = {difference.name: difference for difference in result.differences}
    groups = {("TCP", "length"): TRUE}
    for name, difference in compared.items():
        if name not in TRUE:
            is_motor = name in log.description.actuated
            label = "motors" if is_motor else difference.quantity.replace("_", " ")
            groups.setdefault((label, difference.quantity), []).append(name)
    with figure(path, (14, 1 + 2.6 * len(groups))) as drawing:
        rows = drawing.subplots(len(groups), 2, sharex=True, squeeze=False)
        for (both, gaps), ((label, quantity), names) in zip(rows, groups.items(), strict=True):
            unit, factor = _UNITS.get(quantity, ("SI", 1.0))
            for name in names:
                modelled = factor * result.columns[name]
                (line,) = both.plot(time, modelled, linewidth=1, label=name)
                if name in compared:
                    logged = factor * compared[name].logged
                    read = np.flatnonzero(np.isfinite(logged))
                    both.plot(time[read], logged[read], color=COLORS["rigid"], alpha=0.6, zorder=1)
                    gap = logged[read] - modelled[read]
                    gaps.plot(time[read], gap, color=line.get_color(), linewidth=0.7)
            both.set(ylabel=f"{label} [{unit}]")
            both.legend(loc="upper right", ncols=3)
        rows[0, 0].set(title=f"{log.description.name}: model in colour, log in grey")
        rows[0, 1].set(title="log less model")
        for panel in rows[-1]:
            panel.set(xlabel="time [s]")
