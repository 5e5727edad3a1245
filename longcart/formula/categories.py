"""The functions that make factors: factor(), C(), relevel(), cut() and their kin.

Each looks at the data once, and says which function will label any other rows. Their parameters have the
names that a formula may give them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from longcart._common.arrays import Array
from longcart._common.column import match
from longcart._common.errors import examples
from longcart.formula.contrasts import Contrast, find_level
from longcart.formula.factor import Factor, Value, as_factor
from longcart.formula.functions import APPLIED, numbers
from longcart.formula.transforms import whole

_FLOAT_DIGITS = 17  # Enough to tell any two floats apart.


@dataclass(frozen=True)
class Labelling:
    """A factor on the rows at hand, and the function of `functions.APPLIED` that gives it on any others."""

    factor: Factor
    function: str = "factor"
    parameters: dict[str, Any] = field(default_factory=dict)


def _with_levels(x: Value, levels: Any) -> Factor:
    """Make a factor whose levels are in the listed order, or in their own if there is no list."""
    factor = as_factor(x).used()
    if levels is None:
        return factor
    places = match(factor.levels, levels)
    unlisted = [level for level, k in zip(factor.levels, places, strict=True) if k < 0]
    if unlisted:
        raise ValueError(f"it leaves {examples(unlisted)} out of its levels. List every level that occurs")
    return factor.arranged(np.argsort(places))


def _with_absent_levels(factor: Factor, listed: list[Any]) -> Factor:
    """Give a place to the listed levels that no row has, since a comparison must know which of them pass."""
    places = match(factor.levels, listed)
    levels = list(listed)
    for level, place in zip(factor.levels, places, strict=True):
        levels[place] = level
    return replace(factor, codes=factor.by_level(places, -1), levels=tuple(levels))


def _factor(x: Value, levels: Any = None, labels: Any = None, ordered: bool | None = None) -> Labelling:
    """R's factor(). A single text for `labels` is numbered, as in "L1" and "L2"."""
    if levels is not None and not isinstance(levels, list):
        levels = [levels]
    factor = _with_levels(x, levels)
    if ordered and levels is not None:
        factor = _with_absent_levels(factor, levels)
    if ordered is not None:
        contrast = Contrast("contr.poly") if ordered else None
        factor = replace(factor, ordered=bool(ordered), contrast=contrast)
    if labels is None:
        return Labelling(factor)
    old = list(factor.levels) if levels is None else levels
    new = [f"{labels}{k + 1}" for k in range(len(old))] if isinstance(labels, str) else list(labels)
    if len(new) != len(old):
        raise ValueError(f"it has {len(new)} labels for the {len(old)} levels {examples(old, 8)}")
    recoded = replace(APPLIED["recode"](factor, old, new), ordered=factor.ordered, contrast=factor.contrast)
    return Labelling(recoded, "recode", {"old": old, "new": new})


def _coded(
    x: Value,
    contrasts: object = None,
    levels: object = None,
    *,
    contr: object = None,
    how_many: object = None,
    base: object = None,
) -> Labelling:
    """Make a factor with chosen contrasts, as C() does in R and in patsy."""
    if isinstance(levels, int | float):  # R's third argument is how.many, and patsy's is levels.
        how_many = levels
        levels = None
    factor = _with_levels(x, levels)
    chosen = contr if contrasts is None else contrasts
    if chosen is None:
        chosen = factor.contrast
    if base is not None:  # R hands it on to contr.treatment(), with the number of levels.
        if chosen not in (None, "treatment", "contr.treatment", Contrast("contr.treatment")):
            raise ValueError("base is for treatment contrasts")
        chosen = Contrast("contr.treatment", (len(factor.levels),), {"base": base})
    return Labelling(replace(factor, contrast=chosen, n_contrasts=whole(how_many, "how.many")))


def _relevel(x: Value, ref: object) -> Labelling:
    """R's relevel(), which puts one level first, and so makes it the reference."""
    declared = as_factor(x)
    factor = declared.used()
    is_position = isinstance(ref, int | float) and not isinstance(ref, bool) and ref not in declared.levels
    if is_position and declared.declared:  # R counts a factor's empty levels too.
        ref = declared.levels[find_level(ref, declared.levels, origin=1)]
    first = find_level(ref, factor.levels, origin=1, call="relevel(ref={})")
    others = [k for k in range(len(factor.levels)) if k != first]
    return Labelling(replace(factor.arranged([first, *others]), contrast=None))


def _cut(
    x: Array,
    breaks: Any,
    labels: object = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
) -> Labelling:
    """R's cut(). `breaks` lists the intervals' ends, or is the number of intervals."""
    (x,) = numbers(x)
    if np.ndim(breaks) == 0:
        breaks = _even_breaks(x, breaks)
    edges = sorted(float(edge) for edge in breaks)
    if len(edges) < 3 or len(set(edges)) < len(edges):
        raise ValueError("it needs breaks that are all different and make at least two intervals")
    if labels is None or labels is False:
        labels = _intervals(edges, bool(right), bool(include_lowest), whole(dig_lab, "dig.lab"))
    if not isinstance(labels, list) or len(labels) != len(edges) - 1:
        raise ValueError(f"it needs {len(edges) - 1} labels")
    parameters = {"breaks": edges, "labels": labels, "right": bool(right), "lowest": bool(include_lowest)}
    factor = APPLIED["cut"](x, **parameters)  # An empty interval keeps its place, as it will for other rows.
    if ordered_result:
        factor = replace(factor, ordered=True, contrast=Contrast("contr.poly"))
    return Labelling(factor, "cut", parameters)


def _even_breaks(x: Array, n_intervals: float) -> Array:
    """Divide the range of x evenly. As in R, each end moves out by a thousandth, to take in the extremes."""
    low, high = np.nanmin(x), np.nanmax(x)
    breaks = np.linspace(low, high, whole(n_intervals, "breaks") + 1)
    breaks[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
    return breaks


def _intervals(edges: list[float], right: bool, lowest: bool, least_digits: int) -> list[str]:
    """Write R's labels for intervals, such as "(0,5]", with as many digits as tell the breaks apart."""
    for digits in range(least_digits, max(least_digits, _FLOAT_DIGITS) + 1):
        texts = [f"{edge:z.{digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(texts)) == len(texts):
            break
    labels = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(texts)]
    if lowest:  # The outermost open end is closed.
        k = 0 if right else -1
        labels[k] = f"[{labels[k][1:-1]}]"
    return labels


LEARNING: dict[str, Callable[..., Labelling]] = {
    "C": _coded,
    "factor": _factor,
    "as.factor": _factor,
    "droplevels": lambda x: _factor(x),  # It takes none of factor()'s other arguments.
    "ordered": partial(_factor, ordered=True),
    "as.ordered": partial(_factor, ordered=True),
    "relevel": _relevel,
    "cut": _cut,
}
