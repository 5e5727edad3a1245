"""Columns that go along with time in a grid, and warnings about those that should but cannot."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from longcart._common.arrays import Array
from longcart._common.column import CATEGORY, match
from longcart._common.errors import examples, warn
from longcart.fitted.aggregates import Typical
from longcart.fitted.support import Clash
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
    terms = [[part.factor for part in block] for block in design.mean_blocks]
    terms += [[text] for text in design.offsets]
    found: list[str] = []
    for factors in terms:
        columns = design.reads(factors)
        if _changing_with(typical, columns) >= set(contrasted):
            found += columns
    return list(dict.fromkeys(found))


def in_random_part_alone(record: FittedTree) -> list[str]:
    """List the columns that have a random slope and no fixed effect. A mean over subjects depends on them."""
    design = record.design
    in_mean = design.mean_columns
    in_random = design.reads(design.random_factors)
    return [name for name in in_random if name not in in_mean]


def _changing_with(typical: Typical, columns: list[str]) -> set[str]:
    """Name the variables that a term of these columns changes with: those, and what determines them."""
    found = set(columns)
    for name in columns:
        if name != typical.time:
            found.update(typical.sources.get(name, ()))
        if name in typical.follows and typical.time is not None:
            found.add(typical.time)
    return found


def note_unknown(record: FittedTree, name: str, times: list[Any], what: str = "value") -> None:
    """Warn that a following column's value, or its slope, is not known at these times."""
    time = record.source.typical.time
    shown = examples(float(f"{value:.6g}") for value in times)
    warn(
        f"{name!r} follows {time!r}, and the data do not settle its {what} at {time} = {shown}, so the "
        "result there is NaN. In place of that column, write how it is computed in the formula, such as "
        f"I({time}^2), pmax({time} - 3, 0) or I({time} > 0)."
    )


def note_held(
    record: FittedTree,
    held: Collection[str],
    chosen: Mapping[str, list[Any]],
    contrasted: Collection[str] = (),
    averaged: Collection[str] = (),
    along: str | None = None,
) -> None:
    """Warn of columns that were held or averaged although they cannot stay so at the `chosen` values.

    `held` lists them all, and `averaged` those of them that were averaged. Curves run `along` a variable.
    """
    bearing = bearing_on(record, contrasted)
    time = record.source.typical.time
    exposures = {name for name in record.design.offset_columns if name != time and is_exposure(record, name)}
    chosen = {name: values for name, values in chosen.items() if name not in exposures}  # A rate's unit.
    for name in held:
        if is_exposure(record, name):
            continue
        message = _if_determined(record, name, held, chosen) if name in bearing else None
        if message:
            warn(message)
            continue
        for clash in record.source.typical.clashes:
            if clash.held != name:
                continue
            if clash.given in chosen and _moves_with(record, clash, [along] if along else contrasted):
                warn(_clashing(clash, "changes with"))
            elif name in bearing and clash.given in chosen and _is_hit(clash, chosen[clash.given]):
                warn(_clashing(clash, "is never as it was set here at some of these values of"))
            elif {name, clash.given} <= set(averaged) & set(bearing):
                first, second = sorted((name, clash.given))
                warn(
                    f"{first!r} and {second!r} were each averaged over their levels, but the data lack some "
                    "of those combinations. If they are indicators of one variable, put that variable in "
                    "the formula instead. Otherwise give their values in at."
                )


def _if_determined(
    record: FittedTree, name: str, held: Collection[str], chosen: Collection[str]
) -> str | None:
    """Give the warning for a column that others determine, if it is called for."""
    typical = record.source.typical
    time = typical.time
    sources = typical.sources.get(name, ())
    if any(source in chosen for source in sources):
        return (
            f"{name!r} goes with {' and '.join(map(repr, sources))} in the data, but here it was held "
            "or averaged while they were set. To let it go along, write how it is computed in the "
            "formula in place of that column. To hold it on purpose, give its value in at."
        )
    if name in typical.follows:
        followers = [other for other in held if other in typical.follows]
        if time not in record.design.inputs and len(followers) == 1:
            return None  # It is the model's only measure of time, so there is none for it to disagree with.
        return (
            f"{name!r} follows {time!r}, but no time was chosen, so each was held or averaged on its "
            f"own. The result is for no one time. Choose some, as in at={{{time!r}: [...]}}."
        )
    if name in typical.unchecked and time in chosen:
        return (
            f"This file does not say whether {name!r} follows {time!r}, and it was held or averaged. "
            "If time determines it, the result is wrong. Call refit(data) first, or give its value in at."
        )
    return None


def _moves_with(record: FittedTree, clash: Clash, contrasted: Collection[str]) -> bool:
    """Whether a difference is taken along time or a measurement, which the held column cannot stay fixed for.

    A difference between two groups that holds the rest fixed is an ordinary adjusted effect.
    """
    typical = record.source.typical
    is_scale = clash.given == typical.time or clash.given in typical.means
    return clash.given in contrasted and is_scale and clash.held != typical.time


def _is_hit(clash: Clash, values: list[Any]) -> bool:
    """Whether any of these values of the given column is one at which the held column clashes."""
    if clash.labels:
        return bool((match(values, clash.labels) >= 0).any())
    numbers = [value for value in values if isinstance(value, int | float)]
    return any(low < value <= high for value in numbers for low, high in clash.ranges)


def _clashing(clash: Clash, relation: str) -> str:
    return (
        f"In the data, {clash.held!r} {relation} {clash.given!r}. It was held or averaged all the same, so "
        f"the result may describe nobody. Give its value in at. If it was computed from {clash.given!r}, "
        "write how in the formula instead."
    )


def note_changing_exposure(record: FittedTree, varied: Collection[str | None]) -> None:
    """Warn if the exposure is computed from a variable that is `varied`, so that rates are not compared."""
    if not record.family.has_exposure:
        return
    for name in record.design.offset_columns:
        if name in varied:
            warn(
                f"The offset is computed from {name!r}, so these results take in the changing exposure, and "
                "are for counts and not for rates. For rates, give the exposure a column of its own."
            )


def is_exposure(record: FittedTree, name: str) -> bool:
    """Whether a column is read by the offset of a count alone, which a rate holds fixed by definition."""
    if name == record.source.typical.time:
        return False
    design = record.design
    in_terms = design.reads([text for text in design.needs(random=False) if text not in design.offsets])
    return name not in in_terms and record.family.has_exposure
