"""A force and torque sensor at the wrist."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import casadi as ca

from flexkin_ros.description.data import Description, Instrument
from flexkin_ros.mechanics.model import PAYLOAD_CENTER, WRENCH
from flexkin_ros.mechanics.symbolic import Transform, identity
from flexkin_ros.mechanics.tree import Frame
from flexkin_ros.sensing.kinds.base import OWN_TOPIC, Kind, Signal, Situation, read_vectors

_UNCERTAINTY = 1.0  # N
# The moments' uncertainty is the forces' times this length, in m.
_LEVER = 0.05
_GAIN_UNCERTAINTY = 0.02


class Wrench(Kind):
    """What everything beyond it exerts on it, about its origin and in its axes.

    That is the wrench on the TCP, and the weight and inertia of the payload and of the links
    beyond the sensor's own, as point masses.
    """

    message = "geometry_msgs/msg/WrenchStamped"

    def __init__(self, description: Description, instrument: Instrument) -> None:
        force = instrument.uncertainty or _UNCERTAINTY
        signals = []
        for part in WRENCH:
            name = f"{instrument.name}_{part}"
            quantity, uncertainty = ("force", force) if "f" in part else ("moment", force * _LEVER)
            signal = Signal(
                name=name,
                quantity=quantity,
                uncertainty=uncertainty,
                field=OWN_TOPIC,
                sources=(name,),
                delay=instrument.delay,
                encoder=instrument.encoder.scaled(uncertainty / force),
            )
            signals.append(signal)
        super().__init__(description, instrument.name, signals)
        self.instrument = instrument
        self.topic = instrument.options.get("topic", instrument.name)
        self.gain_uncertainty = instrument.gain_uncertainty or _GAIN_UNCERTAINTY

    def readings(self, situation: Situation) -> ca.SX:
        """Force in N, then moment in N m, times the `ratio` and plus the biases.

        A mass m with the acceleration a adds the force m (g - a), and that force's moment.
        """
        own = self.instrument
        structure = situation.model.structure
        sensor = structure.links[own.link].moved(Transform.from_rpy(own.xyz, own.rpy)).pose()

        def lever_of(frame: Frame) -> ca.SX:
            return situation.freeze(frame.pose().position - sensor.position)

        force = situation.wrench[:3]
        moment = situation.wrench[3:] + ca.cross(lever_of(structure.tcp), force)
        for frame, mass in self._masses(situation):
            load = -mass * situation.specific_force(frame)
            force = force + load
            moment = moment + ca.cross(lever_of(frame), load)
        to_own = situation.freeze(sensor.rotation.T)
        bias = ca.DM([*own.bias, *own.moment_bias])
        return own.ratio * ca.vertcat(to_own @ force, to_own @ moment) + bias

    def read(self, message: Any) -> list[float]:
        """The force and then the torque of a message."""
        return read_vectors(message.wrench.force, message.wrench.torque)

    def write(self, message: Any, values: Sequence[float]) -> None:
        """Put the force and then the torque into a message."""
        force = message.wrench.force
        torque = message.wrench.torque
        force.x, force.y, force.z, torque.x, torque.y, torque.z = values

    def _masses(self, situation: Situation) -> Iterator[tuple[Frame, ca.SX | float]]:
        """The frame and the mass of the payload, and of each point mass beyond the sensor."""
        model = situation.model
        description = self.description
        structure = model.structure
        yield (
            structure.tcp.moved(Transform(identity(), model.load[PAYLOAD_CENTER])),
            situation.payload,
        )
        carried = self._carried_links()
        points = [(name, description.links[name]) for name in carried]
        for name, link in points:
            if link.mass:
                yield structure.links[name].moved(Transform.from_rpy(link.center)), link.mass
        for mass in description.masses.values():
            if mass.link in carried:
                yield structure.links[mass.link].moved(Transform.from_rpy(mass.xyz)), mass.mass

    def _carried_links(self) -> list[str]:
        """The links beyond the one where the sensor's chain leaves the TCP's."""
        description = self.description
        to_tool = description.chain(description.tcp.link)
        shared = [name for name in description.chain(self.instrument.link) if name in to_tool]
        beyond = to_tool[len(shared) : len(shared) + 1]
        return [link for link in description.links if set(beyond) & set(description.chain(link))]
