"""Lets the devices of a mesh fail together.

If a kernel fails on one CPU device, the others wait for it at their next collective, until XLA
aborts the process. So a shard is searched under `call.errors_held`, where a failure shows as
negative work, and every device looks for that after the gather.
"""

from typing import Any

import numpy as np

from rabitq_jax.core.node import Array
from rabitq_jax.kernels.call import Kernel


def _twin(_: Any, __: Any, results: Array, work: Array) -> tuple[Array]:
    return (results,)  # JAX cannot fail in this way.


_KERNEL = Kernel("shard_check", _twin)


def checked(results: Array, work: Array) -> Array:
    """int32 `results` (queries, shards, n), unless any `work` (queries, shards, 2) is negative."""
    shapes = {"checked": (results.shape, np.int32)}
    return _KERNEL({"results": results, "work": work}, {}, shapes)[0]
