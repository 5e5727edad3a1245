"""Power and sample size for the paper's instability tests."""

from collections.abc import Callable
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from longcart._common import arguments as check
from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError
from longcart.instability.power import continuous_power, nominal_power, whitened
from longcart.instability.pvalues import ADJUSTMENTS, first_level
from longcart.results.choices import Adjustment, ShapeName

MAX_TERMS = 5
MAX_SUBJECTS = 10**8
GRID_STEPS = 40  # The pieces into which the quantiles of a continuous variable are divided.

Shape = ShapeName | Callable[[float], float]
PowerCurve = Callable[[int], float]  # From the number of subjects to the power.


def power(
    n_subjects: int,
    *,
    times: ArrayLike,
    effect: ArrayLike,
    cov_re: ArrayLike,
    scale: float,
    shape: Shape = "binary",
    shares: ArrayLike | None = None,
    alpha: float = 0.05,
    n_variables: int = 1,
    adjust: Adjustment = "hochberg",
) -> float:
    """Give the chance that the classic test detects a variable on which the coefficients depend.

    Parameters
    ----------
    n_subjects : int
        The number of subjects in the node that is tested, which must be at least 2.
    times : list of float
        The times of the visits, which are the same for every subject.
    effect : list of float, or list of such lists
        The departure in each coefficient of a polynomial in time, from the intercept up. So ``[0, 0.2]``
        means the same intercept and a slope that is higher by 0.2, in the model ``y ~ time``. There may be
        one coefficient for each distinct time, and at most five. For a nominal variable with more than two
        levels, give one such list for each level.
    cov_re : float or matrix
        The variance of the random intercept, or the covariance matrix of the random intercept and slopes.
    scale : float
        The residual variance, which must be above 0.
    shape : {"binary", "step", "linear"} or callable, default "binary"
        How the departure depends on the variable. With ``"binary"`` it separates the levels of a nominal
        variable. With ``"step"`` it occurs at one point of a continuous variable, and with ``"linear"`` it
        builds up evenly from the lowest rank to the highest. A function takes a quantile from 0 to 1, and
        gives the multiple of ``effect`` there.
    shares : list of float, optional
        The shares of the subjects at each level, or below and above the step. They must add up to 1, and are
        equal by default. They are only for the shapes ``"binary"`` and ``"step"``.
    alpha : float, default 0.05
        The significance level, after adjustment.
    n_variables : int, default 1
        How many variables are tested. The variable must be significant whatever the others show, which for
        most adjustments divides ``alpha`` by this number. That is slightly cautious.
    adjust : {"hochberg", "holm", "bonferroni", "sidak", "none"}, default "hochberg"
        How p-values are adjusted for testing several variables and, in the classic test of a continuous
        variable, several coefficients.

    Returns
    -------
    float
        The power, from 0 to 1.

    See Also
    --------
    sample_size : The number of subjects that gives a chosen power.

    Notes
    -----
    This applies the paper's theorems on local alternatives, which assume a small departure. One that is
    large beside the random effects inflates the estimated variances, and the true power is then lower.

    Examples
    --------
    >>> import longcart
    >>> design = {"times": [0, 1, 2, 3], "effect": [0, 0.2], "cov_re": 4, "scale": 1}
    >>> round(longcart.power(200, **design), 2)
    0.85

    The same difference is harder to find at an unknown point of a continuous variable.

    >>> round(longcart.power(200, shape="step", **design), 2)
    0.77
    """
    power_of = _power_curve(
        times=times,
        effect=effect,
        cov_re=cov_re,
        scale=scale,
        shape=shape,
        shares=shares,
        alpha=alpha,
        n_variables=n_variables,
        adjust=adjust,
    )
    return power_of(check.whole("n_subjects", n_subjects, 2))


