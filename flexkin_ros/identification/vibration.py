"""Stiffness and damping from the ringing that efforts or an IMU show after moves.

The model is linearised at each of up to 30 rests (vibration_model.py). The motors' logged motion
drives it, so the servo need be neither stiff nor known. The modes' amplitudes and phases, each
signal's drift and each motor's friction are solved for at every rest (vibration_spectra.py).

Stiffnesses, dampings and the sensors' gains are common to all rests. They are fitted to the rests'
spectra by least squares, starting from a scan of the overall stiffness (vibration_fit.py). The
modes' shapes tell the springs apart. Play enters by its describing function (vibration_play.py).

An interval comes from the noise or from a jackknife over the rests, whichever is larger. It is
widened for the model's own errors: by 2 %, and by the damping ratio over the spring's share of the
mode's energy, since friction that damps a joint also stiffens it (vibration_estimates.py).
"""

from __future__ import annotations

import fnmatch
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.description.loading import revise
from flexkin_ros.description.parameters import parameters
from flexkin_ros.errors import ConvergenceError, InputError, unknown
from flexkin_ros.identification.findings import Estimate
from flexkin_ros.identification.vibration_estimates import described, estimates_of
from flexkin_ros.identification.vibration_fit import RingingFit, Window
from flexkin_ros.identification.vibration_model import VibrationModel
from flexkin_ros.identification.vibration_windows import ringing_windows
from flexkin_ros.mechanics.model import PAYLOAD_MASS, Model
from flexkin_ros.sensing.kinds import kinds_of, owners_of
from flexkin_ros.simulation.replay_log import Log, without_servo_compliance

_LEAST_EXPLAINED = 0.7  # of the power above the noise
_MOST_DAMPING_RATIO = 0.15  # beyond it, hardly two swings show
_LEAST_DECAY = 0.03  # over a rest; a steady tone is a fan or a hum
_ADDED_PAYLOAD = (0.1, 0.002)  # the larger of these shares of the payload and of the robot's mass
_PASSES = 2  # of linearising and fitting
_PLAY_PASSES = 2  # more, for the allowance for play to settle
_LEAST_ADDED_PAYLOAD = 1e-3  # kg


@dataclass(frozen=True, eq=False)
class Trace:
    """The signal that rings most in one rest, without its drift, and what the models make of it.

    `frequency` (Hz) and `damping_ratio` are those of the fitted mode that shows most, and
    `nominal_frequency` is that mode's as described.
    """

    signal: str
    time: Array
    measured: Array
    fitted: Array
    mode: int
    frequency: float
    nominal_frequency: float
    damping_ratio: float


@dataclass(frozen=True, eq=False)
class Vibration:
    """The fitted `description`, in which only what is determined differs from the given one.

    `explained` is the share of the ringing's power that it accounts for, `explained_before` that
    of the given one, and `explained_at_best` that with the undetermined values fitted too.
    `payload_effects` holds the share by which each stiffness would rise if the payload were
    `added_payload` kg heavier. `reversing` names the fitted gears whose load changes sign as they
    ring, so that play which is not described would make them read low.
    """

    description: Description
    log: Log
    sensors: tuple[str, ...]
    rests: int
    traces: list[Trace]
    estimates: list[Estimate]
    explained: float
    explained_before: float
    explained_at_best: float
    added_payload: float
    payload_effects: dict[str, float]
    reversing: tuple[str, ...]


def identify_vibration(
    description: Description, log: Log, *, springs: Sequence[str] = (), use: Sequence[str] = ()
) -> Vibration:
    """Fit `springs` to the sensors in `use`; both take `*` patterns, and default to all.

    Raises InputError if the log has no ringing that tells a stiffness, and ConvergenceError.
    """
    sensed = _with_chosen_sensors(log, use)
    model = VibrationModel(sensed, _chosen_springs(description, springs))
    kinds = kinds_of(sensed)
    owners = owners_of(kinds)
    windows, noise, rests = ringing_windows(log, model, owners)
    fit = RingingFit(model, windows, noise, np.array([kind.gain_uncertainty for kind in owners]))
    fit.search()
    passes = _PASSES
    if any(model.half_plays.values()):
        passes += _PLAY_PASSES
    for _ in range(passes):
        has_settled = fit.refine()
    names = [signal.name for kind in kinds for signal in kind.signals]
    damping_ratio = _checked_damping_ratio(fit, log, names)
    if not has_settled:
        raise ConvergenceError(f"{log.table.path}: the fit to the ringing does not settle")
    estimates = estimates_of(fit, damping_ratio)
    determined = [estimate.name for estimate in estimates if estimate.determined]
    if not {*determined} & {*model.springs}:
        raise InputError(_undetermined(fit, log, names))

    traces = [_trace(fit, window, names) for window in windows]
    added = _added_payload(description, windows)
    effects = zip(model.springs, np.expm1(fit.payload_effect(added)).tolist(), strict=False)
    written = fit.values.copy()
    written[: len(estimates)] *= [estimate.determined for estimate in estimates]
    return Vibration(
        description=described(description, model, estimates),
        log=log,
        sensors=tuple(sensed.instruments),
        rests=rests,
        traces=traces,
        estimates=estimates,
        explained=_explained(fit, written),
        explained_before=_explained(fit, np.zeros(len(written))),
        explained_at_best=_explained(fit, fit.values),
        added_payload=added,
        payload_effects={spring: effect for spring, effect in effects if spring in determined},
        reversing=tuple(spring for spring in _reversing(fit) if spring in determined),
    )


