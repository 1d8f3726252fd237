"""The fast path of compensated IK: motors and deflection converge together in one iteration."""

from __future__ import annotations

import casadi as ca
import numpy as np

from flexkin_ros.mechanics.kernel import Kernel
from flexkin_ros.mechanics.kernel_store import stored
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.sweep import Sweep, not_finite, start_state
from flexkin_ros.mechanics.symbolic import Factorization, identity, largest, rotation_vector

_MAX_TRAVEL = 0.3  # rad per pass
_TOLERANCE = 1e-11  # rad, of the last step
_DAMPING = 1e-11  # λ
_HALF_TURN = -1 + 1e-12  # the trace of a rotation by pi, with room for rounding
_POSE_TOLERANCE = 1e-16  # of the squared errors by which a target is not a rigid transform


@stored
def inverse_kernel(model: Model) -> Kernel:
    """Iterates `state`, whose first values are the motors, to the weighted best fit of `target`.

    Converging does not mean arriving. `miss` is what remains, in m and rad along base axes;
    `distance` is its weighted length, made large if `target` is no pose.

    Each pass is a damped Gauss-Newton step on the motors, (JᵀJ + λ I) Δq = Jᵀ W (miss - B s), with
    one sweep s of the other coordinates. B is the TCP's Jacobian on those, and J the weighted one
    on the motors while the loops follow. A motor that is pushed against its limit is left out.
    """
    description = model.description
    motors = model.actuated.stop
    target = ca.SX.sym("target", 4, 4)
    weights = ca.SX.sym("weights", 6)
    force = ca.SX.sym("force", model.count)
    relaxation = ca.SX.sym("relaxation")
    sweep = Sweep(model, model.forces() - force)
    elastic_step = -sweep.solve(sweep.residual)
    step_per_motor = -sweep.solve(sweep.motor_residual(identity(motors)))
    bending = sweep.with_free(model.tcp_jacobian)
    scale = ca.DM(model.scale[model.actuated])
    q = model.x[model.actuated, 0]
    jacobian = model.tcp_jacobian[:, model.actuated] + bending @ step_per_motor
    jacobian = ca.diag(weights) @ jacobian @ ca.diag(scale)
    turn = target[:3, :3] @ model.tcp.rotation.T
    miss = ca.vertcat(target[:3, 3] - model.tcp.position, rotation_vector(turn))
    miss[3] += np.pi * (ca.trace(turn) < _HALF_TURN)  # exactly half a turn has no axis
    gradient = jacobian.T @ (weights * (miss - bending @ elastic_step))

    lower, upper = (ca.DM(description.limit(side)) for side in ("lower", "upper"))
    blocked = ca.logic_or((q <= lower) * (gradient < 0), (q >= upper) * (gradient > 0))
    free = ca.diag(1 - blocked)
    normal = free @ (jacobian.T @ jacobian) @ free + _DAMPING * identity(motors)
    travel = Factorization(normal).solve(free @ gradient)
    travel *= scale / ca.fmax(1, largest(travel) / _MAX_TRAVEL)
    travel = ca.fmin(ca.fmax(q + travel, lower), upper) - q

    step = elastic_step + step_per_motor @ travel
    next_state, error = sweep.advance(travel, step, relaxation, _TOLERANCE)
    next_state[model.actuated, 0] = ca.fmin(ca.fmax(next_state[model.actuated, 0], lower), upper)
    axes = target[:3, :3]
    pose_defect = ca.sumsqr(axes.T @ axes - identity()) + ca.sumsqr(
        target[3, :].T - ca.DM([0, 0, 0, 1])
    )
    pose_defect += (ca.dot(ca.cross(axes[:, 0], axes[:, 1]), axes[:, 2]) - 1) ** 2
    kernel = Kernel(
        state={"state": (sweep.state, next_state)},
        inputs={
            "target": target,
            "weights": weights,
            "load": model.load,
            "force": force,
            "variable": model.variable,
            "relaxation": relaxation,
        },
        outputs={
            "miss": miss,
            "distance": ca.norm_2(weights * miss) + (pose_defect > _POSE_TOLERANCE),
            "loops": model.passive_jacobian,
        },
        error=error + not_finite(miss, gradient, model.load, q),
    )
    kernel.state[:] = start_state(model)
    kernel["variable"][:] = model.nominal
    kernel["load"][:] = model.pack_load()
    kernel["relaxation"][:] = 1
    return kernel
