"""`flexkin estimate`: the tool's true pose for every row of a log."""

from __future__ import annotations

import argparse
import itertools
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from flexkin_ros.cli import common, outputs
from flexkin_ros.cli.flags import add_flags
from flexkin_ros.description.data import Description
from flexkin_ros.description.settings import EstimatorSettings
from flexkin_ros.errors import FlexkinWarning, InputError
from flexkin_ros.estimation.agreement import CURE
from flexkin_ros.estimation.log import POSITION, RIGID, Block, LogEstimator, Status, stack
from flexkin_ros.estimation.log_plot import LogPlot
from flexkin_ros.estimation.log_rates import with_rates
from flexkin_ros.sensing.bag_log import BagLog
from flexkin_ros.sensing.names import NO_PREFIX
from flexkin_ros.sensing.recordings import Record, log_columns, table_records
from flexkin_ros.tables import Table, bags, csv_writer, read_chunks

_FLAGS = ("method", "ends", "bandwidth")
_PROBLEMS = {
    Status.SUSPECT: "are suspect: sensors disagree, a motor jumps, or a load is beyond its prior",
    Status.NO_FIT: "fit no pose of the robot; check the units, signs and zeros",
    Status.INCOMPLETE: "lack a motor's position or the payload",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_robot(parser)
    parser.add_argument(
        "log",
        type=Path,
        metavar="LOG",
        help="CSV, TSV or xlsx with `time` and a column per joint or sensor, or a ROS 2 bag",
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="OUT.csv", help="a row for each row"
    )
    common.add_payload(parser)
    add_flags(parser, EstimatorSettings, _FLAGS)
    parser.add_argument(
        "--causal", action="store_true", help="take rates from the past alone, as the node does"
    )
    parser.add_argument("--topic", help="the bag's JointState topic, if it has several")
    common.add_plot(parser)
    common.add_json(parser)


def run(options: argparse.Namespace) -> None:
    description = common.description_of(options)
    outputs.check_outputs(options, description, options.log, *bags.bag_files(options.log))
    log: BagLog | _TableLog  # a bad log should not wait for the model
    if bags.bag_files(options.log):
        log = BagLog(options.log, description, options.topic)
    elif options.topic:
        raise InputError(f"--topic is for ROS 2 bags, and {options.log} is not one")
    else:
        log = _TableLog(options.log, description)
    settings = {name: getattr(options, name) for name in (*_FLAGS, "payload")}
    job = LogEstimator(description, place=f"{options.log}, row", prefix=log.prefix, **settings)
    if options.ends and job.estimator.method != "modal":
        raise InputError("--ends is for the modal method; add --method modal")
    bandwidth = job.tracker.settings.bandwidth
    blocks = _blocks(job, log)
    plot, largest = LogPlot(description), 0.0
    with csv_writer(options.output) as write:
        for block in with_rates(blocks, description.beams, bandwidth, causal=options.causal):
            write(block)
            offset = np.linalg.norm(stack(block, POSITION) - stack(block, RIGID), axis=1)
            largest = np.fmax.reduce(offset[block["status"] == Status.GOOD], initial=largest)
            if options.plot:
                plot.add(block)
        if not job.counts[Status.GOOD] + job.counts[Status.SUSPECT]:
            raise InputError(f"no row could be estimated: {'; '.join(_problems(job))}")
    if options.plot:
        plot.save(options.plot)
    _report(options, job, _summary(job, largest), log.unused)


class _TableLog:
    """A table that is read as a BagLog is."""

    prefix = NO_PREFIX

    def __init__(self, path: Path, description: Description) -> None:
        self._description = description
        self._tables = read_chunks(path, log_columns(description))
        self._first = next(self._tables)
        _check_time(self._first)
        self.unused = self._first.unused
        self.progress = 0.0

    def chunks(self) -> Iterator[Iterable[Record]]:
        for table in itertools.chain([self._first], self._tables):
            self.progress = table.progress
            yield table_records(self._description, table)


def _blocks(job: LogEstimator, log: BagLog | _TableLog) -> Iterator[Block]:
    layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=1.0, bar_format=layout, delay=1, leave=False, disable=None) as bar:
        for chunk in log.chunks():
            if len((block := job.feed(chunk))["time"]):
                yield block
            bar.update(min(log.progress, 1) - bar.n)
    if len((last := job.finish())["time"]):
        yield last


def _check_time(log: Table) -> None:
    if not np.isfinite(log["time"]).any():
        _warn("the time column is empty, so there are no rates")
    steps = np.diff(log["time"][np.isfinite(log["time"])])
    if len(steps) >= 10 and (steps == 0).mean() > 0.25:
        _warn("many rows repeat the time of the row above, so rates are unreliable")
    elif len(steps) >= 10 and np.median(steps) >= 1:
        _warn(f"rows are {np.median(steps):g} s apart; if time is in ms, head it `time [ms]`")


def _summary(job: LogEstimator, largest: float) -> dict[str, Any]:
    readings = dict.fromkeys((kind.name for kind in job.estimator.kinds), 0)
    for kind, count in zip(job.estimator.owners, job.readings, strict=True):
        readings[kind.name] += count
    return {
        "robot": job.description.name,
        "method": job.estimator.method,
        "rows": sum(job.counts.values()),
        **{status.name.lower(): count for status, count in job.counts.items()},
        "sensors_used": [name for name, count in readings.items() if count],
        "sensors_missing": [name for name, count in readings.items() if not count],
        "sensors_left_out": dict(job.left_out),
        "payload": job.tracker.total_payload,
        "largest_offset_from_rigid": largest if job.counts[Status.GOOD] else None,
    }


def _problems(job: LogEstimator) -> Iterator[str]:
    for status, problem in _PROBLEMS.items():
        if count := job.counts[status]:
            blamed = job.misfits + job.left_out
            if status == Status.SUSPECT and blamed:
                problem += f"; {blamed.most_common(1)[0][0]} fits worst"
            total, first = sum(job.counts.values()), job.first[status]
            yield f"{count} of {total} rows {problem} (status {status:d}; first: {first})"


def _report(
    options: argparse.Namespace, job: LogEstimator, summary: dict[str, Any], unused: Iterable[str]
) -> None:
    if missing := summary["sensors_missing"]:
        others = f" (not read: {', '.join(itertools.islice(unused, 20))})" if unused else ""
        _warn(f"the log has no readings of {', '.join(missing)}; estimating without{others}")
    if job.beyond_limits:
        _warn(f"{', '.join(sorted(job.beyond_limits))}: well beyond the limits; check the units")
    for name, count in job.left_out.most_common():
        _warn(
            f"{name} contradicts the model and the other sensors, and is left out of {count} rows"
        )
    for problem in _problems(job):
        _warn(problem)
    if job.disagreeing:
        _warn(f"the sensors disagree with the model throughout {job.disagreeing} rows: {CURE}")
    if options.json:
        common.print_json(summary)
        return
    print(
        f"{options.output}: {summary['good']} of {summary['rows']} rows good, by the "
        f"{summary['method']} method, with {len(summary['sensors_used'])} of "
        f"{len(job.estimator.kinds)} extra sensors"
    )
    if (largest := summary["largest_offset_from_rigid"]) is not None:
        print(f"The TCP is up to {1e3 * largest:.3f} mm from where rigid kinematics puts it")


def _warn(message: str) -> None:
    warnings.warn(message, FlexkinWarning, stacklevel=2)
