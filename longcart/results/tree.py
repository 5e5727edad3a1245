"""A fitted tree."""

import dataclasses
import math
import os

import pandas as pd

from longcart import storage
from longcart._common import arguments as check
from longcart._common.arguments import Seed
from longcart._common.errors import LongCARTError, count, examples, gathering, warn
from longcart._common.limits import MAX_REPLICATES
from longcart.fitted.data import growth_of, subjects_of
from longcart.fitted.selection import Pruning, Selection
from longcart.fitted.tree import FittedTree
from longcart.fitting import steps
from longcart.inference import prediction
from longcart.inference.focus import focus_rows
from longcart.inference.importance import importance
from longcart.inference.nesting import Candidate
from longcart.inference.precision import note_missing_errors
from longcart.inference.pruning import prune_path
from longcart.report import frames, summaries
from longcart.report.labels import LabelsLike
from longcart.report.table import Table
from longcart.resampling.bootstrap import bootstrap
from longcart.resampling.crossvalidation import RULES, cross_validate
from longcart.resampling.replicates import Regrower, Replication, note_too_small
from longcart.results.anova import AnovaResult, compare, permute
from longcart.results.base import Result
from longcart.results.choices import CountedParameters, DataLike, PruningRule, ShowProgress
from longcart.results.instability import InstabilityResult
from longcart.results.model import ModelResult
from longcart.results.plots import TreePlots
from longcart.results.resampled import CrossValidationResult, StabilityResult
from longcart.results.texts import TreeTexts


