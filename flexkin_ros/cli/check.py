"""`flexkin check`: summarise a robot, say what is wrong with it, or start its description."""

from __future__ import annotations

import argparse
import math
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from flexkin_ros.analysis.summary import summarize
from flexkin_ros.cli import common, kinematics
from flexkin_ros.description.data import RIGIDITIES
from flexkin_ros.description.loading import load_description
from flexkin_ros.description.starter import likely_tcp, starter_text
from flexkin_ros.errors import InputError
from flexkin_ros.files import atomic_path

_LIMITS = ("lower", "upper", "velocity", "acceleration", "effort")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_robot(parser)
    parser.add_argument(
        "--init", action="store_true", help="write a starter description for a URDF or xacro"
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="of --init (default: ./NAME.yaml)"
    )
    parser.add_argument("--force", action="store_true", help="let --init replace that file")
    common.add_json(parser)


def run(options: argparse.Namespace) -> None:
    if options.init:
        _write_starter(options)
        return
    if options.output or options.force:
        raise InputError("--output and --force go with --init")
    description = common.description_of(options)
    summary = summarize(description)
    kinematics.warn_of_overload(description, summary["home"]["efforts"])
    if options.json:
        common.print_json(summary)
    else:
        print("\n\n".join(_sections(summary)))


def _write_starter(options: argparse.Namespace) -> None:
    source = Path(options.robot).expanduser()
    if source.suffix.lower() not in (".urdf", ".xacro", ".xml"):
        raise InputError(f"--init starts from a URDF or xacro file, not '{options.robot}'")
    output = options.output or Path(f"{source.stem.removesuffix('.urdf')}.yaml")
    if output.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"{output}: a description's name ends in .yaml")
    if output.exists() and (not options.force or output.samefile(source)):
        raise InputError(f"{output} exists; choose another name with -o, or give --force")
    description = load_description(source, options.tcp or likely_tcp(source))
    with atomic_path(output) as scratch:
        scratch.write_text(starter_text(description, output), encoding="utf-8")
    if options.json:
        common.print_json({"path": output, "tcp": description.tcp.link})
    else:
        print(f"Wrote {output}, with '{description.tcp.link}' as the TCP.")
        print(f"Fill in what bends, then run: flexkin check {shlex.quote(str(output))}")


def _sections(summary: dict[str, Any]) -> Iterator[str]:
    home, shape = summary["home"], "closed loops" if summary["loops"] else "open chain"
    lines = [
        f"{summary['name']}: {shape} from '{summary['base']}' to the TCP on '{summary['tcp']}', "
        f"{summary['mass']:.4g} kg"
    ]
    for key in ("passive_joints", "mimic_joints", "loops", "sensors"):
        if summary[key]:
            lines.append(f"{key.replace('_', ' ')}: {', '.join(summary[key])}")
    yield "\n".join(lines)
    yield common.format_table(
        ["driven joint", "type", "home", *_LIMITS],
        (
            [joint["name"], joint["type"], _figure(q), *(_figure(joint[key]) for key in _LIMITS)]
            for joint, q in zip(summary["actuated_joints"], home["q"], strict=True)
        ),
    )
    if summary["springs"]:
        rows = (
            [name, ", ".join(f"{key} {_figure(value)}" for key, value in springs.items())]
            for name, springs in summary["springs"].items()
        )
        yield common.format_table(["joint", "springs [N m/rad or N/m]"], rows)
    if summary["beams"]:
        keys, units = ("length", *RIGIDITIES), ("m", "N", "N m²", "N m²", "N m²")
        rows = (
            [name, *(_figure(beam[key]) if key in beam else "rigid" for key in keys)]
            for name, beam in summary["beams"].items()
        )
        yield common.format_table(["beam", *map("{} [{}]".format, keys, units)], rows)
    position = " ".join(text.strip() for text in kinematics.fixed(home["xyz"], 4))
    lines = [f"At home, with no payload, the TCP is at {position} m."]
    if summary["springs"] or summary["beams"]:
        lines.append(f"It deflects by {kinematics.offset_text(home['deflection'])}.")
    else:
        lines.append("Nothing bends. Add `joints` or `beams`; --init starts a description.")
    if len(home["frequencies"]):
        lines.append(f"Natural frequencies: {', '.join(map(_figure, home['frequencies']))} Hz.")
    yield "\n".join(lines)


def _figure(value: float) -> str:
    return f"{value:.4g}" if math.isfinite(value) else "-"
