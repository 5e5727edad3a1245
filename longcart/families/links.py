"""Links between a linear predictor and the mean of a response."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy

from longcart._common.arrays import Array, blocks

# The trapezoid rule for a standard normal, which suits a steep logistic curve better than Gauss's.
NODES = np.linspace(-8, 8, 161)
WEIGHTS = np.exp(-0.5 * NODES**2) / np.exp(-0.5 * NODES**2).sum()


@dataclass(frozen=True)
class Ratio:
    """The words for a link under which exp() turns a difference into a ratio."""

    of: str  # Such as "odds".
    abbreviation: str
    meaning: str = ""


class Link(ABC):
    """A rising function from the linear predictor to the mean, with its words."""

    name: str  # As statsmodels has it.
    equation: str  # The left side of a fitted equation, with {} for the response.
    quantity: str  # What the linear predictor is, in a sentence.
    ratio: Ratio | None = None
    latent_variance: float = np.nan  # Of the error, if the response is a threshold on a latent scale.

    @abstractmethod
    def inverse(self, eta: Array) -> Array:
        """Give the mean at a linear predictor."""

    @abstractmethod
    def slope(self, eta: Array) -> Array:
        """Give the derivative of that mean."""

    @abstractmethod
    def averaged(self, centre: Array, variance: Array) -> tuple[Array, Array, Array]:
        """Give the link of the mean over a normal predictor, and its derivatives in the two arguments."""


class Identity(Link):
    name = "identity"
    equation = "{}"
    quantity = "{}"

    def inverse(self, eta: Array) -> Array:
        return eta

    def slope(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def averaged(self, centre: Array, variance: Array) -> tuple[Array, Array, Array]:
        return np.where(np.isnan(variance), np.nan, centre), np.ones_like(centre), np.zeros_like(centre)


class Log(Link):
    name = "log"
    equation = "log E({})"
    quantity = "the log rate of {}"
    ratio = Ratio("rate", "RR")

    def inverse(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(eta)

    def slope(self, eta: Array) -> Array:
        return self.inverse(eta)

    def averaged(self, centre: Array, variance: Array) -> tuple[Array, Array, Array]:
        return centre + variance / 2, np.ones_like(centre), np.full(len(centre), 0.5)


class Logit(Link):
    name = "logit"
    equation = "logit P({})"
    quantity = "the log odds of {}"
    ratio = Ratio("odds", "OR", "Ratios compare subjects with the same random effects.")
    latent_variance = np.pi**2 / 3

    def inverse(self, eta: Array) -> Array:
        return scipy.special.expit(eta)

    def slope(self, eta: Array) -> Array:
        return self.inverse(eta) * self.inverse(-eta)

    def averaged(self, centre: Array, variance: Array) -> tuple[Array, Array, Array]:
        link, by_centre, by_variance = np.empty((3, len(centre)))
        for part in blocks(len(centre), len(NODES)):
            eta = np.clip(centre[part, None] + np.sqrt(variance[part, None]) * NODES, -300, 300)
            yes, no = self.inverse(eta), self.inverse(-eta)
            p, q = yes @ WEIGHTS, no @ WEIGHTS
            link[part] = np.log(p / q)
            by_centre[part] = (yes * no) @ WEIGHTS / (p * q)
            # The mean's derivative in the variance is half the mean of the second derivative.
            by_variance[part] = (yes * no * (no - yes)) @ WEIGHTS / (2 * p * q)
        return link, by_centre, by_variance
