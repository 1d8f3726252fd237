"""Publishes a simulated robot's readings where a driver would put each of them."""

from __future__ import annotations

import math
from typing import Any

from sensor_msgs.msg import JointState

from flexkin_ros.nodes.base import RobotNode
from flexkin_ros.nodes.messages import header, message_type
from flexkin_ros.runtime.interlock import PLANT_MARK
from flexkin_ros.sensing.kinds import kinds_of
from flexkin_ros.sensing.kinds.base import EFFORT
from flexkin_ros.sensing.kinds.effort import Effort
from flexkin_ros.simulation.plant import Plant, Sample

_QUEUE_DEPTH = 100


class PlantSensors:
    """A motor's effort goes into that joint's entry, and any other reading gets its own."""

    def __init__(self, node: RobotNode, plant: Plant) -> None:
        description = node.description
        names = list(plant.names)
        self._own_topics: list[tuple[Any, Any, Any, slice]] = []
        self._entries: list[tuple[str, int, int]] = []  # field, entry, and instrument signal
        start = 0
        for kind in kinds_of(description)[len(description.sensors) :]:
            signals = slice(start, start + len(kind.signals))
            start = signals.stop
            if kind.message:
                message = message_type(kind.message)()
                publisher = node.create_publisher(type(message), kind.topic, _QUEUE_DEPTH)
                self._own_topics.append((kind, publisher, message, signals))
            elif type(kind) is Effort:
                self._entries.append((EFFORT, kind.motor, signals.start))
            else:
                self._entries.append((kind.signals[0].field, len(names), signals.start))
                names.append(kind.name)
        self._state = JointState(name=names)
        self._states = node.create_publisher(JointState, "joint_states", _QUEUE_DEPTH)

    def publish(self, sample: Sample, stamp: int) -> None:
        """Publish a sample at a stamp in ns. Joint states go last, so that no node has to wait."""
        state = self._state
        readings = sample.instruments.tolist()
        state.header = header(stamp, PLANT_MARK)
        for kind, publisher, message, signals in self._own_topics:
            message.header = state.header
            kind.write(message, readings[signals])
            publisher.publish(message)
        given = {
            "position": sample.positions,
            "velocity": sample.velocities,
            EFFORT: sample.efforts,
        }
        fields = {
            field: values.tolist() + [math.nan] * (len(state.name) - len(values))
            for field, values in given.items()
        }
        for field, entry, signal in self._entries:
            fields[field][entry] = readings[signal]
        for field, values in fields.items():
            setattr(state, field, values)
        self._states.publish(state)
