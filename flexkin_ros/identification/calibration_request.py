"""Whether a request to fit `sensors` is one for a self-calibration, or for the poses at rest."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

from flexkin_ros.description.data import Description
from flexkin_ros.errors import FlexkinWarning, InputError
from flexkin_ros.identification import unknowns
from flexkin_ros.identification.calibration import Calibration, UnsuitableError, calibrate
from flexkin_ros.identification.layout import Layout, NoMeasurementError, read_survey
from flexkin_ros.identification.measurements import READINGS
from flexkin_ros.identification.sensor_log import SensorLog, read_sensor_log
from flexkin_ros.mechanics.model import WRENCH
from flexkin_ros.sensing import logs


def calibration_if_asked(
    description: Description,
    path: str | os.PathLike[str],
    fit: Sequence[str] | None,
    layout: Layout,
    *,
    for_poses: Mapping[str, object],
    payload: float | None = None,
    topic: str | None = None,
) -> Calibration | None:
    """Calibrate if `fit` names `sensors` and the file is a log that does not show the tool.

    None leaves the file to the fit of poses at rest, whose options are `for_poses`.
    Raises InputError or ConvergenceError.
    """
    is_bag = logs.is_bag(Path(path), topic)
    if not fit or "sensors" not in fit:
        if is_bag:
            raise InputError(f"{path}: a bag serves --fit sensors; this fit takes a table")
        return None
    has_positions = False
    if not is_bag:
        try:
            survey = read_survey(description, path, layout)
        except NoMeasurementError:
            if not description.instruments:
                raise
        else:
            is_pushed = any(name in survey.table for name in WRENCH)
            if survey.kind != READINGS or "time" not in survey.table or is_pushed:
                return None
            has_positions = True
    further = [word for word in fit if word != "sensors"]
    try:
        for name, value in {**for_poses, **asdict(layout)}.items():
            if value:
                raise UnsuitableError(f"--{name.replace('_', '-')} does not go with a calibration")
        log = read_sensor_log(description, path, payload=payload, topic=topic)
        _check_further(description, log, further)
        found = calibrate(description, log, further)
    except UnsuitableError as error:
        if not has_positions:
            raise
        _warn(f"{error}. Only the poses at rest are fitted, and they show no delay")
        return None
    for name, reason in found.rejected.items():
        _warn(f"{name} is not calibrated: {reason}")
    return found


def _check_further(description: Description, log: SensorLog, words: Sequence[str]) -> None:
    for word in words:
        is_other_group = word in unknowns.GROUPS and word not in ("stiffness", "tilt", "backlash")
        chosen = [] if is_other_group else unknowns.choose(description, log.data, [word])
        if is_other_group or any(u.role not in ("stiffness", "backlash") for u in chosen):
            raise UnsuitableError(f"a calibration takes springs and backlash, but not `{word}`")


def _warn(message: str) -> None:
    warnings.warn(message, FlexkinWarning, stacklevel=3)
