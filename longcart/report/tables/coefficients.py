"""The subgroups' models, beside that of the whole cohort."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from longcart.fitted import findings
from longcart.fitted.tree import FittedTree
from longcart.models.estimates import Estimates
from longcart.report import frames, model_text, numbers
from longcart.report.comparison import advice_on_selection, caveat
from longcart.report.document import CellColumn, CellGrid, Document
from longcart.report.tables.shared import (
    SIDE_BY_SIDE,
    Built,
    Style,
    borrowing_note,
    cohort_and_leaves,
    everyone,
    inference_note,
    paragraph,
    rule_notes,
)
from longcart.report.wording import Wording


def correlations(record: FittedTree, found: Estimates) -> dict[tuple[int, int], float]:
    """The correlation of each (later, earlier) pair of random effects that may be correlated.

    It is NaN if either variance is 0.
    """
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
    """Tabulate the coefficients, variances and sizes of the whole cohort and of each subgroup."""
    record = words.record
    nodes, headings = cohort_and_leaves(words)
    grids, parts = [], []
    for part in words.responses:
        fixed = frames.with_ratios(part.record, frames.tidy(part.record, nodes, style.level))
        fixed = fixed.assign(term=part.terms * len(nodes), effect="fixed")
        terms = []
        for j in _focus_first(part.record):
            in_each_node = fixed.iloc[j :: len(part.terms)]
            terms.append(term_cells(part.readable_terms[j], in_each_node, style))
        others = variances_and_sizes(part, nodes, style)
        title = part.response if record.parts else ""
        if len(record.leaves) > SIDE_BY_SIDE:
            grids.append(_subgroups_down(title, headings, terms, others))
        else:
            grids.append(_subgroups_across(title, headings, terms, others))
        parts.append(pd.concat([fixed, variances_and_sizes_frame(part, nodes)], ignore_index=True))
    if record.design.shared:
        shared = frames.with_ratios(record, frames.shared(record, style.level).reset_index())
        grids.append(_shared_grid(words, shared, style))
        shared = shared.assign(term=words.shared_terms, effect="shared")
        parts[0] = pd.concat([parts[0], shared], ignore_index=True)
    responses = ", ".join(part.response for part in words.responses)
    caption = f"Mixed models for {responses}, in {everyone(record)} and by subgroup"
    document = Document(caption, grids, _notes(words, style), advice_on_selection(record))
    return document, frames.by_response(record.responses, parts)


def _focus_first(record: FittedTree) -> list[int]:
    """The places of all the coefficients, starting with those of the focus."""
    return list(dict.fromkeys([*record.focus_columns, *range(len(record.design.terms))]))


@dataclass(frozen=True)
class TermCells:
    """One coefficient as it is printed, with a cell for each node."""

    estimates: CellColumn
    spreads: CellColumn  # Intervals or standard errors.
    pvalues: CellColumn

    def estimates_with_spreads(self) -> CellColumn:
        pairs = zip(self.estimates.cells, self.spreads.cells, strict=True)
        cells = [f"{estimate} {spread}".strip() for estimate, spread in pairs]
        return CellColumn(f"{self.estimates.header} ({self.spreads.header})", cells)


def term_cells(name: str, rows: pd.DataFrame, style: Style) -> TermCells:
    """Print one coefficient's rows of a tidy frame, as ratios if it has them."""
    of_ratios = "ratio" in rows
    errors = rows["std_error"].to_numpy()
    if of_ratios:
        values, lows, highs = rows[["ratio", "ratio_low", "ratio_high"]].to_numpy().T
        errors = errors * values  # By the delta method, SE(exp b) = exp(b) SE(b).
    else:
        values, lows, highs = rows[["estimate", "conf_low", "conf_high"]].to_numpy().T
    if style.spread == "ci":
        spread_header = f"{100 * style.level:g}% CI"
        places = numbers.interval_places(lows, highs, style.digits)
    else:
        spread_header = "SE"
        places = numbers.decimals(errors, style.digits)
    show = partial(numbers.ratio if of_ratios else numbers.fixed, places=places)
    limit = partial(numbers.ratio if of_ratios else numbers.signed, places=places)

    estimates, spreads = [], []
    for value, low, high, error, p in zip(values, lows, highs, errors, rows["p_value"], strict=True):
        if np.isnan(error):
            estimates.append(numbers.with_interval(value, np.nan, np.nan, places, of_ratios))
            spreads.append("")
        else:
            estimates.append(show(value) + style.mark(p))
            spreads.append(f"({limit(low)}, {limit(high)})" if style.spread == "ci" else f"({show(error)})")
    pvalues = ["" if np.isnan(p) else numbers.pvalue(p, style.digits) for p in rows["p_value"]]
    return TermCells(
        estimates=CellColumn(name, estimates),
        spreads=CellColumn(spread_header, spreads, glued=True),
        pvalues=CellColumn("p", pvalues, glued=True),
    )


def variances_and_sizes(words: Wording, nodes: list[int], style: Style) -> list[CellColumn]:
    """What follows the coefficients, with a cell for each node."""
    components = _variance_components(words, nodes, readable=True)
    lines = []
    for k, (head, values) in enumerate(components.items()):
        if head.startswith(("Corr", "Residual corr")):
            cells = [numbers.fixed(value, max(style.digits, 2)) for value in values]
        else:
            cells = [numbers.fixed(value, numbers.decimals([value], style.digits)) for value in values]
        lines.append(CellColumn(head, cells, glued=0 < k < 3))  # The first three stay in one panel.
    for head, sizes in _sizes(words.record, nodes).items():
        lines.append(CellColumn(head, [numbers.whole(size) for size in sizes], glued=head != "Subjects"))
    return lines


