"""The user's own grid, sites or regions as the places of a map."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from spdegmrf._checks import refuse_rows
from spdegmrf._types import Bools, Ints
from spdegmrf.errors import InputError, counted, drop_or_fill, listed
from spdegmrf.geometry.crs import geometry_of
from spdegmrf.geometry.ids import match_ids, plain_id
from spdegmrf.geometry.polygons import first_alike
from spdegmrf.geostat.arguments import NewData
from spdegmrf.geostat.maps.locations import Places, at_points, located_rows, surface_terms
from spdegmrf.geostat.maps.request import Plan, Request
from spdegmrf.geostat.maps.study_area import sites_of
from spdegmrf.geostat.prediction.rows.holding import NUMBER, TIME, equal_to
from spdegmrf.geostat.prediction.rows.places import placed_like
from spdegmrf.geostat.prediction.rows.targets import as_table
from spdegmrf.model.columns import column, column_name, has_column


@dataclass(frozen=True)
class OwnRows:
    """New rows with geometry.

    Attributes:
        holders: the place of each row, numbered in order of first appearance.
        in_regions: whether what they lack may come from the fitted regions that hold them.
        within: the rows to map; by default, all.
    """

    rows: GeoDataFrame
    holders: Ints
    in_regions: bool
    within: Bools | None = None

    @classmethod
    def of(cls, request: Request, places: Places | None, newdata: NewData) -> Self:
        rows = as_table(newdata)
        levels = [name for name in rows.index.names if name is not None and name not in rows]
        rows = rows.assign(**{str(name): rows.index.get_level_values(name) for name in levels})
        rows = _with_geometry(
            request, places, rows.set_axis(rows.index.to_flat_index().rename(None))
        )
        gone = (rows.geometry.isna() | rows.geometry.is_empty).to_numpy()
        refuse_rows(rows.index, gone, "no geometry", drop_or_fill())
        holders = np.unique(first_alike(np.asarray(rows.geometry.array)), return_inverse=True)[1]
        regions = places is not None and places.are_regions
        return cls(rows, holders, regions and not at_points(request.state, request.part))

    @property
    def repeats(self) -> bool:
        """Whether some place has several rows."""
        return _repeated(self.holders)

    def only(self, name: Hashable, value: object) -> Self:
        """The same places, with the rows that have this value."""
        return replace(self, within=equal_to(column(self.rows, name, missing=True), value))

    def plan(self, request: Request) -> Plan:
        """A row for each place. Those that have no row, or one with gaps, have no estimate."""
        columns, state, part = request.columns, request.state, request.part
        chosen = self._chosen(request)
        source = np.unique(self.holders, return_index=True)[1]
        source[self.holders[chosen]] = np.flatnonzero(chosen)
        rows, known = self.rows.iloc[source].copy(), chosen[source]
        lacking = [name for name in columns.roles if not has_column(rows, name)]
        held = {name: columns.typical(name) for name in lacking if columns.roles[name] == TIME}
        held |= request.at
        self._refuse_lacking(request, [name for name in lacking if name not in held])
        for name, value in held.items():
            rows[column_name(rows, name) if has_column(rows, name) else name] = value
        left_out = [term for term, name in columns.groups.items() if not has_column(rows, name)]
        gaps = {
            name: column(rows, name, missing=True).isna().to_numpy() & known
            for name in [*columns.roles, *columns.groups.values()]
            if has_column(rows, name)
        }
        said = [
            f"No estimate for {counted(int(gap.sum()), 'place')} with no value of {name}."
            for name, gap in gaps.items()
            if gap.any()
        ]
        known = known & ~np.any([*gaps.values(), ~known], axis=0)
        if self.in_regions:  # Rows take the level of the region that holds them.
            left_out = [term for term in left_out if columns.groups[term] != state.context.id]
        terms = [term for term in part.visible if term not in left_out]
        sites = None
        if at_points(state, part):
            sites = sites_of(columns.rows, surface_terms(state, part)[0])
        key = state.context.id
        labels = column(rows, key, missing=True) if has_column(rows, key) else rows.index
        names = str(labels.name or "Row"), [plain_id(label) for label in labels]
        outline = request.outline
        return Plan(rows, known, terms, held, said, boundary=outline, sites=sites, names=names)

    def _chosen(self, request: Request) -> Bools:
        """At most one row a place: where there are several, those with the values asked for."""
        chosen = np.ones(len(self.rows), dtype=bool) if self.within is None else self.within
        for name, value in request.at.items():
            if _repeated(self.holders[chosen]) and has_column(self.rows, name):
                having = chosen & equal_to(column(self.rows, name, missing=True), value)
                chosen = having if having.any() else chosen
        if _repeated(self.holders[chosen]):
            raise InputError(
                f"The new data have {counted(int(chosen.sum()), 'row')} for "
                f"{counted(len(np.unique(self.holders[chosen])), 'place')}, and a map shows one a "
                "place. Name the column that tells them apart with by=, or choose with at=."
            )
        return chosen

    def _refuse_lacking(self, request: Request, lacking: list[Hashable]) -> None:
        """A covariate is never held unasked: the user's grid is there to give its values."""
        fields = surface_terms(request.state, request.part)
        found = {*request.part.layout.covariates, *(k for f in fields for k in f.coords or ())}
        lacking = [name for name in lacking if name not in found]
        if lacking and not self.in_regions:
            value = request.columns.typical(lacking[0])
            value = float(f"{value:.3g}") if request.columns.roles[lacking[0]] == NUMBER else value
            raise InputError(
                f"The new data have no {listed(map(repr, lacking))}. Add what is missing, or hold "
                f"it at one value everywhere, as in at={{{lacking[0]!r}: {str(value)!r}}}."
            )


def _repeated(holders: Ints) -> bool:
    return len(np.unique(holders)) < len(holders)


def _with_geometry(request: Request, places: Places | None, rows: pd.DataFrame) -> GeoDataFrame:
    """The rows as a layer: by the columns that placed the fitted rows, or by their regions' ids."""
    state, part = request.state, request.part
    if geometry_of(rows) is None:
        rows = placed_like(rows, located_rows(state, part))
    if geometry_of(rows) is not None:
        return rows
    rows, fields = rows.drop(columns="geometry", errors="ignore"), surface_terms(state, part)
    if fields and fields[0].coords and all(has_column(rows, name) for name in fields[0].coords):
        return GeoDataFrame(rows, geometry=sites_of(rows, fields[0]).array)
    if places is not None and has_column(rows, places.key):
        found = match_ids(column(rows, places.key), places.shapes.index, what=repr(places.key))
        return GeoDataFrame(rows, geometry=places.shapes.array.take(found))
    raise InputError(
        "A map needs places, and the new data have no geometry, nor the coordinates or ids that "
        "placed the fitted rows. Read them with coords=."
    )
