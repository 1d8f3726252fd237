"""Dynamic compensation, judged by equations of motion that are written out here."""

import json
import re

import geared
import numpy as np
import pytest
from planning_support import as_moveit_makes_it, assert_within_joint_limits, off_line
from scipy.integrate import solve_ivp
from scipy.optimize import minimize
from support import shared, write_description

from flexkin_ros.description.loading import load_description, revise
from flexkin_ros.description.settings import PlannerSettings
from flexkin_ros.errors import ConvergenceError, InputError
from flexkin_ros.planning import dynamic, least_squares
from flexkin_ros.planning.least_acceleration import least_acceleration
from flexkin_ros.planning.move import Move
from flexkin_ros.planning.planner import Planner
from flexkin_ros.planning.route import trace
from flexkin_ros.planning.trajectory import Trajectory
from flexkin_ros.planning.vibration import final_response, oscillate
from flexkin_ros.runtime.motion import Motion
from flexkin_ros.runtime.requests import Poses, RigidTrajectory, Start

# A level arm with a point mass at the end of each link, and a spring in each joint.
LENGTH = 0.5
MASSES = (1.0, 2.0)
SPRINGS = np.array([700.0, 500.0])
START = np.array([0.0, 1.9])
END = np.array([0.9, 0.8])
STIFFER = 16  # times those springs, for a mode near 10 Hz as an industrial arm has
PERIOD = 0.376  # s, of the lowest mode at END; it is 0.263 s at START


def arm_file(folder, effort=500):
    links = "".join(
        f'<link name="l{k}"><inertial><origin xyz="{LENGTH} 0 0"/><mass value="{mass}"/>'
        '<inertia ixx="0" iyy="0" izz="0" ixy="0" ixz="0" iyz="0"/></inertial></link>'
        f'<joint name="j{k}" type="revolute"><parent link="l{k - 1}"/><child link="l{k}"/>'
        f'<origin xyz="{LENGTH * (k - 1)} 0 0"/><axis xyz="0 0 1"/>'
        f'<limit lower="-3" upper="3" effort="{effort}" velocity="3"/></joint>'
        for k, mass in enumerate(MASSES, 1)
    )
    document = {
        "tcp": {"link": "l2", "xyz": [LENGTH, 0, 0], "task": ["x", "y"]},
        "home": {"j2": 1.5},
        "joints": {
            f"j{k}": {"stiffness": float(s), "damping": 0} for k, s in enumerate(SPRINGS, 1)
        },
        "planner": {"speed": 1, "acceleration": 4, "compensation": "dynamic"},
    }
    return write_description(
        folder, document, f'<robot name="arm"><link name="l0"/>{links}</robot>'
    )


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    return Planner(load_description(arm_file(tmp_path_factory.mktemp("arm"))))


@pytest.fixture
def planner(built):
    built.settings = PlannerSettings.of(built.description)
    return built


def tool(angles):
    turned = np.cumsum(np.atleast_2d(angles), axis=1)
    x, y = LENGTH * np.cos(turned).sum(axis=1), LENGTH * np.sin(turned).sum(axis=1)
    return np.column_stack([x, y, 0 * x])


def run(trajectory, stiffness=1.0):
    """The tool's path during the move, its swing afterwards, and the joints' largest torques."""
    inner, outer = np.array(MASSES) * LENGTH**2

    def motion(time, state):
        angles, (w1, w2) = state[:2], state[2:]
        cos, sin = outer * np.cos(angles[1]), outer * np.sin(angles[1])
        mass = [[inner + 2 * outer + 2 * cos, outer + cos], [outer + cos, outer]]
        torques = stiffness * SPRINGS * (trajectory.at(time)[0] - angles)
        return [
            w1,
            w2,
            *np.linalg.solve(mass, torques + sin * np.array([w2 * (2 * w1 + w2), -(w1**2)])),
        ]

    times = np.arange(0, trajectory.duration + 0.5, 0.004)
    first = [*trajectory.positions[0], 0, 0]
    angles = solve_ivp(motion, times[[0, -1]], first, "DOP853", times, rtol=1e-7, atol=1e-9).y[:2].T
    after = tool(angles[times > trajectory.duration]) - tool(trajectory.positions[-1])
    torques = SPRINGS * (trajectory.sample(times)[0] - angles)
    return tool(angles), np.linalg.norm(after, axis=1).max(), np.abs(torques).max(axis=0)


