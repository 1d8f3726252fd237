"""Draws the robot for RViz and the viewer, and feeds robot_state_publisher."""

from __future__ import annotations

import sys
from collections import deque
from dataclasses import replace

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped, WrenchStamped
from nav_msgs.msg import Path
from sensor_msgs.msg import JointState
from visualization_msgs.msg import MarkerArray

from flexkin_ros.arrays import Array, non_negative
from flexkin_ros.control.screening import Screen
from flexkin_ros.estimation.estimator import Estimator
from flexkin_ros.mechanics.model import LOAD_WRENCH, PAYLOAD_MASS
from flexkin_ros.nodes.base import LATCHED, OK, STREAM, RobotNode, Status, run
from flexkin_ros.nodes.frames import Frames
from flexkin_ros.nodes.intake import Sample
from flexkin_ros.nodes.messages import SECOND, header, read_goal, read_point
from flexkin_ros.nodes.visualizer_markers import MarkerWriter
from flexkin_ros.nodes.visualizer_taps import Tap, common_stamp, read_statuses
from flexkin_ros.visualization.body import Body
from flexkin_ros.visualization.scene import MAX_EXAGGERATION, Moment, Scene
from flexkin_ros.visualization.tcp_frame import TCP_JOINTS, tcp_joint_positions

_FRAME_RATE = 30  # Hz


class VisualizerNode(RobotNode):
    """No topic carries the links' whole shapes, so it estimates them itself, once a frame.

    The estimated TCP and its uncertainty are the estimator node's own, while that one runs.
    """

    def __init__(self) -> None:
        super().__init__("visualizer")
        declare, description = self.parameters.declare, self.description
        self._estimator = Estimator(description, method="loads")
        self._screen = Screen(self._estimator)
        self._scene = Scene(Body(self._estimator.model))
        self._scene.exaggeration = declare(
            "exaggeration",
            float(description.settings("view").get("exaggeration", 0)),
            "Factor on drawn deflections; 0 chooses one from their size.",
            maximum=MAX_EXAGGERATION,
            on_change=lambda factor: setattr(self._scene, "exaggeration", factor),
        )
        meaning = "Known mass at the TCP, kg. It also follows the estimator's."
        self._set_payload(declare("payload", 0.0, meaning, on_change=self._set_payload))
        self._frames, self._writer = Frames(description), MarkerWriter()
        self._samples_kept: deque[Sample] = deque(maxlen=256)
        self._goal: Array | None = None
        self._tcp, self._last_stamp, self._drawn = np.eye(4), 0, 0
        self._estimators_payload: object = None
        self._estimated = Tap(self, PoseStamped, "tcp/estimated")
        self._covariance = Tap(self, PoseWithCovarianceStamped, "tcp/covariance")
        self._true = Tap(self, PoseStamped, "tcp/true")
        self._markers = self.create_publisher(MarkerArray, "markers", 1)
        self._joints = self.create_publisher(JointState, "model/joint_states", 10)
        self.subscribe(Path, "planned_path", self._on_path, LATCHED)
        self.subscribe(WrenchStamped, "wrench", self._on_wrench, STREAM)
        self.subscribe(DiagnosticArray, "diagnostics", self._on_diagnostics)
        self.follow_joint_states(self._samples_kept.append)
        self.every(1 / _FRAME_RATE, self._draw)

    def status(self) -> Status:
        watched = self._markers.get_subscription_count()
        values: dict[str, object] = {
            "frames": self._drawn,
            "exaggeration": self._scene.exaggeration,
        }
        return Status(OK, "drawing" if watched else "nobody subscribes to markers", values)

    def _draw(self) -> None:
        watched = self._markers.get_subscription_count() > 0
        followed = self._joints.get_subscription_count() > 0
        self._estimated.set_open(watched or followed)
        self._covariance.set_open(watched)
        self._true.set_open(watched)
        if not (self._samples_kept and (watched or followed)):
            return
        samples = {sample.stamp: sample for sample in reversed(self._samples_kept)}
        sample = samples[common_stamp(list(samples), [self._estimated, self._true])]
        moment, stamped = self._moment(sample), header(sample.stamp, self.description.base)
        if followed and sample.stamp != self._last_stamp:  # TF complains of repeated stamps
            names = [*self._scene.body.joint_names, *TCP_JOINTS]
            positions = [*moment.posture.joints.tolist(), *tcp_joint_positions(self._tcp)]
            self._joints.publish(JointState(header=stamped, name=names, position=positions))
            self._last_stamp = sample.stamp
        if watched:
            self._markers.publish(self._writer.write(self._scene.draw(moment), stamped))
            self._drawn += 1

    def _moment(self, sample: Sample) -> Moment:
        self._screen.advance(sample.stamp / SECOND, sample.q, sample.readings)
        coordinates = self._estimator.current.coordinates.copy()
        posture = self._scene.body.posture(coordinates, self._estimator.parameter_errors)
        moment = Moment(sample.stamp / SECOND, posture, goal=self._goal)
        if estimated := self._estimated.at(sample.stamp):
            posture.bent[-1] = read_goal(estimated.pose)
        self._tcp = posture.bent[-1]
        if self._covariance.keeps_pace(sample.stamp):
            spread = self._covariance.at(self._covariance.stamps[0])
            moment = replace(moment, covariance=spread.pose.covariance.reshape(6, 6)[:3, :3])
        if true := self._true.at(sample.stamp):
            moment = replace(moment, true_tcp=read_point(true.pose.position))
        return moment

    def _on_path(self, message: Path) -> None:
        self._goal = None
        if message.poses:
            goal = self._frames.goal(message.poses[-1].pose, message.header.frame_id)
            self._goal = goal[:3, 3] if goal.ndim == 2 else goal

    def _on_wrench(self, message: WrenchStamped) -> None:
        self._estimator.load[LOAD_WRENCH] = self._frames.wrench(message, self._tcp)

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        for name, status in read_statuses(message, self.get_namespace()):
            payload = status.values.get("payload")
            if name == "estimator" and payload not in (None, self._estimators_payload):
                self._estimators_payload = payload
                self._set_payload(non_negative("payload", float(str(payload))))

    def _set_payload(self, payload: float) -> None:
        self._estimator.load[PAYLOAD_MASS] = payload


def main() -> int:
    return run(VisualizerNode)


if __name__ == "__main__":
    sys.exit(main())
