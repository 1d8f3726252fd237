"""An arm on a torso, with a wheel, a gripper and a second arm beside it."""

from flexkin_ros.description.loading import load_description

# name, type, parent, xyz, axis
JOINTS = [
    ("wheel", "continuous", "base", "5 0 0", "0 1 0"),
    ("torso", "revolute", "base", "0 0 0.3", "0 1 0"),
    ("j1", "revolute", "torso_link", "0 0 0.2", "0 0 1"),
    ("j2", "revolute", "j1_link", "0.1 0 0", "0 1 0"),
    ("j3", "revolute", "j2_link", "0.4 0 0", "0 1 0"),
    ("tool", "fixed", "j3_link", "0.3 0 0", "1 0 0"),
    ("grip", "prismatic", "tool_link", "0.05 0 0", "1 0 0"),
    ("other", "revolute", "torso_link", "0 2 0", "0 0 1"),
]
BODY = """<link name="{0}_link"><inertial><origin xyz="0.1 0 0"/><mass value="1"/>
<inertia ixx="0.01" iyy="0.01" izz="0.01"/></inertial></link>
<joint name="{0}" type="{1}"><parent link="{2}"/><child link="{0}_link"/><origin xyz="{3}"/>
<axis xyz="{4}"/><limit lower="-3" upper="3" effort="100" velocity="2"/></joint>"""
URDF = f'<robot name="mobile"><link name="base"/>{"".join(BODY.format(*j) for j in JOINTS)}</robot>'
YAML = """tcp: {link: tool_link}
home: {torso: 0.2, j2: -0.5, j3: 1.0, grip: 0.01}
joints: {torso: {stiffness: 9000}, j2: {stiffness: 2000}, j3: {stiffness: 1000}}
"""
GROUP = "group: [j3, j1, j2]\n"


def describe(folder, extra=""):
    (folder / "robot.urdf").write_text(URDF)
    (folder / "robot.yaml").write_text("urdf: robot.urdf\n" + YAML + extra)
    return load_description(folder / "robot.yaml")
