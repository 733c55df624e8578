"""The periods in which a point pattern was watched."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from spdegmrf._checks import refuse_rows
from spdegmrf._types import Floats, Ints
from spdegmrf.errors import InputError, hushed
from spdegmrf.geometry.ids import find_ids
from spdegmrf.model.columns import column
from spdegmrf.model.terms.time.calendar import Calendar


@dataclass(frozen=True, eq=False)
class Periods:
    """Periods in order, those with no events among them.

    Attributes:
        table: a row for each. The first column names them, and any others are covariates.
        lengths: how long each was watched, in the unit of time that the intensity is per.
    """

    table: pd.DataFrame
    lengths: Floats

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def labels(self) -> pd.Series:
        return self.table.iloc[:, 0]

    @property
    def column(self) -> str:
        return str(self.table.columns[0])

    def positions(self, values: pd.Series) -> Ints:
        """The period that each value names, or −1."""
        return matching(values, self.labels)

    def covariates(self) -> dict[str, "ByPeriod"]:
        return {str(name): ByPeriod(self, str(name)) for name in self.table.columns[1:]}


def calendar_of(values: pd.Series) -> Calendar | None:
    """How these are counted, or None if they are words with no order."""
    try:
        with hushed():
            return Calendar.of(values)
    except InputError:
        return None


def matching(values: pd.Series, labels: pd.Series) -> Ints:
    """The position of each value among the labels, or −1. Times may be spelt in other ways."""
    calendar = calendar_of(labels)
    if calendar is None or calendar.unit == "level":
        return find_ids(values.astype(str), pd.Index(labels.astype(str)))
    with hushed():
        own, given = (calendar.count(some).round(6) for some in (labels, values))
    return pd.Index(own).get_indexer(given)


@dataclass(frozen=True)
class ByPeriod:
    """A `Timed` covariate that is the same everywhere within a period."""

    periods: Periods
    name: str

    @property
    def time(self) -> str:
        return self.periods.column

    def for_rows(self, rows: pd.DataFrame) -> Self:
        return self

    def __call__(self, rows: pd.DataFrame) -> np.ndarray:
        found = self.periods.positions(column(rows, self.time))
        problem = f"a {self.time!r} for which {self.name!r} is not known"
        refuse_rows(rows.index, found < 0, problem, f"give {self.name!r} as well")
        return self.periods.table[self.name].to_numpy()[found]
