"""Draws the robot for RViz and the viewer, and feeds robot_state_publisher."""

from __future__ import annotations

import sys
from collections import deque
from dataclasses import replace

from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped, WrenchStamped
from nav_msgs.msg import Path
from sensor_msgs.msg import JointState
from visualization_msgs.msg import MarkerArray

from flexkin_ros.arrays import Array
from flexkin_ros.description.settings import EstimatorSettings
from flexkin_ros.estimation.tracker import Tracker
from flexkin_ros.mechanics.model import LOAD_WRENCH
from flexkin_ros.nodes.base import OK, RobotNode, Status, run
from flexkin_ros.nodes.feedback import Feedback
from flexkin_ros.nodes.frames import FrameNames, Wrenches
from flexkin_ros.nodes.link_frames import LinkFrames
from flexkin_ros.nodes.messages import header, read_goal, read_point
from flexkin_ros.nodes.payload import SharedPayload
from flexkin_ros.nodes.qos import LATCHED, STREAM
from flexkin_ros.nodes.settings import FrameSettings, VisualizerSettings
from flexkin_ros.nodes.visualizer_markers import MarkerWriter
from flexkin_ros.nodes.visualizer_taps import Tap, common_stamp
from flexkin_ros.sensing.sample import SECOND, Sample
from flexkin_ros.visualization.body import Body
from flexkin_ros.visualization.scene import Moment, Scene
from flexkin_ros.visualization.tcp_frame import TCP_JOINTS, tcp_joint_positions

_FRAME_RATE = 30  # Hz


class VisualizerNode(RobotNode):
    """No topic carries the links' whole shapes, so it estimates them itself, once a frame.

    The estimated TCP and its uncertainty are the estimator node's own, while that one runs.
    """

    def __init__(self) -> None:
        super().__init__("visualizer")
        description = self.description
        self._tracker = Tracker(
            description, replace(EstimatorSettings.of(description), method="loads")
        )
        self._estimator = self._tracker.estimator
        self._scene = Scene(Body(self._estimator.model))
        exaggeration = description.settings("view").get("exaggeration", 0.0)
        settings = self.parameters.bind(VisualizerSettings(exaggeration=exaggeration))
        settings.apply = self._configure
        self._configure(settings.value)
        self._links = LinkFrames(self) if settings.value.frames else None
        self._writer = MarkerWriter()
        self._samples_kept: deque[Sample] = deque(maxlen=256)
        self._goal: Array | None = None
        self._last_stamp = 0
        self._frames_drawn = 0
        self._estimated = Tap(self, PoseStamped, "tcp/estimated")
        self._covariance = Tap(self, PoseWithCovarianceStamped, "tcp/covariance")
        self._true = Tap(self, PoseStamped, "tcp/true")
        self._markers = self.create_publisher(MarkerArray, "markers", 1)
        self._joints = self.create_publisher(JointState, "model/joint_states", 10)
        self.subscribe(Path, "planned_path", self._on_path, LATCHED)
        self.subscribe(WrenchStamped, "wrench", self._on_wrench, STREAM)
        feedback = Feedback(self, self._samples_kept.append)
        frame_settings = self.parameters.bind(FrameSettings()).value
        self._frames = FrameNames(self, frame_settings, feedback.intake.names)
        self._wrenches = Wrenches(self._estimator.model, self._frames)
        SharedPayload(self)
        self.every(1 / _FRAME_RATE, self._draw)

    def status(self) -> Status:
        wants_markers = self._markers.get_subscription_count()
        values: dict[str, object] = {
            "frames": self._frames_drawn,
            "exaggeration": self._scene.exaggeration,
        }
        return Status(OK, "drawing" if wants_markers else "nobody subscribes to markers", values)

    def _draw(self) -> None:
        wants_markers = self._markers.get_subscription_count() > 0
        wants_joints = self._joints.get_subscription_count() > 0
        wants_tf = self._links is not None and self._links.wanted
        self._estimated.set_open(wants_markers or wants_joints)
        self._covariance.set_open(wants_markers)
        self._true.set_open(wants_markers)
        if not (self._samples_kept and (wants_markers or wants_joints or wants_tf)):
            return
        samples = {sample.stamp: sample for sample in reversed(self._samples_kept)}
        sample = samples[common_stamp(list(samples), [self._estimated, self._true])]
        moment = self._moment(sample)
        stamped = header(sample.stamp, self._frames.base)
        if sample.stamp != self._last_stamp:  # TF complains of repeated stamps
            self._last_stamp = sample.stamp
            names = [*self._scene.body.joint_names, *TCP_JOINTS]
            posture = moment.posture
            positions = [*posture.joints.tolist(), *tcp_joint_positions(posture.bent[-1])]
            if wants_joints:
                self._joints.publish(JointState(header=stamped, name=names, position=positions))
            if wants_tf and self._links is not None:
                self._links.publish(dict(zip(names, positions, strict=True)), sample.stamp)
        if wants_markers:
            self._markers.publish(self._writer.write(self._scene.draw(moment), stamped))
            self._frames_drawn += 1

    def _moment(self, sample: Sample) -> Moment:
        estimator = self._estimator
        step = (sample.stamp - self._last_stamp) / SECOND  # it skips the samples between frames
        estimate = self._tracker.update(sample._replace(step=max(step, 0.0), first=step < 0))
        coordinates = estimate.coordinates.copy()
        posture = self._scene.body.posture(coordinates, estimator.parameter_errors, estimator.load)
        moment = Moment(sample.stamp / SECOND, posture, goal=self._goal)
        if estimated := self._estimated.at(sample.stamp):
            posture.bent[-1] = read_goal(estimated.pose)
        if self._covariance.keeps_pace(sample.stamp):
            uncertain = self._covariance.at(self._covariance.stamps[0])
            moment = replace(moment, covariance=uncertain.pose.covariance.reshape(6, 6)[:3, :3])
        if true := self._true.at(sample.stamp):
            moment = replace(moment, true_tcp=read_point(true.pose.position))
        return moment

    def _on_path(self, message: Path) -> None:
        self._goal = read_point(message.poses[-1].pose.position) if message.poses else None

    def _on_wrench(self, message: WrenchStamped) -> None:
        estimator = self._estimator
        wrench = self._wrenches.on_tcp(message, estimator.current.coordinates, estimator.load)
        estimator.load[LOAD_WRENCH] = wrench

    def _configure(self, settings: VisualizerSettings) -> None:
        self._scene.exaggeration = settings.exaggeration
        self._tracker.configure(replace(self._tracker.settings, payload=settings.payload))


def main() -> int:
    return run(VisualizerNode)


if __name__ == "__main__":
    sys.exit(main())
