"""CR2 covariances and their degrees of freedom, as in R's clubSandwich, from cross-products alone.

CR2 adjusts unit j's residuals by A = V^½ (V² − V^½ X Xᵀ V^½)^(−½) V^½, for columns X whose total
information is the identity. Writing the inverse root as (2/π) ∫ (… + t²)⁻¹ dt, with Φ(t) = Wᵀ(V − it)⁻¹W
for W = [X, residuals], turns that into

    XᵀV⁻¹A W = Φ(0) + (2/π) ∫ (Im Φ / t) (I − Re Φ)⁻¹ Re Φ dt.

Φ is a sum over a unit's subjects, so no matrix as large as a site is ever formed.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from longcart._common.arrays import Array, blocks, group_sums
from longcart._common.linalg import diagonal, sweep, triangle, unpack
from longcart.models.gaussian.products import Products


@dataclass(frozen=True)
class Units:
    """Some independent units, whose k columns are an orthonormal part of all P."""

    resolvent: Callable[[Array], Array]  # From S values of t to Φ: (k + 1, k + 1, S, units).
    spectrum: tuple[float, float]  # Bounds on the eigenvalues of V.
    within: Array  # (P, k)


@dataclass(frozen=True)
class Spectral:
    """Subjects' cross-products of some combinations of their columns, by the eigenvalues of V."""

    products: Products
    factor: Array
    columns: Array  # (m, k + 1)
    variance: float = 1.0

    @property
    def spectrum(self) -> tuple[float, float]:
        largest = (np.matmul(self.factor.T, self.products.r) ** 2).sum(axis=(0, 1)).max()
        return self.variance, self.variance * (1.0 + float(largest))

    def by_subject(self, part: slice, shifts: Array) -> Array:
        products, (rows, cols, _) = self.products.take(part), triangle(self.columns.shape[1])
        spread = np.matmul(self.factor.T, products.r).transpose(2, 0, 1)
        values, vectors = np.linalg.eigh(spread @ spread.transpose(0, 2, 1))
        c = np.einsum("nij,ikn->jkn", vectors, np.matmul(self.columns.T, products.c))
        within = np.matmul(self.columns.T, np.tensordot(self.columns.T, unpack(products.within), axes=1))
        packed = within[rows, cols, None] / (self.variance - 1j * shifts)[:, None]
        for value, row in zip(values.T, c, strict=True):
            packed += (row[rows] * row[cols])[:, None] / (
                self.variance * (1.0 + value) - 1j * shifts[:, None]
            )
        return packed

    def by_site(self, sites: Array, n_sites: int, shifts: Array) -> Array:
        sums = (group_sums(self.by_subject(part, shifts), sites[part], n_sites) for part in self._parts())
        return unpack(sum(sums, np.zeros((), dtype=complex)))

    def subjects(self, within: Array) -> Iterator[Units]:
        spectrum = self.spectrum
        for part in self._parts():
            yield Units(partial(lambda rows, t: unpack(self.by_subject(rows, t)), part), spectrum, within)

    def _parts(self) -> Iterator[slice]:
        return blocks(len(self.products), max(self.columns.shape) ** 2)


def cr2(units: Iterable[Units], subspaces: list[Array]) -> tuple[Array, list[tuple[Array, Array]]]:
    """The adjusted scores (P, units), and for each (P, s) subspace the `mean` and `spread` of a Freedom."""
    scores, moments = [], [_Moments(subspace) for subspace in subspaces]
    for some in units:
        leverage, adjusted = _adjust(some)
        scores.append(some.within @ adjusted[:, -1])
        for moment in moments:
            moment.add(some.within, leverage, adjusted[:, :-1])
    return np.concatenate(scores, axis=1), [moment.freedom() for moment in moments]


