"""How goals are taken and judged. These belong to a set-up, so no description holds them."""

from __future__ import annotations

from dataclasses import dataclass

from flexkin_ros.description.settings import Section, setting
from flexkin_ros.description.settings.section import TINY


@dataclass(frozen=True, kw_only=True)
class ExecutionSettings(Section):
    """The tolerances and timeouts by which the planner node supervises a move."""

    feedback_timeout: float = setting(0.5, "Age of joint_states at which goals end", "s")
    goal_tolerance: float = setting(
        0.005, "How near the encoders must come for a goal to succeed", "rad", minimum=TINY
    )
    path_tolerance: float = setting(
        0.06, "How far the encoders may be from the path of a move", "rad", minimum=TINY
    )
    stall_timeout: float = setting(
        0.3, "How long the encoders may rest in mid-move, where no controller answers", "s"
    )
    await_controller: bool = setting(
        False, "Hold goals back until the controller node has begun", live=False
    )
