"""Backlash within a time step: one-sided contact of the tooth flanks, and dry friction on the link.

A flank s = ±1 that touches exerts k (δ - s h) + c dδ/dt, and never pulls. Friction exerts f v / |v|
at the link's speed v. Both are linear once s and |v| are known, so a step is solved a few times,
each time with the values that the solution before it found: an active-set iteration.

k and c are the joint's stiffness and damping, and f is from link_friction.py. The flanks of a rigid
gear do not rebound. Each impact takes three steps of backward Euler (dynamics.py), which damp a
mode of ω rad/s by 1.5 (ω · step)².
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca

from flexkin_ros.mechanics.backlash import Play
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.symbolic import zeros

_CREEP = 1e-7  # rad/s at which a link that sticks reaches its full friction


@dataclass(frozen=True, eq=False)
class Step:
    """The coordinates over one time step, as their acceleration departs by `change` from a guess.

    They end at `position + position_gain * change` and `velocity + velocity_gain * change`.
    """

    duration: ca.SX
    start_position: ca.SX
    start_velocity: ca.SX
    position: ca.SX
    velocity: ca.SX
    position_gain: ca.SX
    velocity_gain: ca.SX


def contact_coordinates(model: Model) -> list[int]:
    """The coordinates, besides the motors, on which the gears' contact and friction act."""
    owners = {model.coordinates[index].owner for index in model.plays}
    positions = [model.structure.joint_positions[name] for name in owners]
    return [
        index
        for index in range(model.elastic.start, model.count)
        if any(ca.depends_on(position, model.x[index]) for position in positions)
    ]


def strikes(model: Model, start: ca.SX, end: ca.SX) -> ca.SX:
    """Whether any gear comes to a flank between two values of the coordinates."""
    struck = ca.SX(0)
    for index, play in model.plays.items():
        before, after = (_flank(play, x[index]) for x in (start, end))
        struck = ca.logic_or(struck, ca.logic_and(after != 0, after != before))
    return struck


def _flank(play: Play, deflection: ca.SX) -> ca.SX:
    """+1 or -1 on a flank, and 0 between them."""
    return ca.sign(deflection) * (ca.fabs(deflection) >= play.half)


class Contact:
    """One gear in one step. It starts from the flank and the speed that the last step left."""

    def __init__(self, model: Model, index: int, step: Step) -> None:
        self._index = index
        self._step = step
        play = model.plays[index]
        self._play = play
        coordinate = model.coordinates[index]
        self._damping = coordinate.damping
        self._creep = _CREEP * coordinate.scale
        link = model.structure.joint_positions[coordinate.owner]
        self._link_row = ca.substitute(ca.jacobian(link, model.x), model.x, step.position)
        self._first_flank = _flank(play, step.start_position[index])
        self._flank = self._first_flank
        self._speed = self._link_row @ step.start_velocity

    def linearised(self) -> tuple[ca.SX, ca.SX]:
        """The force on the coordinates at the end of the step, and its slope by `change`."""
        step = self._step
        row = self._link_row
        # As a damper of friction / speed, dry friction can only ever take energy out.
        damper = self._play.friction / ca.fmax(ca.fabs(self._speed), self._creep)
        force = ca.densify(row.T * (damper * (row @ step.velocity)))
        slope = row.T @ row * (damper * step.velocity_gain)
        push, push_slope = self._push(self._flank)
        touches = ca.fabs(self._flank)
        force[self._index] += touches * push
        slope[self._index, self._index] += touches * push_slope
        return force, slope

    def revise(self, change: ca.SX, *, release: bool) -> None:
        """Take the flank and the speed from a solution. Without `release`, no flank lets go."""
        step = self._step
        pushes = zeros(1)
        for flank in (1, -1):
            push, slope = self._push(ca.SX(flank))
            pushes += flank * (flank * (push + slope * change[self._index]) > 0)
        # A flank that pulled lets go first; only a free flight can reach the other one.
        kept = self._flank * (pushes == self._flank) if release else self._flank
        self._flank = ca.if_else(self._flank == 0, pushes, kept)
        self._speed = self._link_row @ (step.velocity + step.velocity_gain * change)

    def _push(self, flank: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The spring's and damper's force if that flank touches, and its slope by `change`."""
        step = self._step
        index = self._index
        twist = step.position[index] - flank * self._play.half
        # A gear that closes within the step has twisted only since it touched.
        was_closed = flank == self._first_flank
        rate = ca.if_else(was_closed, step.velocity[index], twist / step.duration)
        rate_gain = ca.if_else(was_closed, step.velocity_gain, step.position_gain / step.duration)
        stiffness = self._play.flank_stiffness(flank < 0)
        force = stiffness * twist + self._damping * rate
        return force, stiffness * step.position_gain + self._damping * rate_gain
