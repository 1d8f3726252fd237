"""A first guess at where the instrument stands, and checks that its numbers can be right."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from flexkin_ros.arrays import Array
from flexkin_ros.errors import InputError
from flexkin_ros.identification.measurements import DISTANCES, HEIGHTS, Measurements
from flexkin_ros.identification.prediction import Guess, Predictor
from flexkin_ros.identification.ranging import WRONG_SCALE, Placement, place

_FEWEST_ROWS = 6
_THINNEST = 1e-2  # width over length, below which points lie in a line
_NARROWEST = 1e-3  # of the robot's size, likewise
_TOOL_LENGTH = 0.15  # of the robot's size: the tools that are tried
_MIRROR_RATIO = 4  # times better that a mirror image must fit to be suspected
_MIRROR_MISS = 0.02  # of the robot's size: a smaller miss raises no such suspicion
_EXTENT_QUANTILE = 0.7
_LEAST_EXTENT = 0.01  # of the robot's size
_REWEIGHTINGS = 6


def _spans_a_plane(points: Array, size: float) -> bool:
    """Whether the points fix a frame: three or more, and not in a line."""
    if len(points) < 3:
        return False
    points = np.clip(points - np.median(points, axis=0), -2 * size, 2 * size)  # limits an outlier
    extents = np.linalg.svd(points - points.mean(axis=0), compute_uv=False) / len(points) ** 0.5
    return bool(extents[1] > max(_THINNEST * extents[0], _NARROWEST * size))


def first_guess(predictor: Predictor, data: Measurements) -> Guess:
    """The nominal robot with its stations, tool and markers roughly placed. Raises InputError."""
    guess = predictor.nominal()
    if not data.absolute:
        return guess
    size = predictor.description.size
    frames = predictor.frames(guess, data)
    point = [k for k, u in enumerate(predictor.unknowns) if u.role == "tool" and u.unit == "m"]
    tool_moves = len(point) == 3 or data.marker is not None
    # The station with the most rows comes last, so that its tool point stands.
    for station in sorted(data.stations, key=lambda label: data.at_station(label).sum()):
        rows = _widest_view(data, data.at_station(station))
        source = f"{data.source}, station {station}" if station else data.source
        part = replace(data.take(rows), source=source)
        if data.kind in (HEIGHTS, DISTANCES):
            placement = place(part, frames[rows], size, tool_moves)
        else:
            placement = Placement(*_align(part, frames[rows], size, tool_moves))
        if station in guess.bases:
            guess.bases[station] = placement.base
        guess.values[predictor.owned("zero").get(station, [])] = placement.zero
    if len(point) == 3 and data.marker is None:
        guess.values[point] += placement.tool
    return replace(guess, target=_target_rotation(part, frames[rows], placement.base))


def _widest_view(data: Measurements, rows: Array) -> Array:
    """Those of `rows` that show the marker that travels most, if they can place the station."""
    if data.marker is None:
        return rows
    views = [rows & (data.marker == marker) for marker in data.markers]
    sufficient = [view for view in views if view.sum() >= _FEWEST_ROWS]
    return max(
        sufficient, key=lambda view: np.nansum(data.position[view].var(axis=0)), default=rows
    )


def _align(data: Measurements, tcp: Array, size: float, tool_moves: bool) -> tuple[Array, Array]:
    """The base's pose in the instrument's frame, and the measured point in the tool's.

    `tcp` holds the nominal tool poses. Raises InputError for a wrong unit or a mirrored frame.
    """
    seen = np.isfinite(data.position[:, 0])
    measured = data.position[seen]
    tcp = tcp[seen]
    # A long tool on a small workspace would otherwise start the fit in the wrong valley.
    tools = np.vstack(
        [np.zeros(3), _TOOL_LENGTH * size * np.eye(3), -_TOOL_LENGTH * size * np.eye(3)]
    )
    if not tool_moves:
        tools = tools[:1]
    clouds = [tcp[:, :3, 3] + tcp[:, :3, :3] @ tool for tool in tools]
    _check_scale(data, measured, clouds, size)
    if data.in_base_frame:
        return np.eye(4), tools[0]
    if not _spans_a_plane(measured, size):
        return _by_orientation(data.take(seen), tcp), tools[0]
    fits = [_register(cloud, measured) for cloud in clouds]
    # A trial tool must halve the miss to be preferred to none.
    best = int(np.argmin([miss * (1 if k == 0 else 2) for k, (_, miss) in enumerate(fits)]))
    base, miss = fits[best]
    mirrored = min(_register(cloud, -measured)[1] for cloud in clouds)
    if len(measured) >= _FEWEST_ROWS and miss > max(_MIRROR_RATIO * mirrored, _MIRROR_MISS * size):
        raise InputError(
            f"{data.source}: the positions are a mirror image of the robot's; two of the columns "
            "are swapped, or the instrument's frame is left-handed"
        )
    return base, tools[best]


def _target_rotation(data: Measurements, tcp: Array, base: Array) -> Array:
    """The mean orientation of the measured frame in the tool's."""
    if data.rotation is None:
        return np.eye(3)
    each = (base[:3, :3] @ tcp[:, :3, :3]).transpose(0, 2, 1) @ data.rotation
    return _nearest_rotation(np.nanmedian(each, axis=0))


