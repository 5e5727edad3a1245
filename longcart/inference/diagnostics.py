"""Residuals and random effects, scaled so that they should look standard normal."""

from dataclasses import dataclass

import numpy as np
import scipy

from longcart._common.arrays import Array
from longcart._common.kinds import BINOMIAL, GAUSSIAN, POISSON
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
    leaf, scale = data.membership(leaves)[data.rows.subject[rows]], np.empty(len(rows))
    for node in leaves:
        scale[leaf == node] = data.estimates(node).scale
    y, family = data.rows.y[rows], record.settings.family
    if family == GAUSSIAN:
        residuals = (y - fitted) / np.sqrt(
            scale / (1.0 if data.rows.weights is None else data.rows.weights[rows])
        )
    else:
        residuals = _quantile_residuals(
            family, y, fitted, 1.0 if data.rows.trials is None else data.rows.trials[rows], scale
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


def _quantile_residuals(family: str, y: Array, mean: Array, trials: Array | float, size: Array) -> Array:
    """Dunn and Smyth's, given the random effects. Their jitter is the same every time."""

    def at_most(k: Array) -> Array:
        some = np.maximum(k, 0)
        if family == BINOMIAL:
            share = np.where(
                some >= trials, 1.0, scipy.special.betainc(np.maximum(trials - some, 1), some + 1, 1 - mean)
            )
        else:
            share = (
                scipy.special.pdtr(some, mean)
                if family == POISSON
                else scipy.special.betainc(size, some + 1, size / (size + mean))
            )
        return np.where(k < 0, 0.0, share)

    low, high = at_most(y - 1), at_most(y)
    return scipy.special.ndtri(
        (low + (high - low) * np.random.default_rng(0).random(len(y))).clip(1e-12, 1 - 1e-12)
    )
