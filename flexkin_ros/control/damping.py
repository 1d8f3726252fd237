"""Active damping: the motors yield to the tool's vibration.

A mode of frequency ω obeys d̈ + ω² d = -ü, where d is the TCP's deflection and u the TCP's motion
by the motors. Letting u̇ = 2 ζ ω d gives it the damping ratio ζ. But the command acts a delay τ
late, and must leave the sag and the higher modes alone. So d passes a high-pass, and then

    ż = (j ω - b) z + d,        u̇ = Re(c z) - h u.

z picks out the mode, with its phase. Where τ is short for the mode, two lags smooth Re(c z) too.
c is the complex gain with which the whole chain, the delay included, has the response 2 ζ ω / s at
s = j ω. The modes are the estimator's, so they follow the pose and the payload, and τ is measured.
"""

from __future__ import annotations

import cmath
import math

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.control.frequency import FrequencyMeter
from flexkin_ros.control.loop_delay import LoopDelay
from flexkin_ros.control.watchdog import Watchdog
from flexkin_ros.planning.limits import JointLimits

_DAMPING_RATIO = 0.14  # ζ
_WIDTH = 0.6  # b, as a share of the mode's frequency
_WASHOUT = 0.3  # h, as a share of the lowest frequency
_HIGHER_MODES = (1.6, 2.0)  # times the lowest frequency, between which a mode is left alone
_PHASES = (2.1, 3.0)  # rad of delay between which a mode is given up: its prediction is unsafe
_SAMPLING_PHASES = (1.7, 2.0)  # rad from one sample to the next, likewise
# In rad, by which the phase may be wrong until the delay is known.
_PHASE_ERRORS = (0.5, 1.3, math.pi / 2)
_PROBE_PEAKS = (1.4, 0.45, 0.0)  # times the gain, at those errors; the mean is half
_PROBE_SWELLS = 2.5  # after which it goes on only where it is sure to help:
_SAFE_PHASE_ERRORS = (0.8, 1.1)  # rad
_PROBE_FREQUENCY = 0.6  # of the lowest mode's
_PHASE_TOLERANCE = 0.4  # rad of the lowest mode to which the delay must be known
_PHASE_BUDGET = 0.7  # rad of the lowest mode: what the delay leaves of it is spent on smoothing
_SMOOTHING_LAGS = 2
_LIMIT_SHARE = 0.8  # of the joints' limits: clipping at them would add to the delay
_TUNING_PERIOD = 0.015  # s, while it yields
_IDLE_TUNING_PERIOD = 0.2  # s
_BLIND = 0.03  # s without a sample, after which the last says nothing of the vibration
_LONG_BLIND = 0.5  # s, after which that is reported
_LOWERED = (0.4, 0.85)  # of the model's lowest frequency: a measured one in this range replaces it
_REACH = 1e-2  # of the Jacobian's largest singular value: weaker directions are left alone
_LEAST_VIBRATION = 1e-5  # robot sizes
# Times the lowest frequency. An accelerometer overstates a higher mode by the square of this ratio.
_FASTEST = 3.0
_RIGID = 1e-12  # s²: 1 / ω² of a direction that does not bend


