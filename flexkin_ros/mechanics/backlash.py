"""Where a link stands within its joint's play, and what force holds it there.

The link's own bearings and seals resist with a friction f. After a move in the direction a, the
gear therefore bears on the flank sign(τ - f a), where τ is the load on the link. That step is
rounded over ±f, so that the link's deflection δ is a smooth, rising function of the load:

    δ = τ / k + h S(τ / f - a),    S(u) = u (2 - |u|) within ±1, and ±1 beyond

h is half the play and k the gear's stiffness. δ is a coordinate of the model, so the law enters
it inverted, as a spring τ(δ) that is soft within the play.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import casadi as ca
import numpy as np

from flexkin_ros.arrays import Array

_OFF_CENTRE = 0.5  # of f: Newton's method on S converges from any nearer start


def _clip(value: ca.SX) -> ca.SX:
    return ca.fmin(ca.fmax(value, -1), 1)


def _side(load_ratio: ca.SX) -> ca.SX:
    """S(u), written so that its derivative is right at zero too."""
    within = _clip(load_ratio)
    return within * (2 - ca.fabs(within))


def resting_sides(loads: Array, friction: Array, approach: Array) -> Array:
    """S(τ / f - a) in numbers: where links stand within their play, from -1 to 1."""
    load_ratio = np.clip(loads / friction - approach, -1, 1)
    return load_ratio * (2 - np.abs(load_ratio))


@dataclass(frozen=True, eq=False)
class Play:
    """One joint's law, in rad and N m, or in m and N. `deflection` is the symbol δ.

    `stiffnesses` holds k under a positive and under a negative load.
    """

    deflection: ca.SX
    half: ca.SX
    friction: ca.SX
    approach: ca.SX
    stiffnesses: tuple[ca.SX, ca.SX]

    def deflection_under(self, load: ca.SX) -> ca.SX:
        """δ for the load τ."""
        return load / self.flank_stiffness(load < 0) + self.half * _side(self._load_ratio(load))

    @functools.cached_property
    def gear_stiffness(self) -> ca.SX:
        """k on the side to which the joint is loaded."""
        return self.flank_stiffness(self.deflection < self.half * _side(-self.approach))

    @functools.cached_property
    def load(self) -> ca.SX:
        """τ(δ). Within the play it is the root of a quadratic, in a form that holds at h = 0."""
        friction_twist = self.friction / self.gear_stiffness
        offset = self.deflection - friction_twist * self.approach
        depth = friction_twist + self.half - ca.fabs(offset)
        root = ca.sqrt(friction_twist**2 + 4 * self.half * ca.fmax(depth, 0))
        load_ratio = 2 * offset / (friction_twist + 2 * self.half + root)
        in_contact = self.gear_stiffness * (self.deflection - ca.sign(offset) * self.half)
        return ca.if_else(depth > 0, self.friction * (load_ratio + self.approach), in_contact)

    @functools.cached_property
    def stiffness(self) -> ca.SX:
        """dτ/dδ: that of the gear and of the rounded step in series."""
        slope = 2 * (1 - ca.fabs(_clip(self._load_ratio(self.load))))
        return 1 / (1 / self.gear_stiffness + self.half * slope / self.friction)

    @property
    def side(self) -> ca.SX:
        """S: where the link stands within the play, from -1 to 1."""
        return _side(self._load_ratio(self.load))

    @property
    def energy(self) -> ca.SX:
        """The integral of τ dδ, in J."""
        load_ratio = _clip(self._load_ratio(self.load))
        crossing = load_ratio**2 * (1 - 2 * ca.fabs(load_ratio) / 3) + self.approach * _side(
            load_ratio
        )
        return self.load**2 / (2 * self.gear_stiffness) + self.half * self.friction * crossing

    @property
    def undecided(self) -> ca.SX:
        """Half the distance between the link's places after a move either way: h under no load."""
        share = self.load / self.friction
        return self.half * (_side(share + 1) - _side(share - 1)) / 2

    def corrected(self, step: ca.SX) -> ca.SX:
        """The step in δ that really gives the load which a linearised `step` predicts.

        One that would leap across the play stops at its middle. Where a loop or a sensor dictates
        the position, the next step would otherwise leap back, for ever.
        """
        predicted = self.load + self.stiffness * step
        before = self._load_ratio(self.load)
        crosses = ca.logic_and(
            before * self._load_ratio(predicted) < 0, ca.fabs(before) > _OFF_CENTRE
        )
        load = ca.if_else(crosses, self.friction * self.approach, predicted)
        return self.deflection_under(load) - self.deflection

    def flank_stiffness(self, is_reversed: ca.SX) -> ca.SX:
        """k under a positive load, or under a negative one if `is_reversed`."""
        forward, reverse = self.stiffnesses
        return (
            forward if ca.is_equal(forward, reverse) else ca.if_else(is_reversed, reverse, forward)
        )

    def _load_ratio(self, load: ca.SX) -> ca.SX:
        """The argument of S: u = τ / f - a."""
        return load / self.friction - self.approach
