"""Linear algebra on many small symmetric matrices at once.

The matrix axes come first and the batch axes last, so that each step is one long vector operation.
"""

from functools import cache

import numpy as np
import scipy

from longcart._common.arrays import Array

# A column is aliased once the earlier ones explain all but this share of its sum of squares.
# Rounding in long running sums reaches about 1e-13.
ALIASED = 1e-10
LARGE = 25  # Larger matrices are faster one at a time, by LAPACK.
TINY = 4  # The same for solving many systems, where LAPACK needs no loop in Python.


@cache
def triangle(size: int) -> tuple[Array, Array, Array]:
    """The rows and columns of a packed triangle, and the (size, size) index that unpacks it."""
    rows, cols = np.triu_indices(size)
    index = np.empty((size, size), dtype=np.intp)
    index[rows, cols] = index[cols, rows] = np.arange(len(rows))
    return rows, cols, index


def unpack(packed: Array) -> Array:
    """(m(m+1)/2, ...) triangles as (m, m, ...) matrices."""
    return packed.take(triangle(int((2 * len(packed)) ** 0.5))[2], axis=0)


def packed_gram(a: Array) -> Array:
    """aᵀa, packed, for (rows, m, ...) matrices."""
    rows, cols, _ = triangle(a.shape[1])
    if len(a) == 1:
        return a[0].take(rows, axis=0) * a[0].take(cols, axis=0)
    return np.einsum("it...,it...->t...", a[:, rows], a[:, cols])


def diagonal(s: Array) -> Array:
    """The (m, ...) diagonals of (m, m, ...) matrices."""
    index = np.arange(len(s))
    return s[index, index]


def independent(s: Array, floor: Array | float = 0.0) -> Array:
    """Which columns of the cross-products `s` are not combinations of earlier ones: (m, ...).

    A column whose remaining sum of squares is below `floor` counts as zero.
    """
    limit = ALIASED * np.abs(diagonal(s)) + floor
    keep = np.empty(limit.shape, dtype=bool)
    if len(s) > LARGE:
        for at in np.ndindex(limit.shape[1:]):
            keep[:, *at] = _cholesky(s[:, :, *at], limit[:, *at])[1]
        return keep
    for j in range(len(keep)):
        keep[j] = s[0, 0] > limit[j]
        s = s[1:, 1:] - s[1:, :1] * (s[:1, 1:] / np.where(keep[j], s[0, 0], np.inf))
    return keep


def _cholesky(s: Array, limit: Array) -> tuple[Array, Array]:
    """One matrix's lower factor, and which pivots exceed their limits. The others' columns are left out."""
    keep = np.diag(s) > limit
    while True:
        kept = s if keep.all() else s * keep * keep[:, None] + np.diag(~keep)
        root, failed = scipy.linalg.lapack.dpotrf(kept, lower=True)
        small = keep & (np.diag(root) ** 2 <= limit)
        if failed:
            small[failed - 1], small[failed:] = True, False
        if not small.any():
            return root, keep
        keep[small.argmax()] = False


def regress(s: Array, floor: Array) -> tuple[Array, Array]:
    """For (m, m, K) cross-products, which may be overwritten: each `residual_weights`, and each RSS."""
    if len(s) <= LARGE:
        swept = sweep(s, independent(s[:-1, :-1], floor))
        return residual_weights(swept), swept[-1, -1]
    weights, limit = np.ones(s.shape[1:]), ALIASED * np.abs(diagonal(s)) + floor
    for k in range(s.shape[2]):
        root, keep = _cholesky(s[:-1, :-1, k], limit[:-1, k])
        weights[:-1, k] = -scipy.linalg.lapack.dpotrs(root, s[:-1, -1, k] * keep, lower=True)[0]
    return weights, (s[-1] * weights).sum(axis=0)


def solve_each(s: Array, right: Array) -> Array:
    """Give s⁻¹·right for positive definite (..., m, m) matrices, whose batch axes come first."""
    m = s.shape[-1]
    if m > TINY:
        return np.linalg.solve(s, right)
    rows = np.moveaxis(np.concatenate([s, right], axis=-1), (-2, -1), (0, 1)).copy()
    for j in range(m):  # Gauss–Jordan elimination, in all the matrices at once.
        pivot_row = rows[j] / rows[j, j]
        rows -= rows[:, j, None] * pivot_row
        rows[j] = pivot_row
    return np.moveaxis(rows[:, m:], (0, 1), (-2, -1))


def residual(s: Array, keep: Array) -> Array:
    """The last column's sum of squares after regression on the kept ones."""
    for kept in keep:
        s = s[1:, 1:] - s[1:, :1] * (s[:1, 1:] / np.where(kept, s[0, 0], np.inf))
    return s[0, 0]


def sweep(s: Array, keep: Array) -> Array:
    """Sweep the first ``len(keep)`` columns of `s`, in place.

    [[XᵀX, Xᵀy], [yᵀX, yᵀy]] becomes [[−(XᵀX)⁻¹, β], [βᵀ, RSS]], with zeros for columns not kept.
    """
    for j, kept in enumerate(keep):
        _sweep_column(s, j, kept)
    return s


def _sweep_column(s: Array, j: int, kept: Array) -> None:
    inverse = 1.0 / np.where(kept, s[j, j], np.inf)
    scaled = s[j] * inverse
    s -= s[j][:, None] * scaled
    s[j] = s[:, j] = scaled
    s[j, j] = -inverse


def residual_weights(swept: Array) -> Array:
    """(−β, 1): the combination of the columns [X, y] that is the residual."""
    weights = -swept[-1]
    weights[-1] = 1.0
    return weights


def inverse(s: Array, floor: Array | float = 0.0) -> tuple[Array, Array]:
    """Generalised inverses of positive semidefinite matrices, and their ranks."""
    s, rank = s.copy(), np.zeros(s.shape[2:], dtype=int)
    for j, limit in enumerate(ALIASED * np.abs(diagonal(s)) + floor):
        kept = s[j, j] > limit
        _sweep_column(s, j, kept)
        rank += kept
    return -s, rank


def quadratic_form(s: Array, x: Array, floor: float = 0.0) -> Array:
    """xᵀ s⁻ x for (m, m, ...) positive semidefinite `s` and (m, ...) `x`, which broadcast."""
    total = np.zeros(x.shape[1:])
    for limit in ALIASED * np.abs(diagonal(s)) + floor:
        pivot = np.where(s[0, 0] > limit, s[0, 0], np.inf)
        total += x[0] * x[0] / pivot
        ratio = s[0, 1:] / pivot
        x = x[1:] - ratio * x[0]
        s = s[1:, 1:] - s[1:, :1] * ratio
    return total
