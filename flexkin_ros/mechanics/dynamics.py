"""Time stepping by the generalised-alpha method, with a fixed number of Newton iterations.

The method is Chung and Hulbert's (J. Appl. Mech., 1993), in the form that Arnold and Brüls give
for constrained systems (Multibody Syst. Dyn., 2007). Over a step h, with primes at its end,

    x' = x + h v + h² (½ - beta) a + h² beta a'
    v' = v + h (1 - gamma) a + h gamma a'
    (1 - alpha_m) a' + alpha_m a = (1 - alpha_f) ẍ' + alpha_f ẍ

and the equation of motion holds at the end. The auxiliary acceleration a is called `filtered`.
It is second order, stable for stiff beams, and holds the loops at position level. The motors are
eliminated last, which leaves a small system on which any law of actuation can act implicitly.

The spectral radius is 0.7, and a step takes two Newton iterations by default.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import casadi as ca

from flexkin_ros.mechanics.condensation import Condensation, Tie, tree_system
from flexkin_ros.mechanics.contact import Contact, Step, contact_coordinates, strikes
from flexkin_ros.mechanics.kernel import Kernel
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.sweep import LOOP_COMPLIANCE, not_finite
from flexkin_ros.mechanics.symbolic import Factorization, zeros

# Share of the highest frequencies that survives a step. Lower ones lose next to nothing.
SPECTRAL_RADIUS = 0.7
# This mass in kg resists each coordinate's change of acceleration, for the sake of massless links.
_REGULARISING_MASS = 1e-9
_CONTACT_PASSES = 3  # in each iteration: one flank lets go, the link flies, the other catches it
_EULER_STEPS = 2  # of backward Euler after an impact: one ends the motion, one the deceleration


@dataclass(frozen=True, eq=False)
class MotorProblem:
    """The motors at the end of a step, as their acceleration departs by `change` from a guess.

    They then need the effort `inertia @ change + effort`, and end at
    `position + position_gain * change` and `velocity + velocity_gain * change`.
    """

    inertia: ca.SX
    effort: ca.SX
    position: ca.SX
    velocity: ca.SX
    position_gain: ca.SX
    velocity_gain: ca.SX
    step: ca.SX
    start_position: ca.SX
    start_velocity: ca.SX

    def change_under(self, effort: ca.SX, resistance: ca.SX) -> ca.SX:
        """The change when the motors exert `effort - resistance * change`."""
        return Factorization(self.inertia + ca.diag(resistance)).solve(effort - self.effort)


@dataclass(frozen=True, eq=False)
class Actuation:
    """The motors' `change` of acceleration under a law, and the kernel parts that the law adds."""

    change: ca.SX
    inputs: Mapping[str, ca.SX]
    state: Mapping[str, tuple[ca.SX, ca.SX]] = field(default_factory=dict)
    outputs: Mapping[str, ca.SX] = field(default_factory=dict)

    def given(self, symbols: list[ca.SX], values: list[ca.SX]) -> Actuation:
        """The same answer with `symbols` replaced."""
        parts = [self.change, *(next_value for _, next_value in self.state.values())]
        found = iter(ca.substitute([*parts, *self.outputs.values()], symbols, values))
        return Actuation(
            next(found),
            self.inputs,
            {name: (own, next(found)) for name, (own, _) in self.state.items()},
            {name: next(found) for name in self.outputs},
        )


def prescribed_motion(motors: MotorProblem) -> Actuation:
    """The motors end each step at the input `q`."""
    q = ca.SX.sym("q", motors.position.numel())
    return Actuation((q - motors.position) / motors.position_gain, {"q": q})


def applied_efforts(motors: MotorProblem) -> Actuation:
    """The motors exert `push - spring * q - damper * rate`, all as at the end of the step."""
    push, spring, damper = (ca.SX.sym(name, motors.position.numel()) for name in "pkd")
    effort = push - spring * motors.position - damper * motors.velocity
    resistance = spring * motors.position_gain + damper * motors.velocity_gain
    inputs = {"push": push, "spring": spring, "damper": damper}
    return Actuation(motors.change_under(effort, resistance), inputs)


