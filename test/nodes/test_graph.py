"""The graph's description, and the launch files over it."""

import runpy
import sys
from pathlib import Path

import pytest
import yaml
from support import ROOT

from flexkin_ros import InputError
from flexkin_ros.description.presets import presets
from flexkin_ros.nodes.arguments import ARGUMENTS, is_inherited, is_misspelt
from flexkin_ros.nodes.graph import Process, describe_graph
from flexkin_ros.nodes.supervisor import command_line

NETWORK = ("ROS_AUTOMATIC_DISCOVERY_RANGE", "ROS_LOCALHOST_ONLY")


@pytest.fixture(autouse=True)
def plain_environment(monkeypatch):
    for name in (*NETWORK, "ROS_DISTRO", "DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)


def nodes_of(robot="delta", **arguments):
    return {process.name: process for process in describe_graph(robot, arguments).processes}


def test_no_demo_runs_without_the_plant():
    assert {"plant", "demo"} <= set(nodes_of())
    assert not {"plant", "demo"} & set(nodes_of(plant="false", demo="true"))


def test_every_node_is_told_the_payload():
    for arguments, payload in (({}, 13.607771), ({"demo": "false"}, 0), ({"payload": "2"}, 2)):
        nodes = nodes_of("cobra", **arguments)
        told = {
            nodes[n].parameters.get("payload", 0)
            for n in ("plant", "estimator", "planner", "controller")
        }
        assert told == {payload}


def test_parameters_and_topics_reach_their_nodes():
    nodes = nodes_of(joint_trajectory="/arm/joint_trajectory", **{"planner.speed": "0.5"})
    assert nodes["planner"].parameters["speed"] == 0.5 and "speed" not in nodes["plant"].parameters
    assert nodes["planner"].remappings["joint_trajectory"] == "/arm/joint_trajectory"


@pytest.mark.parametrize(
    ("environment", "arguments", "confined"),
    [
        ({}, {}, True),
        ({}, {"plant": "false"}, False),
        ({}, {"localhost": "false"}, False),
        ({NETWORK[0]: "SUBNET"}, {}, False),
        ({NETWORK[1]: "0"}, {}, False),
        ({NETWORK[1]: "0", "ROS_DISTRO": "humble"}, {}, True),  # as its setup.bash leaves it
    ],
)
def test_a_simulation_stays_on_localhost(monkeypatch, environment, arguments, confined):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    added = describe_graph("delta", arguments).environment
    assert [added.get(name) for name in NETWORK] == (["LOCALHOST", "1"] if confined else [None] * 2)


def test_standard_tools_start_where_installed(monkeypatch, tmp_path):
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path))
    assert describe_graph("delta", {}).notes == [
        "not installed, so not started: robot_state_publisher, rviz2"
    ]
    for name in ("robot_state_publisher", "rviz2"):
        (tmp_path / "lib" / name).mkdir(parents=True)
        (tmp_path / "lib" / name / name).touch(mode=0o755)
    assert "rviz2" not in nodes_of()
    monkeypatch.setenv("DISPLAY", ":0")
    nodes = nodes_of()
    assert nodes["rviz2"].arguments == ("-d", str(ROOT / "rviz/delta.rviz"), "-f", "base_link")
    assert nodes["robot_state_publisher"].remappings["joint_states"] == "model/joint_states"
    beside_a_driver = nodes_of(plant="false")
    assert "robot_state_publisher" not in beside_a_driver
    assert beside_a_driver["visualizer"].parameters["frames"]
    assert beside_a_driver["rviz2"].remappings["robot_description"] == "model/robot_description"


@pytest.mark.filterwarnings("ignore:.*no <inertial>")
def test_rviz_frames_a_users_robot_to_its_size(monkeypatch, tmp_path):
    (tmp_path / "lib/rviz2").mkdir(parents=True)
    (tmp_path / "lib/rviz2/rviz2").touch(mode=0o755)
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path))

    def camera_distance(length):
        urdf = tmp_path / "delta.urdf"  # a preset's name does not make it that preset
        urdf.write_text(
            f"""<robot name="delta"><link name="base"/><link name="arm"/><link name="tip"/>
            <joint name="turn" type="continuous"><parent link="base"/><child link="arm"/></joint>
            <joint name="end" type="fixed"><parent link="arm"/><child link="tip"/>
            <origin xyz="0 {length} 0"/></joint></robot>"""
        )
        _, path, *frame = nodes_of(str(urdf), rviz="true")["rviz2"].arguments
        assert frame == ["-f", "base"]
        view = yaml.safe_load(Path(path).read_text())["Visualization Manager"]["Views"]["Current"]
        return view["Distance"]

    assert camera_distance(5.0) == pytest.approx(25 * camera_distance(0.2), rel=0.01)


