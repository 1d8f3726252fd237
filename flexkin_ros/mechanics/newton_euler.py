"""The recursive Newton-Euler algorithm for forces, and the composite-rigid-body one for mass.

Both are as in Featherstone, Rigid Body Dynamics Algorithms (2008), with beam elements added.
Here, as in tree.py, `spin` is an angular velocity and `slide` a linear one.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import casadi as ca

from flexkin_ros.mechanics.element import Element
from flexkin_ros.mechanics.symbolic import column, constant, zeros
from flexkin_ros.mechanics.tree import Coordinates, Frame, Inertia, Segment

_Work = tuple[ca.SX, ca.SX]  # positions, and the forces that act along them


@dataclass(frozen=True)
class _Motion:
    """Of a segment, in its own axes. Gravity enters as an upward acceleration of the base."""

    spin: ca.SX
    spin_rate: ca.SX
    acceleration: ca.SX

    def at(self, point: ca.SX, velocity: ca.SX, acceleration: ca.SX) -> ca.SX:
        """The acceleration of a point that moves within the segment.

        It sums the origin's, and the Euler, centripetal, Coriolis and relative accelerations.
        """
        turning = ca.cross(self.spin, ca.cross(self.spin, point) + 2 * velocity)
        return self.acceleration + ca.cross(self.spin_rate, point) + turning + acceleration


def required_forces(
    segments: Sequence[Segment],
    coordinates: Coordinates,
    gravity: ca.SX,
    wrench: tuple[Frame, ca.SX],
    motion: tuple[ca.SX, ca.SX] | None = None,
    fields: Mapping[Element, ca.SX] | None = None,
) -> ca.SX:
    """Generalised forces that balance gravity, a wrench in base axes, and inertia.

    `motion` holds the coordinates' rates and accelerations. `fields` adds to gravity on an element:
    a column of acceleration for the middle of its beam, and one for the rise from there to the tip.
    """
    rate, acceleration = motion or (zeros(coordinates.count), zeros(coordinates.count))
    forces = zeros(coordinates.count)
    motions: dict[Segment | None, _Motion] = {None: _Motion(zeros(3), zeros(3), -gravity)}
    loads: dict[Segment, ca.SX] = {}  # columns: moment about the origin, force
    work: dict[Segment, list[_Work]] = {segment: [] for segment in segments}
    for segment in segments:  # outwards: motions, and the loads that they need
        own = coordinates.indices(segment.coordinates)
        now = _child_motion(segment, motions[segment.parent], rate[own, 0], acceleration[own, 0])
        motions[segment] = now
        moment, force = segment.inertia.momentum(now.spin_rate, now.acceleration)
        moment += ca.cross(now.spin, segment.inertia.rotational @ now.spin)
        force += ca.cross(now.spin, ca.cross(now.spin, segment.inertia.moment))
        loads[segment] = ca.horzcat(moment, force)
        if (element := segment.element) is not None and not element.mass.is_zero():
            own = coordinates.indices(element.coordinates)
            changes = (rate[own, 0], acceleration[own, 0]) if motion else None
            load, element_work = _element_load(element, now, changes, (fields or {}).get(element))
            work[segment].append(element_work)
            loads[segment] += load
    frame, applied = wrench
    to_segment = frame.segment.pose().rotation.T
    force = to_segment @ applied[:3]
    moment = to_segment @ applied[3:] + ca.cross(frame.offset.position, force)
    loads[frame.segment] -= ca.horzcat(moment, force)
    for segment in reversed(segments):  # inwards: loads, and their virtual work
        if segment.parent is not None:
            carried = segment.transform.rotation @ loads[segment]
            effort = segment.spin.T @ loads[segment][:, 0] + segment.slide.T @ carried[:, 1]
            # All work on one element is gathered, so that one reverse sweep serves it.
            work[segment.parent if segment.is_station else segment].append((segment.chart, effort))
            carried[:, 0] += ca.cross(segment.transform.position, carried[:, 1])
            loads[segment.parent] += carried
        own = segment.element.coordinates if segment.element else segment.coordinates
        if own.numel() and work[segment]:
            places, efforts = (column(part) for part in zip(*work[segment], strict=True))
            forces[coordinates.indices(own), 0] += ca.jtimes(places, own, efforts, True)
    return forces


def _time_derivative(values: ca.SX, symbols: ca.SX, rate: ca.SX) -> ca.SX:
    """The rate of `values` while `symbols` change at `rate`."""
    return zeros(values.numel()) if rate.is_zero() else ca.jtimes(values, symbols, rate)


def _child_motion(segment: Segment, parent: _Motion, rate: ca.SX, acceleration: ca.SX) -> _Motion:
    to_own = segment.transform.rotation.T
    own = segment.coordinates
    speed, second_rate = (
        _time_derivative(segment.chart, own, change) for change in (rate, acceleration)
    )
    spin, slide = (ca.densify(matrix @ speed) for matrix in (segment.spin, segment.slide))
    spin_rate = segment.spin @ second_rate + _time_derivative(spin, own, rate)
    slide_rate = segment.slide @ second_rate + _time_derivative(slide, own, rate)
    inherited = to_own @ parent.spin
    return _Motion(
        inherited + spin,
        to_own @ parent.spin_rate + ca.cross(inherited, spin) + spin_rate,
        to_own @ parent.at(segment.transform.position, slide, slide_rate),
    )


def _element_load(
    element: Element, root: _Motion, changes: tuple[ca.SX, ca.SX] | None, field: ca.SX | None
) -> tuple[ca.SX, _Work]:
    """The load that an element's own mass puts on its root, and its work on the element."""
    own = element.coordinates
    along = constant([1, 0, 0])
    if changes is None and field is None:  # uniform gravity acts at the centroid
        samples = [(0.5, 1.0, element.centroid)]
    else:
        grid = zip(element.mass_fractions, element.mass_weights, strict=True)
        samples = [(at, weight, element.point(at)) for at, weight in grid]
    places = column(ca.vertcat(point, element.twist(at)) for at, _, point in samples)
    rate, acceleration = changes or (zeros(own.numel()), zeros(own.numel()))
    speeds = _time_derivative(places, own, rate)
    second_rates = _time_derivative(places, own, acceleration) + _time_derivative(speeds, own, rate)
    load = zeros(3, 2)
    efforts = []
    for k, (at, weight, point) in enumerate(samples):
        speed = speeds[4 * k : 4 * k + 4]
        second_rate = second_rates[4 * k : 4 * k + 4]
        specific_force = root.at(point, speed[:3], second_rate[:3])
        if field is not None:
            start, end = element.span
            specific_force -= field[:, 0] + field[:, 1] * (2 * (start + at * (end - start)) - 1)
        force = specific_force * (weight * element.mass)
        polar = weight * element.polar_inertia
        torque = polar * (root.spin_rate[0] + second_rate[3])
        gyroscopic = ca.cross(root.spin, along) * (polar * (root.spin[0] + speed[3]))
        load += ca.horzcat(ca.cross(point, force) + along * torque + gyroscopic, force)
        efforts += [force, torque]
    return load, (places, column(efforts))


