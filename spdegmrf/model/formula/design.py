"""The design matrix of the fixed effects. Its size is checked before any of it is made."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from itertools import product as combinations

import numpy as np
import pandas as pd

from spdegmrf import linalg
from spdegmrf._types import Floats
from spdegmrf.errors import InputError, counted
from spdegmrf.linalg import passes
from spdegmrf.model.formula.curves import Basis, Curve
from spdegmrf.model.formula.evaluation import (
    Evaluator,
    Learnt,
    columns_read,
    constant,
    learn_kinds,
    refuse_undefined,
)
from spdegmrf.model.formula.functions import CURVES, bind
from spdegmrf.model.formula.levels import Coded
from spdegmrf.model.formula.products import Factor, Product
from spdegmrf.model.formula.tree import Call, Node, source, walk

INTERCEPT = "Intercept"
#: A product of k factors spans 2ᵏ pieces, each of at least one column.
_MOST_PIECES = 20_000
#: Time grows with the cube of the coefficients, and those beyond the rows are left to their priors.
#: So a formula may multiply out to only this many more than the table has rows and columns.
_MOST_BEYOND_TABLE = 1_000
#: At its peak a fit holds about this many arrays of rows × columns, and of columns × columns.
_TALL_COPIES, _SQUARE_COPIES = 5, 12

#: Factors whose columns are multiplied together, each with whether it lacks its reference column.
Coding = tuple[tuple[Factor, bool], ...]


@dataclass(frozen=True, eq=False)
class Design:
    """What is needed to make the same columns for new rows, as plain data.

    Attributes:
        column_names: the coefficients' names.
        learnt: levels, knots, centres and the like.
        level_columns: the table's columns that are read as levels, and so have no mean.
        partitions: the first and last-plus-one columns of each curve that add up to 1 in every row.
        singles: what is learnt of each offset, and of each expression that a term reads.
    """

    column_names: tuple[str, ...]
    learnt: Learnt
    level_columns: tuple[str, ...] = ()
    partitions: tuple[tuple[int, int], ...] = ()
    singles: dict[str, Learnt] = field(default_factory=dict)


@dataclass(frozen=True)
class _Shape:
    width: int
    spans_intercept: bool = False
    sums_to_one: bool = False


def design_matrix(
    products: Sequence[Product], data: pd.DataFrame, fitted: Design | None, limited: bool
) -> tuple[Floats, Design]:
    """The matrix for these rows. Without `fitted`, the rows fix its levels and transforms.

    It must always fit in memory. If `limited`, so must a fit of it, which must be worth making.
    """
    factors = list(dict.fromkeys(f for product in products for f in product.factors))
    for_fit = limited and fitted is None
    _require_room(data, len(products), len(factors), for_fit)
    evaluator = Evaluator(data, learn_kinds(factors, data) if fitted is None else fitted.learnt)
    # Curves can be wide, so they are measured from their options, and evaluated only afterwards.
    curved = {f: shape for f in factors if (shape := _curve_shape(f.tree))}
    values = {f: evaluator.factor(f) for f in factors if f not in curved}
    shapes = curved | {f: _shape(value) for f, value in values.items()}
    codings = list(_codings(products, shapes))
    columns = sum(math.prod(shapes[f].width - less for f, less in c) for _, c in codings)
    widest = max(factors, key=lambda f: shapes[f].width, default=None)
    held = sum(shape.width for shape in curved.values())
    _require_room(data, columns, held, for_fit, _cure(widest, shapes))
    values |= {f: evaluator.factor(f) for f in curved}

    names: list[str] = []
    blocks, partitions = [np.empty((len(data), 0))], []
    for product, coding in codings:
        own, block = _multiplied([_columns(f, values[f], less) for f, less in coding], len(data))
        if len(coding) == 1 and shapes[coding[0][0]].sums_to_one:
            partitions.append((len(names), len(names) + len(own)))
        names += own
        with np.errstate(over="ignore", invalid="ignore"):
            blocks.append(block if product.scale == 1 else product.scale * block)
    X = np.empty((len(data), len(names)), order="F")

    def fill(first: int, last: int) -> None:
        np.concatenate([block[first:last] for block in blocks], axis=1, out=X[first:last])

    passes.in_parts(fill, len(X))
    for k in np.flatnonzero(~np.isfinite(X).all(axis=0)):
        refuse_undefined(data, names[k], ~np.isfinite(X[:, k]))
    if fitted is not None:
        return X, fitted
    if len(set(names)) < len(names):
        twice = next(name for k, name in enumerate(names) if name in names[:k])
        raise InputError(f"Two coefficients would be called {twice!r}; rename a column or level.")
    levelled = columns_read(f for f in factors if isinstance(values[f], Coded))
    texts = [name for name, kind in evaluator.learnt.kinds.items() if kind in ("text", "ordered")]
    level_columns = tuple(dict.fromkeys([*levelled, *texts]))
    return X, Design(tuple(names), evaluator.learnt, level_columns, tuple(partitions))


def curves_in(tree: Node) -> list[Curve]:
    calls = [node for node in walk(tree) if isinstance(node, Call) and node.function in CURVES]
    return [
        Curve(source(c), c.function, {name: constant(v) for name, v in bind(c)[1].items()})
        for c in calls
    ]


def _curve_shape(tree: Node) -> _Shape | None:
    """The shape of a factor that is a curve, or arithmetic on curves."""
    if not (curves := curves_in(tree)):
        return None
    while isinstance(tree, Call) and tree.function == "I":
        tree = bind(tree)[0]["x"]
    if isinstance(tree, Call) and tree.function in CURVES:
        return _Shape(curves[0].width, curves[0].spans_intercept, curves[0].sums_to_one)
    return _Shape(sum(curve.width for curve in curves))


def _shape(value: Floats | Basis | Coded) -> _Shape:
    if not isinstance(value, Coded):
        return _Shape(1)
    return _Shape(len(value.levels), value.spans_intercept)


def _cure(widest: Factor | None, shapes: Mapping[Factor, _Shape]) -> str:
    if widest is None or shapes[widest].width < 20:
        return "Leave out some of the products."
    return (
        f"{widest} alone has {shapes[widest].width:,}. Model a factor of many levels with iid() "
        "and a fine curve with rw2(), and leave out their products."
    )


def _require_room(
    data: pd.DataFrame, columns: int, held: int, for_fit: bool, cure: str = ""
) -> None:
    """Refuse a design that cannot be fitted. `held` counts the columns that it is made from."""
    rows, cure = len(data), cure or "Leave out some of the products."
    size = f"{columns:,}" if columns < 10**15 else "over 10^15"
    if for_fit and columns > sum(data.shape) + _MOST_BEYOND_TABLE:
        raise InputError(
            f"The formula has {size} coefficients for {counted(rows, 'row')}, which is too many. "
            + cure
        )
    copies = _TALL_COPIES * rows + _SQUARE_COPIES * columns * for_fit
    what = f"A design of {counted(rows, 'row')} and {size} columns"
    linalg.require_memory(8.0 * (copies * columns + 2 * rows * held), what, cure)


def _codings(
    products: Sequence[Product], shapes: Mapping[Factor, _Shape]
) -> Iterator[tuple[Product, Coding]]:
    """Code each product so that its columns add just what the earlier ones do not span.

    A factor in full spans itself without its reference, and the constant. So a product spans one
    piece for each subset of its factors. The new pieces are kept, and joined where they can be.
    """
    spanned: set[frozenset[tuple[Factor, bool]]] = set()
    for product in products:
        choices = [
            [((f, True),), ()] if shapes[f].spans_intercept else [((f, False),)]
            for f in product.factors
        ]
        if math.prod(map(len, choices)) + len(spanned) > _MOST_PIECES:
            raise InputError(f"{product} has too many coefficients; multiply fewer factors.")
        pieces = [sum(chosen, ()) for chosen in combinations(*choices)]
        new = [piece for piece in pieces if frozenset(piece) not in spanned]
        spanned.update(map(frozenset, new))
        yield from ((product, coding) for coding in _joined(new))


def _joined(pieces: list[Coding]) -> list[Coding]:
    """Join each piece with the same piece less one factor, by coding that factor in full."""
    kept: dict[frozenset[tuple[Factor, bool]], tuple[int, Coding]] = {}
    clock = count()
    for piece in sorted(pieces, key=len):
        while partners := [
            (kept[rest][0], rest, factor)
            for factor, reduced in piece
            if reduced and (rest := frozenset(piece) - {(factor, True)}) in kept
        ]:
            _, rest, factor = min(partners, key=lambda partner: partner[0])
            del kept[rest]
            piece = tuple((f, reduced and f != factor) for f, reduced in piece)
        kept[frozenset(piece)] = next(clock), piece
    return [piece for _, piece in kept.values()]


def _columns(
    factor: Factor, value: Floats | Basis | Coded, reduced: bool
) -> tuple[list[str], Floats]:
    if isinstance(value, Coded):
        names, matrix = value.coding(factor.expr, reduced)
        return names, matrix[value.codes]
    if isinstance(value, Basis):
        numbers = range(value.first + reduced, value.first + value.values.shape[1])
        return [f"{factor}[{k}]" for k in numbers], value.values[:, int(reduced) :]
    return [factor.expr], value.astype(float, copy=False)[:, None]


def _multiplied(factors: list[tuple[list[str], Floats]], rows: int) -> tuple[list[str], Floats]:
    """Every product of one column from each factor. The first factor varies fastest."""
    names, block = factors[0] if factors else ([INTERCEPT], np.ones((rows, 1)))
    for labels, columns in factors[1:]:
        names = [f"{name}:{label}" for label in labels for name in names]
        with np.errstate(over="ignore", invalid="ignore"):
            block = (columns[:, :, None] * block[:, None, :]).reshape(rows, len(names))
    return names, block
