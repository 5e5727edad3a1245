"""The linear mixed model with parameters common to a tree: shared coefficients, and the sites' variance."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from longcart._common.arrays import Array
from longcart._common.linalg import triangle
from longcart.models.base import JointFit, Likelihood, Predicted, Reporting
from longcart.models.coordinates import (
    Coordinates,
    is_singular,
    random_to_user,
    snapped,
    user_solution,
    whitening,
)
from longcart.models.estimates import Coefficients, Estimates, Variances, narrowed
from longcart.models.freedom import Freedom, Sampling, UnitFreedom
from longcart.models.gaussian import joint_sandwich
from longcart.models.gaussian.joint_deviance import JointDeviance, JointSearch, Leaf
from longcart.models.gaussian.model import GaussianFit, GaussianModel
from longcart.models.gaussian.newton import random_gram
from longcart.models.gaussian.products import Products
from longcart.models.gaussian.site_spread import excess_by_site
from longcart.models.layout import Layout
from longcart.models.structured import reduced


@dataclass(frozen=True)
class GaussianSharing:
    """The `Sharing` of a linear mixed model: it fits a tree's leaves together."""

    whole: GaussianModel  # With the columns [X, shared, y], and in its products a last column of ones.
    n_shared: int
    sites: Array | None  # Each subject's site, if sites have a random intercept.

    @property
    def n_own(self) -> int:
        """The number of coefficients that each leaf has to itself."""
        return len(self.whole.dropped) - self.n_shared

    def given(self, shared: Array) -> GaussianModel:
        """Make the model of one node, whose response is y less the shared part at these coefficients.

        That response is a combination of the orthonormal columns, so no row needs to be read again.
        """
        p = self.n_own
        basis = self.whole.basis
        response = basis[:, -1] - basis[:, p:-1] @ shared
        # Its part beyond X, scaled to unit length, is the new orthonormal response. A dropped column is zero.
        beyond = np.append(response[p:-1] * ~self.whole.dropped[p:], response[-1])
        largest = np.abs(beyond).max()
        length = largest * np.linalg.norm(beyond / largest)  # With no overflow on the way.

        columns = np.eye(len(basis) + 1, p + 1)  # From [X, shared, y, 1] to [X, the new response].
        columns[p:-1, p] = beyond / length
        own_basis = np.pad(basis[:p, :p], (0, 1))
        own_basis[:, p] = np.append(response[:p], length)
        return replace(
            self.whole,
            products=_combined(self.whole.products, columns),
            basis=own_basis,
            dropped=self.whole.dropped[:p],
        )

    def fit_jointly(self, near: list[GaussianFit]) -> JointFit | None:
        """Fit the subjects of these leaves together by ML. None if the likelihood has no maximum."""
        leaves = [self._leaf(fit) for fit in near]
        subjects = [fit.subjects for fit in near]
        layout = Layout(len(near), self.n_own, self.n_shared)
        n_obs = sum(fit.likelihood.n_obs for fit in near)
        n_sites = 0 if self.sites is None else int(self.sites.max()) + 1
        keep = layout.estimable([leaf.sums.gls[:-1, :-1] * leaf.variance for leaf in leaves], n_obs)
        search = JointSearch(JointDeviance.start(leaves, layout, keep, n_sites))
        if not np.isfinite(search.best.deviance):
            return None

        likelihood = Likelihood(
            loglik=self._loglik(search.best, subjects),
            n_subjects=sum(map(len, subjects)),
            n_obs=n_obs,
            n_fixed=int(keep.sum()),
            n_variances=search.best.n_coordinates,
            converged=search.converged,
        )
        _, solution = self._solution(search.best)
        return JointFit(
            likelihood=likelihood,
            shared=np.where(keep, solution, np.nan)[layout.size - self.n_shared :],
            estimates=partial(self._estimates, search, subjects),
            site_excess=partial(self._site_excess, search.best) if n_sites else None,
        )

    def _leaf(self, fit: GaussianFit) -> Leaf:
        sites = None if self.sites is None else self.sites[fit.subjects]
        return Leaf.near(self.whole.products.take(fit.subjects), fit.groups, fit.factor, sites)

    def _site_excess(self, best: JointDeviance) -> Array:
        """Give the `excess_by_site` of each of the user's columns, in the leaf where it is largest."""
        place, _ = self._solution(best)
        combinations = np.zeros((len(best.keep), len(best.keep)))
        combinations[best.keep] = place.to_user.T
        ratios = excess_by_site(best, combinations)
        return np.max([ratios[places[:-1]] for places in best.layout.places], axis=0)

    def _loglik(self, best: JointDeviance, subjects: list[Array]) -> float:
        dof = sum(leaf.n_obs for leaf in best.leaves)
        if best.reml:
            dof -= int(best.keep.sum())
        # `loglik` takes a profiled deviance, which leaves out rᵀΣ⁻¹r = dof.
        return self.whole.loglik(best.deviance - dof, dof, np.concatenate(subjects))

    def _solution(self, best: JointDeviance) -> tuple[Coordinates, Array]:
        """Give the map to the user's coefficients, and all P of those, with zeros for the aliased ones."""
        return user_solution(best.layout.basis(self.whole.basis), best.gls, best.keep, best.residual)

    def _estimates(
        self, search: JointSearch, subjects: list[Array], reporting: Reporting
    ) -> list[tuple[Estimates, Predicted]]:
        """Give each leaf's estimates in the user's units, and its predicted random effects."""
        if reporting.reml:
            search = JointSearch(replace(search.best, reml=True))
        best = search.best
        place, solution = self._solution(best)
        whiten = whitening(best.information, best.keep)
        to_user = self.whole.unit * place.to_user
        if reporting.kenward_roger:
            leaves = [
                reduced.MixedLeaf(one.products, one.factor, one.groups, one.variance) for one in best.leaves
            ]
            cov_root, freedoms = reduced.kenward_roger(leaves, best.layout, best.keep, to_user)
        else:
            cov_root, freedoms = _uncertainty(
                search, to_user @ whiten[best.keep], whiten, subjects, reporting
            )
        loglik = self._loglik(best, subjects)
        if best.reml:  # The restricted likelihood is that of the user's own columns.
            loglik -= float(np.linalg.slogdet(place.columns[:, best.keep])[1])
        fit = Coefficients(
            solution=solution,
            named=best.layout.named(place, self.whole.dropped),
            cov_root=cov_root,
            loglik=loglik,
            converged=search.converged,
        )

        out = []
        for k, (leaf, freedom) in enumerate(zip(best.leaves, freedoms, strict=True)):
            places = best.layout.places[k]
            factor = self._user_factor(leaf)
            variances = self._variances(best, leaf, factor)
            estimates = Estimates.of(fit, places[:-1], variances, best.layout.aliasing(k, place), freedom)
            out.append((estimates, self._predicted(best, leaf, places, factor)))
        return out

    def _user_factor(self, leaf: Leaf) -> Array:
        """Give the factor of a leaf's D for the user's random effects, in the response's own units."""
        whole = self.whole
        to_user = random_to_user(whole.random_basis, random_gram(leaf.products), whole.groups, leaf.groups)
        return whole.unit * to_user @ snapped(leaf.factor)

    def _variances(self, best: JointDeviance, leaf: Leaf, user_factor: Array) -> Variances:
        singular = is_singular(leaf.factor, leaf.groups)
        site_variance = None
        if best.n_sites:
            has_vanished = abs(best.site_sd) < 1e-8  # The response has unit mean square here.
            site_variance = 0.0 if has_vanished else float((self.whole.unit * best.site_sd) ** 2)
            singular = singular or best.site_sd**2 < 1e-8 * leaf.variance
        return Variances(
            cov_re=leaf.variance * user_factor @ user_factor.T,
            scale=float(self.whole.unit**2 * leaf.variance),
            singular=singular,
            site_variance=site_variance,
        )

    def _predicted(self, best: JointDeviance, leaf: Leaf, places: Array, user_factor: Array) -> Predicted:
        """Predict a leaf's random effects as DZᵢᵀVᵢ⁻¹(yᵢ − Xᵢβ − the intercept of subject i's site)."""
        residual = np.append(best.residual[places], 0.0)  # The last column is the ones.
        pull = leaf.products.pull(leaf.factor, residual)
        sites = None
        if leaf.sites is not None:
            ones = np.eye(len(residual))[-1]
            pull -= best.site_effects[leaf.sites] * leaf.products.pull(leaf.factor, ones)
            sites = np.array([self.whole.unit * best.site_effects, self.whole.unit**2 * best.shrinkage])
        return Predicted(user_factor @ leaf.factor.T @ pull, sites)


