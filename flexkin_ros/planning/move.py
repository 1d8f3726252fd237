"""A move from rest to rest: a route, timed as fast as the limits allow and compensated."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.settings import PlannerSettings
from flexkin_ros.errors import ConvergenceError, InputError
from flexkin_ros.planning.inertia import Inertia
from flexkin_ros.planning.limits import JointLimits
from flexkin_ros.planning.ranges import held_in_range
from flexkin_ros.planning.route import Route, is_steerable
from flexkin_ros.planning.timing import Bound, Pace, Schedule, derivatives
from flexkin_ros.planning.tracer import Tracer
from flexkin_ros.planning.trajectory import Trajectory
from flexkin_ros.poses import pose_from_quaternion, quaternion_of

WIDTHS = (0.05, 0.03, 0.02)  # s: three averages make even the acceleration's curvature finite
_TURNING_RADIUS = 0.2  # of the robot's size: the TCP's limits also bound its turning at this radius
_RESERVE = 1.01  # on the time, so that the first try is mostly within the limits
_ATTEMPTS = 12
_SLOW_POINTS = 40  # windows in a move to one goal, beyond which the smoothing grows instead
_PAUSE = 0.07  # of the smoothing window, added at a time to a corner that is cut too far
_MAX_BOOST = 1e4  # on the TCP's speed, when a duration is given
_HOPELESS = 1.3  # times the duration; smoothing may still rescue a pace under this
_MAX_SMOOTHING = 0.6  # of a given duration


class Move:
    """Times one route. With `inertia` it compensates the forces of motion too."""

    def __init__(
        self,
        tracer: Tracer,
        route: Route,
        settings: PlannerSettings,
        limits: JointLimits,
        load: Array,
        inertia: Inertia | None,
    ) -> None:
        self._tracer, self._route, self._inertia = tracer, route, inertia
        self._settings, self._limits = settings, limits
        self._load = load
        self._q, self._nodes = tracer.motors(route.states), pose_rows(route.poses)
        self._widths = np.array(WIDTHS)
        if inertia is not None:
            self._widths = np.array(inertia.tuned(WIDTHS, self._q[-1], self._load))
            if settings.motion == "joint" and not is_steerable(tracer, route, load):
                self._inertia = None  # near a singularity, the tuned smoothing has to do alone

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
        """The move in `duration` s, whatever the TCP's speed and acceleration. Raises InputError
        if the joints' limits or the blend do not allow it."""
        window = self._widths.sum()
        self._widths *= min(1, _MAX_SMOOTHING * duration / window)
        widths, limits, pauses = self._widths_for(duration), self._limits, np.zeros(len(self._q))
        available, boost, problem = duration - widths.sum(), 1.0, ""
        for _ in range(3 * _ATTEMPTS):
            pace = self._pace(boost, boost**2, limits, pauses)
            while pace.duration > available and boost < _MAX_BOOST:
                boost *= 1.2
                pace = self._pace(boost, boost**2, limits, pauses)
            if pace.duration > _HOPELESS * available:
                problem = problem or f"the joints need about {pace.duration + window:.3g} s"
                break
            schedule = Schedule(pace, available / pace.duration, widths.tolist())
            corners, bend = self._cutting(pace, schedule)
            if corners.size or bend > 1:
                problem = "it would cut a via point by more than the blend"
                if bend > 1:
                    break
                pauses[corners] += _PAUSE * widths.sum() * pace.duration / available
                continue
            trajectory = self._trajectory(schedule)
            haste, limit = self._limits.haste(trajectory)
            if haste <= 1:
                return trajectory, schedule
            problem = f"it is too fast for {limit}"
            if pace.duration > available:
                break
            # The pace knows nothing of the compensation's own motion, so it gets less to use.
            care = haste * _RESERVE * available / pace.duration
            velocity, acceleration = limits.velocity / care, limits.acceleration / care**2
            limits = replace(limits, velocity=velocity, acceleration=acceleration)
        raise InputError(f"the move cannot be made in {duration:g} s: {problem}")

    def _blended_pace(self) -> Pace:
        """Slow enough for the smoothing to leave the path within `blend` of each via point.

        A sharp corner gets a pause, which costs less time than the gentler pace that a bend needs.
        """
        pauses, gentleness = np.zeros(len(self._q)), 1.0
        for _ in range(3 * _ATTEMPTS):
            pace = self._pace(1.0, gentleness, self._limits, pauses)
            corners, bend = self._cutting(pace, self._schedule(pace, _RESERVE))
            if not corners.size and bend <= 1:
                return pace
            pauses[corners] += _PAUSE * self._widths.sum()
            gentleness /= 1.1 * bend if bend > 1 else 1
        raise ConvergenceError("no pace passes the via points closely enough; allow a wider blend")

    def _cutting(self, pace: Pace, schedule: Schedule) -> tuple[Array, float]:
        """The nodes of the sharp corners that are cut by more than the blend, and the worst miss
        of the other via points, in blends."""
        vias, positions = self._route.arrivals[:-1], schedule.follow(self._nodes[:, :3])
        times = schedule.passages[vias, None] + np.linspace(0, schedule.window, 29)
        near = np.stack([np.interp(times, schedule.times, axis) for axis in positions.T], axis=-1)
        excess = _distance_to_line(self._nodes[vias, :3], near) / self._settings.blend
        sharp = pace.corners[vias]
        return vias[sharp & (excess > 1)], float(excess[~sharp].max(initial=0))

    def _pace(self, swiftness: float, vigour: float, limits: JointLimits, pauses: Array) -> Pace:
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
            targets = poses_of(schedule.follow(self._nodes))
            states = tracer.reach_all(targets, is_point, states, load)
        elif self._inertia is not None:
            states = tracer.statics.solve_many(tracer.motors(states), load).state
        differentiate = functools.partial(derivatives, schedule.times)
        if self._inertia is not None:
            states = self._inertia.compensate(states, is_point, load, differentiate)
        q = tracer.motors(states)
        q[0], q[-1] = self._q[0], self._q[-1]
        q = np.where(tracer.needed, q, self._q[0])
        return held_in_range(Trajectory(schedule.times, q, *differentiate(q)), self._limits)


