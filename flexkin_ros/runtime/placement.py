"""Where a link is, for goals that are given in its frame."""

from __future__ import annotations

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Description
from flexkin_ros.description.settings import PlannerSettings
from flexkin_ros.mechanics.frames import Frames
from flexkin_ros.mechanics.model import Model
from flexkin_ros.mechanics.statics import Statics


class Placement:
    """Builds its models at first use, since most goals are in the base frame. Not thread-safe."""

    def __init__(self, description: Description) -> None:
        self._description = description
        self._models: dict[bool, tuple[Statics, Frames]] = {}

    def pose(self, link: str, q: Array, held: Array, settings: PlannerSettings) -> Array:
        """The link's 4x4 pose in the base frame, as the planner models it at the command `q`."""
        rigid = settings.compensation == "off"
        if rigid not in self._models:
            model = Model(self._description, rigid=rigid)
            self._models[rigid] = Statics(model), Frames(model)
        statics, frames = self._models[rigid]
        load = statics.model.pack_load(settings.payload)
        load[statics.model.held] = held
        return frames.pose(link, statics.solve(q, load).state, load)
