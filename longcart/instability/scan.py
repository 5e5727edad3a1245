"""The sandwich statistic at chosen cuts, for all coefficients or for a focus alone.

With the information adding up to I, a cut whose left side has the scores S and the information H has
the centred score s = (I − H) S − H (S_N − S). One Newton step on each side gives the difference
d = H⁻¹S − (I − H)⁻¹(S_N − S) = (H − H²)⁻¹ s, so a focus F tests F (H − H²)⁻¹ s against its sandwich.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from longcart._common.arrays import Array, blocks, renumbered
from longcart._common.linalg import pseudo_inverse, quadratic_form, triangle, unpack
from longcart.instability.robust import (
    NO_INFORMATION,
    NO_VARIANCE,
    SPARE_SUBJECTS,
    confined,
    outer_products,
    pooling,
    signs,
)
from longcart.models.base import Scores

MOST_CUTS = 400  # A test reads no more cuts than this, evenly spaced. The chosen cut may be any.
LEAST_IN_ARM = 5  # To estimate a focus, a side or a level needs this many subjects in each arm.


def times(a: Array, b: Array) -> Array:
    """Multiply (i, j, K) matrices by (j, l, K) matrices, pair by pair."""
    if a.shape[1] > 4:  # BLAS then repays the change of layout.
        left, right = (np.ascontiguousarray(m.transpose(2, 0, 1)) for m in (a, b))
        return np.ascontiguousarray((left @ right).transpose(1, 2, 0))
    return np.einsum("ijk,jlk->ilk", a, b)


def thinned(scanned: Array, most: int) -> Array:
    """Thin a mask of cuts to at most this many, evenly spaced."""
    cuts = np.flatnonzero(scanned)
    if len(cuts) <= most:
        return scanned
    kept = np.zeros_like(scanned)
    kept[cuts[np.linspace(0, len(cuts) - 1, most).round().astype(int)]] = True
    return kept


def running_sums(rows: Array, order: Array, sizes: Array) -> Array:
    """Sum (N, w) terms over the first `sizes` (K,) subjects in this order: (w, K)."""
    # Row k of this matrix has a 1 for each subject who lies between cuts k − 1 and k.
    between_cuts = scipy.sparse.csr_array(
        (np.ones(sizes[-1]), order[: sizes[-1]], np.append(0, sizes)), shape=(len(sizes), len(rows))
    )
    return np.cumsum((between_cuts @ rows).T, axis=1)


def in_focus(scores: Scores, focus: tuple[int, ...]) -> Array:
    """Give the (f, p) matrix from a step in the standardised scores' terms to one in the estimable focus."""
    return scores.to_coefficients()[np.isin(np.flatnonzero(scores.keep), focus)]


@dataclass(frozen=True)
class _TermSums:
    """A Scan's terms, summed over each of K sets of subjects."""

    scores: Array  # (p, K)
    information: Array  # (p, p, K)
    outer: Array  # (p, p, K)
    in_arms: Array  # (arms, K) subjects


@dataclass(frozen=True)
class Cuts:
    """The differences between the two sides of K cuts, in the f coefficients of a focus.

    Without a focus f = p, `pick` is None, and the centred score s stands in for the difference.
    """

    share: Array  # (p, p, K) the left side's information H
    pick: Array | None  # (f, p, K) F (H − H²)⁻¹
    difference: Array  # (f, K)
    variance: Array  # (f, f, K)
    admissible: Array  # (K,)

    @cached_property
    def statistic(self) -> Array:
        """Each cut's Wald statistic, or 0 where it is not admissible: (K,)."""
        return quadratic_form(self.variance, self.difference, NO_VARIANCE) * self.admissible

    def centred(self, left: Array, total: Array) -> Array:
        """Give the difference that (p, n, K) scores on the left and (p, n) in all would make: (f, n, K)."""
        centred = left - np.matmul(total.T, self.share)  # s = S − H S_N
        return centred if self.pick is None else times(self.pick, centred)


