"""The functions that a learnt formula applies to rows. They are all that a saved formula can do.

Each takes Values and plain constants, gives one Value, and can reach nothing outside its arguments.
"""

import datetime
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy

from longcart._common.arrays import Array
from longcart._common.column import match
from longcart.formula import transforms
from longcart.formula.factor import Factor, Value, as_factor, spelling

Function = Callable[..., Any]


class NeedsNumbers(TypeError):
    """Labels were given where only numbers make sense."""


def numbers(*values: Any, floats: bool = True) -> list[Any]:
    """Operands that combine row by row. As in R, TRUE + TRUE is 2 and no integer overflows."""
    if any(isinstance(value, Factor | str) for value in values):
        raise NeedsNumbers("arithmetic needs numbers")
    if any(isinstance(value, datetime.date | datetime.timedelta) for value in values):
        raise ValueError("a formula cannot compute with dates or durations")
    if not all(isinstance(value, np.ndarray | int | float) for value in values):
        raise ValueError("a column can be combined with single numbers, but not with a list of them")
    arrays = [
        np.asarray(value, float if floats or np.asarray(value).dtype == object else None) for value in values
    ]
    wide = any(array.ndim == 2 for array in arrays)
    return [array[:, None] if wide and array.ndim == 1 else array for array in arrays]


def _elementwise(function: Function, floats: bool = True, most: int | None = None) -> Function:
    most = getattr(function, "nin", most)  # One more argument would be a ufunc's output.

    def apply(*values: Any) -> Array:
        if most is not None and len(values) > most:
            raise TypeError("it has too many arguments")
        return function(*numbers(*values, floats=floats))

    return apply


def _is_label(value: Any) -> bool:
    return isinstance(value, Factor | str)


def _listed(values: Any) -> list[Any]:
    values = list(values) if isinstance(values, list | tuple) else [values]
    if not all(value is None or isinstance(value, str | int | float) for value in values):
        raise ValueError("it needs a list of fixed values, such as c(1, 2)")
    return values


def _among(x: Value, values: Any, coerce: bool = True) -> Array:
    """R's %in%, under which a number equals the text that spells it. Release 0.1 did not coerce."""
    factor, values = as_factor(x), _listed(values)
    exact, spelt = set(values), {(isinstance(value, str), spelling(value)) for value in values}
    found = [
        level in exact or (coerce and (not isinstance(level, str), spelling(level)) in spelt)
        for level in factor.levels
    ]
    return factor.by_level(found, False)


def _equal(a: Any, b: Any, coerce: bool = True) -> Any:
    if not _is_label(a) and not _is_label(b):
        return operator.eq(*numbers(a, b))
    a, b = (a, b) if isinstance(a, np.ndarray | Factor) else (b, a)
    if not isinstance(a, np.ndarray | Factor):
        return spelling(a) == spelling(b)
    if isinstance(b, list | tuple):
        raise ValueError("== compares with one value; for several, use %in%")
    if not isinstance(b, np.ndarray | Factor):
        return _among(a, b, coerce)
    a, b = as_factor(a), as_factor(b)
    return a.by_level(match(a.levels, b.levels), -1) == np.where(b.codes < 0, -2, b.codes)


def _ifelse(test: Any, yes: Any, no: Any) -> Value:
    if not _is_label(yes) and not _is_label(no):
        return np.where(*numbers(test, yes, no, floats=False))
    (test,) = numbers(test)
    first, second = (
        as_factor(side)
        if isinstance(side, np.ndarray | Factor)
        else Factor(np.zeros(1, dtype=np.intp), tuple(_listed([side])))
        for side in (yes, no)
    )
    labels = (*first.levels, *second.levels)
    if any(isinstance(label, str) for label in labels):
        labels = tuple(label if isinstance(label, str) else spelling(label) for label in labels)
    codes = np.where(test, first.codes, np.where(second.codes < 0, -1, second.codes + len(first.levels)))
    return Factor(codes, labels).renamed(labels, sort=True)


def _as_numeric(x: Any) -> Array:
    """Labels as the numbers that they spell. R would give a factor's codes, which is rarely meant."""
    if not isinstance(x, Factor):
        return numbers(x)[0]
    x = x.used()
    try:
        return x.by_level([float(level) for level in x.levels], np.nan)
    except ValueError:
        raise ValueError(
            "it reads labels as the numbers that they spell, and these spell none. For R's codes, write "
            f"as.numeric(factor(x, labels = 1:{len(x.levels)}))"
        ) from None


def _as_character(x: Value) -> Factor:
    factor = as_factor(x)
    return factor.renamed([spelling(level) for level in factor.levels], sort=True)


