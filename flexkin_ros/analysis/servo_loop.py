"""A robot under its drives as a linear system, with every sample period taken exactly.

Between samples the state follows dx/dt = A x + B u, and at each sample it jumps linearly. Over one
common period T these compose to a transition matrix Φ. The loop is stable if Φ's spectral radius is
under 1, and its growth rate is log(radius) / T.

The robot is linearised in its 24 lowest modes, without friction, saturation or feed-forward. In a
continuous loop, a delay of the torque is a second-order Padé approximant.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from flexkin_ros.arrays import Array, Numbers
from flexkin_ros.description.data import Drive
from flexkin_ros.errors import InputError
from flexkin_ros.mechanics.modes import ModalAnalysis
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.mechanics.symbolic import column

_MODES = 24  # higher ones follow the motors statically
_REGULARISING_INERTIA = 1e-7  # share of what a motor moves: one with no rotor still has a state
_TICK = 1e-7  # s, to which periods and delays are rounded
_CONTINUOUS_TICKS = 1000  # the period over which a loop with no samples is looked at
_MAX_SAMPLES = 1000
_MAX_DELAYED_SAMPLES = 50
_LEAST_INERTIA = 1e-3  # kg or kg m²
_DRIVE_STATES = 6  # the most that one drive has, besides its queue of delayed efforts


@dataclass(frozen=True, eq=False)
class Mechanism:
    """Small motions about an equilibrium: d state / dt = rates @ state + input_matrix @ efforts.

    The state is the motors' positions, amplitudes of the locked modes, and then the rates of
    both. `joints` and `tcp` map it to the joints' positions past their transmissions, and to the
    TCP's move and turn. `frequencies` are the locked modes', in Hz.
    """

    rates: Array
    input_matrix: Array
    joints: Array
    tcp: Array
    frequencies: Array


def linearize(statics: Statics, q: Numbers, load: Array) -> Mechanism:
    """A Craig-Bampton reduction: each motor's static shape, and the lowest modes with all locked.

    `q` is in rad or m, and `load` is as from `Model.pack_load`.
    """
    model = statics.model
    state = statics.solve(q, load).state
    modes = ModalAnalysis(statics).modes(q, load)
    static_shapes = statics.sensitivity(state, load).motors.coordinates
    basis = np.hstack([static_shapes, modes.shapes[:, :_MODES]])
    positions = column(model.structure.joint_positions[n] for n in model.description.actuated)
    outputs = ca.vertcat(ca.jacobian(positions, model.x), model.tcp_jacobian)
    kernel = model.kernel({"mass": model.mass_matrix, "damping": model.damping, "out": outputs})
    kernel["x"][:] = state[: model.count]
    kernel["load"][:] = load
    kernel.step()
    tangent = statics.tangent.kernel["jacobian"][: model.count, : model.count]
    mass, damping, stiffness = (
        basis.T @ matrix.reshape(model.count, -1) @ basis
        for matrix in (kernel["mass"], kernel["damping"], tangent)
    )
    size = len(mass)
    motors = np.arange(static_shapes.shape[1])
    mass[motors, motors] += _REGULARISING_INERTIA * np.maximum(mass[motors, motors], _LEAST_INERTIA)
    inverse_mass = np.linalg.inv(mass)
    zeros = np.zeros((size, size))
    output_matrix = np.pad(kernel["out"].reshape(-1, model.count) @ basis, ((0, 0), (0, size)))
    return Mechanism(
        rates=np.block(
            [[zeros, np.eye(size)], [-inverse_mass @ stiffness, -inverse_mass @ damping]]
        ),
        input_matrix=np.vstack([zeros, inverse_mass])[:, motors],
        joints=output_matrix[:-6],
        tcp=output_matrix[-6:],
        frequencies=modes.frequencies[:_MODES],
    )


class ServoLoop:
    """The mechanism and the drives' states over one common period of all their samples.

    Its inputs are the position set-points or, if not `cascade`, the velocity demands with the
    position loops open. `gains` is as from `DriveTuning`; `delay` (s) holds back every effort.
    """

    def __init__(
        self,
        mechanism: Mechanism,
        drives: Sequence[Drive],
        gains: Array,
        delay: float,
        cascade: bool,
    ) -> None:
        self._inputs = len(drives)
        self._own = len(mechanism.rates)
        self._delay = round(delay / _TICK)
        periods = [
            (_ticks(drive.position_period) if cascade else 0, _ticks(drive.velocity_period))
            for drive in drives
        ]
        if any(0 < period * _MAX_DELAYED_SAMPLES < self._delay for _, period in periods):
            raise InputError(f"the delay may be {_MAX_DELAYED_SAMPLES} velocity periods at most")
        # A signal is a row over the inputs, the mechanism's state and room for the drives' states.
        self._used = self._inputs + self._own
        room = sum(
            _DRIVE_STATES + (self._delay // period if period else 0) for _, period in periods
        )
        self._unit = np.eye(self._used + room)
        self._rates = np.zeros_like(self._unit)
        self._updates: list[tuple[int, int, int, Array]] = []  # period, phase, state, new value
        own = slice(self._inputs, self._used)
        self._rates[own, own] = mechanism.rates
        speeds = []
        for k, (position_period, velocity_period) in enumerate(periods):
            position, velocity = self._unit[own][[k, k + self._own // 2]]
            demand = gains[k, 0] * (self._unit[k] - position) if cascade else self._unit[k]
            if position_period:
                demand = self._held(demand, position_period)
            if velocity_period:
                velocity, effort = self._sampled(demand, position, velocity_period, *gains[k, 1:])
            else:
                effort = self._continuous(demand - velocity, *gains[k, 1:])
            self._rates[own] += np.outer(mechanism.input_matrix[:, k], effort)
            speeds.append(velocity)
        self._speeds = np.array(speeds)[:, self._inputs : self._used]
        self._rates = self._rates[: self._used, : self._used]
        sampled = [period for pair in periods for period in pair if period]
        self._cycle = math.lcm(*sampled) if sampled else _CONTINUOUS_TICKS
        if self._cycle > _MAX_SAMPLES * min(sampled, default=self._cycle):
            raise InputError(
                f"the drives' sample periods must repeat together within {_MAX_SAMPLES} samples"
            )
        self.nyquist = 0.5 / (max(sampled) * _TICK) if sampled else math.inf

    @property
    def growth(self) -> float:
        """The rate, in 1/s, of the least damped motion: negative if everything dies out."""
        if not np.isfinite(self._transition).all():
            return math.inf
        radius = np.abs(np.linalg.eigvals(self._transition)).max()
        return math.log(max(radius, 1e-300)) / (self._cycle * _TICK)

    def response(self, frequencies: Array) -> tuple[Array, Array]:
        """The mechanism's state and the measured velocities per input, at each frequency in Hz.

        Both are complex, as sampled at the start of the common period.
        """
        inputs = self._inputs
        laplace = 2j * np.pi * frequencies[:, None, None]
        rates = self._rates[inputs:]
        eye = np.eye(self._used - inputs)
        # Between samples the state is this steady wave plus a free motion.
        steady = np.zeros((len(frequencies), len(eye), inputs), dtype=complex)
        if rates[:, :inputs].any():
            steady = np.linalg.solve(laplace * eye - rates[:, inputs:], steady + rates[:, :inputs])
        forced = np.zeros_like(steady)
        for start, end, jump, flow in self._stages:
            before = np.exp(laplace * start)
            after = np.exp(laplace * end)
            forced = jump[:, inputs:] @ forced + jump[:, :inputs] * before
            forced = flow @ (forced - steady * before) + steady * after
        state = np.linalg.solve(after * eye - self._transition, forced)
        return state[:, : self._own], self._speeds @ state

    @functools.cached_property
    def _stages(self) -> list[tuple[float, float, Array, Array]]:
        """From each sample to the next: both times, the update at the first, and the free flow."""
        from scipy.linalg import expm, matrix_balance

        inputs = self._inputs
        unit = self._unit[: self._used, : self._used]
        rates, (scale, _) = matrix_balance(
            self._rates[inputs:, inputs:], permute=False, separate=True
        )
        flow = functools.cache(lambda ticks: scale[:, None] * expm(rates * ticks * _TICK) / scale)
        ticks = {
            t for period, phase, *_ in self._updates for t in range(phase, self._cycle, period)
        }
        starts = sorted(ticks | {0})
        stages = []
        for start, end in zip(starts, [*starts[1:], self._cycle], strict=True):
            jump = unit.copy()
            for period, phase, state, value in self._updates:
                if start % period == phase:
                    jump[state] = value[: self._used] @ jump
            stages.append((start * _TICK, end * _TICK, jump[inputs:], flow(end - start)))
        return stages

    @functools.cached_property
    def _transition(self) -> Array:
        transition = np.eye(self._used - self._inputs)
        with np.errstate(over="ignore", invalid="ignore"):
            for *_, jump, flow in self._stages:
                transition = flow @ jump[:, self._inputs :] @ transition
        return transition

    def _new_state(self) -> int:
        self._used += 1
        return self._used - 1

    def _held(self, signal: Array, period: int, phase: int = 0) -> Array:
        """A signal sampled and held. Samples at one instant are taken in the order of the calls."""
        state = self._new_state()
        self._updates.append((period, phase, state, signal))
        return self._unit[state]

    def _continuous(self, error: Array, gain: float, integral_gain: float) -> Array:
        effort = gain * error
        if integral_gain:
            integral = self._new_state()
            self._rates[integral] = integral_gain * error
            effort = effort + self._unit[integral]
        if not self._delay:
            return effort
        # The delay T is Padé's (12 - 6 s T + s² T²) / (12 + 6 s T + s² T²). Its phase is right to
        # about a degree as long as the delay's own is under 100 degrees.
        lag = self._new_state()
        speed = self._new_state()
        rate = 1 / (self._delay * _TICK)
        self._rates[lag] = rate * self._unit[speed]
        self._rates[speed] = rate * (12 * (effort - self._unit[lag]) - 6 * self._unit[speed])
        return effort - self._unit[speed]

    def _sampled(
        self, demand: Array, position: Array, period: int, gain: float, integral_gain: float
    ) -> tuple[Array, Array]:
        """The backward difference that a sampled velocity loop measures, and its effort."""
        last = self._new_state()
        velocity = (position - self._unit[last]) / (period * _TICK)
        effort = gain * (demand - velocity)
        if integral_gain:
            integral = self._new_state()
            grown = self._unit[integral] + integral_gain * period * _TICK * (demand - velocity)
            self._updates.append((period, 0, integral, grown))
            effort += self._unit[integral]
        whole, part = divmod(self._delay, period)
        queue = [self._new_state() for _ in range(whole + 1)]  # oldest effort first
        for state, value in zip(queue, [*self._unit[queue[1:]], effort], strict=True):
            self._updates.append((period, 0, state, value))
        self._updates.append((period, 0, last, position))
        return velocity, self._held(self._unit[queue[0]], period, part)


def _ticks(period: float) -> int:
    return max(1, round(period / _TICK)) if period else 0
