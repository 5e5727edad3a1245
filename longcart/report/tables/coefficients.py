"""The subgroups' models, beside that of the whole cohort."""

from functools import partial

import numpy as np
import pandas as pd

from longcart.fitted import findings
from longcart.fitted.tree import FittedTree
from longcart.models.estimates import Estimates
from longcart.report import frames, numbers
from longcart.report.comparison import caveat
from longcart.report.document import CellColumn, CellGrid, Document
from longcart.report.tables.shared import (
    SIDE_BY_SIDE,
    Built,
    Style,
    cohort_and_leaves,
    everyone,
    inference_note,
    rule_notes,
)
from longcart.report.wording import Wording


def correlations(record: FittedTree, found: Estimates) -> dict[tuple[int, int], float]:
    """By (later, earlier) pair of random effects that may be correlated. NaN if a variance is 0."""
    group = [g for g, names in enumerate(record.design.random_groups) for _ in names]
    sd = np.sqrt(np.diag(found.cov_re))
    sd[sd == 0] = np.nan
    return {
        (i, j): found.cov_re[i, j] / (sd[i] * sd[j])
        for i in range(len(sd))
        for j in range(i)
        if group[i] == group[j]
    }


def coefficients_table(words: Wording, style: Style) -> Built:
    record, (nodes, headings) = words.record, cohort_and_leaves(words)
    by_rows = len(record.leaves) > SIDE_BY_SIDE
    grids, parts = [], []
    for part in words.responses:
        frame = frames.with_ratios(part.record, frames.tidy(part.record, nodes, style.level))
        frame = frame.assign(term=part.terms * len(nodes), effect="fixed")
        terms = [
            _lines(part, frame.iloc[j :: len(part.terms)], j, style, by_rows)
            for j in _focus_first(part.record)
        ]
        others, extra = _variances_and_sizes(part, nodes, style)
        title = part.response if record.parts else ""
        grids.append((_subgroups_down if by_rows else _subgroups_across)(title, headings, terms, others))
        parts.append(pd.concat([frame, extra], ignore_index=True))
    if record.design.shared:
        shared = frames.with_ratios(record, frames.shared(record, style.level).reset_index())
        grids.append(_shared_grid(words, shared, style))
        parts[0] = pd.concat(
            [parts[0], shared.assign(term=words.shared_terms, effect="shared")], ignore_index=True
        )
    responses = ", ".join(part.response for part in words.responses)
    caption = f"Mixed models for {responses}, in {everyone(record)} and by subgroup"
    return Document(caption, grids, _notes(words, style)), frames.by_response(record.responses, parts)


def _focus_first(record: FittedTree) -> list[int]:
    return list(dict.fromkeys([*record.focus_columns, *range(len(record.design.terms))]))


def _lines(words: Wording, rows: pd.DataFrame, term: int, style: Style, joined: bool) -> list[CellColumn]:
    """One term's estimates, their spread and their p-values, with a cell for each row."""
    names = ["ratio", "ratio_low", "ratio_high"] if "ratio" in rows else ["estimate", "conf_low", "conf_high"]
    (estimate, low, high), p_values = rows[names].to_numpy().T, rows["p_value"].to_numpy()
    error = rows["std_error"].to_numpy() * (estimate if "ratio" in rows else 1.0)
    places = (
        numbers.interval_places(low, high, style.digits)
        if style.spread == "ci"
        else numbers.decimals(error, style.digits)
    )
    show = partial(numbers.ratio if "ratio" in rows else numbers.fixed, places=places)
    values = [
        numbers.with_interval(v, np.nan, np.nan, places, "ratio" in rows)
        if np.isnan(se)
        else show(v) + style.mark(p)
        for v, se, p in zip(estimate, error, p_values, strict=True)
    ]
    spreads = [
        "" if np.isnan(se) else f"({show(a)}, {show(b)})" if style.spread == "ci" else f"({show(se)})"
        for a, b, se in zip(low, high, error, strict=True)
    ]
    name, head = words.readable_terms[term], f"{100 * style.level:g}% CI" if style.spread == "ci" else "SE"
    tests = CellColumn(
        "p", ["" if np.isnan(p) else numbers.pvalue(p, style.digits) for p in p_values], glued=True
    )
    if joined:
        return [
            CellColumn(
                f"{name} ({head})", [f"{v} {s}".strip() for v, s in zip(values, spreads, strict=True)]
            ),
            tests,
        ]
    return [CellColumn(name, values), CellColumn(head, spreads, glued=True), tests]


