"""The response along one covariate, with all else held still."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import ArrayLike

from spdegmrf.errors import InputError, Remarks, counted, listed, note, remarks, unknown, warn
from spdegmrf.geostat.prediction.predict import Summary, in_chunks, noted
from spdegmrf.geostat.prediction.reporting import Reporting
from spdegmrf.geostat.prediction.rows.holding import LEVEL, NUMBER, Columns, typed
from spdegmrf.geostat.prediction.rows.targets import Targets, targets
from spdegmrf.geostat.state import FitState
from spdegmrf.geostat.summaries import scales, tails
from spdegmrf.geostat.summaries.tables import QUANTILES
from spdegmrf.inference.predictors import Predictors
from spdegmrf.model.assembly import FIXED, Part
from spdegmrf.model.columns import column
from spdegmrf.model.family import formulas_of
from spdegmrf.model.formula.parsing import parse
from spdegmrf.model.latent import Projection
from spdegmrf.model.terms.time.calendar import in_order
from spdegmrf.model.traits import Role, Traits

#: A curve has this many points, and `by` gives a curve for each of up to so many numbers.
_POINTS, _FEW = 100, 8
#: A field is averaged over as many of the fitted rows as make this many for the whole curve.
_MOST_AVERAGED = 200_000


def conditional(
    state: FitState,
    covariate: str,
    *,
    by: str | None = None,
    at: Mapping[str, object] | None = None,
    values: ArrayLike | None = None,
    scale: str = "response",
    quantiles: Sequence[float] = QUANTILES,
    likelihood: str | None = None,
) -> pd.DataFrame:
    """The rate, probability or mean against one covariate, through every term that it enters.

    Other covariates are held at their means, or their commonest levels. Fields and group effects
    are set to zero, but one that the covariate enters is averaged over the fitted rows.

    Args:
        covariate: a column that the formula or a term reads.
        by: a second one, for a curve at each of its levels; for a measurement, at its 10%, 50% and
            90% points, or at the values that `at` lists for it.
        at: values at which to hold other columns, such as ``{"year": 2011, "region": "Leeds"}``.
        values: those of the covariate; by default its levels, or 100 across its range.
        scale: as in `predict`.
        quantiles: the levels of the quantile columns.
        likelihood: which of a joint model's likelihoods.

    Returns:
        A column for the covariate and one for `by`, then ``mean, sd, q0.025, q0.5, q0.975``. Its
        ``attrs["notes"]`` says what was held, and at which value.
    """
    curve = Curve.of(state, state.assembly.whole(likelihood), covariate, by, at, values)
    return curve.table(state, scale, quantiles)


def covariates(state: FitState, part: Part) -> list[Hashable]:
    """The columns that enter a coefficient or a curve, and so have a conditional effect to show."""
    formulas = [own.formula for own in part.halves or (part,)]
    read = [*formulas, *map(parse, formulas_of(part.layout.family))]
    offsets = {name for formula in read for name in formula.covariates}
    offsets -= {name for formula in formulas for name in formula.predictors}
    curves = [t for t in state.assembly.traits_among(part.visible) if t.named(Role.AXIS, Role.TIME)]
    idle = _folded(offsets) - _folded([name for traits in curves for name in traits.columns])
    columns = _columns(state, part)
    idle |= _folded(columns.dated)
    return [name for name in columns.roles if str(name).casefold() not in idle]


@dataclass(frozen=True, eq=False)
class Curve:
    """The rows of a conditional effect, and their predictors.

    Attributes:
        rows: the covariate's column, and that of `by` if there is one.
        each: the predictors, with all the columns that they read. A hurdle has two sets.
        observed: the covariate in the fitted rows.
        levels: whether its values are levels, with nothing between them.
        held: a sentence on the other columns and terms, or nothing.
    """

    part: Part
    rows: pd.DataFrame
    each: tuple[Targets, ...]
    observed: pd.Series
    levels: bool
    held: str

    @classmethod
    def of(
        cls,
        state: FitState,
        part: Part,
        covariate: Hashable,
        by: Hashable = None,
        at: Mapping[str, object] | None = None,
        values: ArrayLike | None = None,
    ) -> Self:
        """The arguments are those of `conditional`."""
        if not isinstance(at, Mapping | None):
            raise InputError("at= takes values by column, such as {'year': 2011}.")
        columns = _columns(state, part)
        readers = _Readers(columns, {k: state.assembly.traits[k] for k in part.visible[1:]})
        name, given = readers.name(covariate), {readers.name(k): v for k, v in (at or {}).items()}
        other = None if by is None else readers.name(by)
        if name == other or name in given:
            raise InputError(f"{name!r} varies along the curve, so leave it out of by= and at=.")
        axes = {name: readers.along(name) if values is None else readers.typed(name, values)}
        if other is not None:
            chosen = given.pop(other, None)
            axes[other] = readers.few(other) if chosen is None else readers.typed(other, chosen)
        for key, value in given.items():
            if pd.api.types.is_list_like(value):
                raise InputError(f"at= holds {key!r} at one value. For several, add by={key!r}.")
        given = {key: readers.typed(key, value)[0] for key, value in given.items()}
        usual = {k: columns.typical(k) for k in columns.roles if k not in axes and k not in given}
        rows = pd.MultiIndex.from_product(list(axes.values())[::-1], names=list(axes)[::-1])
        rows = rows.to_frame(index=False)[list(axes)]
        held = pd.DataFrame(given | usual, index=rows.index)
        data = pd.concat([rows, held], axis=1)

        whole, averaged, zero = readers.sorted_terms([*axes, *given], name)
        each = []
        for own in part.halves or (part,):
            kept, rest = (
                [term for term in some if term in own.visible] for some in (whole, averaged)
            )
            projection = targets(
                state, data, [FIXED, *kept], own.name or None
            ).predictors.projection
            if rest:
                projection = _sum(projection, _averaged(state, own, columns.rows, data, rest))
            each.append(Targets(own, data, Predictors(projection)))
        said = [columns.said(k, v, why=k in usual) for k, v in (given | usual).items()]
        said += [f"{term} averaged over the data" for term in averaged]
        said += [f"{listed(zero, 12)} at zero"] if zero else []
        observed = column(columns.rows, name, missing=True).dropna()
        sentence = f"With {', '.join(said)}." if said else ""
        return cls(part, rows, tuple(each), observed, readers.is_level(name), sentence)

    def table(
        self, state: FitState, scale: str = "response", quantiles: Sequence[float] = QUANTILES
    ) -> pd.DataFrame:
        reporting = Reporting.of(state, self.part.name or None, scale)
        summary = Summary(reporting.transform, scales.probabilities(quantiles), {})
        with remarks() as said:
            found = in_chunks(state, reporting.joined(self.each).drawn, summary)
            tails.note_infinite(found)
        rows = self.rows.rename(columns={name: f"{name}_value" for name in found})
        notes = [self.held, *said.notes] if self.held else said.notes
        return noted(rows.assign(**found), Remarks(notes))


def tables(state: FitState, curves: Sequence[Curve], scale: str = "response") -> list[pd.DataFrame]:
    """Several curves, for which any further covariances are worked out together."""
    if Reporting.of(state, curves[0].part.name or None, scale).measure is not None:
        return [curve.table(state, scale) for curve in curves]
    matrices = [own.predictors.projection.structure for curve in curves for own in curve.each]
    stack = sp.csr_array(sp.vstack(matrices, format="csr"))
    posterior = state.posterior.covering(Projection(stack, np.zeros(stack.shape[0])))
    return [curve.table(replace(state, posterior=posterior), scale) for curve in curves]


def _columns(state: FitState, part: Part) -> Columns:
    return replace(Columns.of(state.assembly, part), rows=part.layout.rows)


def _folded(names: Sequence[Hashable] | set[str]) -> set[str]:
    return {str(name).casefold() for name in names}


@dataclass(frozen=True)
class _Readers:
    """The columns of one predictor, with the terms that read them."""

    columns: Columns
    terms: dict[str, Traits]

    def name(self, given: object) -> Hashable:
        """The model's own spelling of a column."""
        read = [k for t in self.terms.values() for k in t.named(Role.GROUP, Role.PLACE)]
        known = {str(name).casefold(): name for name in [*read, *self.columns.roles]}
        if not isinstance(given, str) or given.casefold() not in known:
            if not known:
                raise InputError(f"The model has no covariates, so it has no {given!r}.")
            raise unknown("covariate in the model", given, known.values())
        return known[given.casefold()]

    def _roles(self, name: Hashable) -> set[Role]:
        pairs = (pair for traits in self.terms.values() for pair in traits.columns.items())
        return {role for key, role in pairs if str(key).casefold() == str(name).casefold()}

    def _ordered(self, name: Hashable) -> pd.Series:
        return in_order(column(self.columns.rows, name, missing=True).dropna())

    def _distinct(self, name: Hashable) -> pd.Index:
        values = column(self.columns.rows, name, missing=True).dropna().drop_duplicates()
        return pd.Index(in_order(values)).rename(None)

    def is_level(self, name: Hashable) -> bool:
        """Whether its values have no order: they are not measurements, times or coordinates."""
        if name in self.columns.roles:
            return self.columns.roles[name] == LEVEL
        return not any(t.surface and name in t.named(Role.PLACE) for t in self.terms.values())

    def along(self, name: Hashable) -> pd.Index:
        """Values from the least to the greatest. Steps, dates and levels are those observed."""
        seen, roles = self._distinct(name), self._roles(name)
        if self.is_level(name) or seen.dtype.kind not in "fiu" or len(seen) <= 2:
            return seen
        whole = bool((seen % 1 == 0).all())
        if roles & {Role.GROUP, Role.TIME, Role.COPY} or (Role.AXIS in roles and whole):
            return seen
        if Role.AXIS in roles and len(seen) <= _POINTS:
            return seen
        return pd.Index(np.linspace(float(seen[0]), float(seen[-1]), _POINTS))

    def few(self, name: Hashable) -> pd.Index:
        """The levels, or a low, a middle and a high value among those observed."""
        seen = self._distinct(name)
        if self.is_level(name) or len(seen) <= _FEW:
            return seen
        ordered = self._ordered(name)
        return pd.Index(
            ordered.iloc[(len(ordered) * np.array([0.1, 0.5, 0.9])).astype(int)].unique()
        )

    def typed(self, name: Hashable, given: object) -> pd.Index:
        """The user's values, as the column would hold them."""
        own = column(self.columns.rows, name, missing=True)
        role = LEVEL if self.is_level(name) else NUMBER
        asked = list(given) if pd.api.types.is_list_like(given) else [given]  # type: ignore[call-overload]
        if not asked:
            raise InputError(f"No values were given for {name!r}.")
        found = pd.Index([typed(own, value, role) for value in asked])
        seen = self._distinct(name)
        measured = role == NUMBER and seen.dtype.kind in "fiuM"
        if measured and (beyond := (found < seen.min()) | (found > seen.max())).any():
            warn(
                f"{name!r} runs from {seen.min()} to {seen.max()} in the data, so the result at "
                f"{counted(int(beyond.sum()), 'value')} is an extrapolation."
            )
        return found

    def sorted_terms(
        self, chosen: Sequence[Hashable], covariate: Hashable
    ) -> tuple[list[str], list[str], list[str]]:
        """The terms that are kept whole, those that are averaged, and those that are left out."""
        whole, averaged, zero = list[str](), list[str](), list[str]()
        for name, traits in self.terms.items():
            by_shape = traits.geometry or (traits.regions and traits.regions.index is None)
            if not by_shape and _folded(traits.named(Role.PLACE, Role.GROUP)) <= _folded(chosen):
                whole.append(name)
            elif _folded([covariate]) <= _folded(list(traits.columns)) - _folded(
                traits.named(Role.PRIOR)
            ):
                averaged.append(name)
            else:
                zero.append(name)
        return whole, averaged, zero


