"""One class for each kind of sensor. A new kind is a file here, a line below and its schema."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from flexkin_ros.description.data import Description, Instrument
from flexkin_ros.sensing.kinds.base import Kind, Signal, Situation
from flexkin_ros.sensing.kinds.effort import Effort, Torque
from flexkin_ros.sensing.kinds.imu import Imu
from flexkin_ros.sensing.kinds.position import Position
from flexkin_ros.sensing.kinds.strain import Strain
from flexkin_ros.sensing.kinds.wrench import Wrench

__all__ = ["Kind", "Signal", "Situation", "kinds_of", "owners_of", "signals_of"]

_INSTRUMENTS: dict[str, Callable[[Description, Instrument], Kind]] = {
    "effort": Effort,
    "torque": Torque,
    "imu": Imu,
    "strain": Strain,
    "wrench": Wrench,
}


def kinds_of(description: Description) -> list[Kind]:
    """Every sensor: first those of position, then the instruments."""
    kinds: list[Kind] = [Position(description, sensor) for sensor in description.sensors.values()]
    for instrument in description.instruments.values():
        kinds.append(_INSTRUMENTS[instrument.kind](description, instrument))
    return kinds


def signals_of(description: Description) -> list[Signal]:
    """The numbers in a sample's `readings`, in their order."""
    return [signal for kind in kinds_of(description) for signal in kind.signals]


def owners_of(kinds: Sequence[Kind]) -> list[Kind]:
    """For each of these sensors' signals, the sensor that gives it."""
    return [kind for kind in kinds for _ in kind.signals]
