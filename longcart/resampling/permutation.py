"""The null distribution of what a tree gains on its root, by shuffling baseline variables among subjects."""

from collections.abc import Sequence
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


def null_statistics(record: FittedTree, data: SubjectData, nsim: int, run: Replication) -> Array:
    """Give the tree's statistic under each of `nsim` shuffles, or NaN where a fit failed.

    It is 2(tree − root) in log-likelihood or, with a focus, the sum of the splits' Wald statistics.
    """
    if data.growth is None:
        raise LongCARTError(
            "A permutation test regrows the tree of all the responses. Call anova() on that tree."
        )
    if record.settings.with_growers:
        raise LongCARTError(
            "This refit of an honest tree includes the subjects who chose it, so no permutation test of it "
            "is valid. Test the honest tree itself."
        )
    regrower = Regrower.of(record, data, data.growth, data.fits[1].subjects)
    (root,) = regrower.model.fit([regrower.subjects])
    assert root is not None  # These subjects have been fitted before.
    if record.is_selected:
        task = partial(_regrown, regrower, root, record.selection.pruning)
    else:  # These subjects did not choose the tree, so it stays as it is.
        sizes = [len(data.fits[leaf].subjects) for leaf in record.leaves]
        task = partial(_relabelled, regrower, root, record.root, sizes)
    draws = np.array(run.map(task, nsim, "Permuting"))
    return draws if record.selection.focus else 2.0 * (draws - _loglik(regrower, [root]))


def _shuffled(baseline: Baseline, subjects: Array, rng: np.random.Generator) -> Baseline:
    """Shuffle the partitioning variables among these subjects, each subject's values staying together."""
    codes = baseline.codes.copy()
    if baseline.sites is None:
        codes[:, subjects] = codes[:, rng.permutation(subjects)]
    else:
        codes[:, subjects] = _shuffled_by_site(codes[:, subjects], baseline.units(subjects), rng)
    return replace(baseline, codes=codes)


def _shuffled_by_site(codes: Array, site: Array, rng: np.random.Generator) -> Array:
    """Shuffle (V, N) codes: the variables of sites between sites, and all others within their site."""
    _, first_subject = np.unique(site, return_index=True)
    by_site = codes[:, first_subject]
    is_of_site = (codes == by_site[:, site]).all(axis=1, keepdims=True)

    in_order = np.argsort(site, kind="stable")
    at_random = np.lexsort((rng.random(len(site)), site))  # By site too, but in any order within it.
    donor = np.empty(len(site), dtype=np.intp)
    donor[in_order] = at_random
    donor_site = rng.permutation(len(first_subject))[site]
    return np.where(is_of_site, by_site[:, donor_site], codes[:, donor])


def _regrown(regrower: Regrower, root: Fit, pruning: Pruning, _: int, rng: np.random.Generator) -> float:
    """Grow and prune a tree on one shuffle, and give its log-likelihood or its focus's statistic."""
    regrower = replace(regrower, baseline=_shuffled(regrower.baseline, regrower.subjects, rng))
    grown = regrower.grow(regrower.subjects, rng, root)
    if grown is None:
        return np.nan
    tree = regrower.pruned_at(grown, pruning.gamma)
    if pruning.folds and tree.children:
        grown = replace(grown, root=tree)
        found = cross_validate(regrower, tree, regrower.path(grown), pruning, Replication(pruning.seed))
        if found is None:
            return np.nan
        tree = regrower.pruned_at(grown, found.gamma)
    if regrower.control.focus:
        return sum(node.gain.statistic for node in tree.walk() if node.children)
    return _loglik(regrower, [grown.fits[leaf.id] for leaf in tree.leaves()])


def _relabelled(
    regrower: Regrower, root: Fit, tree: Node, sizes: list[int], _: int, rng: np.random.Generator
) -> float:
    """Send one shuffle down a fixed tree, and give its log-likelihood or its focus's statistic."""
    baseline, subjects = regrower.baseline, regrower.subjects
    focus = regrower.control.focus
    if baseline.sites is None and not focus:
        # A shuffle then deals the subjects out to leaves of these sizes.
        leaves = np.split(rng.permutation(subjects), np.cumsum(sizes)[:-1])
        return _loglik(regrower, regrower.model.fit(leaves, root))

    values = _shuffled(baseline, subjects, rng).split_values(tree)
    reached = {node.id: inside for node, inside, _ in tree.descend(values, subjects) if len(inside)}
    if focus:
        members = {node: inside for node, inside in reached.items() if len(inside) > 1}
        tree = checked(tree, regrower.model, regrower.sharing, baseline, focus, members)
        return sum(node.focus_check.statistic for node in tree.walk() if node.focus_check)
    leaves = [reached[leaf.id] for leaf in tree.leaves() if leaf.id in reached]
    return _loglik(regrower, regrower.model.fit(leaves, root))


def _loglik(regrower: Regrower, leaves: Sequence[Fit | None]) -> float:
    """Give the log-likelihood of a tree with these leaves, or NaN if a fit failed."""
    fits = [fit for fit in leaves if fit is not None and fit.likelihood.converged]
    if len(fits) < len(leaves):
        return np.nan
    if regrower.sharing is None:
        return sum(fit.likelihood.loglik for fit in fits)
    joint = regrower.sharing.fit_jointly(fits)
    return np.nan if joint is None else joint.likelihood.loglik
