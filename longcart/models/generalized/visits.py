"""A cohort's rows for a generalised model, and their grouping into blocks of bounded size."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from longcart._common import arrays
from longcart._common.arrays import Array
from longcart._common.kinds import BINOMIAL
from longcart.models.generalized.quadrature import Block, Parameters, Terms


@dataclass(frozen=True)
class Visits:
    """Rows in the order of their subjects, and a last row of zeros to pad with."""

    family: str
    columns: Array  # (p + q, n + 1) orthonormal
    p: int
    y: Array
    trials: Array
    offset: Array
    n_obs: Array  # (N,)

    @classmethod
    def of(
        cls,
        family: str,
        columns: Array,
        p: int,
        subject: Array,
        response: tuple[Array, Array | float, Array | float],
    ) -> "Visits":
        """`response` is the events or counts, the trials, and the offset."""
        order = np.argsort(subject, kind="stable")
        y, trials, offset = (np.append(np.broadcast_to(part, len(order))[order], 0.0) for part in response)
        return cls(
            family,
            np.pad(columns.take(order, axis=1), ((0, 0), (0, 1))),
            p,
            y,
            trials,
            offset,
            np.bincount(subject),
        )

    @cached_property
    def starts(self) -> Array:
        return np.cumsum(self.n_obs) - self.n_obs

    @cached_property
    def mean_count(self) -> float:
        return float(self.y[:-1].mean())

    def by_subject(self, values: Array) -> Array:
        return np.add.reduceat(values[..., :-1], self.starts, axis=-1)

    @cached_property
    def constant(self) -> Array:
        """The part of each subject's log-likelihood that no parameter changes."""
        if self.y.max() <= 1 and self.trials.max() <= 1:
            return np.zeros(len(self.n_obs))
        log_factorial = scipy.special.gammaln
        ways = (
            log_factorial(self.trials + 1) - log_factorial(self.trials - self.y + 1)
            if self.family == BINOMIAL
            else 0.0
        )
        return self.by_subject(ways - log_factorial(self.y + 1))

    @cached_property
    def outcomes(self) -> Array:
        """(2, N) each subject's events, and their non-events or rows. A set needs some of both."""
        return self.by_subject(np.array([self.y, self.trials - self.y * (self.family == BINOMIAL)]))

    def blocks(self, subjects: Array, nodes: int) -> Iterator[tuple[Array, Block]]:
        """Subjects with about the same number of visits go together. Yields their places and their block."""
        order = np.argsort(-self.n_obs[subjects], kind="stable")
        room = max(arrays.BLOCK // (2 * nodes), 1)
        while len(order):
            longest = self.n_obs[subjects[order[0]]]
            places, order = np.split(order, [max(1, room // max(longest, len(self.columns) // 2))])
            own, visit = subjects[places], np.arange(longest)[:, None]
            rows = np.where(visit < self.n_obs[own], self.starts[own] + visit, -1)
            y, trials, offset = (array.take(rows) for array in (self.y, self.trials, self.offset))
            yield (
                places,
                Block(
                    self.family,
                    self.columns.take(rows, axis=1),
                    self.p,
                    y,
                    trials,
                    offset,
                    self.constant[own],
                ),
            )


class Batch:
    """One set of subjects, which is evaluated many times."""

    def __init__(self, visits: Visits, subjects: Array) -> None:
        self.visits, self.subjects = visits, subjects
        self._blocks: list[tuple[Array, Block]] = []
        self._nodes = 0

    def blocks(self, nodes: int = 1) -> list[tuple[Array, Block]]:
        if nodes > 3 * self._nodes:
            modes = self.modes() if self._blocks else None
            self._blocks, self._nodes = list(self.visits.blocks(self.subjects, max(nodes, 8))), max(nodes, 8)
            for places, block in self._blocks if modes is not None else ():
                block.mode = np.asarray(modes)[:, places]
        return self._blocks

    def modes(self) -> Array:
        out = np.empty((len(self.visits.columns) - self.visits.p, len(self.subjects)))
        for places, block in self._blocks:
            out[:, places] = block.mode
        return out

    def gram(self) -> Array:
        """The cross-products of the columns, over the rows that have trials."""
        flat = (
            (block.columns * (block.trials > 0)).reshape(len(block.columns), -1) for _, block in self.blocks()
        )
        return np.sum([rows @ rows.T for rows in flat], axis=0)

    def largest_change(self, step: Array) -> float:
        """In any row's linear predictor, from this step in β."""
        return max(
            float(np.abs(np.tensordot(step, block.x, axes=1) * (block.trials > 0)).max())
            for _, block in self.blocks()
        )

    def totals(self, at: Parameters, points: int, tolerance: float = 1e-3) -> tuple[float, Array, Array]:
        """The log-likelihood, the score and the information."""
        loglik, score, information = 0.0, np.zeros(d := len(at.vector)), np.zeros((d, d))
        for _, block in self.blocks(points**at.q):
            terms = block.terms(at, points, tolerance)
            loglik += float(terms.loglik.sum())
            score += terms.score.sum(axis=1)
            information += terms.information.sum(axis=2)
        return loglik, score, information

    def terms(self, at: Parameters, points: int, tolerance: float = 1e-3) -> Terms:
        n, d = len(self.subjects), len(at.vector)
        out = Terms(np.empty(n), np.empty((d, n)), np.empty((d, d, n)))
        for places, block in self.blocks(points**at.q):
            terms = block.terms(at, points, tolerance)
            out.loglik[places], out.score[:, places], out.information[:, :, places] = (
                terms.loglik,
                terms.score,
                terms.information,
            )
        return out

    def overdispersion(self, at: Parameters, points: int) -> Array:
        """For a Poisson model: the score for a negative binomial's 1/θ at 0, and a bound on its variance."""
        total = np.zeros(2)
        for _, block in self.blocks(points**at.q):
            _, eta, posterior = block.posterior(at, points)
            y, mean = block.y[:, None], block.trials[:, None] * np.exp(eta)
            total += [(posterior * part.sum(axis=0)).sum() / 2 for part in ((y - mean) ** 2 - y, mean**2)]
        return total
