"""Each subject's marginal log-likelihood, with its exact score and information.

The random effects are b = Λt with t standard normal, so a variance of zero is an ordinary point. The
score is the posterior mean of the score given t. The information is the posterior mean of the
information given t, less the posterior covariance of that score (Louis's identity).

Shapes are for n subjects, v visits, K nodes, q random effects and d parameters. Each subject's visits are
padded to one length with rows of no trials.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import scipy

from longcart._common.arrays import Array
from longcart.models.generalized.density import AtNodes, Counts, Density
from longcart.models.generalized.parameters import Parameters

# A mode is found once the squared length of a Newton step, in posterior SDs, is below a tolerance.
NEAR_MODE = 1e-3  # Enough to centre the nodes by.
AT_MODE = 1e-16  # For a mode that is itself reported.
MAX_MODE_STEPS = 200


@dataclass(frozen=True)
class SubjectTerms:
    """Each subject's marginal log-likelihood, with its score and information."""

    loglik: Array  # (n,)
    score: Array  # (d, n)
    information: Array  # (d, d, n)


@cache
def rule(points: int, q: int) -> tuple[Array, Array]:
    """Give the Gauss–Hermite nodes (q, K), and the logs (K,) of their weights over the normal density."""
    nodes, weights = scipy.special.roots_hermitenorm(points)
    log_weights = np.log(weights / np.sqrt(2 * np.pi)) + nodes**2 / 2
    grid = np.array(list(product(range(points), repeat=q))).T
    return nodes[grid], log_weights[grid].sum(axis=0)


@dataclass(frozen=True)
class Posterior:
    """The nodes of some subjects' integrals, with all that was evaluated there."""

    t: Array  # (q, K, n)
    eta: Array  # (v, K, n)
    weights: Array  # (K, n) which add up to 1 for each subject
    loglik: Array  # (n,)
    density: AtNodes


