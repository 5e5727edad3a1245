"""Means, slopes and contrasts as tables."""

from typing import Any, cast

import numpy as np
import pandas as pd

from longcart.fitted import findings, review
from longcart.fitted.tree import FittedTree
from longcart.inference import heterogeneity as tests_of
from longcart.inference.effects import NODE, Difference, Effects, labelled
from longcart.inference.grid import Axes, crossed
from longcart.inference.terms import lacks_a_margin
from longcart.report import conditions, numbers
from longcart.report.comparison import advice_on_selection, caveat
from longcart.report.document import CellColumn, CellGrid, Document, Remarks, stacked
from longcart.report.frames import by_response
from longcart.report.labels import LabelsLike
from longcart.report.tables.groups import coverage, is_held_out
from longcart.report.tables.shared import (
    Built,
    borrowing_note,
    convergence_note,
    inference_note,
    paragraph,
    rule_notes,
)
from longcart.report.wording import ADJUSTMENTS, Wording

INFINITE_DF = 1e9  # From here on, a denominator's degrees of freedom are not shown.


def quantity(found: Effects, words: Wording) -> str:
    """Name what is estimated, such as "Difference in CD4" or "Odds ratio for ascites"."""
    kind = found.scale.name
    response = words.name_of_text(found.scale.of) if found.scale.of else words.outcome
    if found.scale.is_model:
        response = found.record.family.link.quantity.format(response)
    if kind == "difference":
        preposition = "in"
    elif found.scale.is_ratio or kind.endswith("difference"):
        preposition = "for"
    else:
        preposition = "of"
    if len(found.contrasted) > 1:
        kinds = kind.replace("ratio of", "ratios of") if kind.startswith("ratio of") else f"{kind}s"
        kind = f"{'ratio' if found.scale.is_ratio else 'difference'} of {kinds}"
    name = f"{kind.capitalize()} {preposition} {response}"
    exposure = conditions.exposure(found)
    if exposure is None or np.isnan(exposure):
        return name
    return f"{name} for {conditions.exposure_name(found, words)}"


def cell(words: Wording, name: str, value: object) -> str:
    """Put one value of the axis `name` in words."""
    if isinstance(value, Difference):
        return f"{cell(words, name, value.later)} vs {cell(words, name, value.earlier)}"
    if name == NODE:
        return "All" if value == 1 else words.node(cast(int, value))
    return words.labels.level(name, value)


def estimate_cells(found: Effects, statistics: pd.DataFrame, places: int) -> list[str]:
    """Print each estimate among `found.statistics()` with its interval."""
    rows = statistics[["estimate", "conf_low", "conf_high"]].to_numpy()
    of_ratios = found.scale.is_ratio
    return [numbers.with_interval(estimate, low, high, places, of_ratios) for estimate, low, high in rows]


def _stubs(words: Wording, axes: Axes) -> list[CellColumn]:
    """A column for each axis. A value that repeats the one above, as all to its left do, is left blank."""
    places = crossed({name: list(range(len(values))) for name, values in axes.items()})
    repeats = np.ones(len(places), dtype=bool)
    columns = []
    for name, values in axes.items():
        repeats &= (places[name].diff() == 0).to_numpy()
        if name == NODE and values == [1]:  # A single model has no subgroups to tell apart.
            continue
        texts = [cell(words, name, value) for value in values]
        cells = ["" if repeat else texts[k] for k, repeat in zip(places[name], repeats, strict=True)]
        columns.append(CellColumn("Subgroup" if name == NODE else words.name(name), cells, numeric=False))
    return columns


def _beside_axes(found: Effects, axes: Axes, values: pd.DataFrame) -> pd.DataFrame:
    """Put a column for each axis before some numbers."""
    sign = "/" if found.scale.is_ratio else "-"
    return pd.concat([labelled(axes, sign), values], axis=1)


