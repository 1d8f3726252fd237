"""The controller's states, and what it tells the planner of them."""

from __future__ import annotations

import enum
from typing import NamedTuple

from flexkin_ros.arrays import Array


class State(str, enum.Enum):
    """The controller's state. docs/control.md draws the transitions."""

    WAITING = "waiting"  # no joint state at rest has come yet
    HOLDING = "holding"
    FOLLOWING = "following"
    STOPPING = "stopping"
    # In the states below it brakes if need be, and then commands nothing.
    RELEASED = "released"  # something else has moved the robot
    STALE = "stale"  # the feedback has timed out
    FAULT = "fault"  # the robot did not follow in motion; latched
    DISABLED = "disabled"  # latched
    BLOCKED = "blocked"  # a simulation has met a real driver


MOVING = frozenset({State.FOLLOWING, State.STOPPING})
COMMANDING = MOVING | {State.HOLDING}
LATCHED = frozenset({State.FAULT, State.DISABLED})
TAKING_GOALS = COMMANDING | {State.RELEASED}


class Report(NamedTuple):
    """What the controller tells the planner of its state.

    `reason` says why it is in that state, or why the last move ended early. While it commands, its
    set-point is `reference` plus `correction`, in rad or m.
    """

    state: State
    reason: str
    reference: Array
    correction: Array


def refusal_in(state: State, reason: str) -> str:
    """Why a controller in a state that takes no goals refuses one."""
    if state is State.DISABLED:
        return "the controller is disabled"
    if state is State.FAULT:
        return f"the controller has a fault, which controller/enable clears: {reason}"
    if state is State.BLOCKED:
        return reason
    return "the controller has no fresh joint state"
