"""Regrowing a tree on bootstrap samples, or subsamples, of the subjects or of whole sites."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from longcart._common.arrays import Array
from longcart.fitted.data import Growth, SubjectData
from longcart.fitted.selection import Pruning
from longcart.fitted.tree import FittedTree
from longcart.resampling.replicates import Regrower, Replication
from longcart.tree.prune import prune

SUBSAMPLE = 0.632  # The share of the subjects that a bootstrap sample holds at least once.


@dataclass(frozen=True)
class Replicate:
    """One regrown tree."""

    splits: list[tuple[int, int, float | None]]  # node, variable and cutoff, from the top down
    jaccard: Array  # For each original leaf, its overlap with the likeliest new one.


def bootstrap(
    record: FittedTree, data: SubjectData, growth: Growth, n: int, replace: bool, run: Replication
) -> list[Replicate]:
    """The replicates in which no fit failed."""
    regrower = Regrower.of(record, data, growth, growth.fits[1].subjects)
    original = np.zeros(len(data.labels), dtype=np.intp)
    for k, leaf in enumerate(record.leaves):
        original[growth.fits[leaf].subjects] = k
    task = partial(_replicate, regrower, replace, record.selection.pruning, original[regrower.subjects])
    return [
        outcome
        for outcome in run.map(task, n, "Bootstrapping" if replace else "Subsampling")
        if outcome is not None
    ]


def _replicate(
    regrower: Regrower, replace: bool, pruning: Pruning, original: Array, _: int, rng: np.random.Generator
) -> Replicate | None:
    size = regrower.n_units if replace else max(2, round(SUBSAMPLE * regrower.n_units))
    grown = regrower.grow(regrower.members(rng.choice(regrower.n_units, size, replace)), rng)
    if grown is None:
        return None
    root = regrower.pruned(grown, pruning.gamma)
    if pruning.chosen is not None:
        root = prune(root, pruning.chosen)
    leaves, new = np.unique(
        root.assign(regrower.baseline.split_values(root), regrower.subjects)[0], return_inverse=True
    )
    both = np.zeros((original.max() + 1, len(leaves)))
    np.add.at(both, (original, new), 1.0)
    jaccard = both / (both.sum(axis=1, keepdims=True) + both.sum(axis=0) - both)
    splits = sorted((node.id, node.split.variable, node.split.cutoff) for node in root.walk() if node.split)
    return Replicate(splits, jaccard.max(axis=1))
