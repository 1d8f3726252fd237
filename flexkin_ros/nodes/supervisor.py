"""Runs a graph's nodes as child processes that cannot outlive this one."""

from __future__ import annotations

import ctypes
import json
import math
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from flexkin_ros.nodes.graph import PACKAGE, Graph, Process, installed_executable

_PR_SET_PDEATHSIG = 1
_GRACE = 6.0  # s between SIGTERM and SIGKILL
_MAX_CRASHES, _CRASH_WINDOW = 3, 30.0  # restarts of one node within that many seconds
_MISCONFIGURED = 2
_LONGEST_ARGUMENT = 30_000  # characters; a large URDF would not fit on a command line


def command_line(process: Process, namespace: str) -> list[str]:
    """The command that starts one node."""
    command = [sys.executable, "-m", f"{PACKAGE}.nodes.{process.name}"]
    if process.package != PACKAGE:
        command = [installed_executable(process.package, process.name) or process.name]
    command += [*process.arguments, "--ros-args", "-r", f"__ns:=/{namespace}"]
    for old, new in process.remappings.items():
        command += ["-r", f"{old}:={new}"]
    # JSON is YAML in which a path or a name is never read as a number or a list.
    values = {name: json.dumps(v, ensure_ascii=False) for name, v in process.parameters.items()}
    for name, value in values.items():
        if len(value) < _LONGEST_ARGUMENT:
            command += ["-p", f"{name}:={value}"]
        else:
            command += [
                "--params-file",
                _in_memory(f"/**: {{ros__parameters: {{{name}: {value}}}}}"),
            ]
    return command


def _in_memory(text: str) -> str:
    """The path of a file that vanishes with this process."""
    path = f"/proc/{os.getpid()}/fd/{os.memfd_create('parameters')}"
    Path(path).write_text(text, encoding="utf-8")
    return path


def start(command: list[str], environment: dict[str, str], **options: Any) -> subprocess.Popen:
    """Start a child that the kernel ends when the calling thread dies, even by SIGKILL.

    It has a session of its own, so that Ctrl-C reaches the parent alone.
    """
    parent = os.getpid()
    prctl = getattr(ctypes.CDLL(None), "prctl", None)

    def tie_to_parent() -> None:
        if prctl is not None:
            prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
        if os.getppid() != parent:
            os._exit(0)

    return subprocess.Popen(
        command,
        env={**os.environ, **environment},
        stdin=subprocess.DEVNULL,
        start_new_session=True,
        preexec_fn=tie_to_parent,
        **options,
    )


def end(children: list[subprocess.Popen]) -> None:
    """Ask the children to end, and kill those that do not."""
    for child in children:
        child.terminate()
    deadline = time.monotonic() + _GRACE
    for child in children:
        try:
            child.wait(max(0.0, deadline - time.monotonic()))
        except subprocess.TimeoutExpired:
            child.kill()
            child.wait()


def supervise(graph: Graph) -> int:
    """Run until a signal comes, restarting nodes that crash. Returns the exit status."""
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
            signal.signal(number, lambda received, _: signals.append(received))
    environment = dict(graph.environment)
    if "RCUTILS_CONSOLE_OUTPUT_FORMAT" not in os.environ:
        environment["RCUTILS_CONSOLE_OUTPUT_FORMAT"] = "[{name}] {message}"
    commands = {p.name: command_line(p, graph.namespace) for p in graph.processes}
    crashes = {p.name: [-math.inf] * _MAX_CRASHES for p in graph.processes if p.package == PACKAGE}
    children: dict[str, subprocess.Popen] = {}
    try:
        for name, command in commands.items():
            children[name] = start(command, environment)
        while children and not signals:
            for name, child in list(children.items()):
                if (status := child.poll()) is None:
                    continue
                if status == 0 or name not in crashes:
                    _say(f"{name} has ended")
                    del children[name]
                elif status == _MISCONFIGURED:
                    return _MISCONFIGURED
                elif time.monotonic() - crashes[name].pop(0) < _CRASH_WINDOW:
                    _say(f"error: {name} keeps crashing")
                    return 1
                else:
                    _say(f"{name} died with status {status}; restarting it")
                    crashes[name].append(time.monotonic())
                    children[name] = start(commands[name], environment)
            time.sleep(0.1)
        return 0
    finally:
        end(list(children.values()))


def _say(text: str) -> None:
    print(f"flexkin: {text}", file=sys.stderr, flush=True)
