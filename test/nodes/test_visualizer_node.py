from dataclasses import replace

import numpy as np
import pytest
from ros_support import Ros, position_of, stamp_of
from support import ROOT
from urdf_oracle import link_poses

from flexkin_ros.description.loading import load_description
from flexkin_ros.nodes.graph import describe_graph
from flexkin_ros.nodes.supervisor import command_line
from flexkin_ros.visualization.tcp_frame import TCP_FRAME, robot_description

PoseStamped = pytest.importorskip("geometry_msgs.msg").PoseStamped
JointState = pytest.importorskip("sensor_msgs.msg").JointState
MarkerArray = pytest.importorskip("visualization_msgs.msg").MarkerArray
deserialize_message = pytest.importorskip("rclpy.serialization").deserialize_message


@pytest.fixture(scope="module")
def graph():
    with Ros() as ros:
        nodes = ("plant", "estimator", "visualizer")
        yield ros, {node: ros.start(node, "delta", "cell") for node in nodes}


def by_name(frames):
    """The markers of the newest frame. Decoding every frame would be too slow on a busy machine."""
    markers = deserialize_message(frames[-1], MarkerArray).markers if frames else []
    return {(marker.ns, marker.id): marker for marker in markers}


def test_nothing_is_drawn_or_asked_for_until_somebody_subscribes(graph):
    ros, _ = graph
    ros.wait(lambda: int(ros.status("cell/visualizer").get("samples", 0)) > 100)
    assert ros.status("cell/visualizer")["frames"] == "0"
    assert ros.node.count_subscribers("/cell/tcp/estimated") == 0


def test_model_joint_states_close_the_loops_and_carry_the_estimators_tcp(graph):
    ros, _ = graph
    states = ros.record(JointState, "cell/model/joint_states")
    estimates = ros.record(PoseStamped, "cell/tcp/estimated")
    ros.wait(lambda: len(states) > 10 and stamp_of(states[-1]) in map(stamp_of, estimates))
    state, description = states[-1], load_description("delta")
    poses = link_poses(
        robot_description(description), dict(zip(state.name, state.position, strict=True))
    )
    for first, second in (loop.links for loop in description.loops.values()):
        assert np.linalg.norm((poses[first] - poses[second])[:3, 3]) < 1e-8
    estimate = next(e for e in estimates if stamp_of(e) == stamp_of(state))
    np.testing.assert_allclose(poses[TCP_FRAME][:3, 3], position_of(estimate), atol=1e-6)
    assert len(set(map(stamp_of, states))) == len(states)


def test_poses_are_compared_only_at_a_stamp_that_all_live_topics_have(graph):
    from flexkin_ros.nodes.messages import header
    from flexkin_ros.nodes.visualizer_taps import Tap, common_stamp

    ros, _ = graph
    second, taps = 10**9, []
    sent = {"lossy": [1, 2, 4], "late": [1, 2, 3], "silent": [-second]}
    for topic, stamps in sent.items():
        taps.append(Tap(ros.node, PoseStamped, topic))
        taps[-1].set_open(True)
        for stamp in stamps:
            message = PoseStamped(header=header(5 * second + stamp, ""))
            ros.wait(lambda t=topic, m=message: ros.publish(t, m) or stamp_of(m) in taps[-1])
    assert common_stamp([5 * second + stamp for stamp in (5, 4, 3, 2, 1)], taps) == 5 * second + 2
    assert taps[0].at(5 * second + 3) is None


def test_markers_magnify_the_sag_and_forget_what_is_gone(graph):
    ros, processes = graph
    frames = []
    ros.node.create_subscription(
        MarkerArray, "cell/markers", lambda m: frames.append(m), 1, raw=True
    )
    assert not ros.set_parameter("cell/visualizer", "exaggeration", -1.0).successful
    assert ros.set_parameter("cell/visualizer", "exaggeration", 40).successful

    def whole_frame():
        shown = by_name(frames)
        has_all = {("tcp_true", 0), ("uncertainty", 0)} <= shown.keys()
        return has_all and shown["legend", 0].text == "deflection drawn x40" and shown

    shown = ros.wait(whole_frame, "a frame with every TCP")
    rigid, estimated, true = (
        position_of(shown[f"tcp_{n}", 0]) for n in ("rigid", "estimated", "true")
    )
    sag = float(shown["deflection", 1].text.removesuffix(" mm")) / 1e3
    assert np.linalg.norm(estimated - rigid) == pytest.approx(40 * sag, rel=0.01)
    assert np.linalg.norm(estimated - true) < 0.05 * np.linalg.norm(rigid - true)
    assert all(m.header.frame_id == "base_link" and stamp_of(m) for m in shown.values())

    ros.kill(processes["estimator"])
    ros.wait(lambda: ("uncertainty", 0) not in by_name(frames), "the uncertainty to go")
    assert ("tcp_estimated", 0) in by_name(frames)
    assert ros.wait(lambda: ros.status("cell/visualizer"))["faults"] == "0"


def test_rvizs_view_is_fitted_to_a_urdf_that_comes_from_a_topic(graph, tmp_path, monkeypatch):
    from std_msgs.msg import String

    from flexkin_ros.nodes.qos import LATCHED

    ros, _ = graph
    program = tmp_path / "lib/rviz2/rviz2"
    program.parent.mkdir(parents=True)
    program.write_text('#!/bin/sh\ncat "$2"\n')  # prints the file that follows -d
    program.chmod(0o755)
    with monkeypatch.context() as patch:
        patch.setenv("AMENT_PREFIX_PATH", str(tmp_path))
        arguments = {"plant": "false", "urdf_from_topic": "true", "rviz": "true"}
        rviz = describe_graph("prr3", arguments).processes[-1]
        command = [*rviz.prefix, *command_line(replace(rviz, prefix=()), "arm")]
    process = ros.spawn(command)
    description = load_description("prr3")
    ros.publisher(String, "arm/robot_description", qos=LATCHED).publish(
        String(data=description.urdf)
    )
    assert process.wait(120) == 0
    assert ros.output(process).endswith((ROOT / "rviz/prr3.rviz").read_text())
