"""Compares one rest with the model, line by line of its Fourier transform.

The model's readings are its response to the motors' logged motion, plus each mode's free decay.
The decays' amplitudes and phases enter linearly, and are solved for here (variable projection).
So are each signal's slow drift and each motor's friction, by leaving them out of both sides.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.identification.vibration_model import Ringing
from flexkin_ros.identification.vibration_rests import Rest
from flexkin_ros.sensing.kinds import Kind
from flexkin_ros.sensing.kinds.effort import Effort

_DRIFT_ORDER = 2
_MOTOR_TERMS = 3  # dry friction, viscous friction and the rotor's inertia
# Keeps a mode that the sensors barely see from explaining them by an enormous amplitude. It rises
# with the mode's frequency, since ordinary moves excite the lowest modes most.
_RIDGE = 1e-4
_RANK_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Match:
    """`residual` is in units of noise; `modelled` is in the signals' own, a row of lines for each.

    `amplitudes` holds each mode's coordinate at the start, and `powers` its sum of squares.
    """

    residual: Array
    modelled: Array
    amplitudes: Array
    powers: Array


class Spectrum:
    """The lines up to `highest` Hz of those `signals` of a rest that share a clock.

    Lines are real and imaginary parts, scaled so that white noise keeps its variance.
    """

    def __init__(self, rest: Rest, signals: Array, owners: Sequence[Kind], highest: float) -> None:
        self.rest = rest
        self.signals = signals
        frequencies = np.fft.rfftfreq(len(rest), rest.step)[1:]
        self._laplace = 2j * np.pi * frequencies[frequencies <= highest]
        self._scale = np.sqrt(2 / len(rest))
        self._motors = self._transform(rest.motors.transpose(0, 2, 1))
        self._ignored = np.stack([self._nuisance(owners[signal]) for signal in signals])
        self.measured = self._without_nuisance(_lines(self._transform(rest.readings.T[signals])))
        self.dof = self.measured.size - int(np.round((self._ignored**2).sum()))

    def match(self, ringing: Ringing, gains: Array, noise: Array) -> Match:
        """The best match of those modes. `gains` and `noise` have an entry for every signal."""
        gains = gains[self.signals, None]
        noise = noise[self.signals, None]
        forced = gains * self._without_nuisance(_lines(self._forced(ringing)))
        decays = self._decays(ringing) * (gains / noise)[:, :, None]
        decays -= self._ignored @ (self._ignored.swapaxes(1, 2) @ decays)
        decays = decays.reshape(self.measured.size, -1)
        wanted = ((self.measured - forced) / noise).ravel()
        omega = np.abs(ringing.poles)
        normal = decays.T @ decays
        ridge = _RIDGE * max(normal.diagonal().max(), 1e-30) * (omega / omega[0]) ** 2
        weights = np.linalg.solve(normal + np.diag(np.tile(ridge, 2)), decays.T @ wanted)
        free = decays @ weights
        powers = ((decays * weights).reshape(len(decays), 2, -1).sum(axis=1) ** 2).sum(axis=0)
        sizes = np.hypot(*weights.reshape(2, -1))  # unlike the weights, free of a mode's sign
        return Match(
            residual=np.concatenate([wanted - free, np.sqrt(ridge) * sizes]),
            modelled=forced + noise * free.reshape(forced.shape),
            amplitudes=sizes / omega**2,
            powers=powers,
        )

    def in_time(self, lines: Array) -> Array:
        """The samples that rows of lines stand for."""
        real, imaginary = np.split(lines, 2, axis=1)
        spectrum = np.pad(real + 1j * imaginary, ((0, 0), (1, 0))) / self._scale
        return np.fft.irfft(spectrum, len(self.rest))

    def _forced(self, ringing: Ringing) -> Array:
        """A periodic response to the motors. Any other differs from it by free decays."""
        s = self._laplace
        poles = ringing.poles[:, None]
        modes = -(ringing.coupling @ self._motors).sum(axis=0) / ((s - poles) * (s - poles.conj()))
        motion = np.stack([modes, s * modes, s**2 * modes])
        readings = ringing.modal_readings @ motion + ringing.direct @ self._motors
        return readings.sum(axis=0)[self.signals]

    def _decays(self, ringing: Ringing) -> Array:
        """Lines of Re and Im of h exp(λ t) / |λ|², by signal, line and mode: geometric series."""
        poles = ringing.poles
        modal_readings = ringing.modal_readings[:, self.signals]
        shapes = (
            (modal_readings[0] + poles * modal_readings[1] + poles**2 * modal_readings[2])
            / np.abs(poles) ** 2
        )[:, None]
        ratio = np.exp(poles * self.rest.step)
        turn = np.exp(-self._laplace * self.rest.step)[:, None]
        total = self._scale * (1 - ratio ** len(self.rest)) / 2
        own = shapes * (total / (1 - ratio * turn))
        mirrored = shapes.conj() * (total.conj() / (1 - ratio.conj() * turn))
        both = np.concatenate([own + mirrored, 1j * (mirrored - own)], axis=2)
        return np.concatenate([both.real, both.imag], axis=1)

    def _nuisance(self, owner: Kind) -> Array:
        """Orthonormal columns of what a signal may hold besides, padded with zeros."""
        time = np.linspace(-1, 1, len(self.rest))
        terms = np.zeros((_DRIFT_ORDER + _MOTOR_TERMS, len(time)))
        terms[:_DRIFT_ORDER] = [time**order for order in range(1, _DRIFT_ORDER + 1)]
        if isinstance(owner, Effort) and owner.instrument.kind == "effort":
            _, rate, acceleration = self.rest.motors[:, :, owner.motor]
            rotor = owner.description.joints[owner.instrument.joint].drive.motor_inertia
            terms[_DRIFT_ORDER] = np.sign(rate)
            terms[_DRIFT_ORDER + 1] = rate
            if not rotor:  # an inertia that is described is already in the model
                terms[_DRIFT_ORDER + 2] = acceleration
        lines = _lines(self._transform(terms))
        lines /= np.maximum(np.linalg.norm(lines, axis=1, keepdims=True), 1e-30)
        columns, sizes, _ = np.linalg.svd(lines.T, full_matrices=False)
        return np.where(sizes > _RANK_TOLERANCE, columns, 0.0)

    def _without_nuisance(self, lines: Array) -> Array:
        shares = np.einsum("slk,sl->sk", self._ignored, lines)
        return lines - np.einsum("slk,sk->sl", self._ignored, shares)

    def _transform(self, samples: Array) -> Array:
        return self._scale * np.fft.rfft(samples)[..., 1 : len(self._laplace) + 1]


def _lines(spectrum: Array) -> Array:
    return np.concatenate([spectrum.real, spectrum.imag], axis=-1)
