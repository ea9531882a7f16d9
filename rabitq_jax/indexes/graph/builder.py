"""Builds a graph: links its nodes, picks its entry points, and encodes its edges."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rabitq_jax.angles import routing as routing_tests
from rabitq_jax.core import checks, keys, memory, progress
from rabitq_jax.core.node import Array
from rabitq_jax.indexes.graph.structure import Graph
from rabitq_jax.kernels.call import Kernel
from rabitq_jax.kernels.common.centroids import Centroids
from rabitq_jax.kernels.common.scan import BLOCK
from rabitq_jax.kernels.common.store import PRECISIONS, Store
from rabitq_jax.kernels.graph.edges import MAX_DEGREE, QUEUED, GraphArrays, block_words, encode
from rabitq_jax.kmeans import kmeans
from rabitq_jax.rotation import Rotation, hashed_hadamard

BUILDERS = ("hnsw", "nssg")
MAX_EF_CONSTRUCTION = 1 << 16
ENTRY_BYTES = 1 << 16  # Every query reads a byte for each dimension of each entry point.
ENTRY_SAMPLE = 32  # Points clustered for each entry point.
MIN_SPLIT_DEGREE = 16
OFF_CENTER = 1 / 3  # The mean's length, over the median distance from it.
STRANDED = 0.2  # The share of the nodes that may have only one way in.
_LINK = Kernel("graph_build")


class _Linking(NamedTuple):
    metric: str
    builder: str
    ef_construction: int
    fill: bool


def build_graph(
    vectors: np.ndarray,
    key: Array,
    *,
    metric: str,
    builder: str,
    degree: int,
    ef_construction: int,
    routing: str,
    levels: int | None,
    rerank: str,
    configuration: Any = None,
    space: Store | None = None,
) -> Graph:
    """A graph whose nodes are the rows of a matrix. They are rounded as in `space`, if given."""
    checks.choice("metric", metric, checks.METRICS)
    checks.choice("builder", builder, BUILDERS)
    checks.choice("rerank", rerank, (*PRECISIONS, "codes"))
    degree = checks.integer("degree", degree, 2, MAX_DEGREE)
    width = checks.integer("ef_construction", ef_construction, 1, MAX_EF_CONSTRUCTION)
    projections = draw_projections(key, routing, vectors.shape[1], levels, configuration)
    if space is None:
        store = Store.build(vectors, metric, "int8" if rerank == "codes" else rerank)
    else:
        store = space.holding(vectors, space.rows.dtype)
    middle, random = store.center(vectors), keys.generator(key)
    centered = store.replace(shift=store.shift - middle)
    link = partial(_link, random=random, builder=builder, width=width, fill=routing in QUEUED)
    if metric != "ip" or degree < MIN_SPLIT_DEGREE or not _off_center(centered, middle, random):
        neighbors = link(store, degree)
        if metric == "ip" and degree >= MIN_SPLIT_DEGREE and _stranded(neighbors) > STRANDED:
            # Norms vary widely, so that nearly all edges lead to the longest vectors.
            near = link(store.replace(metric="l2"), degree // 4)
            neighbors = _joined(neighbors[:, : degree - degree // 4], near)
    else:
        # Off the origin, inner products link every node to the few that lie farthest along the
        # mean, and leave the rest stranded. Half the edges therefore go to Euclidean neighbours.
        near = link(store.replace(metric="l2"), degree - degree // 2)
        neighbors = _joined(link(store, degree // 2), near)
    nodes = np.arange(len(store.rows))
    entry_nodes = choose_entries(
        centered, hashed_hadamard(key, store.dim), random, nodes, len(nodes)
    )
    center = np.zeros_like(middle) if metric == "ip" else middle
    arrays = route(store, center, neighbors, entry_nodes, key, routing, levels, projections)
    return Graph(arrays, builder, degree, routing)


def _link(
    store: Store, degree: int, random: np.random.Generator, builder: str, width: int, fill: bool
) -> np.ndarray:
    """Each node's targets, then -1. `fill` suits a test that costs the same for a full block."""
    size = len(store.rows)
    order = random.permutation(size).astype(np.int32)
    settings = _Linking(store.metric, builder, width, fill)
    with progress.bar("Linking", size * (2 if builder == "nssg" else 1), "nodes") as bar:
        shared, results = (
            {"store": store, "order": order},
            {"neighbors": ((size, degree), np.int32)},
        )
        return _LINK({}, shared, results, settings, lambda n: bar.update(n - bar.n))[0]


def _off_center(centered: Store, middle: np.ndarray, random: np.random.Generator) -> bool:
    sample = centered.values(keys.sample(random, len(centered.rows), 256)) + centered.shift
    return bool(np.linalg.norm(middle) > OFF_CENTER * np.median(np.linalg.norm(sample, axis=1)))


