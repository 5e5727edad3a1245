"""One mixed model."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, get_args, overload

import numpy as np
import pandas as pd

from longcart._common import arguments as check
from longcart._common.arrays import Array
from longcart._common.errors import gathering
from longcart.fitted.data import data_of
from longcart.fitted.tree import FittedTree
from longcart.inference import prediction
from longcart.inference.nesting import Candidate
from longcart.inference.precision import note_missing_errors
from longcart.inference.residual_cov import residual_cov
from longcart.inference.terms import intraclass_correlation, type_three
from longcart.models.base import Likelihood
from longcart.models.estimates import Estimates
from longcart.report import effects, frames, methods, summaries, tables
from longcart.report.labels import LabelsLike
from longcart.report.table import Paragraph, Table
from longcart.report.wording import Wording
from longcart.results.anova import AnovaResult, compare
from longcart.results.base import Result
from longcart.results.choices import (
    CountedParameters,
    DataLike,
    ModelTableKind,
    Names,
    PredictionKind,
    ScaleName,
    SpreadKind,
)
from longcart.results.plots import DataPlots
from longcart.tree.node import Node

if TYPE_CHECKING:
    from longcart.results.tree import TreeResult


class ModelResult(DataPlots, Result):
    """A fitted mixed model.

    It cannot be changed, and whatever it cannot estimate is NaN. The methods that it shares with a tree treat
    it as a tree with a single subgroup.

    See Also
    --------
    lmm : Fit a linear mixed model.
    glmm : Fit a mixed model for a binary response or counts.
    TreeResult.model : Get the model of one node of a tree.

    Examples
    --------
    >>> import longcart
    >>> pbc = longcart.datasets.load_pbcseq()
    >>> model = longcart.lmm("log(bili) ~ years + (years | id)", pbc)
    >>> model.nobs, model.n_subjects, model.converged
    (1945, 312, True)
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
        """The estimates of the fixed effects, indexed by term. Any shared terms come last."""
        return self._by_term(self._estimates.beta, "estimate")

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the fixed effects, of the kind that ``vcov`` chose."""
        return self._by_term(self._estimates.std_error, "std_error")

    @property
    def tvalues(self) -> pd.Series:
        """The t or z statistics of the fixed effects, each an estimate divided by its standard error."""
        return (self.params / self.bse).rename("statistic")

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of the fixed effects.

        A linear model has t tests on Satterthwaite's degrees of freedom, or on Kenward and Roger's if
        ``vcov`` asks for those. A model of a binary response or counts has z tests, or t tests if its
        standard errors are robust by site.
        """
        return self._by_term(self._estimates.p_value, "p_value")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give confidence intervals for the fixed effects.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of the intervals, so that 0.05 gives 95% intervals.

        Returns
        -------
        pandas.DataFrame
            The limits ``conf_low`` and ``conf_high``, indexed by term.

        Examples
        --------
        >>> import longcart
        >>> pbc = longcart.datasets.load_pbcseq()
        >>> model = longcart.lmm("log(bili) ~ years + (years | id)", pbc)
        >>> model.conf_int().round(2)
                   conf_low  conf_high
        Intercept      0.38       0.61
        years          0.15       0.20
        """
        level = 1 - check.share("alpha", alpha, 0.05)
        low, high = self._estimates.interval(level)
        return pd.DataFrame({"conf_low": low, "conf_high": high}, index=self._terms)

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance matrix of the estimated fixed effects.

        Returns
        -------
        pandas.DataFrame
            A row and a column for each term, which are NaN for a term that cannot be estimated. The diagonal
            holds the squares of `bse`.

        Examples
        --------
        >>> import longcart
        >>> pbc = longcart.datasets.load_pbcseq()
        >>> model = longcart.lmm("log(bili) ~ years + (years | id)", pbc)
        >>> model.cov_params().round(4)
                   Intercept   years
        Intercept     0.0034  0.0002
        years         0.0002  0.0002
        """
        estimates = self._estimates
        is_aliased = np.isnan(estimates.beta)
        root = np.where(is_aliased[:, None], np.nan, estimates.cov_root)
        return pd.DataFrame(root @ root.T, index=self._terms, columns=self._terms)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance matrix of the subjects' random effects."""
        terms = self._record.design.random_terms
        return pd.DataFrame(self._estimates.cov_re, index=terms, columns=terms, copy=True)

    @property
    def scale(self) -> float:
        """The residual variance, or the mean of the visits' variances if each has its own.

        For a negative binomial it is the size θ, and for other families it is 1.
        """
        return self._estimates.scale

    def residual_cov(self, times: Iterable[object] | None = None) -> pd.DataFrame:
        """Give the covariance of one subject's errors, at a weight of 1.

        It leaves out any random effects, whose covariance is `cov_re`. Without a covariance term in the
        formula, the errors are independent.

        Parameters
        ----------
        times : list, optional
            The visits or times to give it for. By default they are all of the model's visits. With
            ``sp_exp()`` they may be any numbers, and must be given unless the data have only a few times.

        Returns
        -------
        pandas.DataFrame
            A square table, labelled by the times. An entry that the data do not settle is NaN.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> model = longcart.lmm("y ~ time * x1 + us(time | id)", data)
        >>> model.residual_cov([0, 3]).round(1).to_numpy().tolist()
        [[5.2, 3.9], [3.9, 5.1]]
        """
        return residual_cov(self._record, self._node, times)

    @property
    def cluster_variance(self) -> float:
        """The variance of the sites' random intercepts, which is NaN if the formula has none."""
        variance = self._estimates.site_variance
        return np.nan if variance is None else variance

    @property
    def icc(self) -> float:
        """The intraclass correlation: the share of the variance that lies between subjects and their sites.

        With random slopes it is the share where those terms are 0, and with weights that in a row of weight
        1. For a binomial model it is on the logit scale, where the residual variance is π²/3. It is NaN for
        counts, with no random intercept, and where each visit has a variance of its own.
        """
        return intraclass_correlation(self._record, self._node)

    @property
    def random_effects(self) -> pd.DataFrame:
        """The predicted random effects, with a row for each subject's id and a column for each term.

        They need the data, which a loaded tree lacks.
        """
        data = data_of(self._record, "random_effects")
        subjects = np.sort(data.fits[self._node].subjects)
        by_term = data.random_effects([self._node])[: len(self._estimates.cov_re), subjects]
        return pd.DataFrame(
            by_term.T, index=data.rows.labels[subjects], columns=self._record.design.random_terms
        )

    @property
    def llf(self) -> float:
        """The log-likelihood. For a REML fit it is the restricted one."""
        return self._likelihood.loglik

    @property
    def aic(self) -> float:
        """Akaike's information criterion, from `llf`. Smaller is better."""
        return self._likelihood.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, from `llf`, with the number of rows as the sample size."""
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
        """Whether a random effect has a variance of 0, or two of them have a correlation of ±1."""
        return self._estimates.singular

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted values with the random effects included, as in lme4, on the index of the rows used."""
        return prediction.fitted(self._record, self._top)

    @property
    def resid(self) -> pd.Series:
        """The residuals, which are the response less `fittedvalues`."""
        return prediction.residuals(self._record, self._top)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Give each coefficient's estimate, test and confidence interval.

        Parameters
        ----------
        level : float, default 0.95
            The level of the confidence intervals, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            A row for each coefficient, with the columns ``term``, ``estimate``, ``std_error``, ``df``,
            ``statistic``, ``p_value``, ``conf_low`` and ``conf_high``.

        Examples
        --------
        >>> import longcart
        >>> pbc = longcart.datasets.load_pbcseq()
        >>> model = longcart.lmm("log(bili) ~ years + (years | id)", pbc)
        >>> model.tidy()[["term", "estimate", "std_error", "conf_low", "conf_high"]].round(2)
                term  estimate  std_error  conf_low  conf_high
        0  Intercept      0.50       0.06      0.38       0.61
        1      years      0.18       0.01      0.15       0.20
        """
        level = check.share("level", level, 0.95)
        if self._record.variables:  # A model that was fitted on its own has warned already.
            note_missing_errors(self._record, [self._node])
        return frames.tidy(self._record, [self._node], level, shared=True).drop(columns="node")

    def summary(self) -> Table:
        """Summarise the fit, the coefficients and the variance components for reading.

        Returns
        -------
        Table
            The summary, which prints and can be saved in several formats.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_size(50, seed=1)
        >>> print(longcart.lmm("y ~ time + (1 | id)", data).summary())
        Linear mixed model, fitted by ML
        <BLANKLINE>
        Formula: y ~ time + (1 | id)
        Used: 50 subjects, 200 rows
        Dropped: none
        Log-likelihood: -26.67; AIC: 61.34; BIC: 74.53
        <BLANKLINE>
        Fixed effect  Estimate  Std. error     df      t         p
        ------------  --------  ----------  -----  -----  --------
        Intercept      1.92503     0.05882   61.3  32.73  1.56e-40
        time           0.00146     0.01232  150.0   0.12  0.906
        <BLANKLINE>
        Random effect  Variance      SD
        -------------  --------  ------
        Intercept       0.1464   0.3827
        Residual        0.03797  0.1949
        """
        return summaries.model(self._record, self._node)

    def table(
        self,
        kind: ModelTableKind = "coefficients",
        digits: int = 2,
        labels: LabelsLike = None,
        level: float = 0.95,
        stars: bool = False,
        caption: str | None = None,
        *,
        spread: SpreadKind = "ci",
        by: str | None = None,
        columns: Names | None = None,
        data: DataLike = None,
        median: bool = False,
        one_row: bool = False,
        smd: bool = False,
    ) -> Table:
        """Make a table for a manuscript.

        Parameters
        ----------
        kind : {"coefficients", "baseline", "visits"}, default "coefficients"
            What the table shows.

            - ``"coefficients"`` has the estimates, with intervals, p-values, variances and counts.
            - ``"baseline"`` is Table 1, which describes the subjects.
            - ``"visits"`` counts the subjects who have a response in the fit at each scheduled visit.
        digits : int, default 2
            The number of decimals to print, from 0 to 12. Numbers that are too small for it get more.
        labels : dict, optional
            The names that a reader should see: for variables and terms, as in ``{"wtkg": "Weight"}``, and for
            levels, as in ``{"arm": {0: "Placebo"}}``. Keys that match nothing are ignored.
        level : float, default 0.95
            The level of the confidence intervals, between 0 and 1.
        stars : bool, default False
            Whether to mark p-values below 0.05, 0.01 and 0.001 with one, two and three stars.
        caption : str, optional
            A caption in place of the table's own. It is plain text, and cannot hold markup.
        spread : {"ci", "se"}, default "ci"
            Whether coefficients come with confidence intervals or with standard errors.
        by : str, optional
            A baseline column with up to 20 values, such as the arm. Each of its levels gets a column in the
            baseline table or the table of visits, and so do any subjects who lack it.
        columns : str or list of str, optional
            The columns to describe in the baseline table. By default they are the model's covariates that
            change within no subject. A column that changes gives its value at each subject's first visit.
        data : DataFrame, polars or pyarrow table, or dict of columns, optional
            The data that ``columns`` and ``by`` come from, if the fit does not hold them. The baseline table
            then covers everyone in the data, with or without a response, unless this is the model of a
            subgroup.
        median : bool, default False
            Whether the baseline table gives medians and quartiles in place of means and SDs.
        one_row : bool, default False
            Whether the baseline table gives a variable with two levels a single row.
        smd : bool, default False
            Whether the baseline table adds the largest standardised difference between two levels of ``by``.

        Returns
        -------
        Table
            The table, which prints, converts to LaTeX, Markdown or HTML, and can be saved for Word.

        Examples
        --------
        >>> import longcart
        >>> pbc = longcart.datasets.load_pbcseq()
        >>> model = longcart.lmm("log(bili) ~ years * trt + age + (years | id)", pbc, time="years")
        >>> print(model.table("baseline", digits=1, by="trt"))
        Baseline characteristics, by trt
        <BLANKLINE>
                                All        trt 0        trt 1
        --------------  -----------  -----------  -----------
        Subjects            312          154          158
        age, mean (SD)  50.0 (10.6)  48.6 (10.0)  51.4 (11.0)
        <BLANKLINE>
        The table covers the 312 subjects in the analysis.
        """
        style = tables.Style(
            digits=check.whole("digits", digits, 0, 12),
            level=check.share("level", level, 0.95),
            stars=check.flag("stars", stars),
            spread=check.choice("spread", spread, get_args(SpreadKind)),
            by=check.column_name("by", by),
            columns=columns,
            data=data,
            median=check.flag("median", median),
            one_row=check.flag("one_row", one_row),
            smd=check.flag("smd", smd),
            node=self._node,
        )
        return tables.build(kind, Wording(self._record, labels), style, caption)

    @overload
    def anova(
        self, other: None = None, *, df: CountedParameters = "all", labels: LabelsLike = None
    ) -> Table: ...

    @overload
    def anova(
        self, other: "ModelResult | TreeResult", *, df: CountedParameters = "all", labels: LabelsLike = None
    ) -> AnovaResult: ...

    def anova(
        self,
        other: "ModelResult | TreeResult | None" = None,
        *,
        df: CountedParameters = "all",
        labels: LabelsLike = None,
    ) -> Table:
        """Test each term of the model, or test the model against another.

        Parameters
        ----------
        other : ModelResult or TreeResult, optional
            A model or tree that was fitted to the same rows, and that contains this model or is contained in
            it. Without one, each term is tested.
        df : {"all", "fixed"}, default "all"
            Which parameters count towards the degrees of freedom of the likelihood ratio test: coefficients
            and variances, or coefficients alone, as in the paper's example.
        labels : dict, optional
            The names that a reader should see, as in `TreeResult.table`.

        Returns
        -------
        Table or AnovaResult
            Without ``other``, a `Table` of Type III tests like lmerTest's, in which each term is averaged
            equally over the levels of the other factors. With ``other``, an `AnovaResult` that holds the
            likelihood ratio test, which is by ML even for REML fits.

        Examples
        --------
        >>> import longcart
        >>> pbc = longcart.datasets.load_pbcseq()
        >>> model = longcart.lmm("log(bili) ~ years + (years | id)", pbc)
        >>> model.anova().to_frame()["statistic"].round().to_dict()
        {'years': 205.0}

        This tests whether the errors are serially correlated.

        >>> serial = longcart.lmm("log(bili) ~ years + (years | id) + sp_exp(years | id)", pbc)
        >>> test = serial.anova(model)
        >>> round(test.statistic, 1), test.df
        (22.5, 1)
        """
        if other is not None:
            return AnovaResult(compare(self._candidate, other, df), labels)
        with gathering():
            tests = type_three(self._record, self._node)
            return Table(*effects.terms(self._record, self._node, tests, labels))

    def methods(self, *, labels: LabelsLike = None) -> Paragraph:
        """Write a paragraph for a manuscript that says how this model was fitted.

        For a node of a tree, it describes the whole tree, and then says which node this is.

        Parameters
        ----------
        labels : dict, optional
            The names that a reader should see: for variables and terms, as in ``{"wtkg": "Weight"}``; for
            levels, as in ``{"arm": {0: "Placebo"}}`` or ``{"arm=0": "Placebo"}``; and for subgroups, as in
            ``{4: "Low risk"}``. Keys that match nothing are ignored.

        Returns
        -------
        str
            The paragraph. It also has the methods ``save(path)``, ``add_to(document)`` and ``to_latex()``,
            which work as those of a `Table` do.

        Examples
        --------
        >>> import textwrap
        >>> import longcart
        >>> pbc = longcart.datasets.load_pbcseq()
        >>> model = longcart.lmm("log(bili) ~ years + (years | id)", pbc)
        >>> print(textwrap.shorten(model.methods(labels={"bili": "bilirubin"}), 100))
        We fitted a linear mixed model for the natural logarithm of bilirubin, with a fixed effect of [...]
        """
        return Paragraph(methods.describe(Wording(self._record, labels), self._node))

    if TYPE_CHECKING:
        # This only tells editors that a model, with its one response, never predicts a DataFrame.
        def predict(
            self,
            newdata: DataLike = None,
            *,
            type: PredictionKind = "response",
            scale: ScaleName = "model",
            history: DataLike = None,
            origin: object = None,
        ) -> pd.Series: ...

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

    def _by_term(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, index=self._terms, name=name, copy=True)

    def _view(self) -> Table:
        return summaries.model(self._record, self._node, brief=True)
