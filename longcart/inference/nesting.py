"""Whether one model is a special case of another."""

from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError, warn
from longcart.data.dataset import Rows
from longcart.fitted import review
from longcart.fitted.data import FitData
from longcart.fitted.tree import FittedTree
from longcart.formula.design import Design
from longcart.models.base import Likelihood
from longcart.tree.node import Node

OTHER_POINTS = (
    "The two models were fitted with different n_points, so their likelihoods also differ by the error of "
    "the quadrature, which can be far larger than the effect. Fit both with the same n_points, or leave it "
    "out of both. A tree always has the default."
)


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
        """Give each split by its variable's name and levels, which another tree may number differently."""
        found: set[tuple[object, ...]] = set()
        for node in self.top.walk():
            split = node.split
            if split is not None:
                variable = self.record.variables[split.variable]
                values = split.left if split.cutoff is None else [split.cutoff]
                found.add((node.id, variable.name, *map(variable.label, values), split.missing_left))
        return found


def order_nested(a: Candidate, b: Candidate) -> tuple[Candidate, Candidate]:
    """Give two nested models with the smaller first, or raise an error that says why they are not."""
    if a.record.parts or b.record.parts:
        raise LongCARTError(
            "A tree of several responses is compared only with its root. Use anova(nsim=999)."
        )
    if any(model.record.joint and model.top.id != 1 for model in (a, b)):
        raise LongCARTError(
            "A subgroup's model is fitted together with the other subgroups, through the shared terms or the "
            "sites, so it has no likelihood of its own to compare. Fit both models to that subgroup's rows "
            "with lmm() or glmm()."
        )
    # Of two that are of one size, b counts as the smaller.
    small, large = sorted((b, a), key=lambda model: (model.likelihood.n_params, len(model.leaves)))
    _check_same_data(a, b)
    if a.record.settings.n_points != b.record.settings.n_points:
        if large.likelihood.loglik < small.likelihood.loglik - 1e-4:
            raise LongCARTError(OTHER_POINTS)
        warn(OTHER_POINTS)
    if not _is_nested(small, large) or large.likelihood.loglik < small.likelihood.loglik - 1e-4:
        raise LongCARTError(
            "Neither model is evidently a special case of the other, so there is no likelihood ratio test. "
            "Compare their aic, with both fitted by ML and not with reml=True."
        )
    return small, large


def _check_same_data(a: Candidate, b: Candidate) -> None:
    fit_a, fit_b = a.likelihood, b.likelihood
    same_size = (fit_a.n_obs, fit_a.n_subjects) == (fit_b.n_obs, fit_b.n_subjects)
    if same_size and _checksum(a) == _checksum(b):
        return
    groups = [one.record.design.grouping.label for one in (a, b)]
    if fit_a.n_obs == fit_b.n_obs and fit_a.n_subjects != fit_b.n_subjects and groups[0] != groups[1]:
        raise LongCARTError(
            f"The two models take different columns for the subjects, {groups[0]} and {groups[1]}, and "
            "anova() compares only models of the same subjects. If both have the same rows and response, "
            "compare their aic."
        )
    label_a, label_b = a.record.design.response_label, b.record.design.response_label
    if same_size and label_a != label_b:
        raise LongCARTError(
            f"The two models were fitted to different rows or responses, {label_a} and {label_b}, so "
            "their likelihoods cannot be compared. Choose between the two by their plot_diagnostics()."
        )
    raise LongCARTError(
        f"The two models were fitted to different rows or responses ({fit_a.n_obs:,} and {fit_b.n_obs:,} "
        f"rows of {fit_a.n_subjects:,} and {fit_b.n_subjects:,} subjects). Fit both to the same complete "
        "rows."
    )


def _checksum(model: Candidate) -> str:
    """Give a text that is the same for two models if their responses are."""
    source, node = model.record.source, model.top.id
    if node == 1:
        return source.fingerprint
    if isinstance(source, FitData):
        return source.digest(node)
    return f"{source.fingerprint} {node}"


def _is_nested(small: Candidate, large: Candidate) -> bool:
    """Tell whether the smaller model is a special case of the larger."""
    terms_fit = _spans(small, large)
    if terms_fit is None:
        terms_fit = _named_within(small, large)
    inner, outer = small.record, large.record
    # Coefficients that differ between the smaller's leaves cannot be had from one that the larger shares.
    shares_a_split_term = len(small.leaves) > 1 and set(inner.design.terms) & set(outer.design.shared_terms)
    return (
        terms_fit
        and _errors_within(small, large)
        and outer.family.contains(inner.family)
        and inner.settings.reading.weights == outer.settings.reading.weights
        and inner.design.grouping.site in (None, outer.design.grouping.site)
        and _same_weights_and_sites(small, large)
        and not shares_a_split_term
    )


def _same_weights_and_sites(small: Candidate, large: Candidate) -> bool:
    """Tell whether columns of one name also held the same values, as far as the rows are at hand."""
    a, b = small.record.source, large.record.source
    if not isinstance(a, FitData) or not isinstance(b, FitData):
        return True
    has_sites = small.record.design.grouping.site is not None
    keys = [
        _row_keys(own.rows, own.rows_of(model.top.id), has_sites) for own, model in ((a, small), (b, large))
    ]
    return bool(np.allclose(keys[0], keys[1], rtol=1e-8, atol=0))


