"""Cost-complexity pruning: the subtree that maximises improvement − γ(|T| − 1)."""

from dataclasses import dataclass

from longcart.tree.node import PRUNED, Node

# AIC differences this small are rounding error, and a tie goes to the smaller tree.
TIE = 1e-8


@dataclass(frozen=True)
class Step:
    """The subtree that is best from `gamma` up to the next step."""

    gamma: float
    tree: Node


def tree_aic(root: Node) -> float:
    return sum(leaf.likelihood.aic for leaf in root.leaves())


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