def sample_size(
    power: float = 0.8,
    *,
    times: ArrayLike,
    effect: ArrayLike,
    cov_re: ArrayLike,
    scale: float,
    shape: Shape = "binary",
    shares: ArrayLike | None = None,
    alpha: float = 0.05,
    n_variables: int = 1,
    adjust: Adjustment = "hochberg",
) -> int:
    """Give the fewest subjects with whom the classic test has a chosen power.

    Parameters
    ----------
    power : float, default 0.8
        The wanted chance of detecting the variable, between 0 and 1.
    times : list of float
        The times of the visits, which are the same for every subject.
    effect : list of float, or list of such lists
        The departure in each coefficient of a polynomial in time, from the intercept up. So ``[0, 0.2]``
        means the same intercept and a slope that is higher by 0.2, in the model ``y ~ time``. There may be
        one coefficient for each distinct time, and at most five. For a nominal variable with more than two
        levels, give one such list for each level.
    cov_re : float or matrix
        The variance of the random intercept, or the covariance matrix of the random intercept and slopes.
    scale : float
        The residual variance, which must be above 0.
    shape : {"binary", "step", "linear"} or callable, default "binary"
        How the departure depends on the variable. With ``"binary"`` it separates the levels of a nominal
        variable. With ``"step"`` it occurs at one point of a continuous variable, and with ``"linear"`` it
        builds up evenly from the lowest rank to the highest. A function takes a quantile from 0 to 1, and
        gives the multiple of ``effect`` there.
    shares : list of float, optional
        The shares of the subjects at each level, or below and above the step. They must add up to 1, and are
        equal by default. They are only for the shapes ``"binary"`` and ``"step"``.
    alpha : float, default 0.05
        The significance level, after adjustment.
    n_variables : int, default 1
        How many variables are tested. The variable must be significant whatever the others show, which for
        most adjustments divides ``alpha`` by this number. That is slightly cautious.
    adjust : {"hochberg", "holm", "bonferroni", "sidak", "none"}, default "hochberg"
        How p-values are adjusted for testing several variables and, in the classic test of a continuous
        variable, several coefficients.

    Returns
    -------
    int
        The number of subjects that the tested node needs.

    See Also
    --------
    power : The power of a given number of subjects, and what it assumes.

    Examples
    --------
    >>> import longcart
    >>> longcart.sample_size(0.8, times=[0, 1, 2, 3], effect=[0, 0.2], cov_re=4, scale=1)
    175
    """
    wanted = check.share("power", power, 0.8)
    power_of = _power_curve(
        times=times,
        effect=effect,
        cov_re=cov_re,
        scale=scale,
        shape=shape,
        shares=shares,
        alpha=alpha,
        n_variables=n_variables,
        adjust=adjust,
    )
    return _fewest_subjects(power_of, wanted)


def _fewest_subjects(power_of: PowerCurve, wanted: float) -> int:
    """Find a number of subjects that is enough, and then bisect down to the smallest."""
    too_few, enough = 1, 2
    while power_of(enough) < wanted:
        if enough > MAX_SUBJECTS:
            raise LongCARTError(
                f"Even {MAX_SUBJECTS:,} subjects do not give a power of {wanted:g}. Check effect."
            )
        too_few = enough
        enough *= 4
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if power_of(middle) < wanted:
            too_few = middle
        else:
            enough = middle
    return enough


def _power_curve(
    *,
    times: ArrayLike,
    effect: ArrayLike,
    cov_re: ArrayLike,
    scale: float,
    shape: Shape,
    shares: ArrayLike | None,
    alpha: float,
    n_variables: int,
    adjust: Adjustment,
) -> PowerCurve:
    """Check a design, and give its power as a function of the number of subjects."""
    check.choice("adjust", adjust, ADJUSTMENTS)
    n_variables = check.whole("n_variables", n_variables, 1)
    level = first_level(check.share("alpha", alpha, 0.05), n_variables, adjust)
    if not callable(shape):
        check.choice("shape", shape, get_args(ShapeName))
    effects = _finite("effect", effect, ndim=2)  # (1, p), or (levels, p)
    w = _whitened_design(
        times=_finite("times", times, ndim=1),
        n_terms=effects.shape[1],
        cov_re=_finite("cov_re", cov_re, ndim=2),
        scale=scale,
    )
    level_shares = _checked_shares(shares, n_levels=max(2, len(effects)))

    if shape == "binary":
        if len(effects) == 1:  # It is the second level's departure from the first.
            effects = np.vstack([np.zeros_like(effects), effects])
        return lambda n: nominal_power(n, w, effects, level_shares, level)

    if len(effects) > 1 or (shares is not None and shape != "step"):
        raise LongCARTError(
            "A continuous variable takes one list as its effect, and shares only with shape='step'."
        )
    grid, bend = _bend(shape, step_at=level_shares[0])
    return lambda n: continuous_power(n, w, effects[0], grid, bend, level, adjust)


