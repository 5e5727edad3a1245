"""Two nested models side by side, with their likelihood ratio test."""

import pandas as pd

from longcart._common.errors import count
from longcart.fitted.tree import FittedTree
from longcart.inference.comparison import Comparison
from longcart.report import focus, numbers
from longcart.report.document import CellColumn, CellGrid, Document, Text
from longcart.report.wording import Wording


def caveat(record: FittedTree, what: str, remedy: str) -> list[str]:
    """The line, if any, that says whether some p-values allow for the choice of the tree.

    Where they do not, it opens with `what`, such as "These p-values ignore", and ends with `remedy`.
    """
    if not record.root.children:
        return []
    if record.is_selected:
        return [f"{what} that the data chose the tree; {remedy}."]
    if record.settings.refitted:
        return [
            "The tree was fixed before these estimates. They are free of selection if it was grown on "
            "other subjects."
        ]
    return ["The estimates and their tests come from subjects who played no part in choosing the tree."]


def no_chi_square(record: FittedTree) -> str:
    """Say why a tree's likelihood ratio has no χ² distribution."""
    why = "is a sum over correlated responses" if record.parts else "ignores the sites"
    return f"The likelihood {why}, so its ratio has no χ² p-value."


def anova(test: Comparison) -> tuple[Document, pd.DataFrame]:
    """Lay a comparison out as R's anova() does."""
    frame = test.frame()
    record = test.models[1].record
    blocks: list[CellGrid | Text] = []
    for name, model in zip(test.names, test.models, strict=True):
        formulas = "; ".join(part.design.formula for part in model.record.responses)
        subgroups = f", in {len(model.leaves)} subgroups" if len(model.leaves) > 1 else ""
        blocks.append(Text(f"{name}: {formulas}{subgroups}", "code"))
    blocks.append(_grid(test, frame))
    if test.permuted is not None:
        how = "regrowing the tree each time" if record.is_selected else "with the tree held fixed"
        details = f"{count(test.nsim, 'permutation')}, {how}; seed {test.seed}"
        blocks.append(Text(f"Permutation p-value: {test.permuted:.4g} ({details})"))
    if test.of_focus:
        title = f"Wald test of the focus: {focus.in_words(Wording(record))}"
    else:
        title = "Likelihood ratio test (ML)"
    return Document(title, blocks, _notes(test)), frame


def _grid(test: Comparison, frame: pd.DataFrame) -> CellGrid:
    criteria = ("AIC", "BIC", "logLik", "deviance")
    return CellGrid(
        [
            CellColumn("", test.names, numeric=False),
            CellColumn("npar", [str(n) for n in frame["n_params"]]),
            *(CellColumn(head, numbers.column(frame[head.lower()], 1, 1)) for head in criteria),
            CellColumn("Chisq", ["", numbers.fixed(test.statistic, 2)]),
            CellColumn("Df", ["", str(test.df)]),
            CellColumn("Pr(>Chisq)", ["", numbers.exact_pvalue(test.pvalue)]),
        ]
    )


def _notes(test: Comparison) -> list[str]:
    record = test.models[1].record
    notes = []
    if test.fixed_only:
        notes.append("Df counts coefficients only.")
    if not test.has_chi_square:
        note = no_chi_square(record)
        if test.permuted is None and record.root.children:
            note += " Use anova(nsim=999)."
        notes.append(note)
    elif len(test.large.leaves) > 1:
        remedy = "anova(nsim=999)" if test.permuted is None else "the permutation p-value"
        notes += caveat(record, "Pr(>Chisq) ignores", f"{remedy} allows for it")
    if record.design.random and test.models[0].record.design.random_groups != record.design.random_groups:
        notes.append(
            "A variance of zero lies on the boundary, which makes this test of random effects conservative."
        )
    return notes
