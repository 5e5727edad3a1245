"""Columns that go along with time in a grid, and warnings about those that should but cannot."""

from collections.abc import Collection
from typing import Any

import numpy as np

from longcart._common.arrays import Array
from longcart._common.column import CATEGORY, match
from longcart._common.errors import examples, warn
from longcart.fitted.tree import FittedTree


def values_at(record: FittedTree, name: str, times: list[Any]) -> tuple[list[Any], Array]:
    """Give a following column's values at these times, and whether each is known.

    One that is not known gets a stand-in, so that the other columns can still be computed.
    """
    typical = record.source.typical
    course = typical.follows[name]
    if typical.time_is_labelled:
        places = match(times, typical.ticks).astype(float)
    else:
        places = np.array(times, dtype=float)
    values = course.at(places)
    known = ~np.isnan(values)
    values = np.where(known, values, course.nearby(places))
    if record.design.inputs[name] == CATEGORY:
        return [typical.levels[name][int(place)] for place in values], known
    return values.tolist(), known


def bearing_on(record: FittedTree, contrasted: Collection[str]) -> list[str]:
    """List the columns on which a result depends, once it is a difference across these variables.

    A term drops out of a difference unless it changes with every one of them.
    """
    design, typical = record.design, record.source.typical
    terms = [[part.factor for part in block] for block in (*design.fixed, *design.shared)]
    found: list[str] = []
    for factors in (*terms, *([text] for text in design.offsets)):
        columns = design.reads(factors)
        reach = {*columns, *(source for name in columns for source in typical.sources.get(name, ()))}
        if typical.time is not None and any(name in typical.follows for name in columns):
            reach.add(typical.time)
        if reach >= set(contrasted):
            found += columns
    return list(dict.fromkeys(found))


def how_to_write(time: str | None) -> str:
    return f"such as I({time}^2), pmax({time} - 3, 0) or I({time} > 0)"


def note_unknown(record: FittedTree, name: str, times: list[Any], what: str = "value") -> None:
    time = record.source.typical.time
    shown = examples(float(f"{value:.6g}") for value in times)
    warn(
        f"{name!r} follows {time!r}, and the data do not settle its {what} at {time} = {shown}, so the "
        f"result there is NaN. In place of that column, write how it is computed in the formula, "
        f"{how_to_write(time)}."
    )


def note_held(record: FittedTree, held: Collection[str], chosen: Collection[str]) -> None:
    """Warn of columns that stayed as they were, or were averaged, although `chosen` ones determine them."""
    typical, design = record.source.typical, record.design
    time = typical.time
    for name in held:
        sources = typical.sources.get(name, ())
        if name in typical.follows:
            if time in design.inputs:
                warn(
                    f"{name!r} follows {time!r}, but no time was chosen, so each was held or averaged on its "
                    f"own. The result is for no one time. Choose some, as in at={{{time!r}: [...]}}."
                )
        elif any(source in chosen for source in sources) and not _is_exposure(record, name):
            warn(
                f"{name!r} goes with {' and '.join(map(repr, sources))} in the data, but here it was held "
                "or averaged while they were set. To let it go along, write how it is computed in the "
                f"formula in place of that column. To hold it on purpose, give its value in at."
            )
        elif name in typical.unchecked and time in chosen:
            warn(
                f"This file does not say whether {name!r} follows {time!r}, and it was held or averaged. "
                "If time determines it, the result is wrong. Call refit(data) first, or give its value in at."
            )


def note_growing_exposure(record: FittedTree) -> None:
    """Warn if time itself is an exposure, since a comparison of times is then not one of rates."""
    time = record.source.typical.time
    if time in record.design.offset_columns and record.family.has_exposure:
        warn(
            f"The offset is computed from {time!r}, so these results take in the growing exposure, and are "
            "for counts and not for rates. For rates, give the exposure a column of its own."
        )


def _is_exposure(record: FittedTree, name: str) -> bool:
    """Whether a column is read by the offset of a count alone, which a rate holds fixed by definition."""
    design = record.design
    in_terms = design.reads([text for text in design.needs(random=False) if text not in design.offsets])
    return name not in in_terms and record.family.has_exposure
