"""Writing a tree."""

import json
import os
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from longcart._common.errors import LongCARTError
from longcart._common.files import write_atomically
from longcart._version import __version__
from longcart.fitted import review
from longcart.fitted.data import SubjectData
from longcart.fitted.selection import NotedSubtree, Selection, Subtree
from longcart.fitted.tree import FittedTree
from longcart.models.estimates import Estimates
from longcart.storage.formulas import write_design
from longcart.storage.schema import fields
from longcart.storage.values import FORMAT, VERSION, encode
from longcart.tree.node import Node
from longcart.tree.prune import nested


def save(record: FittedTree, path: str | os.PathLike[str]) -> None:
    content = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "variables": fields(record.variables),
        "selection": _selection(record.selection),
        "nodes": [_node(node) for node in record.root.walk()],
        "responses": [_response(part) for part in record.responses],
        "together": [_subjects(record, node) for node in record.nodes] if record.parts else None,
    }
    try:
        text = json.dumps(encode(content), allow_nan=False, separators=(",", ":"))
    except TypeError as error:
        raise LongCARTError(
            f"The formula uses a {error}, which cannot be saved. Pass it only numbers, text, lists and "
            "arrays, or use pickle."
        ) from None
    write_atomically(path, (text + "\n").encode())


def _selection(selection: Selection) -> dict[str, Any]:
    keys = ("control", "focus", "honest", "responses", "pruning", "notes")
    return {key: fields(getattr(selection, key)) for key in keys} | {"joint": fields(selection.subtrees())}


def _joint(record: FittedTree) -> list[Subtree]:
    """The likelihoods of a tree whose leaves are fitted together, and of the subtrees on its path."""
    found = {}
    for tree in nested(record.root) if record.is_selected else [record.root]:
        leaves = [leaf.id for leaf in tree.leaves()]
        with suppress(LongCARTError):  # A subtree may have no fit, or be missing from an older file.
            found[tuple(leaves)] = record.source.whole(leaves)
    return [Subtree(leaves, likelihood) for leaves, likelihood in found.items()]


def _notes(record: FittedTree) -> list[NotedSubtree]:
    """The notes on the estimates: the tree's own first, and then those of each tree that pruning can give."""
    found = {tuple(record.leaves): tuple(review.notes_on_estimates(record))}
    if not record.joint:
        for step in record.selection.path():
            smaller = record.pruned(step.tree, record.selection.pruning)
            if tuple(smaller.leaves) not in found:
                found[tuple(smaller.leaves)] = tuple(review.notes_on_estimates(smaller))
    return [NotedSubtree(leaves, notes) for leaves, notes in found.items()]


def _node(node: Node) -> dict[str, Any]:
    parts: dict[str, Any] = {
        "split": node.split,
        "tests": node.tests,
        "grown": node.likelihood,
        "focus_gain": node.focus_gain,
        "focus_check": node.focus_check,
    }
    return {"id": node.id, "stopped": node.stopped} | {key: fields(part) for key, part in parts.items()}


def _response(record: FittedTree) -> dict[str, Any]:
    source = record.source
    return {
        "design": write_design(record.design),
        "settings": fields(record.settings),
        "dropped": fields(record.dropped),
        "typical": fields(source.typical),
        "fingerprint": source.fingerprint,
        "joint": fields(_joint(record)) if record.joint else [],
        "notes": fields(_notes(record)),
        "nodes": [
            _subjects(record, node) | {"estimates": fields(found)}
            for node, found in _estimates(record).items()
        ],
    }


def _subjects(record: FittedTree, node: int) -> dict[str, Any]:
    return {
        "likelihood": fields(record.source.likelihood(node)),
        "description": fields(record.source.description(node)),
    }


def _estimates(record: FittedTree) -> dict[int, Estimates]:
    """Covariances by site have a column for each site.

    Mixing those keeps the file small, and the sites out of it.
    """
    found = {node: record.source.estimates(node) for node in record.nodes}
    if not record.site or record.settings.vcov != "robust" or not isinstance(record.source, SubjectData):
        return found
    rows = [
        np.nan_to_num(r).reshape(-1, r.shape[-1])
        for e in found.values()
        for r in (e.cov_root, e.cov_re_root)
        if r is not None
    ]
    mix = np.linalg.qr(np.vstack(rows).T)[0]
    return {
        node: replace(
            e, cov_root=e.cov_root @ mix, cov_re_root=None if e.cov_re_root is None else e.cov_re_root @ mix
        )
        for node, e in found.items()
    }
