"""Likelihood ratio tests."""

from dataclasses import replace

import numpy as np

from longcart._common import arguments as check
from longcart._common.errors import LongCARTError, count, warn
from longcart.fitted.data import SubjectData
from longcart.inference.comparison import Comparison
from longcart.inference.nesting import Candidate, order_nested
from longcart.report import comparison
from longcart.report.table import Table
from longcart.resampling.permutation import null_statistics
from longcart.resampling.replicates import Replication


class AnovaResult(Table):
    """A likelihood ratio test of the hypothesis that the smaller of two nested models is enough.

    It prints, converts and saves as any `Table` does.

    Examples
    --------
    >>> import longcart
    >>> data = longcart.datasets.simulate_paper_tree(seed=1)
    >>> longcart.longcart("y ~ time", data, group="id", patvars="x1").anova().df
    4
    """

    def __init__(self, test: Comparison) -> None:
        super().__init__(*comparison.anova(test))
        self._test = test

    @property
    def statistic(self) -> float:
        """Twice the difference in ML log-likelihood. With a focus, the sum of the splits' Wald statistics."""
        return self._test.statistic

    @property
    def df(self) -> int:
        """The difference in the number of parameters."""
        return self._test.df

    @property
    def pvalue(self) -> float:
        """From the permutations if there were any, and from the χ² distribution otherwise.

        With `cluster` or several responses there is no χ² distribution, and without permutations this is NaN.
        """
        return self._test.pvalue if self._test.permuted is None else self._test.permuted

    @property
    def nsim(self) -> int:
        """The number of permutations behind `pvalue`."""
        return self._test.nsim


def compare(model: Candidate, other: Candidate | None, df: str) -> Comparison:
    """The χ² test of a model against another, or against its own root."""
    if other is None:
        small, large = Candidate(model.record, model.top.as_leaf()), model
    else:
        small, large = order_nested(model, other)
        _note_robust(small, large)
    return Comparison(
        small,
        large,
        check.choice("df", df, ("all", "fixed")) == "fixed",
    )


def _note_robust(small: Candidate, large: Candidate) -> None:
    """Warn that a likelihood ratio test of coefficients takes no account of robust errors."""
    differ = small.likelihood.n_fixed < large.likelihood.n_fixed and len(small.leaves) == len(large.leaves)
    if differ and large.record.settings.vcov == "robust" and not large.record.settings.reading.cluster:
        warn(
            'A likelihood ratio test assumes that the random effects are right, whatever vcov="robust" does '
            "for the standard errors. For robust tests of terms, call anova() on the larger model alone."
        )


def permute(test: Comparison, model: Candidate, nsim: int, run: Replication) -> Comparison:
    """Add the share of permutations whose statistic is at least the observed one."""
    data = model.record.source
    if not isinstance(data, SubjectData):
        raise LongCARTError(
            "A permutation test needs the data, and a saved tree holds none. Use the result of longcart() "
            "itself. After refit(data) the tree is held fixed, which is right only for other subjects than "
            "those who grew it."
        )
    draws = null_statistics(model.record, data, nsim, run)
    if failed := int(np.isnan(draws).sum()):
        warn(
            *[
                f"A fit failed in {count(failed, 'permutation')}, which counted as at least as extreme as "
                "the data."
            ]
        )
    as_extreme = np.count_nonzero(~(draws < test.statistic - 1e-6))
    return replace(test, permuted=(1 + int(as_extreme)) / (1 + nsim), nsim=nsim, seed=run.seed)


def as_candidate(other: object) -> Candidate:
    candidate = getattr(other, "_candidate", None)
    if not isinstance(candidate, Candidate):
        raise LongCARTError(f"other must be a result of longcart() or lmm(), not a {type(other).__name__}.")
    return candidate
