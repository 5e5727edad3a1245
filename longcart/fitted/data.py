"""The subject-level data behind a fitted result. Each node's numbers are worked out when first asked for."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from longcart._common.arrays import Array, scramble
from longcart._common.errors import LongCARTError
from longcart.data.dataset import Rows
from longcart.data.patvars import Variable
from longcart.fitted.aggregates import Description, Typical, describe, typical_values
from longcart.fitted.tree import FittedTree
from longcart.models.base import Fit, Likelihood, Model, Reporting
from longcart.models.estimates import Estimates
from longcart.tree.grow import Baseline


@dataclass(frozen=True)
class Growth:
    """The model and the fits that chose a tree."""

    model: Model
    fits: dict[int, Fit]


@dataclass(frozen=True, kw_only=True)
class SubjectData:
    """The subjects of a fit. `fits` give its estimates. `growth` is None after a refit."""

    labels: pd.Index
    variables: tuple[Variable, ...]
    baseline: Baseline
    model: Model
    fits: dict[int, Fit]
    growth: Growth | None

    def likelihood(self, node: int) -> Likelihood:
        return self.fits[node].likelihood

    def membership(self, nodes: list[int]) -> Array:
        """Which of these disjoint nodes each subject is in, or 0."""
        out = np.zeros(len(self.labels), dtype=np.int64)
        for node in nodes:
            out[self.fits[node].subjects] = node
        return out

    def description(self, node: int) -> Description:
        values = [self.baseline.values(k, self.fits[node].subjects) for k in range(len(self.variables))]
        return describe(self.variables, values, self._times(node))

    def _times(self, node: int) -> Array:
        return np.empty(0)


@dataclass(frozen=True, kw_only=True)
class FitData(SubjectData):
    """The same with the rows of one response."""

    rows: Rows
    time: str | None
    reporting: Reporting
    _estimated: dict[int, tuple[Estimates, Array]] = field(default_factory=dict)
    _spans: dict[int, tuple[float, ...]] = field(default_factory=dict)

    def estimates(self, node: int) -> Estimates:
        return self._estimate(node)[0]

    def random_effects(self, nodes: list[int]) -> Array:
        """(q, N + 1) from disjoint nodes. Zero for subjects in none of them, and in the last column."""
        out = np.zeros((len(self.rows.matrices.z), len(self.labels) + 1))
        for node in nodes:
            out[:, self.fits[node].subjects] = self._estimate(node)[1]
        return out

    def rows_of(self, node: int) -> Array:
        return np.flatnonzero(self.membership([node])[self.rows.subject])

    def time_range(self, node: int) -> tuple[float, ...]:
        if node not in self._spans:
            self._spans[node] = describe((), [], self._times(node)).time_range
        return self._spans[node]

    @cached_property
    def typical(self) -> Typical:
        return typical_values(self.rows.design, self.rows.columns, self.time)

    @cached_property
    def fingerprint(self) -> str:
        return self.digest(1)

    def digest(self, node: int) -> str:
        """A checksum of a node's responses that ignores their order and their last few bits."""
        fraction, exponent = np.frexp(self.rows.y[self.rows_of(node)])
        return f"{int(scramble(np.ldexp(np.round(fraction * 2**24), exponent - 24)).sum()):016x}"

    def _times(self, node: int) -> Array:
        time = self.typical.time
        return np.empty(0) if time is None else self.rows.columns[time].values[self.rows_of(node)]

    def _estimate(self, node: int) -> tuple[Estimates, Array]:
        if node not in self._estimated:
            self._estimated[node] = self.model.estimates(self.fits[node], self.reporting)
        return self._estimated[node]


def subjects_of(record: FittedTree, purpose: str) -> SubjectData:
    """The subjects behind a result, for something that cannot be done without them."""
    if not isinstance(record.source, SubjectData):
        raise LongCARTError(
            f"{purpose} needs the data, and a saved tree holds none. Call refit(data) on it first, or keep "
            "results with pickle, which includes the data."
        )
    return record.source


def data_of(record: FittedTree, purpose: str) -> FitData:
    """The same for something that needs the rows of one response."""
    data = subjects_of(record, purpose)
    if not isinstance(data, FitData):
        raise LongCARTError(f"{purpose} is for one response. Choose it with response(name).")
    return data


def growth_of(record: FittedTree, purpose: str) -> tuple[SubjectData, Growth]:
    """The same for something that needs the very subjects that the tree was grown on."""
    if not isinstance(record.source, SubjectData) or record.source.growth is None:
        raise LongCARTError(
            f"{purpose} needs the data that the tree was grown on, which a saved or refitted tree does not "
            "hold, nor one response of several. Use the result of longcart() itself."
        )
    return record.source, record.source.growth
