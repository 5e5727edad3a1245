"""What the tables of a manuscript have in common."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from longcart.fitted.tree import FittedTree
from longcart.report import numbers
from longcart.report.document import Document
from longcart.report.wording import Wording

SIDE_BY_SIDE = 6  # With more subgroups than this, each gets a row and not a column.
Built = tuple[Document, pd.DataFrame]


@dataclass(frozen=True)
class Style:
    """The options of `TreeResult.table`."""

    digits: int
    level: float
    stars: bool
    spread: str
    columns: Any = None
    data: Any = None
    median: bool = False
    one_row: bool = False
    smd: bool = False

    def p(self, value: float) -> str:
        return numbers.pvalue(value, self.digits) + self.mark(value)

    def mark(self, value: float) -> str:
        return numbers.stars(value) if self.stars else ""

    @property
    def key(self) -> list[str]:
        return ["* p < 0.05, ** p < 0.01, *** p < 0.001."] * self.stars


def cohort_and_leaves(words: Wording) -> tuple[list[int], list[str]]:
    """The whole cohort and the subgroups, with their headings."""
    nodes = list(dict.fromkeys([1, *words.record.leaves]))
    return nodes, ["All", *(words.node(node) for node in nodes[1:])]


def everyone(record: FittedTree) -> str:
    return (
        "the whole cohort"
        if record.selection.honest is None or record.settings.refitted
        else "all held-out subjects"
    )


def rule_notes(words: Wording, nodes: list[int] | None = None) -> list[str]:
    return [f"{words.node(node)}: {words.rule(node)}." for node in nodes or words.record.leaves if node > 1]


def inference_note(record: FittedTree) -> str:
    """Say how the errors and tests were worked out."""
    return record.family.note(record.inference)
