"""From a fitted covariance, in orthonormal columns, to each leaf's estimates in the user's units."""

from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array
from longcart.models.base import Predicted, Reporting
from longcart.models.coordinates import is_singular, random_to_user, user_solution
from longcart.models.estimates import NO_CORRELATION, Coefficients, ErrorCovariance, Estimates, Variances
from longcart.models.structured import completion, uncertainty
from longcart.models.structured.deviance import Deviance
from longcart.models.structured.parameters import CovariancePoint
from longcart.models.structured.patterns import Cohort
from longcart.models.structured.search import SearchEnd, descend
from longcart.models.structured.whitened import Whitened


@dataclass(frozen=True)
class Scaling:
    """How the model's columns and times were made of the user's."""

    basis: Array  # (p + 1, p + 1) upper triangular: [X, y] = orthonormal columns @ basis
    random_basis: Array  # (q, q) the same for Z, within each group
    groups: tuple[Array, ...]
    dropped: Array  # (p,) the columns of X that are aliased in the whole cohort
    log_weights: Array  # (N,) each subject's sum of them
    time_unit: float

    def loglik(self, deviance: float, dof: int, subjects: Array) -> float:
        """Give the log-likelihood on the response's own scale."""
        constant = dof * (np.log(2 * np.pi) + 2 * np.log(self.basis[-1, -1]))
        return float(-0.5 * (deviance + constant - self.log_weights[subjects].sum()))


def report(
    cohort: Cohort,
    scaling: Scaling,
    subjects: list[Array],
    peak: SearchEnd,
    reporting: Reporting,
) -> list[tuple[Estimates, Predicted]]:
    """Give the estimates and the predicted random effects of each leaf of an ML fit."""
    if reporting.reml:
        start = peak.best.by_reml()
        peak = descend(start)
        if peak.unbounded:
            peak = SearchEnd(start, converged=False)
    best, layout, keep = peak.best, peak.best.problem.layout, peak.best.problem.keep
    place, solution = user_solution(layout.basis(scaling.basis), best.gls, keep, best.residual)
    model_root = scaling.basis[-1, -1] * place.to_user @ best.whiten[keep]
    if reporting.robust:
        adjustment, freedoms = uncertainty.by_sandwich(best, model_root, cohort, subjects, reporting.sites)
    else:
        directions = uncertainty.observed_directions(best)
        freedoms = uncertainty.by_model(best, model_root, directions)
        adjustment = np.eye(keep.sum())
        if reporting.kenward_roger:
            adjustment = uncertainty.kenward_roger(best, directions)

    loglik = scaling.loglik(best.value, best.problem.dof, np.concatenate(subjects))
    if reporting.reml:  # The restricted likelihood is that of the user's own columns.
        loglik -= float(np.linalg.slogdet(place.columns[:, keep])[1])
    fit = Coefficients(
        solution=solution,
        named=layout.named(place, scaling.dropped),
        cov_root=model_root @ adjustment,
        loglik=loglik,
        converged=peak.converged and all(map(_is_covariance, best.parameters)),
    )
    out = []
    for k, own in enumerate(best.parameters):
        to_effects = _to_effects(scaling, own)
        variances = _variances(scaling, own, to_effects, best.leaves[k])
        found = Estimates.of(fit, layout.places[k][:-1], variances, layout.aliasing(k, place), freedoms[k])
        out.append((found, Predicted(to_effects @ _effects(cohort, subjects[k], best, k))))
    return out


def _least_gap(parts: list[Whitened]) -> float:
    """The shortest time between two visits of one subject."""
    patterns = [part.stack.patterns for part in parts]
    return min(np.diff(own.positions).min(where=own.present[:, 1:], initial=np.inf) for own in patterns)


def _variances(scaling: Scaling, own: CovariancePoint, to_effects: Array, parts: list[Whitened]) -> Variances:
    unit, seen = scaling.basis[-1, -1], own.evidence.seen
    if len(seen):
        matrix = own.structure.value(own.theta, np.arange(len(seen))[None])[0]
        if not seen.all():
            matrix = np.where(completion.determined(own.structure, seen), matrix, np.nan)
        variance = float(np.nanmean(np.diag(matrix)))
        errors = ErrorCovariance(matrix=unit**2 * matrix, decay=None, borrowed=own.borrowed)
    else:
        variance, decay = np.exp(own.theta)
        has_vanished = not own.borrowed and np.exp(-decay * _least_gap(parts)) < 1e-5
        decay = NO_CORRELATION if has_vanished else decay / scaling.time_unit
        errors = ErrorCovariance(matrix=None, decay=float(decay), borrowed=own.borrowed)
    factor = to_effects @ own.factor
    return Variances(
        cov_re=factor @ factor.T,
        scale=float(unit**2 * variance),
        singular=bool(own.groups) and is_singular(own.factor / np.sqrt(variance), own.groups),
        errors=errors,
    )


def _to_effects(scaling: Scaling, own: CovariancePoint) -> Array:
    """(q, q) from the model's random effects to the user's."""
    if not scaling.groups:
        return np.empty((0, 0))
    to_user = random_to_user(scaling.random_basis, own.evidence.random_gram, scaling.groups, own.groups)
    return scaling.basis[-1, -1] * to_user


def _is_covariance(own: CovariancePoint) -> bool:
    """Whether the matrix is one over all the visits, and not only within each subject's."""
    seen = own.evidence.seen
    return not len(seen) or completion.completed(own.structure, own.theta, seen) is not None


def _effects(cohort: Cohort, subjects: Array, best: Deviance, leaf: int) -> Array:
    """Each subject's D Zᵀ V⁻¹ r: (q, N)."""
    own, residual = best.parameters[leaf], best.residual[best.problem.layout.places[leaf]]
    pull = np.zeros((len(own.factor), len(subjects)))
    if own.groups:
        for stack in cohort.stacks(subjects):
            u = Whitened(stack, own).weighted(residual[:, None])
            pull[:, stack.places] = (stack.by_subject(stack.patterns.z) * u).sum(axis=1).T
    return own.factor @ own.factor.T @ pull
