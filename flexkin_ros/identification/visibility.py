"""Which unknowns cannot be identified, since an offset absorbs nearly all of their effect.

A constant sag moves every measured point alike, and so does a shift of the instrument. What tells
them apart is then a second-order effect, which any fault of the model outweighs. Least squares
would trade metres of one against the other to explain a millimetre, so such unknowns are held.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.identification.prediction import FRAME_ROLES, Predictor
from flexkin_ros.identification.regression import Channel, Hyperparameters, Linearisation, whitened

# The roles whose unknowns add a constant to the readings, and can so stand in for another's effect.
_FRAMES = (*FRAME_ROLES, "zero")
_OFFSETS = (*_FRAMES, "tool", "marker", "sensor")
# For each role, the sets of roles that are projected out of it, in turn.
_ABSORBERS = {
    "stiffness": (_FRAMES, _OFFSETS),
    "mass": (_FRAMES, _OFFSETS),
    "backlash": (_FRAMES, _OFFSETS),
    "tool": (_FRAMES,),
}
HIDDEN = 0.03  # the visible share of an effect that counts as absorbed
_NO_EFFECT = 1e-5  # of the largest effect of a change of geometry
_NO_SAG = 2e-5  # rad, or that share of the robot's size, from a spring that is very soft
_RIDGE = 1e-3  # an absorber may move a thousand times as far as the effect that it absorbs


@dataclass(frozen=True, eq=False)
class Visibility:
    """For each unknown, the RMS over the rows of its `whole` effect and of the `visible` part that
    no offset absorbs, in units of the noise. Column k of `absorbed` holds the steps of the offsets
    that stand in for a unit step of unknown k."""

    whole: Array
    visible: Array
    absorbed: Array

    @property
    def share(self) -> Array:
        """The visible share of each effect. It is 1 where there is no effect to hide."""
        return np.divide(self.visible, self.whole, np.ones_like(self.whole), where=self.whole > 0)


def visibility(
    residual: Array,
    jacobian: Array,
    roles: Array,
    channels: list[Channel],
    hyperparameters: Hyperparameters,
) -> Visibility:
    """Project the offsets' effects out of those of the springs, masses, plays and the tool."""
    design = np.vstack(whitened(residual, jacobian, channels, hyperparameters))
    lengths = np.linalg.norm(design, axis=0)
    visible = lengths.copy()
    absorbed = np.zeros((len(roles), len(roles)))
    for role, stages in _ABSORBERS.items():
        for absorbing in stages:
            own = (roles == role) & (visible > HIDDEN * lengths)
            others = np.isin(roles, absorbing) & (lengths > 0)
            if not own.any() or not others.any():
                continue
            basis = design[:, others] / lengths[others]
            normal = basis.T @ basis + _RIDGE**2 * np.eye(others.sum())
            steps = np.linalg.solve(normal, basis.T @ design[:, own])
            visible[own] = np.linalg.norm(design[:, own] - basis @ steps, axis=0)
            absorbed[np.ix_(others, own)] = steps / lengths[others, None]
    rows = len(residual) ** 0.5
    return Visibility(lengths / rows, visible / rows, absorbed)


def unloaded_springs(
    predictor: Predictor, problem: Linearisation, channels: list[Channel]
) -> Array:
    """Marks the springs that the description lacks and that no row loads, as a vertical axis's.

    Once other springs have tilted such an axis, a trace of load could make it absurdly soft.
    """
    softest = np.array([u.prior_std if not u.mean else np.inf for u in predictor.unknowns])
    largest = np.abs(_in_radians(problem, channels)).max(axis=0)
    return (predictor.roles == "stiffness") & (largest < _NO_SAG / softest)


@dataclass(frozen=True, eq=False)
class Redundancy:
    """Combinations of placements that cancel in the rigid robot, as the tilts of the stages of a
    telescope do. The `directions` are columns, and `amounts` finds how much of each a step has."""

    directions: Array
    amounts: Array

    @classmethod
    def of(cls, predictor: Predictor, rigid: Linearisation, channels: list[Channel]) -> Redundancy:
        """From the derivatives of the robot without its springs."""
        geometry = predictor.roles == "geometry"
        placing = geometry | np.isin(predictor.roles, _OFFSETS)
        scales = predictor.scales
        design = (_in_radians(rigid, channels) * scales)[:, placing]
        squares, vectors = np.linalg.eigh(design.T @ design)
        null = np.zeros((len(scales), np.sum(squares < _NO_EFFECT**2 * squares[-1])))
        null[placing] = vectors[:, : null.shape[1]]
        # Some combinations are of the offsets alone; those are left as they are.
        left, sizes, right = np.linalg.svd(null * geometry[:, None], full_matrices=False)
        kept = sizes > HIDDEN
        return cls(scales[:, None] * (null @ right[kept].T / sizes[kept]), left[:, kept].T / scales)

    def hide(self, jacobian: Array) -> Array:
        """Derivatives in which those combinations have no effect, so that the priors hold them."""
        return jacobian - jacobian @ self.directions @ self.amounts


def _in_radians(problem: Linearisation, channels: list[Channel]) -> Array:
    """A row of derivatives for each measured number, with lengths over the robot's size."""
    scales = np.array([channel.scale for channel in channels])
    even = Hyperparameters(np.zeros(0), scales, np.ones((len(problem.residual), len(channels))))
    return np.vstack(whitened(problem.residual, problem.jacobian, channels, even))
