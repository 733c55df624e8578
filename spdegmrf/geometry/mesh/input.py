"""What a mesh is built from: sites and polygons, checked, repaired and brought to one CRS."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from pyproj import CRS

from spdegmrf import linalg
from spdegmrf._types import Bools, Floats
from spdegmrf.errors import InputError, counted, note, warn
from spdegmrf.geometry import crs as crs_
from spdegmrf.geometry.crs import Places
from spdegmrf.geometry.parts import POLYGON, Geometries, flattened, polygons_in
from spdegmrf.geometry.repeats import thinned
from spdegmrf.geometry.reprojection import Shapes

MAX_VERTICES = 5_000_000
#: A sliver's mean width is under these shares of its own length, and of the study area's.
_THIN, _FINE = 4e-4, 1e-5


def check_size(estimate: float, edge: float, span: float, unit: str) -> None:
    """Refuse a mesh that would be too large to build."""
    if estimate > MAX_VERTICES:
        raise InputError(
            f"With edges of {edge:g} the mesh would have about {estimate:.2g} vertices, and the "
            f"limit is {MAX_VERTICES:,}. The study area is {span:,.6g} {unit} across: give "
            f"max_edge in that unit, such as {span / 50:.2g}."
        )
    # A field's precision and its factor take at least this many bytes a vertex.
    what = f"A field on a mesh of about {estimate:,.0f} vertices"
    linalg.require_memory(5_000 * estimate, what, f"Give longer edges, such as {span / 50:.2g}.")


def read_shapes(given: Any, name: str) -> Shapes:
    """From a layer, shapely geometries, a ring of coordinates, or (xmin, ymin, xmax, ymax)."""
    geometry, crs = crs_.geometry_of(given), None
    if geometry is not None:
        items, crs = np.array(geometry.array), geometry.crs
    elif isinstance(given, str | os.PathLike):
        raise InputError(f"The {name} must be a layer, not a file name; use spdegmrf.read first.")
    elif shapely.is_geometry(np.ravel(np.array(given, dtype=object))).any():
        items = np.ravel(np.array(given, dtype=object))
    else:
        ring = crs_.coordinates(np.asarray(given))[0]
        if ring.shape == (4, 1):
            items = np.array([shapely.box(*ring[:, 0])])
        elif ring.shape[1] == 2 and len(ring) >= 3:
            items = np.array([shapely.Polygon(ring)])
        else:
            raise InputError(f"The {name} must be polygons, or a ring of three or more points.")
    present = ~(shapely.is_missing(items) | shapely.is_empty(items))
    if not present.any():
        raise InputError(f"The {name} is empty; check that the right layer was read.")
    if not present.all():
        note(f"The {name} has {counted(int((~present).sum()), 'empty shape')}, left out.")
    shapes = Shapes(shapely.force_2d(items[present]), crs)
    if not np.isfinite(shapes.points).all():
        raise InputError(f"The {name} has missing or infinite coordinates; correct the layer.")
    return shapes.assuming(crs)


def dissolve(items: Geometries, name: str) -> shapely.Geometry:
    """The area that polygons cover or lines enclose, as one geometry whatever their order."""
    parts = flattened(items)[0]
    kinds = shapely.get_type_id(parts)
    broken = int((~shapely.is_valid(parts[kinds == POLYGON])).sum())
    if broken:
        note(f"The {name} has {counted(broken, 'invalid polygon')}, repaired.")
    lines = parts[(kinds == 1) | (kinds == 2)]
    if len(lines):
        faces = shapely.polygonize(shapely.get_parts(shapely.union_all(lines)))
        parts = np.append(parts, faces)
    areas = shapely.normalize(polygons_in(parts))
    order = np.lexsort((shapely.area(areas), *shapely.bounds(areas).T))
    return shapely.normalize(_without_slivers(shapely.union_all(areas[order])))


def _without_slivers(area: shapely.Geometry) -> shapely.Geometry:
    """An area without the hairline holes that rounding leaves between neighbours."""
    parts = shapely.get_parts(area)
    slivers = []
    for part in parts[shapely.get_num_interior_rings(parts) > 0]:
        holes = shapely.polygons(shapely.get_rings(part)[1:])
        lengths = shapely.length(holes) / 2
        widths = shapely.area(holes) / lengths
        slivers += list(holes[widths < np.minimum(_THIN * lengths, _FINE * np.sqrt(area.area))])
    return shapely.union_all([area, *slivers]) if slivers else area


@dataclass(frozen=True)
class Ground:
    """Everything that shapes a mesh.

    Attributes:
        points: the sites, in `crs`.
        boundary: the study area, in `crs`.
        land: the barrier, in its own CRS.
        crs: the mesh's CRS: planar or unknown or, for a sphere, longitude and latitude.
        source: the CRS in which the sites were taken to be.
    """

    points: Floats
    boundary: Shapes | None
    land: Shapes | None
    crs: CRS | None
    source: CRS | None

    @property
    def cloud(self) -> Floats:
        """The sites and the boundary's corners."""
        if self.boundary is None:
            return self.points
        return np.concatenate([self.points, self.boundary.points])


