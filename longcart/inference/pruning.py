"""The figures of each subtree on a tree's pruning path."""

import numpy as np
import pandas as pd

from longcart._common.errors import LongCARTError, warn
from longcart.fitted.tree import FittedTree
from longcart.models.base import Likelihood
from longcart.tree.node import Node


def prune_path(record: FittedTree) -> pd.DataFrame:
    """Give each subtree's γ, and the figures that the tree would have once pruned to it.

    An honest or a refitted tree gives the figures of the subjects who grew it. Choosing a size by those of
    the estimates would undo their honesty. With several responses, those figures are for all of them
    together.
    """
    figures_of = _estimated if record.is_selected else _grown
    rows = []
    for step in record.selection.path():
        likelihood, improvement = figures_of(record, step.tree)
        if likelihood is None:
            warn(
                "Some subtrees' figures are NaN, as their leaves must be fitted together, and could not be. "
                "If the tree comes from a version 2 file, grow it again."
            )
        rows.append(
            {
                "gamma": step.gamma,
                "n_leaves": len(step.tree.leaves()),
                "loglik": np.nan if likelihood is None else likelihood.loglik,
                "aic": np.nan if likelihood is None else likelihood.aic,
                "improvement": improvement,
            }
        )
    return pd.DataFrame(rows)


def _estimated(record: FittedTree, tree: Node) -> tuple[Likelihood | None, float]:
    """Give a subtree's likelihood and improvement among the subjects behind the estimates."""
    try:
        return record.source.whole([leaf.id for leaf in tree.leaves()]), record.improvement_of(tree)
    except LongCARTError:
        return None, float(tree.improvement) if record.selection.focus else np.nan


def _grown(record: FittedTree, tree: Node) -> tuple[Likelihood | None, float]:
    """Give a subtree's likelihood and improvement among the subjects who grew it."""
    selection = record.selection
    likelihood = selection.likelihood(tree)
    of_root = selection.likelihood(tree.as_leaf())
    if selection.joint is None or selection.focus:
        return likelihood, float(tree.improvement)
    if likelihood is None or of_root is None:
        return likelihood, np.nan
    return likelihood, of_root.aic - likelihood.aic
