"""The deviance of a tree's leaves together, with its exact gradient, and the search for its minimum.

Each leaf has its own D and σ². Its subjects enter only through a few sums, so a change in one
leaf's variances costs one pass over that leaf alone. A site's intercept, of variance τ², is taken out
by Woodbury's identity: with b = 1ᵀΣ⁻¹W and a = 1ᵀΣ⁻¹1 over the site, WᵀΣ⁻¹W falls by bᵀb·τ²/(1 + τ²a).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from longcart._common.arrays import Array, blocks, group_sums
from longcart._common.linalg import independent, residual, triangle, unpack
from longcart.models.gaussian.products import Products
from longcart.models.gaussian.profile import axes_at
from longcart.models.layout import Layout
from longcart.models.steps import downhill

MAX_STEPS = 100
STEP = 1e-4  # For differences of the gradient.


@dataclass(frozen=True)
class LeafSums:
    """At one D, for σ² = 1. The columns are [X, shared, y, 1], and F is ZᵀV⁻¹ times them."""

    logdet: float
    gls: Array  # (m, m)
    zz: Array  # (q, q) ZᵀV⁻¹Z
    ff: Array  # (q, m, q, m) −∂gls/∂D
    by_site: Array  # (m, sites) the last row of gls
    ff_by_site: Array  # (q, q, m, sites) −∂by_site/∂D

    @classmethod
    def of(cls, products: Products, factor: Array, sites: Array | None) -> "LeafSums":
        q, m, n = products.c.shape
        n_sites = 0 if sites is None else int(sites.max()) + 1
        gls, zz, ff = unpack(products.within.sum(axis=1)), np.zeros((q, q)), np.zeros((q * m, q * m))
        logdet, by_site, ff_by_site = 0.0, np.zeros((m, n_sites)), np.zeros((q, q, m, n_sites))
        for part in blocks(n, q * q * m):
            r, c, logdets = products.take(part).whiten(factor)
            f = np.einsum("kin,kjn->ijn", r, c)
            logdet += logdets.sum()
            gls += np.matmul(c, c.transpose(0, 2, 1)).sum(axis=0)
            zz += np.matmul(r, r.transpose(0, 2, 1)).sum(axis=0)
            ff += f.reshape(q * m, -1) @ f.reshape(q * m, -1).T
            if sites is not None:
                ones = products.within[triangle(m)[2][-1], part] + (c * c[:, -1:]).sum(axis=0)
                sums = group_sums(
                    np.concatenate([ones[None], (f[:, None, -1:] * f).reshape(q * q, m, -1)]),
                    sites[part],
                    n_sites,
                )
                by_site += sums[0]
                ff_by_site += sums[1:].reshape(ff_by_site.shape)
        return cls(logdet, gls, zz, ff.reshape(q, m, q, m), by_site, ff_by_site)


@dataclass(frozen=True)
class Leaf:
    """One leaf at some variances. Its coordinates are those of a Chart, and then log σ²."""

    products: Products
    groups: tuple[Array, ...]
    sites: Array | None
    factor: Array
    axes: Array
    variance: float
    sums: LeafSums

    @classmethod
    def near(cls, products: Products, groups: tuple[Array, ...], start: Array, sites: Array | None) -> "Leaf":
        factor, axes = axes_at(start, groups)
        sums = LeafSums.of(products, factor, sites)
        gls, n_obs = sums.gls[:-1, :-1], products.n_obs.sum()
        variance = float(residual(gls, independent(gls, 1e-20 * n_obs)[:-1]) / n_obs)
        return cls(products, groups, sites, factor, axes, max(variance, 1e-12), sums)

    @cached_property
    def n_obs(self) -> int:
        return int(self.products.n_obs.sum())

    def moved(self, step: Array) -> "Leaf":
        leaf = replace(self, variance=self.variance * float(np.exp(step[-1]))) if step[-1] else self
        if not step[:-1].any():
            return leaf
        factor = self.factor + np.tensordot(step[:-1], self.axes, axes=1)
        return replace(leaf, factor=factor, sums=LeafSums.of(self.products, factor, self.sites))

    def recentred(self) -> "Leaf":
        factor, axes = axes_at(self.factor, self.groups)
        return replace(self, factor=factor, axes=axes)

    def gradient(self, by_gls: Array, by_site: Array) -> Array:
        """Given the deviance's derivatives in WᵀΣ⁻¹W, without the ones, and in each site's row of
        the ones."""
        sums, by_site = self.sums, by_site[:, : self.sums.by_site.shape[1]]
        through = np.einsum("aibj,ij->ab", sums.ff[:, :-1, :, :-1], by_gls) + np.einsum(
            "abic,ic->ab", sums.ff_by_site, by_site
        )
        in_d = sums.zz - through / self.variance
        in_variance = (
            self.n_obs
            - ((sums.gls[:-1, :-1] * by_gls).sum() + (sums.by_site * by_site).sum()) / self.variance
        )
        return np.append(np.einsum("kij,ij->k", self.axes, (in_d + in_d.T) @ self.factor), in_variance)


@dataclass(frozen=True)
class JointDeviance:
    """At some variances, with the coefficients at their best.

    The last coordinate moves τ, if there are sites.
    """

    leaves: list[Leaf]
    layout: Layout
    keep: Array
    n_sites: int
    site_sd: float = 0.0
    site_axis: float = 0.0
    reml: bool = False

    @classmethod
    def start(cls, leaves: list[Leaf], layout: Layout, keep: Array, n_sites: int) -> "JointDeviance":
        """τ starts from the spread of the sites' mean residuals."""
        plain = cls(leaves, layout, keep, n_sites)
        if not n_sites:
            return plain
        b, a = plain.site_sums
        excess = ((plain.residual @ b) ** 2 - a).sum() / (a**2).sum()
        return replace(plain, site_sd=float(np.sqrt(max(excess, 0.1 / a[a > 0].mean()))))

    @cached_property
    def edges(self) -> Array:
        return np.cumsum([len(leaf.axes) + 1 for leaf in self.leaves])

    @property
    def n_coordinates(self) -> int:
        return int(self.edges[-1]) + bool(self.n_sites)

    def moved(self, step: Array) -> "JointDeviance":
        *own, site = np.split(step, self.edges)
        leaves = [leaf.moved(part) for leaf, part in zip(self.leaves, own, strict=True)]
        return replace(self, leaves=leaves, site_sd=self.site_sd + self.site_axis * float(site.sum()))

    def recentred(self) -> "JointDeviance":
        a = self.site_sums[1]
        axis = float(np.sqrt(self.site_sd**2 + 0.1 / a[a > 0].mean())) if self.n_sites else 0.0
        return replace(self, leaves=[leaf.recentred() for leaf in self.leaves], site_axis=axis)

    @cached_property
    def site_sums(self) -> tuple[Array, Array]:
        """b and a."""
        b, a = np.zeros((self.layout.size + 1, self.n_sites)), np.zeros(self.n_sites)
        for leaf, places in zip(self.leaves, self.layout.places, strict=True) if self.n_sites else ():
            seen = leaf.sums.by_site.shape[1]
            b[places, :seen] += leaf.sums.by_site[:-1] / leaf.variance
            a[:seen] += leaf.sums.by_site[-1] / leaf.variance
        return b, a

    @cached_property
    def shrinkage(self) -> Array:
        return self.site_sd**2 / (1 + self.site_sd**2 * self.site_sums[1])

    @cached_property
    def gls(self) -> Array:
        b = self.site_sums[0]
        return (
            self.layout.summed([leaf.sums.gls[:-1, :-1] / leaf.variance for leaf in self.leaves])
            - (b * self.shrinkage) @ b.T
        )

    @property
    def information(self) -> Array:
        return self.gls[:-1, :-1]

    @cached_property
    def covariance(self) -> Array:
        """Of the coefficients, with a last row and column of zeros."""
        kept, out = np.flatnonzero(self.keep), np.zeros_like(self.gls)
        out[kept[:, None], kept] = np.linalg.inv(self.gls[kept[:, None], kept])
        return out

    @cached_property
    def residual(self) -> Array:
        """(−β, 1)."""
        return np.append(-self.covariance[:-1] @ self.gls[:, -1], 1.0)

    @property
    def site_effects(self) -> Array:
        return self.shrinkage * (self.residual @ self.site_sums[0])

    @cached_property
    def deviance(self) -> float:
        """log|Σ| + rᵀΣ⁻¹r."""
        total = sum(leaf.n_obs * np.log(leaf.variance) + leaf.sums.logdet for leaf in self.leaves)
        total += (
            np.log1p(self.site_sd**2 * self.site_sums[1]).sum() + self.residual @ self.gls @ self.residual
        )
        return float(
            total + (np.linalg.slogdet(self.information[self.keep][:, self.keep])[1] if self.reml else 0.0)
        )

    @cached_property
    def gradient(self) -> Array:
        (b, a), shrinkage = self.site_sums, self.shrinkage
        by_gls = np.outer(self.residual, self.residual) + self.reml * self.covariance
        pulled = by_gls @ b
        energy = (b * pulled).sum(axis=0)
        by_b, by_a = -2 * pulled * shrinkage, shrinkage + shrinkage**2 * energy
        parts = [
            leaf.gradient(by_gls[places[:, None], places], np.vstack([by_b[places], by_a]))
            for leaf, places in zip(self.leaves, self.layout.places, strict=True)
        ]
        inflation = 1 + self.site_sd**2 * a
        in_site = 2 * self.site_sd * self.site_axis * (a / inflation - energy / inflation**2).sum()
        return np.concatenate([*parts, [in_site] * bool(self.n_sites)])


