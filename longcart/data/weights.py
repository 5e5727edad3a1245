"""The rows' weights, which divide their error variances."""

import numpy as np

from longcart._common.arrays import Array
from longcart._common.column import NUMBER
from longcart._common.errors import LongCARTError, count
from longcart.data.column import AS_NUMBERS, check_finite, read
from longcart.data.doubts import note_missing_codes
from longcart.data.frame import Frame


def read_weights(frame: Frame, name: str, used: Array | slice) -> Array:
    """Copy the weights of the rows `used`, all of which must be positive."""
    column = read(name, frame.series(name, "weights"), AS_NUMBERS).take(used)
    if column.kind != NUMBER:
        raise LongCARTError(f"weights {name!r} must hold numbers. Convert it with pandas.to_numeric().")
    check_finite(column)
    note_missing_codes(column)
    problems = {"missing": np.isnan(column.values), "zero": column.values == 0, "negative": column.values < 0}
    found = [f"{what} in {count(int(rows.sum()), 'row')}" for what, rows in problems.items() if rows.any()]
    if found:
        raise LongCARTError(
            f"weights {name!r} is {' and '.join(found)}. A row's error variance is σ² / weight, so "
            "weights must be positive. Correct those rows, or drop them."
        )
    return column.values.copy()
