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
_SLICES_PER_BEAM = (3, 14)
_THINNEST = 0.012  # of the robot's size, so that a thin beam's colour shows edge-on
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
    """A visual whose z axis runs between two anchors."""

    link: str
    visual: Visual
    ends: tuple[Anchor, Anchor]


def lay_out(description: Description) -> tuple[list[Part], list[Part]]:
    """The parts of the rigid robot, and the same cut into slices wherever they bend.

    A link whose visuals are missing, or are meshes that should bend, is drawn from its beams and
    joints. One that has none among links that do is only a frame, and stays invisible.
    """
    visuals = read_visuals(description)
    bare = not any(map(any, visuals.values()))
    total = sum(beam.length for beam in description.beams.values())
    whole: list[Part] = []
    sliced: list[Part] = []
    for link, declared in visuals.items():
        beams = [beam for beam in description.beams.values() if beam.link == link]
        shapes = [visual for visual in declared if visual is not None]
        if bare or (declared and not shapes):
            shapes = list(_skeleton(description, link, beams))
        covered = set()
        for visual in shapes:
            beam = _nearest(beams, visual.pose[:3, 3])[0]
            along = _turned_along(visual, beam) if beam else None
            if beam and visual.mesh:  # it cannot bend, so its beam shows through it
                visual = replace(visual, color=(*visual.color[:3], 0.3))
            count = 1
            if beam and along:
                visual = replace(along, size=np.maximum(along.size, _THINNEST * description.size))
                span = min(along.size[2], beam.length)
                count = math.ceil(_slice_count(beam, total) * span / beam.length - 0.01)
                covered |= {beam.name} if span > beam.length / 2 else set()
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
    best: tuple[float, Beam | None, float] = (math.inf, None, 0.0)
    for beam in beams:
        local = beam.axes.T @ (point - beam.start)
        fraction = float(np.clip(local[0] / beam.length, 0, 1))
        gap = float(np.linalg.norm(local - [fraction * beam.length, 0, 0]))
        best = min(best, (gap, beam, round(fraction, 4)), key=lambda found: found[0])
    return best[1:]


def _turned_along(visual: Visual, beam: Beam) -> Visual | None:
    """The same box or cylinder with its z axis along the beam, if it is long in that direction."""
    alignment = np.abs(beam.axes[:, 0] @ visual.pose[:3, :3])
    axis = int(alignment.argmax()) if visual.kind == "box" else 2
    is_long = alignment[axis] > 0.9 and visual.size[axis] > 0.2 * beam.length
    if visual.kind not in ("box", "cylinder") or not is_long:
        return None
    order = np.roll([0, 1, 2], 2 - axis)
    return replace(visual, pose=visual.pose[:, [*order, 3]], size=visual.size[order])


def _slices(description: Description, link: str, visual: Visual, count: int) -> Iterator[Part]:
    beams = [beam for beam in description.beams.values() if beam.link == link]
    bolts = [j for j in description.joints.values() if (j.parent, j.kind) == (link, "fixed")]

    def anchor(height: float) -> Anchor:
        pose = visual.pose @ pose_from_rpy((0, 0, height))
        beam, fraction = _nearest(beams, (pose if count > 1 else visual.pose)[:3, 3])
        if beam:
            return Anchor(Station(link), pose, Station(beam.name, fraction))
        # A rod's end goes with what is bolted there, so an error in its length opens no gap.
        ends = (
            j.child for j in bolts if not j.springs and math.dist(j.xyz, pose[:3, 3]) < 0.1 * half
        )
        return Anchor(Station(link), pose, Station(next(ends, link)))

    half = 1e-3 if visual.mesh else visual.size[2] / 2
    for ends in itertools.pairwise(map(anchor, np.linspace(-half, half, count + 1))):
        yield Part(link, visual, ends)


def _tube(beam: Beam, count: int) -> Iterator[Part]:
    """A beam drawn from its own cross-sections, which also follow a slide's travel."""
    turn = np.eye(4)[:, [1, 2, 0, 3]]
    visual = Visual("cylinder", turn, np.array([beam.thickness, beam.thickness, beam.length]))
    stations = [Station(beam.name, round(k / count, 4)) for k in range(count + 1)]
    for ends in itertools.pairwise(Anchor(station, turn, station) for station in stations):
        yield Part(beam.link, visual, ends)


def _skeleton(description: Description, link: str, beams: list[Beam]) -> Iterator[Visual]:
    """A hub at the link's joint, and rods from there through its beams to what it carries."""
    width = 0.022 * description.size
    joints = description.joints.values()
    own = next((joint for joint in joints if joint.child == link), None)
    if own is None or own.kind != "fixed":
        axis = np.array(own.axis if own else (0, 0, 1))
        kind = "box" if own and own.kind == "prismatic" else "cylinder"
        size = np.array([2, 2, 2.2] if own else [5, 5, 0.6]) * width
        yield Visual(kind, _pose_along(np.zeros(3), axis), size, _DARK)
    spans, end = [], np.zeros(3)
    for beam in beams:
        spans += [] if beam.follows_travel else [(end, beam.start)]
        end = beam.start + beam.axes[:, 0] * beam.length
    riders = {name for beam in beams for name in beam.carries}
    tips = [j.xyz for j in joints if j.parent == link and j.name not in riders]
    tips += [description.tcp.xyz] if link == description.tcp.link else []
    for start, tip in (*spans, *((end, np.array(tip)) for tip in tips)):
        if (length := float(np.linalg.norm(tip - start))) > width / 2:
            pose = _pose_along((start + tip) / 2, (tip - start) / length)
            yield Visual("cylinder", pose, np.array([width, width, length]))


def _pose_along(center: Array, axis: Array) -> Array:
    """A pose whose z axis is a unit vector."""
    x, y, z = axis
    return pose_from_rpy(center, (0, math.atan2(math.hypot(x, y), z), math.atan2(y, x)))