@dataclass
class Block:
    """Some subjects' visits. It remembers their modes, from which the next search starts."""

    density: Density
    columns: Array  # (p + q, v, n) those of X and then of Z
    p: int
    counts: Counts
    offset: Array  # (v, n)
    constant: Array  # (n,) the part of the log-likelihood that no parameter changes
    mode: Array  # (q, n) of t

    @property
    def x(self) -> Array:
        return self.columns[: self.p]

    @property
    def z(self) -> Array:
        return self.columns[self.p :]

    def terms(self, at: Parameters, points: int, tolerance: float = NEAR_MODE) -> SubjectTerms:
        """Give each subject's log-likelihood, score and information."""
        nodes = self.posterior(at, points, tolerance)
        # The posterior weights times each entry of (1, t).
        weighted = nodes.weights * np.concatenate([np.ones((1, *nodes.weights.shape)), nodes.t])
        scores = self._scores_given_t(at, nodes)
        information = self._mean_information(at, nodes, weighted)
        if self.counts.are_large:
            self._move_with_mode(at, nodes, weighted, scores, information)
        score = np.einsum("jkn,kn->jn", scores, nodes.weights)
        scores -= score[:, None]
        covariance = np.einsum("ikn,jkn->ijn", scores * nodes.weights, scores)
        return SubjectTerms(nodes.loglik, score, information - covariance)

    def posterior(self, at: Parameters, points: int, tolerance: float = NEAR_MODE) -> Posterior:
        """Place the nodes about each subject's mode, and weigh them."""
        root = self.find_modes(at, tolerance)
        standard, log_weights = rule(points, at.q)
        t = self.mode[:, None] + _solve_upper(root[..., None, :], standard[:, :, None])
        loading = self._loading(at)
        eta = self._fixed(at)[:, None] + loading[0][:, None] * t[0]
        for j in range(1, at.q):
            eta += loading[j][:, None] * t[j]
        density = self.density.at_nodes(self.counts, eta, at.log_dispersion)

        logdet = sum(np.log(root[j, j]) for j in range(at.q))
        log_weights = log_weights[:, None] - logdet - 0.5 * (t * t).sum(axis=0) + density.loglik
        top = log_weights.max(axis=0)
        weights = np.exp(log_weights - top)
        total = weights.sum(axis=0)
        loglik = top + np.log(total) + density.common + self.constant
        return Posterior(t, eta, weights / total, loglik, density)

    def find_modes(self, at: Parameters, tolerance: float) -> Array:
        """Move to the posterior modes, and give the Cholesky factors (q, q, n) of the curvature there."""
        fixed = self._fixed(at)
        loading = self._loading(at)
        prior = np.eye(at.q)[:, :, None]
        counts = self.counts
        for _ in range(MAX_MODE_STEPS):
            eta = fixed + (loading * self.mode[:, None]).sum(axis=0)
            slope, curvature = self.density.derivatives(counts.y, counts.trials, eta, at.log_dispersion)
            root = _cholesky(prior + np.einsum("ivn,jvn->ijn", loading * curvature, loading))
            standard_step = _solve_lower(root, (loading * slope).sum(axis=1) - self.mode)
            step = _solve_upper(root, standard_step)
            # No step this short can overshoot, as these likelihoods' curvature changes by e^|Δη| at most.
            length = np.abs((loading * step[:, None]).sum(axis=0)).max(axis=0) + 1e-12
            self.mode = self.mode + step * (np.log1p(length) / length)
            if not (standard_step**2).sum(axis=0).max() > tolerance:  # NaN ends the search too.
                break
        return root

    def _fixed(self, at: Parameters) -> Array:
        """η at t = 0, as (v, n)."""
        return np.tensordot(at.beta, self.x, axes=1) + self.offset

    def _loading(self, at: Parameters) -> Array:
        """The slope of η in t, as (q, v, n)."""
        return np.tensordot(at.factor.T, self.z, axes=1)

    def _scores_given_t(self, at: Parameters, nodes: Posterior) -> Array:
        """The score at each node, as (d, K, n)."""
        scores = np.einsum("cvn,vkn->ckn", self.columns, nodes.density.slope)[at.column]
        scores[at.in_factor] *= nodes.t[at.cols]
        dispersion = nodes.density.for_dispersion
        if dispersion is None:
            return scores
        return np.concatenate([scores, dispersion.slope[None]])

    def _mean_information(self, at: Parameters, nodes: Posterior, weighted: Array) -> Array:
        """The posterior mean of the information given t, as (d, d, n)."""
        d = len(at.vector)
        out = np.empty((d, d, nodes.weights.shape[1]))
        columns = self.columns[at.column]
        # One part for each pair of entries of (1, t), and the parameters that multiply them.
        for a in range(at.q + 1):
            for b in range(a + 1):
                weights = weighted[a] * nodes.t[b - 1] if b else weighted[a]
                moment = np.einsum("vkn,kn->vn", nodes.density.curvature, weights)
                rows = np.flatnonzero(at.multiplier == a)
                cols = np.flatnonzero(at.multiplier == b)
                part = np.einsum("ivn,jvn->ijn", columns[rows] * moment, columns[cols])
                out[rows[:, None], cols] = part
                out[cols[:, None], rows] = part.swapaxes(0, 1)
        dispersion = nodes.density.for_dispersion
        if dispersion is not None:
            mixed = np.einsum("vkn,akn->avn", dispersion.mixed, weighted)
            out[-1, :-1] = out[:-1, -1] = (columns * mixed[at.multiplier]).sum(axis=1)
            out[-1, -1] = (nodes.weights * dispersion.curvature).sum(axis=0)
        return out

    def _move_with_mode(
        self, at: Parameters, nodes: Posterior, weighted: Array, scores: Array, information: Array
    ) -> None:
        """Change the scores and the information given t, in place, to those of a t that follows its mode.

        With large counts, Louis's two terms are huge and nearly equal. The identity holds however t moves
        with the parameters, and this choice takes the huge part out of both before they are summed.
        """
        loading = self._loading(at)
        density = nodes.density
        slope_in_t = np.einsum("avn,vkn->akn", loading, density.slope) - nodes.t
        moments = np.einsum("vkn,akn->avn", density.curvature, weighted)
        curvature_in_t = np.eye(at.q) + np.einsum("avn,bvn->nab", loading * moments[0], loading)

        # Minus the second derivative in t and each parameter, as (n, q, d).
        coupling = np.einsum("avn,jvn->naj", loading, self.columns[at.column] * moments[at.multiplier])
        through_loading = np.einsum("jvn,vkn,kn->nj", self.z[at.rows], density.slope, nodes.weights)
        coupling[:, at.cols, at.p + np.arange(len(at.cols))] -= through_loading
        if density.for_dispersion is not None:
            mixed = np.einsum("avn,vkn,kn->na", loading, density.for_dispersion.mixed, nodes.weights)
            coupling = np.concatenate([coupling, mixed[:, :, None]], axis=2)

        shift = np.linalg.solve(curvature_in_t, coupling)
        scores -= np.einsum("naj,akn->jkn", shift, slope_in_t)
        information -= np.einsum("nai,naj->ijn", coupling, shift)


def _cholesky(matrix: Array) -> Array:
    """Give the lower factor L of each subject's posterior curvature, as (q, q, n)."""
    root = np.zeros_like(matrix)
    for j in range(len(matrix)):
        rest = matrix[j:, j]
        if j > 0:
            rest = rest - (root[j:, :j] * root[j, :j]).sum(axis=1)
        root[j:, j] = rest / np.sqrt(np.maximum(rest[0], 1.0))  # The prior alone gives each pivot 1.
    return root


def _solve_lower(root: Array, right: Array) -> Array:
    """Solve Lx = `right` for each subject's lower factor L."""
    rows: list[Array] = []
    for j in range(len(root)):
        known = sum(root[j, k] * rows[k] for k in range(j))
        rows.append((right[j] - known) / root[j, j])
    return np.array(rows)


def _solve_upper(root: Array, right: Array) -> Array:
    """Solve Lᵀx = `right` for each subject's lower factor L. In reverse order, Lᵀ is lower too."""
    return _solve_lower(root[::-1, ::-1].swapaxes(0, 1), right[::-1])[::-1]
