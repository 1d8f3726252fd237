"""The simulated robot, behind the topics that a real driver has."""

from __future__ import annotations

import sys
import time

import numpy as np
from geometry_msgs.msg import PoseStamped, WrenchStamped
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState
from std_srvs.srv import Trigger

from flexkin_ros.arrays import Array
from flexkin_ros.description.settings import EstimatorSettings
from flexkin_ros.errors import ConvergenceError, InputError
from flexkin_ros.mechanics import compiler
from flexkin_ros.mechanics.model import LOAD_WRENCH, PAYLOAD_MASS
from flexkin_ros.nodes.base import ERROR, OK, RobotNode, Status, run
from flexkin_ros.nodes.feedback import watch_for_drivers
from flexkin_ros.nodes.frames import FrameNames, Wrenches
from flexkin_ros.nodes.messages import header, nanoseconds, write_pose
from flexkin_ros.nodes.payload import SharedPayload
from flexkin_ros.nodes.plant_sensors import PlantSensors
from flexkin_ros.nodes.qos import STREAM
from flexkin_ros.nodes.settings import FrameSettings, PlantSettings
from flexkin_ros.sensing.sample import SECOND
from flexkin_ros.simulation.plant import Plant

_MAX_BACKLOG = 0.2  # s that the plant makes up for by running fast; the rest it forgives
_MAX_COMMAND_AGE = 0.02  # s by which a late set-point is carried forward along its velocity
_WAIT_IN_GRAPH = 1.0  # s for the controller
_RESET_PAUSE = 1.0  # s
_PUSH = 0.2  # of the force that the estimator expects, on each axis
_PUSH_TIME = SECOND // 30
_WARM_UP_PACE = 0.1  # of real time, while few cores are busy with the first run's compilers
_ENOUGH_CORES = 4
_WARM_UP_CHECK = 0.25  # s
_LONGEST_WARM_UP = 30.0  # s: the compilers may be another program's, or suspended
_PACE_WINDOW = 2.0  # s over which `real_time_factor` is measured
_COMMAND_LIFE = SECOND // 10  # after the last answer, the plant reports that it runs free
_FIRST_ANSWERS = 2  # after which a plant that has just started waits for its controller
_PROBATION = 250  # answered samples before the plant waits again for a controller that failed it


