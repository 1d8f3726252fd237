"""How the robot vibrates along a trajectory: exactly, and linearised in its lowest modes.

A change u(t) of the motors moves the coordinates by S u + Φ η. S is the static response, Φ holds
the unit-mass mode shapes with the motors locked, and M is the mass matrix. Each mode obeys

    η'' + 2 ζ ω η' + ω² η = -Φᵀ M S u''.

All of these change with the pose, so they are taken anew every few degrees along the way.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import ConvergenceError
from flexkin_ros.mechanics.dynamics import prescribed_motion, step_kernel
from flexkin_ros.mechanics.kernel import Kernel
from flexkin_ros.mechanics.modes import ModalAnalysis
from flexkin_ros.planning.tracer import Tracer
from flexkin_ros.planning.trajectory import Trajectory

_MODES = 9  # the lowest ones, which a quiet move leaves at rest
_SAME_POSE = 0.06  # rad, or that share of the robot's size, over which one linear model serves
_STEPS = 400  # in a simulation, within the bounds below
_STEPS_PER_PERIOD = (40, 150)  # of the lowest mode; 40 make its frequency 0.2 % low


@dataclass(frozen=True, eq=False)
class LocalModel:
    """The linear model at one pose. Rows of the TCP are m and rad in base axes."""

    omega: Array  # rad/s
    damping_ratios: Array
    shapes: Array  # Φ
    projection: Array  # Φᵀ M, from coordinates to modes
    participation: Array  # Φᵀ M S
    motor_inertia: Array  # Sᵀ M S
    tcp_of_motors: Array
    tcp_of_modes: Array


@dataclass(frozen=True, eq=False)
class Simulation:
    """The flexible robot at each point of a trajectory that its motors follow exactly."""

    x: Array
    rate: Array
    tcp: Array
    efforts: Array


class Vibration:
    """Simulates and linearises the model of one tracer."""

    def __init__(self, tracer: Tracer, modal: ModalAnalysis) -> None:
        self.tracer = tracer
        self._modal = modal
        model = tracer.model
        self._matrices = model.kernel({"mass": model.mass_matrix, "tcp": model.tcp_jacobian})

    @functools.cached_property
    def stepper(self) -> Kernel:
        """One time step with the motors' positions prescribed."""
        model = self.tracer.model
        return step_kernel(model, prescribed_motion, {"tcp": model.tcp.matrix})

    def simulate(self, trajectory: Trajectory, load: Array, period: float) -> Simulation:
        """From rest, along evenly spaced points. `period` is the lowest mode's, in s."""
        kernel = self.stepper
        count = self.tracer.model.count
        rest = self.tracer.statics.solve(trajectory.positions[0], load)
        fewest, most = _STEPS_PER_PERIOD
        step = np.clip(trajectory.duration / _STEPS, period / most, period / fewest)
        parts = math.ceil(trajectory.times[1] / step)
        times = trajectory.fine_times(parts)
        kernel.state[:] = 0
        kernel["x"][:] = rest.state[:count]
        kernel["reactions"][:] = rest.state[count:]
        kernel["load"][:] = load
        kernel["step"][:] = times[1]
        names = ("x", "rate", "tcp", "efforts")
        rows = kernel.run({"q": trajectory.sample(times)[0]}, (*names, "error"))
        if not (rows["error"] <= 1).all():
            raise ConvergenceError("the robot would bend further than its model holds")
        return Simulation(*(rows[name][::parts] for name in names))

    def local_models(
        self, q: Array, load: Array, known: dict[bytes, LocalModel]
    ) -> list[LocalModel]:
        """A model for each row of motor positions. `known` keeps them for the next call."""
        models = []
        for row in q[::-1]:  # from the goal, whose model must be exact
            poses = np.frombuffer(b"".join(known)).reshape(-1, len(row))
            gaps = np.abs((poses - row) / self.tracer.inverse.scale).max(axis=1)
            if gaps.min(initial=np.inf) <= _SAME_POSE:
                models.append(known[poses[gaps.argmin()].tobytes()])
            else:
                models.append(known.setdefault(row.tobytes(), self._local_model(row, load)))
        return models[::-1]

    def _local_model(self, q: Array, load: Array) -> LocalModel:
        statics = self.tracer.statics
        count = statics.model.count
        modes = self._modal.modes(q, load)
        if not modes.frequencies.size:
            raise ConvergenceError("the robot has no mode at one pose of the move")
        state = statics.solve(q, load).state
        static = statics.sensitivity(state, load).motors
        self._matrices["x"][:] = state[:count]
        self._matrices["load"][:] = load
        self._matrices.step()
        mass = self._matrices["mass"].reshape(count, count)
        shapes = modes.shapes[:, :_MODES]
        return LocalModel(
            omega=2 * np.pi * modes.frequencies[:_MODES],
            damping_ratios=modes.damping_ratios[:_MODES],
            shapes=shapes,
            projection=shapes.T @ mass,
            participation=shapes.T @ mass @ static.coordinates,
            motor_inertia=static.coordinates.T @ mass @ static.coordinates,
            tcp_of_motors=static.tcp,
            tcp_of_modes=self._matrices["tcp"].reshape(6, count) @ shapes,
        )


