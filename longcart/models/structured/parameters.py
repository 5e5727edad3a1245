"""One node's covariance V = R(θ) + Z D Zᵀ, and the coordinates in which a search moves it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from longcart._common.arrays import Array
from longcart._common.linalg import block_diagonal
from longcart.models.gaussian.profile import axes_at, n_covariances
from longcart.models.structured.patterns import Patterns
from longcart.models.structured.structures import Expansion, Structure


@dataclass(frozen=True)
class Evidence:
    """What the subjects who estimated a covariance had, and so which parts of it they settle."""

    seen: Array  # (M, M) whether anybody has both of two visits
    random_gram: Array  # (q, q) ZᵀZ


@dataclass(frozen=True)
class CovariancePoint:
    """The coordinates are θ, and then those of D's factor, as in a Chart.

    A borrowed covariance has the shape of another node's, and its one coordinate is the log of its scale.
    """

    structure: Structure
    theta: Array
    factor: Array  # (q, q) with D = factor factorᵀ
    groups: tuple[Array, ...]  # The random effects that the node has, in correlated groups.
    evidence: Evidence
    borrowed: bool = False

    @property
    def n_coordinates(self) -> int:
        return 1 if self.borrowed else self.structure.n_params + n_covariances(self.groups)

    @cached_property
    def _chart(self) -> tuple[Array, Array]:
        return axes_at(self.factor, self.groups)

    def value(self, patterns: Patterns) -> Array:
        """Give V for each pattern, or one for all. Its entries for empty slots mean nothing."""
        errors = self.structure.value(self.theta, patterns.positions)
        if not len(self.factor):
            return errors
        spread = patterns.z @ self.factor
        return errors + spread @ spread.swapaxes(1, 2)

    def expand(self, patterns: Patterns) -> Expansion:
        """Give V with its derivatives in the coordinates."""
        if self.borrowed:
            value = self.value(patterns)
            return Expansion(value, value[None], lambda weights: np.array([[(weights * value).sum()]]))
        errors = self.structure.expand(self.theta, patterns.positions)
        if not self.groups:
            return errors
        (factor, axes), z = self._chart, patterns.z
        spread = z @ factor
        half = (z @ axes[:, None]) @ spread.swapaxes(1, 2)

        def bend(weights: Array) -> Array:
            in_d = (z.swapaxes(1, 2) @ weights @ z).sum(axis=0)
            of_factor = 2 * np.einsum("aij,bij->ab", in_d @ axes, axes)
            return block_diagonal(errors.bend(weights), of_factor)

        return Expansion(
            value=errors.value + spread @ spread.swapaxes(1, 2),
            first=np.concatenate([errors.first, half + half.swapaxes(2, 3)]),
            bend=bend,
        )

    def moved(self, step: Array) -> "CovariancePoint":
        if self.borrowed:
            return self.rescaled(float(np.exp(step[0])))
        of_theta, of_factor = np.split(step, [self.structure.n_params])
        factor, axes = self._chart
        return replace(self, theta=self.theta + of_theta, factor=factor + np.tensordot(of_factor, axes, 1))

    def rescaled(self, ratio: float) -> "CovariancePoint":
        """Give the covariance that is `ratio` times as large."""
        return replace(
            self, theta=self.structure.rescaled(self.theta, ratio), factor=self.factor * ratio**0.5
        )

    def longest_step(self) -> Array:
        """Give how far each coordinate may move in one step."""
        if self.borrowed:
            return np.array([4.0])
        return np.append(self.structure.longest_step(self.theta), np.full(n_covariances(self.groups), 2.0))


class LinearPoint(CovariancePoint):
    """The same covariance, expanded in the entries of D, so that a variance of 0 still counts as
    estimated."""

    def expand(self, patterns: Patterns) -> Expansion:
        errors, z = self.structure.expand(self.theta, patterns.positions), patterns.z
        pairs = [(a, b) for group in self.groups for a in group for b in group if a <= b]
        halves = [z[:, :, None, a] * z[:, None, :, b] for a, b in pairs]
        first = np.array([*errors.first, *(half + half.swapaxes(1, 2) for half in halves)])
        flat = np.zeros((len(pairs), len(pairs)))
        return Expansion(
            self.value(patterns), first, lambda weights: block_diagonal(errors.bend(weights), flat)
        )
