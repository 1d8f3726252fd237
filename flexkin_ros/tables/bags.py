"""The JointState messages of a ROS 2 bag as a table, in constant memory."""

from __future__ import annotations

import itertools
import math
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import FlexkinWarning, InputError, unknown
from flexkin_ros.tables import salvage
from flexkin_ros.tables.columns import Column, Table
from flexkin_ros.tables.reader import CHUNK_ROWS

_TYPE = "sensor_msgs/msg/JointState"
_SUFFIXES = (".mcap", ".db3")
_MARGIN = 256  # messages on each side of a chunk, among which a row finds its other joints
_MAX_GAP = 3.5  # of a joint's usual step: beyond this it was silent, and is not interpolated
_RESTART = 0.25  # s: a stamp that goes further back starts a new recording
_METADATA = "metadata.yaml"
_REPAIR = (
    "To repair a bag, run `mcap recover` on an .mcap file or sqlite3's `.recover` on a .db3 file, "
    "and then `ros2 bag reindex` on the folder"
)

# The number of a topic's messages, and for each its time of arrival in ns and its bytes.
_Recording = tuple[int, Iterator[tuple[int, bytes]]]


class _Message(NamedTuple):
    number: int
    stamp: float
    received: float
    positions: dict[str, float]
    progress: float


def bag_files(path: Path) -> list[Path]:
    """The files of the bag that `path` names, by its folder or a file; none if it is no bag."""
    if path.name == _METADATA:
        path = path.parent
    if path.is_dir():
        inside = [file for file in path.iterdir() if {*file.suffixes} & {*_SUFFIXES}]
        return [*inside, path / _METADATA] if inside else []
    return [path] if path.suffix in _SUFFIXES else []


def read_bag(path: Path, columns: Sequence[Column], topic: str | None = None) -> Iterator[Table]:
    """Chunks with `time`, the angles and the lengths among `columns`; absent joints are NaN.

    There is a row for each message that names the first joint. Joints that come in other messages
    are interpolated to its stamp. `rows` numbers the topic's messages. Raises InputError.
    """
    joints = [column for column in columns if column.kind in ("angle", "length")]
    stream = _messages(path, topic)
    ahead = list(itertools.islice(stream, CHUNK_ROWS + _MARGIN))
    seen = list(dict.fromkeys(name for message in ahead for name in message.positions))
    prefix = _prefix(path, [joint.name for joint in joints if not joint.optional], seen)
    names = [prefix + joint.name for joint in joints]
    unused = tuple(name for name in seen if name not in names)
    behind: list[_Message] = []
    while ahead:
        window, own = behind + ahead, range(len(behind), len(behind) + CHUNK_ROWS)
        rows = [k for k, message in enumerate(window) if k in own and names[0] in message.positions]
        if rows:
            time = _times(window)
            found = {"time": time[rows]}
            numbers = np.array([window[k].number for k in rows])
            for joint, name in zip(joints, names, strict=True):
                found[joint.name] = _track(window, time, name, joint.kind == "angle")[rows]
                if (wild := joint.first_too_large(found[joint.name])) is not None:
                    raise InputError(
                        f"{path}, message {numbers[wild]}: {name} is {found[joint.name][wild]:g}, "
                        "too large for the rad or m that a JointState must hold"
                    )
            yield Table(path, found, numbers, unused, window[rows[-1]].progress)
        behind = ahead[:CHUNK_ROWS][-_MARGIN:]
        ahead = ahead[CHUNK_ROWS:] + list(itertools.islice(stream, CHUNK_ROWS))


def _prefix(path: Path, needed: list[str], seen: list[str]) -> str:
    """What the driver puts before the joints' names, usually nothing."""
    starts = [name.removesuffix(needed[0]) for name in seen if name.endswith(needed[0])]
    fitting = [start for start in starts if all(start + name in seen for name in needed)]
    if "" in fitting or len(fitting) == 1:
        return min(fitting)
    if fitting:
        raise InputError(f"{path}: several robots fit, with the prefixes {', '.join(fitting)}")
    absent = ", ".join(name for name in needed if name not in seen)
    raise InputError(f"{path}: no positions of {absent}; it has: {', '.join(seen[:40]) or 'none'}")


