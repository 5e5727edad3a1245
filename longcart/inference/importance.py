"""How much each partitioning variable contributes to a tree."""

import numpy as np
import pandas as pd

from longcart.fitted.tree import FittedTree


def importance(record: FittedTree) -> pd.DataFrame:
    """The most important variable comes first. The gains are those among the subjects who grew the tree."""
    gain, splits, depth = np.zeros(n := len(record.variables)), np.zeros(n, dtype=int), np.full(n, np.nan)
    for node in record.root.walk():
        if node.split:
            k = node.split.variable
            gain[k], splits[k], depth[k] = (
                gain[k] + node.gain.statistic,
                splits[k] + 1,
                np.fmin(depth[k], node.depth),
            )
    columns = {"share": gain / (gain.sum() or 1.0), "n_splits": splits, "best_depth": depth}
    frame = pd.DataFrame(columns, pd.Index([variable.name for variable in record.variables], name="variable"))
    return frame.sort_values("share", ascending=False, kind="stable")
