"""The tree's shape: its subgroups, splits and tests, and what it gains on the root."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from longcart.fitted.tree import FittedTree
from longcart.inference.comparison import Comparison
from longcart.report import frames, numbers
from longcart.report.comparison import caveat, no_chi_square
from longcart.report.document import CellColumn, CellGrid, Document
from longcart.report.tables.shared import Built, Style
from longcart.report.wording import Wording

MOST_TERMS = 6  # A longer equation is left to the table of coefficients.
ADJUSTMENTS = {
    "hochberg": "Hochberg",
    "holm": "Holm",
    "bonferroni": "Bonferroni",
    "sidak": "Šidák",
    "none": "no",
}


def testing_note(record: FittedTree) -> str:
    control = record.selection.control
    draws = "permutations" if control.test == "classic" else "sign flips"
    simulated = f", p-values from {control.nsim:,} {draws} (seed {control.seed})" * bool(control.nsim)
    adjustment = ADJUSTMENTS[control.adjust]
    target = f" of {record.selection.focus}" * bool(record.selection.focus) + f" by {record.site}" * bool(
        record.site
    )
    return f"{control.test.capitalize()} instability tests{target}{simulated}, with {adjustment} adjustment."


def split_grid(words: Wording, digits: int, show_p: Callable[[float], str]) -> CellGrid:
    record = words.record
    inner = [node for _, node in sorted(record.nodes.items()) if node.children]
    return CellGrid(
        [
            CellColumn("Node", [str(node.id) for node in inner]),
            CellColumn(
                "Subjects", [numbers.whole(record.source.likelihood(node.id).n_subjects) for node in inner]
            ),
            CellColumn("Left", [words.condition(2 * node.id) for node in inner], numeric=False, glued=True),
            CellColumn(
                "Right", [words.condition(2 * node.id + 1) for node in inner], numeric=False, glued=True
            ),
            CellColumn("Adjusted p", [show_p(frames.split_pvalue(node)) for node in inner], glued=True),
            CellColumn(
                "Wald χ²" if record.selection.focus else "Fall in deviance",
                numbers.column((record.evidence(node).statistic for node in inner), digits),
                glued=True,
            ),
        ]
    )


def drivers(words: Wording, show_p: Callable[[float], str]) -> list[CellGrid]:
    """With several responses: each one's own test of the variable that splits each node."""
    record = words.record
    splits = [
        (number, node.split.variable, node.tests)
        for number, node in sorted(record.nodes.items())
        if node.split and node.tests
    ]
    if not record.parts or not splits:
        return []
    columns = [
        CellColumn("Node", [str(node) for node, _, _ in splits]),
        CellColumn("Variable", [words.variable(k) for _, k, _ in splits], numeric=False),
    ]
    for j, part in enumerate(words.responses):
        columns.append(
            CellColumn(
                f"p for {part.response} alone",
                [show_p(np.exp(tests.component_log_p[k, j])) for _, k, tests in splits],
            )
        )
    return [CellGrid(columns, stubs=2)]


def statistic_columns(frame: pd.DataFrame, digits: int, show_p: Callable[[float], str]) -> list[CellColumn]:
    return [
        CellColumn("Variable", list(frame["variable"]), numeric=False),
        CellColumn("Kind", list(frame["kind"]), numeric=False),
        CellColumn("Subjects", [numbers.whole(n) for n in frame["n_subjects"]]),
        CellColumn("Statistic", [numbers.fixed(value, digits) for value in frame["statistic"]]),
        CellColumn("df", [numbers.whole(df) for df in frame["df"]]),
        CellColumn("p", [show_p(p).rstrip("*") for p in frame["pvalue"]]),
        CellColumn("Adjusted p", [show_p(p) for p in frame["pvalue_adj"]]),
    ]


def subgroups_table(words: Wording, style: Style) -> Built:
    record, leaves = words.record, words.record.leaves
    sizes = [record.source.likelihood(leaf) for leaf in leaves]
    shares = [numbers.percent(size.n_subjects / record.likelihood.n_subjects) for size in sizes]
    columns = [
        CellColumn("Node", [words.node(leaf).removeprefix("Node ") for leaf in leaves], numeric=False),
        CellColumn("Rule", [words.rule(leaf) for leaf in leaves], numeric=False),
        CellColumn(
            "Subjects",
            [f"{s.n_subjects:,} ({part})" for s, part in zip(sizes, shares, strict=True)],
            glued=True,
        ),
        CellColumn("Obs.", [numbers.whole(size.n_obs) for size in sizes], glued=True),
    ]
    what = " and their mean trajectories of"
    for part in words.responses:
        named = f"{part.response}, " * bool(record.parts)
        if record.selection.focus:
            what, effects = (
                " and their effects on",
                [part.focus_effects(leaf, style.digits, level=style.level) for leaf in leaves],
            )
            columns += [
                CellColumn(f"{named}{same[0][0]} ({100 * style.level:g}% CI)", [value for _, value in same])
                for same in zip(*effects, strict=True)
            ]
        elif len(part.terms) <= MOST_TERMS:
            equations = [" ".join(part.equation(leaf, style.digits, readable=True)) for leaf in leaves]
            columns.append(CellColumn("Fitted mean", equations, numeric=False, glued=not record.parts))
        else:
            what = " by trajectory of"
    caption = f"Subgroups{what} {', '.join(part.outcome for part in words.responses)}"
    notes = caveat(record, "The intervals ignore", "honest estimates allow for it") * bool(
        record.selection.focus
    )
    parts = [_subgroups_frame(part, style) for part in words.responses]
    return Document(caption, [CellGrid(columns)], notes), frames.by_response(
        record.responses, parts, keep_index=True
    )


