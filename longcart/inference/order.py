"""The order of a factor's levels, for results that speak of the last one or of the one before."""

from typing import Any

from longcart._common.errors import examples, warn
from longcart.data.text import natural_order
from longcart.fitted.tree import FittedTree
from longcart.inference.grid import levels_of


def levels_in_order(record: FittedTree, name: str) -> list[Any] | None:
    """List a variable's levels from first to last. Give None if only the alphabet orders them."""
    typical, levels = record.source.typical, list(levels_of(record, name))
    if name == typical.time:
        return levels if typical.ticks_in_order else None
    if not all(isinstance(level, str) for level in levels):
        return levels
    if name in typical.follows and typical.ticks_in_order:
        places = dict.fromkeys(typical.follows[name].values.astype(int).tolist())
        in_time = [typical.levels[name][place] for place in places]
        if set(in_time) == set(levels):
            return in_time
    if levels != sorted(levels):  # A categorical gave this order.
        return levels
    evident = natural_order(levels)
    return None if evident is None else [levels[place] for place in evident]


def for_consecutive(record: FittedTree, name: str) -> list[Any]:
    """List the levels that are each compared with the one before, and warn if their order is not known."""
    ordered = levels_in_order(record, name)
    if ordered is not None:
        return ordered
    levels = list(levels_of(record, name))
    if len(levels) > 2:
        warn(
            f"The labels of {name!r} have no evident order, so each was compared with the one before it in "
            f"this list: {examples(levels, 12)}. To choose the order, list them in at={{{name!r}: [...]}}."
        )
    return levels
