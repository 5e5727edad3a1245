"""The best of many cuts for a model that is costly to fit, without refitting them all.

Running sums at one fit, the anchor, give every side's deviance there, the fall that one Newton step promises,
and a limit on what a refit could gain. The most promising cut is refitted. Its sides are the next anchors,
from which one step predicts similar cuts almost exactly. The search ends when no cut that is left could win.
"""

from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from longcart._common.arrays import Array
from longcart.models.base import TIE, BestCut, Fit, Tick
from longcart.models.sets import Sets

Anchor = TypeVar("Anchor")
FitType = TypeVar("FitType", bound=Fit)

MARGIN = 0.5  # A refit may gain this much more, as a share, than one step promises.
MOST_REFITS, MOST_FAILURES = 8, 24


@dataclass(frozen=True)
class Refit(Generic[Anchor]):
    """One side of a cut, fitted."""

    anchor: Anchor
    deviance: float
    converged: bool = True


class Screen(Protocol[Anchor]):
    """What the search needs of a model, for the subjects of one node."""

    @property
    def has_bounds(self) -> bool:
        """Whether each limit holds however far the anchor is, so that the tightest of all may be kept."""

    @property
    def most_refits(self) -> float: ...

    def forecast(self, sets: Sets, anchor: Anchor) -> tuple[Array, Array, Array]:
        """Give each set's deviance at the anchor, the fall that one step promises, and the most that it can
        fall.

        The deviance is infinite for a set that cannot be fitted.
        """

    def refit(self, members: Array, nearest: Anchor, best: Anchor) -> Refit[Anchor] | None:
        """Fit one side, from the anchor that predicts it best or from that of the best cut so far."""


class _Side(Generic[Anchor]):
    """What is known of one side of every cut."""

    def __init__(self, sets: Sets, start: Anchor) -> None:
        self.sets, self.best = sets, start
        self.floor, self.guess = np.full(len(sets), -np.inf), np.zeros(len(sets))
        self._anchors: list[Anchor] = []
        self._nearest, self._promised = np.zeros(len(sets), dtype=int), np.full(len(sets), np.inf)

    def learn(self, screen: Screen[Anchor], anchor: Anchor, alive: Array) -> None:
        """Look at the cuts that are left from a new anchor. The one that promises least is the nearest."""
        deviance, gain, limit = screen.forecast(self.sets.select(alive), anchor)
        closer = gain <= self._promised[alive]
        which = alive[closer]
        self.guess[which], self._promised[which] = (deviance - gain)[closer], gain[closer]
        self._nearest[which] = len(self._anchors)
        self._anchors.append(anchor)
        if screen.has_bounds:
            self.floor[alive] = np.maximum(self.floor[alive], deviance - limit)
        else:
            self.floor[which] = (deviance - limit)[closer]

    def refit(self, screen: Screen[Anchor], k: int) -> Refit[Anchor] | None:
        return screen.refit(self.sets.members(k), self._anchors[self._nearest[k]], self.best)


def search(
    screen: Screen[Anchor], sets: tuple[Sets, Sets], start: Anchor, alive: Array, tick: Tick
) -> BestCut:
    """Find the best of the cuts that are `alive`. Its cost is infinite if none can be fitted."""
    left, right = sides = _Side(sets[0], start), _Side(sets[1], start)
    anchors = [start, start]
    best, lowest, converged, improved = 0, np.inf, True, True
    refits, failures = 0, 0
    while len(alive) and refits < screen.most_refits and (screen.has_bounds or failures < MOST_FAILURES):
        for side, anchor in zip(sides, anchors, strict=False):
            side.learn(screen, anchor, alive)
        floor = left.floor + right.floor
        alive = alive[floor[alive] < lowest + TIE]
        if not len(alive):
            break
        # Follow the most promising cut while that pays. Then, if all can be settled, go where limits are
        # loosest.
        explores = screen.has_bounds and not improved and len(alive) < screen.most_refits - refits
        priority = (floor if explores else left.guess + right.guess)[alive]
        ties = alive[priority == priority.min()]
        k = int(ties[len(ties) // 2])
        fits = [fit for side in sides if (fit := side.refit(screen, k)) is not None]
        anchors, improved = [], False
        if len(fits) < 2:
            failures += 1
        else:
            refits += 1
            anchors, cost = [fit.anchor for fit in fits], fits[0].deviance + fits[1].deviance
            converged &= fits[0].converged and fits[1].converged
            improved = cost < lowest - TIE
            if improved or (cost < lowest + TIE and k < best):
                best, lowest = k, cost
                left.best, right.best = anchors
        alive = alive[(alive != k) & (floor[alive] < lowest + TIE)]
        tick()
    return BestCut(best, lowest, converged, exhaustive=not len(alive) or refits < screen.most_refits)


class Screenable(Protocol[FitType]):
    """A model whose cuts can be ranked by one Newton step, with no proof of how far that may be off."""

    def rough_fit(self, subjects: Array, near: FitType) -> FitType | None:
        """Give a fit that is good enough to compare cuts by, or None."""

    def expect(self, subjects: Array, sets: Sets, anchor: FitType) -> tuple[Array, Array]:
        """Give each set's −2 log-likelihood at the anchor's variances, and the fall that one step promises.

        The first is infinite for a set that cannot be fitted. It need only be right when added to that of
        the rest of the subjects.
        """


@dataclass(frozen=True)
class _ByOneStep(Generic[FitType]):
    model: Screenable[FitType]
    subjects: Array
    most_refits: float
    has_bounds: bool = False

    def forecast(self, sets: Sets, anchor: FitType) -> tuple[Array, Array, Array]:
        deviance, gain = self.model.expect(self.subjects, sets, anchor)
        return deviance, gain, (1 + MARGIN) * gain

    def refit(self, members: Array, nearest: FitType, best: FitType) -> Refit[FitType] | None:
        fit = self.model.rough_fit(self.subjects[members], best)
        if fit is None or not fit.likelihood.converged:
            return None
        return Refit(fit, -2.0 * fit.likelihood.loglik)


def best_cut(
    model: Screenable[FitType], subjects: Array, sides: tuple[Sets, Sets], parent: FitType, tick: Tick
) -> BestCut:
    """Find the best cut of a node's subjects for any Screenable model."""
    return search(_ByOneStep(model, subjects, MOST_REFITS), sides, parent, np.arange(len(sides[0])), tick)
