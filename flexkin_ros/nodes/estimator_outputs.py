"""The estimator node's topics. Each is computed only while it has a subscriber."""

from __future__ import annotations

import functools
import math
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from geometry_msgs.msg import (
    AccelStamped,
    InertiaStamped,
    PoseStamped,
    PoseWithCovarianceStamped,
    TransformStamped,
    TwistStamped,
    WrenchStamped,
)
from sensor_msgs.msg import JointState

from flexkin_ros.arrays import Array
from flexkin_ros.estimation.equivalent import RigidEquivalent
from flexkin_ros.estimation.rates import RateFilter
from flexkin_ros.estimation.tracker import Tracker
from flexkin_ros.mechanics.model import LOAD_WRENCH, Model
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.nodes.base import RobotNode
from flexkin_ros.nodes.feedback import Feedback
from flexkin_ros.nodes.frames import FrameNames
from flexkin_ros.nodes.messages import header, write_pose, write_transform, write_vector
from flexkin_ros.poses import rotation_vector
from flexkin_ros.sensing.sample import SECOND, Sample

_DEFLECTIONS = ("deflection", "lateral", "slope")  # the columns of Estimate.deflections
# The time between checks of which topics have subscribers, in s.
_SUBSCRIBER_CHECK_PERIOD = 0.02
# A tare averages the wrench over this long, in ns, and over at most _TARE_SAMPLES.
_TARE_WINDOW = SECOND // 4
_TARE_SAMPLES = 250
_QUEUE_DEPTH = 100

_Writer = Callable[[Any, Sample], None]


