"""Means, slopes and contrasts as tables."""

from typing import Any

import numpy as np
import pandas as pd

from longcart.fitted import findings, review
from longcart.fitted.tree import FittedTree
from longcart.inference.effects import NODE, Difference, Effects, labelled
from longcart.inference.grid import Axes, crossed
from longcart.inference.terms import lacks_a_margin
from longcart.report import conditions, numbers
from longcart.report.comparison import caveat
from longcart.report.document import CellColumn, CellGrid, Document, stacked
from longcart.report.frames import by_response
from longcart.report.labels import LabelsLike
from longcart.report.tables.shared import Built, inference_note, rule_notes
from longcart.report.tables.structure import ADJUSTMENTS
from longcart.report.wording import Wording


def is_ratio(found: Effects) -> bool:
    return found.scale.is_ratio


def quantity(found: Effects, words: Wording) -> str:
    """Name what is estimated, such as "Difference in CD4" or "Odds ratio for ascites"."""
    kind = found.scale.name
    response = words.name(found.scale.of) if found.scale.of else words.outcome
    if found.scale.is_model:
        response = found.record.family.link.quantity.format(response)
    joint = "in" if kind == "difference" else "for" if is_ratio(found) else "of"
    name = f"{kind.capitalize()} {joint} {response}"
    exposure = conditions.exposure(found)
    if exposure is None or np.isnan(exposure):
        return name
    return f"{name} for {conditions.exposure_name(found, words)}"


def cell(found: Effects, words: Wording, name: str, value: Any) -> str:
    """One value of an axis in words."""
    if isinstance(value, Difference):
        return f"{cell(found, words, name, value.later)} vs {cell(found, words, name, value.earlier)}"
    if name == NODE:
        return "All" if value == 1 else words.node(value)
    return words.labels.level(name, value)


def stubs(found: Effects, words: Wording, axes: Axes) -> list[CellColumn]:
    """A column for each axis. A value that repeats the one above, as all to its left do, is left blank."""
    places = crossed({name: list(range(len(values))) for name, values in axes.items()})
    columns, same = [], np.ones(len(places), dtype=bool)
    for name, values in axes.items():
        same &= (places[name].diff() == 0).to_numpy()
        texts = [cell(found, words, name, value) for value in values]
        cells = ["" if repeat else texts[k] for k, repeat in zip(places[name], same, strict=True)]
        if name != NODE or values != [1]:
            columns.append(CellColumn("Subgroup" if name == NODE else words.name(name), cells, numeric=False))
    return columns


def frame(found: Effects) -> pd.DataFrame:
    return pd.concat([labelled(found.axes, "/" if is_ratio(found) else "-"), found.statistics()], axis=1)


def table(results: list[Effects], labels: LabelsLike, digits: int) -> Built:
    blocks = []
    for found in results:
        words, values = Wording(found.record, labels), found.statistics()
        places = numbers.interval_places(values["conf_low"], values["conf_high"], digits)
        cells = [
            numbers.with_interval(r.estimate, r.conf_low, r.conf_high, places, is_ratio(found))
            for r in values.itertuples()
        ]
        head = "Ratio" if all(map(is_ratio, results)) else "Estimate"
        columns = [CellColumn(f"{head} ({100 * found.level:g}% CI)", cells)]
        columns.append(CellColumn("SE", numbers.column(values["std_error"], places), glued=True))
        if found.kind != "means":
            columns.append(CellColumn("p", [numbers.pvalue(p) for p in values["p_value"]], glued=True))
        left = stubs(found, words, found.axes)
        blocks.append(CellGrid([*left, *columns], stubs=len(left)))
    words = Wording(results[0].record, labels)
    title = quantity(results[0], words) if len(results) == 1 else results[0].kind.capitalize()
    frames = by_response([found.record for found in results], [frame(found) for found in results])
    if results[0].nodes != [1]:
        title += ", by subgroup"
    remarks = _remarks(results, labels)
    return Document(title, [_together(blocks, results, labels)], remarks.notes, remarks.advice), frames


