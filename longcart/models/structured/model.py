"""The model of a cohort with a covariance term, which can be fitted to any set of its subjects."""

from dataclasses import dataclass, replace

import numpy as np

from longcart._common.arrays import Array, first_lowest
from longcart.models.base import TIE, BestCut, Fit, Likelihood, Predicted, Reporting, Scores, Tick
from longcart.models.coordinates import (
    orthonormalise,
    orthonormalise_groups,
    restrict,
    symmetric_standardiser,
    user_solution,
)
from longcart.models.estimates import Estimates
from longcart.models.sets import Sets
from longcart.models.structured.cuts import SideTerms
from longcart.models.structured.deviance import Deviance
from longcart.models.structured.fitter import Fitter, Obstacle
from longcart.models.structured.parameters import CovariancePoint
from longcart.models.structured.patterns import Cohort
from longcart.models.structured.reported import Scaling, report
from longcart.models.structured.search import SearchEnd
from longcart.models.structured.structures import STRUCTURES, Structure
from longcart.models.structured.whitened import Whitened

FEW_VISITS = 12  # Up to this many, a slot for every visit pays even if the structure is simple.


@dataclass(frozen=True)
class StructuredFit(Fit):
    """In the model's orthonormal columns."""

    keep: Array  # (p,) the columns of X that are not aliased
    parameters: CovariancePoint
    gls: Array  # (p + 1, p + 1) WᵀV⁻¹W
    residual: Array  # (−β, 1)


