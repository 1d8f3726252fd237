"""The symbolic model from which every solver is derived.

With coordinates x, loop gaps g(x), their Jacobian G and their reactions λ, the robot obeys

    M(x) ẍ + D ẋ + K x - f(x, ẋ) + Gᵀ λ = τ,    g(x) = 0

M is the mass matrix, D the damping and K the diagonal stiffness. f holds gravity, the wrench and
the Coriolis and centrifugal forces, and τ the motors' efforts. docs/theory.md has the background.
"""

from __future__ import annotations

import contextlib
import functools
from collections import Counter
from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.build import located
from flexkin_ros.description.data import Description
from flexkin_ros.description.parameters import parameters
from flexkin_ros.errors import DescriptionError, InputError, unknown
from flexkin_ros.mechanics import loop_advice, loops, newton_euler
from flexkin_ros.mechanics.backlash import Play
from flexkin_ros.mechanics.kernel import Kernel
from flexkin_ros.mechanics.link_friction import link_friction
from flexkin_ros.mechanics.loads import (
    LOAD_WRENCH,
    PAYLOAD_CENTER,
    PAYLOAD_MASS,
    WRENCH,
    LoadLayout,
)
from flexkin_ros.mechanics.readings import sensor_reading
from flexkin_ros.mechanics.structure import Structure, has_play
from flexkin_ros.mechanics.symbolic import (
    Factorization,
    Transform,
    column,
    identity,
    largest,
    wrap,
    zeros,
)
from flexkin_ros.mechanics.tree import Coordinates, Frame, Inertia

__all__ = ["LOAD_WRENCH", "PAYLOAD_CENTER", "PAYLOAD_MASS", "WRENCH", "Model"]

_MAX_BEND = 0.7  # rad along a beam: beyond this it has buckled or is no longer a robot's link
_MAX_SPRING = 1.5  # rad in a joint's spring


