"""The functions that make factors and set their contrasts, and the coding of a factor's levels.

Each gives the function that labels any rows, its parameters, and the factor on the rows at hand.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from formulaic.transforms import contrasts

from longcart._common import limits
from longcart._common.arrays import Array
from longcart._common.column import match
from longcart._common.errors import examples, suggestion, warn
from longcart.formula.factor import Factor, Value, as_factor
from longcart.formula.functions import APPLIED, numbers
from longcart.formula.transforms import whole

Learnt = tuple[str, dict[str, Any], Factor]
_R = {"treatment": "Treatment", "sum": "Sum", "poly": "Poly", "helmert": "Helmert", "diff": "Diff"}
_R |= {"sdif": "Diff", "SAS": "SAS", "custom": "Custom"}
_PATSY = ("Treatment", "Sum", "Poly", "Helmert", "Diff")
CONTRASTS = (*_PATSY, *(f"contr.{name}" for name in _R))
SHORT_CONTRASTS = ("treatment", "sum", "poly", "helmert")  # R's C(x, sum).


@dataclass(frozen=True)
class Contrast:
    """A contrast as it was written, such as contr.treatment(3, base=2)."""

    name: str
    arguments: tuple[Any, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)


def is_contrast(value: Any) -> bool:
    return issubclass(value if isinstance(value, type) else type(value), Contrast | contrasts.Contrasts)


def _with_levels(x: Value, levels: Any) -> Factor:
    """The factor with the listed levels, in their order."""
    factor = as_factor(x).used()
    if levels is None:
        return factor
    places = match(factor.levels, levels)
    if unlisted := [level for level, k in zip(factor.levels, places, strict=True) if k < 0]:
        raise ValueError(f"it leaves {examples(unlisted)} out of its levels. List every level that occurs")
    return factor.arranged(np.argsort(places))


def _factor(x: Value, levels: Any = None, labels: Any = None, ordered: bool | None = None) -> Learnt:
    levels = levels if levels is None or isinstance(levels, list) else [levels]
    factor = _with_levels(x, levels)
    traits: dict[str, Any] = {
        "ordered": bool(ordered),
        "contrast": Contrast("contr.poly") if ordered else None,
    }
    traits = traits if ordered is not None else {"ordered": factor.ordered, "contrast": factor.contrast}
    if labels is None:
        return "factor", {}, replace(factor, **traits)
    old = list(factor.levels) if levels is None else levels
    new = [f"{labels}{k + 1}" for k in range(len(old))] if isinstance(labels, str) else list(labels)
    if len(new) != len(old):
        raise ValueError(f"it has {len(new)} labels for the {len(old)} levels {examples(old, 8)}")
    return "recode", {"old": old, "new": new}, replace(APPLIED["recode"](factor, old, new), **traits)


def _coded(
    x: Value,
    contrasts: Any = None,
    levels: Any = None,
    *,
    contr: Any = None,
    how_many: Any = None,
    base: Any = None,
) -> Learnt:
    if isinstance(levels, int | float):  # R's third argument is how.many, and patsy's is levels.
        levels, how_many = None, levels
    factor = _with_levels(x, levels)
    chosen = next((option for option in (contrasts, contr) if option is not None), factor.contrast)
    if base is not None:  # R hands it on to contr.treatment(), with the number of levels.
        if chosen not in (None, "treatment", "contr.treatment", Contrast("contr.treatment")):
            raise ValueError("base is for treatment contrasts")
        chosen = Contrast("contr.treatment", (len(factor.levels),), {"base": base})
    return "factor", {}, replace(factor, contrast=chosen, n_contrasts=whole(how_many, "how.many"))


def _relevel(x: Value, ref: Any) -> Learnt:
    factor = as_factor(x).used()
    first = _find(ref, factor.levels, 1, "relevel(ref={})")
    moved = factor.arranged([first, *(k for k in range(len(factor.levels)) if k != first)])
    return "factor", {}, replace(moved, contrast=None)


def _find(wanted: Any, levels: tuple[Any, ...], origin: int, call: str = "") -> int:
    """The place of a level that is named, or else counted from `origin`. R always counts a number."""
    is_number = isinstance(wanted, int | float) and not isinstance(wanted, bool)
    counted = int(wanted) - origin if is_number and wanted - origin in range(len(levels)) else None
    named = int(match([wanted], levels)[0])
    if counted is not None and wanted not in levels:
        return counted
    if named < 0:
        raise ValueError(
            f"{wanted!r} is not one of the levels {examples(levels, 8)}.{suggestion(wanted, levels)}"
        )
    if call and counted not in (None, named):
        warn(
            f"{call.format(wanted)} takes the level whose value is {wanted:g}. R would take level number "
            f"{wanted:g}, which is {levels[counted or 0]!r}. Put the level in quotes to say which you mean."
        )
    return named


def _cut(
    x: Array,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    ordered_result: bool = False,
) -> Learnt:
    (x,) = numbers(x)
    if np.ndim(breaks) == 0:
        low, high = np.nanmin(x), np.nanmax(x)
        breaks = np.linspace(low, high, whole(breaks, "breaks") + 1)
        breaks[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
    edges = sorted(float(edge) for edge in breaks)
    if len(set(edges)) < max(len(edges), 3):
        raise ValueError("it needs breaks that are all different and make at least two intervals")
    if labels is None or labels is False:
        labels = _intervals(edges, bool(right), bool(include_lowest), whole(dig_lab, "dig.lab"))
    if not isinstance(labels, list) or len(labels) != len(edges) - 1:
        raise ValueError(f"it needs {len(edges) - 1} labels")
    options = {"breaks": edges, "labels": labels, "right": bool(right), "lowest": bool(include_lowest)}
    return "cut", options, _factor(APPLIED["cut"](x, **options), ordered=ordered_result)[2]


def _intervals(edges: list[float], right: bool, lowest: bool, least: int) -> list[str]:
    """R's labels, with as many digits as tell the breaks apart."""
    for digits in range(least, max(least, 17) + 1):
        texts = [f"{edge:z.{digits}g}".replace("inf", "Inf") for edge in edges]
        if len(set(texts)) == len(texts):
            break
    labels = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(texts)]
    if lowest:
        labels[0 if right else -1] = f"[{labels[0 if right else -1][1:-1]}]"
    return labels


