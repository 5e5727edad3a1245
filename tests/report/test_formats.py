"""Users' text stays text, and numbers stay as formatted, in every format."""

import csv
import html
import io
import re
import sys
from pathlib import Path

import docx
import pandas as pd
import pytest
from markdown_it import MarkdownIt

from longcart import LongCARTError
from longcart.report import tables
from longcart.report.document import CellColumn, CellGrid, Document
from longcart.report.table import Table
from tests.cohorts import clinic, grow

LEVELS = ["<b>", "a|b", "=SUM(A1)", "$5 & up"]
DATA = clinic().rename(columns={"age": "cd4_%", "sex": "*größe*"})
DATA["site"] = DATA["site"].map(dict(zip(["east", "north", "south", "west"], LEVELS, strict=True)))
FIT = grow(DATA, patvars=["cd4_%", "*größe*", "site"])
TABLE = FIT.table("baseline", caption="<script>50% of $x$</script>")
TEXTS = {"cd4_%, mean (SD)", "*größe*, n (%)", *LEVELS}
EVERYTHING = [*map(FIT.table, tables.KINDS), FIT.summary(), FIT.anova(), FIT.tests().summary()]


def html_cells(source):
    found = re.findall(r"<td[^>]*>(.*?)</td>", source)
    return {html.unescape(re.sub(r"<[^>]*>", "", cell)).strip() for cell in found}


def test_html():
    assert html_cells(TABLE.to_html()) >= TEXTS
    tags = {tag for x in (*EVERYTHING, TABLE, FIT) for tag in re.findall(r"<(\w+)", x._repr_html_())}
    assert tags == {"div", "table", "thead", "tbody", "tr", "th", "td", "span"}


def test_markdown():
    render = MarkdownIt().enable("table").render
    assert html_cells(render(TABLE.to_markdown())) >= TEXTS
    tags = {tag for x in (*EVERYTHING, TABLE) for tag in re.findall(r"<(\w+)", render(x.to_markdown()))}
    assert tags == {"p", "strong", "table", "thead", "tbody", "tr", "th", "td"}


def test_latex():
    source = TABLE.to_latex(label="tab:one")
    for escaped in (
        r"cd4\_\%",
        r"gr\"{o}\ss{}e",
        "$<$b$>$",
        "a$|$b",
        r"\$5 \& up",
        r"50\% of \$x\$",
        r"\label{tab:one}",
        r"\toprule",
    ):
        assert escaped in source
    for table in EVERYTHING:
        body = re.sub(r"\\[%&$_{}]|^%.*|%$", "", table.to_latex(), flags=re.MULTILINE)
        assert not re.search(r"[%_≤γχ−]", body)
        assert body.count("{") == body.count("}")
        assert body.count("$") % 2 == 0
    with pytest.raises(LongCARTError, match="LaTeX key"):
        TABLE.to_latex(label=r"}\input{x")


def test_word():
    TABLE.save("table.docx")
    file = docx.Document("table.docx")
    assert {cell.text for table in file.tables for row in table.rows for cell in row.cells} >= TEXTS
    assert file.paragraphs[0].text == "<script>50% of $x$</script>"


def test_word_without_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(LongCARTError, match="pip install python-docx"):
        TABLE.save("table.docx")


def test_csv_holds_unrounded_numbers_and_no_formula():
    TABLE.save("table.csv")
    cells = {
        cell for row in csv.reader(Path("table.csv").read_text("utf-8-sig").splitlines()) for cell in row
    }
    assert {"'=SUM(A1)", "<b>", "*größe*"} <= cells
    assert not [cell for cell in cells if cell.startswith("=")]
    FIT.table().save("table.csv")
    pd.testing.assert_series_equal(
        pd.read_csv("table.csv")["estimate"], FIT.table().to_frame()["estimate"], rtol=1e-13
    )


def test_formatted_numbers_are_not_read_again():
    columns = [CellColumn("level", ["007", "1e5"], numeric=False), CellColumn("value", ["1.20", "10.00"])]
    table = Table(Document("", [CellGrid(columns)]), pd.DataFrame())
    assert table.to_text().splitlines() == ["level  value", "-----  -----", "007     1.20", "1e5    10.00"]
    for text in (table.to_markdown(), table.to_html(), table.to_latex()):
        assert all(cell in text for column in columns for cell in column.cells)


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437"])
def test_printing_where_the_console_is_not_utf8(monkeypatch, encoding):
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    for table in EVERYTHING:
        print(table, table.to_markdown(), table.to_html(), table.to_latex())
    print(FIT, FIT.model(4), FIT.cv_prune(2, seed=1).cv)
    assert f"cd4_% {'≤' if encoding == 'cp437' else '<='} 50" in console.buffer.getvalue().decode(encoding)
    FIT.table("subgroups").save("table.txt")
    assert "*größe* = f and cd4_% ≤ 50" in Path("table.txt").read_text("utf-8")


@pytest.mark.parametrize(
    ("path", "message"), [("table.xlsx", "End its name with"), ("no/table.md", "folder that exists")]
)
def test_bad_paths(path, message):
    with pytest.raises(LongCARTError, match=message):
        TABLE.save(path)


def test_latex_needs_no_font_beyond_the_standard_ones():
    assert FIT.table(caption="Dąbrowa, Việt, Αθήνα, CD4⁺").to_latex().isascii()


def test_tables_and_the_methods_go_into_one_word_file():
    file = docx.Document()
    FIT.methods().add_to(file)
    FIT.slopes().add_to(file)
    assert file.paragraphs[0].text == FIT.methods()
    assert "\u00a0(" in file.tables[0].rows[1].cells[1].text