def step_kernel(
    model: Model,
    actuate: Callable[[MotorProblem], Actuation],
    outputs: Mapping[str, ca.SX] | None = None,
    iterations: int = 2,
) -> Kernel:
    """Advances `x`, `rate`, `acceleration` and `reactions` by the input `step`, in s.

    It gives the motors' `efforts`, and `outputs`, expressions in the model's `x`, at the new state.
    Its error is above 1, or NaN, once the state cannot be trusted. One iteration is a third
    cheaper, but can gain energy when undamped modes that the step does not resolve are excited.
    """
    count = model.count
    motors = model.actuated.stop
    x, rate, acceleration, filtered = (ca.SX.sym(name, count) for name in "xvaf")
    reactions = ca.SX.sym("reaction", model.gaps.numel())
    step = ca.SX.sym("step")
    radius = ca.SX.sym("radius")
    alpha_m = (2 * radius - 1) / (radius + 1)
    alpha_f = radius / (radius + 1)
    gamma = 0.5 + alpha_f - alpha_m
    beta = (gamma + 0.5) ** 2 / 4
    share = (1 - alpha_f) / (1 - alpha_m)
    position_gain = step**2 * beta * share
    velocity_gain = step * gamma * share
    next_filtered = (acceleration - alpha_m * filtered) / (1 - alpha_m)
    guess = x + step * rate + step**2 * (0.5 - beta) * filtered + step**2 * beta * next_filtered
    guess_rate = rate + step * (1 - gamma) * filtered + step * gamma * next_filtered
    euler_steps = ca.SX.sym("euler_steps")  # how many more steps are to be backward Euler
    if model.plays:
        # Across an impact that the step does not resolve, a second-order method gains energy.
        is_impact = ca.logic_or(euler_steps > 0, strikes(model, x, x + step * rate))
        euler_rate = rate + step * acceleration
        position_gain = ca.if_else(is_impact, step**2, position_gain)
        velocity_gain = ca.if_else(is_impact, step, velocity_gain)
        guess = ca.if_else(is_impact, x + step * euler_rate, guess)
        guess_rate = ca.if_else(is_impact, euler_rate, guess_rate)
        next_filtered = ca.if_else(is_impact, acceleration, next_filtered)
        share = ca.if_else(is_impact, 1, share)

    # Each motion enters as its own symbol, so that the model differentiates only what it should.
    motion = ca.SX.sym("v", count), ca.SX.sym("a", count)
    # Newton's matrix is [[M + velocity_gain D + position_gain K, Gᵀ], [G, 0]].
    # `added` is all of it but the links' mass, which `tree_system` supplies.
    inertia = model.drive_inertia + velocity_gain * model.loose_damping
    springs = model.without_gears(model.stiffness)
    inertia += ca.diag(
        position_gain * springs + _REGULARISING_MASS * model.size**2 / model.scale**2
    )
    slack = ca.SX(reactions.numel(), reactions.numel())
    if model.plays:  # the gears, which are eliminated after the loops, may be all that gives
        slack = ca.SX.eye(reactions.numel()) * (-LOOP_COMPLIANCE / position_gain)
    loops = model.gap_jacobian
    added = ca.vertcat(ca.horzcat(inertia, loops.T), ca.horzcat(loops, slack))
    matrix, steps = tree_system(model, added)
    ties = [tie for tie in steps if isinstance(tie, Tie)]
    balance = ca.cse(ca.vertcat(model.forces(motion, loose=True), model.gaps / position_gain))
    unknowns = [model.x, *motion, reactions]
    matrix, residual, *motions = ca.substitute(
        [matrix, balance, *(tie.matrix for tie in ties)],
        unknowns,
        [guess, guess_rate, acceleration, reactions],
    )
    guessed = {tie: replace(tie, matrix=at) for tie, at in zip(ties, motions, strict=True)}
    closing = slice(count, added.size1())
    residual[:count, 0] += matrix[:count, closing] @ reactions
    # Later iterations need the reactions' forces but not the loops' whole Jacobian.
    balance[:count, 0] += ca.gradient(ca.dot(model.gaps, reactions), model.x)
    kept = [*contact_coordinates(model), *range(motors)]
    condensed = Condensation(matrix, [guessed[s] if isinstance(s, Tie) else s for s in steps], kept)
    # The law is written once, on symbols that each iteration fills in.
    motor_inertia = ca.SX.sym("motor_inertia", motors, motors)
    demand = ca.SX.sym("demand", motors)
    law = actuate(
        MotorProblem(
            inertia=motor_inertia,
            effort=demand,
            position=guess[:motors, 0],
            velocity=guess_rate[:motors, 0],
            position_gain=position_gain,
            velocity_gain=velocity_gain,
            step=step,
            start_position=x[:motors, 0],
            start_velocity=rate[:motors, 0],
        )
    )

    if not model.plays:  # the inertia is then the same in each iteration, which share its factors
        law = law.given([motor_inertia], [condensed.inertia])

    def drive(inertia: ca.SX, needed: ca.SX) -> _CondensedSolution:
        actuation = law.given([motor_inertia, demand], [inertia, needed])
        efforts = inertia @ actuation.change + needed
        return _CondensedSolution(actuation, actuation.change, efforts, -efforts)

    contact_step = Step(step, x, rate, guess, guess_rate, position_gain, velocity_gain)
    solve = _Gears(model, contact_step, kept, drive).solve if model.plays else drive
    for remaining in reversed(range(iterations)):
        reduced, needed = condensed.reduce(residual)
        answer = solve(condensed.inertia, needed)
        solution = condensed.expand(reduced, answer.change)
        change = solution[:count, 0]
        if remaining:  # add what the linearisation missed, and solve again from the same guess
            reached = [guess + position_gain * change, guess_rate + velocity_gain * change]
            reached += [acceleration + change, reactions + solution[closing, 0]]
            residual += ca.substitute([balance], unknowns, reached)[0]
            residual[kept, 0] += answer.resisting
    next_x = guess + position_gain * change
    impacts = {}
    if model.plays:
        steps_left = ca.fmax(euler_steps - 1, 0)
        steps_left = ca.if_else(strikes(model, x, next_x), _EULER_STEPS, steps_left)
        impacts["euler_steps"] = (euler_steps, steps_left)
    wanted = {**(outputs or {}), "overload": model.overload}
    observed = dict(
        zip(wanted, ca.substitute([*wanted.values()], [model.x], [next_x]), strict=True)
    )
    kernel = Kernel(
        state={
            "x": (x, next_x),
            "rate": (rate, guess_rate + velocity_gain * change),
            "acceleration": (acceleration, acceleration + change),
            "filtered": (filtered, next_filtered + share * change),
            "reactions": (reactions, reactions + solution[closing, 0]),
            **impacts,
            **answer.actuation.state,
        },
        inputs={
            "step": step,
            "radius": radius,
            "load": model.load,
            "variable": model.variable,
            **answer.actuation.inputs,
        },
        error=observed.pop("overload") + not_finite(next_x),
        outputs={
            "efforts": answer.efforts,
            **answer.actuation.outputs,
            **observed,
        },
    )
    kernel["x"][:] = model.home
    kernel["variable"][:] = model.nominal
    kernel["load"][:] = model.pack_load()
    kernel["radius"][:] = SPECTRAL_RADIUS
    return kernel


