"""The marginals behind a fit's tables."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from spdegmrf import linalg
from spdegmrf._types import Floats
from spdegmrf.errors import InputError, unknown
from spdegmrf.geostat.state import FitState
from spdegmrf.geostat.summaries.tables import beside, stacked, summary_columns
from spdegmrf.inference.contract import Posterior
from spdegmrf.inference.marginals import tails
from spdegmrf.inference.marginals.contract import Marginals
from spdegmrf.inference.marginals.empirical import Sampled
from spdegmrf.inference.parallel.workers import Workers
from spdegmrf.inference.predictors import Predictors
from spdegmrf.model.assembly import Assembly, Part

#: Rows at a time, so that their mixtures stay in the cache.
_CHUNK = 8192

#: The review and the table both need these, which take a sort of θ's whole sample.
_HYPER_COLUMNS = WeakKeyDictionary[Posterior, tuple[list[str], dict[str, Floats]]]()


def hyper_marginals(assembly: Assembly, posterior: Posterior) -> tuple[list[str], Sampled]:
    """The free hyperparameters, and any that a term derives from its own."""
    values, weights = posterior.hyper_marginals()
    columns = assembly.reported(values)
    return list(columns), Sampled(
        np.array(list(columns.values())).reshape(-1, len(values)).T, weights
    )


def output_predictors(assembly: Assembly, part: Part) -> Predictors:
    """The predictors of the user's own rows, which an aggregated likelihood sums over places."""
    return Predictors(assembly.output_projection(part), part.layout.aggregation)


def marginals(posterior: Posterior, predictors: Predictors) -> Marginals:
    """The marginals of predictors, linear or aggregated."""
    if predictors.aggregation is None:
        return posterior.marginals(predictors.projection)
    return posterior.aggregated_marginals(predictors.projection, predictors.aggregation)


def output_marginals(assembly: Assembly, posterior: Posterior, part: Part) -> Marginals:
    """The marginals of the user's own rows."""
    return marginals(posterior, output_predictors(assembly, part))


def effect_marginals(
    assembly: Assembly, posterior: Posterior, name: str
) -> tuple[Marginals, pd.DataFrame]:
    """One term's reported values, and their labels."""
    if name not in assembly.terms:
        raise unknown("term", name, assembly.terms)
    projection, labels = assembly.effects(name)
    return posterior.marginals(projection), labels


def fixed_table(state: FitState) -> pd.DataFrame:
    """The coefficients. In a joint model each name starts with its likelihood's."""
    parts = [part for part in state.assembly.parts if part.coefficients.names]
    found = [state.posterior.marginals(state.assembly.coefficients(part)) for part in parts]
    names = [part.prefix + name for part in parts for name in part.coefficients.names]
    return stacked([summary_columns(m) for m in found], names)


def hyper_table(state: FitState) -> pd.DataFrame:
    """The hyperparameters that were not fixed, as ``term.name``.

    A mean or an sd that does not exist is inf.
    """
    names, columns = hyper_columns(state)
    return stacked([columns], names)


def hyper_columns(state: FitState) -> tuple[list[str], dict[str, Floats]]:
    """That table's names and columns, which are not to be changed."""
    if (known := _HYPER_COLUMNS.get(state.posterior)) is None:
        known = _HYPER_COLUMNS[state.posterior] = _hyper_columns(state)
    return known


def _hyper_columns(state: FitState) -> tuple[list[str], dict[str, Floats]]:
    names, found = hyper_marginals(state.assembly, state.posterior)
    free = {hyper.name: hyper for hyper in state.posterior.model.free_hypers}
    mean, sd = tails.moments(found, [free.get(name) for name in names])
    return names, summary_columns(found) | {"mean": mean, "sd": sd}


def predictor_table(state: FitState) -> pd.DataFrame:
    """η for each row, without the exposure. A joint model's index has two levels."""
    tables = {}
    for part in state.assembly.parts:
        predictors, which = output_predictors(state.assembly, part).distinct()
        columns = _columns(marginals(state.posterior, predictors), len(predictors), state.workers)
        columns = {name: values[which] for name, values in columns.items()}
        tables[part.name] = pd.DataFrame(columns, part.layout.output_rows.index, copy=False)
    return tables[""] if "" in tables else pd.concat(tables, names=["likelihood"])


def _columns(found: Marginals, count: int, workers: Workers) -> dict[str, Floats]:
    """The summaries of so many quantities, a chunk at a time in each thread."""
    if count <= _CHUNK:
        return summary_columns(found)
    spans = [slice(low, low + _CHUNK) for low in range(0, count, _CHUNK)]
    with linalg.blas_threads(1):
        threads = Workers(workers.count)
        parts = list(threads.map(lambda each, span: summary_columns(each.take(span)), found, spans))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class _UnknownTermError(InputError, KeyError):
    """Both a refusal of bad input and what a mapping must raise."""

    def __str__(self) -> str:
        return str(self.args[0])


def unknown_term(name: str, known: Iterable[str]) -> InputError:
    """The error for a name that a mapping of terms lacks."""
    return _UnknownTermError(str(unknown("term", name, known)))


def effect_table(state: FitState, name: str) -> pd.DataFrame:
    """One term's values, beside their labels."""
    marginals, labels = effect_marginals(state.assembly, state.posterior, name)
    return beside(summary_columns(marginals), labels, list(labels.columns))


class EffectTables(Mapping[str, pd.DataFrame]):
    """Each term's table by name, worked out when it is first asked for."""

    def __init__(self, names: Collection[str], table: Callable[[str], pd.DataFrame]) -> None:
        self._names, self._table = names, table
        self._tables: dict[str, pd.DataFrame] = {}

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self._names:
            raise unknown_term(name, self)
        if name not in self._tables:
            self._tables[name] = self._table(name)
        return self._tables[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return f"<effects of {', '.join(map(repr, self)) or 'no terms'}>"