def _read_sites(points: Any) -> tuple[Floats, Any]:
    if points is None:
        return np.empty((0, 2)), None
    if isinstance(points, shapely.Geometry):
        points = shapely.get_coordinates(points)
    pair = crs_.is_plain_table(points) and len(points.columns) == 2
    sites, crs = crs_.coordinates(points, list(points.columns) if pair else None)
    if len(sites) and sites.shape[1] != 2:
        raise InputError(
            f"Mesh.build needs points with two coordinates each, not the shape {sites.shape}. "
            "For a line use Mesh.line, and for a surface in space Mesh(vertices, triangles)."
        )
    return sites.reshape(-1, 2), crs


def gather(
    points: Places | None,
    boundary: Places | None,
    barrier: Places | None,
    crs: crs_.CrsLike,
    coords: Sequence[Any] | None = None,
) -> Ground:
    """Read the inputs and settle their CRSs. `crs` is that of any input with none."""
    if boundary is None and _has_polygons(points):
        points, boundary = None, points
    sites, own = _read_sites(points)
    area = None if boundary is None else read_shapes(boundary, "boundary")
    land = None if barrier is None else read_shapes(barrier, "barrier")
    if area is None and not len(sites):
        raise InputError("A mesh needs points, a boundary, or both.")
    source = crs_.as_crs(crs) if own is None else own
    fallback = source if crs is None else crs_.as_crs(crs)
    for name, layer in (("boundary", area), ("barrier", land)):
        if source is None and layer is not None and layer.crs is not None:
            unplaced = sites if len(sites) or area is None or area is layer else area.points
            source = fallback = _borrowed_crs(unplaced, layer, name)
    area, land = area and area.assuming(fallback), land and land.assuming(fallback)
    if not len(sites) and area is not None:
        source = area.crs
    target = _mesh_crs(sites, area, source, coords)
    sites, area = crs_.transform(sites, source, target), area and area.to(target)
    if area is not None and len(sites) and not crs_.is_geographic(target):
        _check_overlap(sites, area.points, crs_.unit_name(target))
    return Ground(sites, area, land, target, source)


def _has_polygons(layer: Places | None) -> bool:
    geometry = crs_.geometry_of(layer)
    geometry = crs_.shapes_in(layer) if geometry is None else geometry
    return geometry is not None and bool((shapely.get_dimensions(geometry) == 2).any())


def _near(sites: Floats, corners: Floats, share: float) -> Bools:
    """Which sites are within a share of its diagonal of the corners' bounding box."""
    low, high = corners.min(axis=0), corners.max(axis=0)
    slack = share * np.linalg.norm(high - low)
    return ((sites >= low - slack) & (sites <= high + slack)).all(axis=1)


def _borrowed_crs(sites: Floats, layer: Shapes, name: str) -> CRS | None:
    """A CRS for coordinates that have none: the layer's, or degrees, whichever brings them near."""
    if not len(sites) or layer.crs is None:
        return layer.crs
    degrees, corners = crs_.could_be_degrees(sites), layer.points
    if crs_.is_geographic(layer.crs):
        if degrees:
            note(f"Coordinates with no CRS were taken to be in the {name}'s, {layer.crs.name}.")
            return layer.crs
    elif _near(sites, corners, 1.0).any():
        note(f"Coordinates with no CRS were taken to be in the {name}'s, {layer.crs.name}.")
        return layer.crs
    elif degrees and _near(sites, crs_.transform(corners, layer.crs, crs_.LONLAT), 0.1).any():
        note(f"Coordinates with no CRS were taken as longitude and latitude, to meet the {name}.")
        return crs_.as_crs(crs_.LONLAT)
    raise InputError(
        f"The coordinates ({crs_.extent(sites)}) have no CRS, and are far from the {name} "
        f"({crs_.extent(corners)}, in {crs_.unit_name(layer.crs)}). Give them their CRS, and "
        "check their units and the order of the axes."
    )


def _mesh_crs(
    sites: Floats, area: Shapes | None, source: CRS | None, coords: Sequence[Any] | None
) -> CRS | None:
    corners = np.empty((0, 2)) if area is None else area.points
    if source is None:
        crs_.warn_if_degrees(np.concatenate([sites, corners]), coords)
    if not crs_.is_geographic(source):
        inside = np.empty(0, dtype=object) if area is None else area.to(source).items
        return Shapes(np.append(shapely.points(thinned(sites)), inside), source).unbroken()
    lonlat = crs_.transform(sites, source, crs_.LONLAT)
    if area is not None:
        outline = area.outline()
        if len(lonlat):
            _check_overlap(lonlat, outline, "degrees")
        lonlat = np.concatenate([lonlat, outline])
    return crs_.as_crs(crs_.LONLAT) if crs_.is_global(lonlat) else crs_.local_crs(lonlat)


def _check_overlap(sites: Floats, corners: Floats, unit: str) -> None:
    pair = sites, corners
    if unit == "degrees":
        pair = crs_.to_directions(sites), crs_.to_directions(corners)
    both = (
        f"The points span {crs_.extent(sites)}, and the boundary {crs_.extent(corners)} ({unit})."
    )
    if not _near(*pair, 0.25).any() and not _near(*pair[::-1], 0.0).any():
        raise InputError(
            f"No point is in or near the boundary. {both} "
            "Check their units, their CRSs and the order of the axes."
        )
    far = int((~_near(*pair, 1.0)).sum())
    if far and unit != "degrees":
        warn(
            f"Far outside the boundary: {counted(far, 'point')}, which the mesh is stretched to "
            f"cover. {both} Look for mistyped coordinates."
        )
