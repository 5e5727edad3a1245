"""The subject-level data behind a fitted result. Each node's numbers are worked out when first asked for."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from longcart._common.arrays import Array, scramble
from longcart._common.column import match
from longcart._common.errors import LongCARTError
from longcart.data.dataset import Rows
from longcart.data.patvars import Variable
from longcart.fitted.aggregates import Description, Typical, describe, range_of, typical_values
from longcart.fitted.findings import NO_JOINT_FIT, SEVERAL_RESPONSES
from longcart.fitted.frequencies import Frequencies, count_cells
from longcart.fitted.tree import FittedTree
from longcart.formula.design import parts_of
from longcart.formula.factor import as_factor
from longcart.models.base import (
    Fit,
    JointFit,
    Likelihood,
    Model,
    Predicted,
    Reporting,
    Sharing,
    sum_likelihoods,
)
from longcart.models.estimates import Estimates, Variances
from longcart.models.gaussian.model import GaussianFit, GaussianModel
from longcart.tree.alternation import known
from longcart.tree.baseline import Baseline
from longcart.tree.node import is_below


@dataclass(frozen=True)
class Growth:
    """The model that chooses a tree, and its fits. A refitted tree has no such fits."""

    model: Model
    sharing: Sharing | None
    fits: dict[int, Fit]


@dataclass(frozen=True, kw_only=True)
class SubjectData:
    """The subjects of a fit. `fits` give its estimates. `growth` is None for one response of several."""

    labels: pd.Index
    variables: tuple[Variable, ...]
    baseline: Baseline
    model: Model
    fits: dict[int, Fit]
    growth: Growth | None
    saved_notes: tuple[str, ...] = ()

    def likelihood(self, node: int) -> Likelihood:
        return self.fits[node].likelihood

    def whole(self, leaves: list[int]) -> Likelihood:
        return sum_likelihoods([self.likelihood(leaf) for leaf in leaves])

    def pruned(self, leaves: list[int]) -> Self:
        return self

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
        """The times of a node's rows, of which there are none without a response."""
        return np.empty(0)


@dataclass(frozen=True, kw_only=True)
class FitData(SubjectData):
    """The subjects of a fit, with the rows of one response."""

    rows: Rows
    time: str | None
    reporting: Reporting
    is_refit: bool = False
    _estimated: dict[int, tuple[Estimates, Predicted]] = field(default_factory=dict)
    _spans: dict[int, tuple[float, ...]] = field(default_factory=dict)

    def estimates(self, node: int) -> Estimates:
        found = self._estimate(node)[0]
        return found.strictly_named() if self.absent_levels else found

    @property
    def is_held_out(self) -> bool:
        """Whether the estimates come from only some of the subjects, as those of an honest tree do."""
        return len(self.fits[1].subjects) < len(self.labels)

    @cached_property
    def absent_levels(self) -> list[tuple[str, object]]:
        """Each factor's levels that a refit's cohort lacks, or the subjects who were held out.

        Without its reference, no level has a coefficient.
        """
        if not self.is_refit and not self.is_held_out:
            return []
        rows = self.rows_of(1)
        design, absent = self.rows.design, []
        learnt = {part.factor: part.levels for part in parts_of(design.mean_blocks) if part.levels}
        for text, levels in learnt.items():
            present = as_factor(design.evaluate(text, self.rows.columns, len(self.rows.y)))
            places = match(levels, [present.levels[code] for code in np.unique(present.codes[rows])])
            absent += [(text, level) for level, place in zip(levels, places, strict=True) if place < 0]
        return absent

    def bare_estimates(self, node: int) -> tuple[Array, Estimates | Variances]:
        """Give a node's ML coefficients and variances for a check, at as little cost as may be."""
        fit = self.fits[node]
        if isinstance(self.model, GaussianModel) and isinstance(fit, GaussianFit):
            return self.model.bare_estimates(fit)
        return self._ml_estimates(node)

    def _ml_estimates(self, node: int) -> tuple[Array, Estimates]:
        found = (self._by_ml if self.reporting.reml or self.reporting.robust else self).estimates(node)
        return found.solution, found

    @cached_property
    def _by_ml(self) -> Self:
        return replace(self, reporting=Reporting(), _estimated={})

    def random_effects(self, nodes: list[int]) -> Array:
        """Give the (q, N + 1) predicted random effects of the subjects of some disjoint nodes.

        They are zero for other subjects, and in the last column, which the place −1 of a stranger finds.
        """
        out = np.zeros((len(self.rows.design.random_terms), len(self.labels) + 1))
        for node in nodes:
            _, predicted = self._estimate(node)
            out[:, self.fits[node].subjects] = predicted.subjects
        return out

    def site_effects(self, node: int) -> Array | None:
        """Give the mean and variance (2, sites) of each site's intercept, in the fit that has this node."""
        _, predicted = self._estimate(node)
        return predicted.sites

    def rows_of(self, node: int) -> Array:
        return np.flatnonzero(self.membership([node])[self.rows.subject])

    def frequencies(self, node: int) -> Frequencies:
        return count_cells(self.rows, self.rows_of(node), self.typical)

    def time_range(self, node: int) -> tuple[float, ...]:
        if node not in self._spans:
            self._spans[node] = range_of(self._times(node))
        return self._spans[node]

    @cached_property
    def typical(self) -> Typical:
        rows = self.rows
        found = typical_values(rows.design, rows.columns, self.time, rows.subject)
        if rows.sites is None:
            return found
        return replace(found, n_sites=len(np.unique(rows.sites.of_row[self.fits[1].subjects])))

    @cached_property
    def fingerprint(self) -> str:
        return self.digest(1)

    def digest(self, node: int) -> str:
        return checksum(self.rows.y[self.rows_of(node)])

    def _times(self, node: int) -> Array:
        time = self.typical.time
        return np.empty(0) if time is None else self.rows.columns[time].values[self.rows_of(node)]

    def _estimate(self, node: int) -> tuple[Estimates, Predicted]:
        if node not in self._estimated:
            self._estimated[node] = self.model.estimates(self.fits[node], self.reporting)
        return self._estimated[node]


