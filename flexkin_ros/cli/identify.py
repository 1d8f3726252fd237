"""flexkin identify: fit a description to measurements, and report what they showed."""

from __future__ import annotations

import argparse
import math
import re
import textwrap
import warnings
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.cli import common, outputs
from flexkin_ros.description.loading import save_description
from flexkin_ros.errors import FlexkinWarning, InputError
from flexkin_ros.identification.findings import CONFIDENCE, Estimate
from flexkin_ros.identification.identify import Identification, evenly, identify
from flexkin_ros.identification.measurements import DEFLECTIONS, Measurements
from flexkin_ros.identification.plot import plot_identification
from flexkin_ros.identification.reading import read_measurements
from flexkin_ros.identification.unknowns import GROUPS
from flexkin_ros.poses import quaternion_of, rpy_of
from flexkin_ros.tables import UNITS

_MAX_SUGGESTIONS, _LISTED_ROWS = 100, 30
_UNEXPLAINED = 0.01  # rad, or that share of the robot's size


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_robot(parser)
    add = parser.add_argument
    add("data", metavar="DATA", help="positions, deflections, touch points or known points")
    add("-o", "--output", type=Path, metavar="FITTED.yaml", help="write the fitted description")
    add("--geometry", action="store_true", help="also fit placements and transmission errors")
    add(
        "--fit",
        type=_words,
        action="extend",
        metavar="NAMES",
        help=f"what to fit instead of the stiffnesses: {', '.join(GROUPS)}, or parameters such "
        "as j2.stiffness or 'arm_*.EIy', with commas between",
    )
    add(
        "--fit-rows",
        metavar="N|FIRST-LAST",
        help="fit N evenly spread rows, or that range, and hold out the rest",
    )
    add("--position-columns", type=_words, metavar="X,Y,Z", help="the measured position")
    add(
        "--orientation-columns",
        type=_words,
        metavar="NAMES",
        help="the measured roll, pitch, yaw or quaternion x, y, z, w",
    )
    add("--length-unit", choices=UNITS["length"], help="of measured positions and deflections")
    add("--base-frame", action="store_true", help="positions are in the robot's base frame")
    add("--payload", type=common.number, metavar="KG", help="the weight, if no column gives it")
    add("--axis", metavar="X,Y,Z", help="a dial indicator's direction in the base frame")
    add("--suggest", type=int, default=5, metavar="N", help="measurements to suggest (default 5)")
    common.add_plot(parser)
    common.add_json(parser)


def run(options: argparse.Namespace) -> None:
    description = common.description_of(options)
    if not 0 <= options.suggest <= _MAX_SUGGESTIONS:
        raise InputError(f"--suggest must be from 0 to {_MAX_SUGGESTIONS}")
    if options.output and options.output.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"cannot write {options.output}: a description's name ends in .yaml")
    outputs.check_outputs(options, description, options.data)
    data = read_measurements(
        description,
        options.data,
        position_columns=options.position_columns,
        orientation_columns=options.orientation_columns,
        length_unit=options.length_unit,
        payload=options.payload,
        axis=None if options.axis is None else common.numbers("--axis", [options.axis]),
        in_base_frame=options.base_frame,
    )
    found = identify(
        description,
        data,
        fit=options.fit,
        geometry=options.geometry,
        fit_rows=_fit_rows(options.fit_rows, data),
        suggestions=options.suggest,
    )
    if options.output:
        source = f"Fitted to {found.fitted_rows} {data.kind} of {Path(data.source).name}."
        comment = "\n".join([source, *_verdict(found), *_frame(found)])
        printable = "".join(c if c.isprintable() or c == "\n" else " " for c in comment)
        save_description(found.description, options.output, printable)
    if options.plot:
        plot_identification(found, options.plot)
    if any(np.median(e.after) > _UNEXPLAINED * e.channel.scale for e in found.errors):
        warnings.warn(
            "the fitted robot still misses most rows by far. Check the order, signs, zeros and "
            "units of the columns, and that the description is of this robot",
            FlexkinWarning,
            stacklevel=1,
        )
    if options.json:
        common.print_json(_as_json(found, options.output))
    else:
        print("\n\n".join(filter(None, _sections(found, options.output))))


def _words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",")]


def _fit_rows(text: str | None, data: Measurements) -> Array | None:
    if text is None:
        return None
    if match := re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", text):
        first = int(match[1])
        last = int(match[2] or first)
        if 1 <= first <= last <= len(data):
            return np.arange(first - 1, last) if match[2] else evenly(len(data), first)
    raise InputError(f"--fit-rows takes a count or a range within 1-{len(data)}, got '{text}'")


def _as_json(found: Identification, output: Path | None) -> dict[str, Any]:
    base = found.base
    return {
        "output": output,
        "kind": found.data.kind,
        "rows": len(found.data),
        "fitted_rows": found.fitted_rows,
        "notes": found.data.notes,
        "validation": found.validation,
        "errors": {
            e.channel.name: {
                "unit": e.channel.unit,
                **{w: e.summary(w) for w in ("before", "after")},
            }
            for e in found.errors
        },
        "better_than_nominal": found.improved,
        "confidence": CONFIDENCE,
        "parameters": [asdict(estimate) for estimate in found.estimates],
        "inseparable": found.inseparable,
        "transmission_error_rms": found.transmission,
        "base_in_instrument": None
        if base is None
        else {
            "xyz": base[:3, 3],
            "rpy": rpy_of(base),
            "quaternion": quaternion_of(base),
            "half_widths": found.base_doubt,
        },
        "suspect_rows": found.suspects,
        "suggestions": [asdict(suggestion) for suggestion in found.suggestions],
    }


