"""Adds nodes to a graph, and mends it around removed ones.

A new node takes the next free row. A node whose edges change gets a new row of `edges`, so that
earlier versions keep the old one. Removed nodes still lead the way, until they are many: then their
neighbours are linked past them, and the others move to new arrays.
"""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from rabitq_jax.core import checks, keys, memory, progress
from rabitq_jax.indexes import editing
from rabitq_jax.indexes.editing import Editor, Ledger, Values
from rabitq_jax.indexes.graph import builder
from rabitq_jax.indexes.graph.structure import Graph
from rabitq_jax.kernels.common import masks
from rabitq_jax.kernels.common.masks import Allowed
from rabitq_jax.kernels.common.scan import BLOCK
from rabitq_jax.kernels.graph.edges import QUEUED, encode
from rabitq_jax.kernels.graph.links import Linking, Links
from rabitq_jax.rotation import Rotation

BATCH = 64  # Nodes that are linked at once. Each measures its distance to those before it.
MENDED = 2048  # Nodes that are mended or encoded at once.
DEAD_SHARE = 0.2  # Removed nodes are reclaimed once they are this share of all.
EDGE_ROOM = 1.75  # Rows of edges for each row of the store.


def _distinct(nodes: np.ndarray) -> np.ndarray:
    nodes = np.sort(nodes)  # Several times as fast as np.unique, on so few.
    return nodes[np.diff(nodes, prepend=-1) > 0]


