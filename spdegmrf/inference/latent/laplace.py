"""The Laplace approximation to p(y | θ), with its exact gradient."""

import numpy as np

from spdegmrf._types import Floats
from spdegmrf.inference.latent.conditional import (
    FOR_A_MEAN,
    Conditional,
    Sites,
    normaliser,
    theta_gradient,
)
from spdegmrf.inference.latent.newton import find_mode
from spdegmrf.inference.system.contract import Workspace


def laplace(
    workspace: Workspace, theta: Floats, start: Floats | None = None, tolerance: float = 1e-6
) -> Conditional:
    """log p(θ) + log p(y | x̂) − ½x̂ᵀQx̂ + ½ log|Q| − ½ log|H| (Rue, Martino & Chopin 2009).

    The gradient costs one selected inverse and one solve (Kristensen et al. 2016). With
    v = diag(AΣAᵀ) and s = ΣAᵀ(½ v ⊙ ℓ‴), the part that comes through Q is

        ½ ∂log|Q| − ½ tr((Σ + x̂x̂ᵀ + sx̂ᵀ + x̂sᵀ) ∂Q),

    and the part through the likelihood is the derivative of ℓ − ½ wᵀv + gᵀAs. The same s is the
    first-order distance from the mode to the mean.
    """
    system = workspace.system
    likelihood, rows = system.likelihood, system.rows
    values = system.model.values(theta)
    Q = system.precision(values)
    mode = find_mode(workspace, values, Q, start, tolerance)
    at, expansion = mode.at, mode.expansion

    covariance = workspace.covariance()
    variance = system.row_variances(workspace, covariance, at.entries)[0]
    x = at.x + mode.step
    s, gain, skewness = np.zeros(len(x)), 0.0, expansion.third
    U = V = x.reshape(-1, 1)
    if not likelihood.quadratic:
        force = likelihood.skew_force(at.entries, at.eta, expansion, covariance, variance)
        force = rows.transposed_times(at.entries, force)
        s = workspace.solve(force, FOR_A_MEAN)
        gain = 0.5 * mode.decrement + float(force @ mode.step)
        skewness = expansion.third * variance * np.sqrt(np.abs(variance))
        U, V = np.column_stack([x, s]), np.column_stack([x + s, x])

    def through_likelihood(values: Floats, moves_rows: bool) -> Floats:
        entries, eta = likelihood.linearise(likelihood.entries(values), x)
        v = covariance.variances(rows, entries) if moves_rows else variance
        total, g, w, _ = likelihood.expand(values, eta)
        moved = 0.0 if likelihood.quadratic else g * rows.times(entries, s)
        return np.concatenate([moved - 0.5 * w * v, [total]])

    constant, gradient, slopes = normaliser(system, theta, values)
    slopes += system.prior_gradient(values, covariance, U, V)
    gradient += theta_gradient(system, theta, slopes, through_likelihood)
    value = constant + at.objective - 0.5 * workspace.logdet + gain
    sites = Sites(at.eta, expansion.gradient, mode.weight, skewness)
    mean = at.x if likelihood.quadratic else x + s
    return Conditional(theta, value, gradient, mean, at.x, sites, covariance, mode.factorisations)
