"""Measures how much effort each recall takes, on an index's own items or on a user's queries.

Two things are set. The least effort serves ordinary queries. The slack of the `Stop` serves those
whose near rows are gone, or that are unlike the data: it is measured on such queries.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rabitq_jax.core import checks
from rabitq_jax.indexes import recall
from rabitq_jax.indexes.curves import ENOUGH, Curves, Effort, Point, effort_for, stop_for
from rabitq_jax.indexes.ids import as_ids
from rabitq_jax.indexes.samples import QUERIES, Hard, Samples, Trial, fewer
from rabitq_jax.indexes.structure import Structure, Take
from rabitq_jax.kernels.common.search import Hits

DEFAULT_TARGET: tuple[int, float] = (10, 0.96)
WIDER = (10, 50)  # Further curves are for this many times as many results.
NO_CURVES: Curves = ()
STEP = 1.3  # From one effort to the next.


class Calibration(NamedTuple):
    """What was measured.

    Attributes:
      effort: the fixed effort that gives the target.
      recall: that of the default search.
      ceiling: that of a scan, where the index has rounded its items.
      queries: the size of the sample.
    """

    effort: int
    curves: Curves
    recall: float
    ceiling: float
    queries: int


def follow(
    ordinary: Trial,
    hard: Sequence[Hard],
    efforts: tuple[int, int],
    slacks: Sequence[float],
    k: int,
) -> tuple[Point, ...]:
    """Raises whichever of the effort and the slack holds recall back, and notes each gain."""
    (effort, most), hard = efforts, list(hard)
    ladder: list[float | None] = [*slacks] if slacks else [None]
    points: list[Point] = []

    def tried(amount: int) -> Effort:
        return Effort(amount, stop_for(ladder[0], k, points[-1][0] if points else 0.0))

    def hardest() -> float:
        found = [(trial(tried(efforts[0])), trial) for trial in hard]
        hard[:] = [trial for share, trial in found if share < ENOUGH and len(ladder) > 1]
        return min(share for share, _ in found) if hard else 1.0

    while (hidden := hardest()) < 0.5:
        ladder.pop(0)
    while True:
        shares = ordinary(tried(effort))
        usual = recall.assured(shares, k, float(shares.mean()))
        reached = round(min(usual, hidden), 4)
        if not points or reached > points[-1][0]:
            points.append((reached, effort, ladder[0]))
        if reached >= ENOUGH or effort >= most:
            return tuple(points)
        if hidden < usual:
            ladder.pop(0)
            hidden = hardest()
        else:
            effort = min(max(effort + 1, round(effort * STEP)), most)


def _under(points: tuple[Point, ...], ceiling: float) -> tuple[Point, ...]:
    """The points by the target that each serves, where a scan's own recall is `ceiling`.

    Near the ceiling more effort gains almost nothing, so it is not spent.
    """

    def served(share: float) -> float:
        return share if share >= 0.985 else round(share * ceiling, 4)

    return tuple((served(share), effort, slack) for share, effort, slack in points)


def measure(
    ordinary: Callable[[int], Trial],
    hard: Callable[[int], Sequence[Hard]],
    structure: Structure,
    efforts: Callable[[int], tuple[int, int]],
    target: tuple[int, float],
    size: int,
    ceiling: float,
) -> tuple[int, Curves]:
    """The fixed effort for a target, and the curves. Both trials are for a given k."""
    k, curves = target[0], []
    trial, slacks = ordinary(k), structure.slacks
    if structure.suffers_from == "filters" and slacks:  # More results are like a filter, too.
        curves.append((k, follow(trial, hard(k), efforts(k), slacks, k)))
    else:
        # A graph's recall can fall off only at large k, where it must reach its outlying nodes.
        wider = [times * k for times in WIDER[: 2 if slacks else 1] if 4 * times * k <= size]
        for own in (k, *wider):
            some = trial if own == k else ordinary(own)
            curves.append(
                (own, follow(some, hard(own) if slacks else (), efforts(own), slacks, own))
            )
    found = tuple((own, _under(points, ceiling)) for own, points in curves)
    least, most = efforts(k)
    if not slacks:
        effort = effort_for(found, k, target[1], 0)
        return effort.amount if effort else most, found
    share = min(target[1] / ceiling, max(target[1], 0.985)) if ceiling else target[1]

    def enough(effort: int) -> bool:
        return recall.assured(trial(Effort(effort)), k, share) >= share

    return recall.least_effort(enough, least, most) or most, found


def calibrate(
    structure: Structure,
    live: np.ndarray,
    take: Take | None,
    target: tuple[int, float],
    random: np.random.Generator,
    ceiling: float = 1.0,
) -> Calibration:
    """With some of the structure's own items as queries.

    Args:
      structure: on the host.
      live: which of its rows count.
      take: its items as the user gave them, where they are still at hand.
      target: the k and the recall of the default search.
      random: draws the samples.
      ceiling: what is already known of the recall that its rounding leaves.
    """
    k, size = target[0], int(live.sum())
    least, most = structure.efforts(k)
    if size <= k + 1:
        return Calibration(most, (), math.nan, ceiling, 0)
    stand_in = structure.stand_in(take)
    samples = Samples(stand_in, live, take, random)
    if take and not stand_in.is_exact:
        ceiling = min(ceiling, samples.ceiling(k))
    effort, curves = most, NO_CURVES
    if least < most:
        effort, curves = measure(
            lambda own: samples.ordinary(own, QUERIES if own == k else fewer(QUERIES, own)),
            samples.hard,
            stand_in,
            stand_in.efforts,
            target,
            size,
            ceiling,
        )
    default = (curves and effort_for(curves, k, target[1], 0)) or Effort(most)
    trial = samples.ordinary(k, searched=structure)
    found = float(trial(default).mean())
    if stand_in is not structure and found < target[1] - recall.TOLERANCE:  # Its codes miss some.
        ceiling = min(ceiling, float(trial(Effort(most)).mean()))
        return Calibration(effort, curves, found, ceiling, len(samples.rows))
    return Calibration(effort, curves, found * ceiling, ceiling, len(samples.rows))


def check_target(k: Any, share: Any, queries: int) -> tuple[int, float]:
    """The arguments of `tune`."""
    target = checks.integer("k", k, 1, checks.MAX_K), checks.real("recall", share, 0, 1)
    if not queries:
        raise ValueError("tune needs sample queries, ideally some hundreds")
    return target


def tune(
    search: Callable[[int, Effort | None, int], Hits],
    hard: Callable[[int], Sequence[Hard]],
    structure: Structure,
    efforts: Callable[[int], tuple[int, int]],
    sizes: tuple[int, int],
    target: tuple[int, float],
    ceiling: float | None,
    neighbors: Any,
    strict: bool = True,
) -> Calibration:
    """With a user's sample queries.

    Args:
      search: the results of the first so many queries, for a k and an effort. None scans.
      hard: trials on the index's own items, for a k.
      structure: what is searched, or one like it.
      efforts: the least and the most effort for a k.
      sizes: the number of queries, and of live items.
      target: k and recall.
      ceiling: the recall of a scan, or None if it is unknown.
      neighbors: the true ids, or None.
      strict: whether a target that is out of reach is an error.
    """
    (k, share), (count, size) = target, sizes
    truth = search(k, None, count)
    if neighbors is not None:
        neighbors = as_ids("neighbors", neighbors)
        if neighbors.ndim != 2 or len(neighbors) != count or neighbors.shape[1] < k:
            raise ValueError(f"neighbors must hold at least {k} true ids for each query")
        ceiling = float(recall.by_id(truth[0], neighbors[:, :k]).mean())
    elif ceiling is None:
        raise ValueError(
            "this index keeps only codes, so it cannot measure its own recall; "
            "pass the true ids as neighbors=, from exact_search or chamfer"
        )

    def ordinary(own: int) -> Trial:
        some = count if own == k else fewer(count, own)
        best = truth if own == k else search(own, None, some)
        return lambda effort: recall.by_distance(search(own, effort, some), best)

    least, most = efforts(k)
    effort, curves = most, NO_CURVES
    if least < most:
        effort, curves = measure(ordinary, hard, structure, efforts, target, size, ceiling)
    default = (curves and effort_for(curves, k, share, 0)) or Effort(most)
    found = ordinary(k)(default) * ceiling
    if strict and recall.assured(found, k, share) < share - recall.TOLERANCE / 2:
        best = float(ordinary(k)(Effort(most)).mean()) * ceiling
        remedy = "give more queries" if best >= share else "ask for less, or keep more bits"
        raise ValueError(
            f"this index cannot assure recall {share:g} at k={k}: its most effort gives "
            f"{best:.3f} on these {count} queries; {remedy}"
        )
    return Calibration(effort, curves, float(found.mean()), ceiling, count)
