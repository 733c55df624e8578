"""Passes over the rows of a long table, in parts that threads share.

The parts depend on the rows alone, so sums are the same for any number of threads. Work that is
itself one of several threads' starts with one thread, and so passes over its rows alone.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from typing import TypeVar

from spdegmrf.linalg.supernodal.tasks import run

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

#: A part has at least this many rows, about a millisecond's work; and there are at most this many.
_LEAST_ROWS, _MOST_PARTS = 100_000, 8

_threads: ContextVar[int] = ContextVar("threads", default=1)


@contextmanager
def row_threads(count: int) -> Iterator[None]:
    """Let the passes that this thread makes use so many."""
    token = _threads.set(count)
    try:
        yield
    finally:
        _threads.reset(token)


def parts(rows: int, least: int = 0) -> list[slice]:
    """So many rows in runs of nearly equal length. If there are several, none is below `least`."""
    most = min(rows // max(least, _LEAST_ROWS), _MOST_PARTS)
    count = max(most - most % 2, 1)
    return [slice(rows * k // count, rows * (k + 1) // count) for k in range(count)]


def each(function: Callable[[_Item], _Result], items: Sequence[_Item], rows: int) -> list[_Result]:
    """`function(item)` for items that hold so many rows in all."""
    threads = min(_threads.get(), len(items), rows // _LEAST_ROWS)
    if threads < 2:
        return [function(item) for item in items]
    found: dict[int, _Result] = {}

    def do(k: int) -> None:
        with row_threads(1):
            found[k] = function(items[k])

    # The context holds NumPy's error state.
    run(iter([[partial(copy_context().run, do, k) for k in range(len(items))]]), threads)
    return [found[k] for k in range(len(items))]


def in_parts(function: Callable[..., None], rows: int, *arguments: object) -> None:
    """`function(first, last, *arguments)` for each part of so many rows."""
    each(lambda part: function(part.start, part.stop, *arguments), parts(rows), rows)
