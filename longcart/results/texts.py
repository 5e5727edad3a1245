"""A tree's summary, tables and methods paragraph."""

from string import ascii_uppercase
from typing import get_args

from longcart._common import arguments as check
from longcart.fitted.tree import FittedTree
from longcart.report import methods, summaries, tables
from longcart.report.labels import LabelsLike
from longcart.report.table import Paragraph, Table
from longcart.report.wording import Wording
from longcart.results.choices import DataLike, Names, SpreadKind, TableKind


class TreeTexts:
    """The methods by which `TreeResult` describes itself in words and tables."""

    _record: FittedTree

    def summary(self, *, labels: LabelsLike = None) -> Table:
        """Summarise the call, the data, the splits, each leaf's model and the fit of the whole for reading.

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
        >>> print(fit.summary())
        LongCART tree with 2 subgroups
        <BLANKLINE>
        Call: longcart('y ~ time', data, group='id', time='time', patvars=['x1'])
        Used: 300 subjects, 1,200 rows
        Dropped: none
        Nominal variables: x1
        Classic instability tests, with Hochberg adjustment.
        <BLANKLINE>
        Splits
                                                     Fall in
        Node  Subjects  Left    Right   Adjusted p  deviance
        ----  --------  ------  ------  ----------  --------
           1       300  x1 = 0  x1 = 1    1.50e-68    380.68
        <BLANKLINE>
        Node 2: x1 = 0
        120 subjects, 480 rows; stopped: no variable to test
        <BLANKLINE>
        Fixed effect  Estimate  Std. error     df      t          p
        ------------  --------  ----------  -----  -----  ---------
        Intercept      5.61369     0.19821  150.5  28.32  3.60e-62
        time           2.65230     0.04366  360.0  60.75  2.59e-191
        <BLANKLINE>
        Random effect  Variance     SD
        -------------  --------  -----
        Intercept         3.914  1.978
        Residual          1.143  1.069
        <BLANKLINE>
        Node 3: x1 = 1
        180 subjects, 720 rows; stopped: no variable to test
        <BLANKLINE>
        Fixed effect  Estimate  Std. error     df       t          p
        ------------  --------  ----------  -----  ------  ---------
        Intercept      3.17151     0.16410  220.3   19.33   2.48e-49
        time           3.83412     0.03422  540.0  112.04  <1e-300
        <BLANKLINE>
        Random effect  Variance     SD
        -------------  --------  -----
        Intercept         4.109  2.027
        Residual          1.054  1.027
        <BLANKLINE>
        Whole tree (ML)
        Log-likelihood: -2167.87 (root: -2358.21)
        AIC: 4351.75 (root: 4724.43)
        Improvement: 372.68; per split, γ_T: 372.68
        Likelihood ratio test: χ² = 380.68 on 4 df, p = 4.15e-81
        <BLANKLINE>
        These p-values ignore that the data chose the tree; anova(nsim=999) and honest=0.5 allow for it.
        """
        return summaries.tree(Wording(self._record, labels))

    def table(
        self,
        kind: TableKind = "coefficients",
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
        kind : {"coefficients", "subgroups", "splits", "tests", "baseline", "visits", "comparison"}, optional
            What the table shows.

            - ``"coefficients"``, the default, has the models of the whole cohort and of the subgroups, with
              intervals, p-values, variances and counts.
            - ``"subgroups"`` has each subgroup's rule and size, with its equation or its focus effect.
            - ``"splits"`` has each split, its adjusted p-value and what it gained.
            - ``"tests"`` has every variable's test in every node.
            - ``"baseline"`` is Table 1, which describes the subjects of each subgroup by the partitioning
              variables. If it is too wide for a page, SDs and quartiles go on lines of their own.
            - ``"visits"`` counts the subjects of each subgroup who have a response in the fit at each
              scheduled visit. An honest tree covers its held-out subjects.
            - ``"comparison"`` sets one model for everyone against the tree.
        digits : int, default 2
            The number of decimals to print, from 0 to 12. Numbers that are too small for it get more.
        labels : dict, optional
            The names that a reader should see: for variables and terms, as in ``{"wtkg": "Weight"}``; for
            levels, as in ``{"arm": {0: "Placebo"}}`` or ``{"arm=0": "Placebo"}``; and for subgroups, as in
            ``{4: "Low risk"}``. Keys that match nothing are ignored.
        level : float, default 0.95
            The level of the confidence intervals, between 0 and 1.
        stars : bool, default False
            Whether to mark p-values below 0.05, 0.01 and 0.001 with one, two and three stars.
        caption : str, optional
            A caption in place of the table's own. It is plain text, and cannot hold markup.
        spread : {"ci", "se"}, default "ci"
            Whether coefficients come with confidence intervals or with standard errors.
        by : str, optional
            A baseline column with up to 20 values, such as the arm, whose levels take the place of the
            subgroups as the columns of the baseline table or the table of visits. The table of visits then
            has a block of rows for the whole cohort, and one for each subgroup. Subjects who lack the column
            get a column of their own. A partitioning variable has the values that the tree gave it.
        columns : str or list of str, optional
            Further columns of the data to describe in the baseline table, such as the arm or the response.
            A column that changes over time gives its value at each subject's first visit.
        data : DataFrame, polars or pyarrow table, or dict of columns, optional
            The data that ``columns`` and ``by`` come from, if the fit does not hold them. With ``by``, the
            baseline table then covers everyone in the data, with or without a response.
        median : bool, default False
            Whether the baseline table gives medians and quartiles in place of means and SDs.
        one_row : bool, default False
            Whether the baseline table gives a variable with two levels a single row.
        smd : bool, default False
            Whether the baseline table adds the largest standardised difference between two of its groups.

        Returns
        -------
        Table
            The table, which prints, converts to LaTeX, Markdown or HTML, and can be saved for Word.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1 + x2 + x3")
        >>> print(fit.table("baseline", digits=1, one_row=True, labels={"x1": "Smoker", "x3": "Marker"}))
        Baseline characteristics, in the whole cohort and by subgroup
        <BLANKLINE>
                                   All       Node 4       Node 5       Node 6       Node 7
        -----------------  -----------  -----------  -----------  -----------  -----------
        Subjects               300           70           50           48          132
        Smoker, n (%)       180 (60.0)    0 (0.0)      0 (0.0)     48 (100.0)  132 (100.0)
        x2, n (%)           143 (47.7)    0 (0.0)     50 (100.0)   29 (60.4)    64 (48.5)
        Marker, mean (SD)  0.48 (0.29)  0.52 (0.28)  0.42 (0.31)  0.13 (0.08)  0.62 (0.20)
        <BLANKLINE>
        Node 4: Smoker = 0 and x2 = 0.
        Node 5: Smoker = 0 and x2 = 1.
        Node 6: Smoker = 1 and Marker ≤ 0.264.
        Node 7: Smoker = 1 and Marker > 0.264.

        This counts the subjects at each visit by a variable, here in the whole cohort.

        >>> visits = fit.table("visits", by="x2").to_frame()
        >>> visits.query("node == 1 and visit == 3")[["group", "n", "percent"]].to_numpy().tolist()
        [['All', 300, 100.0], ['x2 0', 157, 100.0], ['x2 1', 143, 100.0]]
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
        )
        return tables.build(kind, Wording(self._record, labels), style, caption)

    def letters(self) -> dict[object, str]:
        """Name the subgroups A, B, C and so on from left to right, as entries for ``labels``.

        After Z come AA, AB and so on. A pruned tree has other leaves, and so letters of its own.

        Returns
        -------
        dict
            The letter of each leaf, by its number. Join it to other labels with ``mine | fit.letters()``.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1 + x2 + x3")
        >>> fit.letters()
        {4: 'A', 5: 'B', 6: 'C', 7: 'D'}
        >>> table = fit.table("baseline", labels={"x1": "Smoker"} | fit.letters())
        >>> list(table.to_frame().columns[3:])
        ['All', 'A', 'B', 'C', 'D']
        """
        record = self._record
        columns = {*(variable.name for variable in record.variables)}
        columns.update(name for part in record.responses for name in part.design.inputs)
        letters: dict[object, str] = {}
        for place, leaf in enumerate(record.leaves):
            key = ("node", leaf) if str(leaf) in columns else leaf  # A bare number would rename that column.
            letters[key] = _letter(place)
        return letters

    def methods(self, *, labels: LabelsLike = None) -> Paragraph:
        """Write a paragraph for a manuscript that says how this tree was made.

        It describes the model, the tests, the settings, the counts and any pruning.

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
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
        >>> print(textwrap.shorten(fit.methods(), 100))
        We looked for subgroups with different trajectories by the LongCART method (Kundu and [...]
        """
        return Paragraph(methods.describe(Wording(self._record, labels)))


def _letter(place: int) -> str:
    """Name a place, counted from 0, as a spreadsheet names its columns."""
    rounds, last = divmod(place, len(ascii_uppercase))
    before = _letter(rounds - 1) if rounds else ""
    return before + ascii_uppercase[last]
