"""A robot fitted to measurements, with the evidence for it."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from flexkin_ros.arrays import Array, Numbers, finite_vector
from flexkin_ros.cli.calibration_report import report_for
from flexkin_ros.description.data import AXES, Description
from flexkin_ros.description.loading import save_description
from flexkin_ros.errors import InputError
from flexkin_ros.identification import identify as engine
from flexkin_ros.identification.calibration_request import calibration_if_asked
from flexkin_ros.identification.layout import Layout
from flexkin_ros.identification.measurements import Measurements
from flexkin_ros.identification.reading import read_measurements
from flexkin_ros.robot import Robot
from flexkin_ros.tables import check_output


class Fit:
    """What `identify` found. Printed, it is the report of `flexkin identify`.

    `robot` is the fitted robot, and `parameters` its values by name, in SI units. `report` has the
    keys of `flexkin identify --json`, among them each parameter's interval and the errors.
    """

    robot: Robot
    parameters: dict[str, float]
    report: dict[str, Any]

    def __init__(self, found: engine.Identification, nominal: Description) -> None:
        self._found = found
        self._inputs = [nominal.path, nominal.urdf_path, found.data.source]
        self.robot = Robot(found.description)
        self.parameters = {estimate.name: estimate.value for estimate in found.estimates}
        self.report = report_for(found).as_json(found, None)

    def __str__(self) -> str:
        return report_for(self._found).as_text(self._found, None)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted description, which `load` reads. It never replaces an input."""
        if Path(path).suffix.lower() not in (".yaml", ".yml"):
            raise InputError(f"cannot write {path}: a description's name ends in .yaml")
        check_output(path, self._inputs)
        comment = report_for(self._found).as_comment(self._found)
        save_description(self._found.description, path, comment)


def identify(
    robot: Robot,
    table: str | os.PathLike[str],
    *,
    fit: str | Sequence[str] | None = None,
    geometry: bool = False,
    fit_rows: int | None = None,
    payload: float | None = None,
    axis: Numbers | None = None,
    base_frame: bool = False,
    plane: bool = False,
    columns: Sequence[str] | None = None,
    joint_columns: Sequence[str] | None = None,
    position_columns: Sequence[str] | None = None,
    orientation_columns: Sequence[str] | None = None,
    length_unit: str | None = None,
    angle_unit: str | None = None,
) -> Fit:
    """Fit the robot's stiffnesses, or what `fit` names, to a file of measurements.

    Each argument is the flag of `flexkin identify` of that name. `fit_rows` fits that many evenly
    spread rows and holds out the rest. Raises InputError or ConvergenceError.
    """
    description = robot._description
    words = [fit] if isinstance(fit, str) else fit
    layout = Layout(
        columns=columns,
        joint_columns=joint_columns,
        position_columns=position_columns,
        orientation_columns=orientation_columns,
        length_unit=length_unit,
        angle_unit=angle_unit,
        plane=plane,
    )
    for_poses = {
        "geometry": geometry,
        "fit_rows": fit_rows is not None,
        "axis": axis is not None,
        "base_frame": base_frame,
    }
    if calibration := calibration_if_asked(
        description, table, words, layout, for_poses=for_poses, payload=payload
    ):
        return Fit(calibration, description)
    data = read_measurements(
        description,
        table,
        payload=payload,
        axis=None if axis is None else finite_vector("axis", axis, AXES).tolist(),
        in_base_frame=base_frame,
        **asdict(layout),
    )
    found = engine.identify(
        description,
        data,
        fit=words,
        geometry=geometry,
        fit_rows=None if fit_rows is None else _spread_rows(data, fit_rows),
    )
    found.check_explained()
    return Fit(found, description)


def _spread_rows(data: Measurements, count: int) -> Array:
    """The indices of `count` measurements. Markers that were seen together count as one."""
    total = int(data.stops[-1]) + 1
    if not isinstance(count, (int, np.integer)) or not 1 <= count <= total:
        raise InputError(f"fit_rows must be a whole number from 1 to {total}, got {count!r}")
    return np.flatnonzero(np.isin(data.stops, engine.evenly(total, count)))
