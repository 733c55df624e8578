"""Quadrature for blocks that observe a surface over an area, and covariates at its points."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextvars import Context
from dataclasses import dataclass
from typing import Any, Self

import geopandas
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from spdegmrf._checks import length
from spdegmrf._types import Floats, Ints
from spdegmrf.errors import InputError, counted, listed, note, warn
from spdegmrf.geometry import crs as crs_
from spdegmrf.geometry.grid import Grid
from spdegmrf.geometry.mesh import Mesh
from spdegmrf.geometry.parts import Geometries, valid
from spdegmrf.geometry.polygons import first_alike
from spdegmrf.geometry.quadrature import polygon_quadrature
from spdegmrf.geometry.reprojection import Shapes
from spdegmrf.geometry.zonal import GridValues
from spdegmrf.model.covariates import time_columns
from spdegmrf.model.formula.parsing import parse
from spdegmrf.model.inspection import traits_of
from spdegmrf.model.layout import Covariates
from spdegmrf.model.sharing import Scaled, unscaled
from spdegmrf.model.term import Term, is_term
from spdegmrf.model.traits import Traits

Covariate = Callable[[geopandas.GeoDataFrame], Any]

#: By default there are at least the first number of cells, and up to the second for rasters.
_CELLS, _MOST_CELLS = 12_000, 120_000
#: Copies share the first number of cells, so long as each keeps the second.
_CELLS_IN_ALL, _FEWEST_CELLS = 48_000, 1_500
#: How many of a raster's cells beyond its last value a place may lie and still borrow one.
_REACH = 2


@dataclass(frozen=True)
class Plane:
    """Where a study area is measured.

    Attributes:
        area: the study area, in the user's CRS.
        flat: that CRS, unless it is in degrees or its seam parts the area.
    """

    area: Shapes
    flat: CRS | None

    @classmethod
    def of(cls, area: Shapes) -> Self:
        return cls(area, Context().run(area.plane))

    @property
    def source(self) -> CRS | None:
        return self.area.crs

    @property
    def unit(self) -> str:
        return crs_.unit_name(self.flat)

    @property
    def area_unit(self) -> str:
        return "square map unit" if self.flat is None else f"{self.unit}²"

    def flatten(self) -> Geometries:
        """The study area's shapes, valid and on the plane."""
        return valid(self.area.to(self.flat).items)

    def layer(self, xy: Floats, when: pd.Series | None = None) -> geopandas.GeoDataFrame:
        """Places on the plane, as a layer in the user's CRS; with any column of their times."""
        x, y = self.area.spelled(crs_.transform(xy, self.flat, self.source)).T
        columns = {} if when is None else {when.name: when.array}
        points = geopandas.points_from_xy(x, y)
        return geopandas.GeoDataFrame(columns, geometry=points, crs=self.source)


@dataclass(frozen=True)
class Quadrature:
    """Places on the plane in order of the polygon that owns each, with their weights."""

    owner: Ints
    xy: Floats
    weights: Floats

    @classmethod
    def joined(cls, *parts: Quadrature) -> Quadrature:
        """The places of all these, which may be none."""
        whole = cls(
            np.concatenate([np.empty(0, dtype=np.int64), *(part.owner for part in parts)]),
            np.concatenate([np.empty((0, 2)), *(part.xy for part in parts)]),
            np.concatenate([np.empty(0), *(part.weights for part in parts)]),
        )
        return whole.take(np.argsort(whole.owner, kind="stable"))

    def take(self, rows: Ints) -> Quadrature:
        return Quadrature(self.owner[rows], self.xy[rows], self.weights[rows])


