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
# A search whose limits are not bounds gives up after this many refitted cuts. After this many that cannot be
# fitted, it passes over ever more of each one's neighbours, since such cuts come in runs.
MOST_REFITS = 8
MOST_FAILURES = 24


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
    def most_refits(self) -> float:
        """How many cuts may be refitted, which may be infinite."""

    def forecast(self, sets: Sets, anchor: Anchor) -> tuple[Array, Array, Array]:
        """Give each set's deviance at the anchor, the fall that one step promises, and the limit on its fall.

        The deviance is infinite for a set that cannot be fitted.
        """

    def refit(self, members: Array, nearest: Anchor, best: Anchor) -> Refit[Anchor] | None:
        """Fit one side, from the anchor that predicts it best or from that of the best cut so far."""


class _Side(Generic[Anchor]):
    """What is known of one side of each of K cuts."""

    def __init__(self, sets: Sets, start: Anchor) -> None:
        self.sets = sets
        self.best = start  # This side of the best cut so far.
        self.floor = np.full(len(sets), -np.inf)  # The lowest deviance that a refit could reach.
        self.guess = np.zeros(len(sets))  # The deviance that it is expected to reach.
        self._anchors: list[Anchor] = []
        self._nearest = np.zeros(len(sets), dtype=int)  # A place among the anchors.
        self._promised = np.full(len(sets), np.inf)  # The fall that one step from that anchor promises.

    def learn(self, screen: Screen[Anchor], anchor: Anchor, alive: Array) -> None:
        """Look at the cuts that are left from a new anchor. The one that promises least is the nearest."""
        deviance, gain, limit = screen.forecast(self.sets.select(alive), anchor)
        closer = gain <= self._promised[alive]
        which = alive[closer]
        self.guess[which] = (deviance - gain)[closer]
        self._promised[which] = gain[closer]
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
    """Find the best of the cuts whose numbers are in `alive`. Its cost is infinite if none can be fitted."""
    left = _Side(sets[0], start)
    right = _Side(sets[1], start)
    new_anchors: tuple[Anchor, Anchor] | None = (start, start)
    best, lowest = 0, np.inf
    converged = True
    improved = True  # Whether the latest refit gave a better cut.
    refits = failures = 0
    most_failures = np.inf if screen.has_bounds else MOST_FAILURES

    while len(alive) and refits < screen.most_refits:
        # Drop the cuts that cannot win.
        if new_anchors is not None:
            left.learn(screen, new_anchors[0], alive)
            right.learn(screen, new_anchors[1], alive)
        floor = left.floor + right.floor
        alive = alive[floor[alive] < lowest + TIE]
        if not len(alive):
            break

        # Follow the most promising cut while that pays. Then, if the refits that are left can settle all the
        # cuts, go where the limits are loosest.
        can_settle_all = screen.has_bounds and len(alive) < screen.most_refits - refits
        if can_settle_all and not improved:
            k = _lowest_of(alive, floor)
        else:
            k = _lowest_of(alive, left.guess + right.guess)

        left_fit = left.refit(screen, k)
        right_fit = right.refit(screen, k)
        if left_fit is None or right_fit is None:
            failures += 1
            new_anchors = None
            improved = False
            alive = alive[np.abs(alive - k) > failures - most_failures]
        else:
            refits += 1
            new_anchors = (left_fit.anchor, right_fit.anchor)
            converged &= left_fit.converged and right_fit.converged
            cost = left_fit.deviance + right_fit.deviance
            improved = cost < lowest - TIE
            wins_a_tie = cost < lowest + TIE and k < best
            if improved or wins_a_tie:
                best, lowest = k, cost
                left.best, right.best = new_anchors
        alive = alive[(alive != k) & (floor[alive] < lowest + TIE)]
        tick()

    ran_out = len(alive) > 0 and refits >= screen.most_refits
    return BestCut(best, lowest, converged, exhaustive=not ran_out and failures <= most_failures)


def _lowest_of(alive: Array, values: Array) -> int:
    """Choose the cut with the lowest value. Of many that tie, the middle one tells most about the rest."""
    own = values[alive]
    ties = alive[own == own.min()]
    return int(ties[len(ties) // 2])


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
    """The Screen of a Screenable model, whose anchors are its fits."""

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
    screen = _ByOneStep(model, subjects, MOST_REFITS)
    all_cuts = np.arange(len(sides[0]))
    return search(screen, sides, parent, all_cuts, tick)
