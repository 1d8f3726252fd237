"""Swing the simulated Cobra with 30 lb in its hand, without and with compensation."""

import json
import subprocess
import sys

SIMULATE = "simulate cobra --payload 13.6 --goal 1.5 0.1 1.1 --json --compensation"

for compensation in ("off", "dynamic"):
    command = [sys.executable, "-m", "flexkin_ros", *SIMULATE.split(), compensation]
    (move,) = json.loads(subprocess.check_output(command))["moves"]
    print(
        f"{compensation:8} strays {1e3 * move['path_error']:6.2f} mm from the plan, "
        f"then swings by {1e3 * move['residual_vibration']:.3f} mm"
    )
