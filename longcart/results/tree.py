"""A fitted tree."""

import dataclasses
import os
from typing import Any

import pandas as pd

from longcart import storage
from longcart._common import arguments as check
from longcart._common.arguments import Seed
from longcart._common.errors import LongCARTError, count, examples, gathering, warn
from longcart._common.limits import MAX_REPLICATES
from longcart.fitted.data import growth_of, subjects_of
from longcart.fitted.findings import SEVERAL_RESPONSES
from longcart.fitted.selection import Pruning
from longcart.fitted.tree import FittedTree
from longcart.fitting import steps
from longcart.inference import prediction
from longcart.inference.importance import importance
from longcart.inference.nesting import Candidate
from longcart.inference.precision import note_missing_errors
from longcart.inference.pruning import prune_path
from longcart.report import frames, summaries
from longcart.report.table import Table
from longcart.resampling.bootstrap import bootstrap
from longcart.resampling.crossvalidation import RULES, cross_validate
from longcart.resampling.replicates import Regrower, Replication
from longcart.results.anova import AnovaResult, as_candidate, compare, permute
from longcart.results.base import Result
from longcart.results.instability import InstabilityResult
from longcart.results.model import ModelResult
from longcart.results.plots import TreePlots
from longcart.results.resampled import CrossValidationResult, StabilityResult
from longcart.results.texts import TreeTexts
from longcart.tree.prune import prune


