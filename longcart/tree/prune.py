"""Cost-complexity pruning: the subtree that maximises improvement − γ(|T| − 1)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from longcart.models.base import Likelihood
from longcart.tree.node import PRUNED, Node

# AIC differences this small are rounding error, and a tie goes to the smaller tree.
TIE = 1e-8
JOINT_TIE = 1e-6  # The same for AICs that come from separate searches.


@dataclass(frozen=True)
class Step:
    """The subtree that is best from `gamma` up to the next step."""

    gamma: float
    tree: Node


def prune(root: Node, gamma: float) -> Node:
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
    """The nested subtrees from γ = 0 up, found by cutting the weakest link each time."""
    steps = [Step(0.0, prune(root, 0.0))]
    while (tree := steps[-1].tree).children:
        inner = (node for node in tree.walk() if node.children)
        gamma = min(node.improvement / (len(node.leaves()) - 1) for node in inner)
        while len((smaller := prune(tree, gamma)).leaves()) == len(tree.leaves()):
            gamma += TIE + 1e-15 * gamma  # Rounding in a very large AIC can exceed TIE.
        steps.append(Step(gamma, smaller))
    return steps


def nested(root: Node) -> list[Node]:
    """List the tree itself, and then the subtrees of its path."""
    return [root, *(step.tree for step in path(root))]


def joint_path(root: Node, likelihood: Callable[[Node], Likelihood | None]) -> list[Step]:
    """Give the path of a tree whose leaves are fitted together, so that no split has a gain of its own.

    The gains found in growth say in which order the splits go. Each subtree in that order is then fitted, and
    those that are best at some γ by their own AIC make the path.
    """
    scored = [(tree, fitted.aic, len(tree.leaves())) for tree in nested(root) if (fitted := likelihood(tree))]
    steps, gamma = [], 0.0
    while scored:
        costs = [aic + gamma * size for _, aic, size in scored]
        best = max(k for k, cost in enumerate(costs) if cost <= min(costs) + JOINT_TIE)
        tree, aic, size = scored[best]
        steps.append(Step(gamma, tree))
        scored = [entry for entry in scored if entry[2] < size]
        gamma = min(((other - aic) / (size - fewer) for _, other, fewer in scored), default=np.inf)
    return steps or [Step(0.0, root)]


def along(steps: list[Step], gamma: float) -> Node:
    """Give the subtree of a path that is best at this γ."""
    return [step.tree for step in steps if step.gamma <= gamma + JOINT_TIE][-1]
