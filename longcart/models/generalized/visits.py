"""A cohort's rows for a generalised model, in the order of their subjects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from longcart._common.arrays import Array, scramble
from longcart.models.generalized.density import Counts, Density, Dispersion
from longcart.models.generalized.quadrature import Block

PADDING = -1  # The last row, which is all zeros.


@dataclass(frozen=True)
class Outcomes:
    """Each row's events or count, its trials, and the fixed part of its linear predictor."""

    y: Array
    trials: Array
    offset: Array


@dataclass(frozen=True)
class SortedRows:
    """The n rows of N subjects in the subjects' order, and a last row of zeros to pad with."""

    density: Density
    columns: Array  # (p + q, n + 1) those of X and then of Z, orthonormal
    p: int
    y: Array  # (n + 1,)
    trials: Array  # (n + 1,)
    offset: Array  # (n + 1,)
    n_obs: Array  # (N,)

    @classmethod
    def of(cls, density: Density, columns: Array, p: int, subject: Array, outcomes: Outcomes) -> "SortedRows":
        """Sort rows that come in any order."""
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

    @property
    def q(self) -> int:
        return len(self.columns) - self.p

    @property
    def x(self) -> Array:
        return self.columns[: self.p]

    @cached_property
    def starts(self) -> Array:
        """Each subject's first row."""
        return np.cumsum(self.n_obs) - self.n_obs

    @cached_property
    def dispersion(self) -> Dispersion | None:
        return self.density.dispersion(self.y[:PADDING])

    def by_subject(self, values: Array) -> Array:
        """Sum (..., n + 1) values of the rows to (..., N) of the subjects."""
        return np.add.reduceat(values[..., :PADDING], self.starts, axis=-1)

    @cached_property
    def constant(self) -> Array:
        """The part of each subject's log-likelihood that no parameter changes."""
        return self.by_subject(self.density.constant(self.y, self.trials))

    @cached_property
    def outcomes(self) -> Array:
        """Each subject's events and non-events, as (2, N). A set needs some of both."""
        return self.by_subject(np.array([self.y, self.density.non_events(self.y, self.trials)]))

    @cached_property
    def stand_in(self) -> Array:
        """For each subject, one with exactly the same rows, who may be the subject itself: (N,).

        With scheduled visits and a binary response, a few dozen subjects stand in for a whole cohort.
        """
        subjects = np.arange(len(self.n_obs))
        variables = [*self.columns, self.y, self.trials, self.offset]

        # A hash proposes the first subject with the same rows.
        mixture = sum(np.sqrt(k + 2) * values for k, values in enumerate(variables))
        hashes = self.by_subject(scramble(np.asarray(mixture)))
        _, first, kind = np.unique(hashes, return_index=True, return_inverse=True)
        proposed = np.where(self.n_obs[first[kind]] == self.n_obs, first[kind], subjects)

        # The rows themselves confirm it.
        owner = np.repeat(subjects, self.n_obs)
        counterpart = np.arange(len(owner)) + (self.starts[proposed] - self.starts)[owner]
        for values in variables:
            mistaken = owner[values[:PADDING] != values[counterpart]]
            proposed[mistaken] = mistaken
        return proposed

    def block(self, subjects: Array) -> Block:
        """Lay these subjects' visits side by side, padded to those of the first, who must have most."""
        n_obs = self.n_obs[subjects]
        visit = np.arange(n_obs.max())[:, None]
        rows = np.where(visit < n_obs, self.starts[subjects] + visit, PADDING)
        return Block(
            density=self.density,
            columns=self.columns.take(rows, axis=1),
            p=self.p,
            counts=Counts(self.y.take(rows), self.trials.take(rows)),
            offset=self.offset.take(rows),
            constant=self.constant[subjects],
            n_obs=n_obs,
            mode=np.zeros((self.q, len(subjects))),
        )
