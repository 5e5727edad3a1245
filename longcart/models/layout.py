"""The coefficients of a joint fit: each set's own in turn, and then the shared ones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from longcart._common.arrays import Array
from longcart._common.linalg import independent
from longcart.models.coordinates import ZERO_PER_ROW, Coordinates
from longcart.models.estimates import Aliasing


@dataclass(frozen=True)
class Layout:
    """The places of several sets' columns among all those of a joint fit.

    Each set's model has `own` columns of its own, then the `shared` ones, then perhaps the response.
    """

    n_sets: int
    own: int
    shared: int

    @property
    def size(self) -> int:
        """The number P of all the coefficients."""
        return self.n_sets * self.own + self.shared

    @cached_property
    def places(self) -> list[Array]:
        """Where each set's columns lie among all. The response comes last, at P."""
        common = np.arange(self.size - self.shared, self.size + 1)
        return [np.append(np.arange(k * self.own, (k + 1) * self.own), common) for k in range(self.n_sets)]

    def summed(self, matrices: list[Array]) -> Array:
        """Add up one matrix for each set's columns to one for all, which has the response if they have."""
        m = len(matrices[0])
        total = np.zeros((self.size + 1, self.size + 1))
        for places, matrix in zip(self.places, matrices, strict=True):
            total[places[:m, None], places[:m]] += matrix
        has_response = m == len(self.places[0])
        return total if has_response else total[:-1, :-1]

    def basis(self, basis: Array) -> Array:
        """Extend the triangular basis of one set's columns to those of all."""
        total = self.summed([basis] * self.n_sets)
        total[self.size - self.shared :] /= self.n_sets  # Every set has added the same rows here.
        return total

    def estimable(self, grams: list[Array], n_obs: float) -> Array:
        """Tell which of the P columns are not aliased, given each set's cross-products."""
        return independent(self.summed(grams), ZERO_PER_ROW * n_obs)[: self.size]

    def named(self, coordinates: Coordinates, dropped: Array) -> Array:
        """Tell which of the P coefficients mean what their names say.

        `dropped` marks one set's columns that are aliased in the whole cohort. A shared column that the sets
        absorb is dropped too, and their own coefficients then include it. Another shared coefficient that
        would include it, as one level's would another's, does not mean what its name says.
        """
        own = np.tile(dropped[: self.own], self.n_sets)
        of_own = coordinates.named(np.append(own, np.ones(self.shared, dtype=bool)))
        of_shared = coordinates.named(np.append(own, dropped[self.own :]))
        return np.append(of_own[: len(own)], of_shared[len(own) :])

    def aliasing(self, k: int, coordinates: Coordinates) -> Aliasing:
        """Give the part of the joint fit's aliasing that touches set k's coefficients."""
        places = self.places[k][:-1]
        whole = coordinates.aliasing
        directions = whole.directions[:, places]
        return Aliasing(directions[directions.any(axis=1)], whole.sizes[places])
