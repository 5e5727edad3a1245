"""The public face of a table, a summary or a paragraph."""

import os
import re
from collections.abc import Callable, Hashable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from longcart._common.errors import LongCARTError
from longcart._common.files import write_atomically
from longcart.report.document import Document, Text
from longcart.report.formats import html, latex, plain, tex_text, word

if TYPE_CHECKING:
    from docx.document import Document as WordDocument

BYTE_ORDER_MARK = "\ufeff"  # Without it, Excel does not read a file as UTF-8.
SPREADSHEET_FORMULA = re.compile(r"\s*[-=+@]|[\t\r]")  # The starts of text that a spreadsheet would run.
# Control characters, Unicode's own line breaks, and the code points that XML cannot hold.
UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


class Table:
    """A table or summary that prints, shows in a notebook, and converts to other formats.

    Names, levels and captions are escaped in every format, so they cannot hold markup.

    See Also
    --------
    TreeResult.table : Make a table for a manuscript.
    TreeResult.summary : Make a summary for reading, as the other results also do.

    Examples
    --------
    >>> import longcart
    >>> data = longcart.datasets.simulate_paper_tree(seed=1)
    >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
    >>> table = fit.table("subgroups")
    >>> print(table)
    Subgroups and their mean trajectories of y
    <BLANKLINE>
    Subgroup  Rule     Subjects  Obs.  Fitted mean
    --------  ------  ---------  ----  --------------------
    Node 2    x1 = 0  120 (40%)   480  y = 5.61 + 2.65 time
    Node 3    x1 = 1  180 (60%)   720  y = 3.17 + 3.83 time
    """

    def __init__(self, document: Document, frame: pd.DataFrame) -> None:
        self._document = document.mapped(one_line)
        self._frame = frame

    def to_frame(self) -> pd.DataFrame:
        """Give the table's numbers, unrounded.

        Returns
        -------
        pandas.DataFrame
            A copy of the numbers, which you are free to change.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
        >>> fit.table("subgroups").to_frame()["n_subjects"].tolist()
        [120, 180]
        """
        return self._frame.copy()

    def to_text(self, *, caption: str | None = None) -> str:
        """Give the table as the plain text that ``print`` shows.

        It ends with any advice to the analyst, which the other formats and `save` leave out.

        Parameters
        ----------
        caption : str, optional
            A caption in place of the table's own.

        Returns
        -------
        str
            Text that is at most 100 characters wide. On a console that is not UTF-8, it spells out the signs
            that the console lacks, such as ``<=`` for ``≤``.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
        >>> print(fit.table("subgroups").to_text())
        Subgroups and their mean trajectories of y
        <BLANKLINE>
        Subgroup  Rule     Subjects  Obs.  Fitted mean
        --------  ------  ---------  ----  --------------------
        Node 2    x1 = 0  120 (40%)   480  y = 5.61 + 2.65 time
        Node 3    x1 = 1  180 (60%)   720  y = 3.17 + 3.83 time
        """
        return plain.to_text(self._captioned(caption).on_screen().mapped(plain.printable))

    def to_markdown(self, *, caption: str | None = None) -> str:
        """Give the table as Markdown.

        Parameters
        ----------
        caption : str, optional
            A caption in place of the table's own. It is plain text, and is escaped.

        Returns
        -------
        str
            Markdown with pipe tables. On a console that is not UTF-8, it spells out the signs that the
            console lacks, such as ``<=`` for ``≤``.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
        >>> print(fit.table("subgroups").to_markdown())
        **Subgroups and their mean trajectories of y**
        <BLANKLINE>
        | Subgroup   | Rule   |   Subjects |   Obs. | Fitted mean          |
        |:-----------|:-------|-----------:|-------:|:---------------------|
        | Node 2     | x1 = 0 |  120 (40%) |    480 | y = 5.61 + 2.65 time |
        | Node 3     | x1 = 1 |  180 (60%) |    720 | y = 3.17 + 3.83 time |
        """
        return plain.to_markdown(self._captioned(caption).mapped(plain.printable))

    def to_html(self, *, caption: str | None = None) -> str:
        """Give the table as HTML.

        Parameters
        ----------
        caption : str, optional
            A caption in place of the table's own. It is plain text, and is escaped.

        Returns
        -------
        str
            A fragment to put in a page, from which it takes its colours. For a whole page, use `save`.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
        >>> fit.table("subgroups").to_html().count("<table")
        1
        """
        return _ascii_html(self._captioned(caption))

    def to_latex(self, *, caption: str | None = None, label: str | None = None) -> str:
        r"""Give the table as LaTeX.

        Parameters
        ----------
        caption : str, optional
            A caption in place of the table's own. It is plain text, and is escaped.
        label : str, optional
            The key by which ``\ref`` finds the table, such as ``"tab:tree"``.
            A summary is running text with no number, and ignores this.

        Returns
        -------
        str
            LaTeX that needs the package booktabs, and longtable if the table is taller than a page. Its first
            line says which.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
        >>> print(fit.table("subgroups").to_latex(caption="Two subgroups", label="tab:tree").splitlines()[0])
        % Needs \usepackage{booktabs}
        """
        _check_label(label)
        return latex.to_latex(self._captioned(caption), label)

    def save(
        self, path: str | os.PathLike[str], *, caption: str | None = None, label: str | None = None
    ) -> None:
        r"""Write the table to a file, in the format that the file's suffix names.

        Parameters
        ----------
        path : str or path-like
            The file to write or replace. It must end in ``.txt``, ``.md``, ``.html``, ``.tex``, ``.docx`` or
            ``.csv``. Text is written as UTF-8. A Word file needs python-docx. A CSV file holds the unrounded
            numbers of `to_frame`, with an apostrophe before any text that a spreadsheet would run.
        caption : str, optional
            A caption in place of the table's own. It is plain text, and is escaped. A CSV file has none.
        label : str, optional
            For a ``.tex`` file, the key by which ``\ref`` finds the table, such as ``"tab:tree"``.
            A summary is running text with no number, and ignores this.

        Examples
        --------
        >>> import tempfile
        >>> from pathlib import Path
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.table("subgroups").save(Path(folder, "subgroups.tex"), label="tab:subgroups")
        ...     fit.table("coefficients").save(Path(folder, "coefficients.csv"))
        ...     print(sorted(file.name for file in Path(folder).iterdir()))
        ['coefficients.csv', 'subgroups.tex']
        """
        document = self._captioned(caption)
        writers: dict[str, Callable[[], str | bytes]] = {
            ".txt": lambda: plain.to_text(document) + "\n",
            ".md": lambda: plain.to_markdown(document) + "\n",
            ".html": lambda: html.to_page(document) + "\n",
            ".tex": lambda: self.to_latex(caption=caption, label=label) + "\n",
            ".csv": lambda: _to_csv(self._frame),
            ".docx": lambda: word.to_docx(document),
        }
        suffix = Path(path).suffix.lower()
        if suffix not in writers:
            raise LongCARTError(
                f"Cannot tell the format of {os.fspath(path)!r}. End its name with one of "
                f"{', '.join(writers)}."
            )
        content = writers[suffix]()
        write_atomically(path, content.encode() if isinstance(content, str) else content)

    def add_to(self, document: "WordDocument", *, caption: str | None = None) -> None:
        """Add the table to the end of a Word document, so that one file can hold several tables and figures.

        Parameters
        ----------
        document : docx.document.Document
            An open document from python-docx, such as ``docx.Document()``. It is changed in place, and is not
            saved.
        caption : str, optional
            A caption in place of the table's own.

        Examples
        --------
        >>> import docx
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
        >>> manuscript = docx.Document()
        >>> fit.table("subgroups").add_to(manuscript)
        >>> fit.table("coefficients").add_to(manuscript)
        >>> len(manuscript.tables)
        2
        """
        word.add(word.checked(document), self._captioned(caption))

    def _captioned(self, caption: str | None) -> Document:
        if caption is None:
            return self._document
        return replace(self._document, caption=one_line(str(caption)))

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return _ascii_html(self._document.on_screen())


