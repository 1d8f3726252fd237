"""Compiles a robot's exported C strictly, and calls it."""

import ctypes
import subprocess

import numpy as np
import pytest

from flexkin_ros.export.c_code import c_files
from flexkin_ros.mechanics.compiler import find_compiler

OK, BAD_INPUT, NOT_CONVERGED, UNREACHABLE, SINGULAR = range(5)
UNTOUCHED = 77.0
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-ffp-contract=off"]


def compile_c(*arguments):
    if find_compiler() is None:
        pytest.skip("needs a C compiler")
    command = [*find_compiler(), *STRICT, *map(str, arguments), "-lm"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[:3000]


class Exported:
    """Each call returns the status, then the outputs, which start as UNTOUCHED."""

    def __init__(self, description, folder, optimisation="-O0"):
        for name, text in c_files(description, "bot").items():
            (folder / name).write_text(text)
        source, built = folder / "bot_kinematics.c", folder / "bot.so"
        compile_c(optimisation, "-shared", "-fPIC", source, "-o", built)
        self.library, self.joints = ctypes.CDLL(str(built)), len(description.actuated)

    def forward(self, q, load=None, rigid=False):
        tcp, efforts = np.full((4, 4), UNTOUCHED), np.full(self.joints, UNTOUCHED)
        return (
            self.call("forward_rigid" if rigid else "forward", q, load, tcp, efforts),
            tcp,
            efforts,
        )

    def inverse(self, target, seed, load=None):
        q, name = (
            np.full(self.joints, UNTOUCHED),
            "inverse_point" if len(target) == 3 else "inverse",
        )
        return self.call(name, target, seed, load, q), q

    def call(self, name, *arrays):
        held = [a if a is None else np.ascontiguousarray(a, dtype=float) for a in arrays]
        return getattr(self.library, f"bot_{name}")(*(a if a is None else a.ctypes for a in held))
