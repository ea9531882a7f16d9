"""Which inverted lists each query probes, in JAX: their ranking, and the rule that stops it."""

from typing import Any

import jax.numpy as jnp

from rabitq_jax.core.node import Array
from rabitq_jax.kernels.common import rotate
from rabitq_jax.kernels.common.masks import Allowed
from rabitq_jax.kernels.common.search import Hits, Nearest, smallest, tier_slacks
from rabitq_jax.kernels.common.tiles import Progress, pick


def _farthest_list(kth: Array, reach: Array, slack: Array, ip: bool) -> Array:
    """The worst score of a list that a query still probes. See `Stop`.

    `reach` is the mean of its first lists'. In high dimensions centroids are nearer than rows, so
    the slack can be negative. That does not hold for a query that is far from all the data, so the
    slack is at least a quarter for what its distance has beyond three times the lists' own spread.
    """
    if ip:
        return kth + slack * reach
    return kth + slack * kth + jnp.maximum(0.25 - slack, 0) * jnp.maximum(kth - 3 * reach, 0)


def ends_of(arrays: Any) -> Array:
    """The row after each list's last."""
    ends = getattr(arrays, "ends", None)
    return arrays.starts[1:, 0] if ends is None else ends


def _caution(arrays: Any, lists: Array, allowed: Allowed, depth: int) -> Array:
    """For each query, log(1 + h / depth), where h counts the excluded rows near it beyond chance.

    The rows near it are those of its first lists. The result is 0 under a filter that excludes most
    rows, since such a filter picks a subset and is no record of results that were seen.
    """
    starts = arrays.starts
    firsts, ends = starts[lists, 0], ends_of(arrays)[lists]
    rows, present = (ends - firsts).sum(1), (allowed.before(ends) - allowed.before(firsts)).sum(1)
    share = jnp.minimum(allowed.counts_for(len(lists)) / jnp.maximum(starts[-1, 0], 1), 1)
    hidden = share * rows - present - 3 * jnp.sqrt(share * (1 - share) * rows)
    return jnp.where(share >= 0.5, jnp.log1p(jnp.maximum(hidden, 0) / depth), 0).astype(jnp.float32)


class Ranking:
    """The lists' scores for one batch of queries. The arguments are those of `search_lists`.

    Attributes:
      first_lists: (queries,), how many each takes whatever it finds.
      active: (queries,), those that probe. The others are invalid, or left to a scan.
    """

    def __init__(
        self,
        arrays: Any,
        settings: Any,
        tiers: Array | None,
        raw: Array,
        allowed: Allowed | None,
        radii: Array | None,
    ):
        self.arrays, self.settings, self.allowed = arrays, settings, allowed
        self.queries = queries = arrays.store.queries(raw)
        self.ceilings, self.ends = queries.ceilings(radii), ends_of(arrays)
        self.ip, count, nlist = arrays.store.metric == "ip", len(raw), len(arrays.centroids)
        centred = queries.points - arrays.center[None]
        self.rotated = rotate.forward(centred, arrays.rotation, settings.dense, are_queries=True)
        self.scores = arrays.centroids.scores(self.rotated, self.ip)
        self.slack = tier_slacks(tiers, settings.slack, self.scores)
        self.reach = self.caution = jnp.zeros(count, jnp.float32)
        if settings.depth:
            nearest = smallest(self.scores, settings.nprobe)[1]
            self.reach = arrays.centroids.reach[nearest].mean(1)
            if settings.gain and allowed is not None:
                self.caution = _caution(arrays, nearest, allowed, settings.depth)

        self.first_lists = jnp.full(count, settings.nprobe, jnp.int32)
        self.deferred = None
        if allowed is not None:
            shares = allowed.shares(count, arrays.starts[-1, 0])
            wider = jnp.minimum(settings.nprobe / shares, nlist)
            if not settings.depth:
                self.first_lists = wider.astype(jnp.int32)
            if arrays.store.rows is not None:
                # A scan bounds a row for a fraction of the cost, and of one mask only its own rows.
                probed = (settings.nprobe / jnp.sqrt(shares) if settings.depth else wider) / nlist
                cheaper = 4 * probed > (shares if allowed.owners is None else 1)
                self.deferred = queries.valid & (shares < 1) & cheaper
        self.active = queries.valid if self.deferred is None else queries.valid & ~self.deferred

    def limits(self, progress: Progress, chosen: Array) -> Array:
        """The worst score of a list that each chosen query takes after its first ones."""
        own = self.ceilings, self.slack, self.caution, self.reach
        ceilings, slack, caution, reach = pick(own, chosen)
        kth, limits = progress.thresholds(ceilings), -jnp.inf
        if self.settings.depth:
            limits = _farthest_list(kth, reach, slack + self.settings.gain * caution, self.ip)
        return jnp.where(kth < jnp.inf, limits, jnp.inf)

    def hits(self, progress: Progress, scanned: Array) -> Hits:
        """The results, with those of a scan for the queries that were left to one."""
        nearest = Nearest(*(part[:, : self.settings.k] for part in progress.nearest))
        hits = self.queries.hits(nearest, scanned, progress.reranked)
        if self.deferred is None:
            return hits
        return self.arrays.store.scan_deferred(
            hits, self.deferred, self.queries, self.allowed, self.ceilings
        )
