"""The robust test of one variable where there is a focus, there are sites, or there are several responses."""

from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array
from longcart.instability import pvalues, scan, sites
from longcart.instability.columns import Columns
from longcart.instability.outcome import NO_FOCUS, POOLED, TESTED, TestingRules
from longcart.instability.robust import LevelTest, Sandwich, pool_rare
from longcart.models.base import Scores


@dataclass(frozen=True)
class Verdict:
    status: int
    statistic: float = np.nan
    df: float = np.nan
    log_p_analytic: float = np.nan
    log_p: float = np.nan


class ExtendedTest:
    """For subjects who all have the variables. `n_variables` counts all that the node tests."""

    def __init__(
        self, columns: Columns, scores: Scores, rules: TestingRules, seed: list[int], n_variables: int
    ) -> None:
        self.scores, self.rules, self.seed, self.n_variables = scores, rules, seed, n_variables
        self.scan = scan.Scan(scores, rules.focus, columns.arms)
        self.sites = None if columns.sites is None else sites.Sites(columns.sites)
        self._sandwich: Sandwich | None = None

    def path(self, order: Array, ends: Array) -> tuple[Array, Array, sites.SiteTest | None]:
        """The mask of the cuts that are read, the statistic at each, and the test by site if there is one."""
        scanned = scan.thinned(
            self.rules.scanned(ends), scan.MOST_CUTS if self.sites is None else sites.MOST_CUTS
        )
        sizes = np.flatnonzero(scanned) + 1
        cuts = self.scan.along(order, sizes)
        scanned[sizes[~cuts.admissible] - 1] = False
        if self.sites is None or not scanned.any():
            return scanned, cuts.statistic[cuts.admissible], None
        by_site = sites.SiteTest(self.sites.at_cuts(self.scan, cuts, order, sizes).rows[cuts.admissible])
        return scanned, by_site.path, by_site

    def continuous(self, order: Array, ends: Array) -> Verdict:
        if not self.scan.df:
            return Verdict(NO_FOCUS)
        scanned, path, by_site = self.path(order, ends)
        if not len(path):
            return Verdict(NO_FOCUS)
        statistic, df = float(path.max()), self.scan.df
        log_p = analytic = float(pvalues.log_sup_tail(np.array([statistic]), df, scanned)[0])
        if by_site is not None:
            return self._by_site(by_site, df, analytic)
        if self.rules.nsim:
            draws = self.scan.flipped_maxima(order, np.flatnonzero(scanned) + 1, self.rules.nsim, self._rng())
            log_p = float(pvalues.log_share(draws, statistic))
        return Verdict(TESTED, statistic, df, analytic, log_p)

    def discrete(self, codes: Array) -> Verdict:
        level, scores = pool_rare(codes, self.scan.p + 3), self.scores
        if self.rules.focus:
            if not self.scan.df or (found := self.scan.by_level(codes)) is None:
                return Verdict(NO_FOCUS)
            level, scores = found
        if not level.any():
            return Verdict(POOLED)
        if self.sites is not None:
            by_site = self.sites.at_levels(scores, level)
            analytic = float(pvalues.log_chi2_tail(by_site.path, by_site.df)[0])
            return self._by_site(by_site, by_site.df, analytic)
        if self.rules.focus or self._sandwich is None:
            self._sandwich = Sandwich(scores)
        test = LevelTest(self._sandwich, level)
        if not test.df:
            return Verdict(POOLED)
        log_p = analytic = float(pvalues.log_chi2_tail(np.array([test.statistic]), test.df)[0])
        if self.rules.nsim:
            log_p = float(pvalues.log_share(test.flipped(self.rules.nsim, self._rng()), test.statistic))
        return Verdict(TESTED, test.statistic, test.df, analytic, log_p)

    def _by_site(self, test: sites.SiteTest, df: int, analytic: float) -> Verdict:
        n_sites, log_p = test.rows.shape[2], analytic
        if not 0 < df < n_sites - 1:  # The statistic would be the number of sites, whatever the data.
            return Verdict(POOLED)
        if self.rules.nsim or n_sites < max(sites.FEW_SITES, 10 * df):
            most = self.rules.nsim or self.rules.site_draws(self.n_variables)
            log_p = test.log_p(most, self._rng(), stop_early=not self.rules.nsim)
        return Verdict(TESTED, float(test.path.max()), df, analytic, log_p)

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)
