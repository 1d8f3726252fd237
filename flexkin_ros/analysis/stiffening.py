"""Natural frequencies, and which joint or link to stiffen first."""

from __future__ import annotations

import contextlib
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from flexkin_ros.analysis.workspace import Workspace, spring_members
from flexkin_ros.arrays import Array
from flexkin_ros.errors import ConvergenceError
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.modes import MODAL_ELEMENTS, ModalAnalysis
from flexkin_ros.mechanics.statics import Statics

if TYPE_CHECKING:
    from matplotlib.figure import FigureBase

    from flexkin_ros.description.data import Description

_MODES = 6
_MODAL_POSES = 50
_DRAWN_PARTS = 12
_SAME_FREQUENCY = 1.001  # the ratio up to which two modes count as one


@dataclass(frozen=True)
class Part:
    """A joint or a beam.

    `sag_share` is the percent by which the rms sag falls when the part is 1 % stiffer, and
    `mode_share` its share of the first mode's strain energy. `mostly` is its leading parameter.
    """

    name: str
    sag_share: float
    mode_share: float
    mostly: str


@dataclass(frozen=True, eq=False)
class Stiffening:
    """Parts, best first; the modes at one pose; and the first frequency (Hz) at other poses."""

    parts: list[Part]
    frequencies: Array
    damping_ratios: Array
    first_frequencies: Array

    def data(self) -> dict[str, Any]:
        """The report for JSON, with frequencies in Hz."""
        first = self.first_frequencies
        return {
            "frequencies": self.frequencies,
            "damping_ratios": self.damping_ratios,
            "first_frequency_range": [first.min(), first.max()] if first.size else None,
            "stiffen": list(map(asdict, self.parts)),
        }

    def modes_table(self) -> tuple[list[str], list[list[str]]]:
        """A header and a row of text for each mode."""
        modes = enumerate(zip(self.frequencies, self.damping_ratios, strict=True), start=1)
        rows = [[str(k), f"{hertz:.4g}", _percent(ratio)] for k, (hertz, ratio) in modes]
        return ["mode", "frequency [Hz]", "damping [%]"], rows

    def table(self) -> tuple[list[str], list[list[str]]]:
        """A header and a row of text for each part."""
        rows = [
            [p.name, _percent(p.sag_share), _percent(p.mode_share), p.mostly] for p in self.parts
        ]
        return ["part", "of the sag [%]", "of mode 1 [%]", "mostly"], rows

    def draw(self, figure: FigureBase) -> None:
        """Bar charts of the parts' shares and of the frequencies."""
        ranking, modes = figure.subplots(1, 2)
        parts = self.parts[:_DRAWN_PARTS]
        places = np.arange(len(parts))
        ranking.barh(places - 0.2, [100 * p.sag_share for p in parts], 0.4, label="of the sag")
        ranking.barh(places + 0.2, [100 * p.mode_share for p in parts], 0.4, label="of mode 1")
        ranking.set_yticks(places, [part.name for part in parts])
        ranking.invert_yaxis()
        ranking.set(xlabel="share [%]", title="What to stiffen first")
        ranking.legend()
        numbers = np.arange(len(self.frequencies)) + 1
        modes.bar(numbers, self.frequencies, color="C2")
        modes.set_xticks(numbers)
        for number, hertz in zip(numbers, self.frequencies, strict=True):
            modes.text(number, hertz, f"{hertz:.4g}", ha="center", va="bottom")
        modes.set(xlabel="mode", ylabel="frequency [Hz]", title="Motors locked")


def rank_parts(description: Description, workspace: Workspace, q: Array, load: Array) -> Stiffening:
    """Rank by the sag over `workspace`, or by the first mode at `q` where nothing sags."""
    model = Model(description, elements=MODAL_ELEMENTS)
    modal = ModalAnalysis(Statics(model))
    first: list[float] = []
    for other in workspace.q[:_MODAL_POSES]:
        with contextlib.suppress(ConvergenceError):  # a finer mesh buckles a little sooner
            first.extend(modal.modes(other, load).frequencies[:1])
    modes = modal.modes(q, load)
    springs, members = spring_members(model)
    energy = np.zeros(model.count)
    if modes.frequencies.size:
        # A symmetric robot repeats its first frequency, and any blend of those shapes is a mode.
        shapes = modes.shapes[:, modes.frequencies < _SAME_FREQUENCY * modes.frequencies[0]]
        energy = modal.statics.tangent.kernel["springs"] * np.sum(shapes**2, axis=1)
        energy /= energy.sum()
    mode_shares = dict(zip(springs, (energy @ members).tolist(), strict=True))
    leading = workspace.sag_shares if any(workspace.sag_shares.values()) else mode_shares
    owners = {c.spring: c.owner for c in model.coordinates[model.elastic]}
    parts = []
    for name in dict.fromkeys(owners.values()):
        own = [spring for spring in springs if owners[spring] == name]
        sag, mode = (sum(shares[s] for s in own) for shares in (workspace.sag_shares, mode_shares))
        parts.append(Part(name, sag, mode, max(own, key=leading.__getitem__)))
    parts.sort(key=lambda part: (part.sag_share, part.mode_share), reverse=True)
    lowest = modes.frequencies[:_MODES], modes.damping_ratios[:_MODES]
    return Stiffening(parts, *lowest, np.array([*first, *modes.frequencies[:1]]))


def _percent(share: float) -> str:
    return f"{round(100 * share, 1) + 0:.1f}"
