"""The frames on which markers ride: the tool's, or that of the link that a marker is named for."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.mechanics.statics import Equilibrium, Statics
from flexkin_ros.mechanics.tangent import Sensitivity


class Carriers:
    """Poses of the markers' frames, and their derivatives, in the base frame."""

    def __init__(self, statics: Statics, markers: Sequence[str]) -> None:
        model = statics.model
        self._statics = statics
        self._kernels = {}
        given = ca.vertcat(model.x, model.variable)
        for link in set(markers) & set(model.description.links):
            pose = model.structure.links[link].pose()
            axes = [pose.rotation[:, k] for k in range(3)]
            # A frame's small rotation is half the sum of cross(axis, d axis) over its three axes.
            turn = sum(ca.skew(axis) @ ca.jacobian(axis, given) for axis in axes) / 2
            jacobian = ca.vertcat(ca.jacobian(pose.position, given), turn)
            self._kernels[link] = model.kernel({"pose": pose.matrix, "jacobian": jacobian})

    def poses(self, equilibrium: Equilibrium, marker: Array | None) -> Array:
        """The frame of each row's marker."""
        poses = equilibrium.tcp.copy()
        for link in self._kernels:
            if (rows := np.flatnonzero(marker == link)).size:
                poses[rows] = self._evaluate(link, equilibrium, rows, "pose")
        return poses

    def derivatives(
        self, equilibrium: Equilibrium, marker: Array | None, responses: Sequence[Sensitivity]
    ) -> tuple[Array, Array]:
        """Translation and rotation of each row's frame, by the variables and by the motors."""
        by_variable = np.array([response.variables.tcp for response in responses])
        by_motor = np.array([response.motors.tcp for response in responses])
        count = self._statics.model.count
        for link in self._kernels:
            if not (rows := np.flatnonzero(marker == link)).size:
                continue
            jacobians = self._evaluate(link, equilibrium, rows, "jacobian")
            for row, jacobian in zip(rows.tolist(), jacobians, strict=True):
                by_coordinate, direct = np.hsplit(jacobian, [count])
                by_variable[row] = by_coordinate @ responses[row].variables.coordinates + direct
                by_motor[row] = by_coordinate @ responses[row].motors.coordinates
        return by_variable, by_motor

    def _evaluate(self, link: str, equilibrium: Equilibrium, rows: Array, output: str) -> Array:
        kernel = self._kernels[link]
        kernel["variable"][:] = self._statics.values
        feed = {
            "x": equilibrium.state[rows, : self._statics.model.count],
            "load": equilibrium.load[rows],
        }
        return kernel.run(feed, [output])[output]