def _averaged(
    state: FitState, part: Part, fitted: pd.DataFrame, data: pd.DataFrame, terms: list[str]
) -> Projection:
    """The terms' mean over the fitted rows, with those rows' columns set to each row of `data`."""
    count = min(len(fitted), max(_MOST_AVERAGED // len(data), 1))
    picked = np.sort(np.random.default_rng(0).permutation(len(fitted))[:count])
    rows, owner = fitted.iloc[np.tile(picked, len(data))].copy(), np.arange(len(data)).repeat(count)
    for name in data:
        rows[name] = data[name].array.take(owner)
    each = state.assembly.project(part, rows, terms)
    mean = sp.csr_array((np.full(len(rows), 1 / count), (owner, np.arange(len(rows)))))
    if count < len(fitted):
        note(f"{listed(terms)} was averaged over {count:,} of the rows.")
    unseen = tuple(replace(u, loadings=sp.csr_array(mean @ u.loadings)) for u in each.unseen)
    matrix = sp.csr_array(mean @ each.matrix).sorted_indices()
    return Projection(matrix, np.zeros(len(data)), each.scalings, unseen)


def _sum(a: Projection, b: Projection) -> Projection:
    matrix = sp.csr_array(a.matrix + b.matrix).sorted_indices()
    return Projection(matrix, a.offset + b.offset, a.scalings + b.scalings, a.unseen + b.unseen)
