"""Test every partitioning variable in one set of subjects."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from longcart._common.arrays import Array, blocks
from longcart._common.kinds import MISSING
from longcart.instability import classic, pvalues
from longcart.instability.columns import Columns, can_cut, level_counts, level_sums, run_ends
from longcart.instability.extended import ExtendedTest, is_extended
from longcart.instability.outcome import ALL_MISSING, CONSTANT, NO_FIT, TESTED, TestingRules, Tests
from longcart.instability.robust import LevelTest, Sandwich, level_verdicts
from longcart.models.base import Scores

# If one coefficient's scores vary this many times as much as another's, it would rule their maximum.
UNEVEN = 3.0

# From a mask of the node's subjects to their scores under the model refitted to them, or None if that fails.
Rescore = Callable[[Array], Scores | None]


@dataclass(frozen=True)
class _TestPlan:
    """What all the tests of one node have in common."""

    rules: TestingRules
    seed: list[int]
    n_variables: int
    n_components: int  # Coefficients, or responses if there are several.

    def blank(self) -> Tests:
        return Tests.blank(self.n_variables, self.n_components)

    def rng(self) -> np.random.Generator:
        """Start the random numbers afresh, so that no variable's p-value depends on the other variables."""
        return np.random.default_rng(self.seed)


def run_tests(
    columns: Columns, scores: Scores, rescore: Rescore, rules: TestingRules, seed: list[int]
) -> Tests:
    """Test each variable on the subjects who have it, and adjust for the number of variables."""
    n_components = len(scores.keep) if scores.responses is None else int(scores.responses.max()) + 1
    plan = _TestPlan(rules, seed, columns.n_variables, n_components)
    out = _test_all(columns, scores, rescore, plan)
    tested = out.tested
    out.log_p_adj[tested] = pvalues.adjust(out.log_p[tested], rules.adjust)
    if scores.responses is not None:
        _add_each_response(out, columns, scores, rescore, plan)
    return out


def _test_all(columns: Columns, scores: Scores, rescore: Rescore, plan: _TestPlan) -> Tests:
    """Run one battery for the complete variables, and one for each pattern of missing values."""
    incomplete = columns.incomplete()
    complete = columns.only(np.setdiff1d(columns.numbers, incomplete)) if len(incomplete) else columns
    out = _Battery(complete, plan).run(lambda: scores)
    for places in alike(columns.column(variable) == MISSING for variable in incomplete):
        variables = incomplete[places]
        observed = columns.column(variables[0]) != MISSING
        if observed.any():
            battery = _Battery(columns.only(variables).subset(observed), plan)
            out.include(variables, battery.run(partial(rescore, observed)))
        else:
            out.status[variables] = ALL_MISSING
    return out


def _add_each_response(
    out: Tests, columns: Columns, scores: Scores, rescore: Rescore, plan: _TestPlan
) -> None:
    """Test each response on its own: for every variable, or in a tree for the one that splits the node."""
    winner = out.winner()
    if winner is None:
        return
    if plan.rules.minbucket is None:
        chosen = columns.only(out.tested)
    elif out.is_significant(winner, plan.rules.alpha):
        chosen = columns.only([winner])
    else:
        return

    for k in range(plan.n_components):
        own = _test_all(chosen, scores.of_response(k), partial(_of_response, rescore, k), plan)
        out.component[:, k] = own.statistic
        out.component_log_p[:, k] = own.log_p
    # A response that could not be tested counts as p = 1.
    adjusted = pvalues.adjust(np.nan_to_num(out.component_log_p), plan.rules.adjust)
    out.component_log_p_adj[:] = np.where(np.isnan(out.component_log_p), np.nan, adjusted)


def _of_response(rescore: Rescore, k: int, observed: Array) -> Scores | None:
    scores = rescore(observed)
    return None if scores is None else scores.of_response(k)


