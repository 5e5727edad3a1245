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
    """What the plots that check a model show. The first three are by row."""

    fitted: Array
    residuals: Array
    time: Array | None  # Places among the ticks, if time is text.
    effects: list[Array]  # By random effect.


def diagnostics(record: FittedTree, top: Node) -> Diagnostics:
    """Give the residuals and the random effects below a node, each scaled by its own leaf's variances."""
    data = data_of(record, "plot_diagnostics()")
    leaves = [leaf.id for leaf in top.leaves()]
    rows = data.rows_of(top.id)
    fitted = np.asarray(prediction.fitted(record, top))
    leaf_of_row = data.membership(leaves)[data.rows.subject[rows]]
    residuals = np.empty(len(rows))
    for leaf in leaves:
        here = leaf_of_row == leaf
        own = rows[here]
        _, subject = np.unique(data.rows.subject[own], return_inverse=True)
        residuals[here] = record.family.residuals(
            found=data.estimates(leaf),
            covariance=record.covariance,
            response=data.rows.response.take(own),
            fitted=fitted[here],
            rows=Occasions(subject, data.rows.weights_of(own), data.rows.matrices.take(own).positions),
        )

    time = None
    if data.typical.time is not None:
        column = data.rows.columns[data.typical.time].take(rows)
        time = column.places(data.typical.ticks) if column.levels else column.values

    effects = []
    for values in data.random_effects(leaves):
        by_leaf = [values[data.fits[leaf].subjects] for leaf in leaves]
        scaled = [part / part.std() for part in by_leaf if part.std() > 0]
        effects.append(np.concatenate(scaled) if scaled else np.empty(0))
    return Diagnostics(fitted, residuals, time, effects)
