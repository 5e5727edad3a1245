"""Reading a tree. The whole file is checked here, once, so that what loads also works."""

import json
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from longcart._common.errors import LongCARTError
from longcart.data.dataset import Dropped
from longcart.data.patvars import Variable
from longcart.fitted.aggregates import Description, Typical
from longcart.fitted.findings import SEVERAL_RESPONSES
from longcart.fitted.frequencies import Frequencies
from longcart.fitted.selection import Chooser, JointSubtrees, NotedSubtree, Pruning, Selection, Subtree
from longcart.fitted.settings import Settings
from longcart.fitted.tree import FittedTree
from longcart.formula.expression import Functions
from longcart.instability.outcome import Tests
from longcart.models.base import Likelihood, sum_likelihoods
from longcart.models.estimates import Estimates
from longcart.storage import version1, version2
from longcart.storage.checks import check_likelihood, check_tree
from longcart.storage.formulas import read_design
from longcart.storage.schema import Kind, build, require, typed
from longcart.storage.values import FORMAT, VERSION, decode
from longcart.tree.grow import GrowthSettings
from longcart.tree.node import Gain, Node, Split

MAX_NODE = 2**61
_OPENING = f'{{"format":"{FORMAT}"'.encode()  # How every saved file starts.


@dataclass(frozen=True)
class Archive:
    """The nodes' numbers as they were saved. Several responses together have no estimates."""

    likelihoods: dict[int, Likelihood]
    descriptions: dict[int, Description]
    found: dict[int, Estimates]
    typical: Typical
    fingerprint: str
    notes: tuple[NotedSubtree, ...] = ()  # The notes for the present leaves come first.
    joint: dict[tuple[int, ...], Likelihood] = field(default_factory=dict)  # By leaves, if fitted together.
    counts: dict[int, Frequencies | None] = field(default_factory=dict)

    def frequencies(self, node: int) -> Frequencies | None:
        return self.counts.get(node)

    def likelihood(self, node: int) -> Likelihood:
        return self.likelihoods[node]

    def estimates(self, node: int) -> Estimates:
        if not self.found:
            raise LongCARTError(SEVERAL_RESPONSES)
        return self.found[node]

    def description(self, node: int) -> Description:
        return self.descriptions[node]

    @property
    def saved_notes(self) -> tuple[str, ...]:
        return self.notes[0].notes if self.notes else ()

    def time_range(self, node: int) -> tuple[float, ...]:
        return self.description(node).time_range

    def whole(self, leaves: list[int]) -> Likelihood:
        if not self.joint or leaves == [1]:
            return sum_likelihoods([self.likelihood(leaf) for leaf in leaves])
        if tuple(leaves) not in self.joint:
            raise LongCARTError("The file is damaged: it lacks the likelihood of its leaves. Save it again.")
        return self.joint[tuple(leaves)]

    def pruned(self, leaves: list[int]) -> "Archive":
        n_nodes = 2 * len(leaves) - 1
        if self.joint and n_nodes < len(self.likelihoods):
            raise LongCARTError(
                "Pruning needs the data here, as the leaves have shared terms or sites and must be "
                "fitted again. Prune before saving, or call refit(data) first."
            )
        present_first = sorted(self.notes, key=lambda noted: noted.leaves != tuple(leaves))
        return replace(self, notes=tuple(present_first))


def load(path: str | os.PathLike[str], functions: Functions) -> FittedTree:
    """Read a tree of any version. `functions` are those of the user's own that its formula calls."""
    raw = Path(path).expanduser().read_bytes()
    name = repr(os.fspath(path))
    content = _parse(raw, name)
    version = content.get("version")
    if type(version) is int and version > VERSION:
        raise LongCARTError(
            f"{name} has format version {version}, and this release of longcart reads up to {VERSION}. "
            "Upgrade longcart."
        )
    try:
        require(type(version) is int and version > 0, "its version is unknown")
        if version == 1:
            content = version1.migrate(content)
        if version in (1, 2):
            content = version2.migrate(content)
        return _tree(content, functions)
    except LongCARTError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError) as error:
        problem = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise LongCARTError(f"{name} is damaged: {problem}. Copy or save it again.") from None


def _parse(raw: bytes, name: str) -> dict[str, Any]:
    """Read a file's JSON, and tell a saved tree that is damaged from a file that never was one."""
    foreign = f"{name} is not a saved longcart tree. load() reads the JSON files that fit.save() writes."
    try:
        content = json.loads(raw, object_hook=decode)
    except (ValueError, TypeError, ArithmeticError, RecursionError):
        starts_as_a_tree = FORMAT.encode() in raw[:200] or _OPENING.startswith(raw)
        if not starts_as_a_tree:
            raise LongCARTError(foreign) from None
        raise LongCARTError(
            f"{name} is cut short or damaged: it is not valid JSON. Copy or save it again."
        ) from None
    if not isinstance(content, dict) or str(content.get("format")) != FORMAT:
        raise LongCARTError(foreign)
    return content


