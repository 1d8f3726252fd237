"""Sag, compliance and effort over poses drawn evenly within the joint limits.

The poses are the same in every run. A joint without limits is drawn within half a turn, or one
robot's length, of home. Poses that buckle are counted and left out. So are those where the loops
leave home's assembly mode or their limits, or have under a fifth of home's determinant.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import ConvergenceError, SingularityError
from flexkin_ros.mechanics.model import LOAD_WRENCH, Model
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.poses import pose_error

if TYPE_CHECKING:
    from matplotlib.figure import FigureBase

_MARGIN = 0.2  # of home's distance from a parallel singularity, near which sag has no bound
_DRAWS_PER_POSE = 50
_UNLIMITED = 1e4  # URDFs write a huge limit for none
_NO_SAG = 1e-11  # m: what the solver's tolerance leaves


@dataclass(frozen=True, eq=False)
class Workspace:
    """A row for each pose that carries the load; `buckled` counts those that do not.

    `points` is the rigid TCP and `deflections` the loaded one's offset from it (m, then rad).
    `compliances` is the TCP's, in its softest direction, in m/N. `sag_shares` has, for each
    spring, the percent by which the rms sag falls when that spring is 1 % stiffer.
    """

    joints: tuple[str, ...]
    q: Array
    points: Array
    deflections: Array
    efforts: Array
    compliances: Array
    sag_shares: dict[str, float]
    buckled: int

    @property
    def sags(self) -> Array:
        """The length of each pose's deflection, in m."""
        return np.linalg.norm(self.deflections[:, :3], axis=1)

    def data(self) -> dict[str, Any]:
        """The report for JSON, in SI units."""
        worst = self.sags.argmax()
        return {
            "poses": len(self.q),
            "buckled": self.buckled,
            **{name: _statistics(values) for name, values in self._measures().items()},
            "worst": {"q": self.q[worst], "xyz": self.points[worst]},
            "peak_efforts": dict(zip(self.joints, np.abs(self.efforts).max(axis=0), strict=True)),
        }

    def table(self) -> tuple[list[str], list[list[str]]]:
        """A header, and a row of statistics for each of sag, tilt and compliance."""
        units = (("mm", 1e3), ("deg", np.degrees(1)), ("µm/N", 1e6))
        rows = [
            [f"{name} [{unit}]", *(f"{round(v * scale, 8):.4g}" for v in _statistics(x).values())]
            for (name, x), (unit, scale) in zip(self._measures().items(), units, strict=True)
        ]
        return ["", *_statistics(self.sags)], rows

    def draw(self, figure: FigureBase) -> None:
        """The poses from above and from the side, coloured by their sag."""
        order = self.sags.argsort()  # the worst on top
        x, y, z = self.points[order].T
        views = (("x", "y", x, y), ("distance from the z axis", "z", np.hypot(x, y), z))
        panels = figure.subplots(1, 2)
        for axes, (across, up, *places) in zip(panels, views, strict=True):
            dots = axes.scatter(*places, c=1e3 * self.sags[order], s=14, cmap="viridis")
            axes.set(xlabel=f"{across} [m]", ylabel=f"{up} [m]")
        panels[0].set_aspect("equal", adjustable="datalim")
        figure.colorbar(dots, ax=panels, label="sag [mm]")

    def _measures(self) -> dict[str, Array]:
        tilts = np.linalg.norm(self.deflections[:, 3:], axis=1)
        return {"sag": self.sags, "tilt": tilts, "compliance": self.compliances}


def survey_workspace(statics: Statics, load: Array, count: int) -> Workspace:
    """Solve `count` poses, always the same ones. Raises if none of them carries the load."""
    model = statics.model
    springs, members = spring_members(model)
    rows = []
    gains = np.zeros(len(springs))
    failures = []
    for q, unbent in _poses(Statics(Model(model.description, rigid=True)), count):
        try:
            equilibrium = statics.solve(q, load)
            compliance = statics.sensitivity(equilibrium.state, load).load.tcp[:3, LOAD_WRENCH][
                :, :3
            ]
        except ConvergenceError as error:
            failures.append(error)
            continue
        deflection = pose_error(equilibrium.tcp, unbent)
        gains -= deflection[:3] @ _stiffening_moves(statics, equilibrium.state, members)
        rows.append(
            (q, unbent[:3, 3], deflection, equilibrium.efforts, np.linalg.norm(compliance, 2))
        )
    if not rows:
        raise failures[0] if failures else SingularityError("no pose drawn closes the loops")
    q, points, deflections, efforts, compliances = map(np.array, zip(*rows, strict=True))
    total = np.sum(deflections[:, :3] ** 2)
    shares = gains / total if total > len(rows) * _NO_SAG**2 else np.zeros(len(springs))
    by_spring = dict(zip(springs, shares.tolist(), strict=True))
    joints = model.description.actuated
    return Workspace(joints, q, points, deflections, efforts, compliances, by_spring, len(failures))


def spring_members(model: Model) -> tuple[list[str], Array]:
    """The names of the finite stiffnesses, and a mask of each one's coordinates as a column."""
    springs = list(dict.fromkeys(c.spring for c in model.coordinates[model.elastic]))
    members = [[c.spring == name for name in springs] for c in model.coordinates]
    return springs, np.array(members, dtype=float).reshape(model.count, len(springs))


def _stiffening_moves(statics: Statics, state: Array, members: Array) -> Array:
    """The TCP's move per relative rise of each stiffness, at the state last differentiated.

    Scaling a spring by 1 + e adds e times its own force, which the tangent stiffness takes up.
    """
    tangent = statics.tangent
    count = statics.model.count
    added = np.zeros((len(state), members.shape[1]))
    added[:count] = members * (tangent.kernel["springs"] * state[:count])[:, None]
    return -tangent.kernel["tcp"][:3, tangent.unknowns] @ tangent.solve(added[tangent.unknowns])


def _poses(rigid: Statics, count: int) -> Iterator[tuple[Array, Array]]:
    """Motor positions and the rigid TCP, where the loops close well and within their limits."""
    model = rigid.model
    description = rigid.model.description
    home = model.home[model.actuated]
    limits = [description.limit(s) for s in ("lower", "upper")]
    # A joint without an end is drawn within half a turn, or a robot's length, of home.
    sliding = [description.joints[name].kind == "prismatic" for name in description.actuated]
    reach = np.where(sliding, model.size, np.pi)
    lower, upper = np.where(np.abs(limits) < _UNLIMITED, limits, [home - reach, home + reach])
    passive = [description.joints[c.owner].limits for c in model.coordinates[model.passive]]
    random = np.random.default_rng(0)
    found = 0
    for _ in range(_DRAWS_PER_POSE * count):
        q = random.uniform(lower, upper)
        equilibrium = rigid.try_quickly(q, 0.0)
        if equilibrium is None or rigid.closure.margin(rigid.kernel["loops"][None])[0] < _MARGIN:
            continue
        positions = rigid.kernel.state[model.passive]
        if all(at.lower <= x <= at.upper for at, x in zip(passive, positions, strict=True)):
            yield q, equilibrium[0]
            found += 1
            if found == count:
                return


def _statistics(values: Array) -> dict[str, float]:
    rms = np.sqrt(np.mean(values**2))
    return {"min": values.min(), "median": np.median(values), "rms": rms, "max": values.max()}
