"""What the commands that hold a robot in a pose share: loads, joint positions, and their text."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import casadi as ca
import numpy as np

from flexkin_ros.arrays import Array, finite_vector
from flexkin_ros.cli import common
from flexkin_ros.description.data import PLACEMENT, Description
from flexkin_ros.errors import FlexkinWarning, InputError, unknown
from flexkin_ros.mechanics.frames import Frames, turned_axes
from flexkin_ros.mechanics.model import LOAD_WRENCH, Model
from flexkin_ros.mechanics.statics import Equilibrium, Statics
from flexkin_ros.poses import pose_from_quaternion, pose_from_rpy, quaternion_of, rpy_of

TARGET_FORMS = "x y z, or x y z roll pitch yaw, or x y z qx qy qz qw"
_DEGREES_HINT = " (angles are in rad unless you give --degrees)"
_NEGLIGIBLE = 1e-7  # m, the last digit of a printed position
_FULL_TURN = 2 * np.pi + 0.01  # rad, with room for rounding
_UNIT_TOLERANCE = 0.01  # of a quaternion's length


def add_load(parser: argparse.ArgumentParser) -> None:
    """Add the flags that `load_of` reads: payload, wrench, held joints and approach."""
    common.add_payload(parser)
    parser.add_argument(
        "--payload-center", nargs="+", metavar="M", help="x y z in the tool frame, m"
    )
    add_wrench(parser)
    parser.add_argument(
        "--held",
        nargs="+",
        metavar="JOINT=Q",
        help="positions of joints outside the group (default: home)",
    )
    parser.add_argument(
        "--approach",
        nargs="+",
        metavar="SIGN",
        help="for backlash, the way each joint last moved, or all did: 1, -1, or 0 (unknown)",
    )


def add_frame(parser: argparse.ArgumentParser) -> None:
    """Add --frame, which `frame_of` reads."""
    parser.add_argument(
        "--frame",
        metavar="LINK",
        help="the link in whose frame poses and wrenches are given (default: the URDF's root)",
    )


def add_wrench(parser: argparse.ArgumentParser) -> None:
    """Add --wrench, which `wrench_of` reads."""
    parser.add_argument(
        "--wrench", nargs="+", metavar="N", help="fx fy fz mx my mz on the TCP, in base axes"
    )


def add_degrees(parser: argparse.ArgumentParser) -> None:
    """Add --degrees."""
    parser.add_argument(
        "--degrees",
        action="store_true",
        help="type and print angles in degrees; not in files or JSON",
    )


def load_of(options: argparse.Namespace, model: Model, q: Array) -> tuple[Array, Array]:
    """The load that the flags of `add_load` give, and the pose of `--frame` in the base frame.

    A frame that moves is taken where it is at `q`, before the wrench acts.
    """
    center = options.payload_center and common.numbers("--payload-center", options.payload_center)
    held = _held_of(options.held or [], model.description, options.degrees)
    load = model.pack_load(options.payload, wrench_of(options), center, held, _approach_of(options))
    weight = load.copy()
    weight[LOAD_WRENCH] = 0
    frame = frame_of(options, model, q, weight)
    load[LOAD_WRENCH] = turned_axes(frame) @ load[LOAD_WRENCH]
    return load, frame


def frame_of(options: argparse.Namespace, model: Model, q: Array, load: Array) -> Array:
    """The 4x4 pose of `--frame` in the base frame, with the robot at rest at `q` under `load`.

    `moved_target` then takes a goal in that frame to the base frame.
    """
    if options.frame is None:
        return np.eye(4)
    frames = Frames(model)
    if frames.is_fixed(options.frame):
        return frames.pose(options.frame)
    return frames.pose(options.frame, Statics(model).solve(q, load).state, load)


def _held_of(words: list[str], description: Description, degrees: bool) -> dict[str, float]:
    held = {}
    for word in words:
        name, _, text = word.rpartition("=")
        values = common.numbers(f"--held {name}", [text]) if name else []
        if len(values) != 1:
            raise InputError(f"--held takes words like JOINT=0.2, got '{word}'")
        if name not in description.held:
            raise InputError(f"--held: {unknown('held joint', name, description.held)}")
        joint = description.joints[name]
        held[name] = np.radians(values[0]) if degrees and joint.kind == "revolute" else values[0]
        if not joint.limits.lower <= held[name] <= joint.limits.upper:
            warnings.warn(f"--held is outside the limits of {name}", FlexkinWarning, stacklevel=2)
    return held


def _approach_of(options: argparse.Namespace) -> Array | None:
    if not options.approach:
        return None
    return np.squeeze(common.numbers("--approach", options.approach))


def free_play_of(model: Model, equilibrium: Equilibrium) -> dict[str, Any]:
    """For JSON: how much play neither load nor approach decides, and how far it lets the TCP be.

    Empty for a model with no play.
    """
    if not model.play_indices:
        return {}
    kernel = model.kernel({"play": model.free_play, "motion": ca.vec(model.play_jacobian[:3, :])})
    kernel["x"][:] = equilibrium.state[: model.count]
    kernel["load"][:] = equilibrium.load
    kernel.step()
    play = kernel["play"] * (1 - np.abs(equilibrium.load[model.approach]))
    reach = play @ np.linalg.norm(kernel["motion"].reshape(-1, 3), axis=1)
    joints = dict(zip(model.backlash_joints, play.tolist(), strict=True))
    return {"free_play": {"joints": joints, "tcp": float(reach)}}


def free_play_text(model: Model, equilibrium: Equilibrium) -> str:
    """A further line on the play that is undecided; empty if it moves nothing."""
    found = free_play_of(model, equilibrium).get("free_play")
    if not found or found["tcp"] < _NEGLIGIBLE:
        return ""
    names = ", ".join(name for name, play in found["joints"].items() if play)
    return (
        f"\nThe load does not take up the play of {names}, so the TCP may be up to "
        f"{1e3 * found['tcp']:.3g} mm from there; --approach says which way the joints last moved."
    )


def wrench_of(options: argparse.Namespace) -> list[float] | None:
    """The force (N) and moment (N m) of --wrench, if it was given."""
    return options.wrench and common.numbers("--wrench", options.wrench)


def target_of(what: str, words: list[str], degrees: bool) -> Array:
    """A point, or a 4x4 pose."""
    values = np.array(common.numbers(what, words))
    point = values[:3]
    turn = values[3:]
    if len(values) == 3:
        return point
    if len(values) == 6:
        if not degrees and np.abs(turn).max() > _FULL_TURN:
            raise InputError(f"{what}: {max(turn, key=abs):g} is over a full turn{_DEGREES_HINT}")
        return pose_from_rpy(point, np.radians(turn) if degrees else turn)
    if len(values) != 7:
        raise InputError(f"{what} is {TARGET_FORMS}; got {len(values)} values")
    if not abs(np.linalg.norm(turn) - 1) < _UNIT_TOLERANCE:
        raise InputError(f"{what}: the quaternion has length {np.linalg.norm(turn):.4g}, not 1")
    return pose_from_quaternion(point, turn)


def joints_of(
    what: str,
    words: list[str] | None,
    description: Description,
    degrees: bool,
    *,
    within_limits: bool = False,
) -> Array:
    """One position for each driven joint, in rad or m; home if no words are given.

    One outside its limits is an error with `within_limits`, and otherwise a warning.
    """
    names = description.actuated
    if not words:
        return np.array([description.home[name] for name in names])
    q = finite_vector(what, common.numbers(what, words), names)
    q = np.where(_turning(description) & degrees, np.radians(q), q)
    lower = description.limit("lower")
    upper = description.limit("upper")
    outside = (q < lower) | (q > upper)
    hint = "" if degrees else _DEGREES_HINT
    if within_limits and outside.any():
        k = int(outside.argmax())
        span = f"{lower[k]:g} to {upper[k]:g} {'rad' if _turning(description)[k] else 'm'}"
        raise InputError(f"{what}: '{names[k]}' ranges from {span}, got {q[k]:g}{hint}")
    _warn_of(description, outside, f"{what} is outside the limits of {{}}{hint}")
    return q


def warn_of_overload(description: Description, efforts: Array) -> None:
    """Warn of each motor whose effort, in N m or N, is beyond its limit."""
    _warn_of(
        description,
        np.abs(efforts) > description.limit("effort"),
        "the load exceeds the effort limit of {}",
    )


def pose_data(pose: Array) -> dict[str, Any]:
    """A pose for JSON."""
    return {"xyz": pose[:3, 3], "rpy": rpy_of(pose), "quaternion": quaternion_of(pose)}


def rest_data(description: Description, q: Array, tcp: Array, efforts: Array) -> dict[str, Any]:
    """An equilibrium for JSON."""
    return {"joints": description.actuated, "q": q, "efforts": efforts, "tcp": pose_data(tcp)}


def pose_table(poses: Mapping[str, Array], degrees: bool) -> str:
    """A row of position, roll, pitch and yaw for each named 4x4 pose."""
    units = ["m"] * 3 + ["deg" if degrees else "rad"] * 3
    header = [f"{axis} [{unit}]" for axis, unit in zip(PLACEMENT, units, strict=True)]
    convert = np.degrees if degrees else np.asarray
    rows = (
        [name, *fixed([*pose[:3, 3], *convert(rpy_of(pose))], 7)] for name, pose in poses.items()
    )
    return common.format_table(["pose", *header], rows)


def joint_table(description: Description, q: Array, efforts: Array, degrees: bool) -> str:
    """A row of position and effort for each motor."""
    rows = []
    for k, turning in enumerate(_turning(description)):
        effort = f"{fixed([efforts[k]], 3)[0]} {'N m' if turning else 'N'}"
        rows.append([description.actuated[k], position_text(q[k], turning, degrees), effort])
    return common.format_table(["joint", "position", "effort"], rows)


def shown_joints(description: Description, q: Array, degrees: bool) -> Array:
    """Joint positions in the units in which the user types them."""
    return np.where(_turning(description) & degrees, np.degrees(q), q)


def position_text(value: float, angular: bool, degrees: bool) -> str:
    """A position in rad or m, as text with its unit."""
    if angular and degrees:
        return f"{fixed([np.degrees(value)], 6)[0]} deg"
    return f"{fixed([value], 7)[0]} {'rad' if angular else 'm'}"


def offset_text(offset: Array) -> str:
    """The size of a translation (m) and a rotation vector (rad)."""
    distance, angle = np.round(np.linalg.norm(offset.reshape(2, 3), axis=1), 9)
    return f"{1e3 * distance:.4g} mm and {np.degrees(angle):.3g} deg"


def fixed(values: Iterable[float], decimals: int) -> list[str]:
    """Numbers with room for a sign, and no minus on zero."""
    return [f"{round(value, decimals) + 0: .{decimals}f}" for value in values]


def _turning(description: Description) -> Array:
    kinds = [description.joints[name].kind for name in description.actuated]
    return np.array([kind == "revolute" for kind in kinds], dtype=bool)


def _warn_of(description: Description, chosen: Array, message: str) -> None:
    if chosen.any():
        names = ", ".join(description.actuated[k] for k in np.flatnonzero(chosen))
        warnings.warn(message.format(names), FlexkinWarning, stacklevel=2)
