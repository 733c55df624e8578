"""Log-Gaussian Cox processes."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import geopandas
import numpy as np
import pandas as pd
import shapely

from spdegmrf._checks import refuse_rows
from spdegmrf._types import Bools, Floats, Ints
from spdegmrf.errors import InputError, counted, listed, note, unknown, warn
from spdegmrf.geometry import crs as crs_
from spdegmrf.geometry.crs import Places
from spdegmrf.geometry.mesh.input import dissolve, read_shapes
from spdegmrf.geometry.overlay import on_one_map
from spdegmrf.geometry.reprojection import Shapes
from spdegmrf.model.blocks.quadrature import (
    Plane,
    Squares,
    block_traits,
    checked_covariates,
    covariate_layer,
)
from spdegmrf.model.blocks.timing import Timing, timing
from spdegmrf.model.columns import column, has_column
from spdegmrf.model.covariates import settled, time_columns
from spdegmrf.model.families.process import PoissonProcess
from spdegmrf.model.family import Response
from spdegmrf.model.formula.coefficients import FixedPrior
from spdegmrf.model.formula.parsing import parse
from spdegmrf.model.layout import Covariates, Layout
from spdegmrf.model.periods import Periods
from spdegmrf.model.term import require_room
from spdegmrf.model.traits import Role, Traits


@dataclass(frozen=True, eq=False)
class PointPattern:
    """Every event in a window, as a Poisson process with intensity exp η.

    log p = Σᵢ η(sᵢ) − ∫ exp η(s) ds (Simpson et al. 2016). The points keep their exact places, and
    the integral is a sum over square cells, clipped exactly to the window. The intensity is per
    square unit of the CRS, or per km² for longitude and latitude.

    With `time`, η is constant within each period, the intensity is per unit of time too, and the
    integral is Σₜ lengthₜ·∫ exp ηₜ(s) ds over the same cells in every period, with events or not.

    Args:
        formula: one-sided, such as ``"~ elevation + matern()"``.
        points: a layer of points, an (n, 2) array, or a table with `coords`.
        window: where events would have been recorded: polygons, or (xmin, ymin, xmax, ymax).
        terms: random effects by name, beside any in the formula.
        covariates: rasters, or functions of a layer of points, by name.
        cell: the side of the integration cells, in km for longitude and latitude. The default
            follows the window, the rasters and any mesh in this block's terms.
        coords: the two columns that hold the coordinates, if the points have no geometry.
        outside: "refuse" points that lie outside the window or the periods, or "drop" them.
        fixed_prior: the coefficients' prior, as in `fit`.
        time: the points' column of times. Without `breaks` it names each event's period, such as
            its year, and the formula reads it under the same name.
        breaks: how to cut exact times into periods: "year", "quarter", "month", "week" or "day",
            which gives the formula a column of that name; or a width (in days, for dates) or the
            edges, which give it the column "period". A period is named by its year or its start.
        span: with `breaks`, the first and the last time watched. By default, whole periods.
        periods: those that were watched; by default, all from the first event's to the last's. A
            list, a dict of their lengths, or a table with the periods' column, perhaps "length",
            and any covariates that vary only with time.
    """

    formula: str
    points: Any
    window: Places
    _: KW_ONLY
    terms: Mapping[str, Any] | None = None
    covariates: Covariates | None = None
    cell: float | None = None
    coords: tuple[str, str] | None = None
    outside: str = "refuse"
    fixed_prior: FixedPrior = None
    time: str | None = None
    breaks: Any = None
    span: Any = None
    periods: Any = None

    def layout(self) -> Layout:
        covariates = checked_covariates(self.covariates, in_time=self.time is not None)
        xy, ids, window = self._located()
        plane, outline = Plane.of(window), window.items[0]
        shapes, flat = plane.flatten(), crs_.transform(xy, plane.source, plane.flat)
        kept, timed = self._inside(xy, flat, ids, window, shapes[0]), self._timing()
        periods, owners, lengths = None, np.zeros(len(xy), dtype=np.int64), np.ones(1)
        if timed is not None:
            periods, owners, lengths = timed.periods, timed.owners, timed.periods.lengths
            covariates = _with_periods(covariates, periods)
            kept &= self._watched(owners, ids, kept)
        _check_formula(self.formula, self.terms, covariates, self.time, periods)
        xy, flat, ids, owners = xy[kept], flat[kept], ids[kept], owners[kept]
        _review_repeats(xy, owners)

        terms = block_traits(self.formula, self.terms)
        squares = Squares.choose(shapes, plane, self.cell, covariates, terms, len(lengths))
        quadrature, count = squares.by_area(shapes), len(xy)
        cells = len(quadrature.xy)
        what = f"{counted(cells, 'integration cell')} in {counted(len(lengths), 'period')}"
        require_room(cells * len(lengths), what, "Use a larger cell, or longer periods.", 500)
        places = np.vstack([flat, np.tile(quadrature.xy, (len(lengths), 1))])
        owners = np.append(owners, np.arange(len(lengths)).repeat(cells))
        when = None if periods is None else periods.labels.iloc[owners]
        table = covariate_layer(places, plane, covariates, squares.cell, when)
        _review_extremes(table, list(covariates), count, squares.cell)
        unit = plane.area_unit if timed is None else f"{plane.area_unit} per {timed.unit}"
        note(
            f"The intensity is per {unit}. It is integrated over a window of "
            f"{quadrature.weights.sum():,.6g} by {counted(cells, 'cell')} of side "
            f"{squares.cell:.4g} {plane.unit}{'' if periods is None else _described(periods)}."
        )
        is_point = np.arange(len(table)) < count
        exposure = np.append(np.zeros(count), np.outer(lengths, quadrature.weights))
        output_rows = table.iloc[:count].set_axis(ids)
        return Layout(
            self.formula,
            PoissonProcess(unit),
            Response.of(is_point, exposure=exposure),
            output_rows.set_geometry(geopandas.points_from_xy(*xy.T, crs=plane.source)),
            np.where(is_point, np.arange(len(table)), -1),
            table,
            covariates=covariates,
            boundary=geopandas.GeoSeries([outline], crs=plane.source),
            cell=squares.cell,
            periods=periods,
        )

    def _timing(self) -> Timing | None:
        if self.time is None:
            if any(given is not None for given in (self.breaks, self.span, self.periods)):
                raise InputError("breaks=, span= and periods= need time=, the column of times.")
            return None
        if not isinstance(self.points, pd.DataFrame) or not isinstance(self.time, str):
            raise InputError("time= names a column, so the points must be a layer or a table.")
        return timing(column(self.points, self.time), self.breaks, self.periods, self.span)

    def _watched(self, owners: Ints, ids: pd.Index, inside: Bools) -> Bools:
        """Which events are in some period."""
        unwatched = inside & (owners < 0)
        if not (inside & ~unwatched).any():
            raise InputError(f"No event's {self.time!r} is in any of the periods; check both.")
        if self.outside == "refuse":
            problem = f"a {self.time!r} outside the periods"
            refuse_rows(ids, unwatched, problem, "widen those, or pass outside='drop'")
        elif unwatched.any():
            dropped = counted(int(unwatched.sum()), "point")
            note(f"Dropped {dropped} outside the periods (ids {listed(ids[unwatched])}).")
        return ~unwatched

    def _located(self) -> tuple[Floats, pd.Index, Shapes]:
        """The points, their ids, and the window as one shape in the points' CRS."""
        geometry = crs_.geometry_of(self.points)
        if geometry is not None and self.coords is None:
            other = shapely.get_type_id(np.asarray(geometry.array)) > 0
            cure = "give one point an event, by explode() or centroid"
            refuse_rows(geometry.index, other, "a shape that is not a single point", cure)
        xy, crs = crs_.coordinates(self.points, self.coords)
        if not len(xy) or xy.shape[1] != 2:
            raise InputError(
                f"A point pattern needs at least one point, with two coordinates; not {xy.shape}."
            )
        ids = (
            self.points.index
            if isinstance(self.points, pd.DataFrame | pd.Series)
            else pd.RangeIndex(len(xy))
        )
        window = read_shapes(self.window, "window")
        known = crs or window.crs
        if known is not None and (crs is None or window.crs is None):
            which = "points have" if crs is None else "window has"
            note(f"The {which} no CRS; {known.name!r} was assumed.")
            crs = known
        elif crs is None:
            crs_.warn_if_degrees(window.points, self.coords)
        area = dissolve(window.assuming(crs).to(crs).items, "window")
        if not area.area > 0:
            raise InputError("The window has no area; give the polygons that were searched.")
        return xy, ids, Shapes(np.array([area]), crs)

    def _inside(
        self, xy: Floats, flat: Floats, ids: pd.Index, window: Shapes, shape: shapely.Geometry
    ) -> Bools:
        """Which points are in the window as it was drawn or as projected, its edge included."""
        if self.outside not in ("refuse", "drop"):
            raise unknown("choice of outside=", self.outside, ("refuse", "drop"))
        points, (outline,) = on_one_map(Shapes(shapely.points(xy), window.crs), window)
        shapely.prepare([outline, shape])
        inside = shapely.intersects(outline, points)
        gaps = shapely.distance(shape, shapely.points(flat[~inside]))
        inside[~inside] = gaps <= 1e-7 * np.sqrt(shape.area)
        if not inside.any():
            raise InputError(
                f"No point is in the window. The points span {crs_.extent(xy)}, and the window "
                f"{crs_.extent(shapely.get_coordinates(outline))}. Check their CRSs and units."
            )
        if not inside.all() and self.outside == "refuse":
            problem = f"a place outside the window, by up to {gaps.max():.3g}"
            refuse_rows(ids, ~inside, problem, "widen the window, or pass outside='drop'")
        if not inside.all():
            dropped = counted(int((~inside).sum()), "point")
            note(f"Dropped {dropped} outside the window (ids {listed(ids[~inside])}).")
        return inside


