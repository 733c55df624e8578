"""A survey like Steinsland's (2003): 399 binary outcomes in 156 cells of a 150 × 210 lattice.

The field has 24 neighbours, fitted to the correlation exp(−3u/r). The data are simulated with an
intercept of 0.35, r = 20 and a precision τ = 1. The first table has the one-block sampler's
acceptance rate at fixed hyperparameters, with hers in brackets; the second has the speed of whole
samplers, which was 11 iterations a minute for hers.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import spdegmrf as sg
from spdegmrf.inference.mcmc import sample_posterior
from spdegmrf.inference.mcmc.approximation import Target
from spdegmrf.inference.mcmc.blocks import at_mode
from spdegmrf.inference.mcmc.guide import Guide
from spdegmrf.inference.mcmc.kernel import Problem
from spdegmrf.inference.system.direct import DirectWorkspace
from spdegmrf.model.term import Context

INTERCEPT, PRECISIONS = 0.35, (0.1, 1, 10, 100)
HERS = {
    0.2: (0.016, 0.653, 0.983, 1.0),
    10: (0.070, 0.726, 0.976, 1.0),
    100: (0.400, 0.900, 0.984, 0.999),
}


def term(lattice, **hypers):
    return sg.LatticeFitted(lattice, coords=("x", "y"), **hypers)


def survey(lattice, rng):
    """Cells are chosen where people live, mostly in four towns. Each has at least one outcome."""
    centres = lattice.cells().get_coordinates()
    towns = centres.to_numpy()[rng.choice(lattice.size, 4)]
    squares = ((centres.to_numpy()[:, None] - towns) ** 2).sum(axis=2)
    people = 0.005 + np.exp(-squares / (2 * 6**2)).sum(axis=1)
    cells = rng.choice(lattice.size, 156, replace=False, p=people / people.sum())
    rows = np.append(cells, rng.choice(cells, 399 - 156))
    data = centres.iloc[rows].reset_index(drop=True)
    field = term(lattice, range=20.0, sigma=1.0).prepare(Context((data,))).field()
    u = sg.GMRF(field.matrix([20.0, 1.0])).sample(1, seed=1)[0]
    return pd.DataFrame(data).assign(pos=rng.binomial(1, expit(INTERCEPT + u[rows])), b=INTERCEPT)


def acceptance(data, field, draws):
    """The mean of min(1, w′/w) over all pairs of a draw from the posterior and a proposal.

    It is the long-run rate of a one-block chain, which a short one that seldom moves cannot show.
    """
    nested = sg.fit(
        "pos ~ 0 + offset(b)", data, family="binomial", terms={"u": field}
    ).state.posterior
    exact = sample_posterior(nested, sg.MCMC(chains=1, draws=draws, warmup=25), 1).draws.x
    problem = Problem(nested.system, Guide.of(nested), sg.MCMC(sampler="one_block"))
    target, workspace = Target(nested.system), DirectWorkspace(nested.system)
    q = at_mode(problem, slice(None))(target, workspace, target.hypers(np.empty(0)))
    noise = np.random.default_rng(0).standard_normal((workspace.noise_size, draws))

    def log_weights(deltas):
        rows = map(q.rows, deltas)
        return np.array([q.log_weight(u, q.log_likelihood(u)) for u in rows])

    log_ratios = log_weights(workspace.colour(noise).T)[:, None] - log_weights(exact - q.mean)
    return np.exp(np.minimum(log_ratios, 0)).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--quick", action="store_true", help="short runs, and one range")
    quick = parser.parse_args().quick
    warnings.simplefilter("ignore", sg.SpdegmrfWarning)
    lattice = sg.Lattice((150, 210))
    data = survey(lattice, np.random.default_rng(0))

    print("| Range | " + " | ".join(f"τ = {tau}" for tau in PRECISIONS) + " |\n" + "|---" * 5 + "|")
    for r in [10] if quick else HERS:
        fields = [term(lattice, range=float(r), sigma=tau**-0.5) for tau in PRECISIONS]
        rates = [acceptance(data, field, 50 if quick else 200) for field in fields]
        cells = [f"{ours:.3f} ({hers:.3f})" for ours, hers in zip(rates, HERS[r], strict=True)]
        print(f"| {r} | " + " | ".join(cells) + " |", flush=True)

    print("\n| Sampler | Iterations a minute | Times hers | Smallest ESS per iteration |")
    print("|---" * 4 + "|")
    nested = sg.fit("pos ~ 1", data, family="binomial", terms={"u": term(lattice)}, threads=1)
    for sampler in ("one_block", "whitened"):
        draws, warmup = (20, 0) if quick else (200, 25)
        settings = sg.MCMC(sampler=sampler, chains=1, draws=draws, warmup=warmup)
        started = time.process_time()
        found = sample_posterior(nested.state.posterior, settings, 1).convergence
        rate = 60 * (draws + warmup) / (time.process_time() - started)
        print(f"| {sampler} | {rate:.0f} | {rate / 11:.0f} | {found.ess_bulk.min() / draws:.2f} |")


if __name__ == "__main__":
    main()
