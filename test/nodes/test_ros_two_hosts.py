"""The driver on one host and the nodes on another: two network namespaces with a lossy cable.

It runs in real time and changes the machine's namespaces, so it needs FLEXKIN_TEST_HOSTS=1.
"""

import ctypes
import os
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from ros_support import Ros, Simulation

# isort: split
from geometry_msgs.msg import PoseStamped
from rclpy.qos import qos_profile_sensor_data

from flexkin_ros import load
from flexkin_ros.nodes.graph import Process
from flexkin_ros.nodes.supervisor import command_line

pytestmark = pytest.mark.skipif(
    not (os.environ.get("FLEXKIN_TEST_HOSTS") and os.geteuid() == 0 and shutil.which("nft")),
    reason="needs FLEXKIN_TEST_HOSTS=1, root, ip and nft",
)

HOSTS = DRIVER, NODES = [f"flexkin-{role}-{os.getpid()}" for role in ("driver", "nodes")]
COBRA = load("cobra")
HOME = COBRA.forward(COBRA.home).tcp[:3, 3]


def ip(words):
    subprocess.run(["ip", *words.split()], check=True)


def lose(percent):
    """Drop that share of the packets on the cable, in both directions."""
    rules = f"""
        table ip cable
        flush table ip cable
        table ip cable {{
            chain arriving {{
                type filter hook input priority 0
                iifname "cable" numgen random mod 1000 < {min(10 * percent, 999)} drop
                {'iifname "cable" drop' if percent == 100 else ""}
            }}
        }}"""
    for host in HOSTS:
        subprocess.run(f"ip netns exec {host} nft -f -".split(), input=rules, text=True, check=True)


def enter(namespace):
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), 0):
        raise OSError(ctypes.get_errno(), "setns")


@pytest.fixture(scope="module")
def robot():
    """The test itself sits on the nodes' host."""
    with ExitStack() as stack:
        for host in HOSTS:
            ip(f"netns add {host}")
            stack.callback(ip, f"netns delete {host}")
        ip(f"-n {DRIVER} link add cable type veth peer name cable netns {NODES}")
        for number, host in enumerate(HOSTS, 1):
            ip(f"-n {host} address add 10.77.0.{number}/24 dev cable")
            for step in ("link set lo up", "link set cable up", "route add default dev cable"):
                ip(f"-n {host} {step}")
        stack.callback(enter, stack.enter_context(Path("/proc/self/ns/net").open()))
        enter(stack.enter_context(Path("/run/netns", NODES).open()))
        # Shared memory would go round the cable.
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setenv("FASTDDS_BUILTIN_TRANSPORTS", "UDPv4")
        ros = stack.enter_context(Ros(localhost=False))
        plant = Process("plant", {"robot": "cobra", "rate": 100, "controller_wait": 0})
        ros.spawn(["ip", "netns", "exec", DRIVER, *command_line(plant, "")])
        ros.up("cobra", "plant:=false")
        simulation = Simulation(ros)
        simulation.wait_until_ready()
        yield simulation


@pytest.mark.parametrize("percent", [0, 10])
def test_it_reaches_its_goal(robot, percent):
    ros = robot.ros
    lose(percent)
    estimates = ros.record(PoseStamped, "tcp/estimated", qos_profile_sensor_data)
    goal = HOME + np.array([0, 0.1 - 0.02 * percent, 0])
    robot.move(goal, settle=1.5)
    assert np.linalg.norm(robot.tcp - goal) < 1e-4
    assert len(estimates) > 100 and not ros.status("controller").get("reason")


def test_a_cut_of_one_second_ends_the_move_and_the_next_goal_works(robot):
    ros, goal = robot.ros, HOME + np.array([0, 0.4, 0])
    lose(10)
    robot.send(goal)
    robot.wait_until_moved(0.01)
    lose(100)
    ros.spin(1.0)
    lose(10)
    assert ros.wait_for_status("controller", state="holding")["reason"] == "stale feedback"
    robot.run_for(1.5)
    halted = robot.tcp
    robot.run_for(1.0)
    assert np.linalg.norm(robot.tcp - halted) < 1e-4 and np.linalg.norm(halted - goal) > 0.2
    robot.move(HOME, settle=1.5)
    assert np.linalg.norm(robot.tcp - HOME) < 1e-4
