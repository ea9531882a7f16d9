"""The route of every search, from checked arguments to a kernel for each segment.

`Search.of` turns the arguments into one plan a segment. Calling it runs the plans, names the rows
by their ids, and merges the results.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rabitq_jax.core import checks
from rabitq_jax.core.arrays import namespace
from rabitq_jax.core.node import Array
from rabitq_jax.indexes.filters import Filter
from rabitq_jax.indexes.radius import check_radii
from rabitq_jax.indexes.segment import Segment
from rabitq_jax.indexes.structure import Items
from rabitq_jax.indexes.tuning.curves import Effort
from rabitq_jax.kernels.common.masks import Allowed
from rabitq_jax.kernels.common.search import Hits, Plan


class SegmentSearch:
    """One segment's part of a search. It gives ids in place of rows.

    Attributes:
      bound: the plan held in C++, if it is one native call. It returns None for any queries but a
        float32 NumPy matrix.
    """

    def __init__(
        self,
        segment: Segment,
        k: int,
        effort: Effort | None,
        allowed: Allowed | None,
        radii: Array | None,
        options: dict[str, Any],
    ):
        """An effort of None scans."""
        structure = segment.structure
        if effort is None:
            self.plan = structure.plan_scan(k, allowed, radii)
        else:
            least, most = structure.efforts(k)
            amount = min(max(effort.amount, least), most)
            if effort.stop and amount < most:  # The rule needs the nearest rows, however far.
                options, radii = options | {"stop": effort.stop}, None
            if structure.takes_recall and effort.recall:
                options = options | {"recall": effort.recall}
            self.plan = structure.plan(k, amount, allowed, radii=radii, **options)
        self.ids = segment.ids
        self.bound = None
        if isinstance(self.plan, Plan) and self.ids.in_words:
            self.bound = self.plan.bind(self.ids.words, structure.dim)

    def __call__(self, queries: Items) -> Hits:
        if self.bound and (hits := self.bound(queries)):
            return hits
        rows, distances, work = self.plan(queries)
        return self.ids.at(rows), distances, work


class Search(NamedTuple):
    """A search of some segments, with all that it needs but the queries.

    Attributes:
      bound: the whole of it held in C++, where it is one native call. See `SegmentSearch.bound`.
    """

    parts: list[SegmentSearch]
    k: int
    allow: Filter | None
    radii: Array | None
    bound: Callable[[Any], Hits | None] | None
    backend: str

    @classmethod
    def of(
        cls,
        segments: Sequence[Segment],
        k: int,
        effort: Effort | None,
        allow: Filter | None = None,
        radii: Array | None = None,
        options: dict[str, Any] | None = None,
    ) -> "Search":
        """The effort and the options are for the first segment. The others are scanned."""
        parts = []
        for number, segment in enumerate(segments):
            allowed = segment.allowed if allow is None else allow.within(number, segment)
            own = None if number else effort
            parts.append(SegmentSearch(segment, k, own, allowed, radii, options or {}))
        whole = len(parts) == 1 and allow is None and radii is None
        bound = parts[0].bound if whole else None
        return cls(parts, k, allow, radii, bound, segments[0].structure.backend)

    def __call__(self, queries: Items) -> Hits:
        """The results for one batch of checked queries."""
        check_size(len(queries), self.k)
        if self.allow is not None:
            self.allow.check_batch(len(queries))
        check_radii(self.radii, len(queries))
        found = [part(queries) for part in self.parts]
        ids, distances, work = found[0] if len(found) == 1 else merge(found, self.k)
        if self.radii is None:
            return ids, distances, work
        near = distances <= self.radii[:, None]
        xp = namespace(near)
        return xp.where(near, ids, -1), xp.where(near, distances, np.float32(np.inf)), work


def check_size(queries: int, k: int) -> None:
    if k * queries > checks.MAX_RESULTS:
        raise ValueError(f"{queries:,} queries at k={k:,} are too many for one call")


def merge(parts: list[Hits], k: int) -> Hits:
    """The best k of several searches for the same queries."""
    xp = namespace(*(part[0] for part in parts))
    ids, distances = (xp.concatenate([part[i] for part in parts], axis=-1) for i in (0, 1))
    best = xp.lexsort((ids < 0, distances), axis=-1)[..., :k]
    work = sum(part[2] for part in parts)
    return xp.take_along_axis(ids, best, -1), xp.take_along_axis(distances, best, -1), work
