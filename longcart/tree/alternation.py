"""Growing one tree from start to finish, in alternation with any shared coefficients."""

from dataclasses import dataclass, field, replace

import numpy as np

from longcart._common.arrays import Array
from longcart._common.progress import Progress
from longcart.models.base import Fit, Model, Scores, Sharing
from longcart.tree.baseline import Baseline
from longcart.tree.grow import Grower, GrowthSettings
from longcart.tree.node import Node

MAX_ROUNDS = 20


@dataclass(frozen=True)
class Grown:
    """A tree, with the model that grew it and its fits."""

    root: Node
    model: Model
    fits: dict[int, Fit]
    leaf_scores: list[Scores] = field(default_factory=list)
    hurried: list[int] = field(default_factory=list)
    settled: bool = True  # False if the alternation went round in a circle.


def grow(
    model: Model,
    sharing: Sharing | None,
    baseline: Baseline,
    control: GrowthSettings,
    root: Fit,
    progress: Progress | None = None,
) -> Grown | None:
    """`root` is the model's fit to all who take part. None if a joint fit has no maximum."""
    columns = baseline.columns(root.subjects)

    def once(model: Model, root: Fit) -> Grown:
        grower = Grower(model, baseline, control, progress or Progress())
        return Grown(grower.grow(root, columns), model, grower.fits, grower.leaf_scores, grower.hurried)

    if sharing is None or not sharing.n_shared:
        return once(model, root)

    tried: dict[object, tuple[float, Grown]] = {}
    shared, leaves, last = np.zeros(sharing.n_shared), [root], _shape(Node(1, root.likelihood))
    grown: Grown | None = None
    for _ in range(MAX_ROUNDS):
        if (joint := sharing.fit_jointly(leaves)) is None:
            break
        if grown is not None:
            tried[last] = joint.likelihood.loglik, grown
        shared = known(joint.shared, shared)
        model = sharing.given(shared)
        if (start := model.fit([root.subjects], near=root)[0]) is None:
            break
        grown = once(model, start)
        if (shape := _shape(grown.root)) == last:
            return grown
        if shape in tried:
            break
        leaves, last = [grown.fits[leaf.id] for leaf in grown.root.leaves()], shape
    return replace(max(tried.values(), key=lambda entry: entry[0])[1], settled=False) if tried else None


def known(shared: Array, before: Array | float = 0.0) -> Array:
    """A coefficient that the leaves have absorbed keeps its earlier value."""
    return np.where(np.isnan(shared), before, shared)


def _shape(root: Node) -> object:
    return tuple((node.id, node.split) for node in root.walk())
