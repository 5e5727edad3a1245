"""The covariance of a subject's errors as a function of its parameters θ, with two derivatives.

A row's position is the number of its visit, or for `sp_exp` its time. All structures but `us` are a
correlation that depends on the distance between positions, scaled by one SD or by one for each visit.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array
from longcart._common.linalg import triangle


@dataclass(frozen=True)
class Expansion:
    """G matrices V of m rows each, and their derivatives in r parameters."""

    value: Array  # (G, m, m)
    first: Array  # (r, G, m, m)
    bend: Callable[[Array], Array]  # From (G, m, m) weights to Σ weights · ∂²V/∂θ∂θᵀ, which is (r, r).


# A visit has no variance of its own once the earlier ones explain all but this share of it. A matrix that is
# linear in its covariances loses twice as many digits as one that is positive by its form.
LEAST_SHARE, LEAST_SHARE_IF_LINEAR = 1e-11, 1e-5


class Structure(ABC):
    """A family of covariance matrices."""

    @property
    @abstractmethod
    def least_share(self) -> float:
        """The share of a visit's variance below which a search has reached a singular matrix."""

    @property
    @abstractmethod
    def n_params(self) -> int: ...

    @abstractmethod
    def value(self, theta: Array, positions: Array) -> Array:
        """Give the (G, m, m) matrices at (G, m) positions."""

    @abstractmethod
    def expand(self, theta: Array, positions: Array) -> Expansion:
        """Give those matrices with their derivatives."""

    @abstractmethod
    def start(self, variances: Array, rho: float) -> Array:
        """Give a θ with about these variances by visit, and the correlation `rho` at a distance of 1."""

    @abstractmethod
    def rescaled(self, theta: Array, factor: float) -> Array:
        """Give the θ whose matrices are `factor` times as large."""

    @abstractmethod
    def longest_step(self, theta: Array) -> Array:
        """Give how far each parameter may move in one step of a search."""


@dataclass(frozen=True)
class Unstructured(Structure):
    """θ holds the variances and covariances themselves, in which scoring is all but exact."""

    n_visits: int

    @property
    def least_share(self) -> float:
        return LEAST_SHARE_IF_LINEAR

    @property
    def n_params(self) -> int:
        return self.n_visits * (self.n_visits + 1) // 2

    def value(self, theta: Array, positions: Array) -> Array:
        return theta[self._entries(positions)]

    def expand(self, theta: Array, positions: Array) -> Expansion:
        entries, r = self._entries(positions), self.n_params
        first = (entries == np.arange(r)[:, None, None, None]).astype(float)
        return Expansion(theta[entries], first, lambda weights: np.zeros((r, r)))

    def start(self, variances: Array, rho: float) -> Array:
        rows, cols, _ = triangle(self.n_visits)
        return np.sqrt(variances[rows] * variances[cols]) * rho ** np.sqrt(cols - rows)

    def rescaled(self, theta: Array, factor: float) -> Array:
        return theta * factor

    def longest_step(self, theta: Array) -> Array:
        return np.full(len(theta), np.inf)

    def _entries(self, positions: Array) -> Array:
        return triangle(self.n_visits)[2][positions[:, :, None], positions[:, None, :]]


class Correlation(ABC):
    """The correlation of two errors as a function of their distance, with parameters φ."""

    n_params: int = 1
    least_share: float = LEAST_SHARE

    @abstractmethod
    def at(self, phi: Array, distance: Array) -> tuple[Array, Array, Array]:
        """Give the correlations, and for each parameter their first and second derivatives.

        No correlation here has a mixed second derivative.
        """

    @abstractmethod
    def start(self, rho: float) -> Array:
        """Give a φ with the correlation `rho` at a distance of 1."""


class Uncorrelated(Correlation):
    """No correlation at all."""

    n_params = 0

    def at(self, phi: Array, distance: Array) -> tuple[Array, Array, Array]:
        none = np.empty((0, *distance.shape))
        return (distance == 0).astype(float), none, none

    def start(self, rho: float) -> Array:
        return np.empty(0)


@dataclass(frozen=True)
class Exchangeable(Correlation):
    """ρ at any distance. With ρ = 1 − M / (exp φ + M − 1), the matrix of all M visits stays positive."""

    n_visits: int

    def at(self, phi: Array, distance: Array) -> tuple[Array, Array, Array]:
        growth, apart = np.exp(phi[0]), distance > 0
        total = growth + self.n_visits - 1
        slope = self.n_visits * growth / total**2
        curve = slope * (1 - 2 * growth / total)
        return 1 - apart * self.n_visits / total, slope * apart[None], curve * apart[None]

    def start(self, rho: float) -> Array:
        return np.log([1 + self.n_visits * rho / (1 - rho)])