def _matching(what: str, patterns: Sequence[str], names: Sequence[str]) -> list[str]:
    chosen = set()
    for pattern in patterns or ["*"]:
        if not (found := [n for n in names if n == pattern or fnmatch.fnmatchcase(n, pattern)]):
            raise InputError(unknown(what, pattern, names))
        chosen.update(found)
    return [name for name in names if name in chosen]


def _with_chosen_sensors(log: Log, use: Sequence[str]) -> Description:
    description = log.description
    if not description.instruments:
        raise InputError(
            f"{log.table.path}: it has no efforts and no IMU. A table needs columns such as "
            f"{description.needed[0]}_effort, or imu_ax, imu_ay and imu_az"
        )
    chosen = _matching("sensor in the log", use, list(description.instruments))
    others = {*description.sensors, *description.instruments} - {*chosen}
    return revise(description, {"sensors": dict.fromkeys(others), "estimator": None})


def _chosen_springs(description: Description, patterns: Sequence[str]) -> list[str]:
    values = parameters(description)
    coordinates = Model(without_servo_compliance(description)).coordinates
    springs = [c.spring for c in coordinates if c.spring and not c.spring.endswith(".backlash")]
    if not (springs := [name for name in dict.fromkeys(springs) if values[name] < math.inf]):
        raise InputError(
            f"{description.name} is described as rigid, so nothing in it can ring. Give its joints "
            "a `stiffness` or its links `beams`; a guess within a factor of five will do"
        )
    return _matching("spring", patterns, springs)


def _explained(fit: RingingFit, values: Array) -> float:
    """The share of the measured power above the noise that the model accounts for."""
    fit.evaluate(values)
    excess = sum(window.power(fit.noise) - window.dof for window in fit.windows)
    left = sum((window.misfit**2 - 1) * window.dof for window in fit.windows)
    return max(1 - left / excess, 0.0)


def _checked_damping_ratio(fit: RingingFit, log: Log, names: Sequence[str]) -> float:
    """The rests' median damping ratio. Raises InputError unless what was fitted is ringing."""
    path = log.table.path
    if (explained := _explained(fit, fit.values)) < _LEAST_EXPLAINED:
        raise InputError(
            f"{path}: the robot's modes explain only {explained:.0%} of what the sensors show at "
            "rest, so it is no ringing that can be fitted. Friction in a motor that stands still "
            "hides ringing from its effort; for an IMU, check its `link`, `xyz` and `rpy`"
        )
    traces = [_trace(fit, window, names) for window in fit.windows]
    damping_ratio = float(np.median([trace.damping_ratio for trace in traces]))
    if damping_ratio > _MOST_DAMPING_RATIO:
        raise InputError(
            f"{path}: no ringing: the sensors settle within two swings, as under dry friction. "
            "Stop more briskly, or use an IMU near the tool"
        )
    decays = [math.tau * t.frequency * t.damping_ratio * np.ptp(t.time) for t in traces]
    if np.median(decays) < _LEAST_DECAY:
        raise InputError(
            f"{path}: no ringing: the tone at {traces[0].frequency:.3g} Hz does not die away, so "
            "something drives it, such as a fan, the mains or a servo that hunts"
        )
    return damping_ratio


def _undetermined(fit: RingingFit, log: Log, names: Sequence[str]) -> str:
    trace = _trace(fit, fit.windows[0], names)
    return (
        f"{log.table.path}: it rings at {trace.frequency:.3g} Hz where the description gives "
        f"{trace.nominal_frequency:.3g} Hz, but that determines no single stiffness. Log brisk "
        "moves to more poses, or name the spring in doubt, as in "
        f"--fit vibration,{fit.model.springs[0]}"
    )


def _reversing(fit: RingingFit) -> list[str]:
    """The gears with no described play whose load changes sign in most rests."""
    return [
        fit.model.model.coordinates[index].spring
        for index, half_play in fit.model.half_plays.items()
        if not half_play
        and np.mean([w.amplitudes[index] > abs(w.linearisation.x[index]) for w in fit.windows])
        > 0.5
    ]


def _added_payload(description: Description, windows: Sequence[Window]) -> float:
    payload = max(window.load[PAYLOAD_MASS] for window in windows)
    mass = sum(link.mass for link in description.links.values())
    return float(
        f"{max(np.multiply(_ADDED_PAYLOAD, [payload, mass]).max(), _LEAST_ADDED_PAYLOAD):.1g}"
    )


def _trace(fit: RingingFit, window: Window, names: Sequence[str]) -> Trace:
    pairs = zip(window.spectra, window.matches, strict=True)
    spectrum, match = max(pairs, key=lambda pair: pair[1].powers.sum())
    strongest = int(((match.modelled**2).sum(axis=1) / fit.noise[spectrum.signals] ** 2).argmax())
    mode = int(match.powers.argmax())
    pole = fit.ringing(window, fit.values).poles[mode]
    nominal = fit.ringing(window, np.zeros(len(fit.values))).poles[mode]
    rest = spectrum.rest
    return Trace(
        signal=names[spectrum.signals[strongest]],
        time=rest.start + rest.step * np.arange(len(rest)),
        measured=spectrum.in_time(spectrum.measured)[strongest],
        fitted=spectrum.in_time(match.modelled)[strongest],
        mode=mode + 1,
        frequency=abs(pole) / math.tau,
        nominal_frequency=abs(nominal) / math.tau,
        damping_ratio=-pole.real / abs(pole),
    )
