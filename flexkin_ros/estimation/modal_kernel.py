"""The single-mode virtual sensor of Bengoa et al. (2017).

Each beam is taken to bend in its first mode alone. The angle sensor at its tip gives the slope,
which scales the mode. Passive joints are read from their encoders, and those without one close
the loops as well as they can. Loads play no part.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from flexkin_ros.errors import InputError
from flexkin_ros.mechanics.beam_modes import beam_modes
from flexkin_ros.mechanics.kernel import Kernel
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.sweep import MAX_TRAVEL, limited_travel, not_finite
from flexkin_ros.mechanics.symbolic import Factorization, largest, zeros

# The paper finds the mode from this many beam elements.
_ELEMENTS = 3
# Iteration stops at a step of this size in the coordinates.
_TOLERANCE = 1e-9
# A mode whose slope differs by less than this between its ends cannot be sensed.
_MIN_SLOPE = 1e-6
# In a robot with loops, the beams bend only once the motors are this near their encoders.
_NEAR_TRAVEL = 0.01
# This keeps the normal equations for closing the loops regular.
_REGULARISATION = 1e-14


def first_mode(ends: str) -> tuple[float, float]:
    """The first mode's tip deflection per length, and tip slope, against its root tangent."""
    nodal = beam_modes(ends, _ELEMENTS).nodal[:, 0]
    return nodal[-2] - nodal[0] - nodal[1], nodal[-1] - nodal[1]


def _observed_beams(model: Model) -> dict[str, list[int]]:
    """Each beam that bends along z under an angle sensor, and the sensors on its chain's joints."""
    description = model.description
    found: dict[str, list[int]] = {}
    sensors = list(description.sensors.values())
    for index, sensor in enumerate(sensors):
        if sensor.kind != "angle":
            continue
        carriers = [description.joints[name].parent for name in description.chain(sensor.links[1])]
        beams = [b for link in carriers for b in description.beams.values() if b.link == link]
        if beams and "EIy" in beams[-1].rigidity:
            found.setdefault(beams[-1].name, []).append(index)
    return found


def modal_kernel(model: Model, ends: str) -> Kernel:
    """Has the inputs and outputs of `load_kernel`; its covariance is unknown, so NaN.

    `model` should have one cubic element for each beam. Raises InputError if no sensor reads a
    beam's slope, or if `ends` leaves no slope to read.
    """
    description = model.description
    observed = _observed_beams(model)
    deflection, slope = first_mode(ends)
    if not observed:
        raise InputError("the modal method needs an `angle` sensor beyond a beam's tip")
    if abs(slope) < _MIN_SLOPE:
        raise InputError(f"a {ends} mode has the same slope at both ends, so it cannot be sensed")
    sensors = list(description.sensors.values())
    q = ca.SX.sym("q", model.actuated.stop)
    measured = ca.SX.sym("measured", len(sensors))
    weight = ca.SX.sym("weight", len(sensors))
    x = model.x
    slopes = ca.SX.sym("slope", len(observed))
    relaxation = ca.SX.sym("relaxation")

    # The cubic with the mode's tip deflection and slope: its curvature is uniform plus linear.
    cubic = np.array([-1, np.sqrt(3) * (2 * deflection / slope - 1)])
    shapes = np.zeros((model.count, len(observed)))
    for k, beam in enumerate(observed):
        own = [i for i, c in enumerate(model.coordinates) if c.spring == f"{beam}.EIy"]
        shapes[own, k] = cubic
    passive = np.eye(model.count)[:, model.passive]

    # The slope is the tip sensor's reading less what the joint encoders account for.
    gap = model.reading_gaps(measured)
    as_read = ca.SX(x)
    unread = ca.SX.ones(model.count)
    for k, sensor in enumerate(sensors):
        for index in range(model.passive.start, model.passive.stop):
            if sensor.kind == "joint" and model.coordinates[index].owner == sensor.joint:
                as_read[index] += unread[index] * (weight[k] > 0) * gap[k] / sensor.ratio
                unread[index] *= weight[k] <= 0
    tips = [indices[0] for indices in observed.values()]
    tip_sensitivity = ca.jacobian(model.readings[tips, 0], x) @ ca.sparsify(ca.DM(shapes))
    tip_gap, tip_sensitivity = ca.substitute([gap[tips, 0], tip_sensitivity], [x], [as_read])
    # A beam whose sensor is left out goes back to straight.
    in_use = weight[tips, 0] > 0
    slope_step = in_use * tip_gap / ca.diag(tip_sensitivity) - (1 - in_use) * slopes

    travel = limited_travel(model, q)
    slope_step *= relaxation * ca.logic_or(largest(travel) < _NEAR_TRAVEL, model.passive_rank == 0)
    move = (
        ca.vertcat(travel, zeros(model.count - travel.numel()))
        + ca.sparsify(ca.DM(shapes)) @ slope_step
    )
    move += (as_read - x) / ca.fmax(1, largest(as_read - x) / MAX_TRAVEL)

    # The passive joints without an encoder close the loops, in the least-squares sense.
    free = unread[model.passive, 0]
    loops = model.passive_jacobian @ ca.diag(free)
    opening = (model.gaps + model.gap_jacobian @ move)[: model.passive_rank, 0]
    closing = Factorization(loops.T @ loops + ca.diag(1 - free + _REGULARISATION)).solve(
        loops.T @ opening
    )
    move -= ca.sparsify(ca.DM(passive)) @ closing
    kernel = Kernel(
        state={"state": (x, x + move), "slopes": (slopes, slopes + slope_step)},
        inputs={
            "q": q,
            "measured": measured,
            "weight": weight,
            "load": model.load,
            "relaxation": relaxation,
        },
        outputs={
            "tcp": model.tcp.matrix,
            "deflections": model.deflections,
            "covariance": ca.DM.nan(3, 3),
            "misfit": zeros(len(sensors)),
            "surprise": 0,
            "loops": model.passive_jacobian,
        },
        error=ca.sumsqr(move) / _TOLERANCE**2 + 2 * (model.overload > 1) + not_finite(x),
    )
    kernel["state"][:] = model.home
    kernel["relaxation"][:] = 1
    return kernel
