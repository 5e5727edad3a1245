"""Sandwich score tests, which take the scores' variance from the scores and not from the model."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from longcart._common.arrays import Array, blocks
from longcart._common.linalg import inverse, quadratic_form, triangle, unpack
from longcart.instability.columns import level_sums
from longcart.models.base import Scores

# The information adds up to the identity, so a variance below this is rounding error.
NO_VARIANCE = 1e-13


def pooling(scores: Scores) -> float:
    """The weight that the model's own shape of variance gets beside each subject's outer product.

    With rare events, a small side with none has tiny scores of one sign, and would pass for
    significant on its own variance. The weight rises with the scores' skewness, from 0 to a half.
    """
    if not scores.discrete:
        return 0.0
    u = scores.values / np.sqrt(np.maximum((scores.values**2).mean(axis=1, keepdims=True), NO_VARIANCE**2))
    skewness = max((((u * row) @ u.T / u.shape[1]) ** 2).sum() for row in u)
    return float(np.clip((skewness - 1.0) / 3.0, 0.0, 0.5))


def outer_products(u: Array, information: Array, pooled: float) -> Array:
    """Each subject's packed contribution to the variance, given their packed information."""
    rows, cols, _ = triangle(len(u))
    own = u[rows] * u[cols]
    if not pooled:
        return own
    values, vectors = np.linalg.eigh(u @ u.T)
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    shaped = np.matmul(root, np.tensordot(root, unpack(information), axes=1))[rows, cols]
    return (1 - pooled) * own + pooled * shaped


