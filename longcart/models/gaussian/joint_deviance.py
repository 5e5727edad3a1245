"""The deviance of a tree's leaves together, with its exact gradient, and the search for its minimum.

Each leaf has its own D and σ². Its subjects enter only through a few sums, so a change in one
leaf's variances costs one pass over that leaf alone. A site's intercept, of variance τ², is taken out
by Woodbury's identity: with b = 1ᵀΣ⁻¹W and a = 1ᵀΣ⁻¹1 over the site, WᵀΣ⁻¹W falls by bᵀb·τ²/(1 + τ²a),
and log|Σ| rises by log(1 + τ²a).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from longcart._common.arrays import Array, blocks, group_sums
from longcart._common.linalg import independent, residual, triangle, unpack
from longcart.models.coordinates import ZERO_PER_ROW
from longcart.models.gaussian.products import Products, cross, summed_gram
from longcart.models.gaussian.profile import axes_at
from longcart.models.layout import Layout
from longcart.models.steps import downhill

MAX_STEPS = 100
STEP = 1e-4  # For differences of the gradient.


@dataclass(frozen=True)
class LeafSums:
    """The sums over one leaf's subjects that the deviance and its gradient need, at one D and for σ² = 1.

    The m columns W are [X, shared, y, 1], and Fᵢ = ZᵢᵀVᵢ⁻¹Wᵢ.
    """

    logdet: float  # log|V|
    gls: Array  # (m, m) WᵀV⁻¹W
    zz: Array  # (q, q) ZᵀV⁻¹Z = ∂logdet/∂D
    ff: Array  # (q, m, q, m) Σ Fᵢ ⊗ Fᵢ = −∂gls/∂D
    by_site: Array  # (m, sites) the last row of gls
    ff_by_site: Array  # (q, q, m, sites) −∂by_site/∂D

    @classmethod
    def of(cls, products: Products, factor: Array, sites: Array | None) -> "LeafSums":
        """Make the sums at D = factor factorᵀ. Those by site end with the last site that the leaf has."""
        q, m, n = products.c.shape
        n_sites = 0 if sites is None else int(sites.max()) + 1
        _, _, entry = triangle(m)
        logdet = 0.0
        gls = unpack(products.within.sum(axis=1))
        zz = np.zeros((q, q))
        ff = np.zeros((q * m, q * m))
        by_site = np.zeros((m, n_sites))
        ff_by_site = np.zeros((q, q, m, n_sites))
        for part in blocks(n, q * q * m):
            r, c, logdets = products.take(part).whiten(factor)
            f = cross(r, c)
            logdet += logdets.sum()
            gls += summed_gram(c)
            zz += summed_gram(r)
            flat = f.reshape(q * m, -1)
            ff += flat @ flat.T
            if sites is None:
                continue
            last_row = products.within[entry[-1], part] + (c * c[:, -1:]).sum(axis=0)
            last_row_ff = (f[:, None, -1:] * f).reshape(q * q, m, -1)
            sums = group_sums(np.concatenate([last_row[None], last_row_ff]), sites[part], n_sites)
            by_site += sums[0]
            ff_by_site += sums[1:].reshape(ff_by_site.shape)
        return cls(logdet, gls, zz, ff.reshape(q, m, q, m), by_site, ff_by_site)


@dataclass(frozen=True)
class Leaf:
    """One leaf at some variances. Its coordinates are those of a Chart, and then log σ²."""

    products: Products
    groups: tuple[Array, ...]
    sites: Array | None
    factor: Array  # (q, q) with D = factor factorᵀ
    axes: Array  # (r, q, q) as in a Chart
    variance: float  # σ²
    sums: LeafSums

    @classmethod
    def near(cls, products: Products, groups: tuple[Array, ...], start: Array, sites: Array | None) -> "Leaf":
        """Make a leaf whose D has the factor `start`, and whose σ² is the best for this leaf on its own."""
        factor, axes = axes_at(start, groups)
        sums = LeafSums.of(products, factor, sites)
        gls = sums.gls[:-1, :-1]
        n_obs = products.n_obs.sum()
        keep = independent(gls, ZERO_PER_ROW * n_obs)[:-1]
        variance = float(residual(gls, keep) / n_obs)
        return cls(products, groups, sites, factor, axes, max(variance, 1e-12), sums)

    @cached_property
    def n_obs(self) -> int:
        return int(self.products.n_obs.sum())

    def moved(self, step: Array) -> "Leaf":
        """Take a step in the leaf's coordinates. Only a change in D costs a pass over the subjects."""
        in_d, in_log_variance = step[:-1], step[-1]
        leaf = self
        if in_log_variance:
            leaf = replace(leaf, variance=self.variance * float(np.exp(in_log_variance)))
        if in_d.any():
            factor = self.factor + np.tensordot(in_d, self.axes, axes=1)
            leaf = replace(leaf, factor=factor, sums=LeafSums.of(self.products, factor, self.sites))
        return leaf

    def recentred(self) -> "Leaf":
        """Give the leaf at the same variances, with the axes that suit this point."""
        factor, axes = axes_at(self.factor, self.groups)
        return replace(self, factor=factor, axes=axes)

    def gradient(self, by_gls: Array, by_site: Array) -> Array:
        """Give the deviance's gradient in the leaf's coordinates, by the chain rule.

        The leaf adds n log σ² + log|V| itself, and acts through gls/σ² and by_site/σ². The arguments are the
        deviance's derivatives in those two: (m − 1, m − 1), without the ones, and (m, all sites).
        """
        sums = self.sums
        by_site = by_site[:, : sums.by_site.shape[1]]
        d_through_gls = np.einsum("aibj,ij->ab", sums.ff[:, :-1, :, :-1], by_gls)
        d_through_sites = np.einsum("abic,ic->ab", sums.ff_by_site, by_site)
        in_d = sums.zz - (d_through_gls + d_through_sites) / self.variance
        in_axes = np.einsum("kij,ij->k", self.axes, (in_d + in_d.T) @ self.factor)

        through_both = (sums.gls[:-1, :-1] * by_gls).sum() + (sums.by_site * by_site).sum()
        in_log_variance = self.n_obs - through_both / self.variance
        return np.append(in_axes, in_log_variance)


