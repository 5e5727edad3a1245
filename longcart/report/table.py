"""The public face of a table or summary."""

import os
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from longcart._common.errors import LongCARTError
from longcart._common.files import write_atomically
from longcart.report.document import Document, Text
from longcart.report.formats import html, latex, plain, tex_text, word


class Table:
    """A table or summary that prints, shows in a notebook, and converts to other formats.

    On a console that is not UTF-8, the text that these methods return spells out the signs that it
    lacks. Saved files are always UTF-8.

    Examples
    --------
    >>> import longcart
    >>> data = longcart.datasets.simulate_paper_tree(seed=1)
    >>> table = longcart.longcart("y ~ time", data, group="id", patvars="x1").table("subgroups")
    >>> table.to_frame()["n_subjects"].tolist()
    [120, 180]
    >>> table.save("subgroups.tex")
    """

    def __init__(self, document: Document, frame: pd.DataFrame) -> None:
        self._document, self._frame = document.mapped(one_line), frame

    def to_frame(self) -> pd.DataFrame:
        """The numbers, unrounded."""
        return self._frame.copy()

    def to_text(self) -> str:
        """Plain text, at most 100 characters wide."""
        return plain.to_text(self._document.on_screen().mapped(plain.printable))

    def to_markdown(self) -> str:
        """Markdown with pipe tables."""
        return plain.to_markdown(self._document.mapped(plain.printable))

    def to_html(self) -> str:
        """An HTML fragment."""
        return _ascii_html(self._document)

    def to_latex(self, *, caption: str | None = None, label: str | None = None) -> str:
        """LaTeX with booktabs rules. The caption is text; the label is a key such as ``"tab:tree"``."""
        document = (
            self._document if caption is None else replace(self._document, caption=one_line(str(caption)))
        )
        return latex.to_latex(document, _checked_label(label))

    def save(self, path: str | os.PathLike[str], *, label: str | None = None) -> None:
        """Write a .txt, .md, .html, .tex (with `label`), .docx or .csv file. The last holds `to_frame`."""
        writers: dict[str, Callable[[], str | bytes]] = {
            ".txt": lambda: plain.to_text(self._document) + "\n",
            ".md": lambda: plain.to_markdown(self._document) + "\n",
            ".html": lambda: html.to_page(self._document) + "\n",
            ".tex": lambda: self.to_latex(label=label) + "\n",
            ".csv": lambda: _to_csv(self._frame),
            ".docx": lambda: word.to_docx(self._document),
        }
        suffix = Path(path).suffix.lower()
        if suffix not in writers:
            raise LongCARTError(
                f"Cannot tell the format of {os.fspath(path)!r}. End its name with one of "
                f"{', '.join(writers)}."
            )
        content = writers[suffix]()
        write_atomically(path, content.encode() if isinstance(content, str) else content)

    def add_to(self, document: Any) -> None:
        """Add it to the end of a python-docx ``Document``, to put several tables and figures in one
        Word file."""
        word.add(word.checked(document), self._document)

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return _ascii_html(self._document.on_screen())


def _ascii_html(document: Document) -> str:
    return html.to_html(document).encode("ascii", "xmlcharrefreplace").decode()


def one_line(text: str) -> str:
    """Line breaks and other control characters in a name or level would break any layout."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]", " ", text)


def _checked_label(label: str | None) -> str | None:
    if label is not None and not re.fullmatch(r"[\w:./+-]+", str(label), re.ASCII):
        raise LongCARTError(f"label must be a LaTeX key such as 'tab:tree', not {label!r}.")
    return label


def _to_csv(frame: pd.DataFrame) -> str:
    def as_text(value: Any) -> Any:
        """An apostrophe keeps a spreadsheet from running text as a formula."""
        return f"'{value}" if isinstance(value, str) and re.match(r"\s*[-=+@]|[\t\r]", value) else value

    frame = frame.reset_index() if frame.index.name else frame
    safe = frame.apply(
        lambda column: column if column.dtype.kind in "biuf" else column.astype(object).map(as_text)
    )
    byte_order_mark = "\ufeff"  # Without it, Excel does not read the file as UTF-8.
    return byte_order_mark + safe.rename(columns=as_text).to_csv(index=False, lineterminator="\n")


class Paragraph(str):
    """Text for a manuscript, which can be saved in the formats that a Table can."""

    __slots__ = ()

    def to_latex(self) -> str:
        return tex_text.escape(one_line(self))

    def save(self, path: str | os.PathLike[str]) -> None:
        if Path(path).suffix.lower() == ".tex":
            write_atomically(path, (self.to_latex() + "\n").encode())
        else:
            Table(Document("", [Text(self)]), pd.DataFrame({"text": [str(self)]})).save(path)

    def add_to(self, document: Any) -> None:
        word.checked(document).add_paragraph(one_line(self))
