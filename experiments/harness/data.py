"""Data sets with their ground truth, and the synthetic ones."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np

import rabitq_jax
from rabitq_jax.core import keys


def folder() -> Path:
    """Where experiments.make_datasets writes its sets, and the races cache their indexes."""
    return Path(os.environ.get("RABITQ_DATA", Path.home() / ".cache/rabitq_jax"))


def unit(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def _hits(found: Any, truth: np.ndarray) -> np.ndarray:
    return (truth[:, :, None] == np.asarray(found).astype(np.int64)[:, None, :]).any(2)


def query_recalls(found: Any, truth: np.ndarray) -> np.ndarray:
    """Each query's share of its true ids (queries, k) that are among its found (queries, any)."""
    return _hits(found, truth).mean(1)


def recall(found: Any, truth: np.ndarray) -> float:
    """The mean of `query_recalls`."""
    return float(_hits(found, truth).mean())


@dataclasses.dataclass
class Vectors:
    """Float32 `train` (n, dim) and `test` (queries, dim) rows, of unit length under cosine."""

    name: str
    metric: str
    train: np.ndarray
    test: np.ndarray
    neighbors: np.ndarray | None = None
    stock: bool = False  # Whether the rows are those of a set in `folder()`, whole and unchanged.

    @property
    def dim(self) -> int:
        return self.train.shape[1]

    def truth(self, k: int) -> np.ndarray:
        """The ids of each query's k nearest, (queries, k)."""
        if k > len(self.train):
            raise ValueError(f"{self.name} has {len(self.train)} rows, too few for {k} neighbours")
        if self.neighbors is None or self.neighbors.shape[1] < k:
            found = rabitq_jax.exact_search(self.train, self.test, k, metric=self.metric)
            self.neighbors = found.ids
        return self.neighbors[:, :k]

    def with_metric(self, metric: str) -> "Vectors":
        """The same rows, ranked by another metric."""
        if metric == self.metric:
            return self
        train, test = (unit(x) if metric == "cosine" else x for x in (self.train, self.test))
        return Vectors(self.name, metric, train, test)

    def describe(self) -> dict[str, Any]:
        sizes = {"rows": len(self.train), "dim": self.dim, "queries": len(self.test)}
        return {"name": self.name, "metric": self.metric} | sizes


@dataclasses.dataclass
class VectorSets:
    """Documents and queries as flat float32 (tokens, dim) rows, with int32 lengths."""

    name: str
    tokens: np.ndarray
    lengths: np.ndarray
    query_tokens: np.ndarray
    query_lengths: np.ndarray
    neighbors: np.ndarray | None = None
    stock: bool = False  # Whether the rows are those of a set in `folder()`, whole and unchanged.

    @property
    def dim(self) -> int:
        return self.tokens.shape[1]

    def documents(self) -> list[np.ndarray]:
        return np.split(self.tokens, np.cumsum(self.lengths)[:-1])

    def queries(self) -> list[np.ndarray]:
        return np.split(self.query_tokens, np.cumsum(self.query_lengths)[:-1])

    def similarities(self) -> np.ndarray:
        """Chamfer similarity (queries, documents) in plain NumPy, independent of the library."""
        starts = np.cumsum(self.lengths) - self.lengths
        products = (query @ self.tokens.T for query in self.queries())
        return np.stack([np.maximum.reduceat(each, starts, axis=1).sum(0) for each in products])

    def truth(self, k: int) -> np.ndarray:
        """The ids of each query's k most similar documents, (queries, k)."""
        if self.neighbors is None or self.neighbors.shape[1] < k:
            self.neighbors = np.argsort(-self.similarities(), axis=1)[:, : max(k, 100)]
        return self.neighbors[:, :k]

    def sample(self, seed: int, documents: int, queries: int) -> "VectorSets":
        """The first queries and a random sample of the documents. A limit of 0 keeps all."""
        first = slice(queries or None)
        query_lengths = self.query_lengths[first]
        tokens, lengths = self.tokens, self.lengths
        neighbors = None if self.neighbors is None else self.neighbors[first]
        if 0 < documents < len(lengths):
            kept = np.zeros(len(lengths), bool)
            kept[keys.sample(np.random.default_rng(seed), len(lengths), documents)] = True
            tokens, lengths, neighbors = tokens[np.repeat(kept, lengths)], lengths[kept], None
        query_tokens = self.query_tokens[: query_lengths.sum()]
        stock = self.stock and tokens is self.tokens
        return VectorSets(self.name, tokens, lengths, query_tokens, query_lengths, neighbors, stock)

    def describe(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "documents": len(self.lengths),
            "tokens": len(self.tokens),
            "dim": self.dim,
            "queries": len(self.query_lengths),
        }


def synthetic_vectors(seed: int, rows: int, queries: int, metric: str, dim: int = 64) -> Vectors:
    """Overlapping Gaussian clusters, whose spread falls from one coordinate to the next."""
    random = np.random.default_rng([seed, dim])
    centers = random.normal(size=(32, dim))
    points = centers[random.integers(32, size=rows + queries)]
    points = (points + random.normal(size=points.shape)) / np.sqrt(1 + np.arange(dim) / 4)
    points = (unit(points) if metric == "cosine" else points).astype(np.float32)
    return Vectors("synthetic", metric, points[:rows], points[rows:])


def synthetic_vector_sets(
    seed: int,
    documents: int,
    queries: int,
    dim: int = 32,
    length_range: tuple[int, int] = (8, 25),
    query_length: int = 8,
    topics: int = 1,
) -> VectorSets:
    """Unit tokens about the 500 words of each topic. A query is a noisy part of some document."""
    random = np.random.default_rng([seed, dim])
    words = random.normal(size=(500 * topics, dim))
    lengths = random.integers(*length_range, documents, np.int32)
    chosen = random.integers(500, size=lengths.sum())
    chosen += 500 * np.repeat(np.arange(documents) % topics, lengths)
    starts = random.choice(np.cumsum(lengths) - lengths, queries)
    asked = chosen[(starts[:, None] + np.arange(query_length)).ravel()]
    tokens, query_tokens = (
        unit(words[ids] + random.normal(size=(len(ids), dim)) / 2).astype(np.float32)
        for ids in (chosen, asked)
    )
    query_lengths = np.full(queries, query_length, np.int32)
    return VectorSets("synthetic", tokens, lengths, query_tokens, query_lengths)
