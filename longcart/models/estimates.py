"""One node's estimates in the user's units, and inference on any combination of its coefficients."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from longcart._common.arrays import Array
from longcart.models.freedom import Sampling

_MOST_DF = 1e15  # Stands in for infinitely many degrees of freedom.


@dataclass(frozen=True)
class Aliasing:
    """The directions in which a node's data cannot tell coefficients apart."""

    directions: Array  # (a, p), each of unit length once multiplied by `sizes`
    sizes: Array  # (p,) the root mean square of each column in the whole cohort

    def estimable(self, x: Array) -> Array:
        """Tell which of (p, n) combinations the data determine: those orthogonal to all the directions."""
        if not len(self.directions):
            return np.ones(x.shape[1], dtype=bool)
        along_aliased = np.abs(self.directions @ x).max(axis=0)
        size = np.abs(x / self.sizes[:, None]).max(axis=0)
        return along_aliased <= 1e-7 * size


@dataclass(frozen=True, kw_only=True)
class Coefficients:
    """The coefficients of one fit, which may be that of several nodes together."""

    solution: Array  # (P,)
    named: Array  # (P,) those that mean what their names say
    cov_root: Array  # (P, K)
    loglik: float
    converged: bool


NO_CORRELATION = (
    1e100  # The decay where the likelihood rises until not even the closest visits are correlated.
)


@dataclass(frozen=True)
class ErrorCovariance:
    """The covariance of a subject's errors, where a formula has a term for it."""

    matrix: Array | None  # (M, M) between the scheduled visits, with NaN for what the data do not settle
    decay: float | None  # Otherwise errors that are d apart in time have the correlation exp(−decay · d).
    borrowed: bool  # Whether the node has too few subjects for its own, and keeps its parent's, rescaled.


@dataclass(frozen=True, kw_only=True)
class Variances:
    """One node's parameters beside its coefficients, as Estimates has them."""

    cov_re: Array
    scale: float
    singular: bool
    site_variance: float | None = None
    cov_re_root: Array | None = None
    errors: ErrorCovariance | None = None


@dataclass(frozen=True)
class Estimates:
    """One node's model. Any shared coefficients come last. What the node cannot estimate is NaN."""

    beta: Array  # (p,)
    solution: Array  # (p,) one solution, which gives the right value of whatever is estimable
    cov_root: Array  # (p, K) with Cov(solution) = cov_root cov_rootᵀ
    df: Array  # (p,)
    cov_re: Array  # (q, q)
    scale: float  # The residual variance; for a negative binomial its size θ; otherwise 1.
    loglik: float  # restricted, if the estimates are REML
    converged: bool
    singular: bool
    aliasing: Aliasing | None = None  # None, as is `freedom`, if read from a version 1 file.
    freedom: Sampling | None = None
    site_variance: float | None = None
    # (q, q, K) rows of cov_re beside cov_root's, where the mean depends on it
    cov_re_root: Array | None = None
    errors: ErrorCovariance | None = None  # With one, `scale` is the mean of the visits' variances.

    @classmethod
    def of(
        cls, fit: Coefficients, places: Array, variances: Variances, aliasing: Aliasing, freedom: Sampling
    ) -> Self:
        """Put together the estimates of the node whose coefficients are at these places in a fit."""
        named = fit.named[places]
        has_any = bool(freedom.root.size)
        return cls(
            beta=np.where(named, fit.solution[places], np.nan),
            solution=fit.solution[places],
            cov_root=fit.cov_root[places],
            df=np.where(named, freedom.of(np.eye(len(places))), np.nan),
            loglik=fit.loglik,
            converged=fit.converged,
            aliasing=aliasing,
            freedom=freedom if has_any else None,
            **vars(variances),
        )

    def strictly_named(self) -> Self:
        """Give the estimates with NaN for each coefficient that means something else once others are
        dropped."""
        known = self.estimable(np.eye(len(self.beta)))
        return replace(self, beta=np.where(known, self.beta, np.nan), df=np.where(known, self.df, np.nan))

    @cached_property
    def std_error(self) -> Array:
        """The coefficients' standard errors: (p,)."""
        return np.where(np.isnan(self.beta), np.nan, self.error_of(np.eye(len(self.beta))))

    @property
    def lacks_errors(self) -> bool:
        """Whether some coefficient has an estimate but no standard error."""
        return bool((np.isnan(self.std_error) & ~np.isnan(self.beta)).any())

    @property
    def statistic(self) -> Array:
        return ratio(self.beta, self.std_error)

    @property
    def p_value(self) -> Array:
        return two_sided(self.statistic, self.df)

    def interval(self, level: float) -> tuple[Array, Array]:
        """Give the lower and upper confidence limits of the coefficients."""
        half = critical(self.df, level) * self.std_error
        return self.beta - half, self.beta + half

    def estimable(self, x: Array) -> Array:
        """Tell which of (p, n) combinations of the coefficients the data determine."""
        if self.aliasing is None:
            return np.ones(x.shape[1], dtype=bool)
        return self.aliasing.estimable(x)

    def mean(self, x: Array) -> Array:
        """Give xᵀβ for (p, n) columns, or NaN where that is not estimable."""
        return np.where(self.estimable(x), self.solution @ x, np.nan)

    def error_of(self, x: Array) -> Array:
        """Give the standard errors of (p, n) combinations, or NaN where a sandwich is blind to them."""
        errors = row_norms(x.T @ narrowed(self.cov_root))
        if self.freedom is None:
            return errors
        return np.where(self.freedom.has_residuals(x), errors, np.nan)

    def df_of(self, x: Array) -> Array:
        """Give the degrees of freedom of (p, n) combinations.

        Where their sampling distribution was not kept, each gets the fewest of the coefficients that it uses.
        """
        if self.freedom is not None and self.freedom.is_known:
            return self.freedom.of(x)
        return np.fmin.reduce(np.where(x != 0, self.df[:, None], np.nan), axis=0)


