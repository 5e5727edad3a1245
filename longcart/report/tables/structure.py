"""The tree's shape: its subgroups, splits and tests, and what it gains on the root."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from longcart.fitted.tree import FittedTree
from longcart.inference.comparison import Comparison
from longcart.instability.outcome import NO_FIT, NO_FOCUS, POOLED, TESTED
from longcart.instability.sites import FEW_SITES, SITES_PER_DF
from longcart.report import equations, focus, frames, numbers, rules
from longcart.report.comparison import (
    ONE_STEP,
    advice_on_selection,
    caveat,
    how_to_permute,
    no_chi_square,
    of_all_responses,
)
from longcart.report.document import CellColumn, CellGrid, Document
from longcart.report.phrases import listed
from longcart.report.tables import trajectories
from longcart.report.tables.groups import coverage, is_held_out
from longcart.report.tables.shared import Built, Style, convergence_note, leaf_columns, paragraph
from longcart.report.wording import ADJUSTMENTS, Wording
from longcart.tree.grow import GrowthSettings


def simulations(control: GrowthSettings) -> str:
    """Name the draws behind simulated p-values, as in "999 permutations (seed 1)"."""
    draws = "permutations" if control.test == "classic" else "sign flips"
    return f"{control.nsim:,} {draws} (seed {control.seed})"


def gain_notes(record: FittedTree) -> list[str]:
    """Say what the splits' gains are, where a reader might expect other figures."""
    if record.root.children and record.selection.focus:
        return [ONE_STEP, *of_all_responses(record)]
    if not record.joint or not record.root.children:
        return []
    return [f"A split's fall in deviance is that found during growth, {apart_from_joint_fit(record)}."]


def apart_from_joint_fit(record: FittedTree) -> str:
    parts = ["with the shared terms held fixed"] if record.design.shared else []
    if record.design.grouping.site:
        parts.append("without the sites' intercepts")
    return " and ".join(parts)


def testing_note(words: Wording) -> str:
    """Say which instability tests were used."""
    record = words.record
    control = record.selection.control
    tests = f"{control.test.capitalize()} instability tests"
    if record.selection.focus:
        tests += f" of {focus.in_words(words)}"
    if record.site:
        tests += f" by {words.site}"
    if control.nsim:
        tests += f", p-values from {simulations(control)}"
    return f"{tests}, with {ADJUSTMENTS[control.adjust]} adjustment."


def untested_note(words: Wording) -> list[str]:
    """Name the variables that were not tested in full, so that nobody takes them to have passed."""
    record = words.record
    tests = [node.tests for node in record.nodes.values() if node.tests]
    never, not_always, pooled = [], [], []
    for k in range(len(record.variables)):
        if all(found.status[k] != TESTED for found in tests):
            never.append(words.variable(k))
        elif any(found.status[k] in (NO_FIT, POOLED, NO_FOCUS) for found in tests):
            not_always.append(words.variable(k))
        if any(found.pooled[k] for found in tests):
            pooled.append(words.variable(k))
    notes = []
    if never:
        notes.append(f"There was no test of {listed(never, 'or')}, as the data and settings allowed none.")
    if not_always:
        notes.append(f"In some subgroups, the data were too few for a test of {listed(not_always, 'or')}.")
    if pooled:
        notes.append(f"In some tests of {listed(pooled)}, levels with few subjects were pooled.")
    return notes


def when_flipped(record: FittedTree) -> str:
    """Say when the tests by site took their p-values from sign flips, unless those were asked for."""
    if not record.site or record.selection.control.nsim:
        return ""
    n_sites = record.source.typical.n_sites
    if n_sites is not None and n_sites < FEW_SITES and record.is_selected:
        return "As the clusters were few, the p-values came from random sign flips."
    return (
        f"The rule was to take p-values from random sign flips if a group had fewer than {FEW_SITES} "
        f"clusters, or fewer than {SITES_PER_DF} for each degree of freedom."
    )


def _tests_for_readers(words: Wording) -> str:
    """Say what the instability tests are, to a reader who does not know the package."""
    record = words.record
    control = record.selection.control
    tests = "robust score tests" if control.test == "robust" else "score tests"
    target = focus.in_words(words) if record.selection.focus else "the coefficients"
    if record.is_one_of_several:
        target += f", for {listed(list(record.selection.several))} together"
    text = f"P-values are from {tests} for differences by a variable in {target}"
    if record.site:
        text += f", clustered by {words.site}"
    if control.nsim:
        text += f", with {simulations(control)}"
    adjusted = "They have no adjustment for the number of variables."
    if control.adjust != "none":
        adjusted = (
            f"Adjusted p-values have the {ADJUSTMENTS[control.adjust]} adjustment for the variables in a "
            "node."
        )
    return paragraph([f"{text}.", when_flipped(record), adjusted])


