"""Likelihood ratio tests."""

from dataclasses import replace
from typing import get_args

import numpy as np

from longcart._common import arguments as check
from longcart._common.errors import LongCARTError, count, warn
from longcart.fitted.data import SubjectData
from longcart.inference.comparison import Comparison
from longcart.inference.nesting import Candidate, order_nested
from longcart.report import comparison
from longcart.report.labels import LabelsLike
from longcart.report.table import Table
from longcart.resampling.permutation import null_statistics
from longcart.resampling.replicates import Replication
from longcart.results.choices import CountedParameters

TIE = 1e-6  # A permutation's statistic that is less than this below the observed one counts as equal.


class AnovaResult(Table):
    """A likelihood ratio test of the hypothesis that the smaller of two nested models is enough.

    It prints, converts and saves as any `Table` does. Its `to_frame` has a row for each model.

    See Also
    --------
    TreeResult.anova : Test a tree against its root, or against a nested tree or model.
    ModelResult.anova : Test one model against another.

    Examples
    --------
    >>> import longcart
    >>> data = longcart.datasets.simulate_paper_tree(seed=1)
    >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
    >>> test = fit.anova()
    >>> round(test.statistic, 1), test.df, test.pvalue < 0.001
    (380.7, 4, True)
    """

    def __init__(self, test: Comparison, labels: LabelsLike = None) -> None:
        super().__init__(*comparison.anova(test, labels))
        self._test = test

    @property
    def statistic(self) -> float:
        """The test's statistic, which is twice the difference in ML log-likelihood.

        With a focus, it is the sum of the splits' Wald statistics.
        """
        return self._test.statistic

    @property
    def df(self) -> int:
        """The degrees of freedom, which are the difference in the number of parameters.

        With a focus, they are the sum of those of the splits' Wald statistics.
        """
        return self._test.df

    @property
    def pvalue(self) -> float:
        """The p-value, from the permutations if there were any, and from the χ² distribution otherwise.

        The likelihood ratio has no χ² distribution with ``cluster`` or several responses, so without
        permutations its p-value is then NaN.
        """
        return self._test.pvalue if self._test.permuted is None else self._test.permuted

    @property
    def nsim(self) -> int:
        """The number of permutations behind `pvalue`, which is 0 for a χ² test."""
        return self._test.nsim


def compare(model: Candidate, other: object, df: CountedParameters) -> Comparison:
    """Test a model by χ² against the user's `other` result, or against its own root if that is None."""
    if other is None:
        small = Candidate(model.record, model.top.as_leaf())
        large = model
    else:
        small, large = order_nested(model, _candidate_of(other))
        _warn_of_robust_errors(small, large)
    df = check.choice("df", df, get_args(CountedParameters))
    return Comparison(small, large, fixed_only=df == "fixed")


def permute(test: Comparison, model: Candidate, nsim: int, run: Replication) -> Comparison:
    """Add to a test the share of permutations whose statistic is at least the observed one."""
    data = model.record.source
    if not isinstance(data, SubjectData):
        raise LongCARTError(
            "A permutation test needs the data, and a saved tree holds none. Use the result of longcart() "
            "itself, or refit(data) with the very data that grew the tree. With any other data the tree is "
            "held fixed, which is right only for other subjects than those who grew it."
        )
    draws = null_statistics(model.record, data, nsim, run)
    n_failed = int(np.isnan(draws).sum())
    if n_failed:
        warn(
            f"A fit failed in {count(n_failed, 'permutation')}, which counted as at least as extreme as "
            "the data."
        )
    n_smaller = int(np.count_nonzero(draws < test.statistic - TIE))  # A NaN is never smaller.
    n_as_extreme = len(draws) - n_smaller
    # The data count as one more permutation, so that the p-value is never 0.
    return replace(test, permuted=(1 + n_as_extreme) / (1 + nsim), nsim=nsim, seed=run.seed)


def _candidate_of(other: object) -> Candidate:
    """Give the model within a `TreeResult` or `ModelResult`, whose modules import this one."""
    candidate = getattr(other, "_candidate", None)
    if not isinstance(candidate, Candidate):
        raise LongCARTError(f"other must be a result of longcart() or lmm(), not a {type(other).__name__}.")
    return candidate


def _warn_of_robust_errors(small: Candidate, large: Candidate) -> None:
    """Warn that a likelihood ratio test of coefficients takes no account of robust errors."""
    settings = large.record.settings
    if settings.vcov != "robust" or settings.reading.cluster:
        return
    if small.likelihood.n_fixed < large.likelihood.n_fixed and len(small.leaves) == len(large.leaves):
        warn(
            'A likelihood ratio test assumes that the random effects are right, whatever vcov="robust" does '
            "for the standard errors. For robust tests of terms, call anova() on the larger model alone."
        )
