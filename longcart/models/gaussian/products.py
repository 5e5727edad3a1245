"""From rows to per-subject cross-products: the only pass over the rows that a fit makes.

With W = [X, y], Zᵢ = QᵢRᵢ and Vᵢ = I + ZᵢDZᵢᵀ,

    WᵢᵀVᵢ⁻¹Wᵢ = withinᵢ + Cᵢᵀ(I + RᵢDRᵢᵀ)⁻¹Cᵢ,    |Vᵢ| = |I + RᵢDRᵢᵀ|,

where Cᵢ = QᵢᵀWᵢ and withinᵢ is the cross-product of what Zᵢ leaves of Wᵢ. Both terms are
positive semidefinite, so nothing cancels however large D is.
"""

import math
from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array, blocks
from longcart._common.linalg import independent, packed_gram, triangle, unpack
from longcart.models.coordinates import ZERO_PER_ROW


@dataclass(frozen=True)
class Products:
    """Cross-products of N subjects, for q random effects and m columns of [X, y]."""

    n_obs: Array  # (N,)
    rank: Array  # (N,) rank of Zᵢ
    r: Array  # (q, q, N)
    c: Array  # (q, m, N)
    within: Array  # (m(m+1)/2, N), packed

    def __len__(self) -> int:
        return len(self.n_obs)

    def take(self, which: Array | slice) -> "Products":
        parts = (self.n_obs, self.rank, self.r, self.c, self.within)
        if isinstance(which, slice):
            return Products(*(part[..., which] for part in parts))
        return Products(*(part.take(which, axis=-1) for part in parts))

    def whiten(self, factor: Array) -> tuple[Array, Array, Array]:
        """Give L⁻¹R, L⁻¹C and log|V| by subject, where LLᵀ = I + RDRᵀ and D = factor factorᵀ.

        Cholesky's elimination runs on the rows of [RDRᵀ, R, C], and adds the identity's 1 to each pivot.
        """
        q = len(factor)
        spread = np.matmul(factor.T, self.r)
        rows = np.concatenate([np.einsum("ikn,jkn->ijn", spread, spread), self.r, self.c], axis=1)
        determinant = np.ones(len(self))
        for j in range(q):
            pivot = np.maximum(rows[j, j], 0.0) + 1.0
            determinant *= pivot
            rows[j] /= np.sqrt(pivot)
            if j + 1 < q:
                rows[j + 1 :] -= rows[j, j + 1 : q, None] * rows[j]
        return rows[:, q : 2 * q], rows[:, 2 * q :], np.log(determinant)

    def pull(self, factor: Array, weights: Array) -> Array:
        """Give ZᵢᵀVᵢ⁻¹ times each subject's residuals, which `weights` make of the columns: (q, N)."""
        r, c, _ = self.whiten(factor)
        return np.einsum("kin,kn->in", r, np.matmul(weights, c))

    def gls_of(self, subjects: Array, factor: Array) -> Array:
        """Give some subjects' WᵢᵀVᵢ⁻¹Wᵢ, packed. With one random effect that takes no factoring."""
        if len(factor) > 1:
            return self.take(subjects).gls(factor)[0]
        inflation = 1.0 + (self.r[0, 0].take(subjects) * factor[0, 0]) ** 2
        return self.within.take(subjects, axis=-1) + packed_gram(self.c.take(subjects, axis=-1)) / inflation

    def gls(self, factor: Array) -> tuple[Array, Array]:
        """Give WᵢᵀVᵢ⁻¹Wᵢ, packed, and log|Vᵢ|."""
        _, c, logdet = self.whiten(factor)
        return self.within + packed_gram(c), logdet


def cross(a: Array, b: Array) -> Array:
    """Give each subject's aᵀb, for (k, i, N) and (k, j, N) matrices: (i, j, N)."""
    return np.einsum("kin,kjn->ijn", a, b)


def summed_gram(a: Array) -> Array:
    """Give the sum over subjects of aᵀa, for (k, m, N) matrices: (m, m)."""
    return np.matmul(a, a.transpose(0, 2, 1)).sum(axis=0)


def estimable(total: Array, within: Array, n_obs: Array | float) -> tuple[Array, Array, Array]:
    """Tell what sets of subjects can estimate, from their packed sums of WᵀW and of `within`.

    Returns the columns of X that are not aliased, whether X leaves any of y unexplained, and
    whether X and the random effects together do.
    """
    both = unpack(np.array([total, within]).swapaxes(0, 1))
    keep = independent(both, ZERO_PER_ROW * n_obs)
    return keep[:-1, 0], keep[-1, 0], keep[-1, 0] & keep[-1, 1]


def summarise(w: Array, z: Array, subject: Array, n_subjects: int) -> Products:
    """Make the cross-products of the (m, n) columns `w` and (q, n) columns `z`, by subject."""
    q, m = len(z), len(w)
    n_obs = np.bincount(subject, minlength=n_subjects)
    order = None if (subject[1:] >= subject[:-1]).all() else np.argsort(subject, kind="stable")
    edges = np.concatenate([[0], np.cumsum(n_obs)])
    rows, cols, _ = triangle(m)
    shares = np.zeros((q, q + m, n_subjects))  # [R, C]
    within = np.empty((len(rows), n_subjects))
    mean_visits = math.ceil(len(subject) / n_subjects)
    for part in blocks(n_subjects, len(rows) * mean_visits):
        span = slice(edges[part.start], edges[part.stop])
        which = span if order is None else order[span]
        a = np.concatenate([z[:, which], w[:, which]])
        starts, counts = edges[part] - span.start, n_obs[part]
        before = np.add.reduceat(a[:q] ** 2, starts, axis=1)
        for j in range(q):  # Modified Gram-Schmidt, within every subject at once.
            inner = np.add.reduceat(a[j] * a[j:], starts, axis=1)
            # Where only rounding error is left of a column, an infinite length makes its row of [R, C] zero.
            squared = np.where(inner[0] > 1e-22 * before[j] + 1e-26, inner[0], np.inf)
            shares[j, j:, part] = inner / np.sqrt(squared)
            a[j + 1 :] -= a[j] * np.repeat(inner[1:] / squared, counts, axis=1)
        within[:, part] = np.add.reduceat(a[q + rows] * a[q + cols], starts, axis=1)
    rank = sum((shares[j, j] > 0).astype(np.int8) for j in range(q))
    return Products(n_obs, np.asarray(rank), shares[:, :q].copy(), shares[:, q:].copy(), within)
