"""New subjects' random effects under a fitted generalised model."""

from dataclasses import dataclass, replace

import numpy as np

from longcart._common.arrays import Array
from longcart.models.estimates import Estimates
from longcart.models.generalized.density import Density
from longcart.models.generalized.quadrature import Parameters
from longcart.models.generalized.search import LADDERS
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
    """Condition on the visits, whose offset holds the whole fixed part. Where that is NaN, so is the
    result."""
    q = len(z)
    values, vectors = np.linalg.eigh(np.nan_to_num(found.cov_re))
    factor = vectors * np.sqrt(values.clip(0))
    visits = SortedRows.of(density, z, 0, subject, replace(outcomes, offset=np.nan_to_num(outcomes.offset)))
    vector = factor.ravel() if visits.dispersion is None else np.append(factor, np.log(found.scale))
    rows, cols = np.indices((q, q)).reshape(2, -1)
    at = Parameters(vector, 0, (rows, cols), q)
    n, points = len(visits.n_obs), LADDERS[q][3]
    mode, mean, covariance = np.empty((n, q)), np.empty((n, q)), np.empty((n, q, q))
    for places, block in visits.blocks(np.arange(n), points**q):
        nodes = block.posterior(at, points)
        effects = np.tensordot(factor, nodes.t, axes=1)
        mean[places] = np.einsum("qkn,kn->nq", effects, nodes.weights)
        effects -= mean[places].T[:, None]
        covariance[places] = np.einsum("ikn,jkn->nij", effects * nodes.weights, effects)
        block.posterior(at, 1, tolerance=1e-16)
        mode[places] = (factor @ block.mode).T
    unknown = subject[np.isnan(outcomes.offset)]
    mode[unknown] = mean[unknown] = np.nan
    return RandomEffects(mode, mean, covariance)
