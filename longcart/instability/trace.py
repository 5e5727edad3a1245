"""What a test looked at, for drawing: the standardised scores along one variable."""

from dataclasses import dataclass

import numpy as np
import scipy

from longcart._common.arrays import Array
from longcart.instability import classic, pvalues
from longcart.instability.columns import Columns, level_sums
from longcart.instability.outcome import TestingRules
from longcart.instability.robust import Sandwich
from longcart.models.base import Scores


@dataclass(frozen=True)
class Trace:
    """Curves over some of a variable's codes, and the critical value for each level asked for."""

    codes: Array  # (K,)
    curves: Array  # (k, K) by coefficient, or (1, K) for the robust statistic
    bounds: list[float]


def trace(columns: Columns, variable: int, scores: Scores, rules: TestingRules, levels: list[float]) -> Trace:
    """For a variable that all these subjects have. A discrete one gets each level's z score."""
    order, ranks = columns.sorted(variable)
    p, n = scores.values.shape
    if variable in columns.discrete:
        codes, size = columns.column(variable)[None], ranks[-1] + 1
        counts, sums = level_sums(codes, size, scores.values)
        present = np.flatnonzero(counts[0])
        share = counts[0, present] / n
        variance = share * (1 - share)
        if rules.test == "robust":
            own = level_sums(codes, size, scores.values**2)[1][:, 0, present]
            variance = (1 - share) ** 2 * own + share**2 * (own.sum(axis=1, keepdims=True) - own)
        tails = np.array(levels) / (p * (len(present) if len(present) > 2 else 1))
        return Trace(
            present, sums[:, 0, present] / np.sqrt(variance), (-scipy.special.ndtri(tails / 2)).tolist()
        )

    ends = ranks[1:] != ranks[:-1]
    if rules.test == "classic":
        curves = np.pad(classic.process(scores.values, order[None])[:, 0, ends], ((0, 0), (0, 1)))
        bounds = scipy.special.kolmogi([pvalues.first_level(level, p, rules.adjust) for level in levels])
        return Trace(np.append(ranks[:-1][ends], ranks[-1]), curves, bounds.tolist())

    from scipy.optimize import brentq

    scanned = rules.scanned(ends)

    def excess(b: float, level: float) -> float:
        return float(pvalues.log_sup_tail(np.array([b]), p, scanned)[0] - np.log(level))

    critical = [brentq(excess, 0.0, 1e4, (level,)) for level in levels]
    return Trace(ranks[:-1][scanned], Sandwich(scores).path(order[None])[:, scanned], critical)
