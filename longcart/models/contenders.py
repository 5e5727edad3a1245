"""The best of many cuts for a model that is costly to fit: rank them by one Newton step, and refit
the contenders.

Each refit is a new anchor, from which one step predicts similar cuts almost exactly.
"""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from longcart._common.arrays import Array
from longcart.models.base import TIE, BestCut, Tick
from longcart.models.sets import Sets

MARGIN = 0.5  # A refit may gain this much more, as a share, than one step promises.
MOST_REFITS, MOST_FAILURES = 8, 24


class Screenable(Protocol):
    def rough_fit(self, subjects: Array, near: Any) -> Any:
        """A Fit that is good enough to compare cuts by, or None."""

    def expect(self, subjects: Array, sets: Sets, anchor: Any) -> tuple[Array, Array]:
        """Each set's −2 log-likelihood at the anchor's variances, and the fall that one step promises.

        The first is infinite for a set that cannot be fitted. It need only be right when added to that of
        the rest of the subjects.
        """


def best_cut(
    model: Screenable, subjects: Array, sides: tuple[Sets, Sets], parent: Any, tick: Tick
) -> BestCut:
    shape = (2, len(sides[0]))
    floor, guess, doubt = np.full(shape, -np.inf), np.zeros(shape), np.full(shape, np.inf)
    alive, anchors, starts = np.arange(shape[1]), [parent, parent], [parent, parent]
    best, refits, failures = BestCut(0, np.inf), 0, 0
    while refits < MOST_REFITS and failures < MOST_FAILURES:
        for s, anchor in enumerate(anchors):
            value, gain = model.expect(subjects, sides[s].select(alive), anchor)
            closer = gain <= doubt[s, alive]
            which = alive[closer]
            guess[s, which], doubt[s, which] = (value - gain)[closer], gain[closer]
            floor[s, which] = (value - (1 + MARGIN) * gain)[closer]
        if not len(alive := alive[floor[:, alive].sum(axis=0) < best.cost - TIE]):
            break
        k = int(alive[guess[:, alive].sum(axis=0).argmin()])
        fits = [
            model.rough_fit(subjects[side.members(k)], start)
            for side, start in zip(sides, starts, strict=True)
        ]
        if all(fit is not None and fit.likelihood.converged for fit in fits):
            anchors, refits = fits, refits + 1
            if (cost := -2.0 * sum(fit.likelihood.loglik for fit in fits)) < best.cost - TIE:
                best, starts = BestCut(k, cost), fits
        else:
            anchors, failures = [], failures + 1
        if not len(alive := alive[(alive != k) & (floor[:, alive].sum(axis=0) < best.cost - TIE)]):
            break
        tick()
    return replace(best, exhaustive=not len(alive) or refits < MOST_REFITS)
