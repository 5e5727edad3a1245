"""The profiled ML or REML deviance for any random effects, with its exact derivatives in D."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from longcart._common.arrays import Array, blocks
from longcart._common.linalg import residual_weights, sweep, unpack
from longcart.models.gaussian.products import Products, cross, summed_gram


@dataclass(frozen=True)
class Objective:
    """One set of subjects, and what it can estimate."""

    products: Products
    keep: Array  # (p,) columns of X
    groups: tuple[Array, ...]  # Random effects in one group are correlated.
    reml: bool

    @cached_property
    def within(self) -> Array:
        """The part of WᵀV⁻¹W that does not depend on D: (m, m)."""
        return unpack(self.products.within.sum(axis=1))

    @cached_property
    def dof(self) -> int:
        """The divisor of the residual sum of squares in the estimate of σ²."""
        n_obs = int(self.products.n_obs.sum())
        return n_obs - int(self.keep.sum()) if self.reml else n_obs

    @cached_property
    def parts(self) -> list[Products]:
        """The products in blocks of subjects."""
        q, m, n = self.products.c.shape
        return [self.products.take(part) for part in blocks(n, 2 * q * (q + m))]


class Derivatives(NamedTuple):
    """Derivatives in the entries of D, to be contracted with symmetric directions."""

    gradient: Array  # (q, q) of the deviance
    hessian: Array  # (q², q²) of the deviance
    log_rss_gradient: Array  # (q, q)


class Profile:
    """The deviance at D = factor factorᵀ, with β and σ² at their best.

    It is dof·log(RSS/dof) + Σ log|Vᵢ|, and for REML also log|XᵀV⁻¹X|.
    """

    def __init__(self, objective: Objective, factor: Array) -> None:
        self.objective = objective
        self.factor = factor
        self.gls = objective.within.copy()  # WᵀV⁻¹W
        self._pieces = []  # Gᵢ = ZᵢᵀVᵢ⁻¹Zᵢ and Fᵢ = ZᵢᵀVᵢ⁻¹Wᵢ, in blocks of subjects.
        logdet = 0.0
        for part in objective.parts:
            r, c, by_subject = part.whiten(factor)
            self.gls += summed_gram(c)
            logdet += by_subject.sum()
            self._pieces.append((cross(r, r), cross(r, c)))
        self.swept = sweep(self.gls.copy(), objective.keep)
        self.rss = float(self.swept[-1, -1])
        if objective.reml:
            kept = np.flatnonzero(objective.keep)
            logdet += np.linalg.slogdet(self.gls[np.ix_(kept, kept)])[1]
        dof = objective.dof
        self.deviance = float(dof * np.log(self.rss / dof) + logdet) if self.rss > 0 else np.inf

    @cached_property
    def derivatives(self) -> Derivatives:
        """The exact derivatives in D.

        Write uᵢ = ZᵢᵀVᵢ⁻¹rᵢ for the residuals r, Kᵢ = ZᵢᵀVᵢ⁻¹Xᵢ and C = (XᵀV⁻¹X)⁻¹. Let Pᵢ = (dof/RSS) uᵢuᵢᵀ,
        to which REML adds KᵢCKᵢᵀ. The gradient is Σ (Gᵢ − Pᵢ), and in the directions A and B the Hessian is

            Σ tr((2Pᵢ − Gᵢ) A Gᵢ B) − dof (2 h(A)ᵀ C h(B) / RSS + ℓ(A) ℓ(B)),

        where h(A) = Σ KᵢᵀAuᵢ, and ℓ(A) = −Σ uᵢᵀAuᵢ / RSS is the slope of log RSS. REML also takes away
        tr(C L(A) C L(B)), where L is the `information_loss`.
        """
        q = len(self.factor)
        p = len(self.objective.keep)
        dof = self.objective.dof
        weights = residual_weights(self.swept)
        covariance = -self.swept[:-1, :-1]  # C

        gradient = np.zeros((q, q))
        sum_uu = np.zeros((q, q))
        sum_ku = np.zeros((q * p, q))
        traces = np.zeros((q * q, q * q))
        for g, f in self._pieces:
            u = np.matmul(weights, f)
            k = f[:, :-1]
            uu = u[:, None] * u
            explained = uu * (dof / self.rss)  # Pᵢ
            if self.objective.reml:
                explained += np.einsum("ikn,jkn->ijn", k, np.matmul(covariance, k))
            excess = g - explained
            gradient += excess.sum(axis=2)
            sum_uu += uu.sum(axis=2)
            sum_ku += k.reshape(q * p, u.shape[1]) @ u.T
            traces += (explained - excess).reshape(q * q, -1) @ g.reshape(q * q, -1).T

        # Entry (a, d, b, c) of `traces` multiplies A[a, b] B[c, d].
        hessian = traces.reshape(q, q, q, q).transpose(0, 2, 3, 1).reshape(q * q, q * q)
        h = sum_ku.reshape(q, p, q).transpose(0, 2, 1).reshape(q * q, p)
        log_rss = -sum_uu / self.rss
        hessian = hessian - dof * (2.0 * h @ covariance @ h.T / self.rss + np.outer(log_rss, log_rss))
        if self.objective.reml:
            moved = np.matmul(covariance, self.information_loss).reshape(q * q, p, p)
            hessian -= np.einsum("aij,bji->ab", moved, moved)
        return Derivatives(gradient, hessian, log_rss)

    @cached_property
    def information_loss(self) -> Array:
        """L = −∂(XᵀV⁻¹X)/∂D, which in the direction A is Σ KᵢᵀAKᵢ: (q, q, p, p)."""
        q = len(self.factor)
        p = len(self.objective.keep)
        flat = [f[:, :-1].reshape(q * p, f.shape[2]) for _, f in self._pieces]
        return np.sum([k @ k.T for k in flat], axis=0).reshape(q, p, q, p).transpose(0, 2, 1, 3)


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
    """Give the deviance's derivatives in the coordinates that are centred on the profile's own point.

    By the chain rule, with ∂D/∂θₖ = axesₖ Aᵀ + A axesₖᵀ and ∂²D/∂θₖ∂θₗ = axesₖ axesₗᵀ + axesₗ axesₖᵀ.
    """
    factor, axes = axes_at(profile.factor, profile.objective.groups)
    flat_shape = (len(axes), factor.size)
    half = axes @ factor.T
    directions = (half + half.transpose(0, 2, 1)).reshape(flat_shape)
    in_d = profile.derivatives
    bend = 2.0 * (in_d.gradient @ axes).reshape(flat_shape) @ axes.reshape(flat_shape).T
    return Chart(
        factor=factor,
        axes=axes,
        directions=directions,
        gradient=directions @ in_d.gradient.ravel(),
        hessian=directions @ in_d.hessian @ directions.T + bend,
    )


def n_covariances(groups: tuple[Array, ...]) -> int:
    """Count the free entries of D."""
    return sum(len(group) * (len(group) + 1) // 2 for group in groups)


def satterthwaite(profile: Profile, whiten: Array) -> Array:
    """Give the `spread` of a Freedom, for the coefficients that the (p, k) matrix `whiten` stands for.

    Given D, log σ̂² has variance 2/dof. D has twice the inverse Hessian of the profiled deviance,
    less the directions in which that is flat, and moves the covariance both directly and through σ̂².
    """
    local = chart(profile)
    unit = np.eye(whiten.shape[1])
    directly = whiten.T @ profile.information_loss @ whiten
    through_variance = profile.derivatives.log_rss_gradient[:, :, None, None] * unit
    by_entry = directly + through_variance  # The slope of the whitened covariance in each entry of D.
    curvature, vectors = np.linalg.eigh(local.hessian)
    curved = curvature > 1e-8
    directions = (vectors[:, curved] / np.sqrt(curvature[curved])).T @ local.directions
    moved = np.tensordot(directions, by_entry.reshape(profile.factor.size, *unit.shape), axes=1)
    return np.concatenate([moved, unit[None] / np.sqrt(profile.objective.dof)])


def axes_at(start: Array, groups: tuple[Array, ...]) -> tuple[Array, Array]:
    """Give a Chart's `factor` and `axes`, for the D that `start` is a factor of.

    Within a group, axis (i, j) adds eigenvector i to column j of the factor, for each i ≥ j.
    """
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
