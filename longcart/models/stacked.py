"""Several responses as one model: each has its own, and their scores are stacked.

The information is block-diagonal. The responses' correlation enters through the sandwich alone.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from longcart._common.arrays import Array
from longcart.models import contenders
from longcart.models.base import BestCut, Fit, Predicted, Reporting, Scores, Tick, sum_likelihoods
from longcart.models.estimates import Estimates
from longcart.models.sets import Sets


@dataclass(frozen=True)
class StackedFit(Fit):
    """Its likelihood is the sum of the responses'."""

    parts: tuple[Fit, ...]


@dataclass(frozen=True)
class StackedModel:
    """Each part is both a Model and Screenable, and numbers its subjects in its own way."""

    parts: tuple[Any, ...]
    places: Array  # (k, N) each subject's number in each part, or −1 if they lack that response

    def fit(self, sets: list[Array], near: StackedFit | None = None) -> list[StackedFit | None]:
        """A set gives None unless every response can be fitted to it."""
        own = [[self._own(k, subjects) for subjects in sets] for k in range(len(self.parts))]
        usable = [s for s in range(len(sets)) if all(len(members[s]) > 1 for members in own)]
        fits = [
            part.fit([own[k][s] for s in usable], None if near is None else near.parts[k]) if usable else []
            for k, part in enumerate(self.parts)
        ]
        found = {s: _stacked(sets[s], parts) for s, *parts in zip(usable, *fits, strict=True)}
        return [found.get(s) for s in range(len(sets))]

    def rough_fit(self, subjects: Array, near: StackedFit) -> StackedFit | None:
        return _stacked(
            subjects,
            [part.rough_fit(self._own(k, subjects), near.parts[k]) for k, part in enumerate(self.parts)],
        )

    def expect(self, subjects: Array, sets: Sets, anchor: StackedFit) -> tuple[Array, Array]:
        total = np.zeros((2, len(sets)))
        for k, part in enumerate(self.parts):
            has = self.places[k, subjects] >= 0
            own, sizes = sets.among(np.where(has, np.cumsum(has) - 1, -1))
            total[0, sizes < 2] = np.inf
            if len(usable := np.flatnonzero(sizes > 1)):
                total[:, usable] += part.expect(self._own(k, subjects), own.select(usable), anchor.parts[k])
        return total[0], total[1]

    def best_cut(self, subjects: Array, left: Sets, right: Sets, parent: StackedFit, tick: Tick) -> BestCut:
        return contenders.best_cut(self, subjects, (left, right), parent, tick)

    def scores(self, fit: StackedFit, subjects: Array | None = None) -> Scores:
        everyone = fit.subjects if subjects is None else subjects
        parts = [
            part.scores(fit.parts[k], None if subjects is None else self._own(k, subjects))
            for k, part in enumerate(self.parts)
        ]
        edges, has = np.cumsum([0, *(len(part.values) for part in parts)]), self.places[:, everyone] >= 0
        spans = [slice(*edges[k : k + 2]) for k in range(len(parts))]
        values = np.zeros((edges[-1], len(everyone)))
        for part, span, present in zip(parts, spans, has, strict=True):
            values[span, present] = part.values

        def information() -> Array:
            out = np.zeros((len(values), *values.shape))
            for part, span, present in zip(parts, spans, has, strict=True):
                out[span, span, slice(None) if present.all() else present] = part.information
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
            if len(own := self._own(k, subjects)):
                total[self.places[k, subjects] >= 0] += part.subject_logliks(fit.parts[k], own)
        return total

    def estimates(self, fit: StackedFit, reporting: Reporting) -> tuple[Estimates, Predicted]:
        raise TypeError("Each response has its own estimates: ask its own model.")

    def sort_keys(self, subjects: Array) -> list[Array]:
        """Sums, so that the order of the responses does not matter."""
        keys = np.zeros((3, len(subjects)))
        for k, part in enumerate(self.parts):
            keys[:, self.places[k, subjects] >= 0] += part.sort_keys(self._own(k, subjects))
        return list(keys.round(6))

    def _own(self, k: int, subjects: Array) -> Array:
        places = self.places[k, subjects]
        return places[places >= 0]


def _stacked(subjects: Array, parts: list[Any]) -> StackedFit | None:
    if any(part is None for part in parts):
        return None
    likelihood = replace(sum_likelihoods([part.likelihood for part in parts]), n_subjects=len(subjects))
    return StackedFit(subjects, likelihood, tuple(parts))
