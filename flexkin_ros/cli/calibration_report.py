"""What `flexkin identify` says of a self-calibration, in the forms of `identify_report`."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from types import ModuleType
from typing import Any

from flexkin_ros.cli import common, identify_report
from flexkin_ros.cli.identify_report import estimate_row, paragraphs
from flexkin_ros.identification.calibration import Calibration
from flexkin_ros.identification.findings import CONFIDENCE
from flexkin_ros.identification.identify import Identification

_NEVER_WRITTEN = ("payload", ".hysteresis", ".holding_friction")


def report_for(found: Identification) -> ModuleType:
    """The module whose `as_text`, `as_json` and `as_comment` suit a result."""
    return sys.modules[__name__] if isinstance(found, Calibration) else identify_report


def as_text(found: Calibration, output: Path | None) -> str:
    """The report for the terminal."""
    return "\n\n".join(filter(None, _sections(found, output)))


def as_json(found: Calibration, output: Path | None) -> dict[str, Any]:
    """The report for programs, in SI units."""
    return {
        **identify_report.as_json(found, output),
        "moves": found.moves,
        "held_out_moves": found.held_out_moves,
        "window": found.window,
        "sensors": [asdict(outcome) for outcome in found.sensors],
        "nuisance": [asdict(estimate) for estimate in found.nuisance],
        "not_calibrated": found.rejected,
    }


def as_comment(found: Calibration) -> str:
    """What a reader of the calibrated file needs in order to trust it."""
    source = f"Sensors calibrated on {found.moves} moves of {Path(found.data.source).name}."
    return paragraphs([source, *_verdict(found)])


def _sections(found: Calibration, output: Path | None) -> Iterator[str]:
    fitted = found.moves - found.held_out_moves
    opening = f"{found.description.name}: calibrated on {fitted} of the log's {found.moves} moves."
    yield paragraphs([opening, *found.data.notes])
    rows = (
        [s.name, *(f"{value:.3g}" for value in (s.before, s.after, s.uncertainty)), s.unit]
        for s in found.sensors
    )
    header = ["RMS miss, held out", "nominal", "as written", "uncertainty", "unit"]
    yield common.format_table(header, rows)
    yield paragraphs(_verdict(found))
    header = ["nominal", "fitted", f"{CONFIDENCE:.0%} interval", "unit", ""]
    changed = [estimate for estimate in found.estimates if estimate.status != "kept"]
    if changed:
        yield common.format_table(["parameter", *header], map(estimate_row, changed))
    yield paragraphs(_legend(found))
    if found.nuisance:
        yield common.format_table(
            ["allowed for, not written", *header], map(estimate_row, found.nuisance)
        )
    if any(not estimate.name.endswith(_NEVER_WRITTEN) for estimate in found.nuisance):
        yield "The robot differs from its description; add `stiffness` or `backlash` to --fit."
    yield f"Wrote {output}." if output else "Nothing was written; -o FITTED.yaml saves the fit."


def _verdict(found: Calibration) -> Iterator[str]:
    for errors in found.errors:
        channel = errors.channel
        before, after = (errors.summary(which)["rms"] for which in ("before", "after"))
        change = f"{before:.3g} to {after:.3g} {channel.unit}".strip()
        gain = "" if errors.improved else ", which is no better than nominal"
        yield f"The miss of the {channel.name} together goes from {change} RMS{gain}."
    yield (
        f"Misses are means over {found.window:.2f} s, in {found.held_out_moves} moves that were "
        "not fitted. They show that the sensors agree with the model, and not that its geometry "
        "is right."
    )
    for name, reason in found.rejected.items():
        yield f"{name} is not calibrated: {reason}."
    ranges = ", ".join(f"{n} {a:.2f} to {b:.2f}" for n, (a, b) in found.validity.joints.items())
    yield f"The calibration holds within the log's range ({ranges})."


def _legend(found: Calibration) -> Iterator[str]:
    if any(estimate.status == "shared" for estimate in found.estimates):
        yield "shared: the log fixes only its joint effect with others, within the log's range."
    kept = [estimate for estimate in found.estimates if estimate.status == "kept"]
    if confirmed := [estimate.name for estimate in kept if estimate.determined]:
        yield f"Kept, since the log gives no reason to change them: {', '.join(confirmed)}."
    if open_ := [estimate.name for estimate in kept if not estimate.determined]:
        yield f"Kept, but not determined: {', '.join(open_)}."
