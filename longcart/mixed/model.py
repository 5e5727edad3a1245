"""The mixed model of a cohort, which can be fitted to any set of its subjects."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from longcart._arrays import Array, blocks
from longcart.mixed import intercept, screen
from longcart.mixed.linalg import residual_weights, sweep, triangle, unpack
from longcart.mixed.newton import objective_for, optimise
from longcart.mixed.products import Products, orthonormalise, summarise
from longcart.mixed.profile import n_covariances
from longcart.mixed.sets import Sets

# A fixed change in the deviance for every row: log(2π) + 1.
GAUSSIAN = float(np.log(2 * np.pi) + 1)


@dataclass(frozen=True)
class Likelihood:
    """What is needed to compare an ML fit with others."""

    loglik: float
    n_subjects: int
    n_obs: int
    n_fixed: int
    n_variances: int
    converged: bool

    @property
    def n_params(self) -> int:
        return self.n_fixed + self.n_variances

    @property
    def aic(self) -> float:
        return 2.0 * (self.n_params - self.loglik)

    @property
    def bic(self) -> float:
        return float(self.n_params * np.log(self.n_obs) - 2.0 * self.loglik)


@dataclass(frozen=True)
class Fit:
    """An ML fit to some subjects, in the model's orthonormal columns."""

    subjects: Array
    likelihood: Likelihood
    keep: Array  # (p,) the columns of X that are not aliased
    groups: tuple[Array, ...]  # the same for Z, in correlated groups
    factor: Array  # (q, q) with D = factor factorᵀ
    gls: Array  # (m, m) WᵀV⁻¹W


@dataclass(frozen=True)
class Scores:
    """The subjects' scores for the estimable coefficients, standardised by the symmetric root.

    Column i of `values` is (NJ)^(-1/2) uᵢ, so running sums are the paper's process M_N, and the
    subjects' information matrices, standardised alike, add up to the identity.
    """

    values: Array  # (k, N)
    keep: Array  # (p,) which coefficients the k rows stand for
    subject_information: Callable[[], Array]

    @cached_property
    def information(self) -> Array:
        """(k, k, N)."""
        return self.subject_information()


