"""Linear algebra on many small symmetric matrices at once.

The matrix axes come first and the batch axes last, so that each step is one long vector operation.
A matrix is "packed" if only its upper triangle is held, row by row, along one axis.

To leave a column out in some matrices of a batch, its pivot is set to infinity there. Dividing by it then
gives zeros, and no matrix needs a branch of its own.
"""

from functools import cache

import numpy as np
import scipy

from longcart._common.arrays import Array

# A column is aliased once the earlier ones explain all but this share of its sum of squares.
# Rounding in long running sums reaches about 1e-13.
ALIASED = 1e-10
CLEAR_PIVOT = 1e6  # A pivot this many times its limit leaves no doubt about the rank.
LARGE = 25  # Larger matrices are faster one at a time, by LAPACK.
TINY = 4  # Larger systems are solved faster by NumPy, which takes a whole batch to LAPACK at once.


@cache
def triangle(size: int) -> tuple[Array, Array, Array]:
    """Give the row and the column of each packed entry, and the (size, size) index that unpacks them."""
    rows, cols = np.triu_indices(size)
    index = np.empty((size, size), dtype=np.intp)
    index[rows, cols] = index[cols, rows] = np.arange(len(rows))
    return rows, cols, index


def unpacking_index(n_entries: int) -> Array:
    """Give the (m, m) places in a packed triangle that has m(m+1)/2 entries."""
    m = int((2 * n_entries) ** 0.5)  # m² < m(m+1) < (m+1)²
    return triangle(m)[2]


def unpack(packed: Array) -> Array:
    """Turn (m(m+1)/2, ...) triangles into (m, m, ...) matrices."""
    return packed.take(unpacking_index(len(packed)), axis=0)


def packed_gram(a: Array) -> Array:
    """Give aᵀa, packed, for (rows, m, ...) matrices."""
    rows, cols, _ = triangle(a.shape[1])
    if len(a) == 1:
        return a[0].take(rows, axis=0) * a[0].take(cols, axis=0)
    return np.einsum("it...,it...->t...", a[:, rows], a[:, cols])


def diagonal(s: Array) -> Array:
    """Give the (m, ...) diagonals of (m, m, ...) matrices."""
    return np.einsum("ii...->i...", s)


def block_diagonal(*parts: Array) -> Array:
    """Set square matrices along a diagonal. SciPy's own checks cost more than a search's step can spare."""
    size = sum(map(len, parts))
    out, start = np.zeros((size, size)), 0
    for part in parts:
        span = slice(start, start + len(part))
        out[span, span] = part
        start = span.stop
    return out


def _least_pivots(s: Array, floor: Array | float) -> Array:
    """Give the (m, ...) sums of squares that columns must keep after regression, or count as aliased."""
    return ALIASED * np.abs(diagonal(s)) + floor


def _without_first(s: Array, kept: Array) -> Array:
    """Give the cross-products of all columns but the first, after regression on it where it is `kept`."""
    return s[1:, 1:] - s[1:, :1] * (s[:1, 1:] / np.where(kept, s[0, 0], np.inf))


def independent(s: Array, floor: Array | float = 0.0) -> Array:
    """Tell which columns of (m, m, ...) cross-products are not combinations of earlier ones: (m, ...).

    A column whose remaining sum of squares is below `floor` counts as zero.
    """
    limit = _least_pivots(s, floor)
    keep = np.empty(limit.shape, dtype=bool)
    if len(s) > LARGE:
        for at in np.ndindex(limit.shape[1:]):
            _, keep[:, *at] = _cholesky(s[:, :, *at], limit[:, *at])
        return keep
    for j in range(len(keep)):
        if j:
            s = _without_first(s, keep[j - 1])
        keep[j] = s[0, 0] > limit[j]
    return keep


def _cholesky(s: Array, limit: Array) -> tuple[Array, Array]:
    """Give one matrix's lower Cholesky factor, and the mask of the columns whose pivots exceed their limits.

    The other columns are replaced by those of the identity, one at a time from the left.
    """
    keep = np.diag(s) > limit
    while True:
        kept = s if keep.all() else s * keep * keep[:, None] + np.diag(~keep)
        root, failed_at = scipy.linalg.lapack.dpotrf(kept, lower=True)
        small = keep & (np.diag(root) ** 2 <= limit)
        if failed_at:  # LAPACK counts from 1, and leaves the later columns unfinished.
            small[failed_at - 1] = True
            small[failed_at:] = False
        if not small.any():
            return root, keep
        keep[small.argmax()] = False


