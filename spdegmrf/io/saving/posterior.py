"""The section "posterior": a design over θ with a Gaussian approximation at each point, or draws.

A Gaussian approximation is stored as its mean and its site parameters. Its precision is
Q(θ) + AᵀWA, where W holds the sites' weights, so one factorisation gives back its covariance.
"""

import numpy as np

from spdegmrf import linalg
from spdegmrf._types import Floats
from spdegmrf.inference.calibration import calibrated
from spdegmrf.inference.contract import Posterior
from spdegmrf.inference.hyper.importance import ImportanceSample
from spdegmrf.inference.hyper.integration import Integration
from spdegmrf.inference.latent.conditional import Conditional, Pending, Sites
from spdegmrf.inference.latent.groups import SCORES, Groups
from spdegmrf.inference.mcmc.convergence import Convergence
from spdegmrf.inference.mcmc.posterior import SampledPosterior
from spdegmrf.inference.parallel.workers import Workers
from spdegmrf.inference.posterior import NestedPosterior
from spdegmrf.inference.system.contract import System
from spdegmrf.io.saving.sections import Entries, Section

APPROXIMATIONS = "exact", "propagation", "laplace"


def write_posterior(posterior: Posterior) -> Entries:
    model = posterior.model
    order = {
        "hyperparameters": tuple(hyper.name for hyper in model.hypers),
        "theta": tuple(hyper.name for hyper in model.free_hypers),
        "nodes": {name: part.field.size for name, part in model.components.items()},
    }
    if isinstance(posterior, SampledPosterior):
        return {"order": order, "chains": _write_chains(posterior)}
    assert isinstance(posterior, NestedPosterior)
    return {"order": order, "nested": _write_nested(posterior)}


def latent_size(posterior: Section) -> int:
    """How many latent nodes the stored arrays have."""
    if posterior.has("chains"):
        x = posterior.section("chains").array("latent", "f", None, None, None)
        return x.shape[2] if x.size else 0
    points = posterior.section("nested").sections("points")
    return len(points[0].array("mean", "f", None)) if points else 0


def is_exact(posterior: Section) -> bool:
    """Whether it was made by an exact solver, and so must be given one."""
    if posterior.has("chains"):
        return True
    nested = posterior.section("nested")
    return not nested.has("exact_solver") or nested.flag("exact_solver")


def read_posterior(posterior: Section, system: System, workers: Workers) -> Posterior:
    """The posterior of this system's model. A nested one must then be `factorised`."""
    if posterior.has("chains"):
        return _read_chains(posterior.section("chains"), system, workers)
    return _read_nested(posterior.section("nested"), system, workers)


def factorised(posterior: Posterior) -> Posterior:
    """A posterior that was read, with the covariances that a file leaves out."""
    if not isinstance(posterior, NestedPosterior):
        return posterior
    system, count = posterior.system, len(posterior.integration.points)
    needed = system.cost.memory + count * system.cost.covariance
    linalg.require_memory(needed, "This saved fit")
    return posterior.on(calibrated(system, posterior.integration, posterior.workers.count))


def mixture(posterior: Posterior) -> tuple[Floats, list[Floats], Floats]:
    """The stored points or draws: every hyperparameter's value, x or its mean, and the weights."""
    if isinstance(posterior, SampledPosterior):
        draws = posterior.draws
        return draws.values, list(draws.x), np.full(len(draws.x), 1 / len(draws.x))
    assert isinstance(posterior, NestedPosterior)
    points = posterior.integration.points
    values = posterior.model.values(np.array([point.theta for point in points]))
    return values, [point.mean for point in points], posterior.integration.weights


# Nested approximations


def _write_nested(posterior: NestedPosterior) -> Entries:
    integration, sample = posterior.integration, posterior.integration.sample
    return {
        "approximation": posterior.approximation,
        "exact_solver": posterior.system.exact,
        "design": integration.design,
        "points": tuple(map(_write_point, integration.points)),
        "weights": integration.weights,
        "sample": {"theta": sample.theta, "weights": sample.weights},
        "log_marginal_likelihood": float(sample.log_normaliser),
        "evaluations": int(integration.evaluated),
        "failed_mass": float(integration.failed),
        "error": float(integration.error),
        "modes": int(integration.modes),
        "omitted_modes": int(integration.omitted),
        "unsettled": integration.unsettled,
    }


def _read_nested(nested: Section, system: System, workers: Workers) -> NestedPosterior:
    points = tuple(_read_point(point, system) for point in nested.sections("points"))
    if len({_grouping(point.sites.groups) for point in points}) > 1:
        raise nested.wrong("points", "a list of points that group their rows alike")
    sample = nested.section("sample")
    theta = sample.floats("theta", None, len(system.model.free))
    integration = Integration(
        points=points,
        weights=nested.weights("weights", len(points)),
        sample=ImportanceSample(
            theta, sample.weights("weights", len(theta)), nested.number("log_marginal_likelihood")
        ),
        design=nested.of("design", str),
        evaluated=nested.count("evaluations"),
        failed=nested.number("failed_mass"),
        error=nested.number("error"),
        modes=nested.count("modes"),
        omitted=nested.count("omitted_modes") if nested.has("omitted_modes") else 0,
        unsettled=nested.count("unsettled") if nested.has("unsettled") else None,
    )
    if integration.unsettled not in (None, *range(len(system.model.free))):
        raise nested.wrong("unsettled", "the position of a free hyperparameter")
    approximation = nested.choice("approximation", APPROXIMATIONS)
    return NestedPosterior(system, integration, approximation, workers)


