"""The force-driven 3PRR's elastic displacement to 1 % of its peak, against Exudyn.

Both sides take the coarsest mesh that meets it, and the same step.
"""

import sys

import harness
import numpy as np
from harness import (
    best_time,
    duration,
    memory,
    read_columns,
    reference,
    require,
    side_by_side,
)

LOG, SECONDS, STEP = "parallel/3prr_motion_sine_spring.csv", 4.0, 1e-2
SPRING, DAMPER = 2e4, 400.0


def _error(displacement):
    expected = read_columns(LOG, "eDx_m", "eDy_m")[::2]  # the reference has a row every 5 ms
    return np.abs(displacement - expected).max() / np.abs(expected).max()


def flexkin():
    import flexkin_ros
    from flexkin_ros.description.loading import load_description
    from flexkin_ros.simulation.forced import ForcedMotion

    motion = ForcedMotion(load_description("prr3"))
    motion.motion.kernel.compile(wait=True)
    times = np.arange(round(SECONDS / STEP) + 1) * STEP
    forces = np.outer(np.sin(20 * times), [10, -2, -2])

    def work():
        return motion.run(times, forces, hold=True, spring=SPRING, damper=DAMPER, step=STEP)

    best_time(work, 5)  # its small kernels switch to machine code by themselves
    moved = work()
    rigid = flexkin_ros.load("prr3").forward(moved.q, rigid=True).tcp
    return best_time(work) / SECONDS, _error((moved.tcp - rigid)[:, :2, 3])


def exudyn():
    """The reference's own model, with one element for each link if that is enough."""
    sys.path.insert(0, str(reference("parallel")))
    from make_3prr import flexible_motion

    for elements in (1, 2, 4):
        runs = [
            flexible_motion("sine", SPRING, DAMPER, SECONDS, elements, STEP, sample=STEP)
            for _ in range(5)
        ]
        if (error := _error(runs[0][0][:, 7:9])) <= 0.01:
            break
    return min(seconds for _, seconds in runs) / SECONDS, error


def run() -> None:
    ours, peer = side_by_side(flexkin, exudyn)
    (mine, my_error), (theirs, their_error) = ours.value, peer.value
    require(max(my_error, their_error) <= 0.01, f"errors of {my_error:.2%} and {their_error:.2%}")
    row = (
        *("3PRR, 1 s of motion to 1 %", duration(mine), f"Exudyn {duration(theirs)}"),
        f"{theirs / mine:.1f} x faster",
        *(f"{my_error:.3%} / {their_error:.3%}", memory(ours, peer)),
    )
    harness.print_table(harness.PEER_COLUMNS, [row])
