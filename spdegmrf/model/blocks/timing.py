"""From the times of events to periods: which there are, how long each is, and each event's."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from spdegmrf._checks import is_number, positive
from spdegmrf._types import Floats, Ints
from spdegmrf.errors import InputError, counted, listed, note, unknown, warn
from spdegmrf.model.columns import column, has_column, numbers
from spdegmrf.model.periods import Periods, calendar_of, matching

MOST_PERIODS = 5_000
#: Each unit's frequency in pandas, and its mean length in days.
_UNITS = {
    "year": ("Y", 365.25),
    "quarter": ("Q", 365.25 / 4),
    "month": ("M", 365.25 / 12),
    "week": ("W", 7.0),
    "day": ("D", 1.0),
}
_EPOCH, _DAY = pd.Timestamp(0), pd.Timedelta(days=1)
#: Without `breaks`, more periods than this with under two events each are taken for exact times.
_MANY = 100
#: A stretch with no event is doubted if this many are expected in it: a chance of 1 in 1,000.
_SILENCE = 7.0


@dataclass(frozen=True)
class Timing:
    """The periods, the unit of their lengths, and each event's period or −1."""

    periods: Periods
    unit: str
    owners: Ints


def timing(times: pd.Series, breaks: Any, periods: Any, span: Any) -> Timing:
    """The periods of events at these times. The other arguments are those of `PointPattern`."""
    if breaks is not None:
        whole = _cut(times, breaks, span, periods is None)
        name = whole.periods.column
    elif span is not None:
        raise InputError("span= goes with breaks=. To list the periods themselves, use periods=.")
    else:
        name = str(times.name)
    if periods is None:
        found = _every_step(times) if breaks is None else whole
        if span is None and (breaks is None or np.ndim(breaks) == 0):
            _review_empty(found)
        return found
    table, lengths = _listed(periods, name)
    labels = table[name]
    if breaks is None:
        usual, unit = _lengths(labels) if lengths is None else (lengths, "time unit")
        return Timing(Periods(table, usual), unit, matching(times, labels))
    kept = whole.periods.positions(labels)
    if (kept < 0).any():
        raise InputError(
            f"periods= has {listed(labels[kept < 0])}, which breaks= does not give: those run from "
            f"{whole.periods.labels.iloc[0]} to {whole.periods.labels.iloc[-1]}. To reach "
            "further, give span=."
        )
    table[name] = whole.periods.labels.array[kept]
    lengths = whole.periods.lengths[kept] if lengths is None else lengths
    return Timing(Periods(table, lengths), whole.unit, pd.Index(kept).get_indexer(whole.owners))


def _listed(periods: Any, name: str) -> tuple[pd.DataFrame, Floats | None]:
    """The user's periods as a table in order of time, and any lengths that were given."""
    if isinstance(periods, Mapping):
        periods = pd.DataFrame({name: list(periods), "length": list(periods.values())})
    elif not isinstance(periods, pd.DataFrame):
        if not pd.api.types.is_list_like(periods):
            raise InputError(
                f"periods= lists the periods that were watched, not {periods!r}. To cut times "
                "into periods, use breaks=."
            )
        periods = pd.DataFrame({name: periods if isinstance(periods, pd.Series) else [*periods]})
    if not 0 < len(periods) <= MOST_PERIODS:
        raise InputError(f"periods= takes 1 to {MOST_PERIODS:,} periods, not {len(periods):,}.")
    labels = column(periods, name).rename(name).reset_index(drop=True)
    calendar = calendar_of(labels)
    keys = labels if calendar is None else pd.Series(calendar.count(labels))
    if keys.duplicated().any():
        raise InputError(f"periods= has {listed(labels[keys.duplicated()])} more than once.")
    order = np.arange(len(keys)) if calendar is None else np.argsort(keys.to_numpy())
    others = [k for k in periods.columns if str(k).casefold() not in (name.casefold(), "length")]
    table = pd.DataFrame({name: labels, **{k: column(periods, k).array for k in others}})
    lengths = numbers(periods, "length")[order] if has_column(periods, "length") else None
    if lengths is not None and not (lengths > 0).all():
        raise InputError("Each period needs a length above zero; leave out any not watched.")
    return table.iloc[order].reset_index(drop=True), lengths


def _every_step(times: pd.Series) -> Timing:
    """Every category, or every step from the first event's to the last's."""
    name, calendar = str(times.name), calendar_of(times)
    if calendar is None or calendar.unit == "level":
        levels = times.astype("category").cat
        labels = pd.Series(pd.Categorical(levels.categories, levels.categories, levels.ordered))
        labels = labels if levels.ordered else labels.astype(object)
    else:
        t = np.unique(calendar.count(times))
        whole = (t == np.rint(t)).all() and np.ptp(t) < 2**53
        step = max(int(np.gcd.reduce(np.diff(t).astype(np.int64))), 1) if whole else 0
        count = np.ptp(t) // step + 1 if step else np.inf
        if count > MOST_PERIODS or count > max(_MANY, len(times) / 2):
            raise InputError(
                f"{name!r} holds exact times, not a few periods. Say how to cut them, as in "
                f"breaks={'month' if calendar.dated else float(f'{np.ptp(t) / 10:.1g}')!r}; or "
                "list the periods in periods=."
            )
        labels = pd.Series(calendar.labels(t[0] + step * np.arange(count)))
    lengths, unit = _lengths(labels.rename(name))
    return Timing(Periods(pd.DataFrame({name: labels}), lengths), unit, matching(times, labels))


