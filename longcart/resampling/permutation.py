"""The null distribution of what a tree gains on its root, by shuffling baseline variables among subjects."""

from dataclasses import replace
from functools import partial

import numpy as np

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError
from longcart.fitted.data import SubjectData
from longcart.fitted.selection import Pruning
from longcart.fitted.tree import FittedTree
from longcart.models.base import Fit
from longcart.resampling.crossvalidation import cross_validate
from longcart.resampling.replicates import Regrower, Replication
from longcart.tree.baseline import Baseline
from longcart.tree.focus import checked
from longcart.tree.node import Node
from longcart.tree.prune import prune


def null_statistics(record: FittedTree, data: SubjectData, nsim: int, run: Replication) -> Array:
    """For each shuffle, 2(tree − root) in log-likelihood, or with a focus the sum of the splits' Wald
    statistics. NaN where a fit failed."""
    if data.growth is None:
        raise LongCARTError(
            "A permutation test regrows the tree of all the responses. Call anova() on that tree."
        )
    regrower = Regrower.of(record, data, data.growth, data.fits[1].subjects)
    (root,) = regrower.model.fit([regrower.subjects])
    if record.is_selected:
        task = partial(_regrown, regrower, root, record.selection.pruning)
    else:  # These subjects did not choose the tree, so it stays as it is.
        task = partial(
            _relabelled,
            regrower,
            root,
            record.root,
            [len(data.fits[leaf].subjects) for leaf in record.leaves],
        )
    draws = np.array(run.map(task, nsim, "Permuting"))
    return draws if record.selection.focus else 2.0 * (draws - _loglik(regrower, [root]))


def _shuffled(baseline: Baseline, subjects: Array, rng: np.random.Generator) -> Baseline:
    """With sites, the variables of sites move between sites, and all others within their site."""
    codes = baseline.codes.copy()
    if baseline.sites is None:
        codes[:, subjects] = codes[:, rng.permutation(subjects)]
        return replace(baseline, codes=codes)
    site, own = baseline.units(subjects), codes[:, subjects]
    by_site = own[:, np.unique(site, return_index=True)[1]]
    of_site = (own == by_site[:, site]).all(axis=1, keepdims=True)
    donor = np.empty(len(site), dtype=np.intp)
    donor[np.argsort(site, kind="stable")] = np.lexsort((rng.random(len(site)), site))
    codes[:, subjects] = np.where(of_site, by_site[:, rng.permutation(by_site.shape[1])[site]], own[:, donor])
    return replace(baseline, codes=codes)


def _regrown(regrower: Regrower, root: Fit, pruning: Pruning, _: int, rng: np.random.Generator) -> float:
    regrower = replace(regrower, baseline=_shuffled(regrower.baseline, regrower.subjects, rng))
    grown = regrower.grow(regrower.subjects, rng, root)
    if grown is None:
        return np.nan
    tree = regrower.pruned(grown, pruning.gamma)
    if pruning.folds and tree.children:
        found = cross_validate(regrower, tree, pruning, Replication(pruning.seed))
        if found is None:
            return np.nan
        tree = prune(tree, found.gamma)
    if regrower.control.focus:
        return sum(node.gain.statistic for node in tree.walk() if node.children)
    return _loglik(regrower, [grown.fits[leaf.id] for leaf in tree.leaves()])


def _relabelled(
    regrower: Regrower, root: Fit, tree: Node, sizes: list[int], _: int, rng: np.random.Generator
) -> float:
    baseline, subjects = regrower.baseline, regrower.subjects
    if baseline.sites is None and not regrower.control.focus:
        return _loglik(
            regrower, regrower.model.fit(np.split(rng.permutation(subjects), np.cumsum(sizes)[:-1]), root)
        )
    values = _shuffled(baseline, subjects, rng).split_values(tree)
    members = {node.id: inside for node, inside, _ in tree.descend(values, subjects) if len(inside) > 1}
    if regrower.control.focus:
        tree = checked(tree, regrower.model, regrower.sharing, baseline, regrower.control.focus, members)
        return sum(node.focus_check.statistic for node in tree.walk() if node.focus_check)
    return _loglik(
        regrower, regrower.model.fit([members[leaf.id] for leaf in tree.leaves() if leaf.id in members], root)
    )


def _loglik(regrower: Regrower, leaves: list[Fit | None]) -> float:
    if not all(fit is not None and fit.likelihood.converged for fit in leaves):
        return np.nan
    if regrower.sharing is None:
        return sum(fit.likelihood.loglik for fit in leaves if fit)
    joint = regrower.sharing.fit_jointly(leaves)
    return np.nan if joint is None else joint.likelihood.loglik