def _write_point(point: Conditional) -> Entries:
    sites = point.sites
    return {
        "theta": point.theta,
        "log_density": float(point.value),
        "gradient": point.gradient,
        "mean": point.mean,
        "linearised_at": point.linearised_at,
        "sites": {
            "centre": sites.centre,
            "gradient": sites.gradient,
            "weight": sites.weight,
            "skewness": sites.skewness,
        },
        "groups": None if sites.groups is None else _write_groups(sites.groups),
        "iterations": int(point.iterations),
        "residual": float(point.residual),
    }


def _read_point(point: Section, system: System) -> Conditional:
    model, sites = system.model, point.section("sites")
    rows = len(system.rows.indptr) - 1
    names = ("centre", "gradient", "weight", "skewness")
    centre, gradient, weight, skewness = (sites.floats(name, rows) for name in names)
    groups = _read_groups(point.section("groups"), rows) if point.has("groups") else None
    return Conditional(
        theta=point.floats("theta", len(model.free)),
        value=point.number("log_density"),
        gradient=point.floats("gradient", len(model.free), finite=False),
        mean=point.floats("mean", model.size),
        linearised_at=point.floats("linearised_at", model.size),
        sites=Sites(centre, gradient, weight, skewness, groups=groups),
        covariance=Pending(),
        iterations=point.count("iterations"),
        residual=point.number("residual"),
    )


def _grouping(groups: Groups | None) -> tuple[bytes, bytes] | None:
    return None if groups is None else (groups.rows.tobytes(), groups.starts.tobytes())


def _write_groups(groups: Groups) -> Entries:
    return {
        "rows": groups.rows,
        "sizes": np.diff(groups.starts),
        "correlation": groups.correlation,
        "skewness": groups.skewness,
        "scores": SCORES,
        "quantiles": groups.quantiles,
    }


def _read_groups(groups: Section, count: int) -> Groups:
    sizes = groups.integers("sizes", None, 1, count)
    rows = groups.integers("rows", int(sizes.sum()), 0, count - 1)
    if not 0 < len(np.unique(rows)) == len(rows):
        raise groups.wrong("rows", "a list of different rows")
    scores = groups.floats("scores", None)
    quantiles = groups.floats("quantiles", len(scores), len(sizes))
    return Groups(
        rows=rows,
        starts=np.cumsum([0, *sizes]),
        correlation=groups.floats("correlation", len(rows)),
        skewness=groups.floats("skewness", len(sizes)),
        quantiles=np.transpose([np.interp(SCORES, scores, own) for own in quantiles.T]),
    )


# Markov chains


def _write_chains(posterior: SampledPosterior) -> Entries:
    return {
        "hyperparameters": posterior.hyper_chains,
        "latent": posterior.x,
        "thinning": int(posterior.stride),
        "log_likelihood": posterior.log_likelihood,
        "log_marginal_likelihood": float(posterior.nested_log_marginal_likelihood),
        "convergence": write_convergence(posterior.convergence),
    }


def _read_chains(chains: Section, system: System, workers: Workers) -> SampledPosterior:
    values = chains.floats("hyperparameters", None, None, len(system.model.hypers), finite=False)
    (count, draws), stride = values.shape[:2], chains.count("thinning", 1)
    return SampledPosterior(
        system=system,
        hyper_chains=values,
        x=chains.floats("latent", count, len(range(0, draws, stride)), system.model.size),
        stride=stride,
        log_likelihood=chains.floats("log_likelihood", count, draws, finite=False),
        convergence=read_convergence(chains.section("convergence")),
        nested_log_marginal_likelihood=chains.number("log_marginal_likelihood"),
        workers=workers,
    )


def write_convergence(convergence: Convergence) -> Entries:
    return {
        "names": convergence.names,
        "r_hat": convergence.r_hat,
        "ess_bulk": convergence.ess_bulk,
        "ess_tail": convergence.ess_tail,
        "sampler": convergence.sampler,
        "acceptance": {move: float(rate) for move, rate in convergence.acceptance.items()},
        "chains": int(convergence.chains),
        "draws": int(convergence.draws),
        "interrupted": bool(convergence.interrupted),
        "drifting": convergence.drifting,
        "problems": convergence.problems,
    }


def read_convergence(convergence: Section) -> Convergence:
    names, acceptance = convergence.texts("names"), convergence.section("acceptance")
    if not names:
        raise convergence.wrong("names", "a list of what was diagnosed")
    return Convergence(
        names=names,
        r_hat=convergence.floats("r_hat", len(names), finite=False),
        ess_bulk=convergence.floats("ess_bulk", len(names), finite=False),
        ess_tail=convergence.floats("ess_tail", len(names), finite=False),
        sampler=convergence.of("sampler", str),
        acceptance={move: acceptance.number(move) for move in acceptance.names()},
        chains=convergence.count("chains", 1),
        draws=convergence.count("draws", 1),
        interrupted=convergence.flag("interrupted"),
        drifting=convergence.texts("drifting"),
        problems=convergence.texts("problems"),
    )
