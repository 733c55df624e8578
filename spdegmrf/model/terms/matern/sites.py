"""A mesh for a Matérn term's rows, and whether it served."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spdegmrf._checks import length
from spdegmrf._types import Floats, Ints
from spdegmrf.errors import InputError, counted, note, option, warn
from spdegmrf.geometry import crs as crs_
from spdegmrf.geometry.mesh import Mesh
from spdegmrf.geometry.mesh.grading import Sizing
from spdegmrf.geometry.repeats import thinned
from spdegmrf.geometry.reprojection import to_crs
from spdegmrf.model.meshing import MeshPlan
from spdegmrf.model.term import Context
from spdegmrf.model.terms.sites import Coords

#: The fewest and the most vertices of a pilot mesh, which has one to every two sites; and the most
#: nodes in all the copies of one, so long as each keeps a third of the fewest.
_PILOT_VERTICES, _PILOT_NODES = (300, 2000), 3000
#: Very many places cost more than a small mesh does, so then a pilot has a vertex to so many.
_PLACES_A_VERTEX, _LARGEST_PILOT = 6, 18_000


def assumed_crs(points: Floats, mesh: Mesh, coords: Coords) -> Any:
    """For points with no CRS: degrees if they meet the mesh only as such, else the mesh's own."""
    if mesh.planar and mesh.crs is None and crs_.named_as_degrees(coords):
        crs_.warn_if_degrees(points, coords)
    if mesh.planar and mesh.crs is not None and crs_.could_be_degrees(points):
        first = points[:1]
        if not mesh.covers(first)[0] and mesh.covers(mesh.place(first, crs_.LONLAT))[0]:
            note("Coordinates with no CRS were taken as longitude and latitude, to meet the mesh.")
            return crs_.as_crs(crs_.LONLAT)
    return None


def default_mesh(
    points: Floats, crs: Any, context: Context, coords: Coords, **options: Any
) -> tuple[Mesh, Any]:
    """A mesh over the rows and the study area, and the CRS in which the rows were taken to be."""
    if points.shape[1] == 1:
        sizes = (options[name] for name in ("max_edge", "margin", "share", "sizing"))
        return _line_mesh(points[:, 0], *sizes), None
    if points.shape[1] == 3:
        raise InputError(
            "With three coordinates, give the surface on which they lie: "
            "Matern(Mesh(vertices, triangles), coords=...)."
        )
    from spdegmrf.geometry.mesh.build import mesh_for
    from spdegmrf.geometry.mesh.input import dissolve, gather

    boundary = context.boundary
    if boundary is None and coords is None:
        boundary = _own_polygons(context.tables, crs)
    ground = gather(points, boundary, options.pop("barrier"), crs, coords)
    if context.integrated and ground.boundary is not None:
        import shapely

        area = dissolve(ground.boundary.items, "boundary")
        shapely.prepare(area)
        outside = ~shapely.intersects_xy(area, *ground.points.T)
        ground = replace(ground, points=ground.points[outside])
        options["share"] = min(options["share"], 0.5)
    return Mesh(**mesh_for(ground, **options, surveyed=not context.integrated)), ground.source


