"""Exact ML fits with a random intercept alone, for many sets of subjects at once.

Subjects with the same number of visits n share the weight 1/(1 + nd), so sums kept per distinct n
give a set's likelihood at any d without going back to its subjects.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array, blocks
from longcart._common.linalg import packed_gram, residual, residual_weights, sweep, unpack
from longcart.models.base import TIE, BestCut
from longcart.models.gaussian.products import Products, estimable
from longcart.models.sets import Prefixes, Sets

# The search runs in x = log(1 + d·max n), in which the deviance is close to a parabola. It can have
# several minima, so Newton's method starts from every local minimum on this grid.
GRID = np.array([0.0, 0.2, 0.5, 0.9, 1.4, 2.0, 2.7, 3.5, 4.6, 6.2, 9.0, 14.0])
LARGEST_X = 60.0
MAX_STEPS = 100
MANY_CUTS, STRIDE, FEW_SUBJECTS, ROUGH_ERROR = 1500, 32, 200, 2.0


@dataclass(frozen=True)
class Sums:
    """Packed sums over K sets of subjects, for G distinct visit counts."""

    sizes: Array  # (G,)
    counts: Array  # (G, K) subjects
    between: Array  # (G, T, K)
    within: Array  # (T, K)

    def take(self, which: Array) -> "Sums":
        parts = (self.counts, self.between, self.within)
        return Sums(self.sizes, *(part.take(which, axis=-1) for part in parts))


@dataclass(frozen=True)
class Solution:
    """The optimum for each of K sets. The deviance is infinite where the likelihood is unbounded."""

    deviance: Array  # n·log(RSS/n) + log|V|
    d: Array
    keep: Array  # (p, K)
    converged: Array


def sum_sets(products: Products, sets: list[Array]) -> Sums:
    """The sums over a few sets, each given by its subjects."""
    sizes, code = _visit_counts(products.n_obs[np.concatenate(sets)])
    counts = np.zeros((len(sizes), len(sets)))
    within = np.zeros((len(products.within), len(sets)))
    between = np.zeros((len(sizes), *within.shape))
    for k, subjects in enumerate(sets):
        for part in blocks(len(subjects), len(within) + len(sizes)):
            which = subjects[part]
            member = (code[products.n_obs[which]] == np.arange(len(sizes))[:, None]).astype(float)
            counts[:, k] += member.sum(axis=1)
            between[:, :, k] += member @ packed_gram(products.c.take(which, axis=-1)).T
            within[:, k] += products.within.take(which, axis=-1).sum(axis=1)
    return Sums(sizes, counts, between, within)


def deviances(
    products: Products, sets: Sets, tick: Callable[[], None], rough: bool = False
) -> tuple[Array, bool]:
    """The ML deviance of every set in a family, and whether every search converged.

    If `rough`, the sets are nested, and each deviance may be too high by up to about ROUGH_ERROR.
    """
    sizes, code = _visit_counts(products.n_obs[sets.order])
    g, t = len(sizes), len(products.within)

    def terms(which: Array) -> Array:
        out, n = np.zeros((g + 1, t + 1, len(which))), len(which)
        own = np.concatenate([packed_gram(products.c.take(which, axis=-1)), np.ones((1, n))])
        out.ravel()[code[products.n_obs[which]] * ((t + 1) * n) + np.arange(own.size).reshape(own.shape)] = (
            own
        )
        out[g, :t] = products.within.take(which, axis=-1)
        return out.reshape(-1, n)

    deviance, converged = np.empty(len(sets)), True
    for numbers, flat in sets.sums(terms, (g + 1) * (t + 1) // (4 if rough else 1)):
        total = flat.reshape(g + 1, t + 1, -1)
        solution = (_interpolate if rough else solve)(Sums(sizes, total[:g, t], total[:g, :t], total[g, :t]))
        deviance[numbers] = solution.deviance
        converged &= bool(solution.converged.all())
        tick()
    return deviance, converged


def are_many(sets: Sets) -> bool:
    """Whether these are enough nested sets to repay a rough pass."""
    return isinstance(sets, Prefixes) and len(sets) > MANY_CUTS


def best_cut(products: Products, left: Sets, right: Sets, tick: Callable[[], None]) -> BestCut:
    """Of very many thresholds, only those that a rough pass leaves in contention are solved exactly."""
    contenders = np.arange(len(left))
    if are_many(left):
        total = (
            deviances(products, left, tick, rough=True)[0] + deviances(products, right, tick, rough=True)[0]
        )
        contenders = np.flatnonzero(total <= total.min() + 4 * ROUGH_ERROR)
    (a, left_converged), (b, right_converged) = (
        deviances(products, side.select(contenders), tick) for side in (left, right)
    )
    k = int(np.argmax(a + b <= (a + b).min() + TIE))
    return BestCut(int(contenders[k]), float(a[k] + b[k]), left_converged and right_converged)


def _interpolate(sums: Sums) -> Solution:
    """Solve every STRIDE-th of some nested sets, and give those between a d that is between.

    The deviance's curvature in x is below the number of subjects, so this is safe where a stretch's two
    ends nearly agree. All other stretches, and all small sets, are solved in full.
    """
    n_sets, subjects = sums.counts.shape[1], sums.counts.sum(axis=0)
    knots = np.unique(np.append(np.arange(0, n_sets, STRIDE), n_sets - 1))
    if len(knots) < 4:
        return solve(sums)
    at_knots = solve(sums.take(knots))
    x, stretch = (
        np.log1p(at_knots.d * sums.sizes[-1]),
        np.minimum(np.arange(n_sets) // STRIDE, len(knots) - 2),
    )
    sound = at_knots.converged & np.isfinite(at_knots.deviance) & (subjects[knots] > FEW_SUBJECTS)
    safe = sound[1:] & sound[:-1] & (at_knots.keep[:, 1:] == at_knots.keep[:, :-1]).all(axis=0)
    safe &= np.diff(x) ** 2 * subjects[knots[1:]] < ROUGH_ERROR

    d, keep = np.expm1(np.interp(np.arange(n_sets), knots, x)) / sums.sizes[-1], at_knots.keep[:, stretch]
    n_obs, converged = sums.sizes @ sums.counts, np.ones(n_sets, dtype=bool)
    with np.errstate(divide="ignore", invalid="ignore"):  # Only where it is not safe.
        deviance = n_obs * np.log(residual(gls(sums, d), keep) / n_obs) + (
            np.log1p(sums.sizes[:, None] * d) * sums.counts
        ).sum(axis=0)
    if len(rest := np.flatnonzero(~safe[stretch])):
        deviance[rest] = solve(sums.take(rest)).deviance
    return Solution(deviance, d, keep, converged)


def solve(sums: Sums) -> Solution:
    """Maximise each set's profile likelihood over d ≥ 0."""
    n_obs = sums.sizes @ sums.counts
    keep, varies, varies_within = estimable(sums.within + sums.between.sum(axis=0), sums.within, n_obs)
    # With one visit each, the two variances are confounded: the likelihood is flat, and d = 0 will do.
    flat = n_obs == sums.counts.sum(axis=0)
    bounded = varies_within | (varies & flat)

    with np.errstate(divide="ignore", invalid="ignore"):  # Only in the sets that are not bounded.
        values = _on_grid(sums, keep, n_obs)
    lowest = np.tile(bounded, (len(GRID), 1))
    lowest[1:] &= (values[1:] < values[:-1]) & ~flat
    lowest[:-1] &= (values[:-1] <= values[1:]) | flat
    owner, point = np.nonzero(lowest.T)

    starts = sums if np.array_equal(owner, np.arange(len(n_obs))) else sums.take(owner)
    low, high = GRID[np.maximum(point - 1, 0)], np.append(GRID[1:], LARGEST_X)[point]
    high[flat[owner]] = 0.0
    value, x, done = _newton(starts, keep[:, owner], _vertex(values, point, owner), low, high)

    best = np.argsort(-value, kind="stable")  # Of repeated assignments, the last one stays.
    deviance, d, converged = np.full(len(n_obs), np.inf), np.zeros(len(n_obs)), np.ones_like(flat)
    deviance[owner[best]] = value[best]
    d[owner[best]] = np.expm1(x[best]) / sums.sizes[-1]
    converged[owner[best]] = done[best]
    return Solution(deviance, d, keep, converged)


