"""Linear algebra with one small matrix for each of n subjects, who are the last axis.

NumPy is quick when its inner loop is long. With few nodes that loop should run along the subjects, and with
many along the nodes. So the products here choose the order of their results in memory, which whatever is
computed from them inherits. No shape and no caller depends on that order.
"""

import numpy as np

from longcart._common.arrays import Array

# When one call of BLAS for each subject beats a loop along the subjects:
LONG_SIDE = 64  # with this many nodes, or no fewer nodes than subjects,
LARGE_SQUARE = 16  # or for a product with this many rows and columns.


def multiply(left: Array, right: Array) -> Array:
    """Multiply each subject's matrices: (i, j, n) by (j, k, n) gives (i, k, n)."""
    _, k, n = right.shape
    runs_along_subjects = right.strides[2] == right.itemsize
    if runs_along_subjects and min(len(left), k) < LARGE_SQUARE:
        return np.einsum("ijn,jkn->ikn", left, right)
    out = np.empty((len(left), n, k))
    np.matmul(_subjects_first(left), _subjects_first(right), out=out.swapaxes(0, 1))
    return out.swapaxes(1, 2)


def multiply_by_common(left: Array, common: Array) -> Array:
    """Multiply each subject's matrix by the same one: (i, j, n) by (j, k) gives (i, k, n)."""
    if common.shape[1] < min(LONG_SIDE, left.shape[2]):
        return np.matmul(common.T, left)
    return np.matmul(left.swapaxes(1, 2), common).swapaxes(1, 2)


def _subjects_first(matrices: Array) -> Array:
    """Give (i, j, n) matrices as (n, i, j). BLAS needs the numbers of a row or a column to be adjacent."""
    moved = matrices.transpose(2, 0, 1)
    if matrices.itemsize in moved.strides[1:]:
        return moved
    return np.ascontiguousarray(moved)


def cholesky(curvature: Array) -> Array:
    """Give the lower factor L of each subject's posterior curvature, as (q, q, n)."""
    root = np.zeros_like(curvature)
    for j in range(len(curvature)):
        rest = curvature[j:, j]
        if j > 0:
            rest = rest - (root[j:, :j] * root[j, :j]).sum(axis=1)
        root[j:, j] = rest / np.sqrt(np.maximum(rest[0], 1.0))  # The prior alone gives each pivot 1.
    return root


def solve_lower(root: Array, right: Array) -> Array:
    """Solve Lx = `right` for each subject's lower factor L."""
    rows: list[Array] = []
    for j in range(len(root)):
        rest = right[j]
        for k in range(j):
            rest = rest - root[j, k] * rows[k]
        rows.append(rest / root[j, j])
    return np.array(rows)


def solve_upper(root: Array, right: Array) -> Array:
    """Solve Lᵀx = `right` for each subject's lower factor L. In reverse order, Lᵀ is lower too."""
    return solve_lower(root[::-1, ::-1].swapaxes(0, 1), right[::-1])[::-1]
