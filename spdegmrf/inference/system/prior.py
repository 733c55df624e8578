"""The prior precision with each Kronecker product kept as its two factors.

A product has as many entries as its factors' multiplied together, so a solver that never forms H
should not form Q either.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.system import kernels
from spdegmrf.inference.system.rows import index_array
from spdegmrf.model.latent import LatentModel
from spdegmrf.model.precision import Field, Kronecker, mirrored_entries, trace_weights

#: For each term, what tr(ΣQ) is the trace of with each factor of Q, on that factor's pattern. For
#: Q = Q_time ⊗ Q_space those are Σ's partial traces against the other factor, time first. For any
#: other term there is one, Σ itself.
Traces = Mapping[str, Sequence[Floats]]


@dataclass(frozen=True, eq=False)
class Axis:
    """One factor of a term's precision.

    Attributes:
        field: the factor.
        params: its parameters among the model's values.
        stored: its entries in a `FactoredPrior`'s layout.
    """

    field: Field
    params: slice
    stored: slice

    @cached_property
    def lower(self) -> tuple[Ints, Ints]:
        """The pattern's column pointers and rows."""
        pattern = self.field.precision.pattern
        return index_array(pattern.indptr), index_array(pattern.indices)

    @cached_property
    def _whole(self) -> tuple[Ints, Ints, Ints]:
        rows, columns, places = mirrored_entries(self.field.precision.pattern)
        order = np.lexsort((columns, rows))
        indptr = np.searchsorted(rows[order], np.arange(self.field.size + 1))
        return index_array(indptr), index_array(columns[order]), places[order] + self.stored.start

    def matrix(self, Q: Floats) -> sp.csr_array:
        """Both triangles."""
        indptr, indices, places = self._whole
        return sp.csr_array((Q[places], indices, indptr), shape=(self.field.size,) * 2)

    def times(self, Q: Floats, X: Floats) -> Floats:
        """The factor times each matrix of a stack, of shape (any, size, any)."""
        indptr, indices, places = self._whole
        out = np.empty(X.shape)
        kernels.multiply_stack(indptr, indices, Q[places], np.ascontiguousarray(X), out)
        return out

    def outer(self, U: Floats, V: Floats) -> Floats:
        """UVᵀ on the pattern. Axes after the first are summed over."""
        out = np.zeros(len(self.lower[1]))
        flat = (np.ascontiguousarray(M).reshape(len(M), -1) for M in (U, V))
        kernels.add_outer(*self.lower, *flat, out)
        return out


class FactoredPrior:
    """Q as the entries of every term's factors, end to end.

    Attributes:
        axes: each term's factors: time and space, or the whole term alone.
    """

    def __init__(self, model: LatentModel) -> None:
        self._model, first = model, 0
        self.axes: dict[str, tuple[Axis, ...]] = {}
        for name, part in model.components.items():
            precision, own, axes = part.field.precision, part.params, []
            factors = [(part.field, own)]
            if isinstance(precision, Kronecker):
                cut = own.start + len(precision.inner.hypers)
                factors = [
                    (precision.outer, slice(cut, own.stop)),
                    (precision.inner, slice(own.start, cut)),
                ]
            for field, params in factors:
                axes.append(Axis(field, params, slice(first, first + field.precision.pattern.nnz)))
                first = axes[-1].stored.stop
            self.axes[name] = tuple(axes)

    def values(self, values: Floats) -> Floats:
        every = (axis for axes in self.axes.values() for axis in axes)
        return np.concatenate([a.field.precision.values(values[a.params]) for a in every])

    def times(self, Q: Floats, x: Floats) -> Floats:
        """Qx, for x of shape (n,) or (n, k)."""
        out = np.empty(x.shape)
        for name, (*time, space) in self.axes.items():
            nodes = self._model.components[name].nodes
            X = space.times(Q, x[nodes].reshape(-1, space.field.size, x.size // len(x)))
            for axis in time:
                X = axis.times(Q, X.reshape(1, axis.field.size, -1))
            out[nodes] = X.reshape(out[nodes].shape)
        return out

    def outer_traces(self, Q: Floats, U: Floats, V: Floats) -> dict[str, list[Floats]]:
        """The `Traces` of a symmetric UVᵀ."""
        traces = {}
        for name, axes in self.axes.items():
            nodes = self._model.components[name].nodes
            if len(axes) == 1:
                traces[name] = [axes[0].outer(U[nodes], V[nodes])]
                continue
            time, space = axes
            X, Y = (M[nodes].reshape(time.field.size, space.field.size, -1) for M in (U, V))
            in_time = time.times(Q, Y.reshape(1, len(Y), -1)).reshape(Y.shape)
            traces[name] = [
                time.outer(X, space.times(Q, Y)),
                space.outer(X.transpose(1, 0, 2), in_time.transpose(1, 0, 2)),
            ]
        return traces

    def gradient(self, values: Floats, *traces: Traces) -> Floats:
        """That of −½ tr(ΣQ) in the values, for the Σ that is the sum of those with these traces."""
        slopes = np.zeros(len(values))
        for name, axes in self.axes.items():
            for k, axis in enumerate(axes):
                if all(hyper.fixed for hyper in axis.field.hypers):
                    continue
                precision = axis.field.precision
                weights = sum(each[name][k] for each in traces) * trace_weights(precision.pattern)
                slopes[axis.params] = -0.5 * precision.derivatives(values[axis.params], weights)
        return slopes
