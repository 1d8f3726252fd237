"""The load-based estimator's Gauss-Newton step.

The model maps unknown loads to an equilibrium, and that to readings. The unknowns are of two kinds.
The *tracked* ones, θ, persist from sample to sample, and get their prior from outside: the force on
the TCP, the acceleration and rate of its vibration, and the error of the robot's compliance. The
rest, w, are new in each sample: a moment on the TCP, an acceleration field on each beam, and any
uncertain parameters. Linearised and scaled by the sensors' and the priors' standard deviations,

    y = H θ + B w + noise,    so y tells of θ the information  I = Hᵀ S⁻¹ H,  i = Hᵀ S⁻¹ y,

with S = B Bᵀ + 1. Each pass finds the most probable θ, then w, then the state that they cause.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import casadi as ca

from flexkin_ros.estimation.tracked import (
    ACCELERATION,
    COMPLIANCE,
    FORCE,
    RATE,
    TRACKED,
    VIBRATION,
    Belief,
    KnownMotion,
    bounded_compliance,
)
from flexkin_ros.mechanics.kernel import Kernel
from flexkin_ros.mechanics.kernel_store import stored
from flexkin_ros.mechanics.model import LOAD_WRENCH, PAYLOAD_MASS, Model
from flexkin_ros.mechanics.sweep import Sweep, not_finite, start_state
from flexkin_ros.mechanics.symbolic import Factorization, column, identity, zeros
from flexkin_ros.sensing.kinds import Kind, Situation

# Loads are fitted only once the loops and motors are within this share of the robot's size. Further
# off, the linearisation says nothing about them.
_NEAR_CLOSURE = 0.1
# The standard deviation of a link that may be anywhere in its play, in half plays.
_PLAY_SPREAD = 0.6
# A known direction of approach removes this share of that standard deviation.
_APPROACH_SHARE = 0.6
# This stands in for a prior of zero, to avoid dividing by it.
_TINY_PRIOR = 1e-30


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


@stored
def load_kernel(model: Model, kinds: Sequence[Kind], tolerance: float) -> Kernel:
    """Iterates `state`, `tracked` and `unknown` to the most probable, given `q` and `measured`.

    `unknown` is the moment, the beams' accelerations, then the errors of the model's variables;
    `prior` holds their standard deviations. `belief` and `motion` come from the time kernel. A
    signal's `weight` divides its noise, and zero leaves it out. The payload is the load's plus
    `extra_payload`. Iteration stops at a step of `tolerance` rad, which the outputs include.
    """
    count = sum(len(kind.signals) for kind in kinds)
    tracked = ca.SX.sym("tracked", TRACKED)
    moment = ca.SX.sym("moment", 3)
    errors = ca.SX.sym("error", len(model.variables))
    fields, amplitudes = _fields(model)
    loads = ca.vertcat(moment, amplitudes)
    unknown = ca.vertcat(loads, errors)
    causes = ca.vertcat(tracked, loads, model.variable)
    prior = ca.SX.sym("prior", unknown.numel())
    q = ca.SX.sym("q", model.actuated.stop)
    measured = ca.SX.sym("measured", count)
    weight = ca.SX.sym("weight", count)
    relaxation = ca.SX.sym("relaxation")
    extra_payload = ca.SX.sym("extra_payload")
    gate = ca.SX.sym("gate")
    belief = Belief.symbolic()
    motion = KnownMotion.symbolic(model)

    # A robot that is softer by a share bends as if its loads were larger by that share.
    wrench = ca.vertcat(tracked[FORCE], moment)
    applied = model.forces(fields=fields if count else None, wrench=wrench) - model.spring_forces
    applied += motion.forces + motion.vibration_forces @ tracked[VIBRATION]
    softness = 1 + tracked[COMPLIANCE]
    sweep = Sweep(model, softness * applied + model.spring_forces)
    travel = sweep.travel_towards(q)
    residual = sweep.residual + sweep.motor_residual(travel)

    frozen = ca.SX.sym("frozen", model.count)
    efforts = sweep.efforts(zeros(sweep.residual.numel())) / softness
    situation = Situation(
        model=model,
        frozen=frozen,
        rate=motion.rate + motion.shapes @ tracked[RATE],
        acceleration=motion.acceleration + motion.shapes @ tracked[ACCELERATION],
        efforts=ca.substitute(efforts, model.x, frozen),
        friction=motion.friction,
        friction_uncertainty=motion.friction_uncertainty,
        stiction=motion.stiction,
        wrench=model.load[LOAD_WRENCH] + wrench,
        payload=model.load[PAYLOAD_MASS],
    )
    readings = column(kind.readings(situation) for kind in kinds)
    residuals = column(
        k.residuals(situation, part) for k, part in _per_kind(kinds, measured - readings)
    )
    variances = column(k.variances(situation, part) for k, part in _per_kind(kinds, measured))
    inverse_deviation = weight / ca.sqrt(variances)

    # One adjoint solve for each output is cheaper than one solve for each unknown.
    by_state = ca.vertcat(ca.jacobian(readings, model.x), model.tcp_jacobian[:3, :])
    by_reactions = ca.vertcat(
        ca.jacobian(readings, sweep.reactions), ca.SX(3, sweep.reactions.numel())
    )
    adjoint = sweep.solve(ca.horzcat(by_state[:, model.free], by_reactions).T).T
    by_cause = ca.jacobian(sweep.residual, causes)
    direct = ca.jacobian(ca.vertcat(readings, model.tcp.position), causes)
    response = ca.densify(direct - adjoint @ by_cause)
    response = ca.horzcat(response[:, :TRACKED], response[:, TRACKED:] @ ca.diag(prior))
    sensor_jacobian = ca.diag(inverse_deviation) @ response[:count, :]
    settled = (by_state[:, model.actuated] @ travel - adjoint @ residual)[:count, 0]
    whitened = unknown / ca.fmax(prior, _TINY_PRIOR)
    innovation = inverse_deviation * (residuals - settled)
    innovation += sensor_jacobian @ ca.vertcat(tracked, whitened)

    fit = _Fit(sensor_jacobian[:, :TRACKED], sensor_jacobian[:, TRACKED:], innovation, belief)
    found, found_whitened = fit.most_probable(belief, gate)
    ready = (
        ca.sumsqr(model.gaps) + ca.sumsqr(travel * model.size) < (_NEAR_CLOSURE * model.size) ** 2
    )
    change = ca.vertcat(found - tracked, prior * (found_whitened - whitened)) * ready
    step = -sweep.solve(residual + by_cause @ change)
    following, error = sweep.advance(travel, step, relaxation, tolerance)
    error += ca.sumsqr(change[TRACKED + loads.numel() :, 0]) / tolerance**2
    next_tracked = tracked + change[:TRACKED]
    next_unknown = unknown + change[TRACKED:]

    statistics = fit.statistics(belief, response[count:, :], parameters=errors.numel())
    statistics["covariance"] += _play_covariance(model)
    nominal = ca.DM(model.nominal)
    tcp, deflections = ca.substitute(
        [model.tcp.matrix, model.deflections],
        [model.x, model.variable],
        [following[: model.count, 0], nominal + next_unknown[loads.numel() :, 0]],
    )
    parts = {
        "state": following,
        "tracked": next_tracked,
        "unknown": next_unknown,
        "error": error + not_finite(tcp, next_tracked, next_unknown),
        "tcp": tcp,
        "deflections": deflections,
        "loops": model.passive_jacobian,
        "evidence": ca.vertcat(ca.vec(fit.information), fit.evidence),
        **statistics,
    }
    old = [model.variable, frozen, model.load[PAYLOAD_MASS]]
    new = [nominal + errors, model.x, model.load[PAYLOAD_MASS] + extra_payload]
    parts = dict(zip(parts, ca.substitute([*parts.values()], old, new), strict=True))
    symbols = {"state": sweep.state, "tracked": tracked, "unknown": unknown}
    kernel = Kernel(
        state={name: (symbol, parts.pop(name)) for name, symbol in symbols.items()},
        inputs={
            "q": q,
            "measured": measured,
            "weight": weight,
            "prior": prior,
            "load": model.load,
            "extra_payload": extra_payload,
            "relaxation": relaxation,
            "gate": gate,
            "belief": belief.packed,
            "motion": motion.packed,
        },
        error=parts.pop("error"),
        outputs=parts,
    )
    kernel["state"][:] = start_state(model)
    kernel["load"][:] = model.pack_load()
    kernel["relaxation"][:] = 1
    kernel["gate"][:] = ca.inf
    return kernel


class _Fit:
    """The linear problem of one pass, in the terms of this module's equation."""

    def __init__(
        self, by_tracked: ca.SX, by_whitened: ca.SX, innovation: ca.SX, belief: Belief
    ) -> None:
        self._by_tracked = by_tracked
        self._by_whitened = by_whitened
        self._innovation = innovation
        self._spread = Factorization(by_whitened @ by_whitened.T + identity(innovation.numel()))
        self._weighted = self._spread.solve(by_tracked)
        self._weighted_innovation = self._spread.solve(innovation)
        self.information = ca.tril2symm(ca.tril(ca.densify(by_tracked.T @ self._weighted)))
        self.evidence = self._weighted.T @ innovation
        self._diffuse_fit = self._under_diffuse_prior(belief)

    def most_probable(self, belief: Belief, gate: ca.SX) -> tuple[ca.SX, ca.SX]:
        """θ and w, for the prior θ = mean + root ξ with ξ of unit variance.

        An impact contradicts that prior. As its χ² exceeds that of the diffuse prior by one to two
        times `gate`, the answer blends over to the diffuse prior's.
        """
        root = belief.root
        normal = Factorization(root.T @ self.information @ root + identity(root.size2()))
        gradient = root.T @ (self.evidence - self.information @ belief.mean)
        found = belief.mean + root @ normal.solve(gradient)
        _, _, centre, diffuse_estimate = self._diffuse_fit
        excess = self._chi_square(found, belief.mean) - self._chi_square(diffuse_estimate, centre)
        found += ca.fmin(ca.fmax(excess / gate - 1, 0), 1) * (diffuse_estimate - found)
        found[COMPLIANCE] = bounded_compliance(found[COMPLIANCE], belief.diffuse[COMPLIANCE])
        return found, self._by_whitened.T @ self._misfit(found)

    def _under_diffuse_prior(self, belief: Belief) -> tuple[ca.SX, Factorization, ca.SX, ca.SX]:
        """That prior's root, its normal equations, its mean, and the most probable θ."""
        diffuse = ca.diag(belief.diffuse)
        centre = zeros(TRACKED)
        centre[VIBRATION] = belief.mean[VIBRATION]
        normal = Factorization(diffuse @ self.information @ diffuse + identity(TRACKED))
        found = centre + diffuse @ normal.solve(
            diffuse @ (self.evidence - self.information @ centre)
        )
        return diffuse, normal, centre, found

    def _chi_square(self, found: ca.SX, mean: ca.SX) -> ca.SX:
        """The χ² of the innovation under a prior with this `mean`, given the most probable θ."""
        return ca.dot(self._misfit(found), self._innovation - self._by_tracked @ mean)

    def statistics(self, belief: Belief, tcp_jacobian: ca.SX, parameters: int) -> dict[str, ca.SX]:
        """The TCP's covariance and the misfits that this sample alone supports.

        They use the diffuse prior. Sensors' errors are partly systematic, so averaging them over
        time would overstate the accuracy.
        """
        diffuse, normal, centre, found = self._diffuse_fit
        misfit = self._misfit(found)
        of_whitened = tcp_jacobian[:, TRACKED:]
        cross_covariance = self._by_whitened @ of_whitened.T
        of_tracked = (tcp_jacobian[:, :TRACKED] - cross_covariance.T @ self._weighted) @ diffuse
        covariance = of_whitened @ of_whitened.T - cross_covariance.T @ self._spread.solve(
            cross_covariance
        )
        covariance += of_tracked @ normal.solve(of_tracked.T)
        axes = identity(TRACKED)[:, FORCE]
        return {
            "covariance": covariance,
            "force_share": axes.T @ normal.solve(axes),
            "misfit": misfit,
            "surprise": self._chi_square(found, centre),
            **self._steady_misfit(belief, centre, parameters),
        }

    def _misfit(self, tracked: ca.SX) -> ca.SX:
        """S⁻¹ (y - H θ): what is left of each reading, in its standard deviations."""
        return self._weighted_innovation - self._weighted @ tracked

    def _steady_misfit(self, belief: Belief, centre: ca.SX, parameters: int) -> dict[str, ca.SX]:
        """The misfit without the beams' accelerations.

        Those can hide a sensor's error in one sample, but they average to zero over many.
        """
        white = self._by_whitened
        persistent = ca.horzcat(white[:, :3], white[:, white.size2() - parameters :])
        causes = ca.horzcat(self._by_tracked @ ca.diag(belief.diffuse), persistent)
        spread = Factorization(causes @ causes.T + identity(causes.size1()))
        return {"steady_misfit": spread.solve(self._innovation - self._by_tracked @ centre)}


