"""Judging cuts, splits and held-out subjects by a focus and not by the whole likelihood."""

from dataclasses import replace

import numpy as np

from longcart._common.arrays import Array, first_lowest
from longcart.instability.scan import Scan
from longcart.instability.sites import Sites
from longcart.models.base import TIE, BestCut, Fit, Model, Scores, Sharing
from longcart.models.sets import Sets
from longcart.tree.baseline import Baseline
from longcart.tree.cuts import Judge
from longcart.tree.node import Gain, Node, child_ids


def by_focus(scan: Scan) -> Judge:
    """Make the judge for a focus: the best cut has the largest Wald statistic.

    Its variance is by subject even where there are sites, since that places a cut most precisely.
    """

    def judge(order: Array, left: Sets, right: Sets) -> BestCut:
        def terms(places: Array) -> Array:
            return scan.terms[order[places]].T.copy()

        cost = np.empty(len(left))
        for numbers, sums in left.sums(terms, len(scan.total)):
            cuts = scan.cuts(sums)
            cost[numbers] = np.where(cuts.admissible, -cuts.statistic, np.inf)
        best = first_lowest(cost, TIE)
        return BestCut(best, float(cost[best]))

    return judge


def wald(scan: Scan, left: Array, sites: Array | None) -> Gain | None:
    """Give the Wald statistic of the split that a mask makes, or None if a side cannot estimate the focus."""
    if not scan.df:
        return None
    cuts = scan.at(left)
    if not cuts.admissible[0]:
        return None
    if sites is None:
        return Gain(float(cuts.statistic[0]), scan.df)
    left_first = np.argsort(~left, kind="stable")
    by_site = Sites(sites).at_cuts(scan, cuts, left_first, sizes=np.array([left.sum()]))
    return Gain(float(by_site.path[0]), scan.df)


def held_out_gain(scan: Scan, left: Array, others: Scores, others_left: Array) -> Array:
    """Give what each other subject adds to the log-likelihood ratio of a split's difference against none.

    The difference d̂ is about normal with variance V. Subjects whose influences on it are φ then favour
    d̂ over 0 by d̂ᵀV⁻¹(Σφ − ½ r d̂), where r is their number as a share of those who gave d̂.
    """
    cuts = scan.at(left)
    weights = np.linalg.pinv(cuts.variance[:, :, 0], hermitian=True) @ cuts.difference[:, 0]  # V⁻¹d̂
    on_left = others.values * others_left
    influence = cuts.centred(on_left[:, :, None], others.values)[:, :, 0]  # φ, (f, others)
    return weights @ influence - 0.5 * cuts.statistic[0] / len(left)


def checked(
    root: Node,
    model: Model,
    sharing: Sharing | None,
    baseline: Baseline,
    focus: tuple[int, ...],
    members: dict[int, Array],
) -> Node:
    """Give the tree with each split's Wald statistic among other subjects, whom `members` has by node.

    A split whose sides cannot estimate the focus there has the statistic 0, on no degrees of freedom.
    """
    if sharing is not None and sharing.n_shared and root.children:
        by_leaf = [members[leaf.id] for leaf in root.leaves() if leaf.id in members]
        model = _given_shared(model, sharing, by_leaf, members[1])

    def gain_at(node: Node) -> Gain | None:
        left_id, right_id = child_ids(node.id)
        if left_id not in members or right_id not in members:
            return None
        fit = _fit_part(model, members[node.id], members[1])
        if fit is None:
            return None
        sites, arms = baseline.groups(fit.subjects)
        scan = Scan(model.scores(fit), focus, arms)
        return wald(scan, np.isin(fit.subjects, members[left_id]), sites)

    def check(node: Node) -> Node:
        if not node.children:
            return node
        gain = gain_at(node) or Gain(0.0, 0)
        return replace(node, children=tuple(map(check, node.children)), focus_check=gain)

    return check(root)


def _fit_part(model: Model, subjects: Array, everyone: Array) -> Fit | None:
    """Fit some subjects on their own or, failing that, with what the model can borrow from everyone's fit."""
    (fit,) = model.fit([subjects])
    if fit is not None:
        return fit
    (whole,) = model.fit([everyone])
    return None if whole is None else model.fit([subjects], whole)[0]


def _given_shared(model: Model, sharing: Sharing, by_leaf: list[Array], everyone: Array) -> Model:
    """Give the model whose offset is the shared part as fitted to these leaves, or `model` if that fails."""
    fits = [_fit_part(model, subjects, everyone) for subjects in by_leaf]
    if not fits or any(fit is None for fit in fits):
        return model
    joint = sharing.fit_jointly(fits)
    if joint is None:
        return model
    return sharing.given(np.nan_to_num(joint.shared))
