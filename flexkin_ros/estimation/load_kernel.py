"""The load-based estimator's Gauss-Newton step.

The unknowns are a wrench at the TCP, an acceleration field on each beam, and any uncertain
parameters, all with Gaussian priors. The model maps them to an equilibrium, and that to readings.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from flexkin_ros.mechanics.kernel import Kernel
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.sweep import Sweep, not_finite, start_state
from flexkin_ros.mechanics.symbolic import Factorization, column, identity, zeros


def loaded_beams(model: Model) -> dict[str, list[int]]:
    """The beams that their own mass can bend, and the local axes along which it can."""
    directions = {"EIz": 1, "EIy": 2}
    springs = {coordinate.spring for coordinate in model.coordinates}
    return {
        name: axes
        for name, beam in model.description.beams.items()
        if beam.mass_per_length
        and (axes := [axis for key, axis in directions.items() if f"{name}.{key}" in springs])
    }


def load_kernel(model: Model, tolerance: float) -> Kernel:
    """Iterates `state` and `unknown` to the most probable ones, given `q` and `measured`.

    `unknown` is the wrench, the beams' accelerations, then the errors of the model's variables;
    `prior` holds their standard deviations. A sensor whose `weight`, 1 / uncertainty, is zero is
    left out. It stops at a step of `tolerance` rad, which the outputs take too, leaving a tenth.
    """
    sensors = list(model.description.sensors.values())
    wrench, errors = ca.SX.sym("wrench", 6), ca.SX.sym("error", len(model.variables))
    fields, spread = {}, []
    for name, axes in loaded_beams(model).items():
        spread.append(ca.SX.sym("field", len(axes), 2))
        fields[name] = zeros(3, 2)
        fields[name][axes, :] = spread[-1]
    loads = column([wrench, *map(ca.vec, spread)])
    unknown, causes = ca.vertcat(loads, errors), ca.vertcat(loads, model.variable)
    prior = ca.SX.sym("prior", unknown.numel())
    q, relaxation = ca.SX.sym("q", model.actuated.stop), ca.SX.sym("relaxation")
    measured, weight = (ca.SX.sym(name, len(sensors)) for name in ("measured", "weight"))

    sweep = Sweep(model, model.forces(fields=fields if sensors else None, wrench=wrench))
    travel = sweep.travel_towards(q)
    residual = sweep.residual + sweep.motor_residual(travel)
    by_cause = ca.jacobian(sweep.residual, causes) @ ca.diag(prior)
    by_state = ca.vertcat(ca.jacobian(model.readings, model.x), model.tcp_jacobian[:3, :])
    # One adjoint solve for each output is cheaper than one solve for each unknown.
    adjoint = sweep.solve(sweep.with_free(by_state).T).T
    direct = ca.jacobian(ca.vertcat(model.readings, model.tcp.position), causes) @ ca.diag(prior)
    response = ca.densify(direct - adjoint @ by_cause)
    seen, moves = ca.diag(weight) @ response[: len(sensors), :], response[len(sensors) :, :]

    settled = (by_state[:, model.actuated] @ travel - adjoint @ residual)[: len(sensors), 0]
    gap = model.reading_gaps(measured)
    whitened = unknown / ca.fmax(prior, 1e-30)
    innovation = weight * (gap - settled) + seen @ whitened
    spread_of_readings = Factorization(seen @ seen.T + identity(len(sensors)))
    misfit = spread_of_readings.solve(innovation)
    # Far from closure the linearisation says nothing about the loads, so they wait.
    ready = ca.sumsqr(model.gaps) + ca.sumsqr(travel * model.size) < (0.1 * model.size) ** 2
    change = (seen.T @ misfit - whitened) * ready if sensors else zeros(unknown.numel())
    step = -sweep.solve(residual + by_cause @ change)
    following, error = sweep.advance(travel, step, relaxation, tolerance)
    error += ca.sumsqr(prior[loads.numel() :, 0] * change[loads.numel() :, 0]) / tolerance**2
    next_unknown = unknown + prior * change
    explained = seen @ moves.T
    covariance = moves @ moves.T - explained.T @ spread_of_readings.solve(explained)

    nominal = ca.DM(model.nominal)
    outputs = ca.substitute(
        [model.tcp.matrix, model.deflections],
        [model.x, model.variable],
        [following[: model.count, 0], nominal + next_unknown[loads.numel() :, 0]],
    )
    parts = [following, next_unknown, error, covariance, misfit, ca.dot(misfit, innovation)]
    parts = ca.substitute(
        [*parts, *outputs, model.passive_jacobian], [model.variable], [nominal + errors]
    )
    following, next_unknown, error, covariance, misfit, surprise, tcp, deflections, loops = parts
    kernel = Kernel(
        state={"state": (sweep.state, following), "unknown": (unknown, next_unknown)},
        inputs={
            "q": q,
            "measured": measured,
            "weight": weight,
            "prior": prior,
            "load": model.load,
            "relaxation": relaxation,
        },
        outputs={
            "tcp": tcp,
            "deflections": deflections,
            "covariance": covariance,
            "misfit": misfit,
            "surprise": surprise,
            "loops": loops,
        },
        error=error + not_finite(tcp, next_unknown),
    )
    kernel.state[:] = np.concatenate([start_state(model), np.zeros(unknown.numel())])
    kernel["load"][:], kernel["relaxation"][:] = model.pack_load(), 1
    return kernel