class _Battery:
    """The tests of variables that every one of these subjects has.

    A "row" is a variable's place among the discrete or among the continuous `columns`, and a "variable" is
    its number in the results.
    """

    def __init__(self, columns: Columns, plan: _TestPlan) -> None:
        self.columns = columns
        self.plan = plan
        self.rules = plan.rules
        self.out = plan.blank()
        self.minbucket = plan.rules.minbucket or 1
        self.ends = run_ends(columns.ranks)  # (C, N − 1)
        self.top_code = columns.codes.max(axis=1)  # (D,)

    def run(self, get_scores: Callable[[], Scores | None]) -> Tests:
        """Test the variables that can be cut. The scores may cost a refit, so they are got only if needed."""
        columns, out = self.columns, self.out
        n = columns.n_subjects
        discrete_varies = self.top_code > columns.lowest_codes
        varies = np.concatenate([discrete_varies, self.ends.any(axis=1)])
        out.n_subjects[columns.numbers] = n
        out.status[columns.numbers[~varies]] = CONSTANT
        if n < 2 * self.minbucket or not varies.any():
            return out
        scores = get_scores()
        if scores is None or not len(scores.values):
            out.status[columns.numbers[varies]] = NO_FIT
            return out

        discrete_rows = np.flatnonzero(discrete_varies)
        admissible_cuts = self.ends[:, self.minbucket - 1 : n - self.minbucket]
        continuous_rows = np.flatnonzero(admissible_cuts.any(axis=1))
        if is_extended(columns, scores, self.rules):
            self._extended(discrete_rows, continuous_rows, scores)
        elif self.rules.test == "robust":
            sandwich = Sandwich(scores)
            self._robust_levels(discrete_rows, sandwich)
            self._robust_paths(continuous_rows, sandwich)
        else:
            self._classic_levels(discrete_rows, scores)
            self._classic_bridges(continuous_rows, scores)
            out.log_p_analytic[:] = out.log_p
            if self.rules.nsim:
                self._permute(scores)
        return out

    def _level_blocks(self, rows: Array) -> Iterator[tuple[Array, int]]:
        """Yield discrete rows a few at a time, with the most levels that any of those has."""
        for part in blocks(len(rows), self.columns.n_subjects + self.top_code.max(initial=0)):
            yield rows[part], self.top_code[rows[part]].max() + 1

    def _cuttable(self, rows: Array) -> Iterator[Array]:
        """Yield, a few at a time, those of the discrete rows that have an admissible cut."""
        for some, n_levels in self._level_blocks(rows):
            counts = level_counts(self.columns.codes[some], n_levels)
            yield some[can_cut(counts, self.columns.ordinal[some], self.minbucket)]

    # The paper's tests.

    def _classic_levels(self, rows: Array, scores: Scores) -> None:
        """Test discrete variables by χ² on (G − 1)p degrees of freedom, for the G levels that are present."""
        columns, out = self.columns, self.out
        for some, n_levels in self._level_blocks(rows):
            counts, sums = level_sums(columns.codes[some], n_levels, scores.values)
            cuttable = can_cut(counts, columns.ordinal[some], self.minbucket)
            variables = columns.discrete[some[cuttable]]
            out.status[variables] = TESTED
            statistic = classic.chi_square(counts, sums)[cuttable]
            df = ((counts[cuttable] > 0).sum(axis=1) - 1) * len(scores.values)
            out.statistic[variables], out.df[variables] = statistic, df
            out.log_p[variables] = pvalues.log_chi2_tail(statistic, df)

    def _classic_bridges(self, rows: Array, scores: Scores) -> None:
        """Test continuous variables by comparing each coefficient's D with a Brownian bridge's."""
        self.out.status[self.columns.continuous[rows]] = TESTED
        for part in blocks(len(rows), scores.values.size):
            some = rows[part]
            d = classic.bridge_maxima(scores.values, self.columns.order[some], self.ends[some])
            log_p = pvalues.log_bridge_tail(d)
            log_p_adj = pvalues.adjust(log_p, self.rules.adjust)
            self._store_components(self.columns.continuous[some], scores.keep, d, log_p, log_p_adj)

    def _store_components(
        self, variables: Array, keep: Array, d: Array, log_p: Array, log_p_adj: Array
    ) -> None:
        """Enter (variables, k) results by coefficient. A variable's p-value is its smallest adjusted one."""
        out = self.out
        cells = (variables[:, None], np.flatnonzero(keep))
        out.component[cells] = d
        out.component_log_p[cells] = log_p
        out.component_log_p_adj[cells] = log_p_adj
        out.statistic[variables] = d.max(axis=1)
        out.log_p[variables] = log_p_adj.min(axis=1)

    def _permute(self, scores: Scores) -> None:
        """Replace each variable's p-value by the share of its shuffles that reach its statistic."""
        for variable in self.out.tested.tolist():
            if variable in self.columns.discrete:
                codes = self.columns.column(variable)
                draws = classic.permuted_chi_square(scores.values, codes, self.rules.nsim, self.plan.rng())
                self.out.log_p[variable] = pvalues.log_share(draws, self.out.statistic[variable])
            else:
                self._permute_bridges(variable, scores)

    def _permute_bridges(self, variable: int, scores: Scores) -> None:
        """Compare each D with the largest D of each shuffle, which adjusts exactly across coefficients."""
        _, ranks = self.columns.sorted(variable)
        draws = classic.permuted_maxima(scores.values, run_ends(ranks), self.rules.nsim, self.plan.rng())
        d = self.out.component[variable, scores.keep]
        log_p = pvalues.log_share(draws, d)
        if self.rules.adjust == "none":
            log_p_adj = log_p
        else:
            # No shuffle changes the spread, so the test stays exact whichever way this goes.
            spread = (scores.values**2).sum(axis=1)
            unit = np.sqrt(np.maximum(spread, 1e-12)) if spread.max() > UNEVEN * spread.min() else 1.0
            largest = (draws / unit).max(axis=1, keepdims=True)
            log_p_adj = pvalues.log_share(largest, d / unit)
        self._store_components(np.array([variable]), scores.keep, d[None], log_p[None], log_p_adj[None])

    # The robust tests.

    def _robust_levels(self, rows: Array, sandwich: Sandwich) -> None:
        """Test discrete variables by the sandwich χ²."""
        for some in self._cuttable(rows):
            tests = [LevelTest(sandwich, self.columns.codes[row]) for row in some]
            verdicts = level_verdicts(tests, self.rules.nsim, self.plan.seed)
            for variable, verdict in zip(self.columns.discrete[some], verdicts, strict=True):
                self.out.record(variable, verdict)

    def _robust_paths(self, rows: Array, sandwich: Sandwich) -> None:
        """Test continuous variables by the largest sandwich statistic over their cuts."""
        out = self.out
        variables = self.columns.continuous[rows]
        orders = self.columns.order[rows]
        scanned = self.rules.scanned(self.ends[rows])
        maxima = sandwich.maxima(orders, scanned)
        log_p = np.empty(len(rows))
        for same in alike(scanned):  # Variables with no ties all have the same cuts.
            log_p[same] = pvalues.log_sup_tail(maxima[same], sandwich.p, scanned[same[0]])

        out.status[variables] = TESTED
        out.statistic[variables] = maxima
        out.df[variables] = sandwich.p
        out.log_p_analytic[variables] = log_p
        out.log_p[variables] = log_p
        if self.rules.nsim:
            for k, variable in enumerate(variables):
                draws = sandwich.flipped_maxima(orders[k], scanned[k], self.rules.nsim, self.plan.rng())
                out.log_p[variable] = pvalues.log_share(draws, maxima[k])

    def _extended(self, discrete_rows: Array, continuous_rows: Array, scores: Scores) -> None:
        """Test variables of both kinds under a focus, sites or several responses."""
        columns = self.columns
        test = ExtendedTest(columns, scores, self.rules, self.plan.seed, self.plan.n_variables)
        for row in continuous_rows:
            self.out.record(columns.continuous[row], test.continuous(columns.order[row], self.ends[row]))
        for some in self._cuttable(discrete_rows):
            for row in some:
                self.out.record(columns.discrete[row], test.discrete(columns.codes[row]))


def alike(masks: Iterable[Array]) -> list[list[int]]:
    """Group the places of the masks, with those of equal masks together."""
    groups: dict[bytes, list[int]] = {}
    for place, mask in enumerate(masks):
        groups.setdefault(np.packbits(mask).tobytes(), []).append(place)
    return list(groups.values())
