"""The fitted description as it is written, and its misses when it is read back."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.description.loading import revise
from flexkin_ros.description.parameters import with_parameters
from flexkin_ros.identification.measurements import Measurements
from flexkin_ros.identification.prediction import SETUP_ROLES, Guess, Predictor, harmonics
from flexkin_ros.identification.unknowns import Unknown
from flexkin_ros.mechanics.model import PAYLOAD_CENTER
from flexkin_ros.poses import pose_from_rpy, rpy_of

DECIMALS = 9  # of a length in m or an angle in rad
_AT_BOUND = 1.001  # times its lower bound, up to which a compliance counts as on it


def described(predictor: Predictor, guess: Guess, free: Array) -> Description:
    """The description with the `free` unknowns set, rounded to what can matter."""
    nominal = predictor.description
    values = {}
    for k in np.flatnonzero(free & ~np.isin(predictor.roles, [*SETUP_ROLES, "transmission"])):
        unknown = predictor.unknowns[k]
        value = float(guess.values[k])
        if unknown.role == "stiffness":
            values[unknown.name] = float(f"{stiffness_of(unknown, value):.7g}")
        elif abs(value - unknown.mean) > 10**-DECIMALS:
            values[unknown.name] = round(value, DECIMALS) + 0.0
    fitted = with_parameters(nominal, values)
    bends = any(beam.link == nominal.tcp.link for beam in nominal.beams.values())
    if bends and (predictor.roles == "tool").any() and not any(fitted.tcp.xyz):
        # The fit had the tool on the beam's tip, where only a point off the link's origin rides.
        fitted = with_parameters(fitted, {"tcp.offset_x": 10**-DECIMALS})
    changes: dict[str, object] = {}
    columns = predictor.owned("transmission")
    geared = {
        joint: {"transmission_error": amplitudes.round(DECIMALS).tolist()}
        for joint, amplitudes in predictor.transmission_amplitudes(guess).items()
        if free[columns[joint]].any()
    }
    if geared:
        changes["joints"] = geared
    if (predictor.roles == "target").any():
        rpy = rpy_of(pose_from_rpy(rpy=fitted.tcp.rpy)[:3, :3] @ guess.target)
        center = guess.target.T @ nominal.tcp.payload_center
        changes["tcp"] = {
            "rpy": rpy.round(DECIMALS).tolist(),
            "payload_center": center.round(DECIMALS).tolist(),
        }
    return revise(fitted, changes)


def written_residual(
    written: Description, predictor: Predictor, guess: Guess, data: Measurements
) -> Array:
    """The residual of a model built afresh from `written`, with the guess's frames and markers."""
    kept = np.isin(predictor.roles, SETUP_ROLES) & (predictor.roles != "target")
    fresh = Predictor(written, [predictor.unknowns[k] for k in np.flatnonzero(kept)])
    values = guess.values[kept]
    load = data.load.copy()
    load[:, PAYLOAD_CENTER] = load[:, PAYLOAD_CENTER] @ guess.target  # into the new tool frame
    setup = replace(guess, values=values, target=np.eye(3))
    return fresh.linearise(setup, replace(data, load=load), derivatives=False).residual


def transmission_errors(description: Description, q: Array) -> dict[str, float]:
    """The RMS angle error over the rows of `q`, in rad, of each joint that has one."""
    errors = {}
    for name, angles in zip(description.actuated, q.T, strict=True):
        if amplitudes := description.joints[name].transmission_error:
            errors[name] = float((harmonics(angles, len(amplitudes)) @ np.ravel(amplitudes)).std())
    return errors


def stiffness_of(unknown: Unknown, compliance: float) -> float:
    """1 / compliance. A spring that the description lacks counts as absent at its bound."""
    if compliance <= _AT_BOUND * unknown.lower and not unknown.mean:
        return np.inf
    return 1 / compliance if compliance > 0 else np.inf
