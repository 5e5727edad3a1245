"""Limits on what refitting a cut could gain under random slopes, for the search in `contenders`.

Running sums at one D give every side's deviance there, its gradient in D and Fisher's information. The limit
follows from those, and is tight for cuts whose own D is near.
"""

from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array
from longcart._common.linalg import (
    inverse,
    packed_gram,
    regress,
    triangle,
    unpack,
)
from longcart.models import contenders
from longcart.models.base import BestCut, Tick
from longcart.models.gaussian.newton import objective_for, optimise
from longcart.models.gaussian.products import ZERO_PER_ROW, Products, estimable
from longcart.models.gaussian.profile import n_covariances
from longcart.models.sets import Sets

# In a balanced design of N subjects, a Newton decrement λ² leaves at most N·φ(λ/√N) to gain, with
# φ(δ) = −δ − log(1 − δ). No such theorem covers unbalanced designs, so the limit is widened: N is
# multiplied by SHARE and the gain by MARGIN. benchmarks/screening.py checks it against brute force.
SHARE = 0.5
MARGIN = 2.0
# With this few subjects for each free entry of D, another peak can hide anywhere: always refit.
TOO_FEW = 4
# Three or more random effects make refits slow, so their number is limited to this / (free entries of D)².
REFIT_BUDGET = 7200


@dataclass(frozen=True)
class _Anchor:
    factor: Array
    gradient: Array  # Of the deviance in D, which need not vanish on the boundary.


