"""From rows that stand in for a map's places to its estimates, and the words that go with them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import shapely
from geopandas import GeoDataFrame, GeoSeries
from shapely import Geometry

from spdegmrf._types import Bools, Ints
from spdegmrf.errors import counted
from spdegmrf.geometry import crs as crs_
from spdegmrf.geometry.lattice import Lattice
from spdegmrf.geostat.maps.wording import is_rate, quantity_of
from spdegmrf.geostat.prediction.predict import Summary, in_chunks
from spdegmrf.geostat.prediction.reporting import Reporting
from spdegmrf.geostat.prediction.rows.holding import Columns
from spdegmrf.geostat.prediction.thresholds import review_thresholds
from spdegmrf.geostat.state import FitState
from spdegmrf.geostat.summaries import scales, tails
from spdegmrf.geostat.summaries.tables import QUANTILES, beside
from spdegmrf.model.assembly import Part
from spdegmrf.model.latent import Projection
from spdegmrf.model.traits import Role

Outline: TypeAlias = GeoDataFrame | GeoSeries | Geometry | None


@dataclass(frozen=True)
class Mapped:
    """Estimates with one row a place, and all that a figure of them needs.

    Attributes:
        table: the columns of `Fit.predict`, with geometry.
        quantity: what is estimated, for a legend.
        relative: whether it is a ratio to be read against 1.
        threshold: the value to which the column ``exceedance`` refers.
        held: a phrase for each column that is held fixed, such as ``age at 34.5 (its mean)``.
        remarks: sentences on what was left out, averaged or extended.
        grid: the lattice whose cells the rows are, if they were made from one.
        boundary: the study area, if there is one to outline.
        sites: the data's points, if the map is of something else.
        is_rate: whether small values are better shown per 1,000 or 100,000.
        positions: which of the fit's `Places` each row is, if the map is of those.
        names: a heading, and what to call each row, if the rows are the user's own.
    """

    table: GeoDataFrame
    quantity: str
    relative: bool
    threshold: float | None
    held: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    grid: Lattice | None = None
    boundary: Outline = None
    sites: GeoSeries | None = None
    is_rate: bool = False
    positions: Ints | None = None
    names: tuple[str, list[str]] | None = None

    @property
    def caveats(self) -> tuple[str, ...]:
        """Sentences on all that was held fixed or left out."""
        held = (f"The map holds {', '.join(self.held)}.",) if self.held else ()
        return held + self.remarks


@dataclass(frozen=True)
class Plan:
    """A map before its estimates.

    Attributes:
        rows: a row for each place, with the columns that the predictor reads.
        known: which of them are complete.
        terms: the pieces of the predictor to use.
        held: the columns that have one value everywhere.
        remarks: as for `Mapped`, as are the rest.
    """

    rows: GeoDataFrame
    known: Bools
    terms: Sequence[str] = ()
    held: Mapping[Hashable, object] = field(default_factory=dict)
    remarks: Sequence[str] = ()
    grid: Lattice | None = None
    boundary: Outline = None
    sites: GeoSeries | None = None
    positions: Ints | None = None
    names: tuple[str, list[str]] | None = None


def boundary_of(state: FitState, part: Part) -> Outline:
    """The study area that was given, if any."""
    return part.layout.boundary if state.context.boundary is None else state.context.boundary


@dataclass(frozen=True)
class Request:
    """What is asked of one likelihood.

    Attributes:
        at: the values at which columns are to be held.
        within: the fitted rows that speak for their places, such as one year's; by default all.
    """

    state: FitState
    part: Part
    columns: Columns
    at: dict[Hashable, object]
    exceed: float | None
    within: Bools | None = None

    @property
    def reporting(self) -> Reporting:
        return Reporting.of(self.state, self.part.name or None)

    @property
    def outline(self) -> Outline:
        boundary = boundary_of(self.state, self.part)
        drawable = crs_.geometry_of(boundary) is not None or isinstance(boundary, shapely.Geometry)
        return boundary if drawable else None

    def estimates(self, rows: GeoDataFrame, terms: Sequence[str], known: Bools) -> GeoDataFrame:
        """`Fit.predict` at the rows that are known, and NaN at the others and in rasters' gaps."""
        reporting, levels = self.reporting, scales.thresholds(self.exceed)
        cuts = {name: reporting.cut(value) for name, value in levels.items()}
        review_thresholds(self.part, levels.values())
        names = ["mean", "sd", *(f"q{p:g}" for p in QUANTILES), *cuts]
        found = {name: np.full(len(rows), np.nan) for name in names}
        extended: list[str] = []
        if known.any():
            asked = reporting.targets(rows[known], list(terms), gaps=True)
            summary = Summary(reporting.transform, QUANTILES, cuts)
            for name, values in in_chunks(self.state, asked.drawn, summary).items():
                found[name][known] = asked.spread(values)
            extended = self._extended(asked.predictors.projection)
        table = beside(found, rows)
        table.attrs["caveats"] = tuple(extended)
        return table

    def _extended(self, projection: Projection) -> list[str]:
        """A sentence for each curve that some places take past its last node."""
        traits = self.state.assembly.traits
        return [
            f"{part.term} is extended beyond the data for "
            f"{counted(int(np.count_nonzero(np.diff(part.loadings.indptr))), 'place')}."
            for part in projection.unseen
            if traits[part.term].named(Role.AXIS)
        ]

    def result(self, plan: Plan, table: GeoDataFrame) -> Mapped:
        """The map, given the estimates at the plan's rows."""
        left_out = [term for term in self.part.visible if term not in plan.terms]
        said = [f"The map leaves out the effects of {', '.join(left_out)}."] if left_out else []
        said += [*plan.remarks, *table.attrs.get("caveats", ())]
        moments = {name: table[name].to_numpy() for name in ("mean", "sd")}
        said += filter(None, [tails.explanation(moments, "place")])
        reporting = self.reporting
        return Mapped(
            table,
            quantity_of(self.part, reporting.name),
            self.part.layout.relative and not reporting.on_link,
            self.exceed,
            tuple(self.columns.said(k, v, why=k not in self.at) for k, v in plan.held.items()),
            tuple(said),
            plan.grid,
            plan.boundary,
            plan.sites,
            is_rate(self.part, reporting.name),
            plan.positions,
            plan.names,
        )
