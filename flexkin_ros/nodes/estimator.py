"""The virtual sensor: `joint_states` in, the tool's real pose out."""

from __future__ import annotations

import sys

import numpy as np
from geometry_msgs.msg import WrenchStamped
from std_srvs.srv import Trigger

from flexkin_ros.description.settings import EstimatorSettings
from flexkin_ros.errors import InputError
from flexkin_ros.estimation.agreement import CURE
from flexkin_ros.estimation.tracker import Tracker
from flexkin_ros.mechanics.model import LOAD_WRENCH
from flexkin_ros.nodes.base import OK, WARN, RobotNode, Status, run
from flexkin_ros.nodes.estimator_outputs import Outputs
from flexkin_ros.nodes.feedback import Feedback
from flexkin_ros.nodes.frames import FrameNames, Wrenches
from flexkin_ros.nodes.payload import SharedPayload
from flexkin_ros.nodes.qos import STREAM
from flexkin_ros.nodes.settings import FrameSettings
from flexkin_ros.sensing.sample import Sample


class EstimatorNode(RobotNode):
    """The ROS interface of a Tracker. It answers each sample at once."""

    def __init__(self) -> None:
        super().__init__("estimator")
        settings = self.parameters.bind(EstimatorSettings.of(self.description))
        settings.apply = self._configure
        self._tracker = Tracker(self.description, settings.value)
        self._estimator = self._tracker.estimator
        self._estimator.compile()
        self._valid = False
        feedback = Feedback(self, self._on_sample, instruments=True)
        frame_settings = self.parameters.bind(FrameSettings()).value
        frames = FrameNames(self, frame_settings, feedback.intake.names)
        self._wrenches = Wrenches(self._estimator.model, frames)
        self._outputs = Outputs(self, self._tracker, feedback, frames)
        SharedPayload(self)
        self.subscribe(WrenchStamped, "wrench", self._on_wrench, STREAM)
        self.serve(Trigger, "estimator/tare", self._take_tare)

    def status(self) -> Status:
        """The estimate's figures, with a warning if the sensors contradict the model."""
        tracker = self._tracker
        estimator = self._estimator
        left_out = ", ".join(tracker.left_out)
        values: dict[str, object] = {
            "method": estimator.method,
            "left_out": left_out,
            "payload": tracker.settings.payload,
            "compiled": estimator.kernel.compiled,
        }
        if self._valid and estimator.method == "loads":
            values["uncertainty"] = float(np.sqrt(abs(np.trace(estimator.current.covariance))))
            values["estimated_payload"] = tracker.total_payload
        if self._valid and (tracker.screen.blames_model or tracker.agreement.is_poor):
            cure = f": {CURE}" if tracker.agreement.is_poor else ""
            problem = f"the readings disagree with the model, {tracker.worst_sensor} most{cure}"
            return Status(WARN, problem, values)
        if left_out:
            return Status(WARN, f"left out for contradicting the model: {left_out}", values)
        return Status(OK, "estimating", values)

    def _configure(self, settings: EstimatorSettings) -> None:
        self._tracker.configure(settings)

    def _on_sample(self, sample: Sample) -> None:
        self._valid = False
        self._tracker.update(sample)
        self._valid = True
        self._outputs.publish(sample)

    def _on_wrench(self, message: WrenchStamped) -> None:
        estimator = self._estimator
        wrench = self._wrenches.on_tcp(message, estimator.current.coordinates, estimator.load)
        estimator.load[LOAD_WRENCH] = wrench

    def _take_tare(self) -> str:
        if not self._valid or self._estimator.method != "loads":
            raise InputError("there is no estimate of the wrench to zero")
        force = np.round(self._outputs.tare()[:3], 3).tolist()
        return f"tcp/wrench is zeroed; the force was {force} N"


def main() -> int:
    """Run the estimator node, and return its exit status."""
    return run(EstimatorNode)


if __name__ == "__main__":
    sys.exit(main())
