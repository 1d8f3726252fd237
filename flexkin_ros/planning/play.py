"""Backlash along a trajectory: which flank each link needs, and how its motor gets there.

A robot with play whose motors are at q - h s stands exactly as a tight one does at q, where h is
half the play and s, from -1 to 1, is where each link is within it. So moves are planned for the
tight robot, and -h s(t) is added to them afterwards.

The code calls s the *side*, and the direction in which a joint last moved its *approach*. A
*take-up* is a slow last motion, in which a motor closes the play behind a link that has stopped.
"""

from __future__ import annotations

import collections
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.mechanics.backlash import resting_sides
from flexkin_ros.mechanics.inverse_dynamics import InverseDynamics
from flexkin_ros.mechanics.link_friction import link_frictions
from flexkin_ros.mechanics.loads import PAYLOAD_MASS
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.planning.limits import JointLimits
from flexkin_ros.planning.outcome import Outcome
from flexkin_ros.planning.timing import EASE_ACCELERATION, EASE_SPEED, ease
from flexkin_ros.planning.trajectory import Trajectory

# Shares of a joint's limits that are kept for crossing its play.
_SPEED_SHARE = 0.05
_ACCELERATION_SHARE = 0.15
_SHORTEST_CROSSING = 0.04  # s: a quicker one only hammers the gear, and no servo follows it
_POINTS_PER_CROSSING = 4
_TAKE_UP_POINTS = 8
# Distances, as shares of h.
_LEAST_REVERSAL = 0.05  # a joint that goes back by less has not reversed
_LEAST_THROW = 0.25  # a link that braking leaves further from its place gets a final take-up
_SAME_PLACE = 0.5  # a motor this near to where a plan left it has not moved since
_REMEMBERED_RESTS = 16  # starts and ends of plans, not all of which are carried out
_SETTLING_PASSES = 50  # each at least halves the error of the start's sides
_FORECAST_NOTE = "The forecast leaves out backlash; on the way, a link may be off by its play."


def tight(description: Description) -> Description:
    """The same robot with no play in the joints that plans move."""
    joints = dict(description.joints)
    for name in description.actuated:
        joints[name] = replace(joints[name], backlash=0.0)
    return replace(description, joints=joints)


class _Rest(NamedTuple):
    """Where a plan left the motors, from which side, and how far the links had got that way."""

    place: Array
    approach: Array
    furthest: Array


