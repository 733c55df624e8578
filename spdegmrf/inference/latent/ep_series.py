"""Tilted moments by a short series, for rows whose likelihood is nearly their site.

In units z of a row's marginal, the log of its likelihood over its site is Σ hⱼHeⱼ(z)/j!, and five
nodes give h₀ to h₄. The terms up to h₂ make a Gaussian, exactly. The other two are taken to second
order: with f(t) their mean when that Gaussian is moved by t sds, they add

    f(t) + ½ Σⱼ f⁽ʲ⁾(t)² / j!

to its cumulant generating function. What is left out is of third order. Within `_LIMITS` it is
below 3·10⁻⁴ in the log normaliser, 10⁻³ in the mean, 3·10⁻³ in the variance and 10⁻² in the
skewness, and that only where every coefficient is at its limit.
"""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander

from spdegmrf._types import Floats
from spdegmrf.inference.latent.ep_moments import Run, Tilted
from spdegmrf.linalg.jit import kernel

#: Stands for the series among the levels of quadrature, as the one before the first.
SERIES = -1
#: The largest |h₁|, |h₂|, |h₃| and |h₄| that the series is trusted with.
_LIMITS = 0.25, 0.15, 0.08, 0.015

_NODES, _WEIGHTS = hermegauss(5)
_WEIGHTS /= _WEIGHTS.sum()
_TO_HERMITE = np.ascontiguousarray(hermevander(_NODES, 4).T * _WEIGHTS)

#: The log normaliser, and the standardised mean, variance and skewness.
Moments = tuple[Floats, Floats, Floats, Floats]


@kernel
def _at_nodes(m: Floats, s: Floats) -> Floats:
    eta = np.empty((len(_NODES), len(m)))
    for k in range(len(_NODES)):
        for i in range(len(m)):
            eta[k, i] = m[i] + _NODES[k] * s[i]
    return eta


# h0 to h4: the log likelihood's Hermite coefficients, of which the first four become the
# `Moments`. Returns how many rows lie within the limits.
@kernel(fastmath={"contract"})
def _sum_series(
    h0: Floats, h1: Floats, h2: Floats, h3: Floats, h4: Floats, s: Floats, g: Floats, w: Floats
) -> int:
    trusted = 0
    for i in range(len(s)):
        share = w[i] * s[i] * s[i]
        a, b, c, d = h1[i] - g[i] * s[i], h2[i] + share, h3[i], h4[i]
        near = (abs(a) <= _LIMITS[0]) & (abs(b) <= _LIMITS[1])
        trusted += near & (abs(c) <= _LIMITS[2]) & (abs(d) <= _LIMITS[3])
        variance, u = 1 / (1 - b), b / (2 - b)
        sd, mean, extra, uu = np.sqrt(variance), a * variance, b * variance, u * u
        log_sd = u * (1 + uu * (1 / 3 + uu * (1 / 5 + uu * (1 / 7))))
        # The means of He₂, He₃ and He₄ under that Gaussian, and then f's derivatives at 0.
        e2 = mean * mean + extra
        e3 = mean * (e2 + 2 * extra)
        e4 = mean * e3 + 3 * extra * e2
        f0, f1 = c * e3 * (1 / 6) + d * e4 * (1 / 24), sd * (0.5 * c * e2 + d * e3 * (1 / 6))
        f2, f3 = variance * (c * mean + 0.5 * d * e2), variance * sd * (c + d * mean)
        f4 = variance * variance * d
        k0 = f0 + 0.5 * f1 * f1 + 0.25 * f2 * f2 + f3 * f3 * (1 / 12) + f4 * f4 * (1 / 48)
        k1 = f1 + f1 * f2 + 0.5 * f2 * f3 + f3 * f4 * (1 / 6)
        k2 = f2 + f2 * f2 + f1 * f3 + 0.5 * (f3 * f3 + f2 * f4) + f4 * f4 * (1 / 6)
        k3 = f3 + 3 * f2 * f3 + f1 * f4 + 1.5 * f3 * f4
        h0[i] += 0.5 * (share - b + a * mean) + log_sd + k0
        h1[i], h2[i], h3[i] = mean + sd * k1, variance * (1 + k2), k3 * (1 - 1.5 * k2)
    return trusted


def expand_tilted(
    run: Run, values: Floats, m: Floats, s: Floats, g: Floats, w: Floats
) -> Moments | None:
    """The moments that `tilt` integrates, or None if the series does not suit every row."""
    if not run.block.smooth:
        return None
    h = _TO_HERMITE @ run.log_likelihood(values, _at_nodes(m, s))
    return (h[0], h[1], h[2], h[3]) if _sum_series(*h, s, g, w) == len(m) else None


def on_series_nodes(
    run: Run, values: Floats, m: Floats, s: Floats, g: Floats, w: Floats, moments: Moments
) -> Tilted:
    """The distributions that have these moments, on the series' nodes, for other expectations."""
    eta, d = _at_nodes(m, s), _NODES[:, None] * s
    logs = run.log_likelihood(values, eta) - d * (g - 0.5 * w * d) - moments[0]
    mass = _WEIGHTS[:, None] * np.exp(logs)
    return Tilted(*moments, SERIES, eta, mass, mass.sum(axis=0))
