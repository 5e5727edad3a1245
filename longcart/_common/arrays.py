"""The array type, the block size that bounds temporary memory, sums by group and a hash."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

Array = NDArray[Any]

# Numbers per temporary array: enough to hide NumPy's call overhead, few enough to stay in cache.
BLOCK = 2**17


def blocks(length: int, width: int = 1) -> Iterator[slice]:
    """Cover ``range(length)`` with slices of about ``BLOCK`` numbers, at `width` numbers an item."""
    step = max(1, BLOCK // max(1, width))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def scramble(values: Array) -> Array:
    """A 64-bit hash of each float."""
    bits = (values + 0.0).view(np.uint64)
    bits ^= bits >> np.uint64(31)
    bits *= np.uint64(0x9E3779B97F4A7C15)
    bits ^= bits >> np.uint64(29)
    return bits


def group_sums(values: Array, group: Array, n_groups: int) -> Array:
    """Sum the last axis within groups."""
    n = len(group)
    members = scipy.sparse.csc_array((np.ones(n), group, np.arange(n + 1)), shape=(n_groups, n))
    return (members @ values.reshape(-1, n).T).T.reshape(*values.shape[:-1], n_groups)


def by_appearance(groups: Array) -> Array:
    """Number the groups from 0 in the order in which they first appear."""
    _, first, places = np.unique(groups, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[places]
