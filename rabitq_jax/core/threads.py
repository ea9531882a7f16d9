"""Runs NumPy's and Arrow's work on pieces of a large input, on as many threads as the kernels."""

import collections
import contextvars
import itertools
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import rabitq_jax._native as _native

Piece = TypeVar("Piece")
Result = TypeVar("Result")
MOST = 8  # More would only wait for the interpreter's lock, each with a piece in memory.


def each(
    function: Callable[[Piece], Result], pieces: Iterable[Piece], most: int = MOST
) -> Generator[Result, None, None]:
    """`map`. The pieces are taken in the calling thread, and only a few ahead of the results."""
    pieces, threads = iter(pieces), min(_native.thread_count(), most)
    first = list(itertools.islice(pieces, 2))
    pieces = itertools.chain(first, pieces)
    if threads > 1 and len(first) > 1:
        running: collections.deque[Future[Result]] = collections.deque()
        with ThreadPoolExecutor(threads) as pool:
            for piece in pieces:
                try:
                    running.append(pool.submit(contextvars.copy_context().run, function, piece))
                except RuntimeError:  # The main thread has ended, or no thread can be started.
                    pieces = itertools.chain([piece], pieces)
                    break
                if len(running) > 2 * threads:
                    yield running.popleft().result()
            yield from (future.result() for future in running)
    yield from map(function, pieces)
