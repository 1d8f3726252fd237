"""Looks in the residual for what the model lacks: backlash, hysteresis and drift."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from flexkin_ros.arrays import Array
from flexkin_ros.identification.backlash import loaded_sides
from flexkin_ros.identification.fitting import Fit, Fitter
from flexkin_ros.identification.regression import whitened

TORQUE_SIGN = "torque sign"
APPROACH = "approach"
ROW_APPROACH = "approach from the previous row"
TIME = "time"
ROW_ORDER = "row order"
POSE = "joint positions"

_FALSE_ALARM = 1e-3  # the chance that noise alone shows a pattern of one kind
_LEAST_SHARE = 0.1  # of the residual's square, for a pattern to be worth a word
_LEAST_POSE_SHARE = 0.3  # likewise, for this broad kind
_LEAST_SIZE = 1e-6  # rad, or that share of the robot's size: below this is rounding
_FEWEST_SPARE = 8  # equations, to tell a pattern from noise
_FEWEST_ROWS = 12  # since the numbers of one row may well err together
_JUMPS = 12  # moments at which a bumped instrument is looked for


@dataclass(frozen=True)
class Pattern:
    """The residual follows `kind`, which would explain that `share` of its square."""

    kind: str
    share: float
    joints: tuple[str, ...] = ()


def patterns(fitter: Fitter, fit: Fit) -> list[Pattern]:
    """The patterns that are significant and large, the strongest first.

    Each is judged with the fitted unknowns free to move again, and with the stronger ones removed.
    Poses are often measured in order, so one that a smooth function of them explains is no proof.
    """
    channels = fitter.regression.channels
    beliefs = fit.posterior.beliefs
    if all(
        noise <= _LEAST_SIZE * c.scale for c, noise in zip(channels, beliefs.noise, strict=True)
    ):
        return []
    if len(fitter.data) < _FEWEST_ROWS:
        return []
    test = _ScoreTest(fitter, fit)
    candidates = dict(_joint_effects(fitter, fit))
    drifts = _drifts(fitter, fit)
    names = fitter.predictor.description.actuated
    smooth = _smooth_effects(fitter, fit, test.spare)
    found = []
    while candidates or drifts:
        trials = []
        for kind, effects in candidates.items():
            columns = test.whiten(effects)
            if test.share(columns) < _LEAST_SHARE:
                continue
            chosen = test.select(columns, smooth) and test.select(columns, smooth[:, :0])
            trials.append((kind, columns[:, chosen], tuple(names[k] for k in sorted(chosen))))
        for kind, shapes in drifts.items():
            best = max(shapes, key=test.share)
            if test.share(best) > _LEAST_SHARE and test.significant(best, len(shapes), smooth):
                trials.append((kind, best, ()))
        trials = [t for t in trials if test.gain(t[1], smooth) > _LEAST_SHARE / 2]
        if not trials:
            break
        kind, columns, joints = max(trials, key=lambda trial: test.share(trial[1]))
        if (share := test.share(columns)) < _LEAST_SHARE:
            break
        found.append(Pattern(kind, share, joints))
        test.remove(columns)
        candidates.pop(kind, None)
        drifts.pop(kind, None)
    if (
        test.significant(smooth, 1, smooth[:, :0])
        and (share := test.net(smooth)) > _LEAST_POSE_SHARE
    ):
        found.append(Pattern(POSE, share))
    return found


class _ScoreTest:
    """F tests of further columns, on the least-squares problem with its priors as equations."""

    def __init__(self, fitter: Fitter, fit: Fit) -> None:
        self._fitter = fitter
        self._fit = fit
        free = fit.posterior.free
        spread = fit.posterior.beliefs.spread[free]
        self._prior_count = int(free.sum())
        design = self.whiten(fit.problem.jacobian[..., free] * spread)
        measured = len(design) - self._prior_count
        design[measured:] = np.eye(self._prior_count)
        self._basis = np.linalg.qr(design)[0]
        residual = self.whiten(np.nan_to_num(fit.problem.residual)[..., None])[:, 0]
        residual[measured:] = (fitter.regression.mean - fit.guess.values)[free] / spread
        self._residual = self._unexplained(residual)
        self._total = max(float(self._residual @ self._residual), 1e-30)
        self.spare = float(fit.posterior.spare.sum())

    def whiten(self, effects: Array) -> Array:
        """From effects on each row's residual to columns of this problem."""
        return _columns(self._fitter, self._fit, effects)

    def share(self, columns: Array) -> float:
        """The share of the first residual's square that the columns explain."""
        return float(np.sum((self._span(columns).T @ self._residual) ** 2)) / self._total

    def gain(self, columns: Array, given: Array) -> float:
        """The share that the columns add to those `given`."""
        return self.share(np.hstack([given, columns])) - self.share(given)

    def net(self, columns: Array) -> float:
        """Their share, less what so many columns would explain of noise."""
        count = self._span(columns).shape[1]
        return self.share(columns) - self._left(columns) * count / (self.spare - count)

    def significant(self, columns: Array, tries: int, given: Array) -> bool:
        """Whether the best of so many `tries` explains more, beside `given`, than noise would."""
        both = np.hstack([given, columns])
        count = self._span(both).shape[1] - self._span(given).shape[1]
        spare = self.spare - self._span(both).shape[1]
        if count < 1 or spare < _FEWEST_SPARE:
            return False
        ratio = self.gain(columns, given) / count / (self._left(both) / spare)
        chance = special.fdtrc(count, spare, max(ratio, 0))
        return bool(chance < _FALSE_ALARM / tries)

    def select(self, columns: Array, given: Array) -> list[int]:
        """Forward selection of the columns that are significant beside those `given`."""
        chosen: list[int] = []
        count = columns.shape[1]
        while others := [k for k in range(count) if k not in chosen]:
            best = max(others, key=lambda k: self.share(np.hstack([given, columns[:, [k]]])))
            if not self.significant(columns[:, [best]], count, given):
                break
            given = np.hstack([given, columns[:, [best]]])
            chosen.append(best)
        return chosen

    def remove(self, columns: Array) -> None:
        """Count the columns as fitted from now on."""
        span = self._span(columns)
        self._basis = np.hstack([self._basis, span])
        self._residual = self._unexplained(self._residual)
        self.spare -= span.shape[1]

    def _left(self, columns: Array) -> float:
        return max(self._residual @ self._residual / self._total - self.share(columns), 1e-12)

    def _unexplained(self, columns: Array) -> Array:
        return columns - self._basis @ (self._basis.T @ columns)

    def _span(self, columns: Array) -> Array:
        """An orthonormal basis of what the columns add."""
        lengths = np.linalg.norm(columns, axis=0)
        columns = columns[:, lengths > 0] / lengths[lengths > 0]
        vectors, sizes, _ = np.linalg.svd(self._unexplained(columns), full_matrices=False)
        return vectors[:, sizes > 1e-3]


