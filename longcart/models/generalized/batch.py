"""One set of subjects, integrated block by block so that memory stays bounded."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from longcart._common import arrays
from longcart._common.arrays import Array
from longcart.models.generalized.parameters import Parameters
from longcart.models.generalized.quadrature import AT_MODE, NEAR_MODE, Block, SubjectTerms
from longcart.models.generalized.visits import SortedRows

RowFunctions = Callable[[Array, Array, Array], Array]  # From y, trials and η to (functions, *η's shape).

FEWEST_NODES = 8  # Blocks have room for this many nodes at least,
MOST_GROWTH = 3  # and are cut anew once the nodes are over this many times what they have room for.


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
        self._blocks: list[tuple[Array, Block]] = []
        self._nodes = 0

    @property
    def n_obs(self) -> int:
        return int(self.visits.n_obs[self.subjects].sum())

    def blocks(self, nodes: int = 1) -> list[tuple[Array, Block]]:
        """Give blocks that are small enough for this many nodes, each after its subjects' places."""
        if nodes > MOST_GROWTH * self._nodes:
            modes = self._latest_modes()
            self._nodes = max(nodes, FEWEST_NODES)
            self._blocks = [
                (places, self.visits.block(self.subjects[places], modes[:, places]))
                for places in self._partition()
            ]
        return self._blocks

    def modes(self, at: Parameters) -> Array:
        """Find the posterior modes of t, as (q, n)."""
        for _, block in self.blocks():
            block.find_modes(at, AT_MODE)
        return self._latest_modes()

    def gram(self) -> Array:
        """Give the cross-products of the columns [X, Z], over the rows that have trials."""
        grams = []
        for _, block in self.blocks():
            columns = np.where(block.counts.trials > 0, block.columns, 0.0)
            columns = columns.reshape(len(columns), -1)
            grams.append(columns @ columns.T)
        return np.sum(grams, axis=0)

    def largest_change(self, step: Array) -> float:
        """Give the most that this step in β changes the linear predictor of any row with trials."""
        changes = []
        for _, block in self.blocks():
            change = np.abs(np.tensordot(step, block.x, axes=1))
            changes.append(float(change.max(where=block.counts.trials > 0, initial=0.0)))
        return max(changes)

    def totals(self, at: Parameters, points: int, tolerance: float = NEAR_MODE) -> SummedTerms:
        """Sum the subjects' log-likelihoods, scores and information."""
        d = len(at.vector)
        loglik = 0.0
        score = np.zeros(d)
        information = np.zeros((d, d))
        for _, block in self.blocks(points**at.q):
            terms = block.terms(at, points, tolerance)
            loglik += float(terms.loglik.sum())
            score += terms.score.sum(axis=1)
            information += terms.information.sum(axis=2)
        return SummedTerms(loglik, score, information)

    def terms(self, at: Parameters, points: int) -> SubjectTerms:
        """Give each subject's log-likelihood, score and information."""
        n = len(self.subjects)
        d = len(at.vector)
        out = SubjectTerms(np.empty(n), np.empty((d, n)), np.empty((d, d, n)))
        for places, block in self.blocks(points**at.q):
            terms = block.terms(at, points)
            out.loglik[places] = terms.loglik
            out.score[:, places] = terms.score
            out.information[:, :, places] = terms.information
        return out

    def posterior_total(self, at: Parameters, points: int, functions: RowFunctions) -> Array:
        """Sum the posterior means of some functions of each row's y, trials and η."""
        totals = []
        for _, block in self.blocks(points**at.q):
            nodes = block.posterior(at, points)
            values = functions(block.counts.y[:, None], block.counts.trials[:, None], nodes.eta)
            totals.append(np.einsum("jvkn,kn->j", values, nodes.weights))
        return np.sum(totals, axis=0)

    def _partition(self) -> Iterator[Array]:
        """Yield the places of each block's subjects, who have about the same number of visits."""
        n_obs = self.visits.n_obs[self.subjects]
        left = np.argsort(-n_obs, kind="stable")
        room = arrays.BLOCK // (2 * self._nodes)
        while len(left):
            # At each node a subject has a number for each visit, and one for each column.
            width = max(n_obs[left[0]], len(self.visits.columns) // 2)
            places, left = np.split(left, [max(1, room // width)])
            yield places

    def _latest_modes(self) -> Array:
        """The modes (q, n) that were last found, which are 0 at first."""
        modes = np.zeros((self.visits.q, len(self.subjects)))
        for places, block in self._blocks:
            modes[:, places] = block.mode
        return modes