LEARNING: dict[str, Callable[..., Learnt]] = {
    "C": _coded,
    "factor": _factor,
    "as.factor": _factor,
    "droplevels": lambda x: _factor(x),
    "ordered": partial(_factor, ordered=True),
    "as.ordered": partial(_factor, ordered=True),
    "relevel": _relevel,
    "cut": _cut,
}


def coding(factor: Factor, reduced: bool) -> tuple[Array, list[str]]:
    """A factor's (levels, columns) coding matrix, and the columns' suffixes such as "[T.b]"."""
    levels = list(factor.levels)
    limits.check_columns(len(levels) - 1, "A factor")
    scheme = _scheme(factor.contrast, factor.levels)
    pattern = scheme.get_factor_format(levels, reduced_rank=reduced)
    fields = scheme.get_coding_column_names(levels, reduced_rank=reduced)
    matrix = np.asarray(scheme.get_coding_matrix(levels, reduced_rank=reduced), dtype=float)
    kept = slice(factor.n_contrasts if reduced else None)
    if not matrix[:, kept].size or not np.isfinite(matrix).all():
        raise ValueError("they leave no column of finite numbers")
    return matrix[:, kept], [pattern.format(name="", field=field) for field in fields][kept]


def _scheme(contrast: Any, levels: tuple[Any, ...]) -> Any:
    """formulaic's object for any way of giving contrasts."""
    if contrast is None:
        return contrasts.TreatmentContrasts()
    if isinstance(contrast, str):
        contrast = Contrast(contrast if contrast in CONTRASTS else f"contr.{contrast}")
    if not isinstance(contrast, Contrast):
        contrast = contrast() if isinstance(contrast, type) else contrast
        return contrast if is_contrast(contrast) else contrasts.CustomContrasts(contrast)

    from_r = contrast.name.startswith("contr.")
    kind = _R[contrast.name.removeprefix("contr.")] if from_r else contrast.name
    arguments, options = list(contrast.arguments), dict(contrast.options)
    if kind in ("Treatment", "SAS"):
        base = _base(from_r, levels, *arguments, **options)
        return getattr(contrasts, f"{kind}Contrasts")(**({} if base is None else {"base": levels[base]}))
    if from_r and arguments and type(arguments[0]) in (int, float):
        options["n"] = arguments.pop(0)
    _check_count(options.pop("n", None), levels)
    if kind == "Sum" and (arguments or options):
        return _sum_omitting(levels, *arguments, **options)
    return getattr(contrasts, f"{kind}Contrasts")(*arguments, **options)


def _base(from_r: bool, levels: tuple[Any, ...], *arguments: Any, **options: Any) -> int | None:
    """The place of the reference level, if one was chosen."""
    given = dict(zip(("n", "base") if from_r else ("reference",), arguments, strict=False)) | options
    if len(given) < len(arguments) or set(given) - {"n", "base", "reference"}:
        raise ValueError("it takes only the number of levels and the reference level")
    n, base = given.get("n"), given.get("base", given.get("reference"))
    if n is not None and base is None and (n in levels or n != len(levels)):
        if n == len(levels) and n != levels[0]:
            warn(
                f"contr.treatment({n:g}) takes {n:g} as the reference level. R would read it as the "
                f"number of levels, and take the first. Write base='{n:g}' or base='{levels[0]}' to say "
                "which you mean."
            )
        return (
            _find(n, levels, len(levels) + 1)
            if n in levels or isinstance(n, str)
            else _check_count(n, levels)
        )
    _check_count(n, levels)
    if base is None:
        return None
    if n is not None and base in range(1, len(levels) + 1):
        return int(base) - 1
    return _find(base, levels, int(from_r), "contr.treatment(base={})" * from_r)


def _check_count(n: Any, levels: tuple[Any, ...]) -> Any:
    if n is not None and n != len(levels):
        raise ValueError(f"they are for {n} levels, and there are {len(levels)}")


def _sum_omitting(levels: tuple[Any, ...], omit: Any) -> Any:
    omitted = _find(omit, levels, 0)
    matrix = np.insert(np.eye(len(levels) - 1), omitted, -1.0, axis=0)
    return contrasts.CustomContrasts(matrix, [f"S.{level}" for k, level in enumerate(levels) if k != omitted])
