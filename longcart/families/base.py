"""All that the package knows of a family."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array, blocks
from longcart._common.errors import LongCARTError
from longcart.covariances.base import Component, Covariance, Occasions
from longcart.data.dataset import Rows
from longcart.data.response import Response
from longcart.families.forecast import FollowUp, NewVisits, Predictor
from longcart.families.links import Link
from longcart.families.scales import Measure, Scale
from longcart.formula.design import Design
from longcart.formula.factor import Value
from longcart.models.base import Fit, Model, Sharing
from longcart.models.estimates import Estimates, critical, row_norms


@dataclass(frozen=True)
class Inference:
    """How a fit's estimates and errors were worked out."""

    reml: bool
    vcov: str
    site: str | None
    n_points: int | None


@dataclass(frozen=True)
class Models:
    """One node's model, with any shared coefficients at 0, and what fits the leaves together."""

    model: Model
    sharing: Sharing | None
    n_columns: int


class Family(ABC):
    """A kind of response. It holds no state, so two of one class are equal."""

    name: str  # As the user passes it, and as a file holds it.
    link: Link
    in_statsmodels: str = ""  # The name of the matching class there.

    # A linear family has errors of its own. It takes reml, weights, a covariance term and a site's intercept,
    # and its mean does not depend on the random effects.
    is_linear: bool
    default_test: str
    most_random_effects: int
    bounds: tuple[float, float] = (-np.inf, np.inf)  # Of the mean.

    has_exposure: bool = False  # Whether an offset is the log of an exposure.

    model_word: str  # As in "a logistic mixed model".
    mean_word: str = "mean"  # For the axis of a curve.
    residual_word: str

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other)

    def __hash__(self) -> int:
        return hash(type(self))

    # Fitting

    @abstractmethod
    def read(self, design: Design, value: Value) -> Response:
        """Read the response on any rows, by the labels in the design if it has learnt some."""

    def concerns_about(self, design: Design, response: Response) -> list[str]:
        """List what the user should be told about a response that is about to be fitted."""
        return []

    @abstractmethod
    def models(self, rows: Rows, x: Array, n_points: int | None) -> Models:
        """Build the model of these rows, with the (p, n) columns `x`, of which any shared ones come last."""

    @abstractmethod
    def no_maximum(self, rows: Rows, model: Model, subjects: Array) -> LongCARTError:
        """Say why the model cannot be fitted to the whole cohort."""

    def reviews_fits(self, response: Response, how: Inference) -> bool:
        """Tell whether `concerns_about_fits` is to be asked, which may cost a refit."""
        return False

    def concerns_about_fits(self, design: Design, model: Model, fits: list[Fit]) -> list[str]:
        """List what the user should be told about the leaves' fits."""
        return []

    def contains(self, other: "Family") -> bool:
        """Tell whether another family is this one, or a special case of it."""
        return self == other

    # Means and forecasts

    @abstractmethod
    def original_scale(self, design: Design) -> Scale:
        """Give the scale that scale="original" asks for in means and contrasts."""

    def measures(self) -> dict[str, Measure]:
        """Give the ways to compare means that are averaged over the random effects, with the usual one first.

        The usual one is also the scale of the intervals of such means. A linear family needs none.
        """
        return {}

    def mean(self, rows: Predictor) -> Array:
        """Give the mean of the response, averaged over the random effects."""
        return self.link.inverse(self.link.averaged(rows.centre, rows.variance)[0])

    def mean_interval(self, found: Estimates, rows: Predictor, level: float) -> Array:
        """Give (4, n): the mean, its error and its interval, by the delta method on the link's scale."""
        link, by_centre, by_variance = self.link.averaged(rows.centre, rows.variance)
        x = rows.x * by_centre
        error = found.error_of(x)
        if found.cov_re_root is not None and rows.z is not None:
            # The mean depends on the variance zᵀDz too, so the error in D adds to that in the coefficients.
            cov_re_root = np.nan_to_num(found.cov_re_root)
            for part in blocks(len(link), found.cov_root.shape[1]):
                z = rows.z[:, part]
                through_variance = np.einsum("abk,an,bn->nk", cov_re_root, z * by_variance[part], z)
                both = row_norms(x[:, part].T @ found.cov_root + through_variance)
                error[part] = np.where(np.isnan(error[part]), np.nan, both)

        half = np.nan_to_num(critical(found.df_of(rows.x), level)) * error
        inverse = self.link.inverse
        return np.array(
            [inverse(link), self.link.slope(link) * error, inverse(link - half), inverse(link + half)]
        )

    @abstractmethod
    def subject_interval(self, found: Estimates, rows: Predictor, level: float) -> Array:
        """Give (4, n) as `mean_interval` does, for the mean of one subject, of whom `forecast` has told."""

    @abstractmethod
    def new_visit(self, found: Estimates, rows: Predictor, visits: NewVisits, level: float) -> Array:
        """Give (4, n): the mean and SD of a new response, and its interval."""

    @abstractmethod
    def forecast(
        self, found: Estimates, covariance: Covariance, visits: FollowUp, likeliest: bool
    ) -> Predictor:
        """Predict for subjects from their own past visits.

        With `likeliest`, their random effects are taken to be the likeliest values, as for fitted values.
        """

    # Diagnostics

    @abstractmethod
    def residuals(
        self, found: Estimates, covariance: Covariance, response: Response, fitted: Array, rows: Occasions
    ) -> Array:
        """Give residuals that are independent and standard normal if the model is right."""

    @abstractmethod
    def error_variance(self, found: Estimates, covariance: Covariance) -> float:
        """Give the variance beside the random effects, on their scale, or NaN if there is no such thing."""

    # Words

    @abstractmethod
    def components(self, found: Estimates, covariance: Covariance) -> list[Component]:
        """List the parameters beyond the coefficients and the random effects, for a table."""

    def at_limit(self, found: Estimates) -> str:
        """Say so if one of the `components` has no finite estimate, and stands at the end of its range."""
        return ""

    def remarks(self, found: Estimates) -> list[str]:
        """List the lines that a summary shows under a node's variances."""
        return []

    @abstractmethod
    def note(self, how: Inference, statistic: str | None = None) -> str:
        """Say in a few words, for the note under a table, how the errors and tests were worked out.

        `statistic` names that of the table's tests, such as "F", if they are not of single estimates.
        """

    @abstractmethod
    def methods(self, how: Inference) -> str:
        """Say in a sentence, for a methods paragraph, how the model was fitted."""
