"""The entries under `sensors` that measure something other than a position."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from flexkin_ros.description.data import ZERO, Description, Encoder, Instrument, vector
from flexkin_ros.errors import DescriptionError, unknown

_SHARED = ("type", "delay", "uncertainty", "gain_uncertainty", "encoder")
_PLACED = ("link", "xyz", "rpy", "topic", "bias")
# For each kind: the keys that it needs, and the further ones that it takes.
KEYS = {
    "effort": (("joint",), ("ratio", "offset")),
    "torque": (("joint",), ("ratio", "offset")),
    "strain": (("beam", "fibre"), ("at", "ratio", "offset")),
    "imu": (("link",), (*_PLACED, "scale_error", "gyro_bias", "gyro_uncertainty", "gyro_noise")),
    "wrench": (("link",), (*_PLACED, "moment_bias", "ratio")),
}
_VECTORS = ("xyz", "rpy", "bias", "scale_error", "gyro_bias", "moment_bias")
_NUMBERS = ("ratio", "offset", "delay", "uncertainty", "gain_uncertainty")


def is_instrument(entry: Mapping[str, Any]) -> bool:
    """Whether an entry under `sensors` measures something other than a position."""
    return entry.get("type") in KEYS


def instrument(name: str, entry: Mapping[str, Any], description: Description) -> Instrument:
    """Check an entry against the rest of the description. Raises DescriptionError."""
    kind = entry["type"]
    needed, further = KEYS[kind]
    for key in needed:
        if key not in entry:
            raise DescriptionError(f"a sensor of type {kind} needs `{key}`")
    for key in entry:
        if key not in (*needed, *further, *_SHARED):
            keys = dict.fromkeys([*needed, *further, *_SHARED])
            raise DescriptionError(unknown(f"key of a sensor of type {kind}", key, keys))
    known = {"joint": description.actuated, "link": description.links, "beam": description.beams}
    for key, valid in known.items():
        if key in entry and entry[key] not in valid:
            raise DescriptionError(unknown(key, entry[key], valid))
    if entry.get("ratio") == 0:
        raise DescriptionError("`ratio` is zero")
    if name in description.joints:
        raise DescriptionError("that name is a joint's, and so is its column in a table")
    encoder = entry.get("encoder", {})
    if "bits" in encoder:
        raise DescriptionError("`encoder.bits` counts a turn; give this sensor a `resolution`")
    values: dict[str, Any] = {key: vector(entry.get(key, ZERO)) for key in _VECTORS}
    values |= {key: entry[key] for key in _NUMBERS if key in entry}
    return Instrument(
        name=name,
        kind=kind,
        joint=entry.get("joint", ""),
        link=_link_of(entry, description),
        options=entry,
        encoder=Encoder(**encoder),
        gyro_encoder=Encoder(noise=entry.get("gyro_noise", 0.0)),
        **values,
    )


def _link_of(entry: Mapping[str, Any], description: Description) -> str:
    if "joint" in entry:
        return description.joints[entry["joint"]].child
    return description.beams[entry["beam"]].link if "beam" in entry else str(entry["link"])
