"""Growing one tree from start to finish, in alternation with any shared coefficients."""

from dataclasses import dataclass, field, replace

import numpy as np

from longcart._common.arrays import Array
from longcart._common.progress import Progress
from longcart.models.base import Fit, Model, Scores, Sharing
from longcart.tree.baseline import Baseline
from longcart.tree.grow import Grower, GrowthSettings
from longcart.tree.node import ROOT, Node, Split

MAX_ROUNDS = 20

_Shape = tuple[tuple[int, Split | None], ...]  # Each node's id and split: what tells two trees apart.


@dataclass(frozen=True)
class Grown:
    """A tree, with the model that grew it and its fits."""

    root: Node
    model: Model
    fits: dict[int, Fit]
    leaf_scores: list[Scores] = field(default_factory=list)
    hurried: list[int] = field(default_factory=list)  # Nodes whose search left some cuts untried.
    settled: bool = True  # False if the alternation went round in a circle.


@dataclass(frozen=True)
class _Round:
    """A tree that the alternation passed through, and the log-likelihood of its leaves' joint fit."""

    grown: Grown
    loglik: float


def grow(
    model: Model,
    sharing: Sharing | None,
    baseline: Baseline,
    control: GrowthSettings,
    root: Fit,
    progress: Progress | None = None,
) -> Grown | None:
    """Grow a tree from `root`, the model's fit to all who take part. None if a joint fit has no maximum.

    Shared coefficients are fitted together with the leaves, and the tree is grown anew with them as an
    offset, until it stands still. If it never does, the most likely of the trees is kept.
    """
    columns = baseline.columns(root.subjects)

    def grow_once(model: Model, root: Fit) -> Grown:
        grower = Grower(model, baseline, control, progress or Progress())
        top = grower.grow(root, columns)
        return Grown(top, model, grower.fits, grower.leaf_scores, grower.hurried)

    if sharing is None or not sharing.n_shared:
        return grow_once(model, root)

    # The first round starts from the tree that is its root alone.
    leaves = [root]
    last_shape = _shape(Node(ROOT, root.likelihood))
    shared = np.zeros(sharing.n_shared)
    grown: Grown | None = None
    rounds: dict[_Shape, _Round] = {}
    for _ in range(MAX_ROUNDS):
        joint = sharing.fit_jointly(leaves)
        if joint is None:
            break
        if grown is not None:
            rounds[last_shape] = _Round(grown, joint.likelihood.loglik)

        shared = known(joint.shared, shared)
        model = sharing.given(shared)
        (start,) = model.fit([root.subjects], near=root)
        if start is None:
            break
        grown = grow_once(model, start)

        shape = _shape(grown.root)
        if shape == last_shape:
            return grown
        if shape in rounds:
            break
        leaves = [grown.fits[leaf.id] for leaf in grown.root.leaves()]
        last_shape = shape

    if not rounds:
        return None
    likeliest = max(rounds.values(), key=lambda tried: tried.loglik)
    return replace(likeliest.grown, settled=False)


def known(shared: Array, before: Array | float = 0.0) -> Array:
    """Fill in the shared coefficients that the leaves have absorbed, which are NaN, with earlier values."""
    return np.where(np.isnan(shared), before, shared)


def _shape(root: Node) -> _Shape:
    return tuple((node.id, node.split) for node in root.walk())
