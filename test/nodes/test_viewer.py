import asyncio
import io
import socket
import sys
import threading

import numpy as np
import pytest
from chromium import chromium, eventually

from flexkin_ros.errors import InputError
from flexkin_ros.visualization.shapes import TEXT, Shape

viser = pytest.importorskip("viser", reason="needs the [viewer] extra")

import msgspec  # noqa: E402
from PIL import Image  # noqa: E402
from websockets.exceptions import ConnectionClosed  # noqa: E402
from websockets.sync.client import connect  # noqa: E402

from flexkin_ros.visualization.browser.server import PrivateServer  # noqa: E402

CAMERA = {
    "type": "ViewerCameraMessage",
    **{
        "wxyz": [1, 0, 0, 0],
        "position": [1, 0, 0],
        "look_at": [0, 0, 0],
        "up_direction": [0, 0, 1],
    },
    **{"fov": 1, "near": 0.1, "far": 10, "image_height": 10, "image_width": 10},
}


@pytest.fixture
def server():
    server = PrivateServer("127.0.0.1", 0, "test")
    yield server
    server.stop()


def client(port, name="127.0.0.1", origin=None):
    """A socket to our own server, as a page of `origin` that knows it by `name` would open it."""
    return connect(
        f"ws://{name}:{port}",
        sock=socket.create_connection(("127.0.0.1", port)),
        origin=origin or f"http://{name}:{port}",
        subprotocols=[f"viser-v{viser.__version__}"],
        max_size=None,
        max_queue=None,
    )


def test_no_client_can_open_a_public_link(server, monkeypatch):
    tunnels = []
    monkeypatch.setattr("viser._viser.ViserTunnel", lambda *address: tunnels.append(address))
    with client(server.get_port()) as page:
        page.send(msgspec.msgpack.encode({"type": "ShareUrlRequest"}))
        page.send(msgspec.msgpack.encode(CAMERA))
        eventually(server.get_clients, "both messages handled")
    server._thread_executor.shutdown()
    assert not tunnels


@pytest.mark.parametrize(
    ("name", "origin"), [("127.0.0.1", "http://site.test"), ("site.test", None)]
)
def test_another_sites_page_is_turned_away(server, name, origin):
    with (
        client(server.get_port(), name, origin) as page,
        pytest.raises(ConnectionClosed, match="own"),
    ):
        page.recv(timeout=60)
    assert not server.trusted_clients


def test_a_busy_port_gives_way_to_the_next(server):
    second = PrivateServer("127.0.0.1", server.get_port(), "second")
    second.stop()
    assert second.get_port() > server.get_port()


def test_a_host_that_is_no_address_is_an_error():
    with pytest.raises(InputError, match="cannot listen on host"):
        PrivateServer("a" * 70, 0, "test")


def test_a_call_runs_on_the_servers_thread_and_passes_errors_on(server):
    assert server.call(threading.get_ident) != threading.get_ident()
    assert server.call(asyncio.get_running_loop) is server.get_event_loop()
    with pytest.raises(ZeroDivisionError):
        server.call(divmod, 1, 0)


@pytest.mark.parametrize(("next_time", "peak"), [(9.9, 2.0), (0.0, 1.0)], ids=["late", "rewound"])
def test_the_plot_is_wiped_by_a_rewound_bag_but_not_by_a_late_topic(server, next_time, peak):
    from flexkin_ros.visualization.browser.readout import Readout

    readout = Readout(server.gui)
    origin = np.zeros(3)
    readout.record(10.0, np.array([0.002, 0, 0]), origin, origin)
    readout.record(next_time, np.array([0.001, 0, 0]), origin, origin)
    readout.refresh([], [])
    _, rigid_errors, _ = readout._plot.data
    assert rigid_errors.tolist() == [peak]


def test_only_the_robots_own_meshes_are_read(server, tmp_path):
    import trimesh

    from flexkin_ros.visualization.browser.stage import Stage
    from flexkin_ros.visualization.framing import Framing

    own, other, broken = (tmp_path / f"{name}.stl" for name in ("my part", "other", "broken"))
    for path in (own, other):
        trimesh.creation.box((1, 2, 3)).export(path)
    broken.write_text("solid")
    view = Framing(np.zeros(3), 1.0, np.zeros(3), *np.eye(3))
    with pytest.warns(UserWarning, match="cannot draw .*broken"):
        stage = Stage(server, view, {own.as_uri(), broken.as_uri()})
    stage.show(
        Shape(path.stem, 0, "mesh", (1, 1, 1), TEXT, text=path.as_uri())
        for path in (own, other, broken)
    )
    (mesh,) = stage._handles.values()
    assert np.ptp(mesh.vertices, axis=0).tolist() == [1, 2, 3]


def test_the_viewer_says_what_to_install_without_viser():
    from ros_support import Ros

    hide = "import sys; sys.modules['viser'] = None; from flexkin_ros.nodes.viewer import main"
    command = [
        sys.executable,
        "-c",
        f"{hide}; sys.exit(main())",
        "--ros-args",
        "-p",
        "robot:=delta",
    ]
    with Ros() as ros:
        process = ros.spawn(command)
        assert process.wait(120) == 2
        assert "install the [viewer] extra" in ros.output(process)