def _together(grids: list[CellGrid], results: list[Effects], labels: LabelsLike) -> CellGrid:
    return stacked(grids, [quantity(found, Wording(found.record, labels)) for found in results], "Quantity")


def _remarks(results: list[Effects], labels: LabelsLike) -> conditions.Remarks:
    first, sentences, advice = results[0], [], []
    for found in results:
        own = conditions.remarks_on(found, Wording(found.record, labels), several=len(results) > 1)
        sentences += [*own.notes, found.scale.meaning, inference_note(found.record)]
        advice += own.advice
        if not found.record.variables:  # A tree has given this as a warning.
            advice += review.narrow_intervals(found.record)
        if (np.isnan(found.std_error) & ~np.isnan(found.estimate)).any():
            sentences.append(findings.no_error(found.record.site))
    if first.adjust != "none":
        intervals = "Šidák" if first.adjust == "sidak" else "Bonferroni"
        sentences.append(
            f"P-values have the {ADJUSTMENTS[first.adjust]} adjustment, and intervals {intervals}'s, within "
            "each set of contrasts."
        )
    if first.record.source.estimates(1).aliasing is None:
        sentences.append(findings.APPROXIMATE)
    nodes = _nodes(first)
    if nodes != [1]:
        sentences += caveat(
            first.record, "The intervals and p-values ignore", "honest estimates allow for it"
        )
    rules = rule_notes(Wording(first.record, labels), nodes)
    return conditions.Remarks(
        [*rules, " ".join(filter(None, dict.fromkeys(sentences)))], list(dict.fromkeys(advice))
    )


def _nodes(found: Effects) -> list[int]:
    sides = ((node.earlier, node.later) if isinstance(node, Difference) else (node,) for node in found.nodes)
    return list(dict.fromkeys(node for side in sides for node in side))


def heterogeneity(results: list[Effects], labels: LabelsLike) -> Built:
    blocks = []
    parts = []
    for found in results:
        words, tests = Wording(found.record, labels), found.heterogeneity()
        left = stubs(found, words, found.grid.axes)
        blocks.append(CellGrid([*left, *f_columns(tests, "F", len(results) > 1)], stubs=len(left)))
        parts.append(pd.concat([labelled(found.grid.axes, "/" if is_ratio(found) else "-"), tests], axis=1))
    record = results[0].record
    remarks = ["Welch's test of the hypothesis that a quantity is the same in every subgroup."]
    remarks += caveat(
        record, "These p-values are too small, as they ignore", "grow the tree with honest=0.5 to test this"
    )
    return Document(
        "Heterogeneity between subgroups", [_together(blocks, results, labels)], [" ".join(remarks)]
    ), by_response([f.record for f in results], parts)


def f_columns(tests: pd.DataFrame, statistic: str, always: bool = False) -> list[CellColumn]:
    columns = [
        CellColumn(statistic, numbers.column(tests["statistic"], 2)),
        CellColumn("df", [*map(numbers.whole, tests["df"])], glued=True),
    ]
    if always or (tests["df_denominator"] < 1e9).any():
        columns.append(
            CellColumn(
                "Denominator df",
                [numbers.fixed(df if df < 1e9 else np.nan, 1) for df in tests["df_denominator"]],
                glued=True,
            )
        )
    return [*columns, CellColumn("p", [numbers.exact_pvalue(p) for p in tests["p_value"]], glued=True)]


def terms(record: FittedTree, node: int, tests: pd.DataFrame) -> Built:
    wald = not record.family.is_linear and not (tests["df_denominator"] < 1e9).any()
    grid = CellGrid(
        [CellColumn("Term", list(tests.index), numeric=False), *f_columns(tests, "χ²" if wald else "F")]
    )
    remarks = [
        "Each term is averaged equally over the levels of other factors, with other numbers at 0.",
        inference_note(record),
    ]
    if lacks_a_margin(record.design):
        remarks.append(
            "The model has an interaction without one of its main effects, where lmerTest may test a term at "
            "the reference level instead."
        )
    if node > 1:
        remarks += caveat(record, "These p-values ignore", "honest=0.5 allows for it")
    return Document("Type III tests of each term", [grid], [" ".join(remarks)]), tests
