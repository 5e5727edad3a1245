"""Whether a fitted structure is a covariance matrix over all the visits, and not only within each pattern.

If nobody has both of two visits, the likelihood says nothing of their covariance. Such a parameter is set so
that the whole matrix is as far from singular as it can be, by its determinant. That value is never reported,
and only serves to score subjects who were held out.
"""

import numpy as np

from longcart._common.arrays import Array
from longcart.models.structured.structures import Structure

MAX_STEPS = 200


def informed(structure: Structure, seen: Array) -> Array:
    """Tell which parameters bear on some of the (M, M) pairs of visits that were `seen` together."""
    generic = structure.start(np.ones(len(seen)), 0.5)
    first = structure.expand(generic, np.arange(len(seen))[None]).first[:, 0]
    return (first[:, seen] != 0).any(axis=1)


def determined(structure: Structure, seen: Array) -> Array:
    """Tell which entries of the (M, M) matrix depend on informed parameters alone."""
    generic = structure.start(np.ones(len(seen)), 0.5)
    first = structure.expand(generic, np.arange(len(seen))[None]).first[:, 0]
    return ~(first[~informed(structure, seen)] != 0).any(axis=0)


def completed(structure: Structure, theta: Array, seen: Array) -> Array | None:
    """Give θ with its uninformed covariances filled in, or None if no filling makes a covariance matrix."""
    positions = np.arange(len(seen))[None]
    if seen.all():
        return theta if np.linalg.eigvalsh(structure.value(theta, positions)[0])[0] > 0 else None
    whole = structure.expand(theta, positions)
    size = np.sqrt(np.diag(whole.value[0]))
    matrix, first = (part / size / size[:, None] for part in (whole.value[0], whole.first[:, 0]))
    is_open = ~informed(structure, seen) & ~np.einsum("rjj->rj", first).any(axis=1)
    first, filling = first[is_open], np.zeros(is_open.sum())

    # The matrix is linear in those parameters. Newton's method raises the determinant of matrix + shift·I,
    # while the shift, which keeps that positive, is taken away.
    shift = 1.0 + abs(np.linalg.eigvalsh(matrix)[0])
    for _ in range(MAX_STEPS if len(first) else 0):
        filled = matrix + np.tensordot(filling, first, axes=1)
        moved = np.linalg.solve(filled + shift * np.eye(len(seen)), first)
        gradient = np.einsum("rjj->r", moved)
        step = np.linalg.lstsq(np.einsum("aij,bji->ab", moved, moved), gradient, rcond=None)[0]
        decrement = np.sqrt(max(step @ gradient, 0.0))
        filling += step / (1 + decrement)
        if shift == 0 and decrement < 1e-6:
            break
        lowest = np.linalg.eigvalsh(matrix + np.tensordot(filling, first, axes=1))[0]
        if lowest + shift < 1e-7:
            break
        if decrement < 0.5:
            shift = 0.0 if lowest > 0 else (shift - lowest) / 2
    if np.linalg.eigvalsh(matrix + np.tensordot(filling, first, axes=1))[0] <= 0:
        return None
    theta = theta.copy()
    theta[is_open] += filling
    return theta
