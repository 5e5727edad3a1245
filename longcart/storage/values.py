"""Python values as strict JSON. What JSON lacks becomes an object with a single key that starts with $."""

import math
from typing import Any

import numpy as np
import pandas as pd

FORMAT, VERSION = "longcart-tree", 3
_DTYPES = {"f": "float", "i": "int", "u": "int", "b": "bool"}


def encode(value: Any) -> Any:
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
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return {"$date" if isinstance(value, pd.Timestamp) else "$duration": value.isoformat()}
    if isinstance(value, dict):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: encode(item) for key, item in value.items()}
        return {"$pairs": encode(list(value.items()))}
    raise TypeError(type(value).__name__)


def decode(entry: dict[str, Any]) -> Any:
    """The `object_hook` that undoes `encode`."""
    tag = next(iter(entry), "")
    if not tag.startswith("$"):
        return entry
    if tag == "$str_array":  # NumPy would make every entry as long as the longest.
        return entry[tag]
    if tag.endswith("_array") and tag[1:-6] in _DTYPES.values():
        with np.errstate(all="ignore"):
            return np.array(entry[tag], dtype=tag[1:-6])
    readers = {"$float": float, "$date": pd.Timestamp, "$duration": pd.Timedelta, "$pairs": dict}
    return readers[tag](entry[tag]) if tag in readers else entry