@dataclass(frozen=True)
class Squares:
    """A grid of square cells on the plane, one of which has its corner at `origin`."""

    cell: float
    origin: Floats

    @classmethod
    def choose(
        cls,
        shapes: Geometries,
        plane: Plane,
        cell: float | None,
        covariates: Covariates,
        terms: list[Traits],
        copies: int = 1,
    ) -> Self:
        """Cells of the given side, or else fine enough for the meshes and rasters.

        They share the grid of the finest raster where they can, which integrates it exactly. There
        are fewer if they are to be repeated in many `copies`, such as one a month.
        """
        corner = shapely.total_bounds(shapes)[:2]
        area = shapely.area(shapes[np.unique(first_alike(shapes))]).sum()
        near = shapely.get_coordinates(shapes)
        grids = dict(_grids(covariates))
        sides = {name: _side(grid, plane, near) for name, grid in grids.items()}
        finest = min(sides, key=sides.__getitem__, default=None)
        side = math.inf if finest is None else sides[finest]
        if cell is None:
            usual = max(min(_CELLS, _CELLS_IN_ALL / copies), _FEWEST_CELLS)
            most = max(min(_MOST_CELLS, 10 * _CELLS_IN_ALL / copies), usual)
            wanted = min([math.sqrt(area / usual), *_resolving(terms, plane)])
            least = math.sqrt(area / most)
            cell = max(min(wanted, side), least)
            if least <= side < math.inf:
                cell = side / max(min(math.ceil(side / cell - 1e-6), math.floor(side / least)), 1)
        cell = length("cell", cell)
        if side < cell / 2:
            warn(
                f"The raster {finest!r} has cells of {side:.3g} {plane.unit}, but is sampled only "
                f"every {cell:.3g} in the integral. If it varies much over that distance, give "
                f"cell={side:.6g}, or average it to coarser cells."
            )
        if finest is not None and _is_aligned(grids[finest], plane):
            anchor = np.array(grids[finest].transform)[[2, 5]]
            corner = anchor + cell * np.floor((corner - anchor) / cell)
        return cls(cell, corner)

    def by_area(self, shapes: Geometries) -> Quadrature:
        """A place in each polygon's part of each cell, which weighs as much as its area."""
        # The grid starts at the corner of what it is given, so one more cell there pins it.
        pin = shapely.box(*(self.origin - self.cell), *self.origin)
        xy, matrix = polygon_quadrature(np.append(shapes, pin), self.cell)
        entries = matrix[:-1].tocoo()
        return Quadrature(entries.row.astype(np.int64), xy[entries.col], entries.data)

    def merged(self, places: Quadrature) -> Quadrature:
        """One place for each polygon's weight in each cell, at that weight's centre."""
        places = places.take(places.weights > 0)
        column, row = np.floor((places.xy - self.origin) / self.cell).T
        order = np.lexsort((column, row, places.owner))
        keys = np.column_stack([places.owner, row, column])[order]
        first = np.flatnonzero(np.diff(keys, axis=0, prepend=np.nan).any(axis=1))
        if not len(first):
            return places
        places = places.take(order)
        totals = np.add.reduceat(places.weights, first)
        centres = np.add.reduceat(places.weights[:, None] * places.xy, first) / totals[:, None]
        return Quadrature(places.owner[first], centres, totals)


def _grids(covariates: Mapping[str, object]) -> Iterator[tuple[str, Grid]]:
    """The grids of the covariates that are rasters."""
    for name, source in covariates.items():
        if isinstance(source, GridValues):
            yield name, source.grid


def _side(grid: Grid, plane: Plane, near: Floats) -> float:
    """The side of a square on the plane as large as a raster's cell, about some places."""
    return float(f"{math.sqrt(grid.assuming(plane.source).sides(near, plane.flat).prod()):.9g}")


def _is_aligned(grid: Grid, plane: Plane) -> bool:
    a, b, _, d, e, _ = grid.transform
    square = b == d == 0 and math.isclose(abs(a), abs(e), rel_tol=1e-6)
    return square and (grid.crs or plane.source) == plane.flat


def block_traits(formula: str, terms: Mapping[str, Term | Scaled] | None) -> list[Traits]:
    """The descriptions of the terms that a block can see."""
    named = map(unscaled, terms.values() if isinstance(terms, Mapping) else ())
    return [traits_of(term) for term in [*parse(formula).terms().values(), *named] if is_term(term)]


def mesh_edge(
    mesh: Mesh | None, plane_crs: CRS | None, triangles: Ints | None = None
) -> float | None:
    """A typical edge of a flat mesh's fine part, if its lengths are in the plane's unit."""
    if mesh is None or not mesh.planar:
        return None
    if mesh.crs is not None and crs_.unit_name(mesh.crs) != crs_.unit_name(plane_crs):
        return None
    return float(np.median(mesh.longest_edges[slice(None) if triangles is None else triangles]))


