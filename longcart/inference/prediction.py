"""Fitted values and predictions, for a tree or for one node's model."""

from typing import Any

import numpy as np
import pandas as pd

from longcart._common.arrays import Array
from longcart._common.errors import gathering, warn
from longcart.data.frame import Frame
from longcart.data.newdata import NewData
from longcart.fitted import findings
from longcart.fitted.data import FitData, data_of
from longcart.fitted.tree import FittedTree
from longcart.formula.design import Matrices
from longcart.tree.node import Node


def predict(record: FittedTree, top: Node, newdata: Any, kind: str, origin: Any = None) -> pd.Series:
    """Predict from the leaves of `top`, which is the root or a lone node."""
    leaves = [leaf.id for leaf in top.leaves()]
    if newdata is None:
        data = data_of(record, "predict() without newdata")
        rows = data.rows
        values = leaf = data.membership(leaves)[rows.subject]
        if kind != "node":
            values = _curve(record, leaves, leaf, rows.matrices, rows.subject if kind == "subject" else None)
        return pd.Series(values[leaf > 0], rows.index[leaf > 0], name=_name(record, kind))

    if kind == "subject":
        data_of(record, 'predict(type="subject")')
    known = record.source.rows if isinstance(record.source, FitData) else None
    with gathering():
        new = NewData(Frame(newdata, "newdata"), record.design, record.settings.reading, known, origin)
        values = leaf = _route(record, top, new)
        if kind != "node":
            values = np.full(len(leaf), np.nan)
            complete, design = new.matrices(random=kind == "subject")
            if design is not None:
                places = new.known_subjects()[complete] if kind == "subject" else None
                if places is not None and (places < 0).all():
                    warn(findings.no_known_subject(record.design.group))
                values[complete] = _curve(record, leaves, leaf[complete], design, places)
    return pd.Series(values, new.frame.index, name=_name(record, kind))


def fitted(record: FittedTree, top: Node) -> pd.Series:
    data_of(record, "fittedvalues")
    return predict(record, top, None, "subject")


def residuals(record: FittedTree, top: Node) -> pd.Series:
    data = data_of(record, "resid")
    return (data.rows.y[data.rows_of(top.id)] - fitted(record, top)).rename("resid")


def _name(record: FittedTree, kind: str) -> str:
    return "node" if kind == "node" else record.design.response_label


def _route(record: FittedTree, top: Node, new: NewData) -> Array:
    values = {k: new.split_values(record.variables[k]) for k in top.split_variables()}
    leaf, unmet = top.assign(values, np.arange(len(new.frame)))
    warn(*(findings.unmet(record.variables[k].name, by_node, "row") for k, by_node in unmet.items()))
    return leaf


def _curve(
    record: FittedTree, leaves: list[int], leaf: Array, matrices: Matrices, subject: Array | None
) -> Array:
    """Each row's mean in its leaf, plus the random effects of its subject if that is given and known."""
    values = np.zeros(len(leaf))
    for node in leaves:
        rows = np.flatnonzero(leaf == node)
        values[rows] = record.source.estimates(node).mean(matrices.x[:, rows])
        warn(*findings.not_estimable(node, record.source.estimates(node), matrices.x[:, rows], "row"))
    if subject is not None:
        effects = np.nan_to_num(data_of(record, "random effects").random_effects(leaves))
        values += np.einsum("qn,qn->n", matrices.z, effects[:, subject])
    return values + matrices.offset