def _numbering(words: Wording) -> str:
    """Explain the nodes' numbers, and say which of them go by other names in the other tables."""
    if not words.record.root.children:
        return "The tree has no split."
    text = "Node 1 is all subjects, and node k is split into nodes 2k (left) and 2k + 1 (right)."
    named = [
        f"node {leaf} is {words.node(leaf)}"
        for leaf in words.record.leaves
        if words.node(leaf) != f"Node {leaf}"
    ]
    return f"{text} Of the subgroups, {listed(named)}." if named else text


def split_grid(words: Wording, digits: int, show_p: Callable[[float], str]) -> CellGrid:
    """A grid with a row for each split."""
    record = words.record
    inner = [node for _, node in sorted(record.nodes.items()) if node.children]
    sizes = [record.source.likelihood(node.id).n_subjects for node in inner]
    left = [rules.condition(words, 2 * node.id) for node in inner]
    right = [rules.condition(words, 2 * node.id + 1) for node in inner]
    gains = [record.evidence(node).statistic for node in inner]
    gain_header = "Wald χ²" if record.selection.focus else "Fall in deviance"
    return CellGrid(
        [
            CellColumn("Node", [str(node.id) for node in inner]),
            CellColumn("Subjects", [numbers.whole(size) for size in sizes]),
            CellColumn("Left", left, numeric=False, glued=True),
            CellColumn("Right", right, numeric=False, glued=True),
            CellColumn("Adjusted p", [show_p(frames.split_pvalue(node)) for node in inner], glued=True),
            CellColumn(gain_header, numbers.column(gains, digits), glued=True),
        ]
    )


def drivers(words: Wording, show_p: Callable[[float], str]) -> list[CellGrid]:
    """A grid of each response's own test of each splitting variable, if there are several responses."""
    record = words.record
    if not record.parts:
        return []
    nodes, variables, log_p = [], [], []
    for number, node in sorted(record.nodes.items()):
        if node.split and node.tests:
            nodes.append(str(number))
            variables.append(words.variable(node.split.variable))
            log_p.append(node.tests.component_log_p[node.split.variable])
    if not nodes:
        return []
    columns = [CellColumn("Node", nodes), CellColumn("Variable", variables, numeric=False)]
    for j, part in enumerate(words.responses):
        columns.append(CellColumn(f"p for {part.response} alone", [show_p(np.exp(row[j])) for row in log_p]))
    return [CellGrid(columns, stubs=2)]


def statistic_columns(frame: pd.DataFrame, digits: int, show_p: Callable[[float], str]) -> list[CellColumn]:
    """The columns of a frame of instability tests. Only the adjusted p-values keep their stars."""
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
    """Tabulate each subgroup's rule and size, with its focus effects or its equation."""
    record = words.record
    sizes = [record.source.likelihood(leaf) for leaf in record.leaves]
    total = record.likelihood.n_subjects
    subjects = [f"{size.n_subjects:,} ({numbers.percent(size.n_subjects / total)})" for size in sizes]
    columns = [
        *leaf_columns(words),
        CellColumn("Subjects", subjects, glued=True),
        CellColumn("Obs.", [numbers.whole(size.n_obs) for size in sizes], glued=True),
    ]
    if record.selection.focus:
        opening = "Subgroups and their effects on"
        for part in words.responses:
            columns += _effect_columns(part, style, prefix=f"{part.response}, " if record.parts else "")
        ratios = filter(None, (part.family.link.ratio for part in record.responses))
        sentences = [
            f"{ratio.abbreviation}, {ratio.of} ratio, given the random effects."
            if any(ratio.abbreviation in column.header for column in columns)
            else "The estimates are for a subject whose random effects are zero."
            for ratio in ratios
        ]
        if record.selection.focus_at is not None:
            sentences.append(f"The estimates are of {focus.in_words(words)}.")
        sentences += caveat(record, "The intervals ignore")
        advice = advice_on_selection(record)
    else:
        opening = "Subgroups and their mean trajectories of"
        sentences, advice = [], []
        for part in words.responses:
            own, notes = trajectories.columns_and_notes(part, style.digits, several=bool(record.parts))
            columns += own
            sentences += notes
            if not own:
                opening = "Subgroups by trajectory of"
    sentences += filter(None, (convergence_note(part, record.leaves) for part in words.responses))
    if is_held_out(record):
        sentences.append(coverage(words, 1))
    notes = [paragraph(sentences)] if sentences else []
    caption = f"{opening} {', '.join(part.outcome for part in words.responses)}"
    parts = [_subgroups_frame(part, style) for part in words.responses]
    frame = frames.by_response(record.responses, parts, keep_index=True)
    return Document(caption, [CellGrid(columns)], notes, advice), frame


def _effect_columns(words: Wording, style: Style, prefix: str) -> list[CellColumn]:
    """A column for each coefficient of one response's focus, whose header starts with `prefix`."""
    leaves = words.record.leaves
    by_leaf = [equations.focus_effects(words, leaf, style.digits, level=style.level) for leaf in leaves]
    columns = []
    for effects in zip(*by_leaf, strict=True):
        header = f"{prefix}{effects[0].name} ({100 * style.level:g}% CI)"
        columns.append(CellColumn(header, [effect.estimate for effect in effects]))
    return columns


