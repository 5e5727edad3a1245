"""The best of many cuts under random slopes, without refitting them all.

Running sums at one D give every side's deviance there, its gradient in D and Fisher's information,
and so a limit on what refitting could gain. Each exact refit supplies a new D, whose limits are
tight for similar cuts. The search ends when no cut that is left could beat the best refitted one.
"""

from collections.abc import Callable

import numpy as np

from longcart._arrays import Array
from longcart.mixed.linalg import (
    independent,
    inverse,
    packed_gram,
    residual_weights,
    sweep,
    triangle,
    unpack,
)
from longcart.mixed.newton import objective_for, optimise
from longcart.mixed.products import ZERO_PER_ROW, Products, estimable
from longcart.mixed.sets import Sets

# In a balanced design of N subjects, a Newton decrement λ² leaves at most N·φ(λ/√N) to gain, with
# φ(δ) = −δ − log(1 − δ). No such theorem covers unbalanced designs, so the limit is widened: N is
# multiplied by SHARE and the gain by MARGIN. benchmarks/screening.py checks it against brute force.
SHARE = 0.5
MARGIN = 2.0
# With this few subjects for each free entry of D, another peak can hide anywhere: always refit.
TOO_FEW = 4
TIE = 1e-7


def best_cut(
    products: Products,
    groups: tuple[Array, ...],
    sides: tuple[Sets, Sets],
    start: Array,
    tick: Callable[[], None],
) -> tuple[int, float, bool]:
    """The number and deviance of the best cut, and whether every refit converged.

    The deviance is infinite if no cut leaves residual variance on both sides.
    """
    alive = np.flatnonzero(_bounded(products, sides[0]) & _bounded(products, sides[1]))
    shape = (2, len(sides[0]))
    floor, guess, doubt = np.full(shape, -np.inf), np.zeros(shape), np.full(shape, np.inf)
    anchors = [(start, np.zeros_like(start))] * 2
    nearest = np.zeros(shape, dtype=int)  # For each side, the factor that left least to gain.
    factors: list[Array] = []
    best, lowest, converged, improved = 0, np.inf, True, True
    while len(alive):
        for s, (factor, gradient) in enumerate(anchors):
            value, gain, limit = _screen(products, groups, sides[s].select(alive), factor, gradient)
            floor[s, alive] = np.maximum(floor[s, alive], value - limit)
            closer = gain <= doubt[s, alive]
            which = alive[closer]
            guess[s, which], doubt[s, which] = (value - gain)[closer], gain[closer]
            nearest[s, which] = len(factors)
            factors.append(factor)
        alive = alive[floor[:, alive].sum(axis=0) < lowest + TIE]
        if not len(alive):
            break
        # Follow the most promising cut while that pays; then go where the limits are loosest.
        priority = (guess if improved else floor)[:, alive].sum(axis=0)
        ties = alive[priority == priority.min()]
        k = int(ties[len(ties) // 2])
        total = 0.0
        for s, side in enumerate(sides):
            objective = objective_for(products.take(side.members(k)), groups)
            if objective is None:
                total = np.inf
                break
            profile, settled = optimise(objective, factors[nearest[s, k]])
            anchors[s] = (profile.factor, profile.derivatives[0])
            total += profile.deviance
            converged &= settled
        improved = total < lowest - TIE
        if improved or (total < lowest + TIE and k < best):
            best, lowest = k, total
        alive = alive[(alive != k) & (floor[:, alive].sum(axis=0) < lowest + TIE)]
        tick()
    return best, lowest, converged


def _bounded(products: Products, sets: Sets) -> Array:
    """Whether each set leaves some residual variance."""
    t = len(products.within)

    def terms(which: Array) -> Array:
        part = products.take(which)
        return np.concatenate([part.within + packed_gram(part.c), part.within, part.n_obs[None]])

    bounded = np.empty(len(sets), dtype=bool)
    for numbers, total in sets.sums(terms, 2 * t + 1):
        bounded[numbers] = estimable(total[:t], total[t:-1], total[-1])[2]
    return bounded


def _screen(
    products: Products, groups: tuple[Array, ...], sets: Sets, factor: Array, gradient: Array
) -> tuple[Array, Array, Array]:
    """For each set: the deviance at this D, the gain that a refit should bring, and its limit."""
    # The free entries (a, b) of D, and the weight of each in a sum over all the entries.
    a, b = np.concatenate([group[np.array(triangle(len(group))[:2])] for group in groups], axis=1)
    twice = np.where(a == b, 1.0, 2.0)
    m, r, t, full_rank = products.c.shape[1], len(a), len(products.within), products.rank.max()
    (row, col, _), (e, h, _) = triangle(m), triangle(r)

    def terms(which: Array) -> Array:
        part = products.take(which)
        rw, cw, logdet = part.whiten(factor)
        g, f = np.einsum("kin,kjn->ijn", rw, rw), np.einsum("kin,kjn->ijn", rw, cw)
        fisher = g[a[e], a[h]] * g[b[e], b[h]] + g[a[e], b[h]] * g[b[e], a[h]]
        loss = f[a[:, None], row] * f[b[:, None], col] + f[b[:, None], row] * f[a[:, None], col]
        head = np.stack([logdet, part.n_obs, part.rank == full_rank])
        return np.concatenate([head, part.within + packed_gram(cw), g[a, b], fisher, loss.reshape(r * t, -1)])

    # On the boundary the gradient need not vanish: it may push outwards, along `push`, for free.
    push = _positive_part(gradient, groups)[a, b] * twice
    slack = max(push @ (factor @ factor.T)[a, b], 0.0)
    edges = np.cumsum([3, t, r, len(e)])
    out = np.empty((3, len(sets)))
    for numbers, total in sets.sums(terms, edges[-1] + r * t):
        (logdet, n_obs, informative), gls, trace, fisher, loss = np.split(total, edges)
        s = unpack(gls)
        swept = sweep(s, independent(s[:-1, :-1], ZERO_PER_ROW * n_obs))
        c, rss = residual_weights(swept), np.maximum(swept[-1, -1], 1e-300)
        pairs = c[row] * c[col] * np.where(row == col, 0.5, 1.0)[:, None]
        trace = trace * twice[:, None]
        slope = trace - twice[:, None] * np.einsum("atk,tk->ak", loss.reshape(r, t, -1), pairs) * (
            n_obs / rss
        )
        information = unpack(fisher * (twice[e] * twice[h] / 2)[:, None]) - trace * trace[:, None] / n_obs
        covariance, rank = inverse(information)
        reply = np.einsum("abk,b->ak", covariance, push)
        free = np.maximum((slope * reply).sum(axis=0) - slack, 0.0) / np.maximum(push @ reply, 1e-300)
        slope -= free * push[:, None]
        decrement = np.maximum(np.einsum("abk,ak,bk->k", covariance, slope, slope), 0.0) + 2.0 * free * slack
        size = SHARE * np.maximum(informative, 1.0)
        delta = np.sqrt(decrement / size)
        trusted = (delta < 1.0) & (rank >= rank.max()) & (informative > TOO_FEW * r)
        delta = np.where(trusted, delta, 0.0)
        limit = np.where(trusted, MARGIN * size * (-delta - np.log1p(-delta)), np.inf)
        out[:, numbers] = n_obs * np.log(rss / n_obs) + logdet, decrement / 2, limit
    return out[0], out[1], out[2]


def _positive_part(gradient: Array, groups: tuple[Array, ...]) -> Array:
    out = np.zeros_like(gradient)
    for group in groups:
        values, vectors = np.linalg.eigh(gradient[group[:, None], group])
        out[group[:, None], group] = (vectors * np.where(values > 1e-4, values, 0.0)) @ vectors.T
    return out
