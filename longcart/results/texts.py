"""A tree's summary, tables and methods paragraph."""

from collections.abc import Sequence
from typing import Any

from longcart._common import arguments as check
from longcart._common.errors import LongCARTError
from longcart.fitted.tree import FittedTree
from longcart.report import methods, summaries, tables
from longcart.report.labels import LabelsLike
from longcart.report.table import Paragraph, Table
from longcart.report.wording import Wording


class TreeTexts:
    """Members of `TreeResult`."""

    _record: FittedTree

    def summary(self, *, labels: LabelsLike = None) -> Table:
        """The call, the data, the splits, each leaf's model and the fit of the whole, for reading."""
        return summaries.tree(Wording(self._record, labels))

    def table(
        self,
        kind: str = "coefficients",
        digits: int = 2,
        labels: LabelsLike = None,
        level: float = 0.95,
        stars: bool = False,
        caption: str | None = None,
        *,
        spread: str = "ci",
        columns: str | Sequence[str] | None = None,
        data: Any = None,
        median: bool = False,
        one_row: bool = False,
        smd: bool = False,
    ) -> Table:
        """A table for a manuscript.

        Parameters
        ----------
        kind : {"coefficients", "subgroups", "splits", "tests", "baseline", "comparison"}
        digits : int
            Decimals. Numbers too small to show two digits at that precision get more.
        labels : dict, optional
            New names for variables and terms, as in ``{"wtkg": "Weight"}``; for levels, as in
            ``{"arm": {0: "Placebo"}}`` or ``{"arm=0": "Placebo"}``; and for subgroups, as in ``{4:
            "Low risk"}``.
        level : float
            The level of confidence intervals.
        stars : bool
            Mark p-values below 0.05, 0.01 and 0.001.
        caption : str, optional
        spread : {"ci", "se"}
            Whether coefficients come with confidence intervals or standard errors.
        columns : str or list of str, optional
            Further rows for the baseline table. A column that changes gives its value at the first visit.
        data : table, optional
            Where `columns` come from, if they are not all in the model.
        median, one_row, smd : bool
            In the baseline table: give medians and quartiles; give a variable with two levels one row;
            add standardised differences.
        """
        style = tables.Style(
            digits=check.whole("digits", digits, 0, 12),
            level=check.share("level", level, 0.95),
            stars=check.flag("stars", stars),
            spread=check.choice("spread", spread, ("ci", "se")),
            columns=columns,
            data=data,
            median=check.flag("median", median),
            one_row=check.flag("one_row", one_row),
            smd=check.flag("smd", smd),
        )
        if kind != "baseline" and (columns is not None or data is not None or median or one_row or smd):
            raise LongCARTError(
                'columns, data, median, one_row and smd are for table("baseline"). Leave them out.'
            )
        return tables.build(
            check.choice("kind", kind, tables.KINDS), Wording(self._record, labels), style, caption
        )

    def methods(self, *, labels: LabelsLike = None) -> Paragraph:
        """A paragraph for a manuscript that says how this tree was made.

        It is a `str`, which also has a `Table`'s ``save``, ``add_to`` and ``to_latex``.
        """
        return Paragraph(methods.describe(Wording(self._record, labels)))
