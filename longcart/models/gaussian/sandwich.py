"""CR2 covariances, as in R's clubSandwich, from cross-products alone.

CR2 adjusts unit j's residuals by A = V^½ (V² − V^½ X G⁻¹ Xᵀ V^½)^(−½) V^½, where G is the total information.
Writing the inverse root as (2/π) ∫ (… + t²)⁻¹ dt, with Φ(t) = Wᵀ(V − it)⁻¹W for W = [X, residuals], turns
that into

    XᵀV⁻¹A W = Φ(0) + (2/π) ∫ (Im Φ / t) (G − Re Φ)⁻¹ Re Φ dt.

Φ is a sum over a unit's subjects, so no matrix as large as a site is ever formed.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy

from longcart._common.arrays import Array, blocks, group_sums
from longcart._common.linalg import solve_each, triangle, unpack, unpacking_index
from longcart.models.freedom import UnitGroup
from longcart.models.gaussian.products import Products


@dataclass(frozen=True)
class Resolvent:
    """The matrix Φ(t) = Wᵀ(V − it)⁻¹W of some units, at S values of t.

    Its columns are whitened, so that G is the identity, unless it has a `root`. They are then any r columns
    that span the units' own, and `root` (r, k) makes the whitened ones of them.
    """

    phi: Array  # (units, S, r + 1, r + 1)
    root: Array | None = None

    def at_zero(self) -> Array:
        """Give XᵀV⁻¹W in whitened columns, if the first t is zero: (units, k, k + 1)."""
        return self._whitened(self.phi[:, 0, :-1].real)

    def integral(self, weights: Array) -> Array:
        """Give the weighted sum over t of Im Φ (G − Re Φ)⁻¹ Re Φ, in whitened columns.

        For the columns X, (G − Re Φ)⁻¹ Re Φ is (G − Re Φ)⁻¹ G − I, which saves a product at every t.
        """
        real = self.phi.real[:, :, :-1]  # The rows of X, and the columns of X and the residuals.
        imaginary = self.phi.imag[:, :, :-1, :-1]  # The rows and columns of X.
        total = np.eye(real.shape[2]) if self.root is None else np.linalg.inv(self.root @ self.root.T)  # G
        transposed = solve_each(total - real[..., :-1], imaginary)  # (G − Re Φ)⁻¹ Im Φ
        for_columns = np.einsum("s,usji->uij", weights, transposed) @ total
        for_columns -= np.einsum("s,usij->uij", weights, imaginary)
        for_residuals = np.einsum("usji,usj->ui", transposed, real[..., -1] * weights[:, None])
        return self._whitened(np.concatenate([for_columns, for_residuals[:, :, None]], axis=2))

    def _whitened(self, rows: Array) -> Array:
        """Turn (units, r, r + 1) into (units, k, k + 1). The last column stays that of the residuals."""
        if self.root is None:
            return rows
        return self.root.T @ np.concatenate([rows[:, :, :-1] @ self.root, rows[:, :, -1:]], axis=2)


@dataclass(frozen=True)
class Units:
    """A few independent units, with k columns and their residuals."""

    resolvent: Callable[[Array], Iterable[Resolvent]]  # From values of t to the units' Φ, in pieces.
    spectrum: tuple[float, float]  # Bounds on the eigenvalues of V.


@dataclass(frozen=True)
class Spectral:
    """Subjects' cross-products of some combinations of their columns, by the eigenvalues of V.

    Vᵢ has the eigenvalues σ²(1 + λⱼ), for those λⱼ of RᵢDRᵢᵀ, and is σ² in all other directions. So

        Φᵢ(t) = withinᵢ / (σ² − it) + Σⱼ betweenᵢⱼ / (σ²(1 + λⱼ) − it),

    where betweenᵢⱼ is the cross-product along eigenvector j. The values of t are called `shifts`.
    """

    products: Products
    factor: Array  # (q, q) with D = factor factorᵀ
    columns: Array  # (m, k + 1)
    variance: float = 1.0  # σ²

    def take(self, subjects: Array | slice) -> "Spectral":
        return replace(self, products=self.products.take(subjects))

    @cached_property
    def spectrum(self) -> tuple[float, float]:
        """Bounds on the eigenvalues of every Vᵢ. The upper one takes the trace of RᵢDRᵢᵀ for its largest."""
        largest = (np.matmul(self.factor.T, self.products.r) ** 2).sum(axis=(0, 1)).max()
        return self.variance, self.variance * (1.0 + float(largest))

    def by_subject(self) -> Iterator[Units]:
        """Give the subjects as units, a few at a time."""
        for part in self._parts():
            yield Units(self.take(part)._of_each, self.spectrum)

    def by_site(self, sites: Array, n_sites: int) -> Iterator[Units]:
        """Give the sites as units, a few at a time. `sites` has each subject's."""
        for some, members in site_blocks(sites, n_sites, max(self.columns.shape) ** 2):
            own = self.take(members)
            resolvent = partial(own._of_sites, sites[members] - some.start, some.stop - some.start)
            yield Units(resolvent, self.spectrum)

    def site_sums(self, sites: Array, n_sites: int, shifts: Array) -> Array:
        """Give Φ for each site: (sites, S, k + 1, k + 1)."""
        size = self.columns.shape[1]
        total = np.zeros((size * (size + 1) // 2, len(shifts), n_sites), dtype=complex)
        for part in self._parts():
            within, between, eigenvalues = self.take(part)._pieces()
            within_by_site = group_sums(within, sites[part], n_sites)
            total += within_by_site[:, None] / (self.variance - 1j * shifts)[:, None]
            # One sparse product weights each of the subjects' eigenvectors, and adds it to their site.
            terms = between.reshape(len(between), -1).T
            places = (np.tile(sites[part], len(eigenvalues)), np.arange(len(terms)))
            for k, shift in enumerate(shifts):
                weights = 1 / (eigenvalues - 1j * shift)
                summing = scipy.sparse.csr_array((weights.ravel(), places), shape=(n_sites, len(terms)))
                total[:, k] += (summing @ terms).T
        return _unpacked(total)

    def _of_sites(self, sites: Array, n_sites: int, shifts: Array) -> list[Resolvent]:
        return [Resolvent(self.site_sums(sites, n_sites, shifts))]

    def _of_each(self, shifts: Array) -> list[Resolvent]:
        """Give Φ for each subject."""
        within, between, eigenvalues = self._pieces()
        packed = within[:, None] / (self.variance - 1j * shifts)[:, None]
        for j, eigenvalue in enumerate(eigenvalues):
            packed += between[:, j, None] / (eigenvalue - 1j * shifts[:, None])
        return [Resolvent(_unpacked(packed))]

    def _pieces(self) -> tuple[Array, Array, Array]:
        """Give the subjects' packed `within` (T, n) and `between` (T, q, n), and V's eigenvalues (q, n)."""
        products = self.products
        rows, cols, _ = triangle(self.columns.shape[1])
        spread = np.matmul(self.factor.T, products.r).transpose(2, 0, 1)
        values, vectors = np.linalg.eigh(spread @ spread.transpose(0, 2, 1))
        c = np.einsum("nij,ikn->kjn", vectors, np.matmul(self.columns.T, products.c))
        within = np.matmul(self.columns.T, np.tensordot(self.columns.T, unpack(products.within), axes=1))
        return within[rows, cols], c[rows] * c[cols], self.variance * (1.0 + values.T)

    def _parts(self) -> Iterator[slice]:
        return blocks(len(self.products), max(self.columns.shape) ** 2)


def _unpacked(packed: Array) -> Array:
    """Turn (T, S, units) triangles into (units, S, k + 1, k + 1) matrices."""
    return packed.T.take(unpacking_index(len(packed)), axis=2)


def site_blocks(sites: Array, n_sites: int, width: int) -> Iterator[tuple[slice, Array]]:
    """Cover the sites with slices of bounded size, and give the places of each one's subjects."""
    order = np.argsort(sites, kind="stable")
    edges = np.searchsorted(sites[order], np.arange(n_sites + 1))
    for some in blocks(n_sites, width):
        yield some, order[edges[some.start] : edges[some.stop]]


def cr2(units: Iterable[Units], within: Array) -> tuple[Array, UnitGroup]:
    """Give the adjusted scores (P, units), and the group from which their degrees of freedom follow.

    The units' k whitened columns are the part `within` (P, k) of all P.
    """
    scores = []
    group = UnitGroup(within)
    for some in units:
        leverage, adjusted = _adjust(some)
        scores.append(within @ adjusted[:, :, -1].T)
        group.add(own=leverage, across=np.ascontiguousarray(adjusted[:, :, :-1].transpose(0, 2, 1)))
    return np.concatenate(scores, axis=1), group


def _adjust(units: Units) -> tuple[Array, Array]:
    """Give each unit's information (U, k, k) and its XᵀV⁻¹A W (U, k, k + 1), in whitened columns.

    The information's eigenvalues are then the unit's leverages. A leverage of 1 is a direction that the unit
    determines alone, in which it has no residuals. Those directions are taken out of both results.
    """
    plain = np.concatenate([piece.at_zero() for piece in units.resolvent(np.zeros(1))])
    leverage = plain[:, :, :-1].copy()
    # Only where the squared leverages add up to more than ¼ can one of them be above ½.
    heavy = np.flatnonzero(np.einsum("uij,uij->u", leverage, leverage) > 0.25)
    values, vectors = np.linalg.eigh(leverage[heavy])
    alone = values > 1 - 1e-8
    largest_leverage = values[~alone].max(initial=0.5)

    # These bound the eigenvalues of V² − V^½ X G⁻¹ Xᵀ V^½, whose inverse root the integral is.
    lowest, highest = units.spectrum
    shifts, weights = _nodes(low=lowest**2 * (1 - largest_leverage), high=highest**2)
    adjusted = plain + np.concatenate([piece.integral(weights / shifts) for piece in units.resolvent(shifts)])

    lost = (vectors * alone[:, None]) @ vectors.transpose(0, 2, 1)  # The projection on those directions.
    adjusted[heavy, :, :-1] -= adjusted[heavy, :, :-1] @ lost
    leverage[heavy] -= lost
    return leverage, adjusted


def _nodes(low: float, high: float) -> tuple[Array, Array]:
    """Give nodes t and weights for (2/π) ∫ dt / (λ + t²), right to about 1e-7 for every λ between the bounds.

    It is the midpoint rule in u over a quarter period, where t = √low · sn(u)/cn(u) in Jacobi's elliptic
    functions with the parameter 1 − low/high. The nodes needed grow only as log(high/low).
    """
    ratio = max(low / high, 1e-15)
    n = int(0.8 * (3 - np.log(ratio))) + 1
    quarter_period = scipy.special.ellipkm1(ratio)
    sn, cn, dn, _ = scipy.special.ellipj((np.arange(n) + 0.5) * quarter_period / n, 1 - ratio)
    nodes = np.sqrt(low) * sn / cn
    slopes = np.sqrt(low) * dn / cn**2  # dt/du
    return nodes, slopes * quarter_period / n * 2 / np.pi
