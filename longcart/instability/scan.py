"""The sandwich statistic at chosen cuts, for all coefficients or for a focus alone.

With the information adding up to I, a cut whose left side has the scores S and the information H has
the centred score s = (I − H) S − H (S_N − S). One Newton step on each side gives the difference
d = H⁻¹S − (I − H)⁻¹(S_N − S) = (H − H²)⁻¹ s, so a focus F tests F (H − H²)⁻¹ s against its sandwich.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from longcart._common.arrays import Array, blocks
from longcart._common.linalg import inverse, quadratic_form, triangle, unpack
from longcart.instability.robust import NO_VARIANCE, outer_products, pooling, signs
from longcart.models.base import Scores

MOST_CUTS = 400  # A test reads no more cuts than this, evenly spaced. The chosen cut may be any.
LEAST_IN_ARM = 5
NO_INFORMATION = 1e-11


def times(a: Array, b: Array) -> Array:
    """The products of matrices whose batch axis is last."""
    if a.shape[1] > 4:  # BLAS then repays the change of layout.
        left, right = (np.ascontiguousarray(m.transpose(2, 0, 1)) for m in (a, b))
        return np.ascontiguousarray((left @ right).transpose(1, 2, 0))
    return np.einsum("ijk,jlk->ilk", a, b)


def thinned(scanned: Array, most: int) -> Array:
    """A mask of cuts with at most this many of them left."""
    cuts = np.flatnonzero(scanned)
    if len(cuts) <= most:
        return scanned
    kept = np.zeros_like(scanned)
    kept[cuts[np.linspace(0, len(cuts) - 1, most).round().astype(int)]] = True
    return kept


def running_sums(rows: Array, order: Array, sizes: Array) -> Array:
    """For (N, w) terms, the (w, K) sums over the first `sizes` subjects in this order."""
    layout = np.ones(sizes[-1]), order[: sizes[-1]], np.append(0, sizes)
    return np.cumsum((scipy.sparse.csr_array(layout, shape=(len(sizes), len(rows))) @ rows).T, axis=1)


@dataclass(frozen=True)
class Cuts:
    """What K cuts give. Without a focus, `pick` is the identity and f = p."""

    share: Array  # (p, p, K) the left side's information H
    pick: Array | None  # (f, p, K) F (H − H²)⁻¹
    difference: Array  # (f, K)
    variance: Array  # (f, f, K)
    admissible: Array  # (K,)

    @cached_property
    def statistic(self) -> Array:
        return quadratic_form(self.variance, self.difference, NO_VARIANCE) * self.admissible

    def centred(self, left: Array, total: Array) -> Array:
        """The difference that (p, n, K) scores on the left and (p, n) in all would give: (f, n, K)."""
        centred = left - np.matmul(total.T, self.share)
        return centred if self.pick is None else times(self.pick, centred)


class Scan:
    """One node's scores. `focus` are the places of some coefficients, and `arms` the groups that
    they compare."""

    def __init__(self, scores: Scores, focus: tuple[int, ...] = (), arms: Array | None = None) -> None:
        self.scores, self.u, self.p, self.arms = scores, scores.values, len(scores.values), arms
        chosen = np.isin(np.flatnonzero(scores.keep), focus)
        self.focus = np.linalg.qr(scores.to_coefficients()[chosen].T)[0].T if focus else None
        self.df = self.p if self.focus is None else len(self.focus)

    @cached_property
    def terms(self) -> Array:
        """By subject: u, J and uuᵀ packed, and a 1 in the subject's arm. (N, w)."""
        rows, cols, _ = triangle(self.p)
        arms = np.zeros(self.u.shape[1]) if self.arms is None else self.arms
        parts = [
            self.u,
            information := self.scores.information[rows, cols],
            outer_products(self.u, information, pooling(self.scores)),
            arms == np.unique(arms)[:, None],
        ]
        return np.ascontiguousarray(np.concatenate(parts).T)

    @cached_property
    def total(self) -> Array:
        return self.terms.sum(axis=0)[:, None]

    def unstack(self, sums: Array) -> tuple[Array, Array, Array, Array]:
        packed = self.p * (self.p + 1) // 2
        scores, information, outer, counts = np.split(sums, np.cumsum([self.p, packed, packed]))
        return scores, unpack(information), unpack(outer), counts

    def cuts(self, left: Array) -> Cuts:
        """From the (w, K) sums of the terms on each cut's left."""
        (s, h, outer, counts), (_, _, all_outer, all_counts) = self.unstack(left), self.unstack(self.total)
        half = times(h, 0.5 * np.tensordot(all_outer[:, :, 0], h, axes=1) - outer)
        variance = outer + half + half.swapaxes(0, 1)
        if self.focus is None:
            return Cuts(h, None, s, variance, np.ones(left.shape[1], dtype=bool))
        pick, estimable = self.solve(h - times(h, h))
        enough = np.minimum(counts, all_counts - counts).min(axis=0) >= LEAST_IN_ARM
        difference, variance = (
            np.einsum("fpk,pk->fk", pick, s),
            times(times(pick, variance), pick.swapaxes(0, 1)),
        )
        return Cuts(h, pick, difference, variance, estimable & enough)

    def solve(self, information: Array) -> tuple[Array, Array]:
        """F·information⁻ for (p, p, K) matrices, and whether each can estimate the focus."""
        assert self.focus is not None
        generalised, rank = inverse(information, NO_INFORMATION)
        pick, estimable = np.tensordot(self.focus, generalised, axes=1), rank == self.p
        if not estimable.all():
            estimable |= np.abs(times(pick, information) - self.focus[:, :, None]).max(axis=(0, 1)) < 1e-5
        return pick, estimable

    def along(self, order: Array, sizes: Array) -> Cuts:
        return self.cuts(running_sums(self.terms, order, sizes))

    def at(self, left: Array) -> Cuts:
        """The one cut that a mask makes."""
        return self.cuts((left @ self.terms)[:, None])

    def flipped_maxima(self, order: Array, sizes: Array, nsim: int, rng: np.random.Generator) -> Array:
        """The largest statistic after each of `nsim` random flips of the scores' signs."""
        cuts, out, n = self.along(order, sizes), np.empty(nsim), len(order)
        for part in blocks(nsim, self.u.size):
            flipped = self.u[:, None] * signs(part, n, rng)
            left = running_sums(flipped.reshape(-1, n).T, order, sizes).reshape(self.p, -1, len(sizes))
            difference = cuts.centred(left, flipped.sum(axis=2))
            out[part] = quadratic_form(cuts.variance[:, :, None], difference, NO_VARIANCE).max(axis=1)
        return out

    def by_level(self, codes: Array) -> tuple[Array, Scores] | None:
        """For a focus: the levels, with those that cannot estimate it pooled, and each subject's influence
        on their own level's estimate. Those are scores whose information is I in each level."""
        level = np.unique(codes, return_inverse=True)[1]
        for attempt in range(3):
            order, counts = np.argsort(level, kind="stable"), np.bincount(level)
            sums = np.diff(running_sums(self.terms, order, np.cumsum(counts)), axis=1, prepend=0.0)
            _, information, _, in_arms = self.unstack(sums)
            pick, able = self.solve(information)
            able &= (in_arms.min(axis=0) >= LEAST_IN_ARM) & (counts >= self.p + 3)
            if able.all() or not able.any():
                break
            number = np.cumsum(able) - 1  # A pool that is still unable joins the smallest other level.
            number[~able] = counts[able].argmin() if attempt else able.sum()
            level = number[level]
        if able.sum() < 2:
            return None
        values, unit = np.einsum("fpn,pn->fn", pick[:, :, level], self.u), np.eye(self.df)
        return level, Scores(
            values, np.ones(self.df, dtype=bool), lambda: unit[:, :, None] / counts[level], lambda: unit
        )