def _with_periods(covariates: Covariates, periods: Periods) -> dict[str, Any]:
    """The covariates, each reading its time from the periods' column; and the periods' own."""
    if twice := [name for name in covariates if has_column(periods.table, name)]:
        raise InputError(f"{twice[0]!r} names both a covariate and a column of the periods.")
    for name, read in time_columns(covariates).items():
        if read.casefold() != periods.column.casefold():
            raise InputError(
                f"The covariate {name!r} is read once in each period, so give its raster "
                f"time={periods.column!r}, not {read!r}."
            )
    return settled(covariates, periods.labels.to_frame()) | periods.covariates()


def _described(periods: Periods) -> str:
    first, last = periods.labels.astype(str).iloc[[0, -1]]
    low, high = (f"{length:.3g}" for length in (periods.lengths.min(), periods.lengths.max()))
    return (
        f", in {counted(len(periods), 'period')} ({periods.column!r}, from {first} to {last}) of "
        f"length {low if low == high else f'{low} to {high}'}"
    )


def _check_formula(
    text: str,
    terms: Mapping[str, Any] | None,
    covariates: Covariates,
    time: str | None,
    periods: Periods | None,
) -> None:
    if not isinstance(text, str) or parse(text).response is not None:
        raise InputError(
            "A point pattern's formula has no response, as in '~ elevation + matern()'; "
            f"not {text!r}."
        )
    known = {name.casefold() for name in covariates}
    read = (name for traits in block_traits(text, terms) for name in _needed_columns(traits))
    smooths = [str(source) for name in read for source in parse(text).sources(name)]
    for name in [*parse(text).covariates, *smooths]:
        if name.casefold() in known or (periods and has_column(periods.table, name)):
            continue
        if periods is not None and name.casefold() == str(time).casefold():
            raise InputError(
                f"{name!r} was cut into periods, and the intensity is constant within each. In the "
                f"formula, write {periods.column} in its place."
            )
        raise InputError(
            f"{name!r} is needed all over the window, not only at the points. Give it as "
            f"covariates={{{name!r}: Raster(path)}}, or as a function of a layer of points. "
            "If it is the events' time, name it in time=. "
            "If it is a type of point, give each type its own PointPattern in a joint model."
        )


