"""How far the results rest on the priors, by reweighting posterior draws.

Under another prior q in place of p, the posterior is the present one times q/p. So one set of joint
draws serves for every change that is not too large, and the weights show which those are.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spdegmrf import linalg
from spdegmrf._checks import is_number, whole_number
from spdegmrf._types import Floats, Seed
from spdegmrf.errors import InputError, listed, unknown
from spdegmrf.geostat.prediction.sampling import generator
from spdegmrf.geostat.state import FitState
from spdegmrf.geostat.summaries.estimates import output_predictors
from spdegmrf.inference.assessment.loo_psis import smoothed_weights
from spdegmrf.inference.predictors import Draws, Predictors
from spdegmrf.model.assembly import Part
from spdegmrf.model.hyper import POSITIVE, REAL, Density, Hyper, Prior, typical
from spdegmrf.model.priors import Normal

#: Shifts of this many posterior sds turn a 95% interval into one of 94.9%, and of 92%.
_NEGLIGIBLE, _NOTABLE = 0.1, 0.5
#: Weights serve if their effective sample is this share of the draws, and if a long tail (a Pareto
#: shape above 0.7) does not go with uneven weights.
_LEAST_SHARE, _WORST_SHAPE, _EVEN = 0.1, 0.7, 0.8
_MOST_ENTRIES, _BATCH_ENTRIES = 4e7, 2_000_000
_PREDICTOR = "linear_predictor"


@dataclass(frozen=True, eq=False, repr=False)
class PriorSensitivity:
    """What other priors would do to a fit.

    Attributes:
        table: a row for each `prior`, `change` and `quantity`: every coefficient and
            hyperparameter, and the linear predictor of the `row` that moves most. It holds the
            estimate `before` and `after` (a mean; for a hyperparameter, the median); the `shift`
            in posterior sds; the `sd_ratio`; and whether the reweighting is `reliable`. Where it
            is not, the change is too large to judge without a refit.
    """

    table: pd.DataFrame

    @property
    def largest(self) -> pd.DataFrame:
        """For each quantity, the change that shifts it most, with the largest shift first."""
        table = self.table.reset_index()
        table = table.iloc[np.argsort(-table["shift"].abs().to_numpy(), kind="stable")]
        return table.drop_duplicates("quantity").set_index("quantity")

    @property
    def sentence(self) -> str:
        """The finding, in words."""
        largest = self.largest
        moved = largest[largest["shift"].abs() >= _NOTABLE]
        words = [
            f"{name} moves by {abs(row['shift']):.2f} posterior sd with {row['change']} for "
            + ("it" if row["prior"] == name else row["prior"])
            for name, row in (moved if len(moved) else largest.head(1)).head(4).iterrows()
        ]
        if len(moved):
            more = f"; and {len(moved) - 4} more do" if len(moved) > 4 else ""
            text = f"The priors matter: {'; '.join(words)}{more}."
        elif largest["shift"].abs().max() < _NEGLIGIBLE:
            text = (
                f"These changes of prior matter little: none moves an estimate by {_NEGLIGIBLE} sd."
            )
        else:
            text = f"These changes of prior matter little: at most, {words[0]}."
        rough = self.table.index[~self.table["reliable"]].unique("prior")
        if len(rough):
            text += f" The figures are rough for the prior of {listed(rough)}: refit to be sure."
        return text

    def __repr__(self) -> str:
        shown = self.largest[["prior", "change", "before", "after", "shift"]]
        return f"{self.sentence}\n{shown.to_string(float_format='{:.3g}'.format)}"


def prior_sensitivity(
    state: FitState,
    priors: Mapping[str, Prior] | None = None,
    *,
    factor: float = 2.0,
    draws: int | None = None,
    seed: Seed = None,
) -> PriorSensitivity:
    """How much the estimates would move under other priors, without a refit.

    By default each prior in turn is made for values twice as large, and half as large: so
    P(σ > 1) = 0.01 becomes P(σ > 2) = 0.01, and P(σ > 0.5) = 0.01. For a share or a correlation it
    is the odds that change, and for the coefficients the width.

    Args:
        priors: priors to try together in place of that, by the names in `hyper` and `fixed`.
        factor: the size of the default changes.
        draws: how many draws to reweight; by default 4,000, or fewer for a large model.
        seed: a whole number or a NumPy generator; by default, the fit's seed.
    """
    posterior = state.posterior
    if not (is_number(factor) and 1 < factor < math.inf):
        raise InputError(f"factor= is a number above 1, not {factor!r}.")
    held = posterior.chains is None and posterior.nested().integration.design == "mode"
    if held and len(posterior.model.free):
        raise InputError(
            "This fit holds its hyperparameters at their mode, so it has no posterior of them to "
            "reweight. Fit it with the default integration."
        )
    usual = int(np.clip(_MOST_ENTRIES / posterior.model.size, 500, 4000))
    count = usual if draws is None else whole_number("draws=", draws, 100)
    assembly = state.assembly
    shown = (output_predictors(assembly, part).nodes for part in assembly.parts)
    nodes = np.unique(np.concatenate([*map(assembly.coefficient_nodes, assembly.parts), *shown]))
    linalg.require_memory(16 * count * len(nodes), f"{count:,} draws", "Lower draws=.")
    with linalg.blas_threads(1):
        drawn = posterior.draw(count, generator(state, seed), nodes)
        with np.errstate(all="ignore"):
            logs = dict(
                _scaled(state, drawn, factor) if priors is None else _given(state, drawn, priors)
            )
        if not logs:
            raise InputError("The model has no coefficients or free hyperparameters, so no priors.")
        ratios = np.nan_to_num(np.column_stack(list(logs.values())), nan=-np.inf, neginf=-np.inf)
        if not np.isfinite(ratios.max(axis=0)).all():
            raise InputError("That prior rules out all of the posterior, so it needs a refit.")
        weights, shape = smoothed_weights(ratios)
        weights = np.exp(weights).T
        found = dict(_responses(state, drawn, weights))
    share = 1 / (count * (weights**2).sum(axis=1))
    reliable = (share > _LEAST_SHARE) & ((shape < _WORST_SHAPE) | (share > _EVEN))
    labels = pd.MultiIndex.from_tuples(list(logs), names=["prior", "change"])
    tables = [
        pd.DataFrame(columns | {"reliable": reliable}, labels).assign(quantity=name)
        for name, columns in found.items()
    ]
    order = np.arange(len(tables) * len(labels)).reshape(len(tables), -1).T.ravel()
    return PriorSensitivity(pd.concat(tables).iloc[order].set_index("quantity", append=True))


_Change = tuple[tuple[str, str], Floats]


def _scaled(state: FitState, drawn: Draws, factor: float) -> Iterator[_Change]:
    """The default changes, each with log q/p at the draws."""
    model = drawn.model
    for k, hyper in zip(model.free, model.free_hypers, strict=True):
        theta = hyper.theta(drawn.values[:, k])
        for f in (factor, 1 / factor):
            if hyper.bounds == REAL:
                centre = hyper.theta(typical(hyper.prior, 0.0))
                change, before = "width", centre + (theta - centre) / f
            else:
                change = "scale" if hyper.bounds[1] == POSITIVE[1] else "odds"
                before = theta - math.log(f)
            ratio = hyper.log_prior(before) - hyper.log_prior(theta)
            yield (hyper.name, f"the prior's {change} × {f:.3g}"), ratio
    for part in state.assembly.parts:
        if part.coefficients.owned.any():
            squares = _scores(state, part, drawn) ** 2 @ part.coefficients.owned
            for f in (factor, 1 / factor):
                label = part.prefix + "coefficients", f"the prior's width × {f:.3g}"
                yield label, 0.5 * (1 - f**-2) * squares


def _scores(state: FitState, part: Part, drawn: Draws) -> Floats:
    return part.coefficients.prior_scores(drawn.at(state.assembly.coefficient_nodes(part)).T)


def _given(state: FitState, drawn: Draws, priors: Mapping[str, Prior]) -> Iterator[_Change]:
    """The user's priors, as one change."""
    if not isinstance(priors, Mapping) or not priors:
        raise InputError(
            "priors= takes priors by name, such as {'region.sigma': PCSigma(1, 0.01)}."
        )
    model, total = drawn.model, np.zeros(len(drawn))
    hypers = {model.hypers[k].name: k for k in model.free}
    slopes = {
        part.prefix + name: (part, k)
        for part in state.assembly.parts
        for k, name in enumerate(part.coefficients.names)
    }
    for name, prior in priors.items():
        if name not in hypers and name not in slopes:
            raise unknown("coefficient or free hyperparameter", name, [*slopes, *hypers])
        if not isinstance(prior, Density):
            raise InputError(
                f"{name} needs a prior from spdegmrf.priors, not {prior!r}. To fix it, refit."
            )
        if name in hypers:
            total += _log_ratio(model.hypers[hypers[name]], prior, drawn.values[:, hypers[name]])
            continue
        if not isinstance(prior, Normal):
            raise InputError(f"The prior of the coefficient {name} is a priors.Normal(mean, sd).")
        part, k = slopes[name]
        beta = Predictors(state.assembly.coefficients(part)).drawn(drawn)[:, k]
        total += prior.logpdf(beta) + 0.5 * _scores(state, part, drawn)[:, k] ** 2
    yield (", ".join(priors), "the prior given"), total


