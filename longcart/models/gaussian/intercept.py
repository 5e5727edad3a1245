"""Exact ML fits with a random intercept alone, for many sets of subjects at once.

Let d be the intercept's variance as a multiple of σ². For a subject of n visits,

    WᵀV⁻¹W = within + between / (1 + nd),    |V| = 1 + nd.

So sums kept for each distinct n give a set's likelihood at any d without going back to its subjects.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array, blocks, first_lowest
from longcart._common.linalg import packed_gram, residual, residual_weights, sweep, unpack
from longcart.models.base import TIE, BestCut, Tick
from longcart.models.gaussian.products import Products, estimable
from longcart.models.sets import Prefixes, Sets

# The search runs in x = log(1 + d·max n), in which the deviance is close to a parabola. It can have
# several minima, so Newton's method starts from every local minimum on this grid.
GRID = np.array([0.0, 0.2, 0.5, 0.9, 1.4, 2.0, 2.7, 3.5, 4.6, 6.2, 9.0, 14.0])
LARGEST_X = 60.0
BELOW = np.append(GRID[0], GRID[:-1])  # Each point's neighbours.
ABOVE = np.append(GRID[1:], LARGEST_X)
MAX_STEPS = 100

FEW_SUMS = 4000  # Up to this many cuts times packed entries, both sides are solved in one batch.
MANY_CUTS = 1500  # More nested sets than this get a rough pass first,
STRIDE = 32  # which solves one in this many and interpolates d in between,
FEW_SUBJECTS = 200  # among sets of more subjects than this.
ROUGH_ERROR = 2.0  # A rough deviance may be too high by about this much.


@dataclass(frozen=True)
class Sums:
    """Packed sums over K sets of subjects, for G distinct visit counts."""

    sizes: Array  # (G,) the visit counts, rising
    counts: Array  # (G, K) subjects
    between: Array  # (G, T, K)
    within: Array  # (T, K)

    @property
    def n_obs(self) -> Array:
        """The rows of each set: (K,)."""
        return self.sizes @ self.counts

    def take(self, which: Array) -> "Sums":
        """Keep some of the sets."""
        return Sums(
            sizes=self.sizes,
            counts=self.counts.take(which, axis=-1),
            between=self.between.take(which, axis=-1),
            within=self.within.take(which, axis=-1),
        )

    @classmethod
    def joined(cls, parts: list["Sums"]) -> "Sums":
        """Put several batches with the same visit counts side by side."""
        return cls(
            sizes=parts[0].sizes,
            counts=np.concatenate([part.counts for part in parts], axis=-1),
            between=np.concatenate([part.between for part in parts], axis=-1),
            within=np.concatenate([part.within for part in parts], axis=-1),
        )


@dataclass(frozen=True)
class Solution:
    """The optimum for each of K sets. The deviance is infinite where the likelihood is unbounded."""

    deviance: Array  # (K,) n·log(RSS/n) + log|V|
    d: Array  # (K,)
    keep: Array  # (p, K) the columns of X that are not aliased
    converged: Array  # (K,)


def sum_sets(products: Products, sets: list[Array]) -> Sums:
    """Make the sums of a few sets, each given by its subjects."""
    sizes = _visit_counts(products, np.concatenate(sets))
    counts = np.zeros((len(sizes), len(sets)))
    within = np.zeros((len(products.within), len(sets)))
    between = np.zeros((len(sizes), *within.shape))
    for k, subjects in enumerate(sets):
        for part in blocks(len(subjects), len(within) + len(sizes)):
            which = subjects[part]
            has_size = (products.n_obs.take(which) == sizes[:, None]).astype(float)
            counts[:, k] += has_size.sum(axis=1)
            between[:, :, k] += has_size @ packed_gram(products.c.take(which, axis=-1)).T
            within[:, k] += products.within.take(which, axis=-1).sum(axis=1)
    return Sums(sizes, counts, between, within)


def _sum_family(products: Products, sets: Sets, rough: bool = False) -> Iterator[tuple[Array, Sums]]:
    """Yield the numbers of some of a family's sets with their sums, until all are done."""
    sizes = _visit_counts(products, sets.order)
    place_of_size = np.searchsorted(sizes, np.arange(sizes[-1] + 1))
    g = len(sizes)
    t = len(products.within)

    def terms(which: Array) -> Array:
        """Give each subject a column of G counts, G blocks of `between`, and their `within`.

        Only the count and the block of the subject's own number of visits are not zero.
        """
        n = len(which)
        size = place_of_size[products.n_obs[which]]
        out = np.zeros((g + g * t + t, n))
        out[size, np.arange(n)] = 1.0
        between = packed_gram(products.c.take(which, axis=-1))
        # This puts between[:, i] into block size[i] for every subject i, which one flat index does fastest.
        out[g:].ravel()[size * between.size + np.arange(between.size).reshape(t, n)] = between
        out[-t:] = products.within.take(which, axis=-1)
        return out

    width = g + g * t + t
    if rough:  # It solves few of a block's sets, so its blocks can be longer.
        width //= 4
    for numbers, flat in sets.sums(terms, width):
        yield numbers, Sums(sizes, counts=flat[:g], between=flat[g:-t].reshape(g, t, -1), within=flat[-t:])


