"""The robust test of one variable where there is a focus, there are sites, or there are several responses."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from longcart._common.arrays import Array
from longcart.instability import pvalues, scan, sites
from longcart.instability.columns import Columns
from longcart.instability.outcome import NO_FOCUS, POOLED, TESTED, TestingRules, Verdict
from longcart.instability.robust import SPARE_SUBJECTS, LevelTest, Sandwich, level_verdicts, pool_rare
from longcart.models.base import Scores


def is_extended(columns: Columns, scores: Scores, rules: TestingRules) -> bool:
    """Tell whether a node's tests need an ExtendedTest."""
    return bool(rules.focus) or columns.sites is not None or scores.responses is not None


@dataclass(frozen=True)
class ScannedPath:
    """The robust statistic along one continuous variable."""

    scanned: Array  # (N − 1,) marks the K cuts that are read
    statistics: Array  # (K,)
    by_site: sites.SiteTest | None = None


class ExtendedTest:
    """Tests one variable at a time, among subjects who all have it.

    `n_variables` counts all that the node tests, which sets how small a simulated p-value must be able to be.
    """

    def __init__(
        self, columns: Columns, scores: Scores, rules: TestingRules, seed: list[int], n_variables: int
    ) -> None:
        self.scores = scores
        self.rules = rules
        self.seed = seed
        self.n_variables = n_variables
        self.scan = scan.Scan(scores, rules.focus, columns.arms)
        self.sites = None if columns.sites is None else sites.Sites(columns.sites)

    def path(self, order: Array, ends: Array) -> ScannedPath:
        """Work out the statistic along the subjects in this order, at some of the cuts that `ends` marks."""
        most_cuts = scan.MOST_CUTS if self.sites is None else sites.MOST_CUTS
        scanned = scan.thinned(self.rules.scanned(ends), most_cuts)
        sizes = np.flatnonzero(scanned) + 1
        cuts = self.scan.along(order, sizes)
        scanned[sizes[~cuts.admissible] - 1] = False
        if self.sites is None or not scanned.any():
            return ScannedPath(scanned, cuts.statistic[cuts.admissible])
        at_all_cuts = self.sites.at_cuts(self.scan, cuts, order, sizes)
        by_site = sites.SiteTest(at_all_cuts.rows[cuts.admissible])
        return ScannedPath(scanned, by_site.path, by_site)

    def continuous(self, order: Array, ends: Array) -> Verdict:
        """Test a continuous variable, which puts the subjects in this order and has cuts at `ends`."""
        df = self.scan.df
        if not df:
            return Verdict(NO_FOCUS)
        path = self.path(order, ends)
        if not len(path.statistics):
            return Verdict(NO_FOCUS)
        statistic = float(path.statistics.max())
        analytic = float(pvalues.log_sup_tail(np.array([statistic]), df, path.scanned)[0])
        if path.by_site is not None:
            return self._by_site(path.by_site, df, analytic)

        log_p = analytic
        if self.rules.nsim:
            sizes = np.flatnonzero(path.scanned) + 1
            draws = self.scan.flipped_maxima(order, sizes, self.rules.nsim, np.random.default_rng(self.seed))
            log_p = float(pvalues.log_share(draws, statistic))
        return Verdict(TESTED, statistic, df, analytic, log_p)

    def discrete(self, codes: Array) -> Verdict:
        """Test a nominal or ordinal variable."""
        if self.rules.focus:
            found = self.scan.by_level(codes) if self.scan.df else None
            if found is None:
                return Verdict(NO_FOCUS)
            level, scores = found
        else:
            level = pool_rare(codes, self.scan.p + SPARE_SUBJECTS)
            scores = self.scores
        if not level.any():  # One level is all that is left.
            return Verdict(POOLED)

        verdict = self._across(level, scores)
        has_pool = len(np.unique(level)) < len(np.unique(codes))
        return replace(verdict, pooled=verdict.pooled or has_pool)

    def _across(self, level: Array, scores: Scores) -> Verdict:
        """Test for a difference in some scores between levels that are each large enough."""
        if self.sites is not None:
            by_site = self.sites.at_levels(scores, level)
            analytic = float(pvalues.log_chi2_tail(by_site.path, by_site.df)[0])
            return self._by_site(by_site, by_site.df, analytic)
        # With a focus, each variable has scores of its own.
        sandwich = Sandwich(scores) if self.rules.focus else self._sandwich
        (verdict,) = level_verdicts([LevelTest(sandwich, level)], self.rules.nsim, self.seed)
        return verdict

    @cached_property
    def _sandwich(self) -> Sandwich:
        return Sandwich(self.scores)

    def _by_site(self, test: sites.SiteTest, df: int, analytic: float) -> Verdict:
        """Give the verdict of a test by site, by flips if they were asked for or if the sites are few."""
        if not 0 < df < test.n_sites - 1:  # The statistic would be the number of sites, whatever the data.
            return Verdict(POOLED)
        if self.rules.nsim:
            log_p = test.log_p(self.rules.nsim, np.random.default_rng(self.seed), stop_early=False)
        elif test.n_sites < max(sites.FEW_SITES, sites.SITES_PER_DF * df):
            most = self.rules.site_draws(self.n_variables)
            log_p = test.log_p(most, np.random.default_rng(self.seed), stop_early=True)
        else:
            log_p = analytic
        return Verdict(TESTED, float(test.path.max()), df, analytic, log_p)
