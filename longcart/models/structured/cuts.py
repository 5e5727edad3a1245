"""The likelihood of every cut at once, at the node's covariance.

Each side has its own coefficients and its own scale for V. Its deviance is then n log(RSS / n) + Σ log|Vᵢ|,
and the RSS follows from running sums of each subject's WᵀV⁻¹W. No side can gain by a nearly singular matrix.
"""

from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array
from longcart._common.linalg import regress, unpack
from longcart.models.coordinates import ZERO_PER_ROW
from longcart.models.sets import Sets
from longcart.models.structured.parameters import CovariancePoint
from longcart.models.structured.patterns import Cohort
from longcart.models.structured.whitened import Whitened

EXACT_FIT = 1e-10  # A side has no residuals if its RSS is below this share of its sum of squares.


@dataclass(frozen=True)
class SideTerms:
    """For each subject: the packed WᵀV⁻¹W, log|V| and the number of rows."""

    values: Array  # (N, T + 2)

    @classmethod
    def of(cls, cohort: Cohort, subjects: Array, parameters: CovariancePoint) -> "SideTerms":
        c = cohort.shelves[0].w.shape[2]
        values = np.empty((len(subjects), c * (c + 1) // 2 + 2))
        for stack in cohort.stacks(subjects):
            part = Whitened(stack, parameters)
            values[stack.places, :-2] = part.gls_by_subject().T
            values[stack.places, -2] = part.logdet_by_subject()
        values[:, -1] = cohort.n_obs[subjects]
        return cls(values)

    def deviances(self, sets: Sets) -> Array:
        """Give each set's deviance, which is infinite if it leaves no residuals."""
        out = np.empty(len(sets))
        for numbers, sums in sets.sums(lambda places: self.values[places].T.copy(), self.values.shape[1]):
            gls, logdet, n_obs = unpack(sums[:-2]), sums[-2], sums[-1]
            least = EXACT_FIT * gls[-1, -1] + ZERO_PER_ROW * n_obs
            rss = regress(gls, ZERO_PER_ROW * n_obs)[1]
            usable = rss > least
            out[numbers] = np.where(usable, n_obs * np.log(np.where(usable, rss, 1) / n_obs) + logdet, np.inf)
        return out
