"""What the model says should have been measured, with exact derivatives to the unknowns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.description.loading import revise
from flexkin_ros.description.parameters import with_parameters
from flexkin_ros.identification.measurements import Measurements, naming_rows
from flexkin_ros.identification.regression import Channel, Linearisation
from flexkin_ros.identification.unknowns import HARMONICS, ROLL_OFF, Unknown
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Equilibrium, Statics
from flexkin_ros.poses import pose_from_rpy, rotation_from_vector, rotation_vector, rpy_of

_OUTSIDE_MODEL = ("instrument", "target", "transmission")
_TERM = "transmission_error"


@dataclass(frozen=True, eq=False)
class Guess:
    """A value for each unknown, the base's pose in the instrument's frame, and the measured
    frame's orientation in the tool's. Corrections go into those two, and so stay zero."""

    values: Array
    base: Array
    target: Array


class Predictor:
    """One symbolic model that serves every guess. Residuals have a column for each of x, y, z,
    three for the orientation, and one for each sensor."""

    def __init__(self, description: Description, unknowns: Sequence[Unknown]) -> None:
        self.description, self.unknowns = description, tuple(unknowns)
        self.roles = np.array([unknown.role for unknown in unknowns], dtype=object)
        self._modelled = np.flatnonzero([role not in _OUTSIDE_MODEL for role in self.roles])
        self._springs = self.roles[self._modelled] == "stiffness"
        joints = [description.joints[name] for name in description.actuated]
        self._known_waves = [np.reshape(joint.transmission_error, (-1, 2)) for joint in joints]
        waves = np.flatnonzero(self.roles == "transmission").reshape(-1, 2 * HARMONICS)
        self._waves = {description.actuated.index(unknowns[k[0]].family): k for k in waves}
        self.statics = Statics(self._model())
        self._sensors = self.statics.model.kernel({"readings": self.statics.model.readings})
        self._angular = np.array([s.angular for s in description.sensors.values()], dtype=bool)

    def _model(self) -> Model:
        # A transmission error only shifts the command, which needs no symbols.
        plain = {
            name: {_TERM: None}
            for name, j in self.description.joints.items()
            if j.transmission_error
        }
        description = revise(self.description, {"joints": plain}) if plain else self.description
        if (self.roles == "tool").any() and not any(description.tcp.xyz):
            # Any offset at all puts the tool on the tip of its link's beam, as the fitted one is.
            description = with_parameters(description, {"tcp.offset_x": 1e-12})
        return Model(description, variables=[self.unknowns[k].name for k in self._modelled])

    def channels(self, data: Measurements) -> list[Channel]:
        """The groups of residual columns that `data` fills."""
        size, sensors = self.description.size, 6 + np.arange(len(self._angular))
        read = np.isfinite(data.readings).any(axis=0)
        turned = np.full(3, data.rotation is not None)
        every = [
            Channel("position", "m", size, np.flatnonzero(np.isfinite(data.position).any(axis=0))),
            Channel("orientation", "rad", 1.0, 3 + np.flatnonzero(turned)),
            Channel("angle sensors", "rad", 1.0, sensors[read & self._angular]),
            Channel("length sensors", "m", size, sensors[read & ~self._angular]),
        ]
        return [channel for channel in every if channel.columns.size]

    def nominal(self) -> Guess:
        values = [max(unknown.mean, unknown.lower) for unknown in self.unknowns]
        return Guess(np.array(values), np.eye(4), np.eye(3))

    def moved(self, guess: Guess, step: Array) -> Guess:
        values, base, target = guess.values + step, guess.base, guess.target
        if (frame := step[self.roles == "instrument"]).size:
            shift = pose_from_rpy(frame[:3])
            shift[:3, :3] = rotation_from_vector(frame[3:])
            base = base @ shift
        if (turn := step[self.roles == "target"]).size:
            target = target @ rotation_from_vector(turn)
        values[(self.roles == "instrument") | (self.roles == "target")] = 0
        return Guess(values, base, target)

    def solve(self, guess: Guess, q: Array, load: Array) -> Equilibrium:
        """The equilibrium for each row. Raises ConvergenceError."""
        values = guess.values[self._modelled]
        values[self._springs] = 1 / values[self._springs]
        self.statics.values[:] = values
        return self.statics.solve_many(q + self.shifts(guess, q), load)

    def shifts(self, guess: Guess, q: Array) -> Array:
        """The transmission error of each motor in each row of `q`, in rad."""
        parts = zip(q.T, self._all_waves(guess), strict=True)
        return np.transpose(
            [_harmonics(angle, len(waves)) @ waves.ravel() for angle, waves in parts]
        )

    def linearise(
        self, guess: Guess, data: Measurements, derivatives: bool = True
    ) -> Linearisation:
        """Measured minus predicted, in base axes, and the prediction's derivatives if asked."""
        with naming_rows(data):
            rest = self.solve(guess, data.q, data.load)
            unloaded = None
            if data.unloaded_q is not None and data.unloaded_load is not None:
                unloaded = self.solve(guess, data.unloaded_q, data.unloaded_load)
        residual = np.hstack([np.full((len(data), 6), np.nan), self._sensor_misses(data, rest)])
        jacobian = np.zeros((*residual.shape, 0))
        if derivatives:
            jacobian = self._derivatives(data.q, rest)
        predicted, measured = rest.tcp[:, :3, 3], data.position
        if unloaded is None:
            measured = (measured - guess.base[:3, 3]) @ guess.base[:3, :3]
        else:
            predicted = predicted - unloaded.tcp[:, :3, 3]
            if derivatives and data.unloaded_q is not None:
                jacobian[:, :3] -= self._derivatives(data.unloaded_q, unloaded)[:, :3]
        if data.axes is not None:
            predicted = (data.axes @ predicted[..., None])[..., 0]
            jacobian[:, :3] = data.axes @ jacobian[:, :3]
        residual[:, :3] = measured - predicted
        axes = rest.tcp[:, :3, :3] @ guess.target
        if data.rotation is not None:
            turns = guess.base[:3, :3].T @ data.rotation @ axes.transpose(0, 2, 1)
            residual[:, 3:6] = [rotation_vector(turn) for turn in turns]
        if derivatives and (frame := np.flatnonzero(self.roles == "instrument")).size:
            jacobian[:, :6, frame] = np.eye(6)
            jacobian[:, :3, frame[3:]] = np.cross(predicted[:, None], np.eye(3))
        if derivatives and (target := self.roles == "target").any():
            jacobian[:, 3:6, target] = axes
        return Linearisation(residual, jacobian)

    def described(self, guess: Guess, free: Array) -> Description:
        """The description with the `free` unknowns set, rounded to what can matter."""
        values = {}
        for k in self._modelled[free[self._modelled]]:
            unknown, value = self.unknowns[k], float(guess.values[k])
            if unknown.role == "stiffness":
                values[unknown.name] = float(f"{stiffness_of(unknown, value):.7g}")
            elif abs(value - unknown.mean) > 1e-9:
                values[unknown.name] = round(value, 9)
        fitted = with_parameters(self.description, values)
        waves = self._all_waves(guess)
        changes: dict[str, object] = {}
        if geared := [j for j, columns in self._waves.items() if free[columns].any()]:
            changes["joints"] = {
                fitted.actuated[j]: {_TERM: waves[j].round(9).tolist()} for j in geared
            }
        if (self.roles == "target").any():
            rpy = rpy_of(pose_from_rpy(rpy=fitted.tcp.rpy)[:3, :3] @ guess.target)
            center = guess.target.T @ self.description.tcp.payload_center
            changes["tcp"] = {
                "rpy": rpy.round(9).tolist(),
                "payload_center": center.round(9).tolist(),
            }
        return revise(fitted, changes)

    def _all_waves(self, guess: Guess) -> list[Array]:
        """Each motor's transmission error: the description's plus the guess's."""
        waves = list(self._known_waves)
        for joint, columns in self._waves.items():
            waves[joint] = np.pad(
                waves[joint], ((0, max(0, HARMONICS - len(waves[joint]))), (0, 0))
            )
            waves[joint][:HARMONICS] += (guess.values[columns] * ROLL_OFF).reshape(-1, 2)
        return waves

    def _sensor_misses(self, data: Measurements, rest: Equilibrium) -> Array:
        if np.isnan(data.readings).all():
            return data.readings
        self._sensors["variable"][:] = self.statics.values
        feed = {"x": rest.state[:, : self.statics.model.count]}
        misses = data.readings - self._sensors.run(feed, ["readings"])["readings"]
        return np.where(self._angular, (misses + np.pi) % (2 * np.pi) - np.pi, misses)

    def _derivatives(self, q: Array, rest: Equilibrium) -> Array:
        responses = list(map(self.statics.sensitivity, rest.state, rest.load))
        by_variable, by_motor = (
            np.hstack([[part.tcp for part in parts], [part.readings for part in parts]])
            for parts in ([r.variables for r in responses], [r.motors for r in responses])
        )
        by_variable[..., self._springs] *= -(self.statics.values[self._springs] ** 2)
        jacobian = np.zeros((*by_motor.shape[:2], len(self.unknowns)))
        jacobian[..., self._modelled] = by_variable
        for joint, columns in self._waves.items():
            waves = _harmonics(q[:, joint], HARMONICS) * ROLL_OFF
            jacobian[..., columns[0] : columns[-1] + 1] = (
                by_motor[..., joint, None] * waves[:, None]
            )
        return jacobian


def stiffness_of(unknown: Unknown, compliance: float) -> float:
    """The inverse. A spring that the description lacks counts as absent at its bound."""
    if compliance <= 1.001 * unknown.lower and not unknown.mean:
        return np.inf
    return 1 / compliance if compliance > 0 else np.inf


def _harmonics(angles: Array, count: int) -> Array:
    """sin a, cos a, sin 2a, cos 2a and so on, for each angle."""
    phases = np.outer(angles, np.arange(1, count + 1))
    return np.stack([np.sin(phases), np.cos(phases)], axis=2).reshape(len(angles), 2 * count)
