"""Adaptive Gauss–Hermite quadrature over each subject's random effects.

The random effects are b = Λt with t standard normal, so a variance of zero is an ordinary point. With LLᵀ the
curvature of the log-posterior at its mode, the rule's node u moves to t = mode + L⁻ᵀu.

Shapes are for n subjects, v visits, K nodes and q random effects. Each subject's visits are padded to one
length with rows of no trials.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from itertools import product

import numpy as np
import scipy

from longcart._common import arrays
from longcart._common.arrays import Array
from longcart.models.generalized.density import AtNodes, Counts, Density
from longcart.models.generalized.matrices import (
    cholesky,
    multiply,
    multiply_by_common,
    solve_lower,
    solve_upper,
)
from longcart.models.generalized.parameters import Parameters

# A mode is found once the squared length of a Newton step, in posterior SDs, is below a tolerance.
NEAR_MODE = 1e-3  # Enough to centre the nodes by.
AT_MODE = 1e-16  # For a mode that is itself reported.
MAX_MODE_STEPS = 200
STRIP_SHARE = 4  # Many arrays over the nodes are in use at once, so each is this many times below the usual.


@cache
def rule(points: int, q: int) -> tuple[Array, Array]:
    """Give (1, u) at the Gauss–Hermite nodes u, as (1 + q, K), and the logs of the weights over φ(u)."""
    nodes, weights = scipy.special.roots_hermitenorm(points)
    log_weights = np.log(weights / np.sqrt(2 * np.pi)) + nodes**2 / 2
    grid = np.array(list(product(range(points), repeat=q))).T
    return np.vstack([np.ones(points**q), nodes[grid]]), log_weights[grid].sum(axis=0)


@dataclass(frozen=True)
class Strip:
    """A few of a Block's subjects, whose numbers at all the nodes fit in the processor's cache."""

    subjects: slice
    visits: slice  # Without the padding that all these subjects have.
    counts: Counts

    def of(self, values: Array) -> Array:
        """Give a view of this strip's part of a Block's (..., v, n) values."""
        return values[..., self.visits, self.subjects]


@dataclass(frozen=True)
class Posterior:
    """The nodes of the integrals of a strip's subjects, with all that was evaluated there."""

    strip: Strip
    multipliers: Array  # (1 + q, K, n) the entries of (1, t)
    eta: Array  # (v, K, n)
    weights: Array  # (K, n) which add up to 1 for each subject
    loglik: Array  # (n,)
    density: AtNodes

    @property
    def t(self) -> Array:
        return self.multipliers[1:]

    def mean(self, values: Array) -> Array:
        """Average (j, K, n) values over the posterior, to (j, n)."""
        return np.einsum("jkn,kn->jn", values, self.weights)

    def mean_products(self, left: Array, right: Array) -> Array:
        """Average the products of (i, K, n) and (j, K, n) values over the posterior, to (i, j, n)."""
        return multiply(left, (right * self.weights).swapaxes(0, 1))


@dataclass
class Block:
    """The visits of some subjects, of whom those with most come first.

    It remembers their modes, from which the next search starts.
    """

    density: Density
    columns: Array  # (p + q, v, n) those of X and then of Z
    p: int
    counts: Counts
    offset: Array  # (v, n)
    constant: Array  # (n,) the part of the log-likelihood that no parameter changes
    n_obs: Array  # (n,)
    mode: Array  # (q, n) of t
    _strips: dict[int, list[Strip]] = field(default_factory=dict)  # For the latest number of nodes.

    @property
    def x(self) -> Array:
        return self.columns[: self.p]

    @property
    def z(self) -> Array:
        return self.columns[self.p :]

    def posteriors(self, at: Parameters, points: int, tolerance: float = NEAR_MODE) -> Iterator[Posterior]:
        """Place the nodes about each subject's mode and weigh them, one strip of subjects at a time."""
        root = self.find_modes(at, tolerance)
        standard, rule_weights = rule(points, at.q)
        constant = self.constant - np.log(np.diagonal(root)).sum(axis=1)  # dt = du / |L|

        # Both (1, t) and η are linear in (1, u), which all subjects share.
        to_multipliers = np.zeros((1 + at.q, 1 + at.q, len(self.n_obs)))
        to_multipliers[0, 0] = 1.0
        to_multipliers[1:, 0] = self.mode
        to_multipliers[1:, 1:] = solve_upper(root, np.eye(at.q)[:, :, None])
        to_eta = np.einsum("avn,abn->bvn", at.loading(self.z), to_multipliers[1:])
        to_eta[0] += self._fixed(at)

        for strip in self._strips_for(points**at.q):
            multipliers = multiply_by_common(to_multipliers[:, :, strip.subjects], standard)
            eta = multiply_by_common(strip.of(to_eta).swapaxes(0, 1), standard)
            density = self.density.at_nodes(strip.counts, eta, at.log_dispersion)
            log_prior = -0.5 * np.einsum("akn,akn->kn", multipliers[1:], multipliers[1:])
            log_weights = density.loglik + log_prior + rule_weights[:, None]
            top = log_weights.max(axis=0)
            weights = np.exp(log_weights - top)
            total = weights.sum(axis=0)
            loglik = top + np.log(total) + density.common + constant[strip.subjects]
            yield Posterior(strip, multipliers, eta, weights / total, loglik, density)

    def find_modes(self, at: Parameters, tolerance: float) -> Array:
        """Move to the posterior modes, and give the Cholesky factors (q, q, n) of the curvature there."""
        fixed = self._fixed(at)
        loading = at.loading(self.z)
        prior = np.eye(at.q)[:, :, None]
        counts = self.counts
        for _ in range(MAX_MODE_STEPS):
            eta = fixed + np.einsum("ivn,in->vn", loading, self.mode)
            slope, curvature = self.density.derivatives(counts.y, counts.trials, eta, at.log_dispersion)
            root = cholesky(prior + np.einsum("ivn,jvn->ijn", loading * curvature, loading))
            standard_step = solve_lower(root, np.einsum("ivn,vn->in", loading, slope) - self.mode)
            step = solve_upper(root, standard_step)
            # No step this short can overshoot, as these likelihoods' curvature changes by e^|Δη| at most.
            length = np.abs(np.einsum("ivn,in->vn", loading, step)).max(axis=0) + 1e-12
            self.mode = self.mode + step * (np.log1p(length) / length)
            if not (standard_step**2).sum(axis=0).max() > tolerance:  # NaN ends the search too.
                break
        return root

    def _fixed(self, at: Parameters) -> Array:
        """η at t = 0, as (v, n)."""
        return np.einsum("j,jvn->vn", at.beta, self.x) + self.offset

    def _strips_for(self, nodes: int) -> list[Strip]:
        """Cut the block into strips for this many nodes."""
        if nodes not in self._strips:
            strips = []
            for subjects in runs(self.n_obs, len(self.columns), STRIP_SHARE * nodes):
                visits = slice(max(self.n_obs[subjects.start], 1))
                counts = Counts(self.counts.y[visits, subjects], self.counts.trials[visits, subjects])
                strips.append(Strip(subjects, visits, counts))
            self._strips = {nodes: strips}
        return self._strips[nodes]


def runs(n_obs: Array, n_columns: int, per_row: int) -> Iterator[slice]:
    """Cut subjects with falling `n_obs` into runs of about BLOCK numbers, at `per_row` for a padded row."""
    start = 0
    while start < len(n_obs):
        rows = max(n_obs[start], n_columns // 2, 1)  # Many columns take room as many visits do.
        stop = start + max(arrays.BLOCK // (per_row * rows), 1)
        yield slice(start, stop)
        start = stop
