"""A robot's small motions about a rest, as its springs and dampers are scaled.

The coordinates are x = S u + Φ z. S is the static response to the motors' departure u, and Φ holds
the lowest modes with the motors locked. With y = (u, z), and the matrices projected on (S, Φ),

    M ÿ + C ẏ + K y = (efforts, 0),    readings = R₀ y + R₁ ẏ + R₂ ÿ + Rₑ efforts.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.description.parameters import with_parameters
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.modes import MODAL_ELEMENTS, ModalAnalysis
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.mechanics.structure import Coordinate
from flexkin_ros.simulation.instruments import instrument_kernel
from flexkin_ros.simulation.replay_log import without_servo_compliance

SHARED_DAMPING = "damping_time"
_LEAST_DAMPING_TIME = 1e-4  # s, the start for a damper that is described as absent
_BASIS_MODES = 24
_PROBE = 1e-6  # step of a finite difference, in the coordinates' units
_LEAST_OMEGA_SQUARED = 1e-6  # (rad/s)², since a trial may be past buckling
_MOST_DAMPING_RATIO = 0.99  # so that every pole is complex


@dataclass(frozen=True, eq=False)
class Ringing:
    """The lowest modes, of unit mass: their `poles` in 1/s and their `shapes` over x.

    `modal_readings[n]` and `direct[n]` are the readings per n-th derivative of modes and motors.
    `coupling[n]` is the force that the n-th derivative of the motors takes from each mode.
    """

    poles: Array
    shapes: Array
    modal_readings: Array
    direct: Array
    coupling: Array


@dataclass(frozen=True, eq=False)
class Linearisation:
    """`matrices` holds K, C and M, but without the `springs` and dampers that are scaled.

    `sensing` holds R₀ to R₂, and `x` is the equilibrium.
    """

    x: Array
    basis: Array
    matrices: Array
    sensing: Array
    sensing_efforts: Array

    def ringing(self, springs: Array, dampers: Array, count: int) -> Ringing:
        """The first `count` modes, given each coordinate's stiffness and damping."""
        motors = self.sensing_efforts.shape[1]
        matrices = self.matrices.copy()
        matrices[0] += (self.basis.T * springs) @ self.basis
        matrices[1] += (self.basis.T * dampers) @ self.basis
        squares, modes = np.linalg.eigh(matrices[0, motors:, motors:])  # their mass is the identity
        modes = modes[:, :count]
        omega = np.sqrt(np.maximum(squares[:count], _LEAST_OMEGA_SQUARED))
        decay = ((matrices[1, motors:, motors:] @ modes) * modes).sum(axis=0) / 2
        decay = np.minimum(decay, _MOST_DAMPING_RATIO * omega)
        sensing = self.sensing + self.sensing_efforts @ matrices[:, :motors]
        return Ringing(
            poles=-decay + 1j * np.sqrt(omega**2 - decay**2),
            shapes=self.basis[:, motors:] @ modes,
            modal_readings=sensing[:, :, motors:] @ modes,
            direct=sensing[:, :, :motors],
            coupling=modes.T @ matrices[:, motors:, :motors],
        )


