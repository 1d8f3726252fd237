"""Least squares on the ringing of many rests, with a prior, and the uncertainty that remains."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import least_squares

from flexkin_ros.arrays import Array
from flexkin_ros.identification.vibration_model import Linearisation, Ringing, VibrationModel
from flexkin_ros.identification.vibration_play import stiffness_share
from flexkin_ros.identification.vibration_spectra import Match, Spectrum
from flexkin_ros.mechanics.model import PAYLOAD_MASS

# Prior standard deviations of logarithms: of what all springs share, and of each one's own part.
_SPRING_PRIOR = (1.0, 0.6)
_DAMPER_PRIOR = (1.5, 1.0)
_SCAN = np.linspace(-2.3, 2.3, 47)  # from a tenth of the described stiffness to ten times it
_SCAN_DAMPING_RATIO = 0.04  # broad enough for no resonance to fall between two steps
_SCAN_RESTS = 6
_STARTS = 3
_RIVAL = 0.4  # of what the best start explains: the least that makes another worth trying
_FARTHEST = 6.0  # bound on any logarithm
_EVALUATIONS = 40
_ROUGH = 1e-2  # a step that lowers the cost by less than this share ends a descent
_FINE = 1e-4
_UNOBSERVABLE = 0.5  # standard deviations of noise, for a value that changes by a factor of e
_PROBE = 1e-5  # step of a finite difference
_NOISE_RANGE = 0.2  # of its first estimate: how far a signal's noise may be lowered
_TYPICAL_SWING = 0.5  # of a decay's first amplitude, where it tells most of its frequency
_STEP_SCALE = 0.2  # the usual size of a step in a logarithm


@dataclass(eq=False)
class Window:
    """A rest that is fitted: its spectra, and the model's first `modes` about it.

    `misfit` scales its noise, so that a rest which the model explains badly counts for less.
    `shares` scales each coordinate's stiffness for the play that it rings across, and `amplitudes`
    holds each one's typical amplitude.
    """

    spectra: list[Spectrum]
    load: Array
    linearisation: Linearisation
    highest: float
    modes: int = 1
    misfit: float = 1.0
    shares: Array = field(default_factory=lambda: np.ones(1))
    amplitudes: Array = field(default_factory=lambda: np.zeros(0))
    matches: list[Match] = field(default_factory=list)

    @property
    def dof(self) -> int:
        """The degrees of freedom: the number of spectral lines, less the nuisance terms."""
        return sum(spectrum.dof for spectrum in self.spectra)

    def power(self, noise: Array) -> float:
        """The sum of squares of what was measured, in units of noise."""
        return float(sum(((s.measured / noise[s.signals, None]) ** 2).sum() for s in self.spectra))


class RingingFit:
    """`values` are logarithms of ratios: the model's springs and dampers, then each signal's gain.

    `noise` is each signal's standard deviation, and `windows` come with the strongest first.
    """

    def __init__(
        self, model: VibrationModel, windows: list[Window], noise: Array, gain_stds: Array
    ) -> None:
        self.model = model
        self.windows = windows
        self.noise = noise
        self._least_noise = _NOISE_RANGE * noise
        self._first_gain = len(model.nominal)
        prior = block_diag(
            _group_covariance(len(model.springs), *_SPRING_PRIOR),
            _group_covariance(len(model.dampers), *_DAMPER_PRIOR),
            np.diag(gain_stds**2),
        )
        self._prior_root = np.linalg.inv(np.linalg.cholesky(prior))
        self.values = np.zeros(len(prior))
        self._every = np.ones(len(prior), dtype=bool)
        self._count_modes()

    def search(self) -> None:
        """Start from the best few common factors on the springs: each could match another mode."""
        windows = self.windows[:_SCAN_RESTS]
        springs = len(self.model.springs)
        poles = np.array([self.ringing(window, self.values).poles[0] for window in windows])
        ratio = max(float(np.median(-poles.real / np.abs(poles))), 1e-9)
        trials = np.zeros((len(_SCAN), len(self.values)))
        trials[:, :springs] = _SCAN[:, None]
        damping = np.log(_SCAN_DAMPING_RATIO / ratio) - _SCAN[:, None] / 2
        trials[:, springs : self._first_gain] = np.clip(damping, 1 - _FARTHEST, _FARTHEST - 1)
        costs = np.array([(self._residual(trial, windows) ** 2).sum() for trial in trials])
        padded = np.pad(costs, 1, constant_values=np.inf)
        minima = np.flatnonzero((costs <= padded[:-2]) & (costs <= padded[2:]))
        gains = costs.max() - costs[minima]
        minima = minima[gains >= _RIVAL * gains.max()]
        starts = trials[minima[np.argsort(costs[minima])][:_STARTS]]
        free = np.arange(len(self.values)) < self._first_gain
        found = [self._descend(start, free, windows, _ROUGH)[0] for start in starts]
        self.values = min(found, key=lambda values: (self._residual(values, windows) ** 2).sum())

    def refine(self) -> bool:
        """Linearise afresh, weigh the rests and fit every value. Says whether it settled."""
        self.linearise()
        self._count_modes()
        self._lower_noise()
        self.evaluate()
        for window in self.windows:
            self._allow_for_play(window)
        self.values, has_settled = self._descend(self.values, self._every, self.windows, _FINE)
        return has_settled

    def linearise(self, added_payload: float = 0.0) -> None:
        """Linearise the model about each rest at the present values, with so many kg more."""
        for window in self.windows:
            load = window.load.copy()
            load[PAYLOAD_MASS] += added_payload
            q = window.spectra[0].rest.q
            window.linearisation = self.model.linearise(q, load, self.values)

    def evaluate(self, values: Array | None = None) -> None:
        """Set each window's `matches` and `misfit`, for the present values unless given others."""
        for window in self.windows:
            window.matches = self._matches(window, self.values if values is None else values)
            left = sum((match.residual**2).sum() for match in window.matches)
            window.misfit = float(np.sqrt(max(left / window.dof, 1.0)))

    def ringing(self, window: Window, values: Array) -> Ringing:
        """A window's modes for those values."""
        springs, dampers = self.model.scaled(values)
        return window.linearisation.ringing(window.shares * springs, dampers, window.modes)

    def energy_shares(self, window: Window) -> Array:
        """Each spring's share of the elastic energy in the mode that a rest shows most.

        A light joint, fitted far too soft, can split a mode in two and so mimic a frequency that
        drifts. No share is therefore more than the same forces give with the springs as described.
        """
        mode = max(window.matches, key=lambda match: match.powers.sum()).powers.argmax()
        shape = self.ringing(window, self.values).shapes[:, mode]
        fitted = window.shares * self.model.scaled(self.values)[0]
        described = window.shares * self.model.scaled(np.zeros(len(self.values)))[0]
        softening = fitted / np.where(described > 0, described, 1.0)
        energies = fitted * shape**2 * np.array([np.ones(len(shape)), softening])
        return (energies @ self.model.is_spring / energies.sum(axis=1, keepdims=True)).min(axis=0)

    def deviations(self) -> Array:
        """Each value's standard deviation: the formal one, or the jackknife's if that is larger.

        The jackknife over the rests holds where the model's own errors dominate.
        """
        parts = [self._normal_equations(window, self.values) for window in self.windows]
        information = sum(normal for normal, _ in parts) + self._prior_root.T @ self._prior_root
        moves = [np.linalg.solve(information - normal, slope) for normal, slope in parts]
        scatter = (np.array(moves) ** 2).sum(axis=0)
        return np.sqrt(np.maximum(np.linalg.inv(information).diagonal(), scatter))

    def payload_effect(self, added: float) -> Array:
        """How the values would move if the payload were `added` kg heavier than stated."""
        kept = [window.linearisation for window in self.windows]
        self.linearise(added)
        moved, _ = self._descend(self.values, self._every, self.windows, _ROUGH)
        for window, linearisation in zip(self.windows, kept, strict=True):
            window.linearisation = linearisation
        return moved - self.values

    def _lower_noise(self) -> None:
        """Ringing that dies fast is broad, and passes for noise until it has been fitted."""
        variances: list[list[float]] = [[] for _ in self.noise]
        for window in self.windows:
            for spectrum, match in zip(
                window.spectra, self._matches(window, self.values), strict=True
            ):
                dof = max(spectrum.dof - 2 * window.modes, 1) / len(spectrum.signals)
                squares = ((spectrum.measured - match.modelled) ** 2).sum(axis=1)
                for signal, total in zip(spectrum.signals, squares, strict=True):
                    variances[signal].append(total / dof)
        left = np.sqrt([np.median(own or [np.inf]) for own in variances])
        self.noise = np.clip(left, self._least_noise, self.noise)

    def _allow_for_play(self, window: Window) -> None:
        shapes = self.ringing(window, self.values).shapes
        amplitudes = [np.linalg.norm(shapes * match.amplitudes, axis=1) for match in window.matches]
        amplitude = _TYPICAL_SWING * np.max(amplitudes, axis=0)
        # Going half the way keeps the swing and the allowance from chasing each other.
        window.amplitudes = (
            (window.amplitudes + amplitude) / 2 if window.amplitudes.size else amplitude
        )
        window.shares = np.ones(len(shapes))
        for index, half_play in self.model.half_plays.items():
            wind_up = window.linearisation.x[index]
            window.shares[index] = stiffness_share(window.amplitudes[index], half_play, wind_up)

    def _count_modes(self) -> None:
        scaled = self.model.scaled(self.values)
        for window in self.windows:
            poles = window.linearisation.ringing(*scaled, self.model.model.count).poles
            window.modes = max(int((np.abs(poles) < 2 * np.pi * window.highest).sum()), 1)

    def _matches(self, window: Window, values: Array) -> list[Match]:
        ringing = self.ringing(window, values)
        gains = np.exp(values[self._first_gain :])
        return [spectrum.match(ringing, gains, self.noise) for spectrum in window.spectra]

    def _misses(self, window: Window, values: Array) -> Array:
        return np.concatenate([m.residual for m in self._matches(window, values)]) / window.misfit

    def _residual(self, values: Array, windows: Sequence[Window]) -> Array:
        misses = (self._misses(window, values) for window in windows)
        return np.concatenate([*misses, self._prior_root @ values])

    def _normal_equations(self, window: Window, values: Array) -> tuple[Array, Array]:
        misses = self._misses(window, values)
        probes = values + _PROBE * np.eye(len(self.values))
        slopes = np.array([self._misses(window, probe) - misses for probe in probes]) / _PROBE
        return slopes @ slopes.T, slopes @ misses

    def _are_observable(self, values: Array, windows: Sequence[Window]) -> Array:
        """The values that change the misses at all; leaving out the others saves time."""
        information = sum(self._normal_equations(window, values)[0] for window in windows)
        return np.diagonal(information) >= min(_UNOBSERVABLE**2, np.max(information))

    def _descend(
        self, start: Array, free: Array, windows: Sequence[Window], tolerance: float
    ) -> tuple[Array, bool]:
        free = free & self._are_observable(start, windows[:_SCAN_RESTS])

        def whole(part: Array) -> Array:
            values = start.copy()
            values[free] = np.clip(start[free] + part, -_FARTHEST, _FARTHEST)
            return values

        found = least_squares(
            lambda part: self._residual(whole(part), windows),
            np.zeros(free.sum()),
            x_scale=_STEP_SCALE,
            ftol=tolerance,
            max_nfev=_EVALUATIONS,
        )
        return whole(found.x), bool(found.success)


def _group_covariance(count: int, shared: float, own: float) -> Array:
    """The covariance of values that have a `shared` part and each its `own`."""
    return shared**2 + own**2 * np.eye(count)