def variances_and_sizes_frame(words: Wording, nodes: list[int]) -> pd.DataFrame:
    groups = {
        "random": _variance_components(words, nodes, readable=False),
        "size": _sizes(words.record, nodes),
    }
    rows = []
    for effect, group in groups.items():
        for term, values in group.items():
            for node, value in zip(nodes, values, strict=True):
                rows.append({"node": node, "term": term, "estimate": value, "effect": effect})
    return pd.DataFrame(rows)


def _variance_components(words: Wording, nodes: list[int], readable: bool) -> dict[str, list[float]]:
    """Each variance and correlation in each node, named as in a journal if `readable`."""
    record = words.record
    names = words.readable_random_terms if readable else words.random_terms
    found = [record.source.estimates(node) for node in nodes]
    components = {}
    for k, name in enumerate(names):
        components[f"Var({name})"] = [own.cov_re[k, k] for own in found]
    pairs = [correlations(record, own) for own in found]
    for i, j in pairs[0]:
        components[f"Corr({names[j]}, {names[i]})"] = [own[i, j] for own in pairs]
    site = record.design.grouping.site
    if site:
        components[f"Var({words.name(site) if readable else site})"] = [
            own.site_variance or 0.0 for own in found
        ]
    of_family = [record.family.components(own, record.covariance) for own in found]
    for in_each_node in zip(*of_family, strict=True):
        name, at = in_each_node[0].name, in_each_node[0].at
        if at is not None:
            name += f", {words.level_of(*at)}"
        components[name] = [component.value for component in in_each_node]
    return components


def _sizes(record: FittedTree, nodes: list[int]) -> dict[str, list[float]]:
    fits = [record.source.likelihood(node) for node in nodes]
    return {"Subjects": [fit.n_subjects for fit in fits], "Observations": [fit.n_obs for fit in fits]}


def _subgroups_down(
    title: str, headings: list[str], terms: list[TermCells], others: list[CellColumn]
) -> CellGrid:
    """A grid with a row for each subgroup."""
    columns = [CellColumn(title or "Subgroup", headings, numeric=False)]
    for term in terms:
        columns += [term.estimates_with_spreads(), term.pvalues]
    return CellGrid(columns + others)


def _subgroups_across(
    title: str, headings: list[str], terms: list[TermCells], others: list[CellColumn]
) -> CellGrid:
    """A grid with a column for each subgroup, and three rows for each coefficient."""
    lines, indents = [], []
    for term in terms:
        lines += [term.estimates, term.spreads, term.pvalues]
        indents += [0, 1, 1]
    lines += others
    indents += [0] * len(others)
    columns = [CellColumn(title, [line.header for line in lines], numeric=False)]
    for k, heading in enumerate(headings):
        columns.append(CellColumn(heading, [line.cells[k] for line in lines]))
    return CellGrid(columns, indents)


def _shared_grid(words: Wording, shared: pd.DataFrame, style: Style) -> CellGrid:
    """A grid with a row for each coefficient that the subgroups share."""
    names = words.readable_terms[len(words.terms) :]
    terms = [term_cells(name, shared.iloc[[k]], style) for k, name in enumerate(names)]
    return CellGrid(
        [
            CellColumn("Shared by all subgroups", names, numeric=False),
            CellColumn("Estimate", [term.estimates.cells[0] for term in terms], glued=True),
            CellColumn(terms[0].spreads.header, [term.spreads.cells[0] for term in terms], glued=True),
            CellColumn("p", [term.pvalues.cells[0] for term in terms], glued=True),
        ]
    )


def _notes(words: Wording, style: Style) -> list[str]:
    nodes, headings = cohort_and_leaves(words)
    sentences = []
    for part in words.responses:
        sentences += [*model_text.transforms(part), *model_text.offsets(part)]
        sentences += [ratio_note(part), inference_note(part)]
        found = [part.record.source.estimates(node) for node in nodes]
        if any(own.lacks_errors for own in found):
            sentences.append(findings.no_error(part.site))
        which = f" for {part.response}" if words.record.parts else ""
        singular = [name for name, own in zip(headings, found, strict=True) if own.singular]
        if singular:
            sentences.append(f"Singular fit{which}: {', '.join(singular)}.")
        limits = [part.record.family.at_limit(own) for own in found]
        for limit in filter(None, dict.fromkeys(limits)):
            where = [name for name, own in zip(headings, limits, strict=True) if own == limit]
            sentences.append(f"{limit}{which}: {', '.join(where)}.")
        sentences.append(borrowing_note(part, nodes))
        unconverged = [name for name, own in zip(headings, found, strict=True) if not own.converged]
        if unconverged:
            sentences.append(f"Did not converge{which}: {', '.join(unconverged)}.")
    if words.record.design.shared and words.record.root.children:
        sentences.append("The model for all has its own estimates of the shared terms, which are not shown.")
    sentences += caveat(words.record, "The subgroups' intervals and p-values ignore")
    return [*rule_notes(words), paragraph(sentences), *style.key]


def ratio_note(words: Wording) -> str:
    """Say that the estimates are ratios, if the link makes them so."""
    ratio = words.record.family.link.ratio
    if ratio is None:
        return ""
    event = f" (event: {words.event})" if words.record.design.outcomes else ""
    opening = f"Estimates for {words.response}{event} are {ratio.of} ratios given the random effects"
    if words.record.design.has_intercept:
        return f"{opening}, and the intercept is the baseline {ratio.of}."
    return (
        f"{opening}. With no intercept, a factor that keeps all its levels gives each one's baseline "
        f"{ratio.of}."
    )
