"""Contrasts: from any way of writing them, R's or patsy's, to the matrix that codes a factor's levels."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from formulaic.transforms import contrasts as schemes

from longcart._common.arrays import Array
from longcart._common.column import match
from longcart._common.errors import examples, suggestion, warn
from longcart.formula.factor import Factor

# formulaic's name for each of R's contr.* functions.
_R = {
    "treatment": "Treatment",
    "sum": "Sum",
    "poly": "Poly",
    "helmert": "Helmert",
    "diff": "Diff",
    "sdif": "Diff",
    "SAS": "SAS",
    "custom": "Custom",
}
_PATSY = ("Treatment", "Sum", "Poly", "Helmert", "Diff")
CONTRASTS = (*_PATSY, *(f"contr.{name}" for name in _R))
SHORT_CONTRASTS = ("treatment", "sum", "poly", "helmert")  # R's C(x, sum).


@dataclass(frozen=True)
class Contrast:
    """A contrast as it was written, such as contr.treatment(3, base=2)."""

    name: str
    arguments: tuple[Any, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def is_from_r(self) -> bool:
        return self.name.startswith("contr.")


def coding(factor: Factor, reduced: bool) -> tuple[Array, list[str]]:
    """Give a factor's (levels, columns) coding matrix, and the columns' suffixes such as "[T.b]".

    A factor that is not `reduced` has a column for each level.
    """
    levels = list(factor.levels)

    scheme = _scheme(factor.contrast, factor.levels)
    pattern = scheme.get_factor_format(levels, reduced_rank=reduced)
    fields = scheme.get_coding_column_names(levels, reduced_rank=reduced)
    matrix = np.asarray(scheme.get_coding_matrix(levels, reduced_rank=reduced), dtype=float)
    kept = slice(factor.n_contrasts if reduced else None)
    if not matrix[:, kept].size or not np.isfinite(matrix).all():
        raise ValueError("they leave no column of finite numbers")
    suffixes = [pattern.format(name="", field=field) for field in fields]
    return matrix[:, kept], suffixes[kept]


def find_level(wanted: Any, levels: tuple[Any, ...], origin: int, call: str = "") -> int:
    """Give the place of a level that is named, or else counted from `origin`.

    R always counts a number, even one that is a level. Where that would give another level, there is a
    warning if `call` has a pattern for it, such as "relevel(ref={})".
    """
    is_number = isinstance(wanted, int | float) and not isinstance(wanted, bool)
    counted = None
    if is_number and wanted - origin in range(len(levels)):
        counted = int(wanted) - origin
    named = int(match([wanted], levels)[0])
    if counted is not None and wanted not in levels:
        return counted
    if named < 0:
        raise _no_such_level(wanted, levels)
    if call and counted is not None and counted != named:
        warn(
            f"{call.format(wanted)} takes the level whose value is {wanted:g}. R would take level number "
            f"{wanted:g}, which is {levels[counted]!r}. Put the level in quotes to say which you mean."
        )
    return named


def _no_such_level(wanted: object, levels: tuple[Any, ...]) -> ValueError:
    return ValueError(
        f"{wanted!r} is not one of the levels {examples(levels, 8)}.{suggestion(wanted, levels)}"
    )


def _scheme(contrast: object, levels: tuple[Any, ...]) -> schemes.Contrasts:
    """Make formulaic's object from a name, a Contrast, a matrix, or one of its own classes or objects."""
    if contrast is None:
        return schemes.TreatmentContrasts()
    if isinstance(contrast, str):
        contrast = Contrast(contrast if contrast in CONTRASTS else f"contr.{contrast}")
    if isinstance(contrast, Contrast):
        return _written_scheme(contrast, levels)
    if isinstance(contrast, type):
        contrast = contrast()
    if isinstance(contrast, schemes.Contrasts):
        return contrast
    return schemes.CustomContrasts(contrast)


def _written_scheme(contrast: Contrast, levels: tuple[Any, ...]) -> schemes.Contrasts:
    kind = _R[contrast.name.removeprefix("contr.")] if contrast.is_from_r else contrast.name
    make = getattr(schemes, f"{kind}Contrasts")
    if kind in ("Treatment", "SAS"):
        base = _reference(contrast, levels)
        return make() if base is None else make(base=levels[base])
    arguments, options = list(contrast.arguments), dict(contrast.options)
    if contrast.is_from_r and arguments and type(arguments[0]) in (int, float):
        options["n"] = arguments.pop(0)  # R's functions take the number of levels first.
    _check_count(options.pop("n", None), levels)
    if kind == "Sum" and (arguments or options):
        return _sum_omitting(levels, *arguments, **options)
    return make(*arguments, **options)


def _reference(contrast: Contrast, levels: tuple[Any, ...]) -> int | None:
    """Give the place of the reference level of treatment contrasts, if one was chosen.

    R's are contr.treatment(n, base) and count from 1. patsy's are Treatment(reference) and count from 0.
    """
    by_place = ("n", "base") if contrast.is_from_r else ("reference",)
    given = dict(zip(by_place, contrast.arguments, strict=False)) | contrast.options
    if len(given) < len(contrast.arguments) or set(given) - {"n", "base", "reference"}:
        raise ValueError("it takes only the number of levels and the reference level")
    n = given.get("n")
    base = given.get("base", given.get("reference"))
    if base is None and n is not None and (n in levels or isinstance(n, str)):
        return _reference_in_place_of_count(n, levels)
    _check_count(n, levels)
    if base is None:
        return None
    if n is not None and base in range(1, len(levels) + 1):  # Written in full as in R, so counted as there.
        return int(base) - 1
    if contrast.is_from_r:
        return find_level(base, levels, origin=1, call="contr.treatment(base={})")
    return find_level(base, levels, origin=0)


def _reference_in_place_of_count(level: Any, levels: tuple[Any, ...]) -> int:
    """Read contr.treatment("b") as formulaic does, with the reference level where R has the count."""
    if level == len(levels) and level != levels[0]:
        warn(
            f"contr.treatment({level:g}) takes {level:g} as the reference level. R would read it as the "
            f"number of levels, and take the first. Write base='{level:g}' or base='{levels[0]}' to say "
            "which you mean."
        )
    place = int(match([level], levels)[0])
    if place < 0:
        raise _no_such_level(level, levels)
    return place


def _check_count(n: object, levels: tuple[Any, ...]) -> None:
    if n is not None and n != len(levels):
        raise ValueError(f"they are for {n} levels, and there are {len(levels)}")


def _sum_omitting(levels: tuple[Any, ...], omit: object) -> schemes.Contrasts:
    """Make patsy's Sum(omit=...): sum-to-zero contrasts, in which that level has −1 in every column."""
    omitted = find_level(omit, levels, origin=0)
    matrix = np.insert(np.eye(len(levels) - 1), omitted, -1.0, axis=0)
    return schemes.CustomContrasts(matrix, [f"S.{level}" for k, level in enumerate(levels) if k != omitted])
