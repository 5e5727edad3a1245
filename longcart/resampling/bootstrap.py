"""Regrowing a tree on bootstrap samples, or subsamples, of the subjects."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from longcart._arrays import Array
from longcart._record import Record
from longcart._study import Study
from longcart.resampling.replicates import Recipe, Run
from longcart.tree.prune import prune

SUBSAMPLE = 0.632  # The share of the subjects that a bootstrap sample holds at least once.


@dataclass(frozen=True)
class Replicate:
    """One regrown tree."""

    splits: list[tuple[int, int, float | None]]  # node, variable and cutoff, from the top down
    jaccard: Array  # For each original leaf, its overlap with the likeliest new one.


def bootstrap(record: Record, study: Study, n: int, replace: bool, run: Run) -> list[Replicate]:
    """The replicates in which no fit failed."""
    recipe = Recipe.of(record, study, study.grown[1])
    original = np.zeros(len(study.rows.labels), dtype=np.intp)
    for k, leaf in enumerate(record.leaves):
        original[study.grown[leaf].subjects] = k
    task = partial(_replicate, recipe, replace, record.settings.pruning.overall, original[recipe.subjects])
    return [outcome for outcome in run.map(task, n, "Bootstrapping") if outcome is not None]


def _replicate(
    recipe: Recipe, replace: bool, gamma: float | None, original: Array, _: int, rng: np.random.Generator
) -> Replicate | None:
    size = len(recipe.subjects) if replace else max(2, round(SUBSAMPLE * len(recipe.subjects)))
    grown = recipe.grow(rng.choice(recipe.subjects, size, replace), rng)
    if grown is None:
        return None
    root = grown[0] if gamma is None else prune(grown[0], gamma)
    leaves, new = np.unique(
        root.assign(recipe.baseline.split_values(root), recipe.subjects)[0], return_inverse=True
    )
    both = np.zeros((original.max() + 1, len(leaves)))
    np.add.at(both, (original, new), 1.0)
    jaccard = both / (both.sum(axis=1, keepdims=True) + both.sum(axis=0) - both)
    splits = sorted((node.id, node.split.variable, node.split.cutoff) for node in root.walk() if node.split)
    return Replicate(splits, jaccard.max(axis=1))
