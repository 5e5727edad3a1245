"""The rules of testing, and the results of one node's tests."""

from dataclasses import dataclass, fields

import numpy as np

from longcart._common.arrays import Array
from longcart.instability.pvalues import first_level

TESTS = ("classic", "robust")
# A variable's status in one node.
TESTED, CONSTANT, ALL_MISSING, NO_CUT, NO_FIT, POOLED, NO_FOCUS = range(7)
SKIPPED_BECAUSE = {
    CONSTANT: "constant",
    ALL_MISSING: "all missing",
    NO_CUT: "no cut leaves minbucket subjects on both sides",
    NO_FIT: "the model cannot be fitted to the subjects who have it",
    POOLED: "its levels have too few subjects or sites for the robust test, or the formula already gives "
    "each level all its own coefficients",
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
        """Give the number of flips of few sites that can show a p-value of a tenth of the adjusted level."""
        level = first_level(self.alpha, n_variables, self.adjust)
        return int(np.clip(10 / level, 1000, 100_000)) - 1  # The data count as one more draw.

    def scanned(self, ends: Array) -> Array:
        """Tell which cuts the robust test scans, of those that the (..., N − 1) mask `ends` marks.

        Each side needs `minbucket` subjects. Without that it needs 20, or a fifth of all, or as many as the
        most even cut leaves, whichever is fewest.
        """
        n = ends.shape[-1] + 1
        smaller_side = np.minimum(np.arange(1, n), np.arange(n - 1, 0, -1))
        if self.minbucket:
            return ends & (smaller_side >= self.minbucket)
        most_even = (smaller_side * ends).max(axis=-1, keepdims=True)
        return ends & (smaller_side >= np.minimum(min(20, n // 5), most_even))


@dataclass(frozen=True)
class Verdict:
    """The result of testing one variable. Its fields are those of `Tests`."""

    status: int
    statistic: float = np.nan
    df: float = np.nan
    log_p_analytic: float = np.nan
    log_p: float = np.nan
    pooled: bool = False


@dataclass(frozen=True)
class Tests:
    """Results for V variables and p coefficients, NaN where there is none. P-values are logs."""

    status: Array  # (V,) TESTED, or why not
    pooled: Array  # (V,) 1 where some small levels were tested as one, and otherwise 0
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
        """Make the results of v variables before any is tested. Each counts as having no admissible cut."""
        by_variable = np.full((5, v), np.nan)  # From `statistic` to `log_p_analytic`.
        by_component = np.full((3, v, p), np.nan)
        return cls(np.full(v, NO_CUT), *np.zeros((2, v), dtype=int), *by_variable, *by_component)

    def record(self, variable: int, verdict: Verdict) -> None:
        """Enter one variable's result."""
        self.status[variable] = verdict.status
        self.pooled[variable] = verdict.pooled and verdict.status == TESTED
        self.statistic[variable] = verdict.statistic
        self.df[variable] = verdict.df
        self.log_p_analytic[variable] = verdict.log_p_analytic
        self.log_p[variable] = verdict.log_p

    def include(self, variables: Array, part: "Tests") -> None:
        """Copy these variables' results from other tests of the same node."""
        for entry in fields(self):
            getattr(self, entry.name)[variables] = getattr(part, entry.name)[variables]

    @property
    def tested(self) -> Array:
        """The numbers of the variables that were tested."""
        return np.flatnonzero(self.status == TESTED)

    def is_significant(self, variable: int, alpha: float) -> bool:
        """Tell whether a variable's adjusted p-value is below alpha."""
        # A simulated p-value may equal alpha, which rounding must not put below it.
        return bool(self.log_p_adj[variable] < np.log(alpha) - 1e-12)

    def winner(self) -> int | None:
        """Find the variable with the smallest p-value.

        Of those that are equal but for rounding, the smallest analytic p-value wins, and then the first.
        """
        best = self.tested
        if not len(best):
            return None
        for log_p in (self.log_p, self.log_p_analytic):
            best = best[log_p[best] <= log_p[best].min() * (1 - 1e-9)]
        return int(best[0])