def plain_move(planner, **options):
    planner.configure(compensation="path")
    trajectory = planner.plan(tool(END), START, **options).trajectory
    planner.configure(compensation="dynamic")
    return trajectory


def test_the_quickest_move_arrives_still_although_the_modes_change(planner):
    plain = plain_move(planner)
    plan = planner.plan(tool(END), START)
    path, swing, _ = run(plan.trajectory)
    assert_within_joint_limits(planner, plan.trajectory)
    assert plan.trajectory.duration <= plain.duration + PERIOD / 2
    assert swing < run(plain)[1] / 100
    assert off_line(path, *tool([START, END])) < 3e-4 and not plan.notes


def test_a_hurried_move_arrives_still_and_says_how_far_it_strays(planner):
    plain = plain_move(planner, duration=0.72)
    plan = planner.plan(tool(END), START, duration=0.72)
    path, swing, _ = run(plan.trajectory)
    assert_within_joint_limits(planner, plan.trajectory)
    assert plan.trajectory.duration == pytest.approx(0.72) and swing < run(plain)[1] / 40
    assert plan.forecast.stray == pytest.approx(off_line(path, *tool([START, END])), rel=0.15)
    assert f"strays {1e3 * plan.forecast.stray:.3g} mm" in plan.notes[-1]


def test_robustness_is_bought_with_time(planner):
    swings = []
    durations = []
    for robustness in (0, 0.25):
        planner.configure(robustness=robustness)
        trajectory = planner.plan(tool(END), START).trajectory
        swings.append(max(run(trajectory, stiffness)[1] for stiffness in (0.75, 1.25)))
        durations.append(trajectory.duration)
    assert swings[1] < swings[0] / 4 and durations[1] > durations[0]


@pytest.mark.parametrize("given", [1, 3])
def test_another_planners_trajectory_is_made_quiet_along_its_path(planner, given):
    full = as_moveit_makes_it(START, END, 1.5, 5)
    rigid = Trajectory(full.times, *[full.positions, full.velocities, full.accelerations][:given])
    plan = planner.compensate(rigid, START)
    path, swing, _ = run(plan.trajectory)
    assert plan.trajectory.duration < rigid.duration + PERIOD / 2 and swing < run(rigid)[1] / 40
    wanted = tool(np.linspace(START, END, 4000))
    assert np.linalg.norm(path[:, None] - wanted, axis=2).min(axis=1).max() < 1e-3
    np.testing.assert_allclose(plan.trajectory.positions[[0, -1]], [START, END], atol=1e-9)
    assert "To arrive still" in plan.notes[0]


def test_effort_limits_slow_a_move_or_are_named(weak, planner):
    assert run(planner.plan(tool(END), START).trajectory)[2].max() > 4
    assert 2 < run(weak.plan(tool(END), START).trajectory)[2].max() <= 3
    assert run(weak.compensate(as_moveit_makes_it(START, END, 1.5, 5)).trajectory)[2].max() <= 3
    with pytest.raises(InputError, match="effort limit of 'j"):
        weak.plan(tool(END), START, duration=0.8)


@pytest.fixture(scope="module")
def weak(tmp_path_factory):
    return Planner(load_description(arm_file(tmp_path_factory.mktemp("weak"), effort=3)))


@pytest.fixture(scope="module")
def stiff_and_weak(tmp_path_factory):
    description = load_description(arm_file(tmp_path_factory.mktemp("stiff"), effort=3))
    springs = {f"j{k}": {"stiffness": STIFFER * float(s)} for k, s in enumerate(SPRINGS, 1)}
    return Planner(revise(description, {"joints": springs}))


