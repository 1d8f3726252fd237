"""What `flexkin identify` says of a fit: as text, as JSON, and in the fitted file's comment."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from flexkin_ros.cli.common import format_table
from flexkin_ros.errors import listed
from flexkin_ros.identification import patterns
from flexkin_ros.identification.findings import CONFIDENCE, Errors, Estimate, Station
from flexkin_ros.identification.identify import FITTED_ROWS, HELD_OUT, Identification
from flexkin_ros.identification.measurements import DEFLECTIONS, DISTANCES, HEIGHTS
from flexkin_ros.identification.validity import ExpectedError
from flexkin_ros.identification.writing import DECIMALS
from flexkin_ros.poses import quaternion_of, rpy_of

_LISTED_ROWS = 30
_SHOWN_DECIMALS = 6
_WIDTH = 98
_DOMINANT = 0.5  # of the residual's square
# What each pattern follows, and its likely cure.
_PATTERNS = {
    patterns.TORQUE_SIGN: ("the torque's sign", "That is backlash; add `backlash` to --fit."),
    patterns.APPROACH: ("the approach", "That is backlash or friction; add `backlash` to --fit."),
    patterns.ROW_APPROACH: (
        "the approach from the previous row",
        "That is backlash or friction; add `backlash` to --fit.",
    ),
    patterns.POSE: (
        "the joints' positions",
        "The model lacks a geometric error or a spring; --geometry or `tilt` may hold it.",
    ),
    patterns.TIME: ("time", "Did the robot warm up, or the instrument move (see `station`)?"),
    patterns.ROW_ORDER: (
        "the order of the rows",
        "If that is time, did the robot warm up, or the instrument move (see `station`)?",
    ),
}


def as_text(found: Identification, output: Path | None) -> str:
    """The report for the terminal."""
    return "\n\n".join(filter(None, _sections(found, output)))


def as_comment(found: Identification) -> str:
    """What a reader of the fitted file needs in order to trust it, and to repeat its figures."""
    data = found.data
    source = f"Fitted to {found.fitted_rows} {data.kind} of {Path(data.source).name}."
    sentences = [source, *_verdict(found), *_patterns(found), *_play(found), *_validity(found)]
    if unknown := not_determined(found.estimates):
        sentences.append(f"Not determined: {', '.join(unknown)}.")
    return "\n".join([paragraphs(sentences), *_setup(found, DECIMALS)])


def as_json(found: Identification, output: Path | None) -> dict[str, Any]:
    """The report for programs, in SI units."""
    stations = [_station_json(found, station) for station in found.stations]
    framed = stations and found.data.kind not in (HEIGHTS, DISTANCES)
    description = found.description
    return {
        "output": output,
        "kind": found.data.kind,
        "rows": len(found.data),
        "fitted_rows": found.fitted_rows,
        "notes": found.data.notes,
        "validation": found.validation,
        "errors": _errors_json(found.errors),
        "errors_on_all_rows": _errors_json(found.written_errors),
        "better_than_nominal": found.improved,
        "confidence": CONFIDENCE,
        "parameters": [asdict(estimate) for estimate in found.estimates],
        "not_determined": not_determined(found.estimates),
        "inseparable": found.inseparable,
        "transmission_error_rms": found.transmission,
        "scatter_rms": found.scatter,
        "base_in_instrument": stations[0] if framed else None,
        "stations": stations,
        "patterns": [asdict(pattern) for pattern in found.patterns],
        "validity": asdict(found.validity),
        "suspect_rows": found.suspects,
        "suggestions": [
            {
                **asdict(suggestion),
                "joints": {
                    name: position
                    for name, position in zip(description.actuated, suggestion.q, strict=True)
                    if name in description.needed
                },
            }
            for suggestion in found.suggestions
        ],
    }


def _errors_json(errors: list[Errors]) -> dict[str, Any]:
    return {
        e.channel.name: {
            "unit": e.channel.unit,
            "before": e.summary("before"),
            "after": e.summary("after"),
        }
        for e in errors
    }


def _station_json(found: Identification, station: Station) -> dict[str, Any]:
    base = station.base
    place: dict[str, Any]
    if found.data.kind == HEIGHTS:
        place = {"normal": base[2, :3], "base_height": base[2, 3]}
    elif found.data.kind == DISTANCES:
        place = {"anchor": -base[:3, 3]}
    else:
        place = {"xyz": base[:3, 3], "rpy": rpy_of(base), "quaternion": quaternion_of(base)}
    precision = {"half_widths": station.half_widths, "determined": station.determined.all()}
    return {**place, **precision, "station": station.label}


def _sections(found: Identification, output: Path | None) -> Iterator[str]:
    data = found.data
    opening = f"{found.description.name}: fitted to {found.fitted_rows} of {len(data)} {data.kind}."
    yield paragraphs([opening, *data.notes])
    yield _error_table(found)
    yield paragraphs(_verdict(found))
    yield paragraphs(_patterns(found))
    if found.estimates:
        header = ["parameter", "nominal", "fitted", f"{CONFIDENCE:.0%} interval", "unit", ""]
        yield format_table(header, map(estimate_row, found.estimates))
    yield paragraphs(_legend(found))
    if found.inseparable:
        sets = paragraphs((", ".join(names) for names in found.inseparable), "  ")
        yield f"The data cannot tell these apart, and fix only their joint effect:\n{sets}"
    if found.transmission:
        each = ", ".join(f"{name} {1e3 * rms:.3g}" for name, rms in found.transmission.items())
        yield paragraphs([f"Periodic transmission error, mrad RMS: {each}."])
    yield paragraphs(_play(found))
    yield "\n".join(_setup(found, _SHOWN_DECIMALS))
    yield paragraphs(_validity(found))
    suspects = listed([str(row) for row in found.suspects], _LISTED_ROWS)
    yield paragraphs([f"Suspect rows: {suspects or 'none'}"])
    if found.suggestions:
        names = found.description.needed
        is_needed = np.isin(found.description.actuated, names)
        rows = (
            [*(f"{v:.3f}" for v in s.q[is_needed]), f"{s.payload:.4g}"] for s in found.suggestions
        )
        table = format_table([*names, "payload"], rows)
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
    return format_table([f"error: {found.validation}", *titles.values()], rows)


def _verdict(found: Identification) -> Iterator[str]:
    if found.validation == FITTED_ROWS:
        yield "There are too few poses to hold any out, so these errors flatter the fit."
    if not found.estimates and not found.transmission:
        yield "Only the base was located; the robot is as described."
    elif found.improved:
        yield _headline(found, next(errors for errors in found.errors if errors.improved))
    else:
        yield "The fit is no better than nominal."
        yield "Either the description is already right, or the data cannot show how it is wrong."
        if found.data.kind == DEFLECTIONS:
            yield "Check the sign: a deflection is loaded minus unloaded, so sag is a negative dz."
    misses = ", ".join(
        f"{1e3 * e.summary('after')['rms']:.3g} m{e.channel.unit} RMS in {e.channel.name}"
        for e in found.written_errors
    )
    yield f"As written, the description misses all {len(found.data)} {found.data.kind} by {misses}."


def _headline(found: Identification, errors: Errors) -> str:
    before, after = (errors.summary(which) for which in ("before", "after"))
    name = errors.channel.name
    unit = f"m{errors.channel.unit}"
    verb = "falls" if after["rms"] < before["rms"] else "rises"
    scope = "in cross-validation"
    if found.validation == HELD_OUT:
        scope = f"on all {len(errors.rows)} held-out rows"
    elif found.validation == FITTED_ROWS:
        scope = "on the fitted rows"
    change = f"from {1e3 * before['rms']:.3g} to {1e3 * after['rms']:.3g} {unit} RMS"
    headline = f"The {name} error {verb} {change} {scope}."
    if before["rms"] > 2 * before["rms_without_suspects"] or verb == "rises":
        headline += " Suspect rows dominate it; the other rows improve."
    return headline


def _patterns(found: Identification) -> Iterator[str]:
    fitted = {estimate.name for estimate in found.estimates}
    for pattern in found.patterns:
        cause, cure = _PATTERNS[pattern.kind]
        if pattern.joints and all(f"{joint}.backlash" in fitted for joint in pattern.joints):
            cure = "Backlash does not explain it; friction or a load that the model lacks may."
        where = f" in {', '.join(pattern.joints)}" if pattern.joints else ""
        yield f"The residual follows {cause}{where} ({pattern.share:.0%} of its square). {cure}"
    if sum(pattern.share for pattern in found.patterns) > _DOMINANT:
        yield "Until the model explains that, the values and their intervals may be far off."
    elif found.patterns:
        yield "The intervals assume errors with no pattern, so they may be too narrow."


def _play(found: Identification) -> Iterator[str]:
    for name, rms in found.scatter.items():
        unit = "mm" if found.description.joints[name].kind == "prismatic" else "mrad"
        yield (
            f"Where no load holds it, {name} does not keep to one side of its play, and scatters "
            f"by {_rounded(rms)} {unit} RMS. So the play is at least {_rounded(2 * rms)} {unit}; "
            "the fitted backlash is only the part that can be predicted."
        )
    if found.scatter and found.data.approach is None:
        yield "An `approach` column may explain that."


def not_determined(estimates: Iterable[Estimate]) -> list[str]:
    """The names of those that the data do not bound."""
    return [estimate.name for estimate in estimates if not estimate.determined]


def _legend(found: Identification) -> Iterator[str]:
    if any(estimate.status == "kept" for estimate in found.estimates):
        yield "kept: left as described, since the data give no reason to change it."
    if not_determined(found.estimates):
        yield "not determined: the data do not bound it, so the true value may be far from this."
    if found.hidden:
        yield (
            f"The effect of {', '.join(found.hidden)} is nearly the same in every row, and so "
            "looks like an offset of the instrument or the tool. To show a spring, add a second "
            "payload; to show the tool point, turn the tool more."
        )


def _setup(found: Identification, decimals: int) -> Iterator[str]:
    """The stations and the markers, which the description does not hold."""

    def numbers(values: Iterable[float]) -> str:
        return " ".join(f"{value:.{decimals}f}" for value in values)

    def within(station: Station, part: slice, unit: str) -> str:
        precision = f"within {_rounded(station.half_widths[part].max())} m{unit}"
        return f"({precision if station.determined[part].all() else 'not determined'})"

    for station in found.stations:
        base = station.base
        label = f" {station.label}" if station.label else ""
        if found.data.kind == HEIGHTS:
            yield f"The plane{label}, in the robot's base frame:"
            yield f"  normal {numbers(base[2, :3])} {within(station, slice(1, 3), 'rad')}"
            yield f"  the base's height {numbers([base[2, 3]])} m {within(station, slice(1), 'm')}"
        elif found.data.kind == DISTANCES:
            yield f"The anchor{label}, in the robot's base frame:"
            yield f"  xyz {numbers(-base[:3, 3])} m {within(station, slice(3), 'm')}"
        else:
            where = f" at station{label}" if label else ""
            yield f"The robot's base in the instrument's frame{where}:"
            yield f"  xyz {numbers(base[:3, 3])} m {within(station, slice(3), 'm')}"
            yield f"  rpy {numbers(rpy_of(base))} rad {within(station, slice(3, 6), 'rad')}"
    for marker in found.data.markers:
        place = [e.value for e in found.estimates if e.name.startswith(f"marker[{marker}].")]
        frame = "that link's" if marker in found.description.links else "the TCP's"
        yield f"Marker {marker}, in {frame} frame: xyz {numbers(place)} m"
    for estimate in found.estimates if found.data.kind == DISTANCES else ():
        if estimate.name.startswith("anchor") and estimate.value:
            yield f"The reading at the anchor ({estimate.name}): {numbers([estimate.value])} m"


def _validity(found: Identification) -> Iterator[str]:
    validity = found.validity
    if not found.estimates:
        return
    ranges = ", ".join(f"{n} {low:.2f} to {high:.2f}" for n, (low, high) in validity.joints.items())
    payloads = " to ".join(dict.fromkeys(f"{mass:.4g}" for mass in validity.payload))
    yield f"The fit holds near the measured poses ({ranges}), under {payloads} kg."
    yield f"Elsewhere in the workspace, {_expected_error_text(validity.workspace)}."
    if any(estimate.unit.startswith("N") for estimate in found.estimates):
        load = f"{validity.heavier.payload:.4g} kg"
        error = _expected_error_text(validity.heavier)
        yield f"At the measured poses under another load, {load}, {error}."
    else:
        yield "No stiffness was fitted, so other loads are only as right as they were described."
    yield "These figures count the doubt in what was fitted; what the model lacks adds to them."


def _expected_error_text(expected: ExpectedError) -> str:
    if math.isinf(expected.rms):
        return "the fitted robot buckles or comes apart, so the error is not known"
    largest = _rounded(expected.largest)
    return f"the error may be {_rounded(expected.rms)} mm RMS, and {largest} mm at worst"


def _rounded(value: float) -> str:
    """In thousandths, to two digits and with no exponent."""
    return np.format_float_positional(1e3 * value, 2, fractional=False, trim="-")


def estimate_row(estimate: Estimate) -> list[str]:
    """The cells of one parameter. Lengths, angles and times are shown in thousandths."""
    milli = estimate.unit in ("m", "rad", "s")

    def cell(number: float) -> str:
        if math.isinf(number):
            return "rigid"
        return f"{round(1e3 * number, 3) + 0.0:.3f}" if milli else f"{number:.4g}"

    interval = "not determined"
    if estimate.determined:
        interval = f"{cell(estimate.lower)} to {cell(estimate.upper)}"
    unit = f"m{estimate.unit}" if milli else estimate.unit
    status = "" if estimate.status == "fitted" else estimate.status
    return [estimate.name, cell(estimate.nominal), cell(estimate.value), interval, unit, status]


def paragraphs(texts: Iterable[str], indent: str = "") -> str:
    """Each text wrapped to the terminal's width, with a hanging indent."""
    wrapper = textwrap.TextWrapper(
        _WIDTH, initial_indent=indent, subsequent_indent=indent + "  ", break_on_hyphens=False
    )
    return "\n".join(map(wrapper.fill, texts))