def _subgroups_frame(words: Wording, style: Style) -> pd.DataFrame:
    record = words.record
    leaves = record.leaves
    sizes = [record.source.likelihood(leaf) for leaf in leaves]
    columns = {
        "rule": [rules.rule(words, leaf, as_code=True) for leaf in leaves],
        "n_subjects": [size.n_subjects for size in sizes],
        "n_obs": [size.n_obs for size in sizes],
        "equation": [equations.equation(words, leaf, style.digits).replace("−", "-") for leaf in leaves],
    }
    frame = pd.DataFrame(columns, pd.Index(leaves, name="node"))
    return pd.concat([frame, frames.coefficients(record).set_axis(words.terms, axis=1)], axis=1)


def splits_table(words: Wording, style: Style) -> Built:
    """Tabulate each split, with its test and its gain."""
    record = words.record
    nodes = frames.nodes(record)
    frame = nodes.loc[~nodes["leaf"], ["n_subjects", "variable", "cutoff", "pvalue", "improvement"]]
    frame = frame.assign(
        variable=[words.name(name) for name in frame["variable"]],
        left=[rules.condition(words, 2 * k, as_code=True) for k in frame.index],
        right=[rules.condition(words, 2 * k + 1, as_code=True) for k in frame.index],
    )
    sentences = [_numbering(words), _tests_for_readers(words), *untested_note(words), *gain_notes(record)]
    notes = [paragraph(sentences), *style.key]
    if not record.is_selected and record.root.children:
        notes.insert(
            1,
            "The p-values are from the subjects who grew the tree, and the counts are of those behind the "
            "estimates.",
        )
    grids = [split_grid(words, style.digits, style.p), *drivers(words, style.p)]
    return Document("Splits of the tree", grids, notes), frame


def tests_table(words: Wording, style: Style) -> Built:
    """Tabulate the instability tests of every node."""
    record = words.record
    parts = [frames.tests(record, node).reset_index().assign(node=node) for node in sorted(record.nodes)]
    filled = [part for part in parts if len(part)]
    frame = pd.concat(filled or parts[:1], ignore_index=True)  # With no tests, it still has its columns.
    frame = frame[["node", *frame.columns.drop("node")]]
    frame = frame.assign(variable=[words.name(name) for name in frame["variable"]])

    repeats = frame["node"].duplicated()
    nodes = ["" if repeat else str(node) for node, repeat in zip(frame["node"], repeats, strict=True)]
    grid = CellGrid([CellColumn("Node", nodes), *statistic_columns(frame, style.digits, style.p)], stubs=2)
    if record.selection.control.test == "classic":
        largest = "the largest excursion D of its score process"
    else:
        largest = "the largest χ² over its cuts"
    note = (
        f"{_numbering(words)} {_tests_for_readers(words)} The statistic is χ² for a nominal or ordinal "
        f"variable, and for a continuous one {largest}."
    )
    tested = [node for node in dict.fromkeys(frame["node"]) if node > 1]
    definitions = [rules.named(f"Node {node}", rules.rule(words, node)) + "." for node in tested]
    return Document(
        "Instability tests in each node", [grid], [*definitions, note, *untested_note(words), *style.key]
    ), frame


def comparison_table(words: Wording, style: Style) -> Built:
    """Tabulate the fit of the tree beside that of its root."""
    record = words.record
    test = Comparison.with_root(record)
    frame = test.frame().assign(improvement=[np.nan, record.improvement], gamma=[np.nan, record.gamma])
    heads = {
        "loglik": "Log-likelihood",
        "aic": "AIC",
        "bic": "BIC",
        "improvement": "Improvement in the tested effect" if test.of_focus else "Improvement in AIC",
        "gamma": "Improvement per split, γ",
        "statistic": "Wald χ²" if test.of_focus else "Likelihood ratio χ²",
    }
    lines = {
        "Subgroups": [numbers.whole(n) for n in frame["n_leaves"]],
        "Parameters": [numbers.whole(n) for n in frame["n_params"]],
    }
    for key, head in heads.items():
        lines[head] = [numbers.fixed(value, style.digits) for value in frame[key]]
    lines["df"] = [numbers.NONE, str(test.df)]
    lines["p"] = [numbers.NONE, style.p(test.pvalue)]
    columns = [
        CellColumn("", list(lines), numeric=False),
        CellColumn("Root model", [root for root, _ in lines.values()]),
        CellColumn("Tree", [tree for _, tree in lines.values()]),
    ]
    sentences = []
    if test.of_focus:
        sentences += [f"The test is of differences between subgroups in {focus.in_words(words)}.", ONE_STEP]
        sentences += of_all_responses(record)
    sentences += caveat(record, "The p-value ignores") if test.has_chi_square else [no_chi_square(record)]
    notes = [paragraph(sentences), *style.key] if sentences else style.key
    caption = "The tree against one model for all subjects"
    return Document(
        caption, [CellGrid(columns)], notes, advice_on_selection(record, how_to_permute(record))
    ), frame
