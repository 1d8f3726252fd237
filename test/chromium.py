"""Drives headless Chromium through its DevTools protocol."""

import base64
import contextlib
import itertools
import json
import os
import shutil
import signal
import subprocess
import time

import pytest

FLAGS = (
    "--headless --disable-quic --no-first-run --disable-background-networking --disable-sync "
    "--disable-component-update --no-proxy-server --use-angle=swiftshader "
    "--enable-unsafe-swiftshader --remote-debugging-port=0 "
    "--disable-features=BackForwardCache"  # a page kept for "back" keeps its socket open too
)
NO_INTERNET = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"

# Rendering in software at full speed would take all the CPU that there is.
FEW_FRAMES = """
window.requestAnimationFrame = f => setTimeout(() => f(performance.now()), window.pause ?? 1000);
window.cancelAnimationFrame = clearTimeout;
"""


def eventually(condition, what, timeout=120):
    """Waits for a true value and returns it. The timeout only ends a test that has failed."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"never saw {what}"
        time.sleep(0.1)
    return value


class Page:
    """One tab. `requests` lists every address that it asked for."""

    def __init__(self, socket):
        self.socket, self.numbers, self.session, self.requests = socket, itertools.count(), {}, []
        target = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", flatten=True, **target)
        self.call("Network.enable")
        self.call("Page.enable")
        self.call("Emulation.setFocusEmulationEnabled", enabled=True)
        self.call("Page.addScriptToEvaluateOnNewDocument", source=FEW_FRAMES)

    def call(self, method, **params):
        number = next(self.numbers)
        message = {"id": number, "method": method, "params": params, **self.session}
        self.socket.send(json.dumps(message))
        while (reply := json.loads(self.socket.recv(timeout=120))).get("id") != number:
            if reply.get("method") == "Network.requestWillBeSent":
                self.requests.append(reply["params"]["request"]["url"])
        assert "error" not in reply, reply
        return reply["result"]

    def open(self, url, width, height, scale=1):
        size = {"width": width, "height": height, "deviceScaleFactor": scale, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)
        self.call("Page.navigate", url=url)

    def evaluate(self, expression):
        reply = self.call("Runtime.evaluate", expression=expression, returnByValue=True)
        assert "exceptionDetails" not in reply, reply
        return reply["result"].get("value")

    def text(self):
        return self.evaluate("document.body?.innerText") or ""

    def control(self, label):
        """A JavaScript expression for the input that a label names."""
        labels = "[...document.querySelectorAll('label')]"
        row = "(function up(e) {return e.querySelector('input:not([type=hidden])') ?? "
        row += "up(e.parentNode)})"
        return f"{row}({labels}.find(l => l.innerText == '{label}'))"

    def enter(self, label, text):
        self.evaluate(f"{{const e = {self.control(label)}; e.focus(); e.select()}}")
        self.call("Input.insertText", text=text)

    def press(self, label):
        buttons = "[...document.querySelectorAll('button')]"
        self.evaluate(f"{buttons}.find(b => b.innerText == '{label}').click()")

    def drag(self, start, end):
        steps = [
            ("Moved", start, 0),
            ("Pressed", start, 1),
            ("Moved", end, 1),
            ("Released", end, 0),
        ]
        for kind, (x, y), held in steps:
            button = "none" if (kind, held) == ("Moved", 0) else "left"
            event = {"x": x, "y": y, "button": button, "buttons": held, "clickCount": 1}
            self.call("Input.dispatchMouseEvent", type=f"mouse{kind}", **event)

    def screenshot(self):
        return base64.b64decode(self.call("Page.captureScreenshot")["data"])


@contextlib.contextmanager
def chromium(folder):
    """A Page in a new browser with no internet; skips the test where there is none."""
    from websockets.sync.client import connect

    names = ("chromium", "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    if program is None:
        pytest.skip("needs chromium on PATH")
    command = [program, *FLAGS.split(), NO_INTERNET, f"--user-data-dir={folder}"]
    command += ["--no-sandbox"] if os.geteuid() == 0 else []
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, start_new_session=True, **quiet) as process:
        try:
            address = folder / "DevToolsActivePort"
            eventually(lambda: address.exists() and "/" in address.read_text(), "the browser")
            port, path = address.read_text().split()
            with connect(f"ws://127.0.0.1:{port}{path}", max_size=None, proxy=None) as socket:
                yield Page(socket)
        finally:
            os.killpg(process.pid, signal.SIGKILL)
