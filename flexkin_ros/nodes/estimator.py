"""The virtual sensor: `joint_states` in, the tool's real pose out."""

from __future__ import annotations

import sys
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from geometry_msgs.msg import (
    AccelStamped,
    PoseStamped,
    PoseWithCovarianceStamped,
    TwistStamped,
    WrenchStamped,
)
from sensor_msgs.msg import JointState
from std_srvs.srv import Trigger

from flexkin_ros.arrays import Array
from flexkin_ros.control.screening import Screen
from flexkin_ros.errors import InputError
from flexkin_ros.estimation.estimator import METHODS, Estimator
from flexkin_ros.estimation.rates import BANDWIDTH, RateFilter
from flexkin_ros.mechanics.beam_modes import ENDS
from flexkin_ros.mechanics.model import LOAD_WRENCH, PAYLOAD_MASS, Model
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.nodes.base import OK, STREAM, WARN, RobotNode, Status, run
from flexkin_ros.nodes.frames import Frames
from flexkin_ros.nodes.intake import Sample
from flexkin_ros.nodes.messages import SECOND, header, write_pose, write_vector
from flexkin_ros.poses import rotation_vector

_DEFLECTIONS = ("deflection", "lateral", "slope")  # the columns of Estimate.deflections
_CENSUS_PERIOD = 0.02  # s between looks at who listens
_TARE_WINDOW, _TARE_SAMPLES = SECOND // 4, 250
_SURPRISING = 25.0  # chi-square per sensor
_PRIORS = {
    "force": "Prior on the unknown force at the TCP, N.",
    "moment": "Prior on the unknown moment at the TCP, N m.",
    "acceleration": "Prior on each beam's acceleration, m/s².",
}


