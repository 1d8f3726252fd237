"""Warnings about a description that loads, but probably is not the robot that was meant."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator

import numpy as np

from flexkin_ros.description.data import Description
from flexkin_ros.errors import FlexkinWarning

_FAR_SHARE = 2.0  # of the robot's size: no mass lies further than this from its link
_FAR_AT_LEAST = 1.0  # m, since the size leaves out the last link's own length


def warn_if_implausible(description: Description) -> None:
    """Issue a FlexkinWarning for each part of the description that looks like a mistake."""
    for check in (_frozen_joints, _held_loop_motors, _missing_masses, _misplaced_masses):
        for problem in check(description):
            warnings.warn(f"{description.path}: {problem}", FlexkinWarning, stacklevel=4)


def _frozen_joints(description: Description) -> Iterator[str]:
    for joint in description.joints.values():
        if joint.frozen:
            yield f"the {joint.frozen} joint '{joint.name}' is held fixed at its origin"


def _held_loop_motors(description: Description) -> Iterator[str]:
    for name, loop in description.loops.items():
        first, second = (set(description.chain(link)) for link in loop.links)
        around = first ^ second
        held = [joint for joint in description.held if joint in around]
        if held and around & set(description.actuated):
            yield f"loops.{name} has {', '.join(held)} outside `group`, so they are never commanded"


def _missing_masses(description: Description) -> Iterator[str]:
    """Driven links that have no inertial, nor any mass fixed to them."""
    with_mass = {name for name, link in description.links.items() if link.has_inertial}
    with_mass |= {
        beam.link for beam in description.beams.values() if beam.mass_per_length is not None
    }
    with_mass |= {mass.link for mass in description.masses.values()}
    for joint in reversed(list(description.joints.values())):
        if joint.kind == "fixed" and joint.child in with_mass:
            with_mass.add(joint.parent)
    moved = [description.joints[name].child for name in description.actuated]
    if missing := [link for link in moved if link not in with_mass]:
        yield (
            f"no <inertial> on {', '.join(missing)}. They count as weightless, "
            "so their weight is missing from the sag and the efforts, and natural frequencies "
            "come out too high. Add inertials, or `masses` in the description."
        )


def _misplaced_masses(description: Description) -> Iterator[str]:
    """Centres and inertias far beyond the robot, as when a CAD export is in millimetres."""
    size = description.size
    far = max(_FAR_SHARE * size, _FAR_AT_LEAST)
    replaced = {b.link for b in description.beams.values() if b.mass_per_length is not None}
    links = [link for link in description.links.values() if link.name not in replaced]
    centers = {f"link '{link.name}'": link.center for link in links if link.mass}
    centers |= {f"masses.{name}": mass.xyz for name, mass in description.masses.items()}
    centers["the payload"] = description.tcp.payload_center
    for owner, center in centers.items():
        if (distance := math.hypot(*center)) > far:
            yield (
                f"the centre of mass of {owner} is {distance:.4g} m from its frame, on a robot "
                f"of {size:.3g} m. Is it in millimetres? The sag and the efforts depend on it."
            )
    largest = sum(link.mass for link in links) * far**2
    moving = (link for link in links if link.name != description.base)
    spread = [link.name for link in moving if np.abs(link.inertia).max() > largest > 0]
    if spread:
        yield (
            f"the inertia of {', '.join(spread)} is more than the whole robot's mass could have. "
            "Is it in kg mm²? Natural frequencies and efforts in motion depend on it."
        )
