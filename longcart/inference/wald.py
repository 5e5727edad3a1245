"""F tests of several combinations of one node's coefficients, by each kind of standard error."""

import numpy as np

from longcart._common.arrays import Array
from longcart.inference.welch import AS_GOOD_AS_INFINITE
from longcart.models.estimates import Estimates
from longcart.models.freedom import Freedom


def wald(
    found: Estimates, x: Array, values: Array, vcov: str, root: Array | None = None
) -> tuple[float, float]:
    """Give the F statistic that r quantities are all 0, and its denominator's degrees of freedom.

    They have the estimates `values`, and depend on the coefficients by `x` (p, r). If they depend on the
    variances too, `root` (r, K) is a root of their whole covariance.
    """
    r = x.shape[1]
    vectors, roots, _ = np.linalg.svd(x.T @ found.cov_root if root is None else root, full_matrices=False)
    if len(roots) < r or roots[-1] <= 1e-13 * roots[0]:
        return np.nan, np.nan
    t = vectors.T @ values / roots  # Of r uncorrelated combinations.
    statistic = float((t**2).mean())
    df = found.df_of(x @ vectors)
    if df.min() > AS_GOOD_AS_INFINITE or r == 1:
        return statistic, float(df.min())
    if vcov == "kenward-roger" and found.freedom is not None:
        multiplier, denominator = _kenward_roger(found.freedom.summary(), x)
        return multiplier * statistic, denominator
    if vcov == "robust" and found.freedom is not None:  # Hotelling's T², as in clubSandwich's HTZ test.
        wishart = found.freedom.wishart(x) if found.freedom.is_known else float(df.min())
        if not wishart > r - 1:
            return np.nan, np.nan
        return statistic * (wishart - r + 1) / wishart, wishart - r + 1
    if df.min() <= 2:  # Fai and Cornelius match the mean of F, which then has none.
        return statistic, 2.0
    expected = (1 / (1 - 2 / df)).sum()  # E(Σt²)
    return statistic, float(2 * expected / (expected - r))


def _kenward_roger(freedom: Freedom, x: Array) -> tuple[float, float]:
    """Give λ and m, such that λF has an F distribution on r and m degrees of freedom.

    The names are those of Kenward and Roger (1997). Both are NaN where their moments match no such
    distribution.
    """
    r = x.shape[1]
    basis = np.linalg.qr(freedom.root.T @ x)[0]
    spread = basis.T @ freedom.spread @ basis
    a1, a2 = 2 * (np.einsum("dii->d", spread) ** 2).sum(), 2 * (spread**2).sum()
    b = (a1 + 6 * a2) / (2 * r)
    g = ((r + 1) * a1 - (r + 4) * a2) / ((r + 2) * a2)
    c1, c2, c3 = np.array([g, r - g, r + 2 - g]) / (3 * r + 2 * (1 - g))
    mean = 1 / (1 - a2 / r)
    variance = 2 / r * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
    m = 4 + (r + 2) / (r * variance / (2 * mean**2) - 1)
    multiplier = m / (mean * (m - 2))
    return (float(multiplier), float(m)) if m > 0 and multiplier > 0 else (np.nan, np.nan)