def _stranded(neighbors: np.ndarray) -> float:
    ways_in = np.bincount(neighbors[neighbors >= 0], minlength=len(neighbors))
    return float((ways_in <= 1).mean())


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The edges of two graphs on the same nodes, each once."""
    both = np.concatenate([first, second], axis=1)
    both.sort(axis=1)
    both[:, 1:][both[:, 1:] == both[:, :-1]] = -1
    both.sort(axis=1)
    return both[:, ::-1]


def _rotated(store: Store, center: Array, rotation: Rotation, nodes: np.ndarray) -> np.ndarray:
    return rotation.apply_fast(store.values(nodes), center - store.shift)


def choose_entries(
    store: Store, rotation: Rotation, random: np.random.Generator, nodes: np.ndarray, size: int
) -> np.ndarray:
    """Some of `nodes` that are spread like the data: of each k-means cluster, its best member.

    The store is centred. There are as many as suit a graph of `size` nodes.
    """
    count = 64 * max(1, round(min(ENTRY_BYTES / rotation.size, 2 * math.sqrt(size)) / 64))
    if len(nodes) <= count:
        return nodes.astype(np.int32)
    nodes = random.permutation(nodes[keys.sample(random, len(nodes), ENTRY_SAMPLE * count)])
    points = directions = _rotated(store, np.float32(0), rotation, nodes)
    if store.metric == "ip":
        directions = points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-30)
    centroids = kmeans(random, directions, count, iterations=5)
    labels, scores = (found[:, 0] for found in Centroids.pack(centroids).nearest(directions))
    if store.metric == "ip":
        scores = -np.einsum("ij,ij->i", points, centroids[labels])
    order = np.lexsort((scores, labels))
    # Where a cluster is empty, a second best takes its place, so the count depends on size alone.
    places = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
    return nodes[order[np.argsort(places, kind="stable")[:count]]].astype(np.int32)


def entries(store: Store, center: Array, rotation: Rotation, nodes: np.ndarray) -> dict[str, Any]:
    """The fields of `GraphArrays` for these entry points."""
    return {
        "entries": Centroids.pack(_rotated(store, center, rotation, nodes)),
        "entry_nodes": np.pad(nodes, (0, -len(nodes) % 64), constant_values=-1),
    }


def draw_projections(
    key: Array, routing: str, dim: int, levels: int | None, configuration: Any
) -> np.ndarray | None:
    """Checks the routing test's settings, and gives its projection vectors."""
    length = routing_tests.code_length(routing, dim, levels)
    own_key = int(keys.generator(key, 2).integers(2**63))
    return routing_tests.projections(own_key, routing, length, levels, configuration)


def route(
    store: Store,
    center: np.ndarray,
    neighbors: np.ndarray,
    entry_nodes: np.ndarray,
    key: Array,
    routing: str,
    levels: int | None,
    projections: np.ndarray | None,
) -> GraphArrays:
    """The arrays of a linked graph, with its edges encoded for one routing test."""
    (size, degree), (store, center) = neighbors.shape, memory.on_host((store, center))
    length = routing_tests.code_length(routing, store.dim, levels)
    rotation = hashed_hadamard(key, store.dim, length)
    none = np.zeros(0, np.float32)
    arrays = GraphArrays(
        store=store,
        rotation=rotation.weights,
        center=center,
        projections=projections,
        edges=none,
        squared_norms=None,
        sine=none,
        **entries(store, center, rotation, entry_nodes),
        count=None if size == len(store.rows) else np.array([size], np.int32),
    )
    if routing == "rabitq":
        spaced = np.linspace(0, size - 1, min(size, 1024)).astype(np.int32)
        arrays = arrays.replace(
            node_codes=memory.zeros((len(store.rows), rotation.size // 2), np.uint8),
            node_factors=memory.zeros((len(store.rows),), np.uint32),
            node_center=store.center(store.take(spaced)) if store.metric == "ip" else center,
        )
    shape = (len(store.rows), -(-degree // BLOCK), block_words(arrays, routing))
    edges, norms = memory.zeros(shape, np.int32), memory.zeros(shape[:1], np.float32)
    sines = np.zeros(2)
    step = max(1, checks.CHUNK_VALUES // 4 // max(edges[0].size, rotation.size))
    with progress.bar("Encoding edges", size, "nodes") as bar:
        for first in range(0, size, step):
            place = np.arange(first, min(first + step, size))
            targets = np.ascontiguousarray(neighbors[place])
            edges[place], norms[place], found = encode(arrays, routing, place, targets)
            arrays.encode_nodes(place)
            sines += found.sum(0, dtype=np.float64)
            bar.update(len(targets))
    return arrays.replace(
        edges=edges,
        squared_norms=norms if routing == "peos" else None,
        sine=np.array([math.sqrt(sines[0] / max(sines[1], 1))], np.float32),
    )
