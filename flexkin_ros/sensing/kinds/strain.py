"""A strain gauge along a beam."""

from __future__ import annotations

import casadi as ca

from flexkin_ros.description.data import Description, Instrument
from flexkin_ros.sensing.kinds.base import POSITION, Kind, Signal, Situation

# The default standard deviation of the strain, in m/m.
_UNCERTAINTY = 5e-6
_GAIN_UNCERTAINTY = 0.02


class Strain(Kind):
    """The strain at (y, z) from the centre line: ε - y κz + z κy. Tension is positive."""

    def __init__(self, description: Description, instrument: Instrument) -> None:
        uncertainty = instrument.uncertainty or _UNCERTAINTY * abs(instrument.ratio)
        signal = Signal(
            name=instrument.name,
            quantity="number",
            uncertainty=uncertainty,
            field=POSITION,
            sources=(instrument.name,),
            delay=instrument.delay,
            encoder=instrument.encoder,
        )
        super().__init__(description, instrument.name, [signal])
        self.instrument = instrument
        self.gain_uncertainty = instrument.gain_uncertainty or _GAIN_UNCERTAINTY

    def readings(self, situation: Situation) -> ca.SX:
        """ratio · strain + offset, from the beam element in which the gauge lies."""
        options = self.instrument.options
        at = options.get("at", 0.0)
        elements = situation.model.structure.elements[options["beam"]]
        element = next(element for element in elements if at <= element.span[1])
        start, end = element.span
        strain = element.strain((at - start) / (end - start), *options["fibre"])
        return self.instrument.ratio * strain + self.instrument.offset

    def variances(self, situation: Situation, measured: ca.SX) -> ca.SX:
        """The usual variance, where the gain's error does not act on the offset."""
        return super().variances(situation, measured - self.instrument.offset)
