"""Regrowing a tree on bootstrap samples, or subsamples, of the subjects or of whole sites."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from longcart._common.arrays import Array
from longcart.fitted.data import Growth, SubjectData
from longcart.fitted.selection import Pruning
from longcart.fitted.tree import FittedTree
from longcart.resampling.replicates import Regrower, Replication, note_too_small

SUBSAMPLE = 0.632  # The share of the subjects that a bootstrap sample holds at least once.


@dataclass(frozen=True)
class Replicate:
    """One regrown tree."""

    splits: list[tuple[int, int, float | None]]  # node, variable and cutoff, from the top down
    jaccard: Array  # For each original leaf, its largest overlap with any new leaf.


def bootstrap(
    record: FittedTree, data: SubjectData, growth: Growth, n: int, replace: bool, run: Replication
) -> list[Replicate]:
    """Regrow a tree on `n` samples, and give the replicates in which no fit failed."""
    regrower = Regrower.of(record, data, growth, growth.fits[1].subjects)
    original = np.zeros(len(data.labels), dtype=np.intp)  # Each subject's leaf, counted from the left.
    for k, leaf in enumerate(record.leaves):
        original[growth.fits[leaf].subjects] = k
    size = regrower.n_units if replace else max(2, round(SUBSAMPLE * regrower.n_units))
    note_too_small(record, regrower, size, "subsamples", "Use replace=True.")
    task = partial(_replicate, regrower, size, replace, record.selection.pruning, original[regrower.subjects])
    outcomes = run.map(task, n, "Bootstrapping" if replace else "Subsampling")
    return [outcome for outcome in outcomes if outcome is not None]


def _replicate(
    regrower: Regrower,
    size: int,
    replace: bool,
    pruning: Pruning,
    original: Array,
    _: int,
    rng: np.random.Generator,
) -> Replicate | None:
    """Grow and prune a tree on one sample, and send all the subjects down it."""
    units = rng.choice(regrower.n_units, size, replace)
    grown = regrower.grow(regrower.members(units), rng)
    if grown is None:
        return None
    root = regrower.pruned_at(grown, pruning.overall)
    new, _unmet = root.assign(regrower.baseline.split_values(root), regrower.subjects)
    splits = sorted((node.id, node.split.variable, node.split.cutoff) for node in root.walk() if node.split)
    return Replicate(splits, _jaccard(original, new).max(axis=1))


def _jaccard(original: Array, new: Array) -> Array:
    """Give |A ∩ B| / |A ∪ B| as (original leaves, new leaves), from each subject's leaf in both trees."""
    leaves, new = np.unique(new, return_inverse=True)
    in_both = np.zeros((original.max() + 1, len(leaves)))
    np.add.at(in_both, (original, new), 1.0)
    in_either = in_both.sum(axis=1, keepdims=True) + in_both.sum(axis=0) - in_both
    return in_both / in_either
