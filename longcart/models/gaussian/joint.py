"""The linear mixed model with parameters common to a whole tree: shared coefficients, and the
sites' variance."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from longcart._common.arrays import Array
from longcart._common.linalg import triangle, unpack
from longcart.models.base import JointFit, Likelihood, Reporting
from longcart.models.coordinates import Coordinates, is_singular, random_to_user, restrict
from longcart.models.estimates import Estimates, Freedom, narrowed
from longcart.models.gaussian.joint_deviance import JointDeviance, JointSearch, Leaf
from longcart.models.gaussian.model import GaussianFit, GaussianModel
from longcart.models.gaussian.newton import random_gram
from longcart.models.gaussian.products import Products
from longcart.models.gaussian.profile import n_covariances
from longcart.models.gaussian.sandwich import Spectral, Units, cr2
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
        return JointFit(likelihood, shared, partial(self._estimates, search, subjects))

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
    ) -> list[tuple[Estimates, Array]]:
        if reporting.reml:
            search = JointSearch(replace(search.best, reml=True))
        best, unit = search.best, self.whole.basis[-1, -1]
        (place, solution), kept = self._solution(best), np.flatnonzero(best.keep)
        named = best.layout.named(place, self.whole.dropped)
        whiten = np.zeros((len(solution), len(kept)))
        whiten[kept] = np.linalg.inv(np.linalg.cholesky(best.information[kept[:, None], kept])).T
        model_root = unit * place.to_user @ whiten[kept]
        own = [places[:-1] for places in best.layout.places]
        subspaces = [np.linalg.qr(whiten[places[best.keep[places]]].T)[0] for places in own]
        if reporting.robust:
            scores, moments = cr2(_units(best, whiten, subjects, reporting.sites), subspaces)
            cov_root = model_root @ (narrowed(scores) if reporting.sites is None else scores)
        else:
            spread, cov_root = whiten.T @ search.information_spread() @ whiten, model_root
            moments = [(np.eye(basis.shape[1]), basis.T @ spread @ basis) for basis in subspaces]

        loglik = self._loglik(best, subjects) - best.reml * np.linalg.slogdet(place.columns[:, kept])[1]
        out = []
        for k, (leaf, places) in enumerate(zip(best.leaves, own, strict=True)):
            freedom = Freedom(model_root[places] @ subspaces[k], *moments[k])
            to_effects = random_to_user(
                self.whole.random_basis, random_gram(leaf.products), self.whole.groups, leaf.groups
            )
            factor = unit * to_effects @ leaf.factor
            found = Estimates(
                beta=np.where(named, solution, np.nan)[places],
                solution=solution[places],
                cov_root=cov_root[places],
                df=np.where(named[places], freedom.of(np.eye(len(places))), np.nan),
                cov_re=leaf.variance * factor @ factor.T,
                scale=float(unit**2 * leaf.variance),
                loglik=float(loglik),
                converged=search.converged,
                singular=is_singular(leaf.factor, leaf.groups)
                or (bool(best.n_sites) and best.site_sd**2 < 1e-8 * leaf.variance),
                aliasing=best.layout.aliasing(k, place),
                freedom=freedom,
                site_variance=float((unit * best.site_sd) ** 2) if best.n_sites else None,
            )
            pull = leaf.products.pull(leaf.factor, np.append(best.residual[best.layout.places[k]], 0.0))
            if leaf.sites is None:
                out.append((found, factor @ leaf.factor.T @ pull))
                continue
            at_site = best.site_effects[leaf.sites]
            pull -= at_site * leaf.products.pull(leaf.factor, np.eye(len(places) + 2)[-1])
            out.append((found, np.vstack([factor @ leaf.factor.T @ pull, unit * at_site])))
        return out


def _combined(products: Products, columns: Array) -> Products:
    """The products of some (m, k) combinations of the columns."""
    rows, cols, _ = triangle(columns.shape[1])
    entries = unpack(np.arange(len(products.within)))
    weights = np.zeros((len(products.within), len(rows)))
    np.add.at(weights, entries, columns[:, None, rows] * columns[None, :, cols])
    return replace(products, c=np.matmul(columns.T, products.c), within=weights.T @ products.within)


def _units(best: JointDeviance, whiten: Array, subjects: list[Array], sites: Array | None) -> list[Units]:
    """The subjects or the sites, for CR2. Each leaf's columns are its whitened ones, its residuals
    and the ones."""
    total, spectra, bases = whiten.shape[1], [], []
    for leaf, places in zip(best.leaves, best.layout.places, strict=True):
        basis = np.linalg.qr(whiten[places[:-1][best.keep[places[:-1]]]].T)[0]
        columns = np.zeros((len(places) + 1, basis.shape[1] + 2))
        columns[:-2, :-2], columns[:-1, -2], columns[-1, -1] = (
            whiten[places[:-1]] @ basis,
            best.residual[places],
            1.0,
        )
        spectra.append(
            Spectral(leaf.products, leaf.factor, columns[:, : -1 if sites is None else None], leaf.variance)
        )
        bases.append(basis)
    if sites is None:
        return [
            some for spectral, basis in zip(spectra, bases, strict=True) for some in spectral.subjects(basis)
        ]

    def by_site(shifts: Array) -> Array:
        phi = np.zeros((total + 2, total + 2, len(shifts), int(sites.max()) + 1), dtype=complex)
        for spectral, basis, members in zip(spectra, bases, subjects, strict=True):
            embed = np.pad(basis, (0, 2))
            embed[-2:, -2:] = np.eye(2)
            phi += np.einsum(
                "ai,ijsc,bj->absc",
                embed,
                spectral.by_site(sites[members], phi.shape[3], shifts),
                embed,
                optimize=True,
            )
        tau = best.site_sd**2  # The site's intercept, by the formula of Sherman and Morrison.
        return phi[:-1, :-1] - phi[:-1, -1:] * phi[-1:, :-1] * (tau / (1 + tau * phi[-1, -1]))

    low, high = min(s.spectrum[0] for s in spectra), max(s.spectrum[1] for s in spectra)
    return [
        Units(
            by_site, (low, high * (1 + best.site_sd**2 * best.site_sums[1].max(initial=0.0))), np.eye(total)
        )
    ]
