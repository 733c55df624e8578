"""Cross-validation that leaves out whole groups of rows, such as spatial blocks."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spdegmrf import linalg
from spdegmrf._types import Floats, Ints
from spdegmrf.errors import ConvergenceError, InputError, counted, listed, warn
from spdegmrf.geostat.arguments import PerRow
from spdegmrf.geostat.assessment.folds import (
    group_labels,
    locations,
    members_of,
    numbered,
    positions_of,
    spatial_blocks,
)
from spdegmrf.geostat.assessment.held_out_hurdles import behind, joined_scores, passed
from spdegmrf.geostat.assessment.observed import Observed, joined
from spdegmrf.geostat.state import FitState
from spdegmrf.geostat.summaries.tables import beside
from spdegmrf.inference.assessment import group_cv as holdout
from spdegmrf.inference.assessment.outcomes import Behind
from spdegmrf.inference.parallel.workers import Workers
from spdegmrf.inference.system.choice import choose_system

#: A held-out mean of this many times the largest observation is that of a long tail.
_FAR_BEYOND = 10


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """How well each group of rows is predicted from the others.

    Attributes:
        pointwise: for each row of the data, with its geometry: its `group`; `log_score`, the log
            of its predictive density; `pit` and `mid_pit`; the value `observed`; the held-out
            ``mean, sd, q0.025, q0.5, q0.975`` of a new observation there, with its exposure and
            its noise; `crps`; and any `weight`. Rows not left out hold NaN. Except for Gaussian
            data, the quantiles and `crps` come from 4,000 draws.
        groups: for each group: `rows`; their summed `log_score`; `joint_log_score`, the log
            density of all its rows together; and whether it was `refitted` and is `reliable`.
            A weighted row is left out whole. `pointwise` scores one copy, and this counts them all.
    """

    pointwise: pd.DataFrame
    groups: pd.DataFrame

    @property
    def log_score(self) -> float:
        """The sum over the rows. Higher is better."""
        return float(self.groups["log_score"].to_numpy().sum())

    @property
    def se(self) -> float:
        """The standard error of `log_score`, with the groups taken as independent."""
        totals, rows = self.groups["log_score"].to_numpy(), self.groups["rows"].to_numpy()
        if len(rows) < 2:
            return np.nan
        residuals = totals - rows * totals.sum() / rows.sum()
        return float(np.sqrt(residuals @ residuals * len(rows) / (len(rows) - 1)))

    @property
    def _is_mixed(self) -> bool:
        return self.pointwise.index.nlevels > 1 and self.pointwise.index.names[0] == "likelihood"

    def _average(self, values: pd.Series) -> float:
        """Over the rows that were left out, and whose values are known."""
        table = self.pointwise
        if self._is_mixed:
            raise InputError(
                "Several likelihoods' errors have no common unit. Cross-validate one with "
                "likelihood=, or group `pointwise` by its level 'likelihood'."
            )
        scored = (table["observed"].notna() & table["q0.5"].notna()).to_numpy()
        weights = table["weight"].to_numpy()[scored] if "weight" in table else np.ones(scored.sum())
        weights = np.nan_to_num(weights, nan=1.0)
        return (
            float(weights @ values.to_numpy()[scored] / weights.sum()) if scored.any() else np.nan
        )

    @property
    def rmse(self) -> float:
        """The root mean square error of the held-out means. Censored rows are not counted."""
        return float(
            np.sqrt(self._average((self.pointwise["observed"] - self.pointwise["mean"]) ** 2))
        )

    @property
    def crps(self) -> float:
        """The mean continuous ranked probability score, in the response's unit. Lower is better."""
        return self._average(self.pointwise["crps"])

    @property
    def coverage(self) -> float:
        """The share of the rows within their 95% intervals. For small counts, expect over 0.95."""
        table = self.pointwise
        return self._average(table["observed"].between(table["q0.025"], table["q0.975"]))

    def __repr__(self) -> str:
        groups = self.groups
        rows, rough = max(round(groups["rows"].sum()), 1), int((~groups["reliable"]).sum())
        text = (
            f"Log score {self.log_score:.2f} (se {self.se:.2f}), or {self.log_score / rows:.4f} a "
            f"row, over {counted(rows, 'row')} in {counted(len(groups), 'group')}; "
            f"{int(groups['refitted'].sum())} refitted" + (f", {rough} unreliable" if rough else "")
        )
        if self._is_mixed or np.isnan(self.coverage):
            return text
        return f"{text}\nRMSE {self.rmse:.4g}, CRPS {self.crps:.4g}, coverage {self.coverage:.1%}"