def _subgroups_frame(words: Wording, style: Style) -> pd.DataFrame:
    record, plain = words.record, Wording(words.record, words.labels, "<=")
    sizes = [record.source.likelihood(leaf) for leaf in record.leaves]
    columns = {
        "rule": [plain.rule(leaf) for leaf in record.leaves],
        "n_subjects": [size.n_subjects for size in sizes],
        "n_obs": [size.n_obs for size in sizes],
        "equation": [
            " ".join(words.equation(leaf, style.digits)).replace("−", "-") for leaf in record.leaves
        ],
    }
    frame = pd.DataFrame(columns, pd.Index(record.leaves, name="node"))
    return pd.concat([frame, frames.coefficients(record).set_axis(words.terms, axis=1)], axis=1)


def splits_table(words: Wording, style: Style) -> Built:
    record, plain = words.record, Wording(words.record, words.labels, "<=")
    nodes = frames.nodes(record)
    frame = nodes.loc[~nodes["leaf"], ["n_subjects", "variable", "cutoff", "pvalue", "improvement"]]
    frame = frame.assign(
        variable=[words.name(name) for name in frame["variable"]],
        left=[plain.condition(2 * node) for node in frame.index],
        right=[plain.condition(2 * node + 1) for node in frame.index],
    )
    first = (
        "Node k has the children 2k (left) and 2k + 1 (right)." if len(frame) else "The tree has no split."
    )
    notes = [f"{first} {testing_note(record)}", *style.key]
    return Document(
        "Splits of the tree", [split_grid(words, style.digits, style.p), *drivers(words, style.p)], notes
    ), frame


def tests_table(words: Wording, style: Style) -> Built:
    record = words.record
    parts = [frames.tests(record, node).reset_index().assign(node=node) for node in sorted(record.nodes)]
    frame = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    frame = frame[["node", *frame.columns[:-1]]].assign(
        variable=[words.name(name) for name in frame["variable"]]
    )
    first = [
        "" if repeat else str(node)
        for node, repeat in zip(frame["node"], frame["node"].duplicated(), strict=True)
    ]
    grid = CellGrid([CellColumn("Node", first), *statistic_columns(frame, style.digits, style.p)], stubs=2)
    largest = (
        "the largest excursion D of its score process"
        if record.selection.control.test == "classic"
        else "the largest χ² over its cuts"
    )
    notes = [
        f"{testing_note(record)} The statistic is χ² for a nominal or ordinal variable, and for a "
        f"continuous one {largest}."
    ]
    return Document("Instability tests in each node", [grid], [*notes, *style.key]), frame


def comparison_table(words: Wording, style: Style) -> Built:
    record, test = words.record, Comparison.with_root(words.record)
    frame = test.frame().assign(improvement=[np.nan, record.improvement], gamma=[np.nan, record.gamma])
    heads = {"loglik": "Log-likelihood", "aic": "AIC", "bic": "BIC", "improvement": "Improvement in AIC"}
    heads |= {"gamma": "Improvement per split, γ", "statistic": "Likelihood ratio χ²"}
    if test.of_focus:
        heads |= {"improvement": "Improvement in the focus", "statistic": "Wald χ² of the focus"}
    lines = {
        "Subgroups": [*map(numbers.whole, frame["n_leaves"])],
        "Parameters": [*map(numbers.whole, frame["n_params"])],
    }
    lines |= {
        head: [numbers.fixed(value, style.digits) for value in frame[key]] for key, head in heads.items()
    }
    lines |= {"df": [numbers.NONE, str(test.df)], "p": [numbers.NONE, style.p(test.pvalue)]}
    columns = [
        CellColumn(head, [cells[k] for cells in lines.values()])
        for k, head in enumerate(("Root model", "Tree"))
    ]
    notes = (
        caveat(record, "The p-value ignores", "a permutation test allows for it")
        if test.has_chi_square
        else [no_chi_square(record)]
    )
    notes += style.key
    return Document(
        "The tree against one model for all subjects",
        [CellGrid([CellColumn("", list(lines), numeric=False), *columns])],
        notes,
    ), frame
