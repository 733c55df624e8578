"""Aggregates at several times, and a point pattern's expected numbers in its periods."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spdegmrf._types import Floats
from spdegmrf.errors import InputError, listed, note
from spdegmrf.geostat.areas.apportion import Weights
from spdegmrf.geostat.prediction.reporting import Reporting
from spdegmrf.geostat.prediction.rows.holding import Columns
from spdegmrf.geostat.prediction.rows.targets import Targets
from spdegmrf.model.columns import column, has_column
from spdegmrf.model.layout import Layout


@dataclass(frozen=True)
class Held:
    """The values at which some columns are held: a row for each copy of the places.

    `listed` names the columns that were given as lists, and so enter the result's index.
    """

    values: pd.DataFrame
    listed: tuple[str, ...] = ()

    @classmethod
    def of(cls, reporting: Reporting, at: Mapping[str, object] | None, own_rows: bool) -> Self:
        """From `at`. A point pattern with no rows of the user's is summed in each period."""
        if not isinstance(at, Mapping | None):
            raise InputError("at= takes values by column, such as {'year': [2011, 2012]}.")
        periods, given = reporting.part.layout.periods, dict(at or {})
        named = {str(name).casefold() for name in given}
        if periods is not None and not own_rows and periods.column.casefold() not in named:
            given[periods.column] = list(periods.labels)
        if not given:
            return cls(pd.DataFrame(index=[0]))
        columns = Columns.of(reporting.state.assembly, reporting.part)
        found, several = dict[str, list[object]](), []
        for name, values in given.items():
            many = pd.api.types.is_list_like(values)
            chosen = [columns.chosen({name: one}) for one in (values if many else [values])]  # type: ignore[attr-defined]
            if not chosen:
                raise InputError(f"at= has no values of {name!r}.")
            [key] = map(str, chosen[0])
            found[key] = list(dict.fromkeys(_plain(one[key]) for one in chosen))
            several += [key] if many else []
        return cls(pd.DataFrame(list(product(*found.values())), columns=[*found]), tuple(several))

    def first(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows at the first of the values."""
        return rows.assign(**{name: self.values[name].iloc[0] for name in self.values})

    def rows(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A copy of the rows for each of the values."""
        copies, own = np.divmod(np.arange(len(self.values) * len(rows)), len(rows))
        return rows.iloc[own].assign(**{k: v.array[copies] for k, v in self.values.items()})

    def labels(self, labels: pd.DataFrame) -> pd.DataFrame:
        if not self.listed:
            return labels
        keys = list(self.values[list(self.listed)].itertuples(index=False, name=None))
        return pd.concat([labels] * len(keys), keys=keys, names=list(self.listed))

    def weights(self, weights: Weights) -> Weights:
        matrix = sp.kron(sp.eye_array(len(self.values)), weights.matrix, format="csr")
        return Weights(sp.csr_array(matrix), np.tile(weights.coverage, len(self.values)))


def _plain(value: object) -> object:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def over_window(layout: Layout, name: str) -> tuple[pd.DataFrame, pd.DataFrame, Weights]:
    """A point pattern's integration cells, grouped by a column and weighed by area × time.

    Returns the groups with their numbers of events, the cells, and the weights.
    """
    assert layout.table is not None
    codes, names = pd.factorize(column(layout.table, name), sort=True)
    cells, response = np.flatnonzero(layout.units < 0), layout.response
    events = np.bincount(codes, response.y, len(names)).astype(int)
    labels = pd.DataFrame({"observed": events}, pd.Index(np.asarray(names), name=name))
    entries = response.exposure[cells], (codes[cells], np.arange(len(cells)))
    matrix = sp.csr_array(entries, shape=(len(names), len(cells)))
    return labels, layout.table.iloc[cells], Weights(matrix, np.ones(len(names)))


def durations(asked: Targets, matrix: sp.csr_array) -> Floats:
    """For each polygon, the length of the period that its places are in."""
    periods, rows = asked.part.layout.periods, asked.rows
    if periods is None:
        return np.ones(matrix.shape[0])
    if not has_column(rows, periods.column):
        raise InputError(f"Say of which period the total is, as in at={{{periods.column!r}: ...}}.")
    times = column(rows if asked.known is None else rows[asked.known], periods.column)
    codes, names = pd.factorize(times)
    filled = np.flatnonzero(np.diff(matrix.indptr))
    own = np.zeros(matrix.shape[0], dtype=np.int64)
    own[filled] = codes[matrix.indices[matrix.indptr[filled]]]
    if (codes[matrix.indices] != np.repeat(own, np.diff(matrix.indptr))).any():
        raise InputError(
            f"The new data have several values of {periods.column!r} in one polygon. Give each "
            f"place once, and list the periods in at={{{periods.column!r}: [...]}}."
        )
    found = periods.positions(pd.Series(names, name=periods.column))
    if (found < 0).any():
        note(
            f"The totals for {listed(names[found < 0].astype(str))}, which were not watched, are "
            f"for a period of the usual length, {np.median(periods.lengths):.4g}."
        )
    return np.append(periods.lengths, np.median(periods.lengths))[found][own]
