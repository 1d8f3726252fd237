"""Simulated servo drives: position P around velocity PI, with sampling, saturation and friction.

In joint units, with the set-point r and the motor's position q,

    demand = Kp (r - q) + dr/dt,    effort = Kv e + Ki ∫ e dt + feed-forward,    e = demand - dq/dt

The demand is clipped to the speed limit and the effort to its own. The integral stops while it
would drive a saturated effort further (anti-windup by conditional integration).

Kv and Ki are a description's `velocity_gain` and `integral_gain` times its `torque_constant` and
the square of its `ratio`. Sampled loops take velocities by backward differences, and the plant
takes at least five steps in the shortest period. A set-point's velocity carries it on for up to 20
ms. The loops live in the drive and not across a topic, because one late sample can make them
unstable.

Tuned gains give a velocity loop of 4000 rad/s, a position gain of 400/s and an integral corner of
60 rad/s, for the inertia at home. A sampled loop is slowed to remove at most 30 % of its error in a
period.
"""

from __future__ import annotations

import math

import casadi as ca
import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.mechanics.dynamics import Actuation, MotorProblem
from flexkin_ros.mechanics.kernel import Kernel
from flexkin_ros.mechanics.kernel_store import stored
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.symbolic import column

# Gains that a description leaves out give a stiff, well damped loop. In 1/s, fastest first.
_VELOCITY_RATE = 4000.0
_POSITION_RATE = 400.0
_INTEGRAL_RATE = 60.0
_MIN_INERTIA = 1e-3  # kg at the robot's size, so that a weightless link still gets a gain
_COAST = 0.02  # s for which a set-point's velocity carries it on when no new one comes
_SAMPLED_GAIN = 0.3  # share of its error that a sampled loop removes in one period
_STEPS_PER_PERIOD = 5  # the integrator delays a held effort by half a step
_GAUSS_SEIDEL_SWEEPS = 4
# The velocity loop is at least so many times faster than the position loop.
_POSITION_SEPARATION = 4
_INTEGRAL_SEPARATION = 10  # and so many times faster than its integral
_REGULARISING_MASS = 1e-9


def longest_step(description: Description) -> float:
    """The longest time step, in s, that still resolves the drives' sample periods."""
    drives = [description.joints[name].drive for name in description.actuated]
    periods = [period for d in drives for period in (d.position_period, d.velocity_period)]
    return min(filter(None, periods), default=math.inf) / _STEPS_PER_PERIOD


@stored
def _matrices_kernel(model: Model) -> Kernel:
    """The matrices that the drives are tuned to."""
    springs = ca.SX(model.stiffness)
    damping = ca.SX(model.loose_damping)
    for index, play in model.plays.items():
        # Within its play a motor moves only its rotor. One with none is tuned for contact.
        gear = model.coordinates[index]
        has_rotor = model.description.joints[gear.owner].drive.motor_inertia
        springs[index] = 0 if has_rotor else play.gear_stiffness
        damping[index, index] += 0 if has_rotor else gear.damping
    return model.kernel(
        {
            "mass": model.mass_matrix,
            "damping": damping,
            "springs": ca.diag(springs),
            "loops": model.gap_jacobian,
        }
    )