@pytest.mark.parametrize("share", [0.2, 0.5, 0.7, 0.8])
@pytest.mark.parametrize("kind", ["pose", "trajectory"])
def test_a_goal_that_comes_in_motion_keeps_to_the_effort_limits(stiff_and_weak, kind, share):
    joints = stiff_and_weak.description.actuated
    running = Motion(stiff_and_weak.plan(tool(END), START).trajectory, joints, joints)
    time = share * running.trajectory.duration
    start = Start(*running.trajectory.at(time), joints, np.zeros(0), running, time)
    request = Poses(tool(START))
    if kind == "trajectory":
        seen_at = running.trajectory.at(time - 0.1)[0]
        request = RigidTrajectory(as_moveit_makes_it(seen_at, START, 1, 2), joints)
    plan, motion = request.plan(stiff_and_weak, start)
    whole = running.then(0, time, motion).trajectory
    assert_within_joint_limits(stiff_and_weak, whole)
    assert 2 < STIFFER * run(whole, STIFFER)[2].max() <= 3
    assert any("starts in motion" in note for note in plan.notes) and plan.forecast is None


@pytest.mark.parametrize("share", [0.55, 0.7])
def test_a_gentle_stop_does_not_carry_the_elbow_through_its_singularity(planner, share):
    bent, nearly_straight = np.array([0, 1.5]), np.array([0.6, 0.3])
    joints = planner.description.actuated
    running = Motion(planner.plan(tool(nearly_straight), bent).trajectory, joints, joints)
    time = share * running.trajectory.duration
    start = Start(*running.trajectory.at(time), joints, np.zeros(0), running, time)
    positions = Poses(tool(bent)).plan(planner, start)[0].trajectory.positions
    assert positions[:, 1].min() > 0.29 and positions[-1] == pytest.approx(bent, abs=1e-6)


def test_a_refusal_names_the_effort_limit_and_a_time_that_will_do(weak):
    with pytest.raises(InputError, match=r"for the effort limit of 'j1'") as refusal:
        weak.plan(tool(END), START, duration=0.3)
    needed = float(re.search(r"about ([\d.]+) s", str(refusal.value))[1])
    assert run(weak.plan(tool(END), START, duration=needed).trajectory)[2].max() <= 3


def test_a_quiet_trajectory_for_our_controller_keeps_to_its_limits(planner):
    rigid = as_moveit_makes_it(START, START + np.array([0.75, 0]), 3, 60)
    assert "own controller would spoil it" in planner.compensate(rigid, START).notes[-1]
    plan = planner.compensate(rigid, START, own_controller=True)
    assert_within_joint_limits(planner, plan.trajectory)
    assert run(plan.trajectory)[1] < run(rigid)[1] / 40
    assert plan.trajectory.duration < 1.5 * rigid.duration + 1.5 * PERIOD


def test_a_load_that_cannot_be_held_is_refused(flexkin):
    goal = ["--goal", 1.7, 0, 1, "--compensation", "dynamic"]
    status, _, error = flexkin("plan", "cobra", *goal, "--payload", 150)
    assert status == 2 and "just to hold" in error


def test_the_effort_to_hold_a_load_counts_its_sag(tmp_path):
    weight_moment = geared.MASS * geared.GRAVITY * geared.LENGTH
    joint = {"backlash": 0, "stiffness": 50.0, "limits": {"effort": 0.55 * weight_moment}}
    planner = Planner(geared.lever(tmp_path, **joint))
    planner.configure(compensation="dynamic")
    # Raised by 60°, the rigid lever would need half the moment. The sagging one needs 0.59 of it.
    goal = geared.LENGTH * np.array([0, 0, 1.0])
    with pytest.raises(InputError, match=r"needs an effort of 5\.8\d* just to hold"):
        planner.plan([goal], [-np.pi / 3], motion="joint")


def test_a_refusal_names_the_joint_limit_and_the_time_needed(planner):
    with pytest.raises(InputError, match=r"needs about 0\.\d+ s, for the \w+ limit of 'j"):
        planner.plan(tool(END), START, duration=0.3)


def test_without_the_optimiser_tuned_smoothing_takes_over_and_says_so(planner, monkeypatch):
    monkeypatch.setattr(least_squares, "_ROUNDS", 0)
    plan = planner.plan(tool(END), START)
    assert "optimiser found no quiet move" in plan.notes[0] and plan.forecast is None
    assert run(plan.trajectory)[1] < run(plain_move(planner))[1] / 10
    with pytest.raises(InputError, match=r"optimiser found no quiet move.*lowest mode"):
        planner.plan(tool(END), START, duration=0.72)


