"""Models compute with orthonormal columns. This is the way there, and back to the user's coefficients."""

from dataclasses import dataclass

import numpy as np
import scipy

from longcart._common.arrays import Array, blocks
from longcart.models.estimates import Aliasing, row_norms


@dataclass(frozen=True)
class Coordinates:
    """The user's coefficients within one set of subjects."""

    columns: Array  # (k, p) the user's columns as combinations of the kept orthonormal ones
    keep: Array  # (p,)
    to_user: Array  # (p, k) with zero rows for the columns that are not kept
    aliasing: Aliasing

    @classmethod
    def of(cls, basis: Array, gram: Array, keep: Array) -> "Coordinates":
        """`gram` is any weighted cross-product of the set's orthonormal columns."""
        columns, sizes = restrict(basis, gram, keep), row_norms(basis.T)
        to_user = np.zeros(columns.T.shape)
        to_user[keep] = np.linalg.inv(columns[:, keep])
        directions = (np.eye(len(keep)) - to_user @ columns).T[~keep]
        directions[
            np.abs(directions * sizes) < 1e-10 * np.abs(directions * sizes).max(axis=1, keepdims=True)
        ] = 0
        directions /= row_norms(directions * sizes)[:, None]
        return cls(columns, keep, to_user, Aliasing(directions, sizes))

    def named(self, dropped: Array) -> Array:
        """Which coefficients mean what their names say, once the cohort's own aliased columns are dropped."""
        own = self.aliasing.directions[~dropped[~self.keep]]
        return self.keep & Aliasing(own, self.aliasing.sizes).estimable(np.eye(len(self.keep)))


def is_singular(factor: Array, groups: tuple[Array, ...]) -> bool:
    """As in lme4: whether some random effect's SD is below 1e-4 of the residual SD."""
    varied = np.concatenate([[], *groups]).astype(int)
    return bool(np.linalg.svd(factor[varied], compute_uv=False).min(initial=np.inf) < 1e-4)


def symmetric_standardiser(information: Array, columns: Array) -> Array:
    """What turns scores for orthonormal columns into J^(-1/2) times those for the user's `columns`.

    With information LLᵀ here, it is AᵀA in the user's columns, for A = LᵀM. Its symmetric root
    turns L⁻¹u by the orthogonal polar factor of A, which is safe however ill-scaled A is.
    """
    if not len(information):
        return information
    lapack = scipy.linalg.lapack  # NumPy's own checks cost several times as much as these tiny problems.
    root = lapack.dpotrf(information, lower=True)[0]
    u, _, vt, _ = lapack.dgesdd(root.T @ columns)
    return (u @ vt).T @ lapack.dtrtri(root, lower=True)[0]


def orthonormalise_groups(z: Array, sizes: tuple[int, ...]) -> tuple[tuple[Array, ...], Array]:
    """Orthonormalise successive groups of columns, each on its own. Returns the groups and the basis."""
    groups = tuple(np.split(np.arange(len(z)), np.cumsum(sizes)[:-1]))
    basis = np.zeros((len(z), len(z)))
    for group in groups:
        span = slice(group[0], group[-1] + 1)
        basis[span, span] = orthonormalise(z[span])
    return groups, basis


def within_groups(gram: Array, groups: tuple[Array, ...]) -> Array:
    """ZᵀZ without the entries between groups: independent random effects never alias each other."""
    out = np.zeros_like(gram)
    for group in groups:
        out[group[:, None], group] = gram[group[:, None], group]
    return out


def random_to_user(basis: Array, gram: Array, groups: tuple[Array, ...], kept: tuple[Array, ...]) -> Array:
    """(q, q) from orthonormal random effects to the user's, with NaN rows for those that a set lacks."""
    q = len(basis)
    varied = np.isin(np.arange(q), np.concatenate([[], *kept]))
    to_user = np.full((q, q), np.nan)
    columns = restrict(basis, within_groups(gram, groups), varied)[:, varied]
    to_user[varied] = np.linalg.solve(columns, np.eye(q)[varied])
    return to_user


def orthonormalise(columns: Array) -> Array:
    """Make the (m, n) `columns` orthogonal with unit mean square, in place and in order.

    Returns the upper triangular T with old = Tᵀ new. A leading column of ones is left as it is, so
    that removing it from the others is plain centring, which loses no digits. An aliased column
    becomes zero.
    """
    m, n = columns.shape
    t = np.zeros((m, m))
    for j, column in enumerate(columns):
        largest = max(column.max(), -column.min())
        unit = 2.0 ** np.floor(np.log2(largest)) if largest else 1.0  # Exact; keeps squares in range.
        column /= unit
        # The first column goes on its own first; a second pass removes what rounding left.
        for earlier in (columns[:1], columns[:j], columns[:j]) if j else ():
            share = earlier @ column / n
            for part in blocks(n, 8):
                column[part] -= share @ earlier[:, part]
            t[: len(share), j] += share
        size = np.sqrt(column @ column / n)
        if size > max(1e-14 * np.linalg.norm(t[:, j]), 1e-9 * np.linalg.norm(t[1:, j])):
            column /= size
            t[j, j] = size
        else:
            column[:] = 0.0
            t[j, j] = 1.0
        t[:, j] *= unit
    return t


def restrict(basis: Array, gram: Array, keep: Array) -> Array:
    """The user's columns as combinations of the kept orthonormal ones alone, within a set.

    `gram` is the set's cross-product of the orthonormal columns. It shows how each aliased one
    depends on those before it.
    """
    if keep.all():
        return basis
    combination = np.eye(len(keep))
    for j in np.flatnonzero(~keep):
        before = np.flatnonzero(keep[:j])
        combination[before, j] = np.linalg.solve(gram[before[:, None], before], gram[before, j])
    return combination[keep] @ basis