def _columns(fitter: Fitter, fit: Fit, effects: Array) -> Array:
    channels = fitter.regression.channels
    parts = whitened(fit.problem.residual, effects, channels, fit.posterior.beliefs)
    return np.vstack([*parts, np.zeros((fit.posterior.free.sum(), effects.shape[-1]))])


def _joint_effects(fitter: Fitter, fit: Fit) -> Iterator[tuple[str, Array]]:
    """For each kind of pattern, the effect of an offset in each joint that follows its sign."""
    description = fitter.predictor.description
    stances = fit.problem.stances

    def effect(signs: list[Array]) -> Array:
        parts = zip(stances, signs, strict=True)
        return np.sum([stance.by_motor * sign[:, None] for stance, sign in parts], axis=0)

    yield TORQUE_SIGN, effect([loaded_sides(description, s.efforts, s.load) for s in stances])
    approaches = [stance.approach for stance in stances if stance.approach is not None]
    if len(approaches) == len(stances):
        yield APPROACH, effect(approaches)
    elif fitter.data.order_approach is not None:
        yield ROW_APPROACH, effect([fitter.data.order_approach])


def _smooth_effects(fitter: Fitter, fit: Fit, spare: float) -> Array:
    """Columns like those of errors in the geometry, as many as the spare equations can bear."""
    model = fitter.predictor.statics.model
    angles = fitter.data.q / model.scale[model.actuated]
    waves = [np.sin(angles), np.cos(angles)]
    motors = np.sum([stance.by_motor for stance in fit.problem.stances], axis=0)
    readings = np.eye(motors.shape[1])[None, :, :3]
    groups = [
        [motors],
        [motors * wave[:, None] for wave in waves],
        [readings * part[:, None, None] for part in np.hstack(waves).T],
    ]
    effects = motors[..., :0]
    for group in groups:
        if (wider := np.dstack([effects, *group])).shape[-1] < spare / 3:
            effects = wider
    columns = _columns(fitter, fit, effects)
    return columns[:, columns.any(axis=0)]


def _drifts(fitter: Fitter, fit: Fit) -> dict[str, list[Array]]:
    """Columns for a steady drift of the readings or the joints, and for a jump of the readings."""
    data = fitter.data
    dated = data.time is not None and np.isfinite(data.time).all() and np.ptp(data.time) > 0
    time = data.time if dated and data.time is not None else data.rows
    if not np.ptp(time):
        return {}
    elapsed = (time - time.min()) / np.ptp(time)
    readings = np.tile(np.eye(fit.problem.residual.shape[1]), (len(data), 1, 1))
    motors = np.sum([stance.by_motor for stance in fit.problem.stances], axis=0)
    moments = np.quantile(elapsed, np.linspace(0, 1, _JUMPS + 2)[1:-1])
    shapes = [(readings, elapsed), (motors, elapsed)]
    shapes += [(readings, 1.0 * (elapsed > moment)) for moment in moments]
    effects = (effect * (shape - shape.mean())[:, None, None] for effect, shape in shapes)
    return {TIME if dated else ROW_ORDER: [_columns(fitter, fit, effect) for effect in effects]}
