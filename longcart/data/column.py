"""Reading any column as one of four kinds: numbers, dates, durations or categories."""

import datetime
import numbers
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from longcart._common.arrays import Array
from longcart._common.column import CATEGORY, DATE, DURATION, NUMBER, Column, as_label
from longcart._common.errors import LongCARTError, examples, warn
from longcart.data import text
from longcart.data.frame import from_arrow, in_sorted_order

XPORT_ZERO = 5.397605346934028e-79  # What pandas makes of a zero in a SAS transport file.
# Values of `many`, which is how many whole numbers a column of text may hold as codes for categories.
AS_LABELS = None  # Any number: text is never read as numbers.
AS_NUMBERS = 0  # None: text must be numbers.
TWO_CODES = 2  # As in a column of "0" and "1".


def read(
    name: str, series: pd.Series, many: int | None, as_typed: bool = False, keeps_markers: bool = True
) -> Column:
    """Read a column. Text is checked for numbers, unless `many` is AS_LABELS: see `text.as_numbers`.

    With `as_typed`, a float32 becomes the decimal that it prints as, which keeps rules short. With
    `keeps_markers`, a label such as "." stays a level, and gets a warning.
    """
    column = _read(name, series, as_typed)
    if column.kind != CATEGORY or not column.levels or column.boolean:
        return column
    declared = isinstance(series.dtype, pd.CategoricalDtype)
    if many is not None and (many == AS_NUMBERS or not declared or _may_be_measured(column)):
        by_level = text.as_numbers(name, column.levels, many)
        if by_level is not None:
            places = np.nan_to_num(column.values, nan=-1).astype(np.intp)
            return Column(name, NUMBER, np.append(by_level, np.nan)[places])
        if keeps_markers:
            text.note_markers(name, column.levels)
    if declared and many not in (AS_LABELS, AS_NUMBERS):
        text.note_numeric_categories(name, column.levels)
    text.note_near_duplicates(name, column.levels)
    return column


def check_finite(column: Column) -> None:
    infinite = np.isinf(column.values)
    if infinite.any():
        raise LongCARTError(
            f"Column {column.name!r} is infinite in {infinite.sum():,} of its rows (e.g. "
            f"{examples(column.values[infinite], 1)}). Correct these values, or replace them with NaN."
        )


def unwidened(column: Column) -> Column:
    """Read numbers such as 1.2000000477, which were once in single precision, as the decimals they were."""
    if column.kind != NUMBER:
        return column
    with np.errstate(over="ignore"):
        single = column.values.astype(np.float32)
    rows = np.flatnonzero((single == column.values) & (single != np.rint(single)))
    if not len(rows):
        return column
    distinct, places = np.unique(single[rows], return_inverse=True)
    short = np.array([float(f"{value:.6g}") for value in distinct.tolist()])
    values = column.values.copy()
    values[rows] = np.where(short.astype(np.float32) == distinct, short, distinct)[places]
    return column.holding(values)


def factorize(name: str, series: pd.Series) -> tuple[Array, pd.Index]:
    """Give each row's code, which is −1 if it is missing or blank, and the distinct values in order.

    The order is a categorical's own, and otherwise ascending.
    """
    if isinstance(series.dtype, pd.ArrowDtype) and str(series.dtype).startswith("dictionary"):
        series = in_sorted_order(from_arrow(series))
    declared = isinstance(series.dtype, pd.CategoricalDtype)
    if declared:
        codes, distinct = series.cat.codes.to_numpy(), series.cat.categories
    else:
        try:
            codes, distinct = pd.factorize(series)
        except (TypeError, NotImplementedError):  # Some values cannot be hashed.
            return factorize(name, _without_stata_codes(name, series))
    if distinct.dtype.kind in "OUS":
        moves, distinct = _tidied(distinct, sort=not declared)
    elif not declared and not distinct.is_monotonic_increasing:
        order = distinct.argsort()
        moves = np.argsort(order)
        distinct = distinct[order]
    else:
        return codes.astype(np.intp, copy=False), distinct
    return np.append(moves, -1)[codes], distinct


def _without_stata_codes(name: str, series: pd.Series) -> pd.Series:
    """Blank Stata's codes for missing, such as .a. They are the only unhashable values that can be read."""
    is_code = np.array([type(value).__name__ == "StataMissingValue" for value in series], dtype=bool)
    if not is_code.any():
        raise _unusable(name, series.dropna()) from None
    warn(
        f"Column {name!r} has Stata's missing codes ({examples(set(map(str, series[is_code])))}), "
        "which were read as missing."
    )
    return series.mask(is_code)


