"""Families of sets of subjects: one side of each of many candidate cuts.

A family sums per-subject terms over all its sets in one pass and in bounded memory.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array, blocks

Terms = Callable[[Array], Array]  # Subjects (n,) to their terms (width, n).


@dataclass(frozen=True)
class Prefixes:
    """Set k is ``order[:ends[k]]``. The ends rise or fall with k."""

    order: Array
    ends: Array

    def __len__(self) -> int:
        return len(self.ends)

    def members(self, k: int) -> Array:
        return self.order[: self.ends[k]]

    def select(self, which: Array) -> "Prefixes":
        return Prefixes(self.order, self.ends[which])

    def among(self, place: Array) -> tuple["Prefixes", Array]:
        """The same sets of the subjects who have a `place` other than −1, renumbered by it, and
        their sizes."""
        order = place[self.order]
        ends = np.cumsum(order >= 0)[self.ends - 1]
        return Prefixes(order[order >= 0], ends), ends

    def sums(self, terms: Terms, width: int) -> Iterator[tuple[Array, Array]]:
        """Yield the numbers of some sets and their (width, sets) sums, until all are done."""
        number = np.arange(len(self))
        if self.ends[0] > self.ends[-1]:
            number = number[::-1]
        last = self.ends[number] - 1
        carry: Array | float = 0.0
        for part in blocks(last[-1] + 1, width):
            values = terms(self.order[part])
            low, high = np.searchsorted(last, [part.start, part.stop])
            if low == high:
                carry = carry + values.sum(axis=1, keepdims=True)
                continue
            running = np.cumsum(values, axis=1, out=values)
            yield number[low:high], running.take(last[low:high] - part.start, axis=1) + carry
            carry = carry + running[:, -1:]


@dataclass(frozen=True)
class Unions:
    """Set k is the subjects whose level g has ``chosen[k, g]``. Subjects are sorted by level."""

    order: Array
    level: Array
    chosen: Array

    def __len__(self) -> int:
        return len(self.chosen)

    def members(self, k: int) -> Array:
        return self.order[self.chosen[k][self.level]]

    def select(self, which: Array) -> "Unions":
        return Unions(self.order, self.level, self.chosen[which])

    def among(self, place: Array) -> tuple["Unions", Array]:
        """As in Prefixes."""
        order = place[self.order]
        level = self.level[order >= 0]
        return Unions(order[order >= 0], level, self.chosen), self.chosen @ np.bincount(
            level, minlength=self.chosen.shape[1]
        )

    def sums(self, terms: Terms, width: int) -> Iterator[tuple[Array, Array]]:
        """Yield the numbers of some sets and their (width, sets) sums, until all are done."""
        by_level = np.zeros((width, self.chosen.shape[1]))
        for part in blocks(len(self.order), width):
            present, starts = np.unique(self.level[part], return_index=True)
            by_level[:, present] += np.add.reduceat(terms(self.order[part]), starts, axis=1)
        for part in blocks(len(self), width):
            yield np.arange(part.start, part.stop), by_level @ self.chosen[part].T.astype(float)


Sets = Prefixes | Unions
