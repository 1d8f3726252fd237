"""The nodes against a driver, played by the test, that publishes as real ones do."""

import math

import numpy as np
import pytest
from ros_support import (
    Ros,
    assert_acceptable_to_ros2_control,
    goal_at,
    position_of,
    rates_of,
    stamp_of,
)

# isort: split
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped, WrenchStamped
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray
from std_srvs.srv import SetBool, Trigger
from trajectory_msgs.msg import JointTrajectory, JointTrajectoryPoint

from flexkin_ros import load
from flexkin_ros.description.loading import load_description
from flexkin_ros.nodes.messages import header
from flexkin_ros.simulation.plant import Plant

BEST_EFFORT = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)
PERIOD = 10_000_000  # ns


def state(names, positions, stamp, **fields):
    positions = [float(value) for value in positions]
    return JointState(header=header(stamp, ""), name=list(names), position=positions, **fields)


class Encoders:
    """Plays a recorded motion of the Delta to an estimator node."""

    def __init__(self, ros):
        plant, self.ros, self.stamp = Plant(load_description("delta")), ros, 10**12
        self.process = ros.start("estimator", "delta")
        self.names, self.rows = plant.names, []
        for k in range(20):
            plant.command(0.4 + 0.02 * (1 - math.cos(k / 5)) * np.array([1, -1, 0.5]))
            plant.advance(PERIOD / 1e9)
            self.rows.append(plant.sample().positions)
        self.estimates = ros.record(PoseWithCovarianceStamped, "tcp/covariance")
        self.publisher = ros.publisher(JointState, "joint_states", qos=BEST_EFFORT)
        ros.wait(lambda: self.send(self.clean(self.rows[0], self.tick())) or self.estimates)
        self.expected = self.play(self.clean)

    def clean(self, row, stamp):
        return [state(self.names, row, stamp)]

    def tick(self):
        self.stamp += PERIOD
        return self.stamp

    def send(self, messages):
        for message in messages:
            self.publisher.publish(message)

    def play(self, style):
        """The estimate for each row, after rest at the first for longer than any timeout."""
        self.stamp -= 10**9  # the estimator forgets the past when the clock jumps back
        for _ in range(6):
            self.send(self.clean(self.rows[0], self.tick()))
        stamps = []
        for row in [self.rows[0]] * 20 + self.rows:
            stamps.append(self.tick())
            self.send(style(row, stamps[-1]))
        self.ros.wait(lambda: stamp_of(self.estimates[-1]) == stamps[-1], "the last estimate")
        found = {stamp_of(message): message.pose for message in self.estimates}
        return [found[stamp] for stamp in stamps[20:]]

    def assert_as_clean(self, estimates, tolerance=1e-6):
        pairs = zip(estimates, self.expected, strict=True)
        assert max(math.dist(position_of(a), position_of(b)) for a, b in pairs) < tolerance


@pytest.fixture(scope="module")
def encoders():
    with Ros() as ros:
        yield Encoders(ros)


def test_messy_messages_give_the_clean_estimate(encoders):
    names = encoders.names

    def messy(row, stamp):
        row = row - math.tau * (row > 0.41)
        return [
            state(["finger", *names[:4:-1]], [math.nan, *row[:4:-1]], stamp),
            state(names[:5], row[:5], stamp, velocity=[math.nan] * 5),
            state(names, row, stamp - 3 * PERIOD),
        ]

    encoders.assert_as_clean(encoders.play(messy))


def test_a_clock_that_jumps_back_changes_nothing(encoders):
    encoders.stamp -= 10**10
    encoders.assert_as_clean(encoders.play(encoders.clean))


def test_bad_messages_are_dropped_and_counted(encoders):
    ros, names = encoders.ros, encoders.names

    def spoilt(row, stamp):
        return [
            state(names, [math.nan, *row[1:]], stamp - 3),
            state(names, row[1:], stamp - 2),
            state(names, row + 2, stamp - 1),
            JointState(),
            state(names, row, stamp),
        ]

    lost = WrenchStamped(header=header(0, "nowhere"))
    ros.wait(lambda: ros.publish("wrench", lost) or ros.status("estimator").get("last_fault"))
    encoders.assert_as_clean(encoders.play(spoilt))
    counts = {f"dropped_{reason}": "40" for reason in ("not_finite", "unequal_arrays", "jump")}
    assert "nowhere" in ros.wait_for_status("estimator", **counts)["last_fault"]


