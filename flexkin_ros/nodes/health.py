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

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR
SHOWN = 3.0  # s for which a passing trouble stays in the status
_PERIOD, _SILENCE, _QUIET_START = 1.0, 1.0, 10.0  # s


class Status(NamedTuple):
    """A level, a line of text, and values by name."""

    level: bytes
    message: str
    values: Mapping[str, object]


class Health:
    """Publishes each second and whenever the level or the value `state` changes; logs troubles."""

    def __init__(self, node: Any, own_status: Callable[[], Status]) -> None:
        self._node, self._own_status = node, own_status
        self.intake: Intake | None = None
        self._publisher = node.create_publisher(DiagnosticArray, "diagnostics", 20)
        self._publishers = [self._publisher]
        if self._publisher.topic_name != node.resolve_topic_name(
            "/diagnostics"
        ):  # the aggregator's
            self._publishers.append(node.create_publisher(DiagnosticArray, "/diagnostics", 20))
        self._born = math.inf
        self._samples, self._dropped, self._faults, self._fault = 0, 0, 0, ""
        self._heard_at = self._dropped_at = self._fault_at = self._sent_at = -math.inf
        self._sent: tuple[bytes, object] = (OK, None)
        self._logged = ""

    def note_fault(self, text: str) -> None:
        self._faults, self._fault, self._fault_at = self._faults + 1, text, time.monotonic()

    def report(self, force: bool = False) -> None:
        now = time.monotonic()
        status, self._born = self._status(now), min(self._born, now)
        gist = status.level, status.values.get("state")
        if not (force or gist != self._sent or now - self._sent_at >= _PERIOD):
            return
        self._sent, self._sent_at, node = gist, now, self._node
        # The wait for the first sample is part of every start, so it is logged only if it lasts.
        starting = self.intake is not None and not self._samples and now < self._born + _QUIET_START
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
        missing, dropped = intake.missing, sum(intake.dropped.values())
        if intake.count > self._samples:
            self._heard_at = now
        if dropped > self._dropped:
            self._dropped_at = now
        self._samples, self._dropped = intake.count, dropped
        values: dict[str, object] = {
            "samples": intake.count,
            "missing": ", ".join(missing),
            "dropped": dropped,
            **{f"dropped_{reason}": count for reason, count in intake.dropped.items()},
        }
        if rivals := ", ".join(prefix or NO_PREFIX for prefix in intake.names.ambiguous_prefixes):
            return Status(ERROR, f"set joint_prefix to one of {rivals}", values)
        if motors := ", ".join(n for n in missing if n in self._node.description.actuated):
            level = ERROR if intake.count else WARN
            return Status(level, f"waiting for {motors} on joint_states", values)
        if now - self._heard_at > _SILENCE:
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
