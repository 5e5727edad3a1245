"""Two nested models side by side, with their likelihood ratio test."""

import pandas as pd

from longcart._common.errors import count
from longcart.fitted.tree import FittedTree
from longcart.inference.comparison import Comparison
from longcart.report import numbers
from longcart.report.document import CellColumn, CellGrid, Document, Text


def caveat(record: FittedTree, what: str, remedy: str) -> list[str]:
    """The line that says whether some p-values allow for the choice of the tree."""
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
    why = "is a sum over correlated responses" if record.parts else "ignores the sites"
    return f"The likelihood {why}, so its ratio has no χ² p-value."


def anova(test: Comparison) -> tuple[Document, pd.DataFrame]:
    """The layout of R's anova()."""
    frame, record = test.frame(), test.models[1].record
    columns = [
        CellColumn("", test.names, numeric=False),
        CellColumn("npar", [str(n) for n in frame["n_params"]]),
        *(
            CellColumn(head, numbers.column(frame[head.lower()], 1, 1))
            for head in ("AIC", "BIC", "logLik", "deviance")
        ),
        CellColumn("Chisq", ["", numbers.fixed(test.statistic, 2)]),
        CellColumn("Df", ["", str(test.df)]),
        CellColumn("Pr(>Chisq)", ["", numbers.exact_pvalue(test.pvalue)]),
    ]
    blocks: list[CellGrid | Text] = [
        Text(
            f"{name}: {'; '.join(part.design.formula for part in model.record.responses)}"
            + f", in {len(model.leaves)} subgroups" * (len(model.leaves) > 1),
            "code",
        )
        for name, model in zip(test.names, test.models, strict=True)
    ]
    blocks.append(CellGrid(columns))
    if test.permuted is not None:
        how = "regrowing the tree each time" if record.is_selected else "with the tree held fixed"
        blocks.append(
            Text(
                f"Permutation p-value: {test.permuted:.4g} ({count(test.nsim, 'permutation')}, {how}; seed "
                f"{test.seed})"
            )
        )
    title = (
        f"Wald test of the focus, {record.selection.focus}" if test.of_focus else "Likelihood ratio test (ML)"
    )
    return Document(title, blocks, _notes(test)), frame


def _notes(test: Comparison) -> list[str]:
    record, notes = test.models[1].record, ["Df counts coefficients only."] * test.fixed_only
    if not test.has_chi_square:
        notes.append(
            no_chi_square(record)
            + " Use anova(nsim=999)." * (test.permuted is None and bool(record.root.children))
        )
    elif len(test.large.leaves) > 1:
        remedy = (
            "anova(nsim=999) allows for it"
            if test.permuted is None
            else "the permutation p-value allows for it"
        )
        notes += caveat(record, "Pr(>Chisq) ignores", remedy)
    if test.models[0].record.design.random_groups != record.design.random_groups:
        notes.append(
            "A variance of zero lies on the boundary, which makes this test of random effects conservative."
        )
    return notes
