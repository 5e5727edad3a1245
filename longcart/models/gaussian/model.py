"""The mixed model of a cohort, which can be fitted to any set of its subjects."""

from dataclasses import dataclass
from functools import cached_property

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
    whitening,
)
from longcart.models.estimates import Coefficients, Estimates, Variances, narrowed
from longcart.models.freedom import Freedom, Sampling, UnitFreedom, UnitGroup
from longcart.models.gaussian import intercept, screen
from longcart.models.gaussian.newton import objective_for, optimise, random_gram
from longcart.models.gaussian.products import Products, summarise
from longcart.models.gaussian.profile import Objective, Profile, n_covariances, satterthwaite
from longcart.models.gaussian.sandwich import Spectral, cr2
from longcart.models.layout import Layout
from longcart.models.sets import Sets
from longcart.models.structured import reduced

PER_ROW = float(np.log(2 * np.pi) + 1)  # What each row adds to −2·loglik, beyond the profiled deviance.
WIDE = 24  # With more coefficients, screening the cuts costs less than solving them all.


@dataclass(frozen=True)
class GaussianFit(Fit):
    """An ML fit of the linear mixed model, in the model's orthonormal columns."""

    keep: Array  # (p,) the columns of X that are not aliased
    groups: tuple[Array, ...]  # the columns of Z that are not aliased, in correlated groups
    factor: Array  # (q, q) with D = factor factorᵀ
    gls: Array  # (m, m) WᵀV⁻¹W

    @cached_property
    def swept(self) -> Array:
        return sweep(self.gls.copy(), self.keep)

    @property
    def variance(self) -> float:
        """σ²."""
        return self.swept[-1, -1] / self.likelihood.n_obs


