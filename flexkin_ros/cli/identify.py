"""flexkin identify: fit a description to measurements, and report what they showed."""

from __future__ import annotations

import argparse
from dataclasses import fields
from pathlib import Path

from flexkin_ros.cli import common, identify_vibration, outputs
from flexkin_ros.cli.calibration_report import report_for
from flexkin_ros.description.loading import save_description
from flexkin_ros.errors import InputError
from flexkin_ros.identification.layout import Layout
from flexkin_ros.identification.plot import plot_identification
from flexkin_ros.identification.request import fit_file
from flexkin_ros.identification.unknowns import GROUPS
from flexkin_ros.tables import UNITS, bags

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
    if options.output:
        outputs.check_description_name(options.output)
    outputs.check_outputs(options, description, options.data, *bags.bag_files(Path(options.data)))
    if identify_vibration.run(options, description):
        return
    layout = Layout(**{field.name: getattr(options, field.name) for field in fields(Layout)})
    found = fit_file(
        description,
        options.data,
        layout,
        fit=options.fit,
        geometry=options.geometry,
        fit_rows=options.fit_rows,
        payload=options.payload,
        axis=None if options.axis is None else common.numbers("--axis", [options.axis]),
        base_frame=options.base_frame,
        topic=options.topic,
        suggestions=options.suggest,
    )
    report = report_for(found)
    if options.output:
        save_description(found.description, options.output, report.as_comment(found))
    if options.plot:
        plot_identification(found, options.plot)
    if options.json:
        common.print_json(report.as_json(found, options.output))
    else:
        print(report.as_text(found, options.output))


def _words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",")]
