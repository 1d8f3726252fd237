"""A move from rest to rest: a route, timed as fast as the limits allow and compensated."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.settings import PlannerSettings
from flexkin_ros.errors import ConvergenceError, InputError
from flexkin_ros.planning.geometry import TURNING_RADIUS, distance_to_lines, pose_rows, poses_of
from flexkin_ros.planning.limits import JointLimits
from flexkin_ros.planning.ranges import held_in_range
from flexkin_ros.planning.route import Route
from flexkin_ros.planning.timing import Bound, Pace, Schedule, derivatives
from flexkin_ros.planning.tracer import Tracer
from flexkin_ros.planning.trajectory import Trajectory

if TYPE_CHECKING:
    from flexkin_ros.planning.efforts import Efforts
    from flexkin_ros.planning.inertia import Inertia

# In s. After three averages, even the acceleration's second derivative is finite.
SMOOTHING_WIDTHS = (0.05, 0.03, 0.02)
MAX_SMOOTHING = 0.6  # share of a given duration that the averages may take
TIME_RESERVE = 1.01  # factor on a pace's time, so that the first try is mostly within the limits
_STRETCH_ATTEMPTS = 12
_STRETCH_GROWTH = 3  # attempts after which the exponent of a stretch has grown by one
_PACE_ATTEMPTS = 36
_MOST_WINDOWS = 40  # smoothing windows in a move to one goal, beyond which the window grows instead
_PAUSE_STEP = 0.07  # share of the window that is added to the pause at a corner that is cut too far
_BEND_RESERVE = 1.1  # factor on the reduction of acceleration that a bend seems to need
_SPEED_STEP = 1.2  # factor by which the TCP's speed is raised until a duration is met
_MAX_SPEED_SCALE = 1e4
# A pace that takes up to this multiple of the time available may keep to the limits once smoothed.
_MOST_OVERRUN = 1.3
_VIA_SAMPLES = 29  # of the smoothed path, around each via point


@dataclass(frozen=True, eq=False)
class Move:
    """Times one route, with moving averages of these `widths` (s).

    With `inertia` it compensates the forces of motion, and with `efforts` it keeps to their limits.
    """

    tracer: Tracer
    route: Route
    settings: PlannerSettings
    limits: JointLimits
    load: Array
    widths: Sequence[float] = SMOOTHING_WIDTHS
    inertia: Inertia | None = None
    efforts: Efforts | None = None

    def timed(self, duration: float | None) -> tuple[Trajectory, Schedule]:
        """The quickest move, or the one that lasts `duration` s."""
        return self._quickest() if duration is None else self._lasting(duration)

    def intended(self, schedule: Schedule) -> Array:
        """The poses that the TCP is meant to have at the schedule's times."""
        if self.settings.motion == "line":
            return poses_of(schedule.follow(self._node_poses))
        return self.tracer.statics.solve_many(schedule.follow(self._node_motors), self.load).tcp

    @functools.cached_property
    def travel(self) -> tuple[Array, Array]:
        """What the TCP's limits bound, in m at each node: its position, and its turn at a lever."""
        lever = TURNING_RADIUS * self.tracer.model.size
        # A quaternion changes by half the angle.
        return self._node_poses[:, :3], 2 * lever * self._node_poses[:, 3:]

    @functools.cached_property
    def _node_motors(self) -> Array:
        return self.tracer.motors(self.route.states)

    @functools.cached_property
    def _node_poses(self) -> Array:
        return pose_rows(self.route.poses)

    def _quickest(self) -> tuple[Trajectory, Schedule]:
        """The move within the limits of the joints and the TCP."""
        pace = self._blended_pace(self.limits)
        stretch = TIME_RESERVE
        is_eased = False
        for attempt in range(_STRETCH_ATTEMPTS):
            schedule = self._schedule(pace, stretch)
            # The route itself shows most of the excess, before any inverse kinematics.
            positions = schedule.follow(self._node_poses[:, :3])
            ratio = tcp_limit_ratio(self.settings, schedule.times, positions)
            if ratio <= 1:
                trajectory = self.trajectory(schedule)
                ratio = self.limits.limit_ratio(trajectory)[0]
                effort_ratio = self.effort_ratio(trajectory)[0]
                if effort_ratio > 1 and not is_eased:  # gentler ramps cost less than a stretch
                    pace = self._blended_pace(
                        _with_gentler_ramps(self.limits, trajectory, effort_ratio)
                    )
                    is_eased = True
                    continue
                ratio = max(ratio, effort_ratio)
                if ratio <= 1:
                    return trajectory, schedule
            # Smoothing does not stretch with the pace, so each further attempt stretches harder.
            stretch *= (ratio * TIME_RESERVE) ** (1 + attempt / _STRETCH_GROWTH)
        raise ConvergenceError(
            "no pace keeps the move within its limits; it may graze a singularity"
        )

    def _lasting(self, duration: float) -> tuple[Trajectory, Schedule]:
        """The move in `duration` s, whatever the TCP's speed and acceleration.

        Raises InputError if the joints' limits or the blend do not allow it.
        """
        fitting = np.multiply(self.widths, min(1, MAX_SMOOTHING * duration / sum(self.widths)))
        widths = self._widened(fitting, duration)
        available = duration - widths.sum()
        limits = self.limits
        pauses = np.zeros(len(self._node_motors))
        speed_scale = 1.0
        problem = ""
        for _ in range(_PACE_ATTEMPTS):
            pace = self.pace(limits, speed_scale, speed_scale**2, pauses, fitting.sum())
            while pace.duration > available and speed_scale < _MAX_SPEED_SCALE:
                speed_scale *= _SPEED_STEP
                pace = self.pace(limits, speed_scale, speed_scale**2, pauses, fitting.sum())
            if pace.duration > _MOST_OVERRUN * available:
                problem = problem or self._time_needed_text(pace)
                break
            schedule = Schedule(pace, available / pace.duration, widths.tolist())
            corner_cuts, bend_cut = self.via_cuts(pace, schedule)
            corners = corner_cuts > 1
            if corners.any() or bend_cut > 1:
                problem = "it would cut a via point by more than the blend"
                if bend_cut > 1:
                    break
                pauses[corners] += _PAUSE_STEP * widths.sum() * pace.duration / available
                continue
            trajectory = self.trajectory(schedule)
            joint_ratio = self.limits.limit_ratio(trajectory)
            effort_ratio = self.effort_ratio(trajectory)
            ratio, limit = max(joint_ratio, effort_ratio)
            if ratio <= 1:
                return trajectory, schedule
            problem = f"it is too fast for {limit}"
            if pace.duration > available:
                break
            if effort_ratio > joint_ratio:
                limits = _with_gentler_ramps(limits, trajectory, ratio * available / pace.duration)
                continue
            # The pace knows nothing of the compensation's own motion, so it gets less to use.
            margin = ratio * TIME_RESERVE * available / pace.duration
            limits = replace(
                limits,
                velocity=limits.velocity / margin,
                acceleration=limits.acceleration / margin**2,
            )
        raise InputError(f"the move cannot be made in {duration:g} s: {problem}")

    def _time_needed_text(self, fastest: Pace) -> str:
        """Say how long a pace takes that only the motors limit, and which limit binds it."""
        schedule = self._schedule(fastest, 1.0)
        q = schedule.follow(self._node_motors)
        rough = Trajectory(schedule.times, q, *derivatives(schedule.times, q))
        stretch, limit = self.effort_ratio(rough)
        if stretch <= 1:  # the pace keeps to the other limits already
            stretch = 1.0
            limit = self.limits.limit_ratio(rough)[1]
        return f"it needs about {stretch * rough.duration:.3g} s, for {limit}"

    def effort_ratio(self, trajectory: Trajectory) -> tuple[float, str]:
        """By what factor the trajectory is too fast for the motors, and the limit that says so."""
        if self.efforts is None:
            return 0.0, ""
        return self.efforts.limit_ratio(trajectory, self.load)

    def _blended_pace(self, limits: JointLimits) -> Pace:
        """Slow enough for the smoothing to leave the path within `blend` of each via point.

        A sharp corner gets a pause, which costs less time than the gentler pace that a bend needs.
        """
        window = sum(self.widths)
        pauses = np.zeros(len(self._node_motors))
        acceleration_scale = 1.0
        for _ in range(_PACE_ATTEMPTS):
            pace = self.pace(limits, acceleration_scale=acceleration_scale, pauses=pauses)
            corner_cuts, bend_cut = self.via_cuts(pace, self._schedule(pace, TIME_RESERVE))
            corners = corner_cuts > 1
            if not corners.any() and bend_cut <= 1:
                return pace
            pauses[corners] += _PAUSE_STEP * window
            if bend_cut > 1:
                acceleration_scale /= _BEND_RESERVE * bend_cut
        raise ConvergenceError("no pace passes the via points closely enough; allow a wider blend")

    def via_cuts(self, pace: Pace, schedule: Schedule) -> tuple[Array, float]:
        """How far smoothing takes the path from the via points, as multiples of the blend.

        Gives the cut at each node that is a sharp corner, and the largest at any other via point.
        """
        vias = self.route.arrivals[:-1]
        positions = schedule.follow(self._node_poses[:, :3])
        times = schedule.passages[vias, None] + np.linspace(0, schedule.window, _VIA_SAMPLES)
        near = np.stack([np.interp(times, schedule.times, axis) for axis in positions.T], axis=-1)
        excess = distance_to_lines(self._node_poses[vias, :3], near) / self.settings.blend
        sharp = pace.corners[vias]
        corner_cuts = np.zeros(len(self._node_motors))
        corner_cuts[vias[sharp]] = excess[sharp]
        return corner_cuts, float(excess[~sharp].max(initial=0))

    def pace(
        self,
        limits: JointLimits,
        speed_scale: float = 1.0,
        acceleration_scale: float | Array = 1.0,
        pauses: Array | float = 0.0,
        window: float | None = None,
    ) -> Pace:
        """The quickest pace, with the TCP's limits scaled by these factors.

        `acceleration_scale` may be a column, with a row for each step of the route.
        """
        speed = self.settings.speed * speed_scale
        acceleration = self.settings.acceleration * acceleration_scale
        bounds = [Bound(np.diff(rows, axis=0), speed, acceleration) for rows in self.travel]
        joints = zip(
            np.diff(self._node_motors, axis=0).T, limits.velocity, limits.acceleration, strict=True
        )
        bounds += [Bound(step[:, None], *bound) for step, *bound in joints]
        return Pace(bounds, window or sum(self.widths), pauses)

    def _widened(self, widths: Array, duration: float) -> Array:
        """Wider averages for a slow move, which then needs few points.

        They are a whole multiple of `widths`, so any that lasts whole periods still does.
        """
        if len(self.route.arrivals) > 1:
            return widths
        return widths * (1 + duration // (_MOST_WINDOWS * widths.sum()))

    def _schedule(self, pace: Pace, stretch: float) -> Schedule:
        widths = self._widened(np.array(self.widths), pace.duration * stretch)
        return Schedule(pace, stretch, widths.tolist())

    def trajectory(self, schedule: Schedule) -> Trajectory:
        """The compensated joint trajectory at the schedule's times."""
        tracer = self.tracer
        states = schedule.follow(self.route.states)
        is_point = self.route.free_orientation
        if self.settings.motion == "line":
            targets = poses_of(schedule.follow(self._node_poses))
            states = tracer.reach_all(targets, is_point, states, self.load)
        elif self.inertia is not None:
            states = tracer.statics.solve_many(tracer.motors(states), self.load).state
        differentiate = functools.partial(derivatives, schedule.times)
        if self.inertia is not None:
            states = self.inertia.compensate(states, is_point, self.load, differentiate)
        q = tracer.motors(states)
        q[[0, -1]] = self._node_motors[[0, -1]]
        q = np.where(tracer.needed, q, self._node_motors[0])
        return held_in_range(Trajectory(schedule.times, q, *differentiate(q)), self.limits)


def _with_gentler_ramps(limits: JointLimits, trajectory: Trajectory, ratio: float) -> JointLimits:
    """Limits under which the trajectory accelerates as if it were slowed by `ratio`."""
    peaks = np.abs(trajectory.accelerations).max(axis=0)
    # A joint that hardly accelerates now must not come to limit the new pace.
    eased = np.maximum(peaks, peaks.max() / 2) / (ratio * TIME_RESERVE) ** 2
    return replace(limits, acceleration=np.minimum(limits.acceleration, eased))


def tcp_limit_ratio(settings: PlannerSettings, times: Array, positions: Array) -> float:
    """By what factor the TCP is too fast at these positions: max(v / V, √(a / A))."""
    rate = np.diff(positions, axis=0) / np.diff(times)[:, None]
    acceleration = np.diff(rate, axis=0) / ((times[2:] - times[:-2]) / 2)[:, None]
    speed_share = np.linalg.norm(rate, axis=1).max(initial=0) / settings.speed
    acceleration_share = np.linalg.norm(acceleration, axis=1).max(initial=0) / settings.acceleration
    return float(max(speed_share, np.sqrt(acceleration_share)))