def _row_keys(rows: Rows, used: Array, with_sites: bool) -> Array:
    """Give each row's response, its relative weight and its site's sum of squares, in an order of their
    own."""
    y, weights = rows.y[used], rows.weights_of(used)
    keys = [y, weights / weights.max()]
    if with_sites and rows.sites is not None:
        site = rows.sites.of_row[rows.subject[used]]
        keys.append(np.bincount(site, y**2)[site])
    return np.array(keys)[:, np.lexsort(keys[::-1])]


def _errors_within(small: Candidate, large: Candidate) -> bool:
    """Tell whether the smaller model's errors are a special case of the larger's."""
    a, b = small.record.design, large.record.design
    if a.covariance is None or b.covariance is None:
        is_within = a.covariance is None
    else:
        is_case = a.covariance.structure in (b.covariance.structure, *b.covariance.form.special_cases)
        is_within = is_case and (a.visit_column == b.visit_column or _have_same_visits(small, large))
    # A leaf that keeps its parent's covariance can take no other, so it contains no other model's.
    is_own_subtree = a.covariance == b.covariance and len(small.leaves) < len(large.leaves)
    return is_within and (is_own_subtree or not review.borrowers(large.record))


def _have_same_visits(small: Candidate, large: Candidate) -> bool:
    """Tell whether two covariance terms read the same visits, such as their labels and their numbers."""
    a, b = small.record.source, large.record.source
    if not isinstance(a, FitData) or not isinstance(b, FitData) or not np.array_equal(a.rows.y, b.rows.y):
        return False
    inner, outer = (
        np.unique(np.asarray(own.rows.matrices.positions), return_inverse=True)[1] for own in (a, b)
    )
    term = large.record.design.covariance
    return term is not None and term.is_scheduled and np.array_equal(inner, outer)


def _absorbs_effects(small: Design, large: Design) -> bool:
    """Tell whether the larger model's covariance term can stand for the smaller's random effects."""
    if large.covariance is None:
        return False
    if large.covariance.structure == "us":
        return set(small.reads(small.random_factors)) <= {large.visit_column}
    has_symmetry = "cs" in (large.covariance.structure, *large.covariance.form.special_cases)
    return has_symmetry and not small.random_factors and not _has_own_variances(small)


def _has_own_variances(small: Design) -> bool:
    """An intercept beside errors with their own variances gives correlations that only `us` has."""
    return small.covariance is not None and small.covariance.form.has_own_variances


def _named_within(small: Candidate, large: Candidate) -> bool:
    """Judge by their names whether the smaller model's terms and splits are among the larger's."""
    a, b = small.record.design, large.record.design

    def has_room_for(group: list[str]) -> bool:
        return any(set(group) <= set(outer) for outer in b.random_groups)

    return (
        small.splits() <= large.splits()
        and set(a.terms + a.shared_terms) <= set(b.terms + b.shared_terms)
        and set(a.offsets) == set(b.offsets)
        and (all(map(has_room_for, a.random_groups)) or _absorbs_effects(a, b))
    )


def _spans(small: Candidate, large: Candidate) -> bool | None:
    """Judge by the columns themselves whether the larger model spans the smaller.

    Gives None if the rows are not at hand, or not in the same order.
    """
    a, b = small.record.source, large.record.source
    if not isinstance(a, FitData) or not isinstance(b, FitData):
        return None
    rows_a, rows_b = a.rows_of(small.top.id), b.rows_of(large.top.id)
    if not np.array_equal(a.rows.y[rows_a], b.rows.y[rows_b]):
        return None
    subject_a, subject_b = a.rows.subject[rows_a], b.rows.subject[rows_b]
    pairs = np.unique(subject_a * len(b.rows.labels) + subject_b)
    if len(pairs) != small.likelihood.n_subjects:  # The two group the rows into different subjects.
        return False

    coarse = a.membership(small.leaves)[subject_a]
    fine = b.membership(large.leaves)[subject_b]
    for leaf in large.leaves:
        here = fine == leaf
        straddles_leaves = np.ptp(coarse[here]) > 0
        if straddles_leaves or not _spans_in_leaf(a.rows, rows_a[here], b.rows, rows_b[here]):
            return False
    return True


def _spans_in_leaf(small: Rows, used_small: Array, large: Rows, used_large: Array) -> bool:
    """Tell whether the larger model's fixed and random columns span the smaller's on some rows of each."""
    inner, outer = small.matrices.take(used_small), large.matrices.take(used_large)
    shift = np.broadcast_to(inner.offset - outer.offset, len(used_small))
    if not _within(np.vstack([inner.x, shift]), outer.x):
        return False
    if _absorbs_effects(small.design, large.design):
        return True
    outer_groups = _random_groups(large, outer.z)
    for group in _random_groups(small, inner.z):
        if not any(_within(group, outer_group) for outer_group in outer_groups):
            return False
    return True


def _random_groups(rows: Rows, z: Array) -> list[Array]:
    """Split (q, n) columns into the groups of random effects that may be correlated."""
    sizes = [len(group) for group in rows.design.random_groups]
    return np.split(z, np.cumsum(sizes)[:-1]) if sizes else []


def _within(inner: Array, outer: Array) -> bool:
    """Whether each row of `inner` is a combination of the rows of `outer`."""
    inner, outer = _unit_columns(inner), _unit_columns(outer)
    weights = np.linalg.lstsq(outer, inner, rcond=1e-13)[0]
    return bool(np.linalg.norm(inner - outer @ weights, axis=0).max() < 1e-7)


def _unit_columns(rows: Array) -> Array:
    """Turn rows into columns of length 1. A row of zeros stays one of zeros."""
    return rows.T / np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
