"""What the sensors should read along a logged motion, below the robot's lowest frequency.

The coordinates x balance f(x, ẋ, ẍ) = 0 at each node. Their rates come from differentiating the
last solution in time, which converges for motion slower than the lowest mode. So the static part
of x is differentiated over the windows' whole band, and the rest only below that frequency.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import numpy as np
from scipy.interpolate import CubicSpline

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import AXES, Description
from flexkin_ros.description.parameters import parameters
from flexkin_ros.errors import ConvergenceError
from flexkin_ros.estimation.smoothing import smooth_rates
from flexkin_ros.identification.measurements import naming_rows
from flexkin_ros.identification.sensor_errors import (
    DELAY,
    DRIVE_KEYS,
    HOLDING,
    PAYLOAD,
    signal_parameters,
)
from flexkin_ros.identification.sensor_log import SensorLog
from flexkin_ros.identification.unknowns import Unknown
from flexkin_ros.identification.windows import Windows
from flexkin_ros.mechanics.backlash import resting_sides
from flexkin_ros.mechanics.link_friction import link_frictions
from flexkin_ros.mechanics.model import LOAD_WRENCH, PAYLOAD_MASS, Model
from flexkin_ros.mechanics.modes import ModalAnalysis
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.mechanics.sweep import Sweep
from flexkin_ros.mechanics.symbolic import column, zeros
from flexkin_ros.sensing.kinds import Kind, Situation, kinds_of

_USUAL_FREQUENCY = 15.0  # Hz, of a robot that is described as rigid
_MODAL_POSES = 5
_FLEXING_BAND = 0.5  # of the lowest frequency
_TOLERANCE = 3e-6  # rad
_SWEEPS = 30
_UNSETTLED = 0.02  # share of the nodes that may stay short of the tolerance


def without_play(description: Description) -> Description:
    """The description without servo compliance and backlash.

    The encoders already read the former, and the latter is modelled as a shift of the motors.
    """
    joints = {
        name: replace(joint, servo_stiffness=None, backlash=0.0)
        for name, joint in description.joints.items()
    }
    return replace(description, joints=joints)


def lowest_frequency(description: Description, log: SensorLog) -> float:
    """The lowest natural frequency in Hz, over a few of the log's poses."""
    analysis = ModalAnalysis(Statics(Model(without_play(description))))
    rows = np.linspace(0, len(log.time) - 1, _MODAL_POSES).astype(int)
    found = [analysis.modes(log.data.q[k], log.data.load[k]).frequencies[:1] for k in rows]
    return float(min(np.concatenate(found), default=_USUAL_FREQUENCY))


