"""Fitting the covariance of one set of subjects: where to start, and whether the data settle it."""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

import numpy as np

from longcart._common.arrays import Array
from longcart._common.linalg import independent, residual_weights, sweep
from longcart.models.coordinates import ZERO_PER_ROW, varied_groups
from longcart.models.gaussian.profile import n_covariances
from longcart.models.layout import Layout
from longcart.models.structured import completion
from longcart.models.structured.deviance import Deviance, FitProblem
from longcart.models.structured.parameters import CovariancePoint, Evidence, LinearPoint
from longcart.models.structured.patterns import Stack
from longcart.models.structured.search import SearchEnd, approach, descend
from longcart.models.structured.structures import Structure

FEW_SUBJECTS = 20  # Below this many for each parameter, the likelihood may have more than one peak.

INVOLVED = 0.01  # A visit takes part in a combination if its weight is this share of the largest.

# With this many patterns of visits, a search takes its first steps on one in every THINNING of them.
MANY_PATTERNS, THINNING = 1000, 4

# Further starts: the random effects' share of the variance, and the correlation at a distance of 1.
STARTS_WITH_EFFECTS = ((0.85, 0.1), (0.1, 0.9))
STARTS_WITHOUT = ((0.0, 0.05), (0.0, 0.9))


class Cause(Enum):
    """Why a set of subjects has no fit."""

    NO_RESIDUALS = auto()
    UNIDENTIFIED = auto()
    NO_PEAK = auto()  # The likelihood was still rising when the search ended, towards a singular matrix.
    NOT_A_COVARIANCE = auto()


@dataclass(frozen=True)
class Obstacle:
    """A cause, with the number of the visit at fault if there is one."""

    cause: Cause
    visit: int | None = None


