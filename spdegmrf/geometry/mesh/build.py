"""Meshes in the plane: equilateral triangles over the study area, growing through a margin.

The input is recentred, rescaled, rounded and sorted first, so the mesh does not depend on the
order of the rows, the unit or the origin.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import shapely

from spdegmrf._checks import length
from spdegmrf._types import Bools, Floats, Ints
from spdegmrf.errors import InputError, counted, note, option, warn
from spdegmrf.geometry import crs as crs_
from spdegmrf.geometry.crs import Places
from spdegmrf.geometry.mesh.coast import coast, grown, land_within, smoothed
from spdegmrf.geometry.mesh.contract import MeshArguments
from spdegmrf.geometry.mesh.grading import GROWTH, Sizing
from spdegmrf.geometry.mesh.input import Ground, check_size, dissolve, gather
from spdegmrf.geometry.mesh.sphere import globe
from spdegmrf.geometry.mesh.triangle import GRID, triangulate
from spdegmrf.geometry.parts import polygons_in
from spdegmrf.geometry.repeats import thinned
from spdegmrf.geometry.runs import runs

_HEIGHT = math.sqrt(3) / 2
# In edges: how far the equilateral triangles, and the centres of the fine zone's, pass the area.
_PAD, _CORE = 1.5, 0.7
# Where the lattice must meet a coast, its edges leave this much room for the longer ones there.
_ROOM = 1.25
# In diameters of the area: the least margin that is not asked for. New rows may lie anywhere in it.
_MARGIN = 0.5

#: The longest edge in the fine zone, alone or with that in the margin.
Edges = float | tuple[float, float] | None


def build(
    points: Places | None,
    boundary: Places | None,
    max_edge: Edges,
    min_edge: float | None,
    margin: float | None,
    barrier: Places | None,
    crs: crs_.CrsLike,
) -> MeshArguments:
    """See `Mesh.build`."""
    return mesh_for(gather(points, boundary, barrier, crs), max_edge, min_edge, margin)


def _default_size(ground: Ground, share: float, surveyed: bool) -> int:
    """The fine zone's vertices when no edge is given: enough that maps do not show triangles.

    A few sites can show only a smooth field, which needs fewer, if they are all the data there are.
    """
    sites = len(np.unique(ground.points[:, 0] + 1j * ground.points[:, 1]))
    least = min(max(75 * sites, 1500), 5000) if sites and surveyed else 5000
    return max(int(share * min(max(sites, least), 20_000)), 400)


@dataclass(frozen=True)
class _Frame:
    """Coordinates in which the input's bounding box is centred on 0 and has a diagonal of 1."""

    origin: Floats
    span: float

    def inward(self, points: Floats) -> Floats:
        return np.round((points - self.origin) / self.span * 2**22) / 2**22 + 0.0

    def length(self, value: float) -> float:
        fraction, exponent = math.frexp(value / self.span)
        return math.ldexp(round(fraction * 2**24), exponent - 24)


def _frame(cloud: Floats, max_edge: float | None) -> _Frame:
    low, high = cloud.min(axis=0), cloud.max(axis=0)
    span, size = math.hypot(*(high - low)), np.abs(cloud).max()
    if size > 1e30:
        raise InputError(
            f"The coordinates ({crs_.extent(cloud)}) are too large to be places. "
            "Look for a code that stands for a missing value."
        )
    if span <= max(1e-9 * size, 1e-30):
        if max_edge is None or max_edge <= 1e-9 * size:
            raise InputError(
                f"Every point is at one place ({crs_.extent(cloud)}), so the mesh has no size to "
                "follow. Check the coordinates, or give a boundary."
            )
        span = 10 * max_edge
    return _Frame((low + high) / 2, span)


