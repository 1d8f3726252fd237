"""A robot fitted to measurements, with the evidence for it."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from flexkin_ros.arrays import Numbers, finite_vector
from flexkin_ros.cli.calibration_report import report_for
from flexkin_ros.cli.outputs import check_description_name
from flexkin_ros.description.data import AXES, Description
from flexkin_ros.description.loading import save_description
from flexkin_ros.errors import InputError
from flexkin_ros.identification.identify import Identification
from flexkin_ros.identification.layout import Layout
from flexkin_ros.identification.request import fit_file
from flexkin_ros.robot import Robot, description_of
from flexkin_ros.tables import check_output


class Fit:
    """What `identify` found. Printed, it is the report of `flexkin identify`.

    `robot` is the fitted robot, and `parameters` its values by name, in SI units. `report` has the
    keys of `flexkin identify --json`, among them each parameter's interval and the errors.
    """

    robot: Robot
    parameters: dict[str, float]
    report: dict[str, Any]

    def __init__(self, found: Identification, nominal: Description) -> None:
        self._found = found
        self._inputs = [nominal.path, nominal.urdf_path, found.data.source]
        self.robot = Robot(found.description)
        self.parameters = {estimate.name: estimate.value for estimate in found.estimates}
        self.report = report_for(found).as_json(found, None)

    def __str__(self) -> str:
        return report_for(self._found).as_text(self._found, None)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted description, which `load` reads. It never replaces an input."""
        check_description_name(Path(path))
        check_output(path, self._inputs)
        comment = report_for(self._found).as_comment(self._found)
        save_description(self._found.description, path, comment)


def identify(
    robot: Robot,
    table: str | os.PathLike[str],
    *,
    fit: str | Sequence[str] | None = None,
    geometry: bool = False,
    fit_rows: int | str | None = None,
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
    topic: str | None = None,
) -> Fit:
    """Fit the robot's stiffnesses, or what `fit` names, to a file of measurements.

    Each argument is the flag of `flexkin identify` of that name. `fit_rows` fits that many evenly
    spread rows, or a range such as "1-20", and holds out the rest. `payload` is in kg, and `axis`
    in the base frame. Raises InputError or ConvergenceError.
    """
    if isinstance(fit, str):
        fit = [word.strip() for word in fit.split(",")]
    if fit is not None and "vibration" in fit:
        raise InputError("only the command `flexkin identify` fits vibration")
    description = description_of(robot)
    layout = Layout(
        columns=columns,
        joint_columns=joint_columns,
        position_columns=position_columns,
        orientation_columns=orientation_columns,
        length_unit=length_unit,
        angle_unit=angle_unit,
        plane=plane,
    )
    found = fit_file(
        description,
        table,
        layout,
        fit=fit,
        geometry=geometry,
        fit_rows=fit_rows,
        payload=payload,
        axis=None if axis is None else finite_vector("axis", axis, AXES).tolist(),
        base_frame=base_frame,
        topic=topic,
    )
    return Fit(found, description)