@dataclass(frozen=True)
class StructuredModel:
    """y = Xβ + Zb + ε, where a subject's errors ε have a structured covariance. Z may be empty."""

    cohort: Cohort
    structure: Structure
    n_visits: int  # 0 if the positions are times.
    scaling: Scaling

    @classmethod
    def from_rows(
        cls,
        columns: Array,
        z: Array,
        group_sizes: tuple[int, ...],
        subject: Array,
        weights: Array | None,
        *,
        name: str,
        position: Array,
        n_visits: int,
    ) -> "StructuredModel":
        """Read (p + 1, n) columns [X, y], which are overwritten, and (q, n) columns z.

        A row's position is the number of its visit, or its time if `n_visits` is 0.
        """
        z = np.array(z, dtype=float, order="C")
        if weights is not None:
            columns *= np.sqrt(weights)
            z *= np.sqrt(weights)
        groups, random_basis = orthonormalise_groups(z, group_sizes) if len(z) else ((), np.empty((0, 0)))
        basis = orthonormalise(columns)
        structure, time_unit = STRUCTURES[name](n_visits), 1.0
        if not n_visits:
            time_unit = _usual_gap(subject, position)
            position = (position - position.min()) / time_unit
        if n_visits and not len(z) and (n_visits <= FEW_VISITS or structure.n_params > 2):
            cohort = Cohort.scheduled(columns, subject, position, n_visits)
        else:
            cohort = Cohort.packed(columns, z, subject, position)
        scaling = Scaling(
            basis=basis,
            random_basis=random_basis,
            groups=groups,
            dropped=np.count_nonzero(columns[:-1], axis=1) == 0,
            log_weights=np.zeros(len(cohort.n_obs))
            if weights is None
            else np.bincount(subject, np.log(weights)),
            time_unit=time_unit,
        )
        return cls(cohort, structure, n_visits, scaling)

    def fitter(self, subjects: Array) -> Fitter:
        stacks = self.cohort.stacks(subjects, condense=True)
        return Fitter(stacks, self.structure, self.n_visits, self.scaling.groups)

    def fit(self, sets: list[Array], near: StructuredFit | None = None) -> list[StructuredFit | None]:
        """Fit each set by ML. One that cannot estimate its own covariance keeps that of `near`, rescaled.

        That is a set with no more subjects than the covariance has parameters, or with no maximum.
        """
        fits = [self._fit(subjects, near) for subjects in sets]
        borrowers = [k for k, fit in enumerate(fits) if fit is not None and fit.parameters.borrowed]
        for place, k in enumerate(borrowers):
            fit = fits[k]
            assert fit is not None and near is not None
            # The shape that they keep was estimated too, so its parameters are shared out among them.
            each, left_over = divmod(near.likelihood.n_variances - 1, len(borrowers))
            share = each + 1 if place < left_over else each
            fits[k] = replace(fit, likelihood=replace(fit.likelihood, n_variances=1 + share))
        return fits

    def _fit(self, subjects: Array, near: StructuredFit | None) -> StructuredFit | None:
        fitter = self.fitter(subjects)
        if near is None:
            return self._made(subjects, fitter, fitter.own(None))
        is_part = len(subjects) < len(near.subjects) or near.parameters.borrowed
        if len(subjects) > fitter.n_params or not is_part:
            found = fitter.own(near.parameters)
            if isinstance(found, SearchEnd):
                return self._made(subjects, fitter, found)
        return self._made(subjects, fitter, fitter.borrowed(near.parameters))

    def _made(self, subjects: Array, fitter: Fitter, found: SearchEnd | Obstacle) -> StructuredFit | None:
        if isinstance(found, Obstacle):
            return None
        best, keep = found.best, fitter.problem.keep
        (parameters,) = best.parameters
        likelihood = Likelihood(
            loglik=self.scaling.loglik(best.value, fitter.n_obs, subjects),
            n_subjects=len(subjects),
            n_obs=fitter.n_obs,
            n_fixed=int(keep.sum()),
            n_variances=1 if parameters.borrowed else fitter.n_params,
            converged=found.converged,
        )
        return StructuredFit(subjects, likelihood, keep, parameters, best.gls, best.residual)

    def best_cut(
        self, subjects: Array, left: Sets, right: Sets, parent: StructuredFit, tick: Tick
    ) -> BestCut:
        terms = SideTerms.of(self.cohort, subjects, parent.parameters)
        cost = terms.deviances(left) + terms.deviances(right)
        tick()
        best = first_lowest(cost, TIE)
        return BestCut(best, float(cost[best]))

    def rough_fit(self, subjects: Array, near: StructuredFit) -> StructuredFit | None:
        """Give the fit by which cuts are judged, which keeps the shape of the node's covariance."""
        fitter = self.fitter(subjects)
        return self._made(subjects, fitter, fitter.borrowed(near.parameters))

    def expect(self, subjects: Array, sets: Sets, anchor: StructuredFit) -> tuple[Array, Array]:
        """Give the sets' deviances under such fits. They are exact, so no further gain is promised."""
        n_obs = int(self.cohort.n_obs[subjects].sum())
        half_constant = -self.scaling.loglik(n_obs, n_obs, subjects)
        deviances = SideTerms.of(self.cohort, subjects, anchor.parameters).deviances(sets)
        return deviances + half_constant, np.zeros(len(sets))

    def scores(self, fit: StructuredFit, subjects: Array | None = None) -> Scores:
        if subjects is None:
            subjects = fit.subjects
        kept = np.flatnonzero(fit.keep)
        columns = restrict(self.scaling.basis[:-1, :-1], fit.gls[:-1, :-1], fit.keep)[:, kept]
        standardise = np.zeros((len(kept), len(fit.residual)))
        standardise[:, kept] = symmetric_standardiser(fit.gls[kept[:, None], kept], columns)

        values = np.empty((len(kept), len(subjects)))
        for stack in self.cohort.stacks(subjects):
            white = Whitened(stack, fit.parameters).white
            values[:, stack.places] = standardise @ np.einsum("nmc,nm->cn", white, white @ fit.residual)

        def information() -> Array:
            out = np.empty((len(kept), len(kept), len(subjects)))
            for stack in self.cohort.stacks(subjects):
                white = Whitened(stack, fit.parameters).white @ standardise.T
                out[:, :, stack.places] = (white.swapaxes(1, 2) @ white).transpose(1, 2, 0)
            return out

        return Scores(
            values=values,
            keep=fit.keep,
            subject_information=information,
            to_coefficients=lambda: np.linalg.solve(columns, standardise[:, kept].T),
        )

    def subject_logliks(self, fit: StructuredFit, subjects: Array) -> Array:
        basis, weights = self.scaling.basis, fit.residual
        if not fit.keep.all():  # Aliased terms count as zero in the user's columns, as in prediction.
            solution = user_solution(basis, fit.gls, fit.keep, fit.residual)[1]
            weights = basis @ np.append(-solution, 1.0) / basis[-1, -1]
        deviance = np.empty(len(subjects))
        for stack in self.cohort.stacks(subjects):
            part = Whitened(stack, fit.parameters)
            deviance[stack.places] = part.logdet_by_subject() + ((part.white @ weights) ** 2).sum(axis=1)
        per_row = np.log(2 * np.pi) + 2 * np.log(basis[-1, -1])
        return -0.5 * (deviance + self.cohort.n_obs[subjects] * per_row - self.scaling.log_weights[subjects])

    def estimates(self, fit: StructuredFit, reporting: Reporting) -> tuple[Estimates, Predicted]:
        fitter = self.fitter(fit.subjects)
        peak = SearchEnd(Deviance(fitter.problem, [fit.parameters]), fit.likelihood.converged)
        return report(self.cohort, self.scaling, [fit.subjects], peak, reporting)[0]

    def sort_keys(self, subjects: Array) -> list[Array]:
        sums = np.empty((2, len(subjects)))
        for stack in self.cohort.stacks(subjects):
            y = stack.w[:, :, -1]
            sums[:, stack.places] = (y**2).sum(axis=1), y.sum(axis=1)
        return [self.cohort.n_obs[subjects], *sums.round(6)]


def _usual_gap(subject: Array, time: Array) -> float:
    """The median time from one of a subject's visits to the next."""
    order = np.lexsort((time, subject))
    gaps = np.diff(time[order])[np.diff(subject[order]) == 0]
    return float(np.median(gaps)) if len(gaps) else 1.0
