"""A map for each value of a column, such as the year, all of the same places."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spdegmrf.errors import InputError, counted, unknown
from spdegmrf.geometry.lattice import Lattice
from spdegmrf.geostat.arguments import NewData
from spdegmrf.geostat.maps.locations import Places, no_places, places_of
from spdegmrf.geostat.maps.mapping import is_surface, planner
from spdegmrf.geostat.maps.own_rows import OwnRows
from spdegmrf.geostat.maps.periods import in_order, is_time, spelled
from spdegmrf.geostat.maps.request import Mapped, Plan, Request
from spdegmrf.geostat.prediction.rows.holding import (
    AXIS,
    LEVEL,
    NUMBER,
    TIME,
    Columns,
    equal_to,
    typed,
)
from spdegmrf.geostat.state import FitState
from spdegmrf.model.assembly import Part
from spdegmrf.model.columns import column, has_column

#: Grids are coarser where there are many, so that together they have about this many cells.
_CELLS_IN_ALL, _FEWEST_CELLS = 120_000, 2_000
#: A column of numbers with more values than this, most of them in one row, is a measurement.
_MOST_LEVELS = 12


@dataclass(frozen=True)
class Frames:
    """Maps of the same places.

    Attributes:
        stack: the maps, with their tables one below another.
        by: the column that tells them apart.
        labels: its value in each.
    """

    stack: Mapped
    by: str = ""
    labels: tuple[str, ...] = ("",)

    @property
    def size(self) -> int:
        """The number of places."""
        return len(self.stack.table) // len(self.labels)


def frames(
    state: FitState,
    by: Hashable,
    most: int,
    *,
    cell: float | str | None = None,
    exceed: float | None = None,
    at: Mapping[str, object] | None = None,
    likelihood: str | None = None,
    newdata: NewData = None,
    budget: int | None = None,
) -> Frames:
    """The map at each value of `by`, in order; of more than `most`, some evenly spaced.

    A region has its own rows' covariates for that value. A list for `by` in `at` names the values.
    There are fewer maps if all together they would have more places than the `budget`.
    """
    part = state.assembly.whole(likelihood)
    places, columns = places_of(state, part), Columns.of(state.assembly, part)
    if places is None and newdata is None:
        raise no_places()
    if not isinstance(by, Hashable) or not isinstance(at, Mapping | None):
        raise InputError("by= takes one column's name, and at= values by column.")
    asked = {k: v for k, v in (at or {}).items() if str(k).casefold() == str(by).casefold()}
    others = {k: v for k, v in (at or {}).items() if k not in asked}
    request = Request(state, part, columns, columns.chosen(others), exceed)
    own = None
    if newdata is not None and not isinstance(newdata, Lattice):
        own = OwnRows.of(request, places, newdata)
    split = own is not None and has_column(own.rows, by) and (own.repeats or not asked)
    values = _column(own.rows if own is not None and split else columns.rows, by)
    values = values if split else columns.values(values.name)
    if places is not None and str(values.name).casefold() == str(places.key).casefold():
        raise InputError(f"{by!r} names the regions themselves; by= takes a column such as year.")
    if budget is not None and not asked:
        most = min(most, max(budget // _size(request, places, own or newdata), 2))
    levels, said = _levels(values, columns, list(asked.values()), most)
    cells = max(_CELLS_IN_ALL // len(levels), _FEWEST_CELLS)
    lay_out = planner(request, places, cell, newdata if own is None else own, cells)
    settled = [_narrowed(request, places, by, level) for level in levels]
    if own is not None:
        settled = [_deferring(one, request, own, None if split else values.name) for one in settled]
    if own is not None and split:
        pairs = zip(levels, settled, strict=True)
        plans = [own.only(values.name, level).plan(one) for level, one in pairs]
    else:
        plans = [lay_out(one) for one in settled]
        if not any(one.at.keys() - request.at.keys() for one in settled):
            plans = _without_model(request, places, values, settled, plans, newdata)
    labels = tuple(map(spelled, levels))
    plan = _stacked(plans, [f"{values.name} {label}" for label in labels], said)
    shown = {k for one in settled for k in one.at.keys() - request.at.keys()}
    plan = replace(plan, held={k: v for k, v in plan.held.items() if k not in shown})
    table = request.estimates(plan.rows, plan.terms, plan.known)
    return Frames(request.result(plan, table), str(values.name), labels)


def _size(request: Request, places: Places | None, newdata: NewData | OwnRows) -> int:
    """About how many places one of many maps has."""
    if isinstance(newdata, OwnRows):
        return int(newdata.holders.max()) + 1
    if isinstance(newdata, Lattice):
        return newdata.size
    return 2 * _FEWEST_CELLS if places is None or is_surface(request) else len(places.shapes)


def _column(rows: pd.DataFrame, name: Hashable) -> pd.Series:
    if not has_column(rows, name):
        raise unknown("column", name, rows.columns)
    values = column(rows, name, missing=True)
    if values.dtype.name == "geometry" or values.isna().all():
        raise InputError(f"{name!r} has no values to make panels of; name a column such as year.")
    return values


def _is_measurement(values: pd.Series) -> bool:
    count = values.nunique()
    return values.dtype.kind in "fiu" and count > max(_MOST_LEVELS, len(values) / 3)


def _levels(
    values: pd.Series, columns: Columns, asked: Sequence[object], most: int
) -> tuple[list[object], list[str]]:
    """The values to map, and what to say of those that are passed over."""
    if asked:
        given = list(asked[0]) if pd.api.types.is_list_like(asked[0]) else [asked[0]]  # type: ignore[call-overload]
        if not 0 < len(given) <= most:
            raise InputError(f"at= takes from 1 to {most} values of {values.name!r}.")
        role = columns.roles.get(values.name)
        return list(dict.fromkeys(typed(values, value, role) for value in given)), []
    levels = in_order(values)
    if _is_measurement(values) and columns.roles.get(values.name) != TIME:
        some = [float(f"{value:.3g}") for value in values.quantile([0.1, 0.5, 0.9])]
        raise InputError(
            f"{values.name!r} has {counted(len(levels), 'value')}, most of them in one row. Choose "
            f"the panels, as in at={{{values.name!r}: {some}}}."
        )
    if len(levels) <= most:
        return levels, []
    chosen = np.linspace(0, len(levels) - 1, most).round().astype(int)
    said = f"{most} of the {len(levels):,} values of {values.name} are shown, evenly spaced."
    return [levels[k] for k in chosen], [said]


def _narrowed(request: Request, places: Places | None, by: Hashable, level: object) -> Request:
    """The request for one level: its rows, and the model's columns that follow from it."""
    columns = request.columns
    if not has_column(columns.rows, by):
        return request
    values = column(columns.rows, by, missing=True)
    within = equal_to(values, level)
    read = [*columns.roles, *columns.groups.values()]
    at = {name: level for name in read if name == values.name}
    if not within.any() or _is_measurement(values):
        return replace(request, at=at | request.at)
    codes = pd.factorize(values)[0]
    # A raster is read anew at each place and time, also at a level that has no rows.
    anew = {name for name, time in columns.sampled.items() if time == values.name}
    anew |= set() if columns.periods is None else set(request.part.layout.covariates)
    for name in (name for name in read if name not in anew):
        if name == (places and places.key) or not has_column(columns.rows, name):
            continue
        theirs = column(columns.rows, name, missing=True)
        if theirs.nunique() > 1 and (theirs.groupby(codes).nunique() <= 1).all():
            at[name] = theirs[within].iloc[0]
    return replace(request, at=at | request.at, within=within)


