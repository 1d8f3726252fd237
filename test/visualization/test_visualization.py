import functools
from collections import Counter

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation
from support import ROOT, write_description
from urdf_oracle import link_poses

from flexkin_ros.description.loading import load_description
from flexkin_ros.description.presets import presets
from flexkin_ros.errors import DescriptionError
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.poses import pose_from_rpy
from flexkin_ros.visualization.body import Body
from flexkin_ros.visualization.labels import CAPTION
from flexkin_ros.visualization.scene import Moment, Scene
from flexkin_ros.visualization.shapes import RAMP, length_text
from flexkin_ros.visualization.tcp_frame import (
    TCP_FRAME,
    TCP_JOINTS,
    robot_description,
    tcp_joint_positions,
)

BAR = '<visual><origin xyz="0.5 0 0"/><geometry><box size="1 0.04 0.02"/></geometry></visual>'
MESH = '<visual><geometry><mesh filename="{}" scale="2 2 2"/></geometry></visual>'
EI = 5000.0


def cantilever(folder, visual=BAR, tip="tip"):
    """A massless beam, 1 m along x, on a motor about z."""
    urdf = f"""<robot name="bar"><link name="base"/><link name="{tip}"/>
      <link name="bar">{visual}<inertial><mass value="0"/></inertial></link>
      <joint name="turn" type="continuous">
        <parent link="base"/><child link="bar"/><axis xyz="0 0 1"/></joint>
      <joint name="end" type="fixed">
        <parent link="bar"/><child link="{tip}"/><origin xyz="1 0 0"/></joint></robot>"""
    beams = {"bar": {"to": [1, 0, 0], "EI": EI}}
    return load_description(write_description(folder, {"beams": beams}, urdf))


def loaded(description, payload, swing=0.0):
    """The Body, and its posture under a payload with the motors swung away from home."""
    model = Model(description)
    q = (model.home + swing * model.scale * np.cos(np.arange(model.count)))[model.actuated]
    body, state = Body(model), Statics(model).solve(q, model.pack_load(payload)).state
    return body, body.posture(state[: model.count])


@functools.cache
def preset(name):
    return loaded(load_description(name), payload=1.0, swing=0.01)


def layer(shapes, name):
    return [shape for shape in shapes if shape.layer == name]


def ends_of(shape):
    half = Rotation.from_quat(shape.quaternion).apply([0, 0, shape.size[2] / 2])
    return np.array([shape.position - half, shape.position + half])


def factor_of(shapes):
    return float(layer(shapes, "legend")[0].text.removeprefix(CAPTION))


@pytest.mark.parametrize("name", presets())
def test_joint_positions_close_the_urdfs_loops_and_place_the_estimated_frame(name):
    body, posture = preset(name)
    description, tcp = body.model.description, posture.bent[-1]
    positions = dict(zip(body.joint_names, posture.joints, strict=True))
    positions.update(zip(TCP_JOINTS, tcp_joint_positions(tcp), strict=True))
    poses = link_poses(robot_description(description), positions)
    for loop in description.loops.values():
        first, second = (poses[link] for link in loop.links)
        assert np.linalg.norm((first - second)[:3, 3]) < 1e-8
    tool = poses[description.tcp.link] @ pose_from_rpy(description.tcp.xyz, description.tcp.rpy)
    np.testing.assert_allclose(tool, posture.rigid[-1], atol=1e-9)
    np.testing.assert_allclose(poses[TCP_FRAME], tcp, atol=1e-12)


@pytest.mark.parametrize("pitch", [0.4, np.pi / 2, -np.pi / 2])
def test_the_estimated_frame_takes_any_orientation(tmp_path, pitch):
    tcp = pose_from_rpy((1, -2, 3), (2.5, pitch, -1.0))
    positions = {"turn": 0, **dict(zip(TCP_JOINTS, tcp_joint_positions(tcp), strict=True))}
    poses = link_poses(robot_description(cantilever(tmp_path)), positions)
    np.testing.assert_allclose(poses[TCP_FRAME], tcp, atol=1e-9)


def test_a_link_may_not_take_the_estimated_frames_name(tmp_path):
    with pytest.raises(DescriptionError, match=f"'{TCP_FRAME}' is kept"):
        robot_description(cantilever(tmp_path, tip=TCP_FRAME))


