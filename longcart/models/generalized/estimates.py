"""A generalised model's estimates in the user's units."""

from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array
from longcart.models.base import Predicted, Reporting
from longcart.models.coordinates import Coordinates, is_singular, random_to_user, snapped
from longcart.models.estimates import Coefficients, Estimates, Variances
from longcart.models.generalized.parameters import Parameters
from longcart.models.generalized.problem import Problem, ProblemSet
from longcart.models.generalized.sampling import peak_errors
from longcart.models.generalized.search import Peak


@dataclass(frozen=True)
class Bases:
    """The upper triangles that turn the orthonormal columns into the user's."""

    fixed: Array  # (p, p)
    random: Array  # (q, q)
    groups: tuple[Array, ...]  # The columns of Z in each independent group of random effects.
    dropped: Array  # (p,) the columns of X that are aliased in the whole cohort


def user_coordinates(problem: Problem, bases: Bases) -> Coordinates:
    """Find the way from a problem's free coefficients to the user's."""
    return Coordinates.of(problem.layout.basis(bases.fixed), problem.fixed_gram, problem.keep)


def estimate(
    problem: Problem, peak: Peak, bases: Bases, reporting: Reporting
) -> list[tuple[Estimates, Predicted]]:
    """Give each set's estimates, and its subjects' conditional modes."""
    coordinates = user_coordinates(problem, bases)
    errors = peak_errors(problem, peak, coordinates.to_user, reporting)
    coefficients = Coefficients(
        solution=coordinates.to_user @ peak.vector[: problem.n_fixed],
        named=problem.layout.named(coordinates, bases.dropped),
        cov_root=coordinates.to_user @ errors.root[: problem.n_fixed],
        loglik=float(peak.loglik),
        converged=peak.converged,
    )
    results = []
    for k, part in enumerate(problem.sets):
        at = part.parameters(peak.vector)
        to_effects = random_to_user(bases.random, part.random_gram, bases.groups, part.groups)
        factor = to_effects @ snapped(at.factor)
        variances = Variances(
            cov_re=factor @ factor.T,
            scale=float(np.exp(at.log_dispersion)),
            singular=is_singular(at.factor, part.groups),
            cov_re_root=_cov_re_root(part, at, to_effects, errors.root),
        )
        aliasing = problem.layout.aliasing(k, coordinates)
        found = Estimates.of(coefficients, part.coefficients, variances, aliasing, errors.freedoms[k])
        results.append((found, Predicted(factor @ part.batch.modes(at))))
    return results


def _cov_re_root(part: ProblemSet, at: Parameters, to_effects: Array, root: Array) -> Array:
    """Give the errors (q, q, k) of the random effects' covariance, from those (size, k) of the parameters.

    By the delta method: with F = `to_effects` Λ, a move dF changes FFᵀ by dF Fᵀ and its transpose.
    """
    with_held = np.pad(root, ((0, 1), (0, 0)))
    moves = np.zeros((at.q, at.q, root.shape[1]))
    moves[at.rows, at.cols] = with_held[part.places[at.in_factor]]
    half = np.einsum("ai,ijk,bj->abk", to_effects, moves, to_effects @ at.factor)
    return half + half.swapaxes(0, 1)
