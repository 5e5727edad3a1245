"""How a generalised model's estimates vary from sample to sample: by the model, by subject or by site.

A covariance is held as a root R, with a row for each free parameter, such that it is RRᵀ.
"""

from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array, group_sums
from longcart.models.base import Reporting
from longcart.models.estimates import narrowed
from longcart.models.freedom import Freedom, Sampling, UnitFreedom, UnitGroup
from longcart.models.generalized.derivatives import SubjectTerms
from longcart.models.generalized.problem import HELD, Problem, ProblemSet
from longcart.models.generalized.search import LADDERS, Peak

ALONE = 0.999  # A site with this share of the information in some direction is all that it rests on.


@dataclass(frozen=True)
class PeakErrors:
    """The sampling errors of the free parameters at a peak."""

    root: Array
    freedoms: list[Sampling]  # For each set, how its coefficients' estimated errors vary in their turn.


def inverse_root(information: Array, flat: float = 1e-6) -> Array:
    """Give a root of the inverse of the information.

    Directions in which the likelihood is flat, as at a boundary, count as fixed.
    """
    values, vectors = np.linalg.eigh(np.nan_to_num(information))
    return vectors * np.where(values > flat, 1 / np.sqrt(np.maximum(values, flat)), 0.0)


def inverted(information: Array, flat: float = 1e-6) -> Array:
    """Invert the information, in the directions in which the likelihood is not flat."""
    root = inverse_root(information, flat)
    return root @ root.T


def peak_errors(problem: Problem, peak: Peak, to_user: Array, reporting: Reporting) -> PeakErrors:
    """Give the kind of errors that is to be reported. `to_user` maps the free coefficients to the user's."""
    if reporting.robust and reporting.sites is not None:
        scores, information = _by_site(problem, peak, reporting.sites)
        return PeakErrors(
            root=_jackknife(peak, scores, information),
            freedoms=_site_freedoms(problem, information, to_user, reporting.sites),
        )
    root = inverse_root(peak.information)
    in_user_units = to_user @ root[: problem.n_fixed]
    freedoms: list[Sampling] = [
        Freedom.exact(narrowed(in_user_units[part.coefficients])) for part in problem.sets
    ]
    if reporting.robust:
        return PeakErrors(_sandwich(problem, peak), freedoms)
    return PeakErrors(root, freedoms)


def _terms_at(peak: Peak, part: ProblemSet) -> SubjectTerms:
    at = part.parameters(peak.vector)
    return part.batch.terms(at, LADDERS[at.q][peak.rung])


def _sandwich(problem: Problem, peak: Peak) -> Array:
    """Give a root of the robust covariance, with the subjects as units."""
    roots = []
    for part in problem.sets:
        scores = narrowed(_terms_at(peak, part).score)
        root = np.zeros((problem.size + 1, scores.shape[1]))
        root[part.places] = scores
        roots.append(root[:HELD])
    return narrowed(inverted(peak.information) @ np.hstack(roots))


def _by_site(problem: Problem, peak: Peak, sites: Array) -> tuple[Array, Array]:
    """Give the sites' scores (parameters, sites), and their information (sites, k, k) on the coefficients."""
    n_sites = int(sites.max()) + 1
    scores = np.zeros((problem.size + 1, n_sites))
    information = np.zeros((problem.size + 1, problem.size + 1, n_sites))
    for part in problem.sets:
        terms = _terms_at(peak, part)
        site = sites[part.batch.subjects]
        scores[part.places] += group_sums(terms.score, site, n_sites)
        information[part.places[:, None], part.places] += group_sums(terms.information, site, n_sites)
    return scores[:HELD], information[: problem.n_fixed, : problem.n_fixed].transpose(2, 0, 1)


def _jackknife(peak: Peak, scores: Array, information: Array) -> Array:
    """Give a root of the covariance that comes from leaving out each site, by one Newton step.

    Only the coefficients' information is taken out: without one site, that of a variance may turn negative.
    """
    root = inverse_root(peak.information)
    fixed = root[: information.shape[1]]
    # With the site's share H of the information and its score u, both whitened, the step is (I − H)⁻¹u.
    shares, vectors = np.linalg.eigh(fixed.T @ information @ fixed)
    inflation = np.where(shares < ALONE, 1 / (1 - np.minimum(shares, ALONE)), 1.0)
    steps = np.einsum("cij,cj,ckj,kc->ic", vectors, inflation, vectors, root.T @ scores, optimize=True)
    n_present = max(int(scores.any(axis=0).sum()), 2)
    return root @ steps * np.sqrt(1 - 1 / n_present)


def _site_freedoms(problem: Problem, information: Array, to_user: Array, sites: Array) -> list[Sampling]:
    """Find how each set's errors by site vary, from the sites' shares H of the information.

    A site's score, once scaled by (I − H)^(−½), has the covariance H, as in CR2. An effect that many sites
    bear on gets the customary degrees of freedom, one less than the sites. One that rests on few gets fewer.
    """
    whiten = inverse_root(information.sum(axis=0))
    shares, vectors = np.linalg.eigh(np.nan_to_num(whiten.T @ information @ whiten))
    shares = np.where(shares < ALONE, shares.clip(0), 0.0)

    def with_eigenvalues(values: Array) -> Array:
        return (vectors * values[:, None]) @ vectors.transpose(0, 2, 1)

    group = UnitGroup(np.eye(len(whiten)))
    group.add(with_eigenvalues(shares), with_eigenvalues(shares / np.sqrt(1 - shares)))
    freedoms: list[Sampling] = []
    for part in problem.sets:
        root = (to_user @ whiten)[part.coefficients]
        n_sites = len(np.unique(sites[part.batch.subjects]))
        freedoms.append(UnitFreedom.among([group], root, np.linalg.qr(root.T)[0], max(n_sites - 1.0, 1.0)))
    return freedoms
