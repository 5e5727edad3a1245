"""New subjects' random effects under a fitted generalised model."""

from dataclasses import dataclass, replace

import numpy as np

from longcart._common.arrays import Array
from longcart.models.estimates import Estimates
from longcart.models.generalized.batch import Batch
from longcart.models.generalized.density import Density
from longcart.models.generalized.parameters import Parameters
from longcart.models.generalized.search import FINE_RUNG, LADDERS
from longcart.models.generalized.visits import Outcomes, SortedRows


@dataclass(frozen=True)
class RandomEffects:
    """What N subjects' visits say of their q random effects."""

    mode: Array  # (N, q)
    mean: Array  # (N, q)
    covariance: Array  # (N, q, q)


def posterior(
    density: Density, found: Estimates, z: Array, outcomes: Outcomes, subject: Array
) -> RandomEffects:
    """Find the subjects' random effects given their visits, whose offset holds the whole fixed part.

    A subject with an offset of NaN gets NaN.
    """
    known = replace(outcomes, offset=np.nan_to_num(outcomes.offset))
    visits = SortedRows.of(density, z, 0, subject, known)
    at = _parameters(found, has_dispersion=visits.dispersion is not None)
    batch = Batch(visits, np.arange(len(visits.n_obs)))
    mean, covariance = batch.posterior_moments(at, LADDERS[at.q][FINE_RUNG])
    mode = at.factor @ batch.modes(at)

    unknown = subject[np.isnan(outcomes.offset)]
    mode[:, unknown] = np.nan
    mean[:, unknown] = np.nan
    return RandomEffects(mode.T, mean.T, covariance.transpose(2, 0, 1))


def _parameters(found: Estimates, has_dispersion: bool) -> Parameters:
    """Write the estimated variances as the parameters of a model with no coefficients and a full Λ."""
    q = len(found.cov_re)
    values, vectors = np.linalg.eigh(np.nan_to_num(found.cov_re))
    vector = (vectors * np.sqrt(values.clip(0))).ravel()
    if has_dispersion:
        vector = np.append(vector, np.log(found.scale))
    rows, cols = np.indices((q, q)).reshape(2, -1)
    return Parameters(vector, p=0, q=q, rows=rows, cols=cols)