def _adjust(units: Units) -> tuple[Array, Array]:
    """Each unit's information (k, k, U), and its XᵀV⁻¹A W (k, k + 1, U)."""
    plain = units.resolvent(np.zeros(1))[:-1, :, 0].real
    leverage, k = plain[:, :-1].copy(), len(plain)
    heavy = np.flatnonzero(diagonal(leverage).sum(axis=0) > 0.5)
    values, vectors = np.linalg.eigh(leverage[:, :, heavy].transpose(2, 0, 1))
    alone = values > 1 - 1e-8  # Directions that one unit determines, in which it has no residuals.
    lowest, highest = units.spectrum
    shifts, weights = _nodes(lowest**2 * (1 - values[~alone].max(initial=0.5)), highest**2)

    phi = units.resolvent(shifts)
    solved = sweep(np.eye(k + 1)[:, :, None, None] - phi.real, np.ones(k, dtype=bool))[:-1]
    solved[np.arange(k), np.arange(k)] += 1.0  # Now −(I − Re Φ)⁻¹ Re Φ.
    adjusted = plain - np.einsum("ijsu,jlsu->ilu", phi.imag[:-1, :-1] * (weights / shifts)[:, None], solved)

    lost = np.einsum("uia,uja,ua->iju", vectors, vectors, alone)
    adjusted[:, :-1, heavy] -= np.einsum("iju,jlu->ilu", adjusted[:, :-1, heavy], lost)
    leverage[:, :, heavy] -= lost
    return leverage, adjusted


def _nodes(low: float, high: float) -> tuple[Array, Array]:
    """A rule for (2/π) ∫ dt / (λ + t²) that is right to about 1e-7 for every λ between the bounds."""
    ratio = max(low / high, 1e-15)
    n, period = int(0.8 * (3 - np.log(ratio))) + 1, scipy.special.ellipkm1(ratio)
    sn, cn, dn, _ = scipy.special.ellipj((np.arange(n) + 0.5) * period / n, 1 - ratio)
    return np.sqrt(low) * sn / cn, np.sqrt(low) * dn / cn**2 * period / n * 2 / np.pi


class _Moments:
    """The mean and covariance of the CR2 estimate within a subspace, if the model is right.

    The adjusted scores of units i and j have the covariance Hᵢ if they are one unit, and otherwise
    −BᵢᵀBⱼ. The sum over all pairs factorises, so it takes one pass over the units.
    """

    def __init__(self, subspace: Array) -> None:
        self.subspace, (total, size) = subspace, subspace.shape
        self.mean = np.zeros((size, size))
        self.own, self.across = np.zeros((size**2, size**2)), np.zeros((total * size, total * size))

    def add(self, within: Array, leverage: Array, adjusted: Array) -> None:
        turn, n = within.T @ self.subspace, leverage.shape[2]
        h = turn.T @ leverage.transpose(2, 0, 1) @ turn
        b = within @ adjusted.transpose(2, 1, 0) @ turn
        self.mean += h.sum(axis=0)
        h, square = h.reshape(n, -1), (b.transpose(0, 2, 1) @ b).reshape(n, -1)
        self.own += h.T @ h - square.T @ square
        self.across += b.reshape(n, -1).T @ b.reshape(n, -1)

    def freedom(self) -> tuple[Array, Array]:
        total, size = self.subspace.shape
        across = (
            self.across.reshape(total, size, total, size).transpose(0, 2, 1, 3).reshape(total**2, size**2)
        )
        fourth = self.own.reshape((size,) * 4).transpose(0, 2, 1, 3) + (across.T @ across).reshape(
            (size,) * 4
        )
        rows, cols, _ = triangle(size)
        values, vectors = np.linalg.eigh((fourth + fourth.swapaxes(2, 3))[rows, cols][:, rows, cols] / 2)
        kept = values >= min(1e-12 * values[-1], values[-1])
        return self.mean, unpack(vectors[:, kept] * np.sqrt(values[kept].clip(0))).transpose(2, 0, 1)
