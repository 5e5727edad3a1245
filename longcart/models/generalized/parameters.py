"""The parameters of one generalised mixed model, laid out in a vector."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from longcart._common.arrays import Array


@dataclass(frozen=True)
class Parameters:
    """The parameters of η = Xβ + ZΛt, in orthonormal columns, and of the density.

    So each parameter of η multiplies one of the columns [X, Z] by one entry of (1, t).
    """

    vector: Array  # β, the entries of Λ, and the log of any dispersion parameter
    p: int  # The number of fixed effects.
    q: int  # The number of random effects.
    rows: Array  # With `cols`: where in Λ its entries lie. The rest of it is 0.
    cols: Array

    @property
    def in_factor(self) -> slice:
        """Where the entries of Λ lie in the vector."""
        return slice(self.p, self.p + len(self.rows))

    @property
    def beta(self) -> Array:
        return self.vector[: self.p]

    @cached_property
    def factor(self) -> Array:
        """Λ, as (q, q). The covariance of the random effects is ΛΛᵀ."""
        factor = np.zeros((self.q, self.q))
        factor[self.rows, self.cols] = self.vector[self.in_factor]
        return factor

    @property
    def log_dispersion(self) -> float:
        """The log of the dispersion parameter, or 0 if the density has none."""
        if len(self.vector) == self.in_factor.stop:
            return 0.0
        return float(self.vector[-1])

    @cached_property
    def column(self) -> Array:
        """Which of the columns [X, Z] each parameter of η multiplies."""
        return np.append(np.arange(self.p), self.p + self.rows)

    @cached_property
    def multiplier(self) -> Array:
        """Which entry of (1, t) each parameter of η multiplies."""
        return np.append(np.zeros(self.p, dtype=int), 1 + self.cols)

    def loading(self, z: Array) -> Array:
        """Give ZΛ, the slope of η in t. Both it and `z` are (q, visits, subjects)."""
        return np.einsum("ij,ivn->jvn", self.factor, z)
