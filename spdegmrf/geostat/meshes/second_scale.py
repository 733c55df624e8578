"""Whether the data call for a second Matérn field, of a much shorter or longer range.

It is a score test. With a the rows' weighted residuals, the score for adding a covariance K is
aᵀKa, less its mean. K is the term's own, with its range changed. The scores of the fitted field's
σ and range, and of the noise, are regressed out, as the fit has already set those to zero. Their
joint distribution comes from residuals that are drawn under the model.
"""

import numpy as np
import scipy.sparse as sp

from spdegmrf import linalg
from spdegmrf._types import Floats
from spdegmrf.errors import note, option, warn
from spdegmrf.geostat.state import FitState
from spdegmrf.inference.latent.conditional import Conditional, factorised
from spdegmrf.inference.system.contract import System
from spdegmrf.model.latent import Component
from spdegmrf.model.terms.matern.term import Matern

#: Multiples of the fitted range: two that stand for the fitted field, and then the alternatives.
_FITTED, _ALTERNATIVES = (1.0, 1.3), {"shorter": 1 / 8, "longer": 8.0}
#: Draws, in batches that bound the memory.
_BATCHES, _BATCH = 6, 8
#: The scores, in sds, that earn a note and a warning. They are high, as the score has a long tail.
_LIKELY, _PLAIN = 5.0, 12.0
#: With fewer rows than this, two scales could not be told apart even if they were there.
_FEWEST_ROWS = 100


def review_scales(state: FitState) -> None:
    """Say so if a model's only field is one Matérn, and leaves another scale in the data.

    Only a field with its sub-mesh part is tried, as a bare mesh itself leaves out a short scale.
    """
    assembly = state.assembly
    names = [name for name, traits in assembly.traits.items() if traits.surface or traits.regions]
    if len(names) != 1 or state.posterior.chains is not None:
        return
    term, posterior = assembly.terms[names[0]], state.posterior.nested()
    system, point = posterior.system, posterior.integration.points[0]
    if not isinstance(term, Matern) or term.basis.places is None or term.range is None:
        return
    if len(term.basis.places) < _FEWEST_ROWS or system.likelihood.aggregated:
        return
    try:
        found = scores(system, point, system.model.components[names[0]], state.workers.count)
    except linalg.NotPositiveDefiniteError:
        return
    which = max(found, key=found.__getitem__)
    if found[which] > _LIKELY:
        (warn if found[which] > _PLAIN else note)(
            f"Term {names[0]!r}: the data also vary on a much {which} scale than this field does "
            f"(by a score of {found[which]:.0f} sds), so predictions and their intervals may be "
            f"off. Fit again with {option('scales', 2)}, or with a prior for alpha."
        )


def scores(
    system: System, point: Conditional, component: Component, threads: int = 1
) -> dict[str, float]:
    """The standardised score of each alternative. The field's first parameter is its range."""
    on_nodes, noise = _residuals(system, point, threads)
    on_nodes = on_nodes[component.nodes]
    params, precision = (
        system.model.values(point.theta)[component.params],
        component.field.precision,
    )
    analysis, forms = linalg.analyse(precision.pattern), []
    for multiple in (*_FITTED, *_ALTERNATIVES.values()):
        changed = np.append(multiple * params[0], params[1:])
        factor = analysis.factor(precision.values(changed), threads=threads)
        forms.append((factor.solve_lower(on_nodes) ** 2).sum(axis=0))
    known = np.column_stack([np.ones(len(noise)), noise, *forms[: len(_FITTED)]])
    known /= np.abs(known).max(axis=0) + 1e-300
    found = {}
    for name, form in zip(_ALTERNATIVES, forms[len(_FITTED) :], strict=True):
        left = form - known @ np.linalg.lstsq(known[1:], form[1:])[0]
        found[name] = float(left[0] / (left[1:].std(ddof=known.shape[1]) + 1e-300))
    return found


def _residuals(system: System, point: Conditional, threads: int) -> tuple[Floats, Floats]:
    """Aᵀa and aᵀa, for the data's own residuals and then for draws of them.

    They have the covariance W − WAΣAᵀW, as does e − WAΣ(Aᵀe + f) for e ~ N(0, W) and f ~ N(0, Q).
    """
    model, sites, rng = system.model, point.sites, np.random.default_rng(0)
    rows, weight = system.rows, np.maximum(sites.weight, 0.0)
    root, e = np.sqrt(weight), np.empty((_BATCH, len(weight)))
    with factorised(system, point, threads) as (workspace, _, entries):
        eta = rows.times(entries, point.mean) + system.likelihood.offset
        own = sites.gradient - sites.weight * (eta - sites.centre)
        on_nodes, noise = [rows.transposed_times(entries, own)], [own @ own]
        pattern, braced = model.pattern, model.precision(model.values(point.theta))
        braced[pattern.indptr[:-1][model.anchors]] *= 2
        lower = sp.csc_array((braced, pattern.indices, pattern.indptr), shape=pattern.shape)
        prior = linalg.analyse(pattern).factor(braced, threads=threads)
        for _ in range(_BATCHES):
            x = prior.solve_upper(rng.standard_normal((model.size, _BATCH)))
            f = lower @ x + lower.T @ x - lower.diagonal()[:, None] * x
            rng.standard_normal(out=e)
            e *= root
            f += np.transpose([rows.transposed_times(entries, each) for each in e])
            for a, fitted in zip(e, workspace.solve(f).T, strict=True):
                a -= weight * rows.times(entries, fitted)
                on_nodes.append(rows.transposed_times(entries, a))
                noise.append(a @ a)
    return np.column_stack(on_nodes), np.array(noise)
