"""How cost grows with the number of joints and of beam elements."""

import tempfile
import time
from pathlib import Path

import harness
import numpy as np
import yaml
from harness import best_time, duration, isolated

SIZES = [(6, 1), (12, 1), (30, 1), (60, 1), (6, 2), (6, 5), (6, 10)]


def _arm(joints: int, elements: int) -> dict:
    """A 1.2 m arm with springs at every joint and two tubes, about as soft at every size."""
    length = 1.2 / joints
    tube = {
        "to": [length, 0, 0],
        "elements": elements,
        "section": {"shape": "tube", "outer_diameter": 0.04, "wall": 0.002},
        "material": {"youngs_modulus": 7e10, "density": 2700},
    }
    row = {"a": length, "alpha": 1.0, "mass": 6 / joints, "center": [length / 2, 0.01, 0]}
    return {
        "dh": {"convention": "standard", "rows": [row] * joints},
        "joints": {f"j{k + 1}": {"stiffness": 2000.0 * joints} for k in range(joints)},
        "beams": {"link2": tube, "link3": tube},
    }


def measure(joints: int, elements: int):
    import flexkin_ros
    from flexkin_ros.description.loading import load_description
    from flexkin_ros.simulation.plant import Plant

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "arm.yaml")
        path.write_text(yaml.safe_dump(_arm(joints, elements)))
        description = load_description(path)
    q, started = np.full(joints, 3.0 / joints), time.perf_counter()
    robot = flexkin_ros.Robot(description)
    target = robot.forward(q, 1.0).tcp
    first = time.perf_counter() - started
    robot.compile()
    forward = best_time(lambda: robot.forward(q, 1.0), 0.3)
    inverse = best_time(lambda: robot.inverse(target, q + 0.001, 1.0), 0.3)
    plant = Plant(description)
    note = "" if plant.kernel.compile(wait=True) else ", interpreted"
    step = best_time(lambda: plant.advance(10 * plant.step), 0.3) / 10
    return plant.model.count, *map(duration, (first, forward, inverse)), duration(step) + note


def run() -> None:
    header = ("Joints", "Elements a beam", "Coordinates", "First `forward`", "`forward`")
    rows = ((size, isolated(measure, *size)) for size in SIZES)
    harness.print_table(
        (*header, "`inverse`", "Plant step", "Peak MB"),
        [(*size, *result.value, harness.memory(result)) for size, result in rows],
    )