def _lengths(labels: pd.Series) -> tuple[Floats, str]:
    """Named periods are equally long, but for calendar months; and what one is called."""
    calendar, name = calendar_of(labels), str(labels.name).casefold()
    t = np.empty(0) if calendar is None else calendar.count(labels)
    consecutive = len(t) > 1 and np.diff(t).min() == 1
    if calendar is not None and calendar.unit == "month" and consecutive:
        days = pd.DatetimeIndex(replace(calendar, written="").labels(t)).days_in_month
        return days.to_numpy() / _UNITS["month"][1], "month"
    return np.ones(len(labels)), name if name in _UNITS else "period"


def _cut(times: pd.Series, breaks: Any, span: Any, doubting: bool) -> Timing:
    """Periods that hold their starts and not their ends. Dates are counted in days."""
    calendar = calendar_of(times)
    if calendar is None or calendar.unit in ("level", "season"):
        raise InputError(f"breaks= cuts numbers or dates, and {times.name!r} holds neither.")
    dated = calendar.dated

    def counted_(values: Any, name: str) -> Floats:
        values = column(pd.DataFrame({name: values}), name)
        own = calendar if name == times.name else calendar_of(values)
        if own is None or own.dated != dated:
            raise InputError(f"{name}= must hold {'dates' if dated else 'numbers'}, as time= does.")
        if not dated:
            return own.count(values)
        dates = pd.DatetimeIndex(replace(own, written="").labels(own.count(values)))
        return ((dates.tz_localize(None).round("ms") - _EPOCH) / _DAY).to_numpy()

    t, last = counted_(times, str(times.name)), float(dated and calendar.unit != "second")
    low, high = t.min(), np.nextafter(t.max(), np.inf)
    if span is not None:
        if np.shape(span) != (2,):
            raise InputError(f"span= takes the first and the last time watched, not {span!r}.")
        low, high = counted_(list(span), "span")
        high += dated and high % 1 == 0  # The last day was watched to its end.
        if not low < high:
            raise InputError(f"span= must end after it starts, unlike {span!r}.")
    name, unit, per = "period", "day" if dated else "time unit", 1.0
    if isinstance(breaks, str):
        name = unit = breaks.casefold()
        edges, per = _calendar_edges(name, low, high, dated), _UNITS[name][1]
    elif is_number(breaks):
        width = positive("breaks", breaks)
        start = low if span is not None else np.floor(low) if dated else low // width * width
        _require_few(count := max(np.ceil((high - start) / width - 1e-9 * (span is not None)), 1))
        edges = start + width * np.arange(count + 1)
    else:
        edges = counted_(list(breaks), "breaks") if np.ndim(breaks) == 1 else np.empty(0)
        if len(edges) < 2 or (np.diff(edges) <= 0).any():
            raise InputError("breaks= takes a unit such as 'month', a width, or increasing edges.")
        _require_few(len(edges) - 1)
    watched = edges if span is None else np.clip(edges, low, high)
    kept = np.flatnonzero(np.diff(watched) > 0)
    if not len(kept):
        raise InputError("span= and breaks= have no time in common.")
    starts, watched = edges[kept], watched[kept[0] : kept[-1] + 2]
    owners = np.searchsorted(watched, t, side="right") - 1
    owners[(t == watched[-1]) & (not last)] -= 1
    owners[owners == len(kept)] = -1
    labels = pd.Index(starts.astype(np.int64) if (starts % 1 == 0).all() else starts.round(12))
    if dated:
        labels = (_EPOCH + pd.to_timedelta(starts, "D")).round("ms")
        labels = labels.year.astype(np.int64) if name == "year" else labels
    if doubting and span is None and np.ndim(breaks) == 0:
        _review_ends(t, watched, last, name)
    return Timing(Periods(pd.DataFrame({name: labels}), np.diff(watched) / per), unit, owners)


def _calendar_edges(unit: str, low: float, high: float, dated: bool) -> Floats:
    if unit not in _UNITS:
        raise unknown("unit of breaks=", unit, _UNITS)
    if not dated:
        raise InputError(
            f"breaks={unit!r} cuts dates, and these times are numbers. Give a width or the edges; "
            "or leave it out, if the numbers name the periods already."
        )
    _require_few((high - low) / _UNITS[unit][1])
    ends = (_EPOCH + pd.to_timedelta([low, high], "D")).round("ms")
    first, last = ends.to_period(_UNITS[unit][0])
    return ((pd.period_range(first, last + 1).start_time - _EPOCH) / _DAY).to_numpy()


def _require_few(count: float) -> None:
    if count > MOST_PERIODS:
        raise InputError(
            f"breaks= makes {count:,.0f} periods, over the limit of {MOST_PERIODS:,}; use longer "
            "ones, and check the earliest and the latest times."
        )


def _review_ends(t: Floats, edges: Floats, lasting: float, name: str) -> None:
    """A first or last period that was watched in part would look like a fall in the intensity."""
    rate = len(t) / (edges[-1] - edges[0])
    gaps = {"start of the first": t.min() - edges[0], "end of the last": edges[-1] - t.max()}
    for where, gap in gaps.items():
        if (expected := rate * (gap - lasting)) > _SILENCE:
            warn(
                f"There is no event near the {where} {name}, where about {expected:,.0f} would be "
                f"expected, yet the whole {name} counts as watched. If it was not, give "
                "span=(first, last)."
            )


def _review_empty(found: Timing) -> None:
    """Only the user knows whether a period with no events was watched."""
    periods = found.periods
    empty = np.bincount(found.owners[found.owners >= 0], minlength=len(periods)) == 0
    if empty.any():
        labels = listed(periods.labels[empty].astype(str))
        (warn if len(found.owners) / (~empty).sum() > _SILENCE else note)(
            f"{counted(int(empty.sum()), 'period')} with no events ({labels}) counted as watched. "
            "List those that were watched in periods=, if some were not."
        )
