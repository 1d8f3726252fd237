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
_LEAST_SHARE = 0.1  # of the residual's square, for a pattern to be reported
_LEAST_POSE_SHARE = 0.3  # likewise, for this broad kind
_LEAST_SIZE = 1e-6  # rad, or that share of the robot's size: below this is rounding
_FEWEST_DOF = 8  # residual degrees of freedom that it takes to tell a pattern from noise
_FEWEST_ROWS = 12  # rows are counted too, since the errors within one may be correlated
_JUMPS = 12  # moments at which a bumped instrument is looked for
_RANK_TOLERANCE = 1e-3  # of a unit column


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
    hyperparameters = fit.posterior.hyperparameters
    if all(
        noise <= _LEAST_SIZE * c.scale
        for c, noise in zip(channels, hyperparameters.noise, strict=True)
    ):
        return []
    if len(fitter.data) < _FEWEST_ROWS:
        return []
    test = _ScoreTest(fitter, fit)
    candidates = dict(_joint_effects(fitter, fit))
    drifts = _drifts(fitter, fit)
    names = fitter.predictor.description.actuated
    smooth = _smooth_effects(fitter, fit, test.residual_dof)
    found = []
    while candidates or drifts:
        trials = []
        for kind, effects in candidates.items():
            columns = test.whiten(effects)
            if test.share(columns) < _LEAST_SHARE:
                continue
            chosen = []
            if test.select(columns, smooth):
                chosen = test.select(columns, smooth[:, :0])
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
    if test.significant(smooth, 1, smooth[:, :0]):
        share = test.adjusted_share(smooth)
        if share > _LEAST_POSE_SHARE:
            found.append(Pattern(POSE, share))
    return found


class _ScoreTest:
    """F tests of further columns, on the least-squares problem with its priors as equations.

    For k more columns, F = (drop in the sum of squares / k) / (sum left / degrees of freedom left).
    The chance of a false alarm is shared among the tries, by Bonferroni's correction.
    """

    def __init__(self, fitter: Fitter, fit: Fit) -> None:
        self._fitter = fitter
        self._fit = fit
        free = fit.posterior.free
        prior_std = fit.posterior.hyperparameters.prior_std[free]
        self._prior_count = int(free.sum())
        design = self.whiten(fit.problem.jacobian[..., free] * prior_std)
        measured = len(design) - self._prior_count
        design[measured:] = np.eye(self._prior_count)
        self._basis = np.linalg.qr(design)[0]
        residual = self.whiten(np.nan_to_num(fit.problem.residual)[..., None])[:, 0]
        residual[measured:] = (fitter.regression.mean - fit.guess.values)[free] / prior_std
        self._residual = self._unexplained(residual)
        self._total = max(float(self._residual @ self._residual), 1e-30)
        self.residual_dof = float(fit.posterior.residual_dof.sum())

    def whiten(self, effects: Array) -> Array:
        """From effects on each row's residual to columns of this problem."""
        return _columns(self._fitter, self._fit, effects)

    def share(self, columns: Array) -> float:
        """The share of the first residual's square that the columns explain."""
        return float(np.sum((self._span(columns).T @ self._residual) ** 2)) / self._total

    def gain(self, columns: Array, given: Array) -> float:
        """The share that the columns add to those `given`."""
        return self.share(np.hstack([given, columns])) - self.share(given)

    def adjusted_share(self, columns: Array) -> float:
        """Their share, less what so many columns would explain of noise."""
        count = self._span(columns).shape[1]
        return self.share(columns) - self._share_left(columns) * count / (self.residual_dof - count)

    def significant(self, columns: Array, tries: int, given: Array) -> bool:
        """Whether the best of so many `tries` explains more, beside `given`, than noise would."""
        both = np.hstack([given, columns])
        count = self._span(both).shape[1] - self._span(given).shape[1]
        residual_dof = self.residual_dof - self._span(both).shape[1]
        if count < 1 or residual_dof < _FEWEST_DOF:
            return False
        ratio = self.gain(columns, given) / count / (self._share_left(both) / residual_dof)
        chance = special.fdtrc(count, residual_dof, max(ratio, 0))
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
        self.residual_dof -= span.shape[1]

    def _share_left(self, columns: Array) -> float:
        return max(self._residual @ self._residual / self._total - self.share(columns), 1e-12)

    def _unexplained(self, columns: Array) -> Array:
        return columns - self._basis @ (self._basis.T @ columns)

    def _span(self, columns: Array) -> Array:
        """An orthonormal basis of what the columns add."""
        lengths = np.linalg.norm(columns, axis=0)
        columns = columns[:, lengths > 0] / lengths[lengths > 0]
        vectors, sizes, _ = np.linalg.svd(self._unexplained(columns), full_matrices=False)
        return vectors[:, sizes > _RANK_TOLERANCE]


def _columns(fitter: Fitter, fit: Fit, effects: Array) -> Array:
    channels = fitter.regression.channels
    parts = whitened(fit.problem.residual, effects, channels, fit.posterior.hyperparameters)
    return np.vstack([*parts, np.zeros((fit.posterior.free.sum(), effects.shape[-1]))])


def _joint_effects(fitter: Fitter, fit: Fit) -> Iterator[tuple[str, Array]]:
    """For each kind of pattern, the effect of an offset in each joint that follows its sign."""
    description = fitter.predictor.description
    equilibria = fit.problem.equilibria

    def effect(signs: list[Array]) -> Array:
        parts = zip(equilibria, signs, strict=True)
        return np.sum(
            [row_equilibrium.by_motor * sign[:, None] for row_equilibrium, sign in parts], axis=0
        )

    yield TORQUE_SIGN, effect([loaded_sides(description, s.efforts, s.load) for s in equilibria])
    approaches = [
        row_equilibrium.approach
        for row_equilibrium in equilibria
        if row_equilibrium.approach is not None
    ]
    if len(approaches) == len(equilibria):
        yield APPROACH, effect(approaches)
    elif fitter.data.order_approach is not None:
        yield ROW_APPROACH, effect([fitter.data.order_approach])


def _smooth_effects(fitter: Fitter, fit: Fit, residual_dof: float) -> Array:
    """Columns like those of errors in the geometry, up to a third of the degrees of freedom."""
    model = fitter.predictor.statics.model
    angles = fitter.data.q / model.scale[model.actuated]
    trigonometric = [np.sin(angles), np.cos(angles)]
    motors = np.sum(
        [row_equilibrium.by_motor for row_equilibrium in fit.problem.equilibria], axis=0
    )
    readings = np.eye(motors.shape[1])[None, :, :3]
    groups = [
        [motors],
        [motors * wave[:, None] for wave in trigonometric],
        [readings * part[:, None, None] for part in np.hstack(trigonometric).T],
    ]
    effects = motors[..., :0]
    for group in groups:
        if (wider := np.dstack([effects, *group])).shape[-1] < residual_dof / 3:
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
    motors = np.sum(
        [row_equilibrium.by_motor for row_equilibrium in fit.problem.equilibria], axis=0
    )
    instants = np.quantile(elapsed, np.linspace(0, 1, _JUMPS + 2)[1:-1])
    shapes = [(readings, elapsed), (motors, elapsed)]
    shapes += [(readings, np.where(elapsed > instant, 1.0, 0.0)) for instant in instants]
    effects = (effect * (shape - shape.mean())[:, None, None] for effect, shape in shapes)
    return {TIME if dated else ROW_ORDER: [_columns(fitter, fit, effect) for effect in effects]}
