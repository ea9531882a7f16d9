"""Adds rows to inverted lists, and splits and merges the lists as the data drift.

Each list has room after its rows. One that fills it moves to the free rows at the end of the
arrays. One that grows far past the others is split, and as many of the shortest are dissolved into
their neighbours, so the number of lists, and with it every shape, stays as it is. That number
changes only when the rows have grown about fourfold.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from rabitq_jax.core import checks, keys, memory
from rabitq_jax.core.arrays import runs
from rabitq_jax.indexes import editing
from rabitq_jax.indexes.editing import Editor, Ledger, Values
from rabitq_jax.indexes.ivf import writer
from rabitq_jax.indexes.ivf.lists import cluster, default_nlist, reach
from rabitq_jax.indexes.ivf.structure import Lists
from rabitq_jax.kernels.common import masks
from rabitq_jax.kernels.common.centroids import Centroids
from rabitq_jax.kernels.common.scan import BLOCK
from rabitq_jax.kernels.ivf.list_search import ListArrays
from rabitq_jax.kernels.ivf.probing import ends_of

TRAINING_POINTS = 32  # For each new list.
NEARBY = 4  # The lists around a split one, whose rows may belong in the new ones.
LONG = 2.5  # A list is split at this many times the mean length.
FEW = 2  # Lists are made anew once a build would make this many times as many.
MOVED_ROOM = 1.5  # Rows that a list which moves gets for each of its own.
DEAD_SHARE = 0.25  # Removed rows are reclaimed once they are this share of those in the lists.
FREE_SHARE = 0.35  # Of a new layout's spare rows, those left at the end.
DRIFT_SHARE = 0.25  # Once splits have touched this share of the rows, recall is measured again.
# So it is under "ip" once this share of the rows came with over STRAY times their list's reach.
STRAY_SHARE, STRAY = 1 / 32, 2


def _in_blocks(rows: Any) -> Any:
    return (np.ceil(rows / BLOCK) * BLOCK).astype(np.int64)


class ListEditor(Editor):
    """The editor of `Lists`.

    Attributes:
      arrays: their `starts` and `ends` are those of the last version.
      firsts, ends, limits: for each list, its first row, the next to fill, and the end of its room.
      free: the first row that no list has had.
      unsplit: each list's length after it last took part in a split, which may not have helped.
      refiled: the rows of the lists that were split since it last said that it had `drifted`.
      strays: the new rows far beyond their lists' reach, since those last made it `drifted`.
      grows: whether it chooses the number of lists.
    """

    room = 1.9

    def __init__(self, lists: Lists, ledger: Ledger, grows: bool):
        super().__init__(ledger)
        self.lists = memory.on_host(lists)
        self.arrays, self.rotation = self.lists.arrays, self.lists.rotation
        self.step = 4 * writer.chunk_rows(self.rotation.size)
        self.firsts = self.arrays.starts[:-1, 0].astype(np.int64)
        self.ends = ends_of(self.arrays).astype(np.int64)
        self.limits, self.free = self.ends.copy(), len(ledger)
        self.unsplit = np.zeros(lists.nlist, np.int64)
        self.grows = grows and lists.is_mature(ledger.count)
        self.refiled = self.strays = 0
        self.occupied, self.has_room = int(self.arrays.starts[-1, 0]), False

    def takes(self, items: np.ndarray) -> bool:
        return self.arrays.store.takes(items)

    def insert(self, items: np.ndarray, values: Values) -> Lists:
        if self.grows and default_nlist(self.ledger.count + len(items)) >= FEW * len(self.ends):
            self._retrain(items)
        for place, chunk in checks.chunks(items, self.step):
            working = self.arrays.store.to_working(chunk)
            rotated = self.rotation.apply_fast(working, self.arrays.center)
            labels = self._nearest(rotated)
            if len(long := self._too_long(labels)):
                self._split(long, rotated[np.isin(labels, long)])
                labels = self._nearest(rotated)
            if self.arrays.store.metric == "ip" and len(self.ends) > 1:
                self._widen(labels, rotated)
            self._file(labels, working, rotated, editing.part(values, place))
        return self._version()

    def _version(self) -> Lists:
        starts = np.empty((len(self.ends) + 1, 2), np.int32)
        starts[:-1, 0], starts[:-1, 1] = self.firsts, self.firsts // BLOCK
        starts[-1] = self.occupied, len(self.arrays.blocks)
        self.arrays = self.arrays.replace(starts=starts, ends=self.ends.astype(np.int32))
        return self.lists.replace(arrays=self.arrays)

    def _nearest(self, rotated: np.ndarray) -> np.ndarray:
        if len(self.ends) == 1:
            return np.zeros(len(rotated), np.int32)
        return self.arrays.centroids.nearest(rotated)[0][:, 0]

    def _widen(self, labels: np.ndarray, rotated: np.ndarray) -> None:
        """Counts new rows in the reach of their lists, which ranks them under inner product."""
        centroids, sizes = self.arrays.centroids, self.ends - self.firsts
        residuals = rotated - centroids.exact[labels]
        own = reach(np.einsum("ij,ij->i", residuals, residuals), self.arrays.store)
        self.strays += int(np.count_nonzero(own > STRAY * centroids.reach[labels]))
        count = self.ledger.count
        if self.strays >= STRAY_SHARE * count and self.lists.is_mature(count):
            self.strays, self.drifted = 0, True
        squares = sizes * np.square(centroids.reach, dtype=np.float64)
        squares += np.bincount(labels, np.square(own), len(sizes))
        counts = sizes + np.bincount(labels, minlength=len(sizes))
        factors = centroids.factors.copy()
        factors[2, labels] = np.sqrt(squares[labels] / counts[labels])
        self.arrays = self.arrays.replace(centroids=centroids.replace(factors=factors))

    def _file(
        self, labels: np.ndarray, working: np.ndarray | None, rotated: np.ndarray, values: Values
    ) -> None:
        """Puts each vector at the end of its list."""
        counts = np.bincount(labels, minlength=len(self.ends))
        self._make_room(counts)
        rows = self.ends[labels]
        if len(labels) > 1:
            order = np.argsort(labels, kind="stable")
            rows[order] += np.arange(len(labels)) - (np.cumsum(counts) - counts)[labels[order]]
        writer.write(self.arrays, self.lists.bits, rows, labels, working, rotated)
        self.ledger.place(rows, values)
        self.ends += counts
        self.occupied += len(labels)

    def _members(self, lists: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The live rows of some lists, list by list, and how many each has."""
        sizes = self.ends[lists] - self.firsts[lists]
        rows = runs(self.firsts[lists], sizes)
        live = masks.contains(self.ledger.live, rows)
        owners = np.repeat(np.arange(len(lists)), sizes)[live]
        return rows[live], np.bincount(owners, minlength=len(lists))

    def _make_room(self, counts: np.ndarray) -> None:
        if not self.has_room or self.ledger.count < (1 - DEAD_SHARE) * self.occupied:
            return self._lay_out(counts)
        if not len(full := np.flatnonzero(self.ends + counts > self.limits)):
            return None
        rows, sizes = self._members(full)
        rooms = _in_blocks(MOVED_ROOM * (sizes + counts[full]))
        if len(self.ends) == 1 or self.free + rooms.sum() > len(self.ledger):
            return self._lay_out(counts)
        targets = self._assign_rooms(full, rooms, sizes)
        writer.move(self.arrays, targets, self.arrays, rows)
        return self.ledger.place(targets, self.ledger.lift(rows))

    def _assign_rooms(self, lists: np.ndarray, rooms: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Gives lists free rows, and returns those that their members go to."""
        self.limits[lists] = self.free + np.cumsum(rooms)
        self.firsts[lists] = self.limits[lists] - rooms
        self.ends[lists] = self.firsts[lists] + sizes
        self.free += int(rooms.sum())
        self.occupied = int((self.ends - self.firsts).sum())
        return runs(self.firsts[lists], sizes)

    def _lay_out(self, counts: np.ndarray) -> None:
        """Moves the live rows to new arrays, in which the lists have room for `counts` more."""
        old, (rows, sizes) = self.arrays, self._members(np.arange(len(self.ends)))
        targets = self._allocate(sizes, counts)
        self.ledger.renumber(rows, targets, len(self.arrays.blocks) * BLOCK)
        writer.move(self.arrays, targets, old, rows)

    def _allocate(self, sizes: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Makes empty arrays for lists of these sizes, and returns the rows that they fill."""
        old, lists, wanted = self.arrays, np.arange(len(sizes)), sizes + counts
        needed = int(_in_blocks(wanted).sum())
        capacity = self.capacity(
            max(int(wanted.sum()), round(needed / 1.2)), self.has_room * len(self.ledger)
        )
        spare = (capacity - needed) * (1 if len(lists) == 1 else 1 - FREE_SHARE)
        extra = np.floor(np.cumsum(wanted) * (spare / BLOCK / wanted.sum()) + 1e-6)
        if self.has_room and capacity != len(self.ledger):  # `jit` compiles again in any case.
            self.drifted |= self.lists.is_mature(self.ledger.count)
        self.free, self.has_room = 0, True
        rooms = _in_blocks(wanted) + BLOCK * np.diff(extra.astype(np.int64), prepend=0)
        targets = self._assign_rooms(lists, rooms, sizes)
        dtype = None if old.store.rows is None else old.store.rows.dtype
        template = old.replace(ends=self.ends)
        self.arrays = writer.allocate(
            template, (capacity, capacity // BLOCK), self.lists.bits, dtype
        )
        self.lists = self.lists.replace(arrays=self.arrays)
        return targets

    def _rotated(self, arrays: ListArrays, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Stored vectors in the working space, and in the rotated one."""
        working = arrays.store.rows.take(rows, axis=0).astype(np.float32, copy=False)
        working += arrays.store.shift
        return working, self.rotation.apply_fast(working, arrays.center)

    def _retrain(self, more: np.ndarray) -> None:
        """Files all rows under new centroids, as many as suit them and `more`."""
        old, rows, random = self.arrays, self.ledger.live_rows(), self._random()
        total = len(rows) + len(more)
        nlist = default_nlist(total)
        chosen = keys.sample(random, total, TRAINING_POINTS * nlist)
        new = checks.float32(more[chosen[chosen >= len(rows)] - len(rows)])
        points = self._rotated(old, rows[chosen[chosen < len(rows)]])[1], self.lists.rotate(new)[1]
        centroids = Centroids.pack(*cluster(random, np.concatenate(points), nlist, old.store))
        pieces = np.array_split(np.arange(len(rows)), -(-len(rows) // self.step))
        labels = np.concatenate(
            [centroids.nearest(self._rotated(old, rows[x])[1])[0][:, 0] for x in pieces]
        )
        self.arrays, self.drifted = old.replace(centroids=centroids), True
        self.firsts, self.ends, self.limits, self.unsplit = np.zeros((4, nlist), np.int64)
        targets = np.empty_like(rows)
        sizes = np.bincount(labels, minlength=nlist)
        targets[np.argsort(labels, kind="stable")] = self._allocate(
            sizes, sizes * len(more) // len(rows)
        )
        self.ledger.renumber(rows, targets, len(self.arrays.blocks) * BLOCK)
        for x in pieces:
            writer.write(
                self.arrays, self.lists.bits, targets[x], labels[x], *self._rotated(old, rows[x])
            )

    def _random(self) -> np.random.Generator:
        return keys.generator(self.occupied)

    def _too_long(self, labels: np.ndarray) -> np.ndarray:
        """The lists that these new rows would make so."""
        sizes = self.ends[labels] - self.firsts[labels] + np.bincount(labels)[labels]
        limit = LONG * max((self.occupied + len(labels)) / len(self.ends), BLOCK)
        if sizes.max() <= limit:
            return labels[:0]
        return np.unique(labels[sizes > np.maximum(limit, 1.5 * self.unsplit[labels])])

    def _split(self, long: np.ndarray, coming: np.ndarray) -> None:
        """Gives new centroids to long lists, and to as many short ones as their rows can fill."""
        if not self.has_room:  # A version's lists start at whole blocks, and a build's do not.
            self._lay_out(np.bincount(self._nearest(coming), minlength=len(self.ends)))
        lists, old, (rows, _) = self._version(), self.arrays.centroids, self._members(long)
        total, mean = len(rows) + len(coming), (self.ledger.count + len(coming)) / lists.nlist
        sizes = masks.count_between(self.ledger.live, self.firsts, self.ends)
        sizes[long] = self.occupied + len(coming)
        short = np.argsort(sizes, kind="stable")[: max(round(total / mean) - len(long), 0)]
        short = short[sizes[short] < (0.75 * mean if lists.can_reassign else 1)]
        changed = np.concatenate([long, short]) if lists.can_reassign else short
        self.unsplit[long] = total // len(long)
        self.refiled += total
        if self.refiled >= DRIFT_SHARE * self.ledger.count:
            self.refiled, self.drifted = 0, True
        if not len(short) or total < len(changed):
            return

        def vectors(rows: np.ndarray) -> tuple[Any, np.ndarray]:
            own = lists.keeps_vectors
            return self._rotated(lists.arrays, rows) if own else (None, lists.decode(rows))

        exact, reaches, points = old.exact.copy(), old.reach.copy(), vectors(rows)[1]
        found = cluster(
            self._random(), np.vstack([points, coming]), len(changed), self.arrays.store
        )
        exact[changed], reaches[changed] = found
        self.arrays = self.arrays.replace(centroids=Centroids.pack(exact, reaches))
        if lists.can_reassign:  # Otherwise the new lists are only for the rows to come.
            nearby = old.nearest(old.exact[long], min(NEARBY + 1, len(old)))[0]
            self._refile(changed, np.setdiff1d(nearby, changed), vectors)
        else:
            self._assign_rooms(changed, *np.zeros((2, len(changed)), np.int64))
        self.unsplit[changed] = self.ends[changed] - self.firsts[changed]

    def _refile(self, changed: np.ndarray, nearby: np.ndarray, vectors: Callable) -> None:
        """Moves the rows of lists with new centroids, and any nearby that are closer to these."""
        rows, sizes = self._members(np.concatenate([changed, nearby]))
        working, rotated = vectors(rows)
        labels, own = self._nearest(rotated), sizes[: len(changed)].sum()
        moves = np.isin(labels, changed)
        moves[:own] = True
        self._assign_rooms(changed, *np.zeros((2, len(changed)), np.int64))
        if moves.any():
            working = None if working is None else working[moves]
            self._file(labels[moves], working, rotated[moves], self.ledger.lift(rows[moves]))


@editing.editor_for.register
def _(lists: Lists, ledger: Ledger, **context: Any) -> Editor:
    return ListEditor(
        lists, ledger, grows=dict(context.get("settings", ())).get("nlist", 1) is None
    )
