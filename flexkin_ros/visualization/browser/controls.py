"""The part of the browser's panel that takes input, and the goal's handle in the scene."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.poses import pose_from_quaternion, quaternion_of
from flexkin_ros.visualization import MAX_EXAGGERATION
from flexkin_ros.visualization.browser.server import PrivateServer

_READ_ONLY = "Read-only: no simulated plant is running, and `allow_commands` is not set."
_HEADROOM = 1.5  # the least ratio of a refitted slider's end to its value
_TYPING_PAUSE = 0.4  # s, so that typing 12 does not first ask for 1
_ECHO_PAUSE = 2.5  # s for which the graph's older value may not replace what the user entered


class Controls:
    """Collects what users ask for, on viser's thread, until the owner takes it with `requests`.

    `home` is the TCP's pose, at which the goal's handle starts, and `radius` the robot's in m.
    """

    def __init__(
        self, server: PrivateServer, description: Description, home: Array, radius: float
    ) -> None:
        self._server = server
        gui = server.gui
        self._asked: deque[tuple[str, Any]] = deque(maxlen=100)
        self._being_typed: dict[str, Any] = {}
        self._touched_at: dict[str, float] = {}
        task = description.tcp.task
        can_rotate = (
            any(axis[0] == "r" for axis in task) if task else len(description.actuated) >= 6
        )
        with gui.add_folder("Exaggeration"):
            self._inputs: dict[str, Any] = {
                "automatic": gui.add_checkbox("Automatic", True),
                "exaggeration": gui.add_slider(
                    "Factor", 1.0, 100.0, 1.0, 1.0, marks=(), hint="1 draws the real shape."
                ),
            }
        self._notice = gui.add_markdown(_READ_ONLY, visible=False)
        self._commands = gui.add_folder("Commands", visible=False)
        with self._commands:
            self._inputs.update(
                compensation=gui.add_checkbox(
                    "Compensation", True, hint="The planner's, from the model."
                ),
                correction=gui.add_checkbox(
                    "Correction", True, hint="The controller's, from the extra sensors."
                ),
                damping=gui.add_checkbox("Damping", False, hint="The motors yield to vibration."),
                payload=gui.add_number(
                    "Payload, kg", 0.0, min=0, step=0.05, hint="Every node is told of it."
                ),
                hidden_payload=gui.add_number(
                    "Hidden, kg",
                    0.0,
                    min=0,
                    step=0.05,
                    hint="A further payload that only the simulated robot knows.",
                ),
                demo=gui.add_checkbox("Demo motion", True),
            )
            self._push = gui.add_button(
                "Push the tool", hint="A short knock on the simulated robot."
            )
            self._point: Any = gui.add_vector3(
                "Goal, mm", tuple(np.round(home[:3, 3] * 1e3, 1)), step=0.1
            )
            self._oriented = gui.add_checkbox("With rotation", can_rotate)
            move = gui.add_button("Move to goal")
            stop = gui.add_button("Stop", color="red")
        self._handle = server.scene.add_transform_controls(
            "/goal_handle",
            scale=0.25 * radius,
            disable_rotations=not can_rotate,
            depth_test=False,
            position=home[:3, 3],
            wxyz=np.roll(quaternion_of(home), 1),
            visible=False,
        )
        for name, control in self._inputs.items():
            control.on_update(
                self._from_user(lambda event, name=name: self._ask(name, event.target.value))
            )
        self._handle.on_update(self._from_user(self._drag))
        self._point.on_update(self._from_user(self._place_handle))
        self._oriented.on_update(self._from_user(self._place_handle))
        move.on_click(self._from_user(lambda _: self._ask("goal", self._goal())))
        self._push.on_click(self._from_user(lambda _: self._ask("push", None)))
        stop.on_click(self._from_user(lambda _: self._ask("stop", None)))

    def requests(self) -> Iterator[tuple[str, Any]]:
        """What was asked since the last call: `goal`, `stop`, `push` or an input, with its value.

        A goal is a 4x4 pose or a point. An `exaggeration` of zero means automatic.
        """
        while self._asked:
            name, value = self._asked.popleft()
            if name in ("payload", "hidden_payload"):
                self._being_typed[name] = value
            elif name == "automatic":
                yield "exaggeration", 0.0 if value else self._inputs["exaggeration"].value
            else:
                yield name, value
        for name in list(self._being_typed):
            if time.monotonic() - self._touched_at[name] > _TYPING_PAUSE:
                yield name, self._being_typed.pop(name)

    def show(self, may_command: bool, **values: Any) -> None:
        """Set inputs to the graph's present values; one that is None is hidden."""
        self._commands.visible = self._handle.visible = may_command
        self._notice.visible = not may_command
        self._push.visible = values.get("hidden_payload") is not None  # only a plant has one
        for name, value in values.items():
            control = self._inputs[name]
            control.visible = value is not None
            since_touched = time.monotonic() - self._touched_at.get(name, -math.inf)
            if value is None or since_touched < _ECHO_PAUSE:
                continue
            if name == "exaggeration":
                _fit_slider(control, value)
            if control.value != value:
                control.value = value

    def _from_user(self, action: Any) -> Any:
        """A viser callback that passes users' events to `action`."""

        async def handle(event: Any) -> None:  # a coroutine, so that events keep their order
            if event.client_id in self._server.trusted_clients:  # never our own assignments
                action(event)

        return handle

    def _ask(self, name: str, value: Any) -> None:
        self._touched_at[name] = time.monotonic()
        self._asked.append((name, value))

    def _drag(self, event: Any) -> None:
        self._point.value = tuple(np.round(self._handle.position * 1e3, 1))
        if event.phase == "end":
            self._ask("goal", self._goal())

    def _place_handle(self, _: Any) -> None:
        self._handle.position = np.array(self._point.value) / 1e3
        self._handle.disable_rotations = not self._oriented.value

    def _goal(self) -> Array:
        pose = pose_from_quaternion(self._handle.position, np.roll(self._handle.wxyz, -1))
        return pose if self._oriented.value else pose[:3, 3]


def _fit_slider(slider: Any, value: float) -> None:
    """Once a value is off the slider or crowded at its left, end it at a fitting power of ten."""
    if not slider.max / (10 * _HEADROOM) <= value < slider.max:
        power = max(1, math.ceil(math.log10(_HEADROOM * value)))
        slider.max = min(MAX_EXAGGERATION, 10.0**power)
