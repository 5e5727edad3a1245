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
    """Nested sets of subjects: set k is ``order[:ends[k]]``. The ends rise or fall with k."""

    order: Array
    ends: Array

    def __len__(self) -> int:
        return len(self.ends)

    def members(self, k: int) -> Array:
        return self.order[: self.ends[k]]

    def select(self, which: Array) -> "Prefixes":
        """Keep some of the sets."""
        return Prefixes(self.order, self.ends[which])

    def among(self, place: Array) -> tuple["Prefixes", Array]:
        """Number each subject anew by `place`, leaving out those at −1. Also gives the sets' new sizes."""
        order = place[self.order]
        stays = order >= 0
        ends = np.cumsum(stays)[self.ends - 1]
        return Prefixes(order[stays], ends), ends

    def sums(self, terms: Terms, width: int) -> Iterator[tuple[Array, Array]]:
        """Yield the numbers of some sets and their (width, sets) sums, until all are done."""
        by_size = np.arange(len(self))
        if self.ends[0] > self.ends[-1]:
            by_size = by_size[::-1]
        last = self.ends[by_size] - 1  # The place of each set's last subject.
        carry: Array | float = 0.0  # The sum over the earlier blocks.
        for part in blocks(last[-1] + 1, width):
            values = terms(self.order[part])
            low, high = np.searchsorted(last, [part.start, part.stop])
            if low == high:  # No set ends in this block.
                carry = carry + values.sum(axis=1, keepdims=True)
                continue
            values[:, :1] += carry
            running = np.cumsum(values, axis=1, out=values)
            carry = running[:, -1:].copy()
            ends = last[low:high] - part.start
            is_every_place = np.array_equal(ends, np.arange(running.shape[1]))
            yield by_size[low:high], running if is_every_place else running.take(ends, axis=1)


@dataclass(frozen=True)
class Unions:
    """Sets made of whole levels: set k is the subjects whose level g has ``chosen[k, g]``."""

    order: Array  # (N,) the subjects, sorted by level
    level: Array  # (N,) their levels
    chosen: Array  # (K, G)

    def __len__(self) -> int:
        return len(self.chosen)

    def members(self, k: int) -> Array:
        return self.order[self.chosen[k][self.level]]

    def select(self, which: Array) -> "Unions":
        """Keep some of the sets."""
        return Unions(self.order, self.level, self.chosen[which])

    def among(self, place: Array) -> tuple["Unions", Array]:
        """Number each subject anew by `place`, leaving out those at −1. Also gives the sets' new sizes."""
        order = place[self.order]
        stays = order >= 0
        level = self.level[stays]
        counts = np.bincount(level, minlength=self.chosen.shape[1])
        return Unions(order[stays], level, self.chosen), self.chosen @ counts

    def sums(self, terms: Terms, width: int) -> Iterator[tuple[Array, Array]]:
        """Yield the numbers of some sets and their (width, sets) sums, until all are done."""
        by_level = np.zeros((width, self.chosen.shape[1]))
        for part in blocks(len(self.order), width):
            present, starts = np.unique(self.level[part], return_index=True)
            by_level[:, present] += np.add.reduceat(terms(self.order[part]), starts, axis=1)
        for part in blocks(len(self), width):
            yield np.arange(part.start, part.stop), by_level @ self.chosen[part].T.astype(float)


Sets = Prefixes | Unions
