"""The null distribution of a tree's likelihood ratio, by shuffling baseline variables among subjects."""

from dataclasses import replace
from functools import partial

import numpy as np

from longcart._common.arrays import Array
from longcart.fitted.data import SubjectData
from longcart.fitted.settings import Pruning
from longcart.fitted.tree import FittedTree
from longcart.models.base import Fit
from longcart.resampling.crossvalidation import cross_validate
from longcart.resampling.replicates import Regrower, Replication
from longcart.tree.prune import prune


def null_statistics(record: FittedTree, data: SubjectData, nsim: int, run: Replication) -> Array:
    """2(tree − root) in log-likelihood for each shuffle, or NaN where a fit failed."""
    regrower = Regrower.of(record, data, data.fits[1])
    root = replace(data.fits[1], subjects=regrower.subjects)
    if record.settings.selected:
        task = partial(_regrown, regrower, root, record.settings.pruning)
    else:  # These subjects did not choose the tree, so it stays as it is.
        task = partial(_relabelled, regrower, root, [len(data.fits[leaf].subjects) for leaf in record.leaves])
    return 2.0 * (np.array(run.map(task, nsim, "Permuting")) - root.likelihood.loglik)


def _regrown(regrower: Regrower, root: Fit, pruning: Pruning, _: int, rng: np.random.Generator) -> float:
    codes = regrower.baseline.codes.copy()
    codes[:, regrower.subjects] = codes[:, rng.permutation(regrower.subjects)]
    regrower = replace(regrower, baseline=replace(regrower.baseline, codes=codes))
    grown = regrower.grow(regrower.subjects, rng, root)
    if grown is None:
        return np.nan
    tree = grown[0] if pruning.gamma is None else prune(grown[0], pruning.gamma)
    if pruning.folds and tree.children:
        found = cross_validate(regrower, tree, pruning, Replication(pruning.seed))
        if found is None:
            return np.nan
        tree = prune(tree, found.gamma)
    return sum(leaf.likelihood.loglik for leaf in tree.leaves())


def _relabelled(regrower: Regrower, root: Fit, sizes: list[int], _: int, rng: np.random.Generator) -> float:
    fits = regrower.model.fit(np.split(rng.permutation(regrower.subjects), np.cumsum(sizes)[:-1]), near=root)
    return sum(
        fit.likelihood.loglik if fit is not None and fit.likelihood.converged else np.nan for fit in fits
    )