def test_silent_sensors_are_named_and_widen_the_covariance(encoders):
    degraded = encoders.play(lambda row, stamp: [state(encoders.names[:6], row[:6], stamp)])
    encoders.ros.wait_for_status("estimator", missing=", ".join(encoders.names[6:]))
    encoders.assert_as_clean(degraded, tolerance=2e-3)
    spread = [np.sum(poses[-1].covariance[::7]) for poses in (degraded, encoders.expected)]
    assert spread[0] > 2 * spread[1] > 0


def test_a_wild_sensor_is_left_out_until_it_recovers(encoders):
    wrong = 0.1 * (np.array(encoders.names) == "swing_2")
    screened = encoders.play(lambda row, stamp: encoders.clean(row + wrong, stamp))
    # Only warnings and errors reach the message; a pause in this test may add a second one.
    warning = encoders.ros.wait_for_status("estimator", left_out="swing_2")["message"]
    assert "contradicting the model: swing_2" in warning
    encoders.assert_as_clean(screened, tolerance=0.1e-3)
    spread = [np.sum(poses[-1].covariance[::7]) for poses in (screened, encoders.expected)]
    assert spread[0] > 1.1 * spread[1]
    encoders.assert_as_clean(encoders.play(encoders.clean))


def test_an_unstamped_message_gets_a_stamped_estimate(encoders):
    """The last test of this estimator, whose clock it moves."""
    before = encoders.ros.node.get_clock().now().nanoseconds
    encoders.send(encoders.clean(encoders.rows[-1], 0))
    encoders.ros.wait(lambda: stamp_of(encoders.estimates[-1]) >= before, "a stamped estimate")
    assert (
        math.dist(*(position_of(p) for p in (encoders.estimates[-1].pose, encoders.expected[-1])))
        < 1e-4  # after so long a gap it is estimated as at rest
    )


COBRA = load("cobra")
JOINTS = [f"arm_{name}" for name in COBRA.actuated_joints]
HOME = COBRA.forward(COBRA.home).tcp[:3, 3]


class Servos:
    """Ideal drives of a Cobra, with prefixed names and a /clock, under `plant:=false`."""

    def __init__(self, ros):
        self.ros, self.q, self.stamp = ros, COBRA.home, 10**12
        self.slip, self.frozen, self.obeyed = np.zeros(4), None, 0
        ros.up("cobra", "plant:=false", "use_sim_time:=true", "planner.feedback_timeout:=60")
        self.commands = ros.record(JointState, "joint_commands")
        self.arrays = ros.record(Float64MultiArray, "forward_commands")
        self.trajectories = ros.record(JointTrajectory, "joint_trajectory")
        self.states = ros.publisher(JointState, "joint_states", readers=4, qos=BEST_EFFORT)
        self.clock = ros.publisher(Clock, "/clock", readers=4)

    def tick(self, joints=4, wait=True):
        """One period. It reports the first `joints`, and waits for the set-point."""
        self.stamp += PERIOD
        reading = self.q + self.slip if self.frozen is None else self.frozen
        if joints:
            self.states.publish(state(JOINTS[:joints], reading[:joints], self.stamp))
        self.clock.publish(Clock(clock=header(self.stamp, "").stamp))
        if wait:
            self.ros.wait(
                lambda: self.commands and stamp_of(self.commands[-1]) >= self.stamp, "a set-point"
            )
        else:
            self.ros.spin(0.01)
        if self.commands and self.commands[-1] is not self.obeyed:
            self.obeyed = self.commands[-1]
            self.q = np.array(self.obeyed.position)

    def idle(self, periods):
        for _ in range(periods):
            self.tick(wait=False)

    def reach(self, state):
        self.run_until(lambda: self.ros.status("controller")["state"] == state, wait=False)

    def set_out(self, change):
        """Send a goal that lies `change` rad from the encoders."""
        self.run_until(lambda: self.ros.status("planner")["state"] == "idle", wait=False)
        self.commands.clear()
        self.ros.publish(
            "goal_pose", goal_at(COBRA.forward(self.q + self.slip + change).tcp[:3, 3])
        )
        self.reach("following")

    def run_until(self, condition, **how):
        self.ros.wait(lambda: self.tick(**how) or condition())


