"""Maximising the likelihood of one set of subjects, or of several with some coefficients in common."""

from dataclasses import dataclass, replace

import numpy as np

from longcart._common.arrays import Array
from longcart._common.linalg import independent
from longcart.models.coordinates import within_groups
from longcart.models.generalized.density import Dispersion
from longcart.models.generalized.quadrature import Parameters
from longcart.models.generalized.visits import Batch
from longcart.models.layout import Layout
from longcart.models.steps import downhill

# The numbers of points to try in each dimension, by the number of random effects.
LADDERS = {
    1: (7, 11, 17, 25, 37, 55, 81, 121, 181),
    2: (5, 7, 11, 15, 21, 31, 45, 65),
    3: (5, 7, 9, 13, 17, 23),
}
MAX_STEPS = 100
LARGEST_SD = 25.0  # On the link's scale. A variance that passes this is on its way to infinity.


@dataclass(frozen=True)
class Peak:
    """Where a search ended. `information` is that of the free parameters, one short step earlier."""

    vector: Array
    loglik: float
    information: Array
    converged: bool
    rung: int
    gain: float = 0.0


class Separated(Exception):
    """Some coefficient has no finite estimate. The argument is the direction in which it runs off."""


class Problem:
    """The free parameters are the coefficients of a Layout that are not aliased, and then each
    set's variances."""

    def __init__(
        self, batches: list[Batch], template: Parameters, groups: tuple[Array, ...], n_shared: int = 0
    ) -> None:
        p, self.batches, self.template = template.p, batches, template
        self.layout, self.ladder = Layout(len(batches), p - n_shared, n_shared), LADDERS[template.q]
        self.grams = [batch.gram() for batch in batches]
        self.n_obs = sum(int(batch.visits.n_obs[batch.subjects].sum()) for batch in batches)
        self.keep = self.layout.estimable([gram[:p, :p] for gram in self.grams], self.n_obs)
        self.has_size = batches[0].visits.dispersion is not None
        self.dispersion = batches[0].visits.dispersion or Dispersion(0.0, np.inf, np.inf)
        self.n_fixed = self.size = int(self.keep.sum())
        numbers = np.where(self.keep, np.cumsum(self.keep) - 1, -1)
        self.places, self.groups = (
            [],
            [],
        )  # For each set: where its parameters lie among the free ones, or −1.
        for gram, columns in zip(self.grams, self.layout.places, strict=True):
            varied = independent(within_groups(gram[p:, p:], groups), 1e-20 * self.n_obs)
            free = np.append(
                varied[template.entries[0]] & varied[template.entries[1]], [True] * self.has_size
            ).astype(bool)
            self.places.append(
                np.append(numbers[columns[:-1]], np.where(free, self.size + np.cumsum(free) - 1, -1))
            )
            self.groups.append(tuple(group[varied[group]] for group in groups if varied[group].any()))
            self.size += int(free.sum())
        self.sizes = np.array([places[-1] for places in self.places if self.has_size], dtype=int)

    def parameters(self, k: int, vector: Array) -> Parameters:
        return replace(self.template, vector=np.append(vector, 0.0)[self.places[k]])

    def start(self, vectors: list[Array]) -> Array:
        """The free parameters that give each set about the same linear predictor as its own vector does."""
        p, out, pull = self.template.p, np.zeros(self.size + 1), np.zeros(self.layout.size)
        for vector, places, gram, columns in zip(
            vectors, self.places, self.grams, self.layout.places, strict=True
        ):
            out[places] = vector
            pull[columns[:-1]] += gram[:p, :p] @ vector[:p]
        gram = self.layout.summed([gram[:p, :p] for gram in self.grams])
        out[: self.n_fixed] = np.linalg.solve(gram[self.keep][:, self.keep], pull[self.keep])
        out[self.sizes] = np.minimum(out[self.sizes], self.dispersion.largest_start)
        return out[:-1]

    def evaluate(self, vector: Array, points: int, tolerance: float = 1e-3) -> tuple[float, Array, Array]:
        loglik, score, information = 0.0, np.zeros(self.size + 1), np.zeros((self.size + 1, self.size + 1))
        for k, (batch, places) in enumerate(zip(self.batches, self.places, strict=True)):
            own = batch.totals(self.parameters(k, vector), points, tolerance)
            loglik += own[0]
            score[places] += own[1]
            information[places[:, None], places] += own[2]
        held = self.sizes[(vector[self.sizes] >= self.dispersion.largest) & (score[self.sizes] > -1e-6)]
        score[held], information[held], information[:, held] = 0.0, 0.0, 0.0
        information[held, held] = 1.0
        return loglik, score[:-1], information[:-1, :-1]

    def climb(self, vector: Array, rung: int, enough: float) -> Peak:
        """Newton's method with one number of points, until a step promises less than `enough`."""
        points, first = self.ladder[rung], None
        with np.errstate(over="ignore", invalid="ignore"):  # A step too far is not taken.
            loglik, score, information = self.evaluate(vector, points)
            for _ in range(MAX_STEPS):
                if (
                    not np.isfinite(information).all()
                    or np.abs(self._factors(vector)).max(initial=0.0) > LARGEST_SD
                ):
                    break
                step, gain = downhill(-score, information, resolution=1e-15)
                first = gain if first is None else first
                if gain < enough and self._settled(step, gain):
                    return Peak(self._moved(vector, step), loglik + gain, information, True, rung, first)
                for halvings in range(20):
                    moved = self._moved(vector, step * 0.5**halvings)
                    there = self.evaluate(moved, points)
                    # Near the peak, the quadrature's own error may hide a true gain.
                    if there[0] > loglik - (gain < 0.05) * (1e-3 + 1e-6 * abs(loglik)) * 10:
                        break
                else:
                    break
                vector, (loglik, score, information) = moved, there
        return Peak(vector, loglik, information, False, rung, np.inf)

    def solve(self, vector: Array, rung: int) -> Peak:
        """Add points until that changes neither the likelihood nor the estimates in any printed digit."""
        peak = self.climb(vector, rung, 1e-4)
        for finer in range(rung + 1, len(self.ladder)):
            if np.abs(self._factors(peak.vector)).max(initial=0.0) > LARGEST_SD and finer > 3:
                break
            before, peak = peak, self.climb(peak.vector if peak.converged else vector, finer, 1e-6)
            change = abs(peak.loglik - before.loglik)
            if before.converged and peak.converged and change < 2e-3 and peak.gain < 1e-6:
                return peak
            if finer == len(self.ladder) - 1 and before.converged and change < 0.02:
                return peak
        return replace(peak, converged=False)

    def with_points(self, peak: Peak, points: int) -> Peak:
        """The peak of the rule with just this many points, which is Laplace's for 1. Differences
        give its slopes."""
        from scipy.optimize import minimize

        values, vectors = np.linalg.eigh(peak.information)
        axes = vectors / np.sqrt(np.maximum(values, 1.0))

        def cost(move: Array) -> float:
            return -self.evaluate(peak.vector + axes @ move, points, 1e-20)[0]

        options = {"gtol": 1e-5, "finite_diff_rel_step": None}
        found = minimize(cost, np.zeros(self.size), jac="3-point", options=options)
        moves = 0.01 * np.eye(self.size)
        even = {
            (j, k): cost(found.x + moves[j] + moves[k]) + cost(found.x - moves[j] - moves[k]) - 2 * found.fun
            for j in range(self.size)
            for k in range(j + 1)
        }
        hessian = np.zeros((self.size, self.size))
        for (j, k), value in even.items():
            hessian[j, k] = hessian[k, j] = (value - (even[j, j] + even[k, k]) / 4) / 2e-4
        back = np.linalg.inv(axes)
        converged = bool(np.abs(found.jac).max() < 1e-3)
        return replace(
            peak,
            vector=peak.vector + axes @ found.x,
            loglik=-float(found.fun),
            information=back.T @ hessian @ back,
            converged=converged,
        )

    def _moved(self, vector: Array, step: Array) -> Array:
        moved = vector + step
        moved[self.sizes] = np.minimum(moved[self.sizes], self.dispersion.largest)
        return moved

    def _factors(self, vector: Array) -> Array:
        return np.delete(vector, self.sizes)[self.n_fixed :]

    def _settled(self, step: Array, gain: float) -> bool:
        """Under separation the gains die away while the steps stay long."""
        if np.abs(step[: self.n_fixed]).sum() * np.sqrt(len(self.batches[0].visits.y)) < 0.1:
            return True
        change = max(
            batch.largest_change(self.parameters(k, step).beta) for k, batch in enumerate(self.batches)
        )
        if change > 0.3 and gain < 1e-6:
            raise Separated(step[: self.n_fixed])
        return change < 0.1
