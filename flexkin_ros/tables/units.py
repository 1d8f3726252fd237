"""The units that a header may name, for each kind of column, as factors to SI."""

from __future__ import annotations

import math
import re
import unicodedata

_POUND = 0.45359237  # kg
_GRAVITY = 9.80665  # m/s²
_INCH = 0.0254  # m

UNITS: dict[str, dict[str, float]] = {
    "angle": {
        "rad": 1.0,
        "deg": math.pi / 180,
        "mrad": 1e-3,
        "urad": 1e-6,
        "arcmin": math.pi / 10_800,
        "arcsec": math.pi / 648_000,
        "rev": 2 * math.pi,
    },
    "length": {"m": 1.0, "mm": 1e-3, "cm": 1e-2, "um": 1e-6, "in": _INCH, "ft": 12 * _INCH},
    "mass": {"kg": 1.0, "g": 1e-3, "lb": _POUND, "oz": _POUND / 16},
    "force": {"N": 1.0, "kN": 1e3, "kgf": _GRAVITY, "lbf": _POUND * _GRAVITY},
    "moment": {
        "Nm": 1.0,
        "Nmm": 1e-3,
        "kNm": 1e3,
        "lbf in": _POUND * _GRAVITY * _INCH,
        "lbf ft": _POUND * _GRAVITY * _INCH * 12,
    },
    "acceleration": {"m/s2": 1.0, "m/s^2": 1.0, "g": _GRAVITY, "mg": 1e-3 * _GRAVITY},
    "angular_rate": {"rad/s": 1.0, "deg/s": math.pi / 180, "dps": math.pi / 180},
    "time": {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0},
    "number": {"1": 1.0, "-": 1.0},
    "text": {},
}

_PER_TIME = {"s": 1, "sec": 1, "min": 60}
_PER_TIME_SQUARED = {"s^2": 1, "s2": 1, "s/s": 1, "sec^2": 1}


def _rates(units: dict[str, float], times: dict[str, int]) -> dict[str, float]:
    """Each of the units over each of the times, such as mm/min."""
    return {
        f"{unit}/{time}": size / seconds
        for unit, size in units.items()
        for time, seconds in times.items()
    }


_ANGLES = UNITS["angle"] | {"°": UNITS["angle"]["deg"]}
UNITS |= {
    "angle velocity": _rates(_ANGLES, _PER_TIME) | {"rpm": UNITS["angle"]["rev"] / 60},
    "angle acceleration": _rates(_ANGLES, _PER_TIME_SQUARED),
    "length velocity": _rates(UNITS["length"], _PER_TIME),
    "length acceleration": _rates(UNITS["length"], _PER_TIME_SQUARED),
}

_SPELLINGS = {
    "rad": "radians?|rads",
    "deg": "degrees?|degs|°|o|\u030a",  # the ordinal º and the ring ˚, once normalised
    "rev": "turns?|revolutions?|revs",
    "m": "met(er|re)s?",
    "mm": "millimet(er|re)s?",
    "cm": "centimet(er|re)s?",
    "um": "microns?|micromet(er|re)s?",
    "in": 'inch|inches|"',
    "ft": "foot|feet",
    "kg": "kilograms?|kgs",
    "g": "grams?",
    "lb": "lbs|lbm|pounds?",
    "n": "newtons?",
    "s": "secs?|seconds?",
    "ms": "msecs?|millis|milliseconds?",
    "us": "usecs?|micros|microseconds?",
    "ns": "nsecs?|nanosec|nanoseconds?",
}


def factor(kind: str, unit: str) -> float | None:
    """What one `unit` is in SI, however it is spelt; None if it does not measure `kind`."""
    plain = _plain(unit)
    plain = next((name for name, other in _SPELLINGS.items() if re.fullmatch(other, plain)), plain)
    return next((value for name, value in UNITS[kind].items() if _plain(name) == plain), None)


def _plain(unit: str) -> str:
    text = unicodedata.normalize("NFKC", unit).casefold().replace("\u03bc", "u")
    return re.sub(r"[\s.*·⋅_]|(?<=\w)-", "", text)