def _fields(model: Model) -> tuple[dict[str, ca.SX], ca.SX]:
    """An acceleration along each loaded beam, at its middle and rising to its tip."""
    fields = {}
    amplitudes = []
    for name, axes in loaded_beams(model).items():
        amplitudes.append(ca.SX.sym("field", len(axes), 2))
        fields[name] = zeros(3, 2)
        fields[name][axes, :] = amplitudes[-1]
    return fields, column(map(ca.vec, amplitudes))


def _per_kind(kinds: Sequence[Kind], rows: ca.SX) -> Iterator[tuple[Kind, ca.SX]]:
    start = 0
    for kind in kinds:
        yield kind, rows[start : start + len(kind.signals)]
        start += len(kind.signals)


def _play_covariance(model: Model) -> ca.SX:
    """The covariance that backlash adds to the TCP's position, in m².

    A link that no load holds on a flank may be anywhere in its play, unless it is sensed.
    """
    if not model.backlash_joints:
        return zeros(3, 3)
    sensed = {s.joint for s in model.description.sensors.values() if s.kind == "joint"}
    unsensed = ca.DM([name not in sensed for name in model.backlash_joints])
    known = _APPROACH_SHARE * ca.fabs(model.load[model.approach])
    spread = model.play_jacobian[:3, :] @ ca.diag(
        _PLAY_SPREAD * unsensed * model.free_play * (1 - known)
    )
    return spread @ spread.T
