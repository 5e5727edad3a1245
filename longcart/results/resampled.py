"""The results of the bootstrap and of cross-validation."""

from typing import TYPE_CHECKING

import pandas as pd

from longcart.fitted.tree import FittedTree
from longcart.report import resampled
from longcart.report.labels import LabelsLike
from longcart.report.table import Table
from longcart.report.wording import Wording
from longcart.resampling.bootstrap import Replicate
from longcart.resampling.crossvalidation import CrossValidation
from longcart.results.base import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class StabilityResult(Result):
    """How a tree changes when it is grown again on random samples of its subjects.

    See Also
    --------
    TreeResult.stability : Draw the samples and grow their trees.

    Examples
    --------
    >>> import longcart
    >>> data = longcart.datasets.simulate_paper_tree(seed=1)
    >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1 + x2 + x3")
    >>> stability = fit.stability(n=20, seed=1)
    >>> stability.variables[["frequency", "root_frequency"]]  # doctest: +NORMALIZE_WHITESPACE
              frequency  root_frequency
    variable
    x1              1.0             1.0
    x2              1.0             0.0
    x3              1.0             0.0
    """

    _record: FittedTree
    _replicates: list[Replicate]
    _replace: bool
    _seed: int

    def __init__(self, record: FittedTree, replicates: list[Replicate], replace: bool, seed: int) -> None:
        self._hold(_record=record, _replicates=replicates, _replace=replace, _seed=seed)

    @property
    def variables(self) -> pd.DataFrame:
        """How often and where the samples' trees split on each partitioning variable, indexed by its name.

        ``frequency`` is the share of the trees that use it, and ``root_frequency`` the share that use it at
        the root. ``cutoff_low``, ``cutoff_median`` and ``cutoff_high`` are the 2.5%, 50% and 97.5% points of
        its topmost cutoff, and are NaN for a nominal variable.
        """
        return resampled.variables(self._record, self._replicates)

    @property
    def cutoffs(self) -> pd.DataFrame:
        """Every split of every sample's tree, as a ``replicate``, ``node``, ``variable`` and ``cutoff``."""
        return resampled.cutoffs(self._record, self._replicates)

    @property
    def subgroups(self) -> pd.DataFrame:
        """How well each leaf of the original tree comes back in the samples' trees, indexed by node.

        Beside the leaf's ``rule`` is ``jaccard``, its mean overlap with the closest leaf of each tree, from 0
        to 1. ``recurrence`` is the share of the trees in which that overlap is at least 0.75.
        """
        return resampled.subgroups(self._record, self._replicates)

    @property
    def n_leaves(self) -> pd.Series:
        """The number of leaves of each sample's tree."""
        return pd.Series([len(tree.splits) + 1 for tree in self._replicates], name="n_leaves")

    def summary(self, *, labels: LabelsLike = None) -> Table:
        """Summarise for reading how often each variable and each subgroup comes back.

        Parameters
        ----------
        labels : dict, optional
            The names that a reader should see: for variables and terms, as in ``{"wtkg": "Weight"}``; for
            levels, as in ``{"arm": {0: "Placebo"}}`` or ``{"arm=0": "Placebo"}``; and for subgroups, as in
            ``{4: "Low risk"}``. Keys that match nothing are ignored.

        Returns
        -------
        Table
            The summary, which prints and can be saved in several formats.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
        >>> print(fit.stability(n=10, seed=1).summary(labels={"x1": "Smoker"}))
        Stability over 10 bootstrap samples (seed 1)
        <BLANKLINE>
        Subgroups: median 2, from 2 to 2
        <BLANKLINE>
                  In the  At the
        Variable    tree    root  First cutoff: median (95% range)
        --------  ------  ------  --------------------------------
        Smoker      100%    100%
        <BLANKLINE>
                                 Mean
        Subgroup  Rule        overlap  Recurs
        --------  ----------  -------  ------
        Node 2    Smoker = 0     1.00    100%
        Node 3    Smoker = 1     1.00    100%
        <BLANKLINE>
        Overlap is the Jaccard index with each tree's closest subgroup. A subgroup recurs at 0.75 or more.
        Repeated subjects inflate the tests, so even a variable with no effect is often selected, above all
        if it has many levels.
        stability(replace=False) avoids that.
        """
        return resampled.stability(Wording(self._record, labels), self._replicates, self._replace, self._seed)

    def plot(self, *, labels: LabelsLike = None) -> "Figure":
        """Draw the variables' selection frequencies, the subgroups' overlaps and the cutoffs.

        Parameters
        ----------
        labels : dict, optional
            The names that a reader should see: for variables and terms, as in ``{"wtkg": "Weight"}``; for
            levels, as in ``{"arm": {0: "Placebo"}}`` or ``{"arm=0": "Placebo"}``; and for subgroups, as in
            ``{4: "Low risk"}``. Keys that match nothing are ignored.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, whose ``savefig`` writes it to a file.

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1 + x2 + x3")
        >>> figure = fit.stability(n=10, seed=1).plot()
        >>> len(figure.axes)
        3
        >>> plt.close(figure)
        """
        from longcart.report.figures import selection

        return selection.stability(Wording(self._record, labels), self._replicates)

    def _view(self) -> Table:
        return self.summary()


