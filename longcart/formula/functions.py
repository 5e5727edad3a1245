"""The functions that a learnt formula applies to rows. They are all that a saved formula can do.

Each takes Values and plain constants, gives one Value, and can reach nothing outside its arguments.
"""

import datetime
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy

from longcart._common.arrays import Array
from longcart._common.column import match
from longcart.formula import transforms
from longcart.formula.factor import Factor, Value, as_factor, spelling

Function = Callable[..., Any]
_LONGEST_LABEL = 10_000


class NeedsNumbers(TypeError):
    """Labels were given where only numbers make sense."""


def numbers(*values: object, floats: bool = True) -> list[Array]:
    """Make arrays that combine row by row: beside one of shape (n, k), one of shape (n,) becomes (n, 1).

    With `floats`, they are all floats, so that as in R TRUE + TRUE is 2 and no integer overflows.
    """
    if any(isinstance(value, Factor | str) for value in values):
        raise NeedsNumbers("arithmetic needs numbers")
    if any(isinstance(value, datetime.date | datetime.timedelta) for value in values):
        raise ValueError("a formula cannot compute with dates or durations")
    if not all(isinstance(value, np.ndarray | int | float) for value in values):
        raise ValueError("a column can be combined with single numbers, but not with a list of them")
    arrays = []
    for value in values:
        is_too_large = not floats and np.asarray(value).dtype == object  # An integer beyond 64 bits.
        arrays.append(np.asarray(value, float if floats or is_too_large else None))
    if any(array.ndim == 2 for array in arrays):
        return [array[:, None] if array.ndim == 1 else array for array in arrays]
    return arrays


def on_thresholds(value: Any, constants: Sequence[object]) -> Any:
    """Give a number that was stored in single precision the constant that it stands for, if there is one.

    Stata's 5.7 is read as 5.6999998, which would otherwise lie below a threshold of 5.7.
    """
    if not isinstance(value, np.ndarray) or value.dtype != float:
        return value
    for constant in constants:
        for number in constant if isinstance(constant, list | tuple | np.ndarray) else [constant]:
            if isinstance(number, float) and abs(number) < 1e38 and float(str(np.float32(number))) == number:
                value = np.where(value == float(np.float32(number)), number, value)
    return value


def _elementwise(function: Function, floats: bool = True) -> Function:
    """Wrap a function of arrays, so that it takes a formula's numbers and nothing else."""
    most = getattr(function, "nin", None)  # One more argument would be a ufunc's output.

    def apply(*values: object) -> Array:
        if most is not None and len(values) > most:
            raise TypeError("it has too many arguments")
        return function(*numbers(*values, floats=floats))

    return apply


def _is_label(value: object) -> bool:
    return isinstance(value, Factor | str)


def _is_column(value: object) -> bool:
    return isinstance(value, np.ndarray | Factor)


def _listed(values: object) -> list[Any]:
    """Give one constant, or several, as a list."""
    items = list(values) if isinstance(values, list | tuple) else [values]
    if not all(item is None or isinstance(item, str | int | float) for item in items):
        raise ValueError("it needs a list of fixed values, such as c(1, 2)")
    return items


def _among(x: object, values: object, coerce: bool = True) -> Array:
    """R's %in%. With `coerce`, a number equals the text that spells it, as it did not in release 0.1."""
    factor = as_factor(x)
    wanted = set()
    spelt_texts, spelt_numbers = set(), set()
    for value in _listed(values):
        wanted.add(value)
        if isinstance(value, str):
            spelt_texts.add(value)
        else:
            spelt_numbers.add(spelling(value))

    def is_wanted(level: object) -> bool:
        of_other_kind = spelt_numbers if isinstance(level, str) else spelt_texts
        return level in wanted or (coerce and spelling(level) in of_other_kind)

    return factor.by_level([is_wanted(level) for level in factor.levels], False)


def _equal(a: object, b: object, coerce: bool = True) -> Array | bool:
    """R's ==, of numbers or labels. `coerce` is as in `_among`."""
    if not _is_label(a) and not _is_label(b):
        return operator.eq(*numbers(a, b))
    if not _is_column(a):
        a, b = b, a
    if not _is_column(a):
        return spelling(a) == spelling(b)
    if isinstance(b, list | tuple):
        raise ValueError("== compares with one value; for several, use %in%")
    if not _is_column(b):
        return _among(a, b, coerce)
    first, second = as_factor(a), as_factor(b)
    places = first.by_level(match(first.levels, second.levels), -1)
    return (places == second.codes) & (second.codes >= 0)


def _ifelse(test: object, yes: object, no: object) -> Value:
    """R's ifelse(). If either side has text, all the labels become text."""
    if not _is_label(yes) and not _is_label(no):
        return np.where(*numbers(test, yes, no, floats=False))
    (condition,) = numbers(test)
    first, second = _as_side(yes), _as_side(no)
    labels = (*first.levels, *second.levels)
    if any(isinstance(label, str) for label in labels):
        labels = tuple(map(spelling, labels))
    second_codes = np.where(second.codes < 0, -1, second.codes + len(first.levels))
    return Factor(np.where(condition, first.codes, second_codes), labels).renamed(labels, sort=True)