def _needed_columns(traits: Traits) -> list[Hashable]:
    """The columns that a term needs. One on a graph can find its regions by place."""
    index = None if traits.regions is None else traits.regions.index
    by_place = [index, *traits.named(Role.PLACE, Role.PRIOR)]
    return [name for name in traits.columns if name not in by_place]


def _review_repeats(xy: Floats, periods: Ints) -> None:
    repeats = int(pd.DataFrame(np.column_stack([xy, periods])).duplicated().sum())
    if repeats > max(0.1 * len(xy), 2):
        warn(
            f"{repeats:,} of the {len(xy):,} points repeat another's place, which looks like tight "
            "clustering. Drop duplicate records; if places were rounded to areas, use ArealCounts."
        )
    elif repeats:
        note(f"{counted(repeats, 'point')} at the same place as another counted as further events.")


def _review_extremes(table: pd.DataFrame, names: list[str], count: int, cell: float) -> None:
    """A covariate's values that only points have raise the likelihood, and cost nothing."""
    for name in names:
        at_points, in_cells = table[name].iloc[:count], table[name].iloc[count:]
        if table[name].dtype.kind in "fiu":
            slack = 0.25 * in_cells.std()
            unseen = ~at_points.between(in_cells.min() - slack, in_cells.max() + slack)
            unseen &= unseen.sum() > 0.02 * count
        else:
            unseen = ~at_points.isin(in_cells.unique())
        if unseen.any():
            warn(
                f"At {counted(int(unseen.sum()), 'point')}, {name!r} has values that no "
                f"integration cell has, so its effect will be overstated. Give cell={cell / 3:.2g}."
            )