@dataclass(frozen=True)
class JointDeviance:
    """The deviance of all the leaves at some variances, with the P coefficients at their best.

    Its coordinates are each leaf's in turn, and then one that moves τ if there are sites.
    """

    leaves: list[Leaf]
    layout: Layout
    keep: Array  # (P,) the columns that are not aliased
    n_sites: int
    site_sd: float = 0.0  # τ
    site_axis: float = 0.0  # How far τ moves for a unit of its coordinate.
    reml: bool = False

    @classmethod
    def start(cls, leaves: list[Leaf], layout: Layout, keep: Array, n_sites: int) -> "JointDeviance":
        """Make the point at which a search starts, with τ from the spread of the sites' residuals."""
        plain = cls(leaves, layout, keep, n_sites)
        if not n_sites:
            return plain
        b, a = plain.site_sums
        # A site's weighted sum of residuals has the variance a + τ²a².
        variance = ((plain.residual @ b) ** 2 - a).sum() / (a**2).sum()
        return replace(plain, site_sd=float(np.sqrt(max(variance, plain._small_site_variance()))))

    @cached_property
    def edges(self) -> Array:
        """Where each leaf's coordinates end."""
        return np.cumsum([len(leaf.axes) + 1 for leaf in self.leaves])

    @property
    def n_coordinates(self) -> int:
        n = int(self.edges[-1])
        return n + 1 if self.n_sites else n

    def moved(self, step: Array) -> "JointDeviance":
        """Take a step in all the coordinates."""
        by_leaf = np.split(step, self.edges)[:-1]
        leaves = [leaf.moved(own) for leaf, own in zip(self.leaves, by_leaf, strict=True)]
        site_sd = self.site_sd
        if self.n_sites:
            site_sd += self.site_axis * float(step[-1])
        return replace(self, leaves=leaves, site_sd=site_sd)

    def recentred(self) -> "JointDeviance":
        """Give the same point with axes that suit it: each is about as long as the SD along it."""
        axis = float(np.sqrt(self.site_sd**2 + self._small_site_variance())) if self.n_sites else 0.0
        return replace(self, leaves=[leaf.recentred() for leaf in self.leaves], site_axis=axis)

    def _small_site_variance(self) -> float:
        """Give a tenth of the sampling variance 1/a of a typical site's mean."""
        _, a = self.site_sums
        return 0.1 / a[a > 0].mean()

    @cached_property
    def site_sums(self) -> tuple[Array, Array]:
        """Each site's b = 1ᵀΣ⁻¹W (P + 1, sites) and a = 1ᵀΣ⁻¹1 (sites,), before its intercept is counted."""
        b = np.zeros((self.layout.size + 1, self.n_sites))
        a = np.zeros(self.n_sites)
        if not self.n_sites:
            return b, a
        for leaf, places in zip(self.leaves, self.layout.places, strict=True):
            seen = leaf.sums.by_site.shape[1]
            b[places, :seen] += leaf.sums.by_site[:-1] / leaf.variance
            a[:seen] += leaf.sums.by_site[-1] / leaf.variance
        return b, a

    @cached_property
    def shrinkage(self) -> Array:
        """Each site's τ²/(1 + τ²a), which is also the variance of its intercept given the data."""
        _, a = self.site_sums
        return self.site_sd**2 / (1 + self.site_sd**2 * a)

    @cached_property
    def gls(self) -> Array:
        """WᵀΣ⁻¹W for all the columns and the response: (P + 1, P + 1)."""
        b, _ = self.site_sums
        without_sites = self.layout.summed([leaf.sums.gls[:-1, :-1] / leaf.variance for leaf in self.leaves])
        return without_sites - (b * self.shrinkage) @ b.T

    @property
    def information(self) -> Array:
        """XᵀΣ⁻¹X: (P, P)."""
        return self.gls[:-1, :-1]

    @cached_property
    def covariance(self) -> Array:
        """The coefficients' covariance, with zeros for the aliased ones and the response: (P + 1, P + 1)."""
        kept = np.flatnonzero(self.keep)
        out = np.zeros_like(self.gls)
        out[kept[:, None], kept] = np.linalg.inv(self.gls[kept[:, None], kept])
        return out

    @cached_property
    def residual(self) -> Array:
        """The combination (−β, 1) of the columns that is the residual."""
        return np.append(-self.covariance[:-1] @ self.gls[:, -1], 1.0)

    @property
    def site_effects(self) -> Array:
        """Each site's predicted intercept."""
        b, _ = self.site_sums
        return self.shrinkage * (self.residual @ b)

    @cached_property
    def deviance(self) -> float:
        """log|Σ| + rᵀΣ⁻¹r for the residuals r, to which REML adds log|XᵀΣ⁻¹X|."""
        _, a = self.site_sums
        total = sum(leaf.n_obs * np.log(leaf.variance) + leaf.sums.logdet for leaf in self.leaves)
        total += np.log1p(self.site_sd**2 * a).sum() + self.residual @ self.gls @ self.residual
        if self.reml:
            total += np.linalg.slogdet(self.information[self.keep][:, self.keep])[1]
        return float(total)

    @cached_property
    def gradient(self) -> Array:
        """The deviance's gradient in the coordinates.

        Its derivative in `gls` is M = (−β, 1)(−β, 1)ᵀ, to which REML adds the covariance. With s for a site's
        shrinkage, those in b, a and τ² are −2sMb, s + s²·bᵀMb and a/(1 + τ²a) − bᵀMb/(1 + τ²a)².
        """
        b, a = self.site_sums
        by_gls = np.outer(self.residual, self.residual)
        if self.reml:
            by_gls += self.covariance
        mb = by_gls @ b
        bmb = (b * mb).sum(axis=0)
        by_b = -2 * mb * self.shrinkage
        by_a = self.shrinkage + self.shrinkage**2 * bmb
        parts = [
            leaf.gradient(by_gls[places[:, None], places], np.vstack([by_b[places], by_a]))
            for leaf, places in zip(self.leaves, self.layout.places, strict=True)
        ]
        if self.n_sites:
            inflation = 1 + self.site_sd**2 * a
            by_site_variance = (a / inflation - bmb / inflation**2).sum()
            parts.append(np.array([2 * self.site_sd * self.site_axis * by_site_variance]))
        return np.concatenate(parts)