def table(results: list[Effects], labels: LabelsLike, digits: int) -> Built:
    """Tabulate means, slopes or contrasts. `results` has an item for each response."""
    head = "Ratio" if all(found.scale.is_ratio for found in results) else "Estimate"
    grids, parts = [], []
    for found in results:
        values = found.statistics()
        places = numbers.interval_places(values["conf_low"], values["conf_high"], digits)
        columns = [
            CellColumn(f"{head} ({100 * found.level:g}% CI)", estimate_cells(found, values, places)),
            CellColumn("SE", numbers.column(values["std_error"], places), glued=True),
        ]
        if found.kind != "means":
            columns.append(CellColumn("p", [numbers.pvalue(p) for p in values["p_value"]], glued=True))
        stubs = _stubs(Wording(found.record, labels), found.axes)
        grids.append(CellGrid([*stubs, *columns], stubs=len(stubs)))
        parts.append(_beside_axes(found, found.axes, values))

    first = results[0]
    title = quantity(first, Wording(first.record, labels)) if len(results) == 1 else first.kind.capitalize()
    if first.nodes != [1]:
        title += ", by subgroup"
    remarks = _remarks(results, labels)
    document = Document(title, [_together(grids, results, labels)], remarks.notes, remarks.advice)
    return document, by_response([found.record for found in results], parts)


def _together(grids: list[CellGrid], results: list[Effects], labels: LabelsLike) -> CellGrid:
    """Stack the responses' grids, each named by its quantity."""
    return stacked(grids, [quantity(found, Wording(found.record, labels)) for found in results], "Quantity")


def _remarks(results: list[Effects], labels: LabelsLike) -> Remarks:
    first = results[0]
    sentences, advice = [], []
    for found in results:
        words = Wording(found.record, labels)
        own = conditions.remarks_on(found, words, several=len(results) > 1)
        sentences += [*own.notes, found.scale.meaning, inference_note(words)]
        sentences += [convergence_note(words, _nodes(found)), borrowing_note(words, _nodes(found))]
        advice += own.advice
        was_pruned = found.record.selection.pruning.overall is not None
        if not found.record.variables or was_pruned:  # A grown tree has given this as a warning.
            advice += review.narrow_intervals(found.record)
        if (np.isnan(found.std_error) & ~np.isnan(found.estimate)).any():
            sentences.append(findings.no_error(words.site))
    if first.adjust in ("tukey", "dunnett"):
        sentences.append(
            f"P-values and intervals have {first.adjust.capitalize()}'s adjustment, within each set of "
            "contrasts."
        )
    elif first.adjust != "none":
        intervals = "Šidák" if first.adjust == "sidak" else "Bonferroni"
        sentences.append(
            f"P-values have the {ADJUSTMENTS[first.adjust]} adjustment, and intervals {intervals}'s, within "
            "each set of contrasts."
        )
    if first.record.source.estimates(1).aliasing is None:
        sentences.append(findings.APPROXIMATE_FOR_READERS)
        advice.append(findings.APPROXIMATE)
    nodes = _nodes(first)
    if 1 in nodes and is_held_out(first.record):
        sentences.append(coverage(Wording(first.record, labels), 1))
    if nodes != [1]:
        what = "The intervals ignore" if first.kind == "means" else "The intervals and p-values ignore"
        sentences += caveat(first.record, what)
        advice += advice_on_selection(first.record)
    rules = rule_notes(Wording(first.record, labels), nodes)
    return Remarks([*rules, paragraph(sentences)], list(dict.fromkeys(advice)))


def _nodes(found: Effects) -> list[int]:
    """The nodes that a table mentions, alone or on either side of a contrast."""
    nodes: list[Any] = []
    for node in found.nodes:
        nodes += [node.earlier, node.later] if isinstance(node, Difference) else [node]
    return list(dict.fromkeys(nodes))


