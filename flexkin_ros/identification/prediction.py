"""What the model says should have been measured, with exact derivatives to the unknowns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import AXES, Description
from flexkin_ros.description.loading import revise
from flexkin_ros.description.parameters import with_parameters
from flexkin_ros.identification import instruments
from flexkin_ros.identification.carriers import Carriers
from flexkin_ros.identification.measurements import (
    DISTANCES,
    HEIGHTS,
    Measurements,
    naming_rows,
)
from flexkin_ros.identification.regression import Channel, Linearisation
from flexkin_ros.identification.unknowns import HARMONICS, ROLL_OFF, Unknown
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Equilibrium, Statics
from flexkin_ros.poses import rotation_from_vector, rotation_vector

FRAME_ROLES = ("instrument", "target")
SETUP_ROLES = (*FRAME_ROLES, "zero", "marker")  # of the measuring set-up, and not of the robot
# Transmission errors only shift the command, which needs no symbols.
_OUTSIDE_MODEL = (*SETUP_ROLES, "transmission")
POSITION = slice(0, 3)
ORIENTATION = slice(3, 6)
POSE = slice(0, 6)
_TINY_OFFSET = 1e-12  # m


@dataclass(frozen=True, eq=False)
class Guess:
    """A value for each unknown, the base's pose in each station's frame, and the measured frame's
    orientation in the tool's. Corrections go into those frames, and so stay zero in `values`.
    """

    values: Array
    bases: dict[str, Array]
    target: Array


@dataclass(frozen=True, eq=False)
class RowEquilibrium:
    """One of the equilibria of each row; a deflection or a pair of touches has two.

    `by_motor` is the derivative of the row's prediction with respect to the motors there.
    """

    q: Array
    load: Array
    approach: Array | None
    efforts: Array
    by_motor: Array


@dataclass(frozen=True, eq=False)
class Prediction(Linearisation):
    """The problem, and the equilibria behind its derivatives."""

    equilibria: tuple[RowEquilibrium, ...] = ()


class Predictor:
    """One symbolic model that serves every guess. Residuals have a column for each of x, y, z,
    three for the orientation, and one for each sensor.
    """

    def __init__(self, description: Description, unknowns: Sequence[Unknown]) -> None:
        self.description = description
        self.unknowns = tuple(unknowns)
        self.roles = np.array([unknown.role for unknown in unknowns], dtype=str)
        # For a length or an angle, the amount that counts as one radian.
        self.scales = np.array([description.size if u.unit == "m" else 1.0 for u in unknowns])
        self._modelled = np.flatnonzero(~np.isin(self.roles, _OUTSIDE_MODEL))
        self._springs = self.roles[self._modelled] == "stiffness"
        self.statics = Statics(self._model())
        self._carriers = Carriers(self.statics, list(self.owned("marker")))
        self._sensors = self.statics.model.kernel({"readings": self.statics.model.readings})
        self._angular = np.array([s.angular for s in description.sensors.values()], dtype=bool)

    def owned(self, role: str) -> dict[str, list[int]]:
        """The indices of the unknowns with that role, by their joint, station or marker."""
        indices: dict[str, list[int]] = {}
        for k in np.flatnonzero(self.roles == role).tolist():
            indices.setdefault(self.unknowns[k].owner, []).append(k)
        return indices

    @property
    def has_play(self) -> bool:
        """Whether any backlash is described or fitted."""
        return bool(self.statics.model.backlash_joints)

    def _model(self) -> Model:
        description = self.description
        shifted = {
            name: {"transmission_error": None}
            for name in self.owned("transmission")
            if description.joints[name].transmission_error
        }
        if shifted:
            description = revise(description, {"joints": shifted})
        if (self.roles == "tool").any() and not any(description.tcp.xyz):
            # Any offset at all puts the tool on the tip of its link's beam, as the fitted one is.
            description = with_parameters(description, {"tcp.offset_x": _TINY_OFFSET})
        return Model(description, variables=[self.unknowns[k].name for k in self._modelled])

    def channels(self, data: Measurements) -> list[Channel]:
        """The groups of residual columns that `data` fills."""
        size = self.description.size
        sensors = POSE.stop + np.arange(len(self._angular))
        read = np.isfinite(data.readings).any(axis=0)
        has_orientation = np.full(3, data.rotation is not None)
        name = {HEIGHTS: "height", DISTANCES: "distance"}.get(data.kind, "position")
        every = [
            Channel(name, "m", size, np.flatnonzero(np.isfinite(data.position).any(axis=0))),
            Channel("orientation", "rad", 1.0, ORIENTATION.start + np.flatnonzero(has_orientation)),
            Channel("angle sensors", "rad", 1.0, sensors[read & self._angular]),
            Channel("length sensors", "m", size, sensors[read & ~self._angular]),
        ]
        return [channel for channel in every if channel.columns.size]

    def nominal(self) -> Guess:
        """The robot as described, with every frame on its base."""
        values = np.array([max(unknown.mean, unknown.lower) for unknown in self.unknowns])
        bases = {station: np.eye(4) for station in self.owned("instrument")}
        return Guess(values, bases, np.eye(3))

    def moved(self, guess: Guess, step: Array) -> Guess:
        """The guess after a step in the unknowns."""
        bases = {
            station: instruments.twisted(
                guess.bases[station], self.twists(guess, station) @ step[k]
            )
            for station, k in self.owned("instrument").items()
        }
        target = guess.target
        if (turn := step[self.roles == "target"]).size:
            target = target @ rotation_from_vector(turn)
        values = np.where(np.isin(self.roles, FRAME_ROLES), 0.0, guess.values + step)
        return replace(guess, values=values, bases=bases, target=target)

    def twists(self, guess: Guess, station: str) -> Array:
        """How each unknown of a station's frame moves the base, in base axes."""
        names = [self.unknowns[k].name for k in self.owned("instrument")[station]]
        axes = tuple(name.rpartition(".")[2] for name in names)
        return instruments.frame_twists(axes, guess.bases[station])

    def transmission_amplitudes(self, guess: Guess) -> dict[str, Array]:
        """The sine and cosine amplitudes of each transmission error that is being fitted."""
        found = {}
        for joint, columns in self.owned("transmission").items():
            described = np.reshape(self.description.joints[joint].transmission_error, (-1, 2))
            found[joint] = (guess.values[columns] * ROLL_OFF).reshape(-1, 2)
            found[joint][: len(described)] += described
        return found

    def frames(self, guess: Guess, data: Measurements) -> Array:
        """The pose of the tool, or of the marker's link, in each row."""
        load = data.loads_for(self.statics.model)
        with naming_rows(data):
            return self._carriers.poses(self._solve(guess, data.q, load), data.marker)

    def linearise(self, guess: Guess, data: Measurements, derivatives: bool = True) -> Prediction:
        """Measured minus predicted, in base axes, and the prediction's derivatives if asked."""
        equilibrium, poses, parts = self._poses_at(guess, data, derivatives)
        points = poses[:, :3, 3]
        if data.unloaded_q is not None and data.unloaded_load is not None:
            unloaded = replace(
                data, q=data.unloaded_q, load=data.unloaded_load, approach=data.unloaded_approach
            )
            _, start, earlier = self._poses_at(guess, unloaded, derivatives)
            points = points - start[:, :3, 3]
            for jacobian, row_equilibrium in earlier:
                for array in (jacobian, row_equilibrium.by_motor):
                    array[:, POSITION] *= -1
                    array[:, POSITION.stop :] = 0
            parts += earlier
        if data.axes is not None:
            points = np.einsum("rij,rj->ri", data.axes, points)
        bases = np.tile(np.eye(4), (len(data), 1, 1))
        for station, base in guess.bases.items():
            bases[data.at_station(station)] = base
        misses, gradients = instruments.compare(data.kind, bases, points, data.position)
        for station, (k,) in self.owned("zero").items():
            misses[data.at_station(station)] -= guess.values[k]
        axes = poses[:, :3, :3] @ guess.target
        turns = np.full((len(data), 3), np.nan)
        if data.rotation is not None:
            errors = bases[:, :3, :3].transpose(0, 2, 1) @ data.rotation @ axes.transpose(0, 2, 1)
            turns[:] = [rotation_vector(error) for error in errors]
        residual = np.hstack([misses, turns, self._sensor_misses(data, equilibrium)])
        if not derivatives:
            return Prediction(residual, np.zeros((*residual.shape, 0)))

        jacobian = sum((part for part, _ in parts[1:]), parts[0][0])
        equilibria = tuple(row_equilibrium for _, row_equilibrium in parts)
        self._add_frame_derivatives(jacobian, guess, data, points, axes)
        if (projection := data.axes if gradients is None else gradients) is not None:
            for array in (jacobian, *(row_equilibrium.by_motor for row_equilibrium in equilibria)):
                array[:, POSITION] = projection @ array[:, POSITION]
        for station, (k,) in self.owned("zero").items():
            jacobian[data.at_station(station), 0, k] = 1
        return Prediction(residual, jacobian, equilibria)

    def _solve(self, guess: Guess, q: Array, load: Array) -> Equilibrium:
        values = guess.values[self._modelled]
        values[self._springs] = 1 / values[self._springs]
        self.statics.values[:] = values
        shifted = q.copy()
        for joint, amplitudes in self.transmission_amplitudes(guess).items():
            motor = self.description.actuated.index(joint)
            shifted[:, motor] += harmonics(q[:, motor], HARMONICS) @ amplitudes.ravel()
        return self.statics.solve_many(shifted, load)

    def _poses_at(
        self, guess: Guess, data: Measurements, derivatives: bool
    ) -> tuple[Equilibrium, Array, list[tuple[Array, RowEquilibrium]]]:
        """The equilibria at `data.q`, the measured frames, and if asked their derivatives."""
        with naming_rows(data):
            equilibrium = self._solve(guess, data.q, data.loads_for(self.statics.model))
        poses = self._carriers.poses(equilibrium, data.marker)
        levers = np.zeros((len(data), len(AXES)))
        for marker, columns in self.owned("marker").items():
            rows = data.marker == marker
            levers[rows] = poses[rows, :3, :3] @ guess.values[columns]
        poses[:, :3, 3] += levers
        if not derivatives:
            return equilibrium, poses, []

        responses = list(map(self.statics.sensitivity, equilibrium.state, equilibrium.load))
        by_variable, by_motor = self._carriers.derivatives(equilibrium, data.marker, responses)
        for array in (by_variable, by_motor):
            array[:, POSITION] += np.cross(array[:, ORIENTATION], levers[..., None], axis=1)
        by_variable = np.hstack([by_variable, [r.variables.readings for r in responses]])
        by_motor = np.hstack([by_motor, [r.motors.readings for r in responses]])
        # A spring's unknown is its compliance c = 1 / k, and dk/dc = -k².
        by_variable[..., self._springs] *= -(self.statics.values[self._springs] ** 2)
        jacobian = np.zeros((*by_motor.shape[:2], len(self.unknowns)))
        jacobian[..., self._modelled] = by_variable
        motor_of = self.description.actuated.index
        for joint, columns in self.owned("transmission").items():
            basis = harmonics(data.q[:, motor_of(joint)], HARMONICS) * ROLL_OFF
            block = slice(columns[0], columns[-1] + 1)
            jacobian[..., block] = by_motor[..., motor_of(joint), None] * basis[:, None]
        for marker, columns in self.owned("marker").items():
            rows = data.marker == marker
            jacobian[rows, POSITION, columns[0] : columns[-1] + 1] = poses[rows, :3, :3]
        row_equilibrium = RowEquilibrium(
            data.q, data.load, data.approach, equilibrium.efforts, by_motor
        )
        return equilibrium, poses, [(jacobian, row_equilibrium)]

    def _add_frame_derivatives(
        self, jacobian: Array, guess: Guess, data: Measurements, points: Array, axes: Array
    ) -> None:
        by_twist = np.tile(np.eye(6), (len(data), 1, 1))
        by_twist[:, POSITION, ORIENTATION] = np.cross(points[:, None], np.eye(3))
        for station, columns in self.owned("instrument").items():
            rows = data.at_station(station)
            block = slice(columns[0], columns[-1] + 1)
            jacobian[rows, POSE, block] = by_twist[rows] @ self.twists(guess, station)
        if (target := self.roles == "target").any():
            jacobian[:, ORIENTATION, target] = axes

    def _sensor_misses(self, data: Measurements, equilibrium: Equilibrium) -> Array:
        if np.isnan(data.readings).all():
            return data.readings
        self._sensors["variable"][:] = self.statics.values
        feed = {"x": equilibrium.state[:, : self.statics.model.count], "load": equilibrium.load}
        misses = data.readings - self._sensors.run(feed, ["readings"])["readings"]
        return np.where(self._angular, (misses + np.pi) % (2 * np.pi) - np.pi, misses)


def harmonics(angles: Array, count: int) -> Array:
    """sin a, cos a, sin 2a, cos 2a and so on, for each angle."""
    phases = np.outer(angles, np.arange(1, count + 1))
    return np.stack([np.sin(phases), np.cos(phases)], axis=2).reshape(len(angles), 2 * count)