class JointSearch:
    """The minimum of a JointDeviance, found by Newton's method from a start."""

    def __init__(self, start: JointDeviance) -> None:
        self.best, self.converged = _minimise(start)

    def information_spread(self) -> Array:
        """Tell how the information varies with the estimated variances: (r, P, P), as a Freedom's `spread`.

        The coordinates have twice the inverse Hessian for their covariance, less the directions in which
        that is flat. Both the Hessian and the information's slopes are central differences.
        """
        here = self.best.recentred()
        pairs = [(here.moved(move), here.moved(-move)) for move in STEP * np.eye(here.n_coordinates)]
        hessian = np.array([up.gradient - down.gradient for up, down in pairs]) / (2 * STEP)
        slopes = np.array([up.information - down.information for up, down in pairs]) / (2 * STEP)
        curvature, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        curved = curvature > 1e-6
        return np.tensordot((vectors[:, curved] / np.sqrt(curvature[curved])).T, slopes, axes=1)


def _minimise(here: JointDeviance) -> tuple[JointDeviance, bool]:
    """Go down to a minimum, and tell whether the search converged.

    A Hessian costs a gradient for each coordinate, so it is kept for as long as it serves.
    """
    hessian = None
    last_gain = np.inf
    for _ in range(MAX_STEPS):
        is_fresh = hessian is None
        if hessian is None:
            here = here.recentred()
            hessian = _hessian(here)
        step, gain = downhill(here.gradient, hessian)
        rounding = 1e-13 * (abs(here.deviance) + sum(leaf.n_obs for leaf in here.leaves))
        if gain < 1e-11 + rounding:
            return here.moved(step), True

        there = _first_below(here, step, here.deviance + rounding, tries=25 if is_fresh else 1)
        if there is None and is_fresh:  # Either rounding hides a tiny gain, or the search is stuck.
            return here, gain < 1e-5
        is_slow = gain > 0.05 * last_gain
        went_far = np.abs(step).max() > 0.2
        if there is None or is_slow or went_far:
            hessian = None
        if there is not None:
            here = there
        last_gain = gain
    return here, False


def _hessian(here: JointDeviance) -> Array:
    """Give the Hessian by forward differences of the gradient."""
    moves = STEP * np.eye(here.n_coordinates)
    hessian = np.array([here.moved(move).gradient - here.gradient for move in moves]) / STEP
    return (hessian + hessian.T) / 2


def _first_below(here: JointDeviance, step: Array, limit: float, tries: int) -> JointDeviance | None:
    """Halve a step until the deviance is below the limit. None if so many tries do not get there."""
    for halvings in range(tries):
        there = here.moved(step * 0.5**halvings)
        if there.deviance < limit:
            return there
    return None