def _combined(products: Products, columns: Array) -> Products:
    """Give the products of some (m, k) combinations of the columns."""
    # Entry (a, b) of the new `within` is Σᵢⱼ columns[i, a] within[i, j] columns[j, b]. As (i, j) and (j, i)
    # are one packed entry, their weights are added.
    rows, cols, _ = triangle(columns.shape[1])
    _, _, entry = triangle(len(columns))
    weights = np.zeros((len(products.within), len(rows)))
    np.add.at(weights, entry, columns[:, None, rows] * columns[None, :, cols])
    return replace(products, c=np.matmul(columns.T, products.c), within=weights.T @ products.within)


def _uncertainty(
    search: JointSearch, model_root: Array, whiten: Array, subjects: list[Array], reporting: Reporting
) -> tuple[Array, list[Sampling]]:
    """Give a root of all the coefficients' covariance, and how each leaf's part of that estimate varies."""
    best = search.best
    own = [places[:-1] for places in best.layout.places]
    subspaces = []  # For each leaf, orthonormal columns that span its coefficients among the whitened ones.
    for places in own:
        kept = places[best.keep[places]]
        basis, _ = np.linalg.qr(whiten[kept].T)
        subspaces.append(basis)

    if not reporting.robust:
        spread = whiten.T @ search.information_spread() @ whiten
        return model_root, [
            Freedom(
                root=model_root[places] @ basis,
                mean=np.eye(basis.shape[1]),
                usual=None,
                spread=basis.T @ spread @ basis,
            )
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
