"""Counts: the Poisson, and the negative binomial for those that vary more than it allows."""

from functools import partial

import numpy as np
import scipy

from longcart._common.arrays import Array, blocks
from longcart.covariances.base import Component, Covariance
from longcart.data.response import Response, as_counts
from longcart.families.base import Family, Inference
from longcart.families.canonical import POISSON_SIZE, LogLinear, Overdispersed
from longcart.families.forecast import NewVisits, Predictor
from longcart.families.generalized import Generalized, is_overdispersed, quantiles
from longcart.families.links import NODES, WEIGHTS, Log
from longcart.families.scales import Measure, population_measures
from longcart.formula.design import Design, single
from longcart.formula.factor import Value
from longcart.models.base import Fit, Model
from longcart.models.estimates import Estimates


class Count(Generalized):
    """A count with the mean μ and the variance μ + μ²·excess, given the random effects."""

    link = Log()
    bounds = (0.0, np.inf)
    has_exposure = True
    original_word = "rate"
    original_meaning = "Rates are for a subject whose random effects are zero."

    def excess(self, found: Estimates) -> float:
        """Give the coefficient of μ² in the variance."""
        return 0.0

    def measures(self) -> dict[str, Measure]:
        return population_measures("rate", has_odds=False)

    def read(self, design: Design, value: Value) -> Response:
        name = design.response_label
        remedy = "For a rate, model the count with offset(log(exposure))."
        return Response(as_counts(name, single(name, value), self.name, remedy))

    def new_visit(self, found: Estimates, rows: Predictor, visits: NewVisits, level: float) -> Array:
        """Give (4, n) for a new count, whose rate is log-normal."""
        mean = self.mean(rows)
        variance = rows.variance + found.error_of(rows.x) ** 2  # Of the log rate.
        sd = np.sqrt(mean + mean**2 * (np.exp(variance) * (1 + self.excess(found)) - 1))
        nodes, weights = NODES[::2], 2 * WEIGHTS[::2]  # The trapezoid rule with steps twice as long.
        ends = np.empty((2, len(mean)))

        def at_most(rates: Array, k: Array) -> Array:
            return self.at_most(k[:, None], rates, np.ones(1), found) @ weights

        for part in blocks(len(mean), len(NODES)):
            eta = rows.centre[part, None] + np.sqrt(variance[part, None]) * nodes
            rates = np.exp(np.nan_to_num(eta).clip(max=40))
            for end, share in zip(ends, (0.5 - level / 2, 0.5 + level / 2), strict=True):
                highest = np.ceil(rates @ weights / (1 - share)).clip(max=2.0**52)  # By Markov's inequality.
                end[part] = quantiles(partial(at_most, rates), share, highest)
        low, high = np.where(np.isnan(sd), np.nan, ends)
        return np.array([mean, sd, low, high])


class Poisson(Count):
    name = "poisson"
    density = LogLinear()
    in_statsmodels = "Poisson"
    model_word = "Poisson"

    def at_most(self, k: Array, mean: Array, trials: Array, found: Estimates) -> Array:
        return scipy.special.pdtr(k, mean)

    def reviews_fits(self, response: Response, how: Inference) -> bool:
        return True

    def concerns_about_fits(self, design: Design, model: Model, fits: list[Fit]) -> list[str]:
        def for_negative_binomial(y: Array, trials: Array, eta: Array) -> Array:
            """Give the score for a negative binomial's 1 / θ at 0, and a bound on its variance."""
            mean = trials * np.exp(eta)
            return np.array([(y - mean) ** 2 - y, mean**2]) / 2

        if not is_overdispersed(model, fits, for_negative_binomial):
            return []
        return [
            f"The counts of {design.response_label!r} vary more than a Poisson model allows, so its "
            "model-based errors are too small and its prediction intervals too narrow. Use the negative "
            'binomial: family="negbinomial".'
        ]


class NegativeBinomial(Count):
    """A count that varies more than a Poisson. Its size θ is the `scale` of the estimates."""

    name = "negbinomial"
    density = Overdispersed()
    in_statsmodels = "NegativeBinomial"
    model_word = "negative binomial"

    def excess(self, found: Estimates) -> float:
        return 1 / found.scale

    def contains(self, other: Family) -> bool:
        return isinstance(other, NegativeBinomial | Poisson)

    def at_most(self, k: Array, mean: Array, trials: Array, found: Estimates) -> Array:
        return scipy.special.betainc(found.scale, k + 1, found.scale / (found.scale + mean))

    def components(self, found: Estimates, covariance: Covariance) -> list[Component]:
        return [Component("Size, θ", found.scale, is_variance=False)]

    def at_limit(self, found: Estimates) -> str:
        if found.scale < 0.999 * POISSON_SIZE:
            return ""
        return "θ is so large that counts far below it vary as Poisson counts do"

    def remarks(self, found: Estimates) -> list[str]:
        lines = ["Given the random effects, a count with the mean μ has the variance μ + μ²/θ."]
        return [*lines, f"{self.at_limit(found)}."] if self.at_limit(found) else lines
