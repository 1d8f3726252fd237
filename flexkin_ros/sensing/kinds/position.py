"""An encoder on any joint, or an angle or a distance between two links."""

from __future__ import annotations

import casadi as ca

from flexkin_ros.description.data import Description, Sensor
from flexkin_ros.mechanics.symbolic import wrap
from flexkin_ros.sensing.kinds.base import POSITION, Kind, Signal, Situation


class Position(Kind):
    """A sensor of position. The model holds its reading, which statics and fits need too."""

    def __init__(self, description: Description, sensor: Sensor) -> None:
        signal = Signal(
            name=sensor.name,
            quantity="angle" if sensor.angular else "length",
            uncertainty=sensor.uncertainty,
            field=POSITION,
            sources=(sensor.name,),
            delay=sensor.delay,
            encoder=sensor.encoder,
            radian=sensor.radian(description.size),
        )
        super().__init__(description, sensor.name, [signal])

    def residuals(self, situation: Situation, differences: ca.SX) -> ca.SX:
        """The differences, wrapped to within half a turn for an angle."""
        return wrap(differences) if self.signals[0].quantity == "angle" else differences

    def readings(self, situation: Situation) -> ca.SX:
        """The model's own expression for this sensor, in rad or m."""
        return situation.model.readings[list(self.description.sensors).index(self.name)]
