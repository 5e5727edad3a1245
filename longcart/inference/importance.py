"""How much each partitioning variable contributes to a tree."""

import numpy as np
import pandas as pd

from longcart.fitted.tree import FittedTree


def importance(record: FittedTree) -> pd.DataFrame:
    """Rank the variables by what their splits gained among the subjects who grew the tree.

    For one response of several, the gains are that response's own, if its estimates are of those subjects.
    """
    n = len(record.variables)
    gains = np.zeros(n)
    splits = np.zeros(n, dtype=int)
    depths = np.full(n, np.nan)
    has_own_gains = record.is_one_of_several and record.is_selected
    for node in record.root.walk():
        if node.split:
            k = node.split.variable
            gain = record.evidence(node) if has_own_gains else node.gain
            gains[k] += gain.statistic
            splits[k] += 1
            depths[k] = np.fmin(depths[k], node.depth)
    columns = {"share": gains / (gains.sum() or 1.0), "n_splits": splits, "best_depth": depths}
    frame = pd.DataFrame(columns, pd.Index([variable.name for variable in record.variables], name="variable"))
    return frame.sort_values("share", ascending=False, kind="stable")
