"""Each refinement earns its place: without it a reference case is less accurate, or costs more.

Those that need a harder posterior are tested beside their modules: the shapes of θ's posterior and
its other modes in `hyper/`, groups of rows in `latent/`, and the widening in `marginals/`.
"""

import numpy as np
import pandas as pd
import pytest

from spdegmrf.inference.hyper import mixture_reduction, surrogate, warm_start
from spdegmrf.inference.latent import ep, ep_correction, newton
from spdegmrf.inference.marginals import skewness
from tests import reference
from tests.fits import quietly


def no_skewness(self, A, cumulants, sd):
    return skewness.Shapes.gaussian(len(sd))


#: For each refinement, what switches it off.
WITHOUT = {
    "pair correction": (ep_correction.PairCorrection, "__call__", lambda self, point: point),
    "skewness": (skewness.Skewness, "shapes", no_skewness),
    "learnt warp": (surrogate.Surrogate, "learnt", lambda self, steps: self),
    "lax tolerance": (warm_start, "_MOST_LAX", 1.0),
    "extrapolated starts": (warm_start.WarmStarts, "at", lambda self, theta, near: near.start),
    "reused factors": (newton, "_FAST", np.inf),
    "mixture reduction": (mixture_reduction, "_MOST_COST", -1.0),
}


def with_and_without(name, folder, monkeypatch):
    arguments = reference.arguments(folder)
    yield quietly(**arguments)
    monkeypatch.setattr(*WITHOUT[name])
    yield quietly(**arguments)


@pytest.mark.parametrize(
    ("name", "case"),
    [
        ("pair correction", "bacteria"),
        ("skewness", "bacteria"),
    ],
)
def test_it_brings_a_fit_nearer_to_nuts(shared, name, case, monkeypatch):
    folder = shared / "reference" / case
    better, worse = (
        reference.errors(reference.results(fit), folder / "mcmc.csv").max(axis=None)
        for fit in with_and_without(name, folder, monkeypatch)
    )
    assert worse > better + 0.02


@pytest.mark.parametrize(
    ("name", "case", "cost"),
    [
        ("learnt warp", "rongelap", "factorisations"),
        ("lax tolerance", "germany_larynx", "factorisations"),
        ("extrapolated starts", "epil", "factorisations"),
        ("reused factors", "bacteria", "factorisations"),
        ("mixture reduction", "rongelap", "points"),
    ],
)
def test_it_saves_work(shared, name, case, cost, monkeypatch):
    fits = with_and_without(name, shared / "reference" / case, monkeypatch)
    less, more = (getattr(fit.diagnostics, cost) for fit in fits)
    assert less < 0.95 * more


def test_shorter_steps_settle_sites_that_overshoot_together(monkeypatch):
    t = np.arange(200)
    data = pd.DataFrame({"t": t // 4, "y": np.random.default_rng(0).poisson(np.exp(2 - t / 12))})
    damped = quietly("y ~ rw2(t, sigma=6.0)", data, family="poisson").diagnostics
    monkeypatch.setattr(ep, "_STALLING", np.inf)
    undamped = quietly("y ~ rw2(t, sigma=6.0)", data, family="poisson").diagnostics
    assert damped.converged and damped.factorisations < undamped.factorisations / 2
