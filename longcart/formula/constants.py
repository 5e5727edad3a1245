"""What a formula works out once, when it is learnt: named constants, sequences and summaries."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from longcart._common.arrays import Array
from longcart.formula.factor import Factor, as_factor
from longcart.formula.functions import ACROSS, NeedsNumbers

MAX_LENGTH = 100_000
NAMED: dict[str, Any] = {
    **dict.fromkeys(("True", "TRUE", "T"), True),
    **dict.fromkeys(("False", "FALSE", "F"), False),
    **dict.fromkeys(("None", "NULL")),
    **dict.fromkeys(("pi", "np.pi"), np.pi),
    "Inf": np.inf,
    **dict.fromkeys(("NA", "NaN"), np.nan),
    **{name: name for name in ("float", "int", "str", "bool")},
}


def plain(value: Any) -> Any:
    """Turn arrays, ranges and tuples into fresh lists of Python's own numbers. Other objects stay."""
    if isinstance(value, np.ndarray | np.generic | pd.Series | pd.Index):
        return value.tolist()
    if isinstance(value, list | tuple | range | set | frozenset):
        return [plain(item) for item in value]
    return dict(value) if isinstance(value, dict) else value


def _floats(*values: object, na_rm: bool = False) -> Array:
    """Join all the numbers in the values into one vector."""
    if any(isinstance(value, Factor) for value in values):
        raise NeedsNumbers("a summary needs numbers")
    joined = np.concatenate([np.asarray(value, dtype=float).ravel() for value in values])
    return joined[~np.isnan(joined)] if na_rm else joined


def _of_one(summary: Callable[[Array], object]) -> Callable[..., object]:
    """Make an R summary of one argument, such as mean(x, na.rm = TRUE)."""
    return lambda x, *, na_rm=False: summary(_floats(x, na_rm=na_rm))


def _of_all(summary: Callable[[Array], object]) -> Callable[..., object]:
    """Make an R summary that pools all its arguments, such as max(x, y, 0)."""
    return lambda *values, na_rm=False: summary(_floats(*values, na_rm=na_rm))


def _quantile(x: object, probs: Any = None, na_rm: bool = False, names: bool = True, **options: Any) -> Array:
    """R's quantile(), which also takes NumPy's q for probs. `names` is accepted and has no effect."""
    if probs is None:
        probs = np.linspace(0, 1, 5)
    shares = options.pop("q", probs)
    return np.quantile(_floats(x, na_rm=na_rm), shares, **options)


def _seq(*arguments: float, **options: float) -> Array:
    """R's seq(from, to, by, length.out). A single argument is `to`."""
    if len(arguments) == 1 and not options:
        given = {"to": arguments[0]}
    else:
        given = dict(zip(("from", "to", "by", "length_out"), arguments, strict=False)) | options
    start = given.pop("from", None)
    end = given.pop("to", None)
    step = given.pop("by", None)
    length = given.pop("length", None)
    length = given.pop("length_out", length)
    if given or (end is None and length is None):
        raise ValueError("it takes from, to, by and length.out")
    if start is None and end is not None and length is not None:  # It then counts back from its end.
        start = end - (1 if step is None else step) * (length - 1)
    elif start is None:
        start = 1
    if step is None:
        step = _default_step(start, end, length)
    if length is None:
        # The tolerance keeps an end that the last step misses by rounding alone.
        length = np.floor(((end or 0) - start) / step + 1e-10) + 1
    if not 0 < length <= MAX_LENGTH:
        raise ValueError(f"a sequence must have from 1 to {MAX_LENGTH:,} numbers")
    return start + step * np.arange(int(length))


def _default_step(start: float, end: float | None, length: float | None) -> float:
    if end is None:
        return 1
    if length is None:
        return np.copysign(1, end - start)
    return (end - start) / (length - 1)


def _combine(*values: object) -> list[object]:
    """R's c(), which joins single values and lists into one list."""
    combined: list[object] = []
    for value in values:
        if isinstance(value, list):
            combined += value
        else:
            combined.append(value)
    return combined


def _index(values: Any, key: object) -> object:
    """Look up values[key] in a constant, by Python's rules. Arithmetic leaves a whole key as a float."""
    if isinstance(values, np.ndarray | Factor):
        raise ValueError("a column cannot be indexed")
    if isinstance(key, float) and key.is_integer():
        key = int(key)
    return values[key]


def _method(name: str) -> Callable[..., object]:
    """Make the summary that is a method of pandas' Series, as in x.mean()."""

    def summarise(x: Any, *arguments: object, **options: object) -> object:
        series = pd.Series(x.to_pandas() if isinstance(x, Factor) else x)
        return getattr(series, name)(*arguments, **options)

    return summarise


SUMMARIES: dict[str, Callable[..., Any]] = {
    **{f"np.{name}": getattr(np, name) for name in (*ACROSS, "quantile", "percentile")},
    **{f".{name}": _method(name) for name in (*ACROSS, "quantile")},
    "mean": _of_one(np.mean),
    "median": _of_one(np.median),
    "sd": _of_one(lambda x: np.std(x, ddof=1)),
    "var": _of_one(lambda x: np.var(x, ddof=1)),
    "IQR": _of_one(lambda x: np.ptp(np.quantile(x, [0.25, 0.75]))),
    "min": _of_all(np.min),
    "max": _of_all(np.max),
    "sum": _of_all(np.sum),
    "range": _of_all(lambda x: [x.min(), x.max()]),
    "quantile": _quantile,
    "levels": lambda x: as_factor(x).levels,
    "seq": _seq,
    ":": _seq,
    "c": _combine,
    "[": _index,
    "{}": lambda *items: dict(zip(items[::2], items[1::2], strict=True)),  # Keys and values alternate.
}
