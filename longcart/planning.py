"""Power and sample size for the paper's instability tests."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from longcart._common import arguments as check
from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError
from longcart.instability.power import continuous_power, information, nominal_power
from longcart.instability.pvalues import ADJUSTMENTS, first_level

MAX_TERMS = 5
MAX_SUBJECTS = 10**8


def power(
    n_subjects: int,
    *,
    times: ArrayLike,
    effect: ArrayLike,
    cov_re: ArrayLike,
    scale: float,
    shape: str | Callable[[float], float] = "binary",
    shares: ArrayLike | None = None,
    alpha: float = 0.05,
    n_variables: int = 1,
    adjust: str = "hochberg",
) -> float:
    """The chance that the classic test detects a variable on which the coefficients depend.

    Parameters
    ----------
    n_subjects : int
    times : list of float
        Every subject's visits.
    effect : list of float, or a list of such lists
        The departure in each coefficient of a polynomial in time: ``[0, 0.2]`` is the same intercept
        and a slope higher by 0.2 in the model ``y ~ time``. For a nominal variable with more than two
        levels, give one such list a level.
    cov_re : float or matrix
        The variance of the random intercept, or the covariance of the random intercept and slopes.
    scale : float
        The residual variance.
    shape : {"binary", "step", "linear"} or function
        How the departure depends on the variable. It separates the two levels of a binary one; or
        occurs at one point of a continuous one; or builds up evenly from its lowest to its highest
        rank. A function gives the multiple of `effect` at each quantile from 0 to 1.
    shares : list of float, optional
        The shares of subjects at each level, or below and above the step. Equal by default.
    alpha : float
    n_variables : int
        How many variables are tested. The level is divided by this, which is slightly cautious.
    adjust : {"hochberg", "holm", "bonferroni", "sidak", "none"}

    Returns
    -------
    float

    Examples
    --------
    >>> round(power(200, times=[0, 1, 2, 3], effect=[0, 0.2], cov_re=4, scale=1), 2)
    0.85
    """
    curve = _power_curve(times, effect, cov_re, scale, shape, shares, alpha, n_variables, adjust)
    return curve(check.whole("n_subjects", n_subjects, 2))


def sample_size(
    power: float = 0.8,
    *,
    times: ArrayLike,
    effect: ArrayLike,
    cov_re: ArrayLike,
    scale: float,
    shape: str | Callable[[float], float] = "binary",
    shares: ArrayLike | None = None,
    alpha: float = 0.05,
    n_variables: int = 1,
    adjust: str = "hochberg",
) -> int:
    """The fewest subjects that give the classic test this power.

    Parameters
    ----------
    power : float
    times, effect, cov_re, scale, shape, shares, alpha, n_variables, adjust
        As in `longcart.power`.

    Returns
    -------
    int

    Examples
    --------
    >>> sample_size(0.8, times=[0, 1, 2, 3], effect=[0, 0.2], cov_re=4, scale=1)
    175
    """
    wanted = check.share("power", power, 0.8)
    curve = _power_curve(times, effect, cov_re, scale, shape, shares, alpha, n_variables, adjust)
    low, high = 1, 2
    while curve(high) < wanted:
        if high > MAX_SUBJECTS:
            raise LongCARTError(
                f"Even {MAX_SUBJECTS:,} subjects do not give a power of {wanted:g}. Check effect."
            )
        low, high = high, 4 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if curve(middle) < wanted else (low, middle)
    return high


def _power_curve(
    times: Any,
    effect: Any,
    cov_re: Any,
    scale: Any,
    shape: Any,
    shares: Any,
    alpha: Any,
    n_variables: Any,
    adjust: Any,
) -> Callable[[int], float]:
    adjust = check.choice("adjust", adjust, ADJUSTMENTS)
    family = check.whole("n_variables", n_variables, 1)
    level = first_level(check.share("alpha", alpha, 0.05), family, adjust)
    if not callable(shape):
        check.choice("shape", shape, ("binary", "step", "linear"))
    effects = _finite("effect", effect, 2)
    j = _information(_finite("times", times, 1), effects.shape[1], _finite("cov_re", cov_re, 2), scale)

    n_levels = max(2, len(effects))
    weights = np.ones(n_levels) / n_levels if shares is None else _finite("shares", shares, 1)
    if len(weights) != n_levels or (weights <= 0).any() or abs(weights.sum() - 1) > 1e-6:
        raise LongCARTError(f"shares must be {n_levels} positive numbers that add up to 1, not {shares!r}.")
    if shape == "binary":
        departures = effects if len(effects) > 1 else np.vstack([0 * effects, effects])
        return lambda n: nominal_power(n, j, departures, weights, level)
    if len(effects) > 1 or (shares is not None and shape != "step"):
        raise LongCARTError(
            "A continuous variable takes one list as its effect, and shares only with shape='step'."
        )

    grid = np.linspace(0, 1, 41)
    if shape == "step":  # Put the kink on the grid.
        grid[np.clip(round(40 * weights[0]), 1, 39)] = np.clip(weights[0], 0.01, 0.99)
    h = shape if callable(shape) else (lambda u: u) if shape == "linear" else (lambda u: u > weights[0])
    integral = np.append(
        0.0, np.cumsum(np.diff(grid) * _finite("shape", [h(u) for u in (grid[1:] + grid[:-1]) / 2], 1))
    )
    return lambda n: continuous_power(n, j, effects[0], grid, integral - grid * integral[-1], level, adjust)


def _information(times: Array, p: int, cov_re: Array, scale: Any) -> Array:
    if not p <= min(MAX_TERMS, len(np.unique(times))):
        raise LongCARTError(
            f"effect has {p} coefficients. It can have one a distinct time, and at most {MAX_TERMS}."
        )
    if (
        cov_re.shape != cov_re.T.shape
        or not np.allclose(cov_re, cov_re.T)
        or np.linalg.eigvalsh(cov_re)[0] < -1e-12
    ):
        raise LongCARTError(
            "cov_re must be a variance, or a symmetric covariance matrix such as [[4, 0], [0, 0.1]]."
        )
    if not 0 < check.number("scale", scale) < np.inf:
        raise LongCARTError(f"scale is the residual variance and must be above 0, not {scale!r}.")
    x, z = (np.vander(times, size, increasing=True) for size in (p, len(cov_re)))
    return information(x, z, cov_re, scale)


def _finite(name: str, value: Any, ndim: int) -> Array:
    try:
        array = np.array(value, dtype=float, ndmin=ndim)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != ndim or not array.size or not np.isfinite(array).all():
        raise LongCARTError(
            f"{name} must hold finite numbers, in a list{' or a matrix' * (ndim == 2)}, not {value!r}."
        )
    return array