@pytest.fixture(scope="module")
def servos():
    with Ros() as ros:
        servos = Servos(ros)
        servos.run_until(
            lambda: ros.status("controller").get("missing") == "j4", joints=3, wait=False
        )
        servos.commanded_early = list(servos.commands)
        servos.run_until(
            lambda: servos.commands and int(ros.status("planner").get("samples", 0)), wait=False
        )
        yield servos


def test_nothing_is_commanded_before_a_full_state_and_nothing_moves_after(servos):
    assert not servos.commanded_early and not servos.trajectories
    assert servos.commands[0].name == JOINTS
    assert np.array_equal(servos.commands[0].position, COBRA.home)
    assert np.array_equal(servos.q, COBRA.home)
    assert "demo" not in servos.ros.node.get_node_names()


def test_a_goal_gives_what_ros2_control_accepts(servos):
    goal = HOME + np.array([0, 0.03, 0])
    message = goal_at(goal, "base_link")
    message.pose.orientation.w = 1.0  # the message's default, which four joints cannot take here
    servos.ros.publish("goal_pose", message)
    servos.run_until(lambda: servos.trajectories)
    assert_acceptable_to_ros2_control(servos.trajectories[0], JOINTS)
    stamp = stamp_of(servos.trajectories[0])
    assert stamp == 0 or abs(stamp - servos.stamp) < 1e9
    servos.run_until(lambda: math.dist(COBRA.forward(servos.q).tcp[:3, 3], goal) < 1e-6)
    servos.run_until(lambda: np.allclose(servos.arrays[-1].data, servos.q, atol=1e-9))


def leap(by):
    point = JointTrajectoryPoint(positions=(COBRA.home + by).tolist())
    point.time_from_start.nanosec = 1_000_000
    return JointTrajectory(joint_names=JOINTS, points=[point])


def test_bad_trajectories_and_goals_kill_nothing(servos):
    ros, start = servos.ros, servos.q
    short = leap(0.1)
    short.points[0].positions = [0.0]
    bad = [leap(math.nan), short, JointTrajectory(joint_names=["a"], points=leap(0).points)]
    for message in bad:
        ros.publish("joint_trajectory", message, readers=2)
        ros.publish("rigid_trajectory", message)
    ros.publish("goal_pose", PoseStamped(header=header(0, "\x00")))
    servos.run_until(lambda: ros.status("controller")["faults"] == "3")
    servos.run_until(lambda: ros.status("planner")["refused"] == "4")
    assert servos.q == pytest.approx(start, abs=1e-5)


def test_stale_feedback_brings_a_smooth_and_final_hold(servos):
    ros, start = servos.ros, servos.q
    servos.commands[:-1] = []
    ros.publish("joint_trajectory", leap(np.array([1.0, 0, 0, 0])), readers=2)
    servos.run_until(lambda: servos.q[0] - start[0] > 0.05)
    cut = len(servos.commands)

    def silent():
        return ros.status("controller")["state"] == "stale" and not any(
            servos.commands[-1].velocity
        )

    servos.run_until(
        lambda: silent() or servos.stamp - stamp_of(servos.commands[-1]) > 5e9, joints=0, wait=False
    )
    speeds, accelerations = rates_of(servos.commands)
    assert len(servos.commands) > cut + 10 and np.abs(speeds[-1]).max() < 1e-2
    assert np.abs(accelerations).max() <= 1.01  # the Cobra's limit
    held = servos.q
    assert held[0] < 0.9
    servos.run_until(lambda: ros.status("controller")["state"] == "holding", wait=False)
    for _ in range(30):
        servos.tick()
    assert servos.q == pytest.approx(held, abs=1e-5)


