"""Test every partitioning variable in one set of subjects."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from longcart._arrays import Array, blocks
from longcart._kinds import MISSING
from longcart.instability import classic, pvalues
from longcart.instability.columns import Columns, can_cut, level_sums
from longcart.instability.robust import LevelTest, Sandwich
from longcart.mixed.model import Scores

TESTS = ("classic", "robust")
TESTED, CONSTANT, ALL_MISSING, NO_CUT, NO_FIT = range(5)
SKIPPED_BECAUSE = {
    CONSTANT: "constant",
    ALL_MISSING: "all missing",
    NO_CUT: "no cut leaves minbucket subjects on both sides",
    NO_FIT: "the model cannot be fitted to the subjects who have it",
}


@dataclass(frozen=True)
class Plan:
    """How to test. Without `minbucket`, every variable that varies is tested."""

    test: str = "classic"
    adjust: str = "hochberg"
    nsim: int = 0
    minbucket: int | None = None

    def scanned(self, ends: Array) -> Array:
        """Which cuts the robust test scans, of those that the mask `ends` marks along its last axis."""
        n = ends.shape[-1] + 1
        smaller = np.minimum(np.arange(1, n), np.arange(n - 1, 0, -1))
        least = self.minbucket or np.minimum(min(20, n // 5), (smaller * ends).max(axis=-1, keepdims=True))
        return ends & (smaller >= least)


@dataclass(frozen=True)
class Tests:
    """Results for V variables and p coefficients, NaN where there is none. P-values are logs."""

    status: Array  # (V,) TESTED, or why not
    n_subjects: Array  # (V,)
    statistic: Array  # (V,)
    df: Array  # (V,)
    log_p: Array  # (V,)
    log_p_adj: Array  # (V,) across variables
    log_p_analytic: Array  # (V,) breaks ties between simulated p-values
    component: Array  # (V, p) D_k
    component_log_p: Array  # (V, p)
    component_log_p_adj: Array  # (V, p) across coefficients

    @classmethod
    def blank(cls, v: int, p: int) -> "Tests":
        by_variable, by_component = np.full((5, v), np.nan), np.full((3, v, p), np.nan)
        return cls(np.full(v, NO_CUT), np.zeros(v, dtype=int), *by_variable, *by_component)

    @property
    def tested(self) -> Array:
        return np.flatnonzero(self.status == TESTED)

    def winner(self) -> int | None:
        """The variable with the smallest p-value; of those equal but for rounding, the first."""
        best = self.tested
        if not len(best):
            return None
        for log_p in (self.log_p, self.log_p_analytic):
            best = best[log_p[best] <= log_p[best].min() * (1 - 1e-9)]
        return int(best[0])


def run_tests(
    columns: Columns, scores: Scores, rescore: Callable[[Array], Scores | None], plan: Plan, seed: list[int]
) -> Tests:
    """Test each variable on the subjects who have it; `rescore` refits the model to such a mask."""
    out = Tests.blank(columns.n_variables, len(scores.keep))
    incomplete = columns.incomplete()
    complete = (
        columns.only(np.setdiff1d(np.arange(columns.n_variables), incomplete)) if len(incomplete) else columns
    )
    _test_complete(complete, lambda: scores, plan, seed, out)

    for places in _alike(columns.column(variable) == MISSING for variable in incomplete):
        variables = incomplete[places]
        observed = columns.column(variables[0]) != MISSING
        if observed.any():
            part = columns.only(variables).subset(observed)
            _test_complete(part, partial(rescore, observed), plan, seed, out)
        else:
            out.status[variables] = ALL_MISSING

    tested = out.tested
    out.log_p_adj[tested] = pvalues.adjust(out.log_p[tested], plan.adjust)
    return out


def _test_complete(
    columns: Columns, get_scores: Callable[[], Scores | None], plan: Plan, seed: list[int], out: Tests
) -> None:
    """Fill in the results for variables that every one of these subjects has."""
    n, least = columns.n_subjects, plan.minbucket or 1
    numbers = np.concatenate([columns.discrete, columns.continuous])
    out.n_subjects[numbers] = n
    ends = columns.ranks[:, 1:] != columns.ranks[:, :-1]
    top = columns.codes.max(axis=1)
    varies = np.concatenate([top > columns.codes.min(axis=1), ends.any(axis=1)])
    out.status[numbers[~varies]] = CONSTANT
    if n < 2 * least or not varies.any():
        return
    scores = get_scores()
    if scores is None or not len(scores.values):
        out.status[numbers[varies]] = NO_FIT
        return
    sandwich = Sandwich(scores) if plan.test == "robust" else None

    varied = np.flatnonzero(varies[: len(top)])
    for part in blocks(len(varied), n + top.max(initial=0)):
        rows = varied[part]
        counts, sums = level_sums(columns.codes[rows], top[rows].max() + 1, scores.values)
        usable = can_cut(counts, columns.ordinal[rows], least)
        rows, which = rows[usable], columns.discrete[rows[usable]]
        out.status[which] = TESTED
        if sandwich is None:
            out.statistic[which] = classic.chi_square(counts, sums)[usable]
            out.df[which] = (np.count_nonzero(counts[usable], axis=1) - 1) * len(scores.values)
        else:
            for row, variable in zip(rows, which, strict=True):
                test = LevelTest(sandwich, columns.codes[row])
                out.statistic[variable], out.df[variable] = test.statistic, test.df
        out.log_p[which] = pvalues.log_chi2_tail(out.statistic[which], out.df[which])

    usable = np.flatnonzero(ends[:, least - 1 : n - least].any(axis=1))
    out.status[columns.continuous[usable]] = TESTED
    if sandwich is None:
        for part in blocks(len(usable), scores.values.size):
            rows = usable[part]
            d = classic.bridge_maxima(scores.values, columns.order[rows], ends[rows])
            log_p = pvalues.log_bridge_tail(d)
            _store_components(
                out, columns.continuous[rows], scores.keep, d, log_p, pvalues.adjust(log_p, plan.adjust)
            )
    else:
        which, scanned = columns.continuous[usable], plan.scanned(ends[usable])
        out.statistic[which], out.df[which] = sandwich.maxima(columns.order[usable], scanned), sandwich.p
        for same in _alike(scanned):
            b = out.statistic[which[same]]
            out.log_p[which[same]] = pvalues.log_sup_tail(b, sandwich.p, scanned[same[0]])

    out.log_p_analytic[numbers] = out.log_p[numbers]
    if plan.nsim:
        for variable in numbers[out.status[numbers] == TESTED].tolist():
            _simulate(columns, variable, scores, sandwich, plan, np.random.default_rng(seed), out)


def _alike(masks: Iterable[Array]) -> list[list[int]]:
    """The places of the masks, with equal ones together."""
    groups: dict[bytes, list[int]] = {}
    for place, mask in enumerate(masks):
        groups.setdefault(np.packbits(mask).tobytes(), []).append(place)
    return list(groups.values())


def _store_components(
    out: Tests, which: Array, keep: Array, d: Array, log_p: Array, log_p_adj: Array
) -> None:
    cells = (which[:, None], np.flatnonzero(keep))
    out.component[cells], out.component_log_p[cells], out.component_log_p_adj[cells] = d, log_p, log_p_adj
    out.statistic[which], out.log_p[which] = d.max(axis=1), log_p_adj.min(axis=1)


def _simulate(
    columns: Columns,
    variable: int,
    scores: Scores,
    sandwich: Sandwich | None,
    plan: Plan,
    rng: np.random.Generator,
    out: Tests,
) -> None:
    """Replace a variable's p-value by the share of shuffles, or of sign flips, that match its statistic."""
    if variable in columns.discrete:
        codes = columns.column(variable)
        if sandwich is None:
            draws = classic.permuted_chi_square(scores.values, codes, plan.nsim, rng)
        else:
            draws = LevelTest(sandwich, codes).flipped(plan.nsim, rng)
    else:
        order, ranks = columns.sorted(variable)
        ends = ranks[1:] != ranks[:-1]
        if sandwich is None:
            d, draws = (
                out.component[variable, scores.keep],
                classic.permuted_maxima(scores.values, ends, plan.nsim, rng),
            )
            log_p = _log_share(draws, d)
            # Comparing with the largest component of each shuffle adjusts exactly across coefficients.
            log_p_adj = log_p if plan.adjust == "none" else _log_share(draws.max(axis=1, keepdims=True), d)
            _store_components(out, np.array([variable]), scores.keep, d[None], log_p[None], log_p_adj[None])
            return
        draws = sandwich.flipped_maxima(order, plan.scanned(ends), plan.nsim, rng)
    out.log_p[variable] = _log_share(draws, out.statistic[variable])


def _log_share(draws: Array, observed: Array) -> Array:
    return np.log((1 + (draws >= observed - 1e-9 * (1 + observed)).sum(axis=0)) / (1 + len(draws)))