def regress(s: Array, floor: Array) -> tuple[Array, Array]:
    """Regress the last column on the others, in each of (m, m, K) cross-products, which may be overwritten.

    Returns (−β, 1) as (m, K), and the residual sums of squares (K,).
    """
    if len(s) <= LARGE:
        swept = sweep(s, independent(s[:-1, :-1], floor))
        return residual_weights(swept), swept[-1, -1]
    weights = np.ones(s.shape[1:])
    limit = _least_pivots(s, floor)
    for k in range(s.shape[2]):
        root, keep = _cholesky(s[:-1, :-1, k], limit[:-1, k])
        beta, _ = scipy.linalg.lapack.dpotrs(root, s[:-1, -1, k] * keep, lower=True)
        weights[:-1, k] = -beta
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
    """Give the last column's sum of squares after regression on those that `keep` (m − 1, ...) marks."""
    for kept in keep:
        s = _without_first(s, kept)
    return s[0, 0]


def sweep(s: Array, keep: Array) -> Array:
    """Sweep the first ``len(keep)`` columns of `s`, in place.

    [[XᵀX, Xᵀy], [yᵀX, yᵀy]] becomes [[−(XᵀX)⁻¹, β], [βᵀ, RSS]], with zeros for columns not kept.
    """
    is_whole = keep.all()
    for j, kept in enumerate(keep):
        _sweep_column(s, j, pivot=s[j, j] if is_whole else np.where(kept, s[j, j], np.inf))
    return s


def _sweep_column(s: Array, j: int, pivot: Array) -> None:
    reciprocal = 1.0 / pivot
    scaled = s[j] * reciprocal
    s -= s[j][:, None] * scaled
    s[j] = s[:, j] = scaled
    s[j, j] = -reciprocal


def residual_weights(swept: Array) -> Array:
    """Read (−β, 1) off swept cross-products: the combination of the columns [X, y] that is the residual."""
    weights = -swept[-1]
    weights[-1] = 1.0
    return weights


def inverse(s: Array, floor: Array | float = 0.0) -> tuple[Array, Array]:
    """Give generalised inverses of (m, m, ...) positive semidefinite matrices, and their ranks.

    Rounding may make a rank too high. Where that would matter, use `pseudo_inverse`.
    """
    limits = _least_pivots(s, floor)
    found, pivots = _swept_inverse(s, limits)
    return found, (pivots > limits).sum(axis=0)


def pseudo_inverse(s: Array, floor: float) -> tuple[Array, Array]:
    """Give the Moore–Penrose inverses of (m, m, ...) positive semidefinite matrices, and their ranks.

    The columns must be of about one size, as those of standardised scores are.
    """
    limits = _least_pivots(s, floor)
    found, pivots = _swept_inverse(s, limits)
    rank = np.array((pivots > limits).sum(axis=0))

    # A small pivot magnifies the rounding in later ones, so only eigenvalues can then tell the rank.
    in_doubt = (pivots < CLEAR_PIVOT * limits).any(axis=0) & np.isfinite(pivots).all(axis=0)
    if in_doubt.any():
        values, vectors = np.linalg.eigh(s[:, :, in_doubt].transpose(2, 0, 1))
        kept = values > limits[:, in_doubt].max(axis=0)[:, None]
        roots = vectors / np.sqrt(np.where(kept, values, np.inf))[:, None]
        found[:, :, in_doubt] = (roots @ roots.swapaxes(1, 2)).transpose(1, 2, 0)
        rank[in_doubt] = kept.sum(axis=1)
    return found, rank


def _swept_inverse(s: Array, limits: Array) -> tuple[Array, Array]:
    """Sweep each column whose pivot exceeds its limit. Returns the inverses, and the (m, ...) pivots."""
    swept = s.copy()
    pivots = np.empty_like(limits)
    for j, limit in enumerate(limits):
        pivots[j] = swept[j, j]
        _sweep_column(swept, j, pivot=np.where(pivots[j] > limit, pivots[j], np.inf))
    return -swept, pivots


def quadratic_form(s: Array, x: Array, floor: float = 0.0) -> Array:
    """Give xᵀ s⁻ x for (m, m, ...) positive semidefinite `s` and (m, ...) `x`, which broadcast.

    Each turn adds the first entry's x₀²/s₀₀, and goes on with the other entries given that one.
    """
    total = np.zeros(x.shape[1:])
    for limit in _least_pivots(s, floor):
        pivot = np.where(s[0, 0] > limit, s[0, 0], np.inf)
        total += x[0] * x[0] / pivot
        ratio = s[0, 1:] / pivot
        x = x[1:] - ratio * x[0]
        s = s[1:, 1:] - s[1:, :1] * ratio
    return total
