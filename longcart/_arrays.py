"""The array type, and the block size that bounds temporary memory."""

from collections.abc import Iterator
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

# Numbers per temporary array: enough to hide NumPy's call overhead, few enough to stay in cache.
BLOCK = 2**17


def blocks(length: int, width: int = 1) -> Iterator[slice]:
    """Cover ``range(length)`` with slices of about ``BLOCK`` numbers, at `width` numbers an item."""
    step = max(1, BLOCK // max(1, width))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))
