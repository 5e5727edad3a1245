"""All that the quadrature knows of a family: the log-density of a row, given its linear predictor η.

Arrays over nodes are (visits, nodes, subjects). A row with no trials is padding, and must add nothing.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from longcart._common.arrays import Array

LARGE_COUNT = 1e4


@dataclass(frozen=True)
class Counts:
    """The events and trials of some subjects, each as (visits, subjects)."""

    y: Array
    trials: Array

    @cached_property
    def are_large(self) -> bool:
        """Whether sums over these rows are large enough to lose the digits that matter."""
        return bool(self.y.max() > LARGE_COUNT)

    @cached_property
    def distinct(self) -> tuple[Array, Array]:
        """The distinct values of y, and each row's place among them."""
        values, places = np.unique(self.y.ravel(), return_inverse=True)
        return values, places.reshape(self.y.shape)


@dataclass(frozen=True)
class ForDispersion:
    """The log-density's derivatives in the log of a dispersion parameter."""

    slope: Array  # (nodes, subjects)
    curvature: Array  # (nodes, subjects) minus the second derivative
    mixed: Array  # (visits, nodes, subjects) minus the derivative in it and η


@dataclass(frozen=True)
class AtNodes:
    """The log-density at each node, without the Density's `constant`, and its derivatives in η."""

    loglik: Array  # (nodes, subjects) summed over the visits
    common: Array | float  # (subjects,) any further part that is the same at all the nodes
    slope: Array  # (visits, nodes, subjects)
    curvature: Array  # (visits, nodes, subjects) minus the second derivative, which must not be negative
    for_dispersion: ForDispersion | None = None


@dataclass(frozen=True)
class Dispersion:
    """Where the search for the log of a dispersion parameter starts, and where it ends."""

    first: float
    largest_start: float  # Beyond this the likelihood is too flat to steer by.
    largest: float


class Density(ABC):
    """The distribution of a response, given the random effects."""

    first_sd: float  # Of the random intercept, to start a search from.

    def dispersion(self, y: Array) -> Dispersion | None:
        """Describe the one further parameter that the density has, if it has any."""
        return None

    @abstractmethod
    def derivatives(self, y: Array, trials: Array, eta: Array, log_dispersion: float) -> tuple[Array, Array]:
        """Give each row's `slope` and `curvature`, as in AtNodes."""

    @abstractmethod
    def at_nodes(self, counts: Counts, eta: Array, log_dispersion: float) -> AtNodes:
        """Evaluate the log-density at every node. `eta` may be overwritten."""

    @abstractmethod
    def constant(self, y: Array, trials: Array) -> Array:
        """Give the part of each row's log-density that no parameter changes."""

    @abstractmethod
    def non_events(self, y: Array, trials: Array) -> Array:
        """Count what keeps each row's mean from its upper end. A fit needs some of these, and some events."""

    @abstractmethod
    def first_predictor(self, y: Array, trials: Array) -> Array:
        """Give a rough linear predictor for each row, to start a search from."""
