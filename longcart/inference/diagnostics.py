"""Residuals and random effects, scaled so that they should look standard normal."""

from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array
from longcart.covariances.base import Occasions
from longcart.fitted.data import data_of
from longcart.fitted.tree import FittedTree
from longcart.inference import prediction
from longcart.tree.node import Node


@dataclass(frozen=True)
class Diagnostics:
    fitted: Array
    residuals: Array
    time: Array | None  # Places among the ticks, if time is text.
    effects: list[Array]  # By random effect.


def diagnostics(record: FittedTree, top: Node) -> Diagnostics:
    """Everything is scaled within its leaf, as each has its own variances."""
    data, leaves = data_of(record, "plot_diagnostics()"), [leaf.id for leaf in top.leaves()]
    rows, fitted = data.rows_of(top.id), np.asarray(prediction.fitted(record, top))
    leaf, residuals = data.membership(leaves)[data.rows.subject[rows]], np.empty(len(rows))
    for node in leaves:
        own = rows[leaf == node]
        subject = np.unique(data.rows.subject[own], return_inverse=True)[1]
        residuals[leaf == node] = record.family.residuals(
            found=data.estimates(node),
            covariance=record.covariance,
            response=data.rows.response.take(own),
            fitted=fitted[leaf == node],
            rows=Occasions(subject, data.rows.weights_of(own)),
        )

    time = None
    if data.typical.time is not None:
        column = data.rows.columns[data.typical.time].take(rows)
        time = column.places(data.typical.ticks) if column.levels else column.values
    effects = []
    for values in data.random_effects(leaves)[: len(record.design.random_terms)]:
        by_leaf = (values[data.fits[node].subjects] for node in leaves)
        effects.append(np.concatenate([[], *(part / part.std() for part in by_leaf if part.std() > 0)]))
    return Diagnostics(fitted, residuals, time, effects)
