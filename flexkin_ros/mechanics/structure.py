"""Lays a description out as coordinates and a tree of segments."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import (
    AXES,
    PLACEMENT,
    TASK_AXES,
    Beam,
    Description,
    Joint,
    Vector,
)
from flexkin_ros.mechanics.element import CUBIC, UNIFORM, Element, modal_shapes
from flexkin_ros.mechanics.symbolic import (
    Transform,
    column,
    constant,
    harmonics,
    identity,
    rotation_about,
    zeros,
)
from flexkin_ros.mechanics.tree import Frame, Inertia, Segment

_SHORTEST = 1e-9  # m: keeps the direction of a balancer finite where its ends meet
_NODE_DECIMALS = 9  # of a fraction of a beam, so that nodes which coincide are merged
_RIGID_FLANK = 1e9  # N m/rad or N/m: stands in for the stiffness of a rigid gear that has play


@dataclass(frozen=True, eq=False)
class Coordinate:
    """One degree of freedom. `kind` is actuated, passive or elastic; `owner` a joint or a beam.

    `spring` names its stiffness parameter. `scale` is the amount that counts as one radian.
    """

    kind: str
    owner: str
    symbol: ca.SX
    scale: float = 1.0
    spring: str = ""
    stiffness: ca.SX | float = 0.0
    damping: ca.SX | float = 0.0
    rest: float = 0.0


@dataclass(frozen=True, eq=False)
class Gear:
    """A transmission with play. Its `deflection` spans both the play and the gear's twist.

    `stiffnesses` are those under a positive and a negative load.
    """

    deflection: ca.SX
    half_play: ca.SX
    stiffnesses: tuple[ca.SX, ca.SX]


def has_play(backlash: ca.SX | float) -> bool:
    """Whether the value of a parameter `JOINT.backlash` needs a place in the model."""
    return isinstance(backlash, ca.SX) or backlash > 0


class Structure:
    """The robot's segments and named frames.

    `values` holds every parameter, as a number or as a symbol. A parameter that is a symbol gets
    its spring even where the description is rigid. `elements` meshes beams that name no number.
    `held` gives the position of each driven joint outside the group.
    """

    def __init__(
        self,
        description: Description,
        values: Mapping[str, ca.SX | float],
        rigid: bool,
        elements: int,
        held: Mapping[str, ca.SX],
    ) -> None:
        self._description = description
        self._values = values
        self._rigid = rigid
        self._default_elements = elements
        self._size = description.size
        self._looped = description.loop_joints
        self.coordinates: list[Coordinate] = []
        self._held = column(held.values())
        self._commands = dict(held)
        for name in description.actuated:
            scale = self._size if description.joints[name].kind == "prismatic" else 1.0
            self._commands[name] = self._add(Coordinate("actuated", name, ca.SX.sym("q"), scale))
        self.segments = [Segment(None, Transform.from_rpy())]
        self.links: dict[str, Frame] = {}
        self.beams: dict[str, list[Segment]] = {}
        self.joint_positions: dict[str, ca.SX] = {}
        self.encoders: dict[str, ca.SX] = {}
        self.gears: dict[str, Gear] = {}
        self._mounts: dict[str, Frame] = {}  # the link's frame as its beams' tip carries it
        self._riders: dict[tuple[str, str], Frame] = {}
        for joint in sorted(description.joints.values(), key=lambda joint: joint.mimic is not None):
            if joint.kind != "fixed":
                self.joint_positions[joint.name] = self._joint_position(joint)
        self._add_link(description.base, Frame(self.segments[0]), None)
        for joint in description.joints.values():
            self._add_link(joint.child, self._add_joint(joint), joint)
        for name, mass in description.masses.items():
            center = Transform.from_rpy([values[f"{name}.center_{axis}"] for axis in AXES])
            self._mount(mass.link, name).moved(center).add_mass(Inertia(values[f"{name}.mass"]))
        tcp = description.tcp
        # The origin of a link with a beam stays at its root; any other point rides on the tip.
        moved = any(tcp.xyz) or any(isinstance(values[f"tcp.offset_{a}"], ca.SX) for a in AXES)
        holder = self._mounts if moved else self.links
        self.tcp = holder[tcp.link].moved(self._placement("tcp.offset_"))

    def station(self, beam: str, fraction: float) -> tuple[Segment, Transform, ca.SX, ca.SX]:
        """The element's root at a fraction of a beam, and what `Element.station` gives there."""
        for root in self.beams[beam]:
            assert root.element is not None
            start, end = root.element.span
            if fraction <= end:
                return root, *root.element.station((fraction - start) / (end - start))
        raise ValueError(f"{fraction} is beyond the tip")

    def carrier(self, link: str, point: Vector) -> Frame:
        """A link's frame as a point in it is carried: by the nearest cross-section of its beams."""
        nearest = self.links[link]
        distance = np.inf
        for beam in self._description.beams.values():
            if beam.link == link and not beam.follows_travel:
                local = beam.axes.T @ (np.array(point) - beam.start)
                fraction = float(np.clip(local[0] / beam.length, 0, 1))
                gap = float(np.linalg.norm(local - [fraction * beam.length, 0, 0]))
                if gap < distance:
                    nearest = self._ride(beam, fraction, ca.SX(0))
                    distance = gap
        return nearest

    def balancer_travel(self, joint: Joint) -> ca.SX:
        """What a joint's balancer acts along: the joint's position, or the spring's length."""
        assert joint.balancer is not None
        if joint.balancer.ends is None:
            return self.joint_positions[joint.name]
        start, end = map(Transform.from_rpy, joint.balancer.ends)
        first = self._mount(joint.parent, joint.name).moved(start)
        second = self.links[joint.child].moved(end)
        fork = first.common_ancestor(second)
        span = second.pose(fork).position - first.pose(fork).position
        return ca.sqrt(ca.sumsqr(span) + _SHORTEST**2)

    def _mount(self, link: str, rider: str) -> Frame:
        """A link's frame as it carries one `rider`: a joint or a mass that is attached to it."""
        return self._riders.get((link, rider), self._mounts[link])

    def _placement(self, prefix: str) -> Transform:
        values = [self._values[prefix + axis] for axis in PLACEMENT]
        return Transform.from_rpy(values[:3], values[3:])

    def _is_flexible(self, spring: str) -> bool:
        value = self._values.get(spring, np.inf)
        return not self._rigid and (isinstance(value, ca.SX) or value < np.inf)

    def _add(self, coordinate: Coordinate) -> ca.SX:
        self.coordinates.append(coordinate)
        return coordinate.symbol

    def _add_spring(
        self, joint: Joint, key: str, linear: bool, reverse: float | None = None
    ) -> ca.SX:
        """The deflection of one of a joint's springs, or zero if it is rigid."""
        spring = f"{joint.name}.{key}"
        if not self._is_flexible(spring):
            return ca.SX(0)
        symbol = ca.SX.sym("e")
        stiffness = self._values[spring]
        damping = joint.damping if "stiffness" in key else None
        if damping is None:
            damping = self._description.damping_time * stiffness
        if reverse is not None:
            stiffness = ca.if_else(symbol < 0, reverse, stiffness)
        scale = self._size if linear else 1.0
        return self._add(
            Coordinate("elastic", joint.name, symbol, scale, spring, stiffness, damping)
        )

    def _add_transmission(self, joint: Joint, linear: bool) -> ca.SX:
        """How far a driven joint's link is ahead of its motor."""
        deflection = self._add_spring(joint, "stiffness", linear, joint.reverse_stiffness)
        backlash = self._values[f"{joint.name}.backlash"]
        if self._rigid or not has_play(backlash):
            return deflection
        if deflection.is_symbolic():
            forward = ca.SX(self._values[f"{joint.name}.stiffness"])
            reverse = ca.SX(joint.reverse_stiffness or forward)
        else:
            forward = ca.SX(_RIGID_FLANK)
            reverse = forward
            scale = self._size if linear else 1.0
            spring = f"{joint.name}.backlash"
            damping = self._description.damping_time * forward
            deflection = self._add(
                Coordinate("elastic", joint.name, ca.SX.sym("e"), scale, spring, forward, damping)
            )
        half = ca.if_else(ca.SX(backlash) >= 0, backlash / 2, 0)
        self.gears[joint.name] = Gear(deflection, half, (forward, reverse))
        return deflection

    def _joint_position(self, joint: Joint) -> ca.SX:
        """A link's position on its joint, in rad or m, adding the coordinates that it needs.

        For a driven joint: command + servo deflection + gear deflection + transmission error.
        """
        name = joint.name
        linear = joint.kind == "prismatic"
        scale = self._size if linear else 1.0
        if joint.mimic:
            mimic = joint.mimic
            return mimic.multiplier * self.joint_positions[mimic.joint] + mimic.offset
        if joint.actuated:
            command = self._commands[name]
            self.encoders[name] = command + self._add_spring(joint, "servo_stiffness", linear)
            deflection = self._add_transmission(joint, linear)
            error = self._values[f"{name}.zero"] + harmonics(joint.transmission_error, command)
            return self.encoders[name] + deflection + error
        if name not in self._looped:
            return joint.rest + self._add_spring(joint, "stiffness", linear)
        spring = f"{name}.stiffness" if joint.stiffness else ""
        stiffness = self._values.get(spring, 0.0)
        damping = joint.damping or 0.0
        symbol = ca.SX.sym("p")
        return self._add(
            Coordinate("passive", name, symbol, scale, spring, stiffness, damping, joint.rest)
        )

    def _add_joint(self, joint: Joint) -> Frame:
        """The child link's frame: after the joint's origin, placement error, springs and motion."""
        frame = self._mount(joint.parent, joint.name)
        frame = frame.moved(Transform.from_rpy(joint.xyz, joint.rpy))
        frame = frame.moved(self._placement(f"{joint.name}."))
        for index, key in enumerate(TASK_AXES):
            linear = key in AXES
            deflection = self._add_spring(joint, f"spring_{key}", linear)
            frame = self._move(frame, np.eye(3)[index % 3], deflection, linear)
        if joint.kind == "fixed":
            return frame
        position = self.joint_positions[joint.name]
        return self._move(frame, np.array(joint.axis), position, joint.kind == "prismatic")

    def _move(self, frame: Frame, axis: Array, amount: ca.SX, linear: bool) -> Frame:
        """A frame that slides along, or turns about, an axis of `frame`."""
        if linear:
            motion = Transform(identity(), constant(axis) * amount)
        else:
            motion = Transform(rotation_about(axis, amount), zeros(3))
        used = [c.symbol for c in self.coordinates if c.owner in self._description.joints]
        present = {symbol.element_hash() for symbol in ca.symvar(ca.SX(amount))}
        own = column(symbol for symbol in used if symbol.element_hash() in present)
        if not own.numel():
            if not ca.depends_on(amount, self._held):
                return frame.moved(motion)
            # A segment of its own lets a loop that rides on a held joint close in a turning frame.
            self.segments.append(Segment(frame.segment, frame.offset @ motion))
            return Frame(self.segments[-1])
        along = constant(axis)
        rates = (zeros(3), frame.offset.rotation @ along) if linear else (along, zeros(3))
        self.segments.append(Segment(frame.segment, frame.offset @ motion, own, amount, *rates))
        return Frame(self.segments[-1])

    def _add_link(self, name: str, frame: Frame, joint: Joint | None) -> None:
        """Add a link's beams one after the other, and then its mass."""
        link = self._description.links[name]
        beams = [beam for beam in self._description.beams.values() if beam.link == name]
        self.links[name] = frame
        carrier = frame
        distance = np.inf
        for beam in beams:
            travel = ca.SX(0)
            if beam.follows_travel and joint is not None:
                travel = self.joint_positions[joint.name] * np.sign(beam.axes[:, 0] @ joint.axis)
            self._add_beam(beam, frame, travel)
            for rider, fraction in beam.carries.items():
                self._riders[name, rider] = self._ride(beam, fraction, travel)
            if beam.mass_per_length is None:  # the URDF's mass rides on the nearest cross-section
                center = beam.axes.T @ (link.center - beam.start)
                fraction = float(np.clip(center[0] / beam.length, 0, 1))
                if (gap := np.linalg.norm(center - [fraction * beam.length, 0, 0])) < distance:
                    distance = float(gap)
                    carrier = self._ride(beam, fraction, travel)
            frame = self._ride(beam, 1.0, travel)
        self._mounts[name] = frame
        if all(beam.mass_per_length is None for beam in beams):
            body = Inertia(ca.SX(link.mass), zeros(3), ca.SX(link.inertia))
            carrier.moved(Transform.from_rpy(link.center)).add_mass(body)

    def _add_beam(self, beam: Beam, frame: Frame, travel: ca.SX) -> None:
        """Add a beam's elements. `travel` is the length in m that a sliding joint adds to it."""
        shapes = {"EA": UNIFORM, "GJ": UNIFORM, "EIy": CUBIC, "EIz": CUBIC}
        if beam.modes:
            along_y, along_z = (modal_shapes(beam.ends, count) for count in beam.modes)
            shapes.update(EIy=along_z, EIz=along_y)
        shapes = {key: s for key, s in shapes.items() if self._is_flexible(f"{beam.name}.{key}")}
        density = self._values.get(f"{beam.name}.mass_per_length", 0.0)
        axes = constant(beam.axes)
        frame = frame.moved(Transform(axes, ca.SX(beam.start) - axes[:, 0] * travel))
        self.beams[beam.name] = []
        for start, end in itertools.pairwise(self._nodes(beam) if shapes else [0.0, 1.0]):
            if start > 0:
                frame = self._station_frame(beam.name, start)
            length = (beam.length + travel) * (end - start)
            amplitudes = {
                key: column(self._add_shape(beam, key, length) for _ in shape.T)
                for key, shape in shapes.items()
            }
            masses = (density * length, beam.polar_inertia_per_length * length)
            element = Element(length, *masses, shapes, amplitudes, (start, end))
            self.segments.append(Segment(frame.segment, frame.offset, element=element))
            self.beams[beam.name].append(self.segments[-1])

    def _nodes(self, beam: Beam) -> list[float]:
        """Fractions at which elements meet. Left to choose, it puts one under every rider."""
        if beam.modes or beam.elements:
            return np.linspace(0, 1, (beam.elements or 1) + 1).tolist()
        even = np.linspace(0, 1, self._default_elements + 1)
        return np.unique(np.round([*even, *beam.carries.values()], _NODE_DECIMALS)).tolist()

    def _add_shape(self, beam: Beam, key: str, length: ca.SX) -> ca.SX:
        """A coordinate of an element. Its stiffness is EA L for strain, else EI / L or GJ / L."""
        spring = f"{beam.name}.{key}"
        stiffness = self._values[spring] * (length if key == "EA" else 1 / length)
        damping = beam.damping_time * stiffness
        symbol = ca.SX.sym("e")
        return self._add(Coordinate("elastic", beam.name, symbol, 1.0, spring, stiffness, damping))

    def _station_frame(self, beam: str, fraction: float) -> Frame:
        root, transform, gibbs, spin = self.station(beam, fraction)
        assert root.element is not None
        own = root.element.coordinates
        if not own.numel():
            return Frame(root, transform)
        rates = ca.horzcat(spin, zeros(3, 3)), ca.horzcat(zeros(3, 3), identity())
        chart = ca.vertcat(gibbs, transform.position)
        self.segments.append(Segment(root, transform, own, chart, *rates, is_station=True))
        return Frame(self.segments[-1])

    def _ride(self, beam: Beam, fraction: float, travel: ca.SX) -> Frame:
        """The link's frame as the cross-section at `fraction` carries it."""
        along = (beam.length + travel) * fraction - travel if fraction < 1 else beam.length
        axes = constant(beam.axes)
        section = Transform(axes, ca.SX(beam.start) + axes[:, 0] * along)
        return self._station_frame(beam.name, fraction).moved(section.inverse())

    @functools.cached_property
    def elements(self) -> dict[str, list[Element]]:
        """Each beam's elements, from root to tip."""
        return {
            name: [root.element for root in roots if root.element is not None]
            for name, roots in self.beams.items()
        }
