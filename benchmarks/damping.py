"""Active damping on the Delta's plant: the time to settle with it and without.

`damping.py` prints the table of docs/damping.md, and `damping.py sweep` the worst of random cases.
"""

import sys
from collections import deque
from typing import NamedTuple

import harness
import numpy as np
from scipy.ndimage import gaussian_filter1d

from flexkin_ros import Robot
from flexkin_ros.description.loading import load_description, revise
from flexkin_ros.description.parameters import parameters, with_parameters
from flexkin_ros.description.sensor_sets import with_sensors
from flexkin_ros.mechanics.model import LOAD_WRENCH, PAYLOAD_MASS
from flexkin_ros.planning.planner import Planner
from flexkin_ros.runtime.follower import Follower
from flexkin_ros.sensing.intake import Intake
from flexkin_ros.sensing.sample import SECOND
from flexkin_ros.simulation.plant import Plant

PERIOD = 0.004  # s
SETTLED = 5e-5  # m
QUIET_TIME = 1.0  # s before the disturbance ends
PUSH_TIME = 0.03  # s
DRIFT_TIME = 0.03  # s: what is slower than a Gaussian of this width is no vibration
STROKE = (0.12, 0.05, 0.02)  # m
STIFFNESSES = ("EIy", "EIz", "EA")
DELTA = load_description("delta")


def _only(sensors):
    return revise(with_sensors(DELTA, "none"), {"sensors": sensors})


SENSORS = {
    "Nine passive encoders": DELTA,
    "The same with 14 bits, 0.5 mrad of noise and 2 ms of lag": revise(
        DELTA,
        {
            "sensors": {
                name: {"encoder": {"bits": 14, "noise": 5e-4}, "uncertainty": 6e-4, "delay": 0.002}
                for name in DELTA.sensors
            }
        },
    ),
    "Efforts with 0.03 N m of noise": _only(
        {
            f"{joint}_effort": {"type": "effort", "joint": joint, "encoder": {"noise": 0.03}}
            for joint in DELTA.actuated
        }
    ),
    "Accelerometer with 0.05 m/s² of noise": _only(
        {"imu": {"type": "imu", "link": "platform", "encoder": {"noise": 0.05}}}
    ),
}


class Case(NamedTuple):
    """The controller is told neither the `payload`, the `delay` nor the plant's `stiffness`."""

    q: tuple = (0.4, 0.4, 0.4)
    payload: float = 0.5  # kg
    delay: float = 0.008  # s
    stiffness: float = 1.0  # of the model's
    push: tuple = (6.0, 6.0, -6.0)  # N
    stroke: tuple | None = None  # m: a move in place of the push


class Outcome(NamedTuple):
    settling: float  # s until the TCP stays near where it ends
    ringing: float  # m RMS of vibration after the disturbance


def plant_for(description, stiffness):
    values = parameters(description)
    changed = {
        name: value * stiffness
        for name, value in values.items()
        if name.endswith(STIFFNESSES) and np.isfinite(value)
    }
    plant = Plant(with_parameters(description, changed))
    plant.kernel.compile(wait=True)
    return plant


def tool_path(description, plant, case, damping, duration):
    """The true TCP in each period, for QUIET_TIME before the disturbance ends and `duration`."""
    plant.load[PAYLOAD_MASS] = case.payload
    plant.load[LOAD_WRENCH] = 0
    plant.reset(case.q)
    follower = Follower(description, damping=damping)
    follower.set_points.correction.compile(wait=True)
    intake = Intake(description, "none", commands=True)
    move = None
    if case.stroke:
        goal = Robot(description).forward(case.q).tcp[:3, 3] + case.stroke
        move = Planner(description).plan([goal], case.q).trajectory
    begins = round((QUIET_TIME - (move.duration if move else PUSH_TIME)) / PERIOD)
    ends = round(QUIET_TIME / PERIOD)
    on_the_way = deque([None] * round(case.delay / PERIOD))
    path = []
    for k in range(ends + round(duration / PERIOD)):
        read = plant.sample()
        stamp = SECOND + round(k * PERIOD * SECOND)
        names = [*plant.names, *plant.signals]
        for sample in intake.take(names, [*read.positions, *read.instruments], stamp, stamp):
            on_the_way.append(follower.observe(sample))
            if set_point := on_the_way.popleft():
                plant.command(set_point.position, set_point.velocity)
        if move is None:
            plant.load[LOAD_WRENCH][:3] = np.array(case.push) * (begins <= k < ends)
        elif k == begins:
            follower.follow(move)
        plant.advance(PERIOD)
        path.append(read.tcp[:3, 3])
    return np.array(path)