def _deferring(narrowed: Request, request: Request, own: OwnRows, by: Hashable) -> Request:
    """What the new data say stands, whatever the fitted rows imply, apart from the column `by`."""
    implied = {k: v for k, v in narrowed.at.items() if k == by or not has_column(own.rows, k)}
    return replace(narrowed, at=implied | request.at)


def _without_model(
    request: Request,
    places: Places | None,
    values: pd.Series,
    settled: Sequence[Request],
    plans: Sequence[Plan],
    newdata: NewData,
) -> list[Plan]:
    """Panels by a column that the model does not read, in which each place has its own rows."""
    positions = plans[0].positions
    if places is None or positions is None or any(one.within is None for one in settled):
        where = "the new data lack it" if newdata is not None else "a grid's cells have none"
        raise InputError(
            f"The model does not read {values.name!r} and {where}, so every panel would be the "
            "same. Put it in the formula, or give newdata= with that column."
        )
    held = [np.isin(positions, places.holders[one.within]) for one in settled]
    return [
        replace(plan, known=plan.known & has, remarks=plan.remarks if has.all() else ())
        for plan, has in zip(plans, held, strict=True)
    ]


def _stacked(plans: Sequence[Plan], titles: Sequence[str], said: Sequence[str]) -> Plan:
    """One plan of all. A term that one panel must leave out is left out of each."""
    terms = [term for term in plans[0].terms if all(term in plan.terms for plan in plans)]
    remarks = []
    for remark in dict.fromkeys(remark for plan in plans for remark in plan.remarks):
        where = [t for t, plan in zip(titles, plans, strict=True) if remark in plan.remarks]
        scope = ", ".join(where) if len(where) <= 3 else f"{len(where)} of the maps"
        remarks.append(remark if len(where) == len(plans) else f"{remark[:-1]} ({scope}).")
    held = {name: value for plan in plans for name, value in plan.held.items()}
    return replace(
        plans[0],
        rows=pd.concat([plan.rows for plan in plans], ignore_index=True),
        known=np.concatenate([plan.known for plan in plans]),
        terms=terms,
        held=held,
        remarks=[*said, *remarks],
    )


