"""The tables of a manuscript."""

from collections.abc import Callable
from dataclasses import replace

from longcart.report.table import Table
from longcart.report.tables.baseline import baseline_table
from longcart.report.tables.coefficients import coefficients_table
from longcart.report.tables.shared import Built, Style
from longcart.report.tables.structure import comparison_table, splits_table, subgroups_table, tests_table
from longcart.report.wording import Wording

KINDS: dict[str, Callable[[Wording, Style], Built]] = {
    "coefficients": coefficients_table,
    "subgroups": subgroups_table,
    "splits": splits_table,
    "tests": tests_table,
    "baseline": baseline_table,
    "comparison": comparison_table,
}


def build(kind: str, words: Wording, style: Style, caption: str | None) -> Table:
    """Build the table of one kind, with the user's caption in place of its own if there is one."""
    document, frame = KINDS[kind](words, style)
    return Table(document if caption is None else replace(document, caption=str(caption)), frame)
