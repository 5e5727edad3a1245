"""Several responses as one model: each has its own, and their scores are stacked.

The information is block-diagonal. The responses' correlation enters through the sandwich alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
import scipy

from longcart._common.arrays import Array, renumbered
from longcart.models import contenders
from longcart.models.base import BestCut, Fit, Model, Predicted, Reporting, Scores, Tick, sum_likelihoods
from longcart.models.estimates import Estimates
from longcart.models.sets import Sets


class ResponseModel(Model[Any], contenders.Screenable[Any], Protocol):
    """All that a model needs in order to be one response of several."""


@dataclass(frozen=True)
class StackedFit(Fit):
    """One fit for each response. Its likelihood is the sum of theirs."""

    parts: tuple[Fit, ...]


@dataclass(frozen=True)
class StackedModel:
    """The models of several responses, as one Model.

    Each part is both a Model and Screenable, and numbers its subjects in its own way.
    """

    parts: tuple[ResponseModel, ...]
    places: Array  # (k, N) each subject's number in each part, or −1 if they lack that response

    def fit(self, sets: list[Array], near: StackedFit | None = None) -> list[StackedFit | None]:
        """Fit every response to each set. A set gives None unless all can be fitted to it."""
        out: list[StackedFit | None] = [None for _ in sets]
        usable = [s for s, subjects in enumerate(sets) if self._has_two_of_each(subjects)]
        if not usable:
            return out
        by_response = []
        for k, part in enumerate(self.parts):
            own_sets = [self._own(k, sets[s]) for s in usable]
            by_response.append(part.fit(own_sets, None if near is None else near.parts[k]))
        for place, s in enumerate(usable):
            out[s] = _stacked(sets[s], [fits[place] for fits in by_response])
        return out

    def rough_fit(self, subjects: Array, near: StackedFit) -> StackedFit | None:
        fits = [part.rough_fit(self._own(k, subjects), near.parts[k]) for k, part in enumerate(self.parts)]
        return _stacked(subjects, fits)

    def expect(self, subjects: Array, sets: Sets, anchor: StackedFit) -> tuple[Array, Array]:
        """Add up the responses' deviances at the anchor, and the falls that one step promises them."""
        deviance = np.zeros(len(sets))
        gain = np.zeros(len(sets))
        for k, part in enumerate(self.parts):
            has = self._has(k, subjects)
            own_sets, sizes = sets.among(np.where(has, renumbered(has), -1))
            deviance[sizes < 2] = np.inf
            usable = np.flatnonzero(sizes >= 2)
            if not len(usable):
                continue
            own_deviance, own_gain = part.expect(
                self._own(k, subjects), own_sets.select(usable), anchor.parts[k]
            )
            deviance[usable] += own_deviance
            gain[usable] += own_gain
        return deviance, gain

    def best_cut(self, subjects: Array, left: Sets, right: Sets, parent: StackedFit, tick: Tick) -> BestCut:
        return contenders.best_cut(self, subjects, (left, right), parent, tick)

    def scores(self, fit: StackedFit, subjects: Array | None = None) -> Scores:
        """Stack the responses' scores. A subject who lacks a response has zeros in its rows."""
        everyone = fit.subjects if subjects is None else subjects
        parts = [
            part.scores(fit.parts[k], None if subjects is None else self._own(k, subjects))
            for k, part in enumerate(self.parts)
        ]
        has = self.places[:, everyone] >= 0
        edges = np.cumsum([0, *(len(part.values) for part in parts)])
        spans = [slice(start, stop) for start, stop in pairwise(edges)]  # Each response's rows.
        values = np.zeros((edges[-1], len(everyone)))
        for part, span, present in zip(parts, spans, has, strict=True):
            values[span, present] = part.values

        def information() -> Array:
            out = np.zeros((len(values), *values.shape))
            for part, span, present in zip(parts, spans, has, strict=True):
                which = slice(None) if present.all() else present  # A slice is faster than a mask.
                out[span, span, which] = part.information
            return out

        return Scores(
            values=values,
            keep=np.concatenate([part.keep for part in parts]),
            subject_information=information,
            to_coefficients=lambda: scipy.linalg.block_diag(*(part.to_coefficients() for part in parts)),
            responses=np.repeat(np.arange(len(parts)), [len(part.keep) for part in parts]),
            discrete=any(part.discrete for part in parts),
        )

    def subject_logliks(self, fit: StackedFit, subjects: Array) -> Array:
        total = np.zeros(len(subjects))
        for k, part in enumerate(self.parts):
            own = self._own(k, subjects)
            if len(own):
                total[self._has(k, subjects)] += part.subject_logliks(fit.parts[k], own)
        return total

    def estimates(self, fit: StackedFit, reporting: Reporting) -> tuple[Estimates, Predicted]:
        raise TypeError("Each response has its own estimates: ask its own model.")

    def sort_keys(self, subjects: Array) -> list[Array]:
        """Add up the responses' keys, so that the order of the responses does not matter."""
        keys = np.zeros((3, len(subjects)))
        for k, part in enumerate(self.parts):
            keys[:, self._has(k, subjects)] += part.sort_keys(self._own(k, subjects))
        return list(keys.round(6))

    def _has(self, k: int, subjects: Array) -> Array:
        """Mark those of the subjects who have response k."""
        return self.places[k, subjects] >= 0

    def _own(self, k: int, subjects: Array) -> Array:
        """Give those of the subjects who have response k, by their numbers in its model."""
        places = self.places[k, subjects]
        return places[places >= 0]

    def _has_two_of_each(self, subjects: Array) -> bool:
        """Tell whether every response has at least two of these subjects."""
        return bool(((self.places[:, subjects] >= 0).sum(axis=1) >= 2).all())


def _stacked(subjects: Array, fits: Sequence[Fit | None]) -> StackedFit | None:
    """Put the responses' fits together, unless one of them failed."""
    parts = tuple(fit for fit in fits if fit is not None)
    if len(parts) < len(fits):
        return None
    total = sum_likelihoods([part.likelihood for part in parts])
    return StackedFit(subjects, replace(total, n_subjects=len(subjects)), parts)
