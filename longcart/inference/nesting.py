"""Whether one model is a special case of another."""

from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError
from longcart.fitted.data import FitData
from longcart.fitted.tree import FittedTree
from longcart.models.base import Likelihood
from longcart.tree.node import Node


@dataclass(frozen=True)
class Candidate:
    """A tree, or one node's model as a tree with a single leaf."""

    record: FittedTree
    top: Node

    @property
    def leaves(self) -> list[int]:
        return [leaf.id for leaf in self.top.leaves()]

    @property
    def likelihood(self) -> Likelihood:
        source = self.record.source
        return source.whole(self.leaves) if self.top.children else source.likelihood(self.top.id)

    def splits(self) -> set[tuple[object, ...]]:
        """Each split by its variable's name and levels, which another tree may number differently."""
        found = set[tuple[object, ...]]()
        for node in self.top.walk():
            if split := node.split:
                variable = self.record.variables[split.variable]
                values = split.left if split.cutoff is None else [split.cutoff]
                found.add((node.id, variable.name, *map(variable.label, values), split.missing_left))
        return found


def order_nested(a: Candidate, b: Candidate) -> tuple[Candidate, Candidate]:
    """The two, smaller first, or an error that says why they cannot be compared."""
    if a.record.parts or b.record.parts:
        raise LongCARTError(
            "A tree of several responses is compared only with its root. Use anova(nsim=999)."
        )
    small, large = sorted((b, a), key=lambda model: (model.likelihood.n_params, len(model.leaves)))
    sizes = [(model.likelihood.n_obs, model.likelihood.n_subjects) for model in (a, b)]
    labels = [model.record.design.response_label for model in (a, b)]
    if sizes[0] == sizes[1] and labels[0] != labels[1] and _responses(a) != _responses(b):
        raise LongCARTError(
            f"The two models were fitted to different rows or responses, {labels[0]} and {labels[1]}, so "
            "their likelihoods cannot be compared. Choose between the two by their plot_diagnostics()."
        )
    if sizes[0] != sizes[1] or _responses(a) != _responses(b):
        raise LongCARTError(
            f"The two models were fitted to different rows or responses ({sizes[0][0]:,} and "
            f"{sizes[1][0]:,} rows of {sizes[0][1]:,} and {sizes[1][1]:,} subjects). Fit both to the same "
            "complete rows."
        )
    spanned = _spans(small, large)
    nested = _named_within(small, large) if spanned is None else spanned
    inner, outer = small.record, large.record
    nested &= outer.family.contains(inner.family)
    nested &= inner.settings.reading.weights == outer.settings.reading.weights
    nested &= inner.design.grouping.site in (None, outer.design.grouping.site)
    nested &= len(small.leaves) == 1 or not set(inner.design.terms) & set(outer.design.shared_terms)
    if not nested or large.likelihood.loglik < small.likelihood.loglik - 1e-4:
        raise LongCARTError(
            "Neither model is a special case of the other, so a likelihood ratio test does not apply. "
            "Compare their aic, with both fitted by ML and not with reml=True."
        )
    return small, large


def _responses(model: Candidate) -> str:
    source = model.record.source
    if model.top.id == 1:
        return source.fingerprint
    return (
        source.digest(model.top.id) if isinstance(source, FitData) else f"{source.fingerprint} {model.top.id}"
    )


def _named_within(small: Candidate, large: Candidate) -> bool:
    """Judge by the names of the terms and the splits."""
    a, b = small.record.design, large.record.design
    return (
        small.splits() <= large.splits()
        and set(a.terms + a.shared_terms) <= set(b.terms + b.shared_terms)
        and set(a.offsets) == set(b.offsets)
        and all(any(set(inner) <= set(outer) for outer in b.random_groups) for inner in a.random_groups)
    )


def _spans(small: Candidate, large: Candidate) -> bool | None:
    """Judge by the columns themselves. None if the rows are not at hand, or not in the same order."""
    a, b = small.record.source, large.record.source
    if not isinstance(a, FitData) or not isinstance(b, FitData):
        return None
    rows_a, rows_b = a.rows_of(small.top.id), b.rows_of(large.top.id)
    if not np.array_equal(a.rows.y[rows_a], b.rows.y[rows_b]):
        return None
    pairs = a.rows.subject[rows_a] * len(b.rows.labels) + b.rows.subject[rows_b]
    if len(np.unique(pairs)) != small.likelihood.n_subjects:
        return False
    coarse = a.membership(small.leaves)[a.rows.subject[rows_a]]
    fine = b.membership(large.leaves)[b.rows.subject[rows_b]]
    for leaf in large.leaves:
        here_a, here_b = rows_a[fine == leaf], rows_b[fine == leaf]
        ma, mb = a.rows.matrices, b.rows.matrices
        shift = (
            np.broadcast_to(ma.offset, a.rows.y.shape)[here_a]
            - np.broadcast_to(mb.offset, b.rows.y.shape)[here_b]
        )
        if np.ptp(coarse[fine == leaf]) or not _within(np.vstack([ma.x[:, here_a], shift]), mb.x[:, here_b]):
            return False
        for inner in _groups(a):
            if not any(_within(ma.z[inner][:, here_a], mb.z[outer][:, here_b]) for outer in _groups(b)):
                return False
    return True


def _groups(data: FitData) -> list[Array]:
    sizes = [len(group) for group in data.rows.design.random_groups]
    return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])


def _within(inner: Array, outer: Array) -> bool:
    """Whether each row of `inner` is a combination of the rows of `outer`."""
    inner, outer = (rows.T / np.maximum(np.linalg.norm(rows, axis=1), 1e-300) for rows in (inner, outer))
    return bool(
        np.linalg.norm(inner - outer @ np.linalg.lstsq(outer, inner, rcond=1e-13)[0], axis=0).max() < 1e-7
    )
