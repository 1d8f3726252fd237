"""An RViz 2 configuration that frames one robot: `python -m flexkin_ros.visualization.rviz ROBOT`.

It is rviz/robot.rviz with that robot's camera, floor and base frame. The presets' are made so.
"""

from __future__ import annotations

import math
import sys

import numpy as np
import yaml

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.description.loading import load_description
from flexkin_ros.description.presets import share_directory
from flexkin_ros.errors import FlexkinError
from flexkin_ros.mechanics.model import Model
from flexkin_ros.visualization.body import Body
from flexkin_ros.visualization.framing import frame
from flexkin_ros.visualization.sight import Sight


def rviz_config(description: Description) -> str:
    """The text of a .rviz file."""
    view = frame(Body(Model(description, rigid=True)))
    config = yaml.safe_load((share_directory() / "rviz/robot.rviz").read_text(encoding="utf-8"))
    manager = config["Visualization Manager"]
    manager["Global Options"]["Fixed Frame"] = description.base
    displays = {display["Name"]: display for display in manager["Displays"]}
    displays["Floor"] |= {
        "Plane": ("YZ", "XZ", "XY")[int(np.abs(view.up).argmax())],
        "Cell Size": view.grid_step,
        "Offset": _point(view.floor),
    }
    displays["Estimated TCP frame"] |= {
        "Length": _rounded(0.15 * view.radius),
        "Radius": _rounded(0.008 * view.radius),
    }
    sight = Sight(view)
    x, y, z = sight.to_camera
    manager["Views"]["Current"] |= {
        "Focal Point": _point(view.center),
        "Distance": _rounded(sight.distance),
        "Yaw": _rounded(math.atan2(y, x)),
        "Pitch": _rounded(math.asin(z)),
        "Near Clip Distance": _rounded(0.02 * view.radius),
    }
    header = "# Made by `python -m flexkin_ros.visualization.rviz ROBOT`.\n"
    return header + yaml.safe_dump(config, sort_keys=False, default_flow_style=None)


def _rounded(value: float) -> float:
    return round(float(value), 4) + 0.0


def _point(point: Array) -> dict[str, float]:
    return dict(zip("XYZ", map(_rounded, point), strict=True))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: python -m flexkin_ros.visualization.rviz ROBOT > NAME.rviz")
    try:
        print(rviz_config(load_description(sys.argv[1])), end="")
    except FlexkinError as error:
        sys.exit(f"flexkin: error: {error}")
