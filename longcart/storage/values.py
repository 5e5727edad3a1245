"""Python values as strict JSON. What JSON lacks becomes an object with a single key that starts with $."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

FORMAT = "longcart-tree"
VERSION = 3
_DTYPES = {"f": "float", "i": "int", "u": "int", "b": "bool"}  # By NumPy's letter for their kind.
_ARRAY_TAGS = {f"${dtype}_array": dtype for dtype in _DTYPES.values()}
_READERS: dict[str, Callable[[Any], object]] = {
    "$float": float,
    "$date": pd.Timestamp,
    "$duration": pd.Timedelta,
    "$pairs": dict,
}


def encode(value: object) -> object:
    """Turn a value into what strict JSON can hold, or raise a TypeError that names the type it cannot."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in _DTYPES:
            return encode(value.tolist())
        return {f"${_DTYPES[value.dtype.kind]}_array": encode(value.tolist())}
    if isinstance(value, pd.Timestamp):
        return {"$date": value.isoformat()}
    if isinstance(value, pd.Timedelta):
        return {"$duration": value.isoformat()}
    if isinstance(value, dict):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: encode(item) for key, item in value.items()}
        return {"$pairs": encode(list(value.items()))}
    raise TypeError(type(value).__name__)


def decode(entry: dict[str, Any]) -> object:
    """Undo `encode` for one JSON object, as the `object_hook` of `json.loads`."""
    tag = next(iter(entry), "")
    if tag == "$str_array":  # It stays a list: NumPy would make every entry as long as the longest.
        return entry[tag]
    if tag in _ARRAY_TAGS:
        with np.errstate(all="ignore"):
            return np.array(entry[tag], dtype=_ARRAY_TAGS[tag])
    if tag in _READERS:
        return _READERS[tag](entry[tag])
    return entry