class PlantNode(RobotNode):
    """Keeps pace with the wall clock, but waits for a controller that answers every sample.

    A slow or busy machine then slows the simulation down and leaves its results as they are.
    """

    def __init__(self) -> None:
        super().__init__("plant")
        description = self.description
        hidden = description.settings("plant").get("payload", 0.0)
        default_wait = {"controller_wait": _WAIT_IN_GRAPH} if self.simulated else {}
        self._settings = self.parameters.bind(
            PlantSettings(hidden_payload=hidden).changed(default_wait)
        )
        self._settings.apply = self._load_with
        rate = self._settings.value.rate
        self._controller_wait = self._settings.value.controller_wait
        self._plant = Plant(description, seed=self._settings.value.seed)
        self._wrenches = Wrenches(self._plant.model, FrameNames(self, FrameSettings()))
        self._blocked = ""
        self._plant.kernel.compile()  # generating its C later would stall the stream
        is_short_of_cores = compiler.core_count() < _ENOUGH_CORES
        self._warming_up = self._was_building = is_short_of_cores and self._plant.kernel.is_building
        self._warm_up_ends = time.monotonic() + _LONGEST_WARM_UP
        self._failure = ""
        self._rest_at_home()
        self._period = round(SECOND / rate)
        self._stamp = time.time_ns()
        self._due = time.monotonic()
        self._last_activity = self._due
        self._answered_stamp = 0
        self._answers_in_a_row = _PROBATION - _FIRST_ANSWERS
        self._ignore_commands_until = self._stamp
        self._abandoned_stamp = 0
        self._pace = 1.0
        self._pace_origin = (self._due, self._stamp)
        self._truth = PoseStamped()
        self._sensors = PlantSensors(self, self._plant)
        self._truths = self.create_publisher(PoseStamped, "tcp/true", 100)
        self._ticks = None
        if self.simulated_time:
            self._ticks = self.create_publisher(Clock, "/clock", 10)
        self.subscribe(JointState, "joint_commands", self._on_command, STREAM)
        self.subscribe(WrenchStamped, "plant/wrench", self._on_wrench)
        self.serve(Trigger, "plant/reset", self._reset)
        self.serve(Trigger, "plant/push", self._push)
        SharedPayload(self, takes_estimates=False)
        watch_for_drivers(self, (), self._block)
        self.every(1 / rate, self._tick)
        if self._warming_up:
            self.get_logger().info(
                "compiling for this robot, once: until then it runs in slow motion"
            )
            self.every(_WARM_UP_CHECK, self._check_warm_up)

    def status(self) -> Status:
        now = time.monotonic()
        then, first_stamp = self._pace_origin
        if now - then >= _PACE_WINDOW:
            self._pace = (self._stamp - first_stamp) / SECOND / (now - then)
            self._pace_origin = now, self._stamp
        values = {
            "state": "commanded" if self._stamp - self._answered_stamp < _COMMAND_LIFE else "free",
            "waits_for_controller": self._answers_in_a_row >= _PROBATION,
            "real_time_factor": self._pace,
            "compiled": self._plant.kernel.compiled,
            "payload": self._settings.value.payload,
            "hidden_payload": self._settings.value.hidden_payload,
        }
        if self._blocked:
            return Status(ERROR, self._blocked, values)
        if self._failure:
            return Status(ERROR, f"{self._failure}; call plant/reset", values)
        return Status(OK, "running", values)

    def _load_with(self, settings: PlantSettings) -> None:
        self._plant.load[PAYLOAD_MASS] = settings.payload + settings.hidden_payload

    def _block(self, reason: str) -> None:
        """Beside a real driver, these joint states would mislead whatever else reads them."""
        self._blocked = reason

    def _reset(self) -> str:
        """Like a driver that restarts: silent for a while, so that controllers start afresh."""
        self._rest_at_home()
        self._due = time.monotonic() + _RESET_PAUSE
        self._answers_in_a_row = _PROBATION - _FIRST_ANSWERS
        self._stamp += round(_RESET_PAUSE * SECOND / self._period) * self._period
        self._ignore_commands_until = self._stamp
        return "the plant is at rest at home"

    def _push(self) -> str:
        force = _PUSH * EstimatorSettings.of(self.description).force
        self._pushing = np.array([force, force, -force, 0, 0, 0])
        self._pushed_until = self._stamp + _PUSH_TIME
        return f"the tool is pushed with {force:g} N along x, y and -z"

    def _rest_at_home(self) -> None:
        self._load_with(self._settings.value)
        self._plant.load[LOAD_WRENCH] = 0
        self._wrench = self._pushing = np.zeros(6)
        self._pushed_until = 0
        self._plant.reset()
        self._failure = ""

    def _on_wrench(self, message: WrenchStamped) -> None:
        plant = self._plant
        self._wrench = self._wrenches.on_tcp(message, plant.kernel["x"], plant.load)

    def _on_command(self, message: JointState) -> None:
        if self._stamp <= self._ignore_commands_until:
            return  # no sample is out yet that this could rest on
        names = list(message.name)
        joints = self.description.actuated
        if missing := [joint for joint in joints if joint not in names]:
            raise InputError(f"no set-point for {', '.join(missing)}")
        if len(message.position) != len(names):
            raise InputError(f"{len(names)} names but {len(message.position)} positions")
        columns = [names.index(joint) for joint in joints]

        def feed_forward(values: list[float]) -> Array:
            if len(values) != len(names):
                return np.zeros(len(joints))
            return np.nan_to_num(np.array(values)[columns], posinf=0, neginf=0)

        stamp = nanoseconds(message.header.stamp)
        velocity = feed_forward(message.velocity)
        is_answer = 0 <= self._stamp - stamp < SECOND and (self._stamp - stamp) % self._period == 0
        age = min((self._stamp - stamp) / SECOND, _MAX_COMMAND_AGE) * is_answer
        position = np.array(message.position)[columns] + velocity * age
        self._plant.command(position, velocity, feed_forward(message.effort))
        if is_answer:
            if stamp - self._answered_stamp == self._period:
                self._answers_in_a_row += 1
            if stamp == self._abandoned_stamp:  # it was only late, not lost on the way
                self._answers_in_a_row = _PROBATION
            self._answered_stamp = stamp
            self._last_activity = time.monotonic()
            self._step_if_due()

    def _check_warm_up(self) -> None:
        if self._warming_up:
            is_building = compiler.is_building() and time.monotonic() < self._warm_up_ends
            # Asked twice, since there is a moment between one build and the next.
            self._warming_up = is_building or self._was_building
            self._was_building = is_building

    def _tick(self) -> None:
        self._step_if_due()
        self._step_if_due()  # to catch up

    def _step_if_due(self) -> None:
        now = time.monotonic()
        period = self._period / SECOND
        if self._failure or self._blocked or now < self._due - period / 2:
            return
        if self._answers_in_a_row >= _PROBATION and self._answered_stamp < self._stamp:
            if now - self._last_activity < self._controller_wait:
                return
            self._answers_in_a_row = 0
            self._abandoned_stamp = self._stamp
        wait = period / _WARM_UP_PACE if self._warming_up else period
        self._due = max(self._due + wait, now - _MAX_BACKLOG)
        self._last_activity = now
        is_pushed = self._stamp < self._pushed_until
        self._plant.load[LOAD_WRENCH] = self._wrench + is_pushed * self._pushing
        try:
            self._plant.advance(period)
        except ConvergenceError as error:
            self._failure = str(error)
            return
        self._stamp += self._period
        self._publish_sample()

    def _publish_sample(self) -> None:
        sample = self._plant.sample()
        self._truth.header = header(self._stamp, self.description.base)
        if self._ticks is not None:
            self._ticks.publish(Clock(clock=self._truth.header.stamp))
        self._sensors.publish(sample, self._stamp)
        if self._truths.get_subscription_count():
            write_pose(self._truth.pose, sample.tcp)
            self._truths.publish(self._truth)


def main() -> int:
    return run(PlantNode)


if __name__ == "__main__":
    sys.exit(main())