def gls(sums: Sums, d: Array) -> Array:
    """WᵀV⁻¹W for each set at its own d: (m, m, K)."""
    weight = 1.0 / (1.0 + sums.sizes[:, None] * d)
    return unpack(sums.within + np.einsum("gk,gtk->tk", weight, sums.between))


def _visit_counts(n_obs: Array) -> tuple[Array, Array]:
    """The distinct visit counts, and a table from each count to its place among them."""
    present = np.bincount(n_obs) > 0
    return np.flatnonzero(present).astype(float), np.cumsum(present) - 1


def _on_grid(sums: Sums, keep: Array, n_obs: Array) -> Array:
    g, t, k = sums.between.shape
    inflation = 1.0 + np.outer(np.expm1(GRID), sums.sizes / sums.sizes[-1])
    packed = ((1.0 / inflation) @ sums.between.reshape(g, t * k)).reshape(-1, t, k) + sums.within
    rss = residual(unpack(packed.transpose(1, 0, 2)), keep)
    return n_obs * np.log(rss / n_obs) + np.log(inflation) @ sums.counts


def _vertex(values: Array, point: Array, owner: Array) -> Array:
    """The bottom of the parabola through each grid minimum and its two neighbours."""
    x = GRID[point]
    inner = (point > 0) & (point < len(GRID) - 1)
    i, k = point[inner], owner[inner]
    left, right = GRID[i] - GRID[i - 1], GRID[i + 1] - GRID[i]
    fall, rise = values[i - 1, k] - values[i, k], values[i + 1, k] - values[i, k]
    x[inner] += 0.5 * (fall * right**2 - rise * left**2) / (fall * right + rise * left)
    return x


