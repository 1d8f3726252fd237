"""The public class for one robot: where its tool is under a load, and how to reach a target."""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from flexkin_ros.arrays import Array, Numbers, finite_array
from flexkin_ros.description.data import Description
from flexkin_ros.description.loading import load_description
from flexkin_ros.errors import InputError
from flexkin_ros.mechanics.inverse import InverseKinematics
from flexkin_ros.mechanics.inverse_dynamics import InverseDynamics
from flexkin_ros.mechanics.model import LOAD_WRENCH, Model
from flexkin_ros.mechanics.modes import MODAL_ELEMENTS, ModalAnalysis
from flexkin_ros.mechanics.statics import Statics


class State(NamedTuple):
    """A robot at rest.

    `tcp` is the 4x4 tool pose in the base frame, in m. `efforts` holds the force (N) or torque
    (N m) that each actuated joint exerts. For rows of joint positions, both gain a first axis.
    """

    tcp: Array
    efforts: Array


class Robot:
    """A compliant robot. Its methods may be called from several threads.

    They share these arguments:

    - `q` holds joint positions in rad or m, in the order of `actuated_joints`.
    - `payload` is a mass in kg at `payload_center`, a point in the tool frame that defaults to the
      description's.
    - `wrench` is the force (N) and moment (N m) on the TCP, in base axes.
    - `rigid=True` ignores backlash and the deflection of beams, joint springs and transmissions.
      Flexure hinges still load the actuators.
    - `held` gives positions of `held_joints` by name. Those that it leaves out are at home.
    - `approach` says which way each actuated joint last moved: +1, -1, or 0 if that is unknown. One
      number stands for all. It places a link within its backlash where the load is too small to.
    """

    def __init__(self, description: Description) -> None:
        self._description = description
        self._lock = threading.Lock()
        self._statics: dict[bool, Statics] = {}
        self._inverse: dict[bool, InverseKinematics] = {}
        self._dynamics: dict[bool, InverseDynamics] = {}
        if description.loops:  # loops that do not close should fail here, not at first use
            self._statics_of(rigid=False)

    def __reduce__(self) -> tuple[type[Robot], tuple[Description]]:
        return Robot, (self._description,)

    def __repr__(self) -> str:
        return f"<Robot {self.name}: {', '.join(self.actuated_joints)}>"

    @property
    def name(self) -> str:
        """The name that the description gives the robot."""
        return self._description.name

    @property
    def actuated_joints(self) -> list[str]:
        """The names of the driven joints, in the order of `q`."""
        return list(self._description.actuated)

    @property
    def held_joints(self) -> list[str]:
        """The driven joints outside the description's `group`, such as a torso or a gripper."""
        return list(self._description.held)

    @property
    def home(self) -> Array:
        """The joint positions at which the robot starts, in rad or m."""
        return np.array([self._description.home[name] for name in self._description.actuated])

    @property
    def limits(self) -> tuple[Array, Array]:
        """The lower and the upper limit of each actuated joint, in rad or m."""
        return self._description.limit("lower"), self._description.limit("upper")

    def forward(
        self,
        q: Numbers,
        payload: float = 0.0,
        wrench: Numbers | None = None,
        rigid: bool = False,
        *,
        payload_center: Numbers | None = None,
        held: Mapping[str, float] | None = None,
        approach: Numbers | None = None,
    ) -> State:
        """The equilibrium with the motors at `q`, which may also hold a row for each pose.

        Raises InputError, BucklingError, or SingularityError if the loops cannot close.
        """
        with self._lock:
            statics = self._statics.get(rigid) or self._statics_of(rigid)
            if wrench is None and payload_center is None and held is None and approach is None:
                found = statics.try_quickly(q, payload)
                if found is not None:
                    return tuple.__new__(State, found)  # skips a Python-level constructor
            load = statics.model.pack_load(payload, wrench, payload_center, held, approach)
            rows = finite_array("q", q)
            solve = statics.solve_many if rows.ndim == 2 else statics.solve
            equilibrium = solve(rows, load)
            return State(equilibrium.tcp, equilibrium.efforts)

    def inverse(
        self,
        target: Numbers,
        seed: Numbers | None = None,
        payload: float = 0.0,
        rigid: bool = False,
        *,
        wrench: Numbers | None = None,
        payload_center: Numbers | None = None,
        held: Mapping[str, float] | None = None,
        approach: Numbers | None = None,
    ) -> Array:
        """The joint positions that put the loaded TCP on a 4x4 pose, or on a point x, y, z.

        The answer is within the joint limits and on the branch of `seed`. With no seed it is the
        one found from home. An arm with under six joints meets the position, and the orientation
        as far as its own deflection lets it. Raises InputError, UnreachableError or BucklingError.
        """
        with self._lock:
            solver = self._inverse.get(rigid) or self._inverse_of(rigid)
            is_plain = wrench is None and payload_center is None and held is None
            if is_plain and approach is None and seed is not None:
                q = solver.try_quickly(target, seed, payload)
                if q is not None:
                    return q
            load = solver.model.pack_load(payload, wrench, payload_center, held, approach)
            return solver.solve(target, seed, load).q

    def inverse_dynamics(
        self,
        q: Numbers,
        rates: Numbers,
        accelerations: Numbers,
        payload: float = 0.0,
        wrench: Numbers | None = None,
        rigid: bool = False,
        *,
        held: Mapping[str, float] | None = None,
    ) -> Array:
        """The motors' efforts in N m or N, for one state of motion or for rows of them.

        `rates` and `accelerations` are the time derivatives of `q`. Flexible parts are taken to
        follow their equilibrium, without vibration.
        """
        with self._lock:
            statics = self._statics_of(rigid)
            if rigid not in self._dynamics:
                self._dynamics[rigid] = InverseDynamics(statics)
            load = statics.model.pack_load(payload, wrench, held=held)
            return self._dynamics[rigid].efforts(q, rates, accelerations, load)

    def compliance(
        self,
        q: Numbers,
        payload: float = 0.0,
        wrench: Numbers | None = None,
        *,
        payload_center: Numbers | None = None,
        held: Mapping[str, float] | None = None,
    ) -> Array:
        """The 6x6 compliance matrix C at the TCP, in base axes, with the motors locked.

        A small extra wrench w (N, N m) moves the TCP by C w: a translation (m), then a rotation
        vector (rad).
        """
        with self._lock:
            statics = self._statics_of(rigid=False)
            load = statics.model.pack_load(payload, wrench, payload_center, held)
            state = statics.solve(q, load).state
            return statics.sensitivity(state, load).load.tcp[:, LOAD_WRENCH]

    def jacobian(
        self,
        q: Numbers,
        payload: float = 0.0,
        rigid: bool = False,
        *,
        held: Mapping[str, float] | None = None,
    ) -> Array:
        """The geometric Jacobian J of the loaded robot, with six rows and a column for each motor.

        J dq/dt is the TCP's velocity (m/s) and then its angular velocity (rad/s), in base axes.
        """
        with self._lock:
            statics = self._statics_of(rigid)
            load = statics.model.pack_load(payload, held=held)
            state = statics.solve(q, load).state
            return statics.sensitivity(state, load).motors.tcp

    def natural_frequencies(
        self,
        q: Numbers,
        count: int = 4,
        *,
        payload: float = 0.0,
        held: Mapping[str, float] | None = None,
    ) -> Array:
        """The lowest frequencies in Hz with the actuators locked; fewer if the robot has fewer."""
        if not isinstance(count, (int, np.integer)) or count < 1:
            raise InputError(f"count must be a whole number, 1 or more, got {count}")
        with self._lock:
            load = self._modal.statics.model.pack_load(payload, held=held)
            return self._modal.modes(q, load).frequencies[:count]

    def compile(self) -> bool:
        """Wait for machine code for `forward` and `inverse`; False if it cannot be had.

        They switch to it by themselves once busy, so this is only for timing and start-up.
        """
        with self._lock:
            solver = self._inverse_of(rigid=False)
            return solver.statics.kernel.compile(wait=True) and solver.kernel.compile(wait=True)

    def _statics_of(self, rigid: bool) -> Statics:
        if rigid not in self._statics:
            self._statics[rigid] = Statics(Model(self._description, rigid=rigid))
        return self._statics[rigid]

    def _inverse_of(self, rigid: bool) -> InverseKinematics:
        if rigid not in self._inverse:
            self._inverse[rigid] = InverseKinematics(
                self._statics_of(rigid), self._statics_of(True)
            )
        return self._inverse[rigid]

    @functools.cached_property
    def _modal(self) -> ModalAnalysis:
        return ModalAnalysis(Statics(Model(self._description, elements=MODAL_ELEMENTS)))


def load(
    robot: str | os.PathLike[str],
    tcp: str | None = None,
    *,
    xacro_args: Mapping[str, str | float | bool] | None = None,
) -> Robot:
    """Load a preset by name, or a YAML description, a URDF or a xacro by path.

    `tcp` names the tool link instead of the description. `xacro_args` adds to, and overrides,
    the description's arguments for its xacro file. Raises DescriptionError.
    """
    return Robot(load_description(robot, tcp, xacro_args=xacro_args))


def description_of(robot: Robot) -> Description:
    """For the other public classes, which are easily given a robot's name in its place."""
    if not isinstance(robot, Robot):
        raise InputError(f"expected a Robot from `load`, got {type(robot).__name__}")
    return robot._description
