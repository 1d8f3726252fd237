"""The viewer's link to the other nodes: what they report, and what it asks of them."""

from __future__ import annotations

import math
import time
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseStamped
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from std_srvs.srv import SetBool, Trigger

from flexkin_ros.arrays import Array
from flexkin_ros.nodes.base import OK, RobotNode, Status
from flexkin_ros.nodes.messages import goal_message, header
from flexkin_ros.nodes.visualizer_taps import read_statuses

_SILENCE = 5.0  # s without diagnostics after which a node counts as gone
_REFUSAL_SHOWN = 10.0  # s
_OWNERS = {  # the nodes that have each parameter
    "exaggeration": ("visualizer",),
    "hidden_payload": ("plant",),
    "damping": ("controller",),
    "max_correction": ("controller",),
    "payload": ("controller", "planner", "estimator", "plant", "visualizer"),
}
_SERVICES = {
    "compensation": (SetBool, "planner/set_compensation"),
    "demo": (SetBool, "demo/enable"),
    "push": (Trigger, "plant/push"),
    "stop": (Trigger, "planner/stop"),
}


class Remote:
    """Never waits for an answer; a refusal turns up in `problems`."""

    def __init__(self, node: RobotNode) -> None:
        self._node = node
        self._heard: dict[str, tuple[float, Status]] = {}
        self._refusal = ""
        self._refused_at = -math.inf
        self._goal: Array | None = None
        self._correction_bound = 0.0
        self._goals = node.create_publisher(PoseStamped, "goal_pose", 10)
        self._services: dict[str, Any] = {
            name: node.create_client(*entry) for name, entry in _SERVICES.items()
        }
        self._setters: dict[str, Any] = {
            name: node.create_client(SetParameters, f"{name}/set_parameters")
            for name in _OWNERS["payload"]
        }
        node.subscribe(DiagnosticArray, "diagnostics", self._on_diagnostics, 20)

    @property
    def is_simulated(self) -> bool:
        return "plant" in self._statuses

    def settings(self) -> dict[str, Any]:
        """The value of each control, or None if the node that has it is not running."""
        statuses = self._statuses

        def read(node: str, key: str, convert: Any) -> Any:
            text = statuses[node].values.get(key) if node in statuses else None
            return None if text is None else convert(text)

        bound = read("controller", "max_correction", float)
        self._correction_bound = bound or self._correction_bound
        method = read("controller", "method", str)
        corrects = self._correction_bound and method not in (None, "joint")
        return {
            "correction": bool(bound) if corrects else None,
            "damping": read("controller", "damping", lambda text: text.lower() == "true"),
            "automatic": read("visualizer", "exaggeration", lambda text: float(text) == 0),
            "compensation": read("planner", "compensation", lambda text: text != "off"),
            "payload": read("estimator", "payload", float),
            "hidden_payload": read("plant", "hidden_payload", float),
            "demo": read("demo", "state", lambda text: text == "running"),
        }

    def problems(self) -> list[str]:
        """What nodes warn of, such as why a goal was refused, and the last refused request."""
        lines = [f"{n}: {s.message}" for n, s in sorted(self._statuses.items()) if s.level != OK]
        is_recent = time.monotonic() - self._refused_at < _REFUSAL_SHOWN
        return [*lines, self._refusal] if is_recent else lines

    def send(self, name: str, value: Any) -> None:
        """Pass on one of `Controls.requests`. The receiving node checks the value."""
        self._refused_at = -math.inf
        if name in ("stop", "demo"):
            self._goal = None
        if name == "goal":
            self._send_goal(value)
        elif name == "correction":
            self.send("max_correction", self._correction_bound * value)
        elif name in _SERVICES:
            request = Trigger.Request() if value is None else SetBool.Request(data=value)
            self._call(self._services[name], request, repeat_goal=name == "compensation")
        else:
            change = Parameter(
                name, value=value if name == "damping" else float(value)
            ).to_parameter_msg()
            running = [owner for owner in _OWNERS[name] if owner in self._statuses]
            for owner in running[:1]:  # the payload spreads from any node to all
                self._call(self._setters[owner], SetParameters.Request(parameters=[change]))

    @property
    def _statuses(self) -> dict[str, Status]:
        now = time.monotonic()
        return {name: status for name, (at, status) in self._heard.items() if now - at < _SILENCE}

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        for name, status in read_statuses(message, self._node.get_namespace()):
            self._heard[name] = time.monotonic(), status

    def _send_goal(self, goal: Array) -> None:
        self._goal = goal
        self._goals.publish(
            goal_message(goal, header(self._node.now(), self._node.description.base))
        )
        if not self._goals.get_subscription_count():
            self._refuse("No planner listens to goal_pose.")

    def _call(self, client: Any, request: Any, repeat_goal: bool = False) -> None:
        def read_answer(future: Any) -> None:
            answer = future.result()
            if isinstance(answer, SetParameters.Response):
                if not answer.results[0].successful:
                    self._refuse(answer.results[0].reason)
            elif not answer.success:
                self._refuse(answer.message)
            elif repeat_goal and self._goal is not None and self.is_simulated:
                self._send_goal(self._goal)  # so that the change shows at once

        if client.service_is_ready():
            client.call_async(request).add_done_callback(read_answer)
        else:
            self._refuse(f"Nothing serves {client.srv_name}.")

    def _refuse(self, reason: str) -> None:
        self._refusal = reason
        self._refused_at = time.monotonic()