def sizing(plan: MeshPlan, points: Floats, context: Context, broad: bool) -> Sizing:
    """A pilot's size, or a plan's. A pilot need only find the range to within a factor of two."""
    points = thinned(points)
    places = len(np.unique(points[:, 0] + 1j * points[:, -1]))
    vertices = int(np.clip(places // 2, *_PILOT_VERTICES)) // (2 if broad else 1)
    vertices = max(min(vertices, _PILOT_NODES // context.copies), _PILOT_VERTICES[0] // 3)
    if context.copies == 1 and not (broad or context.integrated):
        vertices = max(vertices, min(places // _PLACES_A_VERTEX, _LARGEST_PILOT))
    return Sizing(vertices, plan.grading, plan.margin)


def _own_polygons(tables: Sequence[pd.DataFrame], crs: Any) -> Any:
    """The rows' polygons, if there are any: the map should cover them whole."""
    layers = [to_crs(table.geometry, crs) for table in tables]
    areas = pd.concat([layer[layer.geom_type.str.endswith("Polygon")] for layer in layers])
    return areas if len(areas) else None


def _line_mesh(
    positions: Floats, max_edge: Any, margin: Any, share: float, sizing: Sizing | None
) -> Mesh:
    """Even segments over the data, then ever longer ones through a margin as wide as their span."""
    from spdegmrf.geometry.mesh.input import check_size

    low, span = positions.min(), np.ptp(positions)
    if span == 0:
        raise InputError(f"Every row is at {low:g}, so there is no distance to model.")
    count = max(int(share**1.5 * np.clip(2 * len(np.unique(positions)), 200, 1000)), 25)
    if sizing is not None:
        edge = span / sizing.vertices if sizing.grading is None else sizing.grading.lengths.min()
        count = round(2 ** (round(8 * math.log2(span / edge)) / 8))
        margin = max(sizing.margin or 0.0, span) if margin is None else margin
    if max_edge is not None:
        count = np.ceil(span / length("max_edge", max_edge))
        check_size(count, max_edge, span, "units")
    width = 1.0 if margin is None else length("margin", margin, zero=True) / span
    steps = np.ceil(np.log(0.2 * count * width + 1) / np.log(1.2))
    beyond = np.cumsum(1.2 ** np.arange(steps)) / count
    return Mesh.line(low + span * np.r_[-beyond, np.linspace(0, 1, int(count) + 1), 1 + beyond])


def diameter(points: Floats, mesh: Mesh) -> float:
    """The diagonal of the points' bounding box, or of the mesh's if they are all at one place."""
    for cloud in (points, mesh.vertices):
        diagonal = float(np.linalg.norm([np.ptp(axis) for axis in cloud.T]))
        if diagonal > 1e-3 * mesh.longest_edges.min():
            break
    return diagonal if mesh.radius is None else min(diagonal, np.pi * mesh.radius)


def warn_if_shrunken(points: Floats, mesh: Mesh) -> None:
    """Kilometres given for metres land on a mesh that holds the origin, all in one spot."""
    if not mesh.planar or len(points) < 3:
        return
    size = max(np.ptp(axis) for axis in mesh.vertices.T)
    spread = max(np.ptp(axis) for axis in points.T)
    if 0.02 * size < 1000 * spread < size and mesh.covers(1000 * points[:1000]).all():
        warn(
            f"The points ({crs_.extent(points)}) cover a thousandth of the mesh "
            f"({crs_.extent(mesh.vertices)}), and would fill it if multiplied by 1,000. "
            "Check that they are in the mesh's units."
        )


def rounded(value: float, digits: int = 3) -> float:
    """A length rounded for a message: 7430 and 0.0125, not 7.43e+03."""
    short = float(f"{value:.{digits}g}")
    return int(short) if short.is_integer() else short


def review_mesh(mesh: Mesh, occupied: Any, shortest: float, longest: float) -> None:
    """Warn if the triangles that hold data are too large for the range, or too near the rim."""
    edge, unit = float(np.median(mesh.longest_edges[occupied])), mesh.unit
    if mesh.inner is not None and mesh.inner.any():
        edge = max(edge, np.average(mesh.longest_edges, weights=mesh.areas * mesh.inner))
    if edge > shortest / 2:
        warn(
            f"The mesh is too coarse for the fitted range of {rounded(shortest):,} {unit}: its "
            f"edges are {rounded(edge):,} long, so the range, sigma and maps may be off. "
            f"Fit again with {option('max_edge', rounded(shortest / 5, 2))} or less."
        )
    if not len(mesh.rim):
        return
    # A few hundred of each are enough for a quantile.
    sites = mesh.vertices[mesh.triangles[occupied[:: len(occupied) // 200 + 1]]].mean(axis=1)
    ends = mesh.vertices[mesh.rim[:: len(mesh.rim) // 1000 + 1]].mean(axis=1)
    squares = sum((a[:, None] - b) ** 2 for a, b in zip(sites.T, ends.T, strict=True))
    gap = float(np.sqrt(np.sort(np.min(squares, axis=1))[len(sites) // 10]))
    if gap < longest / 2:
        warn(
            f"The mesh's margin is too thin for the fitted range of {rounded(longest):,} {unit}: "
            f"a tenth of the data lie within {rounded(gap):,} of its rim, where the variance is "
            f"inflated. Fit again with {option('margin', rounded(longest, 2))} or more."
        )


def with_land(mesh: Mesh, barrier: Any, crs: Any, found: Ints, built: bool) -> Mesh:
    """The mesh with its land marked. `found` holds the triangle of each row."""
    if barrier is not True and not built:
        from spdegmrf.geometry.mesh.coast import land_triangles

        mesh = replace(mesh, land=land_triangles(mesh, barrier, crs))
    if mesh.land is None:
        raise InputError("This mesh knows no land. Give the polygons: Matern(barrier=land).")
    ashore = int(mesh.land[found].sum())
    if ashore > len(found) / 2:
        raise InputError(
            f"{ashore:,} of the {len(found):,} rows lie inside the barrier. Give the polygons of "
            "the land that blocks the field, not those of the study area."
        )
    if ashore:
        warn(
            f"The barrier holds {counted(ashore, 'row')}, which the field hardly links to the "
            "rest. If they belong in the water, use a smaller max_edge or correct the coast."
        )
    if not mesh.land.any():
        warn("No part of the mesh is inside the barrier. Check the polygons' CRS and units.")
    return mesh
