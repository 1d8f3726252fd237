"""Active damping: the motors yield to the tool's vibration.

A mode of frequency ω obeys d̈ + ω² d = -ü, where d is the TCP's deflection and u the TCP's motion
by the motors. Letting u̇ = 2 ζ ω d gives it the damping ratio ζ. But the command acts a delay τ
late, and must leave the sag and the higher modes alone. So d passes a high-pass, and then

    ż = (j ω - b) z + d,        u̇ = Re(c z) - h u.

z picks out the mode, with its phase. c is the complex gain with which the whole chain, the delay
included, has the response 2 ζ ω / s at s = j ω. The modes are the estimator's, so they follow the
pose and the payload, and τ is measured.
"""

from __future__ import annotations

import math

import numpy as np

from flexkin_ros.arrays import Array

_DAMPING_RATIO = 0.12
_WIDTH = 0.6  # b, as a share of the mode's frequency
_HIGHER_MODES = (1.6, 2.0)  # times the lowest frequency, between which a mode is left alone
_PROBING = 0.25  # share of the gain with which it yields until the delay is known
_WASHOUT = 0.3  # h, as a share of the lowest frequency
_USUAL_DELAY = 0.01  # s, until it has been measured
_DELAYS = (0.002, 0.04)  # s: the range in which a measured one is believed
_LEARNING_CYCLES = (0.3, 0.8)  # of yielding, between which it comes to be trusted
_ECHO_MISMATCH = 0.5  # share by which the encoders may move more or less than was commanded
_COHERENT = 0.6  # share of the encoders' motion that the yielding must explain
_WAITING_CYCLES = 2.5  # after which an echo is no longer waited for
_DELAY_MEMORY = 0.5  # s of yielding
_PHASES = (2.1, 3.0)  # rad of delay between which a mode is given up: its prediction is unsafe
_TUNING_PERIOD = 0.015  # s
_BLIND = 0.03  # s without a sample, after which the last says nothing of the vibration
_PITCH_MEMORY = 0.1  # s
_FLAT = (0.4, 0.85)  # of the model's lowest frequency: a pitch in this range replaces it
_REACH = 1e-2  # of the Jacobian's largest singular value: weaker directions are left alone
_WINDOW = 1.0  # periods of the lowest mode over which the vibration is measured
_ABOVE_NOISE = 2.5  # times the quietest window, from which it is a vibration
_LEAST_VIBRATION = 1e-5  # robot sizes
_NOISE_CREEP = 0.05  # 1/s at which the quietest window is forgotten
_DECAY = 0.97  # a window must fall below this share of the last
_PATIENCE = 5  # windows in a row without decay
_SURGE = 1.25  # growth from one window to the next
_MOST_SURGES = 2  # in a row; a push makes one
_LEAST_AUTHORITY = 0.2
_FORGIVING = 10.0  # s of quiet after which it tries again


class Watchdog:
    """Says when there is a vibration to damp, and takes `authority` away if it does not decay."""

    def __init__(self, least: float) -> None:
        self.authority = 1.0
        self.is_loud = False  # whether the vibration is well above the noise
        self._least = least  # m
        self._noise = math.inf  # m, RMS
        self._energy = 0.0  # m², smoothed
        self._last = math.inf  # m, RMS in the last window
        self._sum = 0.0  # m² s
        self._elapsed = 0.0
        self._quiet_for = 0.0
        self._strikes = 0
        self._surges = 0

    def observe(self, step: float, deflection: Array, frequency: float) -> float:
        """The share of the full gain to use. It is zero in the noise, and rises smoothly."""
        square = float(deflection @ deflection)
        self._energy += (square - self._energy) * min(step * frequency / math.pi, 1.0)
        self._sum += square * step
        self._elapsed += step
        threshold = max(_ABOVE_NOISE * self._noise, self._least)
        self.is_loud = self._energy > (2 * threshold) ** 2
        if self._elapsed >= _WINDOW * math.tau / frequency:
            self._judge(math.sqrt(self._sum / self._elapsed), threshold)
            self._sum = self._elapsed = 0.0
        return self.authority * min(max(math.sqrt(self._energy) / threshold - 1, 0.0) * 2, 1.0)

    def acquit(self) -> None:
        """The vibration so far is none of the damper's doing."""
        self._strikes = self._surges = 0

    def excuse(self) -> None:
        """The robot is being moved, so its vibration may well grow."""
        self.acquit()
        self._last = math.inf
        self._sum = self._elapsed = 0.0

    def _judge(self, level: float, threshold: float) -> None:
        self._noise = min(level, self._noise * (1 + _NOISE_CREEP * self._elapsed) + 1e-12)
        is_loud = level > 2 * threshold
        self._strikes = self._strikes + 1 if is_loud and level > _DECAY * self._last else 0
        is_surge = self._last > 2 * threshold and level > _SURGE * self._last
        self._surges = self._surges + 1 if is_surge else 0
        self._last = level
        self._quiet_for = 0.0 if is_loud else self._quiet_for + self._elapsed
        if self._surges >= _MOST_SURGES:
            self.authority = 0.0
        elif self._strikes >= _PATIENCE:
            self._strikes = 0
            self.authority = self.authority / 3 if self.authority / 3 >= _LEAST_AUTHORITY else 0.0
        elif self._quiet_for > _FORGIVING:
            self.authority = 1.0


