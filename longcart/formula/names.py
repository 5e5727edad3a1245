"""The names in a factor's text: how each is used, and what it means to the caller."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from longcart._common.errors import LongCARTError
from longcart.formula import categories, constants
from longcart.formula.contrasts import CONTRASTS, SHORT_CONTRASTS
from longcart.formula.expression import CONVERTING, MATCHING
from longcart.formula.parsing import COMPARISONS, Call, Literal, Name, Node, children, parse, walk

Caller = Mapping[str, object]  # The variables of the code that wrote the formula.
ABSENT = object()  # Stands for a name that the caller lacks, as None may be a variable's value.
AVE_ADVICE = "It takes columns as they stand, as in ave(x, id), and gives their mean."
# The functions that take their first argument as labels.
_LABELLING = {*categories.LEARNING, *CONVERTING, "as.character"} - {"cut"}
_COMPARING = (*COMPARISONS, *MATCHING)


@dataclass(frozen=True)
class Use:
    """One appearance of a name as a value."""

    name: str
    as_labels: bool  # Whether it is taken as labels, as in C(x) or x == "a".
    may_be_missing: bool  # Whether its factor asks is.na() of it.
    mean_of: tuple[str, ...] = ()  # For a mean within groups: the column, and then those of the groups.


def uses(text: str, caller: Caller) -> list[Use]:
    """List each appearance of a name in a factor. A mean within groups counts as one name."""
    nodes = list(_down_to_group_means(parse(text), caller))
    labels: set[int] = set()  # The nodes' identities, as two appearances of one name are equal.
    asked: set[str] = set()
    for node in nodes:
        if not isinstance(node, Call) or group_mean(node, caller):
            continue
        if _is_ave(node, caller):
            raise LongCARTError(
                f"Cannot compute {node.text[:200]} in the formula. {AVE_ADVICE} For anything else, add "
                "the result to the data as a column."
            )
        labels.update(map(id, _taken_as_labels(node)))
        if node.function == "is.na":
            asked.update(item.name for item in node.arguments if isinstance(item, Name))
    found = []
    for node in nodes:
        mean_of = group_mean(node, caller)
        if mean_of:
            name = mean_name(mean_of)
            found.append(Use(name, as_labels=False, may_be_missing=name in asked, mean_of=mean_of))
        elif isinstance(node, Name):
            found.append(Use(node.name, as_labels=id(node) in labels, may_be_missing=node.name in asked))
    return found


def _down_to_group_means(tree: Node, caller: Caller) -> Iterator[Node]:
    """Walk a tree, but not into the arguments of a mean within groups."""
    pending = [tree]
    while pending:
        node = pending.pop()
        yield node
        if not group_mean(node, caller):
            pending += reversed(children(node))


def _taken_as_labels(call: Call) -> tuple[Node, ...]:
    """Give the arguments that a call takes as labels, and not as numbers."""
    if call.function == "interaction":
        return call.arguments
    if call.function in _LABELLING:
        return call.arguments[:1]
    if call.function in _COMPARING and any(map(_is_text, walk(call))):
        return call.arguments
    return ()


def _is_text(node: Node) -> bool:
    return isinstance(node, Literal) and isinstance(node.value, str)


def group_mean(node: Node, caller: Caller) -> tuple[str, ...]:
    """Give the columns x and id of R's ave(x, id), or nothing if the node is anything else.

    A mean within groups is no function of one row, so the data supplies it as a column of its own.
    """
    if not isinstance(node, Call) or not _is_ave(node, caller):
        return ()
    names = [item.name for item in node.arguments if isinstance(item, Name)]
    is_mean = all(key == "FUN" and item.text == "mean" for key, item in node.options.items())
    return tuple(names) if is_mean and len(names) == len(node.arguments) > 1 else ()


def _is_ave(call: Call, caller: Caller) -> bool:
    """Tell whether a call is to R's ave(), and not to a function of the caller's with that name."""
    return call.function == "ave" and not callable(look_up("ave", caller))


def mean_name(columns: tuple[str, ...]) -> str:
    """Name the column that holds a mean within groups."""
    return f"ave({', '.join(columns)})"


def labels_named(text: str) -> list[int | float | str]:
    """List the labels that a factor's text spells out."""
    return [node.value for node in walk(parse(text)) if isinstance(node, Literal)]


def look_up(name: str, caller: Caller, default: object = None) -> Any:
    """Find what a name, which may be dotted, means to the caller. np needs no import."""
    first, *attributes = name.split(".")
    value = caller.get(first, np if first == "np" else ABSENT)
    for attribute in attributes:
        if value is ABSENT:
            break
        value = getattr(value, attribute, ABSENT)
    return default if value is ABSENT else value


def is_constant(name: str, value: object) -> bool:
    """Tell whether a name that is not a column can stand in a formula, given its `value` to the caller."""
    if name in constants.NAMED or name in CONTRASTS or name in SHORT_CONTRASTS:
        return True
    if value is None or type(value).__name__ == "module":
        return False
    return isinstance(value, type) or not callable(value)
