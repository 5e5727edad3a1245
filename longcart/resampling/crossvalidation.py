"""Choosing γ by the log-likelihood of held-out subjects or, with a focus, by what they say of it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from longcart._common.arrays import Array, group_sums
from longcart.fitted.selection import Pruning
from longcart.instability.scan import Scan
from longcart.models.base import Fit, Model, Sharing
from longcart.resampling.replicates import Regrower, Replication
from longcart.tree.alternation import Grown
from longcart.tree.focus import held_out_gain
from longcart.tree.node import Node
from longcart.tree.prune import Step

RULES = ("best", "1se")
TIE = 1e-8  # Log-likelihoods that differ by less are equal.


@dataclass(frozen=True)
class CrossValidation:
    """How well each nested subtree predicts. The arrays run from the largest subtree to the root."""

    gammas: Array
    n_leaves: Array
    loglik: Array  # summed over the held-out subjects
    std_error: Array  # of the difference from the best entry
    chosen: int
    failed: int  # folds left out
    n_grown: int  # The leaves before any pruning.

    @property
    def gamma(self) -> float:
        return float(self.gammas[self.chosen])


def cross_validate(
    regrower: Regrower, root: Node, steps: list[Step], pruning: Pruning, run: Replication
) -> CrossValidation | None:
    """Regrow without each fold of subjects, and score that fold. None if no fold could be grown.

    `steps` is the pruning path of the tree `root`.
    """
    starts = np.maximum([step.gamma for step in steps], pruning.gamma or 0.0)
    # Each subtree is represented by the geometric middle of its range of γ. The root's has no end.
    tried = np.append(np.sqrt(starts[:-1] * starts[1:]), np.inf)
    shuffled = np.random.default_rng(run.seed).permutation(regrower.n_units)
    folds = [regrower.members(units) for units in np.array_split(shuffled, pruning.folds)]
    outcomes = run.map(partial(_held_out, regrower, folds, tried), pruning.folds, "Cross-validating")
    scored = [outcome for outcome in outcomes if outcome is not None]
    if not scored:
        return None

    by_unit = np.concatenate(scored, axis=1)
    loglik = by_unit.sum(axis=1)
    best = _smallest_reaching(loglik, loglik.max())
    std_error = (by_unit - by_unit[best]).std(axis=1) * np.sqrt(by_unit.shape[1])
    chosen = best if pruning.rule == "best" else _smallest_reaching(loglik + std_error, loglik[best])
    return CrossValidation(
        gammas=np.append(tried[:-1], starts[-1]),
        n_leaves=np.array([len(step.tree.leaves()) for step in steps]),
        loglik=loglik,
        std_error=std_error,
        chosen=chosen,
        failed=len(folds) - len(scored),
        n_grown=len(root.leaves()),
    )


def _smallest_reaching(scores: Array, target: float) -> int:
    """Give the place of the smallest subtree, and so the last, whose score reaches the target."""
    return int(np.flatnonzero(scores >= target - TIE)[-1])


def _held_out(
    regrower: Regrower, folds: list[Array], gammas: Array, k: int, rng: np.random.Generator
) -> Array | None:
    """Give the (gammas, units) scores of fold k under a tree grown on the others and pruned at each γ."""
    grown = regrower.grow(np.concatenate(folds[:k] + folds[k + 1 :]), rng)
    if grown is None:
        return None
    root = grown.root
    subjects = folds[k]
    values = {variable: regrower.baseline.values(variable, subjects) for variable in root.split_variables()}
    # By node, the places in the fold of the subjects who reach it.
    reached = {node.id: places for node, places, _ in root.descend(values, np.arange(len(subjects)))}
    members = {node: subjects[places] for node, places in reached.items() if len(places)}

    # A focus is scored by the splits, and a likelihood by the leaves.
    focus = regrower.control.focus
    scores = _focus_gains(grown, members, focus) if focus else _logliks(grown.model, grown.fits, members)
    by_subject = np.zeros((len(gammas), len(subjects)))
    for row, subtree in zip(by_subject, regrower.pruned(grown, gammas.tolist()), strict=True):
        if not focus and regrower.sharing is not None and regrower.sharing.n_shared:
            refitted = _fitted_anew(regrower.sharing, grown, subtree)
            if refitted is None:
                return None
            scores = _logliks(*refitted, members)
        counted = [node for node in subtree.walk() if node.children] if focus else subtree.leaves()
        for node in counted:
            if node.id in scores:
                row[reached[node.id]] += scores[node.id]
    units = regrower.baseline.units(subjects)
    return group_sums(by_subject, units, int(units.max()) + 1)


def _logliks(model: Model, fits: dict[int, Fit], members: dict[int, Array]) -> dict[int, Array]:
    """Give, for each of these fits' nodes, the log-likelihood of each held-out subject who reaches it."""
    return {node: model.subject_logliks(fit, members[node]) for node, fit in fits.items() if node in members}


def _fitted_anew(sharing: Sharing, grown: Grown, subtree: Node) -> tuple[Model, dict[int, Fit]] | None:
    """Give the model and the leaves' fits at a subtree's own shared coefficients. None if a fit fails."""
    before = {leaf.id: grown.fits[leaf.id] for leaf in subtree.leaves()}
    joint = sharing.fit_jointly(list(before.values()))
    if joint is None:
        return None
    model, fits = sharing.given(np.nan_to_num(joint.shared)), {}
    for leaf, near in before.items():
        (fit,) = model.fit([near.subjects], near)
        if fit is None:
            return None
        fits[leaf] = fit
    return model, fits


def _focus_gains(grown: Grown, members: dict[int, Array], focus: tuple[int, ...]) -> dict[int, Array]:
    """Give by split what each held-out subject who reaches it gains from its difference in the focus."""
    gains = {}
    for node in grown.root.walk():
        if not node.children or node.id not in members:
            continue
        fit = grown.fits[node.id]
        others = members[node.id]
        left_child = node.children[0].id
        scan = Scan(grown.model.scores(fit), focus)
        left = np.isin(fit.subjects, grown.fits[left_child].subjects)
        others_left = np.isin(others, members.get(left_child, []))
        gains[node.id] = held_out_gain(scan, left, grown.model.scores(fit, others), others_left)
    return gains