class Echo:
    """Measures the loop's `delay`, in s, by how late the encoders repeat the yielding."""

    def __init__(self) -> None:
        self.delay = _USUAL_DELAY
        self.confidence = 0.0  # from 0 to 1
        self._cycles = 0.0
        self._elapsed = 0.0  # s of yielding
        self._sums = np.zeros(5)
        self._last = np.zeros((3, 1))

    def observe(self, step: float, now: Array) -> None:
        """Take three rows: the commanded offset, its rate, and the offset that the encoders see."""
        # Differences leave out the servo's slow give.
        (offset, rate, seen), self._last = now - self._last, now
        self._sums *= math.exp(-step / _DELAY_MEMORY)
        self._sums += offset @ offset, rate @ rate, seen @ offset, seen @ rate, seen @ seen
        size, speed, in_phase, ahead, answer = self._sums.tolist()
        if not (size > 0 and speed > 0):
            return
        frequency = math.sqrt(speed / size)
        self._elapsed += step
        # A soft servo gives way to the vibration itself, which is no echo.
        coherence = (in_phase**2 + (ahead / frequency) ** 2) / max(size * answer, 1e-300)
        is_echo = abs(math.sqrt(answer / size) - 1) < _ECHO_MISMATCH and coherence > _COHERENT
        is_overdue = self._elapsed * frequency > _WAITING_CYCLES * math.tau
        self._cycles += (is_echo or is_overdue) * step * frequency / math.tau
        self.confidence = float(np.interp(self._cycles, _LEARNING_CYCLES, (0.0, 1.0)))
        if is_echo:
            measured = math.atan2(-ahead / frequency, in_phase) / frequency
            measured = min(max(measured, _DELAYS[0]), _DELAYS[1])
            self.delay += (measured - self.delay) * min(step * frequency, 1.0)


class Pitch:
    """Measures the vibration's `frequency`, in rad/s, as the ratio of its rate's RMS to its own."""

    def __init__(self) -> None:
        self.frequency = math.inf
        self._last = np.zeros(3)
        self._sums = np.zeros(2)
        self._heard_for = 0.0  # s

    def observe(self, step: float, vibration: Array, is_loud: bool) -> None:
        change, self._last = vibration - self._last, vibration
        self._heard_for = (self._heard_for + step) * is_loud
        self._sums *= math.exp(-step / _PITCH_MEMORY) * is_loud
        self._sums += vibration @ vibration, change @ change
        size, changing = self._sums.tolist()
        if self._heard_for > _PITCH_MEMORY and size > 0:
            self.frequency = 2 / step * math.asin(min(math.sqrt(changing / size) / 2, 1.0))


