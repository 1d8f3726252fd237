"""A tree of moving frames with masses on them: poses, Jacobians and inertia."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field

import casadi as ca

from flexkin_ros.mechanics.element import Element
from flexkin_ros.mechanics.symbolic import Transform, identity, zeros


@dataclass(frozen=True, eq=False)
class Inertia:
    """Mass (kg), its first moment (kg m), and its inertia about the frame's origin (kg m²)."""

    mass: ca.SX = field(default_factory=lambda: ca.SX(0))
    moment: ca.SX = field(default_factory=lambda: zeros(3))
    rotational: ca.SX = field(default_factory=lambda: zeros(3, 3))

    def __add__(self, other: Inertia) -> Inertia:
        return Inertia(
            self.mass + other.mass, self.moment + other.moment, self.rotational + other.rotational
        )

    def moved(self, transform: Transform) -> Inertia:
        """The same body in the parent frame of `transform`, by the parallel-axis theorem."""
        rotation = transform.rotation
        lever = ca.skew(transform.position)
        moment = rotation @ self.moment
        shifted = moment + self.mass * transform.position
        rotational = rotation @ self.rotational @ rotation.T
        rotational -= lever @ ca.skew(moment) + ca.skew(shifted) @ lever
        return Inertia(self.mass, shifted, ca.densify(ca.tril2symm(ca.tril(rotational))))

    def momentum(self, spin: ca.SX, velocity: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Angular and linear momentum, for each column of angular and linear velocity.

        They are I ω + cross(c, v) and m v - cross(c, ω), where c is the first moment.
        """
        cross = ca.skew(self.moment)
        return self.rotational @ spin + cross @ velocity, self.mass * velocity - cross @ spin


@dataclass(eq=False)
class Segment:
    """A frame that moves against its parent with a few coordinates.

    `chart` is the few functions of `coordinates` that place it. For the rate of each, `spin` gives
    the relative angular velocity in the segment's own axes, and `slide` the relative velocity of
    its origin in the parent's.
    A segment at the root of a beam element holds that element; a station is a cross-section of
    its parent's element, and shares its coordinates.
    """

    parent: Segment | None
    transform: Transform
    coordinates: ca.SX = field(default_factory=lambda: ca.SX(0, 1))
    chart: ca.SX = field(default_factory=lambda: ca.SX(0, 1))
    spin: ca.SX = field(default_factory=lambda: ca.SX(3, 0))
    slide: ca.SX = field(default_factory=lambda: ca.SX(3, 0))
    inertia: Inertia = field(default_factory=Inertia)
    element: Element | None = None
    is_station: bool = False
    _poses: dict[Segment | None, Transform] = field(default_factory=dict)

    @functools.cached_property
    def rates(self) -> tuple[ca.SX, ca.SX]:
        """`spin` and `slide` for the rate of each coordinate."""
        chart = ca.densify(ca.jacobian(self.chart, self.coordinates))
        return self.spin @ chart, self.slide @ chart

    def lineage(self, ancestor: Segment | None = None) -> Iterator[Segment]:
        """This segment and those above it, short of `ancestor`."""
        segment: Segment | None = self
        while segment is not None and segment is not ancestor:
            yield segment
            segment = segment.parent

    def pose(self, ancestor: Segment | None = None) -> Transform:
        """The pose in an ancestor's frame, or in the base frame."""
        above = Transform(identity(), zeros(3))
        for segment in reversed(list(self.lineage(ancestor))):
            if ancestor not in segment._poses:
                segment._poses[ancestor] = above @ segment.transform
            above = segment._poses[ancestor]
        return above


@dataclass(frozen=True, eq=False)
class Frame:
    """A frame fixed to a segment."""

    segment: Segment
    offset: Transform = field(default_factory=lambda: Transform(identity(), zeros(3)))

    def moved(self, transform: Transform) -> Frame:
        """The frame at `transform` from this one, on the same segment."""
        return Frame(self.segment, self.offset @ transform)

    def pose(self, ancestor: Segment | None = None) -> Transform:
        """The pose in an ancestor's frame, or in the base frame."""
        return self.segment.pose(ancestor) @ self.offset

    def add_mass(self, inertia: Inertia) -> None:
        """Fix a body, given in this frame, to the segment."""
        self.segment.inertia += inertia.moved(self.offset)

    def common_ancestor(self, other: Frame) -> Segment:
        """The segment at which the chains to two frames part."""
        theirs = set(other.segment.lineage())
        return next(segment for segment in self.segment.lineage() if segment in theirs)


class Coordinates:
    """A column of symbols that knows where each of them stands."""

    def __init__(self, symbols: ca.SX) -> None:
        self.symbols = symbols
        self.count = symbols.numel()
        self._index = {symbols[k].element_hash(): k for k in range(self.count)}

    def indices(self, symbols: ca.SX) -> list[int]:
        """The place of each of some symbols in the column."""
        return [self._index[symbols[k].element_hash()] for k in range(symbols.numel())]

    def jacobian(self, frame: Frame, ancestor: Segment | None = None) -> ca.SX:
        """Velocity and then angular velocity of a frame per coordinate, in an ancestor's axes."""
        matrix = zeros(6, self.count)
        point = frame.pose(ancestor).position
        for segment in frame.segment.lineage(ancestor):
            if segment.parent is not None and segment.coordinates.numel():
                pose = segment.pose(ancestor)
                spin = pose.rotation @ segment.rates[0]
                slide = segment.parent.pose(ancestor).rotation @ segment.rates[1]
                velocity = slide - ca.skew(point - pose.position) @ spin
                matrix[:, self.indices(segment.coordinates)] += ca.vertcat(velocity, spin)
        return matrix
