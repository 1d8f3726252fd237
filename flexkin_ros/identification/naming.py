"""The names under which other people's tables hold the joints and the markers."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence

from flexkin_ros.description.data import AXES, Description
from flexkin_ros.errors import InputError
from flexkin_ros.tables import Column, NoHeaderError, bare_name, joint_columns, read_headers

_STEMS = ("q", "j", "joint", "jointpos", "position", "theta", "axis", "a")
_NUMBERED = re.compile(r"([a-z_ ]+?)[_ .]?[\[(]?([0-9]{1,3})[\])]?", re.IGNORECASE)
_MARKER_X = re.compile(r"(?:m|p|marker)[_ ]?[0-9]+[_ .]?x|x[_ ]?[0-9]+", re.IGNORECASE)
_LAST_X = re.compile("x(?!.*x)", re.IGNORECASE)


def file_headers(
    description: Description, path: str | os.PathLike[str], others: Sequence[Column]
) -> list[str]:
    """The headers of the row that names the most joints, by any name, and `others`."""
    numbered = [f"{stem}{number}" for stem in _STEMS for number in ("1", "2", "[1]", "[2]")]
    columns = [*joint_columns(description), *others]
    columns += [Column(name, "angle", optional=True) for name in numbered]
    try:
        return read_headers(path, columns)
    except NoHeaderError as error:
        example = ",".join([*_needed(description), *AXES])
        raise InputError(
            f"{error}. If it has no header, name its columns in order, as in `--columns {example}`"
        ) from None


def joint_names(
    description: Description, headers: Sequence[str], given: Sequence[str] | None, source: str
) -> dict[str, str]:
    """The table's name for each joint that it does not call by its own.

    Those `given`, or else a numbered series such as q1, q2 or q[0], q[1], stand for the joints in
    the order of `q`: for all of them, or for those that carry the tool.
    """
    needed = _needed(description)
    if given is None:
        bare = [bare_name(bare_name(header, "angle"), "length") for header in headers]
        plain = {_plain(name).removesuffix("unloaded") for name in (*headers, *bare)}
        if plain.issuperset(map(_plain, needed)):
            return {}
        series = [s for s in _series(bare) if len(s) in (len(needed), len(description.actuated))]
        if len(series) > 1:
            firsts = " or ".join(names[0] for names in series)
            raise InputError(
                f"{source}: the joints could start at {firsts}; name them with --joint-columns"
            )
        if not series:
            return {}
        given = series[0]
    joints = needed if len(given) == len(needed) else description.actuated
    if len({_plain(name) for name in given} - {""}) != len(joints) or len(given) != len(joints):
        raise InputError(
            f"--joint-columns needs {len(needed)} different columns, for {', '.join(needed)}; "
            f"got {', '.join(given)}"
        )
    return dict(zip(joints, given, strict=True))


def numbered_markers(headers: Sequence[str]) -> list[str]:
    """The position columns of markers named as m1_x, marker2_x or x3, three for each."""
    bare = {bare_name(header, "length").casefold(): header for header in headers}
    triples = [[_LAST_X.sub(axis, x) for axis in AXES] for x in filter(_MARKER_X.fullmatch, bare)]
    return [name for triple in triples if bare.keys() >= {*triple} for name in triple]


def marker_label(triple: Sequence[str]) -> str:
    """The name of a marker's first column, less its axis."""
    return _LAST_X.sub("", triple[0]).strip("_ .") or triple[0]


def _needed(description: Description) -> list[str]:
    return [column.name for column in joint_columns(description) if not column.optional]


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).casefold()


def _series(names: Sequence[str]) -> list[list[str]]:
    """Each set of names with one usual stem that is numbered without a gap from 0 or 1."""
    families: dict[str, dict[int, str]] = {}
    for match in filter(None, map(_NUMBERED.fullmatch, names)):
        if (stem := _plain(match[1])) in _STEMS:
            families.setdefault(stem, {})[int(match[2])] = match[0]
    return [
        [family[number] for number in sorted(family)]
        for family in families.values()
        if min(family) <= 1 and max(family) - min(family) == len(family) - 1
    ]
