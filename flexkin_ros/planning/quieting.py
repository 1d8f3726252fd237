"""A smooth addition to a trajectory that keeps the tool on its path and leaves it at rest.

The addition u(t) is a quintic spline that vanishes at both ends. Within the limits, it minimises

    mean |tool - path|² + w₀² |ringing|² + w₁² |ringing with softer and stiffer springs|² + small,

where the last term keeps u small and smooth. Each Gauss-Newton step takes its errors from a
simulation of the whole model, and its derivatives from the lowest modes.

The third term is the *hedge*. It widens the notch at each mode, as the robust input shapers of
Singer and Seering do ("Preshaping command inputs to reduce system vibration", 1990).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.planning import least_squares
from flexkin_ros.planning.efforts import effort_limits
from flexkin_ros.planning.geometry import TURNING_RADIUS, distance_to_path, pose_errors
from flexkin_ros.planning.limits import JointLimits
from flexkin_ros.planning.outcome import Forecast
from flexkin_ros.planning.spline import basis_at, knots_for
from flexkin_ros.planning.trajectory import Trajectory
from flexkin_ros.planning.vibration import LocalModel, Vibration, final_response, oscillate

_STIFFNESS_ERROR = 0.15  # share that is hedged against where the user names none
_MOST_UNKNOWNS = 360  # coefficients of u, for all joints together
_CHECKS_PER_INTERVAL = 4  # of the limits

# The cost's weights. Each multiplies a length.
_RINGING_WEIGHT = 100.0  # w₀
_HEDGE_WEIGHT = 1.0  # w₁, unless robustness is asked for
_ROBUST_WEIGHT = 20.0  # w₁ if it is
_SIDEWAYS_WEIGHT = 3.0  # of an error across the path; one along it has 1
_SIZE_WEIGHT = 0.02  # of u, as a length at the robot's size
_ROUGHNESS_WEIGHT = 0.02  # likewise of u'' times the knots' spacing squared
_LEAST_VISIBLE = 0.05  # a mode counts as if it moved the tool this share of the most visible one

# The inequalities.
_LIMIT_SHARE = 0.997  # of the limits on speed and acceleration, that the optimiser may use
# The efforts' derivatives are approximate, so the lesser of these margins is kept.
_EFFORT_MARGIN = 0.02  # of the limit
_MOVING_EFFORT_MARGIN = 0.05  # of what holding the robot leaves of the limit
_TOLERANCE = 1e-3  # share of a limit by which an inequality may be broken
_POSITION_UNIT = 5e-4  # rad or m: for positions, the tolerance is a share of this


@dataclass(frozen=True, eq=False)
class Problem:
    """What the attempts at one move share. `period` is the lowest mode's at the goal, in s."""

    vibration: Vibration
    limits: JointLimits
    load: Array
    period: float
    is_point: bool
    robustness: float
    models: dict[bytes, LocalModel] = field(default_factory=dict)


