"""Tail probabilities and multiplicity adjustments, on the log scale so that underflow makes no ties."""

import numpy as np
import scipy

from longcart._arrays import Array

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


def log_sup_tail(b: float, p: int, steps: Array) -> float:
    """log P(the largest of a series of χ²_p statistics > b), for cuts `steps` apart in logit(k/N).

    The tail approximation adds the expected number of upcrossings of b to one statistic's tail.
    That number is held at its peak for smaller b, where the formula would turn back down.
    """
    single = float(log_chi2_tail(np.array([b]), p)[0])
    if not len(steps) or not p:
        return single
    b = max(b, (2 * p - 1 + (8 * p - 7) ** 0.5) / 2)
    half = np.sqrt(steps) * (0.5 * b**0.5 * (1 - (p - 1) / b))
    central = 0.5 * scipy.special.erf(half * 0.5**0.5)
    overshoot = central / (half * (half * (central + 0.5) + np.exp(-0.5 * half * half) / (2 * np.pi) ** 0.5))
    log_density = (p / 2 - 1) * np.log(b / 2) - b / 2 - scipy.special.gammaln(p / 2) - np.log(2.0)
    return min(0.0, float(np.logaddexp(single, np.log((b - p + 1) * (steps @ overshoot)) + log_density)))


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
