"""Test every partitioning variable in one set of subjects."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from longcart._common.arrays import Array, blocks
from longcart._common.kinds import MISSING
from longcart.instability import classic, pvalues
from longcart.instability.columns import Columns, can_cut, level_sums
from longcart.instability.extended import ExtendedTest
from longcart.instability.outcome import ALL_MISSING, CONSTANT, NO_FIT, POOLED, TESTED, TestingRules, Tests
from longcart.instability.robust import LevelTest, Sandwich
from longcart.models.base import Scores

# If one coefficient's scores vary this many times as much as another's, it would rule their maximum.
UNEVEN = 3.0


Rescore = Callable[[Array], Scores | None]


def run_tests(
    columns: Columns, scores: Scores, rescore: Rescore, rules: TestingRules, seed: list[int]
) -> Tests:
    """Test each variable on the subjects who have it; `rescore` refits the model to such a mask."""
    n_components = len(scores.keep) if scores.responses is None else int(scores.responses.max()) + 1
    blank = partial(Tests.blank, columns.n_variables, n_components)
    out = _run(columns, scores, rescore, rules, seed, blank)
    out.log_p_adj[out.tested] = pvalues.adjust(out.log_p[out.tested], rules.adjust)
    if scores.responses is None or (winner := out.winner()) is None:
        return out

    if rules.minbucket is not None and not out.is_significant(winner, rules.alpha):
        return out

    # Each response on its own: for every variable, or in a tree for the one that splits the node.
    chosen = out.tested if rules.minbucket is None else np.array([winner])
    for k in range(n_components):
        own = _run(
            columns.only(chosen), scores.of_response(k), partial(_of_response, rescore, k), rules, seed, blank
        )
        out.component[:, k], out.component_log_p[:, k] = own.statistic, own.log_p
    adjusted = pvalues.adjust(np.nan_to_num(out.component_log_p), rules.adjust)
    out.component_log_p_adj[:] = np.where(np.isnan(out.component_log_p), np.nan, adjusted)
    return out


def _of_response(rescore: Rescore, k: int, observed: Array) -> Scores | None:
    return None if (scores := rescore(observed)) is None else scores.of_response(k)


def _run(
    columns: Columns,
    scores: Scores,
    rescore: Rescore,
    rules: TestingRules,
    seed: list[int],
    blank: Callable[[], Tests],
) -> Tests:
    incomplete = columns.incomplete()
    complete = columns.only(np.setdiff1d(columns.numbers, incomplete)) if len(incomplete) else columns
    out = _Battery(complete, rules, seed, blank()).run(lambda: scores)
    for places in alike(columns.column(variable) == MISSING for variable in incomplete):
        variables = incomplete[places]
        observed = columns.column(variables[0]) != MISSING
        if observed.any():
            battery = _Battery(columns.only(variables).subset(observed), rules, seed, blank())
            out.include(variables, battery.run(partial(rescore, observed)))
        else:
            out.status[variables] = ALL_MISSING
    return out


class _Battery:
    """The tests of variables that every one of these subjects has."""

    def __init__(self, columns: Columns, rules: TestingRules, seed: list[int], blank: Tests) -> None:
        self.columns, self.rules, self.seed, self.out = columns, rules, seed, blank
        self.least = rules.minbucket or 1
        self.ends = columns.ranks[:, 1:] != columns.ranks[:, :-1]  # Where each run of tied values ends.
        self.top = columns.codes.max(axis=1)

    def run(self, get_scores: Callable[[], Scores | None]) -> Tests:
        columns, out, n = self.columns, self.out, self.columns.n_subjects
        varies = np.concatenate([self.top > columns.codes.min(axis=1), self.ends.any(axis=1)])
        out.n_subjects[columns.numbers] = n
        out.status[columns.numbers[~varies]] = CONSTANT
        if n < 2 * self.least or not varies.any():
            return out
        scores = get_scores()
        if scores is None or not len(scores.values):
            out.status[columns.numbers[varies]] = NO_FIT
            return out

        discrete = np.flatnonzero(varies[: len(self.top)])
        continuous = np.flatnonzero(self.ends[:, self.least - 1 : n - self.least].any(axis=1))
        if self.rules.focus or columns.sites is not None or scores.responses is not None:
            self._test_extended(discrete, continuous, scores)
            return out
        out.status[columns.continuous[continuous]] = TESTED
        sandwich = Sandwich(scores) if self.rules.test == "robust" else None
        self._test_levels(discrete, scores, sandwich)
        if sandwich is None:
            self._test_bridges(continuous, scores)
        else:
            self._test_paths(continuous, sandwich)
        out.log_p_analytic[:] = out.log_p
        for variable in out.tested.tolist() if self.rules.nsim else ():
            self._simulate(variable, scores, sandwich)
        return out

    def _test_extended(self, discrete: Array, continuous: Array, scores: Scores) -> None:
        columns, out = self.columns, self.out
        test = ExtendedTest(columns, scores, self.rules, self.seed, len(out.status))
        verdicts = {
            columns.continuous[row]: test.continuous(columns.order[row], self.ends[row]) for row in continuous
        }
        for row in discrete:
            if can_cut(np.bincount(columns.codes[row])[None], columns.ordinal[[row]], self.least)[0]:
                verdicts[columns.discrete[row]] = test.discrete(columns.codes[row])
        for variable, verdict in verdicts.items():
            for name, value in vars(verdict).items():
                getattr(out, name)[variable] = value

    def _test_levels(self, varied: Array, scores: Scores, sandwich: Sandwich | None) -> None:
        columns, out = self.columns, self.out
        for part in blocks(len(varied), columns.n_subjects + self.top.max(initial=0)):
            rows = varied[part]
            counts, sums = level_sums(columns.codes[rows], self.top[rows].max() + 1, scores.values)
            usable = can_cut(counts, columns.ordinal[rows], self.least)
            rows, which = rows[usable], columns.discrete[rows[usable]]
            out.status[which] = TESTED
            if sandwich is None:
                out.statistic[which] = classic.chi_square(counts, sums)[usable]
                out.df[which] = (np.count_nonzero(counts[usable], axis=1) - 1) * len(scores.values)
            else:
                for row, variable in zip(rows, which, strict=True):
                    test = LevelTest(sandwich, columns.codes[row])
                    if test.df:
                        out.statistic[variable], out.df[variable] = test.statistic, test.df
                    else:
                        out.status[variable] = POOLED
                which = which[out.status[which] == TESTED]
            out.log_p[which] = pvalues.log_chi2_tail(out.statistic[which], out.df[which])

    def _test_bridges(self, usable: Array, scores: Scores) -> None:
        for part in blocks(len(usable), scores.values.size):
            rows = usable[part]
            d = classic.bridge_maxima(scores.values, self.columns.order[rows], self.ends[rows])
            log_p = pvalues.log_bridge_tail(d)
            adjusted = pvalues.adjust(log_p, self.rules.adjust)
            self._store_components(self.columns.continuous[rows], scores.keep, d, log_p, adjusted)

    def _test_paths(self, usable: Array, sandwich: Sandwich) -> None:
        out, which, scanned = self.out, self.columns.continuous[usable], self.rules.scanned(self.ends[usable])
        out.statistic[which], out.df[which] = sandwich.maxima(self.columns.order[usable], scanned), sandwich.p
        for same in alike(scanned):
            out.log_p[which[same]] = pvalues.log_sup_tail(
                out.statistic[which[same]], sandwich.p, scanned[same[0]]
            )

    def _store_components(self, which: Array, keep: Array, d: Array, log_p: Array, log_p_adj: Array) -> None:
        out, cells = self.out, (which[:, None], np.flatnonzero(keep))
        out.component[cells], out.component_log_p[cells], out.component_log_p_adj[cells] = d, log_p, log_p_adj
        out.statistic[which], out.log_p[which] = d.max(axis=1), log_p_adj.min(axis=1)

    def _simulate(self, variable: int, scores: Scores, sandwich: Sandwich | None) -> None:
        """Replace a variable's p-value by the share of shuffles, or of sign flips, that match its
        statistic."""
        nsim, rng = self.rules.nsim, np.random.default_rng(self.seed)
        if variable in self.columns.discrete:
            codes = self.columns.column(variable)
            if sandwich is None:
                draws = classic.permuted_chi_square(scores.values, codes, nsim, rng)
            else:
                draws = LevelTest(sandwich, codes).flipped(nsim, rng)
        else:
            order, ranks = self.columns.sorted(variable)
            ends = ranks[1:] != ranks[:-1]
            if sandwich is None:
                self._compare_bridges(
                    variable, scores, classic.permuted_maxima(scores.values, ends, nsim, rng)
                )
                return
            draws = sandwich.flipped_maxima(order, self.rules.scanned(ends), nsim, rng)
        self.out.log_p[variable] = pvalues.log_share(draws, self.out.statistic[variable])

    def _compare_bridges(self, variable: int, scores: Scores, draws: Array) -> None:
        """Comparing with the largest component of each shuffle adjusts exactly across coefficients."""
        d, spread = self.out.component[variable, scores.keep], (scores.values**2).sum(axis=1)
        # No shuffle changes the spread, so the test stays exact whichever way this goes.
        unit = np.sqrt(np.maximum(spread, 1e-12)) if spread.max() > UNEVEN * spread.min() else 1.0
        log_p = pvalues.log_share(draws, d)
        largest = (draws / unit).max(axis=1, keepdims=True)
        log_p_adj = log_p if self.rules.adjust == "none" else pvalues.log_share(largest, d / unit)
        self._store_components(np.array([variable]), scores.keep, d[None], log_p[None], log_p_adj[None])


def alike(masks: Iterable[Array]) -> list[list[int]]:
    """The places of the masks, with equal ones together."""
    groups: dict[bytes, list[int]] = {}
    for place, mask in enumerate(masks):
        groups.setdefault(np.packbits(mask).tobytes(), []).append(place)
    return list(groups.values())
