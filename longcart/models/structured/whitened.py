"""One stack of subjects at one covariance: its share of the deviance and of each derivative.

With P = V⁻¹, the residuals r and a root C of the coefficients' covariance, everything is a sum over
subjects of products of Vₐ = ∂V/∂θₐ, u = P r and F = P X C.
"""

from functools import cached_property

import numpy as np

from longcart._common.arrays import Array
from longcart._common.linalg import triangle
from longcart.models.structured.parameters import CovariancePoint
from longcart.models.structured.patterns import Stack
from longcart.models.structured.structures import Expansion


class Whitened:
    """Raises numpy.linalg.LinAlgError if some pattern's V is not positive definite."""

    def __init__(self, stack: Stack, parameters: CovariancePoint) -> None:
        self.stack, self.parameters = stack, parameters
        pairs = stack.patterns.pairs
        self.covariance = np.where(pairs, parameters.value(stack.patterns), np.eye(pairs.shape[1]))
        root = np.linalg.cholesky(self.covariance)
        self.innovations = np.einsum("gjj->gj", root) ** 2  # Each slot's variance, given those before.
        self._inverse_root = _inverse_of_lower(root) * pairs
        self.white = stack.by_subject(self._inverse_root) @ stack.w

    def __getstate__(self) -> dict[str, object]:
        """Leave the expansion out of a pickle, which cannot hold its function. It is worked out again."""
        return {name: value for name, value in vars(self).items() if name != "expansion"}

    @property
    def logdet(self) -> float:
        return float(self.stack.counts @ np.log(self.innovations).sum(axis=1))

    @property
    def gls(self) -> Array:
        """WᵀV⁻¹W, summed over the subjects."""
        flat = self.white.reshape(-1, self.white.shape[2])
        return flat.T @ flat

    def gls_by_subject(self) -> Array:
        """Give WᵢᵀVᵢ⁻¹Wᵢ, packed: (T, n)."""
        rows, cols, _ = triangle(self.white.shape[2])
        return (self.white.swapaxes(1, 2) @ self.white)[:, rows, cols].T

    def logdet_by_subject(self) -> Array:
        return np.log(self.innovations).sum(axis=1)[self.stack.pattern]

    @cached_property
    def precision(self) -> Array:
        """P for each pattern, with zeros for the empty slots."""
        return self._inverse_root.swapaxes(1, 2) @ self._inverse_root

    @cached_property
    def expansion(self) -> Expansion:
        return self.parameters.expand(self.stack.patterns)

    @property
    def _is_common(self) -> bool:
        """Whether all patterns are parts of one matrix, so that each Vₐ is the same for all."""
        return self.expansion.first.shape[1] == 1

    def weighted(self, columns: Array) -> Array:
        """Give P times (c, k) combinations of the columns: (n, m, k)."""
        n, m, c = self.white.shape
        combined = (self.white.reshape(-1, c) @ columns).reshape(n, m, -1)
        return self.stack.by_subject(self._inverse_root).swapaxes(1, 2) @ combined

    def outer(self, f: Array) -> Array:
        """Sum F Fᵀ within each pattern."""
        return self.stack.by_pattern(f @ f.swapaxes(1, 2))

    def slopes(self, weights: Array) -> tuple[Array, Array]:
        """For (G, m, m) weights, give Σ tr(weights Vₐ), and the same for the second derivatives of V."""
        if self._is_common:
            weights = weights.sum(axis=0, keepdims=True)
        return self._flat_first @ weights.ravel(), self.expansion.bend(weights)

    def traces(self, weights: Array) -> Array:
        """For (G, m, m) weights, give Σ tr(Vₐ P V_b weights): (r, r)."""
        g, m, _ = weights.shape
        if self._is_common and g > 1:  # One product sums over the patterns, before the parameters come in.
            summed = self.precision.reshape(g, -1).T @ weights.reshape(g, -1)
            paired = summed.reshape(m, m, m, m).swapaxes(1, 2).reshape(m * m, m * m)
            return self._flat_first @ paired @ self._flat_first.T
        moved = self.precision @ self.expansion.first @ weights
        return self._flat_first @ moved.reshape(len(moved), -1).T

    def forms(self, f: Array, g: Array) -> Array:
        """For (n, m, k) and (n, m, l) columns, give Σ Fᵀ Vₐ G: (r, k, l)."""
        (n, m, k), width = f.shape, g.shape[2]
        if self._is_common and len(self._flat_first) > m // 2:
            summed = f.reshape(n, -1).T @ g.reshape(n, -1)
            paired = summed.reshape(m, k, m, width).swapaxes(1, 2).reshape(m * m, -1)
            return (self._flat_first @ paired).reshape(-1, k, width)
        flat = f.reshape(n * m, k).T
        return np.array(
            [
                flat @ (self.stack.by_subject(slope) @ g).reshape(n * m, width)
                for slope in self.expansion.first
            ]
        )

    def squared_forms(self, f: Array, directions: Array) -> Array:
        """Give Σ Fᵀ V_d P V_d F, summed over (directions, r) combinations d of the parameters too."""
        middle = np.zeros_like(self.precision)
        for direction in directions:
            slope = np.tensordot(direction, self.expansion.first, axes=1)
            middle += slope @ self.precision @ slope
        n, m, k = f.shape
        return f.reshape(n * m, k).T @ (self.stack.by_subject(middle) @ f).reshape(n * m, k)

    @cached_property
    def _flat_first(self) -> Array:
        return self.expansion.first.reshape(len(self.expansion.first), -1)


def _inverse_of_lower(root: Array) -> Array:
    """The inverses of (G, m, m) lower triangular matrices, by forward substitution in all at once."""
    g, m, _ = root.shape
    if g < m:
        return np.tril(np.linalg.inv(root))
    inverse = np.zeros_like(root)
    for j in range(m):
        inverse[:, j, :j] = -np.einsum("gk,gki->gi", root[:, j, :j], inverse[:, :j, :j])
        inverse[:, j, j] = 1.0
        inverse[:, j] /= root[:, j, j, None]
    return inverse
