"""The mixed model of a cohort, which can be fitted to any set of its subjects."""

from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array, blocks
from longcart._common.linalg import residual_weights, sweep, triangle, unpack
from longcart.models.base import BestCut, Fit, Likelihood, Predicted, Reporting, Scores, Tick
from longcart.models.coordinates import (
    Coordinates,
    is_singular,
    orthonormalise,
    orthonormalise_groups,
    random_to_user,
    restrict,
    symmetric_standardiser,
)
from longcart.models.estimates import Coefficients, Estimates, Variances, narrowed
from longcart.models.freedom import Freedom, Sampling, UnitFreedom, UnitGroup
from longcart.models.gaussian import intercept, screen
from longcart.models.gaussian.newton import objective_for, optimise, random_gram
from longcart.models.gaussian.products import Products, summarise
from longcart.models.gaussian.profile import Objective, Profile, n_covariances, satterthwaite
from longcart.models.gaussian.sandwich import Spectral, cr2
from longcart.models.sets import Sets

PER_ROW = float(np.log(2 * np.pi) + 1)  # A fixed change in the deviance for every row.
WIDE = 24  # With more coefficients, screening the cuts costs less than solving them all.


@dataclass(frozen=True)
class GaussianFit(Fit):
    """In the model's orthonormal columns."""

    keep: Array  # (p,) the columns of X that are not aliased
    groups: tuple[Array, ...]  # the same for Z, in correlated groups
    factor: Array  # (q, q) with D = factor factorᵀ
    gls: Array  # (m, m) WᵀV⁻¹W


