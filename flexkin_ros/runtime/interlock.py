"""Keeps a simulation from commanding a real driver."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

PLANT_MARK = "flexkin_plant"  # the frame_id of the simulated plant's joint states
NO_ACTION_IN_SIMULATION = "a simulation takes no trajectory_action: add plant:=false"
# The interlock holds for this long after its cause has gone, in s, since a driver may restart.
_HOLD_TIME = 5.0


class Interlock:
    """`reason` says why a graph with the plant must not command anything, or is empty."""

    def __init__(self) -> None:
        self.reason = ""
        self._clear_for = 0.0

    def trip(self, source: str) -> None:
        """Forbid commands. `source` is a clause such as "a driver publishes joint_states"."""
        self.reason = (
            f"nothing is commanded while {source} beside the simulated plant; "
            "start with plant:=false to use a driver, or give the simulation a namespace"
        )
        self.renew()

    def renew(self) -> None:
        """Restart the hold time, because the cause is still there."""
        self._clear_for = 0.0

    def check_publishers(self, publishers: Mapping[str, Iterable[str]], elapsed: float) -> None:
        """Take the names of the nodes that publish on each topic, `elapsed` s after the last."""
        self._clear_for += elapsed
        for topic, names in publishers.items():
            for name in names:
                if name != "plant":
                    self.trip(f"'{name}' publishes {topic}")
        if self._clear_for > _HOLD_TIME:
            self.reason = ""
