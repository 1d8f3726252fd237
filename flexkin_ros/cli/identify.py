"""flexkin identify: fit a description to measurements, and report what they showed."""

from __future__ import annotations

import argparse
import re
from dataclasses import asdict, fields
from pathlib import Path

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.cli import common, identify_vibration, outputs
from flexkin_ros.cli.calibration_report import report_for
from flexkin_ros.description.data import Description
from flexkin_ros.description.loading import save_description
from flexkin_ros.errors import InputError
from flexkin_ros.identification.calibration_request import calibration_if_asked
from flexkin_ros.identification.identify import Identification, evenly, identify
from flexkin_ros.identification.layout import Layout
from flexkin_ros.identification.measurements import Measurements
from flexkin_ros.identification.plot import plot_identification
from flexkin_ros.identification.reading import read_measurements
from flexkin_ros.identification.unknowns import GROUPS
from flexkin_ros.tables import UNITS, bags

_FOR_POSES = ("geometry", "fit_rows", "axis", "base_frame")
_MAX_SUGGESTIONS = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_robot(parser)
    add = parser.add_argument
    add(
        "data", metavar="DATA", help="positions, heights, distances, deflections, touches, or a log"
    )
    add("-o", "--output", type=Path, metavar="FITTED.yaml", help="write the fitted description")
    add("--geometry", action="store_true", help="also fit placements and transmission errors")
    add(
        "--fit",
        type=_words,
        action="extend",
        metavar="NAMES",
        help=f"what to fit instead of the stiffnesses: {', '.join(GROUPS)}, vibration, "
        "or parameters such "
        "as j2.stiffness or 'arm_*.EIy', with commas between",
    )
    add(
        "--fit-rows",
        metavar="N|FIRST-LAST",
        help="fit N evenly spread rows, or that range, and hold out the rest",
    )
    add(
        "--columns",
        type=_words,
        metavar="NAMES",
        help="every column of a table with no header, in order; `_` skips one",
    )
    add("--joint-columns", type=_words, metavar="NAMES", help="the joints, in the robot's order")
    add(
        "--position-columns",
        type=_words,
        metavar="X,Y,Z",
        help="the measured position; three more for each further marker",
    )
    add(
        "--orientation-columns",
        type=_words,
        metavar="NAMES",
        help="the measured roll, pitch, yaw or quaternion x, y, z, w",
    )
    add("--length-unit", choices=UNITS["length"], help="of measured positions and deflections")
    add("--angle-unit", choices=UNITS["angle"], help="of joint angles and measured orientations")
    add("--plane", action="store_true", help="in every row the tool touches one plane")
    add("--base-frame", action="store_true", help="positions are in the robot's base frame")
    add("--payload", type=common.number, metavar="KG", help="the weight, if no column gives it")
    add("--axis", metavar="X,Y,Z", help="a dial indicator's direction in the base frame")
    add("--suggest", type=int, default=5, metavar="N", help="measurements to suggest (default 5)")
    add("--topic", help="the bag's JointState topic, if it has several")
    add("--use", type=_words, metavar="SENSORS", help="for vibration, as imu or '*_effort'")
    common.add_plot(parser)
    common.add_json(parser)


def run(options: argparse.Namespace) -> None:
    description = common.description_of(options)
    if not 0 <= options.suggest <= _MAX_SUGGESTIONS:
        raise InputError(f"--suggest must be from 0 to {_MAX_SUGGESTIONS}")
    if options.output and options.output.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"cannot write {options.output}: a description's name ends in .yaml")
    outputs.check_outputs(options, description, options.data, *bags.bag_files(Path(options.data)))
    if identify_vibration.run(options, description):
        return
    layout = Layout(**{field.name: getattr(options, field.name) for field in fields(Layout)})
    found = calibration_if_asked(
        description,
        options.data,
        options.fit,
        layout,
        for_poses={name: getattr(options, name) for name in _FOR_POSES},
        payload=options.payload,
        topic=options.topic,
    ) or _fit_poses(options, description, layout)
    report = report_for(found)
    if options.output:
        save_description(found.description, options.output, report.as_comment(found))
    if options.plot:
        plot_identification(found, options.plot)
    if options.json:
        common.print_json(report.as_json(found, options.output))
    else:
        print(report.as_text(found, options.output))


def _fit_poses(
    options: argparse.Namespace, description: Description, layout: Layout
) -> Identification:
    data = read_measurements(
        description,
        options.data,
        payload=options.payload,
        axis=None if options.axis is None else common.numbers("--axis", [options.axis]),
        in_base_frame=options.base_frame,
        **asdict(layout),
    )
    found = identify(
        description,
        data,
        fit=options.fit,
        geometry=options.geometry,
        fit_rows=_fit_rows(options.fit_rows, data),
        suggestions=options.suggest,
    )
    found.check_explained()
    return found


def _words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",")]


def _fit_rows(text: str | None, data: Measurements) -> Array | None:
    """The indices of the measurements to fit. Markers that were seen together count as one."""
    if text is None:
        return None
    stops = data.stops
    total = int(stops[-1]) + 1
    if match := re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", text):
        first = int(match[1])
        last = int(match[2] or first)
        if 1 <= first <= last <= total:
            chosen = np.arange(first - 1, last) if match[2] else evenly(total, first)
            return np.flatnonzero(np.isin(stops, chosen))
    raise InputError(f"--fit-rows takes a count or a range within 1-{total}, got '{text}'")