class Scan:
    """One node's scores, ready to be summed on the left of any cuts.

    `focus` has the places of some coefficients, and `arms` (N,) the groups that they compare.
    """

    def __init__(self, scores: Scores, focus: tuple[int, ...] = (), arms: Array | None = None) -> None:
        self.scores = scores
        self.arms = arms
        self.u = scores.values
        self.p = len(scores.values)
        self.pooled = pooling(scores)
        # F (f, p). Any basis gives the same test, so its rows are orthonormal.
        self.focus: Array | None = None
        self.df = self.p
        if focus:
            basis, _ = np.linalg.qr(in_focus(scores, focus).T)
            self.focus = basis.T
            self.df = len(self.focus)

    @cached_property
    def terms(self) -> Array:
        """Each subject's u, their packed J and uuᵀ, and a 1 in their arm, in one row: (N, w)."""
        rows, cols, _ = triangle(self.p)
        information = self.scores.information[rows, cols]
        outer = outer_products(self.u, information, self.pooled)
        arms = np.zeros(self.u.shape[1]) if self.arms is None else self.arms
        in_arm = arms == np.unique(arms)[:, None]
        return np.ascontiguousarray(np.concatenate([self.u, information, outer, in_arm]).T)

    @cached_property
    def total(self) -> Array:
        """The sum of everyone's terms: (w, 1)."""
        return self.terms.sum(axis=0)[:, None]

    def cuts(self, sums: Array) -> Cuts:
        """Compare the sides of K cuts, given the (w, K) sums of the terms on each one's left.

        The variance of s is (I − H) O_k (I − H) + H (O − O_k) H = O_k + A + Aᵀ, where A = H (½ O H − O_k).
        """
        left = self._unstack(sums)
        everyone = self._unstack(self.total)
        h = left.information
        a = times(h, 0.5 * np.tensordot(everyone.outer[:, :, 0], h, axes=1) - left.outer)
        variance = left.outer + a + a.swapaxes(0, 1)
        if self.focus is None:
            if self.pooled:
                variance = confined(variance, h - times(h, h))
            return Cuts(h, None, left.scores, variance, admissible=np.ones(sums.shape[1], dtype=bool))

        pick, estimable = self._solve(h - times(h, h))
        fewest_in_arm = np.minimum(left.in_arms, everyone.in_arms - left.in_arms).min(axis=0)
        return Cuts(
            share=h,
            pick=pick,
            difference=np.einsum("fpk,pk->fk", pick, left.scores),
            variance=times(times(pick, variance), pick.swapaxes(0, 1)),
            admissible=estimable & (fewest_in_arm >= LEAST_IN_ARM),
        )

    def along(self, order: Array, sizes: Array) -> Cuts:
        """Compare the sides of the cuts that put the first `sizes` subjects in this order on the left."""
        return self.cuts(running_sums(self.terms, order, sizes))

    def at(self, left: Array) -> Cuts:
        """Compare the sides of the one cut that a mask makes."""
        return self.cuts((left @ self.terms)[:, None])

    def flipped_maxima(self, order: Array, sizes: Array, nsim: int, rng: np.random.Generator) -> Array:
        """Give the largest statistic after each of `nsim` random flips of the scores' signs."""
        n = len(order)
        cuts = self.along(order, sizes)
        out = np.empty(nsim)
        for part in blocks(nsim, self.u.size):
            flipped = self.u[:, None] * signs(part, n, rng)  # (p, flips, N)
            left = running_sums(flipped.reshape(-1, n).T, order, sizes).reshape(self.p, -1, len(sizes))
            difference = cuts.centred(left, flipped.sum(axis=2))
            out[part] = quadratic_form(cuts.variance[:, :, None], difference, NO_VARIANCE).max(axis=1)
        return out

    def by_level(self, codes: Array) -> tuple[Array, Scores] | None:
        """Prepare the test of a focus across the levels of a variable. None unless two can estimate it.

        Returns each subject's level, with those that cannot estimate the focus pooled, and each subject's
        influence F J_g⁻ uᵢ on their own level's estimate. Those are scores with information I in each level.
        """
        _, level = np.unique(codes, return_inverse=True)
        for attempt in range(3):  # The levels as they are, then with a pool, then with that pool merged.
            counts = np.bincount(level)
            running = running_sums(self.terms, np.argsort(level, kind="stable"), np.cumsum(counts))
            sums = self._unstack(np.diff(running, axis=1, prepend=0.0))
            pick, able = self._solve(sums.information)
            able &= (sums.in_arms.min(axis=0) >= LEAST_IN_ARM) & (counts >= self.p + SPARE_SUBJECTS)
            if able.all() or not able.any():
                break
            number = renumbered(able)
            if attempt == 0:
                number[~able] = able.sum()
            else:  # The pool is still unable, so it joins the smallest other level.
                number[~able] = counts[able].argmin()
            level = number[level]
        if able.sum() < 2:
            return None

        unit = np.eye(self.df)
        influence = Scores(
            values=np.einsum("fpn,pn->fn", pick[:, :, level], self.u),
            keep=np.ones(self.df, dtype=bool),
            subject_information=lambda: unit[:, :, None] / counts[level],
            to_coefficients=lambda: unit,
        )
        return level, influence

    def _unstack(self, sums: Array) -> _TermSums:
        packed = self.p * (self.p + 1) // 2
        scores, information, outer, in_arms = np.split(sums, np.cumsum([self.p, packed, packed]))
        return _TermSums(scores, unpack(information), unpack(outer), in_arms)

    def _solve(self, information: Array) -> tuple[Array, Array]:
        """Give F J⁻ (f, p, K) for (p, p, K) matrices J, and whether each can estimate the focus."""
        assert self.focus is not None
        generalised, rank = pseudo_inverse(information, NO_INFORMATION)
        pick = np.tensordot(self.focus, generalised, axes=1)
        estimable = rank == self.p
        if not estimable.all():  # A singular J will still do if F J⁻ J = F.
            estimable |= np.abs(times(pick, information) - self.focus[:, :, None]).max(axis=(0, 1)) < 1e-5
        return pick, estimable