def deviances(products: Products, sets: Sets, tick: Tick, rough: bool = False) -> tuple[Array, bool]:
    """Give the ML deviance of every set in a family, and whether every search converged.

    If `rough`, the sets are nested, and each deviance may be too high by up to about ROUGH_ERROR.
    """
    deviance = np.empty(len(sets))
    converged = True
    for numbers, sums in _sum_family(products, sets, rough):
        solution = _interpolate(sums) if rough else solve(sums)
        deviance[numbers] = solution.deviance
        converged &= bool(solution.converged.all())
        tick()
    return deviance, converged


def _costs(products: Products, left: Sets, right: Sets, tick: Tick) -> tuple[Array, bool]:
    """Give each cut's deviance, summed over its two sides, and whether every search converged."""
    if len(left) * len(products.within) > FEW_SUMS:
        on_left, left_converged = deviances(products, left, tick)
        on_right, right_converged = deviances(products, right, tick)
        return on_left + on_right, left_converged and right_converged
    batches = [*_sum_family(products, left), *_sum_family(products, right)]
    solution = solve(Sums.joined([sums for _, sums in batches]))
    tick()
    cut = np.concatenate([numbers for numbers, _ in batches])
    return np.bincount(cut, solution.deviance), bool(solution.converged.all())


def are_many(sets: Sets) -> bool:
    """Tell whether these are enough nested sets to repay a rough pass."""
    return isinstance(sets, Prefixes) and len(sets) > MANY_CUTS


def best_cut(products: Products, left: Sets, right: Sets, tick: Tick) -> BestCut:
    """Find the cut with the lowest deviance.

    Of very many thresholds, only those that a rough pass leaves in contention are solved exactly.
    """
    contenders = np.arange(len(left))
    if are_many(left):
        on_left, _ = deviances(products, left, tick, rough=True)
        on_right, _ = deviances(products, right, tick, rough=True)
        rough = on_left + on_right
        # Both sides may be too high, and that allowance is doubled.
        contenders = np.flatnonzero(rough <= rough.min() + 4 * ROUGH_ERROR)
    cost, converged = _costs(products, left.select(contenders), right.select(contenders), tick)
    k = first_lowest(cost, TIE)
    return BestCut(int(contenders[k]), float(cost[k]), converged)


