"""The power of the paper's tests under local alternatives."""

from itertools import product

import numpy as np
import scipy

from longcart._common.arrays import Array
from longcart.instability.pvalues import adjust, first_level

# Watching a Brownian path at N points and not throughout is like moving the boundary out by this / √N.
OVERSHOOT = 0.5826


def information(x: Array, z: Array, cov_re: Array, scale: float) -> Array:
    """One subject's J = XᵀV⁻¹X, for (visits, p) and (visits, q) designs."""
    return x.T @ np.linalg.solve(z @ cov_re @ z.T + scale * np.eye(len(x)), x)


def nominal_power(n: float, j: Array, departures: Array, shares: Array, alpha: float) -> float:
    """For (G, p) coefficients by level: a χ² with non-centrality Σ m_g (θ_g − θ̄)ᵀ J (θ_g − θ̄)."""
    centred = departures - shares @ departures
    noncentrality = n * np.einsum("g,gi,ij,gj->", shares, centred, j, centred)
    df = (len(shares) - 1) * len(j)
    return float(1.0 - scipy.special.chndtr(scipy.special.chdtri(df, alpha), df, min(noncentrality, 1e7)))


def continuous_power(
    n: float, j: Array, effect: Array, grid: Array, bend: Array, alpha: float, method: str
) -> float:
    """For coefficients θ + effect·h(u), where `bend` is the integral of h − mean(h) up to each u in `grid`.

    The components of the score process are independent Brownian bridges, each with its own drift.
    """
    values, vectors = np.linalg.eigh(j)
    drifts = np.sqrt(n) * (vectors * np.sqrt(values)) @ vectors.T @ effect
    p = len(effect)
    # Every adjustment compares raw p-values with some of these levels and with nothing else.
    levels = np.unique([*(alpha / np.arange(1, p + 1)), first_level(alpha, p, "sidak")])
    bounds = scipy.special.kolmogi(levels) + OVERSHOOT / np.sqrt(n)
    below = np.array(
        [[1.0 - _stays_within(bound, grid, drift * bend) for bound in bounds] for drift in drifts]
    )
    chance = np.diff(below, axis=1, prepend=0.0, append=1.0)
    typical = (np.append(0.0, levels) + np.append(levels, 1.0)) / 2
    outcomes = np.array(list(product(range(len(typical)), repeat=p)))
    rejects = adjust(np.log(typical[outcomes]), method).min(axis=1) < np.log(alpha)
    return float(np.clip(chance[np.arange(p), outcomes[rejects]].prod(axis=1).sum(), 0.0, 1.0))


def _stays_within(bound: float, grid: Array, drift: Array) -> float:
    """P(|Brownian bridge + drift| < bound throughout), for a drift that is linear between grid points.

    The density of the paths that are still inside moves forward one step at a time, less those
    that touch a boundary during the step.
    """
    nodes, weights = scipy.special.roots_legendre(96)
    x, density = np.zeros((1, 1)), np.ones(1)
    for k, (dt, shift) in enumerate(zip(np.diff(grid), np.diff(drift), strict=True), start=2):
        last = k == len(grid)
        y = np.zeros(1) if last else bound * nodes
        untouched = (
            1 - np.exp(-2 * (bound - x) * (bound - y) / dt) - np.exp(-2 * (bound + x) * (bound + y) / dt)
        )
        kernel = (
            np.exp(-0.5 * (y - x - shift) ** 2 / dt) / np.sqrt(2 * np.pi * dt) * np.maximum(untouched, 0.0)
        )
        x, density = y[:, None], density @ kernel * (1.0 if last else bound * weights)
    return float(density[0] * np.sqrt(2 * np.pi))
