"""Choosing γ by the log-likelihood of held-out subjects."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from longcart._common.arrays import Array
from longcart.fitted.settings import Pruning
from longcart.resampling.replicates import Regrower, Replication
from longcart.tree.node import Node
from longcart.tree.prune import path, prune

RULES = ("best", "1se")


@dataclass(frozen=True)
class CrossValidation:
    """One entry for each nested subtree, from the largest to the root."""

    gammas: Array
    n_leaves: Array
    loglik: Array  # summed over the held-out subjects
    std_error: Array  # of the difference from the best entry
    chosen: int
    failed: int  # folds left out

    @property
    def gamma(self) -> float:
        return float(self.gammas[self.chosen])


def cross_validate(
    regrower: Regrower, root: Node, pruning: Pruning, run: Replication
) -> CrossValidation | None:
    """Regrow without each fold of subjects, and score that fold. None if no fold could be grown."""
    steps = path(root)
    starts = np.maximum([step.gamma for step in steps], pruning.gamma or 0.0)
    # Each subtree is represented by the geometric middle of its range of γ. The root's has no end.
    tried = np.append(np.sqrt(starts[:-1] * starts[1:]), np.inf)
    folds = np.array_split(np.random.default_rng(run.seed).permutation(regrower.subjects), pruning.folds)
    outcomes = run.map(partial(_held_out, regrower, folds, tried), pruning.folds, "Cross-validating")
    scored = [outcome for outcome in outcomes if outcome is not None]
    if not scored:
        return None

    by_subject = np.concatenate(scored, axis=1)
    loglik = by_subject.sum(axis=1)
    best = int(np.flatnonzero(loglik >= loglik.max() - 1e-8)[-1])
    std_error = (by_subject - by_subject[best]).std(axis=1) * np.sqrt(by_subject.shape[1])
    chosen = (
        best if pruning.rule == "best" else int(np.flatnonzero(loglik + std_error >= loglik[best] - 1e-8)[-1])
    )
    n_leaves = np.array([len(step.tree.leaves()) for step in steps])
    return CrossValidation(
        np.append(tried[:-1], starts[-1]), n_leaves, loglik, std_error, chosen, len(folds) - len(scored)
    )


def _held_out(
    regrower: Regrower, folds: list[Array], gammas: Array, k: int, rng: np.random.Generator
) -> Array | None:
    """(gammas, subjects) log-likelihoods of fold k."""
    grown = regrower.grow(np.concatenate(folds[:k] + folds[k + 1 :]), rng)
    if grown is None:
        return None
    (root, fits), subjects = grown, folds[k]
    values = {variable: column[subjects] for variable, column in regrower.baseline.split_values(root).items()}
    reached = {
        node.id: (members, regrower.model.subject_logliks(fits[node.id], subjects[members]))
        for node, members, _ in root.descend(values, np.arange(len(subjects)))
        if len(members)
    }
    out = np.empty((len(gammas), len(subjects)))
    for row, gamma in zip(out, gammas, strict=True):
        for leaf in prune(root, gamma).leaves():
            if leaf.id in reached:
                members, logliks = reached[leaf.id]
                row[members] = logliks
    return out
