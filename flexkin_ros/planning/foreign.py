"""Compensation of a joint trajectory that another planner made for the rigid robot."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.settings import PlannerSettings
from flexkin_ros.errors import InputError, SingularityError
from flexkin_ros.mechanics.inverse import NEAR_SEED
from flexkin_ros.planning.limits import JointLimits, generous_limits, joint_limits
from flexkin_ros.planning.outcome import Outcome
from flexkin_ros.planning.ranges import held_in_range, needed_range
from flexkin_ros.planning.refitting import refitted
from flexkin_ros.planning.route import blaming
from flexkin_ros.planning.timing import ease
from flexkin_ros.planning.tracer import Tracer
from flexkin_ros.planning.trajectory import Trajectory

if TYPE_CHECKING:
    from flexkin_ros.planning.efforts import Efforts
    from flexkin_ros.planning.inertia import Inertia

_FADE = 0.5  # s over which the correction sets in, unless that would exceed a limit
_FADE_GAIN = 1.01  # a longer fade is taken only if it shortens the trajectory by this factor
_START_SLACK = 0.05  # rad, beyond the correction itself, by which the first point may be elsewhere
_DEAD_RECKONING = 0.1  # s of its own speed by which a late first point may be further on
_CORNER_SPACING = 0.05  # s: over less, rounded positions show accelerations that are not there
_CHECKS_PER_INTERVAL = 16  # of the limits
# A joint's correction beyond NEAR_SEED plus this many times the largest deflection means that the
# robot is near a singularity.
_MOST_AMPLIFICATION = 3


@dataclass(frozen=True, eq=False)
class Compensation:
    """Corrects trajectories so that the tracer's model follows the rigid robot's poses.

    With `inertia` it compensates the forces of motion, and with `efforts` it keeps to their limits.
    If `cautious`, it keeps to the default limits of this package's controller.
    """

    tracer: Tracer
    settings: PlannerSettings
    load: Array
    inertia: Inertia | None = None
    efforts: Efforts | None = None
    cautious: bool = False

    @functools.cached_property
    def limits(self) -> JointLimits:
        """The stated limits, and where none is stated generous ones, unless it is `cautious`."""
        description = self.tracer.model.description
        defaulted = joint_limits if self.cautious else generous_limits
        return needed_range(description, defaulted(description))

    def apply(self, rigid: Trajectory, path: Array, start: Array | None) -> Outcome:
        """The corrected trajectory. `path` holds the rigid robot's poses along `rigid`.

        With `start`, the result begins there at time zero, which may add a first point.
        """
        correction = self._correction(rigid, path)
        notes = []
        if start is None:
            result = self._corrected(rigid, correction)
        else:
            if len(rigid.times) == 1 and rigid.duration < _FADE:
                rigid = _with_times(rigid, np.array([_FADE]))
                notes.append(f"The trajectory's only point is reached after {_FADE:g} s.")
            result = self._faded_in(rigid, correction, start)
        result = held_in_range(result, self.limits)
        if len(result.times) > len(path):
            path = np.concatenate([self._resting_poses(result.positions[:1]), path])
        return self.within_limits(Outcome(result, path, tuple(notes)))

    def within_limits(self, outcome: Outcome) -> Outcome:
        """With its times stretched, and a note that says so, if a limit needs that."""
        given = outcome.trajectory
        stretch, limit = self.limit_ratio(given)
        if stretch <= 1 + 1e-9:
            return outcome
        note = (
            f"The times are stretched by {100 * (stretch - 1):.3g} %, from "
            f"{given.duration:.4g} s to {stretch * given.duration:.4g} s, to keep to {limit}."
        )
        return Outcome(slowed(given, stretch), outcome.path, (*outcome.notes, note))

    def limit_ratio(self, trajectory: Trajectory) -> tuple[float, str]:
        """By what factor the trajectory is too fast, and the limit that says so."""
        kinematic = self._kinematic_ratio(trajectory)
        if self.efforts is None:
            return kinematic
        return max(kinematic, self.efforts.limit_ratio(trajectory, self.load))

    def _resting_poses(self, q: Array) -> Array:
        return self.tracer.statics.solve_many(q, self.load).tcp

    def _correction(self, rigid: Trajectory, path: Array) -> Array:
        """What to add to each row of joint positions."""
        tracer = self.tracer
        times = rigid.times
        q = rigid.positions
        if self.settings.compensation == "off":
            tracer.inverse.followers.check_path(
                tracer.statics.solve_many(q, self.load).state, self.load
            )
            return np.zeros(q.shape)
        is_point = self.settings.position_only
        states = tracer.statics.solve_many(q, self.load).state
        first = len(q) - 1 if self.settings.compensation == "goal" else 0
        for k in range(first, len(q)):
            with blaming(f"point {k + 1}"):
                states[k] = self._corrected_state(path[k], states[k])
        if self.inertia is not None:
            differentiate = functools.partial(_derivatives, times)
            states = self.inertia.compensate(states, is_point, self.load, differentiate)
        tracer.inverse.followers.check_path(states, self.load)
        correction = (tracer.motors(states) - q) * tracer.needed
        if first:  # only the goal is corrected, and that sets in over the whole trajectory
            share = ease(times - times[0], times[-1] - times[0])[0]
            return np.outer(share, correction[-1])
        return correction

    def _corrected(self, rigid: Trajectory, correction: Array) -> Trajectory:
        result = _added(rigid, correction, *_derivatives(rigid.times, correction))
        return refitted(result, self.limits)

    def _corrected_state(self, pose: Array, sagging: Array) -> Array:
        """The state near `sagging` whose TCP is at `pose`. Raises SingularityError."""
        tracer = self.tracer
        model = tracer.model
        state = tracer.reach(pose, self.settings.position_only, sagging, self.load)
        deflection = np.abs(sagging[model.elastic] / model.scale[model.elastic]).max(initial=0)
        change = np.abs(tracer.motors(state - sagging) / tracer.inverse.scale)
        if change.max() > NEAR_SEED + _MOST_AMPLIFICATION * deflection:
            raise SingularityError("it is too near a singularity to be compensated")
        return state

    def _faded_in(self, rigid: Trajectory, correction: Array, start: Array) -> Trajectory:
        """The corrected trajectory from `start`, with the shortest fade that costs no time."""
        if rigid.times[0] > 0:
            rigid = _with_lead_in(rigid, start - correction[0])
            correction = np.vstack([correction[0], correction])
        offset = start - rigid.positions[0] - correction[0]
        allowed = np.abs(correction[0]) + _START_SLACK * self.tracer.inverse.scale
        if (np.abs(offset) > allowed).any():
            k = (np.abs(offset) / allowed).argmax()
            raise InputError(
                f"the trajectory does not start where the robot is: '{self.limits.names[k]}' is "
                f"at {start[k]:.4g}, not {rigid.positions[0, k]:.4g}"
            )
        corrected = self._corrected(rigid, correction)
        fades = [min(_FADE, rigid.duration)]
        while fades[-1] < rigid.duration:
            fades.append(min(2 * fades[-1], rigid.duration))
        best = corrected
        least = np.inf
        for fade in fades:
            share, rate, acceleration = ease(rigid.times, fade)
            parts = [np.outer(part, offset) for part in (1 - share, -rate, -acceleration)]
            candidate = _added(corrected, *parts)
            stretch = self._kinematic_ratio(candidate)[0]
            if stretch * _FADE_GAIN < least:
                best = candidate
                least = stretch
            if least <= _FADE_GAIN:
                break
        return best

    def _kinematic_ratio(self, trajectory: Trajectory) -> tuple[float, str]:
        _, rate, acceleration = trajectory.sample(trajectory.fine_times(_CHECKS_PER_INTERVAL))
        if trajectory.given == 1:
            acceleration = _corner_accelerations(trajectory)
        ratios = {
            "velocity": np.abs(rate).max(axis=0) / self.limits.velocity,
            "acceleration": np.sqrt(np.abs(acceleration).max(axis=0) / self.limits.acceleration),
        }
        kind = max(ratios, key=lambda kind: ratios[kind].max())
        k = ratios[kind].argmax()
        name = self.limits.names[k]
        limit = f"the {kind} limit of '{name}'"
        if not 0 < self.tracer.model.description.limit(kind)[k] < np.inf:
            value = getattr(self.limits, kind)[k]
            limit = f"the default {kind} of {value:.3g} for '{name}', which states no limit"
        return float(ratios[kind][k]), limit


def slowed(trajectory: Trajectory, stretch: float) -> Trajectory:
    """The same points, at times that are `stretch` times later."""
    rows = [values / stretch**order for order, values in enumerate(_given_rows(trajectory))]
    return Trajectory(trajectory.times * stretch, *rows)


def _given_rows(trajectory: Trajectory) -> tuple[Array, ...]:
    rows = (trajectory.positions, trajectory.velocities, trajectory.accelerations)
    return rows[: trajectory.given]


def _with_times(trajectory: Trajectory, times: Array) -> Trajectory:
    return Trajectory(times, *_given_rows(trajectory))


def _added(trajectory: Trajectory, *changes: Array) -> Trajectory:
    """With changes to its positions, and to those of its rates that it was given."""
    pairs = zip(_given_rows(trajectory), changes, strict=False)
    return Trajectory(trajectory.times, *(rows + change for rows, change in pairs))


def _with_lead_in(rigid: Trajectory, near: Array) -> Trajectory:
    """With a point of rest at time zero, as close to `near` as the first point's speed explains."""
    first = rigid.positions[0]
    earlier = first - rigid.velocities[0] * min(rigid.times[0], _DEAD_RECKONING)
    origin = np.clip(near, np.minimum(first, earlier), np.maximum(first, earlier))
    rest = np.zeros(len(first))
    pairs = zip((origin, rest, rest), _given_rows(rigid), strict=False)
    return Trajectory(np.insert(rigid.times, 0, 0), *(np.vstack(pair) for pair in pairs))


def _corner_accelerations(trajectory: Trajectory) -> Array:
    """What a broken line needs at its corners, however it is rounded."""
    slots = np.floor((trajectory.times - trajectory.times[0]) / _CORNER_SPACING + 1e-9)
    kept = np.unique(slots, return_index=True)[1]
    return _derivatives(trajectory.times[kept], trajectory.positions[kept])[1]


def _derivatives(times: Array, rows: Array) -> tuple[Array, Array]:
    """Rate and acceleration of unevenly spaced rows, taken as zero at both ends.

    They are those of the parabola through each row and its two neighbours.
    """
    rate = np.zeros(rows.shape)
    acceleration = np.zeros(rows.shape)
    steps = np.diff(times)[:, None]
    slopes = np.diff(rows, axis=0) / steps
    before = steps[:-1]
    after = steps[1:]
    rate[1:-1] = (slopes[:-1] * after + slopes[1:] * before) / (before + after)
    acceleration[1:-1] = 2 * np.diff(slopes, axis=0) / (before + after)
    return rate, acceleration
