"""The profiled ML or REML deviance for any random effects, with its exact derivatives in D."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from longcart._common.arrays import Array, blocks
from longcart._common.linalg import residual_weights, sweep, unpack
from longcart.models.gaussian.products import Products


@dataclass(frozen=True)
class Objective:
    """One set of subjects, and what it can estimate."""

    products: Products
    keep: Array  # (p,) columns of X
    groups: tuple[Array, ...]  # Random effects in one group are correlated.
    reml: bool

    @cached_property
    def within(self) -> Array:
        return unpack(self.products.within.sum(axis=1))

    @cached_property
    def dof(self) -> int:
        """The divisor of the residual sum of squares in the estimate of σ²."""
        return int(self.products.n_obs.sum() - self.reml * self.keep.sum())

    @cached_property
    def parts(self) -> list[Products]:
        q, m, n = self.products.c.shape
        return [self.products.take(part) for part in blocks(n, 2 * q * (q + m))]


class Profile:
    """The deviance at D = factor factorᵀ, with β and σ² at their best.

    Derivatives are arrays over the entries of D, to be contracted with symmetric directions.
    """

    def __init__(self, objective: Objective, factor: Array) -> None:
        self.objective, self.factor = objective, factor
        self.gls = objective.within.copy()
        self._pieces = []  # Gᵢ = ZᵢᵀVᵢ⁻¹Zᵢ and Fᵢ = ZᵢᵀVᵢ⁻¹Wᵢ, in blocks of subjects.
        logdet = 0.0
        for part in objective.parts:
            r, c, by_subject = part.whiten(factor)
            self.gls += np.matmul(c, c.transpose(0, 2, 1)).sum(axis=0)
            logdet += by_subject.sum()
            self._pieces.append((np.einsum("kin,kjn->ijn", r, r), np.einsum("kin,kjn->ijn", r, c)))
        self.swept = sweep(self.gls.copy(), objective.keep)
        self.rss = float(self.swept[-1, -1])
        if objective.reml:
            kept = np.flatnonzero(objective.keep)
            logdet += np.linalg.slogdet(self.gls[np.ix_(kept, kept)])[1]
        dof = objective.dof
        self.deviance = float(dof * np.log(self.rss / dof) + logdet) if self.rss > 0 else np.inf

    @cached_property
    def derivatives(self) -> tuple[Array, Array, Array]:
        """The deviance's gradient (q, q) and Hessian (q², q²), and the gradient of log RSS."""
        q, p, dof = len(self.factor), len(self.objective.keep), self.objective.dof
        weights, covariance = residual_weights(self.swept), -self.swept[:-1, :-1]
        first, second, pull = np.zeros((q, q)), np.zeros((q * q, q * q)), np.zeros((q * p, q))
        spread = np.zeros((q, q))
        for g, f in self._pieces:
            u = np.matmul(weights, f)
            outer = u[:, None] * u
            spread += outer.sum(axis=2)
            paired = outer * (dof / self.rss)
            if self.objective.reml:
                paired += np.einsum("ikn,jkn->ijn", f[:, :-1], np.matmul(covariance, f[:, :-1]))
            excess = g - paired
            first += excess.sum(axis=2)
            second += (paired - excess).reshape(q * q, -1) @ g.reshape(q * q, -1).T
            pull += f[:, :-1].reshape(q * p, u.shape[1]) @ u.T
        # Entry (a, d, b, c) of `second` multiplies E[a, b] F[c, d] for the directions E and F.
        hessian = second.reshape(q, q, q, q).transpose(0, 2, 3, 1).reshape(q * q, q * q)
        h = pull.reshape(q, p, q).transpose(0, 2, 1).reshape(q * q, p)
        log_rss = -spread / self.rss
        hessian = hessian - dof * (2.0 * h @ covariance @ h.T / self.rss + np.outer(log_rss, log_rss))
        if self.objective.reml:
            moved = np.matmul(covariance, self.information_loss).reshape(q * q, p, p)
            hessian -= np.einsum("aij,bji->ab", moved, moved)
        return first, hessian, log_rss

    @cached_property
    def information_loss(self) -> Array:
        """−∂(XᵀV⁻¹X)/∂D: (q, q, p, p)."""
        q, p = len(self.factor), len(self.objective.keep)
        flat = [f[:, :-1].reshape(q * p, f.shape[2]) for _, f in self._pieces]
        return np.sum([f @ f.T for f in flat], axis=0).reshape(q, p, q, p).transpose(0, 2, 1, 3)


@dataclass(frozen=True)
class Chart:
    """Coordinates θ around a point: D = AAᵀ with A = factor + Σ θₖ axesₖ.

    This is a Cholesky factor in the basis of D's eigenvectors, largest first. A vanishing variance
    then always falls on the last pivots, where it does not tie the other coordinates together.
    Each axis is about as long as the SD along it, which evens out the curvatures.
    """

    factor: Array  # (q, q)
    axes: Array  # (r, q, q)
    directions: Array  # (r, q²) ∂D/∂θ
    gradient: Array  # (r,)
    hessian: Array  # (r, r)


def chart(profile: Profile) -> Chart:
    """The deviance's derivatives in the coordinates centred on the profile's own point."""
    factor, axes = axes_at(profile.factor, profile.objective.groups)
    k, q = len(axes), len(factor)
    half = axes @ factor.T
    directions = (half + half.transpose(0, 2, 1)).reshape(k, q * q)
    first, second, _ = profile.derivatives
    bend = 2.0 * (first @ axes).reshape(k, q * q) @ axes.reshape(k, q * q).T
    return Chart(
        factor, axes, directions, directions @ first.ravel(), directions @ second @ directions.T + bend
    )


def n_covariances(groups: tuple[Array, ...]) -> int:
    """The number of free entries of D."""
    return sum(len(group) * (len(group) + 1) // 2 for group in groups)


def satterthwaite(profile: Profile, whiten: Array) -> Array:
    """The `spread` of a Freedom, for the coefficients that the (p, k) matrix `whiten` stands for.

    Given D, log σ̂² has variance 2/dof. D has twice the inverse Hessian of the profiled deviance,
    less the directions in which that is flat, and moves the covariance both directly and through σ̂².
    """
    local, unit = chart(profile), np.eye(whiten.shape[1])
    by_entry = whiten.T @ profile.information_loss @ whiten + profile.derivatives[2][:, :, None, None] * unit
    curvature, vectors = np.linalg.eigh(local.hessian)
    curved = curvature > 1e-8
    directions = (vectors[:, curved] / np.sqrt(curvature[curved])).T @ local.directions
    moved = np.tensordot(directions, by_entry.reshape(profile.factor.size, *unit.shape), axes=1)
    return np.concatenate([moved, unit[None] / np.sqrt(profile.objective.dof)])


def axes_at(start: Array, groups: tuple[Array, ...]) -> tuple[Array, Array]:
    """A Chart's `factor` and `axes`, for the D that `start` is a factor of."""
    q = len(start)
    factor = np.zeros((q, q))
    axes = np.zeros((n_covariances(groups), q, q))
    k = 0
    for group in groups:
        vectors, roots, _ = np.linalg.svd(start[group], full_matrices=False)
        factor[group[:, None], group] = vectors * roots
        for j, column in enumerate(group):
            for i in range(j, len(group)):
                axes[k, group, column] = vectors[:, i] * (roots[i] ** 2 + 0.1) ** 0.5
                k += 1
    return factor, axes
