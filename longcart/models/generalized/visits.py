"""A cohort's rows for a generalised model, and their grouping into blocks of bounded size."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from longcart._common import arrays
from longcart._common.arrays import Array
from longcart.models.generalized.density import Counts, Density, Dispersion
from longcart.models.generalized.quadrature import Block, Parameters, Terms


@dataclass(frozen=True)
class Outcomes:
    """Each row's events or count, its trials, and the fixed part of its linear predictor."""

    y: Array
    trials: Array
    offset: Array


@dataclass(frozen=True)
class SortedRows:
    """A cohort's rows in the order of their subjects, and a last row of zeros to pad with."""

    density: Density
    columns: Array  # (p + q, n + 1) orthonormal
    p: int
    y: Array
    trials: Array
    offset: Array
    n_obs: Array  # (N,)

    @classmethod
    def of(cls, density: Density, columns: Array, p: int, subject: Array, outcomes: Outcomes) -> "SortedRows":
        order = np.argsort(subject, kind="stable")
        return cls(
            density=density,
            columns=np.pad(columns.take(order, axis=1), ((0, 0), (0, 1))),
            p=p,
            y=np.append(outcomes.y[order], 0.0),
            trials=np.append(outcomes.trials[order], 0.0),
            offset=np.append(outcomes.offset[order], 0.0),
            n_obs=np.bincount(subject),
        )

    @cached_property
    def starts(self) -> Array:
        return np.cumsum(self.n_obs) - self.n_obs

    @cached_property
    def dispersion(self) -> Dispersion | None:
        return self.density.dispersion(self.y[:-1])

    def by_subject(self, values: Array) -> Array:
        return np.add.reduceat(values[..., :-1], self.starts, axis=-1)

    @cached_property
    def constant(self) -> Array:
        """The part of each subject's log-likelihood that no parameter changes."""
        return self.by_subject(self.density.constant(self.y, self.trials))

    @cached_property
    def outcomes(self) -> Array:
        """(2, N) each subject's events and non-events. A set needs some of both."""
        return self.by_subject(np.array([self.y, self.density.non_events(self.y, self.trials)]))

    def blocks(self, subjects: Array, nodes: int) -> Iterator[tuple[Array, Block]]:
        """Put subjects with about the same number of visits together. Yields their places and their block."""
        order = np.argsort(-self.n_obs[subjects], kind="stable")
        room = max(arrays.BLOCK // (2 * nodes), 1)
        while len(order):
            longest = self.n_obs[subjects[order[0]]]
            places, order = np.split(order, [max(1, room // max(longest, len(self.columns) // 2))])
            own, visit = subjects[places], np.arange(longest)[:, None]
            rows = np.where(visit < self.n_obs[own], self.starts[own] + visit, -1)
            counts = Counts(self.y.take(rows), self.trials.take(rows))
            columns = self.columns.take(rows, axis=1)
            yield (
                places,
                Block(self.density, columns, self.p, counts, self.offset.take(rows), self.constant[own]),
            )


class Batch:
    """One set of subjects, which is evaluated many times."""

    def __init__(self, visits: SortedRows, subjects: Array) -> None:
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
            (block.columns * (block.counts.trials > 0)).reshape(len(block.columns), -1)
            for _, block in self.blocks()
        )
        return np.sum([rows @ rows.T for rows in flat], axis=0)

    def largest_change(self, step: Array) -> float:
        """In any row's linear predictor, from this step in β."""
        return max(
            float(np.abs(np.tensordot(step, block.x, axes=1) * (block.counts.trials > 0)).max())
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

    def posterior_total(
        self, at: Parameters, points: int, terms: Callable[[Array, Array, Array], Array]
    ) -> Array:
        """Sum the posterior means of some functions of each row's y, trials and η."""
        totals = []
        for _, block in self.blocks(points**at.q):
            nodes = block.posterior(at, points)
            values = terms(block.counts.y[:, None], block.counts.trials[:, None], nodes.eta)
            totals.append(np.einsum("jvkn,kn->j", values, nodes.weights))
        return np.sum(totals, axis=0)
