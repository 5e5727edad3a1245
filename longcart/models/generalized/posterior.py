"""New subjects' random effects under a fitted generalised model."""

import numpy as np
import scipy

from longcart._common.arrays import Array
from longcart._common.kinds import BINOMIAL, NEGBINOMIAL
from longcart.models.estimates import Estimates
from longcart.models.generalized.quadrature import Parameters
from longcart.models.generalized.search import LADDERS
from longcart.models.generalized.visits import Visits


def posterior(
    family: str, found: Estimates, z: Array, response: tuple[Array, Array | float, Array], subject: Array
) -> tuple[Array, Array, Array]:
    """The subjects' posterior means (N, q) and covariances (N, q, q), and the rows' working weights.

    `response` is the events or counts, the trials, and the fixed part of the linear predictor.
    """
    (y, trials, fixed), q = response, len(z)
    values, vectors = np.linalg.eigh(np.nan_to_num(found.cov_re))
    factor, (rows, cols) = vectors * np.sqrt(values.clip(0)), np.indices((q, q)).reshape(2, -1)
    at = Parameters(np.append(factor, [np.log(found.scale)] * (family == NEGBINOMIAL)), 0, (rows, cols), q)
    visits = Visits.of(family, z, 0, subject, (y, trials, np.nan_to_num(fixed)))
    n, points = len(visits.n_obs), LADDERS[q][3]
    mean, covariance = np.empty((n, q)), np.empty((n, q, q))
    for places, block in visits.blocks(np.arange(n), points**q):
        t, _, weights = block.posterior(at, points)
        effects = np.tensordot(factor, t, axes=1)
        mean[places] = np.einsum("qkn,kn->nq", effects, weights)
        effects -= mean[places].T[:, None]
        covariance[places] = np.einsum("ikn,jkn->nij", effects * weights, effects)
    mean[subject[np.isnan(fixed)]] = np.nan
    eta = fixed + (z * mean[subject].T).sum(axis=0)
    if family == BINOMIAL:
        return mean, covariance, trials * scipy.special.expit(eta) * scipy.special.expit(-eta)
    return mean, covariance, 1 / (np.exp(-eta) + (family == NEGBINOMIAL) / found.scale)
