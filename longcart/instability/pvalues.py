"""Tail probabilities and multiplicity adjustments, on the log scale so that underflow makes no ties."""

import numpy as np
import scipy

from longcart._common.arrays import Array

ADJUSTMENTS = ("hochberg", "holm", "bonferroni", "sidak", "none")


def log_chi2_tail(x: Array, df: Array | int) -> Array:
    """log P(χ²_df > x). With no degrees of freedom there is no evidence, and this is 0."""
    tail = np.where(df > 0, scipy.special.chdtrc(np.maximum(df, 1), np.maximum(x, 0.0)), 1.0)
    out = np.log(np.maximum(tail, 1e-300))
    far = tail < 1e-280
    if far.any():  # Legendre's continued fraction for the incomplete gamma function.
        a, y = np.broadcast_to(df, x.shape)[far] / 2, x[far] / 2
        fraction = np.zeros_like(y)
        for k in range(20, 0, -1):
            fraction = k * (a - k) / (y + 2 * k + 1 - a + fraction)
        out[far] = a * np.log(y) - y - scipy.special.gammaln(a) - np.log(y + 1 - a + fraction)
    return out


def log_bridge_tail(d: Array) -> Array:
    """log P(max |Brownian bridge| > d). Beyond 5, the series' first term is exact to rounding."""
    return np.where(d > 5.0, np.log(2.0) - 2.0 * d * d, np.log(scipy.special.kolmogorov(np.minimum(d, 5.0))))


def log_sup_tail(b: Array, p: int, scanned: Array) -> Array:
    """log P(the largest χ²_p statistic > b), over the cuts that a mask marks among all N − 1.

    The tail approximation adds the expected number of upcrossings of b to one statistic's tail.
    That number is held at its peak for smaller b, where the formula would turn back down.
    """
    single, cuts = log_chi2_tail(b, p), np.flatnonzero(scanned) + 1
    if len(cuts) < 2:
        return single
    weights = steps = np.diff(np.log(cuts / (len(scanned) + 1 - cuts)))
    if len(steps) > 500:  # Steps within 1 % of each other are pooled, which moves only the seventh digit.
        bins = (100 * np.log(steps / steps.min())).astype(np.intp)
        weights, squares = np.bincount(bins, steps), np.bincount(bins, steps**2)
        weights, steps = weights[weights > 0], squares[weights > 0] / weights[weights > 0]
    b = np.maximum(b, (2 * p - 1 + (8 * p - 7) ** 0.5) / 2)
    half = np.outer(0.5 * b**0.5 * (1 - (p - 1) / b), np.sqrt(steps))
    central = 0.5 * scipy.special.erf(half * 0.5**0.5)
    overshoot = central / (half * (half * (central + 0.5) + np.exp(-0.5 * half * half) / (2 * np.pi) ** 0.5))
    log_density = (p / 2 - 1) * np.log(b / 2) - b / 2 - scipy.special.gammaln(p / 2) - np.log(2.0)
    return np.minimum(0.0, np.logaddexp(single, np.log((b - p + 1) * (overshoot @ weights)) + log_density))


def adjust(log_p: Array, method: str) -> Array:
    """Adjust each family of log p-values along the last axis."""
    m = log_p.shape[-1]
    if method == "none" or m <= 1:
        return log_p
    if method == "bonferroni":
        return np.minimum(log_p + np.log(m), 0.0)
    if method == "sidak":
        with np.errstate(divide="ignore"):
            exact = np.log(-np.expm1(m * np.log1p(-np.exp(log_p))))
        return np.where(log_p < -50.0, log_p + np.log(m), exact)
    if m == 2:  # The usual case, with no sorting.
        doubled, other = np.minimum(log_p + np.log(2), 0.0), log_p[..., ::-1]
        if method == "holm":
            return np.where(log_p <= other, doubled, np.maximum(log_p, doubled[..., ::-1]))
        return np.minimum(doubled, np.maximum(log_p, other))
    order = np.argsort(log_p, axis=-1, kind="stable")
    scaled = np.sort(log_p, axis=-1) + np.log(np.arange(m, 0, -1))
    if method == "holm":
        scaled = np.maximum.accumulate(scaled, axis=-1)
    else:
        scaled = np.minimum.accumulate(scaled[..., ::-1], axis=-1)[..., ::-1]
    out = np.empty_like(log_p)
    np.put_along_axis(out, order, np.minimum(scaled, 0.0), axis=-1)
    return out


def first_level(alpha: float, m: int, method: str) -> float:
    """The raw p-value below which one of m tests is significant, whatever the others show."""
    if method == "sidak":
        return float(-np.expm1(np.log1p(-alpha) / m))
    return alpha if method == "none" else alpha / m


def log_share(draws: Array, observed: Array | float) -> Array:
    """The log p-value of a statistic among its draws under the null hypothesis."""
    return np.log((1 + (draws >= observed - 1e-9 * (1 + observed)).sum(axis=0)) / (1 + len(draws)))
