"""Everything that a result knows, whether it was just fitted or read from a file."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

from longcart._arrays import Array
from longcart._errors import LongCARTError, examples
from longcart.data.dataset import Dropped, Reading
from longcart.data.design import Design
from longcart.data.patvars import Variable
from longcart.mixed.estimates import Estimates
from longcart.mixed.model import Likelihood
from longcart.tree.grow import Control
from longcart.tree.node import Node


@dataclass(frozen=True)
class Pruning:
    """How a tree was cut back: at a given γ, and then at one chosen by cross-validation if `folds`."""

    gamma: float | None = None
    folds: int = 0
    rule: str = "best"
    seed: int = 0
    chosen: float | None = None

    @property
    def overall(self) -> float | None:
        return max((gamma for gamma in (self.gamma, self.chosen) if gamma is not None), default=None)


@dataclass(frozen=True)
class Settings:
    """The call, and what has been done to the tree since."""

    control: Control
    reading: Reading
    reml: bool = False
    honest: float | None = None
    refitted: bool = False
    pruning: Pruning = Pruning()

    @property
    def method(self) -> str:
        return "REML" if self.reml else "ML"

    @property
    def selected(self) -> bool:
        """Whether the estimates come from the very subjects that chose the tree."""
        return self.honest is None and not self.refitted


@dataclass(frozen=True)
class Description:
    """A node's subjects in aggregate."""

    time_range: tuple[float, ...]  # Empty if there is no time column.
    missing: Array  # (V,)
    summaries: tuple[Array, ...]  # By variable: the mean and SD, or the subjects at each level.


@dataclass(frozen=True)
class Typical:
    """What it takes to draw a mean curve without the data."""

    time: str | None
    ticks: tuple[Any, ...]  # The only values that time may take, if it is used as categories.
    values: dict[str, Any]  # The mean or the commonest value of each other column.


class Source(Protocol):
    """The numbers of each node, by node id."""

    def likelihood(self, node: int) -> Likelihood: ...
    def estimates(self, node: int) -> Estimates: ...
    def description(self, node: int) -> Description: ...
    @property
    def typical(self) -> Typical: ...
    @property
    def fingerprint(self) -> str: ...


@dataclass(frozen=True)
class Record:
    """A tree. A plain mixed model is a tree with no variables to split on."""

    design: Design
    variables: tuple[Variable, ...]
    settings: Settings
    dropped: Dropped
    root: Node
    source: Source
    notes: tuple[str, ...] = ()  # For the summary. They never quote a subject's values.

    @cached_property
    def nodes(self) -> dict[int, Node]:
        return {node.id: node for node in self.root.walk()}

    @cached_property
    def leaves(self) -> list[int]:
        """From left to right."""
        return [leaf.id for leaf in self.root.leaves()]

    @cached_property
    def likelihood(self) -> Likelihood:
        """Of the whole tree."""
        return sum_likelihoods([self.source.likelihood(leaf) for leaf in self.leaves])

    @property
    def improvement(self) -> float:
        return self.source.likelihood(1).aic - self.likelihood.aic

    @property
    def gamma(self) -> float:
        return self.improvement / (len(self.leaves) - 1) if self.root.children else float("nan")

    def node(self, number: Any) -> Node:
        if not isinstance(number, Hashable) or number not in self.nodes:
            raise LongCARTError(
                f"The tree has no node {number!r}. Its nodes are {examples(sorted(self.nodes), 40)}."
            )
        return self.nodes[number]

    def reported_likelihood(self, node: int) -> Likelihood:
        """A node's likelihood by the method of its estimates, which may be REML."""
        ml = self.source.likelihood(node)
        return replace(ml, loglik=self.source.estimates(node).loglik) if self.settings.reml else ml

    def gain(self, node: Node) -> float:
        """The fall in deviance at a split."""
        after = sum(self.source.likelihood(child.id).loglik for child in node.children)
        return 2.0 * (after - self.source.likelihood(node.id).loglik)

    def pruned(self, root: Node, pruning: Pruning) -> "Record":
        return replace(self, root=root, settings=replace(self.settings, pruning=pruning))


def sum_likelihoods(parts: list[Likelihood]) -> Likelihood:
    return Likelihood(
        sum(part.loglik for part in parts),
        sum(part.n_subjects for part in parts),
        sum(part.n_obs for part in parts),
        sum(part.n_fixed for part in parts),
        sum(part.n_variances for part in parts),
        all(part.converged for part in parts),
    )
