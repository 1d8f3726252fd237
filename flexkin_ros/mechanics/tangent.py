"""Exact derivatives of an equilibrium: the tangent stiffness, and how the robot responds.

The balance b(z, p) = 0 ties the free coordinates and reactions z to the motors, the load and the
variables p. By the implicit function theorem, dz/dp = -(∂b/∂z)⁻¹ ∂b/∂p.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import SingularityError
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.symbolic import column


@dataclass(frozen=True, eq=False)
class Response:
    """Derivatives of an equilibrium, with a column for each input that changes.

    `tcp` has rows of translation (m) and rotation (rad) in base axes.
    """

    tcp: Array
    readings: Array
    efforts: Array
    coordinates: Array


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The response to the motors, to each number of the load, and to the model's variables."""

    motors: Response
    load: Response
    variables: Response


class Tangent:
    """The balance of forces and loop gaps at a state, and its exact derivatives.

    `values` is the array that holds the model's variables. The methods refer to the state last
    passed to `evaluate`.
    """

    def __init__(self, model: Model, values: Array) -> None:
        self.model = model
        self._values = values
        reactions = ca.SX.sym("reaction", model.gaps.numel())
        share = ca.SX.sym("share")
        sliding = ca.SX.sym("sliding")
        sides = ca.SX.sym("side", len(model.plays))
        springs = ca.SX(model.spring_forces)
        stiffness = ca.SX(model.stiffness)
        for k, (index, play) in enumerate(model.plays.items()):
            # The same force, but with no derivative through the link's place within the play.
            stuck = play.gear_stiffness * (play.deflection - play.half * sides[k])
            springs[index] = ca.if_else(sliding, play.load, stuck)
            stiffness[index] = ca.if_else(sliding, play.stiffness, play.gear_stiffness)
        loads = model.forces(loose=True) - model.without_gears(model.spring_forces)
        forces = share * loads + springs
        balance = ca.vertcat(forces + model.gap_jacobian.T @ reactions, model.gaps)
        given = ca.vertcat(model.x, reactions, model.load, model.variable)
        axes = [model.tcp.rotation[:, k] for k in range(3)]
        # A frame's small rotation is half the sum of cross(axis, d axis) over its three axes.
        turn = sum(ca.skew(axis) @ ca.jacobian(axis, given) for axis in axes) / 2
        outputs = {
            "balance": balance,
            "jacobian": ca.jacobian(balance, given),
            "tcp": ca.vertcat(ca.jacobian(model.tcp.position, given), turn),
            "readings": ca.jacobian(model.readings, given),
            "springs": stiffness,
            "overload": model.overload,
        }
        inputs = {"reactions": reactions, "share": share}
        if model.plays:
            found = column(play.side for play in model.plays.values())
            values = ca.substitute(list(outputs.values()), [sides], [found])
            outputs = dict(zip(outputs, values, strict=True))
            inputs["sliding"] = sliding
        self.kernel = model.kernel(outputs, **inputs)
        self.unknowns = slice(model.free.start, balance.numel())

    def evaluate(
        self, state: Array, load: Array, share: float = 1.0, *, sliding: bool = False
    ) -> Array:
        """The imbalance, forces and then gaps, under that `share` of the load and own weight.

        Derivatives are for changes so small that friction keeps each link's place within its
        play. With `sliding`, the link follows its load across the play, as it does in statics.
        """
        kernel = self.kernel
        count = self.model.count
        kernel["x"][:] = state[:count]
        kernel["reactions"][:] = state[count:]
        kernel["load"][:] = load
        kernel["variable"][:] = self._values
        kernel["share"][:] = share
        if self.model.plays:
            kernel["sliding"][:] = sliding
        kernel.step()
        return kernel["balance"]

    def solve(self, right: Array) -> Array:
        """Solve the tangent system for the free coordinates and the reactions."""
        try:
            return np.linalg.solve(self.kernel["jacobian"][self.unknowns, self.unknowns], right)
        except np.linalg.LinAlgError as error:
            raise SingularityError("the robot is at a singularity") from error

    def sensitivity(self) -> Sensitivity:
        """Differentiate the equilibrium."""
        kernel = self.kernel
        jacobian = self.kernel["jacobian"]
        state_count, total = jacobian.shape
        motors = self.model.actuated.stop
        inputs = np.concatenate([np.arange(motors), np.arange(state_count, total)])
        change = np.zeros((total, len(inputs)))
        change[inputs, np.arange(len(inputs))] = 1
        change[self.unknowns] = -self.solve(jacobian[motors:, inputs])
        whole = [part @ change for part in (kernel["tcp"], kernel["readings"], jacobian[:motors])]
        whole.append(change[: self.model.count])
        variables = motors + self.model.load.numel()
        groups = slice(0, motors), slice(motors, variables), slice(variables, None)
        return Sensitivity(*(Response(*(part[:, group] for part in whole)) for group in groups))

    def locked_stiffness(self) -> tuple[Array, Array]:
        """A basis of the motions left with the motors locked, and the tangent stiffness in it.

        The basis is scaled so that the springs alone would give the identity.
        """
        jacobian = self.kernel["jacobian"]
        free = self.model.free
        stiffness = jacobian[free, free]
        loops = jacobian[self.model.count :, free]
        basis = np.linalg.svd(loops)[2][len(loops) :].T if len(loops) else np.eye(len(stiffness))
        if basis.size:
            roots = np.sqrt(self.kernel["springs"][free])
            basis = np.linalg.solve(np.linalg.qr(roots[:, None] * basis)[1].T, basis.T).T
        return basis, basis.T @ stiffness @ basis