def _tidied(distinct: pd.Index, sort: bool) -> tuple[Array, pd.Index]:
    """Decode bytes and drop blank text. Give each old label's new place or −1, and the new labels."""
    labels = [_decode(value) for value in distinct.tolist()]
    kept = list(dict.fromkeys(label for label in labels if not isinstance(label, str) or label.strip()))
    if sort:
        kept = _sorted(kept)
    place = {label: k for k, label in enumerate(kept)}
    moves = np.array([place.get(label, -1) for label in labels], dtype=np.intp)
    return moves, pd.Index(kept, tupleize_cols=False)


def _read(name: str, series: pd.Series, as_typed: bool) -> Column:
    """Read a column by the type of its values, with all text as categories."""
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if series.dtype.kind in "Mm":
        return _temporal(name, series, DATE if series.dtype.kind == "M" else DURATION)
    if series.dtype.kind in "iuf":
        return Column(name, NUMBER, _floats(series, as_typed))
    return _read_objects(name, series)


def _floats(series: pd.Series, as_typed: bool) -> Array:
    if isinstance(series.dtype, np.dtype):
        values = series.to_numpy(float)
    else:
        values = series.to_numpy(float, na_value=np.nan)
    if series.dtype.kind != "f":
        return values
    if (values == XPORT_ZERO).any():
        values = np.where(values == XPORT_ZERO, 0.0, values)
    n_bytes = getattr(series.dtype, "itemsize", 8)
    if as_typed and n_bytes < 8:
        codes, distinct = pd.factorize(values)
        as_printed = distinct.astype(f"f{n_bytes}").astype(str).astype(float)
        return np.append(as_printed, np.nan)[codes]
    return values


def _read_objects(name: str, series: pd.Series) -> Column:
    """Read labels as categories, and Python's own numbers, dates or durations as those."""
    dtype = series.dtype
    codes, distinct = factorize(name, series)
    levels = tuple(_plain(value) for value in distinct.tolist())
    declared = isinstance(dtype, pd.CategoricalDtype) or str(dtype).startswith("dictionary")
    if not declared and not any(isinstance(level, str | bool) for level in levels):
        if all(isinstance(level, int | float) for level in levels):
            return Column(name, NUMBER, np.array([*levels, np.nan], dtype=float)[codes])
        for python_type, kind in ((datetime.date, DATE), (datetime.timedelta, DURATION)):
            if all(isinstance(level, python_type) for level in levels):
                by_level = pd.Series([*map(_without_zone, levels), None])
                return _temporal(name, by_level, kind).take(codes)
    if any(isinstance(level, complex | tuple | frozenset) for level in levels):
        raise _unusable(name, series.dropna())
    levels = tuple(level if isinstance(level, str | int | float) else str(level) for level in levels)
    ordered = bool(getattr(getattr(dtype, "pyarrow_dtype", dtype), "ordered", False))
    return Column(name, CATEGORY, np.where(codes < 0, np.nan, codes), levels, ordered, declared)


def _without_zone(value: object) -> object:
    return value.replace(tzinfo=None) if isinstance(value, datetime.datetime) else value


def _temporal(name: str, series: pd.Series, kind: str) -> Column:
    """Read dates or durations as days by the local clock, so that summer time leaves whole days whole."""
    if isinstance(series.dtype, pd.ArrowDtype):
        series = from_arrow(series)
    times = pd.DatetimeIndex(series).tz_localize(None) if kind == DATE else pd.TimedeltaIndex(series)
    ticks = times.to_numpy()
    elapsed = ticks.view(ticks.dtype.str.replace("M", "m"))  # A date becomes the time since 1970.
    return Column(name, kind, elapsed / np.timedelta64(1, "D"))


def _may_be_measured(column: Column) -> bool:
    """Whether a declared categorical may be a measurement: value labels on a few codes, say."""
    labels = [level for level in column.levels if isinstance(level, str)]
    whole = all(label.isdigit() for label in labels) and len(labels) == len(column.levels)
    return len(column.levels) > text.FEW and bool(labels) and not whole


def _decode(value: object) -> object:
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def _plain(value: object) -> object:
    """Give any kind of real number as Python's own int or float."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, numbers.Real | Decimal) and not isinstance(value, int):
        return as_label(NUMBER, float(value))
    return value


def _sorted(labels: list[Any]) -> list[Any]:
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=str)


def _unusable(name: str, values: pd.Series) -> LongCARTError:
    odd = (v for v in values if not pd.api.types.is_scalar(v) or isinstance(v, complex))
    return LongCARTError(
        f"Column {name!r} holds values such as {examples(odd, 1) or examples(values, 1)}. Give it one real "
        "number, date or label a row."
    )
