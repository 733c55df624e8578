"""What must hold of a model from a file before memory is spent on it, or compiled code reads it."""

import math
from collections.abc import Sized
from dataclasses import is_dataclass
from numbers import Real

import numpy as np

from spdegmrf import linalg
from spdegmrf.geometry.graph import Graph
from spdegmrf.geometry.lattice import Lattice
from spdegmrf.geometry.mesh.triangulation import Mesh
from spdegmrf.io.saving.archive import DamagedError
from spdegmrf.io.saving.checks import ChangedError
from spdegmrf.io.saving.outside import Types
from spdegmrf.io.saving.sections import Section
from spdegmrf.model.assembly import Assembly
from spdegmrf.model.hyper import Density
from spdegmrf.model.latent import Block
from spdegmrf.model.precision import Field, Kronecker
from spdegmrf.model.terms.matern.submesh import NEIGHBOURS

#: Constraints that are built into a basis leave fewer nodes than the terms' extents multiply to.
_SLACK = 16
#: A precision with a higher power of the Laplacian has no digits left.
_HIGHEST_ALPHA = 32
#: The fields that give a term its number of nodes, as their product.
_EXTENTS = "graph", "mesh", "lattice", "levels", "nodes", "times", "space", "term"
#: Those whose nodes are added.
_SUMMANDS = "short", "long"


def require_in_proportion(assembly: Assembly, size: int, types: Types) -> None:
    """Refuse terms that claim far more than the `size` nodes for which the file has numbers."""
    limit = _SLACK * max(size, _SLACK)
    claimed = sum(_extent(term, limit, types) for term in assembly.terms.values())
    if not size or claimed > limit:
        raise DamagedError("its terms have far more nodes than its posterior")


def _extent(value: object, limit: int, types: Types) -> float:
    match value:
        case Graph():
            return len(value.ids)
        case Mesh():
            return len(value.vertices)
        case Lattice():
            return math.prod(value.shape) if value.mask is None else value.size
        case _ if not is_dataclass(value):
            return max(len(value), 1) if isinstance(value, Sized) else 1
    stored = types.of(type(value))
    fields = {name: held for name, held in stored.values(value).items() if name in stored.listed}
    nodes = math.prod(_extent(fields[name], limit, types) for name in _EXTENTS if name in fields)
    nodes += sum(_extent(fields[name], limit, types) for name in _SUMMANDS if name in fields)
    # An order, or a season's length, is how many neighbours a node has.
    reach = fields.get("order", fields.get("period") if stored.name == "Seasonal" else 1)
    alpha = fields.get("alpha", 1)
    if isinstance(alpha, Density):  # The term itself refuses one that reaches high.
        alpha = 1
    if fields.get("neighbours", 0) not in range(NEIGHBOURS + 1):
        raise DamagedError(f"the places of a {stored.name} have too many neighbours")
    if not (isinstance(reach, Real) and isinstance(alpha, Real)):
        raise DamagedError(f"the order of a {stored.name} is not a number")
    if not (0 <= float(reach) <= limit and 0 < float(alpha) <= _HIGHEST_ALPHA):
        raise DamagedError(f"the order of a {stored.name} is out of all proportion")
    linalg.require_memory(64.0 * min(nodes, limit) * float(reach), "This saved fit")
    return nodes


def require_sound(assembly: Assembly, order: Section | None) -> None:
    """Build the model's matrices, and check their indices. `order` has the stored sizes."""
    for name, component in assembly.latent.components.items():
        if order is not None and component.field.size != order.section("nodes").count(name):
            raise ChangedError(f"the number of nodes of {name}")
        if not _is_sound(component.field):
            raise DamagedError(f"the matrices of {name[:80]} do not fit each other")
        if name in assembly.terms:
            effects = assembly.terms[name].effects()
            if effects.matrix.shape != (len(effects.labels), component.field.size):
                raise DamagedError(f"the effects of {name[:80]} do not match their labels")
    if not all(map(_has_its_rows, assembly.latent.blocks)):
        raise DamagedError("its observations do not match its rows")


def _is_sound(field: Field) -> bool:
    precision, constraints = field.precision, field.constraints
    if isinstance(precision, Kronecker):
        return _is_sound(precision.outer) and _is_sound(precision.inner)
    pattern = precision.pattern
    pattern.check_format(full_check=True)
    # Each column starts on the diagonal.
    lower = np.array_equal(pattern.indices[pattern.indptr[:-1]], np.arange(field.size))
    return lower and (constraints is None or np.shape(constraints)[-1] == field.size)


def _has_its_rows(block: Block) -> bool:
    projection, aggregation = block.projection, block.aggregation
    projection.matrix.check_format(full_check=True)
    observed = len(projection) if aggregation is None else len(aggregation.starts) - 1
    return observed == len(block.response) and projection.matrix.shape[0] == len(projection)