def _newton(sums: Sums, keep: Array, x: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Newton's method in x, with bisection wherever a step would leave the bracket."""
    best, where, converged = np.empty(len(x)), x.copy(), np.zeros(len(x), dtype=bool)
    active = np.arange(len(x))
    for _ in range(MAX_STEPS):
        with np.errstate(all="ignore"):  # A d near 1e16 can round a column away; then turn back.
            value, slope, curve = _derivatives(sums, keep, x)
        rising = ~(slope <= 0)
        low, high = np.where(rising, low, x), np.where(rising, x, high)
        step = -slope / np.where(curve > 0, curve, np.nan)
        inside = (x + step >= low) & (x + step <= high)
        gain = np.where(inside, -0.5 * slope * step, 0.0)
        done = (inside & (gain < 1e-8) & (np.abs(step) < 1e-4)) | (high - low < 1e-11)
        x = np.where(inside, x + step, np.minimum((low + high) / 2, x + 4.0))
        best[active], where[active], converged[active] = value - gain * done, x, done
        if done.all():
            break
        if done.sum() > 64:  # For fewer, going on with them costs less than copying the rest.
            rest = np.flatnonzero(~done)
            sums, keep = sums.take(rest), keep[:, rest]
            x, low, high, active = x[rest], low[rest], high[rest], active[rest]
    return np.where(np.isfinite(best), best, np.inf), where, converged


def _derivatives(sums: Sums, keep: Array, x: Array) -> tuple[Array, Array, Array]:
    """The profile deviance and its first two derivatives in x."""
    n_obs = sums.sizes @ sums.counts
    relative = (sums.sizes / sums.sizes[-1])[:, None]
    inflation = 1.0 + relative * np.expm1(x)
    rate = relative * np.exp(x) / inflation  # d log(inflation) / dx
    weights = np.empty((3, *rate.shape))
    weights[0] = 1.0 / inflation
    weights[1] = -rate * weights[0]
    weights[2] = weights[1] * (1.0 - 2.0 * rate)
    packed = np.einsum("agk,gtk->tak", weights, sums.between)
    packed[:, 0] += sums.within
    s = unpack(packed)
    swept = sweep(s[:, :, 0], keep)
    c, rss = residual_weights(swept), swept[-1, -1]
    pull = np.einsum("ijak,jk->iak", s[:, :, 1:], c)
    first, second = np.einsum("iak,ik->ak", pull, c) / rss
    h = pull[:-1, 0]
    second += 2.0 * np.einsum("ijk,ik,jk->k", swept[:-1, :-1], h, h) / rss  # β moves with d.
    moved = sums.counts * rate
    return (
        n_obs * np.log(rss / n_obs) + (sums.counts * np.log(inflation)).sum(axis=0),
        n_obs * first + moved.sum(axis=0),
        n_obs * (second - first**2) + (moved * (1.0 - rate)).sum(axis=0),
    )
