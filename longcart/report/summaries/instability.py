"""The summary of one node's instability tests."""

from itertools import compress

import pandas as pd

from longcart.fitted.tree import FittedTree
from longcart.report import focus, frames, numbers, rules
from longcart.report.document import CellColumn, CellGrid, Document, Text
from longcart.report.table import Table
from longcart.report.tables.structure import statistic_columns, testing_note
from longcart.report.wording import Wording


def tests(record: FittedTree, node: int, brief: bool = False) -> Table:
    """Summarise a node's tests. A `brief` summary leaves out their components by coefficient."""
    title = "Instability tests"
    if node > 1:
        title += f" in node {node}: {rules.rule(Wording(record), node)}"

    tested = f"{focus.in_words(Wording(record))} is" if record.selection.focus else "the coefficients are"
    blocks: list[CellGrid | Text] = [
        Text(f"Null hypothesis: {tested} the same at every value of the variable.")
    ]
    frame = frames.tests(record, node)
    if len(frame):
        blocks.append(CellGrid(statistic_columns(frame.reset_index(), 3, numbers.exact_pvalue)))
    components = frames.components(record, node)
    if len(components) and "response" in components:
        blocks.append(Text("Each response on its own", "heading"))
        blocks.append(_component_grid(components, by="response"))
    elif len(components) and not brief:
        blocks.append(Text("Continuous variables, by coefficient", "heading"))
        blocks.append(_component_grid(components, by="term"))

    notes = [testing_note(Wording(record))]
    skipped = frames.skipped(record, node)
    for why in dict.fromkeys(skipped):
        notes.append(f"Not tested ({why}): {', '.join(skipped.index[skipped == why])}.")
    found = record.nodes[node].tests
    if found is not None and found.pooled.any():
        names = [variable.name for variable in compress(record.variables, found.pooled)]
        notes.append(f"Levels with few subjects were pooled for the test of: {', '.join(names)}.")
    return Table(Document(title, blocks, notes), frame)


def _component_grid(components: pd.DataFrame, by: str) -> CellGrid:
    return CellGrid(
        [
            CellColumn("Variable", list(components["variable"]), numeric=False),
            CellColumn(by.capitalize(), list(components[by]), numeric=False),
            CellColumn("Statistic", numbers.column(components["statistic"], 3, 1)),
            CellColumn("p", [numbers.exact_pvalue(p) for p in components["pvalue"]]),
            CellColumn("Adjusted p", [numbers.exact_pvalue(p) for p in components["pvalue_adj"]]),
        ]
    )
