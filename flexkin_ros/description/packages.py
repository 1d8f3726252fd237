"""Finds a ROS package's folder, whether or not its workspace is built and sourced."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from flexkin_ros.description.presets import share_directory
from flexkin_ros.description.text import read_text
from flexkin_ros.errors import DescriptionError

_MANIFEST = "package.xml"
_MAX_MANIFEST_BYTES = 256 * 1024
_MAX_FOLDERS = 2000  # looked into for each place that is searched
_IGNORE_MARKERS = ("COLCON_IGNORE", "AMENT_IGNORE", "CATKIN_IGNORE")


def find_package(name: str, near: Path) -> Path:
    """The folder of a package that the file `near` refers to. Raises DescriptionError.

    An installed package comes first, as in ROS. Then come the package that holds the file, those
    around it, and those under ROS_PACKAGE_PATH, each known by the name in its package.xml.
    """
    if name == "flexkin_ros":
        return share_directory()
    for prefix in _search_path("AMENT_PREFIX_PATH"):
        if (prefix / "share" / name).is_dir():
            return prefix / "share" / name
    above = near.resolve().parents
    own = next((folder for folder in above if (folder / _MANIFEST).is_file()), None)
    if own is not None and _package_name(own) == name:
        return own
    places = [own.parent if own else above[0]]
    places += [folder for folder in above if folder.name == "src"][:1]
    for place in (*places, *_search_path("ROS_PACKAGE_PATH")):
        found = [folder for folder in _packages_under(place) if _package_name(folder) == name]
        if len(found) > 1:
            raise DescriptionError(
                f"package '{name}' is both in {found[0]} and in {found[1]}; source the workspace "
                "of the one that you mean"
            )
        if found:
            return found[0]
    raise DescriptionError(
        f"package '{name}' was not found; source its workspace (install/setup.bash), or add the "
        "folder that holds it to ROS_PACKAGE_PATH"
    )


def _search_path(variable: str) -> list[Path]:
    return [Path(entry) for entry in os.environ.get(variable, "").split(os.pathsep) if entry]


def _packages_under(root: Path) -> Iterator[Path]:
    """Nearest first. As in colcon, packages do not nest."""
    waiting = deque([root])
    for _ in range(_MAX_FOLDERS):
        if not waiting:
            return
        folder = waiting.popleft()
        with contextlib.suppress(OSError):
            if any((folder / marker).exists() for marker in _IGNORE_MARKERS):
                continue
            if (folder / _MANIFEST).is_file():
                yield folder
                continue
            inside = sorted(itertools.islice(folder.iterdir(), _MAX_FOLDERS))
            waiting += (path for path in inside if path.is_dir() and path.name[0] != ".")


def _package_name(folder: Path) -> str | None:
    try:
        text = read_text(folder / _MANIFEST, _MAX_MANIFEST_BYTES)
    except DescriptionError:
        return None
    uncommented = re.sub(r"<!--.*?(-->|\Z)", "", text, flags=re.DOTALL)
    name = re.search(r"<name>\s*([^<\s]+)\s*</name>", uncommented)
    return name[1] if name else None
