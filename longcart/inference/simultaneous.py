"""The distribution of the largest of several t statistics, for Tukey's and Dunnett's adjustments.

SciPy has both, but takes a tenth of a second or more for each quantile, and every row of a table has its own
degrees of freedom.
"""

from abc import ABC, abstractmethod
from functools import cache

import numpy as np
import scipy

from longcart._common.arrays import Array
from longcart.models.estimates import critical, two_sided

KNOWN_VARIANCE = 1e7  # More degrees of freedom than this are as good as infinite.
DIRECTIONS, BINS = 2**17, 2**9


class Largest(ABC):
    """max |T| over a set of n contrasts."""

    n: int

    @abstractmethod
    def _tail(self, statistic: Array, df: Array) -> Array: ...

    def p_value(self, statistic: Array, df: Array) -> Array:
        """Give the chance that the largest exceeds each statistic. It lies between 1 and n times its own."""
        own = two_sided(statistic, df)
        tail = self._tail(np.abs(statistic), np.minimum(df, KNOWN_VARIANCE))
        return np.clip(tail, own, np.minimum(self.n * own, 1.0))

    def critical(self, df: Array, level: float) -> Array:
        """Give the multiples of the standard errors at which all the intervals cover together."""
        low, high = critical(df, level), critical(df, 1 - (1 - level) / self.n)
        for _ in range(30):  # Bisection, between no adjustment and Bonferroni's.
            middle = (low + high) / 2
            is_low = self.p_value(middle, df) > 1 - level
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        return (low + high) / 2


class Tukey(Largest):
    """All the pairs among k means, by the studentised range."""

    def __init__(self, k: int) -> None:
        self.k, self.n = k, k * (k - 1) // 2

    def _tail(self, statistic: Array, df: Array) -> Array:
        # The estimated SD is integrated out over its own quantiles, which are indexed by a normal variable.
        z = np.linspace(-12, 8, 161)
        shape = df[:, None] / 2
        below = scipy.special.gammaincinv(shape, scipy.special.ndtr(z))
        above = scipy.special.gammainccinv(shape, scipy.special.ndtr(-z))
        sd = np.sqrt(np.where(z < 0, below, above) / shape)
        weights = np.exp(-z * z / 2)
        return np.exp(_log_range_tail(self.k)(np.minimum(2**0.5 * statistic[:, None] * sd, 40.0))) @ (
            weights / weights.sum()
        )


@cache
def _log_range_tail(k: int) -> "scipy.interpolate.CubicSpline":
    """log P(range of k normals > q), which is k ∫ φ(z) [Φ(z)^(k−1) − (Φ(z) − Φ(z − q))^(k−1)] dz."""
    q = np.linspace(0, 40, 1601)
    z, step = np.linspace(-9, 30, 781, retstep=True)
    below = scipy.special.ndtr(z)
    with np.errstate(divide="ignore"):
        outside = -np.expm1((k - 1) * np.log1p(-scipy.special.ndtr(z - q[:, None]) / below))
    density = k * np.exp(-z * z / 2) / np.sqrt(2 * np.pi) * below ** (k - 1)
    return scipy.interpolate.CubicSpline(q, np.log(outside @ density * step))


class Dunnett(Largest):
    """Contrasts with any correlations, by the multivariate t distribution.

    T is a direction u, uniform on a sphere of d dimensions, times a length whose square over d is an F
    variable. So the tail is the mean over u of an F tail. A fixed set of evenly spread directions gives it to
    about 1e-4.
    """

    def __init__(self, root: Array) -> None:
        """`root` (n, K) is such that the contrasts' covariance is root rootᵀ."""
        self.n = len(root)
        root = root / np.abs(root).max(axis=1, keepdims=True)
        vectors, sizes, _ = np.linalg.svd(root / np.linalg.norm(root, axis=1, keepdims=True), False)
        self.d = int((sizes > 1e-7).sum())
        loadings = vectors[:, : self.d] * sizes[: self.d]
        reach = np.sort(np.abs(loadings @ _directions(self.d)).max(axis=0))
        edges = np.unique((DIRECTIONS * np.sin(np.linspace(0, np.pi / 2, BINS))).astype(int))
        self._weights = np.diff(edges) / DIRECTIONS  # The farthest reach matters most, so it has finer bins.
        self._reach = np.add.reduceat(reach, edges[:-1]) / np.diff(edges)

    def _tail(self, statistic: Array, df: Array) -> Array:
        f = (statistic[:, None] / self._reach) ** 2 / self.d
        return scipy.special.fdtrc(self.d, df[:, None], f) @ self._weights


def _directions(d: int) -> Array:
    uniform = scipy.stats.qmc.Sobol(d, scramble=False).random(DIRECTIONS).T + 0.5 / DIRECTIONS
    normal = scipy.special.ndtri(uniform)
    return normal / np.linalg.norm(normal, axis=0)