def judge(path):
    ends = round(QUIET_TIME / PERIOD)
    miss = np.linalg.norm(path[ends:] - path[-60:].mean(axis=0), axis=1)
    unsettled = np.flatnonzero(miss > SETTLED)

    def vibration(part):
        drift = gaussian_filter1d(part, DRIFT_TIME / PERIOD, axis=0)
        return float(np.sqrt(np.mean(np.sum((part - drift) ** 2, axis=1))))

    settling = int(unsettled.max(initial=-1) + 1) * PERIOD
    return Outcome(settling, vibration(path[ends:]))


def compare(description, plant, case, duration=2.4):
    """The outcome without damping, and with it."""
    return [judge(tool_path(description, plant, case, on, duration)) for on in (False, True)]


def table():
    rows = []
    for name, description in SENSORS.items():
        plant = plant_for(description, 1.0)
        cases = Case(), Case(payload=0.0), Case(stroke=STROKE)
        cells = []
        for case in cases:
            free, soon = compare(description, plant, case)
            late = judge(tool_path(description, plant, case._replace(delay=0.016), True, 2.4))
            cells.append(" / ".join(f"{found.settling:.2f}" for found in (free, soon, late)))
        rows.append((name, *cells))
    harness.print_table(("Sensors", "Push, 0.5 kg", "Push, empty", "Move, 0.5 kg"), rows)


def random_case(random, stiffness):
    push = random.normal(size=3)
    stroke = (*random.uniform(-0.08, 0.08, 2), random.uniform(-0.02, 0.02))
    return Case(
        q=tuple(random.uniform(0.1, 0.9, 3).round(2).tolist()),
        payload=float(random.choice([0.0, 0.0, 0.1, 0.25, 0.5, 1.0])),
        delay=PERIOD * int(random.choice([0, 1, 2, 3, 4, 4])),
        stiffness=stiffness,
        push=tuple((10 * push / np.linalg.norm(push)).round(1).tolist()),
        stroke=tuple(np.round(stroke, 3).tolist()) if random.random() < 0.3 else None,
    )


def sweep(count, seed):
    """Damped over undamped, for `count` random cases with each set of sensors and stiffness."""
    random = np.random.default_rng(seed)
    rows = []
    for name, description in SENSORS.items():
        found = []
        for stiffness in (0.8, 1.2):
            plant = plant_for(description, stiffness)
            for _ in range(count):
                case = random_case(random, stiffness)
                free, damped = compare(description, plant, case, 2.0)
                found.append((damped.ringing / free.ringing, damped.settling - free.settling))
                if found[-1][0] > 1 or found[-1][1] > 0:
                    print(f"{name}: {case}: {free} undamped, {damped} damped", flush=True)
        ratios, later = np.transpose(found)
        rows.append(
            (name, f"{np.median(ratios):.2f}", f"{ratios.max():.2f}", f"{later.max():.2f} s")
        )
    harness.print_table(("Sensors", "RMS ratio: median", "Worst", "Settles later by"), rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["sweep"]:
        sweep(count=12, seed=int(sys.argv[2]) if sys.argv[2:] else 0)
    else:
        table()