class TreeResult(TreeTexts, TreePlots, Result):
    """A tree from `longcart` or `load`. The root is node 1, and node k has the children 2k and 2k + 1.

    Examples
    --------
    >>> import longcart
    >>> data = longcart.datasets.simulate_paper_tree(seed=1)
    >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1 + x2 + x3")
    >>> fit.nodes.loc[4, "rule"]
    'x1 = 0 and x2 = 0'
    >>> fit.prune(gamma=100).n_leaves
    2
    """

    _cv: CrossValidationResult | None

    def __init__(self, record: FittedTree, cv: CrossValidationResult | None = None) -> None:
        self._hold(_record=record, _cv=cv)

    @property
    def nodes(self) -> pd.DataFrame:
        """By node: ``leaf``, ``n_subjects``, ``n_obs``; a split's ``variable``, ``cutoff``, adjusted
        ``pvalue`` and ``improvement`` in deviance; ``loglik``, ``rule``, and why a leaf ``stopped``."""
        return frames.nodes(self._record)

    @property
    def n_leaves(self) -> int:
        """The number of subgroups."""
        return len(self._record.leaves)

    @property
    def nobs(self) -> int:
        """The number of rows behind the estimates."""
        return self._record.likelihood.n_obs

    @property
    def n_subjects(self) -> int:
        """The number of subjects behind the estimates."""
        return self._record.likelihood.n_subjects

    @property
    def subgroups(self) -> pd.Series:
        """The leaf of each of those subjects, by id."""
        data = subjects_of(self._record, "subgroups")
        leaf = data.membership(self._record.leaves)
        return pd.Series(leaf[leaf > 0], data.labels[leaf > 0], name="node")

    @property
    def llf(self) -> float:
        """The ML log-likelihood of the whole tree."""
        return self._record.likelihood.loglik

    @property
    def aic(self) -> float:
        """Akaike's criterion. Smaller is better."""
        return self._record.likelihood.aic

    @property
    def bic(self) -> float:
        """The Bayesian criterion, with the number of rows as the sample size."""
        return self._record.likelihood.bic

    @property
    def improvement(self) -> float:
        """How much lower the tree's AIC is than the root model's.

        With a focus, it is the sum of the splits' Wald statistics less twice their degrees of freedom.
        """
        return self._record.improvement

    @property
    def gamma(self) -> float:
        """γ_T, the improvement per split. NaN for a tree with none."""
        return self._record.gamma

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted values, random effects included, on the index of the rows used."""
        return prediction.fitted(self._record, self._record.root)

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        return prediction.residuals(self._record, self._record.root)

    @property
    def cv(self) -> CrossValidationResult:
        """The cross-validation behind a tree that `cv_prune` returned."""
        if self._cv is None:
            raise LongCARTError("Only the tree that cv_prune() returns has a cv. Use fit.cv_prune().cv.")
        return self._cv

    @property
    def shared(self) -> pd.DataFrame:
        """The coefficients that the whole tree shares, by term, with the columns of `tidy`."""
        return frames.shared(self._record, 0.95)

    @property
    def cluster_variance(self) -> float:
        """The variance of the sites' random intercepts. NaN if the formula has none."""
        return ModelResult(self._record.responses[0], self._record.leaves[0]).cluster_variance

    def response(self, name: str) -> "TreeResult":
        """The same tree for one of several responses, named as in its formula or by its column."""
        parts = {part.design.response_label: part for part in self._record.responses}
        reading = [part for part in parts.values() if part.design.reads([part.design.response]) == [name]]
        if not (isinstance(name, str) and name in parts) and len(reading) != 1:
            raise LongCARTError(
                f"The tree has no response {name!r}. Its responses are {examples(parts, 20)}."
            )
        return TreeResult(parts.get(name) or reading[0])

    def coef(self) -> pd.DataFrame:
        """The coefficients, leaves by terms. What a leaf cannot estimate is NaN."""
        return frames.by_response(
            parts := self._record.responses, [*map(frames.coefficients, parts)], keep_index=True
        )

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each leaf and coefficient: its estimate, t test and confidence interval."""
        level = check.share("level", level, 0.95)
        with gathering():
            for part in self._record.responses:
                note_missing_errors(part, part.leaves)
        return frames.tidy_leaves(self._record, level)

    def model(self, node: int) -> ModelResult:
        """The mixed model of any node."""
        if self._record.parts:
            raise LongCARTError(f"{SEVERAL_RESPONSES[:-1]}.model({node}).")
        return ModelResult(self._record, self._record.node(node).id)

    def tests(self, node: int = 1) -> InstabilityResult:
        """The instability tests of a node. One that `minsplit` or `maxdepth` stopped has none."""
        return InstabilityResult(self._record, self._record.node(node).id)

    def anova(
        self,
        other: "TreeResult | ModelResult | None" = None,
        *,
        df: str = "all",
        nsim: int = 0,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> AnovaResult:
        """The likelihood ratio test against the root model, or against a nested tree or model.

        Parameters
        ----------
        other : TreeResult or ModelResult, optional
        df : {"all", "fixed"}
            Count coefficients and variances, or coefficients alone as the paper's example does.
        nsim : int
            If positive, test against the root by this many permutations, each of which regrows and
            prunes the tree. Unlike the χ² p-value, that allows for the data having chosen the tree.
        seed, n_jobs, progress
            As in `stability`.
        """
        nsim, run = check.whole("nsim", nsim, 0, MAX_REPLICATES), _run(seed, n_jobs, progress)
        if nsim and other is not None:
            raise LongCARTError(
                "A permutation test compares a tree with its root model. Leave out other, or nsim."
            )
        test = compare(self._candidate, None if other is None else as_candidate(other), df)
        return AnovaResult(permute(test, self._candidate, nsim, run) if nsim else test)

    def prune(self, gamma: float | None = None, *, n_leaves: int | None = None) -> "TreeResult":
        """A smaller tree: give either the cost of a split, or a number of subgroups.

        Splits are judged among the subjects who grew the tree, so honest estimates stay honest.

        Parameters
        ----------
        gamma : float, optional
            Keep the subtree that maximises improvement − `gamma` × splits, the smaller one on a tie.
        n_leaves : int, optional
            Keep the largest subtree on `prune_path` that has at most this many leaves.
        """
        record = self._record
        if (gamma is None) == (n_leaves is None):
            raise LongCARTError(
                "prune() needs either gamma or n_leaves, as in prune(10) or prune(n_leaves=4)."
            )
        selection = record.selection
        if n_leaves is not None:
            n_leaves = check.whole("n_leaves", n_leaves, 1)
            if n_leaves >= self.n_leaves:
                return TreeResult(record)
            path = selection.path()
            gamma = next((step.gamma for step in path if len(step.tree.leaves()) <= n_leaves), path[-1].gamma)
        gamma, before = check.number("gamma", gamma, 0), selection.pruning
        if n_leaves is None and gamma <= (before.gamma or 0.0):
            n_leaves = before.size
        pruning = dataclasses.replace(before, gamma=max(gamma, before.gamma or 0.0), size=n_leaves)
        return TreeResult(record.pruned(selection.best_subtree(gamma), pruning))

    def importance(self) -> pd.DataFrame:
        """By variable: its ``share`` of what all the splits gained, its ``n_splits`` and its ``best_depth``.

        A split gains its fall in deviance or, with a focus, its Wald statistic. The root has depth 0.
        """
        return importance(self._record)

    def prune_path(self) -> pd.DataFrame:
        """The nested subtrees: the ``gamma`` at which each takes over, its ``n_leaves``, ``loglik``, ``aic``
        and ``improvement``.

        These are the figures of the pruned trees. For an honest or a refitted tree they are those of the
        subjects who grew it. For one response of several, ``gamma`` is for all the responses together.
        """
        with gathering():
            return prune_path(self._record)

    def cv_prune(
        self,
        folds: int = 10,
        *,
        rule: str = "best",
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> "TreeResult":
        """Prune at the γ that best predicts held-out subjects. The result's `cv` has the details.

        Parameters
        ----------
        folds : int
        rule : {"best", "1se"}
            With ``"1se"``, take the smallest tree within one standard error of the best.
        seed, n_jobs, progress
            As in `stability`.
        """
        record, (data, growth), run = (
            self._record,
            growth_of(self._record, "cv_prune()"),
            _run(seed, n_jobs, progress),
        )
        regrower = Regrower.of(record, data, growth, growth.fits[1].subjects)
        folds = check.whole("folds", folds, 2, regrower.n_units)
        pruning = Pruning(
            record.selection.pruning.overall, folds, check.choice("rule", rule, RULES), run.seed
        )
        found = cross_validate(regrower, record.root, pruning, run)
        if found is None:
            raise LongCARTError(
                "The model could not be fitted in any fold. Use more folds, or fewer random effects."
            )
        _warn_of_failures(found.failed, "fold")
        pruned = record.pruned(
            prune(record.root, found.gamma), dataclasses.replace(pruning, chosen=found.gamma)
        )
        return TreeResult(pruned, CrossValidationResult(pruned, found))

    def stability(
        self,
        n: int = 200,
        *,
        replace: bool = True,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> StabilityResult:
        """Regrow the tree on `n` bootstrap samples of the subjects, pruning each as this one was.

        Parameters
        ----------
        n : int
        replace : bool
            If False, draw 63.2 % of the subjects without replacement. Repeated subjects inflate the
            tests, so this gives truer frequencies for variables with no effect, but narrower cutoffs.
        seed : int or Generator, optional
            The same seed gives the same answer for any `n_jobs`.
        n_jobs : int, optional
            Workers, as in joblib: -1 for one a core. A `joblib.parallel_config` is respected.
        progress : {"auto", True, False}
        """
        n, run = check.whole("n", n, 1, MAX_REPLICATES), _run(seed, n_jobs, progress)
        replace = check.flag("replace", replace)
        replicates = bootstrap(self._record, *growth_of(self._record, "stability()"), n, replace, run)
        if not replicates:
            raise LongCARTError("The model could not be fitted to any sample. Use fewer random effects.")
        _warn_of_failures(n - len(replicates), "sample")
        return StabilityResult(self._record, replicates, replace, run.seed)

    def refit(self, data: Any) -> "TreeResult":
        """Keep the splits, transforms and contrasts, and estimate every node's model on other data."""
        with gathering():
            return TreeResult(steps.refit(self._record, data))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the tree as JSON, with no subject's data. `longcart.load` reads it."""
        storage.save(self._record, path)

    @property
    def _candidate(self) -> Candidate:
        return Candidate(self._record, self._record.root)

    def _view(self) -> Table:
        return summaries.outline(self._record)

    def __repr__(self) -> str:
        return summaries.outline_text(self._record)


def _run(seed: Seed, n_jobs: int | None, progress: bool | str) -> Replication:
    return Replication(check.seed(seed), check.n_jobs(n_jobs), check.progress(progress))


def _warn_of_failures(failed: int, unit: str) -> None:
    if failed:
        warn(
            *[
                f"A fit failed in {count(failed, unit)}, which had to be left out. Use fewer random "
                "effects, or raise minbucket."
            ]
        )