@pytest.mark.parametrize("name", presets())
def test_shapes_obey_rvizs_rules_for_markers(name):
    body, posture = preset(name)
    tcp, scene = posture.bent[-1, :3, 3], Scene(body)
    shapes = scene.draw(Moment(0.0, posture, np.diag([1e-10, 1e-12, 0]), tcp, tcp))
    assert max(Counter((shape.layer, shape.number) for shape in shapes).values()) == 1
    assert len(shapes) < 130
    for shape in shapes:
        assert np.isfinite([*shape.position, *shape.size, *np.ravel(shape.points)]).all()
        assert np.linalg.norm(shape.quaternion) == pytest.approx(1)
        assert all(0 <= channel <= 1 for channel in shape.color) and shape.color[3] > 0
        assert shape.text.isascii() and len(shape.colors) in (0, len(shape.points))
        if shape.kind in ("box", "cylinder", "sphere", "arrow"):
            assert min(shape.size) > 0
        if shape.kind in ("strip", "lines", "arrow"):
            assert len(shape.points) >= 2 and (shape.kind == "strip" or len(shape.points) % 2 == 0)


@pytest.mark.parametrize("visual", [BAR, ""], ids=["box", "no visuals"])
@pytest.mark.parametrize("factor", [1.0, 200.0])
def test_a_cantilever_is_drawn_along_its_closed_form(tmp_path, visual, factor):
    body, posture = loaded(cantilever(tmp_path, visual), payload=1.0)
    shapes = Scene(body, factor).draw(Moment(0.0, posture))
    slices = [shape for shape in layer(shapes, "bent") if shape.position[0] > 0.01]
    x, _, z = np.vstack([ends_of(shape) for shape in slices]).T
    assert len(slices) >= 10
    np.testing.assert_allclose(z, -factor * 9.81 * x**2 * (3 - x) / (6 * EI), atol=factor * 1e-7)
    assert factor_of(shapes) == factor
    assert layer(shapes, "deflection")[-1].text == "0.654 mm"  # 9.81 / (3 EI), not magnified
    np.testing.assert_allclose(slices[0].color[:3], RAMP[0], atol=0.01)
    assert slices[-1].color[0] > 0.9 > 0.5 > slices[-1].color[2]
    assert all(abs(shape.position[2]) < 1e-12 for shape in layer(shapes, "rigid"))


@pytest.mark.parametrize("factor", [1.0, 100.0, 1000.0])
def test_the_deltas_loops_stay_closed_at_any_exaggeration(factor):
    body, posture = preset("delta")
    drawn = layer(Scene(body, factor).draw(Moment(0.0, posture)), "bent")
    links = [part.link for part in body.sliced.parts]
    for limb in "123":
        forearm = [s for s, link in zip(drawn, links, strict=True) if link == f"forearm_{limb}"]
        ends = np.vstack([ends_of(shape) for shape in forearm])
        for ball in (f"cross_{limb}", f"socket_{limb}"):
            center = drawn[links.index(ball)].position
            assert np.linalg.norm(ends - center, axis=1).min() < 1e-8


def test_a_rod_of_the_wrong_length_still_reaches_its_end():
    description = load_description("h4")
    body = Body(Model(description, variables=["rod_end_1.x"]))
    posture = body.posture(body.model.home, errors=0.01)
    rods = [part.link == description.joints["rod_end_1"].parent for part in body.sliced.parts]
    straight, drawn = (body.sliced.place(posture, k).sizes[rods, 2].max() for k in (0.0, 5.0))
    assert drawn - straight == pytest.approx(0.05)


@pytest.mark.parametrize("payload", [0.001, 1.0, 30.0])
def test_the_automatic_exaggeration_makes_any_deflection_visible(tmp_path, payload):
    body, posture = loaded(cantilever(tmp_path), payload)
    (tcp,) = layer(Scene(body).draw(Moment(0.0, posture)), "tcp_estimated")
    assert 0.05 < -tcp.position[2] < 0.2


def test_a_robot_that_does_not_bend_is_not_magnified(tmp_path):
    body, posture = loaded(cantilever(tmp_path), payload=0.0)
    assert factor_of(Scene(body).draw(Moment(0.0, posture))) == 1


def test_the_scale_forgets_a_large_deflection(tmp_path):
    body, heavy = loaded(cantilever(tmp_path), payload=30.0)
    light, scene = loaded(cantilever(tmp_path), payload=1.0)[1], Scene(body)
    first = factor_of(scene.draw(Moment(0.0, heavy)))
    factors = [factor_of(scene.draw(Moment(float(time), light))) for time in range(1, 40)]
    assert factors[10] == first and factors[-1] > 10 * first


