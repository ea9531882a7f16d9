"""Builds and searches an index through the disk at two sizes, and projects to a billion vectors.

python -m experiments.scale_disk     # 10 million x 128; needs 18 GB of disk, and Linux's /proc

Each build and each search runs in a new process, whose anonymous memory is sampled from outside.
"""

import math
import os
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

import rabitq_jax as rq
from experiments import harness
from experiments.harness import Option, plots, timing
from experiments.shared.watching import watched
from rabitq_jax.io.index_files import index_file

K, QUERIES, COLD_QUERIES = 10, 200, 50
BILLION = 10**9


def write_synthetic(path: Path, rows: int, dim: int, seed: int) -> None:
    """1,000 overlapping Gaussian clusters in 24 dimensions, mapped to `dim`, with noise."""
    random = np.random.default_rng(seed)
    centers = random.standard_normal((1000, 24), np.float32)
    basis = random.standard_normal((24, dim), np.float32)
    with open(partial := path.with_suffix(".partial"), "wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (rows, dim)}
        np.lib.format.write_array_header_1_0(file, header)
        for start in range(0, rows, 100_000):
            latent = centers[random.integers(1000, size=min(100_000, rows - start))]
            latent += random.standard_normal(latent.shape, np.float32)
            file.write((latent @ basis + random.random((len(latent), dim), np.float32)).data)
        file.flush()
        os.fsync(file.fileno())  # So that no build waits for these writes.
    partial.rename(path)


def build(source: Path, rows: int, path: Path) -> dict[str, Any]:
    vectors = np.load(source, mmap_mode="r")[:rows]
    index, seconds = timing.timed(lambda: rq.build_on_disk(vectors, path))
    arrays = index.main.structure.arrays
    cold = sum(x.nbytes for x in jax.tree.leaves((arrays.store.rows, arrays.fine_codes)))
    return {
        "build s": seconds,
        "file bytes a vector": path.stat().st_size / rows,
        "scanned bytes a vector": (index.nbytes - cold) / rows,
        "nprobe": index.effort,
    }


def search(source: Path, rows: int, path: Path) -> dict[str, Any]:
    """At the default effort, with the file in the page cache."""
    vectors = np.load(source, mmap_mode="r")
    queries, index = np.array(vectors[-QUERIES:]), rq.load(path)
    found = index.search(queries, K)
    seconds = timing.fastest({0: lambda: index.search(queries, K)})[0]
    return {
        "recall": harness.recall(found.ids, rq.exact_search(vectors[:rows], queries, K).ids),
        "reranked": found.reranked.mean(),
        "cached ms a query": 1000 * seconds / QUERIES,
    }


def uncached(source: Path, rows: int, path: Path) -> dict[str, Any]:
    """As if the file were too large for memory: only what is scanned is in the page cache."""
    if hasattr(os, "posix_fadvise"):
        with open(path, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    with mock.patch.object(index_file, "physical_memory", return_value=0):
        index = rq.load(path, verify=False)
    arrays = index.main.structure.arrays
    scanned = arrays.blocks, arrays.block_factors, arrays.centroids, index.main.ids
    for array in jax.tree.leaves(scanned):
        np.asarray(array).max()
    queries = np.array(np.load(source, mmap_mode="r")[-2 * COLD_QUERIES :])
    alone = timing.timed(lambda: [index.search(query, K) for query in queries[:COLD_QUERIES]])[1]
    batch = timing.timed(lambda: index.search(queries[COLD_QUERIES:], K))[1]
    return {
        "uncached ms a single query": 1000 * alone / COLD_QUERIES,
        "uncached ms a query": 1000 * batch / COLD_QUERIES,
    }


def projection(small: dict, large: dict, shards: int) -> dict[str, Any]:
    """A billion vectors. Times follow the power of the size that joins the two measurements."""

    def at_shard_size(name: str) -> float:
        power = math.log(large[name] / small[name]) / math.log(large["vectors"] / small["vectors"])
        return large[name] * (BILLION / shards / large["vectors"]) ** power

    file_gb, scanned_gb = (large[f"{part} bytes a vector"] for part in ("file", "scanned"))
    message = 4 * (2 * K + 3)
    return {
        "shards": shards,
        "files GB": file_gb,
        "codes GB": scanned_gb,
        "64 GB hosts, all cached": math.ceil(file_gb / 56),
        "64 GB hosts, codes cached": math.ceil(scanned_gb / 56),
        "build minutes a shard": at_shard_size("build s") / 60,
        "cached ms a query a shard": at_shard_size("cached ms a query"),
        "bytes a query into each shard": message * (shards - 1),
        "bytes a query in all": message * (shards - 1) * shards,
    }


@harness.define(
    rows=Option(10_000_000, "Vectors in the larger index. The smaller has a tenth.", quick=10_000),
    dim=Option(128, "Their dimension.", quick=32),
    folder=Option("", "Keeps the input there for another run. It must be on a disk."),
)
def study(run: harness.Run, rows: int, dim: int, folder: str) -> None:
    table = []
    with tempfile.TemporaryDirectory(dir=folder or run.out) as scratch:
        source = Path(folder or scratch, f"synthetic-{rows}-{dim}-{run.seed}.npy")
        if not source.exists():
            write_synthetic(source, rows + QUERIES, dim, run.seed)
        for size in (rows // 10, rows):
            table.append({"vectors": size})
            for task in (build, search, uncached):
                arguments = source, size, Path(scratch, f"{size}.rq")
                table[-1] |= watched(task, arguments, isolated=not run.quick)
    run.table("Measured on synthetic vectors", table)
    run.numbers["build time ratio"] = table[1]["build s"] / table[0]["build s"]
    run.table("Projected to a billion", [projection(table[0], table[1], n) for n in (10, 100)])

    figure, axes = plots.grid(1, 2)
    sizes = np.array([row["vectors"] for row in table])
    axes[0, 0].loglog(sizes, [row["build s"] for row in table], **plots.style(0))
    axes[0, 0].set(xlabel="vectors", ylabel="seconds to build")
    for series, name in enumerate(("build anonymous MB", "search anonymous MB")):
        axes[0, 1].loglog(sizes, [row[name] for row in table], label=name, **plots.style(series))
    axes[0, 1].loglog(sizes, sizes * dim * 4 / 1e6, label="the vectors, MB", **plots.style(2))
    axes[0, 1].set(xlabel="vectors", ylabel="MB")
    plots.legend(figure)
    run.save(figure)


if __name__ == "__main__":
    study.main()