class TreeResult(TreeTexts, TreePlots, Result):
    """A fitted tree, whose leaves are subgroups that each have a mixed model.

    The root is node 1, and node k has the children 2k on the left and 2k + 1 on the right. A tree cannot be
    changed, so pruning and refitting give a new one. It survives pickle with its data.

    See Also
    --------
    longcart.longcart : Grow a tree.
    longcart.load : Read a saved tree.

    Examples
    --------
    >>> import longcart
    >>> data = longcart.datasets.simulate_paper_tree(seed=1)
    >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1 + x2 + x3")
    >>> fit.n_leaves
    4
    >>> fit.nodes.query("leaf")[["rule", "n_subjects", "stopped"]]  # doctest: +NORMALIZE_WHITESPACE
                            rule  n_subjects          stopped
    node
    4          x1 = 0 and x2 = 0          70  not significant
    5          x1 = 0 and x2 = 1          50  not significant
    6     x1 = 1 and x3 <= 0.264          48  not significant
    7      x1 = 1 and x3 > 0.264         132  not significant
    """

    _cv: CrossValidationResult | None

    def __init__(self, record: FittedTree, cv: CrossValidationResult | None = None) -> None:
        self._hold(_record=record, _cv=cv)

    @property
    def nodes(self) -> pd.DataFrame:
        """A table of all the nodes, indexed by their numbers.

        - ``leaf`` says whether the node is a leaf, and ``rule`` says who is in it.
        - ``n_subjects``, ``n_obs`` and ``loglik`` are the counts and the ML log-likelihood of its model.
          Below the root of a tree with shared terms or sites' intercepts, it is that of the node's subjects
          on their own, with the shared terms held fixed and no such intercepts.
        - A split has its ``variable``, its ``cutoff`` and its adjusted ``pvalue``. Values up to the cutoff go
          to the left.
        - ``improvement`` is a split's fall in deviance, or with a focus its Wald statistic. Unlike the tree's
          `improvement`, it charges nothing for parameters.
        - ``stopped`` says why a leaf was not split: ``not significant``, ``minsplit``, ``maxdepth``,
          ``no variable to test`` or ``pruned``. Three more reasons come with a warning: ``fit failed``,
          ``no admissible cut`` and ``too few subjects held out``.
        """
        return frames.nodes(self._record)

    @property
    def n_leaves(self) -> int:
        """The number of leaves, which are the subgroups."""
        return len(self._record.leaves)

    @property
    def nobs(self) -> int:
        """The number of rows behind the estimates. With several responses, it counts the values of all."""
        return self._record.likelihood.n_obs

    @property
    def n_subjects(self) -> int:
        """The number of subjects behind the estimates. For an honest tree, they are those held out."""
        return self._record.likelihood.n_subjects

    @property
    def subgroups(self) -> pd.Series:
        """The leaf of each subject behind the estimates, indexed by id.

        An honest tree has only the held-out subjects here, and ``predict(data, type="node")`` places
        everyone. This needs the data, which a loaded tree lacks.
        """
        data = subjects_of(self._record, "subgroups")
        leaf = data.membership(self._record.leaves)
        in_a_leaf = leaf > 0
        return pd.Series(leaf[in_a_leaf], index=data.labels[in_a_leaf], name="node")

    @property
    def llf(self) -> float:
        """The ML log-likelihood of the whole tree. With several responses, it is the sum over them."""
        return self._record.likelihood.loglik

    @property
    def aic(self) -> float:
        """Akaike's information criterion for the whole tree. Smaller is better."""
        return self._record.likelihood.aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with the number of rows as the sample size."""
        return self._record.likelihood.bic

    @property
    def improvement(self) -> float:
        """How much lower the tree's AIC is than that of one model for everyone.

        With a focus, it is the sum of the splits' Wald statistics less twice their degrees of freedom.
        """
        return self._record.improvement

    @property
    def gamma(self) -> float:
        """The tree's `improvement` divided by its number of splits, or NaN if it has none.

        It is what the splits gained on average, whereas the ``gamma`` of `prune` is a cost that you choose.
        """
        return self._record.gamma

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The fitted values with the random effects included, as in lme4, on the index of the rows used.

        They are a Series, or with several responses a DataFrame with a column for each.
        """
        return prediction.fitted(self._record, self._record.root)

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The residuals, which are the response less `fittedvalues`, and have the same shape as those."""
        return prediction.residuals(self._record, self._record.root)

    @property
    def cv(self) -> CrossValidationResult:
        """The cross-validation behind a tree that `cv_prune` returned. Any other tree raises an error."""
        if self._cv is None:
            raise LongCARTError("Only the tree that cv_prune() returns has a cv. Use fit.cv_prune().cv.")
        return self._cv

    @property
    def shared(self) -> pd.DataFrame:
        """The coefficients that the whole tree shares, indexed by term.

        The columns are those of `tidy` from ``estimate`` on, with 95% intervals. There are no rows if the
        tree has no shared terms.
        """
        return frames.shared(self._record, 0.95)

    @property
    def cluster_variance(self) -> float:
        """The variance of the sites' random intercepts, which is NaN if the formula has none."""
        any_leaf = ModelResult(self._record.responses[0], self._record.leaves[0])  # All have the same one.
        return any_leaf.cluster_variance

    def response(self, name: str) -> "TreeResult":
        """Give the tree of one of several responses.

        Parameters
        ----------
        name : str
            The response as its formula writes it, such as ``"log(bili)"``. The name of its column, such as
            ``"bili"``, does as well if no other response is made from that column alone.

        Returns
        -------
        TreeResult
            A tree with the same splits, whose nodes hold the models of that response alone.

        Examples
        --------
        >>> import longcart
        >>> pbc = longcart.datasets.load_pbcseq()
        >>> formulas = ["log(bili) ~ years + (years | id)", "albumin ~ years + (years | id)"]
        >>> fit = longcart.longcart(formulas, pbc, patvars="hepato0", vcov="robust")
        >>> fit.response("albumin").coef().round(2)  # doctest: +NORMALIZE_WHITESPACE
              Intercept  years
        node
        2          3.68  -0.08
        3          3.41  -0.10
        """
        by_label = {record.design.response_label: record for record in self._record.responses}
        if isinstance(name, str) and name in by_label:
            return TreeResult(by_label[name])
        by_column = [
            record for record in by_label.values() if record.design.reads([record.design.response]) == [name]
        ]
        if len(by_column) == 1:
            return TreeResult(by_column[0])
        raise LongCARTError(f"The tree has no response {name!r}. Its responses are {examples(by_label, 20)}.")

    def coef(self) -> pd.DataFrame:
        """Give the coefficients of each leaf's model.

        Returns
        -------
        pandas.DataFrame
            A row for each leaf and a column for each term, which is NaN where a leaf cannot estimate it. With
            several responses, each has its own rows, which a ``response`` column names.

        See Also
        --------
        tidy : The coefficients with their standard errors, tests and intervals.
        shared : The coefficients that all the leaves share.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1 + x2 + x3")
        >>> fit.coef().round(2)  # doctest: +NORMALIZE_WHITESPACE
              Intercept  time
        node
        4          6.36  2.45
        5          4.57  2.93
        6          3.49  3.40
        7          3.05  3.99
        """
        responses = self._record.responses
        coefficients = [frames.coefficients(record) for record in responses]
        return frames.by_response(responses, coefficients, keep_index=True)

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Give the estimate, test and confidence interval of each coefficient in each leaf.

        The tests and intervals ignore that the data chose the tree, unless it is honest or was refitted to
        other subjects.

        Parameters
        ----------
        level : float, default 0.95
            The level of the confidence intervals, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            A row for each leaf and coefficient, with the columns ``node``, ``term``, ``estimate``,
            ``std_error``, ``df``, ``statistic``, ``p_value``, ``conf_low`` and ``conf_high``. With several
            responses, there is also a ``response`` column.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
        >>> fit.tidy()[["node", "term", "estimate", "conf_low", "conf_high"]].round(2)
           node       term  estimate  conf_low  conf_high
        0     2  Intercept      5.61      5.22       6.01
        1     2       time      2.65      2.57       2.74
        2     3  Intercept      3.17      2.85       3.49
        3     3       time      3.83      3.77       3.90
        """
        level = check.share("level", level, 0.95)
        with gathering():
            for record in self._record.responses:
                note_missing_errors(record, record.leaves)
        return frames.tidy_leaves(self._record, level)

    def model(self, node: int) -> ModelResult:
        """Give the mixed model of any node.

        If the tree has several responses, first choose one with `response`.

        Parameters
        ----------
        node : int
            The node's number, as in the index of `nodes`. Node 1 holds one model for everyone.

        Returns
        -------
        ModelResult
            The model of that node's subjects.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1 + x2 + x3")
        >>> fit.model(4).conf_int().round(2)
                   conf_low  conf_high
        Intercept      5.89       6.82
        time           2.35       2.56
        """
        if self._record.parts:
            raise LongCARTError(
                f"This tree has several responses. Choose one with response(name).model({node})."
            )
        return ModelResult(self._record, self._record.node(node).id)

    def tests(self, node: int = 1) -> InstabilityResult:
        """Give the instability tests that were made in a node.

        Parameters
        ----------
        node : int, default 1
            The node's number, as in the index of `nodes`. The default is the root.

        Returns
        -------
        InstabilityResult
            The test of each variable, among the subjects who grew the tree. It is empty for a node that
            ``minsplit`` or ``maxdepth`` stopped.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1 + x2 + x3")
        >>> tests = fit.tests(3)
        >>> tests.variables["pvalue_adj"].round(3).to_dict()
        {'x2': 0.505, 'x3': 0.0}
        >>> tests.skipped.to_dict()
        {'x1': 'constant'}
        """
        return InstabilityResult(self._record, self._record.node(node).id)

    def anova(
        self,
        other: "TreeResult | ModelResult | None" = None,
        *,
        df: CountedParameters = "all",
        nsim: int = 0,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: ShowProgress = "auto",
        labels: LabelsLike = None,
    ) -> AnovaResult:
        """Test the tree against one model for everyone, or against a nested tree or model.

        This is a likelihood ratio test, by ML. With a focus, the splits' Wald statistics are added up
        instead. The χ² p-value ignores that the data chose the tree, and ``nsim`` allows for that.

        Parameters
        ----------
        other : TreeResult or ModelResult, optional
            A tree or model that was fitted to the same rows, and that contains this tree or is contained in
            it. The default is the model of the root.
        df : {"all", "fixed"}, default "all"
            Which parameters count towards the degrees of freedom of the likelihood ratio test: coefficients
            and variances, or coefficients alone, as in the paper's example.
        nsim : int, default 0
            If positive, the p-value comes from this many permutations, such as 999. Each one shuffles the
            partitioning variables among the subjects, and grows and prunes the tree again. An honest tree,
            or one that was refitted to other data, is held fixed instead. This needs the data, and cannot be
            combined with ``other``.
        seed : int or numpy.random.Generator, optional
            The seed of the random draws. The same seed gives the same answer for any ``n_jobs``. Without one,
            a seed is drawn, and the printed result shows it.
        n_jobs : int, optional
            The number of workers, as in joblib, where -1 means one for each core. By default there is one
            worker, unless an enclosing ``joblib.parallel_config`` asks for more.
        progress : {"auto", True, False}, default "auto"
            Whether to show a progress bar. With ``"auto"``, one appears after two seconds, in a terminal or a
            notebook.
        labels : dict, optional
            The names that a reader should see, as in `TreeResult.table`.

        Returns
        -------
        AnovaResult
            The test, which prints as a table and has the ``statistic``, ``df`` and ``pvalue``.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1 + x2 + x3")
        >>> test = fit.anova()
        >>> round(test.statistic, 1), test.df
        (485.1, 12)

        With 19 permutations, no p-value can be smaller than this one.

        >>> fit.anova(nsim=19, seed=1).pvalue
        0.05
        """
        nsim = check.whole("nsim", nsim, 0, MAX_REPLICATES)
        run = _replication(seed, n_jobs, progress)
        if nsim and other is not None:
            raise LongCARTError(
                "A permutation test compares a tree with its root model. Leave out other, or nsim."
            )
        test = compare(self._candidate, other, df)
        if nsim:
            test = permute(test, self._candidate, nsim, run)
        return AnovaResult(test, labels)

    def prune(self, gamma: float | None = None, *, n_leaves: int | None = None) -> "TreeResult":
        """Cut the tree back, given either the cost of a split or a number of subgroups.

        Splits are judged among the subjects who grew the tree, so honest estimates stay honest.

        Parameters
        ----------
        gamma : float, optional
            The cost γ of each split, in units of AIC, from 0 up. The subtree that maximises
            ``improvement - gamma * splits`` is kept, or the smaller one if two tie.
        n_leaves : int, optional
            The most leaves to keep. A tree that has no more is left as it is. Otherwise the largest subtree
            on `prune_path` that has no more is kept. It may have fewer, as the path skips a size when a weak
            split is kept only for a strong one below it.

        Returns
        -------
        TreeResult
            The pruned tree, whose nodes keep their numbers.

        See Also
        --------
        prune_path : The cost at which each smaller tree takes over.
        cv_prune : Let cross-validation choose the cost.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1 + x2 + x3")
        >>> fit.n_leaves, fit.prune(gamma=100).n_leaves
        (4, 2)
        >>> fit.prune(n_leaves=3).nodes.query("leaf")["rule"].tolist()
        ['x1 = 0', 'x1 = 1 and x3 <= 0.264', 'x1 = 1 and x3 > 0.264']
        """
        if (gamma is None) == (n_leaves is None):
            raise LongCARTError(
                "prune() needs either gamma or n_leaves, as in prune(10) or prune(n_leaves=4)."
            )
        selection = self._record.selection
        if n_leaves is not None:
            n_leaves = check.whole("n_leaves", n_leaves, 1)
            if n_leaves >= self.n_leaves:
                return TreeResult(self._record)
            gamma = _gamma_for_size(selection, n_leaves)
        gamma = check.number("gamma", gamma, 0)
        if math.isinf(gamma):  # A file holds only finite costs, and this one also leaves the root alone.
            gamma, n_leaves = _gamma_for_size(selection, 1), 1
        pruning = _pruned_again(selection.pruning, gamma, n_leaves)
        return TreeResult(self._record.pruned(selection.best_subtree(gamma), pruning))

    def importance(self) -> pd.DataFrame:
        """Rank the partitioning variables by what their splits gained in this tree.

        A split gains its fall in deviance or, with a focus, its Wald statistic, among the subjects who grew
        the tree. For an honest or a refitted tree, that need not be the ``improvement`` in `nodes`. One
        response of several has its own falls in deviance, unless the tree is honest or refitted.

        Returns
        -------
        pandas.DataFrame
            A row for each variable, with its ``share`` of what all the splits gained, its ``n_splits``, and
            the ``best_depth`` of its highest split. The root has depth 0, and an unused variable has NaN.

        See Also
        --------
        stability : Which variables the trees of other samples would use.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1 + x2 + x3")
        >>> fit.importance().round(2)  # doctest: +NORMALIZE_WHITESPACE
                  share  n_splits  best_depth
        variable
        x1         0.78         1         0.0
        x3         0.13         1         1.0
        x2         0.08         1         1.0
        """
        return importance(self._record)

    def prune_path(self) -> pd.DataFrame:
        """List the nested subtrees that pruning gives as the cost of a split rises.

        The figures are those of the pruned trees. For an honest or a refitted tree they are those of the
        subjects who grew it. For one response of several, ``gamma`` is for all the responses together, and
        so are the other figures if the tree is honest or refitted.

        Returns
        -------
        pandas.DataFrame
            A row for each subtree, from the largest to the root. It has the cost ``gamma`` at which the
            subtree takes over, and its ``n_leaves``, ``loglik``, ``aic`` and ``improvement``.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1 + x2 + x3")
        >>> fit.prune_path().round(1)
           gamma  n_leaves  loglik     aic  improvement
        0    0.0         4 -2115.7  4263.3        461.1
        1   32.1         3 -2135.7  4295.5        429.0
        2   56.3         2 -2167.9  4351.7        372.7
        3  372.7         1 -2358.2  4724.4          0.0
        """
        with gathering():
            return prune_path(self._record)

    def cv_prune(
        self,
        folds: int = 10,
        *,
        rule: PruningRule = "best",
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: ShowProgress = "auto",
    ) -> "TreeResult":
        """Prune the tree to the size that best predicts subjects who are held out.

        The tree is grown again without each fold of subjects, and each cost γ of a split is scored by the
        log-likelihood of those left out. This needs the data, which a loaded tree lacks.

        Parameters
        ----------
        folds : int, default 10
            The number of folds, from 2 to the number of subjects. If there are sites, folds take whole sites.
        rule : {"best", "1se"}, default "best"
            Whether to take the tree with the highest held-out log-likelihood, or the smallest tree within one
            standard error of it. That error is of the paired difference between the two.
        seed : int or numpy.random.Generator, optional
            The seed of the random draws. The same seed gives the same answer for any ``n_jobs``. Without one,
            a seed is drawn, and the printed result shows it.
        n_jobs : int, optional
            The number of workers, as in joblib, where -1 means one for each core. By default there is one
            worker, unless an enclosing ``joblib.parallel_config`` asks for more.
        progress : {"auto", True, False}, default "auto"
            Whether to show a progress bar. With ``"auto"``, one appears after two seconds, in a terminal or a
            notebook.

        Returns
        -------
        TreeResult
            The pruned tree, whose `cv` holds the details.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1 + x2 + x3")
        >>> pruned = fit.cv_prune(folds=5, rule="1se", seed=1)
        >>> pruned.n_leaves
        4
        >>> pruned.cv.to_frame()[["n_leaves", "loglik", "chosen"]].round(1)
           n_leaves  loglik  chosen
        0         4 -2135.1    True
        1         3 -2166.0   False
        2         2 -2176.5   False
        3         1 -2363.1   False
        """
        record = self._record
        data, growth = growth_of(record, "cv_prune()")
        run = _replication(seed, n_jobs, progress)
        regrower = Regrower.of(record, data, growth, growth.fits[1].subjects)
        pruning = Pruning(
            gamma=record.selection.pruning.overall,
            size=record.selection.pruning.size,
            folds=check.whole("folds", folds, 2, regrower.n_units),
            rule=check.choice("rule", rule, RULES),
            seed=run.seed,
        )
        n_left_in = regrower.n_units - math.ceil(regrower.n_units / pruning.folds)
        note_too_small(record, regrower, n_left_in, "training folds", "Use more folds, or prune() instead.")
        found = cross_validate(regrower, record.root, record.selection.path(), pruning, run)
        if found is None:
            raise LongCARTError(
                "The model could not be fitted in any fold. Use more folds, or fewer random effects."
            )
        _warn_of_failures(found.failed, "fold", "Use more folds, or a simpler model.")
        subtree = record.selection.best_subtree(found.gamma)
        pruned = record.pruned(subtree, dataclasses.replace(pruning, chosen=found.gamma))
        return TreeResult(pruned, CrossValidationResult(pruned, found))

    def stability(
        self,
        n: int = 200,
        *,
        replace: bool = True,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: ShowProgress = "auto",
    ) -> StabilityResult:
        """Grow the tree again on random samples of the subjects, to see how much of it would come back.

        Each new tree is pruned at the cost that this one was. If there are sites, samples take whole sites.
        This needs the data, which a loaded tree lacks.

        Parameters
        ----------
        n : int, default 200
            The number of samples. One in which a fit fails is left out, with a warning.
        replace : bool, default True
            Whether to draw bootstrap samples, or 63.2% of the subjects without replacement. Repeated subjects
            inflate the tests, so that a variable with no effect is selected too often. Use False to judge the
            variables' frequencies, and True to judge the spread of the cutoffs.
        seed : int or numpy.random.Generator, optional
            The seed of the random draws. The same seed gives the same answer for any ``n_jobs``. Without one,
            a seed is drawn, and the printed result shows it.
        n_jobs : int, optional
            The number of workers, as in joblib, where -1 means one for each core. By default there is one
            worker, unless an enclosing ``joblib.parallel_config`` asks for more.
        progress : {"auto", True, False}, default "auto"
            Whether to show a progress bar. With ``"auto"``, one appears after two seconds, in a terminal or a
            notebook.

        Returns
        -------
        StabilityResult
            How often each variable, cutoff and subgroup comes back.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1 + x2 + x3")
        >>> stability = fit.stability(n=20, replace=False, seed=1)
        >>> stability.subgroups.round(2)  # doctest: +NORMALIZE_WHITESPACE
                                rule  jaccard  recurrence
        node
        4          x1 = 0 and x2 = 0     1.00         1.0
        5          x1 = 0 and x2 = 1     1.00         1.0
        6     x1 = 1 and x3 <= 0.264     0.96         1.0
        7      x1 = 1 and x3 > 0.264     0.99         1.0
        """
        n = check.whole("n", n, 1, MAX_REPLICATES)
        run = _replication(seed, n_jobs, progress)
        replace = check.flag("replace", replace)
        data, growth = growth_of(self._record, "stability()")
        replicates = bootstrap(self._record, data, growth, n, replace, run)
        if not replicates:
            raise LongCARTError("The model could not be fitted to any sample. Use fewer random effects.")
        _warn_of_failures(n - len(replicates), "sample", "Use a simpler model, or raise minbucket.")
        return StabilityResult(self._record, replicates, replace, run.seed)

    def refit(self, data: DataLike) -> "TreeResult":
        """Keep the splits, transforms and contrasts, and estimate every node's model on other data.

        On subjects who did not grow the tree, the intervals and p-values are not biased by the search for
        splits. This also gives a loaded tree data again.

        Parameters
        ----------
        data : DataFrame, polars or pyarrow table, or dict of columns
            The other cohort, with one row for each visit. It needs the columns of the model and of the
            splits, and enough subjects on both sides of every split.

        Returns
        -------
        TreeResult
            A tree with the same splits and new estimates. Its tests and its pruning path are still those of
            the subjects who grew it.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1 + x2 + x3")
        >>> other = longcart.datasets.simulate_paper_tree(seed=2)
        >>> fit.refit(other).coef().round(2)  # doctest: +NORMALIZE_WHITESPACE
              Intercept  time
        node
        4          5.81  2.44
        5          4.77  2.96
        6          3.86  3.44
        7          3.19  3.93
        """
        with gathering():
            return TreeResult(steps.refit(self._record, data, focus_rows))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the tree to a JSON file, with no subject's rows or id.

        The file does hold aggregates for each node, such as counts by level, means and quartiles. It also
        holds level names, cutoffs and the formula's constants. Check these against your rules on small cells
        before you share it.

        Parameters
        ----------
        path : str or path-like
            The file to write or replace. It is written whole or not at all.

        See Also
        --------
        longcart.load : Read the file, in this release or any later one.

        Examples
        --------
        >>> import tempfile
        >>> from pathlib import Path
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(Path(folder, "tree.json"))
        ...     loaded = longcart.load(Path(folder, "tree.json"))
        >>> loaded.coef().equals(fit.coef())
        True
        """
        storage.save(self._record, path)

    @property
    def _candidate(self) -> Candidate:
        return Candidate(self._record, self._record.root)

    def _view(self) -> Table:
        return summaries.outline(self._record)

    def __repr__(self) -> str:
        return summaries.outline_text(self._record)


def _gamma_for_size(selection: Selection, n_leaves: int) -> float:
    """Give the smallest γ on the pruning path that leaves at most this many leaves."""
    path = selection.path()
    for step in path:
        if len(step.tree.leaves()) <= n_leaves:
            return step.gamma
    return path[-1].gamma


def _pruned_again(before: Pruning, gamma: float, n_leaves: int | None) -> Pruning:
    """Record a pruning on top of any earlier one. The larger γ stands, since no split ever comes back."""
    gamma_before = before.gamma or 0.0
    if n_leaves is None and gamma <= gamma_before:  # Nothing more is cut, so an earlier size still holds.
        n_leaves = before.size
    return dataclasses.replace(before, gamma=max(gamma, gamma_before), size=n_leaves)


def _replication(seed: Seed, n_jobs: int | None, progress: ShowProgress) -> Replication:
    """Check the arguments that all the resampling methods share."""
    return Replication(check.seed(seed), check.n_jobs(n_jobs), check.progress(progress))


def _warn_of_failures(n_failed: int, unit: str, remedy: str) -> None:
    if n_failed:
        warn(f"A fit failed in {count(n_failed, unit)}, which had to be left out. {remedy}")
