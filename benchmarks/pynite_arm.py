"""A serial arm in one pose as a PyNite frame, with no more nodes than it needs."""

from pathlib import Path

import numpy as np
import pinocchio as pin
import yaml
from Pynite import FEModel3D

SPRING_LENGTH = 0.01  # m: each joint is a short member that can only twist
GRAVITY = np.array([0, 0, -9.81])


def build_frame(path: Path, q: np.ndarray, payload: float) -> FEModel3D:
    """For descriptions whose joints all have a stiffness and whose beams are tubes."""
    description = yaml.safe_load(path.read_text())
    model = pin.buildModelFromUrdf(str(path.with_name(description["urdf"])))
    data, frame = model.createData(), FEModel3D()
    pin.framesForwardKinematics(model, data, q)
    frame.add_material("unit", 1, 1, 0.3, 0)

    def extend(point, rigidities=(1e10, 1e7, 1e7, 1e7), name=None):
        """A member with that EA, EIy, EIz and GJ from the last node to a new one."""
        last, name = list(frame.nodes)[-1], name or f"n{len(frame.nodes)}"
        frame.add_node(name, *point)
        frame.add_section(name, *rigidities)
        frame.add_member(name, last, name, "unit", name)
        return name

    def last_point():
        node = list(frame.nodes.values())[-1]
        return np.array([node.X, node.Y, node.Z])

    def hang(mass, moment):
        """Weight on the last node, given the first moment of mass about the origin."""
        name, torque = list(frame.nodes)[-1], np.cross(moment - mass * last_point(), GRAVITY)
        for axis, force, about in zip("XYZ", mass * GRAVITY, torque, strict=True):
            frame.add_node_load(name, f"F{axis}", force)
            frame.add_node_load(name, f"M{axis}", about)

    for index in range(1, model.njoints):
        pose, inertia = data.oMi[index], model.inertias[index]
        if index == 1:
            frame.def_support(frame.add_node("base", *pose.translation), *[True] * 6)
        # PyNite joins a member to every node on its line, so the spring must not double back.
        *across, height = pose.inverse().act(last_point())
        if np.hypot(*across) > 1e-9:
            extend(pose.act(np.array([0, 0, height])))
        height += -SPRING_LENGTH if height > 1e-9 else SPRING_LENGTH
        twist = description["joints"][model.names[index]]["stiffness"] * SPRING_LENGTH
        extend(pose.act(np.array([0, 0, height])), (1e9, 1e6, 1e6, twist))
        mass, moment = inertia.mass, inertia.mass * pose.act(inertia.lever)
        for link, beam in description["beams"].items():
            if model.frames[model.getFrameId(link)].parentJoint == index:
                root, tip = (pose.act(np.array(beam[end], dtype=float)) for end in ("from", "to"))
                rigidities, per_length = _tube(beam)
                extend(root)
                frame.add_member_dist_load(
                    extend(tip, rigidities), "FZ", *[per_length * GRAVITY[2]] * 2
                )
                own = per_length * np.linalg.norm(tip - root)
                mass, moment = mass - own, moment - own * (root + tip) / 2
        hang(mass, moment)
    tool = data.oMf[model.getFrameId(description["tcp"]["link"])].translation
    extend(tool, name="tcp")
    hang(payload, payload * tool)
    return frame


def _tube(beam: dict) -> tuple[tuple[float, ...], float]:
    section, material = beam["section"], beam["material"]
    outer, young = section["outer_diameter"], material["youngs_modulus"]
    inner = outer - 2 * section["wall"]
    area, bending = np.pi * (outer**2 - inner**2) / 4, young * np.pi * (outer**4 - inner**4) / 64
    torsion = bending / (1 + material["poisson_ratio"])
    return (young * area, bending, bending, torsion), material["density"] * area
