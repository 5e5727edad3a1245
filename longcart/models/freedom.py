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
MANY_COMBINATIONS = 2000  # For more, a summary is quicker than a pass over the units.
# An estimate has no robust error if more than this share of its variance comes from units that stand alone.
UNSEEN_SHARE = 0.1
PLENTY = 30  # With this many degrees of freedom, more would hardly change a test.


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
        """Whether the variance of the estimate was kept, and not only its mean."""
        return True

    def has_residuals(self, x: Array) -> Array:
        """Tell which of (p, n) combinations a sandwich can see the variance of.

        It cannot where a combination rests on a single unit, whose residuals are then zero. The `mean` is the
        identity, less the projection on all such directions.
        """
        n_unseen = len(self.mean) - np.trace(self.mean)
        if n_unseen < 0.5:
            return np.ones(x.shape[1], dtype=bool)
        w = self.root.T @ x
        return self._mean_of(w) >= (1 - UNSEEN_SHARE) * (w * w).sum(axis=0)

    def of(self, x: Array) -> Array:
        """Give the degrees of freedom of (p, n) combinations: 2·mean²/variance of the estimated variance."""
        w = self.root.T @ x
        with np.errstate(invalid="ignore", divide="ignore"):
            w /= np.abs(w).max(axis=0, initial=0.0)  # The scale cancels, and its fourth power might overflow.
            df = self._mean_of(w) ** 2 / self.half_variance(w)
        if self.usual is not None:
            df[df >= min(self.usual / 2, PLENTY)] = self.usual
        return np.where(self.has_residuals(x), df, np.nan)

    def wishart(self, x: Array) -> float:
        """Give the degrees of freedom of the Wishart distribution that matches (p, r) combinations together.

        Once the combinations are scaled so that their estimated covariance has the mean I, the variances of
        a Wishart's entries add up to r(r + 1)/df.
        """
        r = x.shape[1]
        w, _ = np.linalg.qr(self.root.T @ x)
        w = w @ np.linalg.inv(np.linalg.cholesky(w.T @ self.mean @ w)).T
        return r * (r + 1) / (2 * self.half_total_variance(w))

    def _mean_of(self, w: Array) -> Array:
        """Give the mean of the estimated variance, for each of (k, n) combinations."""
        return (w * (self.mean @ w)).sum(axis=0)


@dataclass(frozen=True)
class Freedom(Sampling):
    """A distribution in which the estimated variance of w has the variance 2 Σ (wᵀ·spreadᵣ·w)²."""

    spread: Array  # (r, k, k)

    @classmethod
    def exact(cls, root: Array) -> "Freedom":
        """Make the distribution of a covariance that is taken as known, so that tests are z tests."""
        unit = np.eye(root.shape[1])
        return cls(root=root, mean=unit, usual=None, spread=np.zeros((1, *unit.shape)))

    @property
    def is_known(self) -> bool:
        return bool(len(self.spread))

    def half_variance(self, w: Array) -> Array:
        out = np.empty(w.shape[1])
        for part in blocks(len(out), self.spread[:, 0].size):
            forms = (w[:, part] * (self.spread @ w[:, part])).sum(axis=1)  # wᵀ·spreadᵣ·w, (r, n)
            out[part] = (forms**2).sum(axis=0)
        return out

    def half_total_variance(self, w: Array) -> float:
        return float(((w.T @ self.spread @ w) ** 2).sum())

    def summary(self) -> "Freedom":
        return self


class UnitGroup:
    """Independent units whose k columns are the same orthonormal part `within` (P, k) of all P.

    If the model is right, the adjusted scores of unit i have the covariance Hᵢ, and those of two units have
    −BᵢᵀBⱼ. Only sums of products of each stack's entries are ever needed. So once a stack is much longer than
    k², it is replaced by one of k² matrices with the same sums.
    """

    def __init__(self, within: Array) -> None:
        k = within.shape[1]
        self.within = within
        self.mean = np.zeros((k, k))  # ΣHᵢ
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
            self._own = [_shortened(self._own)]
            self._across = [_shortened(self._across)]

    def squares(self) -> Iterator[Array]:
        """Give the stacks that stand for the BᵢᵀBᵢ."""
        return map(_squared, self._across) if self._squares is None else iter(self._squares)

    def own(self) -> Iterator[Array]:
        """Give the stacks that stand for the Hᵢ."""
        return iter(self._own)

    def across(self) -> Iterator[Array]:
        """Give the stacks that stand for the Bᵢ."""
        return iter(self._across)

    def sums(self, u: Array) -> tuple[Array, Array]:
        """Give Σ (uᵀHᵢu)² − |Bᵢu|⁴ as (n,), and Σ Bᵢuuᵀ Bᵢᵀ as (n, k, k), for (k, n) combinations u."""
        k, n = u.shape

        def times(stack: Array) -> Array:
            """Give Mᵢu for each matrix of a stack: (n, units, k)."""
            return (u.T @ stack.reshape(-1, k).T).reshape(n, len(stack), k)

        def squared_forms(stack: Array) -> Array:
            """Give Σ (uᵀMᵢu)² over a stack: (n,)."""
            return (np.einsum("nik,kn->ni", times(stack), u) ** 2).sum(axis=1)

        own = np.zeros(n)
        outer = np.zeros((n, k, k))
        for stack in self._own:
            own += squared_forms(stack)
        for stack in self._across:
            moved = times(stack)
            outer += moved.transpose(0, 2, 1) @ moved
            if self._squares is None:  # These are still the units' own Bᵢ.
                own -= (np.einsum("nik,nik->ni", moved, moved) ** 2).sum(axis=1)
        if self._squares is not None:
            for stack in self._squares:
                own -= squared_forms(stack)
        return own, outer