@pytest.mark.parametrize("given", [1, 3])
@pytest.mark.parametrize("setting", [(least_squares, "_ROUNDS"), (dynamic, "_MOST_PERIODS")])
def test_another_planners_trajectory_is_shaped_without_the_optimiser_too(
    planner, monkeypatch, setting, given
):
    monkeypatch.setattr(*setting, 0)
    full = as_moveit_makes_it(START, END, 1.5, 5)
    rigid = Trajectory(full.times, *[full.positions, full.velocities, full.accelerations][:given])
    plan = planner.compensate(rigid, START)
    assert "To arrive still" in plan.notes[-1] and run(plan.trajectory)[1] < run(rigid)[1] / 10
    np.testing.assert_allclose(plan.trajectory.positions[[0, -1]], [START, END], atol=1e-9)


def test_constrained_least_squares_agrees_with_a_general_solver():
    random = np.random.default_rng(0)
    root, rows = random.normal(size=(12, 8)), random.normal(size=(40, 8))
    hessian, gradient, bounds = root.T @ root, 20 * random.normal(size=8), random.uniform(size=40)

    def violated(x):
        broken = rows @ x > bounds + 1e-9
        return rows[broken], bounds[broken]

    inside = {"type": "ineq", "fun": lambda x: bounds - rows @ x}
    known = minimize(lambda x: x @ hessian @ x / 2 + gradient @ x, np.zeros(8), constraints=inside)
    assert least_squares.minimize(hessian, gradient, violated) == pytest.approx(known.x, abs=1e-5)
    bounds -= 5
    with pytest.raises(ConvergenceError):
        least_squares.minimize(hessian, gradient, violated)


def test_a_panda_moves_a_steel_strip_in_the_time_of_the_real_one(flexkin):
    move = "--start -1.5708 -0.5236 0 -2.0944 -1.5708 1.5708 0.7854 --duration 0.44 --json"
    move += " --goal -0.307003 -0.385446 0.210413 -0.7071056 0 0.7071079 0 --dwell 0.4"
    robot = shared("public/panda_strip/panda_strip.yaml")
    status, text, _ = flexkin("simulate", robot, *move.split(), "--compensation", "dynamic")
    assert status == 0 and json.loads(text)["moves"][0]["residual_vibration"] < 0.095 / 40


def test_the_backward_pass_agrees_with_the_forward_one(planner):
    q = np.linspace(START, END, 30)
    models = planner._dynamics._vibration.local_models(q, planner._load, {})
    forces = np.random.default_rng(0).normal(size=(len(q), 2, 3))
    *_, last = oscillate(models, forces, 0.02)
    assert np.tensordot(final_response(models, 0.02, 1.0), forces) == pytest.approx(last)


def test_time_to_spare_lowers_the_acceleration_of_a_stroke(planner):
    corners = np.array([[0.45, 0.5, 0], [0.44, 0.5, 0], [0.44, 0.1, 0], [0.45, 0.1, 0]])
    planner.configure(compensation="path", speed=0.6, acceleration=2.5)
    start = planner.plan(corners[:1], START).trajectory.positions[-1]
    goals = planner._checked_goals(corners[1:])
    route = trace(planner._flexible, "line", start, goals, planner._load)
    widths = (0.1, 0.06, 0.04)
    move = Move(planner._flexible, route, planner.settings, planner.limits, planner._load, widths)
    quickest = move.timed(None)[0].duration
    assert least_acceleration(move, quickest / 2) is None
    trajectory = least_acceleration(move, quickest)
    assert trajectory.duration == pytest.approx(quickest)
    step = 0.002
    path = tool(trajectory.sample(np.arange(0, quickest + step, step))[0])
    assert np.linalg.norm(np.diff(path, axis=0), axis=1).max() / step <= 0.6
    assert np.linalg.norm(np.diff(path, 2, axis=0), axis=1).max() / step**2 < 0.85 * 2.5
    misses = np.linalg.norm(path[:, None] - corners, axis=2).min(axis=0)
    assert misses.max() < 1.05 * planner.settings.blend
