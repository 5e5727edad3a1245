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
from longcart._common.kinds import NEGBINOMIAL, POISSON

LARGEST_ETA = 300.0
LARGE_COUNT = 1e4


@dataclass(frozen=True)
class Parameters:
    """In orthonormal columns.

    `entries` are the rows and columns of the entries of Λ that may differ from 0.
    """

    vector: Array  # β, those entries, and for a negative binomial log θ
    p: int
    entries: tuple[Array, Array]
    q: int

    @property
    def beta(self) -> Array:
        return self.vector[: self.p]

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


class Block:
    """Some subjects' visits. It remembers their modes, from which the next search starts."""

    def __init__(
        self, family: str, columns: Array, p: int, y: Array, trials: Array, offset: Array, constant: Array
    ) -> None:
        self.family, self.columns, self.x, self.z = family, columns, columns[:p], columns[p:]  # (·, v, n)
        self.y, self.trials, self.offset, self.constant = y, trials, offset, constant
        self.mode = np.zeros((len(self.z), y.shape[1]))

    @cached_property
    def _has_large_counts(self) -> bool:
        return bool(self.y.max() > LARGE_COUNT)

    def terms(self, at: Parameters, points: int, tolerance: float = 1e-3) -> Terms:
        t, eta, log_weights = self._nodes(at, points, tolerance)
        size = self._size(at)[:, None]
        cumulant, mean, variance = self._moments(eta)
        posterior, loglik = self._weigh(log_weights, eta, size[:, 0], cumulant)

        # Parameter j multiplies the column `column[j]` by the entry `scaled[j]` of (1, t).
        column = np.append(np.arange(at.p), at.p + at.entries[0])
        scaled = np.append(np.zeros(at.p, dtype=int), 1 + at.entries[1])
        multipliers = np.concatenate([np.ones((1, *t.shape[1:])), t])
        residual, variance = self.y[:, None] - size * mean, size * variance
        scores = np.einsum("cvn,vkn->ckn", self.columns, residual)[column]
        scores[at.p :] *= t[at.entries[1]]
        information = self._expected(variance, posterior, multipliers, column, scaled)
        mixed = None
        if self.family == NEGBINOMIAL:
            gamma, by_size, curve, mixed = self._dispersion(at, cumulant, mean, residual, variance)
            across = np.einsum("vkn,akn->avn", mixed, posterior * multipliers)
            information = np.pad(information, ((0, 1), (0, 1), (0, 0)))
            information[-1, :-1] = information[:-1, -1] = -(self.columns[column] * across[scaled]).sum(axis=1)
            information[-1, -1] = -(posterior * curve).sum(axis=0)
            scores, loglik = np.concatenate([scores, by_size[None]]), loglik + gamma
        if self._has_large_counts:
            # Louis's two terms are then huge and nearly equal. The identity still holds if t moves with the
            # parameters as its mode does, and that takes the huge part out of both before they are summed.
            loading = self._predictor(at)[1]
            along = np.einsum("avn,vkn->akn", loading, residual) - t
            pulls = np.einsum("vkn,akn->avn", variance, posterior * multipliers)
            curvature = np.eye(at.q) + np.einsum("avn,bvn->nab", loading * pulls[0], loading)
            coupling = np.einsum("avn,jvn->naj", loading, self.columns[column] * pulls[scaled])
            direct = np.einsum("jvn,vkn,kn->nj", self.z[at.entries[0]], residual, posterior)
            coupling[:, at.entries[1], at.p + np.arange(len(at.entries[1]))] -= direct
            if mixed is not None:
                with_size = -np.einsum("avn,vkn,kn->na", loading, mixed, posterior)
                coupling = np.concatenate([coupling, with_size[:, :, None]], axis=2)
            shift = np.linalg.solve(curvature, coupling)
            scores -= np.einsum("naj,akn->jkn", shift, along)
            information -= np.einsum("nai,naj->ijn", coupling, shift)
        score = np.einsum("jkn,kn->jn", scores, posterior)
        scores -= score[:, None]
        return Terms(loglik, score, information - np.einsum("ikn,jkn->ijn", scores * posterior, scores))

    def posterior(self, at: Parameters, points: int) -> tuple[Array, Array, Array]:
        """The nodes t, the linear predictor there, and their posterior weights."""
        t, eta, log_weights = self._nodes(at, points)
        return t, eta, self._weigh(log_weights, eta, self._size(at), self._moments(eta)[0])[0]

    def _weigh(self, log_weights: Array, eta: Array, size: Array, cumulant: Array) -> tuple[Array, Array]:
        """The nodes' posterior weights, and the log-likelihood."""
        common = self.constant
        if self._has_large_counts:  # The nodes' weights keep their digits if the middle node is set apart.
            middle = slice(eta.shape[1] // 2, eta.shape[1] // 2 + 1)
            common = common + (self.y * eta[:, middle.start] - size * cumulant[:, middle.start]).sum(axis=0)
            mean, eta = self._moments(eta[:, middle].copy())[1], eta - eta[:, middle]
            cumulant = mean * np.expm1(eta)
            if self.family != POISSON:
                cumulant = np.log1p(cumulant)
        log_weights += np.einsum("vn,vkn->kn", self.y, eta) - np.einsum("vn,vkn->kn", size, cumulant)
        top = log_weights.max(axis=0)
        posterior = np.exp(log_weights - top)
        total = posterior.sum(axis=0)
        return posterior / total, top + np.log(total) + common

    def _nodes(self, at: Parameters, points: int, tolerance: float = 1e-3) -> tuple[Array, Array, Array]:
        """t (q, K, n), the linear predictor (v, K, n) there, and the log weights with t's own density."""
        fixed, loading = self._predictor(at)
        root = self._find_modes(fixed, loading, self._size(at), tolerance)
        nodes, log_weights = rule(points, at.q)
        t = self.mode[:, None] + _solve_upper(
            root[..., None, :], np.broadcast_to(nodes[:, :, None], (*nodes.shape, 1))
        )
        eta = fixed[:, None] + loading[0][:, None] * t[0]
        for j in range(1, at.q):
            eta += loading[j][:, None] * t[j]
        logdet = sum(np.log(root[j, j]) for j in range(at.q))
        return t, eta, log_weights[:, None] - logdet - 0.5 * (t * t).sum(axis=0)

    def _predictor(self, at: Parameters) -> tuple[Array, Array]:
        """η at t = 0, and its slope in t.

        A negative binomial is a binomial in η − log θ with y + θ trials.
        """
        fixed = np.tensordot(at.beta, self.x, axes=1) + self.offset
        return fixed - at.vector[-1] if self.family == NEGBINOMIAL else fixed, np.tensordot(
            at.factor.T, self.z, axes=1
        )

    def _size(self, at: Parameters) -> Array:
        return self.y + np.exp(at.vector[-1]) * self.trials if self.family == NEGBINOMIAL else self.trials

    def _moments(self, eta: Array) -> tuple[Array, Array, Array]:
        """One trial's cumulant function and its two derivatives.

        `eta` is cut off in place where it would overflow.
        """
        odds = np.exp(np.minimum(eta, 60.0 if self.family == POISSON else LARGEST_ETA, out=eta))
        if self.family == POISSON:
            return odds, odds, odds
        total = 1.0 + odds
        mean = odds / total
        return np.log1p(odds) if self.family == NEGBINOMIAL else np.log(total), mean, mean / total

    def _find_modes(self, fixed: Array, loading: Array, size: Array, tolerance: float) -> Array:
        """Move to the posterior modes. Returns the Cholesky factors (q, q, n) of the curvature there."""
        unit = np.eye(len(loading))[:, :, None]
        for _ in range(200):
            _, mean, variance = self._moments(fixed + (loading * self.mode[:, None]).sum(axis=0))
            slope = (loading * (self.y - size * mean)).sum(axis=1) - self.mode
            root = _cholesky(unit + np.einsum("ivn,jvn->ijn", loading * (size * variance), loading))
            half = _solve_lower(root, slope)
            step = _solve_upper(root, half)
            # No step this short can overshoot, as these likelihoods' curvature changes by e^|Δη| at most.
            length = np.abs((loading * step[:, None]).sum(axis=0)).max(axis=0) + 1e-12
            self.mode = self.mode + step * (np.log1p(length) / length)
            if not (half * half).sum(axis=0).max() > tolerance:
                break
        return root

    def _expected(
        self, variance: Array, posterior: Array, multipliers: Array, column: Array, scaled: Array
    ) -> Array:
        """The posterior mean of the information given t."""
        moments = {
            (a, b): np.einsum("vkn,kn->vn", variance, posterior * multipliers[a] * multipliers[b])
            for a in range(len(multipliers))
            for b in range(a + 1)
        }
        out = np.empty((len(column), len(column), self.y.shape[1]))
        for (a, b), moment in moments.items():
            rows, cols = np.flatnonzero(scaled == a), np.flatnonzero(scaled == b)
            part = np.einsum("ivn,jvn->ijn", self.columns[column[rows]] * moment, self.columns[column[cols]])
            out[rows[:, None], cols], out[cols[:, None], rows] = part, part.swapaxes(0, 1)
        return out

    @cached_property
    def _counts(self) -> tuple[Array, Array]:
        values, places = np.unique(self.y.ravel(), return_inverse=True)
        return values, places.reshape(self.y.shape)

    def _dispersion(
        self, at: Parameters, cumulant: Array, mean: Array, residual: Array, variance: Array
    ) -> tuple[Array, ...]:
        """For log θ: the likelihood's gamma functions, and given t its score, its curvature and the
        mixed derivative."""
        size = np.exp(at.vector[-1])
        values, places = self._counts
        gamma, first, second = _gamma_steps(size, values)[:, places].sum(axis=1)
        weight = size * self.trials[:, None]
        mixed, own = variance - weight * mean, size * first - (weight * cumulant).sum(axis=0)
        return (
            gamma,
            own - residual.sum(axis=0),
            own + size**2 * second + (weight * mean - mixed).sum(axis=0),
            mixed,
        )


def _gamma_steps(size: float, counts: Array) -> Array:
    """How much log Γ and its first two derivatives rise from θ to θ + y: (3, counts).

    For a large θ, the plain differences would lose their digits, and Stirling's series is exact.
    """
    special, end = scipy.special, size + counts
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
