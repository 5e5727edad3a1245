"""The coefficients of a single model."""

import pandas as pd

from longcart.fitted import findings
from longcart.report import frames, model_text
from longcart.report.document import CellColumn, CellGrid, Document
from longcart.report.tables.coefficients import (
    ratio_note,
    term_cells,
    variances_and_sizes,
    variances_and_sizes_frame,
)
from longcart.report.tables.groups import coverage, is_held_out
from longcart.report.tables.shared import Built, Style, borrowing_note, inference_note, paragraph, rule_notes
from longcart.report.wording import Wording


def model_table(words: Wording, style: Style) -> Built:
    """Tabulate one model, with a row for each coefficient and then its variances and sizes."""
    record, node = words.record, style.node or 1
    fixed = frames.with_ratios(record, frames.tidy(record, [node], style.level, shared=True))
    effects = ["fixed"] * len(words.terms) + ["shared"] * len(words.shared_terms)
    fixed = fixed.assign(term=words.terms + words.shared_terms, effect=effects)
    terms = [term_cells(name, fixed.iloc[[k]], style) for k, name in enumerate(words.readable_terms)]
    others = variances_and_sizes(words, [node], style)

    lines = [term.estimates for term in terms] + others
    blanks = [""] * len(others)
    columns = [
        CellColumn("", [line.header for line in lines], numeric=False),
        CellColumn("Estimate", [line.cells[0] for line in lines]),
        CellColumn(terms[0].spreads.header, [term.spreads.cells[0] for term in terms] + blanks, glued=True),
        CellColumn("p", [term.pvalues.cells[0] for term in terms] + blanks, glued=True),
    ]
    caption = f"Mixed model for {words.response}"
    if node > 1:
        caption += f", in {words.node(node)}"
    notes = [*rule_notes(words, [node]), paragraph(_remarks(words, node)), *style.key]
    frame = pd.concat([fixed, variances_and_sizes_frame(words, [node])], ignore_index=True)
    return Document(caption, [CellGrid(columns)], notes), frame.drop(columns="node")


def _remarks(words: Wording, node: int) -> list[str]:
    record = words.record
    found = record.source.estimates(node)
    sentences = [*model_text.transforms(words), *model_text.offsets(words)]
    sentences += [ratio_note(words), inference_note(words)]
    if found.lacks_errors:
        sentences.append(findings.no_error(words.site))
    if found.singular:
        sentences.append("The fit is singular.")
    if record.family.at_limit(found):
        sentences.append(f"{record.family.at_limit(found)}.")
    sentences.append(borrowing_note(words, [node]))
    if not found.converged:
        sentences.append("The fit did not converge.")
    if is_held_out(record):
        sentences.append(coverage(words, node))
    if node == 1:
        return sentences
    if record.design.shared:
        shared = words.readable_terms[len(words.terms) :]
        sentences.append(f"Shared by all subgroups: {', '.join(shared)}.")
    if record.is_biased_by_selection:
        sentences.append("The intervals and p-values ignore that the data chose the subgroup.")
    elif record.settings.refitted:
        sentences.append("The estimates are free of selection if the tree was grown on other subjects.")
    return sentences
