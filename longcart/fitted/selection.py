"""What chose a tree's splits. None of it changes when the nodes' models are estimated on other data."""

from dataclasses import dataclass, field, replace
from typing import Any

from longcart.data.patvars import Variable
from longcart.models.base import Fit, Likelihood, Sharing, sum_likelihoods
from longcart.tree import prune
from longcart.tree.grow import GrowthSettings
from longcart.tree.node import Node


@dataclass(frozen=True, kw_only=True)
class Criteria:
    """The rules by which splits are chosen."""

    control: GrowthSettings
    focus: str | None = None
    focus_at: dict[str, tuple[Any, ...]] | None = None  # With it, the focus is a contrast at these values.
    honest: float | None = None


@dataclass(frozen=True)
class Chooser:
    """One of the responses whose models chose the splits."""

    label: str
    formula: str
    family: str


@dataclass(frozen=True)
class Pruning:
    """How a tree was cut back: at a given γ, and then at one chosen by cross-validation if `folds`."""

    gamma: float | None = None
    folds: int = 0
    rule: str = "best"
    seed: int = 0
    chosen: float | None = None
    size: int | None = None  # The number of leaves that the user asked for, from which `gamma` followed.

    @property
    def overall(self) -> float | None:
        """The γ that both steps amount to, or None if the tree was not pruned."""
        return max((gamma for gamma in (self.gamma, self.chosen) if gamma is not None), default=None)


@dataclass(frozen=True)
class Subtree:
    """The likelihood of a subtree whose leaves were fitted together."""

    leaves: tuple[int, ...]
    likelihood: Likelihood


@dataclass(frozen=True)
class NotedSubtree:
    """The notes that a subtree's estimates would get."""

    leaves: tuple[int, ...]
    notes: tuple[str, ...]


@dataclass(frozen=True)
class JointSubtrees:
    """The subtrees' likelihoods among the subjects who grew a tree, where leaves have parameters in common.

    Each takes a fit, so they are worked out when first asked for, for as long as the data are at hand.
    """

    known: dict[tuple[int, ...], Likelihood | None] = field(default_factory=dict)
    sharing: Sharing | None = None
    fits: dict[int, Fit] = field(default_factory=dict)

    def likelihood(self, tree: Node) -> Likelihood | None:
        """Give a subtree's likelihood, or None if it has no maximum or is not known."""
        leaves = _leaves_of(tree)
        if leaves not in self.known and self.sharing is not None:
            joint = self.sharing.fit_jointly([self.fits[leaf] for leaf in leaves])
            self.known[leaves] = None if joint is None else joint.likelihood
        return self.known.get(leaves)


@dataclass(frozen=True, kw_only=True)
class Selection(Criteria):
    """A tree, with all that chose it. Each node's tests and gain are those of the subjects who grew it."""

    root: Node
    variables: tuple[Variable, ...]
    responses: tuple[Chooser, ...]
    pruning: Pruning = Pruning()
    notes: tuple[str, ...] = ()  # For the summary. They never quote a subject's values.
    joint: JointSubtrees | None = None

    @property
    def several(self) -> tuple[str, ...]:
        """The names of the responses, if there are several."""
        return tuple(response.label for response in self.responses) if len(self.responses) > 1 else ()

    def likelihood(self, tree: Node) -> Likelihood | None:
        """Give a subtree's likelihood among the subjects who grew it, if that is known."""
        if self.joint is not None:
            return self.joint.likelihood(tree)
        return sum_likelihoods([leaf.likelihood for leaf in tree.leaves()])

    def path(self) -> list[prune.Step]:
        """List the nested subtrees, from γ = 0 up."""
        if self._judges_jointly:
            return prune.joint_path(self.root, self.likelihood)
        return prune.path(self.root)

    def best_subtree(self, gamma: float) -> Node:
        """Give the subtree that maximises improvement − γ × splits."""
        if self._judges_jointly:
            return prune.along(self.path(), gamma)
        return prune.prune(self.root, gamma)

    def subtrees(self) -> tuple[Subtree, ...]:
        """List the joint likelihoods that pruning may ever ask for."""
        if self.joint is None:
            return ()
        found = {_leaves_of(tree): self.likelihood(tree) for tree in prune.nested(self.root)}
        return tuple(Subtree(leaves, likelihood) for leaves, likelihood in found.items() if likelihood)

    def without_data(self) -> "Selection":
        """Give the selection with all that it needs of its subjects worked out, and the subjects let go."""
        if self.joint is None:
            return self
        return replace(self, joint=JointSubtrees({one.leaves: one.likelihood for one in self.subtrees()}))

    @property
    def _judges_jointly(self) -> bool:
        """Whether subtrees are compared by their joint likelihoods.

        A focus is judged by its Wald statistics instead, and an older file has no joint likelihoods.
        """
        return self.joint is not None and not self.focus and self.likelihood(self.root.as_leaf()) is not None


def _leaves_of(tree: Node) -> tuple[int, ...]:
    return tuple(leaf.id for leaf in tree.leaves())
