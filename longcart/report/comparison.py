"""Two nested models side by side, with their likelihood ratio test."""

import pandas as pd

from longcart._common.errors import count
from longcart.fitted.tree import FittedTree
from longcart.inference.comparison import Comparison
from longcart.report import focus, model_text, numbers
from longcart.report.document import CellColumn, CellGrid, Document, Remarks
from longcart.report.labels import LabelsLike
from longcart.report.phrases import listed
from longcart.report.wording import Wording

HONEST = "To allow for the choice of the tree, grow it with honest=0.5."
ONE_STEP = (
    "A split's Wald χ² comes from the scores of the model before the split, and so differs from a test that "
    "compares the subgroups' own fits."
)


def caveat(record: FittedTree, what: str, remedy: str = "") -> list[str]:
    """The line, if any, that says whether some p-values allow for the choice of the tree.

    Where they do not, it opens with `what`, such as "These p-values ignore". Only a summary, which is for the
    analyst, may end it with a `remedy`. A table has `advice_on_selection`.
    """
    if not record.root.children:
        return []
    if record.is_biased_by_selection:
        ending = f"; {remedy}" if remedy else ""
        return [f"{what} that the data chose the tree{ending}."]
    if record.settings.refitted:
        return [
            "The tree was fixed before these estimates. They are free of selection if it was grown on "
            "other subjects."
        ]
    return ["The estimates and their tests come from subjects who played no part in choosing the tree."]


def advice_on_selection(record: FittedTree, remedy: str = HONEST) -> list[str]:
    """Tell the analyst how to allow for the choice of the tree, if the estimates do not."""
    return [remedy] if record.root.children and record.is_selected else []


def of_all_responses(record: FittedTree) -> list[str]:
    """Say so if the focus's statistic in one response's tree is that of several."""
    if not record.is_one_of_several:
        return []
    return [
        f"The test is of {listed(list(record.selection.several))} together, and not of this response alone."
    ]


def how_to_permute(record: FittedTree) -> str:
    if record.settings.with_growers:
        return "For a p-value from permutations, grow the tree again and use anova(nsim=999) on that."
    whose = " on the tree of all the responses" if record.is_one_of_several else ""
    return f"For a p-value from permutations, use anova(nsim=999){whose}."


def no_chi_square(record: FittedTree) -> str:
    """Say why a tree's likelihood ratio has no χ² distribution."""
    why = "is a sum over correlated responses" if record.parts else "ignores the sites"
    return f"The likelihood {why}, so its ratio has no χ² p-value."


def anova(test: Comparison, labels: LabelsLike = None) -> tuple[Document, pd.DataFrame]:
    """Lay a comparison out with a row for each model. Their formulas are shown on screen only."""
    frame = test.frame()
    record = test.models[1].record
    descriptions, models, formulas = [], [], []
    for name, model in zip(test.names, test.models, strict=True):
        text = ". Also, ".join(map(_in_words, Wording(model.record, labels).responses))
        where = f"in each of {len(model.leaves)} subgroups, " if len(model.leaves) > 1 else ""
        descriptions.append(f"{name}: {where}{'the same model' if text in models else text}.")
        models.append(text)
        formulas.append("; ".join(part.design.formula for part in model.record.responses))
    remarks = _remarks(test)
    if formulas[0] != formulas[1]:
        remarks.advice[:0] = [f"{name}: {text}" for name, text in zip(test.names, formulas, strict=True)]
    if test.of_focus:
        title = f"Wald test of differences in {focus.in_words(Wording(record, labels))}"
    else:
        title = "Likelihood ratio test (ML)"
    return Document(title, [_grid(test, frame)], [*descriptions, *remarks.notes], remarks.advice), frame


def _in_words(words: Wording) -> str:
    """Describe one response's model fully enough to tell it from a nested one."""
    design = words.record.design
    clauses = [model_text.kind_and_effects(words)]
    shared = model_text.terms_in_prose(words, design.shared)
    if shared:
        clauses.append(f"All subgroups shared the effects of {listed(shared)}")
    clauses += [sentence.removesuffix(".") for sentence in model_text.details(words)]
    return ". ".join(clauses)


def _grid(test: Comparison, frame: pd.DataFrame) -> CellGrid:
    criteria = {"aic": "AIC", "bic": "BIC", "loglik": "Log-likelihood", "deviance": "Deviance"}
    return CellGrid(
        [
            CellColumn("", test.names, numeric=False),
            CellColumn("Parameters", [str(n) for n in frame["n_params"]]),
            *(CellColumn(head, numbers.column(frame[key], 1, 1)) for key, head in criteria.items()),
            CellColumn("χ²", ["", numbers.fixed(test.statistic, 2)]),
            CellColumn("df", ["", str(test.df)]),
            CellColumn("p", ["", numbers.pvalue(test.pvalue)]),
        ]
    )


def _remarks(test: Comparison) -> Remarks:
    record = test.models[1].record
    remarks = Remarks()
    if test.permuted is not None:
        how = "regrowing the tree each time" if record.is_selected else "with the tree held fixed"
        details = f"{count(test.nsim, 'permutation')}, {how}; seed {test.seed}"
        remarks.notes.append(f"Permutation p-value: {test.permuted:.4g} ({details}).")
    if test.of_focus:
        remarks.notes += [ONE_STEP, *of_all_responses(record)]
    if test.fixed_only:
        remarks.notes.append("The degrees of freedom count coefficients only.")
    is_against_root = test.models[0].record is record and len(test.models[0].leaves) == 1
    if not test.has_chi_square:
        remarks.notes.append(no_chi_square(record))
        if test.permuted is None and record.root.children and is_against_root:
            remarks.advice.append(how_to_permute(record))
    elif len(test.large.leaves) > 1 and test.permuted is None:
        remarks.notes += caveat(record, "The χ² p-value ignores")
        remarks.advice += advice_on_selection(record, how_to_permute(record) if is_against_root else HONEST)
    elif len(test.large.leaves) > 1:
        remarks.notes += caveat(record, "Unlike the permutation p-value, the χ² p-value ignores")
    if record.design.random and test.models[0].record.design.random_groups != record.design.random_groups:
        if test.lacks_df:
            remarks.notes.append("The models differ only in their variances, so there is no such test.")
        elif test.fixed_only:
            remarks.notes.append("The models differ in their variances too, so this p-value is too small.")
        else:
            remarks.notes.append(
                "A variance of zero lies on the boundary, which makes this test of random effects "
                "conservative."
            )
    return remarks
