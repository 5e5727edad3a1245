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
    """How a tree changes over bootstrap samples of its subjects.

    Examples
    --------
    >>> import longcart
    >>> data = longcart.datasets.simulate_paper_tree(seed=1)
    >>> fit = longcart.longcart("y ~ time", data, group="id", patvars="x1 + x2 + x3")
    >>> float(fit.stability(n=20, seed=1).variables.loc["x1", "frequency"])
    1.0
    """

    _record: FittedTree
    _replicates: list[Replicate]
    _replace: bool
    _seed: int

    def __init__(self, record: FittedTree, replicates: list[Replicate], replace: bool, seed: int) -> None:
        self._hold(_record=record, _replicates=replicates, _replace=replace, _seed=seed)

    @property
    def variables(self) -> pd.DataFrame:
        """By variable: the ``frequency`` of trees that use it, its ``root_frequency``, and the spread
        of its topmost cutoff: ``cutoff_low``, ``cutoff_median`` and ``cutoff_high`` (2.5, 50 and 97.5 %)."""
        return resampled.variables(self._record, self._replicates)

    @property
    def cutoffs(self) -> pd.DataFrame:
        """Every split of every tree: ``replicate``, ``node``, ``variable`` and ``cutoff``."""
        return resampled.cutoffs(self._record, self._replicates)

    @property
    def subgroups(self) -> pd.DataFrame:
        """By leaf: its ``rule``, its mean ``jaccard`` overlap with the closest leaf of each tree, and
        the ``recurrence``, which is the share of trees where that overlap is at least 0.75."""
        return resampled.subgroups(self._record, self._replicates)

    @property
    def n_leaves(self) -> pd.Series:
        """The size of each tree."""
        return pd.Series([len(tree.splits) + 1 for tree in self._replicates], name="n_leaves")

    def summary(self, *, labels: LabelsLike = None) -> Table:
        """The variables and the subgroups, for reading."""
        return resampled.stability(Wording(self._record, labels), self._replicates, self._replace, self._seed)

    def plot(self, *, labels: LabelsLike = None) -> "Figure":
        """Draw the selection frequencies, the subgroups' overlaps and the cutoffs."""
        from longcart.report.figures import selection

        return selection.stability(Wording(self._record, labels), self._replicates)

    def _view(self) -> Table:
        return self.summary()


class CrossValidationResult(Result):
    """The held-out log-likelihood of each nested subtree: the `cv` of a tree from `cv_prune`.

    Examples
    --------
    >>> import longcart
    >>> data = longcart.datasets.simulate_paper_tree(seed=1)
    >>> fit = longcart.longcart("y ~ time", data, group="id", patvars="x1")
    >>> fit.cv_prune(folds=5, seed=1).cv.to_frame()["n_leaves"].tolist()
    [2, 1]
    """

    _record: FittedTree
    _found: CrossValidation

    def __init__(self, record: FittedTree, found: CrossValidation) -> None:
        self._hold(_record=record, _found=found)

    @property
    def gamma(self) -> float:
        """The γ that was chosen."""
        return self._found.gamma

    def to_frame(self) -> pd.DataFrame:
        """By subtree: ``gamma``, ``n_leaves``, the held-out ``loglik``, the ``std_error`` of its
        difference from the best, and whether it was ``chosen``."""
        return self.summary().to_frame()

    def summary(self) -> Table:
        """The same, for reading."""
        return resampled.cross_validation(self._record, self._found)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the held-out log-likelihood against the number of leaves."""
        from longcart.report.figures import selection

        return selection.cross_validation(self._found, resampled.held_out(self._record), ax)

    def _view(self) -> Table:
        return self.summary()
