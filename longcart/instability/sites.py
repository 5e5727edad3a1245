"""Sandwich tests whose independent units are sites.

Each site contributes a vector to a difference, and the statistic is (Σw)ᵀ (Σwwᵀ)⁻ (Σw). Flipping
the sites' signs leaves the middle as it is, so all flips are one matrix product.
"""

from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array, blocks, by_appearance, group_sums
from longcart.instability.pvalues import log_share
from longcart.instability.robust import NO_VARIANCE, signs
from longcart.instability.scan import Cuts, Scan
from longcart.models.base import Scores

FEW_SITES = 60  # With fewer, the analytic p-value is too cautious, and flips take its place.
MOST_CUTS = 100
ENOUGH_MATCHES = 25


@dataclass(frozen=True)
class SiteTest:
    """Orthonormal rows of the sites' contributions: (K, f, C)."""

    rows: Array

    @classmethod
    def of(cls, contributions: Array) -> "SiteTest":
        values, vectors = np.linalg.eigh(contributions @ contributions.transpose(0, 2, 1))
        real = values > 1e-10 * values[:, -1:] + NO_VARIANCE
        return cls(
            (vectors * (real / np.sqrt(np.where(real, values, 1.0)))[:, None]).transpose(0, 2, 1)
            @ contributions
        )

    @property
    def path(self) -> Array:
        return (self.rows.sum(axis=2) ** 2).sum(axis=1)

    @property
    def df(self) -> int:
        return round(float((self.rows**2).sum(axis=(1, 2)).max()))

    def log_p(self, most: int, rng: np.random.Generator, stop_early: bool) -> float:
        """By flips. Stopping once enough of them match the data is Besag and Clifford's valid p-value."""
        (k, f, n_sites), observed = self.rows.shape, self.path.max()
        draws = np.empty(0)
        while len(draws) < most:
            more = min(most - len(draws), max(100, 3 * len(draws)) if stop_early else most)
            flips = (
                self.rows.reshape(-1, n_sites) @ signs(part, n_sites, rng).T
                for part in blocks(more, k * f + n_sites)
            )
            draws = np.concatenate(
                [draws, *((sums**2).reshape(k, f, -1).sum(axis=1).max(axis=0) for sums in flips)]
            )
            matches = np.flatnonzero(draws >= observed - 1e-9 * (1 + observed))
            if stop_early and len(matches) >= ENOUGH_MATCHES:
                return float(np.log(ENOUGH_MATCHES / (matches[ENOUGH_MATCHES - 1] + 1)))
        return float(log_share(draws, observed))


class Sites:
    """The sites of one node's subjects."""

    def __init__(self, sites: Array) -> None:
        self.of_subject = by_appearance(sites)
        self.count = int(self.of_subject.max()) + 1

    def at_cuts(self, scan: Scan, cuts: Cuts, order: Array, sizes: Array) -> SiteTest:
        stretch = np.empty(len(order), dtype=np.intp)  # Between which two cuts each subject lies.
        stretch[order] = np.searchsorted(sizes, np.arange(len(order)), side="right")
        sums = np.cumsum(self._sums(scan.u, stretch, len(sizes) + 1), axis=2)
        return SiteTest.of(cuts.centred(sums[:, :, :-1], sums[:, :, -1]).transpose(2, 0, 1))

    def at_levels(self, scores: Scores, level: Array) -> SiteTest:
        """Each level's scores, less its share of the site's total."""
        n_levels = int(level.max()) + 1
        sums, information = (
            self._sums(scores.values, level, n_levels),
            group_sums(scores.information, level, n_levels),
        )
        step = np.linalg.solve(information.sum(axis=2), sums.sum(axis=2))
        centred = (sums - np.matmul(step.T, information))[:, :, 1:].transpose(2, 0, 1).reshape(-1, self.count)
        if len(centred) > self.count:
            centred = np.asarray(np.linalg.qr(centred, mode="r"))
        return SiteTest.of(centred[None])

    def _sums(self, values: Array, group: Array, n_groups: int) -> Array:
        """(p, C, groups)."""
        sums = group_sums(values, self.of_subject * n_groups + group, self.count * n_groups)
        return sums.reshape(len(values), self.count, n_groups)
