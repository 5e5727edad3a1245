"""Cost-complexity pruning: the subtree that maximises improvement − γ(|T| − 1)."""

from collections.abc import Callable
from dataclasses import dataclass

from longcart.models.base import Likelihood
from longcart.tree.node import PRUNED, Node

# AIC differences this small are rounding error, and a tie goes to the smaller tree.
TIE = 1e-8
JOINT_TIE = 1e-6  # AICs that come from separate searches carry more error.


@dataclass(frozen=True)
class Step:
    """The subtree that is best from `gamma` up to the next step."""

    gamma: float
    tree: Node


@dataclass(frozen=True)
class _Subtree:
    """A subtree whose leaves have been fitted together."""

    tree: Node
    aic: float
    n_leaves: int


def prune(root: Node, gamma: float) -> Node:
    """Give the subtree that maximises improvement − γ(leaves − 1)."""
    collapsed: set[int] = set()

    def worth(node: Node) -> float:
        """The most that splitting this node can add to the criterion."""
        if not node.children:
            return 0.0
        gain = node.gain.net - gamma + sum(map(worth, node.children))
        if gain > TIE:
            return gain
        collapsed.add(node.id)
        return 0.0

    worth(root)
    return root.collapse(collapsed, PRUNED)


def path(root: Node) -> list[Step]:
    """List the nested subtrees from γ = 0 up, found by cutting the weakest link each time."""
    steps = [Step(0.0, prune(root, 0.0))]
    while steps[-1].tree.children:
        steps.append(_without_weakest_link(steps[-1].tree))
    return steps


def _without_weakest_link(tree: Node) -> Step:
    """Prune at the smallest γ that removes a split: the least improvement for each leaf that a node adds."""
    inner = [node for node in tree.walk() if node.children]
    gamma = min(node.improvement / (len(node.leaves()) - 1) for node in inner)
    while True:
        smaller = prune(tree, gamma)
        if len(smaller.leaves()) < len(tree.leaves()):
            return Step(gamma, smaller)
        gamma += TIE + 1e-15 * gamma  # Rounding in a very large AIC can exceed TIE.


def nested(root: Node) -> list[Node]:
    """List the tree itself, and then the subtrees of its path."""
    return [root, *(step.tree for step in path(root))]


def joint_path(root: Node, likelihood: Callable[[Node], Likelihood | None]) -> list[Step]:
    """Give the path of a tree whose leaves are fitted together, so that no split has a gain of its own.

    The gains found in growth say in which order the splits go. Each subtree in that order is then fitted, and
    those that are best at some γ by their own AIC make the path.
    """
    rivals = []
    for tree in nested(root):
        fitted = likelihood(tree)
        if fitted is not None:
            rivals.append(_Subtree(tree, fitted.aic, len(tree.leaves())))
    if not rivals:
        return [Step(0.0, root)]

    steps = []
    gamma = 0.0
    while True:
        best = _best_at(rivals, gamma)
        steps.append(Step(gamma, best.tree))
        rivals = [rival for rival in rivals if rival.n_leaves < best.n_leaves]
        if not rivals:
            return steps
        # The next step comes where the first of the smaller trees draws level.
        gamma = min((rival.aic - best.aic) / (best.n_leaves - rival.n_leaves) for rival in rivals)


def _best_at(subtrees: list[_Subtree], gamma: float) -> _Subtree:
    """Choose the subtree with the lowest AIC + γ·leaves. A tie goes to the last, which is the smallest."""
    costs = [subtree.aic + gamma * subtree.n_leaves for subtree in subtrees]
    limit = min(costs) + JOINT_TIE
    tied = [subtree for subtree, cost in zip(subtrees, costs, strict=True) if cost <= limit]
    return tied[-1]


def along(steps: list[Step], gamma: float) -> Node:
    """Give the subtree of a path that is best at this γ."""
    return [step.tree for step in steps if step.gamma <= gamma + JOINT_TIE][-1]