class Sandwich:
    """A node's scores u, information J and outer products O, turned so that ΣJ = I and ΣO is diagonal."""

    def __init__(self, scores: Scores) -> None:
        self.p = p = len(scores.values)
        self.spread, turn = np.linalg.eigh(scores.values @ scores.values.T)
        self.u, self.pooled = turn.T @ scores.values, pooling(scores)
        rows, cols, _ = triangle(p)
        half = (turn.T @ scores.information.reshape(p, -1)).reshape(p, p, -1)
        self.j = np.matmul(turn.T, half)[rows, cols]

    @cached_property
    def terms(self) -> Array:
        """u, J and O stacked, the last two packed."""
        return np.concatenate([self.u, self.j, outer_products(self.u, self.j, self.pooled)])

    @cached_property
    def _paired(self) -> Array:
        """The terms two to a complex number, which halves the time of their running sums."""
        first, second = np.array_split(self.terms, 2)
        paired = first.astype(complex)
        paired.imag[: len(second)] = second
        return paired

    def unstack(self, sums: Array) -> tuple[Array, Array, Array]:
        middle = self.p + len(self.j)
        return sums[: self.p], unpack(sums[self.p : middle]), unpack(sums[middle:])

    def path(self, order: Array) -> Array:
        """S_kᵀ V_k⁻¹ S_k after each subject but the last, for each row of `order`: (C, N − 1).

        `scan.Scan` gives the same path, and also serves a focus, sites and sign flips. This one is kept
        for the default tree, which takes 13 % longer through `Scan`, on ACTG 175 as on 10,000 subjects.
        """
        pieces = [quadratic_form(v, s, NO_VARIANCE) for s, _, v in self._sides(order)]
        return np.concatenate(pieces, axis=1)

    def maxima(self, order: Array, scanned: Array) -> Array:
        """The largest value of each path where the mask `scanned` allows."""
        parts = blocks(len(order), self.terms.size)
        return np.concatenate([[], *((self.path(order[c]) * scanned[c]).max(axis=1) for c in parts)])

    def flipped_maxima(self, order: Array, scanned: Array, nsim: int, rng: np.random.Generator) -> Array:
        """One path's maximum after each of `nsim` random flips of the scores' signs."""
        _, h, v = (
            np.concatenate(part, axis=-1)[..., scanned]
            for part in zip(*self._sides(order[None]), strict=True)
        )
        u, out = self.u[:, None, order], np.empty(nsim)
        for part in blocks(nsim, u.size):
            running = np.cumsum(u * signs(part, len(order), rng), axis=2)
            s = running[:, :, :-1][:, :, scanned] - np.matmul(running[:, :, -1].T, h[:, :, 0])
            out[part] = quadratic_form(v, s, NO_VARIANCE).max(axis=1)
        return out

    def _sides(self, order: Array) -> Iterator[tuple[Array, Array, Array]]:
        """S_k, H = J_k and V_k = (I − H) O_k (I − H) + H (O − O_k) H, in blocks of k."""
        carry = np.zeros((len(self._paired), len(order)), dtype=complex)
        for part in blocks(order.shape[1] - 1, 2 * carry.size):
            sums = self._paired.take(order[:, part], axis=1)
            sums[:, :, 0] += carry
            carry = np.cumsum(sums, axis=2, out=sums)[:, :, -1]
            s, h, v = self.unstack(np.concatenate([sums.real, sums.imag[: len(self.terms) // 2]]))
            half = np.einsum("ijck,jlck->ilck", h, 0.5 * self.spread[:, None, None, None] * h - v)
            v += half
            v += half.swapaxes(0, 1)
            yield s, h, v


class LevelTest:
    """The sandwich χ² test of one nominal variable: min over δ of Σ_g (S_g − J_g δ)ᵀ O_g⁻ (S_g − J_g δ).

    With two levels this is the continuous statistic at its single cut.
    """

    def __init__(self, sandwich: Sandwich, codes: Array) -> None:
        self.u, self.own = sandwich.u, 1.0 - sandwich.pooled
        self.level = pool_rare(codes, sandwich.p + 3)
        self.n_levels = int(self.level.max()) + 1
        counts, sums = level_sums(self.level[None], self.n_levels, sandwich.terms)
        s, j, o = sandwich.unstack(sums[:, 0])
        # Where a level has information but its scores never vary, δ must fit it all but exactly.
        self.precision, rank = inverse(o + 1e-8 * j, NO_VARIANCE)
        self.reply = np.einsum("ijg,jlg->ilg", j, self.precision)
        self.refit, absorbed = inverse(np.einsum("ijg,jlg->il", self.reply, j))
        self.df = int(rank.sum() - absorbed)
        self.stretch = self._stretch(counts[0]) if self.n_levels > 2 and self.df else 1.0
        self.statistic = float(self._statistics(s[:, None])[0])

    def flipped(self, nsim: int, rng: np.random.Generator) -> Array:
        """The statistic after each of `nsim` random flips of the scores' signs."""
        order = np.argsort(self.level, kind="stable")
        starts = np.searchsorted(self.level[order], np.arange(self.n_levels))
        u = self.u[:, None, order]
        flips = (u * signs(part, len(order), rng) for part in blocks(nsim, u.size))
        return np.concatenate([self._statistics(np.add.reduceat(rows, starts, axis=2)) for rows in flips])

    def _statistics(self, s: Array) -> Array:
        pull = np.einsum("ijg,jbg->ib", self.reply, s)
        total = np.einsum("ijg,ibg,jbg->b", self.precision, s, s) - (pull * (self.refit @ pull)).sum(axis=0)
        return np.maximum(self.df + self.stretch * (total - self.df), 0.0)

    def _stretch(self, counts: Array) -> float:
        """What restores the variance of a χ², which small levels lose by scaling their own scores.

        Under sign flips the statistic has mean df and variance 2(df − Σhᵢ²), with hᵢ the leverages.
        """
        lost = 0.0
        for part in blocks(len(self.level), len(self.u) ** 2):
            level, u = self.level[part], self.u[:, part]
            leverage = np.einsum("ijn,in,jn->n", self.precision.take(level, axis=2), u, u)
            lost += ((self.own * leverage * (1.0 - counts[level] / len(self.level))) ** 2).sum()
        return float(np.sqrt(self.df / max(self.df - lost, 0.25 * self.df)))


def pool_rare(codes: Array, enough: int) -> Array:
    """Number the levels from 0, with those too small to estimate their own variance as one.

    A pool that is still too small joins the smallest other level.
    """
    counts = np.bincount(codes)
    common = counts >= enough
    number = np.cumsum(common) - 1
    pooled = counts[~common].sum()
    number[~common] = common.sum() if pooled >= enough or not common.any() else counts[common].argmin()
    return number[codes]


def signs(part: slice, n: int, rng: np.random.Generator) -> Array:
    return rng.integers(0, 2, (part.stop - part.start, n), dtype=np.int8) * 2.0 - 1.0