def mass_matrix(segments: Sequence[Segment], coordinates: Coordinates) -> ca.SX:
    """The mass matrix, by composite bodies. Each element's own mass lies on its straight axis."""
    count = coordinates.count
    half = ca.SX(count, count)  # the matrix is this plus its transpose
    composite = {segment: segment.inertia for segment in segments}
    # Angular and linear momentum that each coordinate further out gives to a segment's subtree.
    momenta = {segment: ca.SX(6, count) for segment in segments}
    for segment in reversed(segments):
        if (element := segment.element) is not None:
            own = coordinates.indices(element.coordinates)
            matrix = element.inertia()
            half[own, own] += matrix[6:, 6:] / 2
            momenta[segment][:, own] += matrix[:6, 6:]
            moment = ca.inv_skew(matrix[:3, 3:6])
            composite[segment] += Inertia(element.mass, moment, matrix[:3, :3])
        if segment.parent is None:
            break
        own = coordinates.indices(segment.coordinates)
        turn = segment.transform.rotation
        motion = ca.vertcat(segment.rates[0], turn.T @ segment.rates[1])
        own_momenta = ca.vertcat(*composite[segment].momentum(motion[:3, :], motion[3:, :]))
        half[own, :] += motion.T @ momenta[segment]
        half[own, own] += ca.tril2symm(ca.tril(ca.densify(motion.T @ own_momenta))) / 2
        momenta[segment][:, own] += own_momenta
        linear = turn @ momenta[segment][3:, :]
        angular = turn @ momenta[segment][:3, :] + ca.skew(segment.transform.position) @ linear
        momenta[segment.parent] += ca.vertcat(angular, linear)
        composite[segment.parent] += composite[segment].moved(segment.transform)
    return half + half.T
