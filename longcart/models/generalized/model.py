"""The generalised linear mixed model of a cohort, which can be fitted to any set of its subjects."""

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
from longcart.models.generalized.batch import Batch, RowFunctions
from longcart.models.generalized.density import Density
from longcart.models.generalized.derivatives import SubjectTerms
from longcart.models.generalized.estimates import Bases, estimate, user_coordinates
from longcart.models.generalized.parameters import Parameters
from longcart.models.generalized.problem import HELD, Problem
from longcart.models.generalized.sampling import inverted
from longcart.models.generalized.search import LADDERS, ROUGH_GAIN, Peak, Separated, climb, solve, with_points
from longcart.models.generalized.visits import Outcomes, SortedRows
from longcart.models.sets import Sets

FIRST_SLOPE_SD = 0.3  # Of each random effect after the first, to start a search from.
MANY_KINDS, THINNING = 1500, 5  # With this many distinct subjects, one in every THINNING leads the way,
FAR, NEAR = 10.0, 0.5  # from a start where a step promises them more than FAR, until it promises below NEAR.
RUNGS_TO_SPARE = 2  # Tests and the comparison of cuts can do with this many rungs fewer than estimates.


@dataclass(frozen=True)
class GeneralizedFit(Fit):
    """A generalised model's fit to some subjects, in the model's orthonormal columns."""

    peak: Peak
    at: Parameters
    free: Array  # The places of the free parameters among those of `at`.
    gram: Array  # (p, p) XᵀX
    rough_rung: int  # The rung of points that is enough to test and to compare cuts by.

    @property
    def keep(self) -> Array:
        """Which of the p coefficients these subjects can estimate."""
        return np.isin(np.arange(self.at.p), self.free)

    @property
    def rough_points(self) -> int:
        return LADDERS[self.at.q][self.rough_rung]