def swing_after_a_push(page, simulation):
    """The tool's swing along x, in m, from 0.5 s to 0.7 s after the button has set it moving."""
    from ros_support import stamp_of

    truth = simulation.truth
    before = len(truth) - 1

    def moved():  # messages come in bursts on a busy machine, so each is looked at
        start = truth[before].pose.position.x
        return [pose for pose in truth[before:] if abs(pose.pose.position.x - start) > 1e-3]

    page.press("Push the tool")
    pushed_at = stamp_of(simulation.ros.wait(moved, "the push")[0])
    simulation.ros.wait(lambda: stamp_of(truth[-1]) > pushed_at + 0.7e9, "the swing")
    later = [pose for pose in truth if 0.5e9 <= stamp_of(pose) - pushed_at <= 0.7e9]
    return np.ptp([pose.pose.position.x for pose in later])


def test_a_user_drives_the_delta_from_a_browser(tmp_path):
    from ros_support import Ros, Simulation, position_of

    from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus  # isort: skip
    from geometry_msgs.msg import PoseStamped  # isort: skip

    with chromium(tmp_path) as page, Ros() as ros:
        plant = ros.start("plant", "delta", rate=25.0)
        ros.start("planner", "delta", feedback_timeout=20.0)
        estimator = ros.start("estimator", "delta")
        visualizer = ros.start("visualizer", "delta")
        viewer = ros.start("viewer", "delta", port=0)
        url = ros.wait_for_status("viewer", read_only="false")["url"]
        assert url.startswith("http://127.0.0.1:")
        ros.wait(lambda: url in ros.output(viewer), "the address in the terminal")
        assert ros.node.count_subscribers("markers") == 0
        goals = ros.record(PoseStamped, "goal_pose")

        def see(text):
            ros.wait(lambda: ros.spin(0.2) or text in page.text(), f"'{text}' on the page")

        page.open(f"{url}?fixedDpr=1", 800, 600)
        see("Distance from the true TCP")
        see("Hidden, kg")
        page.enter("Factor", "7")
        see("deflection drawn x7\n")
        page.evaluate(f"{page.control('Compensation')}.click()")
        ros.wait_for_status("planner", compensation="off")

        picture = np.array(Image.open(io.BytesIO(page.screenshot())).convert("RGB"), dtype=int)
        red, green, blue = picture[150:, :460].transpose(2, 0, 1)  # clear of notices and the panel
        assert ((red > 150) & (green > 100) & (blue < red - 60)).sum() > 500, "no bent links"
        rows, columns = np.nonzero((red > 230) & (green < 70) & (blue > 70))  # the handle's x arrow
        grip = int(columns.max()) - 8, int(np.median(rows[columns > columns.max() - 12])) + 150
        page.drag(grip, (grip[0] + 20, grip[1]))
        ros.wait_for_status("planner", accepted="1")
        assert 0.005 < np.abs(position_of(goals[0])[:2]).max() < 0.2

        page.enter("Goal, mm", "5000")
        page.press("Move to goal")
        reason = ros.wait_for_status("planner", refused="1")["refusal"]
        see(reason)

        page.enter("Payload, kg", "0.25")
        for node in ("plant", "estimator", "planner"):
            ros.wait_for_status(node, payload="0.25")

        markup = '<img src=x onerror="document.title=1"> *as typed*'
        status = DiagnosticStatus(level=DiagnosticStatus.WARN, name="driver", message=markup)
        report = DiagnosticArray(status=[status])
        ros.wait(lambda: ros.publish("diagnostics", report) or markup in page.text(), "plain text")
        assert all(request.startswith((url, "data:", "blob:")) for request in page.requests)

        # Damping needs a faster plant, which these would make costly.
        for process in (plant, estimator, visualizer):
            ros.kill(process)
        ros.start("controller", "delta", feedback_timeout=60.0, simulated=True)
        ros.wait_for_status("controller", damping="false")
        plant = ros.start("plant", "delta", rate=100.0, controller_wait=20.0)
        delta = Simulation(ros)
        delta.wait_until_ready()
        delta.move([0.0, 0.0, -0.405], settle=0.3)
        see("Damping")
        undamped = swing_after_a_push(page, delta)
        assert undamped > 0.3e-3
        page.evaluate(f"{page.control('Damping')}.click()")
        ros.wait_for_status("controller", damping="true")
        delta.run_for(1.0)  # a push on top of the first one's ringing may pass for a surge
        assert swing_after_a_push(page, delta) < undamped / 4

        page.open("about:blank", 100, 100)
        ros.wait(lambda: ros.node.count_subscribers("markers") == 0, "the viewer to rest")
        assert ros.status("viewer")["faults"] == "0"

        # With no plant, even a client that ignores the hidden controls moves nothing.
        release = {"type": "TransformControlsDragEndMessage", "name": "/goal_handle"}
        with client(int(url.rpartition(":")[2])) as own:
            for message in (CAMERA, release):
                own.send(msgspec.msgpack.encode(message))
            ros.wait(lambda: len(goals) == 4, "the goal of a client that may command")
            ros.kill(plant)
            ros.wait_for_status("viewer", read_only="true")
            own.send(msgspec.msgpack.encode(release))
            for _ in range(2):
                ros.forget("viewer")
                ros.wait_for_status("viewer")
        assert len(goals) == 4
