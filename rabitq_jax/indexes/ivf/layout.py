"""Inverted lists with room to grow, and their gradual move to new arrays."""

from typing import Any

import numpy as np

from rabitq_jax.core import memory
from rabitq_jax.core.arrays import runs
from rabitq_jax.indexes.ivf import writer
from rabitq_jax.indexes.writing.ledger import Ledger, Transfer
from rabitq_jax.indexes.writing.row_store import RowStore
from rabitq_jax.kernels.common import masks
from rabitq_jax.kernels.common.scan import BLOCK
from rabitq_jax.kernels.ivf.list_search import ListArrays
from rabitq_jax.kernels.ivf.ranking import ends_of

LIST_ROOM = 1.3  # The rows that a list is given for each of its members.
MOVED_GROWTH = 1.2  # One that has filled its room is likely to grow on, so it gets more.


def room_for(members: Any) -> Any:
    return (np.ceil(LIST_ROOM * members / BLOCK) * BLOCK).astype(np.int64)


class Layout:
    """Where each list lies. A list that fills its room moves to the free rows at the end.

    Attributes:
      arrays: their `starts` and `ends` change in place, so a version takes copies of those two.
      firsts, ends, limits: for each list, its first row, the next to fill, and the end of its room.
      free: the first row that no list has had.
      occupied: the rows in all the lists, live or not.
      vectors: None if the lists keep only codes, or if this layout is not an editor's own.
    """

    def __init__(self, arrays: ListArrays, ledger: Ledger, free: int, vectors: RowStore | None):
        self.arrays, self.ledger, self.free, self.vectors = arrays, ledger, free, vectors
        self.firsts, self.ends = arrays.starts[:-1, 0], ends_of(arrays)
        self.limits, self.capacity = self.ends.copy(), BLOCK * len(arrays.blocks)
        self.occupied = int((self.ends - self.firsts).sum())

    @property
    def spare(self) -> int:
        """The rows that any list could still be given."""
        return self.capacity - (self.free if len(self.ends) > 1 else int(self.ends[0]))

    def sizes(self) -> np.ndarray:
        """The number of live rows in each list."""
        return masks.count_between(self.ledger.live, self.firsts, self.ends)

    def members(self, lists: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The live rows of some lists, list by list, and how many each has."""
        return self.live_in(self.firsts[lists], self.ends[lists] - self.firsts[lists])

    def live_in(self, firsts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The live rows of some runs of rows, and how many each run has."""
        live = masks.contains(self.ledger.live, rows := runs(firsts, lengths))
        before = np.concatenate([[0], np.cumsum(live)])
        return rows[live], np.diff(before[np.cumsum(lengths)], prepend=0)

    def places_of(self, rows: np.ndarray) -> np.ndarray | None:
        return None if self.vectors is None else self.arrays.store.places[rows]

    def reset(self, lists: np.ndarray, members: np.ndarray) -> bool:
        """Empties lists and gives them room for so many members, unless too few rows are free."""
        rooms, left = room_for(members), self.capacity - self.free
        if rooms.sum() > left:
            return False
        if len(self.ends) == 1:
            rooms[:] = left
        self.occupied -= int((self.ends[lists] - self.firsts[lists]).sum())
        self.limits[lists] = self.free + np.cumsum(rooms)
        self.firsts[lists] = self.ends[lists] = self.limits[lists] - rooms
        self.arrays.starts[lists, 1] = self.firsts[lists] // BLOCK
        self.free += int(rooms.sum())
        return True

    def append(
        self, lists: np.ndarray, sizes: np.ndarray, source: "Layout", rows: np.ndarray, places: Any
    ) -> np.ndarray:
        """Copies `sizes[i]` of the source's rows to the end of `lists[i]`. Returns the new rows."""
        targets = runs(self.ends[lists], sizes)
        self.ends[lists] += sizes
        self.occupied += len(rows)
        writer.copy_codes(self.arrays, targets, source.arrays, rows)
        if places is not None:
            self.arrays.store.places[targets] = places
        return targets

    def make_room(self, counts: np.ndarray) -> bool:
        """Moves the lists that cannot take `counts` more rows. False if too few rows are free."""
        if not len(full := np.flatnonzero(self.ends + counts > self.limits)):
            return True
        rows, sizes = self.members(full)
        if not self.reset(full, MOVED_GROWTH * (sizes + counts[full])):
            return False
        targets = self.append(full, sizes, self, rows, self.places_of(rows))
        self.ledger.place(targets, self.ledger.lift(rows))
        return True


class Relayout:
    """Copies a layout's live rows to new arrays, in steps. The old layout takes writes meanwhile.

    Attributes:
      extra: for each list, the further members that it gets room for.
      origins, cursors: for each old list, its first row when its copying began, and the next row to
        copy. A list that has moved since is copied again.
    """

    def __init__(
        self,
        old: Layout,
        bits: int,
        capacity: int,
        nlist: int,
        vectors: RowStore | None,
        extra: np.ndarray,
    ):
        self.old, self.extra, self.transfer = old, extra, Transfer(old.ledger, capacity)
        self.origins, self.cursors = np.full((2, len(old.ends)), -1)
        arrays = writer.allocate(old.arrays, (capacity, capacity // BLOCK), bits, None)
        arrays = arrays.replace(
            starts=np.zeros((nlist + 1, 2), np.int32), ends=np.zeros(nlist, np.int32)
        )
        arrays.starts[-1, 1] = capacity // BLOCK
        if vectors is not None:
            store = arrays.store.replace(places=memory.zeros((capacity,), np.int32))
            arrays = arrays.replace(store=store)
        self.new = Layout(arrays, old.ledger, 0, vectors)
        self.is_done = False

    def advance(self, budget: int) -> bool:
        """Copies up to so many rows. Returns False if the new arrays have proved too small."""
        old, new = self.old, self.new
        stale = self.origins != old.firsts
        self.cursors[stale] = old.firsts[stale]
        left = old.ends - self.cursors
        lists = np.argsort(-left, kind="stable")  # A list that took a few rows may soon take more.
        lengths = np.clip(budget - (np.cumsum(left[lists]) - left[lists]), 0, left[lists])
        if not (is_last := left.sum() <= budget):
            lists, lengths = lists[lengths > 0], lengths[lengths > 0]
        fresh = lists[stale[lists]]
        if not new.reset(fresh, old.sizes()[fresh] + self.extra[fresh]):
            return False
        self.origins[fresh] = old.firsts[fresh]
        rows, sizes = old.live_in(self.cursors[lists], lengths)
        if (outgrown := new.ends[lists] + sizes > new.limits[lists]).any():
            self.origins[lists[outgrown]] = -1
            return self.advance(budget)
        if new.vectors is None or new.vectors is old.vectors:
            places = old.places_of(rows)
        elif (places := new.vectors.take_over(old.arrays.store, rows)) is None:
            return False
        self.cursors[lists] += lengths
        self.transfer.copy(rows, new.append(lists, sizes, old, rows, places))
        self.is_done = bool(is_last)
        return True