def _bend(shape: Shape, step_at: float) -> tuple[Array, Array]:
    """Give a grid of quantiles u, and the integral of h − mean(h) from 0 to each.

    h(u) is the multiple of the effect at the quantile u. It is integrated by the midpoint rule.
    """
    grid = np.linspace(0, 1, GRID_STEPS + 1)
    if shape == "step":  # The integral has a kink at the step, so the nearest inner point is moved there.
        nearest = np.clip(round(GRID_STEPS * step_at), 1, GRID_STEPS - 1)
        grid[nearest] = np.clip(step_at, 0.01, 0.99)
    midpoints = (grid[1:] + grid[:-1]) / 2
    if callable(shape):
        h = _finite("shape", [shape(u) for u in midpoints], ndim=1)
    elif shape == "linear":
        h = midpoints
    else:
        h = np.where(midpoints > step_at, 1.0, 0.0)
    integral = np.append(0.0, np.cumsum(np.diff(grid) * h))
    mean = integral[-1]
    return grid, integral - grid * mean


def _whitened_design(times: Array, n_terms: int, cov_re: Array, scale: float) -> Array:
    """Give a root of one subject's information, where fixed and random effects are polynomials in time."""
    if n_terms > min(MAX_TERMS, len(np.unique(times))):
        raise LongCARTError(
            f"effect has {n_terms} coefficients. It can have one a distinct time, and at most {MAX_TERMS}."
        )
    if not _is_covariance(cov_re):
        raise LongCARTError(
            "cov_re must be a variance, or a symmetric covariance matrix such as [[4, 0], [0, 0.1]]."
        )
    if not 0 < check.number("scale", scale) < np.inf:
        raise LongCARTError(f"scale is the residual variance and must be above 0, not {scale!r}.")
    x = np.vander(times, n_terms, increasing=True)
    z = np.vander(times, len(cov_re), increasing=True)
    return whitened(x, z, cov_re, scale)


def _is_covariance(matrix: Array) -> bool:
    """Tell whether a matrix is symmetric and, but for rounding, has no negative eigenvalue."""
    if matrix.shape != matrix.T.shape or not np.allclose(matrix, matrix.T):
        return False
    return bool(np.linalg.eigvalsh(matrix)[0] >= -1e-12)


def _checked_shares(shares: ArrayLike | None, n_levels: int) -> Array:
    if shares is None:
        return np.ones(n_levels) / n_levels
    given = _finite("shares", shares, ndim=1)
    if len(given) != n_levels or (given <= 0).any() or abs(given.sum() - 1) > 1e-6:
        raise LongCARTError(f"shares must be {n_levels} positive numbers that add up to 1, not {shares!r}.")
    return given


def _finite(name: str, value: object, ndim: int) -> Array:
    """Read an argument as finite numbers, adding leading axes until it has `ndim` of them."""
    try:
        array = np.array(value, dtype=float, ndmin=ndim)
    except (TypeError, ValueError):
        array = np.empty(0)  # Refused below.
    if array.ndim != ndim or not array.size or not np.isfinite(array).all():
        form = "a list or a matrix" if ndim == 2 else "a list"
        raise LongCARTError(f"{name} must hold finite numbers, in {form}, not {value!r}.")
    return array