class Damper:
    """`position` and `velocity` are what to add to the command, in rad or m.

    `scale` is each motor's unit: 1 rad, or the robot's `size` in m. While `is_on` is false it still
    listens, so that it knows the sag and the noise when it is switched on. `by_acceleration` says
    that the deflection is inferred from an acceleration a, as -a / ω² with the model's ω.
    """

    def __init__(
        self, scale: Array, size: float, limits: JointLimits, by_acceleration: bool = False
    ) -> None:
        self.watchdog = Watchdog(_LEAST_VIBRATION * size, _FASTEST if by_acceleration else math.inf)
        self.loop = LoopDelay(len(scale))
        self.is_on = True
        self._meter = FrequencyMeter()
        self._scale = scale
        self._limits = limits
        self._by_acceleration = by_acceleration
        self._lowest = math.inf  # rad/s
        self._poles = np.zeros(3, dtype=complex)
        self._shapes: Array = np.eye(3)
        self._to_modes: Array = np.eye(3)
        self._gain = np.zeros((len(scale), 3), dtype=complex)
        self._ringing = np.zeros(3, dtype=complex)  # z, in base axes
        self._step = 0.0  # s between samples
        self._smoothing = 0.0  # s, the time constant of each lag
        self._share = 0.0  # of the gain, in use now
        self._probe_phase = 0.0  # rad
        self._swell = 1.0
        self._was_moving = False
        self._tuned_for = math.inf  # s
        self._unseen_for = 0.0  # s
        self.reset()

    @property
    def needs_tuning(self) -> bool:
        is_busy = self.is_on and (self._share > 0 or self.watchdog.is_loud)
        return self._tuned_for >= (_TUNING_PERIOD if is_busy else _IDLE_TUNING_PERIOD)

    @property
    def is_blind(self) -> bool:
        """Whether it has not been shown the deflection for a while."""
        return self._unseen_for > _LONG_BLIND

    @property
    def is_too_late(self) -> bool:
        """Whether the loop's delay has made it give up even the lowest mode."""
        return self.loop.is_known and self._lowest * self.loop.delay > _PHASES[1]

    @property
    def is_too_fast(self) -> bool:
        """Whether even the lowest mode has too few samples in a period."""
        return math.inf > self._lowest * self._step > _SAMPLING_PHASES[1]

    def reset(self) -> None:
        """Drop the yielding and the sag, but keep the tuning, the delay and the noise."""
        self.position = np.zeros(len(self._scale))
        self.pause()

    def pause(self) -> None:
        """Stand still at the present yielding, which fades once it advances again."""
        self.velocity = np.zeros(len(self._scale))
        self._share = 0.0
        self._smoothed = np.zeros((_SMOOTHING_LAGS, len(self._scale)), dtype=complex)
        self._sag: Array | None = None
        self.loop.interrupt()
        self._relax()

    def lose_sight(self, step: float) -> None:
        """A sample has come that says nothing of the vibration."""
        self._relax()
        self._tuned_for += step

    def distrust(self, step: float) -> None:
        """A sample has come whose readings contradict the model."""
        self.lose_sight(step)
        self.watchdog.distrust(was_yielding=self._share > 0)
        self._share = 0.0

    def tune(self, step: float, inertia: Array, jacobian: Array) -> None:
        """Design the gains for samples that are `step` s apart.

        `inertia` is the TCP's deflection per unit of its acceleration, whose eigenvalues are
        1 / ω². `jacobian` is the TCP's translation per unit of the motors'.
        """
        self._tuned_for = 0.0
        squares, self._shapes = np.linalg.eig(inertia)
        frequencies = np.maximum(squares.real, _RIGID) ** -0.5
        # An accelerometer alone cannot weigh an unknown payload, but the frequency shows it.
        lowered = self._meter.frequency / frequencies.min()
        is_aliased = frequencies.min() * step > _SAMPLING_PHASES[1]
        if is_aliased or not _LOWERED[0] < lowered < _LOWERED[1]:
            lowered = 1.0
        frequencies = frequencies * lowered
        self._lowest = float(frequencies.min())
        self._step = step
        self.loop.expect(step)
        spare_time = _PHASE_BUDGET / self._lowest - self.loop.delay
        self._smoothing = max(spare_time, 0.0) / _SMOOTHING_LAGS
        self._to_modes = np.linalg.pinv(self._shapes)
        self._poles = (1j - _WIDTH) * frequencies
        to_motors = self._scale[:, None] * np.linalg.pinv(jacobian * self._scale, _REACH)
        gains = self._gains(frequencies, step)
        if self._by_acceleration:
            gains /= lowered**2
        self._gain = to_motors @ (self._shapes * gains) @ self._to_modes

    def observe(self, step: float, deflection: Array, moving: bool) -> None:
        """Take the TCP's deflection in m, `step` s after the last. `moving`: along a trajectory."""
        self._tuned_for += step
        self._unseen_for = 0.0
        self._relax()
        if self._sag is None or moving:  # a plan has its own deflection, which must stay
            self._sag = deflection
            self._ringing = np.zeros(3, dtype=complex)
            self._share = 0.0
            self.watchdog.restart()
            return
        self._sag = self._sag + (deflection - self._sag) * -math.expm1(-self._washout * step)
        self._vibration = vibration = deflection - self._sag
        turned = np.exp(self._poles * step) * (self._to_modes @ self._ringing)
        self._ringing = self._shapes @ turned + step * vibration
        self._share = self.watchdog.observe(step, vibration, self._lowest)
        self._meter.observe(step, vibration, self.watchdog.is_loud)
        if not self.is_on:
            self._share = 0.0
            self.watchdog.clear_counts()
        if self._share:
            self._yield(step, vibration)
        else:
            self._probe_phase = 0.0

    def compare(self, step: float, command: Array, encoders: Array, moving: bool) -> None:
        """Learn the loop's delay from the whole command and the encoders, in rad or m."""
        if not self.is_on or self._lowest == math.inf:
            self.loop.interrupt()
            return
        if moving != self._was_moving:  # a move would drown the yielding after it
            self.loop.restart()
        self._was_moving = moving
        if moving or (self._share and self.watchdog.is_above_noise):
            tolerance = _PHASE_TOLERANCE / self._lowest
            scaled = command / self._scale, encoders / self._scale
            self.loop.observe(step, *scaled, self._vibration, tolerance)
        else:
            self.loop.interrupt()

    def advance(self, period: float, bound: Array) -> None:
        """Move on by `period` s, within a `bound` in rad or m."""
        self._unseen_for += period
        self.watchdog.wait(period)
        if self._unseen_for > _BLIND:
            self._relax()
            self._sag = None  # it may be elsewhere by now, and the step would pass for a vibration
        kept = math.exp(-self._washout * period)
        coming = self._smooth(period)
        self.position = _within(kept * self.position + period * coming.real, bound)
        # Drives carry a set-point on at its velocity, so that is the coming period's.
        if coming.any():
            coming = coming * cmath.exp(1j * self._lowest * period)
        following = _within(kept * self.position + period * coming.real, bound)
        self.velocity = (following - self.position) / period

    @property
    def _washout(self) -> float:
        return _WASHOUT * self._lowest

    def _smooth(self, period: float) -> Array:
        """The yielding's rate after first-order lags, which keep it from shaking higher modes."""
        rate = self._yielding
        for stage in self._smoothed:
            stage += (rate - stage) * period / (self._smoothing + period)
            rate = stage
        return rate

    def _relax(self) -> None:
        self._vibration = np.zeros(3)
        self._yielding = np.zeros(len(self._scale), dtype=complex)  # c z, in rad/s or m/s

    def _gains(self, frequencies: Array, step: float) -> Array:
        """c for each mode. Re(c z) answers a real d with (c P + conj(c) Q) / 2."""
        s = 1j * frequencies
        delay = self.loop.delay - step / 2  # a rate is applied to the period that has just ended
        ratios = _DAMPING_RATIO * np.interp(frequencies * delay, _PHASES, (1.0, 0.0))
        ratios *= np.interp(frequencies * step, _SAMPLING_PHASES, (1.0, 0.0))
        ratios *= np.interp(frequencies / self._lowest, _HIGHER_MODES, (1.0, 0.0))
        if not self.loop.is_known:  # the true delay may be zero, or twice the usual one
            errors = frequencies * self.loop.delay
            ratios *= np.interp(errors, _PHASE_ERRORS, _PROBE_PEAKS)
            if self._probe_phase > _PROBE_SWELLS * math.tau:
                ratios *= np.interp(errors, _SAFE_PHASE_ERRORS, (1.0, 0.0))
        rest_of_chain = s / (s + self._washout) ** 2 * np.exp(-s * delay)
        rest_of_chain /= (1 + s * self._smoothing) ** _SMOOTHING_LAGS
        wanted = 2 * ratios * frequencies / s / rest_of_chain
        p = 1 / (s - self._poles)
        q = 1 / (s - self._poles.conj())
        return 2 * (wanted * p.conj() - wanted.conj() * q) / (abs(p) ** 2 - abs(q) ** 2)

    def _yield(self, step: float, vibration: Array) -> None:
        """Set the motors' rate. The modulus of c z is its amplitude, which the limits bound."""
        ringing = self._ringing - step / 2 * vibration  # by the trapezoidal rule
        rate = self._share * (self._gain @ ringing)
        turn = _PROBE_FREQUENCY * self._lowest * step
        if self.loop.is_known:
            self._swell = min(self._swell + turn / 2, 1.0)
        else:  # it probes with a gain that swells and fades, so that the echo stands out
            self._probe_phase += turn
            self._swell = (1 + math.sin(self._probe_phase)) / 2
        fastest = np.minimum(self._limits.velocity, self._limits.acceleration / self._lowest)
        excess = float((np.abs(rate) / (_LIMIT_SHARE * fastest)).max())
        self._yielding = self._swell * rate / max(excess, 1.0)


def _within(position: Array, bound: Array) -> Array:
    """Scaled down as a whole, so that it keeps its direction."""
    return position / max(float(np.abs(position / bound).max()), 1.0)