class EstimatorNode(RobotNode):
    """Answers each sample at once, and computes only what has a subscriber."""

    def __init__(self) -> None:
        super().__init__("estimator")
        declare, description = self.parameters.declare, self.description
        settings = description.settings("estimator")
        method = declare(
            "method", settings.get("method", "loads"), "The estimator.", choices=METHODS
        )
        ends = declare(
            "ends", settings.get("ends", "clamped-free"), "For `modal`.", choices=tuple(ENDS)
        )
        self._estimator = estimator = Estimator(description, method=method, ends=ends)
        self._screen = Screen(estimator)
        self._rigid, self._frames = Statics(Model(description, rigid=True)), Frames(description)
        estimator.kernel.compile()  # generating its C later would stall the stream
        self._rigid_state, self._no_load = self._rigid.start, self._rigid.model.pack_load()
        self._set_payload(
            declare("payload", 0.0, "Known mass at the TCP, kg.", on_change=self._set_payload)
        )
        for name, meaning in _PRIORS.items():

            def set_prior(value: float, name: str = name) -> None:
                estimator.set_priors(**{name: value})

            set_prior(declare(name, estimator.priors[name], meaning, on_change=set_prior))
        bandwidth, meaning = float(settings.get("bandwidth", BANDWIDTH)), "Of the rate filter, Hz."
        self._set_bandwidth(declare("bandwidth", bandwidth, meaning, on_change=self._set_bandwidth))

        self._header = header(0, description.base)
        self._outputs: list[tuple[Any, Any, Callable[[Any, Sample], None]]] = []
        self._offer("tcp/estimated", PoseStamped(), self._write_estimated)
        self._offer("tcp/rigid", PoseStamped(), self._write_rigid)
        self._offer("tcp/twist", TwistStamped(), self._write_twist)
        self._offer("tcp/accel", AccelStamped(), self._write_accel)
        names = [f"{beam}_{part}" for beam in description.beams for part in _DEFLECTIONS]
        self._offer("deflections", JointState(name=names), self._write_deflections)
        if method == "loads":  # the modal method knows neither
            self._offer("tcp/wrench", WrenchStamped(), self._write_wrench)
            self._offer("tcp/covariance", PoseWithCovarianceStamped(), self._write_covariance)
        self._wanted, self._census = self._outputs, 0.0
        self._estimate, self._valid = estimator.current, False  # views, which each sample updates
        self._filtered: tuple[Sample, Array] | None = None
        self._rates, self._turned, self._origin = np.zeros((2, 0)), np.zeros(3), 0
        self._tare = np.zeros(6)
        self._wrenches: deque[tuple[int, Array]] = deque(maxlen=_TARE_SAMPLES)
        self.subscribe(WrenchStamped, "wrench", self._on_wrench, STREAM)
        self.serve(Trigger, "estimator/tare", self._take_tare)
        self._intake = self.follow_joint_states(self._on_sample)

    def status(self) -> Status:
        estimator, latest = self._estimator, self._estimate
        left_out = ", ".join(estimator.sensors[k] for k in self._screen.left_out)
        values: dict[str, object] = {
            "method": estimator.method,
            "left_out": left_out,
            "payload": self.parameters["payload"],
            "compiled": estimator.kernel.compiled,
        }
        if self._valid and estimator.method == "loads":
            values["uncertainty"] = float(np.sqrt(abs(np.trace(latest.covariance))))
            if latest.surprise > _SURPRISING * max(1, len(estimator.sensors)):
                worst = estimator.sensors[int(np.abs(latest.misfit).argmax())]
                return Status(WARN, f"the readings disagree with the model, {worst} most", values)
        if left_out:
            return Status(WARN, f"left out for contradicting the model: {left_out}", values)
        return Status(OK, "estimating", values)

    def _offer(self, topic: str, message: Any, write: Callable) -> None:
        message.header = self._header  # shared, so that one stamp serves all
        self._outputs.append((self.create_publisher(type(message), topic, 100), message, write))

    def _on_sample(self, sample: Sample) -> None:
        self._valid = False
        self._screen.advance(sample.stamp / SECOND, sample.q, sample.readings)
        self._valid = True
        if (now := time.monotonic()) > self._census:
            self._wanted = [out for out in self._outputs if out[0].get_subscription_count()]
            self._census = now + _CENSUS_PERIOD
        if sample.first:
            self._filtered = None
        stamp = self._header.stamp
        stamp.sec, stamp.nanosec = divmod(sample.stamp, SECOND)
        for publisher, message, write in self._wanted:
            write(message, sample)
            publisher.publish(message)

    def _write_estimated(self, message: PoseStamped, _: Sample) -> None:
        write_pose(message.pose, self._estimate.tcp)

    def _write_rigid(self, message: PoseStamped, sample: Sample) -> None:
        found = self._rigid.solve(sample.q, self._no_load, self._rigid_state)
        self._rigid_state = found.state
        write_pose(message.pose, found.tcp)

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

    def _write_covariance(self, message: Any, _: Sample) -> None:
        write_pose(message.pose.pose, self._estimate.tcp)
        message.pose.covariance.reshape(6, 6)[:3, :3] = self._estimate.covariance

    def _rates_of(self, sample: Sample) -> Array:
        """Rates and accelerations of position, rotation and deflections; filtered once a sample."""
        if self._filtered is None:
            self._filter.reset()
            self._origin = sample.stamp
        if self._filtered is None or self._filtered[0] is not sample:
            tcp = self._estimate.tcp.copy()
            last = self._filtered[1] if self._filtered else tcp
            self._turned += rotation_vector(tcp[:3, :3] @ last[:3, :3].T)
            values = np.concatenate([tcp[:3, 3], self._turned, self._estimate.deflections.ravel()])
            self._rates = self._filter.update((sample.stamp - self._origin) / SECOND, values)
            self._filtered = sample, tcp
        return self._rates

    def _external(self) -> Array:
        return self._estimate.wrench + self._estimator.load[LOAD_WRENCH]

    def _take_tare(self) -> str:
        if not self._valid or self._estimator.method != "loads":
            raise InputError("there is no estimate of the wrench to zero")
        now = self._intake.latest.stamp if self._intake.latest else 0
        recent = [wrench for stamp, wrench in self._wrenches if 0 < now - stamp < _TARE_WINDOW]
        self._tare = np.mean([*recent, self._external()], axis=0)  # vibration averages out
        return f"tcp/wrench is zeroed; the force was {np.round(self._tare[:3], 3).tolist()} N"

    def _on_wrench(self, message: WrenchStamped) -> None:
        tcp = self._estimate.tcp if self._valid else np.eye(4)
        self._estimator.load[LOAD_WRENCH] = self._frames.wrench(message, tcp)

    def _set_payload(self, payload: float) -> None:
        self._estimator.load[PAYLOAD_MASS] = payload

    def _set_bandwidth(self, bandwidth: float) -> None:
        self._filter = RateFilter(6 + len(_DEFLECTIONS) * len(self.description.beams), bandwidth)


def main() -> int:
    return run(EstimatorNode)


if __name__ == "__main__":
    sys.exit(main())