def _by_orientation(data: Measurements, tcp: Array) -> Array:
    """The base's pose for a tool that tilts but hardly travels, as on a pointing platform."""
    if data.rotation is None or np.isnan(data.rotation).all():
        raise InputError(
            f"{data.source}: locating the base takes three or more points that are not in a line. "
            "If the positions are in the robot's base frame, say so with --base-frame"
        )
    base = np.eye(4)
    each = data.rotation @ tcp[:, :3, :3].transpose(0, 2, 1)
    base[:3, :3] = _nearest_rotation(np.nanmedian(each, axis=0))
    base[:3, 3] = np.median(data.position - tcp[:, :3, 3] @ base[:3, :3].T, axis=0)
    return base


def _check_scale(data: Measurements, measured: Array, clouds: list[Array], size: float) -> None:
    def extent(points: Array) -> float:
        middle = 0 if data.in_base_frame else np.median(points, axis=0)
        return float(np.quantile(np.linalg.norm(points - middle, axis=1), _EXTENT_QUANTILE))

    found = extent(measured)
    expected = [extent(cloud) for cloud in clouds]
    large = found > WRONG_SCALE * max(*expected, _LEAST_EXTENT * size)
    if large or WRONG_SCALE * max(found, _LEAST_EXTENT * size) < min(expected):
        raise InputError(
            f"{data.source}: the measured positions spread {found / max(expected[0], 1e-9):.3g} "
            "times as far as the robot's tool does. Are they in another unit? Give it with "
            "--length-unit, such as `--length-unit mm`, or in the headers"
        )


def _register(points: Array, measured: Array) -> tuple[Array, float]:
    """The pose that takes most of `points` onto `measured`, and the median miss.

    It is the Kabsch algorithm, repeated with Cauchy weights so that outliers count for little.
    """
    pose = np.eye(4)
    reach = np.linalg.norm(measured - np.median(measured, axis=0), axis=1)
    misses = np.maximum(reach, 2 * np.median(reach))
    for _ in range(_REWEIGHTINGS):
        weights = 1 / (misses**2 + 4 * np.median(misses) ** 2 + 1e-18)
        point_centroid, measured_centroid = (
            np.average(p, axis=0, weights=weights) for p in (points, measured)
        )
        pose[:3, :3] = _nearest_rotation(
            (measured - measured_centroid).T * weights @ (points - point_centroid)
        )
        pose[:3, 3] = measured_centroid - pose[:3, :3] @ point_centroid
        misses = np.linalg.norm(points @ pose[:3, :3].T + pose[:3, 3] - measured, axis=1)
    return pose, float(np.median(misses))


def _nearest_rotation(matrix: Array) -> Array:
    """The solution of the orthogonal Procrustes problem, without a reflection."""
    left, _, right = np.linalg.svd(matrix)
    return left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right