def test_only_what_the_user_gave_is_passed_on():
    nodes = nodes_of("cobra", plant="false")
    assert nodes["estimator"].parameters == {"robot": "cobra"}
    assert nodes_of(use_sim_time="true")["estimator"].parameters["use_sim_time"] is True


def test_each_node_has_a_switch_and_each_topic_a_name():
    nodes = nodes_of(plant="false", estimator="false", visualizer="false", goal_pose="arm_goal")
    assert set(nodes) == {"planner", "controller"}
    assert nodes["planner"].remappings["goal_pose"] == "arm_goal"
    assert nodes_of(tf="/tf")["estimator"].remappings["/tf"] == "/tf"


def test_a_controllers_action_replaces_ours_and_is_refused_to_a_simulation():
    action = {"trajectory_action": "/arm_controller/follow_joint_trajectory"}
    assert "controller" not in nodes_of(plant="false", **action)
    with pytest.raises(InputError, match="plant:=false"):
        nodes_of(**action)


def test_a_wrappers_arguments_are_inherited_but_not_another_programs():
    assert all(is_inherited(*pair) for pair in (("controller", "false"), ("planner.speed", "0.1")))
    assert not is_inherited("controller", "arm_controller") and not is_inherited("params_file", "a")


@pytest.mark.parametrize("name", ["plnt", "plnat", "Plant", "paylod", "planer.speed", "robto"])
def test_a_slip_of_the_keys_is_told_from_another_files_argument(name):
    assert is_misspelt(name)
    assert not any(
        map(is_misspelt, ["robot_ip", "ur_type", "launch_rviz", "tf_prefix", "use_mock"])
    )


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("plnat", "false"),
        ("plant", "maybe"),
        ("rate", "0"),
        ("payload", "-1"),
        ("payload", "nan"),
        ("namespace", "my robot"),
        ("planer.speed", "1"),
        ("params_file", "absent.yaml"),
        ("xacro_args", "ur5e"),
    ],
)
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(InputError, match=name):
        describe_graph("delta", {name: value})


def test_up_says_what_to_install(flexkin, monkeypatch):
    monkeypatch.setitem(sys.modules, "rclpy", None)  # as if it were not installed
    status, _, error = flexkin("up", "delta")
    assert status == 2 and "[ros]" in error


def test_each_preset_has_a_launch_file():
    files = {path.name for path in (ROOT / "launch").glob("*.py")}
    assert files == {f"{name}.launch.py" for name in (*presets(), "robot")}


@pytest.mark.parametrize("name", [*presets(), "robot"])
def test_a_launch_file_starts_the_graph(name):
    pytest.importorskip("launch_ros", reason="launch_ros comes with ROS 2, not with the wheels")
    from launch_ros.actions import Node

    from launch import LaunchContext

    made = runpy.run_path(str(ROOT / f"launch/{name}.launch.py"))["generate_launch_description"]()
    assert {declared.name for declared in made.get_launch_arguments()} - {"robot"} == set(ARGUMENTS)
    context = LaunchContext()
    context.launch_configurations.update(robot="cobra", demo="false")
    graph = made.entities[-1]
    started = [
        action.node_executable for action in graph.execute(context) if isinstance(action, Node)
    ]
    assert started == list(nodes_of("cobra" if name == "robot" else name, demo="false"))


@pytest.mark.parametrize("repeats", [1, 5000])
def test_text_reaches_a_node_as_it_is(monkeypatch, repeats):
    for name, value in zip(NETWORK, ("LOCALHOST", "1"), strict=True):
        monkeypatch.setenv(name, value)
    rclpy = pytest.importorskip("rclpy", reason="needs ROS 2, or the [ros] extra")
    given = {"text": '<a b="1: #é\\">\n\t[$(x)]' * repeats, "name": "007", "small": 1e-05}
    command, context = command_line(Process("plant", given), "left"), rclpy.Context()
    context.init(command, domain_id=29)
    try:
        node = rclpy.create_node("reader", context=context)
        read = {name: node.declare_parameter(name, 0 * v).value for name, v in given.items()}
        assert read == given and node.get_namespace() == "/left"
    finally:
        context.try_shutdown()
