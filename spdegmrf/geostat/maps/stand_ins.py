"""Rows that stand in for a map's regions or cells, with every column that the predictor reads."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries

from spdegmrf._types import Bools
from spdegmrf.errors import counted, listed
from spdegmrf.geometry import crs as crs_
from spdegmrf.geometry.lattice import Lattice
from spdegmrf.geometry.overlay import locate
from spdegmrf.geometry.reprojection import Shapes
from spdegmrf.geostat.maps.locations import Places, at_points, layer_columns, surface_terms
from spdegmrf.geostat.maps.request import Plan, Request, boundary_of
from spdegmrf.geostat.maps.study_area import sites_of, study_area
from spdegmrf.geostat.prediction.rows.holding import AXIS, NUMBER
from spdegmrf.model.columns import column, columns_holding


def at_places(request: Request, places: Places) -> Plan:
    """A row for each place, made from the fitted rows that it holds."""
    import geopandas

    columns, count = request.columns, len(places.shapes)
    rows, holders = columns.rows, places.holders
    # Places that were each seen once keep their own dates, unless a term needs one for all.
    is_panel = pd.Index(holders[holders >= 0]).has_duplicates
    times = [*columns.times, *(columns.dated if is_panel else ())]
    held = {name: columns.typical(name) for name in times} | request.at
    if request.within is not None:
        rows, holders = rows[request.within], holders[request.within]
    for name, value in held.items():
        now = (column(rows, name) == value).to_numpy(dtype=bool)
        if (
            now.any()
            and columns.roles.get(name) != NUMBER
            and (is_panel or name not in columns.dated)
        ):
            rows, holders = rows[now], holders[now]
    rows, holders = rows[holders >= 0], holders[holders >= 0]
    coords = [
        name for term in surface_terms(request.state, request.part) for name in term.coords or ()
    ]
    wanted = [
        name for name in [*columns.roles, *columns.groups.values(), *coords] if name not in held
    ]
    # A raster that changes with time is read anew, at the time that the map holds.
    anew = [name for name in columns.sampled if name not in held]
    wanted = [name for name in wanted if name not in anew]
    spare = layer_columns(request.state, places, columns.rows, wanted)
    data, averaged, mixed = {}, [], []
    for name in dict.fromkeys(wanted):
        groups, role = column(rows, name).groupby(holders), columns.roles.get(name, NUMBER)
        if name == places.key:
            continue
        if (groups.nunique() <= 1).all():
            data[name] = groups.first().reindex(range(count))
        elif name not in columns.roles and name not in coords:
            mixed.append(name)
        elif role == NUMBER:
            data[name] = groups.mean().reindex(range(count))
            averaged.append(name)
        else:
            held[name] = columns.typical(name, rows if request.within is None else None)
        if name in data and name in spare:
            data[name] = data[name].fillna(spare[name])
    table = pd.DataFrame(data | dict.fromkeys(anew, np.nan), index=pd.RangeIndex(count))
    for name, value in held.items():
        table[name] = value
    if places.key is not None:
        table[places.key] = places.shapes.index
    table = geopandas.GeoDataFrame(table, geometry=places.shapes.array)
    known = _filled(table, request)
    left_out = [term for term, name in columns.groups.items() if name in mixed]
    said = [f"Each place has its own rows' mean of {listed(averaged)}."] if averaged else []
    said += _of_empty(table, known, np.setdiff1d(np.arange(count), holders))
    terms = [term for term in request.part.visible if term not in left_out]
    return Plan(
        table, known, terms, held, said, boundary=request.outline, positions=np.arange(count)
    )


def _filled(table: GeoDataFrame, request: Request) -> Bools:
    """Fill gaps from rasters and with new levels, and return the rows that have none left."""
    rasters = request.part.layout.covariates
    for name in [name for name in table.columns if table[name].isna().any()]:
        gaps = table[name].isna().to_numpy()
        if name in rasters:
            table.loc[gaps, name] = np.asarray(rasters[name](table[gaps]))
        elif name not in request.columns.roles and name in request.columns.groups.values():
            new = [f"new level {k}" for k in range(len(table))]
            table[name] = np.where(gaps, new, table[name].astype(object))
    return table.notna().all(axis=1).to_numpy()


def _of_empty(table: GeoDataFrame, known: Bools, empty: Bools) -> list[str]:
    said, guessed, grey = [], int(known[empty].sum()), int((~known).sum())
    if guessed:
        said.append(f"Predicted without data of their own: {counted(guessed, 'place')}.")
    if grey:
        lacking = listed(name for name in table.columns if table[name].isna().any())
        said.append(f"No estimate for {counted(grey, 'place')} with no value of {lacking}.")
    return said


def area_of(request: Request, places: Places) -> tuple[GeoSeries, bool]:
    """The area that a surface is mapped over, and whether it has a border worth drawing."""
    boundary = boundary_of(request.state, request.part)
    if boundary is None and places.are_regions:
        boundary = places.shapes
    sites = _field_sites(request)
    return study_area(places.shapes if sites is None else sites, boundary), boundary is not None


def _field_sites(request: Request) -> GeoSeries | None:
    fields = surface_terms(request.state, request.part)
    return sites_of(request.columns.rows, fields[0]) if fields else None


def on_grid(request: Request, places: Places, grid: Lattice, outline: GeoSeries | None) -> Plan:
    """A row for each cell: that of its region, or else one of typical values."""
    state, part, columns = request.state, request.part, request.columns
    points, sites, cells = at_points(state, part), _field_sites(request), grid.cells()
    local = _local_columns(request, cells, sites)
    if places.are_regions and not points and part.layout.aggregation is None:
        plan, holders = at_places(request, places), locate(cells.geometry, places.shapes)
        plan = replace(plan, known=(holders >= 0) & plan.known[holders], positions=None)
        taken = pd.DataFrame(plan.rows).drop(columns="geometry").iloc[holders]
    else:
        lacking = [name for name in columns.roles if name not in local]
        held = {name: columns.typical(name) for name in lacking if name not in request.at}
        held |= request.at
        left_out = [term for term, name in columns.groups.items() if name not in request.at]
        terms = [term for term in part.visible if term not in left_out]
        plan = Plan(cells, np.ones(grid.size, dtype=bool), terms, held)
        taken = pd.DataFrame(held, index=cells.index)
    cells = cells.join(taken.set_axis(cells.index).drop(columns=list(local), errors="ignore"))
    for name, values in local.items():
        if values is not None:
            cells[name] = values
    return replace(plan, rows=cells, grid=grid, boundary=outline, sites=sites if points else None)


def _local_columns(
    request: Request, cells: GeoDataFrame, sites: GeoSeries
) -> dict[Hashable, object]:
    """The columns that a cell has of its own: its coordinates, and None for those from rasters."""
    columns = request.columns
    found: dict[Hashable, object] = dict.fromkeys(request.part.layout.covariates)
    if sites is not None:
        fitted = shapely.get_coordinates(sites.array)
        new = crs_.transform(shapely.get_coordinates(cells.geometry.array), cells.crs, sites.crs)
        new = Shapes.of(sites).spelled(new)
        numeric = [name for name, role in columns.roles.items() if role in (NUMBER, AXIS)]
        axes = [n for term in surface_terms(request.state, request.part) for n in term.coords or ()]
        names = [name for name in [*numeric, *axes] if name not in found]
        read = pd.DataFrame({name: column(columns.rows, name).array for name in names})
        for own, axis in zip(fitted.T, new.T, strict=True):
            found |= dict.fromkeys(columns_holding(read, own), axis)
    return {name: values for name, values in found.items() if name not in request.at}
