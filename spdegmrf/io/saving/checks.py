"""The section "checks": numbers that show whether a model still means what it meant.

Stored nodes make the right map only under the precision, the projections and the links with which
they were fitted, and those come from code: a term of the user's may have been edited since. So a
file holds a few products of each with fixed vectors. No approximation enters into them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats
from spdegmrf.inference.contract import Posterior
from spdegmrf.io.saving.posterior import mixture
from spdegmrf.io.saving.sections import Entries, Section
from spdegmrf.model.assembly import Assembly
from spdegmrf.model.latent import Block, Projection
from spdegmrf.model.precision import Field, Kronecker

#: How far a check value may move, relative to its size. Libraries differ by far less.
TOLERANCE = 1e-3
#: The rounding error that is allowed in a sum, relative to the sizes of its terms.
_ROUNDING = 1e-9
#: A vector is reduced to this many sums. A change in one entry of millions still shows.
_SUMS = 16


class ChangedError(Exception):
    """The model is not the one that was saved. The message says which part differs."""


class Check(NamedTuple):
    """Values, and how far each may move."""

    values: Floats
    slack: Floats


def write_checks(assembly: Assembly, posterior: Posterior) -> Entries:
    with np.errstate(all="ignore"):
        return {name: check.values for name, check in _checks(assembly, posterior)}


def verify(checks: Section, assembly: Assembly, posterior: Posterior) -> None:
    """Raise `ChangedError` unless every stored check comes out the same."""
    waiting = set(checks.names())
    with np.errstate(all="ignore"):
        for name, (values, slack) in _checks(assembly, posterior):
            if name in waiting:
                require_close(name, values, checks.value(name), slack)
                waiting.remove(name)
    if waiting:
        raise ChangedError(min(waiting)[:200])


def require_close(name: str, now: Floats, then: object, slack: Floats) -> None:
    if not isinstance(then, np.ndarray) or then.shape != now.shape:
        raise ChangedError(name)
    undefined = ~np.isfinite(now) & ~np.isfinite(then)
    if not (undefined | (np.isfinite(now) & (np.abs(now - then) <= slack))).all():
        raise ChangedError(name)


def _checks(assembly: Assembly, posterior: Posterior) -> Iterator[tuple[str, Check]]:
    """The checks' names and meanings belong to the file format. New ones may be added."""
    model, (every, latent, _) = posterior.model, mixture(posterior)
    # Two values of θ, and three of x: the fitted one, a smooth one and a rough one.
    values = every[[0, len(every) // 2]]
    x = np.column_stack([latent[0], np.ones(model.size), _irregular(model.size)])
    yield "the hyperparameters", Check(values, TOLERANCE * np.abs(values) + _ROUNDING)
    for name, component in model.components.items():
        field, own, params = component.field, x[component.nodes], values[:, component.params]
        yield f"the precision of {name}", _joined([_precision(field, p, own) for p in params])
        yield f"the constraints of {name}", _constraints(field, own[:, 0])
        if field.unseen_variance is not None:
            variances = np.array([field.unseen_variance(p) for p in params], dtype=float)
            yield f"the new levels of {name}", Check(variances, TOLERANCE * variances)
        if name in assembly.terms:
            yield f"the effects of {name}", _product(assembly.terms[name].effects().matrix, own)
    for part, block in zip(assembly.parts, assembly.blocks, strict=True):
        yield (
            f"the {part.prefix}predictor",
            _predictor(assembly.output_projection(part), values[0], x),
        )
        if block.projection is not assembly.output_projection(part):
            yield f"the {part.prefix}integrand", _predictor(block.projection, values[0], x)
        eta = block.projection.at(values[0]) @ x[:, 0] + block.projection.offset
        eta = eta if block.aggregation is None else block.aggregation.aggregate(eta)[0]
        yield f"the {part.prefix}likelihood", _likelihood(block, eta, values[0, block.params])
        response = block.family.inverse_link(eta)
        yield f"the {part.prefix}link", _sums(response, np.abs(response))


def _irregular(count: int) -> Floats:
    """Numbers from −1 to 1 without a pattern, from integer arithmetic alone."""
    k = np.arange(1, count + 1, dtype=np.uint64)
    return (k * k * np.uint64(2654435761) + k * np.uint64(40503)) % np.uint64(65521) / 32760 - 1


def _sums(vector: Floats, sizes: Floats) -> Check:
    """Irregularly weighted sums over runs of a vector. `sizes` bounds the terms of each entry."""
    runs, weights = np.arange(len(vector)) * _SUMS // max(len(vector), 1), _irregular(len(vector))
    weights += np.where(weights < 0, -1, 1)
    errors = TOLERANCE * np.abs(vector) + _ROUNDING * sizes
    slack = np.sqrt(np.bincount(runs, (weights * errors) ** 2, _SUMS))
    return Check(np.bincount(runs, weights * vector, _SUMS), slack)


def _joined(checks: list[Check]) -> Check:
    return Check(*map(np.concatenate, zip(*checks, strict=True)))


def _product(matrix: sp.sparray, x: Floats) -> Check:
    return _columns(matrix @ x, abs(matrix) @ np.abs(x))


def _columns(vectors: Floats, sizes: Floats) -> Check:
    return _joined([_sums(*pair) for pair in zip(vectors.T, sizes.T, strict=True)])


def _precision(field: Field, params: Floats, x: Floats) -> Check:
    """The `_product` with Q. A Kronecker product is applied one factor at a time."""
    if not isinstance(product := field.precision, Kronecker):
        return _product(field.matrix(params), x)
    cut = len(product.inner.hypers)
    outer, inner = product.outer.matrix(params[cut:]), product.inner.matrix(params[:cut])

    def times(A: sp.csc_array, B: sp.csc_array, X: Floats) -> Floats:
        return np.column_stack([(A @ (v.reshape(A.shape[0], -1) @ B)).ravel() for v in X.T])

    return _columns(times(outer, inner, x), times(abs(outer), abs(inner), np.abs(x)))


def _predictor(projection: Projection, values: Floats, x: Floats) -> Check:
    offset = projection.offset
    return _joined([_product(projection.at(values), x), _sums(offset, np.abs(offset) + 1)])


def _constraints(field: Field, x: Floats) -> Check:
    """How many there are, and the greatest cosine between one of them and the fitted x."""
    C = sp.csr_array((0, field.size) if field.constraints is None else field.constraints)
    lengths = np.sqrt(C.power(2).sum(axis=1) * (x @ x))
    worst = np.max(np.abs(C @ x) / np.maximum(lengths, 1e-300), initial=0.0)
    return Check(np.array([C.shape[0], worst]), np.array([0.0, TOLERANCE]))


def _likelihood(block: Block, eta: Floats, params: Floats) -> Check:
    """The log likelihood less its value at half the predictor, so that no constant counts."""
    here, there = (block.family.log_likelihood(block.response, at, params) for at in (eta, eta / 2))
    return _sums(here - there, np.abs(here) + np.abs(there))
