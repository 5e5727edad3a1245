"""A mean on the response's scale, averaged over normal random effects, and its uncertainty."""

from dataclasses import dataclass

import numpy as np
import scipy

from longcart._common.arrays import Array, blocks
from longcart._common.kinds import BINOMIAL, GAUSSIAN, POISSON
from longcart.models.estimates import Estimates, critical, row_norms

_Z = np.linspace(-8, 8, 161)  # The trapezoid rule, which suits a steep logistic curve better than Gauss's.
_WEIGHTS = np.exp(-0.5 * _Z**2) / np.exp(-0.5 * _Z**2).sum()


@dataclass(frozen=True)
class Predictor:
    """Rows' linear predictors within one node."""

    centre: Array  # (n,)
    x: Array  # (p, n) how that depends on the coefficients
    variance: Array  # (n,) of the random effects around it
    z: Array | None = None  # (q, n), if `variance` is zᵀ·cov_re·z


def averaged(family: str, centre: Array, variance: Array) -> tuple[Array, Array, Array]:
    """The link of the mean, and its derivatives in the centre and in the variance."""
    if family != BINOMIAL:
        half = 0.5 * (family != GAUSSIAN)
        return centre + half * variance, np.ones_like(centre), np.full(len(centre), half)
    out = np.empty((3, len(centre)))
    for part in blocks(len(centre), len(_Z)):
        eta = np.clip(centre[part, None] + np.sqrt(variance[part, None]) * _Z, -300, 300)
        yes, no = scipy.special.expit(eta), scipy.special.expit(-eta)
        p, q = yes @ _WEIGHTS, no @ _WEIGHTS
        out[:, part] = (
            np.log(p / q),
            (yes * no) @ _WEIGHTS / (p * q),
            (yes * no * (no - yes)) @ _WEIGHTS / (2 * p * q),
        )
    return out[0], out[1], out[2]


def inverse_link(family: str, eta: Array) -> Array:
    with np.errstate(over="ignore"):
        return eta if family == GAUSSIAN else scipy.special.expit(eta) if family == BINOMIAL else np.exp(eta)


def mean_of(family: str, rows: Predictor) -> Array:
    return inverse_link(family, averaged(family, rows.centre, rows.variance)[0])


def mean_interval(
    family: str, found: Estimates, rows: Predictor, level: float, doubt: Array | float = 0.0
) -> Array:
    """(4, n): the mean, its error and its interval, by the delta method on the link's scale.

    `doubt` is any further variance of the linear predictor.
    """
    link, by_centre, by_variance = averaged(family, rows.centre, rows.variance)
    error = found.error_of(rows.x * by_centre)
    if found.cov_re_root is not None and rows.z is not None:
        for part in blocks(len(link), found.cov_root.shape[1]):
            z = rows.z[:, part]
            moved = np.einsum("abk,an,bn->nk", np.nan_to_num(found.cov_re_root), z * by_variance[part], z)
            error[part] = (
                row_norms((rows.x * by_centre)[:, part].T @ found.cov_root + moved) + 0 * error[part]
            )
    error = np.hypot(error, np.sqrt(doubt))
    half, mean = np.nan_to_num(critical(found.df_of(rows.x), level)) * error, inverse_link(family, link)
    slope = 1.0 if family == GAUSSIAN else mean * (1 - mean) if family == BINOMIAL else mean
    return np.array(
        [mean, slope * error, inverse_link(family, link - half), inverse_link(family, link + half)]
    )


def count_interval(family: str, found: Estimates, rows: Predictor, level: float) -> Array:
    """(4, n): the mean and SD of a new count, and its quantiles."""
    mean, variance = mean_of(family, rows), rows.variance + found.error_of(rows.x) ** 2
    extra = 0.0 if family == POISSON else 1 / found.scale
    out = np.array([mean, np.sqrt(mean + mean**2 * (np.exp(variance) * (1 + extra) - 1)), mean, mean])
    for part in blocks(len(mean), len(_Z)):
        rates = np.exp(
            np.nan_to_num(rows.centre[part, None] + np.sqrt(variance[part, None]) * _Z[::2]).clip(max=40)
        )
        for k, share in ((2, 0.5 - level / 2), (3, 0.5 + level / 2)):
            low = np.full(len(rates), -1.0)  # By Markov's inequality, the quantile is below `high`.
            high = np.ceil(rates @ _WEIGHTS[::2] * 2 / (1 - share)).clip(max=2.0**52)
            while (high - low > 1).any():
                middle = np.ceil((low + high) / 2)[:, None]
                below = (
                    scipy.special.betainc(1 / extra, middle + 1, 1 / (1 + extra * rates))
                    if extra
                    else scipy.special.pdtr(middle, rates)
                )
                enough = 2 * below @ _WEIGHTS[::2] >= share
                low, high = np.where(enough, low, middle[:, 0]), np.where(enough, middle[:, 0], high)
            out[k, part] = high + 0 * mean[part]
    return out


def share_interval(found: Estimates, rows: Predictor, trials: Array, level: float) -> Array:
    """Give (4, n): the mean and SD of the share of events in some new trials, and its quantiles."""
    spread = np.sqrt(rows.variance + found.error_of(rows.x) ** 2)
    out = np.empty((4, len(trials)))
    out[0] = mean_of(BINOMIAL, rows)
    for part in blocks(len(trials), len(_Z)):
        n = trials[part, None]
        chances = scipy.special.expit(np.nan_to_num(rows.centre[part, None] + spread[part, None] * _Z))
        between = chances**2 @ _WEIGHTS - (chances @ _WEIGHTS) ** 2
        out[1, part] = np.sqrt(between.clip(0) + (chances * (1 - chances) / n) @ _WEIGHTS)
        for k, share in ((2, 0.5 - level / 2), (3, 0.5 + level / 2)):
            low, high = np.full(len(n), -1.0), trials[part]
            while (high - low > 1).any():
                middle = np.ceil((low + high) / 2)[:, None]
                at_most = scipy.special.betainc(np.maximum(n - middle, 1), middle + 1, 1 - chances)
                enough = np.where(middle < n, at_most, 1.0) @ _WEIGHTS >= share
                low, high = np.where(enough, low, middle[:, 0]), np.where(enough, middle[:, 0], high)
            out[k, part] = high / trials[part]
    return np.where(np.isnan(out[0] + spread), np.nan, out)
