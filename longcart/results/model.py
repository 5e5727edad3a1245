"""One mixed model."""

from typing import Any

import numpy as np
import pandas as pd

from longcart._common import arguments as check
from longcart._common.errors import gathering
from longcart.fitted.data import data_of
from longcart.fitted.tree import FittedTree
from longcart.inference import prediction
from longcart.inference.nesting import Candidate
from longcart.inference.terms import intraclass_correlation, type_three
from longcart.models.base import Likelihood
from longcart.models.estimates import Estimates
from longcart.report import effects, frames, methods, summaries
from longcart.report.labels import LabelsLike
from longcart.report.table import Paragraph, Table
from longcart.report.wording import Wording
from longcart.results.anova import AnovaResult, as_candidate, compare
from longcart.results.base import Result
from longcart.results.plots import DataPlots
from longcart.tree.node import Node


class ModelResult(DataPlots, Result):
    """A fitted mixed model, from `lmm`, `glmm` or `TreeResult.model`. What it cannot estimate is NaN.

    Examples
    --------
    >>> import longcart
    >>> model = longcart.lmm("log(bili) ~ years + (years | id)", longcart.datasets.load_pbcseq())
    >>> model.cov_re.round(2)
               Intercept  years
    Intercept       0.99   0.07
    years           0.07   0.03
    """

    _record: FittedTree
    _node: int

    def __init__(self, record: FittedTree, node: int) -> None:
        self._hold(_record=record, _node=node)

    @property
    def params(self) -> pd.Series:
        """The fixed effects."""
        return self._by_term(self._estimates.beta, "estimate")

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._by_term(self._estimates.std_error, "std_error")

    @property
    def tvalues(self) -> pd.Series:
        """Their t statistics."""
        return (self.params / self.bse).rename("statistic")

    @property
    def pvalues(self) -> pd.Series:
        """Their two-sided p-values, on Satterthwaite's degrees of freedom, or by z tests for a
        generalised model."""
        return self._by_term(self._estimates.p_value, "p_value")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Their 1 − `alpha` confidence intervals."""
        low, high = self._estimates.interval(1 - check.share("alpha", alpha, 0.05))
        return pd.DataFrame({"conf_low": low, "conf_high": high}, index=self._terms)

    def cov_params(self) -> pd.DataFrame:
        """Their covariance matrix."""
        root, terms = (
            np.where(np.isnan(self._estimates.beta)[:, None], np.nan, self._estimates.cov_root),
            self._terms,
        )
        return pd.DataFrame(root @ root.T, terms, terms)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance matrix of the random effects."""
        terms = self._record.design.random_terms
        return pd.DataFrame(self._estimates.cov_re, terms, terms, copy=True)

    @property
    def scale(self) -> float:
        """The residual variance. For a negative binomial it is the size θ, and for other families 1."""
        return self._estimates.scale

    @property
    def cluster_variance(self) -> float:
        """The variance of the sites' random intercepts. NaN if the formula has none."""
        return np.nan if self._estimates.site_variance is None else self._estimates.site_variance

    @property
    def icc(self) -> float:
        """The share of the variance that lies between subjects, their sites included.

        With random slopes it is the share where those terms are 0. For a binomial model it is on the
        logit scale, where the residual variance is π²/3. For counts, or with no random intercept, it is NaN.
        """
        return intraclass_correlation(self._record, self._node)

    @property
    def random_effects(self) -> pd.DataFrame:
        """The predicted random effects, subjects by terms."""
        data = data_of(self._record, "random_effects")
        subjects = np.sort(data.fits[self._node].subjects)
        effects = data.random_effects([self._node])[: len(self._estimates.cov_re), subjects]
        return pd.DataFrame(effects.T, data.rows.labels[subjects], self._record.design.random_terms)

    @property
    def llf(self) -> float:
        """The log-likelihood: the restricted one, for a REML fit."""
        return self._likelihood.loglik

    @property
    def aic(self) -> float:
        """Akaike's criterion, from `llf`. Smaller is better."""
        return self._likelihood.aic

    @property
    def bic(self) -> float:
        """The Bayesian criterion, from `llf` and the number of rows."""
        return self._likelihood.bic

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._likelihood.n_obs

    @property
    def n_subjects(self) -> int:
        """The number of subjects used."""
        return self._likelihood.n_subjects

    @property
    def converged(self) -> bool:
        """Whether the search for the variances reached an optimum."""
        return self._estimates.converged

    @property
    def singular(self) -> bool:
        """Whether a variance is 0 or a correlation is ±1."""
        return self._estimates.singular

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted values, random effects included, on the index of the rows used."""
        return prediction.fitted(self._record, self._top)

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        return prediction.residuals(self._record, self._top)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row a coefficient: its estimate, t test and confidence interval."""
        return frames.tidy(self._record, [self._node], check.share("level", level, 0.95), shared=True).drop(
            columns="node"
        )

    def summary(self) -> Table:
        """The fit, coefficients and variance components, for reading."""
        return summaries.model(self._record, self._node)

    def anova(self, other: Any = None, *, df: str = "all") -> Any:
        """With no argument, a `Table` of Type III tests of each term, as lmerTest gives.

        With `other`, an `AnovaResult`: the likelihood ratio test, by ML, against that nested model or
        tree on the same rows.
        """
        if other is not None:
            return AnovaResult(compare(self._candidate, as_candidate(other), df))
        with gathering():
            return Table(*effects.terms(self._record, self._node, type_three(self._record, self._node)))

    def methods(self, *, labels: LabelsLike = None) -> Paragraph:
        """A paragraph for a manuscript, as in `TreeResult.methods`."""
        return Paragraph(methods.describe(Wording(self._record, labels)))

    @property
    def _terms(self) -> list[str]:
        return self._record.design.terms + self._record.design.shared_terms

    @property
    def _estimates(self) -> Estimates:
        return self._record.source.estimates(self._node)

    @property
    def _likelihood(self) -> Likelihood:
        return self._record.reported_likelihood(self._node)

    @property
    def _candidate(self) -> Candidate:
        return Candidate(self._record, self._top)

    @property
    def _top(self) -> Node:
        return self._record.nodes[self._node].as_leaf()

    def _by_term(self, values: Any, name: str) -> pd.Series:
        return pd.Series(values, self._terms, name=name, copy=True)

    def _view(self) -> Table:
        return summaries.model(self._record, self._node, brief=True)
