"""Chooses the rests that ring, and how much of each is fitted, in time and in frequency."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import stats

from flexkin_ros.arrays import Array
from flexkin_ros.errors import InputError
from flexkin_ros.identification.vibration_fit import Window
from flexkin_ros.identification.vibration_model import VibrationModel
from flexkin_ros.identification.vibration_rests import FEWEST_ROWS, SHORTEST, Rest, find_rests
from flexkin_ros.identification.vibration_spectra import Spectrum
from flexkin_ros.sensing.kinds import Kind, signals_of
from flexkin_ros.simulation.replay_log import Log

_MOST_RESTS = 30  # that are fitted
_MOST_EXAMINED = 300
_LONGEST = 10.0  # s of a rest
_PERIODS = 15  # of the first mode as described: the length of a window
_BAND = 6.0  # times the first mode's frequency
_BAND_OF_RATE = 0.4  # of the sampling rate
_FEWEST_LINES = 6
_RINGS = 6.0  # standard deviations by which a rest's power exceeds that of noise
_LEAST_NOISE = 0.01  # of a signal's `uncertainty`, for logs that have none


def ringing_windows(
    log: Log, model: VibrationModel, owners: Sequence[Kind]
) -> tuple[list[Window], Array, int]:
    """The rests that ring, strongest first; each signal's noise; and the number of all rests.

    `owners` has each signal's sensor. Raises InputError if none rings.
    """
    path = log.table.path
    signals = signals_of(model.model.description)
    rests = list(find_rests(log, signals, _LONGEST))
    if not rests:
        raise InputError(
            f"{path}: the motors never rest for {SHORTEST:g} s and {FEWEST_ROWS} rows, so there "
            "is no ringing to fit. Log brisk moves with a pause after each"
        )
    examined = rests[:: 1 + (len(rests) - 1) // _MOST_EXAMINED]
    windows = [window for rest in examined if (window := _window(log, model, owners, rest))]
    if not windows:
        raise InputError(
            f"{path}: no rest can show the robot's first mode. That takes unbroken readings over "
            f"two of its periods, with three or more in each; the log has {1 / log.period:.3g} a "
            "second"
        )
    noise = _noise(windows, np.array([signal.uncertainty for signal in signals]))
    # Under noise alone, the power is chi-square: its mean is n and its variance 2 n.
    excess = np.array([(w.power(noise) - w.dof) / np.sqrt(2 * w.dof) for w in windows])
    strongest = [k for k in np.argsort(-excess)[:_MOST_RESTS] if excess[k] > _RINGS]
    if not strongest:
        raise InputError(
            f"{path}: no ringing: its {len(rests)} rests show only noise and drift. Stop more "
            "briskly, without `dynamic` compensation, or use an IMU near the tool"
        )
    return [windows[k] for k in strongest], noise, len(rests)


def _window(log: Log, model: VibrationModel, owners: Sequence[Kind], rest: Rest) -> Window | None:
    nominal = np.zeros(len(model.nominal))
    (load,) = log.loads(model.model, np.array([rest.row]))
    linearisation = model.linearise(rest.q, load, nominal)
    poles = linearisation.ringing(*model.scaled(nominal), 1).poles
    if not len(poles):
        raise InputError(f"the springs of {log.description.name} carry no mass, so nothing rings")
    first = abs(poles[0]) / (2 * np.pi)
    rest = rest.first(max(int(_PERIODS / first / rest.step), FEWEST_ROWS))
    highest = min(_BAND * first, _BAND_OF_RATE / rest.step)
    if first > highest or highest * len(rest) * rest.step < _FEWEST_LINES:
        return None
    present = np.isfinite(rest.readings).all(axis=0)
    topics = np.array([owner.topic for owner in owners])
    spectra = [
        Spectrum(rest, np.flatnonzero(present & (topics == topic)), owners, highest)
        for topic in np.unique(topics[present])
    ]
    return Window(spectra, load, linearisation, highest) if spectra else None


def _noise(windows: Sequence[Window], uncertainties: Array) -> Array:
    """Each signal's noise, from its median line, which a few resonances hardly move."""
    lines: list[list[float]] = [[] for _ in uncertainties]
    for spectrum in (spectrum for window in windows for spectrum in window.spectra):
        lost = np.sqrt(spectrum.measured.size / spectrum.dof)
        for signal, measured in zip(spectrum.signals, spectrum.measured, strict=True):
            lines[signal] += (lost * np.abs(measured)).tolist()
    found = np.array([np.median(own or [0.0]) for own in lines]) / stats.halfnorm.median()
    return np.maximum(found, _LEAST_NOISE * uncertainties)