def _sections(found: Identification, output: Path | None) -> Iterator[str]:
    data = found.data
    opening = f"{found.description.name}: fitted to {found.fitted_rows} of {len(data)} {data.kind}."
    yield "\n".join(map(_wrapped, [opening, *data.notes]))
    yield _error_table(found)
    yield "\n".join(map(_wrapped, _verdict(found)))
    if found.estimates:
        header = ["parameter", "nominal", "fitted", f"{CONFIDENCE:.0%} interval", "unit", ""]
        yield common.format_table(header, map(_estimate_row, found.estimates))
    if any(estimate.status == "kept" for estimate in found.estimates):
        yield "kept: left as described, since the data give no reason to change it."
    if found.inseparable:
        sets = (_wrapped(", ".join(names), "  ") for names in found.inseparable)
        yield "\n".join(
            ["The data cannot tell these apart, and fix only their joint effect:", *sets]
        )
    if found.transmission:
        each = ", ".join(f"{name} {1e3 * rms:.3g}" for name, rms in found.transmission.items())
        yield _wrapped(f"Periodic transmission error, mrad RMS: {each}.")
    yield "\n".join(_frame(found))
    listed = ", ".join(map(str, found.suspects[:_LISTED_ROWS]))
    more = ", ..." * (len(found.suspects) > _LISTED_ROWS)
    yield _wrapped(f"Suspect rows: {listed or 'none'}{more}")
    if found.suggestions:
        rows = ([*(f"{v:.3f}" for v in s.q), f"{s.payload:.4g}"] for s in found.suggestions)
        table = common.format_table([*found.description.actuated, "payload"], rows)
        yield f"Measure next (rad, m, kg; check for collisions and the rated load):\n{table}"
    yield f"Wrote {output}." if output else "Nothing was written; -o FITTED.yaml saves the fit."


def _error_table(found: Identification) -> str:
    titles = {"rms": "RMS", "median": "median", "max": "largest"}
    if found.suspects:
        titles["rms_without_suspects"] = "RMS without suspects"
    rows = (
        [
            f"{e.channel.name} (m{e.channel.unit}), {name}",
            *(f"{1e3 * e.summary(which)[key]:.3g}" for key in titles),
        ]
        for e in found.errors
        for which, name in (("before", "nominal"), ("after", "fitted"))
    )
    return common.format_table([f"error: {found.validation}", *titles.values()], rows)


def _verdict(found: Identification) -> Iterator[str]:
    if found.validation == "fitted rows":
        yield "There are too few poses to hold any out, so these errors flatter the fit."
    if not found.estimates and not found.transmission:
        yield "Only the base was located; the robot is as described."
    elif found.improved:
        first = next(errors for errors in found.errors if errors.improved)
        key, unit = "rms_without_suspects", f"m{first.channel.unit}"
        before, after = (1e3 * first.summary(which)[key] for which in ("before", "after"))
        aside = ", suspect rows aside" * bool(first.suspect.any())
        change = f"from {before:.3g} to {after:.3g} {unit} RMS"
        yield f"The {first.channel.name} error falls {change}{aside}."
    else:
        yield "The fit is no better than nominal."
        yield "Either the description is already right, or the data cannot show how it is wrong."
        if found.data.kind == DEFLECTIONS:
            yield "Check the sign: a deflection is loaded minus unloaded, so sag is a negative dz."


def _frame(found: Identification) -> Iterator[str]:
    if found.base is not None:
        yield "The robot's base in the instrument's frame:"
        xyz, rpy = (
            " ".join(f"{v:.6f}" for v in part) for part in (found.base[:3, 3], rpy_of(found.base))
        )
        shift, turn = 1e3 * found.base_doubt.reshape(2, 3).max(axis=1)
        yield f"  xyz {xyz} m (within {shift:.2g} mm)"
        yield f"  rpy {rpy} rad (within {turn:.2g} mrad)"


def _estimate_row(estimate: Estimate) -> list[str]:
    milli = estimate.unit in ("m", "rad")

    def cell(number: float) -> str:
        if math.isinf(number):
            return "rigid"
        return f"{round(1e3 * number, 3) + 0.0:.3f}" if milli else f"{number:.4g}"

    interval, unit = (
        f"{cell(estimate.lower)} to {cell(estimate.upper)}",
        "m" * milli + estimate.unit,
    )
    status = "" if estimate.status == "fitted" else estimate.status
    return [estimate.name, cell(estimate.nominal), cell(estimate.value), interval, unit, status]


def _wrapped(text: str, indent: str = "") -> str:
    return textwrap.fill(text, 100, initial_indent=indent, subsequent_indent=indent + "  ")
