"""A generalised model's estimates in the user's units."""

from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array, group_sums
from longcart.models.base import Predicted, Reporting
from longcart.models.coordinates import Coordinates, is_singular, random_to_user
from longcart.models.estimates import Coefficients, Estimates, Variances, narrowed
from longcart.models.freedom import Freedom, Sampling, UnitFreedom, UnitGroup
from longcart.models.generalized.search import Peak, Problem

ALONE = 0.999  # A site with this share of the information in some direction is all that it rests on.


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
) -> list[tuple[Estimates, Predicted]]:
    """Give each set's estimates, and its subjects' conditional modes."""
    place, beta = solution(problem, peak.vector, bases)
    named, p = problem.layout.named(place, bases.dropped), problem.template.p
    root = inverse_root(peak.information)
    own = [places[:-1] for places in problem.layout.places]
    freedoms: list[Sampling] = [
        Freedom.exact(narrowed((place.to_user @ root[: problem.n_fixed])[places])) for places in own
    ]
    if reporting.robust and reporting.sites is None:
        root = _sandwich(problem, peak)
    elif reporting.robust and reporting.sites is not None:
        scores, information = _by_site(problem, peak, reporting.sites)
        root = _jackknife(peak, scores, information)
        freedoms = _site_freedoms(problem, information, place.to_user, reporting.sites)
    fit = Coefficients(
        solution=beta,
        named=named,
        cov_root=place.to_user @ root[: problem.n_fixed],
        loglik=float(peak.loglik),
        converged=peak.converged,
    )
    out = []
    for k, (batch, places, freedom) in enumerate(zip(problem.batches, own, freedoms, strict=True)):
        at = problem.parameters(k, peak.vector)
        to_effects = random_to_user(bases.random, problem.grams[k][p:, p:], bases.groups, problem.groups[k])
        factor, moves = to_effects @ at.factor, np.zeros((at.q, at.q, root.shape[1]))
        moves[at.entries] = np.pad(root, ((0, 1), (0, 0)))[problem.places[k][p : p + len(at.entries[0])]]
        half = np.einsum("ai,ijk,bj->abk", to_effects, moves, factor)
        variances = Variances(
            cov_re=factor @ factor.T,
            scale=float(np.exp(at.vector[-1])) if problem.has_size else 1.0,
            singular=is_singular(at.factor, problem.groups[k]),
            cov_re_root=half + half.swapaxes(0, 1),
        )
        found = Estimates.of(fit, places, variances, problem.layout.aliasing(k, place), freedom)
        batch.totals(at, 1, 1e-16)  # This moves the modes to where they are at the peak.
        out.append((found, Predicted(factor @ batch.modes())))
    return out


def _sandwich(problem: Problem, peak: Peak) -> Array:
    """A root of the robust covariance, with the subjects as units."""
    roots = []
    for k, (batch, places) in enumerate(zip(problem.batches, problem.places, strict=True)):
        scores = narrowed(batch.terms(problem.parameters(k, peak.vector), problem.ladder[peak.rung]).score)
        roots.append(np.zeros((problem.size + 1, scores.shape[1])))  # Fixed parameters go to the last row.
        roots[-1][places] = scores
    return narrowed(inverted(peak.information) @ np.hstack(roots)[:-1])


def _by_site(problem: Problem, peak: Peak, sites: Array) -> tuple[Array, Array]:
    """The sites' scores (all parameters, sites), and their information (sites, k, k) on the coefficients."""
    size, n_sites = problem.size + 1, int(sites.max()) + 1
    scores, information = np.zeros((size, n_sites)), np.zeros((size, size, n_sites))
    for k, (batch, places) in enumerate(zip(problem.batches, problem.places, strict=True)):
        terms = batch.terms(problem.parameters(k, peak.vector), problem.ladder[peak.rung])
        scores[places] += group_sums(terms.score, sites[batch.subjects], n_sites)
        information[places[:, None], places] += group_sums(terms.information, sites[batch.subjects], n_sites)
    return scores[:-1], information[: problem.n_fixed, : problem.n_fixed].transpose(2, 0, 1)


def _jackknife(peak: Peak, scores: Array, information: Array) -> Array:
    """A root of the covariance that comes from leaving out each site, by one Newton step.

    Only the coefficients' information is taken out: without one site, that of a variance may turn negative.
    """
    root = inverse_root(peak.information)
    fixed = root[: information.shape[1]]
    shares, vectors = np.linalg.eigh(fixed.T @ information @ fixed)
    inflation = np.where(shares < ALONE, 1 / (1 - np.minimum(shares, ALONE)), 1.0)
    steps = np.einsum("cij,cj,ckj,kc->ic", vectors, inflation, vectors, root.T @ scores, optimize=True)
    present = max(int(scores.any(axis=0).sum()), 2)
    return root @ steps * np.sqrt(1 - 1 / present)


def _site_freedoms(problem: Problem, information: Array, to_user: Array, sites: Array) -> list[Sampling]:
    """How each set's errors by site vary, from the sites' shares H of the information.

    A site's score, once scaled by (I − H)^(−½), has the covariance H, as in CR2. An effect that many sites
    bear on gets the customary degrees of freedom, one less than the sites. One that rests on few gets fewer.
    """
    whiten = inverse_root(information.sum(axis=0))
    shares, vectors = np.linalg.eigh(np.nan_to_num(whiten.T @ information @ whiten))
    shares = np.where(shares < ALONE, shares.clip(0), 0.0)
    group = UnitGroup(np.eye(len(whiten)))
    group.add(
        (vectors * shares[:, None]) @ vectors.transpose(0, 2, 1),
        (vectors * (shares / np.sqrt(1 - shares))[:, None]) @ vectors.transpose(0, 2, 1),
    )
    freedoms: list[Sampling] = []
    for batch, places in zip(problem.batches, problem.layout.places, strict=True):
        root = (to_user @ whiten)[places[:-1]]
        n_sites = len(np.unique(sites[batch.subjects]))
        freedoms.append(UnitFreedom.among([group], root, np.linalg.qr(root.T)[0], max(n_sites - 1.0, 1.0)))
    return freedoms
