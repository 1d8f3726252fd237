"""`flexkin identify --fit vibration`: stiffness and damping from the ringing in a log."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from flexkin_ros.cli import common
from flexkin_ros.cli.identify_report import not_determined, paragraphs
from flexkin_ros.description.data import Description
from flexkin_ros.description.loading import save_description
from flexkin_ros.errors import InputError
from flexkin_ros.identification.findings import CONFIDENCE, Estimate
from flexkin_ros.identification.unknowns import GROUPS
from flexkin_ros.identification.vibration import Vibration, identify_vibration
from flexkin_ros.identification.vibration_plot import plot_vibration
from flexkin_ros.simulation.replay_log import ASSUMED_IMU, read_log

GROUP = "vibration"
_NOTICEABLE = 0.05  # of the ringing's power
_STATIC_FLAGS = (
    *("geometry", "fit_rows", "columns", "joint_columns", "position_columns"),
    *("orientation_columns", "length_unit", "angle_unit", "plane", "base_frame", "axis"),
)


def run(options: argparse.Namespace, description: Description) -> bool:
    """Fit, write and report, if --fit asks for vibration. Says whether it did."""
    if GROUP not in (options.fit or ()):
        if options.use:
            raise InputError(f"--use needs --fit {GROUP}")
        return False
    springs = [word for word in options.fit if word not in (GROUP, "stiffness")]
    others = [f"--fit {word}" for word in springs if word in GROUPS]
    others += [f"--{name.replace('_', '-')}" for name in _STATIC_FLAGS if getattr(options, name)]
    if others:
        raise InputError(
            f"{others[0]} does not go with --fit {GROUP}; fit them one after the other"
        )
    log = read_log(Path(options.data), description, topic=options.topic, payload=options.payload)
    found = identify_vibration(description, log, springs=springs, use=options.use or ())
    if options.output:
        comment = paragraphs([_opening(found), *_notes(found)])
        save_description(found.description, options.output, comment)
    if options.plot:
        plot_vibration(found, options.plot)
    if options.json:
        common.print_json(_as_json(found, options.output))
        return True
    header = ["parameter", "nominal", "fitted", f"{CONFIDENCE:.0%} interval", "unit"]
    rows = [_row(estimate) for estimate in found.estimates if estimate.determined]
    ending = f"Wrote {options.output}." if options.output else "Add -o FITTED.yaml to keep the fit."
    sections = [paragraphs([_opening(found)]), common.format_table(header, rows)]
    print("\n\n".join([*sections, paragraphs(list(_notes(found))), ending]))
    return True


def _opening(found: Vibration) -> str:
    frequencies = [trace.frequency for trace in found.traces]
    return (
        f"{found.description.name}: fitted to the ringing of {', '.join(found.sensors)} in "
        f"{len(found.traces)} of {found.rests} rests of {found.log.table.path.name}, at "
        f"{min(frequencies):.3g} to {max(frequencies):.3g} Hz. As written, the model explains "
        f"{found.explained:.0%} of its power above the noise; as described, it explained "
        f"{found.explained_before:.0%}."
    )


def _notes(found: Vibration) -> Iterator[str]:
    if unknown := not_determined(found.estimates):
        yield f"Not determined, and left as described: {', '.join(unknown)}."
    if found.explained_at_best - found.explained > _NOTICEABLE:
        yield (
            "Some of those are wrong too, though this log cannot say which: with them fitted, the "
            f"model explains {found.explained_at_best:.0%}."
        )
    payloads = np.unique(found.log.payload)
    payload = f"{payloads[0]:g}" + (f" to {payloads[-1]:g}" if len(payloads) > 1 else "")
    source = "" if found.log.payload_is_stated else " (none was given; see --payload)"
    spring, effect = max(found.payload_effects.items(), key=lambda item: abs(item[1]))
    yield (
        "Ringing shows stiffness over mass, so the intervals hold only if the described masses and "
        f"the payload of {payload} kg{source} are right. With {found.added_payload:g} kg more, "
        f"{spring} would change by {effect:+.1%}."
    )
    if found.reversing:
        yield (
            f"The load on {', '.join(found.reversing)} reverses as the robot rings. Any `backlash` "
            "there that is not described makes it read low, even beyond its interval."
        )
    yield "The damping includes what dry friction takes at these amplitudes."
    if ASSUMED_IMU in found.log.assumed and ASSUMED_IMU in found.sensors:
        yield (
            "The description has no IMU, so it was taken to sit at the origin of "
            f"{found.description.tcp.link}, in that link's axes."
        )


def _as_json(found: Vibration, output: Path | None) -> dict[str, Any]:
    fields = ("signal", "mode", "frequency", "nominal_frequency", "damping_ratio")
    return {
        "output": output,
        "kind": GROUP,
        "rows": len(found.log.time),
        "sensors": found.sensors,
        "rests": found.rests,
        "ringing": [
            {"time": trace.time[0], **{name: getattr(trace, name) for name in fields}}
            for trace in sorted(found.traces, key=lambda trace: trace.time[0])
        ],
        "explained": {"before": found.explained_before, "after": found.explained},
        "confidence": CONFIDENCE,
        "parameters": [asdict(estimate) for estimate in found.estimates],
        "not_determined": not_determined(found.estimates),
        "payload_effect": {"added": found.added_payload, "shares": found.payload_effects},
        "notes": list(_notes(found)),
    }


def _row(estimate: Estimate) -> list[str]:
    interval = f"{estimate.lower:.4g} to {estimate.upper:.4g}"
    values = (f"{value:.5g}" for value in (estimate.nominal, estimate.value))
    return [estimate.name, *values, interval, estimate.unit]