def cross_validate(
    state: FitState,
    groups: PerRow = None,
    *,
    block_size: float | None = None,
    blocks: int | None = None,
    coords: Sequence[str] | None = None,
    only: Hashable | Iterable[Hashable] = None,
    refit: bool | None = None,
    likelihood: str | None = None,
) -> CrossValidation:
    """Predict each group of rows from all the others, with the fit's own priors.

    Give one of `groups`, `block_size` and `blocks`. With none, each row is its own group.

    Args:
        groups: a column's name, or a label for each row.
        block_size: the side of square blocks, in the data's units (km for longitude and latitude).
        blocks: a number of compact blocks with equally many rows.
        coords: the columns that locate the rows; by default the geometry, or a field's own.
        only: the labels of the groups to leave out, if not all of them.
        refit: True fits the model again without each group. False removes the group from the
            existing approximation, which is faster. The default does that where it is reliable,
            and refits elsewhere.
        likelihood: in a joint model, the one whose rows are left out. By default it is all of them.
    """
    if sum(given is not None for given in (groups, block_size, blocks)) > 1:
        raise InputError("Give only one of groups=, block_size= and blocks=.")
    parts = state.assembly.parts
    wholes = state.assembly.wholes if likelihood is None else [state.assembly.whole(likelihood)]
    chosen = [Observed.whole(part) for part in wholes]
    hurdles = [observed for observed in chosen if observed.part.halves]
    if block_size is not None or blocks is not None:
        labels = pd.Index(spatial_blocks(locations(state, chosen, coords), block_size, blocks))
    else:
        labels = group_labels(chosen, groups)
    codes, names = numbered(labels, only, every=len(chosen) + len(hurdles) == len(parts))
    ends = np.cumsum([len(observed.rows) for observed in chosen])
    by_part = dict(zip((o.part.name for o in chosen), np.split(codes, ends[:-1]), strict=True))
    for whole in hurdles:
        (first, second), own = whole.part.halves, by_part[whole.part.name]
        by_part |= {first.name: own, second.name: own[passed(whole)]}

    observed = [Observed(part) for part in parts]
    members = [members_of(o, by_part.get(o.part.name), len(names)) for o in observed]
    measured = len(state.posterior.model.blocks) - len(parts)  # Such data are never left out.
    members += [[np.empty(0, dtype=np.int64)] * len(names)] * measured
    folds, further = list(zip(*members, strict=True)), [behind(state, whole) for whole in hurdles]
    scores, refitted = _scores(state, observed, folds, names, refit, further)
    positions = {o.part.name: k for k, o in enumerate(observed)}
    positions |= {o.part.name: k for k, o in enumerate(hurdles, start=len(members))}
    found = {
        name: _gathered(own, [s.blocks[positions[name]] for s in scores])
        for name, own in by_part.items()
    }
    for whole in hurdles:
        found[whole.part.name] = joined_scores(
            whole, *(found[part.name] for part in (*whole.part.halves, whole.part))
        )
    tables = {
        o.part.name: _pointwise(o, by_part[o.part.name], names, found[o.part.name]) for o in chosen
    }
    copies, out = np.concatenate([o.copies for o in chosen]), codes >= 0
    each = np.concatenate([tables[o.part.name]["log_score"].to_numpy()[o.rows] for o in chosen])
    rows = np.bincount(codes[out], copies[out])
    summary = {
        "rows": rows if (rows % 1).any() else rows.astype(np.int64),
        "log_score": np.bincount(codes[out], (copies * each)[out]),
        "joint_log_score": [s.joint for s in scores],
        "refitted": refitted,
        "reliable": [s.reliable for s in scores],
    }
    pointwise = joined(tables) if likelihood is None else tables[likelihood]
    _doubt_means(pointwise)
    return CrossValidation(pointwise, pd.DataFrame(summary, index=names.rename("group")))