@dataclass(frozen=True)
class GaussianModel:
    """y = Xβ + Zb + ε, held as cross-products of orthonormalised columns."""

    products: Products
    basis: Array  # (m, m) upper triangular: [X, y] = orthonormal columns @ basis
    random_basis: Array  # (q, q) the same for Z, within each group
    groups: tuple[Array, ...]
    intercept_only: bool
    dropped: Array  # (p,) the columns of X that are aliased in the whole cohort
    log_weights: Array | None  # (N,) each subject's sum of them

    @classmethod
    def from_rows(
        cls,
        x: Array,
        y: Array,
        z: Array,
        group_sizes: tuple[int, ...],
        subject: Array,
        weights: Array | None = None,
        with_ones: bool = False,
    ) -> "GaussianModel":
        """Read (p, n) and (q, n) columns. Successive groups of z's columns are independent.

        `with_ones` gives the products one more column, which only a joint fit can use.
        """
        w, z = np.concatenate([x, y[None]]), np.array(z, dtype=float, order="C")
        if weights is not None:  # Scaled rows all have the same error variance.
            w, z = w * np.sqrt(weights), z * np.sqrt(weights)
        intercept_only = len(z) == 1 and bool((z == 1.0).all())
        groups, random_basis = orthonormalise_groups(z, group_sizes)
        basis = orthonormalise(w)
        dropped = np.count_nonzero(w[:-1], axis=1) == 0
        if with_ones:
            w = np.vstack([w, np.ones(len(y)) if weights is None else np.sqrt(weights)])
        return cls(
            products=summarise(w, z, subject, int(subject.max()) + 1),
            basis=basis,
            random_basis=random_basis,
            groups=groups,
            intercept_only=intercept_only,
            dropped=dropped,
            log_weights=None if weights is None else np.bincount(subject, np.log(weights)),
        )

    def fit(self, sets: list[Array], near: GaussianFit | None = None) -> list[GaussianFit | None]:
        """GaussianFit each set of subjects by ML. A set that leaves no residual variance gives None."""
        if not self.intercept_only:
            return [self._fit_slopes(subjects, near) for subjects in sets]
        sums = intercept.sum_sets(self.products, sets)
        best = intercept.solve(sums)
        gls = intercept.gls(sums, best.d)
        fits: list[GaussianFit | None] = []
        for k, subjects in enumerate(sets):
            if np.isinf(best.deviance[k]):
                fits.append(None)
                continue
            keep, factor = best.keep[:, k], np.sqrt(best.d[k]).reshape(1, 1)
            likelihood = self._likelihood(subjects, best.deviance[k], keep, self.groups, best.converged[k])
            fits.append(GaussianFit(subjects, likelihood, keep, self.groups, factor, gls[:, :, k]))
        return fits

    def best_cut(self, subjects: Array, left: Sets, right: Sets, parent: GaussianFit, tick: Tick) -> BestCut:
        products = self.products.take(subjects)  # Gathered once, so that every pass reads memory in order.
        if not self.intercept_only or (len(parent.keep) > WIDE and len(left) > WIDE):
            return screen.best_cut(products, self.groups, (left, right), parent.factor, tick)
        return intercept.best_cut(products, left, right, tick)

    def rough_fit(self, subjects: Array, near: GaussianFit) -> GaussianFit | None:
        return self.fit([subjects], near)[0]

    def expect(self, subjects: Array, sets: Sets, anchor: GaussianFit) -> tuple[Array, Array]:
        """As in `contenders.Screenable`.

        With a random intercept alone the deviances are exact, after a rough first pass over very many cuts.
        """
        products = self.products.take(subjects)
        if self.intercept_only:
            rough = len(anchor.subjects) == len(subjects) and intercept.are_many(sets)
            deviance = intercept.deviances(products, sets, lambda: None, rough)[0]
            gain = np.full(len(sets), 2 * intercept.ROUGH_ERROR * rough)
        else:
            objective = Objective(self.products.take(anchor.subjects), anchor.keep, anchor.groups, False)
            gradient = Profile(objective, anchor.factor).derivatives[0]
            deviance, gain, _ = screen.expected_deviances(
                products, self.groups, sets, anchor.factor, gradient
            )
        return deviance - self.loglik(0.0, int(products.n_obs.sum()), subjects), gain

    def scores(self, fit: GaussianFit, subjects: Array | None = None) -> Scores:
        subjects, kept = fit.subjects if subjects is None else subjects, np.flatnonzero(fit.keep)
        swept = sweep(fit.gls.copy(), fit.keep)
        weights, variance = residual_weights(swept), swept[-1, -1] / fit.likelihood.n_obs
        columns = restrict(self.basis[:-1, :-1], fit.gls[:-1, :-1], fit.keep)[:, kept]
        standardise = np.zeros((len(kept), len(weights)))
        standardise[:, kept] = symmetric_standardiser(fit.gls[kept[:, None], kept], columns)

        # The scores are linear in each subject's packed WᵀV⁻¹W.
        by_entry = np.zeros((len(weights), len(self.products.within)))
        by_entry[np.arange(len(weights))[:, None], triangle(len(weights))[2]] = weights
        to_scores = standardise @ by_entry / np.sqrt(variance)
        values = np.empty((len(kept), len(subjects)))
        for part in blocks(len(subjects), 4 * len(self.products.within)):
            values[:, part] = to_scores @ self.products.take(subjects[part]).gls(fit.factor)[0]
        return Scores(
            values=values,
            keep=fit.keep,
            subject_information=lambda: self._information(fit, subjects, standardise),
            to_coefficients=lambda: np.linalg.solve(columns, standardise[:, kept].T),
        )

    def estimates(self, fit: GaussianFit, reporting: Reporting) -> tuple[Estimates, Predicted]:
        objective = Objective(self.products.take(fit.subjects), fit.keep, fit.groups, reporting.reml)
        profile, converged = Profile(objective, fit.factor), fit.likelihood.converged
        if reporting.reml and fit.likelihood.n_obs > fit.likelihood.n_subjects:
            profile, converged = optimise(objective, fit.factor)
        unit, variance = self.basis[-1, -1], profile.rss / objective.dof
        place = Coordinates.of(self.basis[:-1, :-1], profile.gls[:-1, :-1], fit.keep)
        # Whitened coefficients have the covariance σ²I.
        whiten = np.zeros((len(fit.keep), fit.keep.sum()))
        whiten[fit.keep] = np.linalg.inv(np.linalg.cholesky(profile.gls[:-1, :-1][fit.keep][:, fit.keep])).T
        to_user = place.to_user @ whiten[fit.keep]
        cov_root = unit * np.sqrt(variance) * to_user
        freedom: Sampling
        if reporting.robust:
            scores, group = self._sandwich(profile, whiten, fit.subjects, reporting.sites)
            freedom = UnitFreedom.among([group], cov_root, group.within)
            cov_root = unit * to_user @ scores
        else:
            freedom = Freedom(cov_root, np.eye(whiten.shape[1]), None, satterthwaite(profile, whiten))

        to_effects = random_to_user(
            self.random_basis, random_gram(objective.products), self.groups, fit.groups
        )
        factor = unit * to_effects @ profile.factor
        loglik = self.loglik(profile.deviance, objective.dof, fit.subjects)
        if reporting.reml:  # The restricted likelihood is that of the user's own columns.
            loglik -= float(np.linalg.slogdet(place.columns[:, fit.keep])[1])
        coefficients = Coefficients(
            solution=self.coefficients(profile.gls, fit.keep),
            named=place.named(self.dropped),
            cov_root=cov_root,
            loglik=loglik,
            converged=converged,
        )
        variances = Variances(
            cov_re=variance * factor @ factor.T,
            scale=float(unit**2 * variance),
            singular=is_singular(profile.factor, fit.groups),
        )
        estimates = Estimates.of(coefficients, np.arange(len(fit.keep)), variances, place.aliasing, freedom)
        pull = objective.products.pull(profile.factor, residual_weights(profile.swept))
        return estimates, Predicted(factor @ profile.factor.T @ pull)

    def _sandwich(
        self, profile: Profile, whiten: Array, subjects: Array, sites: Array | None
    ) -> tuple[Array, UnitGroup]:
        """A root of the whitened coefficients' CR2 covariance, with one column a site if there are sites."""
        unit = np.eye(whiten.shape[1])
        columns = np.column_stack([np.vstack([whiten, np.zeros(len(unit))]), residual_weights(profile.swept)])
        spectral = Spectral(profile.objective.products, profile.factor, columns)
        if sites is not None:
            return cr2(spectral.by_site(sites[subjects], int(sites.max()) + 1), unit)
        scores, group = cr2(spectral.by_subject(), unit)
        return narrowed(scores), group

    def sort_keys(self, subjects: Array) -> list[Array]:
        part = self.products.take(subjects)
        return [part.n_obs, part.within[-1].round(6), part.c[0, -1].round(6)]

    def subject_logliks(self, fit: GaussianFit, subjects: Array) -> Array:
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
        weighting = 0.0 if self.log_weights is None else self.log_weights[subjects]
        return -0.5 * (part.n_obs * per_row + logdet + rss / variance - weighting)

    def coefficients(self, gls: Array, keep: Array) -> Array:
        """β for the user's columns, with zeros for the aliased ones."""
        columns = restrict(self.basis[:-1], gls[:-1, :-1], keep)
        fitted = columns[:, -1] + self.basis[-1, -1] * sweep(gls.copy(), keep)[:-1, -1][keep]
        beta = np.zeros(len(keep))
        beta[keep] = np.linalg.solve(columns[:, :-1][:, keep], fitted)
        return beta

    def loglik(self, deviance: float, dof: int, subjects: Array) -> float:
        """The log-likelihood on the response's own scale."""
        weighting = 0.0 if self.log_weights is None else self.log_weights[subjects].sum()
        return float(-0.5 * (deviance + dof * PER_ROW - weighting) - dof * np.log(self.basis[-1, -1]))

    def _fit_slopes(self, subjects: Array, near: GaussianFit | None) -> GaussianFit | None:
        objective = objective_for(self.products.take(subjects), self.groups)
        if objective is None:
            return None
        best, converged = optimise(objective, None if near is None else near.factor)
        likelihood = self._likelihood(subjects, best.deviance, objective.keep, objective.groups, converged)
        return GaussianFit(subjects, likelihood, objective.keep, objective.groups, best.factor, best.gls)

    def _likelihood(
        self, subjects: Array, deviance: float, keep: Array, groups: tuple[Array, ...], converged: bool
    ) -> Likelihood:
        n_obs = int(self.products.n_obs[subjects].sum())
        counts = (len(subjects), n_obs, int(keep.sum()), n_covariances(groups) + 1)
        return Likelihood(self.loglik(deviance, n_obs, subjects), *counts, bool(converged))

    def _information(self, fit: GaussianFit, subjects: Array, standardise: Array) -> Array:
        k, m = standardise.shape
        out = np.empty((k, k, len(subjects)))
        for part in blocks(len(subjects), 4 * m * m):
            gls, _ = self.products.take(subjects[part]).gls(fit.factor)
            half = (standardise @ unpack(gls).reshape(m, -1)).reshape(k, m, gls.shape[1])
            out[:, :, part] = np.matmul(standardise, half)
        return out
