"""Which nodes that have ended are started again."""

from __future__ import annotations

import math
import time
from collections import defaultdict

MISCONFIGURED = 2  # the exit status of a node that no restart would help
# A node is restarted at most this many times within _WINDOW.
_MOST_CRASHES = 3
_WINDOW = 30.0  # s


class Restarts:
    """Counts each node's crashes, so that one that keeps crashing stays down."""

    def __init__(self) -> None:
        self._crashes: dict[str, list[float]] = defaultdict(lambda: [-math.inf] * _MOST_CRASHES)

    def objection(self, node: str, status: int) -> str:
        """Note that a node failed with an exit status. Says why it stays down, or nothing."""
        if status == MISCONFIGURED:
            return f"{node} is configured wrongly"
        crashes = self._crashes[node]
        crashes.append(time.monotonic())
        oldest = crashes.pop(0)
        return f"{node} keeps crashing" if crashes[-1] - oldest < _WINDOW else ""
