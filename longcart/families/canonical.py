"""The densities whose log is y·η − size·K(η): the binomial, the Poisson and the negative binomial."""

from abc import abstractmethod

import numpy as np
import scipy

from longcart._common.arrays import Array
from longcart.models.generalized.density import AtNodes, Counts, Density, Dispersion, ForDispersion

LARGEST_LOG_ODDS = 300.0
LARGEST_LOG_RATE = 60.0
POISSON_SIZE = 1e5  # With this θ, or this many times a large mean count, a negative binomial is a Poisson.
SMALL_COUNT = 20


class Canonical(Density):
    """A density with `trials` as its size, for a cumulant function K."""

    @abstractmethod
    def moments(self, eta: Array) -> tuple[Array, Array, Array]:
        """Give K and its two derivatives. `eta` is cut off in place where it would overflow."""

    @abstractmethod
    def rise(self, mean: Array, step: Array) -> Array:
        """Give K(η + step) − K(η), to full precision, from K'(η)."""

    def derivatives(self, y: Array, trials: Array, eta: Array, log_dispersion: float) -> tuple[Array, Array]:
        _, mean, variance = self.moments(eta.copy())
        return y - trials * mean, trials * variance

    def at_nodes(self, counts: Counts, eta: Array, log_dispersion: float) -> AtNodes:
        cumulant, mean, variance = self.moments(eta)
        loglik, common = self._loglik(counts, counts.trials, eta, cumulant, mean)
        size = counts.trials[:, None]
        return AtNodes(loglik, common, slope=counts.y[:, None] - size * mean, curvature=size * variance)

    def _loglik(
        self, counts: Counts, size: Array, eta: Array, cumulant: Array, mean: Array
    ) -> tuple[Array, Array | float]:
        """Each subject's sum at each node, and a part of it that is the same at all the nodes."""
        common: Array | float = 0.0
        if counts.are_large:  # The nodes' weights keep their digits if the middle node is set apart.
            k = eta.shape[1] // 2
            common = (counts.y * eta[:, k] - size * cumulant[:, k]).sum(axis=0)
            eta = eta - eta[:, k, None]
            cumulant = self.rise(mean[:, k, None], eta)
        loglik = np.einsum("vn,vkn->kn", counts.y, eta) - np.einsum("vn,vkn->kn", size, cumulant)
        return loglik, common


class Logistic(Canonical):
    """The binomial density, with the logit link."""

    first_sd = 1.0

    def moments(self, eta: Array) -> tuple[Array, Array, Array]:
        odds = np.exp(np.minimum(eta, LARGEST_LOG_ODDS, out=eta))
        total = 1.0 + odds
        mean = odds / total
        return np.log(total), mean, mean / total

    def rise(self, mean: Array, step: Array) -> Array:
        return np.log1p(mean * np.expm1(step))

    def constant(self, y: Array, trials: Array) -> Array:
        log_gamma = scipy.special.gammaln
        return log_gamma(trials + 1) - log_gamma(trials - y + 1) - log_gamma(y + 1)

    def non_events(self, y: Array, trials: Array) -> Array:
        return trials - y

    def first_predictor(self, y: Array, trials: Array) -> Array:
        return np.log(y + 0.5) - np.log(trials - y + 0.5)


class LogLinear(Canonical):
    """The Poisson density, with the log link."""

    first_sd = 0.6

    def moments(self, eta: Array) -> tuple[Array, Array, Array]:
        rate = np.exp(np.minimum(eta, LARGEST_LOG_RATE, out=eta))
        return rate, rate, rate

    def rise(self, mean: Array, step: Array) -> Array:
        return mean * np.expm1(step)

    def constant(self, y: Array, trials: Array) -> Array:
        return -scipy.special.gammaln(y + 1)

    def non_events(self, y: Array, trials: Array) -> Array:
        return trials

    def first_predictor(self, y: Array, trials: Array) -> Array:
        return np.log(y + 0.5)


class Overdispersed(LogLinear):
    """The negative binomial density of size θ, with the log link.

    It is a binomial density in η − log θ, with y + θ trials.
    """

    def dispersion(self, y: Array) -> Dispersion:
        mean = float(y.mean())
        largest = POISSON_SIZE * mean if mean > SMALL_COUNT else POISSON_SIZE
        return Dispersion(first=1.0, largest_start=4.0, largest=float(np.log(largest)))

    def moments(self, eta: Array) -> tuple[Array, Array, Array]:
        odds = np.exp(np.minimum(eta, LARGEST_LOG_ODDS, out=eta))
        total = 1.0 + odds
        mean = odds / total
        return np.log1p(odds), mean, mean / total

    def rise(self, mean: Array, step: Array) -> Array:
        return np.log1p(mean * np.expm1(step))

    def derivatives(self, y: Array, trials: Array, eta: Array, log_dispersion: float) -> tuple[Array, Array]:
        return super().derivatives(y, y + np.exp(log_dispersion) * trials, eta - log_dispersion, 0.0)

    def at_nodes(self, counts: Counts, eta: Array, log_dispersion: float) -> AtNodes:
        theta = np.exp(log_dispersion)
        eta = eta - log_dispersion
        size = counts.y + theta * counts.trials
        cumulant, mean, variance = self.moments(eta)
        loglik, common = self._loglik(counts, size, eta, cumulant, mean)
        slope = counts.y[:, None] - size[:, None] * mean
        curvature = size[:, None] * variance

        # The derivatives in log θ. It enters through log Γ(θ + y) − log Γ(θ), the size and η − log θ.
        values, places = counts.distinct
        gamma, first, second = _gamma_steps(theta, values)[:, places].sum(axis=1)
        weight = theta * counts.trials[:, None]
        mixed = curvature - weight * mean
        own = theta * first - (weight * cumulant).sum(axis=0)
        in_size = ForDispersion(
            slope=own - slope.sum(axis=0),
            curvature=-(own + theta**2 * second + (weight * mean - mixed).sum(axis=0)),
            mixed=-mixed,
        )
        return AtNodes(loglik, common + gamma, slope, curvature, in_size)


def _gamma_steps(size: float, counts: Array) -> Array:
    """How much log Γ and its first two derivatives rise from θ to θ + y: (3, counts).

    For a large θ, the plain differences would lose their digits, and Stirling's series is exact.
    """
    special = scipy.special
    end = size + counts
    if size < 1e3:
        functions = (special.gammaln, special.digamma, lambda x: special.zeta(2, x))
        return np.array([function(end) - function(size) for function in functions])
    growth = np.log1p(counts / size)

    def power(k: int) -> Array:
        """(θ + y)⁻ᵏ − θ⁻ᵏ."""
        return np.expm1(-k * growth) / size**k

    return np.array(
        [
            (end - 0.5) * growth + counts * (np.log(size) - 1) + power(1) / 12 - power(3) / 360,
            growth - power(1) / 2 - power(2) / 12 + power(4) / 120,
            power(1) + power(2) / 2 + power(3) / 6 - power(5) / 30,
        ]
    )
