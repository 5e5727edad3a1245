"""One set of subjects, integrated block by block so that memory stays bounded."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array
from longcart.models.generalized.derivatives import SubjectTerms, subject_terms
from longcart.models.generalized.parameters import Parameters
from longcart.models.generalized.quadrature import AT_MODE, NEAR_MODE, Posterior, runs
from longcart.models.generalized.visits import SortedRows

RowFunctions = Callable[[Array, Array, Array], Array]  # From y, trials and η to (functions, *η's shape).

NUMBERS_PER_ROW = 16  # About as many as a block holds for each row while it is evaluated.


@dataclass(frozen=True)
class SummedTerms:
    """The log-likelihood of some subjects, with its score and information."""

    loglik: float
    score: Array  # (d,)
    information: Array  # (d, d)


class Batch:
    """One set of n subjects, which is evaluated many times.

    Subjects with the same rows are of one kind, which is integrated once.
    """

    def __init__(self, visits: SortedRows, subjects: Array) -> None:
        self.visits = visits
        self.subjects = subjects
        stand_ins, self._kind, self._copies = np.unique(
            visits.stand_in[subjects], return_inverse=True, return_counts=True
        )
        n_obs = visits.n_obs[stand_ins]
        order = np.argsort(-n_obs, kind="stable")  # So that little of a block is padding.
        parts = [order[run] for run in runs(n_obs[order], len(visits.columns), NUMBERS_PER_ROW)]
        self._blocks = [(kinds, visits.block(stand_ins[kinds])) for kinds in parts]

    @property
    def n_obs(self) -> int:
        return int(self.visits.n_obs[self.subjects].sum())

    def gram(self) -> Array:
        """Give the cross-products of the columns [X, Z], over the rows that have trials."""
        grams = []
        for kinds, block in self._blocks:
            weights = np.where(block.counts.trials > 0, np.sqrt(self._copies[kinds]), 0.0)
            columns = (block.columns * weights).reshape(len(block.columns), -1)
            grams.append(columns @ columns.T)
        return np.sum(grams, axis=0)

    def largest_change(self, step: Array) -> float:
        """Give the most that this step in β changes the linear predictor of any row with trials."""
        changes = []
        for _, block in self._blocks:
            change = np.abs(np.tensordot(step, block.x, axes=1))
            changes.append(float(change.max(where=block.counts.trials > 0, initial=0.0)))
        return max(changes)

    def totals(self, at: Parameters, points: int, tolerance: float = NEAR_MODE) -> SummedTerms:
        """Sum the subjects' log-likelihoods, scores and information."""
        d = len(at.vector)
        loglik = 0.0
        score = np.zeros(d)
        information = np.zeros((d, d))
        for kinds, block in self._blocks:
            terms = subject_terms(block, at, points, tolerance)
            copies = self._copies[kinds].astype(float)
            loglik += float((terms.loglik * copies).sum())
            score += terms.score @ copies
            information += terms.information @ copies
        return SummedTerms(loglik, score, information)

    def terms(self, at: Parameters, points: int) -> SubjectTerms:
        """Give each subject's log-likelihood, score and information."""
        d = len(at.vector)
        loglik = self._by_kind()
        score = self._by_kind(d)
        information = self._by_kind(d, d)
        for kinds, block in self._blocks:
            terms = subject_terms(block, at, points)
            loglik[kinds] = terms.loglik
            score[:, kinds] = terms.score
            information[:, :, kinds] = terms.information
        return SubjectTerms(self._by_subject(loglik), self._by_subject(score), self._by_subject(information))

    def modes(self, at: Parameters) -> Array:
        """Find the posterior modes of t, as (q, n)."""
        modes = self._by_kind(at.q)
        for kinds, block in self._blocks:
            block.find_modes(at, AT_MODE)
            modes[:, kinds] = block.mode
        return self._by_subject(modes)

    def posterior_moments(self, at: Parameters, points: int) -> tuple[Array, Array]:
        """Give the posterior means (q, n) and covariances (q, q, n) of the random effects Λt."""
        mean = self._by_kind(at.q)
        covariance = self._by_kind(at.q, at.q)
        for kinds, nodes in self._posteriors(at, points):
            effects = np.tensordot(at.factor, nodes.t, axes=1)
            mean[:, kinds] = nodes.mean(effects)
            effects -= mean[:, None, kinds]
            covariance[:, :, kinds] = nodes.mean_products(effects, effects)
        return self._by_subject(mean), self._by_subject(covariance)

    def posterior_total(self, at: Parameters, points: int, functions: RowFunctions) -> Array:
        """Sum the posterior means of some functions of each row's y, trials and η."""
        totals = []
        for kinds, nodes in self._posteriors(at, points):
            counts = nodes.strip.counts
            values = functions(counts.y[:, None], counts.trials[:, None], nodes.eta)
            totals.append(np.einsum("jvkn,kn->j", values, nodes.weights * self._copies[kinds]))
        return np.sum(totals, axis=0)

    def _posteriors(self, at: Parameters, points: int) -> Iterator[tuple[Array, Posterior]]:
        """Yield the kinds in each strip, and their posterior."""
        for kinds, block in self._blocks:
            for nodes in block.posteriors(at, points):
                yield kinds[nodes.strip.subjects], nodes

    def _by_kind(self, *shape: int) -> Array:
        """Make room for values of this shape, with the kinds as a last axis."""
        return np.empty((*shape, len(self._copies)))

    def _by_subject(self, values: Array) -> Array:
        """Give each subject the values of their kind."""
        return values.take(self._kind, axis=-1)