class PlayCompensation:
    """For one robot. `flexible` and `rigid` solve its `tight` form, whose loads this class takes.

    It remembers from which side its plans reach their goals.
    """

    def __init__(self, description: Description, flexible: Statics, rigid: Statics) -> None:
        self._description = description
        self._flexible = flexible
        self._rigid = rigid
        self._dynamics = InverseDynamics(rigid)
        joints = [description.joints[name] for name in description.actuated]
        self._half_play = np.array([joint.backlash / 2 for joint in joints])
        self._half_play *= np.isin(description.actuated, description.needed)
        self._rotor_inertia = np.array([j.drive.motor_inertia * j.drive.ratio**2 for j in joints])
        self._rotor_damping = np.array([j.drive.motor_damping * j.drive.ratio**2 for j in joints])
        self._rests: collections.deque[_Rest] = collections.deque(maxlen=_REMEMBERED_RESTS)

    def reserved(self, limits: JointLimits) -> JointLimits:
        """The limits less what crossing the play may add."""
        has_play = self._half_play > 0
        return replace(
            limits,
            velocity=limits.velocity * (1 - _SPEED_SHARE * has_play),
            acceleration=limits.acceleration * (1 - _ACCELERATION_SHARE * has_play),
        )

    def approach_at(self, q: Array, rate: Array) -> Array:
        """Which way each joint moves, or came to `q` in a recent plan; 0 where that is unknown."""
        approach = np.zeros(len(q))
        for place, known, _ in self._rests:
            approach = np.where(np.abs(place - q) < _SAME_PLACE * self._half_play, known, approach)
        return np.where(rate == 0, approach, np.sign(rate))

    def tightened(self, q: Array, approach: Array, load: Array) -> Array:
        """Where the tight robot's motors are, for the pose that the real one has at `q`."""
        friction = self._friction(load)
        found = q
        for _ in range(_SETTLING_PASSES):
            before = found
            efforts = self._flexible.solve(found, load).efforts
            found = q + self._half_play * resting_sides(-efforts, friction, approach)
            if np.abs(found - before).max() < 1e-12:
                break
        return found

    def apply(
        self,
        outcome: Outcome,
        start: Array | None,
        approach: Array,
        load: Array,
        limits: JointLimits,
        take_up: float | None = None,
    ) -> Outcome:
        """A move of the tight robot as the real one must make it, from the command `start`.

        With no `start`, it begins with the play already taken up. A last take-up of the play
        adds the time `take_up` in s; by default as long as it needs, which may be none.
        """
        trajectory = outcome.trajectory
        links = outcome.nominal or trajectory
        times = trajectory.times
        friction = self._friction(load)
        approaches = self._approaches(links.positions, approach, is_free=start is None)
        furthest = self._accumulate_reversals(approaches, links.positions, start)
        holding = self._flexible.solve_many(links.positions, load).efforts
        sides = resting_sides(-holding - self._inertial_efforts(links, load), friction, approaches)
        final_sides = resting_sides(-holding[-1], friction, approaches[-1])
        sides[-1] = final_sides
        if start is not None:
            offset = trajectory.positions[0] - start
            np.divide(offset, self._half_play, out=sides[0], where=self._half_play > 0)
        crossing = self._crossing_times(times, limits)
        take_up_times = np.maximum(self._take_up_times(trajectory.positions[-1], load), crossing)
        if take_up != 0 and not trajectory.velocities[-1].any():
            # A load of twice the friction or more brings a link back to its flank by itself.
            is_unloaded = np.abs(holding[-1]) < 2 * friction
            for k in np.flatnonzero(is_unloaded & (self._half_play > 0)):
                _stay_where_thrown(sides[:, k], times > times[-1] - take_up_times[k] - crossing[k])
        rows = np.array([trajectory.positions, trajectory.velocities, trajectory.accelerations])
        rows -= self._half_play * _smoothed(times, sides, crossing)
        if start is not None:
            rows[0, 0] = start
        result = replace(outcome, trajectory=Trajectory(times, *rows[: trajectory.given]))
        if outcome.forecast is not None:
            result = replace(result, notes=(*result.notes, _FORECAST_NOTE))
        remaining = self._half_play * (sides[-1] - final_sides)
        take_up = take_up or take_up_times[remaining != 0].max(initial=0)
        if take_up:
            result = _taken_up(result, remaining, take_up)
        if start is not None and not trajectory.velocities[0].any():
            self._rests.append(
                _Rest(start.copy(), approach, self._furthest_at(start, links.positions[0]))
            )
        self._rests.append(_Rest(result.trajectory.positions[-1].copy(), approaches[-1], furthest))
        return result

    def _furthest_at(self, start: Array | None, link: Array) -> Array:
        """How far each link had got when a plan left its motor at `start`, or else `link`."""
        if start is None:
            return link
        for place, _, furthest in self._rests:
            link = np.where(np.abs(place - start) < _SAME_PLACE * self._half_play, furthest, link)
        return link

    def _accumulate_reversals(self, approaches: Array, links: Array, start: Array | None) -> Array:
        """Reverse the `approaches` of joints whose small steps back have added up to a reversal.

        Returns how far each link has got in its last direction.
        """
        furthest = self._furthest_at(start, links[0])
        back = approaches[-1] * (furthest - links[-1])
        keeps_direction = (approaches == approaches[0]).all(axis=0)
        goes_back = approaches[-1] * (links[-1] - links[0]) < 0
        has_reversed = keeps_direction & goes_back & (back > _LEAST_REVERSAL * self._half_play)
        approaches[1:, has_reversed] *= -1
        return np.where(keeps_direction & ~has_reversed & (back > 0), furthest, links[-1])

    def _friction(self, load: Array) -> Array:
        return link_frictions(self._description, float(load[PAYLOAD_MASS]))

    def _inertial_efforts(self, trajectory: Trajectory, load: Array) -> Array:
        """What motion adds to the efforts on the links' side of the gears."""
        q = trajectory.positions
        rate = trajectory.velocities
        acceleration = trajectory.accelerations
        efforts = self._dynamics.efforts(q, rate, acceleration, load)
        efforts -= self._rigid.solve_many(q, load).efforts
        return efforts - self._rotor_inertia * acceleration - self._rotor_damping * rate

    def _approaches(self, q: Array, first: Array, is_free: bool) -> Array:
        """Which way each joint goes at each row. If `is_free`, it starts as it goes on."""
        approaches = np.tile(first, (len(q), 1))
        for k in np.flatnonzero(self._half_play):
            for row, direction in _reversals(
                q[:, k].tolist(), _LEAST_REVERSAL * self._half_play[k]
            ):
                approaches[row + 1 :, k] = direction
                if is_free and not approaches[0, k]:
                    approaches[:, k] = direction
        return approaches

    def _crossing_times(self, times: Array, limits: JointLimits) -> Array:
        """For each joint, in s: so long that no pattern of sides exceeds the reserved shares.

        A crossing of 2 h in the time T peaks at 2 h EASE_SPEED / T and 2 h EASE_ACCELERATION / T².
        Two that overlap can double the acceleration.
        """
        for_speed = 2 * EASE_SPEED * self._half_play / (_SPEED_SHARE * limits.velocity)
        acceleration = _ACCELERATION_SHARE * limits.acceleration
        for_acceleration = np.sqrt(4 * EASE_ACCELERATION * self._half_play / acceleration)
        spacing = np.median(np.diff(times)) if len(times) > 1 else 0.0
        shortest = max(_SHORTEST_CROSSING, _POINTS_PER_CROSSING * min(spacing, _SHORTEST_CROSSING))
        return np.maximum(np.maximum(for_speed, for_acceleration), shortest)

    def _take_up_times(self, q: Array, load: Array) -> Array:
        """For each joint at rest at `q`, the time in s for a take-up that does not throw its link.

        Friction f alone must stop the inertia I, so T = √(2 h EASE_ACCELERATION I / f).
        """
        count = len(q)
        rows = np.tile(q, (count, 1))
        # A unit acceleration of each joint in turn gives the diagonal of the mass matrix.
        probe = Trajectory(np.arange(count), rows, np.zeros(rows.shape), np.eye(count))
        inertia = np.abs(np.diag(self._inertial_efforts(probe, load)))
        return np.sqrt(EASE_ACCELERATION * 2 * self._half_play * inertia / self._friction(load))