class Paragraph(str):
    """Text for a manuscript: a ``str`` that can also be saved in the formats that a `Table` can.

    See Also
    --------
    longcart.TreeResult.methods : Describe how a tree was made.
    longcart.ModelResult.methods : Describe how a single model was fitted.

    Examples
    --------
    >>> import longcart
    >>> pbc = longcart.datasets.load_pbcseq()
    >>> model = longcart.lmm("log(bili) ~ years + (years | id)", pbc)
    >>> isinstance(model.methods(), str)
    True
    """

    __slots__ = ()

    def to_latex(self) -> str:
        r"""Give the paragraph as LaTeX.

        Returns
        -------
        str
            The text on one line, with LaTeX's special characters escaped.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
        >>> r"Biostatistics \& Epidemiology" in fit.methods().to_latex()
        True
        """
        return tex_text.escape(one_line(self))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the paragraph to a file, in the format that the file's suffix names.

        Parameters
        ----------
        path : str or path-like
            The file to write or replace. It must end in ``.txt``, ``.md``, ``.html``, ``.tex``, ``.docx`` or
            ``.csv``. Text is written as UTF-8. A Word file needs python-docx.

        Examples
        --------
        >>> import tempfile
        >>> from pathlib import Path
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.methods().save(Path(folder, "methods.tex"))
        ...     print(Path(folder, "methods.tex").read_text("utf-8")[:51])
        We looked for subgroups with different trajectories
        """
        if Path(path).suffix.lower() == ".tex":
            write_atomically(path, (self.to_latex() + "\n").encode())
        else:
            Table(Document("", [Text(self)]), pd.DataFrame({"text": [str(self)]})).save(path)

    def add_to(self, document: "WordDocument") -> None:
        """Add the paragraph to the end of a Word document.

        Parameters
        ----------
        document : docx.document.Document
            An open document from python-docx, such as ``docx.Document()``. It is changed in place, and is not
            saved.

        Examples
        --------
        >>> import docx
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
        >>> manuscript = docx.Document()
        >>> fit.methods().add_to(manuscript)
        >>> manuscript.paragraphs[-1].text[:51]
        'We looked for subgroups with different trajectories'
        """
        word.checked(document).add_paragraph(one_line(self))


def one_line(text: str) -> str:
    """Turn line breaks and other control characters, which would break any layout, into spaces."""
    return UNPRINTABLE.sub(" ", text)


def _ascii_html(document: Document) -> str:
    """Give HTML that reads the same in a page of any encoding."""
    return html.to_html(document).encode("ascii", "xmlcharrefreplace").decode()


def _check_label(label: str | None) -> None:
    if label is not None and not re.fullmatch(r"[\w:./+-]+", str(label), re.ASCII):
        raise LongCARTError(f"label must be a LaTeX key such as 'tab:tree', not {label!r}.")


def _to_csv(frame: pd.DataFrame) -> str:
    if frame.index.name:
        frame = frame.reset_index()
    safe = frame.apply(_inert_column).rename(columns=_inert)
    return BYTE_ORDER_MARK + safe.to_csv(index=False, lineterminator="\n")


def _inert_column(column: pd.Series) -> pd.Series:
    """Apply `_inert` to a column, unless it holds booleans or numbers."""
    if column.dtype.kind in "biuf":
        return column
    return column.astype(object).map(_inert)


def _inert(value: Hashable) -> Hashable:
    """Put an apostrophe before text that a spreadsheet would otherwise run as a formula."""
    if isinstance(value, str) and SPREADSHEET_FORMULA.match(value):
        return f"'{value}"
    return value
