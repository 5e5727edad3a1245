"""Writing a tree."""

import json
import os
from typing import Any

from longcart._errors import LongCARTError
from longcart._files import write_atomically
from longcart._record import Record
from longcart._version import __version__
from longcart.data.design import Block, Design
from longcart.storage import schema
from longcart.storage.values import FORMAT, VERSION, encode
from longcart.tree.node import Node


def save(record: Record, path: str | os.PathLike[str]) -> None:
    settings = record.settings
    content = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "design": _design(record.design),
        "variables": [schema.fields(variable) for variable in record.variables],
        "control": schema.fields(settings.control),
        "reading": schema.fields(settings.reading),
        "pruning": schema.fields(settings.pruning),
        "reml": settings.reml,
        "honest": settings.honest,
        "refitted": settings.refitted,
        "dropped": schema.fields(record.dropped),
        "typical": schema.fields(record.source.typical),
        "fingerprint": record.source.fingerprint,
        "notes": record.notes,
        "nodes": [_node(record, node) for node in record.root.walk()],
    }
    try:
        text = json.dumps(encode(content), allow_nan=False, separators=(",", ":"))
    except TypeError as error:
        raise LongCARTError(
            f"The formula uses a {error}, which cannot be saved. Pass it only numbers, text, lists and "
            "arrays, or use pickle."
        ) from None
    write_atomically(path, (text + "\n").encode())


def _design(design: Design) -> dict[str, Any]:
    def blocks(terms: tuple[Block, ...]) -> list[Any]:
        return [[schema.fields(part) for part in block] for block in terms]

    return {
        "formula": design.formula,
        "group": design.group,
        "response": design.response,
        "factors": [
            {
                "text": factor.text,
                "constants": factor.constants,
                "states": factor.states,
                "functions": list(factor.own),
            }
            for factor in design.factors.values()
        ],
        "fixed": blocks(design.fixed),
        "random": [blocks(group) for group in design.random],
        "offsets": design.offsets,
        "inputs": design.inputs,
    }


def _node(record: Record, node: Node) -> dict[str, Any]:
    return {
        "id": node.id,
        "stopped": node.stopped,
        "split": node.split and schema.fields(node.split),
        "tests": node.tests and schema.fields(node.tests),
        "grown": schema.fields(node.likelihood),
        "likelihood": schema.fields(record.source.likelihood(node.id)),
        "estimates": schema.fields(record.source.estimates(node.id)),
        "description": schema.fields(record.source.description(node.id)),
    }