def _variances_and_sizes(
    words: Wording, nodes: list[int], style: Style
) -> tuple[list[CellColumn], pd.DataFrame]:
    record = words.record
    found, sizes = [*map(record.source.estimates, nodes)], [*map(record.source.likelihood, nodes)]
    plain, readable = (
        variance_components(record, found, names)
        for names in (words.random_terms, words.readable_random_terms)
    )
    counts = {"Subjects": [size.n_subjects for size in sizes], "Observations": [size.n_obs for size in sizes]}
    lines = []
    for k, (head, values) in enumerate(readable.items()):
        places = [
            max(style.digits, 2) if head.startswith("Corr") else numbers.decimals([v], style.digits)
            for v in values
        ]
        lines.append(CellColumn(head, list(map(numbers.fixed, values, places)), glued=0 < k < 3))
    lines += [
        CellColumn(head, [*map(numbers.whole, values)], glued=head != "Subjects")
        for head, values in counts.items()
    ]
    extra = [
        {"node": node, "term": head, "estimate": values[k], "effect": effect}
        for effect, group in (("random", plain), ("size", counts))
        for head, values in group.items()
        for k, node in enumerate(nodes)
    ]
    return lines, pd.DataFrame(extra)


def variance_components(
    record: FittedTree, found: list[Estimates], names: list[str]
) -> dict[str, list[float]]:
    components = {f"Var({name})": [e.cov_re[k, k] for e in found] for k, name in enumerate(names)}
    for i, j in correlations(record, found[0]):
        components[f"Corr({names[j]}, {names[i]})"] = [correlations(record, e)[i, j] for e in found]
    if site := record.design.grouping.site:
        components[f"Var({site})"] = [e.site_variance or 0.0 for e in found]
    for same in zip(*(record.family.components(e, record.covariance) for e in found), strict=True):
        components[same[0].name] = [component.value for component in same]
    return components


def _subgroups_down(
    title: str, headings: list[str], terms: list[list[CellColumn]], others: list[CellColumn]
) -> CellGrid:
    return CellGrid(
        [
            CellColumn(title or "Subgroup", headings, numeric=False),
            *(line for term in terms for line in term),
            *others,
        ]
    )


def _subgroups_across(
    title: str, headings: list[str], terms: list[list[CellColumn]], others: list[CellColumn]
) -> CellGrid:
    lines = [*(line for term in terms for line in term), *others]
    indents = [int(k > 0) for term in terms for k in range(len(term))] + [0] * len(others)
    stub = CellColumn(title, [line.header for line in lines], numeric=False)
    return CellGrid(
        [stub, *(CellColumn(head, [line.cells[k] for line in lines]) for k, head in enumerate(headings))],
        indents,
    )


def _shared_grid(words: Wording, shared: pd.DataFrame, style: Style) -> CellGrid:
    own = len(words.terms)
    terms = [_lines(words, shared.iloc[[k]], own + k, style, joined=False) for k in range(len(shared))]
    columns = [
        CellColumn(head, [term[k].cells[0] for term in terms], glued=True)
        for k, head in enumerate(("Estimate", terms[0][1].header, "p"))
    ]
    return CellGrid(
        [CellColumn("Shared by all subgroups", words.readable_terms[own:], numeric=False), *columns]
    )


def _notes(words: Wording, style: Style) -> list[str]:
    nodes, headings = cohort_and_leaves(words)
    sentences = []
    for part in words.responses:
        found = [part.record.source.estimates(node) for node in nodes]
        troubled = {
            "Singular fit": [e.singular for e in found],
            "Did not converge": [not e.converged for e in found],
        }
        which = f" for {part.response}" * bool(words.record.parts)
        sentences += [ratio_note(part), inference_note(part.record)]
        if any(estimates.lacks_errors for estimates in found):
            sentences.append(findings.no_error(part.record.site))
        sentences += [
            f"{what}{which}: {', '.join(np.array(headings)[where])}."
            for what, where in troubled.items()
            if any(where)
        ]
    sentences += caveat(
        words.record, "The subgroups' intervals and p-values ignore", "honest estimates allow for it"
    )
    return [*rule_notes(words), " ".join(filter(None, dict.fromkeys(sentences))), *style.key]


def ratio_note(words: Wording) -> str:
    """Say that the estimates are ratios, if the link makes them so."""
    ratio = words.record.family.link.ratio
    if ratio is None:
        return ""
    event = f" (event: {words.event})" if words.record.design.outcomes else ""
    return (
        f"Estimates for {words.response}{event} are {ratio.of} ratios within a subject, and the intercept is "
        f"the baseline {ratio.of}."
    )
