"""Judging cuts, splits and held-out subjects by a focus and not by the whole likelihood."""

from dataclasses import replace

import numpy as np

from longcart._common.arrays import Array
from longcart.instability.scan import Scan
from longcart.instability.sites import Sites
from longcart.models.base import TIE, BestCut, Model, Scores, Sharing
from longcart.models.sets import Sets
from longcart.tree.baseline import Baseline
from longcart.tree.cuts import Judge
from longcart.tree.node import Gain, Node


def by_focus(scan: Scan) -> Judge:
    """The best cut has the largest Wald statistic.

    Its variance is by subject, which places a cut most precisely.
    """

    def judge(order: Array, left: Sets, right: Sets) -> BestCut:
        cost = np.empty(len(left))
        for numbers, sums in left.sums(lambda places: scan.terms[order[places]].T.copy(), len(scan.total)):
            cuts = scan.cuts(sums)
            cost[numbers] = np.where(cuts.admissible, -cuts.statistic, np.inf)
        best = int(np.argmax(cost <= cost.min() + TIE))
        return BestCut(best, float(cost[best]))

    return judge


def wald(scan: Scan, left: Array, sites: Array | None) -> Gain | None:
    """Of the split that a mask makes, or None if a side cannot estimate the focus."""
    if not scan.df or not (cuts := scan.at(left)).admissible[0]:
        return None
    if sites is None:
        return Gain(float(cuts.statistic[0]), scan.df)
    by_site = Sites(sites).at_cuts(scan, cuts, np.argsort(~left, kind="stable"), np.array([left.sum()]))
    return Gain(float(by_site.path[0]), scan.df)


def held_out_gain(scan: Scan, left: Array, others: Scores, others_left: Array) -> Array:
    """What each other subject adds to the log-likelihood ratio of the split's difference against none.

    The difference d̂ is about normal with variance V. Subjects whose influences on it are φ then favour
    d̂ over 0 by d̂ᵀV⁻¹(Σφ − ½ r d̂), where r is their number as a share of those who gave d̂.
    """
    cuts = scan.at(left)
    weights = np.linalg.pinv(cuts.variance[:, :, 0], hermitian=True) @ cuts.difference[:, 0]
    influence = cuts.centred((others.values * others_left)[:, :, None], others.values)[:, :, 0]
    return weights @ influence - 0.5 * cuts.statistic[0] / len(left)


def checked(
    root: Node,
    model: Model,
    sharing: Sharing | None,
    baseline: Baseline,
    focus: tuple[int, ...],
    members: dict[int, Array],
) -> Node:
    """The tree with each split's Wald statistic among other subjects, who are given by node.

    A split whose sides cannot estimate the focus there has the statistic 0, on no degrees of freedom.
    """
    if sharing is not None and sharing.n_shared and root.children:
        leaves = model.fit([members[leaf.id] for leaf in root.leaves() if leaf.id in members])
        if all(leaves) and leaves and (joint := sharing.fit_jointly(leaves)):
            model = sharing.given(np.nan_to_num(joint.shared))

    def check(node: Node) -> Node:
        if not node.children:
            return node
        gain = None
        if all(child.id in members for child in node.children) and (fit := model.fit([members[node.id]])[0]):
            sites, arms = baseline.groups(fit.subjects)
            gain = wald(
                Scan(model.scores(fit), focus, arms), np.isin(fit.subjects, members[2 * node.id]), sites
            )
        return replace(node, children=tuple(map(check, node.children)), focus_check=gain or Gain(0.0, 0))

    return check(root)