def _astype(x: Value, dtype: str) -> Value:
    kind = "O" if dtype == "category" else np.dtype(str(dtype)[:10]).kind
    if kind == "U":
        factor, plain = as_factor(x), isinstance(x, np.ndarray) and x.dtype != bool
        return factor.renamed([str(float(level) if plain else level) for level in factor.levels], sort=True)
    converters: dict[str, Function] = {"f": lambda v: v, "i": np.trunc, "u": np.trunc, "b": lambda v: v != 0}
    return converters[kind](_as_numeric(x)) if kind in converters else as_factor(x)


def _recode(x: Value, old: Any, new: Any) -> Factor:
    factor, new = as_factor(x), _listed(new)
    places = match(factor.levels, _listed(old))
    return factor.renamed(
        [new[k] if k >= 0 else level for k, level in zip(places, factor.levels, strict=True)]
    )


def _cut(x: Array, breaks: Any, labels: Any, right: bool, lowest: bool) -> Factor:
    (x,), edges = numbers(x), np.array(_listed(breaks), dtype=float)
    codes = np.searchsorted(edges, x, "left" if right else "right") - 1
    if lowest:
        codes[x == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    return Factor(np.where(codes < len(edges) - 1, codes, -1), tuple(_listed(labels))).renamed(labels)


def _interaction(*values: Value, sep: str = ".", drop: bool = True) -> Factor:
    """As in R, the first factor's levels change fastest."""

    def cross(a: Factor, b: Factor) -> Factor:
        size = len(a.levels)
        pairs = as_factor(np.where((a.codes < 0) | (b.codes < 0), np.nan, b.codes * size + a.codes))
        labels = [f"{spelling(a.levels[k % size])}{sep}{spelling(b.levels[k // size])}" for k in pairs.levels]
        if max(map(len, labels), default=0) > 10_000:
            raise ValueError("its labels are too long")
        return pairs.renamed(labels)

    return reduce(cross, map(as_factor, values))


def _clip(x: Array, lower: Any = None, upper: Any = None, **names: Any) -> Array:
    if unknown := set(names) - {"a_min", "a_max", "min", "max"}:
        raise TypeError(f"it has no argument {unknown.pop()!r}")
    lower, upper = names.get("a_min", names.get("min", lower)), names.get("a_max", names.get("max", upper))
    return np.clip(*numbers(x, -np.inf if lower is None else lower, np.inf if upper is None else upper))


def _between(x: Array, left: Any, right: Any, inclusive: str = "both") -> Array:
    x, left, right = numbers(x, left, right)
    on_left, on_right = {"both": (1, 1), "neither": (0, 0), "left": (1, 0), "right": (0, 1)}[inclusive]
    return (x >= left if on_left else x > left) & (x <= right if on_right else x < right)


def _round(x: Array, digits: int = 0, decimals: int = 0) -> Array:
    return np.round(numbers(x)[0], int(digits or decimals))


def _round_as_r(x: Array, digits: int = 0) -> Array:
    """The nearer of the two candidates as floats, and the even one on a tie. So 0.15 goes to 0.1."""
    (x,), unit = numbers(x), 10.0 ** int(digits)
    down = np.floor(x * unit)
    below, above = x - down / unit, np.ceil(x * unit) / unit - x
    return np.where((below < above) | ((below == above) & (down % 2 == 0)), down, np.ceil(x * unit)) / unit


def _log(x: Array, base: float | None = None) -> Array:
    if base is None:
        return np.log(numbers(x)[0])
    x, base = numbers(x, base)
    return np.log(x) / np.log(base)


def _extreme(plain: Function, skipping: Function) -> Function:
    return lambda *values, na_rm=False: reduce(skipping if na_rm else plain, numbers(*values))


def _across(summary: str) -> Function:
    """A summary of several columns within each row, as in np.max([a, b], axis=0)."""

    def apply(columns: list[Array], axis: int, **options: int) -> Array:
        if axis != 0 or set(options) - {"ddof"}:
            raise ValueError("it takes a list of columns and axis=0")
        return getattr(np, summary)(numbers(*columns), axis=0, **options)

    return apply


def _strict_order(a: Any, b: Any, sign: str, levels: Any) -> Array:
    """Release 0.1's comparison of labels: by the order of the column at hand, or else by `levels`."""
    factor = a if isinstance(a, Factor) else b
    if not isinstance(factor, Factor) or not (levels or factor.ordered):
        return ARITHMETIC[sign](a, b)
    order = factor.levels if factor.ordered else _listed(levels)
    ranks = [match(side.levels if side is factor else _listed([side]), order) for side in (a, b)]
    if any((rank < 0).any() for rank in ranks):
        raise ValueError("it compares a label that has no place in the order")
    return factor.by_level(ARITHMETIC[sign](*ranks), False)


def _special(name: str) -> Function:
    return _elementwise(lambda x: getattr(scipy.special, name)(x))


def _same(x: Any) -> Any:
    return x


def _one_column(x: Any, number: int | None = None) -> Value:
    """Column `number` of a matrix, counted from 1, or else the only one that it has."""
    if not isinstance(x, np.ndarray) or x.ndim == 1:
        if number not in (None, 1):
            raise ValueError("it has only one column")
        return x
    if number is None and x.shape[1] > 1:
        raise ValueError(f"it has {x.shape[1]} columns. Choose one, as in x[, 1]")
    if number is not None and number not in range(1, x.shape[1] + 1):
        raise ValueError(f"its columns are numbered from 1 to {x.shape[1]}")
    return x[:, int(number or 1) - 1]


_OPERATORS: dict[str, Function] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
}
_OPERATORS |= {"%/%": np.floor_divide, "neg": np.negative, "pos": np.positive, "!": np.logical_not}
_OPERATORS |= {"&": np.logical_and, "|": np.logical_or, "xor": np.logical_xor, "<": np.less}
_OPERATORS |= {
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "ceiling": np.ceil,
    ".abs": np.abs,
}
_PLAIN = "exp expm1 exp2 log2 log10 log1p sqrt abs sign floor trunc sin cos tan sinh cosh tanh".split()
_INVERSES = {f"a{name}": getattr(np, f"arc{name}") for name in "sin cos tan sinh cosh tanh".split()}
_UFUNCS = {name: f for name, f in vars(np).items() if isinstance(f, np.ufunc) and f.signature is None}
ACROSS = ("mean", "median", "std", "var", "min", "max", "sum")

