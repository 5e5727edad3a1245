"""Choosing γ by the log-likelihood of held-out subjects or, with a focus, by what they say of it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from longcart._common.arrays import Array, group_sums
from longcart.fitted.selection import Pruning
from longcart.instability.scan import Scan
from longcart.resampling.replicates import Regrower, Replication
from longcart.tree.alternation import Grown
from longcart.tree.focus import held_out_gain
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
    folds = [
        regrower.members(units)
        for units in np.array_split(
            np.random.default_rng(run.seed).permutation(regrower.n_units), pruning.folds
        )
    ]
    outcomes = run.map(partial(_held_out, regrower, folds, tried), pruning.folds, "Cross-validating")
    scored = [outcome for outcome in outcomes if outcome is not None]
    if not scored:
        return None

    by_unit = np.concatenate(scored, axis=1)
    loglik = by_unit.sum(axis=1)
    best = int(np.flatnonzero(loglik >= loglik.max() - 1e-8)[-1])
    std_error = (by_unit - by_unit[best]).std(axis=1) * np.sqrt(by_unit.shape[1])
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
    """(gammas, units) log-likelihoods of fold k."""
    grown = regrower.grow(np.concatenate(folds[:k] + folds[k + 1 :]), rng)
    if grown is None:
        return None
    root, subjects = grown.root, folds[k]
    values = {variable: regrower.baseline.values(variable, subjects) for variable in root.split_variables()}
    reached = {node.id: members for node, members, _ in root.descend(values, np.arange(len(subjects)))}
    score = partial(_focus_gains if regrower.control.focus else _logliks, regrower, grown)
    scored = score({node: subjects[members] for node, members in reached.items() if len(members)})
    out = np.zeros((len(gammas), len(subjects)))
    for row, gamma in zip(out, gammas, strict=True):
        for node in prune(
            root, gamma
        ).walk():  # A focus is scored by the splits, and a likelihood by the leaves.
            if node.id in scored and bool(node.children) == bool(regrower.control.focus):
                row[reached[node.id]] += scored[node.id]
    units = regrower.baseline.units(subjects)
    return group_sums(out, units, int(units.max()) + 1)


def _logliks(_: Regrower, grown: Grown, members: dict[int, Array]) -> dict[int, Array]:
    return {
        node: grown.model.subject_logliks(grown.fits[node], subjects) for node, subjects in members.items()
    }


def _focus_gains(regrower: Regrower, grown: Grown, members: dict[int, Array]) -> dict[int, Array]:
    gains = {}
    for node in (node.id for node in grown.root.walk() if node.children and node.id in members):
        fit, others = grown.fits[node], members[node]
        scan = Scan(grown.model.scores(fit), regrower.control.focus)
        left, others_left = (
            np.isin(fit.subjects, grown.fits[2 * node].subjects),
            np.isin(others, members.get(2 * node, [])),
        )
        gains[node] = held_out_gain(scan, left, grown.model.scores(fit, others), others_left)
    return gains
