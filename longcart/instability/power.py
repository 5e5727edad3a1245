"""The power of the paper's tests under local alternatives."""

from itertools import product

import numpy as np
import scipy

from longcart._common.arrays import Array
from longcart.instability.pvalues import adjust, first_level

# Watching a Brownian path at N points and not throughout is like moving the boundary out by this / √N.
OVERSHOOT = 0.5826


def whitened(x: Array, z: Array, cov_re: Array, scale: float) -> Array:
    """Give a W whose WᵀW is one subject's J = XᵀV⁻¹X, for (visits, p) and (visits, q) designs.

    With high powers of a time in days, J itself is too ill-conditioned to take a root of.
    """
    return np.linalg.solve(np.linalg.cholesky(z @ cov_re @ z.T + scale * np.eye(len(x))), x)


def nominal_power(n: float, w: Array, departures: Array, shares: Array, alpha: float) -> float:
    """Give the power of the χ² test, for (G, p) coefficients in levels that hold these shares of n subjects.

    The statistic has the non-centrality Σ m_g (θ_g − θ̄)ᵀ J (θ_g − θ̄).
    """
    centred = departures - shares @ departures
    noncentrality = n * shares @ ((centred @ w.T) ** 2).sum(axis=1)
    df = (len(shares) - 1) * w.shape[1]
    critical = scipy.special.chdtri(df, alpha)
    return float(1.0 - scipy.special.chndtr(critical, df, min(noncentrality, 1e7)))


def continuous_power(
    n: float, w: Array, effect: Array, grid: Array, bend: Array, alpha: float, method: str
) -> float:
    """Give the power of a continuous variable's test, if the coefficients at quantile u are θ + effect·h(u).

    `bend` is the integral of h − mean(h) up to each u in `grid`. The components of the score process are
    independent Brownian bridges, with the drifts √n J^½ effect · bend.
    """
    left, _, right = np.linalg.svd(w, full_matrices=False)  # With W = U S Vᵀ, J^½ = V Uᵀ W.
    drifts = np.sqrt(n) * right.T @ (left.T @ (w @ effect))
    p = len(effect)

    # Every adjustment compares raw p-values with some of these levels and with nothing else. So all that
    # matters of a coefficient's p-value is the band between two levels in which it falls.
    levels = np.unique([*(alpha / np.arange(1, p + 1)), first_level(alpha, p, "sidak")])
    bounds = scipy.special.kolmogi(levels) + OVERSHOOT / np.sqrt(n)
    below_level = np.empty((p, len(levels)))
    for k, drift in enumerate(drifts):
        below_level[k] = [1.0 - _stays_within(bound, grid, drift * bend) for bound in bounds]
    in_band = np.diff(below_level, axis=1, prepend=0.0, append=1.0)  # (p, bands) probabilities
    middles = (np.append(0.0, levels) + np.append(levels, 1.0)) / 2

    # Each row gives every coefficient a band.
    outcomes = np.array(list(product(range(len(middles)), repeat=p)))
    rejects = adjust(np.log(middles[outcomes]), method).min(axis=1) < np.log(alpha)
    chances = in_band[np.arange(p), outcomes[rejects]].prod(axis=1)
    return float(np.clip(chances.sum(), 0.0, 1.0))


def _stays_within(bound: float, grid: Array, drift: Array) -> float:
    """Give P(|Brownian bridge + drift| < bound throughout), for a drift that is linear between grid points.

    The density of the Brownian paths that are still inside moves forward one step at a time, on the nodes of
    a Gauss–Legendre rule. A bridge is such a path given that it ends at 0, where the free density is 1/√(2π).
    """
    nodes, weights = scipy.special.roots_legendre(96)
    steps, shifts = np.diff(grid), np.diff(drift)
    x = np.zeros(1)
    mass = np.ones(1)  # The density at each x, times the rule's weight.
    for dt, shift in zip(steps[:-1], shifts[:-1], strict=True):
        y = bound * nodes
        mass = mass @ _transition(x, y, bound, dt, shift) * (bound * weights)
        x = y
    at_zero = mass @ _transition(x, np.zeros(1), bound, steps[-1], shifts[-1])
    return float(at_zero[0] * np.sqrt(2 * np.pi))


def _transition(x: Array, y: Array, bound: float, dt: float, shift: float) -> Array:
    """Give the density of a step from each x to each y that touches neither boundary on the way: (x, y)."""
    x = x[:, None]
    free = np.exp(-0.5 * (y - x - shift) ** 2 / dt) / np.sqrt(2 * np.pi * dt)
    touches_upper = np.exp(-2 * (bound - x) * (bound - y) / dt)
    touches_lower = np.exp(-2 * (bound + x) * (bound + y) / dt)
    return free * np.maximum(1 - touches_upper - touches_lower, 0.0)
