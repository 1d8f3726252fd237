"""The compliant 3PRS of Ruiz et al. (2022): its range, its two tracking tests and its bandwidth."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flexkin_ros.analysis.joint_loads import joint_loads
from flexkin_ros.analysis.servo import analyze_servo
from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.description.loading import load_description, revise
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.plotting import COLORS, figure
from flexkin_ros.poses import pose_from_rpy
from flexkin_ros.reproduce.comparison import Comparison
from flexkin_ros.robot import Robot
from flexkin_ros.simulation.plant import Plant

TITLE = "Compliant 3PRS (Ruiz et al. 2022)"

PERIOD = 0.005  # s, of the position loop
SETTLED = slice(400, None)  # the samples from 2 s on
PHASES = {"z": np.zeros(3), "tilt": np.radians([0, 120, 240])}
_BASE = 0.125137  # m, the radius
_PLATFORM = 0.04791  # m, the radius
_BAR = 0.109215  # m, the length
_HEIGHT = _BAR * np.sqrt(0.5)  # m at rest, where the bars lean by 45 degrees
_LIFT = 0.002  # m


@dataclass(frozen=True, eq=False)
class Tracking:
    """A test, at each sample. Sliders and motors are in m, and poses as from `_lift_and_tilt`.

    `torques` (N m) has an axis of periods, one of the steps in a period, and one of motors.
    """

    times: Array
    wanted_sliders: Array
    wanted_poses: Array
    motors: Array
    sliders: Array
    poses: Array
    torques: Array

    @property
    def errors(self) -> Array:
        """The desired less the simulated height (m) and tilts (rad)."""
        return self.wanted_poses - self.poses

    @property
    def peak_errors(self) -> Array:
        """Once settled: the largest in height (m), and in tilt (rad)."""
        errors = np.abs(self.errors[SETTLED])
        return np.array([errors[:, 0].max(), errors[:, 1:].max()])


def track(
    description: Description, test: str, compensate: bool = False, duration: float = 4
) -> Tracking:
    """Lift each ball joint by a 2 mm sine at 0.5 Hz, in phase (`z`) or not (`tilt`).

    `compensate` adds the belts' stretch to the set-points, and feeds speed and force forward.
    """
    robot = Robot(description)
    plant = Plant(description)
    times = np.arange(round(duration / PERIOD) + 1) * PERIOD
    heights = _HEIGHT + _LIFT * np.sin(np.pi * times[:, None] - PHASES[test])
    wanted = _BASE - _PLATFORM - np.sqrt(_BAR**2 - heights**2)
    poses = robot.forward(wanted, rigid=True).tcp
    commands = [wanted]
    if compensate:
        q = np.array([robot.inverse(*target) for target in zip(poses, wanted, strict=True)])
        rates = np.gradient(q, PERIOD, axis=0, edge_order=2)
        accelerations = np.gradient(rates, PERIOD, axis=0, edge_order=2)
        efforts = robot.inverse_dynamics(q, rates, accelerations)
        # The integrators start out holding the static load.
        commands = [q, rates, efforts - robot.forward(q[0]).efforts]
    plant.reset(commands[0][0])
    model = plant.model
    steps = round(PERIOD / plant.step)
    names = ("setpoint", "setpoint_rate", "setpoint_effort")
    feed = {n: rows[:-1].repeat(steps, axis=0) for n, rows in zip(names, commands, strict=False)}
    start = plant.kernel["x"].copy(), plant.sample().tcp
    history = plant.motion.run({**feed, "age": np.zeros(len(feed["setpoint"]))}, PERIOD / steps)
    x, tcp = (
        np.concatenate([[first], history[name][steps - 1 :: steps]])
        for first, name in zip(start, ("x", "tcp"), strict=True)
    )
    ratio = description.joints["slider_1"].drive.ratio
    motors = x[:, model.actuated]
    torques = history["efforts"].reshape(-1, steps, 3) / ratio
    sliders = motors + x[:, model.elastic]
    return Tracking(
        times, wanted, _lift_and_tilt(poses), motors, sliders, _lift_and_tilt(tcp), torques
    )


def run(folder: Path) -> list[Comparison]:
    """Rerun the experiments, and draw their plots into `folder`."""
    description = load_description("prs3")
    return [*_range(description), *_tests(description, folder), *_servo(description, folder)]


def _lift_and_tilt(poses: Array) -> Array:
    """Height above rest, and the paper's psi and theta: R = Ry(theta) Rx(psi) Rz(phi)."""
    x, y, z = poses[:, :3, 2].T
    return np.column_stack([poses[:, 2, 3] - _HEIGHT, -np.arcsin(y), np.arctan2(x, z)])


