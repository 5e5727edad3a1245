"""What a family is given to predict from, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array, group_sums
from longcart.covariances.base import Occasions
from longcart.data.response import Response
from longcart.formula.design import Matrices
from longcart.models.base import Likelihood
from longcart.models.estimates import Estimates


@dataclass(frozen=True)
class Predictor:
    """Some rows' linear predictors within one node."""

    centre: Array  # (n,)
    x: Array  # (p, n) how that depends on the coefficients
    variance: Array  # (n,) of the random effects around it
    z: Array | None = None  # (q, n), if `variance` is zᵀ·cov_re·z
    noise: Array | None = None  # (n,) the variance that a new error keeps, if earlier visits bear on it


@dataclass(frozen=True)
class NewVisits:
    """What a prediction interval may need of its rows. Only what is asked for has to be in the data."""

    fitted_to: Likelihood
    noise: Callable[[], Array]  # The variance of each row's error.
    trials: Callable[[], Array]


@dataclass(frozen=True)
class Prior:
    """What is known of S subjects' random effects before their visits. A site's intercept comes last."""

    mean: Array  # (S, q)
    covariance: Array  # (S, q, q)
    settled: Array  # (S,) whether the site's intercept already rests on this subject's visits


@dataclass(frozen=True)
class FollowUp:
    """The past visits of some subjects in one node, and the rows to predict for them."""

    response: Response
    past: Matrices
    past_occasions: Occasions
    future: Matrices
    future_occasions: Occasions
    prior: Prior

    def by_subject(self, values: Array) -> Array:
        """Sum (..., past) values within each subject, and put the subjects first."""
        return np.moveaxis(group_sums(values, self.past_occasions.subject, len(self.prior.mean)), -1, 0)


def covariance_with_site(found: Estimates) -> Array:
    """Give the covariance of a new subject's random effects, and then of any site's intercept."""
    covariance = np.nan_to_num(found.cov_re)
    if found.site_variance is not None:
        covariance = np.pad(covariance, (0, 1))
        covariance[-1, -1] = found.site_variance
    return covariance


def columns_with_site(found: Estimates, z: Array) -> Array:
    """Give the (q, n) columns of the random effects, and then ones for any site's intercept."""
    return z if found.site_variance is None else np.vstack([z, np.ones(z.shape[1])])


def population(found: Estimates, matrices: Matrices, random: bool) -> Predictor:
    """Predict for subjects of whom nothing more is known. Unless `random`, their variance is left at 0."""
    centre = found.mean(matrices.x) + matrices.offset
    if not random:
        return Predictor(centre, matrices.x, np.zeros(len(centre)))
    z = columns_with_site(found, matrices.z)
    variance = (z * (covariance_with_site(found) @ z)).sum(axis=0).clip(0)  # zᵀDz for each row
    return Predictor(centre, matrices.x, variance, matrices.z)


def given_effects(
    centre: Array, x: Array, z: Array, subject: Array, effects: Array, covariance: Array, pull: Array
) -> Predictor:
    """Add each row's subject's random effects, whose posterior means and covariances are given.

    `pull` (S, q, p) is each subject's ZᵀWX. Through it, an error in the coefficients is partly made good by
    the subject's own effects.
    """
    return Predictor(
        centre=centre + np.einsum("in,ni->n", z, effects[subject]),
        x=x - np.einsum("in,nip->pn", z, (covariance @ pull)[subject]),
        variance=np.einsum("in,nij,jn->n", z, covariance[subject], z).clip(0),
    )