class GraphEditor(Editor):
    """The editor of a `Graph`.

    Attributes:
      arrays: within a write, their `slots` are its own.
      used, free: the first node that is not in use, and the first such row of edges.
      unshared: the rows of edges from here on belong to no earlier version.
      next_entries: the entry points are chosen again when so many nodes are in use.
    """

    room = 1.5

    def __init__(self, graph: Graph, ledger: Ledger, width: int):
        super().__init__(ledger)
        self.graph = memory.on_host(graph)
        self.arrays, self.used = self.graph.arrays, graph.occupied or graph.size
        self.linking = Linking(graph.metric, graph.builder, width, graph.routing in QUEUED)
        self.links: Any = None
        self.free = self.unshared = self.next_entries = 0

    def takes(self, items: np.ndarray) -> bool:
        return self.arrays.store.takes(items)

    def insert(self, items: np.ndarray, values: Values) -> Graph:
        ledger, self.unshared = self.ledger, self.free
        crowded = self.links is None or self.used + len(items) > len(ledger)
        if crowded or ledger.count < (1 - DEAD_SHARE) * self.used:
            self._lay_out(len(items))
        else:
            self.arrays = self.arrays.replace(slots=self.arrays.slots.copy())
        with progress.bar("Linking", len(items), "nodes") as bar:
            for place, chunk in checks.chunks(items, BATCH):
                store, found = self.arrays.store, self._search(chunk)
                nodes = np.arange(self.used, self.used + len(chunk))
                store.put(nodes, chunk)
                self.arrays.encode_nodes(nodes)
                ledger.place(nodes, editing.part(values, place))
                self.used += len(chunk)
                self._link(nodes, found)
                if self.used >= self.next_entries:
                    self._choose_entries()
                bar.update(len(chunk))
        return self._version()

    def _version(self) -> Graph:
        self.arrays = self.arrays.replace(count=np.array([self.used], np.int32))
        return self.graph.replace(arrays=self.arrays)

    def _search(self, vectors: np.ndarray) -> np.ndarray:
        allowed = Allowed(self.ledger.live, np.array([self.ledger.count], np.int32))
        width = self.linking.width
        return self._version().search(vectors, width, width, allowed)[0]

    def _link(self, nodes: np.ndarray, found: np.ndarray) -> None:
        hosts = self.links.link(self.arrays.store, self.ledger.live, nodes, found, self.linking)
        self._encode(_distinct(np.concatenate([nodes, hosts])))

    def _encode(self, nodes: np.ndarray) -> None:
        """Brings the edges of some nodes up to date with `links`."""
        if self.free + len(nodes) > len(self.arrays.edges) and self.unshared:
            self._move_edges(np.arange(self.used), len(self.ledger))
        arrays, neighbors = self.arrays, self.links.neighbors[nodes]
        slots = arrays.slots[nodes]
        edges, norms, _ = encode(arrays, self.graph.routing, nodes, neighbors, slots)
        if arrays.squared_norms is not None:
            arrays.squared_norms[nodes] = norms
        fresh = np.flatnonzero(slots < self.unshared)
        slots[fresh] = self.free + np.arange(len(fresh))
        self.free += len(fresh)
        arrays.edges[slots], arrays.slots[nodes] = edges, slots

    def _move_edges(self, nodes: np.ndarray, capacity: int) -> None:
        """Leaves behind the rows that only earlier versions need, and numbers the nodes anew."""
        old, slots = self.arrays, np.full(capacity, -1, np.int32)
        sources = old.slots_of(nodes)
        encoded = np.flatnonzero(sources >= 0)
        edges = memory.zeros((round(EDGE_ROOM * capacity), *old.edges.shape[1:]), np.int32)
        slots[encoded] = np.arange(len(encoded))
        memory.copy_rows(edges, slots[encoded], old.edges, sources[encoded])
        self.arrays = old.replace(edges=edges, slots=slots)
        self.graph = self.graph.replace(arrays=self.arrays)  # Or it would keep the old ones.
        self.free, self.unshared = len(encoded), 0

    def _choose_entries(self) -> None:
        arrays, nodes = self.arrays, self.ledger.live_rows()
        store, rotation = arrays.store, Rotation(arrays.rotation, self.graph.dim, "hadamard")
        self.next_entries = self.used + self.used // 4
        random = keys.generator(self.ledger.fingerprint >> 1)
        middle = store.values(nodes[keys.sample(random, len(nodes), 256)]).mean(0)
        size = round(len(self.ledger) / self.room)
        nodes = builder.choose_entries(store.replace(shift=-middle), rotation, random, nodes, size)
        self.arrays = arrays.replace(**builder.entries(store, arrays.center, rotation, nodes))
        self.graph = self.graph.replace(arrays=self.arrays)

    def _lay_out(self, more: int) -> None:
        """Moves the live nodes to new arrays, with room for `more`."""
        ledger, old, kept = self.ledger, self.arrays, self.ledger.live_rows()
        now = 0 if self.links is None else len(ledger)
        links = self.links or Links.of(self.graph.neighbors, len(ledger))
        neighbors = links.neighbors[kept]
        hurt = np.flatnonzero(((neighbors >= 0) & ~masks.contains(ledger.live, neighbors)).any(1))
        for first in range(0, len(hurt), MENDED):
            links.link(
                old.store, ledger.live, kept[hurt[first : first + MENDED]], None, self.linking
            )

        capacity, nodes = self.capacity(len(kept) + more, now), np.arange(len(kept))
        numbers = np.full(len(ledger) + 1, -1, np.int32)  # The last is for node -1.
        numbers[kept], any_removed, self.used = nodes, len(kept) < self.used, len(kept)
        self.links = Links.of(numbers[links.neighbors[kept]], capacity)
        self.links.lengths[nodes] = links.lengths[kept]
        ledger.renumber(kept, nodes, capacity)
        self._move_edges(kept, capacity)
        targets = self.arrays.edges[: self.used, :, :BLOCK]
        targets[...] = numbers[np.clip(targets, -1, len(numbers) - 1)]
        self.arrays = self.arrays.with_nodes(kept, capacity)
        for first in range(0, len(hurt), MENDED):
            self._encode(hurt[first : first + MENDED])
        self._choose_entries()
        if any_removed:
            self._connect()

    def _connect(self) -> None:
        """Links anew the nodes that only removed ones led to, or from."""
        neighbors = self.links.neighbors[: self.used]
        ends = np.concatenate([[0], np.cumsum((neighbors >= 0).sum(1))])
        parts = np.ones(ends[-1], bool), neighbors[neighbors >= 0], ends
        graph = scipy.sparse.csr_array(parts, shape=(self.used, self.used))
        labels = csgraph.connected_components(graph, connection="strong")[1]
        largest = np.bincount(labels).argmax()
        strays = np.flatnonzero(labels != largest)
        # The searches must find only the largest part, and what has been linked to it since.
        masks.toggle(self.ledger.live, strays)
        self.ledger.count -= len(strays)
        for first in range(0, len(strays), BATCH):
            nodes = strays[first : first + BATCH]
            found = self._search(self.arrays.store.take(nodes))
            masks.toggle(self.ledger.live, nodes)
            self.ledger.count += len(nodes)
            self._link(nodes, found)


@editing.editor_for.register
def _(graph: Graph, ledger: Ledger, **context: Any) -> Editor:
    # Among finished edges, a search for fewer candidates serves as well as the build's.
    width = dict(context["settings"]).get("ef_construction", 100) * 2 // 5
    return GraphEditor(graph, ledger, max(width, 5 * graph.degree // 4))