def _resolving(terms: list[Traits], plane: Plane) -> Iterator[float]:
    """Half the edge of each mesh that the terms hold or ask for."""
    for surface in (traits.surface for traits in terms if traits.surface is not None):
        edge = mesh_edge(surface.mesh, plane.flat)
        if surface.max_edge is not None:
            edge = length("max_edge", np.ravel(surface.max_edge).tolist()[0])
        if edge is not None:
            yield edge / 2


def checked_covariates(
    covariates: Covariates | None, in_time: bool = False
) -> dict[str, Covariate]:
    if not isinstance(covariates, Mapping | None):
        raise InputError("covariates= takes a dict by name, such as {'elevation': Raster(path)}.")
    for name, source in (covariates or {}).items():
        if not callable(source):
            raise InputError(
                f"The covariate {name!r} must be a Raster, or a function of a layer of points, "
                f"not {type(source).__name__}. Raster() takes a file's path or a DataArray."
            )
    if not in_time and (timed := time_columns(covariates or {})):
        raise InputError(
            f"The covariate {next(iter(timed))!r} changes with time, and this block sums over "
            "space alone. Choose one step with raster.at(time); or give a point pattern time=."
        )
    return dict(covariates or {})


def covariate_layer(
    xy: Floats, plane: Plane, covariates: Covariates, cell: float, when: pd.Series | None = None
) -> geopandas.GeoDataFrame:
    """The places, at any times, with a column for each covariate, whose ragged edge is mended."""
    layer = plane.layer(xy, when)
    for name, source in covariates.items():
        values = _evaluated(name, source, layer)
        gaps = np.flatnonzero(values.isna())
        if len(gaps):
            side = _side(source.grid, plane, xy[gaps]) if isinstance(source, GridValues) else cell
            _borrow(name, source, values, xy, when, plane, side if side < math.inf else cell)
            note(
                f"At {counted(len(gaps), 'place')} just beyond the values of {name!r}, "
                "a neighbouring one was used."
            )
        layer[name] = values
    return layer


def _evaluated(name: str, source: Covariate, layer: geopandas.GeoDataFrame) -> pd.Series:
    try:
        # A raster's own note on its gaps would be wrong once they are filled.
        values = Context().run(source, layer) if isinstance(source, GridValues) else source(layer)
    except InputError as error:
        error.args = (f"Covariate {name!r}: {error}",)
        raise
    if np.shape(values) != (len(layer),):
        raise InputError(
            f"The covariate {name!r} must give one value for each of {len(layer):,} places; "
            f"it gave the shape {np.shape(values)}."
        )
    return pd.Series(
        values.array if isinstance(values, pd.Series | pd.Index) else values, copy=True
    )


def _borrow(
    name: str,
    source: Covariate,
    values: pd.Series,
    xy: Floats,
    when: pd.Series | None,
    plane: Plane,
    step: float,
) -> None:
    """Fill gaps in place, from the nearest of a few steps in eight directions that has a value."""
    gaps, known = np.flatnonzero(values.isna()), np.flatnonzero(values.notna())[:1]
    compass = np.array([[1, 0], [0, 1], [-1, 0], [0, -1], [1, 1], [-1, 1], [-1, -1], [1, -1]])
    moves = np.concatenate([k / 2 * step * compass for k in range(1, 2 * _REACH + 1)])
    for move in moves[np.argsort(np.hypot(*moves.T), kind="stable")] if len(known) else ():
        # A place that is known to be on the raster keeps it from refusing the rest.
        times = None if when is None else when.iloc[np.append(gaps, known)]
        moved = plane.layer(np.vstack([xy[gaps] + move, xy[known]]), times)
        found = _evaluated(name, source, moved)
        values.iloc[gaps] = found.array[:-1]
        if not len(gaps := np.flatnonzero(values.isna())):
            return
    where = crs_.extent(crs_.transform(xy[gaps], plane.flat, plane.source))
    if when is not None:
        where += f"; {when.name} {listed(when.iloc[gaps].astype(str).unique())}"
    raise InputError(
        f"The covariate {name!r} has no value at {counted(len(gaps), 'place')} of {len(xy):,} in "
        f"the study area ({where}). Cut the area to where it has values, or give "
        "Raster(..., missing='nearest') to fill it from any distance."
    )
