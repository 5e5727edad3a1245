"""The instability tests of one node."""

from typing import TYPE_CHECKING

import pandas as pd

from longcart._common.errors import LongCARTError, examples, suggestion
from longcart._common.kinds import MISSING
from longcart.fitted.data import growth_of
from longcart.fitted.tree import FittedTree
from longcart.instability.pvalues import first_level
from longcart.instability.trace import trace
from longcart.report import frames, summaries
from longcart.report.labels import LabelsLike
from longcart.report.table import Table
from longcart.report.wording import Wording
from longcart.results.base import Result
from longcart.tree.grow import scores_among

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class InstabilityResult(Result):
    """Tests of the hypothesis that a model's coefficients are the same at every value of a variable.

    Examples
    --------
    >>> import longcart
    >>> data = longcart.datasets.simulate_paper_tree(seed=1)
    >>> result = longcart.instability_test("y ~ time", data, group="id", patvars="x3")
    >>> result.components["term"].tolist()
    ['Intercept', 'time']
    """

    _record: FittedTree
    _node: int

    def __init__(self, record: FittedTree, node: int) -> None:
        self._hold(_record=record, _node=node)

    @property
    def variables(self) -> pd.DataFrame:
        """By tested variable: ``kind``, ``n_subjects``, ``statistic``, ``df``, ``pvalue``, ``pvalue_adj``."""
        return frames.tests(self._record, self._node)

    @property
    def components(self) -> pd.DataFrame:
        """D_k for each continuous variable and coefficient. The robust test has none."""
        return frames.components(self._record, self._node)

    @property
    def skipped(self) -> pd.Series:
        """Why each other variable was not tested."""
        return frames.skipped(self._record, self._node)

    def summary(self) -> Table:
        """The tests and their components, for reading."""
        return summaries.tests(self._record, self._node)

    def plot(self, variable: str, *, labels: LabelsLike = None, ax: "Axes | None" = None) -> "Axes":
        """Draw a variable's score process, or its levels' scores, with the critical boundary."""
        from longcart.report.figures import scores as figure

        record, tested = self._record, list(self.variables.index)
        if variable not in tested:
            hint = suggestion(variable, tested) or f" Those tested are: {examples(tested, 20) or 'none'}."
            raise LongCARTError(f"{variable!r} was not tested in node {self._node}.{hint}")
        (data, growth), control = growth_of(record, "The score process"), record.selection.control
        k, fit = [v.name for v in record.variables].index(variable), growth.fits[self._node]
        observed = data.baseline.codes[k, fit.subjects] != MISSING
        scores = scores_among(growth.model, fit, observed)
        if scores is None:
            raise LongCARTError(f"The model cannot be fitted to the subjects who have {variable!r}.")
        levels = sorted(
            {control.alpha, first_level(control.alpha, len(tested), control.adjust)}, reverse=True
        )
        found = trace(data.baseline.columns(fit.subjects[observed]), k, scores, control.rules, levels)
        words = Wording(record, labels)
        terms = words.tested_terms(scores.keep, control.focus)
        return figure.draw(words, k, data.baseline.scales[k][found.codes], found, terms, len(tested), ax)

    def _view(self) -> Table:
        return summaries.tests(self._record, self._node, brief=True)