def time_column(state: FitState, part: Part, newdata: NewData = None) -> Hashable | None:
    """The column through which a map moves in time, if there is one."""
    places, columns = places_of(state, part), Columns.of(state.assembly, part)
    rows, request = columns.rows, Request(state, part, columns, {}, None)
    read = [name for name in [*columns.roles, *columns.groups.values()] if has_column(rows, name)]
    candidates = [
        *columns.times,
        *(name for name in read if is_time(column(rows, name, missing=True))),
    ]
    if places is not None and not is_surface(request) and len(rows) > len(places.shapes):
        # In a panel, the column that tells a place's rows apart will do, whatever its name.
        names = [*rows.columns.drop_duplicates(keep=False), *filter(None, rows.index.names)]
        others = [name for name in names if is_time(column(rows, name, missing=True))]
        others += [name for name in read if columns.roles.get(name) == AXIS]
        pairs = {
            name: pd.MultiIndex.from_arrays([places.holders, column(rows, name, missing=True)])
            for name in others
        }
        candidates += [name for name in others if pairs[name].is_unique]
    elif places is not None and not is_surface(request) and newdata is None:
        candidates = columns.times
    for name in candidates:
        values, role = column(rows, name, missing=True), columns.roles.get(name, LEVEL)
        measured = _is_measurement(values) and role in (NUMBER, AXIS, LEVEL)
        if values.nunique() > 1 and not measured and name != (places and places.key):
            return name
    return None


def latest(state: FitState, part: Part, newdata: NewData) -> dict[str, object] | None:
    """The last time, as ``at=`` takes it, where a map would be of another or of several."""
    name, columns = time_column(state, part, newdata), Columns.of(state.assembly, part)
    if isinstance(newdata, pd.DataFrame) and has_column(newdata, name):
        rows = newdata
    elif columns.roles.get(name) in (LEVEL, AXIS):
        rows = columns.rows
    else:
        return None
    times = in_order(column(rows, name, missing=True))
    return {str(name): times[-1]} if len(times) > 1 else None
