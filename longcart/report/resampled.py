"""The bootstrap and cross-validation as DataFrames and summaries."""

import numpy as np
import pandas as pd

from longcart._common.errors import count
from longcart.fitted.tree import FittedTree
from longcart.report import frames, numbers, rules
from longcart.report.document import CellColumn, CellGrid, Document, Text
from longcart.report.table import Table
from longcart.report.tables.shared import leaf_columns
from longcart.report.wording import Wording
from longcart.resampling.bootstrap import Replicate
from longcart.resampling.crossvalidation import CrossValidation

RECURS = 0.75  # The overlap from which a subgroup counts as found again.


def topmost(replicates: list[Replicate], variable: int) -> list[float | None]:
    """The variable's first cutoff in each tree that uses it."""
    first = []
    for tree in replicates:
        found = [cutoff for _, k, cutoff in tree.splits if k == variable]
        if found:
            first.append(found[0])
    return first


def _spread(replicates: list[Replicate], variable: int) -> list[float]:
    """The 2.5, 50 and 97.5 % points of a variable's first cutoffs, or nothing if it has no cutoffs."""
    values = [cutoff for cutoff in topmost(replicates, variable) if cutoff is not None]
    if not values:
        return []
    return np.quantile(values, [0.025, 0.5, 0.975], method="inverted_cdf").tolist()


def variables(record: FittedTree, replicates: list[Replicate]) -> pd.DataFrame:
    """A row for each variable: how often it splits a tree, and the root, and where it is first cut."""
    roots = [tree.splits[0] for tree in replicates if tree.splits]
    at_root = [variable for _, variable, _ in roots]
    rows = []
    for k, variable in enumerate(record.variables):
        frequency = len(topmost(replicates, k)) / len(replicates)
        root_frequency = at_root.count(k) / len(replicates)
        spread = [variable.label(value) for value in _spread(replicates, k)] or [np.nan] * 3
        rows.append([frequency, root_frequency, *spread])
    index = pd.Index([variable.name for variable in record.variables], name="variable")
    columns = ["frequency", "root_frequency", "cutoff_low", "cutoff_median", "cutoff_high"]
    return pd.DataFrame(rows, index, columns)


def commonest_first(frame: pd.DataFrame) -> list[int]:
    """The places of the rows of `variables`, in order of falling frequency."""
    return np.argsort(-frame["frequency"].to_numpy(), kind="stable").tolist()


def cutoffs(record: FittedTree, replicates: list[Replicate]) -> pd.DataFrame:
    """A row for each split of each regrown tree."""
    rows = [
        (number, node, record.variables[k].name, frames.cutoff(record, k, cutoff))
        for number, tree in enumerate(replicates)
        for node, k, cutoff in tree.splits
    ]
    return pd.DataFrame(rows, columns=["replicate", "node", "variable", "cutoff"])


def subgroups(record: FittedTree, replicates: list[Replicate]) -> pd.DataFrame:
    """A row for each leaf: how closely, and how often, the regrown trees find it again."""
    words = Wording(record)
    overlap = np.array([tree.jaccard for tree in replicates])  # (replicates, leaves)
    columns = {
        "rule": [rules.rule(words, leaf, as_code=True) for leaf in record.leaves],
        "jaccard": overlap.mean(axis=0),
        "recurrence": (overlap >= RECURS).mean(axis=0),
    }
    return pd.DataFrame(columns, pd.Index(record.leaves, name="node"))


def stability(words: Wording, replicates: list[Replicate], replace: bool, seed: int) -> Table:
    """Summarise the regrown trees. They are of bootstrap samples if `replace`, and else of subsamples."""
    record = words.record
    frame = variables(record, replicates)
    sizes = [len(tree.splits) + 1 for tree in replicates]
    blocks: list[CellGrid | Text] = [
        Text(f"Subgroups: median {np.median(sizes):g}, from {min(sizes)} to {max(sizes)}"),
        _variable_grid(words, replicates, frame),
        _leaf_grid(words, replicates),
    ]
    notes = [
        f"Overlap is the Jaccard index with each tree's closest subgroup. A subgroup recurs at {RECURS} or "
        "more."
    ]
    advice = []
    if replace:
        notes.append(
            "Repeated subjects inflate the tests, so even a variable with no effect is often selected, above "
            "all if it has many levels."
        )
        advice.append("stability(replace=False) avoids that.")
    samples = count(len(replicates), "bootstrap sample" if replace else "subsample")
    if record.site:
        samples += f" of whole {words.site} groups"
    return Table(Document(f"Stability over {samples} (seed {seed})", blocks, notes, advice), frame)


def _variable_grid(words: Wording, replicates: list[Replicate], frame: pd.DataFrame) -> CellGrid:
    def cutoff(k: int) -> str:
        spread = [words.value(k, value) for value in _spread(replicates, k)]
        if not spread:
            return ""
        low, middle, high = spread
        return f"{middle} ({low} to {high})"

    order = commonest_first(frame)
    ordered = frame.iloc[order]
    return CellGrid(
        [
            CellColumn("Variable", [words.variable(k) for k in order], numeric=False),
            CellColumn("In the tree", [numbers.percent(share) for share in ordered["frequency"]]),
            CellColumn("At the root", [numbers.percent(share) for share in ordered["root_frequency"]]),
            CellColumn("First cutoff: median (95% range)", [cutoff(k) for k in order], numeric=False),
        ]
    )


def _leaf_grid(words: Wording, replicates: list[Replicate]) -> CellGrid:
    frame = subgroups(words.record, replicates)
    return CellGrid(
        [
            *leaf_columns(words),
            CellColumn("Mean overlap", [numbers.fixed(value, 2) for value in frame["jaccard"]]),
            CellColumn("Recurs", [numbers.percent(share) for share in frame["recurrence"]]),
        ]
    )


def held_out(record: FittedTree) -> str:
    """The name of the measure by which cross-validation judges a tree."""
    if record.selection.focus:
        return "Held-out log-likelihood ratio of the focus"
    return "Held-out log-likelihood"


def cross_validation(record: FittedTree, found: CrossValidation) -> Table:
    """Summarise a cross-validation, with a row for each size of tree."""
    pruning = record.selection.pruning
    chosen = np.arange(len(found.gammas)) == found.chosen
    frame = pd.DataFrame(
        {
            "gamma": found.gammas,
            "n_leaves": found.n_leaves,
            "loglik": found.loglik,
            "std_error": found.std_error,
            "chosen": chosen,
        }
    )
    columns = [
        CellColumn("Subgroups", [str(n) for n in found.n_leaves]),
        CellColumn("γ", [numbers.fixed(gamma, 2) for gamma in found.gammas]),
        CellColumn(held_out(record), [numbers.fixed(value, 2) for value in found.loglik]),
        CellColumn("SE", [numbers.fixed(value, 2) for value in found.std_error]),
        CellColumn("", ["chosen" if flag else "" for flag in chosen], numeric=False),
    ]
    rule = "the best tree" if pruning.rule == "best" else "the smallest tree within one SE of the best"
    notes = [
        "γ is the cost of a split in pruning. The SE is that of the difference from the best tree. The rule "
        f"takes {rule}."
    ]
    if found.n_grown > found.n_leaves[0]:
        notes.append(f"The tree had {found.n_grown} subgroups, but some splits gain nothing even at γ = 0.")
    if record.design.grouping.site and not record.selection.focus:
        notes.append("The held-out subjects are scored one by one, with no intercepts for their sites.")
    title = f"{pruning.folds}-fold cross-validation (seed {pruning.seed})"
    return Table(Document(title, [CellGrid(columns)], notes), frame)
