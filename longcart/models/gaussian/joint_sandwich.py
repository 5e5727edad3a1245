"""CR2 for a tree whose leaves are fitted together. A subject lies in one leaf, but a site may span all."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from longcart._common.arrays import Array, blocks
from longcart.models.freedom import UnitGroup
from longcart.models.gaussian.joint_deviance import JointDeviance
from longcart.models.gaussian.sandwich import Resolvent, Spectral, Units, cr2

BLOCKS_AT_ONCE = 4  # The sites in hand at one time may fill this many, as each visit to a leaf has its cost.


def by_subject(best: JointDeviance, whiten: Array, subspaces: list[Array]) -> tuple[Array, list[UnitGroup]]:
    """Give the subjects' adjusted scores. Each leaf's are worked out in the subspace of its own columns."""
    found = []
    for leaf, places, subspace in zip(best.leaves, best.layout.places, subspaces, strict=True):
        columns = np.zeros((len(places) + 1, subspace.shape[1] + 1))  # The products end in y and the ones.
        columns[:-2, :-1] = whiten[places[:-1]] @ subspace
        columns[:-1, -1] = best.residual[places]
        found.append(cr2(Spectral(leaf.products, leaf.factor, columns, leaf.variance).by_subject(), subspace))
    return np.hstack([scores for scores, _ in found]), [group for _, group in found]


def by_site(
    best: JointDeviance, whiten: Array, sites: list[Array], n_sites: int
) -> tuple[Array, list[UnitGroup]]:
    """Give the sites' adjusted scores. `sites` has the site of each subject, leaf by leaf."""
    spectra = []
    for leaf, places in zip(best.leaves, best.layout.places, strict=True):
        columns = np.diag(np.append(best.keep[places[:-1]], [0.0, 1.0]))
        columns[:-1, -2] = best.residual[places]
        spectra.append(Spectral(leaf.products, leaf.factor, columns, leaf.variance))
    rows = [leaf.products.within[-1] + (leaf.products.c[:, -1] ** 2).sum(axis=0) for leaf in best.leaves]
    largest_site = np.bincount(np.concatenate(sites), np.concatenate(rows)).max()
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


@dataclass(frozen=True)
class _Sites:
    """A few sites. Each leaf's columns are its own, the shared ones, the residuals and the ones.

    A site's few subjects span far fewer columns than the whole tree has. Its Φ is worked out in just enough
    of them, which is what keeps its cost near that of one leaf's model.
    """

    best: JointDeviance
    whiten: Array
    leaves: list[Spectral]
    sites: list[Array]
    n_sites: int

    def resolvent(self, shifts: Array) -> Iterator[Resolvent]:
        by_leaf, variance = self._by_leaf(shifts), self.best.site_sd**2
        for site, (columns, root) in enumerate(self._spans):
            phi = self._gathered([sums[site] for sums in by_leaf], columns)
            if variance:  # The site's intercept, by the formula of Sherman and Morrison.
                phi -= phi[..., -1:] * (phi[..., -1:, :] * (variance / (1 + variance * phi[..., -1:, -1:])))
            yield Resolvent(phi[None, :, :-1, :-1], root)

    def _by_leaf(self, shifts: Array) -> list[Array]:
        pairs = zip(self.leaves, self.sites, strict=True)
        return [leaf.site_sums(sites, self.n_sites, shifts) for leaf, sites in pairs]

    def _gathered(self, by_leaf: list[Array], columns: Array) -> Array:
        """One site's sums over its leaves, in these columns, the residuals and the ones."""
        layout = self.best.layout
        n_own = np.searchsorted(columns, layout.own * np.arange(layout.n_sets + 1))
        common = slice(n_own[-1], None)
        local_common = np.append(columns[common], [layout.size, layout.size + 1])
        local_common -= (layout.n_sets - 1) * layout.own
        phi = np.zeros((len(by_leaf[0]), len(columns) + 2, len(columns) + 2), by_leaf[0].dtype)
        for k, sums in enumerate(by_leaf):
            if not sums[0, -1, -1]:  # The site has nobody in this leaf.
                continue
            block, size = slice(n_own[k], n_own[k + 1]), n_own[k + 1] - n_own[k]
            local = np.append(columns[block] - k * layout.own, local_common)
            chosen = sums.take(local, axis=1).take(local, axis=2)
            phi[:, block, block], phi[:, block, common] = chosen[:, :size, :size], chosen[:, :size, size:]
            phi[:, common, block] = chosen[:, size:, :size]
            phi[:, common, common] += chosen[:, size:, size:]
        return phi

    @cached_property
    def _spans(self) -> list[tuple[Array, Array]]:
        """For each site: columns that span its own, and the root that makes the whitened ones of those."""
        by_leaf, every = [sums.real for sums in self._by_leaf(np.zeros(1))], np.arange(self.best.layout.size)
        sizes = np.sqrt(np.where(self.best.keep, np.diag(self.best.information), 1.0))
        spans = []
        for site in range(self.n_sites):
            gram = self._gathered([sums[site] for sums in by_leaf], every)[0, :-2, :-2] / np.outer(
                sizes, sizes
            )
            if not gram.any():  # None of the site's subjects is in this fit, so any one column will do.
                first = np.flatnonzero(self.best.keep)[:1]
                spans.append((first, self.whiten[first]))
                continue
            upper, pivots, rank, _ = scipy.linalg.lapack.dpstrf(gram, tol=1e-13 * gram.diagonal().max())
            upper, pivots = np.triu(upper[:rank]), pivots - 1
            root = scipy.linalg.solve_triangular(
                upper[:, :rank], upper @ (self.whiten * sizes[:, None])[pivots]
            )
            order = np.argsort(pivots[:rank])
            spans.append((pivots[order], root[order] / sizes[pivots[order], None]))
        return spans