class VibrationModel:
    """Linearises a description in which the stiffnesses named in `springs` vary, and all damping.

    `dampers` names the damping as a description does: `BEAM.damping_time`, `JOINT.damping`, or
    the `damping_time` that the other springs share. Values are given as the logarithms of their
    ratios to `nominal`, springs first. Any play is taken as closed; `half_plays` has half of it
    for the coordinate of each elastic gear.
    """

    def __init__(self, description: Description, springs: Sequence[str]) -> None:
        plays = {
            name: joint.backlash for name, joint in description.joints.items() if joint.actuated
        }
        description = with_parameters(
            description, {f"{n}.backlash": 0.0 for n in plays if plays[n]}
        )
        model = Model(
            without_servo_compliance(description), variables=springs, elements=MODAL_ELEMENTS
        )
        self.model = model
        gears = {f"{name}.stiffness": play / 2 for name, play in plays.items()}
        self.half_plays = {
            index: gears[c.spring] for index, c in enumerate(model.coordinates) if c.spring in gears
        }
        self._modal = ModalAnalysis(Statics(model))
        self._instruments = instrument_kernel(model)
        self._parts = model.kernel(
            {
                "mass": model.mass_matrix,
                "damping": model.damping,
                "springs": model.stiffness,
                "dampers": ca.vertcat(*(c.damping for c in model.coordinates)),
            }
        )
        self._parts.step()
        self._springs = self._parts["springs"].copy()
        dampers = [_damper_of(description, coordinate) for coordinate in model.coordinates]
        described = dict(damper for damper in dampers if damper[0])
        self.springs = tuple(springs)
        self.dampers = tuple(described)
        self.described = np.array([*model.nominal, *described.values()])
        self.is_spring = np.array([[c.spring == s for s in springs] for c in model.coordinates])
        self._is_damper = np.array([[name == d for d in described] for name, _ in dampers])
        self._is_time = np.array([name.endswith(SHARED_DAMPING) for name, _ in dampers])
        stiffest = (self._is_damper * self._springs[:, None]).max(axis=0)
        are_times = [name.endswith(SHARED_DAMPING) for name in described]
        least = _LEAST_DAMPING_TIME * np.where(are_times, 1.0, stiffest)
        self.nominal = np.where(self.described > 0, self.described, [*model.nominal, *least])

    def scaled(self, logarithms: Array) -> tuple[Array, Array]:
        """Each coordinate's stiffness and damping."""
        count = len(self.springs)
        springs = self._springs * np.exp(self.is_spring @ logarithms[:count])
        values = self.nominal[count:] * np.exp(logarithms[count : len(self.nominal)])
        return springs, (self._is_damper @ values) * np.where(self._is_time, springs, 1.0)

    def linearise(self, q: Array, load: Array, logarithms: Array) -> Linearisation:
        """Linearise about the equilibrium for those values. Raises ConvergenceError."""
        model = self.model
        statics = self._modal.statics
        statics.values[:] = model.nominal * np.exp(logarithms[: len(self.springs)])
        shapes = self._modal.modes(q, load).shapes[:, :_BASIS_MODES]
        equilibrium = statics.solve(q, load)
        x = equilibrium.state[: model.count]
        static_response = statics.sensitivity(equilibrium.state, load).motors.coordinates
        basis = np.hstack([static_response, shapes])
        tangent = statics.tangent.kernel["jacobian"][: model.count, : model.count]
        parts = self._parts
        parts["x"][:] = x
        parts["load"][:] = load
        parts["variable"][:] = statics.values
        parts.step()
        matrices = np.stack(
            [
                (tangent + tangent.T) / 2 - np.diag(self.scaled(logarithms)[0]),
                parts["damping"] - np.diag(parts["dampers"] * self._is_damper.any(axis=1)),
                parts["mass"],
            ]
        )
        at = {"x": x, "load": load, "variable": statics.values, "efforts": equilibrium.efforts}
        for name, values in {**at, "drive_effort": equilibrium.efforts}.items():
            self._instruments[name][:] = values
        sensing = [self._sensing([name], basis) for name in ("x", "rate", "acceleration")]
        efforts = self._sensing(["efforts", "drive_effort"], np.eye(len(q)))
        return Linearisation(x, basis, basis.T @ matrices @ basis, np.stack(sensing), efforts)

    def _sensing(self, inputs: list[str], directions: Array) -> Array:
        """The readings' derivatives as some inputs move along each column of `directions`."""
        kernel = self._instruments
        start = kernel[inputs[0]].copy()
        steps = _PROBE / np.abs(directions).max(axis=0)
        probes = np.vstack([start + (directions * steps).T, start])
        readings = kernel.run(dict.fromkeys(inputs, probes), ["readings"])["readings"]
        return (readings[:-1] - readings[-1]).T / steps


def _damper_of(description: Description, coordinate: Coordinate) -> tuple[str, float]:
    """The name and the value of what damps a coordinate, with no name if it has no spring."""
    key = coordinate.spring.rpartition(".")[2]
    if not key:
        return "", math.nan
    if key != "stiffness" and not key.startswith(("spring_", "servo_")):
        beam = description.beams[coordinate.owner]
        return f"{beam.name}.{SHARED_DAMPING}", beam.damping_time
    joint = description.joints[coordinate.owner]
    if coordinate.kind == "passive" or (joint.damping is not None and "stiffness" in key):
        return f"{joint.name}.damping", joint.damping or 0.0
    return SHARED_DAMPING, description.damping_time
