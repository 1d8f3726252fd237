"""Simulated servo drives: position P around velocity PI, with sampling, saturation and friction."""

from __future__ import annotations

import casadi as ca
import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.mechanics.dynamics import Actuation, MotorProblem
from flexkin_ros.mechanics.symbolic import column

# Gains that a description leaves out give a stiff, well damped loop. In 1/s, fastest first.
_VELOCITY_RATE, _POSITION_RATE, _INTEGRAL_RATE = 4000.0, 400.0, 60.0
_MIN_INERTIA = 1e-3  # kg at the robot's size, so that a weightless link still gets a gain
_COAST = 0.02  # s for which a set-point's velocity carries it on when no new one comes
_RELAXATIONS = 4


def drive_gains(description: Description, inertia: Array) -> Array:
    """A row for each motor: position gain (1/s), velocity gain and integral gain, in joint units.

    `inertia` is what each motor accelerates; it sets the gains that the description leaves out.
    """
    rows = []
    for name, moved in zip(description.actuated, inertia, strict=True):
        joint = description.joints[name]
        drive, to_joint = joint.drive, joint.drive.torque_constant * joint.drive.ratio**2
        floor = _MIN_INERTIA * (description.size**2 if joint.kind == "revolute" else 1)
        rate = min(_VELOCITY_RATE, 0.3 / (drive.velocity_period or 1e-9))
        velocity = max(moved, floor) * rate
        if drive.velocity_gain is not None:
            velocity = drive.velocity_gain * to_joint
            rate = velocity / max(moved, floor)
        position = min(_POSITION_RATE, rate / 4, 0.3 / (drive.position_period or 1e-9))
        integral = velocity * min(_INTEGRAL_RATE, rate / 10)
        if drive.integral_gain is not None:
            integral = drive.integral_gain * to_joint
        rows.append([drive.position_gain or position, velocity, integral])
    return np.array(rows).reshape(-1, 3)


def servo_law(description: Description, motors: MotorProblem) -> Actuation:
    """Follows `setpoint`, with `setpoint_rate` and `setpoint_effort` fed forward, under `gains`.

    Continuous loops act implicitly, so any gain integrates stably. Sampled loops act on the state
    at the start of their period, and a sampled velocity is a backward difference.
    """
    count, step = motors.position.numel(), motors.step
    names = ("setpoint", "setpoint_rate", "setpoint_effort", "integral", "demand", "held", "last")
    setpoint, rate, feed, integral, demand, held, last = (ca.SX.sym(n, count) for n in names)
    gains, clock, age = ca.SX.sym("gains", count, 3), ca.SX.sym("clock"), ca.SX.sym("age")
    joints = [description.joints[name] for name in description.actuated]

    def due(period: float) -> ca.SX:
        return ca.fmod(clock + step / 2, period) < step

    rows = []
    for k, joint in enumerate(joints):
        drive, top_speed = joint.drive, joint.limits.velocity
        position_gain, velocity_gain, integral_gain = (gains[k, i] for i in range(3))
        start, carried = motors.start_position[k], rate[k] * (age < _COAST)
        if drive.position_period:
            fresh = position_gain * (setpoint[k] + rate[k] * ca.fmin(age, _COAST) - start) + carried
            wanted, give = ca.if_else(due(drive.position_period), fresh, demand[k]), 0
        else:
            target = setpoint[k] + rate[k] * ca.fmin(age + step, _COAST)
            wanted = position_gain * (target - motors.position[k]) + carried
            give = position_gain * motors.position_gain * (ca.fabs(wanted) < top_speed)
        wanted = ca.fmin(ca.fmax(wanted, -top_speed), top_speed)
        if period := drive.velocity_period:
            now, error = due(period), wanted - (start - last[k]) / period
            growth = now * integral_gain * period * error
            effort = ca.if_else(
                now, velocity_gain * error + integral[k] + growth + feed[k], held[k]
            )
            rows.append((effort, 0, growth, 0, wanted, ca.if_else(now, start, last[k])))
        else:
            error, slope = wanted - motors.velocity[k], give + motors.velocity_gain
            # The trapezoidal rule: half of this step's error acts now, the rest in the next.
            gain, growth = velocity_gain + integral_gain * step / 2, integral_gain * step
            effort = gain * error + integral[k] + feed[k]
            rows.append((effort, gain * slope, growth * error, growth * slope, wanted, start))
    effort, resistance, growth, growth_slope, next_demand, next_last = (
        column(row[i] for row in rows) for i in range(6)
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
            "setpoint_effort": feed,
            "gains": gains,
        },
        state={
            "integral": (integral, integral + growth * (1 - winding_up)),
            "demand": (demand, next_demand),
            "drive_effort": (held, exerted),
            "last_position": (last, next_last),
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
    for _ in range(_RELAXATIONS):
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
