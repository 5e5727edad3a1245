"""The bootstrap and cross-validation as DataFrames and summaries."""

import numpy as np
import pandas as pd

from longcart._common.errors import count
from longcart.fitted.tree import FittedTree
from longcart.report import frames, numbers
from longcart.report.document import CellColumn, CellGrid, Document, Text
from longcart.report.table import Table
from longcart.report.wording import Wording
from longcart.resampling.bootstrap import Replicate
from longcart.resampling.crossvalidation import CrossValidation

RECURS = 0.75  # The overlap from which a subgroup counts as found again.


def topmost(replicates: list[Replicate], variable: int) -> list[float | None]:
    """The variable's first cutoff in each tree that uses it."""
    found = ([cutoff for _, k, cutoff in tree.splits if k == variable] for tree in replicates)
    return [cutoffs[0] for cutoffs in found if cutoffs]


def spread(replicates: list[Replicate], variable: int) -> list[float | None]:
    """Those cutoffs at 2.5, 50 and 97.5 %."""
    values = [cutoff for cutoff in topmost(replicates, variable) if cutoff is not None]
    return np.quantile(values, [0.025, 0.5, 0.975], method="inverted_cdf").tolist() if values else [None] * 3


def variables(record: FittedTree, replicates: list[Replicate]) -> pd.DataFrame:
    rows = [
        [
            len(topmost(replicates, k)) / len(replicates),
            np.mean([bool(tree.splits) and tree.splits[0][1] == k for tree in replicates]),
            *(np.nan if value is None else variable.label(value) for value in spread(replicates, k)),
        ]
        for k, variable in enumerate(record.variables)
    ]
    index = pd.Index([variable.name for variable in record.variables], name="variable")
    return pd.DataFrame(
        rows, index, ["frequency", "root_frequency", "cutoff_low", "cutoff_median", "cutoff_high"]
    )


def cutoffs(record: FittedTree, replicates: list[Replicate]) -> pd.DataFrame:
    rows = [
        (number, node, record.variables[k].name, frames.cutoff(record, k, cutoff))
        for number, tree in enumerate(replicates)
        for node, k, cutoff in tree.splits
    ]
    return pd.DataFrame(rows, columns=["replicate", "node", "variable", "cutoff"])


def subgroups(record: FittedTree, replicates: list[Replicate]) -> pd.DataFrame:
    overlap, words = np.array([tree.jaccard for tree in replicates]), Wording(record, at_most="<=")
    columns = {
        "rule": [words.rule(leaf) for leaf in record.leaves],
        "jaccard": overlap.mean(axis=0),
        "recurrence": (overlap >= RECURS).mean(axis=0),
    }
    return pd.DataFrame(columns, pd.Index(record.leaves, name="node"))


def stability(words: Wording, replicates: list[Replicate], replace: bool, seed: int) -> Table:
    record = words.record
    frame, leaves = variables(record, replicates), subgroups(record, replicates)
    order = np.argsort(-frame["frequency"].to_numpy(), kind="stable").tolist()

    def cutoff(k: int) -> str:
        low, middle, high = (
            None if value is None else words.value(k, value) for value in spread(replicates, k)
        )
        return "" if middle is None else f"{middle} ({low} to {high})"

    by_variable = [
        CellColumn("Variable", [words.variable(k) for k in order], numeric=False),
        CellColumn("In the tree", [numbers.percent(share) for share in frame["frequency"].iloc[order]]),
        CellColumn("At the root", [numbers.percent(share) for share in frame["root_frequency"].iloc[order]]),
        CellColumn("First cutoff: median (95% range)", [cutoff(k) for k in order], numeric=False),
    ]
    by_leaf = [
        CellColumn("Node", [words.node(leaf).removeprefix("Node ") for leaf in record.leaves], numeric=False),
        CellColumn("Rule", [words.rule(leaf) for leaf in record.leaves], numeric=False),
        CellColumn("Mean overlap", [numbers.fixed(value, 2) for value in leaves["jaccard"]]),
        CellColumn("Recurs", [numbers.percent(share) for share in leaves["recurrence"]]),
    ]
    sizes = [len(tree.splits) + 1 for tree in replicates]
    blocks: list[CellGrid | Text] = [
        Text(f"Leaves: median {np.median(sizes):g}, from {min(sizes)} to {max(sizes)}"),
        CellGrid(by_variable),
        CellGrid(by_leaf),
    ]
    notes = [
        f"Overlap is the Jaccard index with each tree's closest leaf. A subgroup recurs at {RECURS} or more."
    ]
    notes += [
        "Repeated subjects inflate the tests, so even a variable with no effect is often selected, above "
        "all if it has many levels. stability(replace=False) avoids that."
    ] * replace
    samples = count(
        len(replicates), "bootstrap sample" if replace else "subsample"
    ) + f" of whole {record.site} groups" * bool(record.site)
    return Table(Document(f"Stability over {samples} (seed {seed})", blocks, notes), frame)


def held_out(record: FittedTree) -> str:
    return "Held-out log-likelihood" + " ratio of the focus" * bool(record.selection.focus)


def cross_validation(record: FittedTree, found: CrossValidation) -> Table:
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
        CellColumn("Leaves", [str(n) for n in found.n_leaves]),
        CellColumn("γ", [numbers.fixed(gamma, 2) for gamma in found.gammas]),
        CellColumn(held_out(record), [numbers.fixed(value, 2) for value in found.loglik]),
        CellColumn("SE", [numbers.fixed(value, 2) for value in found.std_error]),
        CellColumn("", ["chosen" * bool(flag) for flag in chosen], numeric=False),
    ]
    rule = "the best tree" if pruning.rule == "best" else "the smallest tree within one SE of the best"
    notes = [f"The SE is that of the difference from the best tree. The rule takes {rule}."]
    if record.joint and not record.selection.focus:
        notes.append(
            "Here γ is for the splits' gains during growth, with the shared terms held fixed and no "
            "intercepts for sites. It is not on the scale of prune()."
        )
    return Table(
        Document(f"{pruning.folds}-fold cross-validation (seed {pruning.seed})", [CellGrid(columns)], notes),
        frame,
    )