def _squared(stack: Array) -> Array:
    return stack.transpose(0, 2, 1) @ stack


def _shortened(stacks: list[Array]) -> Array:
    """Make k² matrices with the same sums of products of entries as all of these have."""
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
        """Make the distribution for one node, whose coefficients have the (p, P) `root`."""
        turns = [group.within.T @ subspace for group in groups]
        mean = np.sum([turn.T @ group.mean @ turn for group, turn in zip(groups, turns, strict=True)], axis=0)
        return cls(root=root @ subspace, mean=mean, usual=usual, groups=groups, subspace=subspace)

    def half_variance(self, w: Array) -> Array:
        if w.shape[1] > MANY_COMBINATIONS and len(w) <= WIDEST_SUMMARY:
            return self.summary().half_variance(w)
        # Group g has the columns E_g and the sum M_g = Σ Bᵢwwᵀ Bᵢᵀ. The squared norm of Σ E_g M_g E_gᵀ is the
        # trace of the square of the matrix whose block (g, h) is M_g E_gᵀE_h.
        within = np.hstack([group.within for group in self.groups])
        edges = np.cumsum([group.within.shape[1] for group in self.groups])[:-1]
        overlaps = np.split(within.T @ within, edges)
        out = np.empty(w.shape[1])
        for part in blocks(len(out), within.shape[1] ** 2 // 8):
            own_sums, block_rows = [], []
            for group, overlap in zip(self.groups, overlaps, strict=True):
                own, outer = group.sums(self._within(group, w[:, part]))
                own_sums.append(own)
                block_rows.append(outer @ overlap)
            product = np.concatenate(block_rows, axis=1)
            out[part] = sum(own_sums) + np.einsum("nij,nji->n", product, product)
        return out

    def half_total_variance(self, w: Array) -> float:
        # With Cᵢⱼ for the covariance of the scores of units i and j, the estimated covariance of combinations
        # a and b has the variance Σᵢⱼ (Cᵢⱼ[a, a] Cᵢⱼ[b, b] + Cᵢⱼ[a, b] Cᵢⱼ[b, a]).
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
        """The Freedom whose `spread` is a root of the covariance of the estimate's entries."""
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
        packed = (fourth + fourth.swapaxes(2, 3))[rows, cols][:, rows, cols] / 2
        values, vectors = np.linalg.eigh(packed)
        kept = values >= 1e-12 * values[-1]
        kept[-1] = True  # An empty spread would mean that it is not known.
        spread = unpack(vectors[:, kept] * np.sqrt(values[kept].clip(0))).transpose(2, 0, 1)
        return Freedom(self.root, self.mean, self.usual, spread)

    def _within(self, group: UnitGroup, w: Array) -> Array:
        """Express the node's whitened combinations in one group's columns."""
        return group.within.T @ self.subspace @ w

    def _own_terms(self, w: Array) -> Iterator[tuple[int, Array]]:
        """Yield signed stacks: plus the wᵀHᵢw, and minus the wᵀBᵢᵀBᵢw that the sum over all pairs
        includes."""
        for group in self.groups:
            turn = self._within(group, w)
            for stack in group.own():
                yield 1, turn.T @ stack @ turn
            for stack in group.squares():
                yield -1, turn.T @ stack @ turn

    def _pair_terms(self, w: Array) -> Iterator[Array]:
        """Yield, for each row p of the Bᵢw, the stack over rows q of Σᵢ (Bᵢw)[q]ᵀ (Bᵢw)[p]: (P, r, r)."""
        pieces = []
        for group in self.groups:
            turn = self._within(group, w)
            pieces += [group.within @ (stack @ turn) for stack in group.across()]
        moved = np.concatenate(pieces)  # The Bᵢw, in all P coefficients.
        n_units, n_rows, r = moved.shape
        for p in range(n_rows):
            row = moved[:, p].copy()  # Contiguous, for a faster product.
            yield (moved.reshape(n_units, -1).T @ row).reshape(n_rows, r, r)