def _interpolate(sums: Sums) -> Solution:
    """Solve every STRIDE-th of some nested sets, the knots, and give those between a d that is between.

    The deviance's curvature in x is below the number of subjects, so this is safe where a stretch's two
    ends nearly agree. All other stretches, and all small sets, are solved in full.
    """
    n_sets = sums.counts.shape[1]
    knots = np.unique(np.append(np.arange(0, n_sets, STRIDE), n_sets - 1))
    if len(knots) < 4:
        return solve(sums)
    at_knots = solve(sums.take(knots))
    x = np.log1p(at_knots.d * sums.sizes[-1])

    n_subjects = sums.counts.sum(axis=0)[knots]
    sound = at_knots.converged & np.isfinite(at_knots.deviance) & (n_subjects > FEW_SUBJECTS)
    same_columns = (at_knots.keep[:, 1:] == at_knots.keep[:, :-1]).all(axis=0)
    ends_agree = np.diff(x) ** 2 * n_subjects[1:] < ROUGH_ERROR
    safe = sound[1:] & sound[:-1] & same_columns & ends_agree  # By stretch, from one knot to the next.

    stretch = np.minimum(np.arange(n_sets) // STRIDE, len(knots) - 2)
    d = np.expm1(np.interp(np.arange(n_sets), knots, x)) / sums.sizes[-1]
    keep = at_knots.keep[:, stretch]
    n_obs = sums.n_obs
    with np.errstate(divide="ignore", invalid="ignore"):  # Only where it is not safe.
        logdet = (np.log1p(sums.sizes[:, None] * d) * sums.counts).sum(axis=0)
        deviance = n_obs * np.log(residual(gls(sums, d), keep) / n_obs) + logdet
    unsafe = np.flatnonzero(~safe[stretch])
    if len(unsafe):
        deviance[unsafe] = solve(sums.take(unsafe)).deviance
    return Solution(deviance, d, keep, converged=np.ones(n_sets, dtype=bool))


def solve(sums: Sums) -> Solution:
    """Maximise each set's profile likelihood over d ≥ 0."""
    n_obs = sums.n_obs
    n_sets = len(n_obs)
    keep, varies, varies_within = estimable(sums.within + sums.between.sum(axis=0), sums.within, n_obs)
    # With one visit each, the two variances are confounded: the likelihood is flat, and d = 0 will do.
    flat = n_obs == sums.counts.sum(axis=0)
    bounded = varies_within | (varies & flat)

    # Each search has a set that owns it, and starts near a point that is lower than both its neighbours.
    with np.errstate(divide="ignore", invalid="ignore"):  # Only in the sets that are not bounded.
        on_grid = _on_grid(sums, keep, n_obs)
    is_minimum = bounded[None].repeat(len(GRID), axis=0)
    is_minimum[1:] &= (on_grid[1:] < on_grid[:-1]) & ~flat
    is_minimum[:-1] &= (on_grid[:-1] <= on_grid[1:]) | flat
    owner, point = np.nonzero(is_minimum.T)

    # Those neighbours bracket it.
    low, high = BELOW[point], ABOVE[point]
    high[flat[owner]] = 0.0
    one_each = np.array_equal(owner, np.arange(n_sets))
    searched = sums if one_each else sums.take(owner)
    value, x, done = _newton(searched, keep[:, owner], _vertex(on_grid, point, owner), low, high)

    # Of repeated assignments to one set the last stays, so its best search comes last.
    worst_first = np.argsort(-value, kind="stable")
    owner = owner[worst_first]
    deviance = np.full(n_sets, np.inf)
    deviance[owner] = value[worst_first]
    d = np.zeros(n_sets)
    d[owner] = np.expm1(x[worst_first]) / sums.sizes[-1]
    converged = np.ones(n_sets, dtype=bool)
    converged[owner] = done[worst_first]
    return Solution(deviance, d, keep, converged)


def gls(sums: Sums, d: Array) -> Array:
    """Give WᵀV⁻¹W for each set at its own d: (m, m, K)."""
    weight = 1.0 / (1.0 + sums.sizes[:, None] * d)
    return unpack(sums.within + np.einsum("gk,gtk->tk", weight, sums.between))


def _visit_counts(products: Products, subjects: Array) -> Array:
    """Give the distinct numbers of visits that these subjects have, rising."""
    return np.flatnonzero(np.bincount(products.n_obs.take(subjects))).astype(float)


def _on_grid(sums: Sums, keep: Array, n_obs: Array) -> Array:
    """Give each set's deviance at every x of the GRID: (points, K)."""
    g, t, k = sums.between.shape
    inflation = 1.0 + np.expm1(GRID)[:, None] * (sums.sizes / sums.sizes[-1])  # 1 + nd, (points, G)
    packed = ((1.0 / inflation) @ sums.between.reshape(g, t * k)).reshape(-1, t, k) + sums.within
    rss = residual(unpack(packed.transpose(1, 0, 2)), keep)
    return n_obs * np.log(rss / n_obs) + np.log(inflation) @ sums.counts


def _vertex(values: Array, point: Array, owner: Array) -> Array:
    """Find the bottom of the parabola through each grid minimum and its two neighbours, if it has two."""
    x = GRID[point]
    inner = (point > 0) & (point < len(GRID) - 1)
    i, k = point[inner], owner[inner]
    left = GRID[i] - GRID[i - 1]
    right = GRID[i + 1] - GRID[i]
    fall = values[i - 1, k] - values[i, k]
    rise = values[i + 1, k] - values[i, k]
    x[inner] += 0.5 * (fall * right**2 - rise * left**2) / (fall * right + rise * left)
    return x


@np.errstate(all="ignore")  # A d near 1e16 can round a column away. The search then turns back.
def _newton(sums: Sums, keep: Array, x: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Run Newton's method in x, with bisection wherever a step would leave the bracket from `low` to `high`.

    Returns each search's lowest deviance, the x at which that lies, and whether the search converged.
    """
    lowest = np.empty(len(x))
    best_x = x.copy()
    converged = np.zeros(len(x), dtype=bool)
    active = np.arange(len(x))
    for _ in range(MAX_STEPS):
        value, slope, curvature = _derivatives(sums, keep, x)
        rising = ~(slope <= 0)  # Also where the slope is NaN.
        low = np.where(rising, low, x)
        high = np.where(rising, x, high)

        step = -slope / np.where(curvature > 0, curvature, np.nan)
        stepped = x + step
        inside = (stepped >= low) & (stepped <= high)
        gain = np.where(inside, -0.5 * slope * step, 0.0)
        done = (inside & (gain < 1e-8) & (np.abs(step) < 1e-4)) | (high - low < 1e-11)
        bisected = np.minimum((low + high) / 2, x + 4.0)
        x = np.where(inside, stepped, bisected)

        lowest[active] = np.where(done, value - gain, value)  # The last step is taken on trust.
        best_x[active] = x
        converged[active] = done
        if done.all():
            break
        if done.sum() > 64:  # For fewer, going on with them costs less than copying the rest.
            rest = np.flatnonzero(~done)
            sums, keep = sums.take(rest), keep[:, rest]
            x, low, high, active = x[rest], low[rest], high[rest], active[rest]
    return np.where(np.isfinite(lowest), lowest, np.inf), best_x, converged


def _derivatives(sums: Sums, keep: Array, x: Array) -> tuple[Array, Array, Array]:
    """Give each set's profile deviance, and its first two derivatives in x.

    Write S = WᵀV⁻¹W, c = (−β, 1), and a prime for d/dx. Then RSS = cᵀSc and RSS′ = cᵀS′c. As β moves with x,
    RSS″ = cᵀS″c − 2hᵀ(XᵀV⁻¹X)⁻¹h, where h is the part of S′c that belongs to X.
    """
    n_obs = sums.n_obs
    relative = (sums.sizes / sums.sizes[-1])[:, None]
    inflation = 1.0 + relative * np.expm1(x)  # 1 + nd, (G, K)
    rate = relative * np.exp(x) / inflation  # (log inflation)′, whose own derivative is rate·(1 − rate)

    weights = np.empty((3, *rate.shape))  # 1/inflation, and its first two derivatives.
    weights[0] = 1.0 / inflation
    weights[1] = -rate * weights[0]
    weights[2] = weights[1] * (1.0 - 2.0 * rate)
    packed = np.einsum("agk,gtk->tak", weights, sums.between)
    packed[:, 0] += sums.within
    s = unpack(packed)  # S, S′ and S″ along the third axis.

    swept = sweep(s[:, :, 0], keep)
    c = residual_weights(swept)
    rss = swept[-1, -1]
    pull = np.einsum("ijak,jk->iak", s[:, :, 1:], c)  # S′c and S″c
    first, second = np.einsum("iak,ik->ak", pull, c) / rss  # RSS′/RSS, and the first term of RSS″/RSS
    h = pull[:-1, 0]
    second += 2.0 * np.einsum("ijk,ik,jk->k", swept[:-1, :-1], h, h) / rss  # `swept` holds −(XᵀV⁻¹X)⁻¹.

    logdet_slopes = sums.counts * rate
    deviance = n_obs * np.log(rss / n_obs) + (sums.counts * np.log(inflation)).sum(axis=0)
    slope = n_obs * first + logdet_slopes.sum(axis=0)
    curvature = n_obs * (second - first**2) + (logdet_slopes * (1.0 - rate)).sum(axis=0)
    return deviance, slope, curvature
