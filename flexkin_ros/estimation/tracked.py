"""What the estimator's two kernels pass to each other."""

from __future__ import annotations

import functools
from dataclasses import dataclass, fields
from typing import Any

import casadi as ca
import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.symbolic import column

# The tracked unknowns, in base axes: the force on the TCP (N), the acceleration (m/s²) and the rate
# (m/s) of the TCP's deflection, and the share by which the robot is softer than its model.
FORCE = slice(0, 3)
ACCELERATION = slice(3, 6)
RATE = slice(6, 9)
COMPLIANCE = 9
VIBRATION = slice(3, 9)
TRACKED = 10
# The standard deviation of a resting motor's friction, as a share of its dry friction.
STUCK_SPREAD = 0.8
# The compliance's error is kept within this many standard deviations of its prior.
_MOST_DEVIATIONS = 2.5


class _Packed:
    @functools.cached_property
    def packed(self: Any) -> ca.SX:
        """All parts as one column, so that one copy passes them on."""
        return column(ca.vec(ca.densify(getattr(self, part.name))) for part in fields(self))


@dataclass(eq=False)
class Belief(_Packed):
    """The prior on the tracked unknowns: their `mean`, and a square `root` of their covariance.

    `diffuse` holds the standard deviations of a second, wide prior that does not rest on the past.
    """

    mean: ca.SX
    diffuse: ca.SX
    root: ca.SX

    @classmethod
    def symbolic(cls) -> Belief:
        """A belief made of new symbols, as a kernel's input."""
        return cls(
            mean=ca.SX.sym("mean", TRACKED),
            diffuse=ca.SX.sym("diffuse", TRACKED),
            root=ca.SX.sym("root", TRACKED, TRACKED),
        )

    @staticmethod
    def at_rest(force: float, compliance: float, learnt: float) -> Array:
        """The packed belief for a robot that is taken to stand still.

        `force`, in N, and `compliance` are the priors' standard deviations. `learnt` is the part of
        the second that may be used to explain the readings.
        """
        diffuse = np.zeros(TRACKED)
        diffuse[FORCE] = force
        diffuse[COMPLIANCE] = compliance
        root = np.diag(diffuse)
        root[COMPLIANCE, COMPLIANCE] = learnt
        return np.concatenate([np.zeros(TRACKED), diffuse, root.ravel()])


@dataclass(eq=False)
class KnownMotion(_Packed):
    """What the motors' own motion implies. At rest only `friction_uncertainty` is not zero.

    `rate` and `acceleration` are those of every coordinate if nothing bent any further, and
    `forces` what that motion needs. `shapes` move the coordinates per unit of the TCP's deflection,
    and `vibration_forces` are needed per unit of its acceleration and rate. `friction` is each
    motor's dry friction, with the standard deviation `friction_uncertainty`. A motor at rest may
    also hold anything up to `stiction`.
    """

    friction_uncertainty: ca.SX
    friction: ca.SX
    stiction: ca.SX
    rate: ca.SX
    acceleration: ca.SX
    forces: ca.SX
    shapes: ca.SX
    vibration_forces: ca.SX

    @classmethod
    def symbolic(cls, model: Model) -> KnownMotion:
        """A motion made of new symbols, as a kernel's input."""
        motors = model.actuated.stop
        count = model.count
        sizes = [(motors, 1)] * 3 + [(count, 1)] * 3 + [(count, 3), (count, 6)]
        return cls(*(ca.SX.sym("motion", *size) for size in sizes))


def bounded_compliance(error: ca.SX, prior: ca.SX) -> ca.SX:
    """Clip the compliance's error, so that bad sensors cannot make the robot absurdly soft."""
    return ca.fmin(ca.fmax(error, -_MOST_DEVIATIONS * prior), _MOST_DEVIATIONS * prior)


def dry_friction(model: Model) -> Array:
    """Each motor's Coulomb friction, referred to its joint, in N or N m."""
    drives = [model.description.joints[name].drive for name in model.description.actuated]
    return np.array([drive.friction * drive.ratio for drive in drives])