def _doubt_means(table: pd.DataFrame) -> None:
    """Under a log link, a predictor that the other rows leave open has an enormous mean."""
    seen = table["observed"].abs().max()
    wild = (table["mean"] > table["q0.975"]) & (table["mean"] > _FAR_BEYOND * seen)
    if wild.any():
        warn(
            f"The other rows say so little about {counted(int(wild.sum()), 'row')} "
            f"({listed(table.index[wild])}) that the held-out mean is far beyond all the data, and "
            "swamps rmse and crps. The usual cause is a curve or a level left without data. "
            "Compare by log_score, or use the medians in pointwise['q0.5']."
        )


def _refit(
    whole: holdout.Refitter, task: tuple[Hashable, holdout.Fold, np.random.Generator]
) -> holdout.Scores:
    try:
        return holdout.refit(whole, task[1:])
    except ConvergenceError as error:
        raise ConvergenceError(f"The refit without group {task[0]} failed. {error}") from error


def _scores(
    state: FitState,
    observed: list[Observed],
    folds: Sequence[holdout.Fold],
    names: pd.Index,
    refit: bool | None,
    hurdles: list[Behind],
) -> tuple[list[holdout.Scores], list[bool]]:
    posterior, workers = state.posterior.nested(), state.workers
    system = posterior.system
    if workers.executor is None and not system.side_by_side(workers.count):
        workers = Workers(1, None, workers.progress)
    composite = bool(system.likelihood.aggregated) or any(
        o.owners is not None and any(len(fold[k]) for fold in folds) for k, o in enumerate(observed)
    )
    if composite and refit is False:
        raise InputError("Cox models and counts over areas have no shortcut: leave refit= out.")
    scores: list[Any] = [None] * len(folds)
    short = [k for k, fold in enumerate(folds) if holdout.has_shortcut(system, fold)]
    with linalg.blas_threads(1):
        if refit is False and len(short) < len(folds):
            exact = choose_system(system.model, system.also, system.backend, exact=True)
            scores = holdout.remove(posterior.on(exact), folds, workers, hurdles)
        elif short and not (refit or composite):
            removed = holdout.remove(posterior, [folds[k] for k in short], workers, hurdles)
            for k, score in zip(short, removed, strict=True):
                scores[k] = score
    again = [s is None or (refit is None and not s.reliable) for s in scores]
    owners = [o.owners for o in observed] + [None] * (len(folds[0]) - len(observed))
    redo, whole = np.flatnonzero(again), holdout.Refitter.of(posterior, owners, hurdles)
    generators = np.random.default_rng(state.seed or 0).spawn(len(redo))
    tasks = [(names[j], folds[int(j)], rng) for j, rng in zip(redo, generators, strict=True)]
    with workers.bar("Refitting", "groups", len(tasks)) as advance:
        for j, found in zip(redo, workers.map(_refit, whole, tasks, system.work), strict=True):
            scores[j] = found
            advance()
    if rough := [name for name, s in zip(names, scores, strict=True) if not s.reliable]:
        warn(
            f"Leaving out {counted(len(rough), 'group')} ({listed(rough)}) changes the fit too "
            "much for the shortcut, so those scores are rough. Leave refit= out to refit them."
        )
    return scores, again


def _gathered(codes: Ints, scores: list[Floats]) -> Floats:
    """The folds' scores in the order of the observations, with NaN for those never left out."""
    found = np.full((len(holdout.ROWS), len(codes)), np.nan)
    found[:, np.concatenate(positions_of(codes, len(scores)))] = np.hstack(scores)
    return found


def _pointwise(observed: Observed, codes: Ints, names: pd.Index, found: Floats) -> pd.DataFrame:
    unknown = observed.censored | (codes < 0)
    found[holdout.ROWS.index("crps"), unknown] = np.nan
    folds = np.nan_to_num(observed.spread(codes), nan=-1).astype(int)
    columns: dict[str, Floats | pd.Categorical] = {
        "group": pd.Categorical.from_codes(folds, names),
        "log_score": observed.spread(found[0]),
        "pit": observed.spread(np.clip(found[1], 0, 1)),
        "mid_pit": observed.spread(observed.pit_range(*found[:2]).mean(axis=0)),
        "observed": observed.spread(np.where(unknown, np.nan, observed.outcomes[0])),
        **{k: observed.spread(v) for k, v in zip(holdout.ROWS[2:], found[2:], strict=True)},
    }
    if observed.part.layout.response.weights is not None:
        columns["weight"] = observed.spread(observed.copies)
    return beside(columns, observed.part.layout.output_rows)