@dataclass(frozen=True, kw_only=True)
class JointData(FitData):
    """The subjects and rows of a tree whose leaves are fitted together.

    An inner node's estimates are those that it has as a leaf. Below the root, a node's likelihood is that of
    its own subjects, given the shared part and with no site intercept.
    """

    sharing: Sharing
    leaves: list[int]
    _joint: dict[tuple[int, ...], JointFit] = field(default_factory=dict)
    _given: dict[int, Likelihood] = field(default_factory=dict)

    def bare_estimates(self, node: int) -> tuple[Array, Estimates]:
        return self._ml_estimates(node)  # A leaf's own fit lacks the shared part.

    def joint(self, leaves: list[int]) -> JointFit:
        """Fit these leaves together."""
        key = tuple(leaves)
        if key not in self._joint:
            found = self.sharing.fit_jointly([self.fits[leaf] for leaf in leaves])
            if found is None:
                raise LongCARTError(NO_JOINT_FIT)
            self._joint[key] = found
        return self._joint[key]

    def whole(self, leaves: list[int]) -> Likelihood:
        return self.joint(leaves).likelihood

    def likelihood(self, node: int) -> Likelihood:
        if node == 1:
            return self.whole([1])
        if node not in self._given:
            (fit,) = self.conditional.fit([self.fits[node].subjects], self.fits[node])
            self._given[node] = (fit or self.fits[node]).likelihood
        return self._given[node]

    def pruned(self, leaves: list[int]) -> Self:
        return self if leaves == self.leaves else replace(self, leaves=leaves, _estimated={}, _given={})

    @cached_property
    def conditional(self) -> Model:
        """The model of one node, given the shared coefficients of the leaves' joint fit."""
        return self.sharing.given(known(self.joint(self.leaves).shared))

    def _estimate(self, node: int) -> tuple[Estimates, Predicted]:
        if node not in self._estimated:
            leaves = _collapsed(self.leaves, node)
            found = dict(zip(leaves, self.joint(leaves).estimates(self.reporting), strict=True))
            if leaves == self.leaves:
                self._estimated.update(found)
            else:  # The others' estimates are those of another tree than this.
                self._estimated[node] = found[node]
        return self._estimated[node]


def _collapsed(leaves: list[int], node: int) -> list[int]:
    """Give a tree's leaves, from left to right, once `node` has been made one of them."""
    merged = [node if is_below(leaf, node) else leaf for leaf in leaves]
    return list(dict.fromkeys(merged))


@dataclass(frozen=True, kw_only=True)
class StackedData(SubjectData):
    """The subjects who have any of several responses. Each response has its own FitData."""

    first: FitData

    def estimates(self, node: int) -> Estimates:
        raise LongCARTError(SEVERAL_RESPONSES)

    def frequencies(self, node: int) -> Frequencies:
        raise LongCARTError(SEVERAL_RESPONSES)

    def time_range(self, node: int) -> tuple[float, ...]:
        return ()

    @property
    def typical(self) -> Typical:
        return self.first.typical

    @property
    def fingerprint(self) -> str:
        return self.first.fingerprint


def checksum(responses: Array) -> str:
    """Give a checksum of some responses that ignores their order and their last few bits."""
    fraction, exponent = np.frexp(responses)
    to_24_bits = np.ldexp(np.round(fraction * 2**24), exponent - 24)
    return f"{int(scramble(to_24_bits).sum()):016x}"


def subjects_of(record: FittedTree, purpose: str) -> SubjectData:
    """Give the subjects behind a result, or say that `purpose` cannot do without them."""
    if not isinstance(record.source, SubjectData):
        raise LongCARTError(
            f"{purpose} needs the data, and a saved tree holds none. Call refit(data) on it first, or keep "
            "results with pickle, which includes the data."
        )
    return record.source


def data_of(record: FittedTree, purpose: str) -> FitData:
    """Give the rows of a result's one response, or say that `purpose` cannot do without them."""
    data = subjects_of(record, purpose)
    if not isinstance(data, FitData):
        raise LongCARTError(f"{purpose} is for one response. Choose it with response(name).")
    return data


def growth_of(record: FittedTree, purpose: str) -> tuple[SubjectData, Growth]:
    """Give the very subjects that a tree was grown on and its fits, or say that `purpose` needs them."""
    data = record.source
    if not isinstance(data, SubjectData) or data.growth is None or not data.growth.fits:
        raise LongCARTError(
            f"{purpose} needs the data that the tree was grown on, which a saved or refitted tree does not "
            "hold, nor one response of several. Use the result of longcart() itself."
        )
    return data, data.growth
