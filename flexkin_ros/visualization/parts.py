"""Cuts a robot's visuals into short straight parts, each of which the model can carry."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.description.data import Beam, Description
from flexkin_ros.poses import pose_from_rpy
from flexkin_ros.visualization.visuals import Visual, read_visuals

_SLICES = 48  # shared among the beams, because every marker costs time in every frame
_SLICES_PER_BEAM = (3, 14)  # the fewest and the most
_THINNEST = 0.012  # of the robot's size, so that a thin beam's colour shows edge-on
_SHELL_OPACITY = 0.3  # of a mesh whose link bends
_PARALLEL = 0.9  # the least cosine between a beam and a visual that lies along it
_SHORTEST_BENT = 0.2  # of its beam's length: a shorter visual is not bent
_END_TOLERANCE = 0.1  # of a rod's half length: a joint this near to its end is at that end
_MESH_HALF_LENGTH = 1e-3  # m; a mesh's two anchors only give it a direction
_MESH_THICKNESS = 0.06  # of the robot's size: how far a mesh is taken to reach past its joints
_ROD_WIDTH = 0.022  # of the robot's size, where a link has no visuals
_HUB_SIZE = (2, 2, 2.2)  # in rod widths
_BASE_PLATE_SIZE = (5, 5, 0.6)
_DARK = (0.25, 0.27, 0.31, 1.0)


class Station(NamedTuple):
    """A frame of the model: a beam's cross-section, or with no `fraction`, a link."""

    name: str
    fraction: float | None = None


@dataclass(frozen=True, eq=False)
class Anchor:
    """A point of the robot: at `pose` in `frame` while straight, moved by `carrier` as it bends."""

    frame: Station
    pose: Array
    carrier: Station


@dataclass(frozen=True, eq=False)
class Part:
    """A visual whose z axis runs between two anchors.

    A mesh has `bounds`: the lowest and the highest corner of a box around it, in its frame, in m.
    """

    link: str
    visual: Visual
    ends: tuple[Anchor, Anchor]
    bounds: Array | None = None


def lay_out(description: Description) -> tuple[list[Part], list[Part]]:
    """The parts of the rigid robot, and the same cut into slices wherever they bend.

    A link whose visuals are missing, or are meshes that should bend, is drawn from its beams and
    joints. One that has none among links that do is only a frame, and stays invisible.
    """
    visuals = read_visuals(description)
    has_no_visuals = not any(map(any, visuals.values()))
    total = sum(beam.length for beam in description.beams.values())
    whole: list[Part] = []
    sliced: list[Part] = []
    for link, declared in visuals.items():
        beams = [beam for beam in description.beams.values() if beam.link == link]
        shapes = [visual for visual in declared if visual is not None]
        if has_no_visuals or (declared and not shapes):
            shapes = list(_skeleton(description, link, beams))
        covered = set()
        for visual in shapes:
            beam = _nearest(beams, visual.pose[:3, 3])[0]
            along = _turned_along(visual, beam) if beam else None
            if beam and visual.mesh:  # it cannot bend, so its beam shows through it
                visual = replace(visual, color=(*visual.color[:3], _SHELL_OPACITY))
            count = 1
            if beam and along:
                visual = replace(along, size=np.maximum(along.size, _THINNEST * description.size))
                span = min(along.size[2], beam.length)
                count = math.ceil(_slice_count(beam, total) * span / beam.length - 0.01)
                if span > beam.length / 2:
                    covered.add(beam.name)
            whole += _slices(description, link, visual, 1)
            sliced += _slices(description, link, visual, count)
        for beam in beams:
            if beam.name not in covered:
                whole += _tube(beam, 1)
                sliced += _tube(beam, _slice_count(beam, total))
    return whole, sliced


def _slice_count(beam: Beam, total_length: float) -> int:
    return int(np.clip(round(_SLICES * beam.length / total_length), *_SLICES_PER_BEAM))


def _nearest(beams: list[Beam], point: Array) -> tuple[Beam | None, float]:
    """The beam closest to a point of their link, and the fraction of its length there."""
    least_gap = math.inf
    nearest: tuple[Beam | None, float] = (None, 0.0)
    for beam in beams:
        local = beam.axes.T @ (point - beam.start)
        fraction = float(np.clip(local[0] / beam.length, 0, 1))
        gap = float(np.linalg.norm(local - [fraction * beam.length, 0, 0]))
        if gap < least_gap:
            least_gap = gap
            nearest = (beam, round(fraction, 4))
    return nearest