@dataclass(frozen=True)
class Fitter:
    """One set of subjects under a structure. `n_visits` is 0 if the positions are times."""

    stacks: list[Stack]
    structure: Structure
    n_visits: int
    all_groups: tuple[Array, ...]

    @cached_property
    def gram(self) -> Array:
        """WᵀW."""
        return np.sum(
            [np.tensordot(stack.w, stack.w, axes=((0, 1), (0, 1))) for stack in self.stacks], axis=0
        )

    @cached_property
    def n_obs(self) -> int:
        return sum(stack.n_obs for stack in self.stacks)

    @cached_property
    def _independent(self) -> Array:
        return independent(self.gram, ZERO_PER_ROW * self.n_obs)

    @property
    def has_residuals(self) -> bool:
        return bool(self._independent[-1])

    @cached_property
    def problem(self) -> FitProblem:
        return FitProblem([self.stacks], Layout(1, len(self.gram) - 1, 0), self._independent[:-1])

    @cached_property
    def random_gram(self) -> Array:
        """ZᵀZ."""
        q = sum(map(len, self.all_groups))
        total = np.zeros((q, q))
        if not q:
            return total
        for stack in self.stacks:
            z = stack.patterns.z
            total += (stack.counts[:, None, None] * (z.swapaxes(1, 2) @ z)).sum(axis=0)
        return total

    @cached_property
    def groups(self) -> tuple[Array, ...]:
        """The random effects that are not aliased among these subjects."""
        return varied_groups(self.random_gram, self.all_groups, self.n_obs)[1]

    @cached_property
    def together(self) -> Array:
        """(M, M) how many subjects have both of two visits."""
        size = self.n_visits
        if not size:
            return np.empty((0, 0))
        total = np.zeros(size * size)
        for stack in self.stacks:
            positions, weights = stack.patterns.positions, stack.patterns.pairs * stack.counts[:, None, None]
            entries = np.broadcast_to(positions[:, :, None] * size + positions[:, None, :], weights.shape)
            total += np.bincount(entries.ravel(), weights.ravel(), size * size)
        return total.reshape(size, size)

    @cached_property
    def evidence(self) -> Evidence:
        return Evidence(self.together > 0, self.random_gram)

    @cached_property
    def n_params(self) -> int:
        """The number of the covariance's parameters that these subjects bear on."""
        of_errors = self.structure.n_params
        if self.n_visits and not self.together.all():
            of_errors = int(completion.informed(self.structure, self.together > 0).sum())
        return of_errors + n_covariances(self.groups)

    def own(self, near: CovariancePoint | None) -> SearchEnd | Obstacle:
        """Estimate the whole covariance, from a similar fit if there is one."""
        if not self.has_residuals:
            return Obstacle(Cause.NO_RESIDUALS)
        if not self._is_identified():
            return Obstacle(Cause.UNIDENTIFIED)
        if near is None:
            start = self._start(0.5 if self.groups else 0.0, self._moments[1])
        else:
            start = self._adapted(near)
        best = self._descend(start)
        if self._may_have_rivals(best):
            for share, rho in STARTS_WITH_EFFECTS if self.groups else STARTS_WITHOUT:
                best = _better(best, self._descend(self._start(share, rho)))
        if not best.converged:
            return Obstacle(Cause.NO_PEAK, self._weakest_visit(best.best))
        return self.completed(best) or Obstacle(Cause.NOT_A_COVARIANCE)

    def borrowed(self, parent: CovariancePoint) -> SearchEnd | Obstacle:
        """Keep the shape of another covariance, and estimate only its scale."""
        if not self.has_residuals:
            return Obstacle(Cause.NO_RESIDUALS)
        ratio = Deviance(self.problem, [parent]).rss / self.n_obs
        return SearchEnd(
            Deviance(self.problem, [replace(parent.rescaled(ratio), borrowed=True)]), converged=True
        )

    def completed(self, peak: SearchEnd) -> SearchEnd | None:
        """Fill in what nobody bears on. None if the result is no covariance matrix of all the visits."""
        (found,) = peak.best.parameters
        if not self.n_visits or (self.together == self.together[0, 0]).all():
            return peak
        theta = completion.completed(self.structure, found.theta, self.together > 0)
        if theta is None:
            return None
        if np.array_equal(theta, found.theta):
            return peak
        return replace(peak, best=Deviance(self.problem, [replace(found, theta=theta)]))

    def _descend(self, start: CovariancePoint) -> SearchEnd:
        return descend(Deviance(self.problem, [self._nearer(start)]))

    def _nearer(self, start: CovariancePoint) -> CovariancePoint:
        """Bring a start nearer to its peak on a sample of the subjects, which does likewise in its turn.

        The way from a start to a peak takes more steps in a larger cohort. This keeps those that are taken on
        all the subjects about the same in number.
        """
        sample = self._sample
        if sample is None:
            return start
        return approach(Deviance(sample.problem, [sample._nearer(start)])).parameters[0]

    @cached_property
    def _sample(self) -> "Fitter | None":
        """Some of the subjects, if there are many matrices to factor and those few have residuals."""
        if sum(len(stack.counts) for stack in self.stacks) < MANY_PATTERNS:
            return None
        sample = replace(self, stacks=[stack.thinned(THINNING) for stack in self.stacks])
        return sample if sample.has_residuals else None

    def _may_have_rivals(self, peak: SearchEnd) -> bool:
        """Random effects and serial correlation can each explain what the other does."""
        n_subjects = sum(int(stack.counts.sum()) for stack in self.stacks)
        if peak.unbounded:
            return False
        return not peak.converged or bool(self.groups) or n_subjects < FEW_SUBJECTS * min(self.n_params, 3)

    def _is_identified(self) -> bool:
        """Whether the derivatives of V are independent, at a point that has nothing special about it."""
        if not self.groups and self.n_visits:
            return True
        generic = self._start(0.5, 0.6)
        linear = LinearPoint(self.structure, generic.theta, generic.factor, self.groups, self.evidence)
        gram = np.zeros((linear.n_coordinates, linear.n_coordinates))
        for stack in self.stacks:
            slopes = (linear.expand(stack.patterns).first * stack.patterns.pairs).reshape(len(gram), -1)
            gram += slopes @ slopes.T
        return int(independent(gram).sum()) >= self.n_params

    @cached_property
    def _moments(self) -> tuple[Array, float]:
        """The variances by visit of the least squares residuals, and the correlation of neighbours."""
        weights = residual_weights(sweep(self.gram.copy(), self.problem.keep))
        residuals = [stack.w @ weights for stack in self.stacks]
        overall = sum(float((own**2).sum()) for own in residuals) / self.n_obs
        variances = np.array([overall])
        if self.n_visits:
            squares = np.zeros(self.n_visits)
            for stack, own in zip(self.stacks, residuals, strict=True):
                visits = np.broadcast_to(stack.by_subject(stack.patterns.positions), own.shape)
                squares += np.bincount(visits.ravel(), own.ravel() ** 2, self.n_visits)
            seen = np.diag(self.together)
            variances = np.where(squares > 1e-10 * overall * seen, squares / np.maximum(seen, 1), overall)

        products = np.zeros(3)
        for stack, own in zip(self.stacks, residuals, strict=True):
            if self.n_visits:
                own = own / np.sqrt(variances)[stack.by_subject(stack.patterns.positions)]
            before, after = own[:, :-1] * (own[:, 1:] != 0), own[:, 1:] * (own[:, :-1] != 0)
            products += (before * after).sum(), (before**2).sum(), (after**2).sum()
        rho = products[0] / np.sqrt(products[1] * products[2] + 1e-300)
        return variances, float(np.clip(rho, 0.05, 0.995))

    def _start(self, share: float, rho: float) -> CovariancePoint:
        """The parameters at which the random effects have this share of the variance."""
        variances, q = self._moments[0], len(self.random_gram)
        factor = np.zeros((q, q))
        for group in self.groups:
            factor[group, group] = np.sqrt(share * variances.mean() / q)
        theta = self.structure.start((1 - share) * variances, rho)
        return CovariancePoint(self.structure, theta, factor, self.groups, self.evidence)

    def _adapted(self, near: CovariancePoint) -> CovariancePoint:
        """Another set's parameters, without the random effects that this one lacks."""
        allowed = np.zeros_like(near.factor)
        for group in self.groups:
            allowed[group[:, None], group] = 1.0
        return CovariancePoint(self.structure, near.theta, near.factor * allowed, self.groups, self.evidence)

    def _weakest_visit(self, here: Deviance) -> int | None:
        """Of the visits that together have no variance left, give the last one with the fewest subjects."""
        if not self.n_visits:
            return None
        part = min(here.leaves[0], key=lambda part: part.innovations.min())
        pattern = part.innovations.min(axis=1).argmin()
        present = part.stack.patterns.present[pattern]
        visits = np.broadcast_to(part.stack.patterns.positions, part.innovations.shape)[pattern, present]
        _, directions = np.linalg.eigh(part.covariance[pattern][np.ix_(present, present)])
        loadings = np.abs(directions[:, 0])
        latest_first = visits[loadings > INVOLVED * loadings.max()][::-1]
        return int(latest_first[np.diag(self.together)[latest_first].argmin()])


def _better(first: SearchEnd, second: SearchEnd) -> SearchEnd:
    """The higher of two peaks. A search that ran off towards a singular matrix found none."""
    if second.unbounded:
        return first
    margin = 1e-6 if second.converged and not first.converged else -1e-7
    return second if second.best.value < first.best.value + margin else first
