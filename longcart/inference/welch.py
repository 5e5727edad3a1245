"""Comparing estimates that each have their own variance and degrees of freedom, after Welch."""

from typing import NamedTuple

import numpy as np
import scipy

from longcart._common.arrays import Array
from longcart.models.estimates import ratio

AS_GOOD_AS_INFINITE = 1e9  # With more degrees of freedom than this, a variance is taken as known.


class FTest(NamedTuple):
    """One row of a table of F tests. It is NaN throughout if there is nothing to test."""

    statistic: float = np.nan
    df: float = np.nan
    df_denominator: float = np.nan
    p_value: float = np.nan


def f_tail(statistic: float, df: float, denominator: float) -> float:
    """Give the upper tail of the F distribution, whose denominator may have infinite degrees of freedom."""
    if denominator > AS_GOOD_AS_INFINITE:
        return float(scipy.special.chdtrc(df, df * statistic))
    return float(scipy.special.fdtrc(df, denominator, statistic))


def equality_test(estimate: Array, error: Array, df: Array, root: Array, same_sites: bool = False) -> FTest:
    """Test that n estimates are of one quantity, leaving out any that has no error.

    `root` (n, K) is a root of their covariance, and the other arrays are (n,). With the Wald statistic W
    and the weights w = 1 / error²,

        λ = Σ (1 − w / Σw)² / df / (n² − 1)   and   F = W / (n − 1) / (1 + 2(n − 2)λ),

    which has n − 1 and 1 / (3λ) degrees of freedom. If the errors come from the `same_sites`, the test is
    Hotelling's instead, on the degrees of freedom of `_df_in_step`.
    """
    known = np.flatnonzero(error > 0)
    n = len(known)
    if n < 2:
        return FTest()
    unit = error[known].max()  # Working in this unit keeps the squares from overflowing.
    differences = np.diff(estimate[known]) / unit
    root_of_differences = np.diff(root[known], axis=0) / unit
    covariance = root_of_differences @ root_of_differences.T
    if np.trace(covariance) < 1e-16:  # The quantity is made of shared coefficients alone.
        return FTest()
    wald = differences @ np.linalg.pinv(covariance, hermitian=True) @ differences

    weights = (unit / error[known]) ** 2
    shares = 1 - weights / weights.sum()
    if same_sites:
        common = float(_df_in_step(shares / shares.sum(), df[known]))
        denominator = common - (n - 2)
        if not denominator > 0:
            return FTest()
        statistic = wald / (n - 1) * (1 - (n - 2) / common)
        return FTest(statistic, n - 1, denominator, f_tail(statistic, n - 1, denominator))
    lam = (shares**2 / df[known]).sum() / (n * n - 1)
    statistic = wald / (n - 1) / (1 + 2 * (n - 2) * lam)
    denominator = 1 / (3 * lam) if lam else np.inf
    return FTest(statistic, n - 1, denominator, f_tail(statistic, n - 1, denominator))


def df_of_difference(error_a: Array, df_a: Array, error_b: Array, df_b: Array, same_sites: Array) -> Array:
    """Give Welch and Satterthwaite's degrees of freedom for the differences a − b.

    They do not add up where the two errors come from the `same_sites`.
    """
    share = ratio(error_a, np.hypot(error_a, error_b)) ** 2  # Of a in the sum of the variances.
    with np.errstate(divide="ignore"):
        apart = 1 / (share**2 / df_a + (1 - share) ** 2 / df_b)
    return np.where(same_sites, _df_in_step(np.array([share, 1 - share]), np.array([df_a, df_b])), apart)


def _df_in_step(shares: Array, df: Array) -> Array:
    """Give the degrees of freedom of a sum of variances, along axis 0, whose estimates err together.

    The standard deviations of the estimates then add, which is the most that their sum can vary.
    """
    with np.errstate(divide="ignore"):
        return 1 / (shares / np.sqrt(df)).sum(axis=0) ** 2
