"""The ML or REML deviance of some leaves, with the coefficients at their best, and its exact derivatives.

Each leaf has its own covariance, and they may share coefficients. A single model is one leaf. In the terms of
`whitened.py`, with A = u uᵀ for ML and u uᵀ + F Fᵀ for REML, and with sums over subjects,

    gradient[a]   = tr Vₐ (P − A)
    Hessian[a, b] = tr Vₐ_b (P − A) + tr Vₐ P V_b (2A − P) − 2 hₐᵀh_b − tr Mₐ M_b,

where hₐ = Σ Fᵀ Vₐ u and Mₐ = Σ Fᵀ Vₐ F. The last term belongs to REML alone.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from longcart._common.arrays import Array
from longcart._common.linalg import block_diagonal
from longcart.models.layout import Layout
from longcart.models.structured.parameters import CovariancePoint
from longcart.models.structured.patterns import Stack
from longcart.models.structured.whitened import Whitened


@dataclass(frozen=True)
class FitProblem:
    """The subjects of each leaf, and the coefficients that they can estimate."""

    leaves: list[list[Stack]]
    layout: Layout
    keep: Array  # (P,)
    reml: bool = False

    @cached_property
    def dof(self) -> int:
        """The number of independent errors that the likelihood is of."""
        n_obs = sum(stack.n_obs for stacks in self.leaves for stack in stacks)
        return n_obs - int(self.keep.sum()) if self.reml else n_obs


@dataclass(frozen=True)
class LocalShape:
    """In the coordinates of all the leaves, one leaf after another."""

    gradient: Array
    hessian: Array
    expected: Array  # What the Hessian of the ML deviance is on average.
    bend: Array  # The part of the Hessian that comes from the curvature of the coordinates.


class Deviance:
    """log|V| + rᵀV⁻¹r, and log|XᵀV⁻¹X| for REML. Raises LinAlgError where V is no covariance matrix."""

    def __init__(self, problem: FitProblem, parameters: list[CovariancePoint]) -> None:
        self.problem, self.parameters = problem, parameters
        self.leaves = [
            [Whitened(stack, own) for stack in stacks]
            for stacks, own in zip(problem.leaves, parameters, strict=True)
        ]
        self.gls = problem.layout.summed(
            [np.sum([part.gls for part in leaf], axis=0) for leaf in self.leaves]
        )

        kept = np.flatnonzero(problem.keep)
        root = np.linalg.cholesky(self.gls[kept[:, None], kept])
        self.whiten = np.zeros((len(problem.keep), len(kept)))  # A root of the coefficients' covariance.
        self.whiten[kept] = np.linalg.inv(root).T
        self.residual = np.append(-self.whiten @ (self.whiten.T @ self.gls[:-1, -1]), 1.0)  # (−β, 1)
        self.rss = sum(
            float(((part.white @ self.residual[places]) ** 2).sum())
            for leaf, places in zip(self.leaves, problem.layout.places, strict=True)
            for part in leaf
        )
        self.value = self.rss + sum(part.logdet for leaf in self.leaves for part in leaf)
        if problem.reml:
            self.value += 2 * float(np.log(np.diag(root)).sum())

    def after(self, step: Array) -> list[CovariancePoint]:
        """Give each leaf's covariance after a step in all the coordinates."""
        steps = np.split(step, self.edges)
        return [own.moved(part) for own, part in zip(self.parameters, steps, strict=True)]

    def by_reml(self) -> "Deviance":
        return Deviance(replace(self.problem, reml=True), self.parameters)

    @cached_property
    def edges(self) -> Array:
        """Where each leaf's coordinates end and the next one's begin."""
        return np.cumsum([own.n_coordinates for own in self.parameters])[:-1]

    @cached_property
    def subspaces(self) -> list[Array]:
        """For each leaf, an orthonormal (K, k) basis of the whitened coefficients that bear on it."""
        if len(self.leaves) == 1:
            return [np.eye(self.whiten.shape[1])]
        own = [places[:-1] for places in self.problem.layout.places]
        return [np.linalg.qr(self.whiten[places[self.problem.keep[places]]].T)[0] for places in own]

    def columns(self, leaf: int) -> Array:
        """Give the (c, k + 1) combinations of a leaf's columns that are X C and, last, the residuals."""
        places = self.problem.layout.places[leaf]
        out = np.zeros((len(places), self.subspaces[leaf].shape[1] + 1))
        out[:-1, :-1] = self.whiten[places[:-1]] @ self.subspaces[leaf]
        out[:, -1] = self.residual[places]
        return out

    @cached_property
    def weighted(self) -> list[list[Array]]:
        """[F, u] of each stack of each leaf."""
        columns = map(self.columns, range(len(self.leaves)))
        return [[part.weighted(own) for part in leaf] for leaf, own in zip(self.leaves, columns, strict=True)]

    @cached_property
    def information_loss(self) -> list[Array]:
        """Each leaf's Mₐ = −∂(XᵀV⁻¹X)/∂θₐ, whitened and in its own subspace: (r, k, k)."""
        return [
            np.sum([part.forms(f[..., :-1], f[..., :-1]) for part, f in zip(leaf, weighted, strict=True)], 0)
            for leaf, weighted in zip(self.leaves, self.weighted, strict=True)
        ]

    def loss_within(self, basis: Array) -> Array:
        """Give the Mₐ of all the leaves' coordinates, in some (K, k) part of the whitened coefficients."""
        turns = [subspace.T @ basis for subspace in self.subspaces]
        return np.concatenate(
            [turn.T @ loss @ turn for turn, loss in zip(turns, self.information_loss, strict=True)]
        )

    def loss_products(self) -> Array:
        """Give tr Mₐ M_b."""
        rows = [
            loss.reshape(len(loss), -1) @ self.loss_within(subspace).reshape(-1, loss[0].size).T
            for loss, subspace in zip(self.information_loss, self.subspaces, strict=True)
        ]
        return np.concatenate(rows)

    @cached_property
    def derivatives(self) -> LocalShape:
        gradients, curvatures, expected, bends, pulls = zip(
            *map(self._of_leaf, range(len(self.leaves))), strict=True
        )
        pull, bend = np.concatenate(pulls), block_diagonal(*bends)
        hessian = bend + block_diagonal(*curvatures) - 2 * pull @ pull.T
        if self.problem.reml:
            hessian -= self.loss_products()
        return LocalShape(
            gradient=np.concatenate(gradients),
            hessian=(hessian + hessian.T) / 2,
            expected=block_diagonal(*expected),
            bend=bend,
        )

    def _of_leaf(self, k: int) -> tuple[Array, Array, Array, Array, Array]:
        """A leaf's gradient, tr Vₐ P V_b (2A − P), tr Vₐ P V_b P, tr Vₐ_b (P − A), and its hₐ."""
        r = self.parameters[k].n_coordinates
        gradient, pull = np.zeros(r), np.zeros((r, self.subspaces[k].shape[1]))
        curvature, expected, bend = np.zeros((3, r, r))
        for part, weighted in zip(self.leaves[k], self.weighted[k], strict=True):
            f, u = weighted[..., :-1], weighted[..., -1:]
            spread = part.outer(weighted if self.problem.reml else u)
            precision = part.precision * part.stack.counts[:, None, None]
            first, second = part.slopes(precision - spread)
            on_average = part.traces(precision)
            gradient += first
            bend += second
            expected += on_average
            curvature += 2 * part.traces(spread) - on_average
            pull += part.forms(f, u)[:, :, 0]
        return gradient, curvature, expected, bend, pull @ self.subspaces[k].T