@dataclass(frozen=True)
class _Screen:
    products: Products
    groups: tuple[Array, ...]
    has_bounds: bool = True

    @property
    def most_refits(self) -> float:
        free = n_covariances(self.groups)
        return np.inf if free < 6 else max(4, REFIT_BUDGET // free**2)

    def forecast(self, sets: Sets, anchor: _Anchor) -> tuple[Array, Array, Array]:
        return expected_deviances(self.products, self.groups, sets, anchor.factor, anchor.gradient)

    def refit(self, members: Array, nearest: _Anchor, best: _Anchor) -> contenders.Refit[_Anchor] | None:
        objective = objective_for(self.products.take(members), self.groups)
        if objective is None:
            return None
        profile, converged = optimise(objective, nearest.factor)
        return contenders.Refit(_Anchor(profile.factor, profile.derivatives[0]), profile.deviance, converged)


def best_cut(
    products: Products, groups: tuple[Array, ...], sides: tuple[Sets, Sets], start: Array, tick: Tick
) -> BestCut:
    """Find the cut with the lowest deviance, which is infinite if none leaves residual variance on both
    sides."""
    alive = np.flatnonzero(_bounded(products, sides[0]) & _bounded(products, sides[1]))
    return contenders.search(
        _Screen(products, groups), sides, _Anchor(start, np.zeros_like(start)), alive, tick
    )


def _bounded(products: Products, sets: Sets) -> Array:
    """Whether each set leaves some residual variance, or may do once it is refitted."""
    t = len(products.within)

    def terms(which: Array) -> Array:
        part = products.take(which)
        return np.concatenate([part.within + packed_gram(part.c), part.within, [part.rank, part.n_obs]])

    bounded = np.empty(len(sets), dtype=bool)
    for numbers, total in sets.sums(terms, 2 * t + 2):
        _, varies, varies_within = estimable(total[:t], total[t:-2], total[-1])
        bounded[numbers] = varies_within | (varies & (total[-2] == total[-1]))
    return bounded


class _Expansion:
    """The deviance of sets of subjects around one D: per-subject terms, and what follows from their sums."""

    def __init__(self, products: Products, groups: tuple[Array, ...], factor: Array) -> None:
        self.products, self.groups, self.factor = products, groups, factor
        # The free entries (a, b) of D, and the weight of each in a sum over all the entries.
        self.a, self.b = np.concatenate([g[np.array(triangle(len(g))[:2])] for g in groups], axis=1)
        self.twice = np.where(self.a == self.b, 1.0, 2.0)
        self.full_rank = products.rank.max()
        free, packed = len(self.a), len(products.within)
        self.edges = np.cumsum([3, packed, free, free * (free + 1) // 2])
        self.width = int(self.edges[-1]) + free * packed

    def terms(self, which: Array) -> Array:
        """log|V|, the counts, WᵀV⁻¹W, ZᵀV⁻¹Z, Fisher's information for D, and −∂(WᵀV⁻¹W)/∂D."""
        part, a, b = self.products.take(which), self.a, self.b
        r, c, logdet = part.whiten(self.factor)
        zz, zw = np.einsum("kin,kjn->ijn", r, r), np.einsum("kin,kjn->ijn", r, c)
        (row, col, _), (one, other, _) = triangle(c.shape[1]), triangle(len(a))
        fisher = zz[a[one], a[other]] * zz[b[one], b[other]] + zz[a[one], b[other]] * zz[b[one], a[other]]
        loss = zw[a[:, None], row] * zw[b[:, None], col] + zw[b[:, None], row] * zw[a[:, None], col]
        head = np.stack([logdet, part.n_obs, part.rank == self.full_rank])
        return np.concatenate(
            [head, part.within + packed_gram(c), zz[a, b], fisher, loss.reshape(-1, len(which))]
        )

    def derivatives(self, total: Array) -> tuple[Array, Array, Array]:
        """Each set's deviance, its slope in the free entries of D, and the information for those."""
        (logdet, n_obs, _), gls, trace, fisher, loss = np.split(total, self.edges)
        s = unpack(gls)
        weights, rss = regress(s, ZERO_PER_ROW * n_obs)
        (row, col, _), (one, other, _), twice = triangle(len(s)), triangle(len(self.a)), self.twice[:, None]
        pairs = weights[row] * weights[col] * np.where(row == col, 0.5, 1.0)[:, None]
        rss_slope = twice * np.einsum("atk,tk->ak", loss.reshape(len(twice), len(gls), -1), pairs)
        trace, rss = trace * twice, np.maximum(rss, 1e-300)
        information = unpack(fisher * twice[one] * twice[other] / 2) - trace * trace[:, None] / n_obs
        return n_obs * np.log(rss / n_obs) + logdet, trace - rss_slope * (n_obs / rss), information

    def decrement(self, slope: Array, covariance: Array, gradient: Array) -> Array:
        """Newton's λ². On the boundary the gradient need not vanish: it may push outwards for free."""
        push = _positive_part(gradient, self.groups)[self.a, self.b] * self.twice
        slack = max(push @ (self.factor @ self.factor.T)[self.a, self.b], 0.0)
        reply = np.einsum("abk,b->ak", covariance, push)
        free = np.maximum((slope * reply).sum(axis=0) - slack, 0.0) / np.maximum(push @ reply, 1e-300)
        slope = slope - free * push[:, None]
        return np.maximum(np.einsum("abk,ak,bk->k", covariance, slope, slope), 0.0) + 2.0 * free * slack


def expected_deviances(
    products: Products, groups: tuple[Array, ...], sets: Sets, factor: Array, gradient: Array
) -> tuple[Array, Array, Array]:
    """For each set: the deviance at this D, the gain that a refit should bring, and its limit."""
    expansion, out = _Expansion(products, groups, factor), np.empty((3, len(sets)))
    for numbers, total in sets.sums(expansion.terms, expansion.width):
        deviance, slope, information = expansion.derivatives(total)
        covariance, rank = inverse(information)
        decrement, informative = expansion.decrement(slope, covariance, gradient), total[2]
        size = SHARE * np.maximum(informative, 1.0)
        delta = np.sqrt(decrement / size)
        trusted = (delta < 1.0) & (rank >= rank.max()) & (informative > TOO_FEW * len(slope))
        delta = np.where(trusted, delta, 0.0)
        limit = np.where(trusted, MARGIN * size * (-delta - np.log1p(-delta)), np.inf)
        out[:, numbers] = deviance, decrement / 2, limit
    return out[0], out[1], out[2]


def _positive_part(gradient: Array, groups: tuple[Array, ...]) -> Array:
    out = np.zeros_like(gradient)
    for group in groups:
        values, vectors = np.linalg.eigh(gradient[group[:, None], group])
        out[group[:, None], group] = (vectors * np.where(values > 1e-4, values, 0.0)) @ vectors.T
    return out
