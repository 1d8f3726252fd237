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
from flexkin_ros.description.settings import EstimatorSettings
from flexkin_ros.errors import FlexkinWarning, InputError
from flexkin_ros.estimation.agreement import CURE
from flexkin_ros.estimation.log import POSITION, RIGID, Block, LogEstimator, Status, stack
from flexkin_ros.estimation.log_plot import LogPlot
from flexkin_ros.estimation.log_rates import with_rates
from flexkin_ros.sensing.bag_log import BagLog
from flexkin_ros.sensing.logs import TableLog, open_log
from flexkin_ros.tables import bags, csv_writer

_FLAGS = ("method", "ends", "bandwidth")
_FEWEST_STEPS = 10  # between rows, to judge the times by
_MOST_REPEATS = 0.25  # share of the rows that may repeat a time without a warning
_LONG_STEP = 1.0  # s between rows, from which the times may be in another unit
_MOST_NAMES = 20  # in a warning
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
    # The log is opened first, so that an error in it does not wait for the model to be built.
    log = open_log(options.log, description, options.topic)
    _check_times(log)
    settings = {name: getattr(options, name) for name in (*_FLAGS, "payload")}
    job = LogEstimator(description, place=f"{options.log}, row", prefix=log.prefix, **settings)
    if options.ends and job.estimator.method != "modal":
        raise InputError("--ends is for the modal method; add --method modal")
    bandwidth = job.tracker.settings.bandwidth
    blocks = _blocks(job, log)
    plot = LogPlot(description)
    largest = 0.0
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


def _blocks(job: LogEstimator, log: BagLog | TableLog) -> Iterator[Block]:
    """The estimates, a block of rows at a time, with a progress bar."""
    layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=1.0, bar_format=layout, delay=1, leave=False, disable=None) as bar:
        for chunk in log.chunks():
            if len((block := job.feed(chunk))["time"]):
                yield block
            bar.update(min(log.progress, 1) - bar.n)
    if len((last := job.finish())["time"]):
        yield last


def _check_times(log: BagLog | TableLog) -> None:
    """Warn if the times of the first rows cannot give good rates."""
    times = log.first_times[np.isfinite(log.first_times)]
    if not len(times):
        _warn("the time column is empty, so there are no rates")
    steps = np.diff(times)
    if len(steps) < _FEWEST_STEPS:
        return
    usual_step = np.median(steps)
    if (steps == 0).mean() > _MOST_REPEATS:
        _warn("many rows repeat the time of the row above, so rates are unreliable")
    elif usual_step >= _LONG_STEP:
        is_table = isinstance(log, TableLog)
        advice = "if time is in ms, head it `time [ms]`" if is_table else "check the stamps"
        _warn(f"rows are {usual_step:g} s apart; {advice}")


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
            total = sum(job.counts.values())
            first = job.first[status]
            yield f"{count} of {total} rows {problem} (status {status:d}; first: {first})"


def _report(
    options: argparse.Namespace, job: LogEstimator, summary: dict[str, Any], unused: Iterable[str]
) -> None:
    if missing := summary["sensors_missing"]:
        others = (
            f" (not read: {', '.join(itertools.islice(unused, _MOST_NAMES))})" if unused else ""
        )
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
