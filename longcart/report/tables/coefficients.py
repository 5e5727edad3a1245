"""The subgroups' models, beside that of the whole cohort."""

import numpy as np
import pandas as pd

from longcart.fitted.tree import FittedTree
from longcart.models.estimates import Estimates
from longcart.report import frames, numbers
from longcart.report.comparison import caveat
from longcart.report.document import Column, Document, Grid
from longcart.report.tables.shared import (
    SIDE_BY_SIDE,
    Built,
    Style,
    cohort_and_leaves,
    inference_note,
    rule_notes,
)
from longcart.report.wording import Wording

NOT_ESTIMABLE = "not estimable"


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
    record = words.record
    nodes, headings = cohort_and_leaves(record)
    frame = frames.tidy(record, nodes, style.level).assign(term=words.terms * len(nodes), effect="fixed")
    spread = f"{100 * style.level:g}% CI" if style.spread == "ci" else "SE"
    lines: list[Column] = []  # One for each quantity, with a cell for each node.
    for j, term in enumerate(words.terms):
        places, cells = words.places(j, style.digits), []
        for row in frame.iloc[j :: len(words.terms)].itertuples():
            low, high, se, estimate = (
                numbers.fixed(v, places) for v in (row.conf_low, row.conf_high, row.std_error, row.estimate)
            )
            around = f"({low}, {high})" if style.spread == "ci" else f"({se})"
            known = (estimate + style.mark(row.p_value), around, numbers.pvalue(row.p_value, style.digits))
            cells.append((NOT_ESTIMABLE, "", "") if np.isnan(row.estimate) else known)
        lines += [
            Column(head, [cell[k] for cell in cells], glued=k > 0)
            for k, head in enumerate((term, spread, "p"))
        ]

    found, names = [record.source.estimates(node) for node in nodes], words.random_terms
    variances = {f"Var({name})": [e.cov_re[k, k] for e in found] for k, name in enumerate(names)}
    pairs = {
        f"Corr({names[j]}, {names[i]})": [correlations(record, e)[i, j] for e in found]
        for i, j in correlations(record, found[0])
    }
    others = variances | pairs | {"Residual variance": [e.scale for e in found]}
    for k, (head, values) in enumerate(others.items()):
        if head in pairs:
            texts = [numbers.fixed(value, max(style.digits, 2)) for value in values]
        else:
            texts = [numbers.fixed(value, numbers.decimals([value], style.digits)) for value in values]
        lines.append(Column(head, texts, glued=0 < k < 3))
    sizes = [record.source.likelihood(node) for node in nodes]
    counts = {"Subjects": [size.n_subjects for size in sizes], "Observations": [size.n_obs for size in sizes]}
    lines += [
        Column(head, [numbers.whole(n) for n in values], glued=head != "Subjects")
        for head, values in counts.items()
    ]

    if len(record.leaves) > SIDE_BY_SIDE:
        grid = Grid([Column("Subgroup", headings, numeric=False), *lines])
    else:
        stub = Column("", [line.header for line in lines], numeric=False)
        indents = [int(k % 3 > 0 and k < 3 * len(words.terms)) for k in range(len(lines))]
        grid = Grid(
            [stub, *(Column(head, [line.cells[k] for line in lines]) for k, head in enumerate(headings))],
            indents,
        )
    extra = [
        {"node": node, "term": head, "estimate": values[k], "effect": effect}
        for effect, group in (("random", others), ("size", counts))
        for head, values in group.items()
        for k, node in enumerate(nodes)
    ]
    method = inference_note(record)
    troubled = {
        "Singular fit": [e.singular for e in found],
        "Did not converge": [not e.converged for e in found],
    }
    flags = [
        f"{what}: {', '.join(np.array(headings)[where])}." for what, where in troubled.items() if any(where)
    ]
    selection = caveat(
        record, "The subgroups' intervals and p-values ignore", "honest estimates allow for it"
    )
    notes = [*rule_notes(words), " ".join([method, *flags, *selection]), *style.key]
    caption = f"Mixed models for {words.response}, in the whole cohort and by subgroup"
    return Document(caption, [grid], notes), pd.concat([frame, pd.DataFrame(extra)], ignore_index=True)
