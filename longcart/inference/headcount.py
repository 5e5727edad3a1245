"""The subjects behind each mean, slope or contrast, by the levels of a factor such as the arm."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from longcart._common.arrays import Array
from longcart._common.column import match
from longcart._common.errors import LongCARTError, examples
from longcart.fitted.frequencies import Frequencies
from longcart.formula.design import parts_of
from longcart.inference.attendance import frequencies_of
from longcart.inference.effects import Difference, Effects


@dataclass(frozen=True)
class Headcount:
    """The subjects at each level of a factor, for each estimate."""

    factor: str
    levels: tuple[Any, ...]
    subjects: Array  # (estimates, levels), NaN for a level that the estimate is not about


def headcount(found: Effects, factor: str | None) -> Headcount:
    """Count each estimate's subjects by a factor, which by default is the one that is contrasted."""
    constant = [
        name for name in frequencies_of(found.record, 1).constant if name != found.record.source.typical.time
    ]
    factor = _counted_factor(found, factor, constant)
    _check_rows(found, constant)
    known = found.record.source.typical.levels
    points = [dict(zip(found.grid.axes, point, strict=True)) for point in product(*found.grid.axes.values())]

    rows = []
    for node in found.nodes:
        counts = [frequencies_of(found.record, side) for side in _sides(node)]
        for point in points:
            about = {name: _places(point[name], known[name]) for name in constant if name in point}
            row = np.full(len(known[factor]), np.nan)
            for k in about.get(factor, range(len(row))):
                row[k] = _subjects(counts, about | {factor: [k]})
            rows.append(row)
    subjects = np.array(rows)
    is_shown = ~np.isnan(subjects).all(axis=0)
    levels = tuple(level for level, shown in zip(known[factor], is_shown, strict=True) if shown)
    return Headcount(factor, levels, subjects[:, is_shown])


def _counted_factor(found: Effects, factor: str | None, constant: list[str]) -> str:
    choices = (
        f"The model has {examples(constant, 8)}." if constant else "The model has none, so leave it out."
    )
    if factor is None:
        contrasted = [name for name in found.contrasted if name in constant]
        if len(contrasted) != 1:
            raise LongCARTError(
                "counts=True needs contrasts of exactly one baseline factor, such as the arm. Otherwise give "
                f"counts the name of a baseline factor. {choices}"
            )
        return contrasted[0]
    if factor not in constant:
        raise LongCARTError(
            f"counts must name a factor of the model that changes within no subject, and not {factor!r}. "
            f"{choices}"
        )
    return factor


def _check_rows(found: Effects, constant: list[str]) -> None:
    """Refuse rows that are levels of a variable whose subjects are not counted. Times divide no subjects."""
    typical, design = found.record.source.typical, found.record.design
    in_bands = design.reads([part.factor for part in parts_of(design.mean_blocks) if part.levels])
    for name, values in found.grid.axes.items():
        divides = name not in found.contrasted and (len(values) > 1 or name in in_bands)
        if divides and name not in (*constant, typical.time, *typical.follows):
            raise LongCARTError(
                f"The subjects at each value of {name!r} cannot be counted, as it is not a baseline factor "
                "of the model. If it never changes within a subject, give the formula a column that holds "
                "its categories. Otherwise leave out counts."
            )


def _sides(value: Any) -> list[Any]:
    return [value.earlier, value.later] if isinstance(value, Difference) else [value]


def _places(value: object, levels: tuple[Any, ...]) -> list[int]:
    """Give the levels that a value is about. One that lies between levels, as 0.5 may, is about them all."""
    places = match(_sides(value), levels)
    return list(range(len(levels))) if (places < 0).any() else places.tolist()


def _subjects(counts: list[Frequencies], about: dict[str, list[int]]) -> int:
    """Count the subjects of some disjoint nodes who have any of these levels of each factor."""
    cells = [dict(zip(about, levels, strict=True)) for levels in product(*about.values())]
    return sum(own.subjects_with(cell) for own in counts for cell in cells)
