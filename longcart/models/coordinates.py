"""Models compute with orthonormal columns. This is the way there, and back to the user's coefficients."""

from dataclasses import dataclass

import numpy as np
import scipy

from longcart._common.arrays import Array, blocks
from longcart._common.linalg import independent
from longcart.models.estimates import Aliasing, row_norms

# Columns have unit mean square, so a sum of squares below this much per row is rounding error.
ZERO_PER_ROW = 1e-20


@dataclass(frozen=True)
class Coordinates:
    """The map between the user's p coefficients and the k that one set of subjects can estimate."""

    columns: Array  # (k, p) the user's columns as combinations of the kept orthonormal ones
    keep: Array  # (p,)
    to_user: Array  # (p, k) with zero rows for the columns that are not kept
    aliasing: Aliasing

    @classmethod
    def of(cls, basis: Array, gram: Array, keep: Array) -> "Coordinates":
        """Work out the map for a set that can estimate the columns in `keep`.

        `basis` is as `orthonormalise` gives it, and `gram` is any weighted cross-product of the set's
        orthonormal columns.
        """
        columns = restrict(basis, gram, keep)
        sizes = row_norms(basis.T)
        to_user = np.zeros(columns.T.shape)
        to_user[keep] = np.linalg.inv(columns[:, keep])

        # Each aliased column, less the combination of the kept ones that it equals, is zero in this set.
        directions = (np.eye(len(keep)) - to_user @ columns).T[~keep]
        magnitudes = np.abs(directions * sizes)
        directions[magnitudes < 1e-10 * magnitudes.max(axis=1, keepdims=True)] = 0  # Rounding error.
        directions /= row_norms(directions * sizes)[:, None]
        return cls(columns, keep, to_user, Aliasing(directions, sizes))

    def named(self, dropped: Array) -> Array:
        """Tell which coefficients mean what their names say.

        The columns in `dropped` are aliased in the whole cohort. They count as left out of the formula, and
        so do not spoil the others.
        """
        only_here = ~dropped[~self.keep]
        aliasing = Aliasing(self.aliasing.directions[only_here], self.aliasing.sizes)
        return self.keep & aliasing.estimable(np.eye(len(self.keep)))


def is_singular(factor: Array, groups: tuple[Array, ...]) -> bool:
    """Tell whether some combination of random effects has an SD below 1e-4 of σ, as lme4 does."""
    sds = np.linalg.svd(factor[_members(groups)], compute_uv=False)
    return bool(sds.min(initial=np.inf) < 1e-4)


def snapped(factor: Array, residual_sd: float = 1.0) -> Array:
    """Put a variance that has all but vanished on the boundary exactly, so that it is reported as 0."""
    return factor * (np.abs(factor).max(axis=0, initial=0.0) > 1e-6 * residual_sd)


def _members(groups: tuple[Array, ...]) -> Array:
    """List the random effects of all the groups, of which there may be none."""
    return np.concatenate([np.empty(0, dtype=int), *groups])


def symmetric_standardiser(information: Array, columns: Array) -> Array:
    """Give the matrix that turns scores for orthonormal columns into J^(−1/2) times those for the user's.

    If the information is LLᵀ here and the user's `columns` are M, then J = AᵀA with A = LᵀM. A score u here
    is Mᵀu there, and J^(−1/2) Mᵀu = (UVᵀ)ᵀ L⁻¹u for the singular vectors U and V of A. As UVᵀ is orthogonal,
    this is safe however ill-scaled A is.
    """
    if not len(information):
        return information
    lapack = scipy.linalg.lapack  # NumPy's own checks cost several times as much as these tiny problems.
    root, _ = lapack.dpotrf(information, lower=True)
    u, _, vt, _ = lapack.dgesdd(root.T @ columns)
    inverse_root, _ = lapack.dtrtri(root, lower=True)
    return (u @ vt).T @ inverse_root


def whitening(information: Array, keep: Array) -> Array:
    """Give a (p, k) root of the inverse of the k kept columns' information, with zero rows for the others."""
    kept = np.flatnonzero(keep)
    whiten = np.zeros((len(keep), len(kept)))
    whiten[kept] = np.linalg.inv(np.linalg.cholesky(information[kept[:, None], kept])).T
    return whiten


def orthonormalise_groups(z: Array, sizes: tuple[int, ...]) -> tuple[tuple[Array, ...], Array]:
    """Orthonormalise successive groups of columns, each on its own. Returns the groups and the basis."""
    groups = tuple(np.split(np.arange(len(z)), np.cumsum(sizes)[:-1]))
    basis = np.zeros((len(z), len(z)))
    for group in groups:
        span = slice(group[0], group[-1] + 1)
        basis[span, span] = orthonormalise(z[span])
    return groups, basis


def within_groups(gram: Array, groups: tuple[Array, ...]) -> Array:
    """Zero the entries of ZᵀZ between groups, since independent random effects never alias each other."""
    out = np.zeros_like(gram)
    for group in groups:
        out[group[:, None], group] = gram[group[:, None], group]
    return out


def varied_groups(gram: Array, groups: tuple[Array, ...], n_obs: float) -> tuple[Array, tuple[Array, ...]]:
    """Tell from ZᵀZ which random effects are not aliased, and give the groups of those."""
    varied = independent(within_groups(gram, groups), ZERO_PER_ROW * n_obs)
    return varied, tuple(group[varied[group]] for group in groups if varied[group].any())


def user_solution(basis: Array, gls: Array, keep: Array, residual: Array) -> tuple[Coordinates, Array]:
    """Give the map to the user's coefficients, and those coefficients, with zeros for the aliased ones.

    `gls` is WᵀV⁻¹W and `residual` is (−β, 1), both in the orthonormal columns.
    """
    place = Coordinates.of(basis[:-1, :-1], gls[:-1, :-1], keep)
    # Orthonormalising y took a multiple of the columns out of it, which belongs to the fitted values too.
    taken_out = restrict(basis[:-1], gls[:-1, :-1], keep)[:, -1]
    return place, place.to_user @ (taken_out - basis[-1, -1] * residual[:-1][keep])


def random_to_user(basis: Array, gram: Array, groups: tuple[Array, ...], kept: tuple[Array, ...]) -> Array:
    """Give the (q, q) matrix from orthonormal random effects to the user's.

    `gram` is a set's ZᵀZ, and `kept` is what the set can estimate of the `groups`. The other rows are NaN.
    """
    q = len(basis)
    varied = np.isin(np.arange(q), _members(kept))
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
        if j > 0:
            t[:1, j] += _project_out(column, columns[:1])
            t[:j, j] += _project_out(column, columns[:j])
            t[:j, j] += _project_out(column, columns[:j])  # A second pass removes what rounding left.
        size = np.sqrt(column @ column / n)
        # Centring leaves far less rounding error than the other projections do.
        if size > max(1e-14 * np.linalg.norm(t[:, j]), 1e-9 * np.linalg.norm(t[1:, j])):
            column /= size
            t[j, j] = size
        else:
            column[:] = 0.0
            t[j, j] = 1.0
        t[:, j] *= unit
    return t


def _project_out(column: Array, earlier: Array) -> Array:
    """Take from a column, in place, its regression on orthonormal ones. Returns the coefficients."""
    coefficients = earlier @ column / len(column)
    for part in blocks(len(column), 8):
        column[part] -= coefficients @ earlier[:, part]
    return coefficients


def restrict(basis: Array, gram: Array, keep: Array) -> Array:
    """Write the user's columns as combinations of the kept orthonormal ones alone, within a set.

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
