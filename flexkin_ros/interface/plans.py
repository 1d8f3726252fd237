"""Compensated joint trajectories, to a goal or from another planner's trajectory."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from flexkin_ros.arrays import Array, Numbers
from flexkin_ros.planning import planner as engine
from flexkin_ros.planning.trajectory import Trajectory
from flexkin_ros.robot import Robot, description_of


class Plan:
    """A move as a `Planner` returns it, with a row for each of `times`, in s.

    `positions` (rad or m), `velocities` and `accelerations` are the motors' set-points, in the
    order of the robot's `actuated_joints`. `tcp` holds the 4x4 poses that the tool is meant to
    have, in the base frame. `notes` are sentences about whatever differs from what was asked.
    """

    times: Array
    positions: Array
    velocities: Array
    accelerations: Array
    tcp: Array
    notes: tuple[str, ...]

    def __init__(self, plan: engine.Plan, planner: engine.Planner, held: dict[str, float]) -> None:
        self._plan = plan
        self._planner = planner
        self._held = held
        self.times = _read_only(plan.trajectory.times)
        self.positions = _read_only(plan.trajectory.positions)
        self.velocities = _read_only(plan.trajectory.velocities)
        self.accelerations = _read_only(plan.trajectory.accelerations)
        self.tcp = _read_only(plan.path)
        self.notes = plan.notes

    def __repr__(self) -> str:
        return f"<Plan: {len(self.times)} points in {self.duration:.3f} s>"

    @property
    def duration(self) -> float:
        """The time of the last point, in s."""
        return self._plan.trajectory.duration


class Planner:
    """Plans moves of one robot that carries `payload` kg. Not thread-safe.

    The other arguments are the keys of the description's `planner` section, and default to it.
    Raises InputError.
    """

    def __init__(
        self,
        robot: Robot,
        payload: float = 0.0,
        *,
        compensation: str | None = None,
        motion: str | None = None,
        speed: float | None = None,
        acceleration: float | None = None,
        blend: float | None = None,
        robustness: float | None = None,
        position_only: bool | None = None,
    ) -> None:
        self._robot = robot
        self._planner = engine.Planner(description_of(robot))
        self._planner.configure(
            payload=payload,
            compensation=compensation,
            motion=motion,
            speed=speed,
            acceleration=acceleration,
            blend=blend,
            robustness=robustness,
            position_only=position_only,
        )

    def plan(
        self,
        goal: Numbers,
        start: Numbers | None = None,
        *,
        via: Sequence[Numbers] = (),
        duration: float | None = None,
        held: Mapping[str, float] | None = None,
    ) -> Plan:
        """Move from rest at the joint positions `start`, or at home, to rest at `goal`.

        The goal, and each point to pass on the way, is x, y, z in m or a 4x4 pose, in the base
        frame. A `duration` in s replaces the TCP's speed and acceleration. Raises InputError,
        UnreachableError, SingularityError or BucklingError.
        """
        moved = self._hold(held)
        q = self._robot.home if start is None else start
        plan = self._planner.plan([*via, goal], q, duration=duration)
        return Plan(plan, self._planner, moved)

    def compensate(
        self,
        times: Numbers,
        positions: Numbers,
        velocities: Numbers | None = None,
        accelerations: Numbers | None = None,
        *,
        start: Numbers | None = None,
        held: Mapping[str, float] | None = None,
    ) -> Plan:
        """Correct a trajectory that was planned for the rigid robot, with a row for each time.

        With `start`, the present command, the result begins there and the correction sets in
        gradually. Without it, the first point is corrected like the rest. Raises as `plan` does.
        """
        moved = self._hold(held)
        rigid = Trajectory(times, positions, velocities, accelerations)
        return Plan(self._planner.compensate(rigid, start), self._planner, moved)

    def _hold(self, held: Mapping[str, float] | None) -> dict[str, float]:
        """Put the held joints there, or else at home. Returns those that are away from home."""
        home = {name: self._planner.description.home[name] for name in self._robot.held_joints}
        positions = {**home, **(held or {})}
        self._planner.hold(positions)
        return {name: value for name, value in positions.items() if value != home[name]}


def _read_only(values: Array) -> Array:
    """A simulation follows the plan as it was made, so a change to these would be lost on it."""
    view = values.view()
    view.flags.writeable = False
    return view
