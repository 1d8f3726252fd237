"""Carries the estimate from one sample to the next: inertial loads, and a Kalman filter.

The motors' motion gives the loads of a rigid robot. The rest is taken as one mass on a spring at
the TCP, whose shapes are the robot's static responses to a force there (Ritz vectors). With d the
TCP's deflection, v and a its rate and acceleration, F the force on it and c the compliance's error,

    d = (1 + c) (d₀ + C F - A a - T v),

where d₀ is the static deflection under the known loads and motion, C the compliance, and A and T
the deflections per unit of a and v. The trapezoidal rule ties d, v and a to the last sample's:

    d = dₚ + h² a / 4,   v = vₚ + h a / 2,
    dₚ' = d + h v + h² a / 4,   vₚ' = v + h a / 2   for the next.

The filter's state is z = (dₚ, vₚ, F, c). The load kernel's θ = (F, a, v, c) is linear in it.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from flexkin_ros.estimation.tracked import (
    ACCELERATION,
    COMPLIANCE,
    FORCE,
    RATE,
    STUCK_SPREAD,
    TRACKED,
    Belief,
    KnownMotion,
    bounded_compliance,
    dry_friction,
)
from flexkin_ros.mechanics.kernel import Kernel
from flexkin_ros.mechanics.kernel_store import stored
from flexkin_ros.mechanics.model import PAYLOAD_MASS, Model
from flexkin_ros.mechanics.sweep import Sweep
from flexkin_ros.mechanics.symbolic import Factorization, identity, zeros

# A direction counts as rigid if its compliance is below this share of the trace.
_RIGID_SHARE = 1e-3
_LEAST_COMPLIANCE = 1e-12  # m/N
# Dry friction sets in as tanh(rate / this speed), in rad/s or robot sizes a second.
_SLIDING_SPEED = 0.02
# The standard deviation of a sliding motor's friction, as a share of its dry friction.
_SLIDING_SPREAD = 0.15
# At this share of a joint's top speed, the viscous friction's error is as large as the dry
# friction.
_VISCOUS_SPEED = 0.15
# The top speed of a joint that has no limit, in rad/s or robot sizes a second.
_TOP_SPEED = 3.0
# The force on the TCP and the compliance's error are random walks. In about these times, in s, each
# may change by as much as its prior.
_FORCE_TIME = 16.0
_COMPLIANCE_TIME = 100.0
# The TCP's acceleration, as found from the motors' motion, may be wrong by this share.
_ACCELERATION_ERROR = 0.02
# An accelerometer may be wrong by this share of the acceleration.
_SENSED_ERROR = 0.1
# Below this speed a link's friction is viscous, in rad/s or robot sizes a second.
_CREEP_SPEED = 1e-3
# The error of the acceleration is at least this, in m/s².
_LEAST_ERROR = 0.1
# The correlation time of that error, in s.
_ERROR_TIME = 0.02
# The time constant with which a vibration is taken to die away, in s.
_RINGING_TIME = 0.5
# The vibration may differ from the model's by this share of the TCP's acceleration.
_RINGING_SHARE = 0.3
# A vibration's rate over its acceleration, in s: about 1 / ω for a robot's lowest mode.
_RATE_PER_ACCELERATION = 0.02
# The force counts as unobserved if the trace of its resolution matrix is below this.
_UNOBSERVED_TRACE = 0.1
# This share of each variance, plus its own square, is added to keep a covariance positive.
_JITTER = 1e-9

# The filter's state, as slices of z.
_DEFLECTION = slice(0, 3)
_RATE = slice(3, 6)
_FORCE = slice(6, 9)
_COMPLIANCE = 9


@dataclass(frozen=True, eq=False)
class _Oscillator:
    """The terms of this module's first equation, in base axes.

    `static` is d₀, `compliance` C, `inertia` A and `damping` T. `deflection` is d as the last
    estimate had it. `rigid_directions` is close to a projection on the directions that do not bend.
    `carried` is the TCP's acceleration if nothing bent.
    """

    deflection: ca.SX
    static: ca.SX
    compliance: ca.SX
    inertia: ca.SX
    damping: ca.SX
    rigid_directions: ca.SX
    carried: ca.SX


@stored
def time_kernel(model: Model) -> Kernel:
    """One step of `step` s to the motors' `q`, `q_rate` and `q_acceleration`.

    It takes the load kernel's last `state`, `tracked` and `evidence`, and gives it `start`,
    `belief` and `motion`. `priors` are those on the force, the acceleration and the compliance,
    and how much of that last may be learnt. With `fresh`, it starts from the last estimate.
    `transfer` is a force that the payload now accounts for. `senses_motion` says that the sample
    has a reading of acceleration.
    """
    motors = model.actuated.stop
    q = ca.SX.sym("q", motors)
    q_rate = ca.SX.sym("rate", motors)
    q_acceleration = ca.SX.sym("acceleration", motors)
    step = ca.SX.sym("step")
    fresh = ca.SX.sym("fresh")
    extra_payload = ca.SX.sym("extra_payload")
    senses_motion = ca.SX.sym("senses_motion")
    priors = ca.SX.sym("priors", 4)
    transfer = ca.SX.sym("transfer", 3)
    force_prior, acceleration_prior, compliance_prior, learnt_prior = ca.vertsplit(priors)
    last_state = ca.SX.sym("state", model.count + model.gaps.numel())
    last_tracked = ca.SX.sym("tracked", TRACKED)
    evidence = ca.SX.sym("evidence", TRACKED * (TRACKED + 1))
    last_rates = ca.SX.sym("rates", 2 * model.count)
    activity = ca.SX.sym("activity")
    memory = _LastPrior()

    motion, oscillator = _mechanics(model, q_rate, q_acceleration, last_tracked[RATE])

    # The Kalman filter's update for the last sample, and its prediction for this one.
    information = ca.reshape(evidence[: TRACKED**2], TRACKED, TRACKED)
    resolution = _force_resolution(information[FORCE, FORCE], force_prior)
    mean, covariance = memory.corrected(information, evidence[TRACKED**2 :], step)
    start_mean, start_covariance = _from_rest(
        oscillator, last_tracked, resolution, force_prior, learnt_prior
    )
    mean = ca.if_else(fresh, start_mean, mean)
    covariance = ca.if_else(fresh, start_covariance, covariance)
    mean[_FORCE] -= transfer
    mean[_COMPLIANCE] = bounded_compliance(mean[_COMPLIANCE], compliance_prior)

    # A force that no sensor shows at rest stays zero: from an accelerometer it could only drift.
    fading = ca.fmin(step / _RINGING_TIME, 1) * (ca.trace(resolution) < _UNOBSERVED_TRACE)
    mean[_FORCE] -= fading * (identity() - resolution) @ mean[_FORCE]
    excitation = ca.norm_2(oscillator.carried) + ca.norm_2(last_tracked[ACCELERATION])
    # An accelerometer's errors must not be integrated, so with one the kinematics count for less.
    error = _ACCELERATION_ERROR * ca.norm_2(oscillator.carried) + _LEAST_ERROR
    error += senses_motion * _SENSED_ERROR * excitation
    # Add the process noise.
    covariance[_RATE, _RATE] += identity() * (2 * _ERROR_TIME * error**2 * step)
    covariance[_FORCE, _FORCE] += (
        resolution @ resolution.T * (2 * force_prior**2 * step / _FORCE_TIME)
    )
    covariance[_COMPLIANCE, _COMPLIANCE] += learnt_prior**2 * step / _COMPLIANCE_TIME
    root = _cholesky(covariance)
    expected, mapping = _tracked_from(mean, oscillator, step)

    next_activity = ca.fmax(excitation, (1 - fresh) * activity * ca.exp(-step / _RINGING_TIME))
    ringing = _RINGING_SHARE * next_activity + _LEAST_ERROR + senses_motion * acceleration_prior
    diffuse = ca.vertcat(
        ca.repmat(force_prior, 3),
        ca.repmat(ringing, 3),
        ca.repmat(ringing * _RATE_PER_ACCELERATION, 3),
        compliance_prior,
    )
    belief = Belief(expected, diffuse, mapping @ root)

    # Everything is evaluated where the last motion has carried the robot by now.
    x = last_state[: model.count]
    x += (1 - fresh) * (step * last_rates[: model.count] + step**2 / 2 * last_rates[model.count :])
    x[:motors] = q
    parts = {
        "rates": ca.vertcat(motion.rate, motion.acceleration),
        "activity": next_activity,
        "memory": ca.vertcat(mean, ca.vec(root), expected, ca.vec(mapping), step),
        "belief": belief.packed,
        "motion": motion.packed,
        "carried": oscillator.carried,
        "inertia": oscillator.inertia,
    }
    old = [model.x, model.variable, model.load[PAYLOAD_MASS]]
    new = [x, ca.SX(model.nominal), model.load[PAYLOAD_MASS] + extra_payload]
    parts = dict(zip(parts, ca.substitute([*parts.values()], old, new), strict=True))
    symbols = {"rates": last_rates, "activity": activity, "memory": memory.packed}
    return Kernel(
        state={name: (symbol, parts.pop(name)) for name, symbol in symbols.items()},
        inputs={
            "state": last_state,
            "tracked": last_tracked,
            "evidence": evidence,
            "q": q,
            "q_rate": q_rate,
            "q_acceleration": q_acceleration,
            "step": step,
            "fresh": fresh,
            "senses_motion": senses_motion,
            "priors": priors,
            "transfer": transfer,
            "load": model.load,
            "extra_payload": extra_payload,
        },
        outputs={"start": x, **parts},
    )


class _LastPrior:
    """The last sample's prior: z = mean + root ξ, and θ = expected + mapping root ξ."""

    def __init__(self) -> None:
        self._mean = ca.SX.sym("mean", TRACKED)
        self._expected = ca.SX.sym("expected", TRACKED)
        self._root = ca.SX.sym("root", TRACKED, TRACKED)
        self._mapping = ca.SX.sym("mapping", TRACKED, TRACKED)
        self._step = ca.SX.sym("step")
        parts = self._mean, ca.vec(self._root), self._expected, ca.vec(self._mapping), self._step
        self.packed = ca.vertcat(*parts)

    def corrected(self, information: ca.SX, evidence: ca.SX, step: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The mean and covariance of z after that sample's evidence, and `step` s later."""
        root = ca.tril(self._root)
        spread = self._mapping @ root
        normal = Factorization(spread.T @ information @ spread + identity(TRACKED))
        change = normal.solve(spread.T @ (evidence - information @ self._expected))
        mean = self._advanced(self._mean + root @ change, self._expected + spread @ change, step)
        moved = self._advanced(ca.densify(root), spread, step)
        return mean, moved @ normal.solve(moved.T)

    def _advanced(self, state: ca.SX, tracked: ca.SX, step: ca.SX) -> ca.SX:
        """z for the next sample, by the trapezoidal rule in this module's docstring."""
        acceleration = tracked[ACCELERATION, :]
        rate = tracked[RATE, :]
        deflection = state[_DEFLECTION, :] + self._step**2 / 4 * acceleration
        deflection += step * rate + step**2 / 4 * acceleration
        return ca.vertcat(deflection, rate + step / 2 * acceleration, state[_FORCE.start :, :])


def _mechanics(
    model: Model, q_rate: ca.SX, q_acceleration: ca.SX, ringing: ca.SX
) -> tuple[KnownMotion, _Oscillator]:
    """What the motors' motion implies, and the oscillator at the TCP.

    `ringing` is the rate of the TCP's deflection, in m/s.
    """
    sweep = Sweep(model, model.forces())
    free = model.count - model.actuated.stop
    loops = model.gaps.numel()

    def follow(motors: ca.SX, opening: ca.SX) -> ca.SX:
        """The coordinates' motion that keeps the loops closed."""
        right = sweep.motor_residual(motors) + ca.vertcat(zeros(free), opening)
        return ca.vertcat(motors, -sweep.solve(right)[:free, 0])

    symbols = ca.SX.sym("rate", model.count), ca.SX.sym("acceleration", model.count)
    jacobian = model.tcp_jacobian[:3, :]
    rate = follow(q_rate, zeros(loops))
    stacked = ca.vertcat(model.gap_jacobian, jacobian) @ symbols[0]
    bias_acceleration = ca.substitute(ca.jtimes(stacked, model.x, symbols[0]), symbols[0], rate)
    acceleration = follow(q_acceleration, bias_acceleration[:loops, 0])
    moving = ca.substitute([model.forces(symbols)], symbols, [rate, acceleration])[0]

    responses = sweep.solve(sweep.with_free(jacobian).T)
    flexibility = ca.vertcat(zeros(model.actuated.stop, 3), responses[:free, :])
    compliance = ca.tril2symm(ca.tril(ca.densify(jacobian @ flexibility)))
    floor = _RIGID_SHARE * ca.trace(compliance) + _LEAST_COMPLIANCE
    stiffness = Factorization(compliance + floor * identity()).solve(identity())
    shapes = flexibility @ stiffness
    damping = model.damping + _link_friction(model, q_rate, shapes @ ringing)
    vibration_forces = ca.horzcat(model.mass_matrix @ shapes, damping @ shapes)

    # With play, a spring's force is not its stiffness times its stretch.
    stretch = zeros(model.count)
    stretch[model.elastic, 0] = (model.stiffness * model.x)[model.elastic, 0]
    sliding = ca.tanh(q_rate / (_SLIDING_SPEED * model.scale[model.actuated]))
    friction = ca.DM(dry_friction(model))
    relative_uncertainty = _SLIDING_SPREAD + (STUCK_SPREAD - _SLIDING_SPREAD) * (
        1 - ca.fabs(sliding)
    )
    top_speed = model.description.limit("velocity")
    top_speed = np.where(
        np.isfinite(top_speed), top_speed, _TOP_SPEED * model.scale[model.actuated]
    )
    relative_uncertainty += ca.fabs(q_rate) / (_VISCOUS_SPEED * top_speed)
    motion = KnownMotion(
        friction_uncertainty=friction * relative_uncertainty,
        friction=friction * sliding,
        stiction=friction * (1 - ca.fabs(sliding)),
        rate=rate,
        acceleration=acceleration,
        forces=moving - model.forces(),
        shapes=shapes,
        vibration_forces=vibration_forces,
    )
    return motion, _Oscillator(
        deflection=flexibility.T @ stretch,
        static=flexibility.T @ (stretch - moving),
        compliance=compliance,
        inertia=flexibility.T @ vibration_forces[:, :3],
        damping=flexibility.T @ vibration_forces[:, 3:],
        rigid_directions=floor * stiffness,
        carried=jacobian @ acceleration + bias_acceleration[loops:, 0],
    )


def _link_friction(model: Model, q_rate: ca.SX, vibration: ca.SX) -> ca.SX:
    """The dry friction of links that have play, as the viscous damping f / |rate|."""
    damping = ca.SX(model.count, model.count)
    for name, index in zip(model.backlash_joints, model.play_indices, strict=True):
        motor = model.description.actuated.index(name)
        speed = (
            ca.fabs(q_rate[motor]) + ca.fabs(vibration[index]) + _CREEP_SPEED * model.scale[index]
        )
        damping[index, index] = model.plays[index].friction / speed
    return damping


def _force_resolution(information: ca.SX, prior: ca.SX) -> ca.SX:
    """The force's resolution matrix, 1 - (prior² I + 1)⁻¹, for the information I.

    It is 1 in the directions that the sensors show, and 0 in the others.
    """
    return identity() - Factorization(prior**2 * information + identity()).solve(identity())


def _from_rest(
    oscillator: _Oscillator,
    tracked: ca.SX,
    resolution: ca.SX,
    force_prior: ca.SX,
    learnt_prior: ca.SX,
) -> tuple[ca.SX, ca.SX]:
    """The mean and covariance of z after an estimate that took the robot to be at rest."""
    mean = ca.vertcat(oscillator.deflection, zeros(3), tracked[FORCE], tracked[COMPLIANCE])
    by_force = ca.vertcat(oscillator.compliance, zeros(3, 3), identity(), zeros(1, 3)) @ resolution
    by_softness = ca.vertcat(oscillator.deflection, zeros(6), 1)
    root = ca.horzcat(by_force * force_prior, by_softness * learnt_prior)
    return mean, ca.densify(root @ root.T)


def _tracked_from(mean: ca.SX, oscillator: _Oscillator, step: ca.SX) -> tuple[ca.SX, ca.SX]:
    """θ for the state `mean`, and its Jacobian."""
    softness = 1 + mean[_COMPLIANCE]
    # A rigid direction gets a mode that dies within a step.
    damping = softness * oscillator.damping + step * oscillator.rigid_directions
    inertia = softness * oscillator.inertia + step**2 / 4 * oscillator.rigid_directions
    gain = ca.inv_minor(step**2 / 4 * identity() + step / 2 * damping + inertia)
    static = oscillator.static + oscillator.compliance @ mean[_FORCE]
    acceleration = gain @ (softness * static - mean[_DEFLECTION] - damping @ mean[_RATE])
    deflection = mean[_DEFLECTION] + step**2 / 4 * acceleration
    of_acceleration = gain @ ca.horzcat(
        -identity(), -damping, softness * oscillator.compliance, deflection / softness
    )
    mapping = identity(TRACKED)
    mapping[FORCE, :] = identity(TRACKED)[_FORCE, :]
    mapping[ACCELERATION, :] = of_acceleration
    mapping[RATE, :] = identity(TRACKED)[_RATE, :] + step / 2 * of_acceleration
    rate = mean[_RATE] + step / 2 * acceleration
    return ca.vertcat(mean[_FORCE], acceleration, rate, mean[_COMPLIANCE]), mapping


def _cholesky(covariance: ca.SX) -> ca.SX:
    """The lower triangular Cholesky factor of a covariance."""
    padded = covariance + ca.diag(_JITTER * ca.diag(covariance) + _JITTER**2)
    factors = Factorization(ca.densify(padded))
    lower = factors.upper.T + ca.SX.eye(TRACKED)
    return ca.densify(lower @ ca.diag(ca.sqrt(ca.fmax(factors.pivots, 0))))
