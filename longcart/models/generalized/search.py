"""Maximising a Problem's likelihood by Newton's method, with ever more quadrature points."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from longcart._common.arrays import Array
from longcart.models.generalized.batch import SummedTerms
from longcart.models.generalized.problem import Problem
from longcart.models.steps import downhill

# The numbers of points to try in each dimension, by the number of random effects. A rung is a place in one.
LADDERS = {
    1: (7, 11, 17, 25, 37, 55, 81, 121, 181, 271),
    2: (5, 7, 11, 15, 21, 31, 45, 65, 95),
    3: (5, 7, 9, 13, 17, 23, 31),
}
FINE_RUNG = 3  # Enough points to predict by, and to believe that a variance has run off.
MAX_STEPS = 100
MAX_HALVINGS = 20
LARGEST_SD = 25.0  # On the link's scale. A variance that passes this is on its way to infinity.

# A climb ends when a step promises less than this gain in log-likelihood:
ROUGH_GAIN = 1e-2  # to compare cuts by,
FIRST_GAIN = 1e-4  # on the first rung of a full search,
LAST_GAIN = 1e-6  # and on the later rungs.

# Two rungs agree if their log-likelihoods differ by less than this. The top two need only come close to the
# rung below, whose error is several times their own.
AGREEMENT = 2e-3
AGREEMENT_BELOW_TOP, AGREEMENT_AT_TOP = 0.02, 0.1

# Changes in a row's linear predictor.
SHORT_STEP = 0.1
LONG_STEP = 0.3


@dataclass(frozen=True)
class Peak:
    """Where a search ended."""

    vector: Array
    loglik: float
    information: Array  # Of the free parameters, one short step earlier.
    converged: bool
    rung: int
    first_gain: float  # What the first step on this rung promised.


class Separated(Exception):
    """Some coefficient has no finite estimate."""

    def __init__(self, direction: Array) -> None:
        super().__init__(direction)
        self.direction = direction  # In which the free coefficients run off.


def solve(problem: Problem, start: Array, rung: int) -> Peak:
    """Add points until that changes neither the likelihood nor the estimates in any printed digit."""
    top = len(LADDERS[problem.q]) - 1
    peak = climb(problem, start, rung, FIRST_GAIN)
    for finer in range(rung + 1, top + 1):
        # Too few points can make a large variance seem to run off. With one effect, more cost little.
        if finer > FINE_RUNG and problem.q > 1 and problem.largest_sd(peak.vector) > LARGEST_SD:
            break
        if finer == top and not peak.converged:  # The costliest rung only confirms a peak.
            break
        before = peak
        peak = climb(problem, before.vector if before.converged else start, finer, LAST_GAIN)
        if not before.converged:
            continue
        change = abs(peak.loglik - before.loglik)
        if peak.converged and change < AGREEMENT and peak.first_gain < LAST_GAIN:
            return peak
        if finer >= top - 1 and change < (AGREEMENT_AT_TOP if finer == top else AGREEMENT_BELOW_TOP):
            return peak
    return replace(peak, converged=False)


def climb(problem: Problem, vector: Array, rung: int, enough: float) -> Peak:
    """Take Newton steps with one number of points, until a step promises less than `enough`."""
    points = LADDERS[problem.q][rung]
    gains = []
    with np.errstate(over="ignore", invalid="ignore"):  # A step too far is not taken.
        here = problem.evaluate(vector, points)
        for _ in range(MAX_STEPS):
            if not np.isfinite(here.information).all() or problem.largest_sd(vector) > LARGEST_SD:
                break
            step, gain = downhill(-here.score, here.information, resolution=1e-15)
            gains.append(gain)
            if gain < enough and _is_settled(problem, step, gain):
                return Peak(
                    vector=problem.moved(vector, step),
                    loglik=here.loglik + gain,
                    information=here.information,
                    converged=True,
                    rung=rung,
                    first_gain=gains[0],
                )
            found = _line_search(problem, vector, step, points, _lowest_accepted(here.loglik, gain))
            if found is None:
                break
            vector, here = found
    return Peak(vector, here.loglik, here.information, converged=False, rung=rung, first_gain=np.inf)


def _lowest_accepted(loglik: float, gain: float) -> float:
    """The log-likelihood that a step must pass. Near the peak, the quadrature's error may hide a true
    gain."""
    if gain < 0.05:
        return loglik - 10 * (1e-3 + 1e-6 * abs(loglik))
    return loglik


def _line_search(
    problem: Problem, vector: Array, step: Array, points: int, lowest: float
) -> tuple[Array, SummedTerms] | None:
    """Halve a step until the log-likelihood passes `lowest`. Give that point and what is there, or None."""
    for halvings in range(MAX_HALVINGS):
        moved = problem.moved(vector, step * 0.5**halvings)
        there = problem.evaluate(moved, points)
        if there.loglik > lowest:
            return moved, there
    return None


def _is_settled(problem: Problem, step: Array, gain: float) -> bool:
    """Tell whether a step that gains little is also short.

    Under separation the gains die away while the steps stay long, and this raises Separated.
    """
    if problem.bound_on_change(step) < SHORT_STEP:
        return True
    change = problem.largest_change(step)
    if change > LONG_STEP and gain < LAST_GAIN:
        raise Separated(step[: problem.n_fixed])
    return change < SHORT_STEP


def with_points(problem: Problem, peak: Peak, points: int) -> Peak:
    """Move to the peak of the rule with just this many points, which is Laplace's for 1.

    Louis's identity holds for the integral, and not for so coarse a rule, so differences give the slopes.
    """
    from scipy.optimize import minimize

    values, vectors = np.linalg.eigh(peak.information)
    axes = vectors / np.sqrt(np.maximum(values, 1.0))  # A unit move along each is about a standard error.

    def cost(move: Array) -> float:
        return -problem.evaluate(peak.vector + axes @ move, points, tolerance=1e-20).loglik

    found = minimize(cost, np.zeros(problem.size), jac="3-point", options={"gtol": 1e-5})
    to_moves = np.linalg.inv(axes)
    return replace(
        peak,
        vector=peak.vector + axes @ found.x,
        loglik=-float(found.fun),
        information=to_moves.T @ _hessian(cost, found.x, float(found.fun)) @ to_moves,
        converged=bool(np.abs(found.jac).max() < 1e-3),
    )


def _hessian(cost: Callable[[Array], float], centre: Array, at_centre: float, h: float = 0.01) -> Array:
    """Find a function's second derivatives H by central differences.

    The second difference along h(eⱼ + eₖ) is h²(Hⱼⱼ + 2Hⱼₖ + Hₖₖ), which is 4h²Hⱼⱼ where j = k.
    """
    moves = h * np.eye(len(centre))
    differences = np.empty_like(moves)
    for j, k in zip(*np.tril_indices(len(centre)), strict=True):
        ahead = cost(centre + moves[j] + moves[k])
        behind = cost(centre - moves[j] - moves[k])
        differences[j, k] = differences[k, j] = ahead + behind - 2 * at_centre
    diagonal = np.diag(differences) / 4
    return (differences - (diagonal[:, None] + diagonal)) / (2 * h**2)
