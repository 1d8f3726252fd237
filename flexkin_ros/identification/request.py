"""From a file and the user's choices to a fit. The command and the Python call both come here."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.errors import InputError
from flexkin_ros.identification.calibration_request import calibration_if_asked
from flexkin_ros.identification.identify import Identification, evenly, identify
from flexkin_ros.identification.layout import Layout
from flexkin_ros.identification.measurements import Measurements
from flexkin_ros.identification.reading import read_measurements

_COUNT_OR_RANGE = re.compile(r"([0-9]{1,9})(?:-([0-9]{1,9}))?")


def fit_file(
    description: Description,
    path: str | os.PathLike[str],
    layout: Layout,
    *,
    fit: Sequence[str] | None,
    geometry: bool,
    fit_rows: int | str | None,
    payload: float | None,
    axis: Sequence[float] | None,
    base_frame: bool,
    topic: str | None,
    suggestions: int = 0,
) -> Identification:
    """Calibrate the sensors from a log, or fit the description to poses at rest.

    Each keyword is the flag of `flexkin identify` of that name: `payload` is in kg, and `axis` in
    the base frame. Raises InputError or ConvergenceError.
    """
    for_poses = {
        "geometry": geometry,
        "fit_rows": fit_rows is not None,
        "axis": axis is not None,
        "base_frame": base_frame,
    }
    calibration = calibration_if_asked(
        description, path, fit, layout, for_poses=for_poses, payload=payload, topic=topic
    )
    if calibration is not None:
        return calibration
    data = read_measurements(
        description, path, payload=payload, axis=axis, in_base_frame=base_frame, **asdict(layout)
    )
    found = identify(
        description,
        data,
        fit=fit,
        geometry=geometry,
        fit_rows=None if fit_rows is None else _row_indices(str(fit_rows), data),
        suggestions=suggestions,
    )
    found.check_explained()
    return found


def _row_indices(choice: str, data: Measurements) -> Array:
    """The indices of N evenly spread measurements, or of FIRST-LAST, counted from 1.

    Markers that were seen together count as one measurement.
    """
    total = int(data.stops[-1]) + 1
    if match := _COUNT_OR_RANGE.fullmatch(choice):
        first = int(match[1])
        last = int(match[2] or first)
        if 1 <= first <= last <= total:
            chosen = np.arange(first - 1, last) if match[2] else evenly(total, first)
            return np.flatnonzero(np.isin(data.stops, chosen))
    raise InputError(f"--fit-rows takes a count or a range within 1-{total}, got '{choice}'")
