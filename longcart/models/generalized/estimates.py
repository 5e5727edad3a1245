"""A generalised model's estimates in the user's units."""

from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array, group_sums
from longcart.models.base import Reporting
from longcart.models.coordinates import Coordinates, is_singular, random_to_user
from longcart.models.estimates import Estimates, Freedom, narrowed
from longcart.models.generalized.search import Peak, Problem


@dataclass(frozen=True)
class Bases:
    """The user's columns are the orthonormal ones times these upper triangles."""

    fixed: Array
    random: Array
    groups: tuple[Array, ...]
    dropped: Array  # (p,) the columns of X that are aliased in the whole cohort


def inverse_root(information: Array, flat: float = 1e-6) -> Array:
    """A root of the covariance.

    Directions in which the likelihood is flat, as at a boundary, count as fixed.
    """
    values, vectors = np.linalg.eigh(np.nan_to_num(information))
    return vectors * np.where(values > flat, 1 / np.sqrt(np.maximum(values, flat)), 0.0)


def inverted(information: Array, flat: float = 1e-6) -> Array:
    root = inverse_root(information, flat)
    return root @ root.T


def solution(problem: Problem, vector: Array, bases: Bases) -> tuple[Coordinates, Array]:
    p, layout = problem.template.p, problem.layout
    place = Coordinates.of(
        layout.basis(bases.fixed), layout.summed([g[:p, :p] for g in problem.grams]), problem.keep
    )
    return place, place.to_user @ vector[: problem.n_fixed]


def estimate(
    problem: Problem, peak: Peak, bases: Bases, reporting: Reporting
) -> list[tuple[Estimates, Array]]:
    """For each set: its estimates, and its subjects' conditional modes."""
    (place, beta), p = solution(problem, peak.vector, bases), problem.template.p
    named, model_root = problem.layout.named(place, bases.dropped), inverse_root(peak.information)
    root = _sandwich(problem, peak, reporting.sites) if reporting.robust else model_root
    cov_root, out = place.to_user @ root[: problem.n_fixed], []
    for k, batch in enumerate(problem.batches):
        at, columns = problem.parameters(k, peak.vector), problem.layout.places[k][:-1]
        to_effects = random_to_user(bases.random, problem.grams[k][p:, p:], bases.groups, problem.groups[k])
        factor, moves = to_effects @ at.factor, np.zeros((at.q, at.q, root.shape[1]))
        moves[at.entries] = np.pad(root, ((0, 1), (0, 0)))[problem.places[k][p : p + len(at.entries[0])]]
        half = np.einsum("ai,ijk,bj->abk", to_effects, moves, factor)
        n_sites = (
            len(np.unique(reporting.sites[batch.subjects]))
            if reporting.robust and reporting.sites is not None
            else np.inf
        )
        freedom = Freedom.constant(
            narrowed((place.to_user @ model_root[: problem.n_fixed])[columns]), max(n_sites - 1, 1)
        )
        found = Estimates(
            beta=np.where(named, beta, np.nan)[columns],
            solution=beta[columns],
            cov_root=cov_root[columns],
            df=np.where(named[columns], n_sites - 1.0, np.nan),
            cov_re=factor @ factor.T,
            scale=float(np.exp(at.vector[-1])) if problem.has_size else 1.0,
            loglik=float(peak.loglik),
            converged=peak.converged,
            singular=is_singular(at.factor, problem.groups[k]),
            aliasing=problem.layout.aliasing(k, place),
            freedom=Freedom(freedom.root, freedom.mean * (n_sites > 1), freedom.spread),
            cov_re_root=half + half.swapaxes(0, 1),
        )
        batch.totals(at, 1, 1e-16)
        out.append((found, factor @ batch.modes()))
    return out


def _sandwich(problem: Problem, peak: Peak, sites: Array | None) -> Array:
    """A root of the robust covariance.

    For sites, which may be few, it is the jackknife by one Newton step.
    """
    size, n_sites = problem.size + 1, 0 if sites is None else int(sites.max()) + 1
    by_subject, scores, information = [], np.zeros((size, n_sites)), np.zeros((size, size, n_sites))
    for k, (batch, places) in enumerate(zip(problem.batches, problem.places, strict=True)):
        terms = batch.terms(problem.parameters(k, peak.vector), problem.ladder[peak.rung])
        if sites is None:
            by_subject.append(np.zeros((size, min(len(places), len(batch.subjects)))))
            by_subject[-1][places] = narrowed(terms.score)
        else:
            scores[places] += group_sums(terms.score, sites[batch.subjects], n_sites)
            information[places[:, None], places] += group_sums(
                terms.information, sites[batch.subjects], n_sites
            )
    if sites is None:
        return narrowed(inverted(peak.information) @ np.hstack(by_subject)[:-1])
    # Only the coefficients' information is taken out: without one site, that of a variance may turn negative.
    removed = np.zeros((n_sites, problem.size, problem.size))
    removed[:, : problem.n_fixed, : problem.n_fixed] = information[
        : problem.n_fixed, : problem.n_fixed
    ].transpose(2, 0, 1)
    root = inverse_root(peak.information)
    values, vectors = np.linalg.eigh(root.T @ removed @ root)
    inflation = np.where(values < 0.999, 1 / (1 - np.minimum(values, 0.999)), 1.0)
    present = max(int(scores.any(axis=0).sum()), 2)
    return (
        root
        @ np.einsum("cij,cj,ckj,kc->ic", vectors, inflation, vectors, root.T @ scores[:-1], optimize=True)
        * np.sqrt(1 - 1 / present)
    )
