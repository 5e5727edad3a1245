"""Limits on what refitting a cut could gain under random slopes, for the search in `contenders`.

Running sums at one D give every side's deviance there, its gradient in D and Fisher's information. The limit
follows from those, and is tight for cuts whose own D is near.
"""

from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array
from longcart._common.linalg import inverse, packed_gram, regress, triangle, unpack
from longcart.models import contenders
from longcart.models.base import BestCut, Tick
from longcart.models.coordinates import ZERO_PER_ROW
from longcart.models.gaussian.newton import objective_for, optimise
from longcart.models.gaussian.products import Products, cross, estimable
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
    """A value of D from which cuts are judged."""

    factor: Array
    gradient: Array  # Of the deviance in D, which need not vanish on the boundary.


@dataclass(frozen=True)
class _Screen:
    """The `contenders.Screen` of one node's subjects."""

    products: Products
    groups: tuple[Array, ...]
    has_bounds: bool = True

    @property
    def most_refits(self) -> float:
        free = n_covariances(self.groups)
        if free < 6:  # Three correlated random effects have six.
            return np.inf
        return max(4, REFIT_BUDGET // free**2)

    def forecast(self, sets: Sets, anchor: _Anchor) -> tuple[Array, Array, Array]:
        return expected_deviances(self.products, self.groups, sets, anchor.factor, anchor.gradient)

    def refit(self, members: Array, nearest: _Anchor, best: _Anchor) -> contenders.Refit[_Anchor] | None:
        objective = objective_for(self.products.take(members), self.groups)
        if objective is None:
            return None
        profile, converged = optimise(objective, nearest.factor)
        anchor = _Anchor(profile.factor, profile.derivatives.gradient)
        return contenders.Refit(anchor, profile.deviance, converged)


def best_cut(
    products: Products, groups: tuple[Array, ...], sides: tuple[Sets, Sets], start: Array, tick: Tick
) -> BestCut:
    """Find the cut with the lowest deviance, starting from the parent's factor of D.

    The cost is infinite if no cut leaves residual variance on both sides.
    """
    left, right = sides
    alive = np.flatnonzero(_bounded(products, left) & _bounded(products, right))
    anchor = _Anchor(start, gradient=np.zeros_like(start))
    return contenders.search(_Screen(products, groups), sides, anchor, alive, tick)


def _bounded(products: Products, sets: Sets) -> Array:
    """Tell whether each set leaves some residual variance, or may do once it is refitted."""
    t = len(products.within)

    def terms(which: Array) -> Array:
        part = products.take(which)
        return np.concatenate([part.within + packed_gram(part.c), part.within, [part.rank, part.n_obs]])

    bounded = np.empty(len(sets), dtype=bool)
    for numbers, sums in sets.sums(terms, 2 * t + 2):
        total, within, rank, n_obs = sums[:t], sums[t:-2], sums[-2], sums[-1]
        _, varies, varies_within = estimable(total, within, n_obs)
        saturated = rank == n_obs  # The random effects span all the visits.
        bounded[numbers] = varies_within | (varies & saturated)
    return bounded


@dataclass(frozen=True)
class _Quadratic:
    """The deviance of K sets to second order, in the r free entries of D."""

    deviance: Array  # (K,)
    slope: Array  # (r, K)
    information: Array  # (r, r, K) the expected Hessian
    n_informative: Array  # (K,) the subjects whose Zᵢ has the highest rank that any has


class _Expansion:
    """The deviance of sets of subjects around one D: per-subject terms, and what follows from their sums.

    Write Gᵢ = ZᵢᵀVᵢ⁻¹Zᵢ, Fᵢ = ZᵢᵀVᵢ⁻¹Wᵢ and uᵢ = Fᵢ(−β, 1). For a set of n rows, in the directions A and B,

        deviance = n log(RSS/n) + Σ log|Vᵢ|,
        slope = Σ tr(GᵢA) − (n/RSS) Σ uᵢᵀAuᵢ,
        information = Σ tr(GᵢAGᵢB) − Σ tr(GᵢA) Σ tr(GᵢB) / n.

    The direction of the free entry (a, b) has ones at (a, b) and (b, a).
    """

    def __init__(self, products: Products, groups: tuple[Array, ...], factor: Array) -> None:
        self.products = products
        self.groups = groups
        self.factor = factor
        self.a, self.b = _free_entries(groups)
        self.multiplicity = np.where(self.a == self.b, 1.0, 2.0)  # How often each free entry occurs in D.
        self.full_rank = products.rank.max()
        free = len(self.a)
        packed = len(products.within)
        self.edges = np.cumsum([3, packed, free, free * (free + 1) // 2])  # Between the parts of `terms`.
        self.width = int(self.edges[-1]) + free * packed

    def terms(self, which: Array) -> Array:
        """Give the subjects' terms as (width, n), with symmetric matrices packed. In order, they are:

        - log|V|, the number of visits, and whether Z has full rank;
        - WᵀV⁻¹W;
        - G[a, b] for each free entry;
        - G[a, c] G[b, d] + G[a, d] G[b, c] for each pair of free entries;
        - F[a]ᵀF[b] + F[b]ᵀF[a] for each free entry.
        """
        part = self.products.take(which)
        r, c, logdet = part.whiten(self.factor)
        g, f = cross(r, r), cross(r, c)
        a, b = self.a, self.b
        row, col, _ = triangle(c.shape[1])
        one, other, _ = triangle(len(a))

        head = np.stack([logdet, part.n_obs, part.rank == self.full_rank])
        gls = part.within + packed_gram(c)
        gg = g[a[one], a[other]] * g[b[one], b[other]] + g[a[one], b[other]] * g[b[one], a[other]]
        ff = f[a[:, None], row] * f[b[:, None], col] + f[b[:, None], row] * f[a[:, None], col]
        return np.concatenate([head, gls, g[a, b], gg, ff.reshape(-1, len(which))])

    def quadratic(self, sums: Array) -> _Quadratic:
        """Expand the deviance of K sets, from the (width, K) sums of their terms."""
        head, gls, g, gg, ff = np.split(sums, self.edges)
        logdet, n_obs, n_informative = head
        weights, rss = regress(unpack(gls), ZERO_PER_ROW * n_obs)
        rss = np.maximum(rss, 1e-300)
        row, col, _ = triangle(len(weights))
        one, other, _ = triangle(len(self.a))
        multiplicity = self.multiplicity[:, None]

        # Half the quadratic form of (−β, 1) in a packed matrix, which turns `ff` into Σ u[a] u[b].
        half_form = weights[row] * weights[col] * np.where(row == col, 0.5, 1.0)[:, None]
        rss_fall = multiplicity * np.einsum("atk,tk->ak", ff.reshape(len(self.a), len(gls), -1), half_form)
        trace = g * multiplicity
        paired_trace = unpack(gg * multiplicity[one] * multiplicity[other] / 2)
        return _Quadratic(
            deviance=n_obs * np.log(rss / n_obs) + logdet,
            slope=trace - rss_fall * (n_obs / rss),
            information=paired_trace - trace * trace[:, None] / n_obs,
            n_informative=n_informative,
        )

    def decrement(self, slope: Array, covariance: Array, gradient: Array) -> Array:
        """Give Newton's λ² for each set, which is twice the fall that one step promises.

        Inside the boundary it is sᵀCs, for the slope s and the inverse information C. On the boundary, the
        anchor's own `gradient` has a positive part P, against which no step can go further than tr(PD).
        With that constraint, λ² is the least over t ≥ 0 of (s − tP)ᵀ C (s − tP) + 2t·tr(PD).
        """
        push = _positive_part(gradient, self.groups)[self.a, self.b] * self.multiplicity
        slack = max(push @ (self.factor @ self.factor.T)[self.a, self.b], 0.0)  # tr(PD)
        c_push = np.einsum("abk,b->ak", covariance, push)
        t = np.maximum((slope * c_push).sum(axis=0) - slack, 0.0) / np.maximum(push @ c_push, 1e-300)
        usable = slope - t * push[:, None]
        return np.maximum(np.einsum("abk,ak,bk->k", covariance, usable, usable), 0.0) + 2.0 * t * slack


def expected_deviances(
    products: Products, groups: tuple[Array, ...], sets: Sets, factor: Array, gradient: Array
) -> tuple[Array, Array, Array]:
    """Give each set's deviance at this D, the gain that a refit should bring, and the limit on that gain."""
    expansion = _Expansion(products, groups, factor)
    deviance, gain, limit = np.empty((3, len(sets)))
    for numbers, sums in sets.sums(expansion.terms, expansion.width):
        local = expansion.quadratic(sums)
        covariance, rank = inverse(local.information)
        decrement = expansion.decrement(local.slope, covariance, gradient)
        deviance[numbers] = local.deviance
        gain[numbers] = decrement / 2

        size = SHARE * np.maximum(local.n_informative, 1.0)
        delta = np.sqrt(decrement / size)
        trusted = (delta < 1.0) & (rank >= rank.max()) & (local.n_informative > TOO_FEW * len(local.slope))
        delta = np.where(trusted, delta, 0.0)
        limit[numbers] = np.where(trusted, MARGIN * size * (-delta - np.log1p(-delta)), np.inf)
    return deviance, gain, limit


def _free_entries(groups: tuple[Array, ...]) -> tuple[Array, Array]:
    """Give the rows and the columns of D's free entries: the upper triangle of each group."""
    rows, cols = [], []
    for group in groups:
        row, col, _ = triangle(len(group))
        rows.append(group[row])
        cols.append(group[col])
    return np.concatenate(rows), np.concatenate(cols)


def _positive_part(gradient: Array, groups: tuple[Array, ...]) -> Array:
    """Keep the part of a (q, q) gradient that has clearly positive eigenvalues, group by group."""
    out = np.zeros_like(gradient)
    for group in groups:
        values, vectors = np.linalg.eigh(gradient[group[:, None], group])
        out[group[:, None], group] = (vectors * np.where(values > 1e-4, values, 0.0)) @ vectors.T
    return out
