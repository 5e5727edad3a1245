"""Means, slopes or contrasts."""

from typing import TYPE_CHECKING

import numpy as np

from longcart._common import arguments as check
from longcart._common.errors import LongCARTError, gathering
from longcart.inference.effects import Effects
from longcart.report import effects
from longcart.report.labels import LabelsLike
from longcart.report.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class EffectsResult(Table):
    """A table of means, slopes or contrasts in each subgroup.

    It prints, converts and saves as any `Table` does. Its `to_frame` has the ``node`` and the variables that
    were asked for, and then ``estimate``, ``std_error``, ``df``, ``statistic``, ``p_value``, ``conf_low`` and
    ``conf_high``. With several responses, it also has a ``response`` column.

    See Also
    --------
    TreeResult.means : Estimate means, as a `ModelResult` also does.
    TreeResult.slopes : Estimate rates of change.
    TreeResult.contrasts : Estimate differences between means.

    Examples
    --------
    >>> import longcart
    >>> data = longcart.datasets.simulate_paper_tree(seed=1)
    >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
    >>> print(fit.contrasts("time", {"time": [0, 3]}))
    Difference in y, by subgroup
    <BLANKLINE>
    Subgroup  time       Estimate (95% CI)    SE       p
    --------  ------  --------------------  ----  ------
    Node 2    3 vs 0   7.96 (7.70, 8.21)    0.13  <0.001
    Node 3    3 vs 0  11.50 (11.30, 11.70)  0.10  <0.001
    <BLANKLINE>
    Node 2: x1 = 0.
    Node 3: x1 = 1.
    ML estimates; t tests with Satterthwaite's degrees of freedom. The intervals and p-values ignore
    that the data chose the tree.
    To allow for the choice of the tree, grow it with honest=0.5.
    """

    def __init__(self, results: list[Effects], labels: LabelsLike, digits: int) -> None:
        self._results = results  # One for each response.
        self._labels = labels
        self._digits = check.whole("digits", digits, 0, 12)
        super().__init__(*effects.table(results, labels, self._digits))

    def heterogeneity(self, by: str | None = None) -> Table:
        """Test whether each quantity is the same in all subgroups, or at all values of a variable.

        A tree is grown to make its subgroups differ, so the test keeps its level only if the tree is honest
        or was refitted to other subjects. It needs a tree with a split, and a result that does not already
        compare the subgroups. Any rows of the whole cohort are left out of it.

        Parameters
        ----------
        by : str, optional
            A variable that the table shows at several values, to test across in place of the subgroups. That
            is the test of a prespecified subgroup, and it needs no tree. The formula must have the variable's
            interaction with what is estimated.

        Returns
        -------
        Table
            A row for each quantity, with its F ``statistic``, ``df``, ``df_denominator`` and ``p_value``.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", patvars="x1", honest=0.5, seed=1)
        >>> fit.slopes().heterogeneity().to_frame().round(1)
           statistic  df  df_denominator  p_value
        0      283.0   1           334.5      0.0
        """
        with gathering():
            return Table(*effects.heterogeneity(self._results, self._labels, by))

    def plot(
        self,
        *,
        labels: LabelsLike = None,
        counts: bool | str = False,
        heterogeneity: bool | str = False,
        width: float | None = None,
        title: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw a forest plot of each estimate and its interval, with the numbers beside it.

        Any rows of the whole cohort come first, on a shaded band. Slopes and contrasts get a line at no
        effect, unless that lies further from the intervals than half of the range that they span.


        Parameters
        ----------
        labels : dict, optional
            The names that a reader should see, as in `TreeResult.table`. By default they are the ones that
            this table was made with.
        counts : bool or str, default False
            The baseline factor of the model by whose levels to count each row's subjects, or True for the
            one that is contrasted. A row that is for some levels of a factor counts only their subjects. A
            row that is for one time counts its subjects whether or not they were seen then.
        heterogeneity : bool or str, default False
            True to show the p-values of `heterogeneity` across the subgroups, or the variable to test
            across. Where the same subjects chose the subgroups, the figure says that they are not valid.
        width : float, optional
            The width of a new figure in inches, which by default is 7, or more if the counts need it.
        title : str, optional
            A title to put above the figure.
        ax : matplotlib.axes.Axes, optional
            The axes to draw in, for a single response. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes of the plot. With several responses, each gets a panel, and this is the first.

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
        >>> ax = fit.slopes().plot()
        >>> ax.get_xlabel()
        'Slope of y (95% CI)'
        >>> plt.close(ax.figure)

        This shows the subjects behind each contrast, and tests whether the subgroups differ in it.

        >>> fit = longcart.longcart("y ~ time * x2", data, group="id", patvars="x1", honest=0.5, seed=1)
        >>> effect = fit.contrasts("x2", {"time": 3}, overall=True)
        >>> ax = effect.plot(counts=True, heterogeneity=True, labels=fit.letters())
        >>> ax.get_yticklabels()[-1].get_text()
        'Heterogeneity between subgroups'
        >>> plt.close(ax.figure)
        """
        from longcart.report.figures import forest

        options = forest.Options(
            digits=self._digits,
            counts=_flag_or_name("counts", counts),
            heterogeneity=_flag_or_name("heterogeneity", heterogeneity),
        )
        with gathering():
            return forest.draw(
                self._results,
                self._labels if labels is None else labels,
                options,
                check.inches(width),
                title,
                ax,
            )


def _flag_or_name(argument: str, value: object) -> bool | str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise LongCARTError(f"{argument} must be True, False or the name of one variable, not {value!r}.")
