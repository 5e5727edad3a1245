"""A tree's numbers as DataFrames, unrounded."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from longcart._common.column import NUMBER
from longcart.fitted.tree import FittedTree
from longcart.instability.outcome import SKIPPED_BECAUSE, TESTED, Tests
from longcart.report import rules
from longcart.report.wording import Wording
from longcart.tree.node import Node


def nodes(record: FittedTree) -> pd.DataFrame:
    """A row for each node, with its size, split and rule."""
    words = Wording(record)
    rows = {}
    for number, node in sorted(record.nodes.items()):
        likelihood = record.source.likelihood(number)
        split = node.split
        rows[number] = {
            "leaf": split is None,
            "n_subjects": likelihood.n_subjects,
            "n_obs": likelihood.n_obs,
            "variable": record.variables[split.variable].name if split else None,
            "cutoff": cutoff(record, split.variable, split.cutoff) if split else np.nan,
            "pvalue": split_pvalue(node),
            "improvement": record.evidence(node).statistic if split else np.nan,
            "loglik": likelihood.loglik,
            "rule": rules.rule(words, number, as_code=True),
            "stopped": node.stopped,
        }
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="node"))


def cutoff(record: FittedTree, k: int, value: float | None) -> object:
    """The c of x ≤ c in the variable's own terms. A nominal variable has one only if it is two numbers."""
    variable = record.variables[k]
    if value is not None:
        return variable.label(value)
    return variable.levels[0] if variable.source == NUMBER and len(variable.levels) == 2 else np.nan


def split_pvalue(node: Node) -> float:
    """The adjusted p-value of the variable that splits a node, or NaN for a leaf."""
    if not node.split or not node.tests:
        return np.nan
    return float(np.exp(node.tests.log_p_adj[node.split.variable]))


def coefficients(record: FittedTree) -> pd.DataFrame:
    """A row for each leaf, and a column for each of its own coefficients."""
    values = [record.source.estimates(leaf).beta[: len(record.design.terms)] for leaf in record.leaves]
    return pd.DataFrame(np.array(values), pd.Index(record.leaves, name="node"), record.design.terms)


def tidy(record: FittedTree, which: list[int], level: float, shared: bool = False) -> pd.DataFrame:
    """A row for each coefficient in each of some nodes, with the `shared` ones last if asked."""
    terms = list(record.design.terms)
    if shared:
        terms += record.design.shared_terms
    blocks = []
    for node in which:
        found = record.source.estimates(node)
        low, high = found.interval(level)
        columns = [found.beta, found.std_error, found.df, found.statistic, found.p_value, low, high]
        blocks.append(np.column_stack(columns)[: len(terms)])
    names = ["estimate", "std_error", "df", "statistic", "p_value", "conf_low", "conf_high"]
    frame = pd.DataFrame(np.vstack(blocks), columns=names)
    frame.insert(0, "term", terms * len(which))
    frame.insert(0, "node", np.repeat(which, len(terms)))
    return frame


def tidy_leaves(record: FittedTree, level: float) -> pd.DataFrame:
    """A row for each coefficient of each response in each leaf."""
    return by_response(record.responses, [tidy(part, part.leaves, level) for part in record.responses])


def shared(record: FittedTree, level: float) -> pd.DataFrame:
    """A row for each coefficient that the subgroups share."""
    first = record.responses[0]
    frame = tidy(first, first.leaves[:1], level, shared=True)
    return frame.iloc[len(first.design.terms) :].drop(columns="node").set_index("term")


def tests(record: FittedTree, node: int) -> pd.DataFrame:
    """A row for each variable that was tested in a node."""
    found = _tests(record, node)
    tested = found.tested
    columns = {
        "kind": [record.variables[j].kind for j in tested],
        "n_subjects": found.n_subjects[tested],
        "statistic": found.statistic[tested],
        "df": found.df[tested],
        "pvalue": np.exp(found.log_p[tested]),
        "pvalue_adj": np.exp(found.log_p_adj[tested]),
    }
    return pd.DataFrame(columns, pd.Index([record.variables[j].name for j in tested], name="variable"))


def components(record: FittedTree, node: int) -> pd.DataFrame:
    """A row for each tested variable and coefficient, or with several responses for each of those."""
    found = _tests(record, node)
    by = "response" if record.selection.several else "term"
    names = record.selection.several or record.design.terms
    cells = np.nonzero(~np.isnan(found.component))
    columns = {
        "variable": [record.variables[k].name for k in cells[0]],
        by: [names[j] for j in cells[1]],
        "statistic": found.component[cells],
        "pvalue": np.exp(found.component_log_p[cells]),
        "pvalue_adj": np.exp(found.component_log_p_adj[cells]),
    }
    return pd.DataFrame(columns)


def skipped(record: FittedTree, node: int) -> pd.Series:
    """Why each variable that was not tested in a node was not."""
    here = record.nodes[node]
    reasons: dict[str, str | None] = {}
    for k, variable in enumerate(record.variables):
        if not here.tests:
            reasons[variable.name] = here.stopped
        elif here.tests.status[k] != TESTED:
            reasons[variable.name] = SKIPPED_BECAUSE[here.tests.status[k]]
    return pd.Series(reasons, name="reason", dtype=object).rename_axis("variable")


def _tests(record: FittedTree, node: int) -> Tests:
    return record.nodes[node].tests or Tests.blank(len(record.variables), len(record.design.terms))


def by_response(
    records: Sequence[FittedTree], parts: list[pd.DataFrame], keep_index: bool = False
) -> pd.DataFrame:
    """One response's frame, or those of several one after another with a ``response`` column."""
    if len(parts) == 1:
        return parts[0]
    named = [
        part.assign(response=record.design.response_label)
        for record, part in zip(records, parts, strict=True)
    ]
    joined = pd.concat(named, ignore_index=not keep_index)
    return joined[["response", *joined.columns.drop("response")]]


def with_ratios(record: FittedTree, frame: pd.DataFrame) -> pd.DataFrame:
    """Add odds or rate ratios to a `tidy` frame, if the link has them."""
    if record.family.link.ratio is None:
        return frame
    with np.errstate(over="ignore"):
        return frame.assign(
            ratio=np.exp(frame["estimate"]),
            ratio_low=np.exp(frame["conf_low"]),
            ratio_high=np.exp(frame["conf_high"]),
        )
