"""What RViz 2's camera would see, worked out from the .rviz files and the markers alone."""

import functools
from xml.etree import ElementTree

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation
from support import ROOT, shared, write_description

from flexkin_ros.description.loading import load_description
from flexkin_ros.description.presets import presets
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.visualization.body import Body
from flexkin_ros.visualization.rviz import rviz_config
from flexkin_ros.visualization.scene import Moment, Scene

HALF_HEIGHT = np.tan(np.pi / 8)  # of the picture at unit distance: Ogre's default of 45 degrees
HALF_WIDTH = 1.15 * HALF_HEIGHT
ROBOTS = ["delta", "cobra", "h4", "prs3", "prr3", "ur5"]


class Camera:
    def __init__(self, config):
        view = yaml.safe_load(config)["Visualization Manager"]["Views"]["Current"]
        turn = Rotation.from_euler("ZY", [view["Yaw"], -view["Pitch"]])
        self.back, self.right, self.up = turn.as_matrix().T
        self.eye = np.array(list(view["Focal Point"].values())) + view["Distance"] * self.back

    def depth(self, point):
        return (self.eye - point) @ self.back

    def sees(self, point):
        across = np.abs([(point - self.eye) @ self.right, (point - self.eye) @ self.up])
        return (across < self.depth(point) * np.array([HALF_WIDTH, HALF_HEIGHT])).all()

    def transparency(self, shapes, point):
        """The share of a point's light that gets through the robot, by marching along the ray."""
        ray = np.linspace(point, self.eye, 3000)
        share = 1.0
        for shape in shapes:
            if shape.layer in ("bent", "rigid"):
                local = Rotation.from_quat(shape.quaternion).inv().apply(ray - shape.position)
                local = np.abs(2 * local / shape.size)
                round_axes = {"box": 1, "cylinder": 2, "sphere": 3}[shape.kind]
                is_within = np.linalg.norm(local[:, :round_axes], axis=1) < 1
                share *= 1 - shape.color[3] * (is_within & (local.max(axis=1) < 1)).any()
        return share


@functools.cache
def picture(name, error=0.0):
    """The shapes after a short move under load, with the true TCP `error` m off the estimate."""
    source = (shared("public/urdf/ur5.urdf"), "tool0") if name == "ur5" else (name,)
    model = Model(load_description(*source))
    body = Body(model)
    scene = Scene(body)
    statics = Statics(model)
    for swing in np.linspace(0, 0.06, 4):
        q = (model.home + swing * model.scale * np.cos(2 * np.arange(model.count)))[model.actuated]
        posture = body.posture(statics.solve(q, model.pack_load(1.0)).state[: model.count])
        shapes = scene.draw(Moment(0.0, posture, true_tcp=posture.bent[-1, :3, 3] + error))
    return shapes, Camera(rviz_config(model.description))


def layer(shapes, name):
    return [shape for shape in shapes if shape.layer == name]


@pytest.mark.parametrize("name", ROBOTS)
def test_the_tcp_is_large_and_shows_through_the_robot(name):
    shapes, camera = picture(name)
    (ball,) = layer(shapes, "tcp_estimated")
    assert camera.sees(ball.position)
    assert ball.size[0] / camera.depth(ball.position) > 0.025 * 2 * HALF_HEIGHT
    assert camera.transparency(shapes, ball.position) > 0.5


@pytest.mark.parametrize("name", ROBOTS)
def test_text_is_inside_the_window_and_in_front_of_the_robot(name):
    shapes, camera = picture(name)
    for text in (shape for shape in shapes if shape.kind == "text"):
        half = np.array([0.5 * len(text.text) * camera.right, camera.up]) * text.size[2] / 2
        for signs in ((-1, -1), (-1, 1), (0, 0), (1, -1), (1, 1)):
            corner = text.position + signs @ half
            assert camera.sees(corner) and camera.transparency(shapes, corner) == 1, text.text


@pytest.mark.parametrize("name", ROBOTS)
def test_the_tcps_label_has_no_leg_behind_it(name):
    shapes, camera = picture(name)
    label = layer(shapes, "deflection")[-1]
    half_width = 0.25 * len(label.text) * label.size[2] * camera.right
    legs = layer(shapes, "bent")
    for point in np.linspace(label.position - half_width, label.position + half_width, 5):
        assert camera.transparency(legs, camera.eye + 3 * (point - camera.eye)) == 1