def _log_ratio(hyper: Hyper, prior: Prior, values: Floats) -> Floats:
    other = replace(hyper, prior=prior)
    (low, high), old = other.bounds, hyper.prior
    if low < hyper.bounds[0] or high > hyper.bounds[1]:
        raise InputError(
            f"That prior allows values of {hyper.name} that the fitted one does not: refit."
        )
    assert isinstance(old, Density)
    inside = (values > low) & (values < high)
    return np.where(inside, prior.logpdf(values) - old.logpdf(values), -np.inf)


def _responses(
    state: FitState, drawn: Draws, weights: Floats
) -> Iterator[tuple[str, dict[str, object]]]:
    """Each quantity's columns, with an entry for each row of weights."""
    assembly, model = state.assembly, drawn.model
    for part in (part for part in assembly.parts if part.coefficients.names):
        projection = assembly.coefficients(part)
        moved = _moved(Predictors(projection).drawn(drawn), weights)
        before = state.posterior.marginals(projection).mean
        for k, name in enumerate(part.coefficients.names):
            _, change, shift, ratio = moved[..., k]
            yield part.prefix + name, _columns(before[k], before[k] + change, shift, ratio)
    values, shares = state.posterior.hyper_marginals()
    for k, hyper in zip(model.free, model.free_hypers, strict=True):
        # On the scale of θ, where the mean and the sd always exist.
        theta = np.nan_to_num(hyper.theta(drawn.values[:, k]), posinf=40.0, neginf=-40.0)
        _, _, shift, ratio = _moved(theta[:, None], weights)[..., 0]
        middle = _median(values[:, k], shares)
        change = np.array([_median(theta, w) for w in weights]) - np.median(theta)
        yield hyper.name, _columns(middle, hyper.value(hyper.theta(middle) + change), shift, ratio)
    step, each = max(_BATCH_ENTRIES // len(drawn), 1), np.arange(len(weights))
    for part in assembly.parts:
        rows = output_predictors(assembly, part)
        if not len(rows):
            continue
        pieces = [rows.take(slice(low, low + step)) for low in range(0, len(rows), step)]
        moved = np.concatenate([_moved(p.trimmed().drawn(drawn), weights) for p in pieces], axis=2)
        worst = np.abs(moved[2]).argmax(axis=1)
        mean, change, shift, ratio = moved[:, each, worst]
        labels = list(part.layout.output_rows.index[worst])
        yield part.prefix + _PREDICTOR, _columns(mean, mean + change, shift, ratio, labels)


def _columns(
    before: Floats | float, after: Floats, shift: Floats, ratio: Floats, row: object = None
) -> dict[str, object]:
    rows = np.empty(len(shift), dtype=object)
    rows[:] = row
    return {"before": before, "after": after, "shift": shift, "sd_ratio": ratio, "row": rows}


def _moved(values: Floats, weights: Floats) -> Floats:
    """For each row of weights and column of draws: the mean, its change, that in sds, and the ratio
    of the sds."""
    mean = values.mean(axis=0)
    centred = values - mean
    sd = centred.std(axis=0)
    sd = np.where(sd > 1e-12 * np.abs(mean), sd, np.inf)
    change = weights @ centred
    spread = np.sqrt(np.maximum(weights @ centred**2 - change**2, 0))
    ratio = np.where(np.isfinite(sd), spread / sd, 1.0)
    return np.array([np.broadcast_to(mean, change.shape), change, change / sd, ratio])


def _median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    middles = np.cumsum(weights[order]) - weights[order] / 2
    return float(np.interp(weights.sum() / 2, middles, values[order]))
