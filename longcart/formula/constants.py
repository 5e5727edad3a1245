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
    """Arrays, ranges and tuples as fresh lists of Python's own numbers. Other objects stay as they are."""
    if isinstance(value, np.ndarray | np.generic | pd.Series | pd.Index):
        return value.tolist()
    if isinstance(value, list | tuple | range | set | frozenset):
        return [plain(item) for item in value]
    return dict(value) if isinstance(value, dict) else value


def _floats(*values: Any, na_rm: bool = False) -> Array:
    if any(isinstance(value, Factor) for value in values):
        raise NeedsNumbers("a summary needs numbers")
    joined = np.concatenate([np.asarray(value, dtype=float).ravel() for value in values])
    return joined[~np.isnan(joined)] if na_rm else joined


def _of_one(summary: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, *, na_rm=False: summary(_floats(x, na_rm=na_rm))


def _of_all(summary: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values, na_rm=False: summary(_floats(*values, na_rm=na_rm))


def _quantile(x: Any, probs: Any = None, na_rm: bool = False, names: bool = True, **options: Any) -> Any:
    shares = options.pop("q", np.linspace(0, 1, 5) if probs is None else probs)
    return np.quantile(_floats(x, na_rm=na_rm), shares, **options)


def _seq(*arguments: float, **options: float) -> Array:
    given = dict(zip(("from", "to", "by", "length_out"), arguments, strict=False)) | options
    length = given.pop("length_out", given.pop("length", None))
    if len(arguments) == 1 and not options:
        given = {"to": arguments[0]}
    start, end = given.pop("from", 1), given.pop("to", None)
    step = given.pop("by", None)
    if given or (end is None and length is None):
        raise ValueError("it takes from, to, by and length.out")
    if step is None:
        step = (
            1
            if end is None
            else np.copysign(1, end - start)
            if length is None
            else (end - start) / (length - 1)
        )
    length = np.floor(((end or 0) - start) / step + 1e-10) + 1 if length is None else length
    if not 0 < length <= MAX_LENGTH:
        raise ValueError(f"a sequence must have from 1 to {MAX_LENGTH:,} numbers")
    return start + step * np.arange(int(length))


def _combine(*values: Any) -> list[Any]:
    return [item for value in values for item in (value if isinstance(value, list) else [value])]


def _index(values: Any, key: Any) -> Any:
    if isinstance(values, np.ndarray | Factor):
        raise ValueError("a column cannot be indexed")
    return values[int(key) if isinstance(key, float) and key.is_integer() else key]


def _method(name: str) -> Callable[..., Any]:
    def summarise(x: Any, *arguments: Any, **options: Any) -> Any:
        return getattr(pd.Series(x.to_pandas() if isinstance(x, Factor) else x), name)(*arguments, **options)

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
    "{}": lambda *items: dict(zip(items[::2], items[1::2], strict=True)),
}
