"""Shapes as ROS markers, and back."""

from __future__ import annotations

from collections.abc import Iterable

from builtin_interfaces.msg import Duration
from geometry_msgs.msg import Point
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from flexkin_ros.visualization.shapes import Shape

_TYPES = {
    "box": Marker.CUBE,
    "cylinder": Marker.CYLINDER,
    "sphere": Marker.SPHERE,
    "mesh": Marker.MESH_RESOURCE,
    "arrow": Marker.ARROW,
    "strip": Marker.LINE_STRIP,
    "lines": Marker.LINE_LIST,
    "text": Marker.TEXT_VIEW_FACING,
}
_KINDS = {number: kind for kind, number in _TYPES.items()}
_LIFETIME = 2  # s, so that a dead visualizer does not leave a robot that looks alive


class MarkerWriter:
    """Makes a whole MarkerArray of each frame. It reuses markers, which are slow to create."""

    def __init__(self) -> None:
        self._shown: dict[tuple[str, int], Marker] = {}

    def write(self, shapes: Iterable[Shape], stamped: Header) -> MarkerArray:
        """The shapes, and a deletion for each that the last frame had and this one lacks."""
        gone = self._shown
        self._shown = {}
        for shape in shapes:
            key = shape.layer, shape.number
            marker = self._shown[key] = gone.pop(key, None) or _new_marker(shape)
            marker.header = stamped
            position = marker.pose.position
            orientation = marker.pose.orientation
            position.x, position.y, position.z = shape.position
            orientation.x, orientation.y, orientation.z, orientation.w = shape.quaternion
            marker.scale.x, marker.scale.y, marker.scale.z = shape.size
            marker.color.r, marker.color.g, marker.color.b, marker.color.a = shape.color
            if shape.points:
                marker.points = [Point(x=x, y=y, z=z) for x, y, z in shape.points]
            if shape.kind == "text":
                marker.text = shape.text
        for marker in gone.values():
            marker.action = Marker.DELETE
        return MarkerArray(markers=[*self._shown.values(), *gone.values()])


def _new_marker(shape: Shape) -> Marker:
    return Marker(
        ns=shape.layer,
        id=shape.number,
        type=_TYPES[shape.kind],
        lifetime=Duration(sec=_LIFETIME),
        colors=[ColorRGBA(r=r, g=g, b=b, a=a) for r, g, b, a in shape.colors],
        mesh_resource=shape.text if shape.kind == "mesh" else "",
    )


def read_markers(message: MarkerArray) -> list[Shape]:
    """The shapes of one frame."""
    shapes = []
    for marker in message.markers:
        if marker.action == Marker.ADD and marker.type in _KINDS:
            position = marker.pose.position
            orientation = marker.pose.orientation
            shape = Shape(
                layer=marker.ns,
                number=marker.id,
                kind=_KINDS[marker.type],
                size=(marker.scale.x, marker.scale.y, marker.scale.z),
                color=_color(marker.color),
                position=(position.x, position.y, position.z),
                quaternion=(orientation.x, orientation.y, orientation.z, orientation.w),
                points=[(point.x, point.y, point.z) for point in marker.points],
                colors=[_color(color) for color in marker.colors],
                text=marker.mesh_resource or marker.text,
            )
            shapes.append(shape)
    return shapes


def _color(color: ColorRGBA) -> tuple[float, ...]:
    return color.r, color.g, color.b, color.a
