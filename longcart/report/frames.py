"""A tree's numbers as DataFrames, unrounded."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from longcart._common.column import NUMBER
from longcart.fitted.tree import FittedTree
from longcart.instability.outcome import SKIPPED_BECAUSE, TESTED, Tests
from longcart.report.wording import Wording
from longcart.tree.node import Node


def nodes(record: FittedTree) -> pd.DataFrame:
    words, rows = Wording(record, at_most="<="), {}
    for number, node in sorted(record.nodes.items()):
        likelihood, split = record.source.likelihood(number), node.split
        rows[number] = {
            "leaf": split is None,
            "n_subjects": likelihood.n_subjects,
            "n_obs": likelihood.n_obs,
            "variable": split and record.variables[split.variable].name,
            "cutoff": cutoff(record, split.variable, split.cutoff) if split else np.nan,
            "pvalue": split_pvalue(node),
            "improvement": record.evidence(node).statistic if split else np.nan,
            "loglik": likelihood.loglik,
            "rule": words.rule(number),
            "stopped": node.stopped,
        }
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="node"))


def cutoff(record: FittedTree, k: int, value: float | None) -> Any:
    """The c of x ≤ c in the variable's own terms. A nominal variable has one only if it is two numbers."""
    variable = record.variables[k]
    if value is not None:
        return variable.label(value)
    return variable.levels[0] if variable.source == NUMBER and len(variable.levels) == 2 else np.nan


def split_pvalue(node: Node) -> float:
    return float(np.exp(node.tests.log_p_adj[node.split.variable])) if node.split and node.tests else np.nan


def coefficients(record: FittedTree) -> pd.DataFrame:
    values = [record.source.estimates(leaf).beta[: len(record.design.terms)] for leaf in record.leaves]
    return pd.DataFrame(np.array(values), pd.Index(record.leaves, name="node"), record.design.terms)


def tidy(record: FittedTree, which: list[int], level: float, shared: bool = False) -> pd.DataFrame:
    terms, blocks = record.design.terms + record.design.shared_terms * shared, []
    for node in which:
        e = record.source.estimates(node)
        blocks.append(
            np.column_stack([e.beta, e.std_error, e.df, e.statistic, e.p_value, *e.interval(level)])[
                : len(terms)
            ]
        )
    names = ["estimate", "std_error", "df", "statistic", "p_value", "conf_low", "conf_high"]
    frame = pd.DataFrame(np.vstack(blocks), columns=names)
    frame.insert(0, "term", terms * len(which))
    frame.insert(0, "node", np.repeat(which, len(terms)))
    return frame


def tidy_leaves(record: FittedTree, level: float) -> pd.DataFrame:
    return by_response(record.responses, [tidy(part, part.leaves, level) for part in record.responses])


def shared(record: FittedTree, level: float) -> pd.DataFrame:
    first = record.responses[0]
    frame = tidy(first, first.leaves[:1], level, shared=True)
    return frame.iloc[len(first.design.terms) :].drop(columns="node").set_index("term")


def tests(record: FittedTree, node: int) -> pd.DataFrame:
    found = _tests(record, node)
    k = found.tested
    columns = {
        "kind": [record.variables[j].kind for j in k],
        "n_subjects": found.n_subjects[k],
        "statistic": found.statistic[k],
        "df": found.df[k],
        "pvalue": np.exp(found.log_p[k]),
        "pvalue_adj": np.exp(found.log_p_adj[k]),
    }
    return pd.DataFrame(columns, pd.Index([record.variables[j].name for j in k], name="variable"))


def components(record: FittedTree, node: int) -> pd.DataFrame:
    found, terms = _tests(record, node), record.selection.several or record.design.terms
    cells = np.nonzero(~np.isnan(found.component))
    columns = {
        "variable": [record.variables[k].name for k in cells[0]],
        "response" if record.selection.several else "term": [terms[j] for j in cells[1]],
        "statistic": found.component[cells],
        "pvalue": np.exp(found.component_log_p[cells]),
        "pvalue_adj": np.exp(found.component_log_p_adj[cells]),
    }
    return pd.DataFrame(columns)


def skipped(record: FittedTree, node: int) -> pd.Series:
    here = record.nodes[node]
    reasons = {
        variable.name: SKIPPED_BECAUSE[here.tests.status[k]] if here.tests else here.stopped
        for k, variable in enumerate(record.variables)
        if not here.tests or here.tests.status[k] != TESTED
    }
    return pd.Series(reasons, name="reason", dtype=object).rename_axis("variable")


def _tests(record: FittedTree, node: int) -> Tests:
    return record.nodes[node].tests or Tests.blank(len(record.variables), len(record.design.terms))


def response_name(record: FittedTree) -> str:
    return record.design.response_label


def by_response(
    records: Sequence[FittedTree], parts: list[pd.DataFrame], keep_index: bool = False
) -> pd.DataFrame:
    """One response's frame, or those of several one after another with a ``response`` column."""
    if len(parts) == 1:
        return parts[0]
    named = [part.assign(response=response_name(record)) for record, part in zip(records, parts, strict=True)]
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