def tcp_haste(settings: PlannerSettings, times: Array, positions: Array) -> float:
    """By what factor the TCP is too fast at these positions."""
    rate = np.diff(positions, axis=0) / np.diff(times)[:, None]
    acceleration = np.diff(rate, axis=0) / ((times[2:] - times[:-2]) / 2)[:, None]
    speed, push = (np.linalg.norm(rows, axis=1).max(initial=0) for rows in (rate, acceleration))
    return float(max(speed / settings.speed, np.sqrt(push / settings.acceleration)))


def _distance_to_line(points: Array, lines: Array) -> Array:
    """The distance of each point from its own broken line, whose corners are a row of `lines`."""
    steps, offsets = np.diff(lines, axis=1), points[:, None] - lines[:, :-1]
    along = (offsets * steps).sum(axis=2) / np.maximum((steps**2).sum(axis=2), 1e-300)
    return np.linalg.norm(offsets - np.clip(along, 0, 1)[..., None] * steps, axis=2).min(axis=1)


def pose_rows(poses: Array) -> Array:
    """Rows of position and quaternion, signed so that neighbours can be averaged."""
    turns = np.array([quaternion_of(pose) for pose in poses])
    flips = np.where((turns[1:] * turns[:-1]).sum(axis=1) < 0, -1, 1)
    turns[1:] *= np.cumprod(flips)[:, None]
    return np.hstack([poses[:, :3, 3], turns])


def poses_of(rows: Array) -> Array:
    """The inverse of `pose_rows`."""
    return np.array([pose_from_quaternion(row[:3], row[3:]) for row in rows])