def heterogeneity(results: list[Effects], labels: LabelsLike, by: object) -> Built:
    """Tabulate the tests that each quantity is the same in every subgroup, or at every value of a
    variable."""
    grids, parts = [], []
    for found in results:
        name = tests_of.axis_named(found, by)
        axes, tests = tests_of.heterogeneity(found, name)
        stubs = _stubs(Wording(found.record, labels), axes)
        # Grids that are stacked must have the same columns.
        denominator = len(results) > 1 or _has_denominator(tests)
        columns = _test_columns(tests, "F" if denominator else "χ² / df", denominator)
        grids.append(CellGrid([*stubs, *columns], stubs=len(stubs)))
        parts.append(_beside_axes(found, axes, tests))
    record = results[0].record
    if name == NODE:
        title = "Heterogeneity between subgroups"
        test = "Welch's test"
        if record.site and record.settings.vcov == "robust":
            test = "Hotelling's test where subgroups share clusters, and otherwise Welch's,"
        remarks = [f"{test} of the hypothesis that a quantity is the same in every subgroup."]
        remarks += caveat(record, "These p-values are too small, as they ignore")
    else:
        label = Wording(record, labels).name(name)
        title = f"Heterogeneity by {label}"
        remarks = [f"Wald test of the hypothesis that a quantity is the same at every value of {label}."]
        if results[0].nodes != [1]:
            remarks += caveat(record, "The subgroups' p-values ignore")
    nodes = _nodes(results[0])
    notes = [*rule_notes(Wording(record, labels), nodes), " ".join(remarks)]
    advice = [] if nodes == [1] else advice_on_selection(record)
    document = Document(title, [_together(grids, results, labels)], notes, advice)
    return document, by_response([found.record for found in results], parts)


def _has_denominator(tests: pd.DataFrame) -> bool:
    return bool((tests["df_denominator"] < INFINITE_DF).any())


def _test_columns(tests: pd.DataFrame, statistic: str, denominator: bool) -> list[CellColumn]:
    """The columns of some F or χ² tests, with the `denominator`'s degrees of freedom if asked."""
    columns = [
        CellColumn(statistic, numbers.column(tests["statistic"], 2)),
        CellColumn("df", [numbers.whole(df) for df in tests["df"]], glued=True),
    ]
    if denominator:
        cells = [numbers.fixed(df, 1) if df < INFINITE_DF else numbers.NONE for df in tests["df_denominator"]]
        columns.append(CellColumn("Denominator df", cells, glued=True))
    columns.append(CellColumn("p", [numbers.pvalue(p) for p in tests["p_value"]], glued=True))
    return columns


def terms(record: FittedTree, node: int, tests: pd.DataFrame, labels: LabelsLike = None) -> Built:
    """Tabulate the type III tests of a node's terms."""
    words = Wording(record, labels)
    design = record.design
    denominator = _has_denominator(tests)
    statistic = "F" if record.family.is_linear or denominator else "χ²"
    names = {
        ":".join(design.factors[part.factor].label for part in term): words.term_name(term)
        for term in design.mean_blocks
    }
    stub = CellColumn(
        "Term", [words.labels.names.get(term, names[term]) for term in tests.index], numeric=False
    )
    grid = CellGrid([stub, *_test_columns(tests, statistic, denominator)])
    remarks = [
        "Each term is averaged equally over the levels of other factors, with other numbers at 0.",
        inference_note(words, statistic),
    ]
    in_products = [part for block in design.mean_blocks if len(block) > 1 for part in block]
    if any(not part.levels and not design.factors[part.factor].is_plain() for part in in_products):
        remarks.insert(1, "For a transformed number, it is the transform that is 0.")
    advice = []
    if lacks_a_margin(design):
        advice.append(
            "The model lacks an intercept, or a main effect of one of its interactions, so lmerTest may test "
            "some terms at the reference level instead."
        )
    if node > 1:
        remarks += caveat(record, "These p-values ignore")
        advice += advice_on_selection(record)
    notes = [*rule_notes(words, [node]), " ".join(remarks)]
    return Document("Type III tests of each term", [grid], notes, advice), tests
