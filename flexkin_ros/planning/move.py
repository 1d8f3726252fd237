"""A move from rest to rest: a route, timed as fast as the limits allow and compensated."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import ConvergenceError, InputError
from flexkin_ros.planning.inertia import Inertia
from flexkin_ros.planning.limits import JointLimits
from flexkin_ros.planning.route import Route, is_steerable
from flexkin_ros.planning.settings import Settings
from flexkin_ros.planning.timing import Bound, Pace, Schedule, derivatives
from flexkin_ros.planning.tracer import Tracer
from flexkin_ros.planning.trajectory import Trajectory
from flexkin_ros.poses import pose_from_quaternion, quaternion_of

WIDTHS = (0.05, 0.03, 0.02)  # s: three averages make even the acceleration's curvature finite
_TURNING_RADIUS = 0.2  # of the robot's size: the TCP's limits also bound its turning at this radius
_RESERVE = 1.01  # on the time, so that the first try is mostly within the limits
_ATTEMPTS = 12
_SLOW_POINTS = 40  # windows in a move to one goal, beyond which the smoothing grows instead
_MAX_BOOST = 1e4  # on the TCP's speed, when a duration is given
_HOPELESS = 1.3  # times the duration; smoothing may still rescue a pace under this
_MAX_SMOOTHING = 0.6  # of a given duration


class Move:
    """Times one route. With `inertia` it compensates the forces of motion too."""

    def __init__(
        self,
        tracer: Tracer,
        route: Route,
        settings: Settings,
        limits: JointLimits,
        inertia: Inertia | None,
    ) -> None:
        self._tracer, self._route, self._inertia = tracer, route, inertia
        self._settings, self._limits = settings, limits
        self._load = tracer.model.pack_load(settings.payload)
        self._q, self._nodes = tracer.motors(route.states), pose_rows(route.poses)
        self._widths = np.array(WIDTHS)
        if inertia is not None:
            self._widths = np.array(inertia.tuned(WIDTHS, self._q[-1], self._load))
            if settings.motion == "joint" and not is_steerable(tracer, route):
                self._inertia = None  # near a singularity, the tuned smoothing has to do alone
        self._window = float(self._widths.sum())

    def quickest(self) -> tuple[Trajectory, Schedule]:
        """The move within the limits of the joints and the TCP."""
        pace, stretch = self._blended_pace(), _RESERVE
        for attempt in range(_ATTEMPTS):
            schedule = self._schedule(pace, stretch)
            # The route itself shows most of the haste, before any inverse kinematics.
            haste = tcp_haste(self._settings, schedule.times, schedule.follow(self._nodes[:, :3]))
            if haste <= 1:
                trajectory = self._trajectory(schedule)
                haste = self._limits.haste(trajectory)[0]
                if haste <= 1:
                    return trajectory, schedule
            stretch *= (haste * _RESERVE) ** (1 + attempt / 3)
        raise ConvergenceError(
            "no pace keeps the move within its limits; it may graze a singularity"
        )

    def lasting(self, duration: float) -> tuple[Trajectory, Schedule]:
        """The move in `duration` s, whatever the TCP's limits. Raises InputError past a joint's."""
        self._widths *= min(1, _MAX_SMOOTHING * duration / self._widths.sum())
        widths, limits = self._widths_for(duration), self._limits
        available, boost, problem = duration - widths.sum(), 1.0, ""
        for _ in range(_ATTEMPTS):
            while (
                pace := self._pace(boost, boost**2, limits)
            ).duration > available and boost < _MAX_BOOST:
                boost *= 1.2
            if pace.duration > _HOPELESS * available:
                problem = problem or f"the joints need about {pace.duration + self._window:.3g} s"
                break
            schedule = Schedule(pace, available / pace.duration, widths.tolist())
            trajectory = self._trajectory(schedule)
            haste, limit = self._limits.haste(trajectory)
            if haste <= 1:
                return trajectory, schedule
            problem = f"it is too fast for {limit}"
            if pace.duration > available:
                break
            # The pace knows nothing of the compensation's own motion, so it gets less to use.
            care = haste * _RESERVE * available / pace.duration
            limits = replace(
                limits, velocity=limits.velocity / care, acceleration=limits.acceleration / care**2
            )
        raise InputError(f"the move cannot be made in {duration:g} s: {problem}")

    def _blended_pace(self) -> Pace:
        """Slow enough for the smoothing to leave the path within `blend` of each via point.

        A sharp corner gets a pause, which costs less time than the gentler pace that a bend needs.
        """
        vias, pauses, gentleness = self._route.arrivals[:-1], np.zeros(len(self._q)), 1.0
        for _ in range(3 * _ATTEMPTS):
            pace = self._pace(1.0, gentleness, self._limits, pauses)
            excess = self._misses(pace) / self._settings.blend if len(vias) else np.zeros(0)
            if not (excess > 1).any():
                return pace
            sharp = (excess > 1) & pace.corners[vias]
            pauses[vias[sharp]] += self._widths.sum() / 10
            gentleness /= np.where(excess > 1, 1.1 * excess, 1)[~sharp].max(initial=1)
        raise ConvergenceError("no pace passes the via points closely enough; allow a wider blend")

    def _misses(self, pace: Pace) -> Array:
        """How far the smoothed path stays from each via point, in m."""
        schedule, vias = self._schedule(pace, _RESERVE), self._route.arrivals[:-1]
        positions = schedule.follow(self._nodes[:, :3])
        times = schedule.passages[vias, None] + np.linspace(0, schedule.window, 29)
        near = np.stack([np.interp(times, schedule.times, axis) for axis in positions.T], axis=-1)
        return distance_to_line(self._nodes[vias, :3], near)

    def _pace(
        self, swiftness: float, vigour: float, limits: JointLimits, pauses: Array | float = 0.0
    ) -> Pace:
        """With the TCP's limits on speed and acceleration scaled by these factors."""
        speed, acceleration = self._settings.speed * swiftness, self._settings.acceleration * vigour
        steps = np.diff(self._nodes, axis=0)
        turns = 2 * steps[:, 3:] * _TURNING_RADIUS * self._tracer.model.size
        bounds = [Bound(steps[:, :3], speed, acceleration), Bound(turns, speed, acceleration)]
        joints = zip(np.diff(self._q, axis=0).T, limits.velocity, limits.acceleration, strict=True)
        bounds += [Bound(step[:, None], *bound) for step, *bound in joints]
        return Pace(bounds, self._widths.sum(), pauses)

    def _widths_for(self, duration: float) -> Array:
        """A whole multiple, which keeps the tuning, so that a slow move needs few points."""
        if len(self._route.arrivals) > 1:
            return self._widths
        return self._widths * (1 + duration // (_SLOW_POINTS * self._widths.sum()))

    def _schedule(self, pace: Pace, stretch: float) -> Schedule:
        return Schedule(pace, stretch, self._widths_for(pace.duration * stretch).tolist())

    def _trajectory(self, schedule: Schedule) -> Trajectory:
        tracer, route, load = self._tracer, self._route, self._load
        states, is_point = schedule.follow(route.states), route.free_orientation
        if self._settings.motion == "line":
            states = tracer.reach_all(
                poses_of(schedule.follow(self._nodes)), is_point, states, load
            )
        elif self._inertia is not None:
            states = tracer.statics.solve_many(tracer.motors(states), load).state
        differentiate = functools.partial(derivatives, schedule.times)
        if self._inertia is not None:
            states = self._inertia.compensate(states, is_point, load, differentiate)
        q = tracer.motors(states)
        q[0], q[-1] = self._q[0], self._q[-1]
        return Trajectory(schedule.times, q, *differentiate(q))


def tcp_haste(settings: Settings, times: Array, positions: Array) -> float:
    """By what factor the TCP is too fast at these positions."""
    rate = np.diff(positions, axis=0) / np.diff(times)[:, None]
    acceleration = np.diff(rate, axis=0) / ((times[2:] - times[:-2]) / 2)[:, None]
    speed, push = (np.linalg.norm(rows, axis=1).max(initial=0) for rows in (rate, acceleration))
    return float(max(speed / settings.speed, np.sqrt(push / settings.acceleration)))


def distance_to_line(points: Array, lines: Array) -> Array:
    """The distance of each point from its own broken line, whose corners are a row of `lines`."""
    steps, offsets = np.diff(lines, axis=1), points[:, None] - lines[:, :-1]
    along = (offsets * steps).sum(axis=2) / np.maximum((steps**2).sum(axis=2), 1e-300)
    return np.linalg.norm(offsets - np.clip(along, 0, 1)[..., None] * steps, axis=2).min(axis=1)


def pose_rows(poses: Sequence[Array] | Array) -> Array:
    """Rows of position and quaternion, signed so that neighbours can be averaged."""
    turns = np.array([quaternion_of(pose) for pose in poses])
    flips = np.where((turns[1:] * turns[:-1]).sum(axis=1) < 0, -1, 1)
    turns[1:] *= np.cumprod(flips)[:, None]
    return np.hstack([np.asarray(poses)[:, :3, 3], turns])


def poses_of(rows: Array) -> Array:
    """The inverse of `pose_rows`."""
    return np.array([pose_from_quaternion(row[:3], row[3:]) for row in rows])
