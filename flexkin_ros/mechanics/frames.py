"""Where any link of the URDF is, so that goals and wrenches can be given in its frame."""

from __future__ import annotations

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.errors import InputError, unknown
from flexkin_ros.mechanics.kernel import Kernel
from flexkin_ros.mechanics.model import Model

# A rigid body: the link where it starts, and the beam and the fraction of it that carry it.
_Body = tuple[str, str, float]


class Frames:
    """Poses of a model's links, as 4x4 matrices in m. Not thread-safe.

    Each method raises InputError for a link that the description does not have.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self._bodies, self._tool_body = _rigid_bodies(model.description)
        self._kernels: dict[str, Kernel] = {}

    def pose(self, link: str, coordinates: Array | None = None, load: Array | None = None) -> Array:
        """A link's pose in the base frame.

        `coordinates` are the model's, or a state that begins with them; by default it is unbent
        at home. `load` gives the held joints' positions; by default they are at home.
        """
        model = self.model
        if link not in self._kernels:
            frame = model.structure.links[self._known(link)]
            self._kernels[link] = model.kernel({"link": frame.pose().matrix})
        kernel = self._kernels[link]
        kernel["x"][:] = model.home if coordinates is None else coordinates[: model.count]
        kernel["load"][:] = model.pack_load() if load is None else load
        kernel.step()
        return kernel["link"].copy()

    def is_fixed(self, link: str) -> bool:
        """Whether no moving joint, spring or beam lies between the base and a link."""
        return self._bodies[self._known(link)] == self._bodies[self.model.description.base]

    def is_on_tool(self, link: str) -> bool:
        """Whether no moving joint, spring or beam lies between a link and the TCP."""
        return self._bodies[self._known(link)] == self._tool_body

    def tcp_in(self, link: str) -> Array:
        """The TCP's constant pose in a link for which `is_on_tool` holds, such as a flange."""
        if not self.is_on_tool(link):
            valid = ", ".join(filter(self.is_on_tool, self._bodies)) or "none"
            raise InputError(f"'{link}' is not rigidly fixed to the TCP; these are: {valid}")
        kernel = self.model.kernel({"tcp": self.model.tcp.matrix})
        kernel.step()
        return np.linalg.solve(self.pose(link), kernel["tcp"])

    def _known(self, link: str) -> str:
        if link not in self._bodies:
            raise InputError(unknown("frame", link, self._bodies))
        return link


def moved_target(frame: Array, target: Array) -> Array:
    """A point or a 4x4 pose that is given in `frame`, in the frame in which `frame` is given."""
    return frame @ target if target.ndim == 2 else frame[:3, :3] @ target + frame[:3, 3]


def turned_axes(frame: Array) -> Array:
    """The 6x6 matrix that takes a wrench or a twist from `frame`'s axes to those of its parent.

    The point at which it acts stays the same.
    """
    return np.kron(np.eye(2), frame[:3, :3])


def _rigid_bodies(description: Description) -> tuple[dict[str, _Body], _Body]:
    """The body that each link's frame is part of, and the TCP's."""
    bodies: dict[str, _Body] = {description.base: (description.base, "", 0.0)}

    def carrier(link: str, rider: str) -> _Body:
        body = bodies[link]
        for beam in description.beams.values():
            if beam.link == link and rider in beam.carries:
                return link, beam.name, beam.carries[rider]
            if beam.link == link:
                body = link, beam.name, 1.0
        return body

    for joint in description.joints.values():
        if joint.kind == "fixed" and not joint.springs:
            bodies[joint.child] = carrier(joint.parent, joint.name)
        else:
            bodies[joint.child] = joint.child, "", 0.0
    tcp = description.tcp
    # The origin of a link with a beam stays at its root; any other point rides on the tip.
    return bodies, carrier(tcp.link, "") if any(tcp.xyz) else bodies[tcp.link]
