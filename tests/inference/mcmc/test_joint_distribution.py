"""Geweke's (2004) test: a chain that alternates with fresh data must keep the joint distribution.

The guide is made from the first data and never updated, so the approximation is poor throughout.
Each sampler is also run with its acceptance ratio broken, to show that the test can fail.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri, stdtr

import spdegmrf as sg
from spdegmrf.inference.inla import approximate
from spdegmrf.inference.mcmc import mixing, proposals
from spdegmrf.inference.mcmc.approximation import GaussianApproximation, Target
from spdegmrf.inference.mcmc.guide import Guide
from spdegmrf.inference.mcmc.kernel import Problem
from spdegmrf.inference.mcmc.mixture import TMixture
from spdegmrf.inference.mcmc.running import KERNELS
from spdegmrf.inference.mcmc.tuning import Metropolis, Tuning
from spdegmrf.inference.parallel.workers import Workers
from spdegmrf.inference.system.direct import DirectSystem
from spdegmrf.model.latent import Aggregation
from spdegmrf.model.preparation import assemble
from spdegmrf.model.term import Context

SIGMA, DF = sg.priors.LogNormal(0.7, 0.4), sg.priors.LogNormal(4.0, 0.5)
NOISE = sg.priors.LogNormal(1.5, 0.4)
DATA = pd.DataFrame({"t": [0, 1, 2, 3, 3, 1], "y": [1.0, 0, 2, 1, 0, 1], "n": [2, 1, 3, 2, 1, 2]})
LIMIT = 4.0


def latent(case):
    walk = (sg.RobustRW1 if case == "robust" else sg.RW1)("t", sigma=SIGMA)
    family = {
        "logit": sg.families.Binomial(),
        "probit": sg.families.Binomial("probit"),
        "student": sg.families.StudentT(NOISE, DF),
        "laplace": sg.families.Laplace(NOISE),
        "robust": sg.families.Gaussian(NOISE),
    }.get(case, "poisson")
    trials = "n" if case in ("logit", "probit") else None
    blocks = {"": sg.Observations("y ~ 1", DATA, family=family, trials=trials, terms={"w": walk})}
    if case == "joint":
        scaled = {"w": sg.Scaled(walk, scale=sg.priors.LogNormal(1.0, 0.3))}
        other = sg.Observations("y ~ 0", DATA, family=sg.families.Gaussian(1.5), terms=scaled)
        blocks = {"a": blocks[""], "b": other}
    model = assemble(blocks, Context(()), None, sg.priors.Normal(0, 0.5)).latent
    if case == "pooled":
        aggregation = Aggregation(np.array([0, 3, 4, 6]), np.log([0.5, 0.3, 0.4, 1.0, 0.7, 0.6]))
        block = model.blocks[0]
        model = replace(
            model,
            blocks=[
                replace(block, aggregation=aggregation, response=block.response.take([0, 2, 3]))
            ],
        )
    return model


def observed_predictors(block, values, x):
    eta = block.projection.at(values) @ x + block.projection.offset
    return eta if block.aggregation is None else block.aggregation.aggregate(eta)[0]


def normal_scores(model, values, x, case, rng):
    """Groups of quantities that are independent N(0, 1) under the joint distribution."""
    for k in model.free:
        prior = model.hypers[k].prior
        yield np.log([values[k] / prior.median]) / prior.sd
    for name, part in model.components.items():
        Q, own = part.field.precision.values(values[part.params]), x[part.nodes]
        steps = np.diff(own) * np.sqrt(-Q[1::2]) if name == "w" else own * np.sqrt(Q)
        yield ndtri(stdtr(3.0, steps)) if case == "robust" and name == "w" else steps
    for block in model.blocks:
        given = observed_predictors(block, values, x), values[block.params]
        below = at_most = block.family.cdf(block.response, *given)
        if block.family.discrete:
            below = block.family.cdf(replace(block.response, y=block.response.y - 1), *given)
        yield ndtri(np.clip(rng.uniform(below, at_most), 1e-12, 1 - 1e-12))


def largest_z(case, iterations=700, **settings):
    model, rng = latent(case), np.random.default_rng(1)
    model = replace(
        model,
        blocks=[
            replace(b, response=replace(b.response, y=b.response.y.copy())) for b in model.blocks
        ],
    )
    nested = approximate(DirectSystem(model), Workers(1))
    guide = Guide.of(nested)
    if settings["sampler"] == "independence":
        # It cannot reach tails that its proposal lacks, so its quadratics are flattened.
        weaker = np.where(np.arange(len(guide.central)) < guide.size, 1.0, 0.1)
        guide = replace(guide, central=weaker * guide.central, patterns=weaker * guide.patterns)
    problem = Problem(nested.system, guide, sg.MCMC(**settings))
    sample, target = nested.integration.sample, Target(nested.system)
    density = TMixture.single(sample.mean + 0.2, sample.covariance)
    density = density.mixed(TMixture.single(sample.mean - 0.3, 0.3 * sample.covariance), 0.3)
    metropolis = Metropolis(Tuning(density, 0.7, sample.covariance, {}, np.empty(0)), rng)
    theta, x, rows = sample.mean, nested.integration.points[0].mean, []
    with np.errstate(all="ignore"):
        for _ in range(iterations):
            values = target.hypers(theta).values
            for block in model.blocks:
                given = observed_predictors(block, values, x), values[block.params]
                block.response.y[:] = block.family.draw(block.response, *given, rng)
            kernel = KERNELS[problem.settings.sampler](problem, metropolis, theta, x)
            kernel.step()
            kernel.step()
            theta, x = kernel.hypers.theta, kernel.x
            scores = list(normal_scores(model, kernel.hypers.values, x, case, rng))
            rows.append(
                [z.mean() for z in scores] + [np.abs(z).mean() - np.sqrt(2 / np.pi) for z in scores]
            )
    series = np.array(rows).T[:, None]
    errors = series.std(axis=(1, 2)) / np.sqrt(mixing.effective_size(mixing.halves(series)))
    return np.abs(series.mean(axis=(1, 2)) / errors).max()


@pytest.mark.parametrize(
    ("case", "settings"),
    [
        ("poisson", dict(sampler="whitened")),
        ("joint", dict(sampler="whitened")),
        ("pooled", dict(sampler="whitened")),
        ("robust", dict(sampler="whitened")),
        ("laplace", dict(sampler="whitened")),
        ("poisson", dict(sampler="one_block")),
        ("logit", dict(sampler="one_block", expansion="three_point", precision_factor=4.0)),
        ("joint", dict(sampler="sub_blocks")),
        ("logit", dict(sampler="independence")),
        ("poisson", dict(sampler="independence")),
        ("probit", dict(sampler="auxiliary")),
        ("logit", dict(sampler="auxiliary")),
        ("student", dict(sampler="auxiliary")),
        ("laplace", dict(sampler="auxiliary")),
        ("robust", dict(sampler="auxiliary")),
    ],
    ids=lambda given: given if isinstance(given, str) else "-".join(map(str, given.values())),
)
def test_the_joint_distribution_is_kept(case, settings):
    assert largest_z(case, **settings) < LIMIT


def without_ratio(proposal):
    return lambda self, theta: (*proposal(self, theta)[:2], 0.0)


@pytest.mark.parametrize(
    ("case", "sampler", "kind"),
    [
        ("poisson", "whitened", proposals.Independent),
        ("logit", "independence", proposals.Independent),
        ("probit", "auxiliary", proposals.Independent),
        ("poisson", "one_block", proposals.LogWalk),
        ("poisson", "sub_blocks", proposals.LogWalk),
    ],
)
def test_it_fails_without_the_proposal_ratio(case, sampler, kind, monkeypatch):
    monkeypatch.setattr(kind, "__call__", without_ratio(kind.__call__))
    assert largest_z(case, sampler=sampler) > LIMIT


@pytest.mark.parametrize(("case", "sampler"), [("poisson", "whitened"), ("logit", "independence")])
def test_it_fails_if_the_approximation_is_taken_for_exact(case, sampler, monkeypatch):
    monkeypatch.setattr(GaussianApproximation, "log_weight", lambda self, u, total: self.constant)
    assert largest_z(case, sampler=sampler) > LIMIT