class Damper:
    """`position` and `velocity` are what to add to the command, in rad or m."""

    def __init__(self, scale: Array, size: float) -> None:
        self.watchdog = Watchdog(_LEAST_VIBRATION * size)
        self.echo = Echo()
        self.is_on = True  # while off it still listens, to know the sag and the noise
        self._pitch = Pitch()
        self._scale = scale
        self._lowest = math.inf  # rad/s
        self._poles = np.zeros(3, dtype=complex)
        self._modes = np.eye(3), np.eye(3)
        self._gain = np.zeros((len(scale), 3), dtype=complex)
        self._ringing = np.zeros(3, dtype=complex)  # z, in base axes
        self._tuned_for = math.inf  # s
        self._unseen_for = 0.0  # s
        self.reset()

    def reset(self) -> None:
        self.position = np.zeros(len(self._scale))
        self.velocity = np.zeros(len(self._scale))
        self._sag: Array | None = None
        self.relax()

    def relax(self) -> None:
        """Yield no further until the vibration is seen again."""
        self._yielding = np.zeros(len(self._scale))

    def tune(self, step: float, inertia: Array, jacobian: Array) -> None:
        """Take the TCP's deflection per unit of its acceleration, whose eigenvalues are 1 / ω²,
        and its translation per unit of the motors'."""
        self._tuned_for += step
        if self._tuned_for < _TUNING_PERIOD:
            return
        self._tuned_for = 0.0
        squares, shapes = np.linalg.eig(inertia)
        frequencies = np.maximum(squares.real, 1e-12) ** -0.5
        # An accelerometer alone cannot weigh an unknown payload, but the ringing's pitch shows it.
        if _FLAT[0] < (flat := self._pitch.frequency / frequencies.min()) < _FLAT[1]:
            frequencies = frequencies * flat
        self._lowest = float(frequencies.min())
        to_modes = np.linalg.pinv(shapes)
        to_motors = self._scale[:, None] * np.linalg.pinv(jacobian * self._scale, _REACH)
        self._poles = (1j - _WIDTH) * frequencies
        self._modes = shapes, to_modes
        self._gain = to_motors @ (shapes * self._gains(frequencies, step)) @ to_modes

    def _gains(self, frequencies: Array, step: float) -> Array:
        """c for each mode. Re(c z) answers a real d with (c P + conj(c) Q) / 2."""
        s, washout = 1j * frequencies, self._washout
        delay = self.echo.delay + step / 2  # a rate acts over the whole period that follows
        ratios = _DAMPING_RATIO * np.interp(frequencies * delay, _PHASES, (1.0, 0.0))
        ratios *= np.interp(frequencies / self._lowest, _HIGHER_MODES, (1.0, 0.0))
        rest = s / (s + washout) ** 2 * np.exp(-s * delay)
        wanted = 2 * ratios * frequencies / s / rest
        p = 1 / (s - self._poles)
        q = 1 / (s - self._poles.conj())
        return 2 * (wanted * p.conj() - wanted.conj() * q) / (abs(p) ** 2 - abs(q) ** 2)

    def observe(self, step: float, deflection: Array, seen: Array, moving: bool) -> None:
        """Take the TCP's deflection, and the encoders less the rest of the command."""
        if self._sag is None or moving:  # a plan has its own deflection, which must stay
            self._sag = deflection
            self._ringing = np.zeros(3, dtype=complex)
            self.watchdog.excuse()
            return
        self._unseen_for = 0.0
        self._sag = self._sag + (deflection - self._sag) * -math.expm1(-self._washout * step)
        vibration = deflection - self._sag
        shapes, to_modes = self._modes
        turned = shapes @ (np.exp(self._poles * step) * (to_modes @ self._ringing))
        self._ringing = turned + step * vibration
        share = self.watchdog.observe(step, vibration, self._lowest)
        self._pitch.observe(step, vibration, self.watchdog.is_loud)
        share *= max(self.echo.confidence, _PROBING) * self.is_on
        if not self.is_on:
            self.watchdog.acquit()
        self._yielding = share * (self._gain @ (self._ringing - step / 2 * vibration)).real
        if share:
            scaled = np.array([self.position, self.velocity, seen]) / self._scale
            self.echo.observe(step, scaled)

    def advance(self, period: float, bound: Array) -> None:
        """Move on by `period` s, within a `bound` in rad or m."""
        self._unseen_for += period
        if self._unseen_for > _BLIND:
            self.relax()
        kept = math.exp(-self._washout * period)
        position = kept * self.position + period * self._yielding
        position /= max(float(np.abs(position / bound).max()), 1.0)
        self.velocity = (position - self.position) / period
        self.position = position

    @property
    def _washout(self) -> float:
        return _WASHOUT * self._lowest
