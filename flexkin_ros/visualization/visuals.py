"""The <visual> elements of a URDF. One that cannot be drawn is left out, never an error."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote
from xml.etree.ElementTree import Element

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.description.xml_file import parse_xml
from flexkin_ros.poses import pose_from_quaternion, pose_from_rpy

Color = tuple[float, ...]  # red, green, blue and opacity, from 0 to 1
METAL: Color = (0.75, 0.77, 0.8, 1.0)


@dataclass(frozen=True, eq=False)
class Visual:
    """A box, cylinder, sphere or mesh at `pose` in its link.

    `size` is its extent in m along its own axes, or a mesh's scale. `mesh` is a file URI.
    """

    kind: str
    pose: Array
    size: Array
    color: Color = METAL
    mesh: str = ""


def read_visuals(description: Description) -> dict[str, list[Visual | None]]:
    """Each link's visuals, with None for one that is malformed or whose mesh is missing."""
    robot = parse_xml(description.urdf)
    palette = {
        material.get("name"): color
        for material in robot.iter("material")
        if (color := material.find("color")) is not None
    }
    declared = {
        link.get("name", "").strip(): [
            _visual(element, palette, description) for element in link.findall("visual")
        ]
        for link in robot.findall("link")
    }
    return {name: declared.get(name, []) for name in description.links}


def find_mesh(name: str, description: Description) -> Path | None:
    """The file behind a URDF's mesh name: a path, or a file:// or package:// address."""
    folder = (description.urdf_path or description.path).resolve().parent
    if name.startswith("package://"):
        package, _, inside = name.removeprefix("package://").partition("/")
        prefixes = filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep))
        places = [Path(prefix, "share", package, inside) for prefix in prefixes]
        # A package that is only cloned, under any folder name, holds the URDF as well.
        for above in (folder, *folder.parents):
            places += [above / package / inside, above / inside]
    else:
        path = name.removeprefix("file://").replace("\\", "/")
        places = [folder / path, folder / unquote(path)]
    return next((place.resolve() for place in places if os.path.isfile(place)), None)  # noqa: PTH113


def _visual(
    element: Element, palette: dict[str | None, Element], description: Description
) -> Visual | None:
    geometry = element.find("geometry/*")
    origin = element.find("origin")
    material = element.find("material")
    paint = element.find("material/color")
    if paint is None and material is not None:
        paint = palette.get(material.get("name"))
    if geometry is None:
        return None
    mesh = ""
    try:
        pose = pose_from_rpy(_numbers(origin, "xyz", (0, 0, 0)), _numbers(origin, "rpy", (0, 0, 0)))
        if origin is not None and "quat_xyzw" in origin.attrib:
            pose = pose_from_quaternion(pose[:3, 3], _numbers(origin, "quat_xyzw", (0, 0, 0, 1)))
        color = tuple(np.clip(_numbers(paint, "rgba", METAL), 0, 1).tolist())
        diameter = 2 * _numbers(geometry, "radius", (0,))
        length = _numbers(geometry, "length", (0,))
        size = {
            "box": _numbers(geometry, "size", (0, 0, 0)),
            "cylinder": np.concatenate([diameter, diameter, length]),
            "sphere": np.repeat(diameter, 3),
            "mesh": _numbers(geometry, "scale", (1, 1, 1)),
        }[geometry.tag]
    except (KeyError, ValueError):
        return None
    if geometry.tag == "mesh":
        if (path := find_mesh(geometry.get("filename", "").strip(), description)) is None:
            return None
        mesh = path.as_uri()
    drawable = size.all() if mesh else (size > 0).all()  # a negative scale mirrors a mesh
    return Visual(geometry.tag, pose, size, color, mesh) if drawable else None


def _numbers(element: Element | None, key: str, default: tuple[float, ...]) -> Array:
    words = [] if element is None else element.get(key, "").replace("\u2212", "-").split()
    numbers = np.array([float(word) for word in words] or default, dtype=float)
    if len(numbers) != len(default) or not np.isfinite(numbers).all():
        raise ValueError(key)
    return numbers