# These also work on constants, whose lists they treat as arrays.
ARITHMETIC: dict[str, Function] = {
    **{name: _elementwise(f) for name, f in (_OPERATORS | _INVERSES).items()},
    **{name: _elementwise(getattr(np, name)) for name in _PLAIN},
    **{f"np.{name}": _elementwise(f, floats=False) for name, f in _UFUNCS.items()},
    **{name: _special(f) for name, f in {"qlogis": "logit", "plogis": "expit", "qnorm": "ndtri"}.items()},
    **dict.fromkeys(("==", "np.equal"), _equal),
    **dict.fromkeys(("!=", "np.not_equal"), lambda a, b: np.logical_not(_equal(a, b))),
    **dict.fromkeys(("ifelse", "np.where"), _ifelse),
    **dict.fromkeys(("np.round", ".round"), _round),
    "round": _round_as_r,
    **dict.fromkeys(("np.clip", ".clip"), _clip),
    **dict.fromkeys(("as.numeric", "as.double"), _as_numeric),
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
    "as.logical": lambda x: _as_numeric(x) != 0,
    "log": _log,
    "pmin": _extreme(np.minimum, np.fmin),
    "pmax": _extreme(np.maximum, np.fmax),
}
# What a formula may name.
TYPED: dict[str, Function] = {
    **ARITHMETIC,
    **dict.fromkeys(("I", "offset", "()"), _same),
    **dict.fromkeys(("%in%", ".isin", "np.isin"), lambda x, values: _among(x, values)),
    "is.na": lambda x: x.codes < 0 if isinstance(x, Factor) else np.isnan(numbers(x)[0]),
    "as.character": _as_character,
    "as.vector": lambda x: _one_column(x),
    "drop": _same,
    "interaction": _interaction,
    "cbind": lambda *columns: np.column_stack(numbers(*columns)),
    ".between": _between,
    ".astype": _astype,
}
# Those, and what learning leaves in place of the functions that look at the data.
APPLIED: dict[str, Function] = {
    **TYPED,
    **transforms.APPLIED,
    **{f"across.{summary}": _across(summary) for summary in ACROSS},
    "[]": lambda *items: list(items),
    "in": lambda x, values: _among(x, values),  # A typed %in%, which is false and not missing for a blank.
    "column": _one_column,
    "codes": lambda x: np.where(as_factor(x).codes < 0, np.nan, as_factor(x).codes + 1.0),
    "factor": as_factor,
    "recode": _recode,
    "cut": _cut,
    "strict ==": partial(_equal, coerce=False),
    "strict order": _strict_order,
    "strict %in%": partial(_among, coerce=False),
}
