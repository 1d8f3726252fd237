"""Link poses from a URDF's text, computed without the product, as robot_state_publisher would."""

from xml.etree import ElementTree

import numpy as np
from scipy.spatial.transform import Rotation


def link_poses(urdf, positions):
    """Every link's 4x4 pose in the root. `positions` must name every joint that can move."""
    joints = {j.find("child").get("link"): j for j in ElementTree.fromstring(urdf).findall("joint")}

    def numbers(joint, tag, key, default):
        element = joint.find(tag)
        return np.array((default if element is None else element.get(key, default)).split(), float)

    def pose(link):
        if link not in joints:
            return np.eye(4)
        joint, origin, motion = joints[link], np.eye(4), np.eye(4)
        origin[:3, 3] = numbers(joint, "origin", "xyz", "0 0 0")
        origin[:3, :3] = Rotation.from_euler(
            "xyz", numbers(joint, "origin", "rpy", "0 0 0")
        ).as_matrix()
        if joint.get("type") != "fixed":
            axis = numbers(joint, "axis", "xyz", "1 0 0")
            travel = axis / np.linalg.norm(axis) * positions[joint.get("name")]
            if joint.get("type") == "prismatic":
                motion[:3, 3] = travel
            else:
                motion[:3, :3] = Rotation.from_rotvec(travel).as_matrix()
        return pose(joint.find("parent").get("link")) @ origin @ motion

    return {link: pose(link) for link in joints}
