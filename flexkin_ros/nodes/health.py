"""A node's entry in `diagnostics`: its own status, that of its input, and recent faults."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue

from flexkin_ros.nodes.messages import header
from flexkin_ros.sensing.intake import Intake
from flexkin_ros.sensing.names import NO_PREFIX

OK = DiagnosticStatus.OK
WARN = DiagnosticStatus.WARN
ERROR = DiagnosticStatus.ERROR
# A passing problem stays in the status for this long, in s.
SHOWN = 3.0
_PERIOD = 1.0  # s
# joint_states is stale after this long without a sample, in s.
_STALE_TIME = 1.0
# The wait for the first sample is not logged for this long, in s.
_QUIET_START = 10.0


class Status(NamedTuple):
    """A level, a line of text, and values by name."""

    level: bytes
    message: str
    values: Mapping[str, object]


class Health:
    """Publishes each second and whenever the level or the value `state` changes; logs troubles."""

    def __init__(self, node: Any, own_status: Callable[[], Status]) -> None:
        self._node = node
        self._own_status = own_status
        self.intake: Intake | None = None
        self._publisher = node.create_publisher(DiagnosticArray, "diagnostics", 20)
        self._publishers = [self._publisher]
        # In a namespace, also publish on the global topic, which the aggregator reads.
        if self._publisher.topic_name != node.resolve_topic_name("/diagnostics"):
            self._publishers.append(node.create_publisher(DiagnosticArray, "/diagnostics", 20))
        self._first_report_at = math.inf
        self._samples = 0
        self._dropped = 0
        self._faults = 0
        self._fault = ""
        self._sample_at = -math.inf
        self._dropped_at = -math.inf
        self._fault_at = -math.inf
        self._sent_at = -math.inf
        self._sent: tuple[bytes, object] = (OK, None)
        self._logged = ""

    def note_fault(self, text: str) -> None:
        """Count a fault, and show its text in the status for SHOWN seconds."""
        self._faults = self._faults + 1
        self._fault = text
        self._fault_at = time.monotonic()

    def report(self, force: bool = False) -> None:
        """Publish the status if it is due or has changed, or at once with `force`."""
        now = time.monotonic()
        status = self._status(now)
        self._first_report_at = min(self._first_report_at, now)
        summary = status.level, status.values.get("state")
        if not (force or summary != self._sent or now - self._sent_at >= _PERIOD):
            return
        self._sent = summary
        self._sent_at = now
        node = self._node
        # The wait for the first sample is part of every start, so it is logged only if it lasts.
        starting = (
            self.intake is not None
            and not self._samples
            and now < self._first_report_at + _QUIET_START
        )
        if not starting and status.message != self._logged:
            self._logged = status.message
            if status.level != OK:
                node.get_logger().warning(status.message)
        entry = DiagnosticStatus(
            level=status.level,
            name=f"{node.get_namespace()}/{node.get_name()}".lstrip("/"),
            message=status.message,
            hardware_id=node.description.name,
            values=[KeyValue(key=key, value=_text(value)) for key, value in status.values.items()],
        )
        for publisher in self._publishers:
            publisher.publish(DiagnosticArray(header=header(node.now(), ""), status=[entry]))

    def _status(self, now: float) -> Status:
        parts = [self._own_status()]
        if self.intake is not None:
            parts.append(self._intake_status(self.intake, now))
        faults = {"faults": self._faults, "last_fault": self._fault}
        parts.append(Status(WARN if now - self._fault_at < SHOWN else OK, self._fault, faults))
        return Status(
            max(part.level for part in parts),
            "; ".join(part.message for part in parts if part.level != OK) or parts[0].message,
            {key: value for part in parts for key, value in part.values.items()},
        )

    def _intake_status(self, intake: Intake, now: float) -> Status:
        missing = intake.missing
        dropped = sum(intake.dropped.values())
        if intake.count > self._samples:
            self._sample_at = now
        if dropped > self._dropped:
            self._dropped_at = now
        self._samples = intake.count
        self._dropped = dropped
        values: dict[str, object] = {
            "samples": intake.count,
            "missing": ", ".join(missing),
            "dropped": dropped,
            **{f"dropped_{reason}": count for reason, count in intake.dropped.items()},
        }
        if prefixes := ", ".join(prefix or NO_PREFIX for prefix in intake.names.ambiguous_prefixes):
            return Status(ERROR, f"set joint_prefix to one of {prefixes}", values)
        if motors := ", ".join(n for n in missing if n in self._node.description.actuated):
            level = ERROR if intake.count else WARN
            return Status(level, f"waiting for {motors} on joint_states", values)
        if now - self._sample_at > _STALE_TIME:
            return Status(ERROR, "joint_states is stale", values)
        if missing:
            return Status(WARN, f"no reading of {', '.join(missing)}", values)
        if now - self._dropped_at < SHOWN:
            return Status(WARN, "dropping bad readings from joint_states", values)
        return Status(OK, "", values)


def _text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.6g}" if isinstance(value, float) else str(value)
