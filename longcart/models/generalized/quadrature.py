"""Each subject's marginal log-likelihood, with its exact score and information.

The random effects are b = Λt with t standard normal, so a variance of zero is an ordinary point. The
score is the posterior mean of the score given t. The information is the posterior mean of the
information given t, less the posterior covariance of that score (Louis's identity).

Arrays have the subjects last. Each subject's visits are padded to one length with rows of no trials.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np
import scipy

from longcart._common.arrays import Array
from longcart.models.generalized.density import AtNodes, Counts, Density


@dataclass(frozen=True)
class Parameters:
    """In orthonormal columns.

    `entries` are the rows and columns of the entries of Λ that may differ from 0.
    """

    vector: Array  # β, those entries, and the log of any dispersion parameter
    p: int
    entries: tuple[Array, Array]
    q: int

    @property
    def beta(self) -> Array:
        return self.vector[: self.p]

    @property
    def log_dispersion(self) -> float:
        has_one = len(self.vector) > self.p + len(self.entries[0])
        return float(self.vector[-1]) if has_one else 0.0

    @cached_property
    def products(self) -> tuple[Array, Array]:
        """Each parameter of η multiplies one of the columns [X, Z] by one entry of (1, t). These are
        which."""
        column = np.append(np.arange(self.p), self.p + self.entries[0])
        return column, np.append(np.zeros(self.p, dtype=int), 1 + self.entries[1])

    @cached_property
    def factor(self) -> Array:
        factor = np.zeros((self.q, self.q))
        factor[self.entries] = self.vector[self.p : self.p + len(self.entries[0])]
        return factor


@dataclass(frozen=True)
class Terms:
    """By subject."""

    loglik: Array  # (n,)
    score: Array  # (d, n)
    information: Array  # (d, d, n)


@cache
def rule(points: int, q: int) -> tuple[Array, Array]:
    """The nodes (q, K) and the logs of their weights, which are divided by the normal density."""
    nodes, weights = scipy.special.roots_hermitenorm(points)
    index = np.array(list(product(range(points), repeat=q))).T
    return nodes[index], (np.log(weights / np.sqrt(2 * np.pi)) + nodes**2 / 2)[index].sum(axis=0)


@dataclass(frozen=True)
class Posterior:
    """The nodes of some subjects' integrals, with all that was evaluated there."""

    t: Array  # (q, K, n)
    eta: Array  # (v, K, n)
    weights: Array  # (K, n) which add up to 1 for each subject
    loglik: Array  # (n,)
    density: AtNodes