class Autoregressive(Correlation):
    """ρ to the power of a whole distance, with ρ = tanh φ."""

    def at(self, phi: Array, distance: Array) -> tuple[Array, Array, Array]:
        rho, rho_slope = np.tanh(phi[0]), np.cosh(phi[0]) ** -2
        lag = np.arange(distance.max() + 1)
        by_rho = lag * rho ** (lag - 1).clip(0)
        by_rho_twice = lag * (lag - 1) * rho ** (lag - 2).clip(0)
        slope = by_rho * rho_slope
        curve = by_rho_twice * rho_slope**2 - 2 * rho * slope
        return (rho**lag)[distance], slope[distance][None], curve[distance][None]

    def start(self, rho: float) -> Array:
        return np.arctanh([rho])


class Banded(Correlation):
    """A correlation of its own at each whole distance, which is φ itself."""

    least_share = LEAST_SHARE_IF_LINEAR

    def __init__(self, n_visits: int) -> None:
        self.n_params = n_visits - 1

    def at(self, phi: Array, distance: Array) -> tuple[Array, Array, Array]:
        slopes = np.eye(self.n_params + 1)[1:, distance]
        return np.append(1.0, phi)[distance], slopes, np.zeros_like(slopes)

    def start(self, rho: float) -> Array:
        return rho ** np.sqrt(np.arange(1, self.n_params + 1))


class Exponential(Correlation):
    """exp(−distance · decay) at any distance, with decay = exp φ."""

    def at(self, phi: Array, distance: Array) -> tuple[Array, Array, Array]:
        exponent = np.minimum(distance * np.exp(phi[0]), 300.0)  # Beyond that, products would underflow.
        correlation = np.exp(-exponent)
        slope = -exponent * correlation
        return correlation, slope[None], (slope * (1 - exponent))[None]

    def start(self, rho: float) -> Array:
        return np.log([-np.log(rho)])


@dataclass(frozen=True)
class Scaled(Structure):
    """V[j, k] = sd[j] · sd[k] · correlation. θ holds the logs of the variances, and then φ."""

    correlation: Correlation
    n_variances: int = 1  # One for all visits, or one for each.

    @property
    def least_share(self) -> float:
        return self.correlation.least_share

    @property
    def n_params(self) -> int:
        return self.n_variances + self.correlation.n_params

    def value(self, theta: Array, positions: Array) -> Array:
        phi = theta[self.n_variances :]
        return self._scale(theta, positions) * self.correlation.at(phi, _distances(positions))[0]

    def expand(self, theta: Array, positions: Array) -> Expansion:
        phi = theta[self.n_variances :]
        shares, scale = self._shares(positions), self._scale(theta, positions)
        correlation, slopes, curves = self.correlation.at(phi, _distances(positions))
        value = scale * correlation
        first = np.concatenate([shares * value, scale * slopes])

        def bend(weights: Array) -> Array:
            h, out = self.n_variances, np.zeros((len(theta), len(theta)))
            out[:h] = (shares * weights).reshape(h, -1) @ first.reshape(len(first), -1).T
            out[h:, :h] = out[:h, h:].T
            out[h:, h:] = np.diag((curves * (scale * weights)).sum(axis=(1, 2, 3)))
            return out

        return Expansion(value, first, bend)

    def start(self, variances: Array, rho: float) -> Array:
        if self.n_variances == 1:
            variances = variances.mean(keepdims=True)
        return np.concatenate([np.log(variances), self.correlation.start(rho)])

    def rescaled(self, theta: Array, factor: float) -> Array:
        return theta + np.log(factor) * (np.arange(len(theta)) < self.n_variances)

    def longest_step(self, theta: Array) -> Array:
        return np.full(len(theta), 2.0)

    def _scale(self, theta: Array, positions: Array) -> Array:
        """sd[j] · sd[k], which broadcasts to (G, m, m)."""
        if self.n_variances == 1:
            return np.exp(theta[:1])
        halves = 0.5 * theta[positions]
        return np.exp(halves[:, :, None] + halves[:, None, :])

    def _shares(self, positions: Array) -> Array:
        """Each log variance's share in log(sd[j] · sd[k]), which broadcasts to (variances, G, m, m)."""
        if self.n_variances == 1:
            return np.ones((1, 1, 1, 1))
        is_own = positions == np.arange(self.n_variances)[:, None, None]
        return 0.5 * is_own[..., :, None] + 0.5 * is_own[..., None, :]


def _distances(positions: Array) -> Array:
    return np.abs(positions[:, :, None] - positions[:, None, :])


# Each structure that a formula can name, given the number of visits.
STRUCTURES: dict[str, Callable[[int], Structure]] = {
    "us": Unstructured,
    "cs": lambda visits: Scaled(Exchangeable(visits)),
    "csh": lambda visits: Scaled(Exchangeable(visits), visits),
    "ar1": lambda visits: Scaled(Autoregressive()),
    "ar1h": lambda visits: Scaled(Autoregressive(), visits),
    "toep": lambda visits: Scaled(Banded(visits)),
    "toeph": lambda visits: Scaled(Banded(visits), visits),
    "sp_exp": lambda visits: Scaled(Exponential()),
}
