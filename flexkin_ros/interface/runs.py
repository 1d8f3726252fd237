"""Plans carried out by the simulated robot, in closed loop."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexkin_ros.arrays import Array, non_negative
from flexkin_ros.description.data import Description
from flexkin_ros.description.loading import revise
from flexkin_ros.errors import FlexkinWarning, InputError
from flexkin_ros.interface.plans import Plan
from flexkin_ros.robot import Robot, description_of
from flexkin_ros.simulation import loop

_LARGEST_GAP = 1e-6  # rad or m between the end of one plan and the start of the next


@dataclass(frozen=True, eq=False)
class Run:
    """What a simulation recorded, in SI units.

    `columns` are those of `flexkin simulate -o`, by name. `moves` has the errors of each move, in
    m: `path_error`, `residual_vibration`, `final_error`, `rigid_error` and `estimate_error`.
    `stopped` says why the run ended early, or is empty.
    """

    columns: dict[str, Array]
    moves: list[dict[str, float]]
    stopped: str


def simulate(
    robot: Robot,
    *plans: Plan,
    dwell: float = 1.0,
    unknown_payload: float | None = None,
    controller: str | None = None,
    rate: float = loop.RATE,
    seed: int = 0,
) -> Run:
    """Let `robot` carry out one planner's plans in turn, and rest for `dwell` s after each.

    The estimator and the controller believe the planner's robot and payload, so another `robot`
    shows what a wrong model costs. `unknown_payload` (kg) replaces its `plant.payload`. `rate` is
    that of samples and set-points, in Hz, and `seed` that of the sensors' noise. A run that ends
    early warns, and keeps its rows. Raises InputError.
    """
    actual = description_of(robot)
    _check(actual, plans)
    if unknown_payload is not None:
        mass = non_negative("unknown_payload", unknown_payload)
        actual = revise(actual, {"plant": {"payload": mass}})
    closed_loop = loop.ClosedLoop(
        plans[0]._planner,
        start=plans[0].positions[0],
        rate=rate,
        seed=seed,
        controller=controller,
        actual=actual,
    )
    runs: list[loop.Run] = []
    for plan in plans:
        runs.append(closed_loop.execute(plan._plan, dwell))
        if runs[-1].stopped:
            warnings.warn(f"the run stopped: {runs[-1].stopped}", FlexkinWarning, stacklevel=2)
            break
    return Run(
        columns={name: np.concatenate([r.columns[name] for r in runs]) for name in runs[0].columns},
        moves=[run.summary() for run in runs],
        stopped=runs[-1].stopped,
    )


def _check(actual: Description, plans: Sequence[Plan]) -> None:
    """Raise InputError unless this robot can carry out these plans one after another."""
    if not plans or not all(isinstance(plan, Plan) for plan in plans):
        raise InputError("simulate takes one or more plans, as in simulate(robot, *plans)")
    planner = plans[0]._planner
    believed = planner.description
    if any(plan._planner is not planner for plan in plans):
        raise InputError("the plans of one run must come from one Planner")
    if (actual.actuated, list(actual.sensors)) != (believed.actuated, list(believed.sensors)):
        raise InputError(
            f"the plans are for '{believed.name}', whose joints or sensors differ from those of "
            f"'{actual.name}'"
        )
    if moved := [name for plan in plans for name in plan._held if name in believed.relevant_joints]:
        raise InputError(f"a simulation keeps '{moved[0]}' at home, but a plan holds it elsewhere")
    for number, (earlier, later) in enumerate(itertools.pairwise(plans), 2):
        if np.abs(later.positions[0] - earlier.positions[-1]).max() > _LARGEST_GAP:
            raise InputError(
                f"plan {number} does not start where plan {number - 1} ends; "
                "plan it with start=previous.positions[-1]"
            )
