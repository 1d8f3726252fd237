"""One quasi-Newton sweep towards equilibrium: the step that the fast kernels iterate.

With the unbalanced forces r and the loops' gaps g, a sweep solves

    K Δx + Gᵀ Δλ = -r,    G Δx = -g

The forces are exact, but K is only the springs' diagonal stiffness, so a sweep costs little more
than the forces themselves. Each pass cuts the error by the ratio of load to buckling load, so it
cannot converge to an unstable equilibrium.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.symbolic import Factorization, column, largest, zeros

TOLERANCE = 1e-12  # rad, or that share of the robot's size
_RELATIVE_TOLERANCE = 5e-9  # a step is also negligible if it is this share of the deflection
_MOST_DEFLECTION_SQUARED = 1e-4  # rad²: a deflection beyond 0.01 rad loosens that no further
_PLAY_TOLERANCE = _RELATIVE_TOLERANCE / 100  # rad
LOOP_COMPLIANCE = 1e-12  # m/N: keeps pivots off zero, and vanishes from the converged answer
MAX_TRAVEL = 0.25  # rad per pass: closed loops follow the motors without leaving their branch
_MAX_STEP = 0.5  # rad per pass, of a passive joint
_MAX_PLAY_ERROR = 0.02  # rad that a wrong prediction of the play may move motors and passive joints
_IMPERFECTION = 1e-6  # rad


def start_state(model: Model) -> Array:
    """Home with no reactions, bent a little so that a perfectly straight column can buckle."""
    state = np.concatenate([model.home, np.zeros(model.gaps.numel())])
    count = len(state[model.elastic])
    # The sine makes the amounts unequal, so that no symmetry of the robot can cancel them.
    state[model.elastic] = _IMPERFECTION * (1.5 + np.sin(np.arange(count))) / 2
    return state


def limited_travel(model: Model, target: ca.SX) -> ca.SX:
    """The motors' move towards `target`, shortened to what loops can follow in one pass."""
    travel = target - model.x[model.actuated, 0]
    return travel / ca.fmax(1, largest(travel / model.scale[model.actuated]) / MAX_TRAVEL)


class Sweep:
    """Symbolic pieces of a sweep. Its unknowns are the free coordinates, then the reactions."""

    def __init__(self, model: Model, forces: ca.SX) -> None:
        self.model = model
        self.reactions = ca.SX.sym("reaction", model.gaps.numel())
        self.state = ca.vertcat(model.x, self.reactions)
        self._forces = forces + model.gap_jacobian.T @ self.reactions
        self.residual = ca.vertcat(self._forces[model.free, 0], model.gaps)
        loops = ca.sparsify(model.gap_jacobian[:, model.free])
        slack = ca.SX.eye(self.reactions.numel()) * -LOOP_COMPLIANCE
        springs = ca.diag(model.stiffness[model.free, 0])
        matrix = ca.vertcat(ca.horzcat(springs, loops.T), ca.horzcat(loops, slack))
        self._free_count = springs.size1()
        passive_count = model.passive.stop - model.passive.start
        # Passive joints may have no stiffness of their own, so they go last.
        order = [*range(passive_count, matrix.size1()), *range(passive_count)]
        self.solve = Factorization(matrix, order).solve if order else lambda right: right

    def with_free(self, matrix: ca.SX) -> ca.SX:
        """Pad a Jacobian on `x` to one on the unknowns."""
        return ca.horzcat(matrix[:, self.model.free], zeros(matrix.size1(), self.reactions.numel()))

    def motor_residual(self, travel: ca.SX) -> ca.SX:
        """How the residual changes, column by column, when the motors travel."""
        gaps = self.model.gap_jacobian[:, self.model.actuated] @ travel
        return ca.vertcat(zeros(self._free_count, travel.size2()), gaps)

    def motor_motion(self) -> ca.SX:
        """The move of every coordinate per move of each motor, under unchanged loads."""
        model = self.model
        motors = ca.SX.eye(model.actuated.stop)
        following = -self.solve(self.motor_residual(motors))
        return ca.vertcat(motors, following[: self._free_count, :])

    def travel_towards(self, target: ca.SX) -> ca.SX:
        """The motors' move in this pass: all the way, unless loops have to follow."""
        if self.reactions.numel():
            return limited_travel(self.model, target)
        return target - self.model.x[self.model.actuated, 0]

    def efforts(self, step: ca.SX) -> ca.SX:
        """The motors' efforts once `step` has updated the reactions."""
        model = self.model
        change = step[self._free_count :, 0]
        return self._forces[model.actuated, 0] + model.gap_jacobian[:, model.actuated].T @ change

    def advance(
        self, travel: ca.SX, step: ca.SX, relaxation: ca.SX, tolerance: ca.SX | float = TOLERANCE
    ) -> tuple[ca.SX, ca.SX]:
        """The next state, and an error that is at most 1 once the step is negligible.

        A `relaxation` under 1 shortens elastic steps, for springs that gravity stiffens a lot.
        """
        model = self.model
        move = ca.vertcat(travel, step[: self._free_count, 0])
        scaled = move / model.scale
        deflection_squared = ca.sumsqr(model.x[model.elastic, 0] / model.scale[model.elastic])
        counted = ca.fmin(deflection_squared, _MOST_DEFLECTION_SQUARED)
        error = ca.sumsqr(scaled) / (tolerance**2 + _RELATIVE_TOLERANCE**2 * counted)
        error += 2 * (model.overload > 1)  # an overloaded state never counts as converged
        if model.plays:
            move, play_error = self._across_play(move)
            error += (play_error / ca.fmax(tolerance, _PLAY_TOLERANCE)) ** 2
            scaled = move / model.scale
        move[model.elastic, 0] *= relaxation
        if self.reactions.numel():
            move /= ca.fmax(1, largest(scaled[model.passive, 0]) / _MAX_STEP)
        return self.state + ca.vertcat(move, step[self._free_count :, 0]), error

    def _across_play(self, linear: ca.SX) -> tuple[ca.SX, ca.SX]:
        """A move in which each play follows its own law, and how far off `linear` was, in rad."""
        model = self.model
        move = ca.SX(linear)
        for index, play in model.plays.items():
            move[index] = play.corrected(linear[index])
        indices = list(model.plays)
        play_error = largest((move - linear)[indices, 0] / model.scale[indices])
        move[: model.elastic.start, 0] /= ca.fmax(1, play_error / _MAX_PLAY_ERROR)
        return move, play_error


def not_finite(*values: ca.SX) -> ca.SX:
    """Negligible for ordinary values, but NaN or infinite if any of them is."""
    return 1e-100 * ca.sumsqr(column(ca.vec(value) for value in values))
