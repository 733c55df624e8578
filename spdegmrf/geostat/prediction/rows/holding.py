"""The values at which a map holds the columns that it cannot know, and how it says so."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from spdegmrf._types import Bools
from spdegmrf.errors import InputError, hushed, listed, unknown
from spdegmrf.geometry.ids import find_ids
from spdegmrf.model.assembly import Assembly, Part
from spdegmrf.model.columns import column, column_name
from spdegmrf.model.covariates import time_columns
from spdegmrf.model.family import formulas_of
from spdegmrf.model.formula.parsing import parse
from spdegmrf.model.terms.time.calendar import Calendar, in_order
from spdegmrf.model.traits import Role

#: How a column is read: as a number, as a level, as a position on an axis, or as a time.
NUMBER, LEVEL, AXIS, TIME = "its mean", "its commonest value", "its median", "the latest"
_HELD = {Role.MULTIPLIER: NUMBER, Role.COPY: LEVEL, Role.AXIS: AXIS, Role.TIME: TIME}


@dataclass(frozen=True)
class Columns:
    """What one likelihood's predictor reads, apart from places.

    Attributes:
        rows: the fitted rows.
        roles: how each column is read, by the table's own spelling of its name.
        groups: the column of levels of each term that has no place and no order.
        sampled: the column of times of each covariate that comes from a raster with a time axis.
        dated: those columns of times that nothing else in the predictor reads.
        periods: a point pattern's periods, of which the rows lack those with no events.
    """

    rows: pd.DataFrame
    roles: dict[Hashable, str]
    groups: dict[str, Any]
    sampled: dict[str, str] = field(default_factory=dict)
    dated: tuple[Hashable, ...] = ()
    periods: pd.Series | None = None

    @classmethod
    def of(cls, assembly: Assembly, part: Part) -> Self:
        rows, roles, groups = part.layout.output_rows, dict[Hashable, str](), {}
        designs = [(own.formula, own.fitted_design[1]) for own in part.halves or (part,)]
        designs += [(f, f.design(rows)[1]) for f in map(parse, formulas_of(part.layout.family))]
        for formula, design in designs:
            for name in formula.covariates:
                roles[name] = LEVEL if name in design.level_columns else NUMBER
        for name in part.visible[1:]:
            for key, role in assembly.traits[name].columns.items():
                if role is Role.GROUP:
                    groups[name] = _spelling(rows, key)
                elif role in _HELD and roles.get(key) != TIME:
                    roles[key] = _HELD[role]
        places = (
            key for one in assembly.traits_among(part.visible) for key in one.named(Role.PLACE)
        )
        for key in filter(part.formula.derived.__contains__, places):
            if not roles.keys().isdisjoint(part.formula.sources(key)):
                raise InputError(
                    f"A map cannot work a covariate back out of the coordinate {key}. Make that "
                    "a column of its own, and use it for both."
                )
        roles = {_spelling(rows, key): role for key, role in roles.items()}
        sampled = time_columns(part.layout.covariates)
        dated = tuple(name for name in dict.fromkeys(sampled.values()) if name not in roles)
        roles |= {name: TIME for name in sampled.values() if roles.get(name, NUMBER) == NUMBER}
        periods = part.layout.periods
        if periods is not None and periods.column not in groups.values():
            roles[periods.column] = LEVEL if roles.get(periods.column) == LEVEL else TIME
        return cls(rows, roles, groups, sampled, dated, periods and periods.labels)

    def values(self, name: Hashable, missing: bool = True) -> pd.Series:
        """A column of the fitted rows; or all the periods, if it is theirs."""
        own = column(self.rows, name, missing=missing)
        return self.periods if self.periods is not None and own.name == self.periods.name else own

    @property
    def times(self) -> list[Hashable]:
        return [
            name for name, role in self.roles.items() if role == TIME and name not in self.dated
        ]

    def chosen(self, at: Mapping[str, object] | None) -> dict[Hashable, object]:
        """The user's values, checked and given the types of their columns."""
        if not isinstance(at, Mapping | None):
            raise InputError("at= takes values by column, such as {'year': 2011}.")
        known = {str(name).casefold(): name for name in [*self.roles, *self.groups.values()]}
        found = {}
        for given, value in (at or {}).items():
            if str(given).casefold() not in known:
                raise not_held(given, known.values())
            name = known[str(given).casefold()]
            found[name] = typed(self.values(name), value, self.roles.get(name))
        return found

    def typical(self, name: Hashable, among: pd.DataFrame | None = None) -> object:
        """The value at which to hold a column."""
        values = self.values(name, missing=False) if among is None else column(among, name)
        role = self.roles[name]
        if role == NUMBER:
            return float(values.astype(float).mean())
        if role == LEVEL:
            return values.mode().iloc[0]
        return in_order(values).iloc[-1 if role == TIME else len(values) // 2]

    def said(self, name: Hashable, value: object, why: bool = True) -> str:
        """``age at 34.5 (its mean)``."""
        if isinstance(value, float):
            value = (
                f"{value:.4g}"
                if abs(value) < 1000
                else f"{value:.10g}"
                if not why
                else round(value)
            )
        reason = f" ({self.roles[name]})" if why else ""
        return f"{name} at {str(value).removesuffix(' 00:00:00')}{reason}"


def not_held(name: str, choices: Iterable[Hashable]) -> InputError:
    """The refusal to hold a column that the model does not read."""
    known = list(choices)
    if not known:
        return InputError(f"{name!r} cannot be held, as the model has no covariate and no time.")
    return unknown("covariate or time in the model", name, known)


def typed(values: pd.Series, value: object, role: str | None) -> object:
    """A value, perhaps written as text, as one that this column could hold."""
    levels = pd.Index(values.dropna().unique())
    try:
        if levels.dtype.kind == "M":
            return pd.Timestamp(value)
        if levels.dtype.kind in "fiub" and role in (NUMBER, AXIS, TIME):
            number = float(value)  # type: ignore[arg-type]
            if np.isfinite(number):
                return number
    except (TypeError, ValueError):
        pass
    position = find_ids([str(value)], levels.astype(str))[0]
    if position < 0 and role in (AXIS, TIME) and _is_time(values, value):
        return value
    if position < 0:
        raise InputError(
            f"{values.name!r} cannot be held at {value!r}; its values are "
            f"{listed(levels.sort_values(), 12)}."
        )
    return levels[position]


def _is_time(values: pd.Series, value: object) -> bool:
    """Whether a value spells a time as this column does, or is one of its ordered categories."""
    try:
        with hushed():
            Calendar.of(values.dropna()).count(pd.Series([value], name=values.name))
    except InputError:
        return False
    return True


def equal_to(values: pd.Series, value: object) -> Bools:
    """Which rows have this value. Those with none have not."""
    return (values == value).to_numpy(dtype=bool, na_value=False)


def _spelling(rows: pd.DataFrame, name: Hashable) -> Hashable:
    try:
        return column_name(rows, name)
    except InputError:  # A level of the index, or a raster's name.
        return name
