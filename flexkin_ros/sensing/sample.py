"""One whole reading of the robot."""

from __future__ import annotations

from typing import NamedTuple

from flexkin_ros.arrays import Array

SECOND = 1_000_000_000  # ns


class Sample(NamedTuple):
    """What the encoders and sensors read at one instant, in SI units.

    `stamp` is in ns, and zero only for readings that belong to no stream. `step` is the time since
    the last sample in s: zero for a repeated stamp, and for the `first` sample, which starts a
    stream or follows a jump of the clock or the robot.

    `q` holds the actuated joints, `held` the driven joints outside the group, and `readings` the
    sensors, NaN where one is silent. `tag` is that of the message that gave it.
    """

    stamp: int
    step: float
    first: bool
    q: Array
    readings: Array
    held: Array
    tag: int = 0

    @property
    def is_repeat(self) -> bool:
        """A driver that repeats its stamp gives no fresh feedback."""
        return not (self.first or self.step)
