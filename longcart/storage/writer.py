"""Writing a tree."""

import json
import os
from typing import Any

from longcart._common.errors import LongCARTError
from longcart._common.files import write_atomically
from longcart._version import __version__
from longcart.fitted.tree import FittedTree
from longcart.storage.formulas import write_design
from longcart.storage.schema import fields
from longcart.storage.values import FORMAT, VERSION, encode
from longcart.tree.node import Node


def save(record: FittedTree, path: str | os.PathLike[str]) -> None:
    content = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "variables": fields(record.variables),
        "notes": record.notes,
        "nodes": [_node(node) for node in record.root.walk()],
        "responses": [_response(record)],
    }
    try:
        text = json.dumps(encode(content), allow_nan=False, separators=(",", ":"))
    except TypeError as error:
        raise LongCARTError(
            f"The formula uses a {error}, which cannot be saved. Pass it only numbers, text, lists and "
            "arrays, or use pickle."
        ) from None
    write_atomically(path, (text + "\n").encode())


def _node(node: Node) -> dict[str, Any]:
    parts = {"split": node.split, "tests": node.tests, "grown": node.likelihood}
    return {"id": node.id, "stopped": node.stopped} | {key: fields(part) for key, part in parts.items()}


def _response(record: FittedTree) -> dict[str, Any]:
    source = record.source
    return {
        "design": write_design(record.design),
        "settings": fields(record.settings),
        "dropped": fields(record.dropped),
        "typical": fields(source.typical),
        "fingerprint": source.fingerprint,
        "nodes": [
            {
                "likelihood": fields(source.likelihood(node)),
                "estimates": fields(source.estimates(node)),
                "description": fields(source.description(node)),
            }
            for node in record.nodes
        ],
    }
