"""The array type, the block size that bounds temporary memory, and small operations on arrays."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

Array = NDArray[Any]

# Numbers per temporary array: enough to hide NumPy's call overhead, few enough to stay in cache.
BLOCK = 2**17


GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread evenly, and in step with no pattern.


def is_sampled(numbers: Array, share: float) -> Array:
    """Choose about this share of some whole numbers, evenly but not at a fixed step, as arms may
    alternate."""
    return numbers * GOLDEN % 1 <= share


def blocks(length: int, width: int = 1) -> Iterator[slice]:
    """Cover ``range(length)`` with slices of about ``BLOCK`` numbers, at `width` numbers an item."""
    step = max(1, BLOCK // max(1, width))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def scramble(values: Array) -> Array:
    """Hash each float to 64 bits, by shifts and a multiplication by 2⁶⁴ over the golden ratio."""
    bits = (values + 0.0).view(np.uint64)  # Adding zero makes a copy, in which −0.0 has become 0.0.
    bits ^= bits >> np.uint64(31)
    bits *= np.uint64(0x9E3779B97F4A7C15)
    bits ^= bits >> np.uint64(29)
    return bits


def group_sums(values: Array, group: Array, n_groups: int) -> Array:
    """Sum (..., n) values within the groups that `group` (n,) gives them: (..., n_groups)."""
    n = len(group)
    # Column i holds a single 1, in the row of item i's group.
    members = scipy.sparse.csc_array((np.ones(n), group, np.arange(n + 1)), shape=(n_groups, n))
    sums = members @ values.reshape(-1, n).T
    return sums.T.reshape(*values.shape[:-1], n_groups)


def by_appearance(groups: Array) -> Array:
    """Number the groups from 0 in the order in which they first appear."""
    _, first, places = np.unique(groups, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[places]


def ranks_of(values: Array) -> Array:
    """Give each value's place, from 0, once the last axis is sorted. Ties keep their order."""
    return values.argsort(axis=-1, kind="stable").argsort(axis=-1)


def renumbered(kept: Array) -> Array:
    """Give each item of a mask its number, from 0, among the True ones. The others' entries mean nothing."""
    return np.cumsum(kept) - 1


def first_lowest(costs: Array, tie: float) -> int:
    """Find the first cost that is within `tie` of the lowest."""
    return int(np.argmax(costs <= costs.min() + tie))