def narrowed(root: Array) -> Array:
    """Replace a (p, K) root of a covariance matrix by one with at most p columns."""
    if root.shape[1] <= len(root):
        return root
    return np.asarray(np.linalg.qr(root.T, mode="r")).T


def row_norms(matrix: Array) -> Array:
    """Give the length of each row, with no overflow on the way."""
    largest = np.abs(matrix).max(axis=1, initial=0.0)
    scaled = matrix / np.where(largest > 0, largest, 1.0)[:, None]
    return largest * np.sqrt(np.einsum("ij,ij->i", scaled, scaled))


def ratio(estimate: Array, std_error: Array) -> Array:
    """Give the t statistics, or NaN where a standard error is zero or missing."""
    return estimate / np.where(std_error > 0, std_error, np.nan)


def two_sided(statistic: Array, df: Array) -> Array:
    """Give the two-sided p-values of t statistics, whose degrees of freedom may be infinite."""
    return 2.0 * scipy.special.stdtr(np.minimum(df, _MOST_DF), -np.abs(statistic))


def critical(df: Array, level: float) -> Array:
    """Give the t quantiles of two-sided intervals.

    Quantiles are slow, so very many are read off a polynomial in 1/df, true to 1e-10 for df ≥ 20.
    """
    share = 0.5 + level / 2
    interpolated = np.zeros(df.shape, dtype=bool)
    if df.size > 1000 and level < 0.9999:
        interpolated = df >= 20
    out = np.empty(df.shape)
    out[~interpolated] = _quantile(np.minimum(df[~interpolated], _MOST_DF), share)
    if interpolated.any():
        curve = np.polynomial.Chebyshev.interpolate(lambda u: _quantile(1 / u, share), 9, (0, 1 / 20))
        out[interpolated] = curve(1 / df[interpolated])
    return np.where(np.isinf(df), scipy.special.ndtri(share), out)


def _quantile(df: Array, share: float) -> Array:
    """Give a quantile of t. Older SciPy stops at eight digits, and one Newton step adds the rest."""
    t = scipy.special.stdtrit(df, share)
    with np.errstate(all="ignore"):
        density = np.exp(-0.5 * (df + 1) * np.log1p(t * t / df) - scipy.special.betaln(df / 2, 0.5)) / df**0.5
        step = (scipy.special.stdtr(df, -t) - (1 - share)) / density
    return t + np.where(np.abs(step) < 1e-6 * t, step, 0.0)
