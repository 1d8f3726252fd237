"""A robot at a glance: what it is made of, and how it stands at home."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from flexkin_ros.description.data import Description, Joint
from flexkin_ros.poses import pose_error
from flexkin_ros.robot import Robot


def total_mass(description: Description) -> float:
    """The robot's mass in kg. A beam with a mass of its own replaces its link's."""
    mass = {name: link.mass for name, link in description.links.items()}
    beams = 0.0
    for beam in description.beams.values():
        if beam.mass_per_length is not None:
            mass[beam.link] = 0.0
            beams += beam.mass_per_length * beam.length
    return sum(mass.values()) + beams + sum(point.mass for point in description.masses.values())


def summarize(description: Description) -> dict[str, Any]:
    """Plain data in SI units. Raises if the robot cannot stand at home under its own weight."""
    robot = Robot(description)
    joints = description.joints
    loaded, unbent = (robot.forward(robot.home, rigid=rigid) for rigid in (False, True))
    return {
        "name": description.name,
        "path": description.path,
        "base": description.base,
        "tcp": description.tcp.link,
        "mass": total_mass(description),
        "gravity": description.gravity,
        "actuated_joints": [
            {"name": name, "type": joints[name].kind, **asdict(joints[name].limits)}
            for name in description.actuated
        ],
        "passive_joints": [name for name, joint in joints.items() if joint.passive],
        "mimic_joints": [name for name, joint in joints.items() if joint.mimic],
        "loops": list(description.loops),
        "sensors": [*description.sensors, *description.instruments],
        "springs": {name: found for name, joint in joints.items() if (found := _springs(joint))},
        "beams": {
            name: {"link": beam.link, "length": beam.length, **beam.rigidity}
            for name, beam in description.beams.items()
        },
        "home": {
            "q": robot.home,
            "efforts": loaded.efforts,
            "xyz": loaded.tcp[:3, 3],
            "deflection": pose_error(loaded.tcp, unbent.tcp),
            "frequencies": robot.natural_frequencies(robot.home),
        },
    }


def _springs(joint: Joint) -> dict[str, float]:
    keys = ("stiffness", "reverse_stiffness", "servo_stiffness")
    return {**{key: getattr(joint, key) for key in keys if getattr(joint, key)}, **joint.springs}
