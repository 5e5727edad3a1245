"""The linear mixed model with parameters common to a whole tree: shared coefficients, and the
sites' variance."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from longcart._common.arrays import Array
from longcart._common.linalg import triangle, unpack
from longcart.models.base import JointFit, Likelihood, Predicted, Reporting
from longcart.models.coordinates import Coordinates, is_singular, random_to_user, restrict
from longcart.models.estimates import Coefficients, Estimates, Variances, narrowed
from longcart.models.freedom import Freedom, Sampling, UnitFreedom
from longcart.models.gaussian import joint_sandwich
from longcart.models.gaussian.joint_deviance import JointDeviance, JointSearch, Leaf
from longcart.models.gaussian.model import GaussianFit, GaussianModel
from longcart.models.gaussian.newton import random_gram
from longcart.models.gaussian.products import Products
from longcart.models.gaussian.profile import n_covariances
from longcart.models.gaussian.site_spread import excess_by_site
from longcart.models.layout import Layout


@dataclass(frozen=True)
class GaussianSharing:
    """`whole` has the columns [X, shared, y], and its products a last column of ones for the sites."""

    whole: GaussianModel
    n_shared: int
    sites: Array | None  # Each subject's site, if sites have a random intercept.

    @property
    def n_own(self) -> int:
        return len(self.whole.dropped) - self.n_shared

    def given(self, shared: Array) -> GaussianModel:
        p, basis = self.n_own, self.whole.basis
        response = basis[:, -1] - basis[:, p:-1] @ shared
        beyond = np.append(response[p:-1] * ~self.whole.dropped[p:], response[-1])
        size = np.abs(beyond).max() * np.linalg.norm(beyond / np.abs(beyond).max())
        columns = np.eye(len(basis) + 1, p + 1)
        columns[p:-1, p] = beyond / size
        own = np.pad(basis[:p, :p], (0, 1))
        own[:, p] = np.append(response[:p], size)
        return replace(
            self.whole,
            products=_combined(self.whole.products, columns),
            basis=own,
            dropped=self.whole.dropped[:p],
        )

    def fit_jointly(self, near: list[GaussianFit]) -> JointFit | None:
        leaves = [
            Leaf.near(
                self.whole.products.take(fit.subjects),
                fit.groups,
                fit.factor,
                None if self.sites is None else self.sites[fit.subjects],
            )
            for fit in near
        ]
        layout, n_obs = (
            Layout(len(near), self.n_own, self.n_shared),
            sum(fit.likelihood.n_obs for fit in near),
        )
        keep = layout.estimable([leaf.sums.gls[:-1, :-1] * leaf.variance for leaf in leaves], n_obs)
        n_sites = 0 if self.sites is None else int(self.sites.max()) + 1
        search = JointSearch(JointDeviance.start(leaves, layout, keep, n_sites))
        if not np.isfinite(search.best.deviance):
            return None
        subjects = [fit.subjects for fit in near]
        likelihood = Likelihood(
            loglik=self._loglik(search.best, subjects),
            n_subjects=sum(map(len, subjects)),
            n_obs=n_obs,
            n_fixed=int(keep.sum()),
            n_variances=sum(n_covariances(fit.groups) + 1 for fit in near) + bool(n_sites),
            converged=search.converged,
        )
        shared = np.where(keep, self._solution(search.best)[1], np.nan)[layout.size - self.n_shared :]
        return JointFit(
            likelihood=likelihood,
            shared=shared,
            estimates=partial(self._estimates, search, subjects),
            site_excess=partial(self._site_excess, search.best) if n_sites else None,
        )

    def _site_excess(self, best: JointDeviance) -> Array:
        combinations = np.zeros((len(best.keep), len(best.keep)))
        combinations[best.keep] = self._solution(best)[0].to_user.T
        ratios = excess_by_site(best, combinations)
        return np.max([ratios[places[:-1]] for places in best.layout.places], axis=0)

    def _loglik(self, best: JointDeviance, subjects: list[Array]) -> float:
        dof = sum(leaf.n_obs for leaf in best.leaves) - best.reml * int(best.keep.sum())
        return self.whole.loglik(best.deviance - dof, dof, np.concatenate(subjects))

    def _solution(self, best: JointDeviance) -> tuple[Coordinates, Array]:
        basis, gram = best.layout.basis(self.whole.basis), best.information
        place = Coordinates.of(basis[:-1, :-1], gram, best.keep)
        fitted = restrict(basis[:-1], gram, best.keep)[:, -1] - basis[-1, -1] * best.residual[:-1][best.keep]
        return place, place.to_user @ fitted

    def _estimates(
        self, search: JointSearch, subjects: list[Array], reporting: Reporting
    ) -> list[tuple[Estimates, Predicted]]:
        if reporting.reml:
            search = JointSearch(replace(search.best, reml=True))
        best, unit = search.best, self.whole.basis[-1, -1]
        place, solution = self._solution(best)
        kept = np.flatnonzero(best.keep)
        named = best.layout.named(place, self.whole.dropped)
        whiten = _whitening(best)
        model_root = unit * place.to_user @ whiten[kept]
        cov_root, freedoms = _uncertainty(search, model_root, whiten, subjects, reporting)
        loglik = self._loglik(best, subjects)
        if best.reml:
            loglik -= np.linalg.slogdet(place.columns[:, kept])[1]
        fit = Coefficients(
            solution=solution,
            named=named,
            cov_root=cov_root,
            loglik=float(loglik),
            converged=search.converged,
        )
        out = []
        for k, (leaf, freedom) in enumerate(zip(best.leaves, freedoms, strict=True)):
            places = best.layout.places[k][:-1]
            to_effects = random_to_user(
                self.whole.random_basis, random_gram(leaf.products), self.whole.groups, leaf.groups
            )
            factor = unit * to_effects @ leaf.factor
            no_site_variance = bool(best.n_sites) and best.site_sd**2 < 1e-8 * leaf.variance
            variances = Variances(
                cov_re=leaf.variance * factor @ factor.T,
                scale=float(unit**2 * leaf.variance),
                singular=is_singular(leaf.factor, leaf.groups) or no_site_variance,
                site_variance=float((unit * best.site_sd) ** 2) if best.n_sites else None,
            )
            found = Estimates.of(fit, places, variances, best.layout.aliasing(k, place), freedom)
            pull = leaf.products.pull(leaf.factor, np.append(best.residual[best.layout.places[k]], 0.0))
            sites = None
            if leaf.sites is not None:
                ones = np.eye(len(places) + 2)[-1]
                pull -= best.site_effects[leaf.sites] * leaf.products.pull(leaf.factor, ones)
                sites = np.array([unit * best.site_effects, unit**2 * best.shrinkage])
            out.append((found, Predicted(factor @ leaf.factor.T @ pull, sites)))
        return out


def _combined(products: Products, columns: Array) -> Products:
    """The products of some (m, k) combinations of the columns."""
    rows, cols, _ = triangle(columns.shape[1])
    entries = unpack(np.arange(len(products.within)))
    weights = np.zeros((len(products.within), len(rows)))
    np.add.at(weights, entries, columns[:, None, rows] * columns[None, :, cols])
    return replace(products, c=np.matmul(columns.T, products.c), within=weights.T @ products.within)


def _whitening(best: JointDeviance) -> Array:
    """A (P, kept) root of the coefficients' covariance."""
    kept = np.flatnonzero(best.keep)
    whiten = np.zeros((len(best.keep), len(kept)))
    whiten[kept] = np.linalg.inv(np.linalg.cholesky(best.information[kept[:, None], kept])).T
    return whiten


def _uncertainty(
    search: JointSearch, model_root: Array, whiten: Array, subjects: list[Array], reporting: Reporting
) -> tuple[Array, list[Sampling]]:
    """A root of all the coefficients' covariance, and how each leaf's part of that estimate varies."""
    best = search.best
    own = [places[:-1] for places in best.layout.places]
    subspaces = [np.linalg.qr(whiten[places[best.keep[places]]].T)[0] for places in own]
    if not reporting.robust:
        spread = whiten.T @ search.information_spread() @ whiten
        return model_root, [
            Freedom(model_root[places] @ basis, np.eye(basis.shape[1]), None, basis.T @ spread @ basis)
            for places, basis in zip(own, subspaces, strict=True)
        ]
    if reporting.sites is None:
        scores, groups = joint_sandwich.by_subject(best, whiten, subspaces)
        scores = narrowed(scores)
    else:
        sites = [reporting.sites[members] for members in subjects]
        scores, groups = joint_sandwich.by_site(best, whiten, sites, int(reporting.sites.max()) + 1)
    return model_root @ scores, [
        UnitFreedom.among(groups, model_root[places], basis)
        for places, basis in zip(own, subspaces, strict=True)
    ]