def _as_side(value: object) -> Factor:
    """Make one side of ifelse() a factor. A constant has one row, which is broadcast over them all."""
    if _is_column(value):
        return as_factor(value)
    if value is None or (isinstance(value, float) and np.isnan(value)):  # NA is no label.
        return Factor(np.full(1, -1), ())
    return Factor(np.zeros(1, dtype=np.intp), tuple(_listed([value])))


def _as_numeric(x: object) -> Array:
    """Read labels as the numbers that they spell. R would give a factor's codes, which is rarely meant."""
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
    """Convert as pandas' .astype() does, except that whole numbers stay floats."""
    # Only the start of the name is read, so that a file cannot ask NumPy for an elaborate type.
    kind = "O" if dtype == "category" else np.dtype(str(dtype)[:10]).kind
    if kind == "U":
        return _as_python_text(x)
    if kind == "f":
        return _as_numeric(x)
    if kind in ("i", "u"):
        return np.trunc(_as_numeric(x))
    if kind == "b":
        return _as_numeric(x) != 0
    return as_factor(x)


def _as_python_text(x: Value) -> Factor:
    """Spell the values as Python's str() does: "1.0" and "True", where R has "1" and "TRUE"."""
    factor = as_factor(x)
    holds_floats = isinstance(x, np.ndarray) and x.dtype != bool
    labels = [str(float(level) if holds_floats else level) for level in factor.levels]
    return factor.renamed(labels, sort=True)


def _recode(x: Value, old: object, new: object) -> Factor:
    """Replace each `old` label by the `new` one in its place. Any other label stays."""
    factor = as_factor(x)
    labels = _listed(new)
    places = match(factor.levels, _listed(old))
    return factor.renamed(
        [labels[k] if k >= 0 else level for k, level in zip(places, factor.levels, strict=True)]
    )


def _cut(x: Array, breaks: object, labels: list[Any], right: bool, lowest: bool) -> Factor:
    """Label each number by its interval, which is closed on the `right` or else on the left.

    With `lowest`, the outermost open end is closed too. A number outside all the intervals is missing.
    """
    (x,) = numbers(x)
    edges = np.array(_listed(breaks), dtype=float)
    x = on_thresholds(x, [edges])
    n_intervals = len(edges) - 1
    codes = np.searchsorted(edges, x, "left" if right else "right") - 1
    if lowest and right:
        codes[x == edges[0]] = 0
    elif lowest:
        codes[x == edges[-1]] = n_intervals - 1
    factor = Factor(np.where(codes < n_intervals, codes, -1), tuple(_listed(labels)))
    return factor.renamed(labels)  # This merges intervals that have one label.


def _interaction(*values: Value, sep: str = ".", drop: bool = True) -> Factor:
    """Cross factors into one, of the combinations that occur. As in R, the first changes fastest."""

    def cross(a: Factor, b: Factor) -> Factor:
        size = len(a.levels)
        pairs = as_factor(np.where((a.codes < 0) | (b.codes < 0), np.nan, b.codes * size + a.codes))
        labels = [f"{spelling(a.levels[k % size])}{sep}{spelling(b.levels[k // size])}" for k in pairs.levels]
        if max(map(len, labels), default=0) > _LONGEST_LABEL:
            raise ValueError("its labels are too long")
        return pairs.renamed(labels)

    return reduce(cross, map(as_factor, values))


def _clip(x: Array, lower: object = None, upper: object = None, **names: object) -> Array:
    """Limit x to bounds, which may have pandas' names or either pair of NumPy's."""
    unknown = set(names) - {"a_min", "a_max", "min", "max"}
    if unknown:
        raise TypeError(f"it has no argument {unknown.pop()!r}")
    lower = names.get("a_min", names.get("min", lower))
    upper = names.get("a_max", names.get("max", upper))
    x, low, high = numbers(x, -np.inf if lower is None else lower, np.inf if upper is None else upper)
    return np.clip(x, low, high)


# How x compares with the left end and with the right, by the ends that are included.
_WITHIN = {
    "both": (operator.ge, operator.le),
    "neither": (operator.gt, operator.lt),
    "left": (operator.ge, operator.lt),
    "right": (operator.gt, operator.le),
}


def _between(x: Array, left: object, right: object, inclusive: str = "both") -> Array:
    x, low, high = numbers(x, left, right)
    is_above, is_below = _WITHIN[inclusive]
    return is_above(x, low) & is_below(x, high)


def _round(x: Array, digits: int = 0, decimals: int = 0) -> Array:
    return np.round(numbers(x)[0], int(digits or decimals))


def _round_as_r(x: Array, digits: int = 0) -> Array:
    """Round to the nearer candidate as a float, and to the even one on a tie. So 0.15 goes to 0.1."""
    (x,) = numbers(x)
    unit = 10.0 ** int(digits)
    down, up = np.floor(x * unit), np.ceil(x * unit)
    below, above = x - down / unit, up / unit - x
    goes_down = (below < above) | ((below == above) & (down % 2 == 0))
    return np.where(goes_down, down, up) / unit