def test_bare_names_do_not_take_the_prefixed_drivers_place(servos):
    start = servos.q
    servos.arrays.clear()
    for _ in range(30):
        servos.states.publish(state(COBRA.actuated_joints, np.zeros(4), servos.stamp + 1))
        servos.tick()
    assert servos.commands[-1].name == JOINTS
    assert np.abs(np.array([array.data for array in servos.arrays]) - start).max() < 1e-9


def test_an_encoder_that_slips_moves_nothing(servos):
    start = servos.q
    servos.slip[0] = 0.3
    servos.reach("released")
    assert servos.ros.call(Trigger, "planner/stop").success
    servos.idle(30)
    assert servos.q == pytest.approx(start, abs=1e-9)
    servos.slip[0] = 0
    servos.reach("holding")


def test_a_jogged_arm_is_not_pulled_back(servos):
    start = servos.q
    for step in np.linspace(0, 0.09, 30):  # another controller has the drives
        jogged = servos.q = start + np.array([step, 0, 0, 0])
        servos.tick(wait=False)
    servos.q = jogged
    servos.reach("released")
    servos.q = jogged
    servos.idle(30)
    assert np.array_equal(servos.q, jogged)
    servos.set_out(np.array([0.02, 0, 0, 0]))
    servos.reach("holding")
    assert servos.commands[0].position == pytest.approx(jogged, abs=1e-6)
    assert servos.q[0] == pytest.approx(jogged[0] + 0.02, abs=1e-3)


def test_an_encoder_that_freezes_brakes_the_move_and_latches_a_fault(servos):
    ros, start = servos.ros, servos.q
    servos.set_out(np.array([-0.5, 0, 0, 0]))
    servos.run_until(lambda: servos.q[0] < start[0] - 0.02)
    servos.frozen = servos.q
    servos.reach("fault")
    servos.run_until(lambda: servos.stamp - stamp_of(servos.commands[-1]) > 3e8, wait=False)
    speeds, accelerations = rates_of(servos.commands)
    assert speeds[:, 0].max() < 1e-6 and np.abs(accelerations).max() <= 1.01
    servos.frozen = None
    ros.publish("goal_pose", goal_at(HOME))
    servos.run_until(lambda: "controller/enable" in ros.status("planner")["refusal"], wait=False)
    assert ros.call(SetBool, "controller/enable", data=True).success
    servos.reach("holding")


def test_a_goal_from_the_2d_tool_is_refused(servos):
    goal = goal_at([1.5, 0.2, 0.0], "base_link")
    goal.pose.orientation.w = 1.0
    servos.ros.publish("goal_pose", goal)
    servos.run_until(lambda: "2D tool" in servos.ros.status("planner")["refusal"])


def test_a_goal_may_be_given_in_the_tools_frame(servos):
    before = COBRA.forward(servos.q).tcp
    servos.ros.publish("goal_pose", goal_at([0.01, 0, 0], "tool"))
    servos.reach("following")
    servos.reach("holding")
    moved = COBRA.forward(servos.q).tcp[:3, 3] - before[:3, 3]
    assert moved == pytest.approx(0.01 * before[:3, 0], abs=1e-6)


def test_the_rigid_robot_has_the_real_tcp_at_the_rigid_joint_states(servos):
    states = servos.ros.record(JointState, "rigid/joint_states")
    servos.states.publish(state(["finger"], [0.02], servos.stamp))

    def has_answered():
        servos.stamp += 2 * PERIOD  # samples so far apart are taken as at rest, with no ringing
        return len(states) > 2

    servos.run_until(has_answered)
    positions = dict(zip(states[-1].name, states[-1].position, strict=True))
    rigid = COBRA.forward([positions[name] for name in JOINTS], rigid=True).tcp[:3, 3]
    assert rigid == pytest.approx(COBRA.forward(servos.q).tcp[:3, 3], abs=1e-6)
    assert positions["finger"] == 0.02


def test_a_goal_is_refused_while_the_state_is_stale(servos):
    ros = servos.ros
    assert ros.set_parameter("planner", "feedback_timeout", 0.0).successful
    ros.publish("goal_pose", goal_at(HOME))
    ros.wait(lambda: "fresh" in ros.status("planner")["refusal"], "the refusal")
