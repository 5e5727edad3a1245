"""How an estimated covariance matrix varies from sample to sample, from which degrees of freedom follow.

Everything is in whitened coefficients: a combination l of the user's stands for w = rootᵀl. Satterthwaite's
degrees of freedom match a χ² to the mean and the variance of w's estimated variance.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from longcart._common.arrays import Array, blocks
from longcart._common.linalg import triangle, unpack

# A Freedom of k coefficients can hold k⁴/2 numbers, so a wider one is never worked out.
WIDEST_SUMMARY = 40
MANY_COMBINATIONS = 2000
# An estimate has no robust error if more than this share of its variance comes from units that stand alone.
UNSEEN_SHARE = 0.1
PLENTY = 30  # Degrees of freedom


@dataclass(frozen=True)
class Sampling(ABC):
    """The sampling distribution of an estimated covariance matrix."""

    root: Array  # (p, k)
    mean: Array  # (k, k) the estimated variance of w has the mean wᵀ·mean·w
    usual: float | None  # Degrees of freedom that are given by convention, unless they are far too many.

    @abstractmethod
    def half_variance(self, w: Array) -> Array:
        """Give half the variance of the estimated variance, for each of (k, n) combinations."""

    @abstractmethod
    def half_total_variance(self, w: Array) -> float:
        """Give half the summed variances of all the estimated covariances among (k, r) combinations."""

    @abstractmethod
    def summary(self) -> "Freedom":
        """Give the distribution in a form that holds nothing about any one subject or site."""

    @property
    def is_known(self) -> bool:
        """False if only the mean was kept."""
        return True

    def has_residuals(self, x: Array) -> Array:
        """Tell which of (p, n) combinations a sandwich can see the variance of.

        It cannot where a combination rests on a single unit, whose residuals are then zero.
        """
        if np.trace(self.mean) > len(self.mean) - 0.5:
            return np.ones(x.shape[1], dtype=bool)
        w = self.root.T @ x
        return (w * (self.mean @ w)).sum(axis=0) >= (1 - UNSEEN_SHARE) * (w * w).sum(axis=0)

    def of(self, x: Array) -> Array:
        """Give the degrees of freedom of (p, n) combinations."""
        w = self.root.T @ x
        with np.errstate(invalid="ignore", divide="ignore"):
            w /= np.abs(w).max(axis=0, initial=0.0)
            df = (w * (self.mean @ w)).sum(axis=0) ** 2 / self.half_variance(w)
        if self.usual is not None:
            df[df >= min(self.usual / 2, PLENTY)] = self.usual
        return np.where(self.has_residuals(x), df, np.nan)

    def wishart(self, x: Array) -> float:
        """Give the degrees of freedom of the Wishart distribution that matches r combinations together."""
        w, r = np.linalg.qr(self.root.T @ x)[0], x.shape[1]
        w = w @ np.linalg.inv(np.linalg.cholesky(w.T @ self.mean @ w)).T
        return r * (r + 1) / (2 * self.half_total_variance(w))


@dataclass(frozen=True)
class Freedom(Sampling):
    """A distribution in which the estimated variance of w has the variance 2 Σ (wᵀ·spreadᵣ·w)²."""

    spread: Array  # (r, k, k)

    @classmethod
    def exact(cls, root: Array) -> "Freedom":
        """Make that of a covariance which is taken as known, so that tests are z tests."""
        unit = np.eye(root.shape[1])
        return cls(root=root, mean=unit, usual=None, spread=np.zeros((1, *unit.shape)))

    @property
    def is_known(self) -> bool:
        return bool(len(self.spread))

    def half_variance(self, w: Array) -> Array:
        out = np.empty(w.shape[1])
        for part in blocks(len(out), self.spread[:, 0].size):
            out[part] = ((w[:, part] * (self.spread @ w[:, part])).sum(axis=1) ** 2).sum(axis=0)
        return out

    def half_total_variance(self, w: Array) -> float:
        return float(((w.T @ self.spread @ w) ** 2).sum())

    def summary(self) -> "Freedom":
        return self


class UnitGroup:
    """Independent units whose k columns are the same orthonormal part `within` (P, k) of all P.

    If the model is right, the adjusted scores of unit i have the covariance Hᵢ, and those of two units have
    −BᵢᵀBⱼ. Only sums of products of each stack's entries are ever needed. So once a stack is longer than k²,
    it is replaced by a shorter one with the same sums.
    """

    def __init__(self, within: Array) -> None:
        k = within.shape[1]
        self.within, self.mean = within, np.zeros((k, k))
        self._own: list[Array] = []  # The Hᵢ, in pieces of (units, k, k).
        self._across: list[Array] = []  # The Bᵢ.
        self._squares: list[Array] | None = None  # The BᵢᵀBᵢ, once they no longer follow from the Bᵢ.

    def add(self, own: Array, across: Array) -> None:
        """Take in the H and the B of some more units."""
        self.mean += own.sum(axis=0)
        self._own.append(own)
        self._across.append(across)
        if self._squares is not None:
            self._squares.append(_squared(across))
        if sum(map(len, self._own)) > 4 * len(self.mean) ** 2:
            self._squares = [_shortened(list(self.squares()))]
            self._own, self._across = [_shortened(self._own)], [_shortened(self._across)]

    def squares(self) -> Iterator[Array]:
        return map(_squared, self._across) if self._squares is None else iter(self._squares)

    def own(self) -> Iterator[Array]:
        return iter(self._own)

    def across(self) -> Iterator[Array]:
        return iter(self._across)

    def sums(self, u: Array) -> tuple[Array, Array]:
        """For (k, n) combinations: Σ (uᵀHᵢu)² − |Bᵢu|⁴, and the (n, k, k) sums Σ Bᵢuuᵀ Bᵢᵀ."""
        k, n = u.shape

        def times(stack: Array) -> Array:
            return (u.T @ stack.reshape(-1, k).T).reshape(n, len(stack), k)

        def squared_forms(stack: Array) -> Array:
            return (np.einsum("nik,kn->ni", times(stack), u) ** 2).sum(axis=1)

        own, outer = np.zeros(n), np.zeros((n, k, k))
        for stack in self._own:
            own += squared_forms(stack)
        for stack in self._squares or ():
            own -= squared_forms(stack)
        for stack in self._across:
            moved = times(stack)
            outer += moved.transpose(0, 2, 1) @ moved
            if self._squares is None:
                own -= (np.einsum("nik,nik->ni", moved, moved) ** 2).sum(axis=1)
        return own, outer


def _squared(stack: Array) -> Array:
    return stack.transpose(0, 2, 1) @ stack


def _shortened(stacks: list[Array]) -> Array:
    """At most k² matrices, with the same sums of products of entries as all of these have."""
    k = stacks[0].shape[1]
    flat = np.concatenate(stacks).reshape(-1, k * k)
    values, vectors = np.linalg.eigh(flat.T @ flat)
    return np.ascontiguousarray((vectors * np.sqrt(values.clip(0))).T).reshape(-1, k, k)


@dataclass(frozen=True)
class UnitFreedom(Sampling):
    """The distribution of a sandwich estimate, from its units, as in Bell and McCaffrey's correction.

    The estimated variance of w has the variance 2 Σᵢ (wᵀHᵢw)² + 2 Σᵢ≠ⱼ (wᵀBᵢᵀBⱼw)². The sum over all pairs is
    the squared norm of Σᵢ BᵢwwᵀBᵢᵀ, so it takes one pass over the units.
    """

    groups: list[UnitGroup]
    subspace: Array  # (P, k) the part of all the whitened coefficients that one node's span

    @classmethod
    def among(
        cls, groups: list[UnitGroup], root: Array, subspace: Array, usual: float | None = None
    ) -> "UnitFreedom":
        """Make that of one node, whose coefficients have the (p, P) `root`."""
        turns = [group.within.T @ subspace for group in groups]
        mean = np.sum([turn.T @ group.mean @ turn for group, turn in zip(groups, turns, strict=True)], axis=0)
        return cls(root=root @ subspace, mean=mean, usual=usual, groups=groups, subspace=subspace)

    def half_variance(self, w: Array) -> Array:
        if w.shape[1] > MANY_COMBINATIONS and len(w) <= WIDEST_SUMMARY:
            return self.summary().half_variance(w)
        within = np.hstack([group.within for group in self.groups])
        edges = np.cumsum([group.within.shape[1] for group in self.groups])[:-1]
        overlaps, out = np.split(within.T @ within, edges), np.empty(w.shape[1])
        for part in blocks(len(out), within.shape[1] ** 2 // 8):
            sums = [group.sums(group.within.T @ self.subspace @ w[:, part]) for group in self.groups]
            product = np.concatenate(
                [outer @ rows for (_, outer), rows in zip(sums, overlaps, strict=True)], 1
            )
            out[part] = sum(own for own, _ in sums) + np.einsum("nij,nji->n", product, product)
        return out

    def half_total_variance(self, w: Array) -> float:
        total = 0.0
        for sign, stack in self._own_terms(w):
            total += sign * ((np.einsum("nii->n", stack) ** 2).sum() + (stack**2).sum())
        for stack in self._pair_terms(w):
            total += (stack**2).sum() + np.einsum("nij,nji->", stack, stack)
        return float(total / 2)

    def summary(self) -> Freedom:
        return self._summary

    @cached_property
    def _summary(self) -> Freedom:
        k = len(self.mean)
        if k > WIDEST_SUMMARY:
            return Freedom(self.root, self.mean, self.usual, spread=np.empty((0, k, k)))
        own, pairs = np.zeros((2, k * k, k * k))
        for sign, stack in self._own_terms(np.eye(k)):
            flat = stack.reshape(len(stack), -1)
            own += sign * (flat.T @ flat)
        for stack in self._pair_terms(np.eye(k)):
            flat = stack.reshape(len(stack), -1)
            pairs += flat.T @ flat
        # Entry (a, b, c, d) is half the covariance of the estimates' entries (a, b) and (c, d).
        fourth = own.reshape(k, k, k, k).transpose(0, 2, 1, 3) + pairs.reshape(k, k, k, k)
        rows, cols, _ = triangle(k)
        values, vectors = np.linalg.eigh((fourth + fourth.swapaxes(2, 3))[rows, cols][:, rows, cols] / 2)
        kept = values >= min(1e-12 * values[-1], values[-1])
        spread = unpack(vectors[:, kept] * np.sqrt(values[kept].clip(0))).transpose(2, 0, 1)
        return Freedom(self.root, self.mean, self.usual, spread)

    def _own_terms(self, w: Array) -> Iterator[tuple[int, Array]]:
        """Stacks of wᵀHᵢw, and with a minus those of wᵀBᵢᵀBᵢw, which the sum over all pairs includes."""
        for group in self.groups:
            turn = group.within.T @ self.subspace @ w
            yield from ((1, turn.T @ stack @ turn) for stack in group.own())
            yield from ((-1, turn.T @ stack @ turn) for stack in group.squares())

    def _pair_terms(self, w: Array) -> Iterator[Array]:
        """For each row p of the Bᵢw, the stack over rows q of Σᵢ (Bᵢw)[p]ᵀ (Bᵢw)[q]."""
        moved = np.concatenate(
            [
                group.within @ (stack @ (group.within.T @ self.subspace @ w))
                for group in self.groups
                for stack in group.across()
            ]
        )
        n_units, total, r = moved.shape
        for p in range(total):
            yield (moved.reshape(n_units, -1).T @ moved[:, p].copy()).reshape(total, r, r)
