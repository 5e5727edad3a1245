"""CR2 for a tree whose leaves are fitted together. A subject lies in one leaf, but a site may span all."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from longcart._common.arrays import Array, blocks
from longcart.models.freedom import UnitGroup
from longcart.models.gaussian.joint_deviance import JointDeviance, Leaf
from longcart.models.gaussian.sandwich import Resolvent, Spectral, Units, cr2

BLOCKS_AT_ONCE = 4  # The sites in hand at one time may fill this many, as each visit to a leaf has its cost.


def by_subject(best: JointDeviance, whiten: Array, subspaces: list[Array]) -> tuple[Array, list[UnitGroup]]:
    """Give the subjects' adjusted scores. Each leaf's are worked out in the subspace of its own columns."""
    scores, groups = [], []
    for leaf, places, subspace in zip(best.leaves, best.layout.places, subspaces, strict=True):
        # From the leaf's [X, shared, y, 1] to its whitened columns and the residuals.
        columns = np.zeros((len(places) + 1, subspace.shape[1] + 1))
        columns[:-2, :-1] = whiten[places[:-1]] @ subspace
        columns[:-1, -1] = best.residual[places]
        spectral = Spectral(leaf.products, leaf.factor, columns, leaf.variance)
        own, group = cr2(spectral.by_subject(), subspace)
        scores.append(own)
        groups.append(group)
    return np.hstack(scores), groups


def by_site(
    best: JointDeviance, whiten: Array, sites: list[Array], n_sites: int
) -> tuple[Array, list[UnitGroup]]:
    """Give the sites' adjusted scores. `sites` has the site of each subject, leaf by leaf."""
    spectra = []
    for leaf, places in zip(best.leaves, best.layout.places, strict=True):
        # The leaf's [X, shared, y, 1], with zeros for the aliased columns and the residuals in place of y.
        columns = np.diag(np.append(best.keep[places[:-1]], [0.0, 1.0]))
        columns[:-1, -2] = best.residual[places]
        spectra.append(Spectral(leaf.products, leaf.factor, columns, leaf.variance))
    # A site's intercept adds τ²11ᵀ to V, and so at most τ²1ᵀ1 to an eigenvalue.
    weights = np.concatenate([_total_weights(leaf) for leaf in best.leaves])
    largest_site = np.bincount(np.concatenate(sites), weights).max()
    lowest = min(spectral.spectrum[0] for spectral in spectra)
    highest = max(spectral.spectrum[1] for spectral in spectra) + best.site_sd**2 * largest_site

    def units(some: slice) -> Units:
        members = [np.flatnonzero((own >= some.start) & (own < some.stop)) for own in sites]
        block = _Sites(
            best=best,
            whiten=whiten,
            leaves=[spectral.take(which) for spectral, which in zip(spectra, members, strict=True)],
            sites=[own[which] - some.start for own, which in zip(sites, members, strict=True)],
            n_sites=some.stop - some.start,
        )
        return Units(block.resolvent, (lowest, highest))

    total = whiten.shape[1]
    scores, group = cr2(map(units, blocks(n_sites, total**2 // BLOCKS_AT_ONCE)), np.eye(total))
    return scores, [group]


def _total_weights(leaf: Leaf) -> Array:
    """Give each subject's 1ᵀ1: their number of rows, or the sum of those rows' weights."""
    return leaf.products.within[-1] + (leaf.products.c[:, -1] ** 2).sum(axis=0)


@dataclass(frozen=True)
class _Sites:
    """A few sites, as units for CR2. Each leaf's columns are its own, the shared ones, residuals and ones.

    A site's few subjects span far fewer columns than the whole tree has. Its Φ is worked out in just enough
    of them, which is what keeps its cost near that of one leaf's model.
    """

    best: JointDeviance
    whiten: Array  # (P, k)
    leaves: list[Spectral]  # Each leaf's subjects at these sites.
    sites: list[Array]  # Their sites, numbered from 0.
    n_sites: int

    def resolvent(self, shifts: Array) -> Iterator[Resolvent]:
        """Yield each site's Φ at these values of t."""
        by_leaf = self._by_leaf(shifts)
        variance = self.best.site_sd**2
        for site, (columns, root) in enumerate(self._spans):
            phi = self._gathered([sums[site] for sums in by_leaf], columns)
            if variance:
                # The site's intercept, by the formula of Sherman and Morrison: with b for Φ's column of the
                # ones and a for its last entry, Φ falls by bbᵀ·τ²/(1 + τ²a).
                shrinkage = variance / (1 + variance * phi[..., -1:, -1:])
                phi -= phi[..., -1:] * (phi[..., -1:, :] * shrinkage)
            yield Resolvent(phi[None, :, :-1, :-1], root)

    def _by_leaf(self, shifts: Array) -> list[Array]:
        """Give each leaf's part of each site's Φ, in the leaf's m columns: (sites, S, m, m)."""
        pairs = zip(self.leaves, self.sites, strict=True)
        return [leaf.site_sums(sites, self.n_sites, shifts) for leaf, sites in pairs]

    def _gathered(self, by_leaf: list[Array], columns: Array) -> Array:
        """Add up one site's Φ over its leaves, in some of the P columns, the residuals and the ones.

        The `columns` rise, so each leaf's own lie together, and the shared ones follow them all.
        """
        layout = self.best.layout
        edges = np.searchsorted(columns, layout.own * np.arange(layout.n_sets + 1))
        common = slice(edges[-1], None)  # The shared columns, the residuals and the ones.
        # Within one leaf, those come after its own columns alone and not after every leaf's.
        common_in_leaf = np.append(columns[common], [layout.size, layout.size + 1])
        common_in_leaf -= (layout.n_sets - 1) * layout.own

        phi = np.zeros((len(by_leaf[0]), len(columns) + 2, len(columns) + 2), by_leaf[0].dtype)
        for k, sums in enumerate(by_leaf):
            if not sums[0, -1, -1]:  # The site has nobody in this leaf.
                continue
            own = slice(edges[k], edges[k + 1])
            n_own = own.stop - own.start
            in_leaf = np.append(columns[own] - k * layout.own, common_in_leaf)
            chosen = sums.take(in_leaf, axis=1).take(in_leaf, axis=2)
            phi[:, own, own] = chosen[:, :n_own, :n_own]
            phi[:, own, common] = chosen[:, :n_own, n_own:]
            phi[:, common, own] = chosen[:, n_own:, :n_own]
            phi[:, common, common] += chosen[:, n_own:, n_own:]
        return phi

    @cached_property
    def _spans(self) -> list[tuple[Array, Array]]:
        """For each site: columns that span its own, and the root that makes the whitened ones of those."""
        by_leaf = [sums.real for sums in self._by_leaf(np.zeros(1))]
        every = np.arange(self.best.layout.size)
        sizes = np.sqrt(np.where(self.best.keep, np.diag(self.best.information), 1.0))
        spans = []
        for site in range(self.n_sites):
            information = self._gathered([sums[site] for sums in by_leaf], every)[0, :-2, :-2]
            spans.append(self._span(information, sizes))
        return spans

    def _span(self, information: Array, sizes: Array) -> tuple[Array, Array]:
        """Choose r columns that span one site's, by a pivoted Cholesky factor of its (P, P) information.

        With that factor [U₁, U₂], all the columns are the chosen ones times U₁⁻¹[U₁, U₂], which gives their
        (r, k) root. The columns are first divided by their `sizes`, so that one tolerance suits them all.
        """
        gram = information / np.outer(sizes, sizes)
        if not gram.any():  # None of the site's subjects is in this fit, so any one column will do.
            first = np.flatnonzero(self.best.keep)[:1]
            return first, self.whiten[first]
        factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(gram, tol=1e-13 * gram.diagonal().max())
        pivots = pivots - 1  # LAPACK counts from 1.
        upper = np.triu(factor[:rank])
        root = scipy.linalg.solve_triangular(upper[:, :rank], upper @ (self.whiten * sizes[:, None])[pivots])
        order = np.argsort(pivots[:rank])
        chosen = pivots[order]
        return chosen, root[order] / sizes[chosen, None]