class Quieting:
    """Improves one evenly spaced trajectory from rest to rest, whose tool is to follow `path`.

    `trajectory` and `forecast` are the present result, and `limiting` names the limit that holds it
    back most, if any. Raises ConvergenceError.
    """

    def __init__(self, problem: Problem, nominal: Trajectory, path: Array) -> None:
        self._problem = problem
        self.nominal = nominal
        tracer = problem.vibration.tracer
        self._tracer = tracer
        self.path = path
        self.limiting = ""
        self._models = problem.vibration.local_models(
            nominal.positions, problem.load, problem.models
        )
        self._stiffness_error = problem.robustness or _STIFFNESS_ERROR
        self._hedges = [
            (factor, final_response(self._models, nominal.times[1], factor))
            for factor in _stiffness_factors(problem.robustness)
        ]
        self._effort_limits = effort_limits(tracer.model.description)
        self._joints = np.flatnonzero(tracer.needed)
        knots = knots_for(nominal, problem.period, _MOST_UNKNOWNS // len(self._joints))
        self._knot_spacing = np.diff(knots).min()
        fine_times = nominal.fine_times(_CHECKS_PER_INTERVAL)
        self._fine_basis = basis_at(knots, fine_times)
        self._fine_nominal = np.array(nominal.sample(fine_times))[..., self._joints]
        self._basis = self._fine_basis[:, ::_CHECKS_PER_INTERVAL]
        self._weights = self._tracking_weights()
        self._effort_shares = self._usable_effort_shares()
        self._linearise()
        self._evaluate(np.zeros(len(self._penalty)))

    def improve(self) -> None:
        """Take one Gauss-Newton step: minimise |r + J (c - c₀)|² + cᵀ P c within the limits.

        r holds the weighted errors at the present coefficients c₀, and P is the penalty on u.
        """
        before = self._coefficients
        ringing = self._ringing
        hessian = self._tracking_hessian + self._ringing_jacobian.T @ self._ringing_jacobian
        gradient = self._tracking_jacobian.T @ self._tracking + self._ringing_jacobian.T @ ringing
        gradient += (self._penalty - hessian) @ before
        self.limiting = ""
        self._evaluate(least_squares.minimize(hessian, gradient, self._violated))
        # Broyden's update (1965), J += (Δr - J Δc) dᵀ / (dᵀ Δc), learns what the linear modes leave
        # out, such as Coriolis forces.
        step = self._coefficients - before
        mismatch = self._ringing - ringing - self._ringing_jacobian @ step
        direction = self._tracking_hessian @ step
        self._ringing_jacobian += np.outer(mismatch, direction) / max(direction @ step, 1e-30)

    def exceeded_limit(self) -> str:
        """A limit on speed, acceleration or effort that the result exceeds, if there is one."""
        limits = self._problem.limits
        ratio, limit = limits.limit_ratio(self.trajectory)
        if ratio > 1 + 1e-6:
            return limit
        shares = np.abs(self._simulation.efforts / self._effort_limits).max(axis=0)
        return f"the effort limit of '{limits.names[shares.argmax()]}'" if shares.max() > 1 else ""

    def check_range(self) -> None:
        """Raise UnreachableError if the result takes any joint out of its range."""
        self._problem.limits.check_range(self.trajectory)
        self._tracer.inverse.followers.check_path(self._simulation.x, self._problem.load)

    def _usable_effort_shares(self) -> Array:
        """The share of each motor's effort limit that the optimiser may use."""
        holding = self._tracer.statics.solve_many(
            self.nominal.positions, self._problem.load
        ).efforts
        left = 1 - np.abs(holding).max(axis=0) / self._effort_limits
        return 1 - np.minimum(_EFFORT_MARGIN, _MOVING_EFFORT_MARGIN * left)

    def _tracking_weights(self) -> Array:
        """For each point, the matrix that turns the tool's error into weighted lengths."""
        task = self._tracer.inverse.tasks[self._problem.is_point]
        heading = np.gradient(self.path[:, :3, 3], axis=0)
        heading /= np.maximum(np.linalg.norm(heading, axis=1, keepdims=True), 1e-12)
        along = heading[:, :, None] * heading[:, None, :]
        weights = np.zeros((len(heading), 6, 6))
        weights[:, :3, :3] = along + _SIDEWAYS_WEIGHT * (np.eye(3) - along)
        weights[:, 3:, 3:] = TURNING_RADIUS * self._tracer.model.size * np.eye(3)
        counted = task.required > 0
        return (weights * counted)[:, counted] / math.sqrt(len(heading))

    def _linearise(self) -> None:
        """The derivatives of errors and efforts by the spline's coefficients."""
        models = self._models
        step = self.nominal.times[1]
        value, _, curvature = self._basis
        joints = self._joints

        def on_coefficients(matrices: Array, basis: Array) -> Array:
            """From a matrix on the joints at each point, to one on the coefficients."""
            product = matrices[:, :, None, joints] * basis[:, None, :, None]
            return product.reshape(*matrices.shape[:2], -1)

        def stacked(name: str) -> Array:
            return np.array([getattr(model, name) for model in models])

        participation = stacked("participation")
        forces = -on_coefficients(participation, curvature)
        states = np.array(list(oscillate(models, forces, step)))
        tcp = on_coefficients(self._weights @ stacked("tcp_of_motors"), value)
        tcp += self._weights @ stacked("tcp_of_modes") @ states[:, 0]
        omega = stacked("omega")[:, :, None]
        damping = 2 * stacked("damping_ratios")[:, :, None] * omega
        modal_acceleration = forces - damping * states[:, 1] - omega**2 * states[:, 0]
        # The motors' efforts change by Sᵀ M S u'' + (Φᵀ M S)ᵀ η''.
        self._effort_jacobian = on_coefficients(stacked("motor_inertia"), curvature)
        self._effort_jacobian += participation.swapaxes(1, 2) @ modal_acceleration
        final_states = [
            states[-1],
            *(np.tensordot(response, forces) for _, response in self._hedges),
        ]
        self._tracking_jacobian = tcp.reshape(-1, tcp.shape[2])
        self._ringing_jacobian = self._weighted_ringing(final_states)
        roughness = _ROUGHNESS_WEIGHT * self._knot_spacing**2 * curvature
        in_time = _SIZE_WEIGHT**2 * value.T @ value + roughness.T @ roughness
        lengths = self._tracer.model.size / self._tracer.inverse.scale[joints]
        self._penalty = np.kron(in_time / len(value), np.diag(lengths**2))
        self._tracking_hessian = self._tracking_jacobian.T @ self._tracking_jacobian + self._penalty

    def _weighted_ringing(self, final_states: list[Array]) -> Array:
        """Rows of weighted lengths, from the modes' last state as modelled, softer and stiffer."""
        goal = self._models[-1]
        # How far each mode moves the tool, or turns it at a lever.
        visible = np.linalg.norm(goal.tcp_of_modes[:3], axis=0)
        turning = TURNING_RADIUS * self._tracer.model.size * goal.tcp_of_modes[3:]
        visible = np.maximum(visible, np.linalg.norm(turning, axis=0))
        visible = np.maximum(visible, _LEAST_VISIBLE * visible.max())
        lengths = np.array([visible, visible / goal.omega])[:, :, None]
        hedge = _ROBUST_WEIGHT if self._problem.robustness else _HEDGE_WEIGHT
        pairs = zip((_RINGING_WEIGHT, hedge, hedge), final_states, strict=True)
        return np.vstack([np.vstack(weight * lengths * end) for weight, end in pairs])

    def _evaluate(self, coefficients: Array) -> None:
        """Simulate the trajectory that these coefficients give, and make it the present result."""
        problem = self._problem
        nominal = self.nominal
        rows = np.array([nominal.positions, nominal.velocities, nominal.accelerations])
        rows[..., self._joints] += self._basis @ coefficients.reshape(-1, len(self._joints))
        trajectory = Trajectory(nominal.times, *rows)
        simulation = problem.vibration.simulate(trajectory, problem.load, problem.period)
        resting = self._tracer.statics.solve_many(trajectory.positions, problem.load).state
        deflection = simulation.x - resting[:, : self._tracer.model.count]
        goal = self._models[-1]
        free_rate = simulation.rate[-1].copy()
        free_rate[self._tracer.model.actuated] = 0
        final_states = [
            np.array([goal.projection @ deflection[-1], goal.projection @ free_rate])[:, :, None]
        ]
        # Springs stiffer by the share ε act like an extra force of -ε ω² η on each mode.
        pairs = zip(self._models, deflection, strict=True)
        spring_forces = np.array(
            [model.omega**2 * (model.projection @ row) for model, row in pairs]
        )
        for factor, response in self._hedges:
            final_states.append(
                final_states[0] + np.tensordot(response, (1 - factor) * spring_forces[:, :, None])
            )
        errors = pose_errors(simulation.tcp, self.path)
        self._tracking = (self._weights @ errors[:, :, None]).ravel()
        self._ringing = self._weighted_ringing(final_states).ravel()
        self._coefficients = coefficients
        self._simulation = simulation
        self.trajectory = trajectory
        distances = np.linalg.norm(errors[:, :3], axis=1)
        sideways = distance_to_path(simulation.tcp[:, :3, 3], self.path[:, :3, 3])
        swings = [_tcp_amplitude(goal, end[:, :, 0]) for end in final_states]
        self.forecast = Forecast(
            stray=float(np.minimum(sideways, distances).max()),
            path_error=float(distances.max()),
            vibration=swings[0],
            vibration_if_off=max(swings[1:]),
            stiffness_error=self._stiffness_error,
        )

    def _violated(self, coefficients: Array) -> tuple[Array, Array]:
        """The inequalities G x <= h at each peak that these coefficients take past a limit."""
        limits = self._problem.limits
        joints = self._joints
        added = self._fine_basis @ coefficients.reshape(-1, len(joints))
        speed = _LIMIT_SHARE * limits.velocity
        acceleration = _LIMIT_SHARE * limits.acceleration
        kinds = {
            "position": (limits.lower, limits.upper, np.full(len(speed), _POSITION_UNIT)),
            "speed": (-speed, speed, speed),
            "acceleration": (-acceleration, acceleration, acceleration),
        }
        rows = []
        bounds = []
        counts: dict[str, int] = {}
        for order, (kind, (lower, upper, unit)) in enumerate(kinds.items()):
            for sign, limit in ((1, upper), (-1, -lower)):
                room = np.maximum(limit[joints] - sign * self._fine_nominal[order], 0)
                for point, k in _violated_peaks((sign * added[order] - room) / unit[joints]):
                    row = np.zeros((self._fine_basis.shape[2], len(joints)))
                    row[:, k] = sign * self._fine_basis[order, point]
                    rows.append(row.ravel())
                    bounds.append(room[point, k])
                    name = f"the {kind} limit of '{limits.names[joints[k]]}'"
                    counts[name] = counts.get(name, 0) + 1
        nominal_efforts = self._simulation.efforts - self._effort_jacobian @ self._coefficients
        efforts = nominal_efforts + self._effort_jacobian @ coefficients
        for point, k in _violated_peaks(
            np.abs(efforts) / self._effort_limits - self._effort_shares
        ):
            sign = np.sign(efforts[point, k])
            rows.append(sign * self._effort_jacobian[point, k])
            bounds.append(
                self._effort_shares[k] * self._effort_limits[k] - sign * nominal_efforts[point, k]
            )
            name = f"the effort limit of '{limits.names[k]}'"
            counts[name] = counts.get(name, 0) + 1
        self.limiting = self.limiting or max(counts, key=counts.__getitem__, default="")
        return np.array(rows), np.array(bounds)


def _stiffness_factors(robustness: float) -> tuple[float, float]:
    """The softer and the stiffer springs that a move hedges against.

    Unless the user names the error, it is as likely to be in the mass. Since ω² = k / m, too little
    mass acts like the reciprocal of too little stiffness.
    """
    if robustness:
        return 1 - robustness, 1 + robustness
    return 1 - _STIFFNESS_ERROR, 1 / (1 - _STIFFNESS_ERROR)


def _tcp_amplitude(goal: LocalModel, state: Array) -> float:
    """The sum of the modes' amplitudes at the TCP, each being √(η² + (η' / ω)²), in m."""
    amplitudes = np.hypot(state[0], state[1] / goal.omega)
    return float(np.linalg.norm(goal.tcp_of_modes[:3], axis=0) @ amplitudes)


def _violated_peaks(excess: Array) -> Array:
    """The row and column of each local maximum in time that is too high."""
    is_peak = excess > _TOLERANCE
    is_peak[1:] &= excess[1:] >= excess[:-1]
    is_peak[:-1] &= excess[:-1] >= excess[1:]
    return np.argwhere(is_peak)
