"""Errors that are independent, so that the random effects are all that a subject's visits have in common."""

import numpy as np

from longcart._common.arrays import Array
from longcart.covariances.base import Component, Covariance, FittedVariances, Namer, Occasions
from longcart.models.estimates import Estimates


class Independent(Covariance):
    """R = σ² / weights, on the diagonal."""

    def variances(self, found: FittedVariances, rows: Occasions) -> Array:
        return found.scale / rows.weights

    def whiten(self, found: FittedVariances, rows: Occasions, columns: Array) -> Array:
        return columns / np.sqrt(self.variances(found, rows))

    def carry(
        self, found: Estimates, past: Occasions, future: Occasions, columns: Array
    ) -> tuple[Array, Array]:
        return np.zeros((len(columns), len(future.subject))), self.variances(found, future)

    def matrix(self, found: Estimates, positions: Array) -> Array:
        return found.scale * np.eye(len(positions))

    def common_variance(self, found: Estimates) -> float:
        return found.scale

    def components(self, found: Estimates) -> list[Component]:
        return [Component("Residual variance", found.scale)]

    def describe(self, name: Namer) -> str:
        return ""
