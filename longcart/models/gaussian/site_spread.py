"""Whether the sites differ in more than their intercepts, which makes the model's errors too small."""

import numpy as np
import scipy

from longcart._common.arrays import Array, blocks, group_sums
from longcart._common.linalg import triangle
from longcart.models.gaussian.joint_deviance import JointDeviance

HARMLESS = 1.5  # A variance ratio
CHANCE = 0.002  # Of a false alarm, for all the coefficients together.


def excess_by_site(best: JointDeviance, combinations: Array) -> Array:
    """Compare the sandwich variance by site of (P, n) combinations with the model's variance.

    Gives each ratio, or 1 where it is small or could well be chance. A site's influence on a combination has
    a variance that the model gives, so the ratio is about χ²/df, with df from the sites' shares of it.
    """
    influence = best.covariance[:, :-1] @ combinations  # (P + 1, n), with zero for the response
    ones = influence.T @ best.site_sums[0]
    scores, shares = -ones * best.site_effects, -(ones**2) * best.shrinkage
    for leaf, places in zip(best.leaves, best.layout.places, strict=True):
        own, residual = np.pad(influence[places], ((0, 1), (0, 0))), np.append(best.residual[places], 0.0)
        rows, cols, _ = triangle(len(own))
        halved = np.where(rows == cols, 0.5, 1.0)[:, None] / leaf.variance
        sums = np.zeros((len(rows), best.n_sites))
        for part in blocks(len(leaf.products), len(rows)):
            by_subject = leaf.products.take(part).gls(leaf.factor)[0]
            sums += group_sums(by_subject, np.asarray(leaf.sites)[part], best.n_sites)
        scores += (halved * (own[rows] * residual[cols, None] + own[cols] * residual[rows, None])).T @ sums
        shares += (2 * halved * own[rows] * own[cols]).T @ sums
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = (scores**2).sum(axis=1) / shares.sum(axis=1)
        df = shares.sum(axis=1) ** 2 / (shares**2).sum(axis=1)
        unlikely = scipy.special.chdtrc(df, df * ratio) < CHANCE / len(ratio)
    return np.where(unlikely & (ratio > HARMLESS), ratio, 1.0)