def _range(description: Description) -> list[Comparison]:
    """The corner of the design range: 2 mm up, and a degree about both axes."""
    robot = Robot(description)
    statics = Statics(Model(description, rigid=True))
    tilt = np.pi / 180
    # The paper's Eq. A6.
    yaw = np.arctan(np.sin(tilt) ** 2 / (2 * np.cos(tilt)))
    sideways = -_PLATFORM * np.cos(tilt) * np.sin(yaw)
    target = pose_from_rpy((0, 0, _HEIGHT + _LIFT), (tilt, tilt, 0))
    target = target @ pose_from_rpy(rpy=(0, 0, yaw))
    rest = statics.solve(robot.inverse(target, rigid=True), statics.model.pack_load())
    hinge = max(joint_loads(statics.model, rest.state), key=lambda joint: abs(joint.load))
    lifted = robot.inverse(pose_from_rpy((0, 0, _HEIGHT + _LIFT)), rigid=True)
    return [
        Comparison(
            "Parasitic y and yaw at 1° about both axes",
            f"{sideways * 1e6:.3f} µm, {yaw * 1e6:.1f} µrad (Eq. A6)",
            f"{rest.tcp[1, 3] * 1e6:.3f} µm, {np.arctan2(*rest.tcp[1, :2]) * 1e6:.1f} µrad",
        ),
        Comparison(
            "Most loaded hinge there, 2 mm up",
            "equations only",
            f"{hinge.name}: {np.degrees(hinge.deflection):.2f}°, {hinge.load:.2f} N m",
        ),
        Comparison(
            "Slider force for a 2 mm lift",
            "equations only",
            f"{robot.forward(lifted, rigid=True).efforts[0]:.2f} N",
            "Eq. 59 counts each hinge twice, and would give about twice this.",
        ),
    ]


def _tests(description: Description, folder: Path) -> list[Comparison]:
    ratio = description.joints["slider_1"].drive.ratio
    rows = []
    with figure(folder / "prs3_tracking.png", (13, 6.5)) as drawing:
        grid = drawing.subplots(2, 3, sharex=True)
        for kind, (test, (angle, torque, error)) in enumerate(zip(PHASES, grid, strict=True)):
            plain, compensated = (track(description, test, on) for on in (False, True))
            for k, name in enumerate(description.actuated):
                angle.plot(plain.times, plain.motors[:, k] * ratio, ("-", "--", ":")[k], label=name)
                torque.plot(
                    plain.times[:-1], plain.torques[..., k].mean(axis=1), ("-", "--", ":")[k]
                )
            unit, label = ("µm", "height") if test == "z" else ("µrad", "psi")
            error.plot(
                plain.times, plain.errors[:, kind] * 1e6, color=COLORS["rigid"], label="as printed"
            )
            error.plot(plain.times, compensated.errors[:, kind] * 1e6, label="compensated")
            angle.set(ylabel="motor angle [rad]", title=f"The {test} test")
            torque.set_ylabel("motor torque [N m]")
            error.set_ylabel(f"{label} error [{unit}]")
            before, after = (run.peak_errors[kind] * 1e6 for run in (plain, compensated))
            rows += [
                Comparison(
                    f"{test} test: peak motor torque, platform error",
                    f"plots only (Fig. {8 + kind})",
                    f"{np.abs(plain.torques[SETTLED]).max():.4f} N m, {before:.0f} {unit}",
                    "The belt's stiffness is not printed; 500 N/mm is chosen here.",
                ),
                Comparison(
                    f"{test} test with belt compensation and feed-forward",
                    "not tried",
                    f"{after:.2g} {unit}: {before / after:.0f} times less",
                    "Simulated, with the belt's stiffness known exactly.",
                ),
            ]
        for axes in grid[1]:
            axes.set_xlabel("time [s]")
        for axes in grid[0, ::2]:
            axes.legend(loc="lower right")
    return rows


def _servo(description: Description, folder: Path) -> list[Comparison]:
    report = analyze_servo(description, np.zeros(3))
    with figure(folder / "prs3_bode.png") as drawing:
        report.draw(drawing)
    slow = {name: {"drive": {"velocity_period": PERIOD}} for name in description.actuated}
    delayed = analyze_servo(revise(description, {"joints": slow}), np.zeros(3), delay=PERIOD)
    bandwidths = (f"{channel.bandwidth_hz:.2f}" for channel in report.channels[3:])
    return [
        Comparison("Bandwidth in z, psi and theta", "no figure", f"{', '.join(bandwidths)} Hz"),
        Comparison(
            "Velocity loop sampled at 5 ms, one sample late",
            "not tried",
            "stable" if delayed.stable else f"unstable, growing at {delayed.growth:.0f}/s",
            "So the cascade belongs in the drive, not across a network.",
        ),
    ]
