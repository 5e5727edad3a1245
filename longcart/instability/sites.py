"""Sandwich tests whose independent units are sites.

Each site contributes a vector to a difference, and the statistic is (Σw)ᵀ (Σwwᵀ)⁻ (Σw). Flipping
the sites' signs leaves the middle as it is, so all flips are one matrix product.
"""

from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array, blocks, by_appearance, group_sums
from longcart.instability.pvalues import log_share, reaches
from longcart.instability.robust import NO_VARIANCE, signs
from longcart.instability.scan import Cuts, Scan
from longcart.models.base import Scores

FEW_SITES = 60  # With fewer, the analytic p-value is too cautious, and flips take its place.
SITES_PER_DF = 10  # Flips also take its place with fewer sites than this for each degree of freedom.
MOST_CUTS = 100  # A test by site reads no more cuts than this, evenly spaced.
ENOUGH_MATCHES = 25  # The flips may stop once this many have reached the observed statistic.


@dataclass(frozen=True)
class SiteTest:
    """The test of a difference in f coefficients at each of K cuts, among C sites."""

    rows: Array  # (K, f, C) the sites' contributions w, standardised so that Σwwᵀ = I at each cut

    @classmethod
    def of(cls, contributions: Array) -> "SiteTest":
        """Standardise (K, f, C) contributions. A direction in which they do not vary gets a row of zeros."""
        values, vectors = np.linalg.eigh(contributions @ contributions.transpose(0, 2, 1))
        varies = values > 1e-10 * values[:, -1:] + NO_VARIANCE
        inverse_sds = varies / np.sqrt(np.where(varies, values, 1.0))
        standardise = (vectors * inverse_sds[:, None]).transpose(0, 2, 1)
        return cls(standardise @ contributions)

    @property
    def n_sites(self) -> int:
        return self.rows.shape[2]

    @property
    def path(self) -> Array:
        """The statistic at each cut: (K,)."""
        return (self.rows.sum(axis=2) ** 2).sum(axis=1)

    @property
    def df(self) -> int:
        """The largest rank at any cut. Each row's squares add up to 1 or to 0."""
        return round(float((self.rows**2).sum(axis=(1, 2)).max()))

    def log_p(self, most: int, rng: np.random.Generator, stop_early: bool) -> float:
        """Give the log p-value of the largest statistic, by up to `most` flips of the sites' signs.

        Stopping once enough of them match the data gives Besag and Clifford's sequential p-value.
        """
        observed = self.path.max()
        if not stop_early:
            return float(log_share(self._flipped_maxima(most, rng), observed))
        draws = np.empty(0)
        while len(draws) < most:
            more = min(most - len(draws), max(100, 3 * len(draws)))  # Each round quadruples their number.
            draws = np.concatenate([draws, self._flipped_maxima(more, rng)])
            matches = np.flatnonzero(reaches(draws, observed))
            if len(matches) >= ENOUGH_MATCHES:
                draws_needed = matches[ENOUGH_MATCHES - 1] + 1
                return float(np.log(ENOUGH_MATCHES / draws_needed))
        return float(log_share(draws, observed))

    def _flipped_maxima(self, nsim: int, rng: np.random.Generator) -> Array:
        k, f, n_sites = self.rows.shape
        out = np.empty(nsim)
        for part in blocks(nsim, k * f + n_sites):
            sums = self.rows.reshape(-1, n_sites) @ signs(part, n_sites, rng).T
            out[part] = (sums**2).reshape(k, f, -1).sum(axis=1).max(axis=0)
        return out


class Sites:
    """The sites of one node's subjects."""

    def __init__(self, sites: Array) -> None:
        self.of_subject = by_appearance(sites)
        self.count = int(self.of_subject.max()) + 1

    def at_cuts(self, scan: Scan, cuts: Cuts, order: Array, sizes: Array) -> SiteTest:
        """Test the `cuts` that put the first `sizes` subjects in this order on the left."""
        stretch = np.empty(len(order), dtype=np.intp)  # Between which two cuts each subject lies.
        stretch[order] = np.searchsorted(sizes, np.arange(len(order)), side="right")
        running = np.cumsum(self._sums(scan.u, stretch, len(sizes) + 1), axis=2)
        contributions = cuts.centred(left=running[:, :, :-1], total=running[:, :, -1])
        return SiteTest.of(contributions.transpose(2, 0, 1))

    def at_levels(self, scores: Scores, level: Array) -> SiteTest:
        """Test for any difference between levels.

        A site contributes S_g − J_g J⁻¹ S for each level g: its own scores there, less that level's share
        of its total S. Those add up to zero, so the first level is left out.
        """
        n_levels = int(level.max()) + 1
        sums = self._sums(scores.values, level, n_levels)
        information = group_sums(scores.information, level, n_levels)
        step = np.linalg.solve(information.sum(axis=2), sums.sum(axis=2))  # J⁻¹S, (p, C)
        centred = sums - np.matmul(step.T, information)
        contributions = centred[:, :, 1:].transpose(2, 0, 1).reshape(-1, self.count)
        if len(contributions) > self.count:  # The test sees only the span of the rows, for which C will do.
            contributions = np.asarray(np.linalg.qr(contributions, mode="r"))
        return SiteTest.of(contributions[None])

    def _sums(self, values: Array, group: Array, n_groups: int) -> Array:
        """Sum (p, N) values by site and group: (p, C, groups)."""
        sums = group_sums(values, self.of_subject * n_groups + group, self.count * n_groups)
        return sums.reshape(len(values), self.count, n_groups)