@dataclass(frozen=True)
class GaussianModel:
    """y = Xβ + Zb + ε, held as cross-products of orthonormalised columns."""

    products: Products
    basis: Array  # (m, m) upper triangular: [X, y] = orthonormal columns @ basis
    random_basis: Array  # (q, q) likewise for Z, within each group
    groups: tuple[Array, ...]  # The columns of Z. Random effects in one group are correlated.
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
        w = np.concatenate([x, y[None]])
        z = np.array(z, dtype=float, order="C")  # A copy, as both are orthonormalised in place.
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

    @property
    def unit(self) -> float:
        """One unit of the orthonormal response, in the user's units."""
        return self.basis[-1, -1]

    def fit(self, sets: list[Array], near: GaussianFit | None = None) -> list[GaussianFit | None]:
        """Fit each set of subjects by ML. A set that leaves no residual variance gives None."""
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
            keep = best.keep[:, k]
            factor = np.sqrt(best.d[k]).reshape(1, 1)
            likelihood = self._likelihood(subjects, best.deviance[k], keep, self.groups, best.converged[k])
            fits.append(GaussianFit(subjects, likelihood, keep, self.groups, factor, gls[:, :, k]))
        return fits

    def best_cut(self, subjects: Array, left: Sets, right: Sets, parent: GaussianFit, tick: Tick) -> BestCut:
        """Find the most likely cut: by solving them all if that is cheap, and otherwise by screening them."""
        products = self.products.take(subjects)  # Gathered once, so that every pass reads memory in order.
        is_wide = len(parent.keep) > WIDE and len(left) > WIDE
        if self.intercept_only and not is_wide:
            return intercept.best_cut(products, left, right, tick)
        return screen.best_cut(products, self.groups, (left, right), parent.factor, tick)

    def rough_fit(self, subjects: Array, near: GaussianFit) -> GaussianFit | None:
        return self.fit([subjects], near)[0]

    def expect(self, subjects: Array, sets: Sets, anchor: GaussianFit) -> tuple[Array, Array]:
        """Give each set's −2 log-likelihood near an anchor and its promised fall, as `Screenable` asks.

        With a random intercept alone the deviances are exact, after a rough first pass over very many cuts.
        """
        products = self.products.take(subjects)
        if self.intercept_only:
            is_first_pass = len(anchor.subjects) == len(subjects)
            rough = is_first_pass and intercept.are_many(sets)
            deviance, _ = intercept.deviances(products, sets, tick=lambda: None, rough=rough)
            gain = np.full(len(sets), 2 * intercept.ROUGH_ERROR if rough else 0.0)
        else:
            objective = Objective(self.products.take(anchor.subjects), anchor.keep, anchor.groups, reml=False)
            gradient = Profile(objective, anchor.factor).derivatives.gradient
            deviance, gain, _ = screen.expected_deviances(
                products, self.groups, sets, anchor.factor, gradient
            )
        # Each side gets half the constant by which the whole node's −2 log-likelihood exceeds its deviance.
        half_constant = -self.loglik(0.0, int(products.n_obs.sum()), subjects)
        return deviance + half_constant, gain

    def scores(self, fit: GaussianFit, subjects: Array | None = None) -> Scores:
        """Give the standardised scores XᵢᵀVᵢ⁻¹(yᵢ − Xᵢβ) of the fit's own subjects, or of others."""
        if subjects is None:
            subjects = fit.subjects
        kept = np.flatnonzero(fit.keep)
        weights = residual_weights(fit.swept)
        m = len(weights)
        n_packed = len(self.products.within)
        columns = restrict(self.basis[:-1, :-1], fit.gls[:-1, :-1], fit.keep)[:, kept]
        standardise = np.zeros((len(kept), m))
        standardise[:, kept] = symmetric_standardiser(fit.gls[kept[:, None], kept], columns)

        # WᵢᵀVᵢ⁻¹Wᵢ(−β, 1) is linear in the packed WᵢᵀVᵢ⁻¹Wᵢ, so one matrix turns that into the scores.
        _, _, entry = triangle(m)
        times_weights = np.zeros((m, n_packed))
        times_weights[np.arange(m)[:, None], entry] = weights
        to_scores = standardise @ times_weights / np.sqrt(fit.variance)
        values = np.empty((len(kept), len(subjects)))
        for part in blocks(len(subjects), 4 * n_packed):
            values[:, part] = to_scores @ self.products.gls_of(subjects[part], fit.factor)
        return Scores(
            values=values,
            keep=fit.keep,
            subject_information=lambda: self._information(fit, subjects, standardise),
            to_coefficients=lambda: np.linalg.solve(columns, standardise[:, kept].T),
        )

    def estimates(self, fit: GaussianFit, reporting: Reporting) -> tuple[Estimates, Predicted]:
        """Give the estimates in the user's units, and the predicted random effects DZᵢᵀVᵢ⁻¹(yᵢ − Xᵢβ)."""
        objective = Objective(self.products.take(fit.subjects), fit.keep, fit.groups, reporting.reml)
        if reporting.reml and fit.likelihood.n_obs > fit.likelihood.n_subjects:
            profile, converged = optimise(objective, fit.factor)
        else:
            profile, converged = Profile(objective, fit.factor), fit.likelihood.converged
        place = Coordinates.of(self.basis[:-1, :-1], profile.gls[:-1, :-1], fit.keep)

        cov_root, freedom = self._uncertainty(profile, place, fit.subjects, reporting)
        loglik = self.loglik(profile.deviance, objective.dof, fit.subjects)
        if reporting.reml:  # The restricted likelihood is that of the user's own columns.
            loglik -= float(np.linalg.slogdet(place.columns[:, fit.keep])[1])
        coefficients = Coefficients(
            solution=self.coefficients(profile.gls, profile.swept, fit.keep),
            named=place.named(self.dropped),
            cov_root=cov_root,
            loglik=loglik,
            converged=converged,
        )

        variance = profile.rss / objective.dof
        gram = random_gram(objective.products)
        factor = self.unit * random_to_user(self.random_basis, gram, self.groups, fit.groups) @ profile.factor
        variances = Variances(
            cov_re=variance * factor @ factor.T,
            scale=float(self.unit**2 * variance),
            singular=is_singular(profile.factor, fit.groups),
        )
        estimates = Estimates.of(coefficients, np.arange(len(fit.keep)), variances, place.aliasing, freedom)
        pull = objective.products.pull(profile.factor, residual_weights(profile.swept))
        return estimates, Predicted(factor @ profile.factor.T @ pull)

    def bare_estimates(self, fit: GaussianFit) -> tuple[Array, Variances]:
        """Give the ML coefficients and variances alone, which is several times as fast as `estimates`."""
        variance = float(self.unit**2 * fit.variance)
        factor = np.linalg.solve(self.random_basis, fit.factor)
        variances = Variances(cov_re=variance * factor @ factor.T, scale=variance, singular=False)
        return self.coefficients(fit.gls, fit.swept, fit.keep), variances

    def _uncertainty(
        self, profile: Profile, place: Coordinates, subjects: Array, reporting: Reporting
    ) -> tuple[Array, Sampling]:
        """Give a root of the covariance of the user's coefficients, and how that estimate varies."""
        objective = profile.objective
        keep = objective.keep
        if reporting.kenward_roger:
            leaf = reduced.MixedLeaf(
                objective.products, profile.factor, objective.groups, profile.rss / objective.dof
            )
            root, (freedom,) = reduced.kenward_roger(
                [leaf], Layout(1, len(keep), 0), keep, self.unit * place.to_user
            )
            return root, freedom
        whiten = whitening(profile.gls[:-1, :-1], keep)  # Whitened coefficients have the covariance σ²I.
        to_user = place.to_user @ whiten[keep]
        model_root = self.unit * np.sqrt(profile.rss / profile.objective.dof) * to_user
        if not reporting.robust:
            spread = satterthwaite(profile, whiten)
            return model_root, Freedom(model_root, mean=np.eye(whiten.shape[1]), usual=None, spread=spread)
        scores, group = self._sandwich(profile, whiten, subjects, reporting.sites)
        return self.unit * to_user @ scores, UnitFreedom.among([group], model_root, group.within)

    def _sandwich(
        self, profile: Profile, whiten: Array, subjects: Array, sites: Array | None
    ) -> tuple[Array, UnitGroup]:
        """Give a root of the whitened coefficients' CR2 covariance. With sites, each has one column."""
        k = whiten.shape[1]
        # Combinations of [X, y]: the whitened columns, and then the residuals.
        whitened = np.vstack([whiten, np.zeros(k)])
        columns = np.column_stack([whitened, residual_weights(profile.swept)])
        spectral = Spectral(profile.objective.products, profile.factor, columns)
        if sites is not None:
            return cr2(spectral.by_site(sites[subjects], int(sites.max()) + 1), np.eye(k))
        scores, group = cr2(spectral.by_subject(), np.eye(k))
        return narrowed(scores), group

    def sort_keys(self, subjects: Array) -> list[Array]:
        """Tell subjects apart by their number of visits, and their response's spread and level."""
        part = self.products.take(subjects)
        return [part.n_obs, part.within[-1].round(6), part.c[0, -1].round(6)]

    def subject_logliks(self, fit: GaussianFit, subjects: Array) -> Array:
        """Give the log-density of each of these subjects' responses under a fit, usually to others."""
        weights, variance = residual_weights(fit.swept), fit.variance
        if not fit.keep.all():  # Aliased terms count as zero in the user's columns, as in prediction.
            weights = (
                self.basis @ np.append(-self.coefficients(fit.gls, fit.swept, fit.keep), 1.0) / self.unit
            )
        part = self.products.take(subjects)
        gls, logdet = part.gls(fit.factor)
        rss = np.einsum("ijn,i,j->n", unpack(gls), weights, weights)
        per_row = np.log(2 * np.pi * variance) + 2 * np.log(self.unit)
        weighting = 0.0 if self.log_weights is None else self.log_weights[subjects]
        return -0.5 * (part.n_obs * per_row + logdet + rss / variance - weighting)

    def coefficients(self, gls: Array, swept: Array, keep: Array) -> Array:
        """Give β for the user's columns, with zeros for the aliased ones, from WᵀV⁻¹W and its sweep."""
        columns = restrict(self.basis[:-1], gls[:-1, :-1], keep)
        orthonormal_beta = swept[:-1, -1][keep]
        # Orthonormalising y took a multiple of X out of it, which belongs to the fitted values too.
        fitted = columns[:, -1] + self.unit * orthonormal_beta
        beta = np.zeros(len(keep))
        beta[keep] = np.linalg.solve(columns[:, :-1][:, keep], fitted)
        return beta

    def loglik(self, deviance: float, dof: int, subjects: Array) -> float:
        """Turn a profiled deviance into the log-likelihood on the response's own scale."""
        weighting = 0.0 if self.log_weights is None else self.log_weights[subjects].sum()
        return float(-0.5 * (deviance + dof * PER_ROW - weighting) - dof * np.log(self.unit))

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
        return Likelihood(
            loglik=self.loglik(deviance, n_obs, subjects),
            n_subjects=len(subjects),
            n_obs=n_obs,
            n_fixed=int(keep.sum()),
            n_variances=n_covariances(groups) + 1,
            converged=bool(converged),
        )

    def _information(self, fit: GaussianFit, subjects: Array, standardise: Array) -> Array:
        """Give each subject's XᵢᵀVᵢ⁻¹Xᵢ, standardised on both sides: (k, k, N)."""
        k, m = standardise.shape
        out = np.empty((k, k, len(subjects)))
        for part in blocks(len(subjects), 4 * m * m):
            gls = self.products.gls_of(subjects[part], fit.factor)
            half = (standardise @ unpack(gls).reshape(m, -1)).reshape(k, m, gls.shape[1])
            out[:, :, part] = np.matmul(standardise, half)
        return out
