"""What the map of a fit shows when nothing is said: one estimate for each region or grid cell."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from spdegmrf.errors import InputError
from spdegmrf.geometry import crs as crs_
from spdegmrf.geometry.grid_cells import inferred, point_coordinates
from spdegmrf.geometry.lattice import Lattice
from spdegmrf.geometry.polygons import first_alike, polygons_of
from spdegmrf.geostat.arguments import NewData
from spdegmrf.geostat.maps.locations import Places, at_points, places_of, surface_terms
from spdegmrf.geostat.maps.own_rows import OwnRows
from spdegmrf.geostat.maps.request import Mapped, Plan, Request
from spdegmrf.geostat.maps.stand_ins import area_of, at_places, on_grid
from spdegmrf.geostat.maps.study_area import grid_over, sites_of
from spdegmrf.geostat.maps.wording import quantity_of
from spdegmrf.geostat.prediction.predict import predict
from spdegmrf.geostat.prediction.rows.holding import Columns
from spdegmrf.geostat.state import FitState
from spdegmrf.geostat.summaries.tables import beside

__all__ = [
    "Mapped",
    "empty_regions",
    "is_grid",
    "is_surface",
    "mapped",
    "mapped_prediction",
    "planner",
    "quantity_of",
]


def mapped(
    state: FitState,
    *,
    cell: float | str | None = None,
    exceed: float | None = None,
    at: Mapping[str, object] | None = None,
    likelihood: str | None = None,
    newdata: NewData = None,
) -> Mapped | None:
    """The fit's natural map, or None if its rows have no places.

    Regions are mapped as they are. A field over points is mapped on a grid, as is anything for
    which `cell` is given. Columns in `at` are held at those values. With `newdata`, the map is of
    those rows or that lattice.
    """
    part = state.assembly.whole(likelihood)
    places = places_of(state, part)
    if places is None and newdata is None:
        if cell is not None:
            raise InputError("A grid needs coordinates or regions, and these rows have neither.")
        return None
    columns = Columns.of(state.assembly, part)
    request = Request(state, part, columns, columns.chosen(at), exceed)
    if places is not None and newdata is None and cell is None and _as_fitted(request, places):
        table = predict(state, exceed=exceed, likelihood=part.name or None)
        values = {k: v.to_numpy() for k, v in table.items() if v.dtype.kind == "f"}
        table = beside(values, places.shapes.iloc[places.holders].to_frame("geometry"))
        known, outline = np.ones(len(table), dtype=bool), request.outline
        plan = Plan(table, known, part.visible, boundary=outline, positions=places.holders)
        return request.result(plan, table)
    plan = planner(request, places, cell, newdata)(request)
    table = request.estimates(plan.rows, plan.terms, plan.known)
    if places is not None and plan.positions is not None:
        table = table.set_axis(places.shapes.index)
    return request.result(plan, table)


def _as_fitted(request: Request, places: Places) -> bool:
    """Whether the map is of the fitted rows, each of which has a place to itself."""
    one_each = np.array_equal(np.sort(places.holders), np.arange(len(places.shapes)))
    return one_each and not (request.at or request.columns.times or is_surface(request))


def is_surface(request: Request) -> bool:
    """Whether the fit says something of every point, and so is mapped on a grid."""
    state, part = request.state, request.part
    summed = part.layout.aggregation is not None
    return at_points(state, part) or (summed and bool(surface_terms(state, part)))


def planner(
    request: Request,
    places: Places | None,
    cell: float | str | None,
    newdata: NewData | OwnRows,
    cells: int | None = None,
) -> Callable[[Request], Plan]:
    """What lays out this map, and any other of the same places. A grid has about `cells` cells."""
    if newdata is not None and cell is not None:
        raise InputError("Give either newdata= or cell=, not both.")
    if isinstance(newdata, OwnRows):
        return newdata.plan
    if newdata is not None and not isinstance(newdata, Lattice):
        return OwnRows.of(request, places, newdata).plan
    if places is None:
        raise InputError("A grid needs coordinates or regions, and these rows have neither.")
    if newdata is None and cell is None and not is_surface(request):
        return partial(at_places, places=places)
    area, bordered = area_of(request, places)
    fields = surface_terms(request.state, request.part)
    grid = grid_over(area, cell, fields, cells) if newdata is None else newdata
    return partial(on_grid, places=places, grid=grid, outline=area if bordered else None)


def mapped_prediction(
    state: FitState, table: pd.DataFrame, exceed: float | None, likelihood: str | None = None
) -> Mapped | None:
    """A prediction as a map, if its rows are distinct polygons or the cells of a grid."""
    geometry, part = crs_.geometry_of(table), state.assembly.whole(likelihood)
    if geometry is None or geometry.isna().any():
        return None
    if polygons_of(table) is not None:
        if (first_alike(np.asarray(geometry.array)) != np.arange(len(table))).any():
            return None
    elif not is_grid(table):
        return None
    rows = part.layout.output_rows
    sites = sites_of(rows, surface_terms(state, part)[0]) if at_points(state, part) else None
    request, known = Request(state, part, Columns(rows, {}, {}), {}, exceed), table["mean"].notna()
    plan = Plan(table, known.to_numpy(), part.visible, boundary=request.outline, sites=sites)
    return request.result(plan, table)


def is_grid(table: pd.DataFrame) -> bool:
    """Whether the rows are many points at the centres of a regular grid's cells."""
    xy = None if crs_.geometry_of(table) is None else point_coordinates(table)
    return xy is not None and len(xy) >= 25 and inferred(xy, table.crs) is not None


def empty_regions(
    state: FitState, exceed: float | None = None
) -> tuple[GeoDataFrame, GeoDataFrame] | None:
    """For the regions that have no row: their estimates, and the rows that stand in for them.

    The estimates are NaN where the model reads a covariate that the regions' layer does not give.
    """
    part = state.assembly.whole(None)
    places = places_of(state, part)
    if places is None or places.key is None or not len(places.empty):
        return None
    request = Request(state, part, Columns.of(state.assembly, part), {}, exceed)
    plan = at_places(request, places)
    rows, known = plan.rows.iloc[places.empty], plan.known[places.empty]
    groups = [name for name in request.columns.groups.values() if name != places.key]
    return request.estimates(rows, plan.terms, known), rows.drop(columns=groups, errors="ignore")