def _taken_up(outcome: Outcome, travel: Array, duration: float) -> Outcome:
    """With a last `travel` of the motors, in `duration` s.

    A link that braking threw forward stays there, and is met by its motor. One that had too much
    friction for that is pushed to the same place, so the goal does not depend on the friction.
    """
    trajectory = outcome.trajectory
    elapsed = np.linspace(0, duration, _TAKE_UP_POINTS + 1)[1:]
    added = np.array([np.outer(part, travel) for part in ease(elapsed, duration)])
    added[0] += trajectory.positions[-1]
    rows = np.array([trajectory.positions, trajectory.velocities, trajectory.accelerations])
    rows = np.concatenate([rows, added], axis=1)[: trajectory.given]
    times = np.append(trajectory.times, trajectory.duration + elapsed)
    path = np.concatenate([outcome.path, outcome.path[[-1] * _TAKE_UP_POINTS]])
    return replace(outcome, trajectory=Trajectory(times, *rows), path=path, nominal=None)


def _reversals(path: list[float], least: float) -> list[tuple[int, int]]:
    """The rows from which a joint sets out, by over `least`, in a new direction; and which."""
    turns: list[tuple[int, int]] = []
    direction = 0
    extreme = 0
    for row, position in enumerate(path):
        travel = position - path[extreme]
        if travel * direction >= 0 and direction:
            extreme = row
        elif abs(travel) > least:
            direction = 1 if travel > 0 else -1
            # Before its first turn a joint may have waited, so it sets out just before this row.
            turns.append((extreme if turns else max(row - 2, 0), direction))
            extreme = row
    return turns


def _stay_where_thrown(sides: Array, is_late: Array) -> None:
    """Keep the side that braking gives, where it ends too late to cross back before arrival."""
    distance = np.abs(sides - sides[-1]) * is_late
    if distance.max() > _LEAST_THROW:
        row = int(distance.argmax())
        sides[row:] = sides[row]


def _smoothed(times: Array, sides: Array, crossing: Array) -> Array:
    """Value, rate and acceleration of the sides, each step eased over its joint's `crossing`.

    Steps near the ends are moved inwards, so that the result rests there.
    """
    result = np.zeros((3, *sides.shape))
    around = np.pad(np.diff(times), 1, constant_values=1e-9)
    gaps = np.maximum(around[:-1], around[1:])
    middles = (times[:-1] + times[1:]) / 2
    for k, steps in enumerate(np.diff(sides, axis=0).T):
        width = min(crossing[k], times[-1] - times[0])
        begins = np.clip(middles - width / 2, times[0], times[-1] - width)
        done = np.zeros(len(times))
        for row in np.flatnonzero(steps):
            first, end = np.searchsorted(times[:-1], [begins[row], begins[row] + width])
            eased = np.array(ease(times[first:end] - begins[row], width))
            result[:, first:end, k] += steps[row] * eased
            done[end] += steps[row]
        result[0, :, k] += sides[0, k] + np.cumsum(done)
        # A curve would carry the rates of a brief crossing far out into a long gap beside it.
        result[1:, :, k] *= np.minimum(1, crossing[k] / (2 * gaps)) ** 2
    return result
