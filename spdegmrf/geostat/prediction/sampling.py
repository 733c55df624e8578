"""Joint draws from the posterior."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from spdegmrf import linalg
from spdegmrf._checks import whole_number
from spdegmrf._types import Floats, Seed
from spdegmrf.errors import InputError, counted, listed, unknown
from spdegmrf.geostat.arguments import NewData, Terms
from spdegmrf.geostat.prediction.measured import Measured
from spdegmrf.geostat.prediction.reporting import Reporting
from spdegmrf.geostat.state import FitState
from spdegmrf.geostat.summaries.estimates import output_predictors, unknown_term
from spdegmrf.inference.predictors import Draws, Predictors


def sample(state: FitState, n: int, seed: Seed = None) -> Sample:
    """Joint draws of everything in the model.

    Args:
        n: how many.
        seed: a whole number or a NumPy generator; by default, the fit's seed.
    """
    n, rng = whole_number("n=", n), generator(state, seed)
    linalg.require_memory(9 * n * state.posterior.model.size, f"{counted(n, 'draw')}")
    return Sample(state, state.posterior.draw(n, rng), rng.spawn(1)[0])


def generator(state: FitState, seed: Seed) -> np.random.Generator:
    """The random numbers for this seed or, without one, for the fit's."""
    try:
        return np.random.default_rng(state.seed if seed is None else seed)
    except (TypeError, ValueError):
        raise InputError(
            f"seed= is a whole number from 0, or a NumPy generator; not {seed!r}."
        ) from None


@dataclass(frozen=True, eq=False, repr=False)
class Sample:
    """Joint posterior draws. Row i of every table belongs to the same draw.

    The columns of each table are the rows of the fit's table of the same name.
    ``draws[name]`` gives a coefficient, a hyperparameter or a term, and ``np.asarray(draws)`` the
    values of `to_frame`.
    """

    _state: FitState
    _draws: Draws
    _rng: np.random.Generator

    def __len__(self) -> int:
        return len(self._draws)

    def __repr__(self) -> str:
        return f"<{counted(len(self), 'joint draw')}: fixed, hyper, effects, linear_predictor>"

    def __getitem__(self, name: str) -> pd.Series | pd.DataFrame:
        if isinstance(name, str):
            for source in (self.fixed, self.hyper, self.effects):
                if name in source:
                    return source[name]
        raise unknown("coefficient, hyperparameter or term", name, self)

    def __iter__(self) -> Iterator[str]:
        return iter([*self.fixed, *self.hyper, *self.effects])

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Floats:
        return self.to_frame().to_numpy(dtype=dtype, copy=True)

    def to_frame(self) -> pd.DataFrame:
        """One table: the coefficients, the hyperparameters, and each effect as ``term[label]``."""
        effects = [
            table.set_axis([f"{name}[{_label(key)}]" for key in table.columns], axis=1)
            for name, table in self.effects.items()
        ]
        return pd.concat([self.fixed, self.hyper, *effects], axis=1)

    @cached_property
    def fixed(self) -> pd.DataFrame:
        """The coefficients."""
        assembly = self._state.assembly
        parts = [part for part in assembly.parts if part.coefficients.names]
        values = [self._project(Predictors(assembly.coefficients(part))) for part in parts]
        names = [part.prefix + name for part in parts for name in part.coefficients.names]
        return _frame(np.hstack([np.empty((len(self), 0)), *values]), names)

    @cached_property
    def hyper(self) -> pd.DataFrame:
        """The hyperparameters that were not fixed."""
        columns = self._state.assembly.reported(self._draws.values)
        return pd.DataFrame(columns, index=pd.RangeIndex(len(self), name="draw"))

    @cached_property
    def effects(self) -> Mapping[str, pd.DataFrame]:
        """Each term's values, by the term's name."""
        return _Effects(self)

    @cached_property
    def linear_predictor(self) -> pd.DataFrame:
        """η for each row of the data, without the exposure."""
        assembly, tables = self._state.assembly, {}
        for part in assembly.parts:
            eta = self._project(output_predictors(assembly, part))
            tables[part.name] = _frame(eta, part.layout.output_rows.index)
        return tables[""] if "" in tables else pd.concat(tables, axis=1, names=["likelihood"])

    def predict(
        self,
        newdata: NewData = None,
        *,
        scale: str = "response",
        terms: Terms = None,
        likelihood: str | None = None,
    ) -> pd.DataFrame:
        """The same draws at any rows, a column for each. The arguments are as in `Fit.predict`.

        Levels and times that were not in the fit are drawn afresh at each call.
        """
        reporting = Reporting.of(self._state, likelihood, scale)
        asked, transform = reporting.targets(newdata, terms), reporting.transform
        eta = self._project(asked.drawn)
        return _frame(asked.spread(eta if transform is None else transform(eta)), asked.rows.index)

    def _project(self, predictors: Predictors | Measured) -> Floats:
        what = f"{counted(len(self), 'draw')} at {counted(len(predictors), 'row')}"
        linalg.require_memory(24 * len(self) * len(predictors), what)
        return predictors.drawn(self._draws, self._rng)


@dataclass(frozen=True, eq=False, repr=False)
class _Effects(Mapping[str, pd.DataFrame]):
    sample: Sample
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    def __getitem__(self, name: str) -> pd.DataFrame:
        state = self.sample._state
        if name not in self:
            raise unknown_term(name, self)
        if name not in self.tables:
            projection, labels = state.assembly.effects(name)
            values = self.sample._project(Predictors(projection))
            self.tables[name] = _frame(values, labels.index)
        return self.tables[name]

    def __contains__(self, name: object) -> bool:
        return name in self.sample._state.assembly.terms

    def __iter__(self) -> Iterator[str]:
        return iter(self.sample._state.assembly.terms)

    def __len__(self) -> int:
        return len(self.sample._state.assembly.terms)

    def __repr__(self) -> str:
        return f"<draws of {listed(map(repr, self), 30) or 'no terms'}>"


def _label(key: Hashable) -> str:
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _frame(values: Floats, columns: list[str] | pd.Index) -> pd.DataFrame:
    index = pd.RangeIndex(len(values), name="draw")
    return pd.DataFrame(values, index=index, columns=columns, copy=False)
