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
    """Write a tree to a file in the present format."""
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
    keys = ("control", "focus", "focus_at", "honest", "responses", "pruning", "notes")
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
    return {
        "id": node.id,
        "stopped": node.stopped,
        "split": fields(node.split),
        "tests": fields(node.tests),
        "grown": fields(node.likelihood),
        "focus_gain": fields(node.focus_gain),
        "focus_check": fields(node.focus_check),
    }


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
            _subjects(record, node)
            | {"estimates": fields(found), "frequencies": fields(source.frequencies(node))}
            for node, found in _estimates(record).items()
        ],
    }


def _subjects(record: FittedTree, node: int) -> dict[str, Any]:
    return {
        "likelihood": fields(record.source.likelihood(node)),
        "description": fields(record.source.description(node)),
    }


def _estimates(record: FittedTree) -> dict[int, Estimates]:
    """Give each node's estimates, with nothing in them that belongs to a single site."""
    found = {node: record.source.estimates(node) for node in record.nodes}
    is_by_site = record.site and record.settings.vcov == "robust"
    if is_by_site and isinstance(record.source, SubjectData):
        return _with_sites_mixed(found)
    return found


def _with_sites_mixed(found: dict[int, Estimates]) -> dict[int, Estimates]:
    """Mix the columns of the covariances' roots, which have one for each site. That keeps the file small too.

    If the columns of Q are an orthonormal basis for the rows of all the roots, then (AQ)(BQ)ᵀ = ABᵀ for any
    two of them. So every covariance stays as it is, within nodes and between them.
    """
    roots = []
    for estimates in found.values():
        roots.append(estimates.cov_root)
        if estimates.cov_re_root is not None:
            roots.append(estimates.cov_re_root)
    rows = np.vstack([np.nan_to_num(root).reshape(-1, root.shape[-1]) for root in roots])
    basis = np.linalg.qr(rows.T)[0]

    def mixed(estimates: Estimates) -> Estimates:
        cov_re_root = None if estimates.cov_re_root is None else estimates.cov_re_root @ basis
        return replace(estimates, cov_root=estimates.cov_root @ basis, cov_re_root=cov_re_root)

    return {node: mixed(estimates) for node, estimates in found.items()}
