"""Tail probabilities and multiplicity adjustments, on the log scale so that underflow makes no ties."""

import numpy as np
import scipy

from longcart._common.arrays import Array

ADJUSTMENTS = ("hochberg", "holm", "bonferroni", "sidak", "none")


def log_chi2_tail(x: Array, df: Array | int) -> Array:
    """Give log P(χ²_df > x). With no degrees of freedom there is no evidence, and this is 0."""
    tail = np.where(df > 0, scipy.special.chdtrc(np.maximum(df, 1), np.maximum(x, 0.0)), 1.0)
    out = np.log(np.maximum(tail, 1e-300))
    far = tail < 1e-280  # About to underflow.
    if far.any():
        out[far] = _log_gamma_tail(np.broadcast_to(df, x.shape)[far] / 2, x[far] / 2)
    return out


def _log_gamma_tail(a: Array, y: Array) -> Array:
    """Give log Γ(a, y)/Γ(a) for y far above a, by Legendre's continued fraction.

    Γ(a, y) = yᵃ e⁻ʸ / (y + 1 − a + 1(a − 1) / (y + 3 − a + 2(a − 2) / (y + 5 − a + …)))
    """
    fraction = np.zeros_like(y)
    for k in range(20, 0, -1):
        fraction = k * (a - k) / (y + 2 * k + 1 - a + fraction)
    return a * np.log(y) - y - scipy.special.gammaln(a) - np.log(y + 1 - a + fraction)


def log_bridge_tail(d: Array) -> Array:
    """Give log P(max |Brownian bridge| > d), where P = 2 Σₖ (−1)ᵏ⁻¹ exp(−2k²d²)."""
    first_term = np.log(2.0) - 2.0 * d * d  # Beyond 5, this is exact to rounding.
    return np.where(d > 5.0, first_term, np.log(scipy.special.kolmogorov(np.minimum(d, 5.0))))


def log_sup_tail(b: Array, p: int, scanned: Array) -> Array:
    """Give log P(the largest χ²_p statistic > b), over the cuts that a mask marks among all N − 1.

    The approximation adds the expected number of upcrossings of b to one statistic's tail:

        P(χ²_p > b) + (b − p + 1) f_p(b) Σ Δ ν(√(bΔ) (1 − (p − 1)/b)).

    Here f_p is the χ²_p density, Δ runs over the steps in logit(k/N) from one cut k to the next, and ν is
    Siegmund's correction for overshoot.
    """
    single = log_chi2_tail(b, p)
    cuts = np.flatnonzero(scanned) + 1
    if len(cuts) < 2:
        return single
    n = len(scanned) + 1
    steps, weights = _pooled(np.diff(np.log(cuts / (n - cuts))))

    # For smaller b the upcrossings would turn back down, so they are held at the peak of (b − p + 1) f_p(b).
    peak = (2 * p - 1 + (8 * p - 7) ** 0.5) / 2
    b = np.maximum(b, peak)
    overshoot = _overshoot(np.outer(0.5 * b**0.5 * (1 - (p - 1) / b), np.sqrt(steps)))
    log_density = (p / 2 - 1) * np.log(b / 2) - b / 2 - scipy.special.gammaln(p / 2) - np.log(2.0)
    log_upcrossings = np.log((b - p + 1) * (overshoot @ weights)) + log_density
    return np.minimum(0.0, np.logaddexp(single, log_upcrossings))


def _pooled(steps: Array) -> tuple[Array, Array]:
    """Give values Δ and weights w for which Σ w g(Δ) is the sum of Δ g(Δ) over the steps, for a smooth g.

    Of very many steps, those within 1 % of each other are pooled, which moves only the seventh digit.
    """
    if len(steps) <= 500:
        return steps, steps
    bins = (100 * np.log(steps / steps.min())).astype(np.intp)
    totals = np.bincount(bins, steps)
    squares = np.bincount(bins, steps**2)
    used = totals > 0
    return squares[used] / totals[used], totals[used]


def _overshoot(h: Array) -> Array:
    """Give Siegmund's ν at 2h, which is about (Φ(h) − ½) / (h (h Φ(h) + φ(h)))."""
    central = 0.5 * scipy.special.erf(h * 0.5**0.5)  # Φ(h) − ½
    density = np.exp(-0.5 * h * h) / (2 * np.pi) ** 0.5
    return central / (h * (h * (central + 0.5) + density))


def adjust(log_p: Array, method: str) -> Array:
    """Adjust each family of m log p-values along the last axis, by one of the ADJUSTMENTS."""
    m = log_p.shape[-1]
    if method == "none" or m <= 1:
        return log_p
    if method == "bonferroni":
        return np.minimum(log_p + np.log(m), 0.0)
    if method == "sidak":  # 1 − (1 − p)ᵐ, which is mp for a tiny p.
        with np.errstate(divide="ignore"):
            exact = np.log(-np.expm1(m * np.log1p(-np.exp(log_p))))
        return np.where(log_p < -50.0, log_p + np.log(m), exact)
    if m == 2:
        return _stepwise_pair(log_p, method)
    return _stepwise(log_p, method)


def _stepwise(log_p: Array, method: str) -> Array:
    """Multiply the sorted p-values by m, m − 1, …, 1, and make them rise again.

    Holm's method raises each to the largest before it. Hochberg's lowers each to the smallest after it.
    """
    m = log_p.shape[-1]
    order = np.argsort(log_p, axis=-1, kind="stable")
    scaled = np.sort(log_p, axis=-1) + np.log(np.arange(m, 0, -1))
    if method == "holm":
        scaled = np.maximum.accumulate(scaled, axis=-1)
    else:
        scaled = np.minimum.accumulate(scaled[..., ::-1], axis=-1)[..., ::-1]
    scaled = np.minimum(scaled, 0.0)
    ranks = order.argsort(axis=-1)
    return scaled[ranks] if log_p.ndim == 1 else np.take_along_axis(scaled, ranks, axis=-1)


def _stepwise_pair(log_p: Array, method: str) -> Array:
    """Do what `_stepwise` does, with no sorting, for the usual two p-values: an intercept's and a slope's."""
    doubled = np.minimum(log_p + np.log(2), 0.0)
    other = log_p[..., ::-1]
    if method == "holm":
        return np.where(log_p <= other, doubled, np.maximum(log_p, doubled[..., ::-1]))
    return np.minimum(doubled, np.maximum(log_p, other))


def first_level(alpha: float, m: int, method: str) -> float:
    """Give the raw p-value below which one of m tests is significant, whatever the others show."""
    if method == "sidak":
        return float(-np.expm1(np.log1p(-alpha) / m))  # 1 − (1 − α)^(1/m)
    return alpha if method == "none" else alpha / m


def reaches(draws: Array, observed: Array | float) -> Array:
    """Tell which draws are at least as large as the observed statistic, but for rounding."""
    return draws >= observed - 1e-9 * (1 + observed)


def log_share(draws: Array, observed: Array | float) -> Array:
    """Give the log p-value of a statistic among its draws under the null hypothesis, counting it as one."""
    return np.log((1 + reaches(draws, observed).sum(axis=0)) / (1 + len(draws)))
