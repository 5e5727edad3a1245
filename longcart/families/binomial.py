"""Events in one trial or in several."""

from functools import partial

import numpy as np
import scipy

from longcart._common.arrays import Array, blocks
from longcart.data import binary
from longcart.data.response import Response, as_counts, rounded
from longcart.families.base import Inference
from longcart.families.canonical import Logistic
from longcart.families.forecast import NewVisits, Predictor
from longcart.families.generalized import Generalized, is_overdispersed, quantiles
from longcart.families.links import NODES, WEIGHTS, Link, Logit
from longcart.families.scales import Measure, population_measures
from longcart.formula.design import Design, single
from longcart.formula.factor import Factor, Value
from longcart.models.base import Fit, Model
from longcart.models.estimates import Estimates
from longcart.models.generalized.density import Density


class Binomial(Generalized):
    name = "binomial"
    link: Link = Logit()
    density: Density = Logistic()
    in_statsmodels = "Binomial"
    bounds = (0.0, 1.0)
    model_word = "logistic"
    mean_word = original_word = "probability"
    original_meaning = "Probabilities are for a subject whose random effects are zero."

    def measures(self) -> dict[str, Measure]:
        return population_measures("risk", has_odds=True)

    def read(self, design: Design, value: Value) -> Response:
        name = design.response_label
        if isinstance(value, Factor):
            events, outcomes = binary.events(name, value, design.outcomes)
        elif value.ndim == 2 and value.shape[1] == 2:
            counts = as_counts(name, value, self.name, "Write cbind(successes, failures).")
            return Response(counts[:, 0].copy(), counts.sum(axis=1))
        else:
            events, outcomes = binary.events(name, rounded(single(name, value)), design.outcomes)
        return Response(events, outcomes=outcomes)

    def concerns_about(self, design: Design, response: Response) -> list[str]:
        is_first_fit = bool(response.outcomes) and not design.outcomes
        return binary.negative_event(design.response_label, response.outcomes) if is_first_fit else []

    def reviews_fits(self, response: Response, how: Inference) -> bool:
        """Look for overdispersion only with several trials, as a single one cannot show any."""
        return response.trials is not None and how.vcov == "model"

    def concerns_about_fits(self, design: Design, model: Model, fits: list[Fit]) -> list[str]:
        def for_effect_of_each_row(y: Array, trials: Array, eta: Array) -> Array:
            """Give the score for the variance of a random effect of each row, and a bound on its variance."""
            slope, curvature = self.density.derivatives(y, trials, eta, 0.0)
            return np.array([slope**2 - curvature, curvature**2 + curvature / 2]) / 2

        if not is_overdispersed(model, fits, for_effect_of_each_row):
            return []
        return [
            f"The successes in {design.response_label} vary from visit to visit more than a binomial model "
            'allows, so its errors are too small. Pass vcov="robust". Prediction intervals stay too narrow.'
        ]

    def at_most(self, k: Array, mean: Array, trials: Array, found: Estimates) -> Array:
        return np.where(k < trials, scipy.special.betainc(np.maximum(trials - k, 1), k + 1, 1 - mean), 1.0)

    def new_visit(self, found: Estimates, rows: Predictor, visits: NewVisits, level: float) -> Array:
        """Give (4, n) for the share of events in some new trials, whose chance is uncertain too."""
        trials = visits.trials()
        spread = np.sqrt(rows.variance + found.error_of(rows.x) ** 2)
        mean = self.mean(rows)
        sd, low, high = np.empty((3, len(trials)))

        def at_most(chances: Array, n: Array, k: Array) -> Array:
            return self.at_most(k[:, None], chances, n[:, None], found) @ WEIGHTS

        for part in blocks(len(trials), len(NODES)):
            n = trials[part]
            chances = self.link.inverse(np.nan_to_num(rows.centre[part, None] + spread[part, None] * NODES))
            between = chances**2 @ WEIGHTS - (chances @ WEIGHTS) ** 2  # Var(p)
            within = (chances * (1 - chances)) @ WEIGHTS / n  # E(p(1 − p) / n)
            sd[part] = np.sqrt(between.clip(0) + within)
            low[part] = quantiles(partial(at_most, chances, n), 0.5 - level / 2, n) / n
            high[part] = quantiles(partial(at_most, chances, n), 0.5 + level / 2, n) / n
        return np.where(np.isnan(mean + spread), np.nan, [mean, sd, low, high])
