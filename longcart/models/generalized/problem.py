"""The likelihood of one set of subjects, or of several with some coefficients in common.

It is a function of one vector of free parameters: the coefficients of a Layout that are not aliased, and
then each set's entries of Λ and any dispersion. The parameters that are not free are held at 0. Their
place is HELD, the last of an array with one place to spare, which is read as 0 or written and dropped.
"""

from dataclasses import dataclass, replace

import numpy as np

from longcart._common.arrays import Array
from longcart.models.coordinates import varied_groups
from longcart.models.generalized.batch import Batch, SummedTerms
from longcart.models.generalized.density import Dispersion
from longcart.models.generalized.parameters import Parameters
from longcart.models.generalized.quadrature import NEAR_MODE
from longcart.models.layout import Layout

HELD = -1
NO_DISPERSION = Dispersion(first=0.0, largest_start=np.inf, largest=np.inf)


@dataclass(frozen=True)
class ProblemSet:
    """One set of subjects, and its share of a Problem's parameters."""

    batch: Batch
    template: Parameters
    fixed_gram: Array  # (p, p) XᵀX
    random_gram: Array  # (q, q) ZᵀZ
    coefficients: Array  # (p,) where its coefficients lie in the Layout
    places: Array  # (d,) where its parameters lie among the free ones, or HELD
    groups: tuple[Array, ...]  # The independent groups of the random effects that it can estimate.

    def parameters(self, vector: Array) -> Parameters:
        """Pick this set's parameters from the free ones."""
        return replace(self.template, vector=np.append(vector, 0.0)[self.places])


class Problem:
    """The log-likelihood of some disjoint sets of subjects, as a function of `size` free parameters."""

    def __init__(
        self, batches: list[Batch], template: Parameters, groups: tuple[Array, ...], n_shared: int = 0
    ) -> None:
        p = template.p
        dispersion = batches[0].visits.dispersion
        grams = [batch.gram() for batch in batches]
        self.q = template.q
        self.n_obs = sum(batch.n_obs for batch in batches)
        self.layout = Layout(len(batches), p - n_shared, n_shared)
        self.keep = self.layout.estimable([gram[:p, :p] for gram in grams], self.n_obs)
        self.n_fixed = int(self.keep.sum())
        self.has_dispersion = dispersion is not None
        self.dispersion = dispersion or NO_DISPERSION

        self.size = self.n_fixed
        self.sets: list[ProblemSet] = []
        fixed_places = _number(self.keep, first=0)
        for batch, gram, columns in zip(batches, grams, self.layout.places, strict=True):
            coefficients = columns[:-1]  # A Layout has a last place for the response.
            varied, own_groups = varied_groups(gram[p:, p:], groups, self.n_obs)
            free = varied[template.rows] & varied[template.cols]
            if self.has_dispersion:
                free = np.append(free, True)
            self.sets.append(
                ProblemSet(
                    batch=batch,
                    template=template,
                    fixed_gram=gram[:p, :p],
                    random_gram=gram[p:, p:],
                    coefficients=coefficients,
                    places=np.append(fixed_places[coefficients], _number(free, first=self.size)),
                    groups=own_groups,
                )
            )
            self.size += int(free.sum())

        self._dispersions = np.empty(0, dtype=int)  # Their places among the free parameters.
        if self.has_dispersion:
            self._dispersions = np.array([part.places[-1] for part in self.sets])

    @property
    def fixed_gram(self) -> Array:
        """XᵀX for all the coefficients of the Layout."""
        return self.layout.summed([part.fixed_gram for part in self.sets])

    def start(self, vectors: list[Array]) -> Array:
        """Find the free parameters that give each set about the same linear predictor as its own vector."""
        start = np.zeros(self.size + 1)
        target = np.zeros(self.layout.size)  # Xᵀη, to regress those linear predictors on all the columns.
        for part, vector in zip(self.sets, vectors, strict=True):
            start[part.places] = vector
            target[part.coefficients] += part.fixed_gram @ vector[: part.template.p]
        start[: self.n_fixed] = np.linalg.solve(self.fixed_gram[self.keep][:, self.keep], target[self.keep])
        start[self._dispersions] = np.minimum(start[self._dispersions], self.dispersion.largest_start)
        return start[:HELD]

    def evaluate(self, vector: Array, points: int, tolerance: float = NEAR_MODE) -> SummedTerms:
        """Give the log-likelihood, and the score and information of the free parameters."""
        loglik = 0.0
        score = np.zeros(self.size + 1)
        information = np.zeros((self.size + 1, self.size + 1))
        for part in self.sets:
            own = part.batch.totals(part.parameters(vector), points, tolerance)
            loglik += own.loglik
            score[part.places] += own.score
            information[part.places[:, None], part.places] += own.information

        # A dispersion that presses against its limit is to take no step.
        at_limit = vector[self._dispersions] >= self.dispersion.largest
        rising = score[self._dispersions] > -1e-6
        stopped = self._dispersions[at_limit & rising]
        score[stopped] = 0.0
        information[stopped] = 0.0
        information[:, stopped] = 0.0
        information[stopped, stopped] = 1.0
        return SummedTerms(loglik, score[:HELD], information[:HELD, :HELD])

    def moved(self, vector: Array, step: Array) -> Array:
        """Take a step, but keep each dispersion within its limit."""
        moved = vector + step
        moved[self._dispersions] = np.minimum(moved[self._dispersions], self.dispersion.largest)
        return moved

    def largest_sd(self, vector: Array) -> float:
        """Give the size of the largest entry of any set's Λ."""
        factors = np.delete(vector, self._dispersions)[self.n_fixed :]
        return float(np.abs(factors).max(initial=0.0))

    def bound_on_change(self, step: Array) -> float:
        """Bound `largest_change` without a pass over the rows: no entry of X is above √rows."""
        n_rows = len(self.sets[0].batch.visits.y)
        return float(np.abs(step[: self.n_fixed]).sum() * np.sqrt(n_rows))

    def largest_change(self, step: Array) -> float:
        """Give the most that this step's coefficients change the linear predictor of any row."""
        return max(part.batch.largest_change(part.parameters(step).beta) for part in self.sets)


def _number(free: Array, first: int) -> Array:
    """Give successive places to the parameters that are free, and HELD to the others."""
    return np.where(free, first + np.cumsum(free) - 1, HELD)