def _times(window: list[_Message]) -> Array:
    """Stamps, or times of arrival if a driver leaves them zero. Simulated time starts there."""
    stamps = np.array([message.stamp for message in window])
    unstamped = (stamps == 0).mean() > 0.05 and (stamps[len(stamps) // 2 :] == 0).any()
    return np.array([message.received for message in window]) if unstamped else stamps


def _track(window: list[_Message], time: Array, name: str, angular: bool) -> Array:
    """A joint's position at each message: as given, or else between the two nearest that are."""
    named = np.array([name in message.positions for message in window])
    values = np.array([message.positions.get(name, math.nan) for message in window])
    values[np.isinf(values)] = np.nan
    if named.all():
        return values
    for part in np.split(np.arange(len(time)), np.flatnonzero(np.diff(time) < -_RESTART) + 1):
        given, wanted = part[np.isfinite(values[part])], part[~named[part]]
        stamps, order = np.unique(time[given], return_index=True)
        if not len(stamps):
            continue
        known = np.unwrap(values[given[order]]) if angular else values[given[order]]
        after = np.minimum(np.searchsorted(stamps, time[wanted]), len(stamps) - 1)
        before = np.maximum(np.searchsorted(stamps, time[wanted], "right") - 1, 0)
        usual = np.median(np.diff(stamps)) if len(stamps) > 1 else 0
        between = np.interp(time[wanted], stamps, known, math.nan, math.nan)
        between += (values[given[order]] - known)[before]  # back onto the driver's own turn
        values[wanted] = np.where(
            stamps[after] - stamps[before] <= _MAX_GAP * usual, between, np.nan
        )
    return values


def _messages(path: Path, topic: str | None) -> Iterator[_Message]:
    try:
        from rosbags.typesys import Stores, get_typestore
    except ImportError as error:
        raise InputError(f"{path}: reading bags needs `pip install rosbags`") from error
    types = get_typestore(Stores.ROS2_HUMBLE)
    malformed = 0
    try:
        with ExitStack() as stack:
            total, records = _indexed(path, topic, stack) or _salvaged(path, topic, stack)
            for number, (received, data) in enumerate(records, 1):
                message: Any = types.deserialize_cdr(data, _TYPE)
                if len(message.position) != len(message.name):
                    malformed += len(message.position) > 0
                    continue
                stamp = message.header.stamp.sec * 10**9 + message.header.stamp.nanosec
                positions = dict(zip(message.name, message.position.tolist(), strict=True))
                yield _Message(number, stamp / 10**9, received / 10**9, positions, number / total)
    except InputError:
        raise
    except Exception as error:  # rosbags lets the errors of SQLite, struct and YAML through
        raise InputError(f"{path}: not a readable ROS 2 bag ({error}). {_REPAIR}") from error
    if malformed:
        problem = (
            f"{path}: left out {malformed} messages whose names and positions differ in number"
        )
        warnings.warn(problem, FlexkinWarning, stacklevel=2)


def _indexed(path: Path, topic: str | None, stack: ExitStack) -> _Recording | None:
    """The topic's messages if the bag was closed properly."""
    from rosbags.rosbag2 import Reader

    if not path.exists():
        raise InputError(f"{path}: not a readable ROS 2 bag: there is no such file")
    if any(map(salvage.has_journal, bag_files(path))):
        return None
    try:
        reader = stack.enter_context(Reader(path.parent if path.name == _METADATA else path))
    except PermissionError:
        raise
    except Exception:  # as above
        return None
    connections = [c for c in reader.connections if c.msgtype == _TYPE and c.msgcount]
    chosen = _choose_topic(path, sorted({c.topic for c in connections}), topic)
    connections = [c for c in connections if c.topic == chosen]
    records = ((received, data) for _, received, data in reader.messages(connections))
    return sum(c.msgcount for c in connections), records


def _salvaged(path: Path, topic: str | None, stack: ExitStack) -> _Recording:
    """The topic's messages in a bag that was cut short or damaged, with a warning."""
    files = stack.enter_context(salvage.readable_copies(bag_files(path)))
    counts = Counter(record.topic for record in salvage.records(files, _TYPE))
    if not counts:
        raise InputError(
            f"{path}: not a readable ROS 2 bag: it is cut short or damaged, and no whole {_TYPE} "
            f"message was found in it. {_REPAIR}"
        )
    chosen = _choose_topic(path, sorted(counts), topic)
    warnings.warn(
        f"{path}: the recording was cut short or is damaged. It is read as far as it goes: "
        f"{counts[chosen]} messages on {chosen}. {_REPAIR}",
        FlexkinWarning,
        stacklevel=2,
    )
    records = salvage.records(files, _TYPE)
    return counts[chosen], ((r.received, r.data) for r in records if r.topic == chosen)


def _choose_topic(path: Path, topics: list[str], wanted: str | None) -> str:
    if not topics:
        raise InputError(f"{path}: it holds no {_TYPE} messages")
    if wanted is not None:
        chosen = [name for name in topics if name.lstrip("/") == wanted.lstrip("/")]
        if not chosen:
            raise InputError(f"{path}: {unknown('JointState topic', wanted, topics)}")
    else:  # the visualizer's `model/joint_states` holds estimates, not readings
        usual = [name for name in topics if f"/{name}".endswith("/joint_states")]
        chosen = [name for name in usual if not name.endswith("model/joint_states")] or topics
        if len(chosen) > 1:
            raise InputError(f"{path}: choose with --topic among {', '.join(topics)}")
    return chosen[0]
