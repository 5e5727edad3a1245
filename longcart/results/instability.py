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
from longcart.report.focus import tested_terms
from longcart.report.labels import LabelsLike
from longcart.report.table import Table
from longcart.report.wording import Wording
from longcart.results.base import Result
from longcart.tree.grow import scores_among

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class InstabilityResult(Result):
    """Tests of the hypothesis that a model's coefficients are the same at every value of a variable.

    See Also
    --------
    instability_test : Make these tests without growing a tree.
    TreeResult.tests : Get the tests that a tree made in one node.

    Examples
    --------
    >>> import longcart
    >>> data = longcart.datasets.simulate_paper_tree(seed=1)
    >>> result = longcart.instability_test("y ~ time", data, group="id", patvars="x1 + x3")
    >>> result.components[["variable", "term", "statistic"]].round(2)
      variable       term  statistic
    0       x3  Intercept       1.12
    1       x3       time       2.41
    """

    _record: FittedTree
    _node: int

    def __init__(self, record: FittedTree, node: int) -> None:
        self._hold(_record=record, _node=node)

    @property
    def variables(self) -> pd.DataFrame:
        """The test of each variable that was tested, indexed by its name.

        The columns are the variable's ``kind``, the ``n_subjects`` who have it, the ``statistic`` and its
        ``df``, the ``pvalue``, and ``pvalue_adj``, which is adjusted for the number of variables.
        """
        return frames.tests(self._record, self._node)

    @property
    def components(self) -> pd.DataFrame:
        """The parts of each variable's test, with a row for each coefficient or response.

        The classic test of a continuous variable has the paper's statistic D for each coefficient. The
        columns are ``variable``, ``term``, ``statistic``, ``pvalue`` and ``pvalue_adj``. With several
        responses, each is tested on its own, and ``response`` takes the place of ``term``. Other tests have
        no parts.
        """
        return frames.components(self._record, self._node)

    @property
    def skipped(self) -> pd.Series:
        """The reason for each partitioning variable that was not tested, indexed by its name."""
        return frames.skipped(self._record, self._node)

    def summary(self) -> Table:
        """Summarise the tests and their components for reading.

        Returns
        -------
        Table
            The summary, which prints and can be saved in several formats.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> result = longcart.instability_test("y ~ time", data, group="id", patvars="x1 + x3")
        >>> print(result.summary())
        Instability tests
        <BLANKLINE>
        Null hypothesis: the coefficients are the same at every value of the variable.
        <BLANKLINE>
        Variable  Kind        Subjects  Statistic  df         p  Adjusted p
        --------  ----------  --------  ---------  --  --------  ----------
        x1        nominal          300    312.343   2  1.50e-68    3.00e-68
        x3        continuous       300      2.415   –  3.45e-05    3.45e-05
        <BLANKLINE>
        Continuous variables, by coefficient
        Variable  Term       Statistic         p  Adjusted p
        --------  ---------  ---------  --------  ----------
        x3        Intercept      1.116  0.165       0.165
        x3        time           2.415  1.73e-05    3.45e-05
        <BLANKLINE>
        Classic instability tests, with Hochberg adjustment.
        """
        return summaries.tests(self._record, self._node)

    def plot(self, variable: str, *, labels: LabelsLike = None, ax: "Axes | None" = None) -> "Axes":
        """Draw the evidence for a split along one variable, with its critical boundary.

        For a continuous variable this is the score process, and for any other it is the scores of its levels.
        It needs the data, which a loaded tree lacks.

        Parameters
        ----------
        variable : str
            The name of one of the variables that were tested.
        labels : dict, optional
            The names that a reader should see: for variables and terms, as in ``{"wtkg": "Weight"}``; for
            levels, as in ``{"arm": {0: "Placebo"}}`` or ``{"arm=0": "Placebo"}``; and for subgroups, as in
            ``{4: "Low risk"}``. Keys that match nothing are ignored.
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
        >>> result = longcart.instability_test("y ~ time", data, group="id", patvars="x1 + x3")
        >>> ax = result.plot("x3", labels={"x3": "Marker"})
        >>> ax.get_xlabel()
        'Marker'
        >>> plt.close(ax.figure)
        """
        from longcart.report.figures import scores as figure

        record = self._record
        control = record.selection.control
        tested = list(self.variables.index)
        if variable not in tested:
            hint = suggestion(variable, tested) or f" Those tested are: {examples(tested, 20) or 'none'}."
            raise LongCARTError(f"{variable!r} was not tested in node {self._node}.{hint}")
        place = [one.name for one in record.variables].index(variable)

        # As in the test itself, the scores come from a fit to the subjects who have the variable.
        data, growth = growth_of(record, "The score process")
        fit = growth.fits[self._node]
        observed = data.baseline.codes[place, fit.subjects] != MISSING
        scores = scores_among(growth.model, fit, observed)
        if scores is None:
            raise LongCARTError(f"The model cannot be fitted to the subjects who have {variable!r}.")

        # One boundary is for this variable alone, and another, if it differs, for all that were tested.
        adjusted_alpha = first_level(control.alpha, len(tested), control.adjust)
        levels = sorted({control.alpha, adjusted_alpha}, reverse=True)
        columns = data.baseline.columns(fit.subjects[observed])
        process = trace(columns, place, scores, control.rules, levels)

        words = Wording(record, labels)
        values = data.baseline.scales[place][process.codes]
        terms = tested_terms(words, scores.keep, control.focus)
        return figure.draw(words, place, values, process, terms, len(tested), ax)

    def _view(self) -> Table:
        return summaries.tests(self._record, self._node, brief=True)