@dataclass(frozen=True)
class MixedModel:
    """y = Xβ + Zb + ε, held as cross-products of orthonormalised columns."""

    products: Products
    basis: Array  # (m, m) upper triangular: [X, y] = orthonormal columns @ basis
    random_basis: Array  # (q, q) the same for Z, within each group
    groups: tuple[Array, ...]
    intercept_only: bool

    @classmethod
    def from_rows(
        cls, x: Array, y: Array, z: Array, group_sizes: tuple[int, ...], subject: Array, n_subjects: int
    ) -> "MixedModel":
        """Read (p, n) and (q, n) columns. Successive groups of z's columns are independent."""
        w, z = np.concatenate([x, y[None]]), np.array(z, dtype=float, order="C")
        intercept_only = len(z) == 1 and bool((z == 1.0).all())
        groups = tuple(np.split(np.arange(len(z)), np.cumsum(group_sizes)[:-1]))
        random_basis = np.zeros((len(z), len(z)))
        for group in groups:
            span = slice(group[0], group[-1] + 1)
            random_basis[span, span] = orthonormalise(z[span])
        basis = orthonormalise(w)
        return cls(summarise(w, z, subject, n_subjects), basis, random_basis, groups, intercept_only)

    def fit(self, sets: list[Array], near: Fit | None = None) -> list[Fit | None]:
        """Fit each set of subjects by ML. A set that leaves no residual variance gives None."""
        if not self.intercept_only:
            return [self._fit_slopes(subjects, near) for subjects in sets]
        sums = intercept.sum_sets(self.products, sets)
        best = intercept.solve(sums)
        gls = intercept.gls(sums, best.d)
        fits: list[Fit | None] = []
        for k, subjects in enumerate(sets):
            if np.isinf(best.deviance[k]):
                fits.append(None)
                continue
            keep, factor = best.keep[:, k], np.sqrt(best.d[k]).reshape(1, 1)
            likelihood = self._likelihood(subjects, best.deviance[k], keep, self.groups, best.converged[k])
            fits.append(Fit(subjects, likelihood, keep, self.groups, factor, gls[:, :, k]))
        return fits

    def best_cut(
        self, subjects: Array, left: Sets, right: Sets, parent: Fit, tick: Callable[[], None]
    ) -> tuple[int, float, bool]:
        """The first k that maximises the likelihood of left set k plus right set k.

        The sets hold places in `subjects`. Also returns that cut's deviance, up to a constant, and
        whether every fit converged.
        """
        products = self.products.take(subjects)  # Gathered once, so that every pass reads memory in order.
        if not self.intercept_only:
            return screen.best_cut(products, self.groups, (left, right), parent.factor, tick)
        (a, left_converged), (b, right_converged) = (
            intercept.deviances(products, side, tick) for side in (left, right)
        )
        total = a + b
        k = int(np.argmax(total <= total.min() + screen.TIE))
        return k, float(total[k]), left_converged and right_converged

    def scores(self, fit: Fit) -> Scores:
        kept = np.flatnonzero(fit.keep)
        swept = sweep(fit.gls.copy(), fit.keep)
        weights, variance = residual_weights(swept), swept[-1, -1] / fit.likelihood.n_obs
        # With information LLᵀ here, it is AᵀA in the user's columns, for A = LᵀM. Its symmetric root
        # turns L⁻¹u by the orthogonal polar factor of A, which is safe however ill-scaled A is.
        root = np.linalg.cholesky(fit.gls[kept[:, None], kept])
        u, _, vt = np.linalg.svd(
            root.T @ restrict(self.basis[:-1, :-1], fit.gls[:-1, :-1], fit.keep)[:, kept]
        )
        standardise = np.zeros((len(kept), len(weights)))
        standardise[:, kept] = (u @ vt).T @ np.linalg.inv(root)

        index = triangle(len(weights))[2]
        by_entry = np.zeros((len(weights), len(self.products.within)))
        by_entry[np.arange(len(weights))[:, None], index] = weights
        to_scores = standardise / np.sqrt(variance)
        values = np.empty((len(kept), len(fit.subjects)))
        for part in blocks(len(fit.subjects), 4 * len(self.products.within)):
            gls, _ = self.products.take(fit.subjects[part]).gls(fit.factor)
            values[:, part] = to_scores @ by_entry @ gls
        return Scores(values, fit.keep, lambda: self._information(fit, standardise))

    def subject_logliks(self, fit: Fit, subjects: Array) -> Array:
        """The log-density of each of these subjects' responses under a fit, usually to others."""
        swept = sweep(fit.gls.copy(), fit.keep)
        weights = residual_weights(swept)
        if not fit.keep.all():  # Aliased terms count as zero in the user's columns, as in prediction.
            weights = self.basis @ np.append(-self.coefficients(fit.gls, fit.keep), 1.0) / self.basis[-1, -1]
        variance = swept[-1, -1] / fit.likelihood.n_obs
        part = self.products.take(subjects)
        gls, logdet = part.gls(fit.factor)
        rss = np.einsum("ijn,i,j->n", unpack(gls), weights, weights)
        per_row = np.log(2 * np.pi * variance) + 2 * np.log(self.basis[-1, -1])
        return -0.5 * (part.n_obs * per_row + logdet + rss / variance)

    def coefficients(self, gls: Array, keep: Array) -> Array:
        """β for the user's columns, with zeros for the aliased ones."""
        columns = restrict(self.basis[:-1], gls[:-1, :-1], keep)
        fitted = columns[:, -1] + self.basis[-1, -1] * sweep(gls.copy(), keep)[:-1, -1][keep]
        beta = np.zeros(len(keep))
        beta[keep] = np.linalg.solve(columns[:, :-1][:, keep], fitted)
        return beta

    def loglik(self, deviance: float, dof: int) -> float:
        """The log-likelihood on the response's own scale."""
        return float(-0.5 * (deviance + dof * GAUSSIAN) - dof * np.log(self.basis[-1, -1]))

    def _fit_slopes(self, subjects: Array, near: Fit | None) -> Fit | None:
        objective = objective_for(self.products.take(subjects), self.groups)
        if objective is None:
            return None
        best, converged = optimise(objective, None if near is None else near.factor)
        likelihood = self._likelihood(subjects, best.deviance, objective.keep, objective.groups, converged)
        return Fit(subjects, likelihood, objective.keep, objective.groups, best.factor, best.gls)

    def _likelihood(
        self, subjects: Array, deviance: float, keep: Array, groups: tuple[Array, ...], converged: bool
    ) -> Likelihood:
        n_obs = int(self.products.n_obs[subjects].sum())
        counts = (len(subjects), n_obs, int(keep.sum()), n_covariances(groups) + 1)
        return Likelihood(self.loglik(deviance, n_obs), *counts, bool(converged))

    def _information(self, fit: Fit, standardise: Array) -> Array:
        k, m = standardise.shape
        out = np.empty((k, k, len(fit.subjects)))
        for part in blocks(len(fit.subjects), 4 * m * m):
            gls, _ = self.products.take(fit.subjects[part]).gls(fit.factor)
            half = (standardise @ unpack(gls).reshape(m, -1)).reshape(k, m, gls.shape[1])
            out[:, :, part] = np.matmul(standardise, half)
        return out


def restrict(basis: Array, gram: Array, keep: Array) -> Array:
    """The user's columns as combinations of the kept orthonormal ones alone, within a set.

    `gram` is the set's cross-product of the orthonormal columns. It shows how each aliased one
    depends on those before it.
    """
    if keep.all():
        return basis
    combination = np.eye(len(keep))
    for j in np.flatnonzero(~keep):
        before = np.flatnonzero(keep[:j])
        combination[before, j] = np.linalg.solve(gram[before[:, None], before], gram[before, j])
    return combination[keep] @ basis
