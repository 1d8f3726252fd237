"""Runs a graph's nodes as child processes that cannot outlive this one."""

from __future__ import annotations

import ctypes
import json
import os
import signal
import subprocess
import sys
import time
from typing import Any

from flexkin_ros.mechanics.compiler import core_count
from flexkin_ros.nodes.graph import PACKAGE, Graph, Process, installed_executable, parameter_file
from flexkin_ros.nodes.restarts import MISCONFIGURED, Restarts

_PR_SET_PDEATHSIG = 1
_GRACE = 6.0  # s between SIGTERM and SIGKILL
_LONGEST_ARGUMENT = 30_000  # characters; a large URDF would not fit on a command line
_FIRST = ("plant", "estimator")  # all that the first estimate needs
_HEAD_START = 1.0  # s that those have to themselves where cores are few


def command_line(process: Process, namespace: str) -> list[str]:
    """The command that starts one node."""
    command = [sys.executable, "-m", f"{PACKAGE}.nodes.{process.name}"]
    if process.package != PACKAGE:
        command = [installed_executable(process.package, process.name) or process.name]
    command = [*process.prefix, *command]
    command += [*process.arguments, "--ros-args", "-r", f"__ns:=/{namespace}"]
    for old, new in process.remappings.items():
        command += ["-r", f"{old}:={new}"]
    files = list(process.files)
    for name, value in process.parameters.items():
        word = json.dumps(value, ensure_ascii=False)  # as YAML, it keeps its type
        if len(word) < _LONGEST_ARGUMENT:
            command += ["-p", f"{name}:={word}"]
        else:
            files.insert(0, parameter_file("/**", {name: value}))
    return command + [word for file in files for word in ("--params-file", file)]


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
    ours = {process.name for process in graph.processes if process.package == PACKAGE}
    restarts = Restarts()
    children: dict[str, subprocess.Popen] = {}
    try:
        for wave in _waves(list(commands)):
            if children:
                time.sleep(_HEAD_START)
            if not signals:
                children |= {name: start(commands[name], environment) for name in wave}
        while children and not signals:
            for name, child in list(children.items()):
                if (status := child.poll()) is None:
                    continue
                if status == 0 or name not in ours:
                    _say(f"{name} has ended")
                    del children[name]
                elif objection := restarts.objection(name, status):
                    _say(f"error: {objection}")
                    return MISCONFIGURED if status == MISCONFIGURED else 1
                else:
                    _say(f"{name} died with status {status}; restarting it")
                    children[name] = start(commands[name], environment)
            time.sleep(0.1)
        return 0
    finally:
        end(list(children.values()))


def _waves(names: list[str]) -> list[list[str]]:
    """The processes in the order of their start. With a core for each, none need wait."""
    first = [name for name in names if name in _FIRST]
    rest = [name for name in names if name not in _FIRST]
    return [first, rest] if first and rest and len(names) > core_count() else [names]


def _say(text: str) -> None:
    print(f"flexkin: {text}", file=sys.stderr, flush=True)
