"""`flexkin check`: summarise a robot, say what is wrong with it, or start its description."""

from __future__ import annotations

import argparse
import math
import shlex
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from flexkin_ros.analysis.summary import summarize
from flexkin_ros.cli import common, kinematics
from flexkin_ros.description.data import RIGIDITIES
from flexkin_ros.description.loading import is_xml
from flexkin_ros.description.starter import guess_description, starter_text
from flexkin_ros.errors import FlexkinWarning, InputError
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
    summary["held_joints"] = description.held
    summary["balancers"] = [name for name, joint in description.joints.items() if joint.balancer]
    summary["backlash"] = {
        name: joint.backlash for name, joint in description.joints.items() if joint.backlash
    }
    kinematics.warn_of_overload(description, summary["home"]["efforts"])
    if options.json:
        common.print_json(summary)
    else:
        print("\n\n".join(_sections(summary)))


def _write_starter(options: argparse.Namespace) -> None:
    source = Path(options.robot).expanduser()
    if not is_xml(source):
        raise InputError(f"--init starts from a URDF or xacro file, not '{options.robot}'")
    output = options.output or Path(f"{source.stem.removesuffix('.urdf')}.yaml")
    if output.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"{output}: a description's name ends in .yaml")
    if output.exists() and (not options.force or output.samefile(source)):
        raise InputError(f"{output} exists; choose another name with -o, or give --force")
    starter = guess_description(source, options.tcp, options.xacro_args)
    description = starter.description
    tcp = description.tcp.link
    others = [arm.tool for arm in starter.other_arms]
    with atomic_path(output) as scratch:
        scratch.write_text(starter_text(description, output), encoding="utf-8")
    if others:
        choices = " or ".join(f"--tcp {shlex.quote(link)}" for link in others)
        problem = f"the robot has {len(others) + 1} arms or branches, and '{tcp}' was taken"
        advice = f"for another, add --force and {choices}"
        warnings.warn(f"{problem}; {advice}", FlexkinWarning, stacklevel=2)
    if options.json:
        result = {"path": output, "tcp": tcp, "group": description.actuated, "other_tcps": others}
        common.print_json(result)
    else:
        print(f"Wrote {output}, with '{tcp}' as the TCP.")
        print(f"The group is {', '.join(description.actuated) or 'empty'}.")
        print(f"Fill in what bends, then run: flexkin check {shlex.quote(str(output))}")


def _sections(summary: dict[str, Any]) -> Iterator[str]:
    home = summary["home"]
    shape = "closed loops" if summary["loops"] else "open chain"
    lines = [
        f"{summary['name']}: {shape} from '{summary['base']}' to the TCP on '{summary['tcp']}', "
        f"{summary['mass']:.4g} kg"
    ]
    for key in ("held_joints", "passive_joints", "mimic_joints", "balancers", "loops", "sensors"):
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
    if summary["backlash"]:
        rows = ([name, _figure(play)] for name, play in summary["backlash"].items())
        yield common.format_table(["joint", "backlash [rad or m]"], rows)
    if summary["beams"]:
        keys = ("length", *RIGIDITIES)
        units = ("m", "N", "N m²", "N m²", "N m²")
        rows = (
            [name, *(_figure(beam[key]) if key in beam else "rigid" for key in keys)]
            for name, beam in summary["beams"].items()
        )
        yield common.format_table(["beam", *map("{} [{}]".format, keys, units)], rows)
    position = " ".join(text.strip() for text in kinematics.fixed(home["xyz"], 4))
    lines = [f"At home, with no payload, the TCP is at {position} m."]
    if summary["springs"] or summary["beams"] or summary["backlash"]:
        lines.append(f"It deflects by {kinematics.offset_text(home['deflection'])}.")
    else:
        lines.append("Nothing bends. Add `joints` or `beams`; --init starts a description.")
    if len(home["frequencies"]):
        lines.append(f"Natural frequencies: {', '.join(map(_figure, home['frequencies']))} Hz.")
    yield "\n".join(lines)


def _figure(value: float) -> str:
    return f"{value:.4g}" if math.isfinite(value) else "-"
