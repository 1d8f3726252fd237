"""Where a graph's robot comes from: a preset or a file, with its URDF perhaps from a topic."""

from __future__ import annotations

import shlex
from dataclasses import dataclass
from pathlib import Path

from flexkin_ros.description.data import Description
from flexkin_ros.description.loading import load_description
from flexkin_ros.description.sensor_sets import with_sensors
from flexkin_ros.description.yaml_file import read_yaml
from flexkin_ros.errors import InputError
from flexkin_ros.nodes.settings import RobotSettings


@dataclass(frozen=True)
class RobotSource:
    """What is needed to load the description. `from_topic` says that the URDF must be awaited."""

    robot: str
    tcp: str | None
    xacro_args: dict[str, str]
    from_topic: bool
    sensors: str
    simulated: bool

    @classmethod
    def of(cls, settings: RobotSettings) -> RobotSource:
        """A YAML description that names no URDF takes it from the topic. Raises FlexkinError."""
        path = Path(settings.robot).expanduser()
        from_topic = settings.urdf_from_topic
        if path.suffix.lower() in (".yaml", ".yml") and path.is_file():
            document = read_yaml(path)
            from_topic |= isinstance(document, dict) and not {"urdf", "dh"} & document.keys()
        return cls(
            settings.robot,
            settings.tcp or None,
            _parse_xacro_args(settings.xacro_args),
            from_topic,
            settings.sensors,
            settings.simulated,
        )

    def load(self, urdf: str | None = None) -> Description:
        """The description, given the URDF's text if that came from the topic."""
        found = load_description(self.robot, self.tcp, xacro_args=self.xacro_args, urdf_text=urdf)
        return with_sensors(found, self.sensors, self.simulated)


def _parse_xacro_args(text: str) -> dict[str, str]:
    try:
        return dict(word.split(":=", 1) for word in shlex.split(text))
    except ValueError:
        raise InputError(f"xacro_args takes words like name:=value, got '{text}'") from None
