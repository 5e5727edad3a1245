"""What the families have in common whose models are fitted by quadrature."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
import scipy

from longcart._common.arrays import Array, blocks
from longcart._common.errors import LongCARTError, count, examples
from longcart.covariances.base import Component, Covariance, Occasions
from longcart.data.dataset import Rows
from longcart.data.response import Response
from longcart.families import scales
from longcart.families.base import Family, Inference, Models
from longcart.families.forecast import FollowUp, Predictor, given_effects
from longcart.families.links import NODES, WEIGHTS
from longcart.formula.design import Design
from longcart.models.base import Fit, Model
from longcart.models.estimates import Estimates, critical
from longcart.models.generalized.density import Density
from longcart.models.generalized.model import GeneralizedModel
from longcart.models.generalized.posterior import posterior
from longcart.models.generalized.search import LADDERS
from longcart.models.generalized.visits import Outcomes

OVERDISPERSED = 3.5  # A z score


class Generalized(Family):
    """A family of counts or events. Its `density` is all that the engine needs."""

    density: Density
    original_word: str  # For a mean on the original scale, such as "probability".
    original_meaning: str

    is_linear = False
    default_test = "robust"
    most_random_effects = max(LADDERS)
    residual_word = "Quantile residual"

    @abstractmethod
    def at_most(self, k: Array, mean: Array, trials: Array, found: Estimates) -> Array:
        """Give P(y ≤ k) for whole k ≥ 0, given the mean of one trial."""

    def models(self, rows: Rows, x: Array, n_points: int | None) -> Models:
        design, matrices = rows.design, rows.matrices
        n_shared = len(design.shared_terms)
        outcomes = Outcomes(rows.y, rows.response.n_trials, np.broadcast_to(matrices.offset, rows.y.shape))
        model = GeneralizedModel.from_rows(
            self.density, x, matrices.z, design.random_sizes, rows.subject, outcomes, n_shared, n_points
        )
        if not n_shared:
            return Models(model, None, len(x))
        return Models(model.given(np.zeros(n_shared)), model, len(x) - n_shared)

    def no_maximum(self, rows: Rows, model: Model, subjects: Array) -> LongCARTError:
        assert isinstance(model, GeneralizedModel)
        design = rows.design
        problem = self._level_without_both(rows)
        if problem:
            return LongCARTError(
                f"The model of {design.response_label!r} has no finite estimates, as {problem}. This is "
                "separation. If that label is mistyped, correct it. Otherwise merge it with another, or take "
                "the term out."
            )
        names = [name for name, lost in zip(design.terms, model.runaway(subjects), strict=True) if lost]
        return LongCARTError(
            f"The model of {design.response_label!r} has no finite estimate for "
            f"{examples(names, 6) or 'some term'}: among some of the rows there are no events, or nothing "
            "but events. This is separation. Merge those levels or visits with others, or take the term out."
        )

    def _level_without_both(self, rows: Rows) -> str:
        """Describe the smallest level of a factor that has no events, or nothing but events, if any has."""
        design = rows.design
        non_events = self.density.non_events(rows.y, rows.response.n_trials)
        factors = [design.factors[part.factor] for block in design.fixed for part in block if part.levels]
        found = []
        for name in {factor.columns()[0] for factor in factors if factor.is_plain()}:
            column = rows.columns[name]
            for value in np.unique(column.values):
                members = np.flatnonzero(column.values == value)
                has_events = rows.y[members].any()
                if has_events and non_events[members].any():
                    continue
                which = "nothing but events" if has_events else "no events"
                where = f"{count(len(members), 'row')} (index {examples(rows.index[members], 5)})"
                found.append((len(members), f"{name!r} is {column.show(value)!r} in {where}, with {which}"))
        if not found:
            return ""
        _, description = min(found)
        return description

    def original_scale(self, design: Design) -> scales.Scale:
        ratio = self.link.ratio
        return scales.Scale(
            undo=self.link.inverse,
            slope=self.link.slope,
            name=self.original_word,
            meaning=self.original_meaning,
            for_differences=None if ratio is None else scales.ratios(f"{ratio.of} ratio", ratio.meaning),
        )

    def subject_interval(self, found: Estimates, rows: Predictor, level: float) -> Array:
        """Give (4, n) for one subject's mean, from their linear predictor, which is about normal."""
        spread = np.hypot(found.error_of(rows.x), np.sqrt(rows.variance))
        half = np.nan_to_num(critical(found.df_of(rows.x), level)) * spread
        sd = np.empty(len(spread))
        for part in blocks(len(spread), len(NODES)):
            means = self.link.inverse(rows.centre[part, None] + spread[part, None] * NODES)
            sd[part] = np.sqrt((means - (means @ WEIGHTS)[:, None]) ** 2 @ WEIGHTS)
        low, high = self.link.inverse(rows.centre - half), self.link.inverse(rows.centre + half)
        return np.array([self.mean(rows), sd, low, high])

    def forecast(
        self, found: Estimates, covariance: Covariance, visits: FollowUp, likeliest: bool
    ) -> Predictor:
        past, future = visits.past, visits.future
        subject = visits.past_occasions.subject
        outcomes = Outcomes(visits.response.y, visits.response.n_trials, found.mean(past.x) + past.offset)
        known = posterior(self.density, found, past.z, outcomes, subject)
        effects = known.mode if likeliest else known.mean
        # The information in a visit is the curvature of its log-density where the response equals its mean.
        eta = outcomes.offset + (past.z * effects[subject].T).sum(axis=0)
        expected = outcomes.trials * self.link.inverse(eta)
        _, weights = self.density.derivatives(expected, outcomes.trials, eta, np.log(found.scale))
        return given_effects(
            centre=found.mean(future.x) + future.offset,
            x=future.x,
            z=future.z,
            subject=visits.future_occasions.subject,
            effects=effects,
            covariance=np.zeros_like(known.covariance) if likeliest else known.covariance,
            pull=visits.by_subject(past.z[:, None] * past.x * weights),
        )

    def residuals(
        self, found: Estimates, covariance: Covariance, response: Response, fitted: Array, rows: Occasions
    ) -> Array:
        """Give Dunn and Smyth's quantile residuals, given the random effects, with a fixed jitter."""
        y, trials = response.y, response.n_trials
        below = np.where(y > 0, self.at_most(np.maximum(y - 1, 0), fitted, trials, found), 0.0)
        jitter = np.random.default_rng(0).random(len(y))
        share = below + (self.at_most(y, fitted, trials, found) - below) * jitter
        return scipy.special.ndtri(share.clip(1e-12, 1 - 1e-12))

    def error_variance(self, found: Estimates, covariance: Covariance) -> float:
        return self.link.latent_variance

    def components(self, found: Estimates, covariance: Covariance) -> list[Component]:
        return []

    def note(self, how: Inference, statistic: str | None = None) -> str:
        by_site = how.vcov == "robust" and how.site
        errors = f"robust standard errors by {how.site or 'subject'} and " if how.vcov == "robust" else ""
        tests = statistic or ("t" if by_site else "z")
        return f"ML estimates by adaptive quadrature; {errors}{tests} tests."

    def methods(self, how: Inference) -> str:
        errors = "model-based standard errors"
        if how.vcov == "robust":
            kind = "one-step jackknife" if how.site else "sandwich"
            errors = f"robust ({kind}) standard errors by {how.site or 'subject'}"
        points = f" of {count(how.n_points, 'point')}" if how.n_points else ""
        return (
            "Generalised models were fitted by maximum likelihood with adaptive Gauss–Hermite "
            f"quadrature{points}, with {errors}. Their coefficients had two-sided Wald tests."
        )


def quantiles(at_most: Callable[[Array], Array], share: float, highest: Array) -> Array:
    """Find for each row the smallest whole k, up to `highest`, at which P(y ≤ k) reaches `share`."""
    low, high = np.full(len(highest), -1.0), highest  # By bisection, with the answer in (low, high].
    while (high - low > 1).any():
        middle = np.ceil((low + high) / 2)
        enough = at_most(middle) >= share
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return high


def is_overdispersed(model: Model, fits: list[Fit], terms: Callable[[Array, Array, Array], Array]) -> bool:
    """Test for variation beyond the family's own.

    `terms` gives, from a row's y, trials and η, the score for that variation at 0 and a bound on its
    variance.
    """
    assert isinstance(model, GeneralizedModel)
    score, variance = model.posterior_total(fits, terms)
    return bool(score > OVERDISPERSED * np.sqrt(variance))
