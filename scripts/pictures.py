"""Draws the manual's pictures into docs/images: python scripts/pictures.py [NAME ...]

`viewer` needs Chromium on PATH, and `rviz` a sourced ROS 2 with RViz, and Xvfb.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.patches import FancyArrowPatch
from PIL import Image
from screenshots import MissingProgram, rviz, viewer

from flexkin_ros.cli.main import main as flexkin
from flexkin_ros.plotting import COLORS, figure
from flexkin_ros.runtime.states import COMMANDING, State

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"
BLUE = "#d6e8fa"
GREY = "#e6e7e9"
PALETTE_SIZE = 48  # keeps the files small


def blank_axes(drawing, x_range, y_range):
    axes = drawing.add_subplot(xlim=x_range, ylim=y_range)
    axes.set_axis_off()
    return axes


def diagram(axes, boxes, arrows):
    """`boxes` maps a name to x, y and a colour.

    An arrow is its two boxes, its bend, its label, and the label's x and y.
    """
    patches = {}
    for name, (x, y, color) in boxes.items():
        style = {"boxstyle": "round,pad=0.7", "facecolor": color, "edgecolor": "#555"}
        patches[name] = axes.text(x, y, name, ha="center", va="center", bbox=style).get_bbox_patch()
    axes.figure.draw_without_rendering()  # the boxes have no size until then
    for start, end, bend, label, x, y in arrows:
        arrow = FancyArrowPatch(
            boxes[start][:2],
            boxes[end][:2],
            patchA=patches[start],
            patchB=patches[end],
            connectionstyle=f"arc3,rad={bend}",
            arrowstyle="-|>",
            mutation_scale=12,
            color="#555",
            zorder=4,
        )
        axes.add_patch(arrow)
        axes.text(x, y, label, ha="center", va="center", fontsize=8)


def graph(path):
    user = "you, MoveIt\nor the demo"
    robot = "your driver\nor the plant"
    views = "RViz or\nthe viewer"
    boxes = {
        user: (0, 2, GREY),
        "planner": (3, 2, BLUE),
        "controller": (6, 2, BLUE),
        robot: (9, 2, GREY),
        "estimator": (9, 0, BLUE),
        "visualizer": (4.8, 0, BLUE),
        views: (1.2, 0, GREY),
    }
    goals = "goal_pose, goal_path,\nrigid_trajectory,\nor the action"
    arrows = [
        (user, "planner", 0, goals, 1.6, 2.42),
        ("planner", "controller", 0, "joint_trajectory", 4.45, 2.15),
        ("controller", robot, 0, "joint_commands", 7.45, 2.15),
        ("planner", robot, -0.25, "or straight to ros2_control: trajectory_action", 6, 3.05),
        (robot, "estimator", 0, "joint_states\n(to every blue node)", 8.1, 1),
        ("estimator", "visualizer", 0, "tcp/estimated, tcp/covariance", 6.9, 0.15),
        ("planner", "visualizer", 0, "planned_path", 4.6, 1),
        ("visualizer", views, 0, "markers", 3, 0.15),
    ]
    with figure(path, (8.4, 3.1)) as drawing:
        diagram(blank_axes(drawing, (-0.9, 9.9), (-0.5, 3.3)), boxes, arrows)


def states(path):
    places = {
        "waiting": (0, 4),
        "holding": (3, 4),
        "following": (7, 4),
        "stopping": (5, 5.6),
        "released": (3, 1.9),
        "fault": (7, 1.9),
        "stale": (0.4, 0),
        "disabled": (3, 0),
        "blocked": (5.6, 0),
    }
    boxes = {s.value: (*places[s.value], BLUE if s in COMMANDING else GREY) for s in State}
    arrows = [
        ("waiting", "holding", 0, "at rest", 1.5, 4.17),
        ("holding", "following", -0.08, "goal", 5, 4.38),
        ("following", "holding", -0.08, "end", 5, 3.95),
        ("following", "stopping", 0, "stop", 6.35, 4.9),
        ("stopping", "holding", 0, "at rest", 3.55, 4.9),
        ("holding", "released", 0.2, "jogged", 2.4, 3),
        ("released", "holding", 0.2, "back", 3.5, 3),
        ("released", "following", 0, "goal", 5.3, 2.85),
        ("following", "fault", 0, "did not\nfollow", 7.45, 3),
        ("fault", "released", 0, "enable", 5.2, 2.07),
        ("stale", "released", 0, "feedback", 1.1, 1),
        ("disabled", "released", 0, "enable", 3.4, 0.85),
        ("blocked", "released", 0, "driver gone", 5, 1),
    ]
    with figure(path, (6.4, 4.3)) as drawing:
        axes = blank_axes(drawing, (-0.8, 8), (-1, 6.1))
        diagram(axes, boxes, arrows)
        note = "These three interrupt the other states."
        axes.text(3, -0.8, note, ha="center", fontsize=8, style="italic")


def beam(path):
    def arrow(start, end, label, color):
        style = {"arrowstyle": "<|-", "color": color, "shrinkA": 0, "shrinkB": 2}
        axes.annotate(label, start, end, arrowprops=style, color=color, ha="center", va="center")

    along = np.linspace(0, 1, 50)
    sag = -0.9 * along**2 * (3 - along) / 2  # a cantilever under a load at its tip
    with figure(path, (6.4, 2.3)) as drawing:
        axes = blank_axes(drawing, (-1.3, 8.6), (-1.6, 1.7))
        axes.plot([0, 6], [0, 0], color=COLORS["rigid"], linewidth=8, alpha=0.3)
        axes.plot(6 * along, sag, color=COLORS["estimated"], linewidth=8, alpha=0.6)
        axes.plot([0, 6], [0, 0], "o", color="black")
        arrow((0, 0), (1.7, 0), "", "#c92a2a")
        axes.text(1.7, 0.22, "x: EA, and GJ about it", color="#c92a2a")
        arrow((0, 0), (1.5, 0.95), "y: EIz", COLORS["true"])
        arrow((0, 0), (0, 1.5), "z = up: EIy", "#1c4fa0")
        arrow((6, 0), (6, sag[-1]), "", "black")
        axes.text(3, 1.4, "Each axis names the rigidity that resists a move along it.", fontsize=8)
        axes.text(-0.2, -0.1, "from", ha="right")
        axes.text(6, 0.22, "to", ha="center")
        axes.text(6.25, -0.55, "deflection (negative)")
        axes.text(6, -1.4, "the link's children ride on the tip", ha="center", fontsize=8)


def simulated(command):
    """The table that `flexkin simulate COMMAND` writes."""
    with tempfile.TemporaryDirectory() as folder:
        output = f"{folder}/run.csv"
        if flexkin(["simulate", *command.split(), "-o", output]):
            sys.exit(f"flexkin simulate {command} failed")
        return np.genfromtxt(output, delimiter=",", names=True)


def error_of(run, source):
    """Its distance from the true TCP, in mm."""
    gaps = [run[f"{source}_{axis}"] - run[f"true_{axis}"] for axis in "xyz"]
    return 1e3 * np.linalg.norm(gaps, axis=0)


def estimation(path):
    run = simulated("delta")
    with figure(path, (6.4, 2.7)) as drawing:
        axes = drawing.add_subplot(xlabel="time, s", ylabel="TCP error, mm")
        axes.set_title("The simulated Delta's demo, with an unknown 0.5 kg", fontsize=10)
        axes.plot(run["time"], error_of(run, "rigid"), color=COLORS["rigid"], label="rigid")
        axes.plot(run["time"], error_of(run, "tcp"), color=COLORS["estimated"], label="estimated")
        axes.legend()


def compensation(path):
    colors = {"off": COLORS["rigid"], "path": COLORS["goal"], "dynamic": COLORS["estimated"]}
    with figure(path, (6.4, 2.7)) as drawing:
        axes = drawing.add_subplot(xlabel="time, s", ylabel="distance from the plan, mm")
        axes.set_title("The simulated Cobra moves 30 lb", fontsize=10)
        for mode, color in colors.items():
            run = simulated(f"cobra --payload 13.6 --goal 1.5 0.1 1.1 --compensation {mode}")
            axes.plot(run["time"], error_of(run, "planned"), color=color, label=mode)
        axes.legend()


DRAWINGS = (graph, states, beam, estimation, compensation)
SCREENSHOTS = (viewer, rviz)
PICTURES = {draw.__name__: draw for draw in (*DRAWINGS, *SCREENSHOTS)}


def main(names):
    if not set(names) <= PICTURES.keys():
        sys.exit(f"the pictures are {', '.join(PICTURES)}")
    for name in names or PICTURES:
        path = IMAGES / f"{name}.png"
        try:
            PICTURES[name](path)
        except MissingProgram as error:
            if names:
                sys.exit(f"cannot draw {name}: {error}")
            print(f"{path.name} stays as it is: {error}")
            continue
        if PICTURES[name] in SCREENSHOTS:
            continue  # their shading needs more colours
        with Image.open(path) as image:
            small = image.convert("RGB").quantize(PALETTE_SIZE, Image.Quantize.FASTOCTREE)
        small.save(path, optimize=True)


if __name__ == "__main__":
    main(sys.argv[1:])
