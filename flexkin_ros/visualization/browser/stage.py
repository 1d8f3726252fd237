"""Draws shapes in a viser scene."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Any
from urllib.parse import unquote, urlsplit

import numpy as np
import trimesh
import viser

from flexkin_ros.arrays import Array
from flexkin_ros.errors import FlexkinWarning
from flexkin_ros.visualization.framing import Framing
from flexkin_ros.visualization.shapes import BACKGROUND, Shape

_FIELD_OF_VIEW = 0.6  # rad
_CREASE_ANGLE = 0.6  # rad between two faces
_GAMMA = 2.2  # of sRGB


class Stage:
    """A lit floor with shapes on it. Only the `meshes` named here are ever read from disk."""

    def __init__(self, server: viser.ViserServer, view: Framing, meshes: Collection[str]) -> None:
        self._server = server
        self._scene = server.scene
        self._handles: dict[str, Any] = {}
        self._geometry = {
            "box": _with_sharp_edges(trimesh.creation.box()),
            "sphere": trimesh.creation.icosphere(3, radius=0.5),
            "cylinder": _with_sharp_edges(trimesh.creation.cylinder(0.5, 1, sections=32)),
            **{uri: mesh for uri in meshes if (mesh := _load(uri)) is not None},
        }
        self._set_up_view(view)

    def _set_up_view(self, view: Framing) -> None:
        scene = self._scene
        camera = self._server.initial_camera
        scene.set_up_direction(view.up)
        camera.position = view.center + view.to_camera * view.distance(_FIELD_OF_VIEW)
        camera.look_at = view.center
        camera.up = view.up
        camera.fov = _FIELD_OF_VIEW
        camera.near = view.radius / 50
        shades = np.linspace(1.5, 0.7, 64)[:, None, None] * _bytes(BACKGROUND[:3])
        scene.set_background_image(shades.astype(np.uint8), "png")
        # Plain lamps, which a browser with no graphics card draws far faster than viser's own.
        scene.configure_default_lights(enabled=False)
        scene.configure_environment_map(None)
        scene.add_light_ambient("/lamps/ambient", intensity=0.9)
        for name, side, height, intensity in (("key", -0.7, 0.9, 2.6), ("fill", 1.2, -0.2, 1.0)):
            place = view.to_camera + side * view.right + height * view.up
            scene.add_light_directional(
                f"/lamps/{name}", intensity=intensity, position=tuple(place)
            )
        scene.add_grid(
            "/floor",
            width=8 * view.radius,
            height=8 * view.radius,
            plane=("yz", "xz", "xy")[int(np.abs(view.up).argmax())],
            cell_size=view.grid_step,
            section_size=5 * view.grid_step,
            cell_color=(52, 59, 76),
            section_color=(72, 82, 104),
            fade_distance=3 * view.radius,
            fade_from="origin",
            shadow_opacity=0,
            position=view.floor,
        )

    def show(self, shapes: Iterable[Shape]) -> None:
        """Replace what is on the stage."""
        groups: dict[str, list[Shape]] = defaultdict(list)
        for shape in shapes:
            if (geometry := shape.text if shape.kind == "mesh" else shape.kind) in self._geometry:
                # Alike solids make one batch, which costs the browser far less than many objects.
                index = list(self._geometry).index(geometry)
                groups[f"/{shape.layer}/solid{index}-{shape.color[3]:.2f}"].append(shape)
            elif shape.kind != "mesh":
                groups[f"/{shape.layer}/{shape.kind}{shape.number}"].append(shape)
        with self._server.atomic():
            for name, handle in self._handles.items():
                handle.visible = name in groups
            for name, group in groups.items():
                self._draw(name, group)

    def _draw(self, name: str, group: list[Shape]) -> None:
        """Update the scene node of this name, after creating it if it is new."""
        scene = self._scene
        shape = group[0]
        fixed: dict[str, Any] = {}
        add: Any
        if shape.kind == "text":
            add = scene.add_label
            fixed = {"anchor": "center-center"}
            changing: dict[str, Any] = {"text": shape.text, "position": tuple(shape.position)}
        elif shape.kind == "arrow":
            add = scene.add_arrows
            changing = {"points": np.array([shape.points]), "head_length": shape.size[2]}
            fixed = {"shaft_radius": shape.size[0] / 2, "head_radius": shape.size[1] / 2}
            fixed["colors"] = _bytes(shape.color[:3])
        elif shape.kind in ("strip", "lines"):
            points = np.add(shape.points, shape.position)
            pairs = np.stack([points[:-1], points[1:]], axis=1)
            add = scene.add_line_segments
            changing = {"points": pairs if shape.kind == "strip" else pairs[::2]}
            fixed = {"colors": _bytes(shape.color[:3]), "thickness": shape.size[0]}
        else:
            mesh = self._geometry[shape.text if shape.kind == "mesh" else shape.kind]
            add = scene.add_batched_meshes_simple
            fixed = {"vertices": mesh.vertices, "faces": mesh.faces, "lod": "off"}
            fixed["opacity"] = shape.color[3] if shape.color[3] < 1 else None
            fixed["side"] = "double" if shape.kind == "mesh" else "front"
            changing = {
                "batched_positions": np.array([s.position for s in group]),
                "batched_wxyzs": np.roll([s.quaternion for s in group], 1, axis=1),
                "batched_scales": np.array([s.size for s in group]),
                # Unlike its other colours, viser takes these as linear light.
                "batched_colors": _bytes(np.array([s.color[:3] for s in group]) ** _GAMMA),
            }
        if name not in self._handles:
            self._handles[name] = add(name, **fixed, **changing)
        for key, value in changing.items():
            setattr(self._handles[name], key, value)


def _bytes(colors: Any) -> Array:
    return np.round(np.clip(colors, 0, 1) * 255).astype(np.uint8)


def _with_sharp_edges(mesh: Any) -> Any:
    """The mesh with its vertices split along creases, because viser smooths over shared ones."""
    return trimesh.graph.smooth_shade(mesh, angle=_CREASE_ANGLE, facet_minarea=None)


def _load(uri: str) -> Any:
    path = unquote(urlsplit(uri).path)
    try:
        mesh: Any = trimesh.load(path, force="mesh")
        if path.lower().endswith(".dae") and mesh.units:
            mesh.convert_units("meters")
        if mesh.is_empty:
            raise ValueError("it has no triangles")
        return _with_sharp_edges(trimesh.Trimesh(mesh.vertices, mesh.faces))
    except Exception as error:  # each format's reader raises its own kinds
        warnings.warn(f"cannot draw {path}: {error}", FlexkinWarning, stacklevel=2)
        return None