@pytest.mark.parametrize(("reached", "row"), [("tcp_estimated", "bent"), ("tcp_rigid", "rigid")])
def test_the_goal_is_drawn_on_the_tcp_that_reached_it(tmp_path, reached, row):
    body, posture = loaded(cantilever(tmp_path), payload=1.0)
    scene, goal = Scene(body, 100.0), getattr(posture, row)[-1, :3, 3]
    for _ in range(60):
        shapes = scene.draw(Moment(0.0, posture, goal=goal))
    crosshairs = np.mean(layer(shapes, "goal")[0].points, axis=0)
    np.testing.assert_allclose(crosshairs, layer(shapes, reached)[0].position, atol=1e-6)


def test_the_uncertainty_holds_95_per_cent_of_the_magnified_errors(tmp_path):
    body, posture = loaded(cantilever(tmp_path), payload=1.0)
    random = np.random.default_rng(1)
    mixing = random.normal(size=(3, 3)) * 1e-4
    shapes = Scene(body, 50.0).draw(Moment(0.0, posture, covariance=mixing @ mixing.T))
    (ellipsoid,) = layer(shapes, "uncertainty")
    errors = 50 * random.normal(size=(20000, 3)) @ mixing.T
    local = Rotation.from_quat(ellipsoid.quaternion).inv().apply(errors) / ellipsoid.size
    assert np.mean(np.linalg.norm(local, axis=1) < 0.5) == pytest.approx(0.95, abs=0.01)


def test_trails_follow_the_tcps_and_stay_short(tmp_path):
    body = Body(Model(cantilever(tmp_path)))
    scene, x = Scene(body, 1.0), body.model.home.copy()
    for x[0] in np.linspace(0, 3, 100):
        shapes = scene.draw(Moment(x[0], body.posture(x)))
    (trail,) = layer(shapes, "trails")  # the rigid one would lie on it, and the true one is unknown
    assert 20 < len(trail.points) < 60
    np.testing.assert_allclose(np.linalg.norm(trail.points, axis=1), 1)
    np.testing.assert_allclose(trail.points[-1], [np.cos(3), np.sin(3), 0])


@pytest.mark.parametrize(
    "name", ["parts/a b.stl", "package://kit/parts/a b.stl", "file://{}/parts/a%20b.stl"]
)
def test_a_mesh_is_found_and_shows_its_bent_beam(tmp_path, name):
    (tmp_path / "parts").mkdir()
    (mesh := tmp_path / "parts/a b.stl").touch()
    description = cantilever(tmp_path, MESH.format(name.format(tmp_path)))
    body, posture = loaded(description, payload=1.0)
    shell, *beam = layer(Scene(body).draw(Moment(0.0, posture)), "bent")
    assert (shell.kind, shell.text, shell.size) == ("mesh", mesh.as_uri(), [2, 2, 2])
    assert shell.color[3] < 0.5 and len(beam) >= 10
    assert "://" in robot_description(description)


@pytest.mark.parametrize(
    "visual",
    [
        MESH.format("absent.stl"),
        BAR.replace("0.04", "nan"),
        BAR.replace("box", "capsule"),
        "<visual/>",
    ],
)
def test_a_link_with_no_usable_visual_is_drawn_from_its_joints_and_beams(tmp_path, visual):
    body = Body(Model(cantilever(tmp_path, visual)))
    kinds = [part.visual.kind for part in body.sliced.parts if part.link == "bar"]
    assert set(kinds) == {"cylinder"} and len(kinds) >= 10


def test_lengths_read_well():
    texts = [length_text(length) for length in (0, 4.234e-7, 1.234e-5, 0.0035, 1.2)]
    assert texts == ["0 mm", "0.423 um", "0.012 mm", "3.5 mm", "1200 mm"]


@pytest.mark.parametrize("name", [*presets(), "robot"])
def test_each_rviz_view_shows_the_markers_of_its_namespace(name):
    view = yaml.safe_load((ROOT / "rviz" / f"{name}.rviz").read_text())["Visualization Manager"]
    displays = {display["Class"].partition("/")[2]: display for display in view["Displays"]}
    assert (
        displays["MarkerArray"]["Enabled"]
        and displays["MarkerArray"]["Topic"]["Value"] == "markers"
    )
    assert displays["Axes"]["Reference Frame"] == TCP_FRAME
    if name != "robot":
        body, posture = preset(name)
        camera = view["Views"]["Current"]
        assert view["Global Options"]["Fixed Frame"] == body.model.description.base
        reach = np.linalg.norm(
            posture.rigid[:, :3, 3] - list(camera["Focal Point"].values()), axis=1
        )
        assert 0.1 < reach.max() / camera["Distance"] < 0.5
