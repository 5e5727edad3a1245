"""A tree as an indented list of its nodes."""

from longcart._common.errors import count
from longcart.fitted.tree import FittedTree
from longcart.report import equations, frames, numbers, rules
from longcart.report.document import CellColumn, CellGrid, Document
from longcart.report.formats.plain import printable
from longcart.report.summaries.sample import size_of
from longcart.report.table import Table, one_line
from longcart.report.wording import Wording
from longcart.tree.node import Node

MOST_LEVELS = 8


def outline_text(record: FittedTree) -> str:
    """The outline of a tree as plain text."""
    words = Wording(record)
    lines = [_headline(record), ""]
    for node in record.root.walk():
        indent = "|   " * node.depth
        line = f"{indent}{_name(words, node)} (n = {record.source.likelihood(node.id).n_subjects:,})"
        details = _details(words, node)
        if len(details) == 1:
            lines.append(f"{line}: {details[0]}")
        else:
            lines.append(line)
            lines += [f"{indent}    {detail}" for detail in details]
    return "\n".join(printable(one_line(line)) for line in lines)


def outline(record: FittedTree) -> Table:
    """The outline of a tree as a table."""
    words = Wording(record)
    nodes = list(record.root.walk())
    sizes = [record.source.likelihood(node.id).n_subjects for node in nodes]
    last_header = "Effect (95% CI)" if record.selection.focus else "Fitted mean"
    columns = [
        CellColumn("Node", [_name(words, node) for node in nodes], numeric=False),
        CellColumn("Subjects", [numbers.whole(size) for size in sizes]),
        CellColumn(last_header, ["; ".join(_details(words, node)) for node in nodes], numeric=False),
    ]
    grid = CellGrid(columns, indents=[node.depth for node in nodes])
    return Table(Document(_headline(record), [grid]), frames.nodes(record))


def _headline(record: FittedTree) -> str:
    formulas = "; ".join(part.design.formula for part in record.responses)
    subgroups = count(len(record.leaves), "subgroup")
    return f"LongCART tree for {formulas}: {subgroups}, {size_of(record, record.likelihood)}"


def _name(words: Wording, node: Node) -> str:
    return f"[{node.id}] {rules.condition(words, node.id, MOST_LEVELS)}"


def _details(words: Wording, node: Node) -> list[str]:
    return [] if node.children else equations.leaf_lines(words, node.id)
