"""The position of every passive joint and joint spring at an equilibrium, and what it carries."""

from __future__ import annotations

from dataclasses import dataclass

from flexkin_ros.arrays import Array
from flexkin_ros.mechanics.model import Model


@dataclass(frozen=True)
class JointLoad:
    """A passive joint, or a spring named like its parameter (`j2.stiffness`, `j2.spring_rx`).

    In rad and N m if `angular`, else in m and N. `deflection` is measured from the relaxed
    position, and `load` is what causes it. Both are zero for a joint that turns freely.
    """

    name: str
    angular: bool
    position: float
    deflection: float
    load: float


def joint_loads(model: Model, state: Array) -> list[JointLoad]:
    """Passive joints first, then springs. `state` is that of an equilibrium of `model`."""
    kernel = model.kernel({"loads": model.spring_forces})
    kernel["x"][:] = state[: model.count]
    kernel.step()
    loads = []
    for coordinate, value, load in zip(model.coordinates, state, kernel["loads"], strict=False):
        joint = model.description.joints.get(coordinate.owner)
        key = coordinate.spring.removeprefix(f"{coordinate.owner}.")
        if joint is None or coordinate.kind == "actuated" or key.startswith(("EA", "EI", "GJ")):
            continue
        name = coordinate.spring
        angular = joint.kind == "revolute"
        position = value
        deflection = value - coordinate.rest if key else 0.0
        if key.startswith("spring_"):
            angular = key.startswith("spring_r")
        elif joint.passive:
            name = joint.name
            position = joint.rest + deflection if key else value
        loads.append(JointLoad(name, angular, float(position), float(deflection), float(load)))
    return loads
