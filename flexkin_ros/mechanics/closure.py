"""Keeps closed loops on the assembly mode of the home pose.

The sign of the passive joints' determinant tells the assembly mode.
"""

from __future__ import annotations

import functools

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import SingularityError
from flexkin_ros.mechanics.kernel import Kernel
from flexkin_ros.mechanics.model import Model

_PATH_POINTS = 25  # on the way from home
_NEWTON_STEPS = 20  # at each of them
_CLOSED = 1e-11  # m of gap
_MAX_STEP = 0.3  # rad


class Closure:
    """Tells assembly modes apart, and closes the unbent loops. `values` holds the variables."""

    def __init__(self, model: Model, values: Array) -> None:
        self._model = model
        self._values = values
        self._rank = model.passive_rank
        self._home_determinant = 0.0
        # With more passive joints than constraints, springs decide, and there is no such measure.
        if self._rank == model.passive.stop - model.passive.start > 0:
            self._home_determinant = float(np.linalg.det(self._evaluate(model.home)[1]))

    def margin(self, loops: Array) -> Array:
        """Distance from a parallel singularity: 1 at home, 0 on it, negative beyond it.

        It is det(Gp) / det(Gp at home), where Gp is the model's `passive_jacobian`. `loops` stacks
        values of Gp along its first axis.
        """
        if not self._home_determinant:
            return np.ones(len(loops))
        with np.errstate(invalid="ignore"):
            return np.linalg.det(loops.reshape(-1, self._rank, self._rank)) / self._home_determinant

    def holds(self, loops: Array) -> bool:
        """Whether one value of `passive_jacobian` lies on the home pose's side."""
        return not self._home_determinant or bool(self.margin(loops)[0] > 0)

    def assemble(self, q: Array, load: Array | None = None) -> Array:
        """The unbent coordinates at `q`, following the motors from home in small steps.

        Held joints move from home to where `load` has them.
        """
        model = self._model
        load = model.pack_load() if load is None else load
        x = model.home.copy()
        home = model.home[model.actuated]
        x[model.actuated] = q
        if not self._rank:
            return x
        joints = [model.description.joints[name] for name in model.description.actuated]
        turning = np.array([joint.kind == "revolute" for joint in joints])
        turns = turning * np.round((q - home) / (2 * np.pi))
        # The short way round is tried first.
        ends = [q - 2 * np.pi * turns, q] if turns.any() else [q]
        for end in ends:
            if (closed := self._follow(home, end, load)) is not None:
                x[model.passive] = closed[model.passive]
                return x
        raise SingularityError(
            f"the loops cannot close at q = {np.round(q, 4).tolist()}, or only past a singularity"
        )

    def _follow(self, home: Array, end: Array, load: Array) -> Array | None:
        """Close the loops by Newton's method along a straight path; None if that fails anywhere."""
        model = self._model
        x = model.home.copy()
        loads = np.linspace(model.pack_load(), load, _PATH_POINTS)
        for q, passing in zip(np.linspace(home, end, _PATH_POINTS), loads, strict=True):
            x[model.actuated] = q
            self._kernel["load"][:] = passing
            for _ in range(_NEWTON_STEPS):
                gaps, loops = self._evaluate(x)
                if np.abs(gaps).max() < _CLOSED:
                    break
                step = np.linalg.lstsq(loops, -gaps, rcond=None)[0]
                x[model.passive] += step / max(1, np.abs(step).max() / _MAX_STEP)
            else:
                return None
            if not self.holds(loops):
                return None
        return x

    @functools.cached_property
    def _kernel(self) -> Kernel:
        return self._model.kernel({"gaps": self._model.gaps, "loops": self._model.passive_jacobian})

    def _evaluate(self, x: Array) -> tuple[Array, Array]:
        kernel = self._kernel
        kernel["x"][:] = x
        kernel["variable"][:] = self._values
        kernel.step()
        return kernel["gaps"][: self._rank], kernel["loops"].reshape(self._rank, -1)
