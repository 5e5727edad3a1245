"""Subjects' rows as stacks of small matrices, with one covariance matrix for all who share a pattern.

A pattern is a set of positions, together with the random effects' columns there. Each subject has m slots,
and a slot with no visit holds zeros. With a few scheduled visits, slot j is visit j for everyone. Otherwise
the visits fill the first slots, and subjects with about as many visits are stacked together.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from longcart._common.arrays import Array, blocks

BLOCKS_AT_ONCE = 4  # A stack may fill this many blocks of memory, as each one costs many NumPy calls.
FEWEST_TO_CONDENSE = 32
WIDEST_TO_CONDENSE = 1500


@dataclass(frozen=True)
class Patterns:
    """G patterns of m slots."""

    present: Array  # (G, m)
    positions: Array  # (G, m), or (1, m) if the slots are the scheduled visits themselves
    z: Array  # (G, m, q), or (1, m, 0) likewise

    def take(self, which: Array) -> "Patterns":
        if len(self.positions) == 1:
            return replace(self, present=self.present[which])
        return Patterns(self.present[which], self.positions[which], self.z[which])

    @cached_property
    def pairs(self) -> Array:
        """(G, m, m) whether both slots hold a visit."""
        return self.present[:, :, None] & self.present[:, None, :]


@dataclass(frozen=True)
class Stack:
    """Some subjects, sorted by pattern. Once condensed, its rows are no longer subjects."""

    w: Array  # (n, m, c) the columns [X, y]
    pattern: Array  # (n,)
    patterns: Patterns
    counts: Array  # (G,) subjects
    places: Array  # (n,) each subject's place in the set that was asked for

    @property
    def n_obs(self) -> int:
        return int(self.counts @ self.patterns.present.sum(axis=1))

    @cached_property
    def _starts(self) -> Array:
        return np.searchsorted(self.pattern, np.arange(len(self.counts)))

    def by_pattern(self, values: Array) -> Array:
        """Sum (n, ...) values within each pattern."""
        return values if len(values) == len(self.counts) else np.add.reduceat(values, self._starts, axis=0)

    def by_subject(self, matrices: Array) -> Array:
        """Give each row its pattern's matrix, as far as broadcasting does not."""
        return matrices if len(matrices) in (1, len(self.pattern)) else matrices[self.pattern]

    def thinned(self, step: int) -> "Stack":
        """Keep one pattern in every `step`, with its rows. Only sums over subjects survive this."""
        rows = self.pattern % step == 0
        patterns = self.patterns.take(np.arange(0, len(self.counts), step))
        return Stack(self.w[rows], self.pattern[rows] // step, patterns, self.counts[::step], self.places[:0])

    def condensed(self) -> "Stack":
        """Replace the subjects of each large pattern by a few rows with the same cross-products."""
        _, m, c = self.w.shape
        is_large = self.counts >= max(FEWEST_TO_CONDENSE, m * c // 4)
        if m * c > WIDEST_TO_CONDENSE or not is_large.any():
            return self
        pieces, sizes, done = [], self.counts.copy(), 0
        for g in np.flatnonzero(is_large):
            start, stop = self._starts[g], self._starts[g] + self.counts[g]
            flat = self.w[start:stop].reshape(-1, m * c)
            root = gram_root(flat.T @ flat)
            pieces += [self.w[done:start], root.reshape(-1, m, c)]
            sizes[g], done = len(root), stop
        w = np.concatenate([*pieces, self.w[done:]])
        return replace(self, w=w, pattern=np.repeat(np.arange(len(sizes)), sizes), places=self.places[:0])


def gram_root(gram: Array) -> Array:
    """Give as few rows as will have this cross-product, and at least one."""
    size = np.sqrt(np.diag(gram))
    divisor = np.where(size > 0, size, 1.0)
    upper, pivots, rank, _ = scipy.linalg.lapack.dpstrf(gram / divisor / divisor[:, None], tol=1e-14)
    root = np.zeros((max(rank, 1), len(gram)))
    root[:rank, pivots - 1] = np.triu(upper[:rank])
    return root * size


@dataclass(frozen=True)
class Shelf:
    """All the subjects who have the same number of slots."""

    w: Array  # (n, m, c)
    pattern: Array  # (n,)
    patterns: Patterns


@dataclass(frozen=True)
class Cohort:
    """Every subject's rows, from which the stacks of any set of subjects are taken."""

    shelves: tuple[Shelf, ...]
    shelf: Array  # (N,) which one each subject is on
    row: Array  # (N,) and where
    n_obs: Array  # (N,)

    @classmethod
    def scheduled(cls, w: Array, subject: Array, visit: Array, n_visits: int) -> "Cohort":
        """Arrange (c, n) columns with one slot for each visit. There are no random effects."""
        n_obs = np.bincount(subject)
        n = len(n_obs)
        columns, present = np.zeros((n, n_visits, len(w))), np.zeros((n, n_visits), dtype=bool)
        columns[subject, visit], present[subject, visit] = w.T, True
        first, pattern = _distinct(present)
        patterns = Patterns(present[first], np.arange(n_visits)[None], np.empty((1, n_visits, 0)))
        return cls((Shelf(columns, pattern, patterns),), np.zeros(n, dtype=int), np.arange(n), n_obs)

    @classmethod
    def packed(cls, w: Array, z: Array, subject: Array, position: Array) -> "Cohort":
        """Arrange (c, n) and (q, n) columns with each subject's visits in the first slots, in order."""
        n_obs, order = np.bincount(subject), np.lexsort((position, subject))
        slot = np.empty(len(subject), dtype=int)
        slot[order] = np.arange(len(subject)) - np.repeat(np.cumsum(n_obs) - n_obs, n_obs)
        # On one shelf the numbers of visits differ by a factor below 1.5, which bounds the padding.
        size_class = np.floor(np.log(n_obs.max() / n_obs) / np.log(1.5))
        _, shelf = np.unique(size_class, return_inverse=True)
        shelves, row = [], np.empty(len(n_obs), dtype=int)
        for k in range(shelf.max() + 1):
            members, rows = np.flatnonzero(shelf == k), np.flatnonzero(shelf[subject] == k)
            row[members] = np.arange(len(members))
            shape, at = (len(members), int(n_obs[members].max())), (row[subject[rows]], slot[rows])
            columns, effects = np.zeros((*shape, len(w))), np.zeros((*shape, len(z)))
            present, positions = np.zeros(shape, dtype=bool), np.zeros(shape, dtype=position.dtype)
            columns[at], effects[at] = w[:, rows].T, z[:, rows].T
            present[at], positions[at] = True, position[rows]
            first, pattern = _distinct(np.hstack([present, positions, effects.reshape(len(members), -1)]))
            patterns = Patterns(present[first], positions[first], effects[first])
            shelves.append(Shelf(columns, pattern, patterns))
        return cls(tuple(shelves), shelf, row, n_obs)

    def stacks(self, subjects: Array, condense: bool = False) -> list[Stack]:
        """Give these subjects in stacks of bounded size. Only sums over subjects survive `condense`."""
        out = []
        for k, shelf in enumerate(self.shelves):
            places = np.flatnonzero(self.shelf[subjects] == k)
            places = places[np.argsort(shelf.pattern[self.row[subjects[places]]], kind="stable")]
            _, m, c = shelf.w.shape
            for part in blocks(len(places), m * max(m, c) // BLOCKS_AT_ONCE):
                rows = self.row[subjects[places[part]]]
                used, pattern, counts = np.unique(
                    shelf.pattern[rows], return_inverse=True, return_counts=True
                )
                stack = Stack(shelf.w[rows], pattern, shelf.patterns.take(used), counts, places[part])
                out.append(stack.condensed() if condense else stack)
        return out

    def combined(self, columns: Array) -> "Cohort":
        """Give the cohort with these (c, k) combinations of its columns."""
        return replace(self, shelves=tuple(replace(shelf, w=shelf.w @ columns) for shelf in self.shelves))


def _distinct(rows: Array) -> tuple[Array, Array]:
    """The first of each distinct row, and which of those each row is."""
    rows = np.ascontiguousarray(rows)
    as_bytes = rows.view(np.dtype((np.void, rows[0].nbytes))).ravel()
    _, first, which = np.unique(as_bytes, return_index=True, return_inverse=True)
    return first, which
