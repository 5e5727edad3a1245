"""The generalised linear mixed model of a cohort, which can be fitted to any set of its subjects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from longcart._common.arrays import Array
from longcart._common.linalg import quadratic_form, triangle, unpack
from longcart.models import contenders
from longcart.models.base import BestCut, Fit, JointFit, Likelihood, Predicted, Reporting, Scores, Tick
from longcart.models.coordinates import (
    orthonormalise,
    orthonormalise_groups,
    restrict,
    symmetric_standardiser,
)
from longcart.models.estimates import Estimates
from longcart.models.generalized.density import Density
from longcart.models.generalized.estimates import Bases, estimate, inverted, solution
from longcart.models.generalized.quadrature import Parameters, Terms
from longcart.models.generalized.search import LADDERS, Peak, Problem, Separated
from longcart.models.generalized.visits import Batch, Outcomes, SortedRows
from longcart.models.sets import Sets


@dataclass(frozen=True)
class GeneralizedFit(Fit):
    """In the model's orthonormal columns."""

    peak: Peak
    at: Parameters
    free: Array  # The places of the free parameters among those of `at`.
    gram: Array  # (p, p)
    rough: int  # The rung of points that is enough to test and to compare cuts by.

    @property
    def keep(self) -> Array:
        return np.isin(np.arange(self.at.p), self.free)