def _turned_along(visual: Visual, beam: Beam) -> Visual | None:
    """The same box or cylinder with its z axis along the beam, if it is long in that direction."""
    alignment = np.abs(beam.axes[:, 0] @ visual.pose[:3, :3])
    axis = int(alignment.argmax()) if visual.kind == "box" else 2
    is_long = alignment[axis] > _PARALLEL and visual.size[axis] > _SHORTEST_BENT * beam.length
    if visual.kind not in ("box", "cylinder") or not is_long:
        return None
    order = np.roll([0, 1, 2], 2 - axis)
    return replace(visual, pose=visual.pose[:, [*order, 3]], size=visual.size[order])


def _slices(description: Description, link: str, visual: Visual, count: int) -> Iterator[Part]:
    """A visual cut along its z axis into `count` parts, whose ends ride on the nearest beam."""
    half_length = _MESH_HALF_LENGTH if visual.mesh else visual.size[2] / 2
    beams = [beam for beam in description.beams.values() if beam.link == link]
    bolts = [j for j in description.joints.values() if (j.parent, j.kind) == (link, "fixed")]

    def anchor(height: float) -> Anchor:
        pose = visual.pose @ pose_from_rpy((0, 0, height))
        beam, fraction = _nearest(beams, (pose if count > 1 else visual.pose)[:3, 3])
        if beam:
            return Anchor(Station(link), pose, Station(beam.name, fraction))
        # A rod's end goes with what is bolted there, so an error in its length opens no gap.
        for bolt in bolts:
            if not bolt.springs and math.dist(bolt.xyz, pose[:3, 3]) < _END_TOLERANCE * half_length:
                return Anchor(Station(link), pose, Station(bolt.child))
        return Anchor(Station(link), pose, Station(link))

    heights = np.linspace(-half_length, half_length, count + 1)
    bounds = _mesh_bounds(description, link, visual) if visual.mesh else None
    for ends in itertools.pairwise(map(anchor, heights)):
        yield Part(link, visual, ends, bounds)


def _mesh_bounds(description: Description, link: str, visual: Visual) -> Array:
    """Mesh files are not read, so the box is a guess: it holds the link's joints and its mass."""
    joints = [joint.xyz for joint in description.joints.values() if joint.parent == link]
    points = np.array([(0, 0, 0), description.links[link].center, *joints])
    local = (points - visual.pose[:3, 3]) @ visual.pose[:3, :3]
    thickness = _MESH_THICKNESS * description.size
    return np.array([local.min(axis=0) - thickness, local.max(axis=0) + thickness])


def _tube(beam: Beam, count: int) -> Iterator[Part]:
    """A beam drawn from its own cross-sections, which also follow a slide's travel."""
    z_along_beam = np.eye(4)[:, [1, 2, 0, 3]]
    visual = Visual(
        "cylinder", z_along_beam, np.array([beam.thickness, beam.thickness, beam.length])
    )
    stations = [Station(beam.name, round(k / count, 4)) for k in range(count + 1)]
    for ends in itertools.pairwise(Anchor(station, z_along_beam, station) for station in stations):
        yield Part(beam.link, visual, ends)


def _skeleton(description: Description, link: str, beams: list[Beam]) -> Iterator[Visual]:
    """A hub at the link's joint, and rods from there through its beams to what it carries."""
    width = _ROD_WIDTH * description.size
    joints = description.joints.values()
    own = next((joint for joint in joints if joint.child == link), None)
    if own is None or own.kind != "fixed":
        axis = np.array(own.axis if own else (0, 0, 1))
        kind = "box" if own and own.kind == "prismatic" else "cylinder"
        size = np.array(_HUB_SIZE if own else _BASE_PLATE_SIZE) * width
        yield Visual(kind, _pose_along(np.zeros(3), axis), size, _DARK)
    spans = []
    end = np.zeros(3)
    for beam in beams:
        if not beam.follows_travel:
            spans.append((end, beam.start))
        end = beam.start + beam.axes[:, 0] * beam.length
    riders = {name for beam in beams for name in beam.carries}
    tips = [j.xyz for j in joints if j.parent == link and j.name not in riders]
    if link == description.tcp.link:
        tips.append(description.tcp.xyz)
    for start, tip in (*spans, *((end, np.array(tip)) for tip in tips)):
        if (length := float(np.linalg.norm(tip - start))) > width / 2:
            pose = _pose_along((start + tip) / 2, (tip - start) / length)
            yield Visual("cylinder", pose, np.array([width, width, length]))


def _pose_along(center: Array, axis: Array) -> Array:
    """A pose whose z axis is a unit vector."""
    x, y, z = axis
    return pose_from_rpy(center, (0, math.atan2(math.hypot(x, y), z), math.atan2(y, x)))
