"""Inverse dynamics: the efforts that give the motors a motion."""

from __future__ import annotations

import numpy as np

from flexkin_ros.arrays import Array, Numbers, finite_array
from flexkin_ros.errors import InputError
from flexkin_ros.mechanics.dynamics import inertial_kernel
from flexkin_ros.mechanics.statics import Statics

_PROBE = 3e-4  # rad of travel to each side: truncation and round-off both stay near 1e-7


class InverseDynamics:
    """Efforts for one model, the drives' own inertia and viscous friction included.

    Exact for a rigid model, flexure hinges and all. Whatever else bends is taken to follow its
    equilibrium, which holds for motion well below the first natural frequency.
    """

    def __init__(self, statics: Statics) -> None:
        self._statics = statics
        self._inertial = inertial_kernel(statics.model)

    def efforts(self, q: Numbers, rates: Numbers, accelerations: Numbers, load: Array) -> Array:
        """Force (N) or torque (N m) of each motor, for one state of motion or for rows of them."""
        statics = self._statics
        model = self._statics.model
        kernel = self._inertial
        given = {"q": q, "rates": rates, "accelerations": accelerations}
        arrays = [finite_array(name, values) for name, values in given.items()]
        if len({array.shape for array in arrays}) > 1:
            shapes = ", ".join(str(array.shape) for array in arrays)
            raise InputError(f"q, rates and accelerations need the same shape, got {shapes}")
        q, rates, accelerations = map(np.atleast_2d, arrays)
        states = statics.solve_many(q, load).state
        scale = model.scale[model.actuated]
        # The other coordinates' rates and accelerations come from central differences in time.
        speed = np.maximum(abs(rates) / scale, np.sqrt(abs(accelerations) / scale * _PROBE))
        interval = _PROBE / np.maximum(speed.max(axis=1, keepdims=True), _PROBE)
        before, after = (
            statics.solve_many(q + t * rates + t**2 / 2 * accelerations, load).state
            for t in (-interval, interval)
        )
        motion = {
            "x": states,
            "rate": (after - before) / (2 * interval),
            "acceleration": (after - 2 * states + before) / interval**2,
        }
        kernel["load"][:] = load
        kernel["variable"][:] = statics.values
        feed = {name: rows[:, : model.count] for name, rows in motion.items()}
        forces = kernel.run(feed, ["inertial"])["inertial"]
        efforts = [
            statics.solve(row, load, state, force).efforts
            for row, state, force in zip(q, states, forces, strict=True)
        ]
        return np.reshape(efforts, arrays[0].shape)
