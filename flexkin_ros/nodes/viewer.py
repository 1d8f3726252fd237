"""Serves the visualizer's markers to a web browser, with controls for the graph."""

from __future__ import annotations

import sys
import time
from importlib.util import find_spec
from typing import Any

from geometry_msgs.msg import PoseStamped
from rclpy.serialization import deserialize_message
from visualization_msgs.msg import MarkerArray

from flexkin_ros.errors import InputError
from flexkin_ros.mechanics.model import Model
from flexkin_ros.nodes.base import OK, RobotNode, Status, run
from flexkin_ros.nodes.messages import nanoseconds, read_point
from flexkin_ros.nodes.settings import ViewerSettings
from flexkin_ros.nodes.viewer_remote import Remote
from flexkin_ros.nodes.visualizer_markers import read_markers
from flexkin_ros.nodes.visualizer_taps import Tap, common_stamp
from flexkin_ros.sensing.sample import SECOND
from flexkin_ros.visualization.body import Body
from flexkin_ros.visualization.framing import frame
from flexkin_ros.visualization.labels import CAPTION
from flexkin_ros.visualization.shapes import Shape

_FRAME_PERIOD = 1 / 30  # s
_PANEL_PERIOD = 0.2  # s
_SILENCE = 3.0  # s without markers before the page says so


class ViewerNode(RobotNode):
    """With no browser attached it subscribes to nothing but `diagnostics`."""

    def __init__(self) -> None:
        super().__init__("viewer")
        description = self.description
        self._settings = self.parameters.bind(ViewerSettings()).value
        if find_spec("viser") is None:
            raise InputError("the viewer needs viser: install the [viewer] extra")
        from flexkin_ros.visualization.browser import controls, readout, server, stage

        body = Body(Model(description, rigid=True))
        view = frame(body)
        home = body.posture(body.model.home).rigid[-1]
        self._server = server.PrivateServer(
            self._settings.host, self._settings.port, description.name
        )
        meshes = {part.visual.mesh for part in body.whole.parts if part.visual.mesh}
        call = self._server.call
        self._stage = call(stage.Stage, self._server, view, meshes)
        self._readout = call(readout.Readout, self._server.gui)
        self._controls = call(controls.Controls, self._server, description, home, view.radius)
        self._remote = Remote(self)
        self._tcps = [Tap(self, PoseStamped, f"tcp/{n}") for n in ("rigid", "estimated", "true")]
        self._subscription: Any = None
        self._frame: bytes | None = None
        self._legend: list[Shape] = []
        self._drawn_at = 0.0
        self.every(_FRAME_PERIOD, self._draw)
        self.every(_PANEL_PERIOD, self._serve_panel)
        print(f"viewer: open {self._server.url} in a browser", flush=True)
        if not self._server.is_local:
            self.get_logger().warning("anyone on the network can open the viewer: it has no login")

    @property
    def may_command(self) -> bool:
        return self._settings.allow_commands or self._remote.is_simulated

    def status(self) -> Status:
        url = self._server.url
        browsers = len(self._server.get_clients())
        values = {"url": url, "browsers": browsers, "read_only": not self.may_command}
        return Status(OK, f"serving {url}", values)

    def finish(self) -> None:
        self._server.stop()

    def _serve_panel(self) -> None:
        attached = bool(self._server.get_clients())
        self._listen(attached)
        for name, value in self._controls.requests():
            if name == "exaggeration" or self.may_command:
                self._remote.send(name, value)
        if attached:
            self._server.call(self._refresh_panel)

    def _refresh_panel(self) -> None:
        problems = self._remote.problems()
        if time.monotonic() - self._drawn_at > _SILENCE:
            problems.append("No markers are arriving from the visualizer.")
        self._readout.refresh(self._legend, problems)
        settings = self._remote.settings()
        captions = [shape.text for shape in self._legend if shape.text.startswith(CAPTION)]
        factor = float(captions[0].removeprefix(CAPTION)) if captions else None
        self._controls.show(self.may_command, exaggeration=factor, **settings)

    def _listen(self, attached: bool) -> None:
        for tap in self._tcps:
            tap.set_open(attached)
        if attached and self._subscription is None:
            self._subscription = self.create_subscription(
                MarkerArray, "markers", self._keep, 1, raw=True
            )
            self._drawn_at = time.monotonic()
        elif not attached and self._subscription is not None:
            self.destroy_subscription(self._subscription)
            self._subscription = None

    def _keep(self, data: bytes) -> None:
        self._frame = data  # decoded only if it is still the newest when the next is due

    def _draw(self) -> None:
        if self._frame is None:
            return
        data = self._frame
        self._frame = None
        message = deserialize_message(data, MarkerArray)
        shapes = read_markers(message)
        self._legend = [shape for shape in shapes if shape.layer == "legend"]
        self._server.call(self._stage.show, [shape for shape in shapes if shape.layer != "legend"])
        self._drawn_at = time.monotonic()
        if shapes:
            self._plot(nanoseconds(message.markers[0].header.stamp))

    def _plot(self, drawn_stamp: int) -> None:
        """Record the three TCPs at one stamp, which is the frame's if every topic has it."""
        _, estimates, _ = self._tcps
        stamps = estimates.stamps  # on a busy machine, they may be well behind the frame
        if not stamps:
            return
        if drawn_stamp in estimates:
            stamps.insert(0, drawn_stamp)
        stamp = common_stamp(stamps, self._tcps)
        poses = [tap.at(stamp) for tap in self._tcps]
        rigid, estimated, true = (pose and read_point(pose.pose.position) for pose in poses)
        is_late = true is None and self._remote.is_simulated
        if not (rigid is None or estimated is None or is_late):
            self._readout.record(stamp / SECOND, rigid, estimated, true)


def main() -> int:
    return run(ViewerNode)


if __name__ == "__main__":
    sys.exit(main())
