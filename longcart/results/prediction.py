"""Fitted values and predictions, for a tree or for one node's model."""

from typing import Any

import numpy as np
import pandas as pd

from longcart import _findings
from longcart._arrays import Array
from longcart._errors import warn
from longcart._record import Record
from longcart._study import Study, study_of
from longcart.data.design import Matrices
from longcart.data.frame import Frame
from longcart.data.newdata import NewData
from longcart.tree.node import Node


def predict(record: Record, top: Node, newdata: Any, kind: str) -> pd.Series:
    """Predict from the leaves of `top`, which is the root or a lone node."""
    leaves = [leaf.id for leaf in top.leaves()]
    if newdata is None:
        study = study_of(record, "predict() without newdata")
        rows = study.rows
        index, subject, matrices = rows.index, rows.subject, rows.matrices
        leaf = study.membership(leaves)[subject]
        values = (
            leaf
            if kind == "node"
            else _curve(record, leaves, leaf, matrices, subject if kind == "subject" else None)
        )
        return pd.Series(values[leaf > 0], index[leaf > 0], name=_name(record, kind))

    notes: list[str] = []
    if kind == "subject":
        study_of(record, 'predict(type="subject")')
    known = record.source.rows if isinstance(record.source, Study) else None
    new = NewData(Frame(newdata, "newdata"), record.design, record.settings.reading, known, notes)
    values = leaf = _route(record, top, new, notes)
    if kind != "node":
        values = np.full(len(leaf), np.nan)
        complete, design = new.matrices(random=kind == "subject")
        if design is not None:
            places = new.known_subjects()[complete] if kind == "subject" else None
            values[complete] = _curve(record, leaves, leaf[complete], design, places)
    warn(notes)
    return pd.Series(values, new.frame.index, name=_name(record, kind))


def fitted(record: Record, top: Node) -> pd.Series:
    study_of(record, "fittedvalues")
    return predict(record, top, None, "subject")


def residuals(record: Record, top: Node) -> pd.Series:
    study = study_of(record, "resid")
    return (study.rows.y[study.rows_of(top.id)] - fitted(record, top)).rename("resid")


def _name(record: Record, kind: str) -> str:
    return "node" if kind == "node" else record.design.response_label


def _route(record: Record, top: Node, new: NewData, notes: list[str]) -> Array:
    values = {k: new.split_values(record.variables[k]) for k in top.split_variables()}
    leaf, unmet = top.assign(values, np.arange(len(new.frame)))
    notes += [_findings.unmet(record.variables[k].name, by_node, "row") for k, by_node in unmet.items()]
    return leaf


def _curve(
    record: Record, leaves: list[int], leaf: Array, matrices: Matrices, subject: Array | None
) -> Array:
    """Each row's mean in its leaf, plus the random effects of its subject if that is given and known."""
    values = np.zeros(len(leaf))
    for node in leaves:
        rows = np.flatnonzero(leaf == node)
        values[rows] = record.source.estimates(node).mean(matrices.x[:, rows])
    if subject is not None:
        effects = np.nan_to_num(study_of(record, "random effects").random_effects(leaves))
        values += np.einsum("qn,qn->n", matrices.z, effects[:, subject])
    return values + matrices.offset
