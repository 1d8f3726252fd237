"""The Delta's flexible dynamics to 1 % of the peak deflection, against Exudyn.

Both sides try each time step and keep the quickest that is accurate enough.
"""

import harness
import numpy as np
from harness import best_time, duration, memory, read_columns, require, side_by_side
from scipy.interpolate import CubicSpline

LOG, SECONDS, PAYLOAD, PEAK = "delta/b_pick.csv", 3.0, 0.5, 3.52e-3
STEPS = (2e-3, 1.75e-3, 1.6e-3, 1.5e-3, 1.4e-3, 1.3e-3, 1.2e-3, 1e-3, 5e-4)
# The fewest shapes that reach 1 %; Exudyn gets the same.
ARM = {"EA": None, "modes": 1, "ends": "clamped-loaded"}
FOREARM = {"EA": None, "EIz": None, "modes": 1}


def _log(*columns):
    return CubicSpline(read_columns(LOG, "time")[:, 0], read_columns(LOG, *columns))


def _quickest(simulate):
    """CPU seconds per simulated second, the error and the step. `simulate` omits the start."""
    motors, truth = _log("motor_1", "motor_2", "motor_3"), _log("tcp_x", "tcp_y", "tcp_z")
    for step in STEPS:
        times = np.arange(int(SECONDS / step) + 1) * step
        tcp, seconds = simulate(motors(times), step)
        error = np.linalg.norm(tcp - truth(times[1:]), axis=1).max() / PEAK
        if error <= 0.01:
            break
    return seconds / SECONDS, error, step


def flexkin():
    from flexkin_ros.description.loading import load_description, revise
    from flexkin_ros.mechanics.dynamics import prescribed_motion, step_kernel
    from flexkin_ros.mechanics.model import Model
    from flexkin_ros.mechanics.statics import Statics

    delta = load_description("delta")
    beams = {name: ARM if name.startswith("arm") else FOREARM for name in delta.beams}
    model = Model(revise(delta, {"beams": beams}))
    statics, load = Statics(model), model.pack_load(PAYLOAD)
    kernel = step_kernel(model, prescribed_motion, {"tcp": model.tcp.position}, iterations=1)
    kernel.compile(wait=True)

    def simulate(motors, step):
        rest = statics.solve(motors[0], load).state

        def work():
            kernel.state[:], kernel["load"][:], kernel["step"][:] = 0, load, step
            kernel["x"][:], kernel["reactions"][:] = np.split(rest, [model.count])
            return kernel.run({"q": motors[1:]}, ["tcp"])["tcp"]

        return work(), best_time(work, 0.3)

    return _quickest(simulate)


def whole_plant():
    """CPU seconds per simulated second of the preset's plant, drives and sensors included."""
    from flexkin_ros.description.loading import load_description
    from flexkin_ros.simulation.plant import Plant

    plant, motors = Plant(load_description("delta")), _log("motor_1", "motor_2", "motor_3")
    plant.kernel.compile(wait=True)
    times = np.arange(250) / 250
    commands = list(zip(motors(times), motors(times, 1), strict=True))
    plant.reset(commands[0][0])

    def second():
        for command in commands:
            plant.command(*command)
            plant.advance(1 / 250)
            plant.sample()

    return (best_time(second),)


def exudyn():
    from exudyn_delta import simulate

    centre = np.array([-0.1525 * np.cos(np.radians(20)), -0.1525 * np.sin(np.radians(20)), -0.4])

    def best_of_three(motors, step):
        runs = [simulate(motors, step, centre, PAYLOAD) for _ in range(3)]
        return runs[0][0][1:], min(seconds for _, seconds in runs)

    return _quickest(best_of_three)


def run() -> None:
    ours, plant, peer = side_by_side(flexkin, whole_plant, exudyn)
    (mine, my_error, my_step), (theirs, their_error, their_step) = ours.value, peer.value
    require(max(my_error, their_error) <= 0.01, f"errors of {my_error:.2%} and {their_error:.2%}")
    errors = f"{my_error:.2%} at {duration(my_step)} / {their_error:.2%} at {duration(their_step)}"
    rows = [
        (
            *("Delta, 1 s of motion to 1 %", duration(mine), f"Exudyn {duration(theirs)}"),
            f"{theirs / mine:.0f} x faster",
            *(errors, memory(ours, peer)),
        ),
        *(
            (
                *(work, duration(seconds), "real time", f"{1 / seconds:.0f} x faster"),
                *("", memory(result)),
            )
            for work, seconds, result in [
                ("The same", mine, ours),
                ("The preset's whole plant at 250 Hz", plant.value[0], plant),
            ]
        ),
    ]
    harness.print_table(harness.PEER_COLUMNS, rows)