class CrossValidationResult(Result):
    """How well each of a tree's nested subtrees predicts subjects who were held out.

    See Also
    --------
    TreeResult.cv_prune : Prune a tree by cross-validation.
    TreeResult.cv : This result, on the tree that was so pruned.

    Examples
    --------
    >>> import longcart
    >>> data = longcart.datasets.simulate_paper_tree(seed=1)
    >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1 + x2 + x3")
    >>> cv = fit.cv_prune(folds=5, rule="1se", seed=1).cv
    >>> cv.to_frame()["n_leaves"].tolist()
    [4, 3, 2, 1]

    Every split helps here, so the cost that is chosen cuts nothing.

    >>> cv.gamma
    0.0
    """

    _record: FittedTree
    _found: CrossValidation

    def __init__(self, record: FittedTree, found: CrossValidation) -> None:
        self._hold(_record=record, _found=found)

    @property
    def gamma(self) -> float:
        """The cost γ of a split that cross-validation chose, and at which the tree was pruned."""
        return self._found.gamma

    def to_frame(self) -> pd.DataFrame:
        """Give the numbers of each subtree, unrounded.

        Returns
        -------
        pandas.DataFrame
            A row for each subtree, from the largest to the root. It has the ``gamma`` that was tried,
            ``n_leaves``, the held-out ``loglik``, the ``std_error`` of its difference from the best, and
            whether it was ``chosen``.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1 + x2 + x3")
        >>> fit.cv_prune(folds=5, seed=1).cv.to_frame().round(1)
           gamma  n_leaves  loglik  std_error  chosen
        0    0.0         4 -2135.1        0.0    True
        1   42.5         3 -2166.0        8.7   False
        2  144.8         2 -2176.5       10.7   False
        3  372.7         1 -2363.1       18.9   False
        """
        return self.summary().to_frame()

    def summary(self) -> Table:
        """Summarise each subtree's held-out log-likelihood for reading.

        Returns
        -------
        Table
            The summary, which prints and can be saved in several formats.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
        >>> print(fit.cv_prune(folds=5, seed=1).cv.summary())
        5-fold cross-validation (seed 1)
        <BLANKLINE>
                                 Held-out
        Subgroups       γ  log-likelihood     SE
        ---------  ------  --------------  -----  ------
                2    0.00        -2176.54   0.00  chosen
                1  372.68        -2363.11  17.45
        <BLANKLINE>
        γ is the cost of a split in pruning. The SE is that of the difference from the best tree. The rule
        takes the best tree.
        """
        return resampled.cross_validation(self._record, self._found)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the held-out log-likelihood against the number of leaves.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw in. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes of the plot.

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
        >>> ax = fit.cv_prune(folds=5, seed=1).cv.plot()
        >>> ax.get_xlabel()
        'Leaves'
        >>> plt.close(ax.figure)
        """
        from longcart.report.figures import selection

        return selection.cross_validation(self._found, resampled.held_out(self._record), ax)

    def _view(self) -> Table:
        return self.summary()
