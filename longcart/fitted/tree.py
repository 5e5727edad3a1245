"""Everything that a result knows, whether it was just fitted or read from a file."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

from longcart._common.errors import LongCARTError, examples
from longcart.covariances import covariance_of
from longcart.covariances.base import Covariance
from longcart.data.dataset import Dropped
from longcart.data.patvars import Variable
from longcart.families import scales
from longcart.families.base import Family, Inference
from longcart.fitted.aggregates import Description, Typical
from longcart.fitted.frequencies import Frequencies
from longcart.fitted.selection import Pruning, Selection
from longcart.fitted.settings import Settings
from longcart.formula.building import focus_columns_of, focus_variables_of
from longcart.formula.design import Design
from longcart.models.base import Likelihood
from longcart.models.estimates import Estimates
from longcart.tree.node import Gain, Node


class NodeSource(Protocol):
    """The numbers of each node, by node id. They come from the data, or from a file."""

    def likelihood(self, node: int) -> Likelihood:
        """Give the ML likelihood of a node's own model."""

    def estimates(self, node: int) -> Estimates:
        """Give a node's estimates."""

    def frequencies(self, node: int) -> Frequencies | None:
        """Give the counts of a node's factors, or None if an older file lacks them."""

    def description(self, node: int) -> Description:
        """Summarise a node's subjects."""

    def time_range(self, node: int) -> tuple[float, ...]:
        """Give the first and the last time in a node, or nothing if there is no time."""

    def whole(self, leaves: list[int]) -> Likelihood:
        """Give the likelihood of the subtree that has these leaves."""

    def pruned(self, leaves: list[int]) -> "NodeSource":
        """Give the source for the subtree that has these leaves."""

    @property
    def saved_notes(self) -> tuple[str, ...]:
        """The notes on the estimates, where there are no data to make them from."""

    @property
    def typical(self) -> Typical:
        """The values that the model's columns take in the whole cohort."""

    @property
    def fingerprint(self) -> str:
        """A checksum of the responses, which tells whether two fits had the same ones."""


@dataclass(frozen=True)
class FittedTree:
    """A selection of subgroups, and one model's estimates in them.

    A plain mixed model is a tree with no variables to split on.
    """

    selection: Selection
    design: Design
    settings: Settings
    dropped: Dropped
    source: NodeSource
    parts: tuple["FittedTree", ...] = ()  # With several responses. `design` is then the first one's.

    @property
    def root(self) -> Node:
        return self.selection.root

    @property
    def variables(self) -> tuple[Variable, ...]:
        return self.selection.variables

    @property
    def is_selected(self) -> bool:
        """Whether the estimates come from the very subjects that chose the tree."""
        return self.selection.honest is None and not self.settings.refitted

    @property
    def is_biased_by_selection(self) -> bool:
        """Whether the subjects who chose the tree are among those behind the estimates."""
        return self.is_selected or self.settings.with_growers

    @property
    def is_one_of_several(self) -> bool:
        """Whether this is the tree of one response, whose splits several responses chose."""
        return bool(self.selection.several) and not self.parts

    @cached_property
    def nodes(self) -> dict[int, Node]:
        return {node.id: node for node in self.root.walk()}

    @cached_property
    def leaves(self) -> list[int]:
        """The ids of the leaves, from left to right."""
        return [leaf.id for leaf in self.root.leaves()]

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood of the whole tree."""
        return self.source.whole(self.leaves)

    @property
    def responses(self) -> tuple["FittedTree", ...]:
        """One tree for each response, all with the same splits."""
        return self.parts or (self,)

    @property
    def site(self) -> str | None:
        """The column of sites, if they are the independent units."""
        return self.settings.reading.cluster or self.design.grouping.site

    @property
    def family(self) -> Family:
        return self.settings.family

    @cached_property
    def covariance(self) -> Covariance:
        """The form of the errors' covariance within a subject."""
        return covariance_of(self.design)

    @property
    def inference(self) -> Inference:
        settings = self.settings
        return Inference(reml=settings.reml, vcov=settings.vcov, site=self.site, n_points=settings.n_points)

    def scale_of_means(self, scale: str) -> scales.Scale:
        """Give the scale that a user asks for by name, from that of the linear predictor."""
        return scales.MODEL if scale == "model" else self.family.original_scale(self.design)

    def scale_of_predictions(self, scale: str) -> scales.Scale:
        """Give the scale that a user asks for by name, from that of the response.

        A prediction has been through the link already, so only a transform in the response is left to undo.
        """
        return self.scale_of_means(scale) if self.family.is_linear else scales.MODEL

    @cached_property
    def focus_columns(self) -> list[int]:
        focus, design = self.selection.focus, self.design
        if not focus:
            return []
        if self.selection.focus_at is None:
            return focus_columns_of(design, focus)
        compared, blocks = set(focus_variables_of(design, focus)), design.column_blocks[: len(design.terms)]
        return [
            j for j, block in enumerate(blocks) if compared <= set(design.reads([p.factor for p in block]))
        ]

    @property
    def joint(self) -> bool:
        """Whether the leaves have parameters in common, and so are fitted together."""
        return bool(self.design.shared or self.design.grouping.site)

    @property
    def nodes_covary(self) -> bool:
        """Whether the leaves' estimates are correlated. Their `cov_root`s then have the same columns."""
        by_site = self.settings.reading.cluster is not None and self.settings.vcov == "robust"
        return self.joint or by_site

    @property
    def improvement(self) -> float:
        return self.improvement_of(self.root)

    def improvement_of(self, tree: Node) -> float:
        """Give what a subtree gains on the root among the subjects behind the estimates, as a fall in AIC."""
        if self.selection.focus:
            return float(sum(self.evidence(node).net for node in tree.walk() if node.children))
        return self.source.likelihood(1).aic - self.source.whole([leaf.id for leaf in tree.leaves()]).aic

    @property
    def gamma(self) -> float:
        """The improvement for each split."""
        return self.improvement / (len(self.leaves) - 1) if self.root.children else float("nan")

    def node(self, number: Any) -> Node:
        """Give the node that a user names, or say which there are."""
        if not isinstance(number, Hashable) or number not in self.nodes:
            raise LongCARTError(
                f"The tree has no node {number!r}. Its nodes are {examples(sorted(self.nodes), 40)}."
            )
        return self.nodes[number]

    def reported_likelihood(self, node: int) -> Likelihood:
        """A node's likelihood by the method of its estimates, which may be REML."""
        ml = self.source.likelihood(node)
        has_own_fit = node == 1 or not self.joint
        if self.settings.reml and has_own_fit:
            return replace(ml, loglik=self.source.estimates(node).loglik)
        return ml

    def evidence(self, node: Node) -> Gain:
        """What a split gains among the subjects behind the estimates.

        Where leaves are fitted together no one split has a likelihood, so the gain is that found in growth.
        """
        if self.selection.focus or self.joint:
            return node.focus_check or node.gain
        before = self.source.likelihood(node.id)
        after = self.source.whole([child.id for child in node.children])
        return Gain(2.0 * (after.loglik - before.loglik), after.n_params - before.n_params)

    def pruned(self, root: Node, pruning: Pruning) -> "FittedTree":
        """Give the result for a subtree, with a record of how it was chosen."""
        return replace(
            self,
            selection=replace(self.selection, root=root, pruning=pruning),
            source=self.source.pruned([leaf.id for leaf in root.leaves()]),
            parts=tuple(part.pruned(root, pruning) for part in self.parts),
        )
