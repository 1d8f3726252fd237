"""Goal messages as the runtime's requests."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
from geometry_msgs.msg import PoseStamped, Quaternion

from flexkin_ros.description.data import Description
from flexkin_ros.errors import InputError
from flexkin_ros.mechanics.frames import Frames, moved_target
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.task import task_for
from flexkin_ros.nodes.frames import FrameNames
from flexkin_ros.nodes.messages import read_goal
from flexkin_ros.planning.planner import MAX_GOALS
from flexkin_ros.runtime.placement import Placement
from flexkin_ros.runtime.requests import Poses


class GoalReader:
    """Reads poses in any known frame, and answers questions about those frames."""

    def __init__(self, description: Description, frames: FrameNames) -> None:
        self._description = description
        self._base = description.base
        self._frames = frames
        self._placement = Placement(description)
        self._may_tilt = bool(task_for(description, position_only=False).preferred.any())

    def poses(self, poses: Sequence[PoseStamped], frame: str = "") -> Poses:
        """The request to move through poses. `frame` is for those with none. Raises InputError."""
        if len(poses) > MAX_GOALS:
            raise InputError(f"a path may have {MAX_GOALS} poses, got {len(poses)}")
        goals = []
        links = []
        for message in poses:
            own_frame = message.header.frame_id or frame
            goal = read_goal(message.pose)
            link = self._frames.link(own_frame)
            goals.append(goal if link else moved_target(self._frames.look_up(own_frame), goal))
            links.append(link or self._base)
        # The identity is what a message holds when its sender has set only the position.
        unset = [self._may_tilt and pose.pose.orientation == Quaternion(w=1.0) for pose in poses]
        return Poses(goals, unset, links, self._placement)

    def home_height(self, frame: str) -> float | None:
        """The rigid TCP's z at home in a link that is fixed to the base, or else None."""
        link = self._frames.link(frame)
        frames = self._rigid_frames
        if link is None or not frames.is_fixed(link):
            return None
        kernel = frames.model.kernel({"tcp": frames.model.tcp.matrix})
        kernel.step()
        return float(np.linalg.solve(frames.pose(link), kernel["tcp"])[2, 3])

    def moves_with_robot(self, frame: str) -> bool:
        """Whether a frame is a link that is not fixed to the base."""
        link = self._frames.link(frame)
        return link is not None and not self._rigid_frames.is_fixed(link)

    @functools.cached_property
    def _rigid_frames(self) -> Frames:
        return Frames(Model(self._description, rigid=True))


def is_floor_goal(goal: PoseStamped) -> bool:
    """Whether it has the form of a goal for a mobile base, as RViz's 2D tool and Nav2 send.

    Such a goal is in a named frame, at a height of exactly zero, and turned about z alone.
    """
    rotation = goal.pose.orientation
    level = not (rotation.x or rotation.y) and bool(rotation.z or rotation.w)
    return bool(goal.header.frame_id) and goal.pose.position.z == 0 and level
