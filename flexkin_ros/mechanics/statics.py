"""Static equilibrium for given motor positions: flexible forward kinematics.

It solves K x - f(x) + Gᵀ λ = τ and g(x) = 0 for the free coordinates, the reactions λ and the
motors' efforts τ. Sweeps (sweep.py) are tried first, and then load stepping (continuation.py).

Load stepping is Newton's method with the load raised from zero, and checks that the robot stays
stable. Derivatives come by implicit differentiation (tangent.py).
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from flexkin_ros.arrays import Array, Numbers, finite_array, finite_vector, is_row
from flexkin_ros.errors import BucklingError, InputError, SingularityError
from flexkin_ros.mechanics.closure import Closure
from flexkin_ros.mechanics.continuation import load_gradually
from flexkin_ros.mechanics.kernel import Kernel
from flexkin_ros.mechanics.kernel_store import stored
from flexkin_ros.mechanics.model import PAYLOAD_MASS, Model
from flexkin_ros.mechanics.sweep import Sweep, not_finite, start_state
from flexkin_ros.mechanics.tangent import Sensitivity, Tangent

_SWEEPS = 25  # slower convergence means a load near buckling, which Newton's method examines
_LOOP_SWEEPS = 20  # more, for the motors to travel from home
_PLAY_SWEEPS = 20  # more, for links that hang or stand within their play
_SAME_STATE = 1e-14  # squared distance between elastic coordinates that count as equal


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A robot at rest under `load`. `state` is its coordinates, then the loops' reactions.

    `tcp` is the 4x4 tool pose in the base frame, and `efforts` are the motors', in N m or N.
    """

    tcp: Array
    efforts: Array
    state: Array
    load: Array


@stored
def forward_kernel(model: Model) -> Kernel:
    """Iterates `state` to the equilibrium for `q`, `load` and an extra generalised `force`."""
    q = ca.SX.sym("q", model.actuated.stop)
    force = ca.SX.sym("force", model.count)
    relaxation = ca.SX.sym("relaxation")
    sweep = Sweep(model, model.forces() - force)
    travel = sweep.travel_towards(q)
    step = -sweep.solve(sweep.residual + sweep.motor_residual(travel))
    next_state, error = sweep.advance(travel, step, relaxation)
    efforts = sweep.efforts(step)
    kernel = Kernel(
        state={"state": (sweep.state, next_state)},
        inputs={
            "q": q,
            "load": model.load,
            "force": force,
            "variable": model.variable,
            "relaxation": relaxation,
        },
        outputs={"tcp": model.tcp.matrix, "efforts": efforts, "loops": model.passive_jacobian},
        error=error + not_finite(efforts, model.load),
    )
    kernel.state[:] = start_state(model)
    kernel["variable"][:] = model.nominal
    kernel["load"][:] = model.pack_load()
    kernel["relaxation"][:] = 1
    return kernel


