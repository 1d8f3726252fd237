"""Exact derivatives of an equilibrium: the tangent stiffness, and how the robot responds."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import SingularityError
from flexkin_ros.mechanics.model import Model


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
        self.model, self._values = model, values
        reactions, share = ca.SX.sym("reaction", model.gaps.numel()), ca.SX.sym("share")
        forces = share * (model.forces() - model.spring_forces) + model.spring_forces
        balance = ca.vertcat(forces + model.gap_jacobian.T @ reactions, model.gaps)
        given = ca.vertcat(model.x, reactions, model.load, model.variable)
        axes = [model.tcp.rotation[:, k] for k in range(3)]
        turn = sum(ca.skew(axis) @ ca.jacobian(axis, given) for axis in axes) / 2
        outputs = {
            "balance": balance,
            "jacobian": ca.jacobian(balance, given),
            "tcp": ca.vertcat(ca.jacobian(model.tcp.position, given), turn),
            "readings": ca.jacobian(model.readings, given),
            "springs": model.stiffness,
            "overload": model.overload,
        }
        self.kernel = model.kernel(outputs, reactions=reactions, share=share)
        self.unknowns = slice(model.free.start, balance.numel())

    def evaluate(self, state: Array, load: Array, share: float = 1.0) -> Array:
        """The imbalance, forces and then gaps, under that `share` of the load and own weight."""
        kernel, count = self.kernel, self.model.count
        kernel["x"][:], kernel["reactions"][:] = state[:count], state[count:]
        kernel["load"][:], kernel["variable"][:], kernel["share"][:] = load, self._values, share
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
        kernel, jacobian = self.kernel, self.kernel["jacobian"]
        (state_count, total), motors = jacobian.shape, self.model.actuated.stop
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
        jacobian, free = self.kernel["jacobian"], self.model.free
        stiffness, loops = jacobian[free, free], jacobian[self.model.count :, free]
        basis = np.linalg.svd(loops)[2][len(loops) :].T if len(loops) else np.eye(len(stiffness))
        if basis.size:
            roots = np.sqrt(self.kernel["springs"][free])
            basis = np.linalg.solve(np.linalg.qr(roots[:, None] * basis)[1].T, basis.T).T
        return basis, basis.T @ stiffness @ basis
