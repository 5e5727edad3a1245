"""The null distribution of a tree's likelihood ratio, by shuffling baseline variables among subjects."""

from dataclasses import replace
from functools import partial

import numpy as np

from longcart._arrays import Array
from longcart._record import Pruning, Record
from longcart._study import Study
from longcart.mixed.model import Fit
from longcart.resampling.crossvalidation import cross_validate
from longcart.resampling.replicates import Recipe, Run
from longcart.tree.prune import prune


def null_statistics(record: Record, study: Study, nsim: int, run: Run) -> Array:
    """2(tree − root) in log-likelihood for each shuffle, or NaN where a fit failed."""
    recipe = Recipe.of(record, study, study.fits[1])
    root = replace(study.fits[1], subjects=recipe.subjects)
    if record.settings.selected:
        task = partial(_regrown, recipe, root, record.settings.pruning)
    else:  # These subjects did not choose the tree, so it stays as it is.
        task = partial(_relabelled, recipe, root, [len(study.fits[leaf].subjects) for leaf in record.leaves])
    return 2.0 * (np.array(run.map(task, nsim, "Permuting")) - root.likelihood.loglik)


def _regrown(recipe: Recipe, root: Fit, pruning: Pruning, _: int, rng: np.random.Generator) -> float:
    codes = recipe.baseline.codes.copy()
    codes[:, recipe.subjects] = codes[:, rng.permutation(recipe.subjects)]
    recipe = replace(recipe, baseline=replace(recipe.baseline, codes=codes))
    grown = recipe.grow(recipe.subjects, rng, root)
    if grown is None:
        return np.nan
    tree = grown[0] if pruning.gamma is None else prune(grown[0], pruning.gamma)
    if pruning.folds and tree.children:
        found = cross_validate(recipe, tree, pruning, Run(pruning.seed))
        if found is None:
            return np.nan
        tree = prune(tree, found.gamma)
    return sum(leaf.likelihood.loglik for leaf in tree.leaves())


def _relabelled(recipe: Recipe, root: Fit, sizes: list[int], _: int, rng: np.random.Generator) -> float:
    fits = recipe.model.fit(np.split(rng.permutation(recipe.subjects), np.cumsum(sizes)[:-1]), near=root)
    return sum(
        fit.likelihood.loglik if fit is not None and fit.likelihood.converged else np.nan for fit in fits
    )
