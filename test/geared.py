"""Small robots with play in their gears."""

from support import write_description

from flexkin_ros.description.loading import load_description

MASS = 2.0  # kg at the tip of the lever
LENGTH = 0.5  # m
GRAVITY = 9.81
PLAY = 2e-3
STIFFNESS = 5000.0

_LEVER = """<robot name="lever"><link name="base"/><link name="tip"/>
<link name="arm"><inertial><origin xyz="{length} 0 0"/><mass value="{mass}"/>
<inertia ixx="1e-9" iyy="1e-9" izz="1e-9" ixy="0" ixz="0" iyz="0"/></inertial></link>
<joint name="j" type="{kind}"><parent link="base"/><child link="arm"/><axis xyz="{axis}"/>
<limit lower="-3" upper="3" effort="200" velocity="2"/></joint>
<joint name="end" type="fixed"><parent link="arm"/><child link="tip"/>
<origin xyz="{length} 0 0"/></joint></robot>"""


def lever(folder, axis="0 1 0", kind="revolute", sections=None, **joint):
    """A point mass on one joint `j`. About y, it is level at 0 and hangs at +pi/2."""
    document = {
        "tcp": {"link": "tip"},
        "gravity": [0, 0, -GRAVITY],
        "joints": {"j": {"backlash": PLAY, **joint}},
        **(sections or {}),
    }
    urdf = _LEVER.format(length=LENGTH, mass=MASS, kind=kind, axis=axis)
    return load_description(write_description(folder, document, urdf))
