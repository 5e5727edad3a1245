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
from longcart.data.frame import in_sorted_order

XPORT_ZERO = 5.397605346934028e-79  # What pandas makes of a zero in a SAS transport file.


def read(
    name: str, series: pd.Series, many: int | None, as_typed: bool = False, keeps_markers: bool = True
) -> Column:
    """Read a column. Text is checked for numbers, unless `many` is None: see `text.as_numbers`.

    With `as_typed`, a float32 becomes the decimal that it prints as, which keeps rules short. With
    `keeps_markers`, a label such as "." stays a level, and gets a warning.
    """
    column = _read(name, series, as_typed)
    if column.kind == CATEGORY and column.levels and not column.boolean:
        declared = isinstance(series.dtype, pd.CategoricalDtype)
        if many is not None and (not declared or not many or _suspect(column)):
            numbers = text.as_numbers(name, column.levels, many)
            if numbers is not None:
                places = np.nan_to_num(column.values, nan=-1).astype(np.intp)
                column = Column(name, NUMBER, np.append(numbers, np.nan)[places])
            elif keeps_markers:
                text.note_markers(name, column.levels)
        if declared and many and column.kind == CATEGORY:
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


def factorize(name: str, series: pd.Series) -> tuple[Array, pd.Index]:
    """Codes, with −1 for missing or blank, and the distinct values in their natural order."""
    if isinstance(series.dtype, pd.ArrowDtype) and str(series.dtype).startswith("dictionary"):
        series = in_sorted_order(series.array.__arrow_array__().to_pandas())
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes, distinct, sort = series.cat.codes.to_numpy(), series.cat.categories, False
    else:
        try:
            (codes, distinct), sort = pd.factorize(series), True
        except (TypeError, NotImplementedError):
            stata = [type(value).__name__ == "StataMissingValue" for value in series]
            if not any(stata):
                raise _unusable(name, series.dropna()) from None
            warn(
                f"Column {name!r} has Stata's missing codes ({examples(set(map(str, series[stata])))}), "
                "which were read as missing."
            )
            return factorize(name, series.mask(stata))
    if distinct.dtype.kind in "OUS":
        labels = [_decode(value) for value in distinct.tolist()]
        kept = list(
            dict.fromkeys(label for label in labels if not (isinstance(label, str) and not label.strip()))
        )
        if sort:
            kept = _sorted(kept)
        place = {label: k for k, label in enumerate(kept)}
        moves, distinct = (
            np.array([place.get(label, -1) for label in labels], dtype=np.intp),
            pd.Index(kept, tupleize_cols=False),
        )
    elif sort and not distinct.is_monotonic_increasing:
        order = distinct.argsort()
        moves, distinct = np.argsort(order), distinct[order]
    else:
        return codes.astype(np.intp, copy=False), distinct
    return np.append(moves, -1)[codes], distinct


def _read(name: str, series: pd.Series, as_typed: bool) -> Column:
    dtype = series.dtype
    if isinstance(dtype, pd.PeriodDtype):
        return _read(name, series.dt.to_timestamp(), as_typed)
    if dtype.kind in "Mm":
        return _temporal(name, series, dtype.kind == "M")
    if dtype.kind in "iuf":
        values = (
            np.asarray(series, dtype=float)
            if isinstance(dtype, np.dtype)
            else series.to_numpy(float, na_value=np.nan)
        )
        if dtype.kind == "f" and (values == XPORT_ZERO).any():
            values = np.where(values == XPORT_ZERO, 0.0, values)
        if as_typed and dtype.kind == "f" and getattr(dtype, "itemsize", 8) < 8:
            codes, distinct = pd.factorize(values)
            values = np.append(distinct.astype(f"f{dtype.itemsize}").astype(str).astype(float), np.nan)[codes]
        return Column(name, NUMBER, values)

    codes, distinct = factorize(name, series)
    levels = tuple(_plain(value) for value in distinct.tolist())
    declared = isinstance(dtype, pd.CategoricalDtype) or str(dtype).startswith("dictionary")
    if not declared and not any(isinstance(level, str | bool) for level in levels):
        if all(isinstance(level, int | float) for level in levels):
            return Column(name, NUMBER, np.array([*levels, np.nan], dtype=float)[codes])
        for kind in (datetime.date, datetime.timedelta):
            if all(isinstance(level, kind) for level in levels):
                naive = [
                    level.replace(tzinfo=None) if isinstance(level, datetime.datetime) else level
                    for level in levels
                ]
                return _temporal(name, pd.Series([*naive, None]), kind is datetime.date).take(codes)
    if any(isinstance(level, complex | tuple | frozenset) for level in levels):
        raise _unusable(name, series.dropna())
    levels = tuple(level if isinstance(level, str | int | float) else str(level) for level in levels)
    ordered = bool(getattr(getattr(dtype, "pyarrow_dtype", dtype), "ordered", False))
    return Column(name, CATEGORY, np.where(codes < 0, np.nan, codes), levels, ordered, declared)


def _temporal(name: str, series: pd.Series, dates: bool) -> Column:
    """Days by the local clock, so that a change to summer time leaves whole days whole."""
    if isinstance(series.dtype, pd.ArrowDtype):
        series = series.array.__arrow_array__().to_pandas()
    elapsed = pd.DatetimeIndex(series).tz_localize(None) if dates else pd.TimedeltaIndex(series)
    ticks = elapsed.to_numpy()
    days = ticks.view(ticks.dtype.str.replace("M", "m")) / np.timedelta64(1, "D")
    return Column(name, DATE if dates else DURATION, days)


def _suspect(column: Column) -> bool:
    """Whether a declared categorical may be a measurement: value labels on a few codes, say."""
    labels = [level for level in column.levels if isinstance(level, str)]
    whole = all(label.isdigit() for label in labels) and len(labels) == len(column.levels)
    return len(column.levels) > text.FEW and bool(labels) and not whole


def _decode(value: Any) -> Any:
    if not isinstance(value, bytes):
        return value
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def _plain(value: Any) -> Any:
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