def mesh_arm(folder, tool):
    """The scene of an arm that is one mesh, 1 m along x, with its tool this far from its end."""
    (folder / "arm.stl").touch()
    mesh = '<visual><geometry><mesh filename="arm.stl"/></geometry></visual>'
    urdf = f"""<robot name="arm"><link name="base">{mesh}</link><link name="arm">{mesh}</link>
      <link name="wrist"/><link name="tool"/>
      <joint name="turn" type="continuous">
        <parent link="base"/><child link="arm"/><axis xyz="0 0 1"/></joint>
      <joint name="end" type="fixed">
        <parent link="arm"/><child link="wrist"/><origin xyz="1 0 0"/></joint>
      <joint name="flange" type="fixed">
        <parent link="wrist"/><child link="tool"/><origin xyz="{tool}"/></joint></robot>"""
    with pytest.warns(UserWarning, match="no <inertial>"):
        return Scene(Body(Model(load_description(write_description(folder, {}, urdf)))))


@pytest.mark.parametrize("side", [-1, 1])
def test_a_tool_beside_the_arm_is_seen_from_its_own_side(tmp_path, side):
    scene = mesh_arm(tmp_path, tool=f"0 {0.3 * side} 0")
    assert np.sign(scene.framing.to_camera[1]) == side


def test_a_mesh_that_hides_the_tcp_far_from_its_own_origin_turns_translucent(tmp_path):
    scene = mesh_arm(tmp_path, tool="-0.1 0.03 0")
    base, arm = layer(scene.draw(Moment(0.0, scene.body.posture(scene.body.model.home))), "bent")
    assert base.color[3] == 1
    assert arm.color[3] < 0.5


def test_the_true_tcp_never_covers_a_good_estimate():
    shapes, _ = picture("cobra")
    (ball,) = layer(shapes, "tcp_estimated")
    (ring,) = layer(shapes, "tcp_true")
    clearance = np.linalg.norm(ring.points, axis=1) - ring.size[0] / 2
    assert ring.position == ball.position
    assert clearance.min() > ball.size[0] / 2 and ring.color[3] == ball.color[3] == 1
    (cube,) = layer(shapes, "tcp_rigid")
    assert np.linalg.norm(cube.size) < ball.size[0]  # nor do the white cube's corners
    assert ring.color not in [trail.color for trail in layer(shapes, "trails")]
    assert ring.color in [trail.color for trail in layer(picture("cobra", 0.01)[0], "trails")]


def test_a_ur5_fills_half_the_general_view():
    camera = Camera((ROOT / "rviz/robot.rviz").read_text())
    assert camera.back @ picture("ur5")[1].back > 0.99  # the labels are laid out for that side
    centers = np.array([shape.position for shape in layer(picture("ur5")[0], "bent")])
    assert all(map(camera.sees, centers))
    assert np.ptp((centers - camera.eye) @ camera.right / camera.depth(centers)) > HALF_WIDTH


def test_a_ur5_that_stands_upright_stays_in_view():
    tool_upright = np.array([0.0, 0.191, 1.001])  # where its drivers start it
    for camera in (picture("ur5")[1], Camera((ROOT / "rviz/robot.rviz").read_text())):
        assert camera.sees(tool_upright)


@pytest.mark.parametrize("name", presets())
def test_each_presets_view_is_the_generated_one(name):
    assert (ROOT / f"rviz/{name}.rviz").read_text() == rviz_config(load_description(name))


@pytest.mark.parametrize(
    "path", [*ROOT.glob("urdf/*.urdf"), *ROOT.glob("examples/*/*.urdf")], ids=lambda path: path.name
)
def test_no_moving_link_has_an_inertia_that_rviz_calls_unrealistic(path):
    """It wants a positive mass, and positive principal moments that could be a box's."""
    robot = ElementTree.parse(path).getroot()
    joints = [joint for joint in robot.findall("joint") if joint.get("type") != "fixed"]
    for name in (joint.find("child").get("link") for joint in joints):
        if (inertial := robot.find(f"link[@name='{name}']/inertial")) is not None:
            entries = inertial.find("inertia").attrib
            matrix = [[float(entries[f"i{min(a, b)}{max(a, b)}"]) for a in "xyz"] for b in "xyz"]
            least, middle, most = np.linalg.eigvalsh(matrix)
            assert float(inertial.find("mass").get("value")) > 0 and least > 0, name
            assert least + middle >= most, name
