"""Whether the sites differ in more than their intercepts, which makes the model's errors too small."""

import numpy as np
import scipy

from longcart._common.arrays import Array, blocks, group_sums
from longcart._common.linalg import triangle
from longcart.models.gaussian.joint_deviance import JointDeviance, Leaf

HARMLESS = 1.5  # A variance ratio below this does little harm, however many sites confirm it.
CHANCE = 0.002  # Of a false alarm, for all the coefficients together.


def excess_by_site(best: JointDeviance, combinations: Array) -> Array:
    """Compare the sandwich variance by site of (P, n) combinations with the model's variance.

    Gives each ratio, or 1 where it is small or could well be chance. A site's influence on a combination has
    a variance that the model gives, so the ratio is about χ²/df, with df from the sites' shares of it.
    """
    scores, shares = _influences(best, combinations)
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = (scores**2).sum(axis=1) / shares.sum(axis=1)
        df = shares.sum(axis=1) ** 2 / (shares**2).sum(axis=1)
        unlikely = scipy.special.chdtrc(df, df * ratio) < CHANCE / len(ratio)
    return np.where(unlikely & (ratio > HARMLESS), ratio, 1.0)


def _influences(best: JointDeviance, combinations: Array) -> tuple[Array, Array]:
    """Give each site's influence on each combination, and the model's variance of that: both (n, sites).

    With c = Cov(β̂)·combination and r = (−β, 1), those are cᵀMr and cᵀMc for the site's M = WᵀΣ⁻¹W. As in
    `joint_deviance`, M is a sum over its subjects, less shrinkage·bbᵀ for its intercept.
    """
    c = best.covariance[:, :-1] @ combinations  # (P + 1, n), with zero for the response
    b, _ = best.site_sums
    cb = c.T @ b
    scores = -cb * best.site_effects
    shares = -(cb**2) * best.shrinkage
    for leaf, places in zip(best.leaves, best.layout.places, strict=True):
        # The leaf's products have one more column, of ones, which gets the weight zero.
        own = np.pad(c[places], ((0, 1), (0, 0)))
        residual = np.append(best.residual[places], 0.0)
        # For a packed M, xᵀMy is the sum of M[i, j] (x[i] y[j] + x[j] y[i]), with the diagonal halved.
        rows, cols, _ = triangle(len(own))
        halved = np.where(rows == cols, 0.5, 1.0)[:, None] / leaf.variance
        sums = _gls_by_site(leaf, best.n_sites)
        scores += (halved * (own[rows] * residual[cols, None] + own[cols] * residual[rows, None])).T @ sums
        shares += (2 * halved * own[rows] * own[cols]).T @ sums
    return scores, shares


def _gls_by_site(leaf: Leaf, n_sites: int) -> Array:
    """Sum a leaf's packed WᵢᵀVᵢ⁻¹Wᵢ by site: (T, sites)."""
    assert leaf.sites is not None
    sums = np.zeros((len(leaf.products.within), n_sites))
    for part in blocks(len(leaf.products), len(sums)):
        by_subject, _ = leaf.products.take(part).gls(leaf.factor)
        sums += group_sums(by_subject, leaf.sites[part], n_sites)
    return sums
