"""QPS at a recall, for several contenders side by side."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from experiments.harness import plots, timing
from experiments.harness.data import recall

OURS = "rabitq_jax"
MAX_EFFORT = 2500
Search = Callable[[np.ndarray, int, int], np.ndarray]  # (queries, k, effort) -> ids
Bracket = list[tuple[int, float]]  # The one or two (effort, recall) that enclose a recall.


class Result(NamedTuple):
    """A contender's QPS at each recall that it reaches, and the timed points behind them."""

    qps: dict[float, float]
    points: list[dict[str, float]]


def is_peer(name: str) -> bool:
    return not name.startswith(OURS)


def ladder(first: int, most: int = MAX_EFFORT) -> list[int]:
    """Efforts that rise by a quarter."""
    efforts = [first]
    while (effort := max(efforts[-1] + 1, round(efforts[-1] * 1.25))) < most:
        efforts.append(effort)
    return efforts


def brackets(
    search: Search,
    queries: np.ndarray,
    truth: np.ndarray,
    efforts: Sequence[int],
    targets: Sequence[float],
) -> dict[float, Bracket]:
    """For each target that is reached, the first effort that reaches it and the one before.

    A tenth of the queries finds the neighbourhood, and all of them settle the step.
    """

    @functools.cache
    def reached(step: int, count: int) -> float:
        return recall(search(queries[:count], truth.shape[1], efforts[step]), truth[:count])

    def climb(step: int, count: int, target: float) -> int:
        while reached(step, count) < target and step + 1 < len(efforts):
            if step > 5 and reached(step, few) - reached(step - 4, few) < 0.001:
                if reached(step, count) - reached(step - 4, count) < 0.001:
                    break
            step += 1
        return step

    found, count, few = {}, len(queries), max(1, len(queries) // 10)
    for target in targets:
        step = climb(climb(0, few, target), count, target)
        while step and reached(step - 1, count) >= target:
            step -= 1
        if reached(step, count) >= target:
            steps = range(max(step - 1, 0), step + 1)
            found[target] = [(efforts[i], reached(i, count)) for i in steps]
    return found


def measure(
    searches: Mapping[str, Search],
    spans: Mapping[str, Mapping[float, Bracket]],
    batches: Sequence[np.ndarray],
    k: int,
    rounds: int = 5,
    margin: float = math.inf,
) -> dict[str, Result]:
    """Times the bracketing efforts in turns, and interpolates between the best times.

    After two rounds, a peer more than `margin` times slower than the fastest is timed no further.
    """
    count = sum(map(len, batches))
    seconds = {(name, n): math.inf for name in spans for b in spans[name].values() for n, _ in b}

    def answer(name: str, effort: int) -> None:
        for batch in batches:
            searches[name](batch, k, effort)

    def qps(name: str, target: float) -> float:
        efforts, recalls = zip(*spans[name][target], strict=True)
        return timing.qps_at(target, recalls, [count / seconds[name, n] for n in efforts]) or 0

    def in_the_running(name: str, target: float) -> bool:
        peers = [qps(peer, target) for peer in spans if is_peer(peer) and target in spans[peer]]
        return not is_peer(name) or qps(name, target) * margin >= max(peers)

    for turn in range(rounds):
        calls = {
            (name, effort): functools.partial(answer, name, effort)
            for name in spans
            for target, bracket in spans[name].items()
            if turn < 2 or in_the_running(name, target)
            for effort, _ in bracket
        }
        for setting, taken in timing.fastest(calls, 1).items():
            seconds[setting] = min(seconds[setting], taken)

    def result(name: str) -> Result:
        settings = sorted({point for bracket in spans[name].values() for point in bracket})
        points = [{"effort": n, "recall": r, "qps": count / seconds[name, n]} for n, r in settings]
        return Result({target: qps(name, target) for target in spans[name]}, points)

    return {name: result(name) for name in spans}


def ratio(results: Mapping[str, Result], target: float) -> float | None:
    """Our QPS over the fastest peer's. It is 0 if only peers reach the recall."""
    best = max((r.qps.get(target, 0) for name, r in results.items() if is_peer(name)), default=0)
    return results[OURS].qps.get(target, 0) / best if best and OURS in results else None


def table_rows(
    costs: Mapping[str, dict[str, Any]], columns: Mapping[str, tuple[Mapping[str, Result], float]]
) -> list[dict[str, Any]]:
    """A row of QPS for each contender, then the ratios. A column is results and a recall."""
    rows = {name: {"contender": name} | cost for name, cost in costs.items()}
    ratios: dict[str, Any] = {"contender": "ratio to the fastest peer"}
    for label, (results, target) in columns.items():
        for name, result in results.items():
            qps = result.qps.get(target)
            rows.setdefault(name, {"contender": name})[label] = qps and round(qps)
        lead = ratio(results, target)
        ratios[label] = lead and round(lead, 2)
    return [*rows.values(), ratios]


def draw(axes: Any, results: Mapping[str, Result], order: Sequence[str], k: int) -> None:
    """Recall against QPS. A contender's place in `order` gives its colour."""
    for name, result in results.items():
        recalls, qps = ([point[key] for point in result.points] for key in ("recall", "qps"))
        width = 2.2 if name == OURS else 1.1
        axes.plot(recalls, qps, label=name, linewidth=width, **plots.style(order.index(name)))
    axes.set(xlabel=f"recall@{k}", ylabel="queries a second, one core")
    plots.log_scale(axes, "y")