class JointSearch:
    """Newton's method. The Hessian is a difference of gradients, and is kept for as long as it serves."""

    def __init__(self, start: JointDeviance) -> None:
        here, hessian, promised = start, None, np.inf
        self.converged = False
        for _ in range(MAX_STEPS):
            if fresh := hessian is None:
                here = here.recentred()
                moves = STEP * np.eye(here.n_coordinates)
                hessian = np.array([here.moved(move).gradient - here.gradient for move in moves]) / STEP
            step, gain = downhill(here.gradient, (hessian + hessian.T) / 2)
            noise = 1e-13 * (abs(here.deviance) + sum(leaf.n_obs for leaf in here.leaves))
            if gain < 1e-11 + noise:
                here, self.converged = here.moved(step), True
                break
            trials = (here.moved(step * 0.5**halvings) for halvings in range(25 if fresh else 1))
            there = next((trial for trial in trials if trial.deviance < here.deviance + noise), None)
            if there is None and fresh:
                self.converged = gain < 1e-5
                break
            if there is None or gain > 0.05 * promised or np.abs(step).max() > 0.2:
                hessian = None
            here, promised = there or here, gain
        self.best = here

    def information_spread(self) -> Array:
        """How the information varies with the estimated variances: (r, P, P), as a Freedom's `spread`."""
        here = self.best.recentred()
        pairs = [(here.moved(move), here.moved(-move)) for move in STEP * np.eye(here.n_coordinates)]
        hessian = np.array([up.gradient - down.gradient for up, down in pairs]) / (2 * STEP)
        slopes = np.array([up.information - down.information for up, down in pairs]) / (2 * STEP)
        curvature, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        curved = curvature > 1e-6
        return np.tensordot((vectors[:, curved] / np.sqrt(curvature[curved])).T, slopes, axes=1)
