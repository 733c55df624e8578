"""`fit`: from a formula and a table to a posterior."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from spdegmrf import linalg
from spdegmrf._checks import check_seed
from spdegmrf.api.fit import Fit
from spdegmrf.errors import InputError, option, remarks, unknown
from spdegmrf.geometry.graph import Graph
from spdegmrf.geostat.arguments import PerRow
from spdegmrf.geostat.fitting import Engine, estimate
from spdegmrf.geostat.results import Results
from spdegmrf.inference.mcmc import MCMC
from spdegmrf.inference.parallel.workers import Workers
from spdegmrf.linalg.backends import Backend
from spdegmrf.linalg.passes import row_threads
from spdegmrf.model.blocks.hurdles import with_hurdles_split
from spdegmrf.model.blocks.observations import Observations
from spdegmrf.model.family import Family
from spdegmrf.model.formula.coefficients import FixedPrior
from spdegmrf.model.formula.habits import advising_r_users
from spdegmrf.model.layout import Covariates, ObservationBlock
from spdegmrf.model.preparation import draft
from spdegmrf.model.sharing import Scaled
from spdegmrf.model.term import Context, Term

if TYPE_CHECKING:
    from geopandas import GeoDataFrame, GeoSeries
    from shapely import Geometry

METHODS = ("inla", "laplace", "mcmc")
_SOLVERS = ("auto", "exact")
_INTEGRATIONS = ("auto", "grid", "ccd")


@advising_r_users
def fit(
    formula: str | ObservationBlock | Mapping[str, ObservationBlock],
    data: pd.DataFrame | None = None,
    *,
    family: str | Family | None = None,
    terms: Mapping[str, Term | Scaled] | None = None,
    exposure: PerRow = None,
    trials: PerRow = None,
    event: PerRow = None,
    fixed_prior: FixedPrior = None,
    covariates: Covariates | None = None,
    regions: GeoDataFrame | GeoSeries | Graph | None = None,
    id: str | None = None,
    boundary: GeoDataFrame | GeoSeries | Geometry | None = None,
    missing: str = "refuse",
    method: str = "inla",
    integration: str = "auto",
    mcmc: MCMC | None = None,
    backend: Backend = "native",
    threads: int | None = None,
    executor: Executor | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    relative: bool | None = None,
    weights: PerRow = None,
    lower: PerRow = None,
    upper: PerRow = None,
    entry: PerRow = None,
    se: PerRow = None,
    dispersion: str | None = None,
    shared: str | Sequence[str] | None = None,
    solver: str = "auto",
) -> Fit:
    """Fit a latent Gaussian model.

    Args:
        formula: such as ``"cases ~ income + bym2()"``. In its place may stand a block of
            observations, or for a joint model a dict of them by name.
        data: a DataFrame or GeoDataFrame. Rows with no response are predicted.
        family: a name such as "poisson", or an object from `families`.
        terms: random effects by name, beside any in the formula. In a joint model, every likelihood
            shares them.
        exposure: expected counts, people or time at risk: a column's name, or the values.
        trials: the number of binomial trials, likewise.
        event: for survival times, 1 for an event and 0 for censoring, likewise.
        fixed_prior: a `priors.Normal` for each coefficient as written, the intercept too, or a dict
            of them by name. The default is wide, and follows the data's scale.
        covariates: rasters or DataArrays by name, which give that column here and in every
            prediction. One with a time axis gives each row the value at its own time.
        regions: polygons for graph terms, when the table has none of its own.
        id: the column that names the regions, in both.
        boundary: the study area, for the mesh and for maps.
        missing: "refuse" rows that lack a covariate, exposure or trials, or "drop" them.
        method: "inla"; "laplace", which holds the hyperparameters at their mode; or "mcmc".
        integration: the first design over the hyperparameters: "auto", "grid" or "ccd".
        mcmc: an `MCMC` object with the sampler's settings.
        backend: the sparse solver: "native", "cholmod" or "mumps".
        threads: how many cores to use. The default is all.
        executor: a `concurrent.futures` executor or a Dask client, to spread the work over.
        seed: for everything random, here and in the fit's methods. "inla" itself draws nothing.
        progress: whether to show progress bars. The default shows them for long interactive work.
        relative: whether `exposure` holds expected counts, so that maps are of relative risk. The
            default goes by the column's name, such as "E" or "expected".
        weights: how many times each row counts: a row of weight 2 is that row twice, and one of
            weight 0 is only predicted. These are not survey weights; see `direct_estimates`.
        lower: a row with no response lies at or above this bound, if it has one. Bounds are on the
            scale of the formula's left side, and are ignored in rows that have a response.
        upper: likewise, at or below.
        entry: for survival times, the time from which each row was watched.
        se: known standard errors of Gaussian or Student-t rows. They replace the family's σ, unless
            that is given a prior or a value: then the two add in squares.
        dispersion: covariates on which the family's dispersion depends, such as ``"~ gear"``. See
            `families.Dispersed`.
        shared: in a joint model, effects such as ``["age", "C(sex)"]`` that have the same
            coefficients in every block whose formula has them.
        solver: "exact" keeps a space-time model from the separable solver, which "auto" takes where
            it is the faster.

    Raises:
        InputError: for data or arguments that cannot be used.
        ConvergenceError: if the fit fails.
    """
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if integration not in _INTEGRATIONS:
        raise unknown("integration", integration, _INTEGRATIONS)
    if solver not in _SOLVERS:
        raise unknown("solver", solver, _SOLVERS)
    if mcmc is not None and method != "mcmc":
        raise InputError(
            f"mcmc= holds the sampler's settings, so it needs {option('method', 'mcmc')}."
        )
    check_seed(seed)
    workers = Workers(linalg.thread_count(threads), executor, progress)
    sizes = dict(exposure=exposure, trials=trials, event=event, relative=relative)
    sizes |= dict(weights=weights, lower=lower, upper=upper, entry=entry, se=se)
    if covariates:
        from spdegmrf.io.rasters.raster import with_rasters

        covariates = with_rasters(covariates)
    table = dict(family=family, covariates=covariates, dispersion=dispersion, **sizes)
    with remarks() as said, linalg.blas_threads(1), row_threads(workers.count):
        context = Context((), regions=regions, id=id, boundary=boundary)
        blocks = _blocks(formula, data, table, terms, missing)
        common = None if isinstance(formula, str) else terms
        blocks, common = with_hurdles_split(blocks, common, fixed_prior)
        drafted = draft(blocks, context, common, fixed_prior, shared)
    engine = Engine(method, integration, mcmc, backend, workers, seed, solver == "exact")
    with row_threads(workers.count):
        return Fit(Results.of(estimate(drafted, context, engine, said)))


def _blocks(
    formula: str | ObservationBlock | Mapping[str, ObservationBlock],
    data: pd.DataFrame | None,
    table: dict[str, Any],
    terms: Mapping[str, Term | Scaled] | None,
    missing: str,
) -> Mapping[str, ObservationBlock]:
    if not isinstance(formula, Mapping | ObservationBlock):
        if table["family"] is None:
            raise InputError("Say which likelihood to use, such as family='poisson'.")
        return {"": Observations(formula, data, terms=terms, missing=missing, **table)}
    blocks = dict(formula) if isinstance(formula, Mapping) else {"": formula}
    for name, value in {"data": data, **table}.items():
        if value is not None:
            raise InputError(f"With blocks of observations, {name}= belongs to each block.")
    if not blocks or not all(
        isinstance(k, str) and isinstance(b, ObservationBlock) for k, b in blocks.items()
    ):
        raise InputError(
            "A joint model is a dict such as {'oral': Observations(...), 'lung': ...}."
        )
    if missing != "refuse":
        return {
            k: replace(b, missing=missing) if isinstance(b, Observations) else b
            for k, b in blocks.items()
        }
    return blocks
