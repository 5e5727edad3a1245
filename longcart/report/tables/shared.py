"""What the tables of a manuscript have in common."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from longcart.fitted.tree import FittedTree
from longcart.report import numbers, rules
from longcart.report.document import CellColumn, Document
from longcart.report.phrases import listed
from longcart.report.tables.groups import is_held_out
from longcart.report.wording import Wording

SIDE_BY_SIDE = 6  # With more subgroups than this, each gets a row and not a column.
Built = tuple[Document, pd.DataFrame]  # A table as it is printed, and its unrounded numbers.


@dataclass(frozen=True)
class Style:
    """The options of `TreeResult.table`."""

    digits: int
    level: float
    stars: bool
    spread: str
    columns: str | Sequence[str] | None = None
    data: Any = None
    median: bool = False
    one_row: bool = False
    smd: bool = False
    by: str | None = None
    node: int | None = None  # That of a single model. A whole tree has none.

    def p(self, value: float) -> str:
        """Print a p-value, with its stars if they are asked for."""
        return numbers.pvalue(value, self.digits) + self.mark(value)

    def mark(self, value: float) -> str:
        """The stars of a p-value, if they are asked for."""
        return numbers.stars(value) if self.stars else ""

    @property
    def key(self) -> list[str]:
        """The note that explains the stars, if they are asked for."""
        return ["* p < 0.05, ** p < 0.01, *** p < 0.001."] if self.stars else []


def cohort_and_leaves(words: Wording) -> tuple[list[int], list[str]]:
    """The whole cohort and the subgroups, with their headings."""
    nodes = list(dict.fromkeys([1, *words.record.leaves]))
    return nodes, ["All", *(words.node(node) for node in nodes[1:])]


def everyone(record: FittedTree) -> str:
    """What a caption calls the subjects of the column "All"."""
    return "all held-out subjects" if is_held_out(record) else "the whole cohort"


def leaf_columns(words: Wording) -> list[CellColumn]:
    """The columns "Subgroup" and "Rule" of a table with a row for each leaf."""
    leaves = words.record.leaves
    return [
        CellColumn("Subgroup", [words.node(leaf) for leaf in leaves], numeric=False),
        CellColumn("Rule", [rules.rule(words, leaf) for leaf in leaves], numeric=False),
    ]


def rule_notes(words: Wording, nodes: list[int] | None = None) -> list[str]:
    """A note that defines each of some nodes, which by default are the leaves."""
    if nodes is None:
        nodes = words.record.leaves
    return [f"{rules.named(words.node(node), rules.rule(words, node))}." for node in nodes if node > 1]


def convergence_note(words: Wording, nodes: list[int]) -> str:
    """Name those of some nodes whose fit did not converge, if there are any."""
    failed = [node for node in nodes if not words.record.source.estimates(node).converged]
    if not failed:
        return ""
    names = listed(["all subjects" if node == 1 else words.node(node) for node in failed])
    of = f" of {words.response}" if words.record.selection.several else ""
    return f"The model{of} for {names} did not converge, so its estimates are unreliable."


def borrowing_note(words: Wording, nodes: list[int]) -> str:
    """Name those of some nodes that keep their parent's covariance, if there are any."""
    errors = {node: words.record.source.estimates(node).errors for node in nodes}
    names = [words.node(node) for node, own in errors.items() if own is not None and own.borrowed]
    if not names:
        return ""
    of = f" of {words.response}" if words.record.selection.several else ""
    return (
        f"{listed(names)} had too few subjects, or too little variation at some visit, to estimate the "
        f"covariance{of}, and kept that of the larger group from which the split was made, rescaled."
    )


def paragraph(sentences: list[str]) -> str:
    """Join sentences, leaving out those that are empty or have been said."""
    return " ".join(sentence for sentence in dict.fromkeys(sentences) if sentence)


def inference_note(words: Wording, statistic: str | None = None) -> str:
    """Say how the errors and tests were worked out. `statistic` is as in `Family.note`."""
    return words.record.family.note(replace(words.record.inference, site=words.site), statistic)