class Outputs:
    """Publishes the estimate. Every message has the stamp of the sample that it answers."""

    def __init__(
        self, node: RobotNode, tracker: Tracker, feedback: Feedback, frames: FrameNames
    ) -> None:
        self._node = node
        self._tracker = tracker
        self._feedback = feedback
        self._frames = frames
        self._estimate = tracker.estimator.current  # views, which each sample updates
        self._rigid = Statics(Model(node.description, rigid=True))
        self._rigid_state = self._rigid.start
        self._unloaded = self._rigid.model.pack_load()
        self._header = header(0, frames.base)  # shared, so that one stamp serves all
        self._offered: list[tuple[Any, Any, _Writer]] = []
        self._offer_all()
        self._subscribed = self._offered
        self._next_subscriber_check = 0.0
        self._bandwidth = 0.0
        self._filtered: tuple[Sample, Array] | None = None
        self._rates = np.zeros((2, 0))
        self._total_rotation = np.zeros(3)
        self._origin = 0  # the stamp at which the rate filter's time is zero
        self._stamp = 0
        self._tare = np.zeros(6)
        self._wrenches: deque[tuple[int, Array]] = deque(maxlen=_TARE_SAMPLES)

    def publish(self, sample: Sample) -> None:
        """Publish the tracker's present estimate on each topic that has a subscriber."""
        if (now := time.monotonic()) > self._next_subscriber_check:
            self._subscribed = [out for out in self._offered if out[0].get_subscription_count()]
            self._next_subscriber_check = now + _SUBSCRIBER_CHECK_PERIOD
        if sample.first:
            self._filtered = None
        self._stamp = sample.stamp
        stamp = self._header.stamp
        stamp.sec, stamp.nanosec = divmod(sample.stamp, SECOND)
        for publisher, message, write in self._subscribed:
            write(message, sample)
            publisher.publish(message)

    def tare(self) -> Array:
        """Zero `tcp/wrench` by its recent mean, in which vibration averages out, and return it."""
        recent = [w for stamp, w in self._wrenches if 0 < self._stamp - stamp < _TARE_WINDOW]
        self._tare = np.mean([*recent, self._external()], axis=0)
        return self._tare

    def _offer_all(self) -> None:
        self._offer("tcp/estimated", PoseStamped(header=self._header), self._write_estimated)
        try:
            from tf2_msgs.msg import TFMessage
        except ImportError:
            self._node.get_logger().info("the TCP is not put on TF, which needs tf2_msgs")
        else:
            transforms = [TransformStamped(header=self._header)]
            self._offer("/tf", TFMessage(transforms=transforms), self._write_tf)
        self._offer("tcp/rigid", PoseStamped(header=self._header), self._write_rigid)
        self._offer("tcp/twist", TwistStamped(header=self._header), self._write_twist)
        self._offer("tcp/accel", AccelStamped(header=self._header), self._write_accel)
        names = [f"{beam}_{part}" for beam in self._node.description.beams for part in _DEFLECTIONS]
        self._offer(
            "deflections", JointState(header=self._header, name=names), self._write_deflections
        )
        if self._tracker.estimator.method == "loads":  # the modal method knows neither
            self._offer("tcp/wrench", WrenchStamped(header=self._header), self._write_wrench)
            covariance = PoseWithCovarianceStamped(header=self._header)
            self._offer("tcp/covariance", covariance, self._write_covariance)
            self._offer("payload/estimated", InertiaStamped(header=self._header), self._write_mass)
        self._offer("rigid/joint_states", JointState(header=self._header), self._write_equivalent)

    def _offer(self, topic: str, message: Any, write: _Writer) -> None:
        publisher = self._node.create_publisher(type(message), topic, _QUEUE_DEPTH)
        self._offered.append((publisher, message, write))

    def _write_estimated(self, message: PoseStamped, _: Sample) -> None:
        write_pose(message.pose, self._estimate.tcp)

    def _write_tf(self, message: Any, _: Sample) -> None:
        message.transforms[0].child_frame_id = self._frames.tcp
        write_transform(message.transforms[0], self._estimate.tcp)

    def _write_rigid(self, message: PoseStamped, sample: Sample) -> None:
        q = self._tracker.near_turn(sample.q, self._rigid_state)
        found = self._rigid.solve(q, self._rigid_load(sample), self._rigid_state)
        self._rigid_state = found.state
        write_pose(message.pose, found.tcp)

    def _write_equivalent(self, message: JointState, sample: Sample) -> None:
        """The driver's other joints pass through, since MoveIt wants the whole robot."""
        description = self._node.description
        feedback = self._feedback
        q = self._equivalent.solve(self._estimate.tcp, sample.q, self._rigid_load(sample))
        positions: dict[str, float] = {}
        for received in feedback.messages.values():
            positions.update(zip(received.name, received.position, strict=False))
        for sensor in set(self._tracker.estimator.signals) - description.joints.keys():
            positions.pop(feedback.intake.names.prefix + sensor, None)
        for joint, position in zip(description.actuated, q.tolist(), strict=True):
            if (name := feedback.driver_name(joint)) in positions:
                positions[name] = position
        message.name = [name for name, position in positions.items() if math.isfinite(position)]
        message.position = [positions[name] for name in message.name]

    def _write_twist(self, message: TwistStamped, sample: Sample) -> None:
        rate = self._rates_of(sample)[0]
        write_vector(message.twist.linear, rate[:3])
        write_vector(message.twist.angular, rate[3:6])

    def _write_accel(self, message: AccelStamped, sample: Sample) -> None:
        acceleration = self._rates_of(sample)[1]
        write_vector(message.accel.linear, acceleration[:3])
        write_vector(message.accel.angular, acceleration[3:6])

    def _write_deflections(self, message: JointState, sample: Sample) -> None:
        message.position = self._estimate.deflections.ravel().tolist()
        message.velocity = self._rates_of(sample)[0, 6:].tolist()

    def _write_wrench(self, message: WrenchStamped, sample: Sample) -> None:
        self._wrenches.append((sample.stamp, self._external()))
        wrench = self._wrenches[-1][1] - self._tare
        write_vector(message.wrench.force, wrench[:3])
        write_vector(message.wrench.torque, wrench[3:])

    def _write_mass(self, message: InertiaStamped, _: Sample) -> None:
        tracker = self._tracker
        message.inertia.m = math.nan if tracker.suspect else tracker.total_payload

    def _write_covariance(self, message: Any, _: Sample) -> None:
        write_pose(message.pose.pose, self._estimate.tcp)
        message.pose.covariance.reshape(6, 6)[:3, :3] = self._estimate.covariance

    @functools.cached_property
    def _equivalent(self) -> RigidEquivalent:
        return RigidEquivalent(self._rigid)

    def _rigid_load(self, sample: Sample) -> Array:
        self._unloaded[self._rigid.model.held] = sample.held
        return self._unloaded

    def _rates_of(self, sample: Sample) -> Array:
        """Rates and accelerations of position, rotation and deflections; filtered once a sample."""
        if self._filtered is None or self._bandwidth != self._tracker.settings.bandwidth:
            self._bandwidth = self._tracker.settings.bandwidth
            self._filter = RateFilter(6 + self._estimate.deflections.size, self._bandwidth)
            self._origin = sample.stamp
        if self._filtered is None or self._filtered[0] is not sample:
            tcp = self._estimate.tcp.copy()
            last = self._filtered[1] if self._filtered else tcp
            self._total_rotation += rotation_vector(tcp[:3, :3] @ last[:3, :3].T)
            values = np.concatenate(
                [tcp[:3, 3], self._total_rotation, self._estimate.deflections.ravel()]
            )
            self._rates = self._filter.update((sample.stamp - self._origin) / SECOND, values)
            self._filtered = sample, tcp
        return self._rates

    def _external(self) -> Array:
        return self._tracker.estimator.wrench + self._tracker.estimator.load[LOAD_WRENCH]