class Statics:
    """Finds equilibria of one model. Set `values` to change its variables. Not thread-safe."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.kernel = forward_kernel(model)
        self.values = self.kernel["variable"]
        self.start = start_state(model)
        self.sweeps = _SWEEPS + (_LOOP_SWEEPS if model.passive_rank else 0)
        self.sweeps += _PLAY_SWEEPS if model.plays else 0
        self.closure = Closure(model, self.values)
        self._views = [self.kernel[name] for name in ("q", "load", "tcp", "efforts", "loops")]
        # The state and the inputs up to the load lie side by side, so one copy resets them all.
        self._head = self.kernel.buffer[: self.kernel.slices["load"].stop]
        self._initial_head = self._head.copy()

    @functools.cached_property
    def tangent(self) -> Tangent:
        """The exact derivatives, which are built only when they are first needed."""
        return Tangent(self.model, self.values)

    def try_quickly(self, q: Any, payload: Any) -> tuple[Array, Array] | None:
        """The TCP and efforts in the ordinary case, with as little Python as possible.

        None leaves the question, and the diagnosis of bad input, to `solve`.
        """
        motors, load, tcp, efforts, loops = self._views
        self._head[:] = self._initial_head
        try:
            if not (payload >= 0 and is_row(q, len(motors))):
                return None
            motors[:] = q
            load[PAYLOAD_MASS] = payload
        except (TypeError, ValueError):
            return None
        if self.kernel.solve(self.sweeps) and (not loops.size or self.closure.holds(loops)):
            return tcp.copy(), efforts.copy()
        return None

    def solve(
        self, q: Numbers, load: Array, start: Array | None = None, force: Array | None = None
    ) -> Equilibrium:
        """The stable equilibrium on the home pose's assembly mode.

        `start` is a nearby equilibrium's state, which saves passes. Raises BucklingError or
        SingularityError.
        """
        kernel = self.kernel
        kernel["q"][:] = finite_vector("q", q, self.model.description.actuated)
        kernel["load"][:] = load
        kernel["force"][:] = 0 if force is None else force
        try:
            if not self._sweep(self.start if start is None else start):
                unbent = self.closure.assemble(kernel["q"], load)
                kernel.state[:] = load_gradually(self.tangent, unbent, load, kernel["force"])
                kernel.step()
                if not np.isfinite(kernel.outputs[:-1]).all():
                    raise InputError("the joint positions or the load are too large to compute")
            state = kernel.state.copy()
            return Equilibrium(kernel["tcp"].copy(), kernel["efforts"].copy(), state, load.copy())
        finally:
            kernel["force"][:] = 0

    def solve_many(self, q: Numbers, load: Array) -> Equilibrium:
        """`solve` for each row of `q`, under one load or a row of loads; results gain that axis."""
        q = finite_array("q", q)
        names = self.model.description.actuated
        if q.ndim != 2 or q.shape[1] != len(names):
            raise InputError(f"q needs rows of {len(names)} values, got shape {q.shape}")
        kernel = self.kernel
        feed = {"q": q}
        kernel.state[:] = self.start
        if load.ndim == 1:
            kernel["load"][:] = load
        else:
            feed["load"] = load
        loads = np.broadcast_to(load, (len(q), self.model.load.numel()))
        parts = ("tcp", "efforts", "state", "loops", "error")
        rows = kernel.run(feed, parts, limit=self.sweeps, solve=True, restart=True)
        good = (rows["error"][:, 0] <= 1) & (self.closure.margin(rows["loops"]) > 0)
        for k in np.flatnonzero(~good):
            try:
                found = self.solve(q[k], loads[k])
            except (BucklingError, SingularityError) as error:
                error.args = (f"row {k + 1}: {error}",)
                raise
            rows["tcp"][k] = found.tcp
            rows["efforts"][k] = found.efforts
            rows["state"][k] = found.state
        return Equilibrium(rows["tcp"], rows["efforts"], rows["state"], loads)

    def confirms(self, state: Array, load: Array, force: Array | None = None) -> bool:
        """Whether the robot really settles at a balanced `state`, which may be an unstable one."""
        model = self.model
        start = self.start
        if model.passive_rank:
            start = state.copy()
            start[model.elastic] += self.start[model.elastic]
        try:
            settled = self.solve(state[model.actuated], load, start, force).state
        except (BucklingError, SingularityError):
            return False
        return self.agree(settled, state)

    def agree(self, first: Array, second: Array) -> bool:
        """Whether two states are the same equilibrium."""
        gap = first[self.model.elastic] - second[self.model.elastic]
        return bool(gap.dot(gap) < _SAME_STATE)

    def sensitivity(self, state: Array, load: Array, *, sliding: bool = False) -> Sensitivity:
        """Derivatives of the equilibrium at `state`; `Tangent.evaluate` explains `sliding`."""
        self.tangent.evaluate(state, load, sliding=sliding)
        return self.tangent.sensitivity()

    def _sweep(self, start: Array) -> bool:
        self.kernel.state[:] = start
        return self.kernel.solve(self.sweeps) and self.closure.holds(self.kernel["loops"])
