"""Routing tests (Section 6.2): which of a node's neighbours deserve an exact distance.

This module draws a test's projection vectors and sets its width. `kernels.graph.edges` states the
tests and evaluates them.
"""

from typing import Any

import numpy as np
from scipy import special

from rabitq_jax.angles import theory
from rabitq_jax.angles.configurations import Configuration
from rabitq_jax.core import checks
from rabitq_jax.kernels.graph.edges import PAIRS, QUEUED, ROUTINGS

LEVEL_DIM = 16  # The d' that the paper finds best.
PEOS_MISS = 0.2
MIN_MISS = 1e-6


def code_length(routing: str, dim: int, levels: int | None) -> int:
    """Checks the settings, and returns the dimension to rotate into.

    A level of "ks2-4bit" is a cube in four dimensions, so more levels need padding.
    """
    checks.choice("routing", routing, ROUTINGS)
    size = dim + -dim % 64
    if levels is None:
        return size
    if routing in ("none", "rabitq"):
        raise ValueError(f"levels has no meaning with routing={routing!r}; leave it out")
    if routing != "ks2-4bit":
        checks.integer("levels", levels, 1, size)
        return size
    size = 4 * checks.integer("levels", levels, -(-dim // 4), checks.MAX_DIM // 4)
    return size + -size % 64


def projections(
    key: Any, routing: str, size: int, levels: int | None, configuration: Any = None
) -> np.ndarray | None:
    """float32 (levels, sub_dim, PAIRS): half of KS2's configuration, or of PEOs' Gaussian set."""
    if configuration is not None and routing not in ("ks2", "ks2-split"):
        raise ValueError(
            "configuration applies only with routing='ks2' or 'ks2-split'; leave one of them out"
        )
    if routing in ("none", *QUEUED):
        return None
    if isinstance(configuration, str):
        checks.choice("configuration", configuration, ("sym", "pol", "hadamard"))
    kind = "gaussian" if routing == "peos" else "sym" if configuration is None else configuration
    wanted = size // LEVEL_DIM if levels is None else levels
    drawn = Configuration.create(key, size, kind=kind, m=2 * PAIRS, levels=wanted)
    if drawn.m > 2 * PAIRS or levels not in (None, drawn.levels):
        raise ValueError(
            f"a graph takes at most {PAIRS} projection vectors on each of its levels, but these "
            f"have shape {drawn.directions.shape}" + (f", and levels is {levels}" if levels else "")
        )
    # A code has room for PAIRS of them. Repeating some changes no reference vector.
    directions = np.asarray(drawn.directions)[:, np.arange(PAIRS) % (drawn.m // 2)]
    return np.ascontiguousarray(directions.swapaxes(1, 2))


def margin(routing: str, size: int, miss: float | None) -> float:
    """The width at which a neighbour that lies just at the threshold fails with chance `miss`.

    For KS2 it is Lemma 4.3's quantile w: the bound on K2 falls by w tan ψ, with sin θ taken as 1.
    The default of 1/2 gives w = 0, which is Inequality (9). For PEOs and RaBitQ it is -Φ⁻¹(ε).
    """
    if miss is None:
        miss = PEOS_MISS if routing == "peos" else 0.5
    miss = checks.real("miss", miss, MIN_MISS, 0.5)
    if routing == "none" or miss == 0.5:
        return 0.0
    if routing in ("peos", "rabitq"):
        return -float(special.ndtri(miss))
    return theory.miss_quantile(miss, size)
