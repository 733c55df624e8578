"""What an approximation to p(x | θ, y) leaves behind, whichever method made it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from spdegmrf import linalg
from spdegmrf._types import Floats, Ints
from spdegmrf.inference.latent.groups import Groups
from spdegmrf.inference.system.contract import System, Within, Workspace
from spdegmrf.inference.system.rows import Covariance, Filled, Rows

#: The step of a central difference in θ: near the cube root of rounding error, which is best.
_STEP = 2e-5
#: How far an iterative solve for a mean may be off. A log density is off by half its square.
FOR_A_MEAN = Within(sds=0.05)
#: A predictor with no more variance than this is a constant. Its cube is still a normal number.
NO_VARIANCE = 1e-100


@dataclass(frozen=True)
class Sites:
    """Each row's Gaussian stand-in for its log likelihood: g(η − r) − ½w(η − r)².

    Attributes:
        centre, gradient, weight: r, g and w.
        skewness: that of η with the true likelihood put back; zero for a row in a group.
        rules: which quadrature rule each run of rows needed.
        groups: the rows that propagation takes together.
    """

    centre: Floats
    gradient: Floats
    weight: Floats
    skewness: Floats
    rules: tuple[int, ...] = ()
    groups: Groups | None = None


@dataclass(frozen=True)
class Start:
    """Where to begin at a new θ: an x for Newton's method, and sites for propagation.

    `laxity` loosens the tolerance, for a θ that will have little weight. `carry` takes a
    neighbour's sites to this θ. It waits until they are needed, as they can be large.
    """

    linearised_at: Floats
    near: Sites
    laxity: float = 1.0
    carry: Callable[[Sites], Sites] | None = None

    @property
    def sites(self) -> Sites:
        return self.near if self.carry is None else self.carry(self.near)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.linearised_at, self.sites, self.laxity)


class Pending:
    """Stands for a `Covariance` that is yet to be worked out from its point's sites."""

    def diagonal(self) -> Floats:
        raise NotImplementedError

    def variances(self, rows: Rows, entries: Floats) -> Floats:
        raise NotImplementedError

    def between(self, first: Filled, second: Filled, i: Ints, j: Ints) -> Floats:
        raise NotImplementedError


@dataclass(frozen=True)
class Conditional:
    """The approximation at one θ.

    Attributes:
        theta: the free hyperparameters.
        value: log p(y | θ) + log p(θ).
        gradient: its gradient in θ.
        mean: the mean of x.
        linearised_at: the x at which the rows were linearised.
        sites: the weights that give the covariance, and a start for a nearby θ.
        covariance: the covariance of x.
        iterations: Newton steps or sweeps spent.
        residual: how far from converged it stopped, in multiples of the tolerance.
    """

    theta: Floats
    value: float
    gradient: Floats
    mean: Floats
    linearised_at: Floats
    sites: Sites
    covariance: Covariance
    iterations: int
    residual: float = 0.0

    @property
    def start(self) -> Start:
        return Start(self.linearised_at, self.sites)


@contextmanager
def factorised(
    system: System, point: Conditional, threads: int = 1
) -> Iterator[tuple[Workspace, Floats, Floats]]:
    """The Gaussian of an approximation, with the values of Q and of the rows there."""
    values, likelihood = system.model.values(point.theta), system.likelihood
    Q, entries = system.precision(values), likelihood.entries(values)
    if likelihood.aggregated:
        entries = likelihood.linearise(entries, point.linearised_at)[0]
    with linalg.blas_threads(1), system.workspace(threads) as workspace:
        workspace.update(Q, entries, point.sites.weight)
        yield workspace, Q, entries


def theta_gradient(
    system: System,
    theta: Floats,
    through_prior: Floats,
    through_likelihood: Callable[[Floats, bool], Floats],
) -> Floats:
    """A gradient in θ from its two parts.

    `through_prior` is a gradient in the values. `through_likelihood(values, moves_rows)` is a
    closed form in which the mean and the covariance are held fixed, so differencing it needs no
    factorisation and is accurate to about ten digits; it returns a term for each row.
    """
    model = system.model
    gradient = through_prior[model.free] * model.slopes(theta)
    for j in system.likelihood.thetas:
        shift = _STEP * np.eye(len(theta))[j]
        moves_rows = model.free[j] in system.likelihood.scales
        up = through_likelihood(model.values(theta + shift), moves_rows)
        down = through_likelihood(model.values(theta - shift), moves_rows)
        gradient[j] += (up - down).sum() / (2 * _STEP)
    return gradient


def normaliser(system: System, theta: Floats, values: Floats) -> tuple[float, Floats, Floats]:
    """log p(θ) + ½ log|Q|, the gradient of the first in θ, and of the second in the values."""
    model = system.model
    logdet, slopes = model.logdet(values, gradient=True)
    log_prior, prior_gradient = model.log_hyperprior(theta)
    constant = 0.5 * model.flat * np.log(2 * np.pi)
    return log_prior + 0.5 * logdet + constant, prior_gradient, 0.5 * slopes
