"""What tests share: where the data are, and small robots to order."""

import os
from pathlib import Path

import numpy as np
import pytest
import yaml

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("FLEXKIN_TEST_DATA", ROOT.parent / "shared"))


def shared(relative):
    """A file of the external test data; skips the test where that is absent."""
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"needs {relative}; point FLEXKIN_TEST_DATA at the external test data")
    return path


def read_csv(path):
    """A clean CSV as a record array, read without the product's own reader."""
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")


def columns(table, names):
    return np.column_stack([table[name] for name in names])


def write_description(folder, document, urdf=None):
    """Writes robot.yaml, and robot.urdf if given, and returns the YAML's path."""
    if urdf is not None:
        (folder / "robot.urdf").write_text(urdf)
        document = {"urdf": "robot.urdf", **document}
    (folder / "robot.yaml").write_text(yaml.safe_dump(document, sort_keys=False))
    return folder / "robot.yaml"