def mesh_for(
    ground: Ground,
    max_edge: Edges = None,
    min_edge: float | None = None,
    margin: float | None = None,
    share: float = 1.0,
    surveyed: bool = True,
    sizing: Sizing | None = None,
) -> MeshArguments:
    """The mesh of `Mesh.build`, for input that has been gathered.

    `share` scales the default number of vertices. `surveyed` says that the sites are the data.
    `sizing` takes the place of both, and of the edges.
    """
    max_edge, outer_edge = _checked_edges(max_edge)
    min_edge = None if min_edge is None else length("min_edge", min_edge)
    margin = None if margin is None else length("margin", margin, zero=True)
    size = _default_size(ground, share, surveyed) if sizing is None else sizing.vertices
    grading = None if sizing is None else sizing.grading
    if crs_.is_geographic(ground.crs):
        return globe(ground, max_edge, size, grading)

    frame, unit = _frame(ground.cloud, max_edge), crs_.unit_name(ground.crs)
    sites = np.unique(frame.inward(thinned(ground.points)), axis=0)
    region = _region(ground, frame, sites, joined=margin == 0)
    room = _ROOM if margin == 0 or ground.land is not None else 1.0
    if grading is None:
        edge = _edge(region, size, frame, max_edge, unit) / (1 if max_edge is None else room)
    else:
        edge = min(_on_ladder(grading.coarsest / frame.span), 0.25)
    if margin is not None:
        width = frame.length(margin)
    elif sizing is None:
        width = _MARGIN
    else:
        width = 1.0 if sizing.margin is None else _on_ladder(sizing.margin / frame.span)
        width = max(width, _MARGIN)
    if width > 100:
        raise InputError(
            f"A margin of {margin:g} is {width:,.0f} times the study area, which is "
            f"{frame.span:,.6g} {unit} across. Give it in that unit."
        )
    outer = (
        None
        if outer_edge is None
        else max(frame.length(outer_edge) * (1 - 1e-6) / edge, room + 1e-7)
    )
    if outer is not None and outer_edge is not None:
        area = region.convex_hull.buffer(width).area / edge**2
        check_size(2 * area / outer**2, outer_edge, frame.span, unit)

    # From here on the unit of length is the fine zone's edge.
    scale, sites = edge * frame.span, sites / edge
    region = shapely.simplify(shapely.transform(region, lambda p: p / edge), 0.01)
    if min_edge is None:
        levels, budget = (2, size // 2) if max_edge is None and sizing is None else (0, 0)
    else:
        levels, budget = min(int(math.log2(max(scale / min_edge, 1)) + 1e-3), 10), 2_000_000
    domain, spacing = _domain(region, width / edge, outer)
    land = None
    if ground.land is not None:
        window = shapely.transform(domain, lambda p: p * scale + frame.origin)
        near = land_within(ground.land, window, ground.crs)
        land = shapely.union_all(
            polygons_in(shapely.transform(near, lambda p: frame.inward(p) / edge))
        )
    if grading is None:
        extra = _site_nodes(sites, levels, budget)
    else:
        extra = _graded_nodes(
            region, lambda p, h: grading.wants(p * scale + frame.origin, h * scale)
        )
    vertices, triangles, flags = _fill(region, domain, land, extra, spacing, (room, outer))
    return MeshArguments(
        vertices=vertices * scale + frame.origin,
        triangles=triangles,
        crs=ground.crs,
        inner=flags["inner"],
        land=flags.get("land"),
    )


def _checked_edges(given: Edges) -> tuple[float | None, float | None]:
    if isinstance(given, tuple | list | np.ndarray) and np.shape(given) == (2,):
        return _checked_edges(given[0])[0], length("The margin's max_edge", given[1])
    return None if given is None else length("max_edge", given), None


def _region(ground: Ground, frame: _Frame, sites: Floats, joined: bool) -> shapely.Geometry:
    """What the fine zone must cover: the boundary and any sites outside it, or the sites' hull."""
    if ground.boundary is None:
        return shapely.multipoints(sites).convex_hull
    items = shapely.transform(ground.boundary.items, frame.inward)
    area = dissolve(items, "boundary")
    corners = shapely.get_coordinates(items)
    shapely.prepare(area)
    if area.is_empty or not shapely.dwithin(area, shapely.points(corners[::7]), 0.02).all():
        note("The boundary does not enclose one clear area, so its convex hull was used.")
        area = shapely.multipoints(np.unique(corners, axis=0)).convex_hull
    outside = shapely.points(sites[~shapely.intersects_xy(area, *sites.T)])
    if not len(outside):
        return area
    note(f"The mesh also covers {counted(len(outside), 'site')} outside the boundary.")
    if len(outside) > max(len(sites) / 4, 3):
        return shapely.union(area, shapely.multipoints(sites).convex_hull)
    links = shapely.shortest_line(outside, area) if joined else outside
    return shapely.GeometryCollection([area, *links])


def _edge(
    region: shapely.Geometry, count: int, frame: _Frame, max_edge: float | None, unit: str
) -> float:
    """The fine zone's edge, in the frame. The zone has about area/(√3/2·h²) + perimeter/h nodes."""
    cells, rim = region.area / _HEIGHT, region.convex_hull.length * _PAD / _HEIGHT
    if max_edge is None:
        edge = (rim + math.sqrt(rim**2 + 4 * count * cells)) / (2 * count)
        edge = max(edge, 1e-3)
        # Scattered or ragged land has far more rim than its hull, so its nodes are counted.
        ragged = region.length > 3 * region.convex_hull.length or len(polygons_in(region)) > 20
        for _ in range(10 if ragged else 0):
            zone, band = (grown(region, pad * edge).area for pad in (_PAD, _PAD + 4))
            excess = (zone + (band - zone) / 4) / (_HEIGHT * edge**2 * count)
            if excess < 1.4:
                break
            edge *= math.sqrt(excess)
        return float(np.float32(edge))
    if max_edge > frame.span:
        warn(
            f"{option('max_edge', max_edge)} is longer than the study area, "
            f"which is {frame.span:,.6g} "
            f"{unit} across, so the mesh is very coarse. Give it in that unit."
        )
    edge = min(max(frame.length(max_edge), 1e-100) * (1 - 1e-6), 0.25)
    check_size(cells / edge**2 + max(rim, region.length, 3.0) / edge, max_edge, frame.span, unit)
    return edge


def _snapped(area: shapely.Geometry) -> shapely.Geometry:
    parts = polygons_in(shapely.set_precision(shapely.union_all(polygons_in(area)), GRID))
    return shapely.normalize(shapely.set_precision(shapely.MultiPolygon(list(parts)), 0))


def _domain(
    region: shapely.Geometry, margin: float, outer: float | None
) -> tuple[shapely.Geometry, float]:
    """The area to fill, and the size of its largest triangles."""
    if margin == 0:
        least = grown(region, 0.015)
        domain = smoothed(least, 1.0)
        missed = (least - domain).buffer(
            0.05, cap_style="square", join_style="mitre", mitre_limit=1.2
        )
        return _snapped(domain | missed), 1.0
    margin = max(margin, _PAD + 1)
    spacing = min(max(margin / 3, 1.0), outer or math.inf)
    ring = region.convex_hull.buffer(1.03 * margin + 0.1).normalize().exterior
    widest = max(spacing, min(ring.length / 50, outer or math.inf))
    count = math.ceil(ring.length / spacing * 1.1)
    corners = shapely.line_interpolate_point(ring, np.arange(count) / count, normalized=True)
    return _snapped(shapely.Polygon(shapely.get_coordinates(corners))), widest


def _fill(
    region: shapely.Geometry,
    domain: shapely.Geometry,
    land: shapely.Geometry | None,
    extra: Floats,
    spacing: float,
    limits: tuple[float, float | None],
) -> tuple[Floats, Ints, dict[str, Bools | None]]:
    zone, core = (grown(region, pad) for pad in (_PAD, _CORE))
    lines = shapely.LineString()
    if land is not None:
        land = _snapped(coast(land, grown(zone, 2.0)))
        zone, core = zone - land.buffer(-1.0, quad_segs=2), core - land
        if not land.is_empty:
            # The coast stops short of the rim, which it might otherwise graze.
            lines = shapely.intersection(land.boundary, domain.buffer(-0.04, quad_segs=1))
    shapely.prepare([core, land])

    def max_edge(centres: Floats) -> Floats:
        fine = shapely.intersects_xy(core, *centres.T)
        return np.where(fine, limits[0] + 1e-7, limits[1] or 2 * spacing + 1)

    open_ground = domain if land is None else domain - land
    nodes = np.concatenate([_lattice(zone), extra, *_bands(zone, open_ground, spacing)])
    nodes = np.unique(nodes[:, 1] + 1j * nodes[:, 0])
    points = np.column_stack([nodes.imag, nodes.real * _HEIGHT])
    area = max(0.5 * spacing**2, 0.6)
    vertices, triangles = triangulate(points, domain, lines, area, max_edge)
    centres = vertices[triangles].mean(axis=1).T
    flags = {"inner": shapely.intersects_xy(core, *centres)}
    if land is not None:
        flags["land"] = shapely.intersects_xy(land, *centres)
    return vertices, triangles, flags


def _bands(zone: shapely.Geometry, room: shapely.Geometry, widest: float) -> Iterator[Floats]:
    """Nodes of lattices of spacing 2, 4, … in bands about the zone, so that edges grow slowly.

    A sudden jump to long edges would weaken the correlations inside the zone.
    """
    step, rim = 2.0, room.boundary
    shapely.prepare([room, rim])
    while step <= widest and not room.is_empty:
        within, zone = zone, grown(zone, 2.0 * step)
        nodes = step * _lattice(shapely.transform(zone - within, partial(np.multiply, 1 / step)))
        places = shapely.points(nodes * (1, _HEIGHT))
        yield nodes[shapely.contains(room, places) & ~shapely.dwithin(rim, places, 0.7 * step)]
        step *= 2


def _lattice(zone: shapely.Geometry) -> Floats:
    """The unit triangular lattice's nodes in a zone, as (x, row), by scanning along the rows."""
    rings = shapely.get_rings(polygons_in(zone))
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    first = np.flatnonzero(ring[1:] == ring[:-1])
    (x0, y0), (x1, y1) = (corners[first] / (1, _HEIGHT)).T, (corners[first + 1] / (1, _HEIGHT)).T
    low, high = np.ceil(np.sort([y0, y1], axis=0)).astype(int)
    side, row = runs(low, high - low)
    x = x0[side] + (row - y0[side]) / (y1 - y0)[side] * (x1 - x0)[side]
    order = np.lexsort((x, row))
    x, row = x[order], row[order]
    enter, leave = np.ceil(x - row % 2 / 2).astype(int).reshape(-1, 2).T
    run, column = runs(enter, leave - enter)
    rows = row[::2][run]
    return np.column_stack([column + rows % 2 / 2, rows])


def _on_ladder(length: float) -> float:
    """The nearest of eight lengths to an octave, so that rounding errors make no other mesh."""
    return 2.0 ** (round(8 * math.log2(length)) / 8)


def _graded_nodes(region: shapely.Geometry, wants: Callable[[Floats, float], Bools]) -> Floats:
    """Nodes of lattices of spacing 1, 1/2, 1/4, …, each where that spacing is wanted."""
    found, step = [], 1.0
    nodes = _lattice(grown(region, _PAD + 1 / GROWTH))
    while len(nodes):
        nodes = nodes[wants(nodes * (1, _HEIGHT), step)]
        found.append(nodes)
        step /= 2
        nodes = step * _patches(nodes * (1, _HEIGHT) / step)
    return np.concatenate(found)


def _site_nodes(sites: Floats, levels: int, budget: int) -> Floats:
    """Nodes of lattices of spacing 1/2, 1/4, … about the sites, within a budget.

    The first level goes about every site if it can. Otherwise a level goes about all the sites that
    crowd together at that spacing, or about none.
    """
    found = [np.empty((0, 2))]
    if levels == 0 or not len(sites):
        return found[0]
    from scipy.spatial import cKDTree

    # Sites nearer than the finest spacing count as one.
    sites = np.unique(np.round(sites * 2**levels), axis=0) / 2**levels
    fourth = cKDTree(sites).query(sites, [5])[0][:, 0]
    for level in range(1, levels + 1):
        step = 0.5**level
        nodes = _patches(sites / step)
        if level > 1 or 0.75 * len(nodes) > budget:
            nodes = _patches(sites[fourth < 2 * step] / step)
        budget -= 3 * len(nodes) // 4
        if budget < 0:
            break
        found.append(step * nodes)
    return np.concatenate(found)


def _patches(sites: Floats) -> Floats:
    """The unit lattice's nodes, as (x, row), within two steps of the one nearest to any site."""
    i, j = np.mgrid[-2:3, -2:3].reshape(2, -1)
    row = np.round(sites[:, 1] / _HEIGHT)
    centres = np.unique(row + 1j * np.round(sites[:, 0] - row / 2))
    nodes = np.unique(centres[:, None] + (j + 1j * i)[np.abs(i + j) <= 2])
    return np.column_stack([nodes.imag + nodes.real / 2, nodes.real])