def _log(x: Array, base: float | None = None) -> Array:
    if base is None:
        return np.log(numbers(x)[0])
    x, bases = numbers(x, base)
    return np.log(x) / np.log(bases)


def _extreme(plain: Function, skipping: Function) -> Function:
    """Make pmin() or pmax(), from NumPy's function that keeps blanks and the one that skips them."""
    return lambda *values, na_rm=False: reduce(skipping if na_rm else plain, numbers(*values))


def _across(summary: str) -> Function:
    """Make a summary of several columns within each row, as in np.max([a, b], axis=0)."""

    def apply(columns: list[Array], axis: int, **options: int) -> Array:
        if axis != 0 or set(options) - {"ddof"}:
            raise ValueError("it takes a list of columns and axis=0")
        return getattr(np, summary)(numbers(*columns), axis=0, **options)

    return apply


def _strict_order(a: object, b: object, sign: str, levels: object) -> Array:
    """Compare labels as release 0.1 did: by the order of the column at hand, or else by `levels`."""
    factor = a if isinstance(a, Factor) else b
    if not isinstance(factor, Factor) or not (levels or factor.ordered):
        return ARITHMETIC[sign](a, b)
    order = factor.levels if factor.ordered else _listed(levels)
    ranks = [match(side.levels if side is factor else _listed([side]), order) for side in (a, b)]
    if any((rank < 0).any() for rank in ranks):
        raise ValueError("it compares a label that has no place in the order")
    return factor.by_level(ARITHMETIC[sign](*ranks), False)


def _special(name: str) -> Function:
    """Wrap a function of scipy.special, which is loaded only when the function is called."""
    return _elementwise(lambda x: getattr(scipy.special, name)(x))


def _same(x: object) -> object:
    return x


def _is_na(x: Value) -> Array:
    return x.codes < 0 if isinstance(x, Factor) else np.isnan(numbers(x)[0])


def _codes(x: Value) -> Array:
    """Give R's codes of a factor, which count its levels from 1."""
    codes = as_factor(x).codes
    return np.where(codes < 0, np.nan, codes + 1.0)


def _one_column(x: Value, number: int | None = None) -> Value:
    """Take column `number` of a matrix, counted from 1, or else the only one that it has."""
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
    "%/%": np.floor_divide,
    "neg": np.negative,
    "pos": np.positive,
    "!": np.logical_not,
    "&": np.logical_and,
    "|": np.logical_or,
    "xor": np.logical_xor,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "ceiling": np.ceil,
    ".abs": np.abs,
}
_AS_IN_NUMPY = "exp expm1 exp2 log2 log10 log1p sqrt abs sign floor trunc sin cos tan sinh cosh tanh".split()
_INVERSES = {f"a{name}": getattr(np, f"arc{name}") for name in "sin cos tan sinh cosh tanh".split()}
_UFUNCS = {name: f for name, f in vars(np).items() if isinstance(f, np.ufunc) and f.signature is None}
ACROSS = ("mean", "median", "std", "var", "min", "max", "sum")

# The functions that also work on constants, whose lists they treat as arrays.
ARITHMETIC: dict[str, Function] = {
    **{name: _elementwise(f) for name, f in (_OPERATORS | _INVERSES).items()},
    **{name: _elementwise(getattr(np, name)) for name in _AS_IN_NUMPY},
    **{f"np.{name}": _elementwise(f, floats=False) for name, f in _UFUNCS.items()},
    "qlogis": _special("logit"),
    "plogis": _special("expit"),
    "qnorm": _special("ndtri"),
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
# What a formula may name. A lambda that only passes its arguments on hides the function's other parameters.
TYPED: dict[str, Function] = {
    **ARITHMETIC,
    **dict.fromkeys(("I", "offset", "()"), _same),
    **dict.fromkeys(("%in%", ".isin", "np.isin"), lambda x, values: _among(x, values)),
    "is.na": _is_na,
    "as.character": _as_character,
    "as.vector": lambda x: _one_column(x),
    "drop": _same,
    "interaction": _interaction,
    "cbind": lambda *columns: np.column_stack(numbers(*columns)),
    ".between": _between,
    ".astype": _astype,
}
# What a step may apply: the typed functions, and what learning leaves in place of those that look at the
# data.
APPLIED: dict[str, Function] = {
    **TYPED,
    **transforms.APPLIED,
    **{f"across.{summary}": _across(summary) for summary in ACROSS},
    "[]": lambda *items: list(items),
    "in": lambda x, values: _among(x, values),  # A typed %in%, which is false and not missing for a blank.
    "column": _one_column,
    "codes": _codes,
    "factor": as_factor,
    "recode": _recode,
    "cut": _cut,
    # Only the formulas of version 1 files compare strictly.
    "strict ==": partial(_equal, coerce=False),
    "strict order": _strict_order,
    "strict %in%": partial(_among, coerce=False),
}