def oscillate(models: list[LocalModel], forces: Array, step: float) -> Iterator[Array]:
    """The modes' positions and rates, stacked, at each point from rest.

    `forces` has a row for each mode and a column for each case, and is linear between points.
    The solution is exact while the model stays the same.
    """
    state = np.zeros((2, *forces[0].shape))
    yield state
    transition = _transition(models[0], step)
    for k, model in enumerate(models[1:], 1):
        force = forces[k - 1]
        if model is not models[k - 1]:
            # The same deflection, in the modes of the next pose.
            handover = model.projection @ models[k - 1].shapes
            state = handover @ state
            force = handover @ force
            transition = _transition(model, step)
        given = np.stack([state[0], state[1], force, forces[k]], axis=1)
        state = (transition @ given).swapaxes(0, 1)
        yield state


def final_response(models: list[LocalModel], step: float, stiffness: float) -> Array:
    """The linear map from the forces of `oscillate` to its last state, found in one backward pass.

    Its axes are position or rate, the mode, the point of a force, and that force's mode.
    `stiffness` is a factor on every spring.
    """
    count = len(models[-1].omega)
    adjoint = np.eye(2 * count).reshape(2 * count, 2, count)
    response = np.zeros((2 * count, len(models), count))
    transition = _transition(models[-1], step, stiffness)
    for k in reversed(range(1, len(models))):
        # By η, η' and the force before the step, and by the force after it.
        derivatives = np.einsum("oim,mij->ojm", adjoint, transition)
        if models[k] is not models[k - 1]:
            derivatives[:, :3] = derivatives[:, :3] @ (models[k].projection @ models[k - 1].shapes)
            transition = _transition(models[k - 1], step, stiffness)
        adjoint = derivatives[:, :2]
        response[:, k - 1] += derivatives[:, 2]
        response[:, k] += derivatives[:, 3]
    return response.reshape(2, count, len(models), count)


def _transition(model: LocalModel, step: float, stiffness: float = 1.0) -> Array:
    """For each mode, the 2x4 map from η, η' and the force before and after a step to η and η'.

    With the roots r₁, r₂ of r² + 2 ζ ω r + ω², free motion is a sum of exp(r t). A force f that
    changes at the rate f' adds the particular solution (f - 2 ζ f' / ω) / ω².
    """
    omega_squared = stiffness * model.omega**2
    decay = model.damping_ratios * model.omega
    # The roots are -decay ± spread. The tiny imaginary part keeps them apart at critical damping.
    spread = np.sqrt(decay**2 - omega_squared + 1e-9j)
    slow = np.exp((spread - decay) * step)
    fast = np.exp((-spread - decay) * step)
    even = ((slow + fast) / 2).real
    odd = ((slow - fast) / (2 * spread)).real
    free = np.array([[even + decay * odd, odd], [-omega_squared * odd, even - decay * odd]])
    free = free.transpose(2, 0, 1)
    # The particular solution and its rate, before and after the step, for each of the two forces.
    slope = np.outer(1 / (omega_squared * step), [-1, 1])
    lag = (2 * decay / omega_squared)[:, None] * slope
    before = np.stack([np.outer(1 / omega_squared, [1, 0]) - lag, slope], axis=1)
    after = np.stack([np.outer(1 / omega_squared, [0, 1]) - lag, slope], axis=1)
    return np.concatenate([free, after - free @ before], axis=2)