@dataclass(frozen=True)
class GeneralizedModel:
    """The model link(mean) = Xβ + Zb + offset. The last `n_shared` columns of X are common to a tree."""

    visits: SortedRows
    bases: Bases
    n_shared: int = 0
    n_points: int | None = None  # By default, as many as the printed digits need.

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
        x = np.array(x, order="C")  # Copies, which are made orthonormal in place.
        z = np.array(z, order="C")
        basis = orthonormalise(x)
        groups, random_basis = orthonormalise_groups(z, group_sizes)
        visits = SortedRows.of(density, np.concatenate([x, z]), len(x), subject, outcomes)
        bases = Bases(basis, random_basis, groups, dropped=np.count_nonzero(x, axis=1) == 0)
        return cls(visits, bases, n_shared, n_points)

    def fit(self, sets: list[Array], near: GeneralizedFit | None = None) -> list[GeneralizedFit | None]:
        """Fit each set. One with no events, with nothing else, or with separation gives None."""
        return [self._fit(subjects, near, rough=False) for subjects in sets]

    def rough_fit(self, subjects: Array, near: GeneralizedFit) -> GeneralizedFit | None:
        """Give a fit that is good enough to compare cuts by, or None."""
        return self._fit(subjects, near, rough=True)

    def best_cut(
        self, subjects: Array, left: Sets, right: Sets, parent: GeneralizedFit, tick: Tick
    ) -> BestCut:
        """Find the cut whose two sides are likeliest, by refitting only those in contention."""
        return contenders.best_cut(self, subjects, (left, right), parent, tick)

    def scores(self, fit: GeneralizedFit, subjects: Array | None = None) -> Scores:
        """Give the coefficients' own scores, at the estimated variances, of the fit's subjects or of others.

        An error in those variances moves both sides of a cut alike, as one in the coefficients does, and
        the tests' centring removes it. What is left if the sides' designs differ only lowers the scores'
        variance. Projecting out the variances' scores instead is unstable when events are rare.
        """
        terms = self._terms(fit, fit.subjects if subjects is None else subjects)
        kept = np.flatnonzero(fit.keep)
        information = terms.information[kept[:, None], kept]
        at_peak = fit.peak.information[: len(kept), : len(kept)]
        total = information.sum(axis=2) if subjects is None else at_peak
        if not _is_positive_definite(total):  # The fit did not converge.
            total = fit.gram[kept[:, None], kept]

        columns = restrict(self.bases.fixed, fit.gram, fit.keep)[:, kept]
        standardise = symmetric_standardiser(total, columns)
        values = standardise @ terms.score[kept]
        information = np.matmul(standardise, np.tensordot(standardise, information, axes=1))
        if subjects is None:  # They are to add up to 0 exactly, though they come from fewer points.
            values = values - np.tensordot(values.sum(axis=1), information, axes=1)
        return Scores(
            values=values,
            keep=fit.keep,
            subject_information=lambda: information,
            to_coefficients=lambda: np.linalg.solve(columns, standardise.T),
            discrete=True,
        )

    def expect(self, subjects: Array, sets: Sets, anchor: GeneralizedFit) -> tuple[Array, Array]:
        """Give each set's deviance at the anchor, and the fall in it that one Newton step promises.

        The deviance is infinite for a set that cannot be fitted. The variances' information is taken to grow
        in proportion to the subjects.
        """
        p = anchor.at.p
        rows, cols, _ = triangle(p)
        to_variance_scores = _variance_standardiser(anchor)
        widths = [1, 1, 2, p, len(rows), len(to_variance_scores)]

        def stacked_terms(places: Array) -> Array:
            terms = self._terms(anchor, subjects[places])
            return np.vstack(
                [
                    terms.loglik,
                    np.ones(len(places)),
                    self.visits.outcomes[:, subjects[places]],
                    terms.score[:p],
                    terms.information[rows, cols],
                    to_variance_scores @ terms.score[anchor.free],
                ]
            )

        deviance = np.empty(len(sets))
        gain = np.empty(len(sets))
        for numbers, sums in sets.sums(stacked_terms, sum(widths)):
            loglik, n, outcomes, score, information, variance_scores = np.split(sums, np.cumsum(widths[:-1]))
            has_both_outcomes = (outcomes > 0).all(axis=0)
            deviance[numbers] = np.where(has_both_outcomes, -2 * loglik[0], np.inf)
            from_coefficients = quadratic_form(unpack(information), score, 1e-9)
            from_variances = (variance_scores**2).sum(axis=0) / n[0]
            gain[numbers] = from_coefficients + from_variances
        return deviance, gain

    def subject_logliks(self, fit: GeneralizedFit, subjects: Array) -> Array:
        """Give the log-density of each of these subjects' responses under a fit."""
        if not fit.keep.all():  # Aliased terms count as zero in the user's columns, as in prediction.
            basis, keep = self.bases.fixed, fit.keep
            beta = np.linalg.solve(restrict(basis, fit.gram, keep)[:, keep], fit.at.beta[keep])
            vector = np.append(basis[:, keep] @ beta, fit.at.vector[fit.at.p :])
            fit = replace(fit, at=replace(fit.at, vector=vector))
        return self._terms(fit, subjects).loglik

    def estimates(self, fit: GeneralizedFit, reporting: Reporting) -> tuple[Estimates, Predicted]:
        """Give the estimates in the user's units, and the conditional modes of the random effects."""
        return estimate(self._problem([fit.subjects]), fit.peak, self.bases, reporting)[0]

    def sort_keys(self, subjects: Array) -> list[Array]:
        """Give numbers that tell subjects apart by their data alone, the most telling last."""
        visits = self.visits
        # Irrational weights, so that different visits are unlikely to have the same sum.
        design = np.sqrt(np.arange(2, visits.p + 2)) @ visits.x
        pattern = visits.by_subject((visits.y + np.pi) * design)
        events = visits.outcomes[0]
        return [visits.n_obs[subjects], pattern[subjects].round(6), events[subjects]]

    def posterior_total(self, fits: list[Fit], terms: RowFunctions) -> Array:
        """Sum the posterior means of some functions of each row's y, trials and η, over these fits' rows."""
        totals = []
        for fit in fits:
            assert isinstance(fit, GeneralizedFit)
            totals.append(Batch(self.visits, fit.subjects).posterior_total(fit.at, fit.rough_points, terms))
        return np.sum(totals, axis=0)

    def runaway(self, subjects: Array) -> Array:
        """Tell which of the p coefficients have no finite estimate, in a set with separation."""
        problem = self._problem([subjects])
        try:
            solve(problem, problem.start([self._first_guess]), rung=0)
        except Separated as separated:
            coordinates = user_coordinates(problem, self.bases)
            direction = coordinates.to_user @ separated.direction
            size = np.abs(direction * coordinates.aliasing.sizes)
            return size > 0.01 * size.max()
        return np.zeros(self.visits.p, dtype=bool)

    def given(self, shared: Array) -> "GeneralizedModel":
        """Give the model of one node, in which these shared coefficients are part of the offset."""
        visits, bases = self.visits, self.bases
        own = visits.p - self.n_shared
        shared_part = (bases.fixed[:, own:] @ shared) @ visits.x
        columns = np.delete(visits.columns, slice(own, visits.p), axis=0)
        return GeneralizedModel(
            visits=replace(visits, columns=columns, p=own, offset=visits.offset + shared_part),
            bases=replace(bases, fixed=bases.fixed[:own, :own], dropped=bases.dropped[:own]),
        )

    def fit_jointly(self, near: list[GeneralizedFit]) -> JointFit | None:
        """Fit the subjects of these fits together, with the shared coefficients in common."""
        problem = self._problem([fit.subjects for fit in near])
        # Each leaf keeps its variances, and the coefficients start afresh.
        beta = self._first_guess[: self.visits.p]
        start = problem.start([np.append(beta, fit.at.vector[fit.at.p :]) for fit in near])
        try:
            peak = solve(problem, start, max(fit.rough_rung for fit in near))
        except Separated:
            return None
        coefficients = user_coordinates(problem, self.bases).to_user @ peak.vector[: problem.n_fixed]
        coefficients[~problem.keep] = np.nan
        return JointFit(
            likelihood=_likelihood(problem, peak),
            shared=coefficients[len(coefficients) - self.n_shared :],
            estimates=partial(estimate, problem, peak, self.bases),
        )

    @cached_property
    def _template(self) -> Parameters:
        """Parameters with no values yet, whose Λ has a lower triangle for each group of random effects."""
        triangles = [group[np.array(np.tril_indices(len(group)))] for group in self.bases.groups]
        rows, cols = np.concatenate(triangles, axis=1)
        return Parameters(np.empty(0), p=self.visits.p, q=self.visits.q, rows=rows, cols=cols)

    @cached_property
    def _first_guess(self) -> Array:
        """A regression of the linked responses, moderate variances, and any dispersion's first value."""
        visits = self.visits
        linked = visits.density.first_predictor(visits.y, visits.trials)
        beta = visits.x @ (linked - visits.offset) / visits.n_obs.sum()
        sds = np.full(visits.q, FIRST_SLOPE_SD)
        sds[0] = visits.density.first_sd
        guess = np.append(beta, np.diag(sds)[self._template.rows, self._template.cols])
        if visits.dispersion is None:
            return guess
        return np.append(guess, visits.dispersion.first)

    def _problem(self, sets: list[Array]) -> Problem:
        batches = [Batch(self.visits, subjects) for subjects in sets]
        return Problem(batches, self._template, self.bases.groups, self.n_shared)

    def _terms(self, fit: GeneralizedFit, subjects: Array) -> SubjectTerms:
        return Batch(self.visits, subjects).terms(fit.at, fit.rough_points)

    def _nearer(self, subjects: Array, guess: Array, n_free: int) -> Array:
        """Bring a guess nearer to the peak of a large set, with few points and a sample of its subjects."""
        if len(subjects) < MANY_KINDS or len(np.unique(self.visits.stand_in[subjects])) < MANY_KINDS:
            return guess
        sample = self._problem([subjects[::THINNING]])
        if sample.size < n_free:
            return guess
        try:
            peak = climb(sample, sample.start([guess]), rung=0, enough=NEAR)
        except Separated:
            return guess
        has_helped = peak.converged and peak.first_gain > FAR
        return sample.sets[0].parameters(peak.vector).vector if has_helped else guess

    def _fit(self, subjects: Array, near: GeneralizedFit | None, rough: bool) -> GeneralizedFit | None:
        events, non_events = self.visits.outcomes[:, subjects]
        if not events.any() or not non_events.any():
            return None
        problem = self._problem([subjects])
        guess = self._first_guess if near is None else near.at.vector
        start = problem.start([self._nearer(subjects, guess, problem.size)])
        rung = 0 if near is None else near.rough_rung
        try:
            peak = climb(problem, start, rung, ROUGH_GAIN) if rough else solve(problem, start, rung)
            if (
                rough and not peak.converged
            ):  # A side with a larger variance needs more points than its parent.
                peak = solve(problem, start, rung)
                rough = False
        except Separated:
            return None
        if self.n_points is not None and np.isfinite(peak.information).all():
            peak = with_points(problem, peak, self.n_points)
        (part,) = problem.sets
        return GeneralizedFit(
            subjects=subjects,
            likelihood=_likelihood(problem, peak),
            peak=peak,
            at=part.parameters(peak.vector),
            free=np.flatnonzero(part.places != HELD),
            gram=part.fixed_gram,
            rough_rung=rung if rough else max(peak.rung - RUNGS_TO_SPARE, 0),
        )


def _likelihood(problem: Problem, peak: Peak) -> Likelihood:
    return Likelihood(
        loglik=float(peak.loglik),
        n_subjects=sum(len(part.batch.subjects) for part in problem.sets),
        n_obs=problem.n_obs,
        n_fixed=problem.n_fixed,
        n_variances=problem.size - problem.n_fixed,
        converged=peak.converged,
    )


def _is_positive_definite(matrix: Array) -> bool:
    return bool((np.linalg.eigvalsh(np.nan_to_num(matrix)) > 0).all())


def _variance_standardiser(fit: GeneralizedFit) -> Array:
    """Give the matrix that turns a score for the free parameters into a standard one for the variances.

    That score is free of the coefficients' scores, and an average subject has unit information on it.
    """
    k = int(fit.keep.sum())
    information = fit.peak.information
    regression = information[k:, :k] @ inverted(information[:k, :k], 1e-12)
    residual = np.hstack([-regression, np.eye(len(information) - k)])
    values, vectors = np.linalg.eigh(residual @ information @ residual.T)
    per_subject = np.maximum(values, 1.0) / len(fit.subjects)
    return (vectors / np.sqrt(per_subject)).T @ residual