def _tree(content: dict[str, Any], functions: Functions) -> FittedTree:
    """Build a tree from content in the present format, and check it."""
    selection = _selection(content)
    parts = tuple(_response(entry, selection, functions) for entry in content["responses"])
    record, *others = parts
    if others:
        together = Archive(
            likelihoods=_by_node(selection.root, content["together"], "likelihood", Likelihood),
            descriptions=_by_node(selection.root, content["together"], "description", Description),
            found={},
            typical=record.source.typical,
            fingerprint=record.source.fingerprint,
        )
        record = replace(record, source=together, parts=parts)
    check_tree(record)
    return record


def _response(entry: dict[str, Any], selection: Selection, functions: Functions) -> FittedTree:
    found = _by_node(selection.root, entry["nodes"], "estimates", Estimates)
    for node, estimates in found.items():
        if not estimates.cov_re.size:  # An empty matrix loses its shape in a file.
            found[node] = replace(estimates, cov_re=np.empty((0, 0)))
    source = Archive(
        likelihoods=_by_node(selection.root, entry["nodes"], "likelihood", Likelihood),
        descriptions=_by_node(selection.root, entry["nodes"], "description", Description),
        found=found,
        typical=build(Typical, entry["typical"]),
        fingerprint=typed(str, entry["fingerprint"], "fingerprint"),
        notes=typed(tuple[NotedSubtree, ...], entry["notes"], "notes"),
        joint=_subtrees(entry["joint"]),
        counts={
            node: typed(Frequencies | None, saved["frequencies"], "frequencies")
            for node, saved in zip(found, entry["nodes"], strict=True)
        },
    )
    return FittedTree(
        selection=selection,
        design=read_design(entry["design"], functions),
        settings=build(Settings, entry["settings"]),
        dropped=build(Dropped, entry["dropped"]),
        source=source,
    )


def _by_node(root: Node, entries: list[dict[str, Any]], key: str, kind: type[Kind]) -> dict[int, Kind]:
    """Read one key of the nodes' entries, which are in the order of a walk from the root."""
    return {node.id: build(kind, entry[key]) for node, entry in zip(root.walk(), entries, strict=True)}


def _selection(content: dict[str, Any]) -> Selection:
    entry = content["selection"]
    is_joint = any(response["joint"] for response in content["responses"])
    return Selection(
        root=_root(content["nodes"]),
        variables=typed(tuple[Variable, ...], content["variables"], "variables"),
        control=build(GrowthSettings, entry["control"]),
        focus=typed(str | None, entry["focus"], "focus"),
        focus_at=typed(dict[str, tuple[Any, ...]] | None, entry["focus_at"], "focus_at"),
        honest=typed(float | None, entry["honest"], "honest"),
        responses=typed(tuple[Chooser, ...], entry["responses"], "responses"),
        pruning=build(Pruning, entry["pruning"]),
        notes=typed(tuple[str, ...], entry["notes"], "notes"),
        joint=JointSubtrees(dict(_subtrees(entry["joint"]))) if is_joint else None,
    )


def _subtrees(entries: object) -> dict[tuple[int, ...], Likelihood]:
    """Read the likelihoods of subtrees whose leaves were fitted together, by those leaves."""
    subtrees = typed(tuple[Subtree, ...], entries, "joint")
    for subtree in subtrees:
        check_likelihood(subtree.likelihood)
    return {subtree.leaves: subtree.likelihood for subtree in subtrees}


def _root(entries: list[dict[str, Any]]) -> Node:
    """Build the tree from its nodes' entries, which must come parents first and left before right."""
    pending = iter(entries)

    def node(number: int) -> Node:
        entry = next(pending, {"id": 0})  # No node has the number 0, so one that is missing is refused.
        require(
            typed(int, entry["id"], "id") == number and number < MAX_NODE,
            f"node {number} is missing or out of place",
        )
        split = typed(Split | None, entry["split"], "split")
        return Node(
            id=number,
            likelihood=build(Likelihood, entry["grown"]),
            tests=typed(Tests | None, entry["tests"], "tests"),
            split=split,
            children=(node(2 * number), node(2 * number + 1)) if split else (),
            stopped=typed(str | None, entry["stopped"], "stopped"),
            focus_gain=typed(Gain | None, entry["focus_gain"], "focus_gain"),
            focus_check=typed(Gain | None, entry["focus_check"], "focus_check"),
        )

    root = node(1)
    require(not list(pending), "some of its nodes hang from no split")
    return root
