"""The array type used throughout, and checks on the numbers that callers pass in."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from flexkin_ros.errors import InputError

Array: TypeAlias = "np.ndarray[Any, np.dtype[Any]]"
Numbers: TypeAlias = "Array | Sequence[float] | Sequence[Sequence[float]]"


def finite_array(what: str, values: object) -> Array:
    """Return `values` as floats; raise InputError unless all are finite numbers."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be numbers: {error}") from error
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise InputError(f"{what} must be finite, but has NaN or infinity at index {where}")
    return array


def finite_vector(what: str, values: object, names: Sequence[str]) -> Array:
    """Return one finite float for each of `names`, or raise InputError."""
    array = finite_array(what, values)
    if array.shape != (len(names),):
        got = array.size if array.ndim == 1 else f"shape {array.shape}"
        raise InputError(f"{what} needs {len(names)} values ({', '.join(names)}), got {got}")
    return array


def non_negative(what: str, value: object) -> float:
    """Return one finite number that is zero or more, or raise InputError."""
    number = finite_array(what, value)
    if number.ndim or number < 0:
        raise InputError(f"{what} must be one number, zero or more, got {value}")
    return float(number)


def is_row(values: Any, count: int) -> bool:
    """A quick test that `values` is flat and has `count` items, which it does not look into."""
    if isinstance(values, np.ndarray):
        return values.shape == (count,) and values.dtype.kind in "fiu"
    return (
        isinstance(values, (list, tuple))
        and 0 < len(values) == count
        and isinstance(values[0], (float, int))
    )
