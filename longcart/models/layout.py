"""The coefficients of a joint fit: each set's own in turn, and then the shared ones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from longcart._common.arrays import Array
from longcart._common.linalg import independent
from longcart.models.coordinates import Coordinates
from longcart.models.estimates import Aliasing


@dataclass(frozen=True)
class Layout:
    """For a model whose columns are `own` of each set's, then `shared` ones, then perhaps the response."""

    n_sets: int
    own: int
    shared: int

    @property
    def size(self) -> int:
        return self.n_sets * self.own + self.shared

    @cached_property
    def places(self) -> list[Array]:
        """Where each set's columns lie among all. The response comes last."""
        common = np.arange(self.size - self.shared, self.size + 1)
        return [np.append(np.arange(k * self.own, (k + 1) * self.own), common) for k in range(self.n_sets)]

    def summed(self, matrices: list[Array]) -> Array:
        """One matrix for each set's columns, as one for all."""
        m = len(matrices[0])
        total = np.zeros((self.size + 1, self.size + 1))
        for places, matrix in zip(self.places, matrices, strict=True):
            total[places[:m, None], places[:m]] += matrix
        return total if m == len(self.places[0]) else total[:-1, :-1]

    def basis(self, basis: Array) -> Array:
        """The triangular basis of one set's columns, for all."""
        total = self.summed([basis] * self.n_sets)
        total[self.size - self.shared :] /= self.n_sets
        return total

    def estimable(self, grams: list[Array], n_obs: float) -> Array:
        return independent(self.summed(grams), 1e-20 * n_obs)[: self.size]

    def named(self, coordinates: Coordinates, dropped: Array) -> Array:
        """A shared column that the sets absorb is dropped, and their coefficients then include it."""
        return coordinates.named(
            np.append(np.tile(dropped[: self.own], self.n_sets), np.ones(self.shared, dtype=bool))
        )

    def aliasing(self, k: int, coordinates: Coordinates) -> Aliasing:
        places, whole = self.places[k][:-1], coordinates.aliasing
        directions = whole.directions[:, places]
        return Aliasing(directions[directions.any(axis=1)], whole.sizes[places])
