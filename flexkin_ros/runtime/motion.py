"""A trajectory together with the joints that it is for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.planning.trajectory import Trajectory

# A waypoint closer than this to a cut in the trajectory is left out, in s.
_MIN_POINT_SPACING = 5e-4


@dataclass(frozen=True, eq=False)
class Motion:
    """`joints` names the trajectory's columns: the actuated joints, then any extra joints.

    Extra joints, such as a gripper's, are those outside `q` that another planner's trajectory came
    with. `sent` names the columns that go to the controller, in that order.
    """

    trajectory: Trajectory
    joints: tuple[str, ...]
    sent: tuple[str, ...]

    def then(self, since: float, until: float, move: Motion) -> Motion:
        """This one between two of its times, and then `move`. The times stay this one's.

        Extra joints that only `move` has wait at its start.
        """
        head = _between(self.trajectory, since, until)
        if head is None:
            return replace(move, trajectory=_retimed(move.trajectory, until))
        times, *head_rows = head
        tail = move.trajectory
        rows = []
        for order, (before, after) in enumerate(zip(head_rows, _rows(tail), strict=True)):
            filled = np.tile(_at_rest(after[0], order), (len(times), 1))
            for column, name in enumerate(move.joints):
                if name in self.joints:
                    filled[:, column] = before[:, self.joints.index(name)]
            rows.append(np.vstack([filled, after]))
        joined = Trajectory(np.concatenate([times, until + tail.times]), *rows)
        return replace(move, trajectory=joined)

    def outgoing(self, origin: float, since: float) -> Trajectory:
        """The `sent` columns from the time `since` on, with times counted from `origin`."""
        whole = self.trajectory
        if since <= whole.times[0]:
            times = whole.times
            rows = _rows(whole)[: whole.given]
        else:
            later = whole.times > since + _MIN_POINT_SPACING
            times = np.concatenate([[since], whole.times[later]])
            first = whole.at(since)
            rows = [np.vstack([a, b[later]]) for a, b in zip(first, _rows(whole), strict=True)]
        columns = [self.joints.index(name) for name in self.sent]
        return Trajectory(times - origin, *(part[:, columns] for part in rows))


def in_joint_order(
    trajectory: Trajectory, names: Sequence[str], joints: Sequence[str], q: Array
) -> Trajectory:
    """The trajectory with a column for each of `joints`. Those not in `names` stay at `q`."""
    parts = [trajectory.positions, trajectory.velocities, trajectory.accelerations]
    rows = []
    for order, part in enumerate(parts[: trajectory.given]):
        rows.append(np.tile(_at_rest(q, order), (len(part), 1)))
        for column, name in enumerate(joints):
            if name in names:
                rows[-1][:, column] = part[:, names.index(name)]
    return Trajectory(trajectory.times, *rows)


def with_columns(trajectory: Trajectory, extra: Sequence[Array]) -> Trajectory:
    """The trajectory with further columns, given as rows of position, rate and acceleration."""
    pairs = zip(_rows(trajectory)[: trajectory.given], extra, strict=False)
    return Trajectory(trajectory.times, *(np.hstack(pair) for pair in pairs))


def with_rest(trajectory: Trajectory, duration: float) -> Trajectory:
    """The trajectory, followed by `duration` s of rest at its end."""
    end = trajectory.positions[-1]
    pairs = zip(_rows(trajectory), (end, 0 * end, 0 * end), strict=True)
    times = np.append(trajectory.times, trajectory.duration + duration)
    return Trajectory(times, *(np.vstack(pair) for pair in pairs))


def _at_rest(row: Array, order: int) -> Array:
    """A row of joints that stand still: itself for positions, and zeros for their derivatives."""
    return row if order == 0 else 0 * row


def _rows(trajectory: Trajectory) -> list[Array]:
    return [trajectory.positions, trajectory.velocities, trajectory.accelerations]


def _retimed(trajectory: Trajectory, delay: float) -> Trajectory:
    return Trajectory(trajectory.times + delay, *_rows(trajectory)[: trajectory.given])


def _between(trajectory: Trajectory, since: float, until: float) -> list[Array] | None:
    """Times and rows from `since` up to, but without, `until`."""
    if until - since < _MIN_POINT_SPACING:
        return None
    known = trajectory.times
    inside = (known > since + _MIN_POINT_SPACING) & (known < until - _MIN_POINT_SPACING)
    times = np.concatenate([[since], known[inside]])
    return [times, *trajectory.sample(times)]
