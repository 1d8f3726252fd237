"""How the tool's pose depends on the beams' material and cross-section."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from flexkin_ros.arrays import Array, Numbers
from flexkin_ros.description.beams import beam_entries, build_beam
from flexkin_ros.description.data import TASK_AXES, Description
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics

if TYPE_CHECKING:
    from matplotlib.figure import FigureBase

_NOT_DESIGN = ("shape", "up", "poisson_ratio")
_UNITS = ("µm",) * 3 + ("µrad",) * 3
_RELATIVE_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Effect:
    """`derivative` is the TCP's move (m) and turn (rad), in base axes, per SI unit of a parameter.

    `parameter` is a key of the beam's `section` or `material`, and `value` its present value.
    """

    beam: str
    parameter: str
    value: float
    derivative: Array


@dataclass(frozen=True, eq=False)
class DesignReport:
    """The effects at one equilibrium, with the motors held."""

    effects: list[Effect]

    def per_percent(self) -> dict[str, Array]:
        """The TCP's move and turn when a parameter grows by 1 % in all beams at once."""
        totals: dict[str, Array] = {}
        for effect in self.effects:
            change = effect.derivative * effect.value / 100
            totals[effect.parameter] = totals.get(effect.parameter, 0) + change
        return totals

    def data(self) -> dict[str, Any]:
        """The report for JSON, in SI units."""
        return {"per_percent": self.per_percent(), "effects": list(map(asdict, self.effects))}

    def table(self) -> tuple[list[str], list[list[str]]]:
        """A header and rows of text for `per_percent`."""
        header = [f"{axis} [{unit}]" for axis, unit in zip(TASK_AXES, _UNITS, strict=True)]
        rows = [
            [name, *(f"{round(value * 1e6, 6) + 0:.3g}" for value in change)]
            for name, change in self.per_percent().items()
        ]
        return ["1 % more", *header], rows

    def draw(self, figure: FigureBase) -> None:
        """Bar charts of `per_percent`."""
        totals = self.per_percent()
        changes = np.array([*totals.values()]) * 1e6
        places = np.arange(len(totals))
        for axes, first, kind in zip(figure.subplots(1, 2), (0, 3), ("move", "turn"), strict=True):
            for k in range(3):
                label = TASK_AXES[first + k]
                axes.bar(places + (k - 1) / 4, changes[:, first + k], 1 / 4, label=label)
            axes.set_xticks(places, [name.replace("_", "\n") for name in totals])
            axes.set(xlabel="1 % more in every beam", ylabel=f"TCP {kind} [{_UNITS[first]}]")
            axes.legend()


class DesignSensitivity:
    """Differentiates one robot's equilibria, for each beam that has a `section`."""

    def __init__(self, description: Description) -> None:
        self._description = description
        self._slopes = list(_section_slopes(description))

    def at(self, q: Numbers, payload: float = 0.0, wrench: Numbers | None = None) -> DesignReport:
        """The effects at `q` (rad or m), under a payload in kg and a wrench in base axes.

        By the chain rule, dTCP/dp = Σ ∂TCP/∂k ∂k/∂p over each beam's rigidities and mass k.
        """
        if not self._slopes:
            return DesignReport([])
        statics = self._statics
        model = self._statics.model
        load = model.pack_load(payload, wrench)
        response = statics.sensitivity(statics.solve(q, load).state, load).variables.tcp
        effects = []
        for beam, parameter, value, slopes in self._slopes:
            chain = [slopes.get(name, 0.0) for name in model.variables]
            effects.append(Effect(beam, parameter, value, response @ chain))
        return DesignReport(effects)

    @functools.cached_property
    def _statics(self) -> Statics:
        variables = dict.fromkeys(name for *_, slopes in self._slopes for name in slopes)
        return Statics(Model(self._description, variables=list(variables)))


def _section_slopes(description: Description) -> Iterator[tuple[str, str, float, dict[str, float]]]:
    """Each beam's design parameters and values, with the slopes of its rigidities and mass."""
    for name, (link, entry) in beam_entries(description.document).items():
        for group in ("material", "section"):
            for key, value in entry.get(group, {}).items():
                if key in _NOT_DESIGN:
                    continue
                # The difference is one-sided, so that a wall never grows past half of its section.
                step = (value or 1.0) * (-_RELATIVE_STEP if key == "wall" else _RELATIVE_STEP)
                here, near, far = (
                    _beam_properties(
                        name, link, {**entry, group: {**entry[group], key: value + k * step}}
                    )
                    for k in range(3)
                )
                slopes = {n: (4 * near[n] - 3 * here[n] - far[n]) / (2 * step) for n in here}
                yield name, key, value, slopes


def _beam_properties(name: str, link: str, entry: Mapping[str, Any]) -> dict[str, float]:
    beam = build_beam(name, link, entry, 0.0)
    properties = {**beam.rigidity, "mass_per_length": beam.mass_per_length}
    return {f"{name}.{key}": value for key, value in properties.items() if value is not None}
