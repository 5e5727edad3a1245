"""What a test looked at, for drawing: the standardised scores along one variable."""

from dataclasses import dataclass

import numpy as np
import scipy

from longcart._common.arrays import Array, by_appearance, group_sums
from longcart.instability import classic, pvalues
from longcart.instability.columns import Columns
from longcart.instability.extended import ExtendedTest
from longcart.instability.outcome import TestingRules
from longcart.instability.robust import Sandwich
from longcart.instability.scan import Scan
from longcart.models.base import Scores


@dataclass(frozen=True)
class Trace:
    """Curves over some of a variable's codes, and the critical value for each level asked for."""

    codes: Array  # (K,)
    curves: Array  # (k, K) by coefficient, or (1, K) for the robust statistic
    bounds: list[float]


def trace(columns: Columns, variable: int, scores: Scores, rules: TestingRules, levels: list[float]) -> Trace:
    """For a variable that all these subjects have. A discrete one gets each level's z score."""
    if variable in columns.discrete:
        return _by_level(columns, columns.column(variable), scores, rules, levels)
    order, ranks = columns.sorted(variable)
    ends = ranks[1:] != ranks[:-1]
    if rules.test == "classic":
        curves = np.pad(classic.process(scores.values, order[None])[:, 0, ends], ((0, 0), (0, 1)))
        tails = [pvalues.first_level(level, len(curves), rules.adjust) for level in levels]
        return Trace(np.append(ranks[:-1][ends], ranks[-1]), curves, scipy.special.kolmogi(tails).tolist())

    from scipy.optimize import brentq

    test = ExtendedTest(columns, scores, rules, [0], 1)
    if rules.focus or columns.sites is not None or scores.responses is not None:
        scanned, path, _ = test.path(order, ends)
    else:
        scanned = rules.scanned(ends)
        path = Sandwich(scores).path(order[None])[0, scanned]

    def excess(b: float, level: float) -> float:
        return float(pvalues.log_sup_tail(np.array([b]), test.scan.df, scanned)[0] - np.log(level))

    return Trace(ranks[:-1][scanned], path[None], [brentq(excess, 0.0, 1e4, (level,)) for level in levels])


def _by_level(
    columns: Columns, codes: Array, scores: Scores, rules: TestingRules, levels: list[float]
) -> Trace:
    """With a focus, the curves are its coefficients in each level against the rest."""
    present, place = np.unique(codes, return_inverse=True)
    units = np.arange(len(codes)) if columns.sites is None else by_appearance(columns.sites)
    curves = []
    for inside in (place == k for k in range(len(present))):
        share, values = inside.mean(), scores.values
        if rules.focus:
            cuts = Scan(scores, rules.focus, columns.arms).at(inside)
            chosen = scores.to_coefficients()[np.isin(np.flatnonzero(scores.keep), rules.focus)]
            centred = values * inside - cuts.share[:, :, 0] @ values
            values = (
                chosen
                @ np.linalg.pinv(cuts.share[:, :, 0] - cuts.share[:, :, 0] @ cuts.share[:, :, 0], 1e-10)
                @ centred
            )
            values = values if cuts.admissible[0] else values * np.nan
        else:
            values = values * (inside - share)
        own = (group_sums(values, units, int(units.max()) + 1) ** 2).sum(axis=1)
        curves.append(values.sum(axis=1) / np.sqrt(own if rules.test == "robust" else share * (1 - share)))
    tails = np.array(levels) / (len(curves[0]) * (len(present) if len(present) > 2 else 1))
    return Trace(present, np.transpose(curves), (-scipy.special.ndtri(tails / 2)).tolist())
