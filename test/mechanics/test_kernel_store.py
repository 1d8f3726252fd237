"""Built kernels are recalled from the cache only when nothing that shapes them has changed."""

import fcntl
import functools
import os
import subprocess
import sys
import time

import numpy as np
import pytest
from support import ROOT, write_description

from flexkin_ros import started
from flexkin_ros.description.loading import load_description
from flexkin_ros.mechanics import compiler, kernel_store
from flexkin_ros.mechanics.dynamics import prescribed_motion
from flexkin_ros.mechanics.kernel import Kernel
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics
from flexkin_ros.simulation.motion import Motion


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FLEXKIN_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("FLEXKIN_KERNELS", "auto")
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setattr(started, "IMPORTED_AT", time.time() + 1)
    return tmp_path / "cache"


def lever(folder, stiffness=1e4):
    """A massless lever of 1 m on a spring about a level axis."""
    document = {
        "dh": {"convention": "standard", "rows": [{"a": 1.0, "mass": 1e-9}]},
        "gravity": [0, -10, 0],
        "joints": {"j1": {"stiffness": stiffness}},
    }
    return write_description(folder, document)


def sag(path, **options):
    model = Model(load_description(path), **options)
    return -Statics(model).solve([0.0], model.pack_load(1.0)).tcp[1, 3]


def records(cache):
    return list(cache.glob("*.kernel"))


def test_another_process_recalls_the_kernel(cache, tmp_path, monkeypatch):
    path = lever(tmp_path)
    script = f"import flexkin_ros; flexkin_ros.load({str(path)!r}).forward([0.0])"
    search = os.pathsep.join([str(ROOT), os.environ.get("PYTHONPATH", "")])
    subprocess.check_call([sys.executable, "-c", script], env={**os.environ, "PYTHONPATH": search})
    monkeypatch.delattr(Kernel, "__init__")
    assert sag(path) == pytest.approx(1e-3, rel=1e-5)


def test_a_changed_description_or_model_is_built_anew(cache, tmp_path):
    for stiffness in (1e4, 2e4, 1e4):
        assert sag(lever(tmp_path, stiffness)) == pytest.approx(10 / stiffness, rel=1e-5)
    assert sag(lever(tmp_path), rigid=True) == 0
    assert len(records(cache)) == 3


def test_changed_code_is_neither_served_nor_served_from(cache, tmp_path, monkeypatch):
    source = tmp_path / "module.py"
    monkeypatch.setattr(kernel_store, "_source_files", lambda: [source])
    for text in ("", "changed = True"):
        source.write_text(text)
        monkeypatch.setattr(started, "IMPORTED_AT", time.time() + 1)
        sag(lever(tmp_path))
    assert len(records(cache)) == 2
    monkeypatch.setattr(started, "IMPORTED_AT", time.time())
    source.write_text("changed_while_running = True")
    sag(lever(tmp_path))
    assert len(records(cache)) == 2


def outside_law(motors):
    return prescribed_motion(motors)


@pytest.mark.parametrize("law", [functools.partial(outside_law), lambda m: prescribed_motion(m)])
def test_a_kernel_of_code_from_outside_the_package_is_not_kept(cache, tmp_path, law):
    Motion(Model(load_description(lever(tmp_path))), law)
    assert not records(cache)


def test_a_damaged_record_is_replaced(cache, tmp_path):
    sag(lever(tmp_path))
    (record,) = records(cache)
    whole = record.read_bytes()
    flipped = np.frombuffer(whole, np.uint8) ^ (np.arange(len(whole)) == len(whole) // 2)
    for damaged in (b"", whole[:-1], flipped.tobytes()):
        record.write_bytes(damaged)
        assert sag(lever(tmp_path)) == pytest.approx(1e-3, rel=1e-5)
        assert record.read_bytes() != damaged


def test_a_suspended_process_does_not_hold_up_the_others(cache, tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_store, "_LONGEST_WAIT", 0.1)
    expected = sag(lever(tmp_path))
    (record,) = records(cache)
    record.unlink()
    with compiler.locked(record.with_suffix(".deriving"), fcntl.LOCK_EX):
        assert sag(lever(tmp_path)) == expected


def test_the_oldest_records_make_room(cache, tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_store, "_MAX_RECORDS", 2)
    for stiffness in (1e4, 2e4, 3e4):
        sag(lever(tmp_path, stiffness))
    assert len(records(cache)) == 2