class Model:
    """A robot as CasADi expressions in its coordinates `x` and its `load`, in SI units.

    Arguments:

    - `rigid` drops the elastic coordinates and the backlash. The load keeps its layout.
    - `variables` names parameters that stay symbols, in `variable`, so that one kernel serves any
      value of them. `nominal` holds their described values. All others are folded in as numbers.
    - `elements` is the number of finite elements in each beam whose description gives none.

    Attributes:

    - `actuated`, `passive` and `elastic` are the slices of `x`, in that order. `free` is the last
      two together, and `count` the length of `x`.
    - `scale` is the amount of each coordinate that counts as 1 rad, and `stiffness` its tangent
      stiffness. `home` is the unbent `x` at the home pose.
    - `tcp` is the tool's pose in the base frame.
    - `gaps` is g(x) and `gap_jacobian` is G. Passive joints close the first `passive_rank` rows.
    - `held` is the slice of a load that holds the positions of `description.held`.
    - `approach` is the slice that says how each of `backlash_joints` last moved: +1 in the positive
      direction, -1 in the negative, 0 if unknown, or anything between.
    """

    def __init__(
        self,
        description: Description,
        *,
        rigid: bool = False,
        variables: Sequence[str] = (),
        elements: int = 1,
    ) -> None:
        self.description = description
        self.variables = tuple(variables)
        self.recipe = description, rigid, self.variables, elements
        self.size = description.size
        values: dict[str, ca.SX | float] = dict(parameters(description))
        for name in variables:
            if name not in values:
                raise InputError(unknown("parameter", name, values))
        self.nominal = np.array([values[name] for name in variables], dtype=float)
        self.variable = ca.SX.sym("variable", len(variables))
        values.update({name: self.variable[k] for k, name in enumerate(variables)})
        self._values = values
        self.backlash_joints = tuple(
            name for name in description.actuated if has_play(values[f"{name}.backlash"])
        )
        layout = LoadLayout(description, self.backlash_joints)
        self.held = layout.held
        self.approach = layout.approach
        self.pack_load = layout.pack
        self.load = ca.SX.sym("load", layout.size)
        held = {name: self.load[k] for k, name in enumerate(description.held, self.held.start)}
        structure = Structure(description, values, rigid, elements, held)
        self.structure = structure
        kinds = ("actuated", "passive", "elastic")
        self.coordinates = sorted(structure.coordinates, key=lambda c: kinds.index(c.kind))
        counts = Counter(c.kind for c in self.coordinates)
        self.count = len(self.coordinates)
        self.actuated = slice(0, counts["actuated"])
        self.passive = slice(self.actuated.stop, self.actuated.stop + counts["passive"])
        self.elastic = slice(self.passive.stop, self.count)
        self.free = slice(self.passive.start, self.count)
        self.x = column(c.symbol for c in self.coordinates)
        self.scale = np.array([c.scale for c in self.coordinates])
        self.stiffness = column(c.stiffness for c in self.coordinates)
        self._stretch = self.x - column(c.rest for c in self.coordinates)
        self.spring_forces = self.stiffness * self._stretch
        self._index = Coordinates(self.x)
        self.indices = self._index.indices
        self.plays: dict[int, Play] = {}  # by coordinate; held joints have theirs too
        self._add_plays()
        payload_frame = structure.tcp.moved(Transform(identity(), self.load[PAYLOAD_CENTER]))
        payload_frame.add_mass(Inertia(self.load[PAYLOAD_MASS]))
        self.tcp = structure.tcp.pose()
        self.home = np.array(
            [description.home[c.owner] if c.kind != "elastic" else 0 for c in self.coordinates],
            dtype=float,
        )
        self.gaps = ca.SX(0, 1)
        self.gap_jacobian = ca.SX(0, self.count)
        self.passive_rank = 0
        if description.loops:
            with located(description.path):
                self._close_loops()

    def _add_plays(self) -> None:
        """Replace the linear spring of each gear that has play."""
        approaches = {
            name: self.load[k] for k, name in enumerate(self.backlash_joints, self.approach.start)
        }
        for name, gear in self.structure.gears.items():
            joint = self.description.joints[name]
            payload = self.load[PAYLOAD_MASS]
            friction = link_friction(self.description, joint, gear.half_play, payload)
            approach = approaches.get(name, ca.SX(0))
            play = Play(gear.deflection, gear.half_play, friction, approach, gear.stiffnesses)
            (index,) = self.indices(gear.deflection)
            self.plays[index] = play
            self.stiffness[index] = play.stiffness
            self.spring_forces[index] = play.load

    def _close_loops(self) -> None:
        """Assemble the home pose, and keep the constraints that are independent there."""
        parts = {
            name: loops.loop_constraints(loop, self.structure.links, self._index, self.size)
            for name, loop in self.description.loops.items()
        }
        gaps, jacobian = (ca.vertcat(*part) for part in zip(*parts.values(), strict=True))
        function = ca.Function("gaps", [self.x, self.load, self.variable], [gaps, jacobian])

        def evaluate(x: Array) -> tuple[Array, Array]:
            gap, rows = function(x, self.pack_load(), self.nominal)
            return gap.full().ravel(), rows.full()

        row_loops = [name for name, (gap, _) in parts.items() for _ in range(gap.numel())]
        try:
            assembly = loops.assemble(evaluate, self.home, self.coordinates, row_loops, self.size)
        except DescriptionError as error:
            raise DescriptionError(self._explain_loops(error)) from None
        self.home = assembly.home
        self.passive_rank = assembly.passive_rank
        self.gaps = gaps[assembly.rows, 0]
        self.gap_jacobian = jacobian[assembly.rows, :]

    def _explain_loops(self, error: DescriptionError) -> str:
        """Why the loops do not assemble. Rounded angles are blamed only if exact ones cure it."""
        fault = error.fault if isinstance(error, loops.OpenLoopError) else "the loops jam at home"
        exact, changes = loop_advice.with_exact_angles(self.description)
        if changes:
            with contextlib.suppress(DescriptionError):
                Model(exact, rigid=True)
                return f"{fault}, because of a rounded angle; write {', and '.join(changes)}"
        if isinstance(error, loops.OpenLoopError):
            links = self.structure.links
            kernel = self.kernel({f"link {name}": links[name].pose().matrix for name in links})
            kernel["x"][:] = error.closest
            kernel.step()
            poses = {name: kernel[f"link {name}"] for name in links}
            loop = self.description.loops[error.loop]
            if advice := loop_advice.sideways_gap(self.description, loop, poses):
                return f"{fault}; {advice}"
        return str(error)

    def kernel(self, outputs: Mapping[str, ca.SX], **inputs: ca.SX) -> Kernel:
        """A kernel of `x`, `load`, `variable` and further inputs, set to home and nominal."""
        given = {"x": self.x, "load": self.load, "variable": self.variable, **inputs}
        kernel = Kernel(inputs=given, outputs=outputs)
        kernel["x"][:] = self.home
        kernel["load"][:] = self.pack_load()
        kernel["variable"][:] = self.nominal
        return kernel

    @functools.cached_property
    def tcp_jacobian(self) -> ca.SX:
        """Velocity and angular velocity of the TCP per coordinate, in base axes."""
        return self.jacobian(self.structure.tcp)

    def jacobian(self, frame: Frame) -> ca.SX:
        """Velocity and angular velocity of any frame per coordinate, in base axes."""
        return self._index.jacobian(frame)

    @property
    def play_indices(self) -> list[int]:
        """The index in `x` of the gear of each of `backlash_joints`. A rigid model has none."""
        gears = self.structure.gears
        return self.indices(column(gears[n].deflection for n in self.backlash_joints if n in gears))

    @functools.cached_property
    def free_play(self) -> ca.SX:
        """How much of its half play the load leaves undecided, for each of `backlash_joints`.

        In rad or m: all of it under no load, whatever the approach, and zero under a firm one.
        """
        return column(self.plays[index].undecided for index in self.play_indices)

    @functools.cached_property
    def play_motion(self) -> ca.SX:
        """How the coordinates move per unit of play in each of `backlash_joints`.

        Nothing bends, and the passive joints follow by the least-norm solution of G dx = 0.
        """
        motion = identity(self.count)[:, self.play_indices]
        if self.passive_rank and self.play_indices:
            loops = self.passive_jacobian
            gaps = self.gap_jacobian[: self.passive_rank, self.play_indices]
            motion[self.passive, :] = -loops.T @ Factorization(loops @ loops.T).solve(gaps)
        return motion

    @property
    def play_jacobian(self) -> ca.SX:
        """The TCP's motion, as in `tcp_jacobian`, per unit of play in each of `backlash_joints`."""
        return self.tcp_jacobian @ self.play_motion

    @property
    def passive_jacobian(self) -> ca.SX:
        """The block of `gap_jacobian` that loses rank at a parallel singularity."""
        return self.gap_jacobian[: self.passive_rank, self.passive]

    def forces(
        self,
        motion: tuple[ca.SX, ca.SX] | None = None,
        fields: Mapping[str, ca.SX] | None = None,
        wrench: ca.SX | None = None,
        *,
        loose: bool = False,
    ) -> ca.SX:
        """The generalised force that each coordinate lacks for balance: M ẍ + D ẋ + K x - f.

        The loops' reactions are not in it. `motion` holds ẋ and ẍ, which are otherwise zero.
        `fields` gives beams an extra acceleration in their own axes (3x2: at the middle, and the
        increase to the tip). `wrench` adds to the load's. `loose` leaves out the springs and
        dampers of gears with play.
        """
        structure = self.structure
        applied = self.load[LOAD_WRENCH] + (0 if wrench is None else wrench)
        spread = {e: field for n, field in (fields or {}).items() for e in structure.elements[n]}
        gravity = ca.SX(self.description.gravity)
        forces = newton_euler.required_forces(
            structure.segments, self._index, gravity, (structure.tcp, applied), motion, spread
        )
        springs = self.without_gears(self.spring_forces) if loose else self.spring_forces
        forces += springs + ca.gradient(self._balancer_energy, self.x)
        if motion is not None:
            forces += self.loose_damping @ motion[0] + self.drive_inertia @ motion[1]
        if motion is not None and not loose:
            for index, play in self.plays.items():
                twist_rate = motion[0][index] * play.stiffness / play.gear_stiffness
                forces[index] += self.coordinates[index].damping * twist_rate
        return forces

    def without_gears(self, values: ca.SX) -> ca.SX:
        """A column over the coordinates, with zero for each gear that has play."""
        return column(0 if k in self.plays else values[k] for k in range(self.count))

    @functools.cached_property
    def _balancer_energy(self) -> ca.SX:
        """The sum of stiffness * (s - rest)² / 2 - preload * (s - rest), in J.

        It counts as a load, like gravity, and so acts on a rigid model too.
        """
        total = ca.SX(0)
        for joint in self.description.joints.values():
            if (balancer := joint.balancer) is not None:
                stretch = self.structure.balancer_travel(joint) - balancer.rest
                total += (balancer.stiffness * stretch / 2 - balancer.preload) * stretch
        return total

    @functools.cached_property
    def damping(self) -> ca.SX:
        """The viscous damping matrix D, with the teeth of every gear in contact."""
        matrix = ca.SX(self.loose_damping)
        for index in self.plays:
            matrix[index, index] += self.coordinates[index].damping
        return matrix

    @functools.cached_property
    def loose_damping(self) -> ca.SX:
        """`damping` while every gear with backlash is within its play, out of contact."""
        matrix = ca.diag(self.without_gears(column(c.damping for c in self.coordinates)))
        for name, shaft in self.structure.encoders.items():
            drive = self.description.joints[name].drive
            matrix += self._projection(shaft) * (drive.motor_damping * drive.ratio**2)
        return matrix

    @functools.cached_property
    def drive_inertia(self) -> ca.SX:
        """The share of `mass_matrix` that rotors and drives' own loads add, reflected by ratio²."""
        matrix = ca.SX(self.count, self.count)
        for name, shaft in self.structure.encoders.items():
            drive = self.description.joints[name].drive
            output = self.structure.joint_positions[name]
            matrix += self._projection(shaft) * (drive.motor_inertia * drive.ratio**2)
            matrix += self._projection(output) * (drive.load_inertia * drive.ratio**2)
        return matrix

    def _projection(self, position: ca.SX) -> ca.SX:
        """JᵀJ for J = ∂position/∂x: the mass matrix of a unit inertia on that position."""
        row = ca.jacobian(position, self.x)
        return row.T @ row

    @functools.cached_property
    def mass_matrix(self) -> ca.SX:
        """M(x), the drives included."""
        return newton_euler.mass_matrix(self.structure.segments, self._index) + self.drive_inertia

    def energy(self, rate: ca.SX) -> ca.SX:
        """Kinetic, elastic and gravitational energy in J. The wrench's work is left out."""
        springs = self.stiffness * self._stretch**2 / 2
        for index, play in self.plays.items():
            springs[index] = play.energy
        total = ca.sum1(springs) + self._balancer_energy
        total += ca.bilin(self.mass_matrix, rate, rate) / 2
        for segment in self.structure.segments:
            mass = segment.inertia.mass
            moment = segment.inertia.moment
            if (element := segment.element) is not None:
                mass = mass + element.mass
                moment = moment + element.mass * element.centroid
            pose = segment.pose()
            total -= ca.dot(self.description.gravity, mass * pose.position + pose.rotation @ moment)
        return total

    @functools.cached_property
    def overload(self) -> ca.SX:
        """The largest deflection as a share of what the model can be trusted with."""
        shares = [
            c.symbol / (c.scale * _MAX_SPRING)
            for c in self.coordinates[self.elastic]
            if c.owner in self.description.joints
        ]
        for elements in self.structure.elements.values():
            if elements[0].coordinates.numel():
                shares.append(sum(ca.norm_2(e.coordinates) for e in elements) / _MAX_BEND)
        return largest(column(shares))

    @property
    def encoders(self) -> ca.SX:
        """What the motor encoders read, in rad or m: the command, plus the servo's deflection."""
        return column(self.structure.encoders[name] for name in self.description.actuated)

    @functools.cached_property
    def readings(self) -> ca.SX:
        """What each of the description's sensors reads, in rad or m."""
        sensors = self.description.sensors.values()
        return column(sensor_reading(sensor, self.structure, self._values) for sensor in sensors)

    def reading_gaps(self, measured: ca.SX) -> ca.SX:
        """What was measured less `readings`, with angles taken the short way round."""
        gaps = measured - self.readings
        sensors = self.description.sensors.values()
        return column(wrap(gaps[k]) if s.angular else gaps[k] for k, s in enumerate(sensors))

    def beam_station(self, beam: str, fraction: float) -> Transform:
        """A cross-section's pose in the frame of its beam's root."""
        root, station, *_ = self.structure.station(beam, fraction)
        return root.pose(self.structure.beams[beam][0]) @ station

    @functools.cached_property
    def deflections(self) -> ca.SX:
        """A row for each beam, in its root's frame: tip deflection along z and y (m), and the
        tip's slope towards z (rad)."""
        rows = zeros(len(self.description.beams), 3)
        for k, name in enumerate(self.description.beams):
            tip = self.beam_station(name, 1.0)
            slope = ca.atan2(tip.rotation[2, 0], tip.rotation[0, 0])
            rows[k, :] = ca.horzcat(tip.position[2], tip.position[1], slope)
        return rows
