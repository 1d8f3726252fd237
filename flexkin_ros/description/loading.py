"""From a preset's name or a file to a Description, and back to a file."""

from __future__ import annotations

import copy
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from flexkin_ros.description.build import build_description, located
from flexkin_ros.description.data import Description
from flexkin_ros.description.dh import urdf_from_dh
from flexkin_ros.description.packages import find_package
from flexkin_ros.description.parameters import check_parameter_sections
from flexkin_ros.description.plausibility import warn_if_implausible
from flexkin_ros.description.presets import presets, share_directory
from flexkin_ros.description.schema import FORMAT, check_document
from flexkin_ros.description.urdf import checked_urdf, read_urdf
from flexkin_ros.description.yaml_file import read_yaml
from flexkin_ros.errors import DescriptionError, unknown
from flexkin_ros.files import atomic_path

_OWN_PACKAGE = "package://flexkin_ros/"
_XML_SUFFIXES = (".urdf", ".xacro", ".xml", ".sdf", ".world", ".srdf", ".mjcf", ".dae")


def load_description(
    robot: str | os.PathLike[str],
    tcp: str | None = None,
    *,
    xacro_args: Mapping[str, Any] | None = None,
    urdf_text: str | None = None,
) -> Description:
    """Read a preset, a YAML description, a URDF or a xacro.

    `tcp` overrides the TCP link, and `xacro_args` the description's arguments of the same names.
    `urdf_text`, as from the `robot_description` topic, replaces the description's own URDF.
    """
    path = _locate(robot)
    is_urdf = is_xml(path)
    document = {} if is_urdf else _read_document(path)
    if tcp is not None and tcp != document.get("tcp", {}).get("link"):
        document["tcp"] = {"link": tcp}
    if xacro_args:
        document["xacro_args"] = {**document.get("xacro_args", {}), **xacro_args}
    urdf_path = None
    if urdf_text is not None:
        with located("robot_description"):
            text = checked_urdf(urdf_text)
    elif "dh" in document:
        if document.get("xacro_args"):
            raise DescriptionError(f"{path}: a DH table takes no xacro arguments")
        text = urdf_from_dh(path.stem, document["dh"])
    else:
        with located(path):
            urdf_path = path if is_urdf else _urdf_path(document, path)
        text = read_urdf(urdf_path, document.get("xacro_args"))
    description = build_description(document, text, path, urdf_path)
    with located(path):
        check_parameter_sections(description)
    warn_if_implausible(description)
    return description


def is_xml(path: Path) -> bool:
    """Whether a file's name is that of a robot model, not of a YAML description."""
    return path.suffix.lower() in _XML_SUFFIXES


def revise(description: Description, changes: Mapping[str, Any]) -> Description:
    """A checked copy with `changes` merged into the YAML, key by key. None removes a key."""
    document = _merged(description.document, changes)
    return build_description(document, description.urdf, description.path, description.urdf_path)


def save_description(
    description: Description, path: str | os.PathLike[str], comment: str = ""
) -> None:
    """Write the YAML atomically, pointing at the URDF from the new place."""
    document = {"format": FORMAT, **description.document}
    if description.urdf_path is not None:
        urdf = description.urdf_path.resolve()
        if urdf.parent == (share_directory() / "urdf").resolve():
            document["urdf"] = f"{_OWN_PACKAGE}urdf/{urdf.name}"
        else:
            document["urdf"] = os.path.relpath(urdf, Path(path).resolve().parent)
    printable = "".join(c if c.isprintable() or c == "\n" else " " for c in comment)
    header = "".join(f"# {line}\n" for line in printable.splitlines())
    # The round trip through JSON leaves plain numbers and no aliases.
    plain = json.loads(json.dumps(document, allow_nan=False))
    body = yaml.safe_dump(plain, sort_keys=False, default_flow_style=None, allow_unicode=True)
    with atomic_path(path) as scratch:
        scratch.write_text(header + body, encoding="utf-8")


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = copy.deepcopy(dict(base))
    for key, value in changes.items():
        if value is None:
            merged.pop(key, None)
        elif isinstance(value, Mapping):
            old = merged.get(key)
            merged[key] = _merged(old if isinstance(old, Mapping) else {}, value)
        else:
            merged[key] = value
    return merged


def _locate(source: str | os.PathLike[str]) -> Path:
    if not isinstance(source, (str, os.PathLike)):
        raise DescriptionError(f"a robot is a preset's name or a path, got {source!r}")
    path = Path(source).expanduser()
    if path.suffix or len(path.parts) > 1:
        return path
    known = presets()
    if str(source) in known:
        return known[str(source)]
    if not path.is_file():
        raise DescriptionError(f"{unknown('robot', source, known)}, or a YAML or URDF path")
    return path


def _read_document(path: Path) -> dict[str, Any]:
    document = read_yaml(path)
    with located(path):
        if isinstance(document, dict):  # a section whose entries are all commented out
            document = {key: value for key, value in document.items() if value is not None}
        check_document(document)
        if "urdf" in document and "dh" in document:
            raise DescriptionError("give either `urdf` or `dh`")
    return document


def _urdf_path(document: Mapping[str, Any], description_path: Path) -> Path:
    if "urdf" not in document:
        raise DescriptionError(
            "give either `urdf` or `dh`; only the nodes can take the URDF from the "
            "`robot_description` topic"
        )
    reference = document["urdf"]
    if reference.startswith("package://"):
        package, _, inside = reference.removeprefix("package://").partition("/")
        with located("urdf"):
            return find_package(package, description_path) / inside
    return description_path.parent / Path(reference.replace("\\", "/")).expanduser()