class LogModel:
    """The misses of one description on one log, as a function of some unknowns' values."""

    _state: Array
    _link_efforts: Array

    def __init__(
        self,
        description: Description,
        unknowns: Sequence[Unknown],
        log: SensorLog,
        windows: Windows,
        frequency: float,
    ) -> None:
        self.unknowns = tuple(unknowns)
        self.kinds = kinds_of(description)
        self._description = description
        self.log = log
        self._windows = windows
        self._at_nodes = log.data.take(np.searchsorted(log.time, windows.nodes))
        self._load = self._at_nodes.load
        self._band = min(_FLEXING_BAND * frequency, windows.bandwidth)
        self._signals = [(kind.name, signal) for kind in self.kinds for signal in kind.signals]
        self._delays = {u.owner: k for k, u in enumerate(unknowns) if u.role == DELAY}
        self._symbols = ca.SX.sym("unknown", len(unknowns))
        self._named = {**parameters(description), PAYLOAD: 0.0}
        self._named.update({u.name: self._symbols[k] for k, u in enumerate(unknowns)})
        modelled = [u for u in unknowns if u.role == "stiffness" or u.owner in description.sensors]
        self._model = Model(without_play(description), variables=[u.name for u in modelled])
        self._variable = column(
            self._named[u.name] ** (-1 if u.role == "stiffness" else 1) for u in modelled
        )
        self._build()
        self._start(
            [max(u.mean, u.lower) ** (-1 if u.role == "stiffness" else 1) for u in modelled]
        )

    def settle(self, values: Array, retime: bool = True) -> None:
        """Balance every node. With `retime`, take rates and plays' sides from the last balance."""
        model = self._model
        windows = self._windows
        if retime:
            flexing = self._state[:, : model.count] - self._static
            rates = self._static_rates + smooth_rates(windows.nodes, flexing, self._band)
            self._motion = np.hstack(list(rates))
            self._sides = resting_sides(-self._link_efforts, self._frictions, windows.approach)
        for _ in range(_SWEEPS):
            state, errors, self._link_efforts = _each_row(self._sweep, *self._inputs(values))
            if not np.isfinite(state).all():
                break
            self._state = state
            if np.mean(errors > 1) <= _UNSETTLED:
                return
        raise ConvergenceError(
            f"{self.log.data.source}: only a robot that buckles or comes apart would fit this "
            "log. Check its units, the payload and the description's stiffness"
        )

    def misses(self, values: Array) -> tuple[Array, Array]:
        """Measured less predicted for each row of the log, and the derivatives of each window's
        mean prediction, by window, signal and unknown."""
        log = self.log
        windows = self._windows
        readings, entries = _each_row(self._read, *self._inputs(values))
        jacobian = np.zeros((len(windows.centres), len(self._signals), len(values)))
        jacobian[:, self._entries[0], self._entries[1]] = windows.of_nodes(entries)
        misses = log.data.readings.copy()
        for k, (owner, signal) in enumerate(self._signals):
            is_angle = signal.quantity == "angle"
            curve = CubicSpline(
                windows.nodes, np.unwrap(readings[:, k]) if is_angle else readings[:, k]
            )
            delay = signal.delay
            if owner in self._delays:
                delay = values[self._delays[owner]]
                slope = curve(windows.nodes - delay, 1)
                jacobian[:, k, self._delays[owner]] = -windows.of_nodes(slope)
            misses[:, k] -= curve(log.time - delay)
            if is_angle:
                misses[:, k] = _about_their_mean(misses[:, k])
        return misses, jacobian

    def _inputs(self, values: Array) -> list[Array]:
        windows = self._windows
        own = [self._state, self._motion, self._sides]
        return [*own, windows.q, windows.sliding, windows.approach, self._load, values[None]]

    def _start(self, variables: Sequence[float]) -> None:
        """The static equilibria, on the home pose's assembly mode."""
        windows = self._windows
        statics = Statics(self._model)
        statics.values[:] = variables
        with naming_rows(self._at_nodes):
            equilibrium = statics.solve_many(windows.q, self._load)
        self._state = equilibrium.state
        self._link_efforts = equilibrium.efforts
        self._static: Array = equilibrium.state[:, : self._model.count].copy()
        self._static_rates: Array = smooth_rates(windows.nodes, self._static, windows.bandwidth)
        payload = float(np.median(self._load[:, PAYLOAD_MASS]))
        self._frictions: Array = link_frictions(self._description, payload)

    def _build(self) -> None:
        """Make the functions that sweep a node, and that give its readings and their derivatives.

        For the balance b(x, p) = 0, the adjoint method gives dr/dp = ∂r/∂p - ∂r/∂x (∂b/∂x)⁻¹ ∂b/∂p.
        """
        model = self._model
        named = self._named
        motors = model.actuated.stop
        q, sliding, sides, approach = (ca.SX.sym(name, motors) for name in "qvsa")
        rate, acceleration = (ca.SX.sym(name, model.count) for name in ("rate", "acceleration"))
        sweep = Sweep(model, model.forces((rate, acceleration)))
        target = q + sides * column(named[f"{n}.backlash"] for n in self._description.actuated) / 2
        lags = column(named.get(f"{n}.hysteresis", 0.0) for n in self._description.actuated)
        target -= approach * lags
        travel = sweep.travel_towards(target)
        step = -sweep.solve(sweep.residual + sweep.motor_residual(travel))
        next_state, error = sweep.advance(travel, step, ca.SX(1), _TOLERANCE)
        rotors, friction = self._drive_efforts(sliding, rate, acceleration)
        holding = column(named.get(f"{n}.{HOLDING}", 0.0) for n in self._description.actuated)
        friction += holding * approach * (1 - ca.fabs(sliding))

        frozen = ca.SX.sym("frozen", model.count)
        efforts = ca.substitute(sweep.efforts(zeros(step.numel())), model.x, frozen)
        known = model.load[LOAD_WRENCH], model.load[PAYLOAD_MASS]
        uncertainties = zeros(motors), zeros(motors)
        situation = Situation(
            model, frozen, rate, acceleration, efforts, friction, *uncertainties, *known
        )
        readings = column(self._readings(kind, situation) for kind in self.kinds)
        parts = [next_state, error, sweep.efforts(step) - rotors, readings, sweep.residual]
        old = [model.variable, model.load[PAYLOAD_MASS]]
        new = [self._variable, model.load[PAYLOAD_MASS] + named[PAYLOAD]]
        *swept, readings, residual = ca.substitute(parts, old, new)

        # The sweep's matrix stands in for the tangent stiffness, and the rates are held.
        by_motors = ca.jacobian(target, self._symbols)
        by_unknowns = ca.jacobian(residual, self._symbols) + sweep.motor_residual(by_motors)
        by_state = ca.jacobian(readings, sweep.state)
        adjoint = sweep.solve(by_state[:, motors:].T).T
        jacobian = ca.jacobian(readings, self._symbols) + by_state[:, :motors] @ by_motors
        jacobian = ca.sparsify(jacobian - adjoint @ ca.sparsify(by_unknowns))
        self._entries = jacobian.sparsity().get_triplet()
        read = [readings, column(jacobian.nonzeros())]
        read = ca.substitute(read, [frozen, model.variable], [model.x, self._variable])

        motion = ca.vertcat(rate, acceleration)
        inputs = [sweep.state, motion, sides, q, sliding, approach, model.load, self._symbols]
        self._sweep = ca.Function("sweep", inputs, ca.cse([ca.densify(part) for part in swept]))
        self._read = ca.Function("read", inputs, ca.cse([ca.densify(part) for part in read]))

    def _drive_efforts(
        self, sliding: ca.SX, rate: ca.SX, acceleration: ca.SX
    ) -> tuple[ca.SX, ca.SX]:
        """What the model's efforts hold for the rotors, and what they lack of the whole drives."""
        held = zeros(sliding.numel())
        whole = zeros(sliding.numel())
        for k, name in enumerate(self._description.actuated):
            drive = self._description.joints[name].drive
            causes = sliding[k], rate[k], acceleration[k]
            for (key, (_, power)), cause in zip(DRIVE_KEYS.items(), causes, strict=True):
                described = getattr(drive, key)
                effect = cause * drive.ratio**power
                whole[k] += self._named.get(f"{name}.drive.{key}", described) * effect
                if key != "friction":
                    held[k] += described * effect
        return held, whole - held

    def _readings(self, kind: Kind, situation: Situation) -> ca.SX:
        """The kind's own readings, with the unknowns as its mounting, gains and biases."""
        description = self._description
        named = self._named
        if kind.name in description.sensors:
            return kind.readings(situation)
        instrument = description.instruments[kind.name]
        rpy = [named.get(f"{kind.name}.rpy_{axis}", 0.0) for axis in AXES]
        mounted = type(kind)(description, replace(instrument, rpy=rpy))  # type: ignore[arg-type, call-arg]
        readings = ca.densify(mounted.readings(situation))
        described = parameters(description)
        for k, (gain, bias) in enumerate(signal_parameters(description, kind)):
            readings[k] -= described[bias]
            if gain:
                unity = 1.0 if ".scale_error_" in gain else 0.0
                readings[k] *= (unity + named[gain]) / (unity + described[gain])
            readings[k] += named[bias]
        return readings


def _each_row(function: ca.Function, *inputs: Array) -> list[Array]:
    """Evaluate for every row of the inputs; one with a single row serves all."""
    rows = len(inputs[0])
    buffer, evaluate = function.map(rows).buffer()
    given = [np.broadcast_to(v, (rows, v.shape[1])).astype(float, order="C") for v in inputs]
    results = [np.zeros((rows, function.numel_out(k))) for k in range(function.n_out())]
    for k, values in enumerate(given):
        buffer.set_arg(k, values.data)
    for k, values in enumerate(results):
        buffer.set_res(k, values.data)
    evaluate()
    return results


def _about_their_mean(angles: Array) -> Array:
    """The same angles, within half a turn of their circular mean."""
    mean = np.angle(np.nansum(np.exp(1j * angles)))
    return np.asarray(mean + (angles - mean + np.pi) % (2 * np.pi) - np.pi)
