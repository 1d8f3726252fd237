"""What a controller of this package does with a dispatch, in one process or across a topic."""

from __future__ import annotations

from flexkin_ros.errors import InputError
from flexkin_ros.runtime.dispatch import Dispatch
from flexkin_ros.runtime.follower import Follower
from flexkin_ros.runtime.motion import in_joint_order


def deliver(follower: Follower, dispatch: Dispatch) -> None:
    """Have the follower stop or follow the dispatch. Raises InputError if it refuses."""
    if dispatch.is_stop or dispatch.trajectory is None:
        follower.stop()
        return
    resting = follower.resting_position()
    trajectory = in_joint_order(dispatch.trajectory, dispatch.joints, follower.joints, resting)
    follower.follow(trajectory, dispatch.stamp)


class DirectRoute:
    """The route to a follower in the same process."""

    answers = False

    def __init__(self, follower: Follower) -> None:
        self.follower = follower

    def send(self, dispatch: Dispatch) -> bool:
        """Deliver a dispatch. Returns False if the follower refuses it."""
        try:
            deliver(self.follower, dispatch)
        except InputError:
            return False
        return True

    def cancel(self) -> bool:
        """Always False: a follower is halted by a dispatch that is a stop."""
        return False
