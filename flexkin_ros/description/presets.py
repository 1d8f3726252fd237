"""Finds the robots that ship with the package, in a checkout or in any kind of install."""

from __future__ import annotations

from pathlib import Path

from flexkin_ros.errors import DescriptionError


def share_directory() -> Path:
    """The folder that holds `config/` and `urdf/`."""
    package = Path(__file__).resolve().parents[1]
    if (package.parent / "package.xml").is_file():
        return package.parent
    for prefix in package.parents:
        if (prefix / "share/flexkin_ros/config").is_dir():
            return prefix / "share/flexkin_ros"
    raise DescriptionError(f"no share/flexkin_ros above {package}; reinstall the package")


def presets() -> dict[str, Path]:
    """Each preset's name and description file."""
    return {path.stem: path for path in sorted((share_directory() / "config").glob("*.yaml"))}
