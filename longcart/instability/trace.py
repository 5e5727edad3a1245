"""What a test looked at, for drawing: the standardised scores along one variable."""

from dataclasses import dataclass

import numpy as np
import scipy

from longcart._common.arrays import Array, by_appearance, group_sums
from longcart.instability import classic, pvalues
from longcart.instability.columns import Columns, run_ends
from longcart.instability.extended import ExtendedTest, is_extended
from longcart.instability.outcome import TestingRules
from longcart.instability.robust import Sandwich
from longcart.instability.scan import Scan, in_focus
from longcart.models.base import Scores


@dataclass(frozen=True)
class Trace:
    """Curves over some of a variable's codes, and the critical value for each level asked for."""

    codes: Array  # (K,)
    curves: Array  # (k, K) by coefficient, or (1, K) for the robust statistic
    bounds: list[float]


def trace(columns: Columns, variable: int, scores: Scores, rules: TestingRules, levels: list[float]) -> Trace:
    """Trace the test of a variable that all these subjects have, with a bound for each of the `levels`."""
    if variable in columns.discrete:
        return _by_level(columns, columns.column(variable), scores, rules, levels)
    if rules.test == "classic":
        return _bridges(columns, variable, scores, rules, levels)
    return _robust_path(columns, variable, scores, rules, levels)


def _bridges(
    columns: Columns, variable: int, scores: Scores, rules: TestingRules, levels: list[float]
) -> Trace:
    """Trace each coefficient's score process along a continuous variable."""
    order, ranks = columns.sorted(variable)
    ends = run_ends(ranks)
    codes = np.append(ranks[:-1][ends], ranks[-1])
    at_cuts = classic.process(scores.values, order[None])[:, 0, ends]
    curves = np.pad(at_cuts, ((0, 0), (0, 1)))  # A bridge ends at zero.
    tails = [pvalues.first_level(level, len(curves), rules.adjust) for level in levels]
    return Trace(codes, curves, scipy.special.kolmogi(tails).tolist())


def _robust_path(
    columns: Columns, variable: int, scores: Scores, rules: TestingRules, levels: list[float]
) -> Trace:
    """Trace the robust statistic along a continuous variable."""
    from scipy.optimize import brentq

    order, ranks = columns.sorted(variable)
    ends = run_ends(ranks)
    if is_extended(columns, scores, rules):
        test = ExtendedTest(columns, scores, rules, seed=[0], n_variables=1)  # A path draws nothing.
        path = test.path(order, ends)
        scanned, statistics = path.scanned, path.statistics
        df = test.scan.df
    else:
        scanned = rules.scanned(ends)
        statistics = Sandwich(scores).path(order[None])[0, scanned]
        df = len(scores.values)

    def excess(b: float, level: float) -> float:
        return float(pvalues.log_sup_tail(np.array([b]), df, scanned)[0] - np.log(level))

    bounds = [brentq(excess, 0.0, 1e4, args=(level,)) for level in levels]
    return Trace(ranks[:-1][scanned], statistics[None], bounds)


def _by_level(
    columns: Columns, codes: Array, scores: Scores, rules: TestingRules, levels: list[float]
) -> Trace:
    """Trace the z score of each level of a discrete variable against the rest, by coefficient."""
    present, place = np.unique(codes, return_inverse=True)
    units = np.arange(len(codes)) if columns.sites is None else by_appearance(columns.sites)
    z_scores = []
    for k in range(len(present)):
        inside = place == k
        share = inside.mean()
        if rules.focus:
            influence = _influence_on_focus(scores, rules.focus, columns.arms, inside)
        else:
            influence = scores.values * (inside - share)
        if rules.test == "robust":
            variance = (group_sums(influence, units, int(units.max()) + 1) ** 2).sum(axis=1)
        else:
            variance = share * (1 - share)
        z_scores.append(influence.sum(axis=1) / np.sqrt(variance))

    # The bounds are Bonferroni's. Two levels mirror each other, and count as one comparison.
    n_comparisons = len(present) if len(present) > 2 else 1
    tails = np.array(levels) / (len(z_scores[0]) * n_comparisons)
    return Trace(present, np.transpose(z_scores), (-scipy.special.ndtri(tails / 2)).tolist())


def _influence_on_focus(scores: Scores, focus: tuple[int, ...], arms: Array | None, inside: Array) -> Array:
    """Give each subject's part (f, N) of the focus's difference between those in a mask and the rest.

    As in `scan`, the difference is (H − H²)⁻¹ s. It is NaN if either side cannot estimate the focus.
    """
    cuts = Scan(scores, focus, arms).at(inside)
    h = cuts.share[:, :, 0]
    centred = scores.values * inside - h @ scores.values
    influence = in_focus(scores, focus) @ np.linalg.pinv(h - h @ h, 1e-10) @ centred
    return influence if cuts.admissible[0] else np.full_like(influence, np.nan)
