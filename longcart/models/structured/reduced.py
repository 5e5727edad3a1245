"""Kenward and Roger's adjustment for a model with random effects and independent errors.

Turned by the Q of Zᵢ = QᵢRᵢ, a subject's V is σ²(I + RᵢDRᵢᵀ) on q rows and σ² on the others. So the
cross-products of such a model are those of a small model with a covariance term, whose formulas then serve.
"""

from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array, blocks
from longcart._common.linalg import diagonal, unpack
from longcart.models.freedom import Sampling
from longcart.models.gaussian.products import Products
from longcart.models.layout import Layout
from longcart.models.structured import uncertainty
from longcart.models.structured.deviance import Deviance, FitProblem
from longcart.models.structured.parameters import CovariancePoint, Evidence, LinearPoint
from longcart.models.structured.patterns import Patterns, Stack, gram_root
from longcart.models.structured.structures import Scaled, Uncorrelated


@dataclass(frozen=True)
class MixedLeaf:
    """One leaf's subjects, at the covariance V = variance · (I + Z factor factorᵀ Zᵀ)."""

    products: Products
    factor: Array
    groups: tuple[Array, ...]
    variance: float

    @property
    def parameters(self) -> CovariancePoint:
        unused = Evidence(np.empty((0, 0)), np.empty((0, 0)))
        factor = self.factor * self.variance**0.5
        return LinearPoint(Scaled(Uncorrelated()), np.log([self.variance]), factor, self.groups, unused)


def kenward_roger(
    leaves: list[MixedLeaf], layout: Layout, keep: Array, to_user: Array
) -> tuple[Array, list[Sampling]]:
    """Give a root of the adjusted covariance of REML estimates, and each leaf's distribution of it.

    `to_user` (P, kept) leads from the kept columns' coefficients to the user's.
    """
    width = len(layout.places[0])
    problem = FitProblem([_stacks(leaf.products, width) for leaf in leaves], layout, keep, reml=True)
    best = Deviance(problem, [leaf.parameters for leaf in leaves])
    directions, model_root = uncertainty.expected_directions(best), to_user @ best.whiten[keep]
    root = model_root @ uncertainty.kenward_roger(best, directions)
    return root, uncertainty.by_model(best, model_root, directions)


def _stacks(products: Products, width: int) -> list[Stack]:
    """The q rows of each subject, and then one pattern for all the rows that the random effects leave."""
    q, stacks = len(products.r), []
    for part in blocks(len(products), q * max(q, width)):
        some = products.take(part)
        each = np.arange(len(some))
        positions = np.tile(np.arange(q), (len(some), 1))
        patterns = Patterns(diagonal(some.r).T > 0, positions, some.r.transpose(2, 0, 1))
        stacks.append(Stack(some.c[:, :width].transpose(2, 0, 1), each, patterns, np.ones_like(each), each))

    root = gram_root(unpack(products.within.sum(axis=1))[:width, :width])
    plain = Patterns(np.ones((1, 1), dtype=bool), np.zeros((1, 1), dtype=int), np.zeros((1, 1, q)))
    n_rows = np.array([products.n_obs.sum() - products.rank.sum()])
    return [*stacks, Stack(root[:, None], np.zeros(len(root), dtype=int), plain, n_rows, np.empty(0, int))]