@dataclass(frozen=True, eq=False)
class _CondensedSolution:
    """The condensed system's `change`, and the force with which motors and gears resist it."""

    actuation: Actuation
    change: ca.SX
    efforts: ca.SX
    resisting: ca.SX


class _Gears:
    """Solves the system condensed to the `kept` coordinates, with the gears' contact added."""

    def __init__(
        self,
        model: Model,
        step: Step,
        kept: list[int],
        drive: Callable[[ca.SX, ca.SX], _CondensedSolution],
    ) -> None:
        self._model = model
        self._kept = kept
        self._drive = drive
        self._contacts = [Contact(model, index, step) for index in model.plays]

    def solve(self, inertia: ca.SX, needed: ca.SX) -> _CondensedSolution:
        kept = self._kept
        count = self._model.count
        motors = self._model.actuated.stop
        for remaining in reversed(range(_CONTACT_PASSES)):
            forces, slopes = zip(*(contact.linearised() for contact in self._contacts), strict=True)
            force = sum(forces, zeros(count))[kept, 0]
            slope = sum(slopes, ca.SX(count, count))[kept, kept]
            every = list(range(len(kept)))
            condensed = Condensation(inertia + slope, every, every[len(kept) - motors :])
            reduced, demand = condensed.reduce(needed + force)
            driven = self._drive(condensed.inertia, demand)
            change = zeros(count)
            change[kept, 0] = condensed.expand(reduced, driven.change)
            for contact in self._contacts:
                # No flank lets go for the last pass: nothing could catch a light link after it.
                contact.revise(change, release=remaining != 1)
        resisting = force + slope @ change[kept, 0]
        resisting[len(kept) - motors :, 0] += driven.resisting
        return _CondensedSolution(driven.actuation, change[kept, 0], driven.efforts, resisting)


def inertial_kernel(model: Model) -> Kernel:
    """Gives `inertial`: the generalised force that `rate` and `acceleration` exert on the robot.

    Passed to statics or IK as `force`, it turns them into inverse dynamics. Damping is included.
    """
    motion = ca.SX.sym("v", model.count), ca.SX.sym("a", model.count)
    inertial = model.forces() - model.forces(motion)
    return model.kernel({"inertial": inertial}, rate=motion[0], acceleration=motion[1])
