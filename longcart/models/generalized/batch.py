"""One set of subjects, integrated block by block so that memory stays bounded."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array
from longcart.models.generalized.derivatives import SubjectTerms, subject_terms
from longcart.models.generalized.parameters import Parameters
from longcart.models.generalized.quadrature import AT_MODE, NEAR_MODE, runs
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
    """One set of n subjects, which is evaluated many times."""

    def __init__(self, visits: SortedRows, subjects: Array) -> None:
        self.visits = visits
        self.subjects = subjects
        n_obs = visits.n_obs[subjects]
        order = np.argsort(-n_obs, kind="stable")  # So that little of a block is padding.
        parts = [order[run] for run in runs(n_obs[order], len(visits.columns), NUMBERS_PER_ROW)]
        self._blocks = [(places, visits.block(subjects[places])) for places in parts]

    @property
    def n_obs(self) -> int:
        return int(self.visits.n_obs[self.subjects].sum())

    def modes(self, at: Parameters) -> Array:
        """Find the posterior modes of t, as (q, n)."""
        modes = np.empty((at.q, len(self.subjects)))
        for places, block in self._blocks:
            block.find_modes(at, AT_MODE)
            modes[:, places] = block.mode
        return modes

    def posterior_moments(self, at: Parameters, points: int) -> tuple[Array, Array]:
        """Give the posterior means (q, n) and covariances (q, q, n) of the random effects Λt."""
        mean = np.empty((at.q, len(self.subjects)))
        covariance = np.empty((at.q, *mean.shape))
        for places, block in self._blocks:
            for nodes in block.posteriors(at, points):
                own = places[nodes.strip.subjects]
                effects = np.tensordot(at.factor, nodes.t, axes=1)
                mean[:, own] = nodes.mean(effects)
                effects -= mean[:, None, own]
                covariance[:, :, own] = nodes.mean_products(effects, effects)
        return mean, covariance

    def gram(self) -> Array:
        """Give the cross-products of the columns [X, Z], over the rows that have trials."""
        grams = []
        for _, block in self._blocks:
            columns = np.where(block.counts.trials > 0, block.columns, 0.0)
            columns = columns.reshape(len(columns), -1)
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
        for _, block in self._blocks:
            terms = subject_terms(block, at, points, tolerance)
            loglik += float(terms.loglik.sum())
            score += terms.score.sum(axis=1)
            information += terms.information.sum(axis=2)
        return SummedTerms(loglik, score, information)

    def terms(self, at: Parameters, points: int) -> SubjectTerms:
        """Give each subject's log-likelihood, score and information."""
        n = len(self.subjects)
        d = len(at.vector)
        out = SubjectTerms(np.empty(n), np.empty((d, n)), np.empty((d, d, n)))
        for places, block in self._blocks:
            terms = subject_terms(block, at, points)
            out.loglik[places] = terms.loglik
            out.score[:, places] = terms.score
            out.information[:, :, places] = terms.information
        return out

    def posterior_total(self, at: Parameters, points: int, functions: RowFunctions) -> Array:
        """Sum the posterior means of some functions of each row's y, trials and η."""
        totals = []
        for _, block in self._blocks:
            for nodes in block.posteriors(at, points):
                counts = nodes.strip.counts
                values = functions(counts.y[:, None], counts.trials[:, None], nodes.eta)
                totals.append(np.einsum("jvkn,kn->j", values, nodes.weights))
        return np.sum(totals, axis=0)