@dataclass(frozen=True)
class GeneralizedModel:
    """link(mean) = Xβ + Zb + offset. The last `n_shared` columns of X are common to a whole tree."""

    visits: SortedRows
    bases: Bases
    n_shared: int = 0
    n_points: int | None = None

    @classmethod
    def from_rows(
        cls,
        density: Density,
        x: Array,
        z: Array,
        group_sizes: tuple[int, ...],
        subject: Array,
        outcomes: Outcomes,
        n_shared: int = 0,
        n_points: int | None = None,
    ) -> "GeneralizedModel":
        """Read (p, n) and (q, n) columns. Successive groups of z's columns are independent."""
        x, z = np.array(x, order="C"), np.array(z, order="C")
        basis = orthonormalise(x)
        groups, random_basis = orthonormalise_groups(z, group_sizes)
        visits = SortedRows.of(density, np.concatenate([x, z]), len(x), subject, outcomes)
        bases = Bases(basis, random_basis, groups, dropped=np.count_nonzero(x, axis=1) == 0)
        return cls(visits, bases, n_shared, n_points)

    def fit(self, sets: list[Array], near: GeneralizedFit | None = None) -> list[GeneralizedFit | None]:
        """A set with no events, with nothing else, or with separation gives None."""
        return [self._fit(subjects, near, rough=False) for subjects in sets]

    def rough_fit(self, subjects: Array, near: GeneralizedFit) -> GeneralizedFit | None:
        return self._fit(subjects, near, rough=True)

    def best_cut(
        self, subjects: Array, left: Sets, right: Sets, parent: GeneralizedFit, tick: Tick
    ) -> BestCut:
        return contenders.best_cut(self, subjects, (left, right), parent, tick)

    def scores(self, fit: GeneralizedFit, subjects: Array | None = None) -> Scores:
        """The coefficients' own scores, at the estimated variances.

        An error in those variances moves both sides of a cut alike, as one in the coefficients does, and
        the tests' centring removes it. What is left if the sides' designs differ only lowers the scores'
        variance. Projecting out the variances' scores instead is unstable when events are rare.
        """
        terms, kept = (
            self._terms(fit, fit.subjects if subjects is None else subjects),
            np.flatnonzero(fit.keep),
        )
        information = terms.information[kept[:, None], kept]
        total = (
            information.sum(axis=2) if subjects is None else fit.peak.information[: len(kept), : len(kept)]
        )
        if not np.linalg.eigvalsh(np.nan_to_num(total)).min(initial=1.0) > 0:  # The fit did not converge.
            total = fit.gram[kept[:, None], kept]
        columns = restrict(self.bases.fixed, fit.gram, fit.keep)[:, kept]
        standardise = symmetric_standardiser(total, columns)
        values = standardise @ terms.score[kept]
        information = np.matmul(standardise, np.tensordot(standardise, information, axes=1))
        if subjects is None:  # They are to add up to 0 exactly, though they come from fewer points.
            values = values - np.tensordot(values.sum(axis=1), information, axes=1)
        return Scores(
            values,
            fit.keep,
            lambda: information,
            lambda: np.linalg.solve(columns, standardise.T),
            discrete=True,
        )

    def expect(self, subjects: Array, sets: Sets, anchor: GeneralizedFit) -> tuple[Array, Array]:
        """As in `contenders.Screenable`. The variances' information is taken to grow with the subjects."""
        p, k, total = anchor.at.p, int(anchor.keep.sum()), anchor.peak.information
        beyond = np.hstack([-total[k:, :k] @ inverted(total[:k, :k], 1e-12), np.eye(len(total) - k)])
        values, vectors = np.linalg.eigh(beyond @ total @ beyond.T)
        beyond = (vectors / np.sqrt(np.maximum(values, 1.0) / len(anchor.subjects))).T @ beyond
        rows, cols, _ = triangle(p)

        def terms(places: Array) -> Array:
            own = self._terms(anchor, subjects[places])
            head = [own.loglik, np.ones(len(places)), *self.visits.outcomes[:, subjects[places]]]
            return np.concatenate(
                [head, own.score[:p], own.information[rows, cols], beyond @ own.score[anchor.free]]
            )

        deviance, gain = np.empty((2, len(sets)))
        for numbers, sums in sets.sums(terms, 4 + p + len(rows) + len(beyond)):
            (loglik, n, events, others), score, information, variances = np.split(
                sums, np.cumsum([4, p, len(rows)])
            )
            deviance[numbers] = np.where((events > 0) & (others > 0), -2 * loglik, np.inf)
            gain[numbers] = quadratic_form(unpack(information), score, 1e-9) + (variances**2).sum(axis=0) / n
        return deviance, gain

    def subject_logliks(self, fit: GeneralizedFit, subjects: Array) -> Array:
        return self._terms(fit, subjects).loglik

    def estimates(self, fit: GeneralizedFit, reporting: Reporting) -> tuple[Estimates, Predicted]:
        return estimate(self._problem([fit.subjects]), fit.peak, self.bases, reporting)[0]

    def sort_keys(self, subjects: Array) -> list[Array]:
        visits = self.visits
        pattern = visits.by_subject(
            (visits.y + np.pi) * (np.sqrt(np.arange(2, visits.p + 2)) @ visits.columns[: visits.p])
        )
        return [visits.n_obs[subjects], pattern[subjects].round(6), visits.outcomes[0, subjects]]

    def posterior_total(self, fits: list[Fit], terms: Callable[[Array, Array, Array], Array]) -> Array:
        """Sum the posterior means of some functions of each row's y, trials and η, over these fits' rows."""
        totals = []
        for fit in fits:
            assert isinstance(fit, GeneralizedFit)
            totals.append(
                Batch(self.visits, fit.subjects).posterior_total(fit.at, self._ladder[fit.rough], terms)
            )
        return np.sum(totals, axis=0)

    def runaway(self, subjects: Array) -> Array:
        """For a set with separation: which coefficients have no finite estimate."""
        problem = self._problem([subjects])
        try:
            problem.solve(problem.start([self._first_guess]), 0)
        except Separated as error:
            place, direction = solution(problem, error.args[0], self.bases)
            size = np.abs(direction * place.aliasing.sizes)
            return size > 0.01 * size.max()
        return np.zeros(self.visits.p, dtype=bool)

    def given(self, shared: Array) -> "GeneralizedModel":
        visits, own, bases = self.visits, self.visits.p - self.n_shared, self.bases
        offset = visits.offset + (bases.fixed[:, own:] @ shared) @ visits.columns[: visits.p]
        visits = replace(
            visits, columns=np.delete(visits.columns, np.s_[own : visits.p], axis=0), p=own, offset=offset
        )
        return GeneralizedModel(
            visits, replace(bases, fixed=bases.fixed[:own, :own], dropped=bases.dropped[:own])
        )

    def fit_jointly(self, near: list[GeneralizedFit]) -> JointFit | None:
        problem = self._problem([fit.subjects for fit in near])
        # Each leaf keeps its variances, and the coefficients start afresh.
        vectors = [np.append(self._first_guess[: self.visits.p], fit.at.vector[fit.at.p :]) for fit in near]
        try:
            peak = problem.solve(problem.start(vectors), max(fit.rough for fit in near))
        except Separated:
            return None
        shared = np.where(problem.keep, solution(problem, peak.vector, self.bases)[1], np.nan)
        return JointFit(
            _likelihood(problem, peak),
            shared[len(shared) - self.n_shared :],
            partial(estimate, problem, peak, self.bases),
        )

    @property
    def _ladder(self) -> tuple[int, ...]:
        return LADDERS[len(self.bases.random)]

    @cached_property
    def _template(self) -> Parameters:
        pairs = np.concatenate(
            [group[np.array(np.tril_indices(len(group)))] for group in self.bases.groups], axis=1
        )
        return Parameters(np.empty(0), self.visits.p, (pairs[0], pairs[1]), len(self.bases.random))

    @cached_property
    def _first_guess(self) -> Array:
        """A regression of the linked responses, moderate variances, and any dispersion's first value."""
        visits = self.visits
        rows, cols = self._template.entries
        linked = visits.density.first_predictor(visits.y, visits.trials)
        beta = visits.columns[: visits.p] @ (linked - visits.offset) / (len(linked) - 1)
        spread = np.where(rows == cols, np.where(rows == 0, visits.density.first_sd, 0.3), 0.0)
        dispersion = [] if visits.dispersion is None else [visits.dispersion.first]
        return np.concatenate([beta, spread, dispersion])

    def _problem(self, sets: list[Array]) -> Problem:
        return Problem(
            [Batch(self.visits, subjects) for subjects in sets],
            self._template,
            self.bases.groups,
            self.n_shared,
        )

    def _terms(self, fit: GeneralizedFit, subjects: Array) -> Terms:
        return Batch(self.visits, subjects).terms(fit.at, self._ladder[fit.rough])

    def _fit(self, subjects: Array, near: GeneralizedFit | None, rough: bool) -> GeneralizedFit | None:
        if not self.visits.outcomes[:, subjects].any(axis=1).all():
            return None
        problem, rung = self._problem([subjects]), 0 if near is None else near.rough
        start = problem.start([self._first_guess if near is None else near.at.vector])
        try:
            peak = problem.climb(start, rung, 1e-2) if rough else problem.solve(start, rung)
        except Separated:
            return None
        if self.n_points is not None and np.isfinite(peak.information).all():
            peak = problem.with_points(peak, self.n_points)
        return GeneralizedFit(
            subjects=subjects,
            likelihood=_likelihood(problem, peak),
            peak=peak,
            at=problem.parameters(0, peak.vector),
            free=np.flatnonzero(problem.places[0] >= 0),
            gram=problem.grams[0][: self.visits.p, : self.visits.p],
            rough=rung if rough else max(peak.rung - 2, 0),
        )


def _likelihood(problem: Problem, peak: Peak) -> Likelihood:
    return Likelihood(
        loglik=float(peak.loglik),
        n_subjects=sum(len(batch.subjects) for batch in problem.batches),
        n_obs=problem.n_obs,
        n_fixed=problem.n_fixed,
        n_variances=problem.size - problem.n_fixed,
        converged=peak.converged,
    )