class DriveTuning:
    """The drives' gains. Those that the description leaves out are tuned to the robot's inertia."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._kernel = _matrices_kernel(model)

    def gains(self, x: Array, load: Array) -> Array:
        """A row for each motor: position gain (1/s), velocity gain and integral gain, in joint
        units, for the coordinates `x`."""
        description = self._model.description
        kernel = self._kernel
        kernel["x"][:] = x
        kernel["load"][:] = load
        kernel.step()
        rows = []
        for k, inertia in enumerate(self._whole_inertia()):
            joint = description.joints[description.actuated[k]]
            drive = joint.drive
            to_joint = joint.drive.torque_constant * joint.drive.ratio**2
            floor = _MIN_INERTIA * (description.size**2 if joint.kind == "revolute" else 1)
            inertia = max(inertia, floor)
            velocity = inertia * _VELOCITY_RATE
            if drive.velocity_gain is not None:
                velocity = drive.velocity_gain * to_joint
            elif period := drive.velocity_period:
                velocity = min(
                    velocity, self._inertia_within_period(k, period) * _SAMPLED_GAIN / period
                )
            rate = velocity / inertia
            position = min(_POSITION_RATE, rate / _POSITION_SEPARATION)
            if drive.position_period:
                position = min(position, _SAMPLED_GAIN / drive.position_period)
            integral = velocity * min(_INTEGRAL_RATE, rate / _INTEGRAL_SEPARATION)
            if drive.integral_gain is not None:
                integral = drive.integral_gain * to_joint
            rows.append([drive.position_gain or position, velocity, integral])
        return np.array(rows).reshape(-1, 3)

    def _matrix(self, name: str) -> Array:
        return self._kernel[name].reshape(-1, self._model.count)

    def _whole_inertia(self) -> Array:
        """What each motor accelerates when the loops follow and nothing bends."""
        model = self._model
        loops = self._matrix("loops")
        follow = np.eye(model.count)[:, model.actuated]
        if model.passive_rank:
            closing = np.linalg.pinv(loops[:, model.passive])
            follow[model.passive] = -closing @ loops[:, model.actuated]
        return np.diag(follow.T @ self._matrix("mass") @ follow)

    def _inertia_within_period(self, motor: int, period: float) -> float:
        """What a motor accelerates within one period, while soft springs and other motors yield.

        A sampled loop that is tuned to more than this overshoots at every sample.
        """
        mass, damping, springs, loops = map(self._matrix, ("mass", "damping", "springs", "loops"))
        inertia = mass + damping * period / 2 + springs * period**2 / 4
        inertia += _REGULARISING_MASS * np.eye(len(mass))
        system = np.block([[inertia, loops.T], [loops, np.zeros((len(loops),) * 2)]])
        return float(1 / np.linalg.inv(system)[motor, motor])


def servo_law(description: Description, motors: MotorProblem) -> Actuation:
    """Follows `setpoint`, with `setpoint_rate` and `setpoint_effort` fed forward, under `gains`.

    Continuous loops act implicitly, so any gain integrates stably. Sampled loops act on the state
    at the start of their period, and a sampled velocity is a backward difference.
    """
    count = motors.position.numel()
    step = motors.step
    names = ("setpoint", "setpoint_rate", "setpoint_effort", "integral", "demand", "held", "last")
    setpoint, rate, effort_feed, integral, demand, held, last = (ca.SX.sym(n, count) for n in names)
    gains = ca.SX.sym("gains", count, 3)
    clock = ca.SX.sym("clock")
    age = ca.SX.sym("age")
    joints = [description.joints[name] for name in description.actuated]
    previous = ca.SX.sym("previous")
    waited = ca.SX.sym("waited", count)

    def due(period: float) -> ca.SX:
        """Whether a period begins between the middles of the last step and of this one."""
        begun = ca.floor((clock + step / 2) / period) > ca.floor(previous / period)
        return ca.logic_or(begun, clock == 0)

    # Each row holds the seven values that are unpacked after the loop. A `resistance` or a slope is
    # the fall of its value per change of the motor's acceleration.
    rows = []
    for k, joint in enumerate(joints):
        drive = joint.drive
        top_speed = joint.limits.velocity
        position_gain, velocity_gain, integral_gain = (gains[k, i] for i in range(3))
        start = motors.start_position[k]
        rate_feed = rate[k] * (age < _COAST)
        if drive.position_period:
            fresh = (
                position_gain * (setpoint[k] + rate[k] * ca.fmin(age, _COAST) - start) + rate_feed
            )
            wanted = ca.if_else(due(drive.position_period), fresh, demand[k])
            demand_slope = 0
        else:
            target = setpoint[k] + rate[k] * ca.fmin(age + step, _COAST)
            wanted = position_gain * (target - motors.position[k]) + rate_feed
            demand_slope = position_gain * motors.position_gain * (ca.fabs(wanted) < top_speed)
        wanted = ca.fmin(ca.fmax(wanted, -top_speed), top_speed)
        if period := drive.velocity_period:
            # Steps need not divide the period, so samples come a little early or late.
            now = due(period)
            elapsed = ca.if_else(clock > 0, waited[k], period)
            error = wanted - (start - last[k]) / elapsed
            growth = now * integral_gain * elapsed * error
            effort = ca.if_else(
                now, velocity_gain * error + integral[k] + growth + effort_feed[k], held[k]
            )
            sampled = ca.if_else(now, start, last[k]), step + (1 - now) * waited[k]
            rows.append((effort, 0, growth, 0, wanted, *sampled))
        else:
            error = wanted - motors.velocity[k]
            slope = demand_slope + motors.velocity_gain
            # The trapezoidal rule: half of this step's error acts now, the rest in the next.
            gain = velocity_gain + integral_gain * step / 2
            growth = integral_gain * step
            effort = gain * error + integral[k] + effort_feed[k]
            rows.append((effort, gain * slope, growth * error, growth * slope, wanted, start, 0))
    effort, resistance, growth, growth_slope, next_demand, next_last, next_waited = (
        column(row[i] for row in rows) for i in range(7)
    )
    limit = ca.DM(
        [
            min(j.limits.effort, j.drive.current_limit * j.drive.torque_constant * j.drive.ratio)
            for j in joints
        ]
    )
    friction = ca.DM([joint.drive.friction * joint.drive.ratio for joint in joints])
    change = _bounded_change(motors, effort, resistance, limit, friction)
    asked = effort - resistance * change
    exerted = ca.fmin(ca.fmax(asked, -limit), limit)
    growth -= growth_slope * change
    winding_up = (ca.fabs(asked) > limit) * (asked * growth > 0)
    return Actuation(
        change,
        inputs={
            "setpoint": setpoint,
            "setpoint_rate": rate,
            "setpoint_effort": effort_feed,
            "gains": gains,
        },
        state={
            "integral": (integral, integral + growth * (1 - winding_up)),
            "demand": (demand, next_demand),
            "drive_effort": (held, exerted),
            "last_position": (last, next_last),
            "waited": (waited, next_waited),
            "previous": (previous, clock + step / 2),
            "clock": (clock, clock + step),
            "age": (age, age + step),
        },
    )


def _bounded_change(
    motors: MotorProblem, effort: ca.SX, resistance: ca.SX, limit: ca.DM, friction: ca.DM
) -> ca.SX:
    """Gauss-Seidel on saturation and dry friction, from the answer without them.

    Clipping inside the implicit solve, not before it, keeps stiff loops from chattering.
    """
    change = motors.change_under(effort, resistance)
    for _ in range(_GAUSS_SEIDEL_SWEEPS):
        for k in range(change.numel()):
            own = motors.inertia[k, k]
            others = motors.effort[k] + motors.inertia[k, :] @ change - own * change[k]
            if float(friction[k]):
                stop = -motors.velocity[k] / motors.velocity_gain
                drive = ca.fmin(ca.fmax(effort[k] - resistance[k] * stop, -limit[k]), limit[k])
                others += ca.fmin(ca.fmax(drive - others - own * stop, -friction[k]), friction[k])
            free = (effort[k] - others) / (own + resistance[k])
            change[k] = ca.fmin(
                ca.fmax(free, (-limit[k] - others) / own), (limit[k] - others) / own
            )
    return change
