"""RaBitQ's Theorem 3.3: B_q = Θ(log log D) bits keep the query's rounding error at O(1/√D).

A rotated query's coordinates span about √(8 ln D / D), and the error is a step over √6. So the bits
that hold √D times the error fixed grow as half of log2 ln D. Before the rotation each query has
half its energy in one coordinate, where a grid does worst.
"""

import jax
import numpy as np

from experiments import harness
from experiments.harness import Option, plots, stats
from experiments.harness.data import unit
from rabitq_jax.rabitq import query, theory
from rabitq_jax.rotation import hashed_hadamard

BITS = np.arange(1, 9)
CODES = 32
OWN_ERROR = theory.grid_geometry(1)[0]  # √D times the error that the code itself leaves in <ō,q>.
SHARE = 0.25  # Of that error, which the rounding may add.


@jax.jit
def _rounding(rotated: jax.Array, bits: jax.Array, uniform: jax.Array) -> jax.Array:
    rounded = query.quantize(rotated, bits, uniform)  # type: ignore[arg-type]
    return rounded.step * rounded.levels.astype(np.float32) + rounded.low - rotated


def errors(run: harness.Run, size: int, count: int) -> np.ndarray:
    """√D times the RMS of <x̄,q̄> - <x̄,q'> over random codes x̄, as (BITS, queries)."""
    random = run.random(size)
    queries = unit(
        unit(random.standard_normal((count, size), np.float32)) + np.eye(1, size, 0, "f")
    )
    if run.wrong != "no_rotation":
        queries = hashed_hadamard(random.integers(2**32, size=2, dtype=np.uint32), size).apply_fast(
            queries
        )
    signs = random.choice(np.array([-1, 1], np.float32), (size, CODES))
    uniform = random.random(queries.shape, np.float32)
    gaps = [np.asarray(_rounding(queries, bits, uniform)) @ signs for bits in BITS]
    return np.sqrt(np.square(gaps).mean(2))


@harness.define(
    wrong={"no_rotation": "rounds the query's raw coordinates."},
    sizes=Option(
        (64, 256, 1024, 4096, 16_384, 65_536), "Code lengths, multiples of 64.", quick=(64, 4096)
    ),
    queries=Option(200, "Queries at each length.", quick=40),
)
def study(run: harness.Run, sizes: tuple[int, ...], queries: int) -> None:
    if len(set(sizes)) < 2 or any(size % 64 for size in sizes):
        raise ValueError("give two or more sizes, each a multiple of 64")
    found = np.array([errors(run, size, queries) for size in sizes])
    # The real B_q at which the error is SHARE of the code's own. It falls as 1 / (2^B_q - 1).
    needed = np.log2(1 + found[:, -1] * (2.0 ** BITS[-1] - 1) / (SHARE * OWN_ERROR))
    scale = np.log2(np.log(sizes))
    slope, intercept = np.polyfit(scale, needed.mean(1), 1)
    run.check("the bits needed grow no faster than log2 ln D", stats.within(slope, 0, 1))
    at_four = found[:, 3].mean(1) / OWN_ERROR
    run.table(
        "errors",
        [
            {"D": size, "bits needed": bits.mean(), "error at B_q = 4 over the code's": share}
            for size, bits, share in zip(sizes, needed, at_four, strict=True)
        ],
    )
    run.claim(
        "B_q need only grow as log log D (Theorem 3.3)",
        paper="Θ(log log D)",
        ours=f"A quarter of the code's own error takes {needed[0].mean():.1f} bits at D = "
        f"{sizes[0]:,} and {needed[-1].mean():.1f} at {sizes[-1]:,}: a slope of {slope:.2f} in "
        "log₂ ln D",
        check="Slope from 0 to 1",
        trials=run.checked(),
        wrong="no_rotation",
    )

    figure, ((error, growth),) = plots.grid(1, 2)
    for i, bits in enumerate(BITS[:6]):
        plots.error_bars(error, sizes, found[:, i], i, label=f"$B_q$ = {bits}")
    error.axhline(OWN_ERROR, color="k", linestyle="--", linewidth=1, label="the code's own error")
    error.set(ylabel=r"$\sqrt{D}$ × RMS of $\langle\bar{x},\bar{q}-q'\rangle$")
    plots.log_scale(error, "y")
    plots.error_bars(growth, sizes, needed, 7, linestyle="")
    growth.plot(sizes, slope * scale + intercept, "k:", label=r"line in $\log_2\ln D$")
    growth.set(ylabel="$B_q$ for a quarter of that error")
    for axes in (error, growth):
        axes.set_xscale("log", base=2)
        axes.set_xlabel("code length $D$")
    plots.legend(figure)
    run.save(figure)


if __name__ == "__main__":
    study.main()
