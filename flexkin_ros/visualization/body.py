"""Where each part of the robot is, rigid and bent, and how to draw the difference magnified.

Magnifying moves every point along the line from its rigid place through its real one. Points that
meet in both robots therefore still meet, so loops stay closed at any factor.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.mechanics.symbolic import column
from flexkin_ros.visualization.parts import Part, Station, lay_out

_TINY = 1e-9  # keeps a division by a length finite


@dataclass(frozen=True, eq=False)
class Posture:
    """The robot at one instant: 4x4 base-frame poses of a Body's stations, then of the TCP.

    `joints` holds the rigid robot's position of each of the Body's `joint_names`.
    """

    rigid: Array
    bent: Array
    joints: Array


@dataclass(frozen=True, eq=False)
class Placement:
    """For each part: its centre, its axes as columns, its size, and its real deflection in m."""

    centers: Array
    axes: Array
    sizes: Array
    deflections: Array


class PartSet:
    """Places many parts at once. `stations` maps each station to its row in a Posture."""

    def __init__(self, parts: list[Part], stations: dict[Station, int]) -> None:
        self.parts = parts
        ends = [end for part in parts for end in part.ends]
        self._frames = np.array([stations[end.frame] for end in ends], dtype=int)
        self._carriers = np.array([stations[end.carrier] for end in ends], dtype=int)
        self._poses = np.array([end.pose for end in ends]).reshape(-1, 4, 4)
        self._sizes = np.array([part.visual.size for part in parts]).reshape(-1, 3)
        self.is_mesh = np.array([bool(part.visual.mesh) for part in parts], dtype=bool)
        bounds = [part.bounds for part in parts if part.bounds is not None]
        self._mesh_bounds = np.array(bounds).reshape(-1, 2, 3)

    def place(self, posture: Posture, exaggeration: float) -> Placement:
        """The parts with their deflection multiplied: 0 is the rigid robot, 1 the real one.

        Each end's pose is drawn at T_rigid + exaggeration (T_bent - T_rigid). The part then runs
        straight from one end to the other, and its x axis is the mean of theirs.
        """
        straight = posture.rigid[self._frames] @ self._poses
        motion = (posture.bent @ np.linalg.inv(posture.rigid))[self._carriers]
        # The indices are the part, its end, and the top three rows of a 4x4 pose.
        shift = (motion @ straight - straight)[:, :3].reshape(-1, 2, 3, 4)
        ends = straight[:, :3].reshape(-1, 2, 3, 4) + exaggeration * shift
        along = ends[:, 1, :, 3] - ends[:, 0, :, 3]
        length = np.maximum(np.linalg.norm(along, axis=1), _TINY)
        z = along / length[:, None]
        y = np.cross(z, ends[:, :, :, 0].mean(axis=1))
        y /= np.maximum(np.linalg.norm(y, axis=1, keepdims=True), _TINY)
        sizes = self._sizes.copy()
        sizes[~self.is_mesh, 2] = length[~self.is_mesh]
        return Placement(
            centers=ends[:, :, :, 3].mean(axis=1),
            axes=np.stack([np.cross(y, z), y, z], axis=2),
            sizes=sizes,
            deflections=np.linalg.norm(shift[:, :, :, 3].mean(axis=1), axis=1),
        )

    def boxes(self, placed: Placement) -> Placement:
        """A box around each placed part."""
        is_mesh = self.is_mesh
        centers = placed.centers.copy()
        sizes = placed.sizes.copy()
        offsets = self._mesh_bounds.mean(axis=1)
        centers[is_mesh] += np.einsum("nij,nj->ni", placed.axes[is_mesh], offsets)
        sizes[is_mesh] = np.ptp(self._mesh_bounds, axis=1)
        return replace(placed, centers=centers, sizes=sizes)


class Body:
    """A model's drawable robot: `whole` parts for its rigid self, and `sliced` ones that bend."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.joint_names = list(model.structure.joint_positions)
        self._rigid = Statics(Model(model.description, rigid=True))
        self._last_state: Array | None = None
        whole, sliced = lay_out(model.description)
        ends = (end for part in (*whole, *sliced) for end in part.ends)
        used = (station for end in ends for station in (end.frame, end.carrier))
        stations = {station: row for row, station in enumerate(dict.fromkeys(used))}
        self.whole = PartSet(whole, stations)
        self.sliced = PartSet(sliced, stations)
        poses = ca.vertcat(*map(self._pose, stations), model.tcp.matrix)
        joints = column(model.structure.joint_positions.values())
        self._kernel = model.kernel({"poses": poses, "joints": joints})

    def posture(
        self, coordinates: Array, errors: Array | float = 0.0, load: Array | None = None
    ) -> Posture:
        """The posture at the model's `coordinates`, with `errors` added to its variables.

        Held joints are where `load` has them, or else at home.
        Raises SingularityError if the rigid robot's loops cannot close at these motor positions.
        """
        model = self.model
        kernel = self._kernel
        unloaded = model.pack_load()
        if load is not None:
            unloaded[model.held] = load[model.held]
        start = self._last_state
        self._last_state = None  # if the solve fails, the next one starts afresh
        state = self._rigid.solve(coordinates[model.actuated], unloaded, start).state
        self._last_state = state
        joints = slice(model.elastic.start)
        kernel["load"][:] = unloaded
        kernel["x"][:] = coordinates
        kernel["variable"][:] = model.nominal + errors
        kernel.step()
        bent = kernel["poses"].reshape(-1, 4, 4).copy()
        kernel["x"][joints] = state[joints]
        kernel["x"][model.elastic] = 0
        kernel["variable"][:] = model.nominal
        kernel.step()
        return Posture(kernel["poses"].reshape(-1, 4, 4).copy(), bent, kernel["joints"].copy())

    def _pose(self, station: Station) -> ca.SX:
        structure = self.model.structure
        if station.fraction is None:
            return structure.links[station.name].pose().matrix
        root, section, *_ = structure.station(station.name, station.fraction)
        return (root.pose() @ section).matrix
