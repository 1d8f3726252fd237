"""The messages of a ROS 2 bag, in constant memory."""

from __future__ import annotations

import heapq
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

from flexkin_ros.errors import FlexkinWarning, InputError, unknown
from flexkin_ros.tables import salvage

_TYPE = "sensor_msgs/msg/JointState"
_SUFFIXES = (".mcap", ".db3")
_SPARE_BYTES = (0, 4, 8, 12)
_METADATA = "metadata.yaml"
_REPAIR = (
    "To repair a bag, run `mcap recover` on an .mcap file or sqlite3's `.recover` on a .db3 file, "
    "and then `ros2 bag reindex` on the folder"
)

# The number of JointState messages, and for each message its arrival in ns, sensor and bytes.
_Recording = tuple[int, Iterator[tuple[int, str, bytes]]]


class Message(NamedTuple):
    """`sensor` is a sensor's topic, or empty for a JointState. `number` counts the latter."""

    number: int
    received: int  # ns
    sensor: str
    content: Any
    progress: float


def bag_files(path: Path) -> list[Path]:
    """The files of the bag that `path` names, by its folder or a file; none if it is no bag."""
    if path.name == _METADATA:
        path = path.parent
    if path.is_dir():
        inside = [file for file in path.iterdir() if {*file.suffixes} & {*_SUFFIXES}]
        return [*inside, path / _METADATA] if inside else []
    return [path] if path.suffix in _SUFFIXES else []


def read_messages(path: Path, topic: str | None, sensors: Mapping[str, str]) -> Iterator[Message]:
    """The JointState messages, and those of any `sensors`' topics, in their order of arrival.

    `sensors` gives each topic's type. Raises InputError.
    """
    try:
        from rosbags.typesys import Stores, get_typestore
    except ImportError as error:
        raise InputError(f"{path}: reading bags needs `pip install rosbags`") from error
    store = get_typestore(Stores.ROS2_HUMBLE)
    types = {"": _TYPE, **sensors}
    try:
        with ExitStack() as stack:
            opened = _indexed(path, topic, types, stack) or _salvaged(path, topic, types, stack)
            total, records = opened
            number = 0
            for received, sensor, data in records:
                if not sensor:
                    number += 1
                content = _deserialize(store, data, types[sensor])
                yield Message(number, received, sensor, content, number / total)
    except InputError:
        raise
    except Exception as error:  # rosbags lets the errors of SQLite, struct and YAML through
        raise InputError(f"{path}: not a readable ROS 2 bag ({error}). {_REPAIR}") from error


def _deserialize(store: Any, data: bytes, kind: str) -> Any:
    """rclpy's serialize_message leaves spare words after a message with an empty array."""
    from rosbags.serde import SerdeError

    for spare in _SPARE_BYTES:
        with suppress(SerdeError):
            return store.deserialize_cdr(data[: len(data) - spare], kind)
    return store.deserialize_cdr(data, kind)


def _indexed(
    path: Path, topic: str | None, types: Mapping[str, str], stack: ExitStack
) -> _Recording | None:
    """The messages of a bag that was closed properly."""
    from rosbags.rosbag2 import Reader

    if not path.exists():
        raise InputError(f"{path}: not a readable ROS 2 bag: there is no such file")
    if any(map(salvage.has_journal, bag_files(path))):
        return None
    try:
        reader = stack.enter_context(Reader(path.parent if path.name == _METADATA else path))
    except PermissionError:
        raise
    except Exception:  # rosbags raises errors of many kinds for a bag that was cut short
        return None
    recorded = {c.topic: c.msgtype for c in reader.connections if c.msgcount}
    chosen = _choose_topics(path, recorded, topic, types)
    connections = [c for c in reader.connections if c.topic in chosen]
    records = ((at, chosen[c.topic], data) for c, at, data in reader.messages(connections))
    return sum(c.msgcount for c in connections if not chosen[c.topic]), records


def _salvaged(
    path: Path, topic: str | None, types: Mapping[str, str], stack: ExitStack
) -> _Recording:
    """The messages in a bag that was cut short or damaged, with a warning."""
    files = stack.enter_context(salvage.readable_copies(bag_files(path)))
    kinds = sorted(set(types.values()))
    counts = {kind: Counter(r.topic for r in salvage.records(files, kind)) for kind in kinds}
    if not counts[_TYPE]:
        raise InputError(
            f"{path}: not a readable ROS 2 bag: it is cut short or damaged, and no whole {_TYPE} "
            f"message was found in it. {_REPAIR}"
        )
    recorded = {name: kind for kind in kinds for name in counts[kind]}
    chosen = _choose_topics(path, recorded, topic, types)
    states = next(iter(chosen))
    warnings.warn(
        f"{path}: the recording was cut short or is damaged. It is read as far as it goes: "
        f"{counts[_TYPE][states]} messages on {states}. {_REPAIR}",
        FlexkinWarning,
        stacklevel=2,
    )
    streams = (salvage.records(files, kind) for kind in kinds)
    merged = heapq.merge(*streams, key=lambda record: record.received)
    records = ((r.received, chosen[r.topic], r.data) for r in merged if r.topic in chosen)
    return counts[_TYPE][states], records


def _choose_topics(
    path: Path, recorded: Mapping[str, str], wanted: str | None, types: Mapping[str, str]
) -> dict[str, str]:
    """The recorded topics to read, each with its sensor's: first the joint states', with none.

    A sensor's topic is looked for beside the joint states, and else in any one namespace.
    """
    states = _choose_topic(path, sorted(n for n in recorded if recorded[n] == _TYPE), wanted)
    chosen = {states: ""}
    for sensor, kind in types.items():
        ending = "/" + sensor.lstrip("/")
        named = [
            name for name in recorded if recorded[name] == kind and f"/{name}".endswith(ending)
        ]
        beside = [name for name in named if name == states.rpartition("/")[0] + ending]
        if sensor and len(beside or named) == 1:
            chosen[(beside or named)[0]] = sensor
    return chosen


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
