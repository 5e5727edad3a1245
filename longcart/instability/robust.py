"""Sandwich score tests, which take the scores' variance from the scores and not from the model.

Subject i has the score uᵢ, the information Jᵢ and the outer product Oᵢ = uᵢuᵢᵀ. The letters S, J and O with
a subscript are their sums over the subjects before a cut k, or over those of a level g.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from longcart._common.arrays import Array, blocks, renumbered
from longcart._common.linalg import inverse, pseudo_inverse, quadratic_form, triangle, unpack
from longcart.instability import pvalues
from longcart.instability.columns import level_sums
from longcart.instability.outcome import POOLED, TESTED, Verdict
from longcart.models.base import Scores

# The information adds up to the identity, so a variance below this is rounding error.
NO_VARIANCE = 1e-13
NO_INFORMATION = 1e-11  # And so is less information than this.
# A level needs this many more subjects than there are coefficients, to estimate its own variance.
SPARE_SUBJECTS = 3


def pooling(scores: Scores) -> float:
    """Give the weight that the model's own shape of variance gets beside each subject's outer product.

    With rare events, a small side with none has tiny scores of one sign, and would pass for
    significant on its own variance. The weight rises with the scores' skewness, from 0 to a half.
    """
    if not scores.discrete:
        return 0.0
    mean_square = (scores.values**2).mean(axis=1, keepdims=True)
    u = scores.values / np.sqrt(np.maximum(mean_square, NO_VARIANCE**2))
    # The largest over a of Σ_bc mean(u_a u_b u_c)². For one coefficient, that is its squared skewness.
    third_moments = ((u * row) @ u.T / u.shape[1] for row in u)
    skewness = max((moments**2).sum() for moments in third_moments)
    return float(np.clip((skewness - 1.0) / 3.0, 0.0, 0.5))


def outer_products(u: Array, information: Array, pooled: float) -> Array:
    """Give each subject's packed part of the variance, from their (p, N) scores and packed information.

    With w = `pooled`, it is (1 − w) uᵢuᵢᵀ + w O^½ Jᵢ O^½. Both terms add up to the node's O = Σ uᵢuᵢᵀ.
    """
    rows, cols, _ = triangle(len(u))
    own = u[rows] * u[cols]
    if not pooled:
        return own
    values, vectors = np.linalg.eigh(u @ u.T)
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    shaped = np.matmul(root, np.tensordot(root, unpack(information), axes=1))[rows, cols]
    return (1 - pooled) * own + pooled * shaped


def confined(variance: Array, information: Array) -> Array:
    """Keep of (p, p, ...) variances only the part in the directions where there is information.

    A side that lacks a level of some covariate has no score for it. The pooled part of its variance would
    still give it some, which would add to the degrees of freedom and to the statistic.
    """
    generalised, rank = pseudo_inverse(information, NO_INFORMATION)
    if (rank == len(information)).all():
        return variance
    projection = np.einsum("ij...,jl...->il...", generalised, information)
    half = np.einsum("ij...,jl...->il...", projection, variance)
    return np.einsum("ij...,lj...->il...", half, projection)


class Sandwich:
    """A node's scores u, information J and outer products O, turned so that ΣJ = I and ΣO is diagonal."""

    def __init__(self, scores: Scores) -> None:
        self.p = p = len(scores.values)
        self.pooled = pooling(scores)
        self.spread, turn = np.linalg.eigh(scores.values @ scores.values.T)  # `spread` is the diagonal of ΣO.
        self.u = turn.T @ scores.values  # (p, N)
        rows, cols, _ = triangle(p)
        turned_rows = (turn.T @ scores.information.reshape(p, -1)).reshape(p, p, -1)
        self.j = np.matmul(turn.T, turned_rows)[rows, cols]  # (p(p+1)/2, N), packed

    @cached_property
    def terms(self) -> Array:
        """Each subject's u, J and O in one column, the last two packed: (w, N)."""
        return np.concatenate([self.u, self.j, outer_products(self.u, self.j, self.pooled)])

    def unstack(self, sums: Array) -> tuple[Array, Array, Array]:
        """Part (w, ...) sums of the terms into S (p, ...), J (p, p, ...) and O (p, p, ...)."""
        end_of_j = self.p + len(self.j)
        return sums[: self.p], unpack(sums[self.p : end_of_j]), unpack(sums[end_of_j:])

    def path(self, order: Array) -> Array:
        """Give S_kᵀ V_k⁻¹ S_k after each subject but the last, for each row of `order`: (C, N − 1).

        `scan.Scan` gives the same path, and also serves a focus, sites and sign flips. This one is kept
        for the default tree, which takes 13 % longer through `Scan`, on ACTG 175 as on 10,000 subjects.
        """
        pieces = [quadratic_form(v, s, NO_VARIANCE) for s, _, v in self._sides(order)]
        return np.concatenate(pieces, axis=1)

    def maxima(self, order: Array, scanned: Array) -> Array:
        """Give the largest value of each path where the (C, N − 1) mask `scanned` allows: (C,)."""
        out = np.empty(len(order))
        for part in blocks(len(order), self.terms.size):
            out[part] = (self.path(order[part]) * scanned[part]).max(axis=1)
        return out

    def flipped_maxima(self, order: Array, scanned: Array, nsim: int, rng: np.random.Generator) -> Array:
        """Give one path's maximum after each of `nsim` random flips of the scores' signs.

        Flipped scores no longer add up to zero, so S_k becomes S_k − H S_N. V_k stays as it is.
        """
        _, h_blocks, v_blocks = zip(*self._sides(order[None]), strict=True)
        h = np.concatenate(h_blocks, axis=-1)[..., scanned]
        v = np.concatenate(v_blocks, axis=-1)[..., scanned]
        u = self.u[:, None, order]
        out = np.empty(nsim)
        for part in blocks(nsim, u.size):
            running = np.cumsum(u * signs(part, len(order), rng), axis=2)  # (p, flips, N)
            left, total = running[:, :, :-1], running[:, :, -1]
            s = left[:, :, scanned] - np.matmul(total.T, h[:, :, 0])
            out[part] = quadratic_form(v, s, NO_VARIANCE).max(axis=1)
        return out

    def _sides(self, order: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield S_k (p, C, K), H = J_k and V_k (both p, p, C, K), for K cuts at a time.

        V_k = (I − H) O_k (I − H) + H (O − O_k) H = O_k + A + Aᵀ, where A = H (½ O H − O_k).
        """
        carry = np.zeros((len(self._paired), len(order)), dtype=complex)
        for part in blocks(order.shape[1] - 1, 2 * carry.size):
            sums = self._paired.take(order[:, part], axis=1)
            sums[:, :, 0] += carry
            np.cumsum(sums, axis=2, out=sums)
            carry = sums[:, :, -1]
            s, h, outer = self.unstack(self._unpaired(sums))
            a = np.einsum("ijck,jlck->ilck", h, 0.5 * self.spread[:, None, None, None] * h - outer)
            v = outer  # In place, to save a copy.
            v += a
            v += a.swapaxes(0, 1)
            if self.pooled:
                v = confined(v, h - np.einsum("ijck,jlck->ilck", h, h))
            yield s, h, v

    @cached_property
    def _paired(self) -> Array:
        """The terms two to a complex number, which halves the time of their running sums."""
        first, second = np.array_split(self.terms, 2)
        paired = first.astype(complex)
        paired.imag[: len(second)] = second
        return paired

    def _unpaired(self, sums: Array) -> Array:
        return np.concatenate([sums.real, sums.imag[: len(self.terms) // 2]])


class LevelTest:
    """The sandwich χ² test of one nominal variable: min over δ of Σ_g (S_g − J_g δ)ᵀ O_g⁻ (S_g − J_g δ).

    The minimum is Σ S_gᵀ O_g⁻ S_g − aᵀ B⁻ a, where a = Σ J_g O_g⁻ S_g and B = Σ J_g O_g⁻ J_g. With two
    levels this is the continuous statistic at its single cut.
    """

    def __init__(self, sandwich: Sandwich, codes: Array) -> None:
        self._sandwich = sandwich
        self._level = pool_rare(codes, sandwich.p + SPARE_SUBJECTS)
        self._n_levels = int(self._level.max()) + 1
        self.has_pool = bool(self._n_levels < np.count_nonzero(np.bincount(codes)))
        counts, sums = level_sums(self._level[None], self._n_levels, sandwich.terms)
        s, j, o = sandwich.unstack(sums[:, 0])
        if sandwich.pooled:
            o = confined(o, j)

        # Where a level has information but its scores never vary, δ must fit it all but exactly.
        self._precision, ranks = pseudo_inverse(o + 1e-8 * j, NO_VARIANCE)  # O_g⁻
        self._j_precision = np.einsum("ijg,jlg->ilg", j, self._precision)  # J_g O_g⁻
        self._b_inverse, rank_of_b = inverse(np.einsum("ijg,jlg->il", self._j_precision, j))

        self.df = int(ranks.sum() - rank_of_b)
        self._stretch = self._stretching(counts[0]) if self._n_levels > 2 and self.df else 1.0
        self.statistic = float(self._statistics(s[:, None])[0])

    def flipped(self, nsim: int, rng: np.random.Generator) -> Array:
        """Give the statistic after each of `nsim` random flips of the scores' signs."""
        order = np.argsort(self._level, kind="stable")
        starts = np.searchsorted(self._level[order], np.arange(self._n_levels))
        u = self._sandwich.u[:, None, order]
        out = np.empty(nsim)
        for part in blocks(nsim, u.size):
            flipped = u * signs(part, len(order), rng)
            out[part] = self._statistics(np.add.reduceat(flipped, starts, axis=2))
        return out

    def _statistics(self, s: Array) -> Array:
        """Give the statistic of each of n draws of the levels' scores (p, n, G), stretched about its mean."""
        a = np.einsum("ijg,jbg->ib", self._j_precision, s)
        at_zero = np.einsum("ijg,ibg,jbg->b", self._precision, s, s)
        minimum = at_zero - (a * (self._b_inverse @ a)).sum(axis=0)
        return np.maximum(self.df + self._stretch * (minimum - self.df), 0.0)

    def _stretching(self, counts: Array) -> float:
        """Give the factor that restores the χ²'s variance, which small levels lose by scaling their scores.

        Under sign flips the statistic has mean df and variance 2(df − Σhᵢ²). Subject i's leverage hᵢ is
        uᵢᵀ O_g⁻ uᵢ, times the share of the subjects who are outside level g. The factor is at most 2.
        """
        n = len(self._level)
        own_weight = 1.0 - self._sandwich.pooled
        lost = 0.0
        for part in blocks(n, self._sandwich.p**2):
            level = self._level[part]
            u = self._sandwich.u[:, part]
            within_level = np.einsum("ijn,in,jn->n", self._precision.take(level, axis=2), u, u)
            leverage = own_weight * within_level * (1.0 - counts[level] / n)
            lost += (leverage**2).sum()
        return float(np.sqrt(self.df / max(self.df - lost, 0.25 * self.df)))


def level_verdicts(tests: list[LevelTest], nsim: int, seed: list[int]) -> list[Verdict]:
    """Give each test its p-value: from the χ² distribution, or from `nsim` flips of the scores' signs."""
    statistics = np.array([test.statistic for test in tests])
    log_tails = pvalues.log_chi2_tail(statistics, np.array([test.df for test in tests]))
    verdicts = []
    for test, analytic in zip(tests, log_tails.tolist(), strict=True):
        if not test.df:
            verdicts.append(Verdict(POOLED))
            continue
        log_p = analytic
        if nsim:
            draws = test.flipped(nsim, np.random.default_rng(seed))
            log_p = float(pvalues.log_share(draws, test.statistic))
        verdicts.append(Verdict(TESTED, test.statistic, test.df, analytic, log_p, test.has_pool))
    return verdicts


def pool_rare(codes: Array, enough: int) -> Array:
    """Number the levels from 0, with all those of fewer than `enough` subjects as one.

    A pool that is still too small joins the smallest other level.
    """
    counts = np.bincount(codes)
    common = counts >= enough
    number = renumbered(common)
    if counts[~common].sum() >= enough or not common.any():
        number[~common] = common.sum()
    else:
        number[~common] = counts[common].argmin()
    return number[codes]


def signs(part: slice, n: int, rng: np.random.Generator) -> Array:
    """Draw n random signs, ±1, for each draw in a block: (draws, n)."""
    return rng.integers(0, 2, (part.stop - part.start, n), dtype=np.int8) * 2.0 - 1.0
