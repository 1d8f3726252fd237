"""Photographs the running demo for pictures.py, with the tests' helpers."""

import contextlib
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image, ImageGrab

from flexkin_ros.nodes.graph import installed_executable

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test"))

RVIZ_WINDOW = "1400x900"  # as in the .rviz files
BROWSER_WINDOW = (1300, 900)
CLOSE_NOTICES = "document.querySelectorAll('[role=alert] button').forEach(b => b.click())"


class MissingProgram(Exception):
    """A picture needs a program that this machine lacks."""


def require(name, path):
    if path is None:
        raise MissingProgram(f"{name} is not installed")


@contextlib.contextmanager
def virtual_screen():
    """The DISPLAY of an Xvfb of our own."""
    command = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp", "-screen", "0", f"{RVIZ_WINDOW}x24"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield f":{server.stdout.readline().strip()}"
        finally:
            server.terminate()


def rviz(path):
    """The Cobra at rest after a move, in the RViz 2 that `flexkin up` starts."""
    require("rviz2", installed_executable("rviz2", "rviz2"))
    require("Xvfb", shutil.which("Xvfb"))
    from ros_support import UNHURRIED, Ros, Simulation

    with virtual_screen() as display, Ros(DISPLAY=display) as ros:
        ros.up("cobra", "demo:=false", "payload:=13.6", *UNHURRIED)
        cobra = Simulation(ros)
        cobra.wait_until_ready()
        ros.wait(lambda: int(ros.status("visualizer").get("frames", 0)) > 30, "RViz")
        cobra.move([1.5, 0.1, 1.1], settle=4.0)
        ImageGrab.grab(xdisplay=display).quantize(method=Image.Quantize.FASTOCTREE).save(path)


def viewer(path):
    """The Delta in Chromium, with an unknown 4 kg, after a move and a damped push."""
    require("chromium", shutil.which("chromium"))
    from chromium import chromium
    from ros_support import UNHURRIED, Ros, Simulation

    folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    with folder, chromium(Path(folder.name)) as page, Ros() as ros:
        options = ("demo:=false", "visualizer.exaggeration:=40.0", "controller.damping:=true")
        ros.up("delta", "rviz:=false", "viewer:=true", "viewer.port:=0", *options, *UNHURRIED)
        delta = Simulation(ros)
        delta.wait_until_ready()
        delta.move([0.1, -0.03, -0.38], settle=0.5)
        ros.set_parameter("plant", "hidden_payload", 4.0)
        delta.run_for(2.0)
        url = ros.wait_for_status("viewer", read_only="false")["url"]
        page.open(f"{url}?fixedDpr=1", *BROWSER_WINDOW)
        ros.wait(lambda: ros.spin(0.2) or "Push the tool" in page.text(), "the page")
        page.evaluate(CLOSE_NOTICES)
        delta.run_for(1.5)
        page.press("Push the tool")
        delta.run_for(4.0)
        Path(path).write_bytes(page.screenshot())
