"""Force-driven runs: the motors exert given efforts, and no servo corrects them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from flexkin_ros.arrays import Array, Numbers, finite_array, finite_vector, non_negative
from flexkin_ros.description.data import Description
from flexkin_ros.errors import InputError
from flexkin_ros.mechanics.dynamics import applied_efforts
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.symbolic import column
from flexkin_ros.simulation.motion import Motion

MAX_STEPS = 1_000_000
_CHUNK = 500  # steps between looks for a reason to stop
_KEPT = ("x", "rate", "efforts", "tcp", "deflections")
_LIMIT_SLACK = 1e-9  # rad or m
_RANK_TOLERANCE = 1e-4
_ROUNDING = 1e-6  # of a step


@dataclass(frozen=True, eq=False)
class ForcedRun:
    """The start, and then a row for each step, in SI units.

    `q`, `rates` and `efforts` are the motors'; `tcp` is in the base frame; `deflections` is as in
    `Model`. `stopped` says why and when the run ended early, or is empty.
    """

    times: Array
    q: Array
    rates: Array
    efforts: Array
    tcp: Array
    deflections: Array
    stopped: str


class ForcedMotion:
    """Runs one robot, flexible or `rigid`, under tables of efforts. Not thread-safe."""

    def __init__(self, description: Description, *, rigid: bool = False, elements: int = 1) -> None:
        model = Model(description, rigid=rigid, elements=elements)
        self.model = model
        self.motion = Motion(model, applied_efforts)
        positions = model.structure.joint_positions
        self._joints = [description.joints[name] for name in positions]
        self._observer = model.kernel({"deflections": model.deflections})
        self._monitor = model.kernel(
            {"joints": column(positions.values()), "steering": _mobility_jacobian(model)}
        )

    def run(
        self,
        times: Numbers,
        efforts: Numbers,
        *,
        start: Numbers | None = None,
        payload: float = 0.0,
        hold: bool = False,
        spring: float = 0.0,
        damper: float = 0.0,
        step: float = 1e-3,
    ) -> ForcedRun:
        """From rest at `start`, or at home, under a row of `efforts` (N, N m) for each time (s).

        Efforts vary linearly between the rows. `hold` adds those that balance the start. A
        `spring` and a `damper` tie each motor to its start. The run stops early at a singularity
        of a closed loop, at a joint's limit, or on buckling.
        """
        model = self.model
        kernel = self.motion.kernel
        times, efforts = _checked_table(times, efforts, model.description.actuated)
        clock = _clock(times, step)
        kernel["load"][:] = model.pack_load(payload)
        kernel["step"][:] = clock[1] - clock[0]
        kernel["spring"][:] = non_negative("spring", spring)
        kernel["damper"][:] = non_negative("damper", damper)
        motors = model.home[model.actuated] if start is None else self._checked_start(start)
        equilibrium = self.motion.rest_at(motors)
        if hold:
            efforts = efforts + equilibrium.efforts
        push = np.column_stack([np.interp(clock, times, e) for e in efforts.T]) + spring * motors
        self._release(push[0])
        self._observer["x"][:] = kernel["x"]
        self._observer.step()
        first = (
            kernel["x"],
            kernel["rate"],
            efforts[0],
            equilibrium.tcp,
            self._observer["deflections"],
        )
        parts = [[np.array([value])] for value in first]
        reason = ""
        for row in range(1, len(clock), _CHUNK):
            history = self.motion.run({"push": push[row : row + _CHUNK]}, clock[1] - clock[0])
            count, reason = self._first_obstacle(np.vstack([parts[0][-1][-1], history["x"]]))
            for part, name in zip(parts, _KEPT, strict=True):
                part.append(history[name][:count])
            reason = reason or history.stopped
            if reason:
                break
        x, rates, exerted, tcp, deflections = map(np.concatenate, parts)
        stopped = f"{reason} at {clock[len(x)]:.4g} s" if reason else ""
        q = x[:, model.actuated]
        rates = rates[:, model.actuated]
        return ForcedRun(clock[: len(x)], q, rates, exerted, tcp, deflections, stopped)

    def _checked_start(self, start: Numbers) -> Array:
        description = self.model.description
        motors = finite_vector("start", start, description.actuated)
        limits = description.limit("lower"), description.limit("upper")
        for name, position, lower, upper in zip(description.actuated, motors, *limits, strict=True):
            if not lower <= position <= upper:
                raise InputError(f"start: '{name}' at {position:g} is outside {lower} to {upper}")
        return motors

    def _release(self, push: Array) -> None:
        """Start with the acceleration of a trial step, or an unbalanced start lags half a step."""
        kernel = self.motion.kernel
        x = kernel["x"].copy()
        kernel["push"][:] = push
        kernel.step()
        kernel["x"][:] = x
        kernel["rate"][:] = 0
        kernel["filtered"][:] = kernel["acceleration"]

    def _first_obstacle(self, x: Array) -> tuple[int, str]:
        """How many of the steps between the rows of `x` are allowed, and what bars the next."""
        monitored = self._monitor.run({"x": x}, ("joints", "steering"))
        found = [(len(x) - 1, "")]
        for joint, path in zip(self._joints, monitored["joints"].T, strict=True):
            # A robot may rest a little beyond a limit, by its sag; it must not go further.
            beyond = np.maximum(joint.limits.lower - path, path - joint.limits.upper)
            hits = np.flatnonzero(beyond[1:] > max(beyond[0], 0) + _LIMIT_SLACK)
            found += [(int(k), f"'{joint.name}' reached its limit") for k in hits[:1]]
        if monitored["steering"].size:
            steering = monitored["steering"].reshape(len(x), 6, -1)
            # det(Jₖᵀ Jₖ₊₁) is negative where the Jacobian has passed through a singularity.
            turn = np.linalg.det(steering[:-1].swapaxes(1, 2) @ steering[1:])
            for k in np.flatnonzero(turn < 0)[:1]:
                idle = int(np.abs(np.linalg.svd(steering[k])[2][-1]).argmax())
                cause = f"'{self.model.description.actuated[idle]}' no longer moves the tool"
                found.append((int(k), f"the robot reached a singularity ({cause})"))
        return min(found)


def _mobility_jacobian(model: Model) -> ca.SX:
    """The TCP's Jacobian with the loops following; empty unless its rank tells working modes apart.

    An open chain swings through its singularities unharmed.
    """
    if not 0 < model.passive_rank == model.passive.stop - model.passive.start:
        return ca.SX(0, 1)
    motors = model.gap_jacobian[: model.passive_rank, model.actuated]
    follow = ca.solve(model.passive_jacobian, motors)
    jacobian = model.tcp_jacobian[:, model.actuated] - model.tcp_jacobian[:, model.passive] @ follow
    jacobian = ca.diag([1 / model.size] * 3 + [1] * 3) @ jacobian
    jacobian = jacobian @ ca.diag(model.scale[model.actuated])
    steering = ca.Function("steering", [model.x, model.load], [jacobian])
    at_home = steering(model.home, model.pack_load()).full()
    return (
        jacobian
        if np.linalg.matrix_rank(at_home, _RANK_TOLERANCE) == motors.size2()
        else ca.SX(0, 1)
    )


def _checked_table(times: Numbers, efforts: Numbers, names: tuple[str, ...]) -> tuple[Array, Array]:
    times = finite_array("times", times)
    efforts = finite_array("efforts", efforts)
    if times.ndim != 1 or len(times) < 2:
        raise InputError("a force-driven run needs efforts at two times or more")
    if efforts.shape != (len(times), len(names)):
        raise InputError(
            f"efforts need {len(times)} rows of {len(names)} values ({', '.join(names)}), "
            f"got shape {efforts.shape}"
        )
    if (back := np.flatnonzero(np.diff(times) <= 0)).size:
        raise InputError(f"times must increase, but row {back[0] + 2} has {times[back[0] + 1]:g} s")
    return times, efforts


def _clock(times: Array, step: float) -> Array:
    """Even steps, of at most `step`, over the table."""
    if not non_negative("step", step):
        raise InputError("step must be more than zero")
    if (steps := (times[-1] - times[0]) / step) > MAX_STEPS:
        raise InputError(f"{steps:.3g} steps are more than the limit of {MAX_STEPS}")
    return np.linspace(times[0], times[-1], 1 + max(1, math.ceil(steps - _ROUNDING)))
