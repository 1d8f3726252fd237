"""Simulated touch points, and Calkins' experiment on them, for trying a robot before measuring."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.description.parameters import with_parameters
from flexkin_ros.errors import ConvergenceError
from flexkin_ros.identification.identify import Identification, identify
from flexkin_ros.identification.measurements import TOUCH_POINTS, Measurements
from flexkin_ros.identification.unknowns import choose
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics

_REACH = 1.0  # rad either side of home, or that share of the robot's size
_LEAST_DEXTERITY = 0.05  # of the size: at a singularity no move brings the tool back
_MOST_ATTEMPTS = 100  # for each touch
_NEWTON_STEPS = 8
_SMALL_STEP = 1e-6  # rad or m
_TRIAL_POSES = 200


@dataclass(frozen=True, eq=False)
class Experiment:
    """The fit, and on poses that it never saw the tool's `sag` and the `error` left of it (m)."""

    identification: Identification
    sag: Array
    error: Array

    @property
    def removed(self) -> float:
        """The share of the RMS sag that the fitted description predicts."""
        return float(1 - np.linalg.norm(self.error) / np.linalg.norm(self.sag))


def touch_points(
    statics: Statics, count: int, payloads: Sequence[float], noise: float, seed: int = 0
) -> Measurements:
    """Touches of a serial arm at random poses, the second of each missing the first by a normal
    error of `noise` (m) along each axis. The payloads (kg) take turns."""
    model = statics.model
    random = np.random.default_rng(seed)
    empty = model.pack_load()
    rows: list[tuple[Array, Array, Array]] = []
    for attempt in itertools.count():
        if len(rows) == count:
            break
        if attempt > _MOST_ATTEMPTS * (len(rows) + 1):
            raise ConvergenceError("the loaded tool cannot be brought back to a touched point")
        start = _poses(model, random, 1)[0]
        load = model.pack_load(payloads[len(rows) % len(payloads)])
        q = start
        spot = statics.solve(start, empty).tcp[:3, 3] + random.normal(0, noise, 3)
        for _ in range(_NEWTON_STEPS):
            equilibrium = statics.solve(q, load)
            jacobian = statics.sensitivity(equilibrium.state, load).motors.tcp[:3]
            if np.linalg.svd(jacobian, compute_uv=False)[-1] < _LEAST_DEXTERITY * model.size:
                break
            step = np.linalg.lstsq(jacobian, spot - equilibrium.tcp[:3, 3], rcond=None)[0]
            q = q + step
            if np.abs(step).max() < _SMALL_STEP:
                rows.append((start, q, load))
                break
    unloaded, loaded, loads = map(np.array, zip(*rows, strict=True))
    return Measurements(
        kind=TOUCH_POINTS,
        rows=np.arange(1, count + 1),
        q=loaded,
        load=loads,
        position=np.zeros((count, 3)),
        readings=np.full((count, len(model.description.sensors)), np.nan),
        unloaded_q=unloaded,
        unloaded_load=np.tile(empty, (count, 1)),
    )


def touch_point_experiment(
    truth: Description,
    payloads: Sequence[float],
    *,
    count: int = 31,
    noise: float = 1e-4,
    also_fit: Sequence[str] = (),
    seed: int = 0,
) -> Experiment:
    """Forget every stiffness, fit them and `also_fit` to simulated touch points, and try the
    result on 200 other poses, each with no payload or one of `payloads`."""
    statics = Statics(Model(truth))
    data = touch_points(statics, count, payloads, noise, seed)
    springs = [unknown.name for unknown in choose(truth, data, ["stiffness"])]
    rigid = with_parameters(truth, dict.fromkeys(springs, math.inf))
    found = identify(rigid, data, fit=[*springs, *also_fit])
    random = np.random.default_rng([seed, 1])
    q = _poses(statics.model, random, _TRIAL_POSES)
    loads = np.array(
        [statics.model.pack_load(mass) for mass in random.choice([0, *payloads], len(q))]
    )
    true, *others = (
        solver.solve_many(q, loads).tcp[:, :3, 3]
        for solver in (statics, Statics(Model(rigid)), Statics(Model(found.description)))
    )
    sag, error = (np.linalg.norm(other - true, axis=1) for other in others)
    return Experiment(found, sag, error)


def _poses(model: Model, random: np.random.Generator, count: int) -> Array:
    home = model.home[model.actuated]
    reach = _REACH * model.scale[model.actuated]
    limits = model.description.limit("lower"), model.description.limit("upper")
    low, high = np.clip([home - reach, home + reach], *limits)
    return random.uniform(low, high, (count, len(home)))
