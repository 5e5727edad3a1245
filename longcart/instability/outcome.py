"""The rules of testing, and the results of one node's tests."""

from dataclasses import dataclass, fields

import numpy as np

from longcart._common.arrays import Array
from longcart.instability.pvalues import first_level

TESTS = ("classic", "robust")
TESTED, CONSTANT, ALL_MISSING, NO_CUT, NO_FIT, POOLED, NO_FOCUS = range(7)
SKIPPED_BECAUSE = {
    CONSTANT: "constant",
    ALL_MISSING: "all missing",
    NO_CUT: "no cut leaves minbucket subjects on both sides",
    NO_FIT: "the model cannot be fitted to the subjects who have it",
    POOLED: "its levels have too few subjects or sites for the robust test",
    NO_FOCUS: "no cut leaves both sides able to estimate the focus",
}


@dataclass(frozen=True)
class TestingRules:
    """How to test. Without `minbucket`, every variable that varies is tested."""

    test: str = "classic"
    adjust: str = "hochberg"
    nsim: int = 0
    minbucket: int | None = None
    focus: tuple[int, ...] = ()  # The coefficients to test, if not all.
    alpha: float = 0.05

    def site_draws(self, n_variables: int) -> int:
        """How many flips of few sites can show a p-value well below the adjusted level."""
        return int(np.clip(10 / first_level(self.alpha, n_variables, self.adjust), 1000, 100_000)) - 1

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

    def include(self, variables: Array, part: "Tests") -> None:
        """Take these variables' results from another."""
        for entry in fields(self):
            getattr(self, entry.name)[variables] = getattr(part, entry.name)[variables]

    @property
    def tested(self) -> Array:
        return np.flatnonzero(self.status == TESTED)

    def is_significant(self, variable: int, alpha: float) -> bool:
        """A simulated p-value may equal alpha, which rounding must not put below it."""
        return bool(self.log_p_adj[variable] < np.log(alpha) - 1e-12)

    def winner(self) -> int | None:
        """The variable with the smallest p-value; of those equal but for rounding, the first."""
        best = self.tested
        if not len(best):
            return None
        for log_p in (self.log_p, self.log_p_analytic):
            best = best[log_p[best] <= log_p[best].min() * (1 - 1e-9)]
        return int(best[0])