class Block:
    """Some subjects' visits. It remembers their modes, from which the next search starts."""

    def __init__(
        self, density: Density, columns: Array, p: int, counts: Counts, offset: Array, constant: Array
    ) -> None:
        self.density, self.counts, self.offset, self.constant = density, counts, offset, constant
        self.columns = columns  # (p + q, v, n)
        self.x, self.z = columns[:p], columns[p:]
        self.mode = np.zeros((len(self.z), counts.y.shape[1]))

    def terms(self, at: Parameters, points: int, tolerance: float = 1e-3) -> Terms:
        """Give each subject's log-likelihood, score and information."""
        nodes = self.posterior(at, points, tolerance)
        column, scaled = at.products
        # The posterior weights times each entry of (1, t).
        weighted = nodes.weights * np.concatenate([np.ones((1, *nodes.weights.shape)), nodes.t])
        scores = np.einsum("cvn,vkn->ckn", self.columns, nodes.density.slope)[column]
        scores[at.p :] *= nodes.t[at.entries[1]]
        information = self._expected(at, nodes, weighted)
        if (dispersion := nodes.density.for_dispersion) is not None:
            mixed = np.einsum("vkn,akn->avn", dispersion.mixed, weighted)
            information = np.pad(information, ((0, 1), (0, 1), (0, 0)))
            information[-1, :-1] = information[:-1, -1] = (self.columns[column] * mixed[scaled]).sum(axis=1)
            information[-1, -1] = (nodes.weights * dispersion.curvature).sum(axis=0)
            scores = np.concatenate([scores, dispersion.slope[None]])
        if self.counts.are_large:
            self._move_with_mode(at, nodes, weighted, scores, information)
        score = np.einsum("jkn,kn->jn", scores, nodes.weights)
        scores -= score[:, None]
        return Terms(
            nodes.loglik, score, information - np.einsum("ikn,jkn->ijn", scores * nodes.weights, scores)
        )

    def posterior(self, at: Parameters, points: int, tolerance: float = 1e-3) -> Posterior:
        """Place the nodes about each subject's mode, and weigh them."""
        fixed, loading = self._predictor(at)
        root = self._find_modes(fixed, loading, at.log_dispersion, tolerance)
        standard, log_weights = rule(points, at.q)
        t = self.mode[:, None] + _solve_upper(root[..., None, :], standard[:, :, None])
        eta = fixed[:, None] + loading[0][:, None] * t[0]
        for j in range(1, at.q):
            eta += loading[j][:, None] * t[j]
        density = self.density.at_nodes(self.counts, eta, at.log_dispersion)
        logdet = sum(np.log(root[j, j]) for j in range(at.q))
        log_weights = log_weights[:, None] - logdet - 0.5 * (t * t).sum(axis=0) + density.loglik
        top = log_weights.max(axis=0)
        weights = np.exp(log_weights - top)
        total = weights.sum(axis=0)
        return Posterior(
            t, eta, weights / total, top + np.log(total) + density.common + self.constant, density
        )

    def _predictor(self, at: Parameters) -> tuple[Array, Array]:
        """η at t = 0, and its slope in t."""
        fixed = np.tensordot(at.beta, self.x, axes=1) + self.offset
        return fixed, np.tensordot(at.factor.T, self.z, axes=1)

    def _find_modes(self, fixed: Array, loading: Array, log_dispersion: float, tolerance: float) -> Array:
        """Move to the posterior modes. Returns the Cholesky factors (q, q, n) of the curvature there."""
        unit, counts = np.eye(len(loading))[:, :, None], self.counts
        for _ in range(200):
            eta = fixed + (loading * self.mode[:, None]).sum(axis=0)
            slope, curvature = self.density.derivatives(counts.y, counts.trials, eta, log_dispersion)
            root = _cholesky(unit + np.einsum("ivn,jvn->ijn", loading * curvature, loading))
            half = _solve_lower(root, (loading * slope).sum(axis=1) - self.mode)
            step = _solve_upper(root, half)
            # No step this short can overshoot, as these likelihoods' curvature changes by e^|Δη| at most.
            length = np.abs((loading * step[:, None]).sum(axis=0)).max(axis=0) + 1e-12
            self.mode = self.mode + step * (np.log1p(length) / length)
            if not (half * half).sum(axis=0).max() > tolerance:
                break
        return root

    def _expected(self, at: Parameters, nodes: Posterior, weighted: Array) -> Array:
        """The posterior mean of the information given t."""
        column, scaled = at.products
        out = np.empty((len(column), len(column), nodes.weights.shape[1]))
        for a in range(at.q + 1):
            for b in range(a + 1):
                weights = weighted[a] * nodes.t[b - 1] if b else weighted[a]
                moment = np.einsum("vkn,kn->vn", nodes.density.curvature, weights)
                rows, cols = np.flatnonzero(scaled == a), np.flatnonzero(scaled == b)
                part = np.einsum(
                    "ivn,jvn->ijn", self.columns[column[rows]] * moment, self.columns[column[cols]]
                )
                out[rows[:, None], cols] = part
                out[cols[:, None], rows] = part.swapaxes(0, 1)
        return out

    def _move_with_mode(
        self, at: Parameters, nodes: Posterior, weighted: Array, scores: Array, information: Array
    ) -> None:
        """Change the scores and the information given t, in place, to those of a t that follows its mode.

        With large counts, Louis's two terms are huge and nearly equal. The identity holds however t moves
        with the parameters, and this choice takes the huge part out of both before they are summed.
        """
        column, scaled = at.products
        loading, density = self._predictor(at)[1], nodes.density
        in_t = np.einsum("avn,vkn->akn", loading, density.slope) - nodes.t
        moments = np.einsum("vkn,akn->avn", density.curvature, weighted)
        curvature = np.eye(at.q) + np.einsum("avn,bvn->nab", loading * moments[0], loading)
        coupling = np.einsum("avn,jvn->naj", loading, self.columns[column] * moments[scaled])
        direct = np.einsum("jvn,vkn,kn->nj", self.z[at.entries[0]], density.slope, nodes.weights)
        coupling[:, at.entries[1], at.p + np.arange(len(at.entries[1]))] -= direct
        if density.for_dispersion is not None:
            mixed = np.einsum("avn,vkn,kn->na", loading, density.for_dispersion.mixed, nodes.weights)
            coupling = np.concatenate([coupling, mixed[:, :, None]], axis=2)
        shift = np.linalg.solve(curvature, coupling)
        scores -= np.einsum("naj,akn->jkn", shift, in_t)
        information -= np.einsum("nai,naj->ijn", coupling, shift)


def _cholesky(matrix: Array) -> Array:
    root = np.zeros_like(matrix)
    for j in range(len(matrix)):
        rest = matrix[j:, j] - (root[j:, :j] * root[j, :j]).sum(axis=1) if j else matrix[:, 0]
        root[j:, j] = rest / np.sqrt(np.maximum(rest[0], 1.0))  # The prior alone gives each pivot 1.
    return root


def _solve_lower(root: Array, right: Array) -> Array:
    rows: list[Array] = []
    for j in range(len(root)):
        rows.append((right[j] - sum(root[j, k] * rows[k] for k in range(j))) / root[j, j])
    return np.array(rows)


def _solve_upper(root: Array, right: Array) -> Array:
    """With the transpose of a lower factor."""
    return _solve_lower(root[::-1, ::-1].swapaxes(0, 1), right[::-1])[::-1]
