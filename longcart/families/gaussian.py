"""A measurement with normal errors: the linear mixed model."""

from dataclasses import replace

import numpy as np

from longcart._common import limits
from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError, examples
from longcart.covariances.base import Component, Covariance, Occasions
from longcart.data.dataset import Rows
from longcart.data.response import Response
from longcart.families import obstacles
from longcart.families.base import Family, Inference, Models
from longcart.families.forecast import FollowUp, NewVisits, Predictor, columns_with_site, given_effects
from longcart.families.links import Identity
from longcart.families.scales import Scale, untransformed
from longcart.formula.design import Design, single
from longcart.formula.factor import Value
from longcart.models.base import Model
from longcart.models.estimates import Estimates, critical
from longcart.models.gaussian.joint import GaussianSharing
from longcart.models.gaussian.model import GaussianModel
from longcart.models.structured.model import StructuredModel
from longcart.models.structured.sharing import StructuredSharing


class Gaussian(Family):
    name = "gaussian"
    link = Identity()
    in_statsmodels = "Gaussian"
    is_linear = True
    default_test = "classic"
    most_random_effects = limits.MAX_RANDOM_EFFECTS
    model_word = "linear"
    residual_word = "Residual / SD"

    def read(self, design: Design, value: Value) -> Response:
        return Response(single(design.response_label, value).copy())

    def concerns_about(self, design: Design, response: Response) -> list[str]:
        low, high = response.y.min(), response.y.max()
        for part in (response.y[:100], response.y):  # The first few rows settle it for most responses.
            if not ((part == low) | (part == high)).all():
                return []
        return [
            f"The response {design.response_label!r} has only two values ({examples([low, high])}), but the "
            'model is Gaussian. Its p-values and variances may mislead: use family="binomial", in longcart() '
            "or glmm()."
        ]

    def models(self, rows: Rows, x: Array, n_points: int | None) -> Models:
        design, matrices = rows.design, rows.matrices
        if design.covariance is not None:
            return _structured(rows, x)
        n_shared = len(design.shared_terms)
        sites = rows.sites.of_row if rows.sites is not None and design.grouping.site else None
        is_joint = bool(n_shared) or sites is not None
        whole = GaussianModel.from_rows(
            x,
            rows.y - matrices.offset,
            matrices.z,
            design.random_sizes,
            rows.subject,
            rows.weights,
            with_ones=is_joint,
        )
        if not is_joint:
            return Models(whole, None, len(x))
        sharing = GaussianSharing(whole, n_shared, sites)
        return Models(sharing.given(np.zeros(n_shared)), sharing, len(x) - n_shared)

    def no_maximum(self, rows: Rows, model: Model, subjects: Array) -> LongCARTError:
        design = rows.design
        if isinstance(model, StructuredModel):
            return obstacles.explain(design, model, subjects)
        if np.bincount(rows.subject).max() <= len(design.random_terms):
            visit = next(iter(design.reads(design.random_factors)), "visit")
            return LongCARTError(
                "The model leaves no residual variance that can be told from the random effects, as no "
                f"subject has more visits than there are random effects ({len(design.random_terms)}). If the "
                f"visits are on a schedule, write us({visit} | {design.grouping.label}) in their place, "
                "which allows any covariance between visits. Otherwise use fewer, such as (1 | "
                f"{design.grouping.label})."
            )
        return LongCARTError(
            "The model leaves no residual variance: within each subject, its terms and random effects "
            f"account for {design.response_label!r} exactly. Check that the response changes between visits "
            "and is not computed from the terms."
        )

    def original_scale(self, design: Design) -> Scale:
        return untransformed(design)

    def subject_interval(self, found: Estimates, rows: Predictor, level: float) -> Array:
        error = np.hypot(found.error_of(rows.x), np.sqrt(rows.variance))
        half = np.nan_to_num(critical(found.df_of(rows.x), level)) * error
        return np.array([rows.centre, error, rows.centre - half, rows.centre + half])

    def new_visit(self, found: Estimates, rows: Predictor, visits: NewVisits, level: float) -> Array:
        """Give (4, n): the mean and SD of a new response, and its t interval.

        The error of the mean, the random effects and the residual each have their own degrees of freedom.
        Satterthwaite's rule combines them: 1 / df = Σ share² / dfₖ.
        """
        noise = visits.noise() if rows.noise is None else rows.noise
        parts = np.array([found.error_of(rows.x) ** 2, rows.variance, noise])
        total = parts.sum(axis=0)
        of_mean, of_effects, of_noise = parts / np.where(total > 0, total, np.inf)
        n_subjects, n_obs = visits.fitted_to.n_subjects, visits.fitted_to.n_obs
        inverse_df = np.nan_to_num(of_mean**2 / found.df_of(rows.x))
        inverse_df += of_effects**2 / max(n_subjects - 1, 1)
        inverse_df += of_noise**2 / max(n_obs - n_subjects, n_subjects - 1, 1)
        error = np.where(np.isnan(rows.centre), np.nan, np.sqrt(total))
        half = critical(1 / np.maximum(inverse_df, 1e-300), level) * error
        return np.array([rows.centre, error, rows.centre - half, rows.centre + half])

    def forecast(
        self, found: Estimates, covariance: Covariance, visits: FollowUp, likeliest: bool
    ) -> Predictor:
        """Give the best linear prediction: the random effects first, and then what the errors carry over."""
        past, future, prior = visits.past, visits.future, visits.prior
        z = columns_with_site(found, past.z)
        residual = visits.response.y - found.mean(past.x) - past.offset

        # X, Z and the residual go through the errors' covariance together, and are then parted again.
        columns = np.vstack([past.x, z, residual])
        edges = np.cumsum([len(past.x), len(z)])
        white = covariance.whiten(found, visits.past_occasions, columns)
        white_x, white_z, (white_residual,) = np.split(white, edges)
        carried, noise = covariance.carry(found, visits.past_occasions, visits.future_occasions, columns)
        carried_x, carried_z, (carried_residual,) = np.split(carried, edges)

        # With the prior covariance D and G = ZᵀR⁻¹Z, the posterior covariance is (I + DG)⁻¹D.
        gram = visits.by_subject(white_z[:, None] * white_z)
        unit = np.eye(len(z))
        posterior = np.linalg.solve(unit + prior.covariance @ gram, prior.covariance)
        # Visits that a site's intercept already rests on must not move it a second time.
        movable = prior.covariance.copy()
        movable[prior.settled, -1:, -1:] = 0.0
        gain = np.linalg.solve(unit + movable @ gram, movable)
        surprise = visits.by_subject(white_z * white_residual) - np.einsum("nij,nj->ni", gram, prior.mean)
        predictor = given_effects(
            centre=found.mean(future.x) + future.offset + carried_residual,
            x=future.x - carried_x,
            z=columns_with_site(found, future.z) - carried_z,
            subject=visits.future_occasions.subject,
            effects=prior.mean + np.einsum("nij,nj->ni", gain, surprise),
            covariance=posterior,
            pull=visits.by_subject(white_z[:, None] * white_x),
        )
        return replace(predictor, noise=noise)

    def residuals(
        self, found: Estimates, covariance: Covariance, response: Response, fitted: Array, rows: Occasions
    ) -> Array:
        return covariance.whiten(found, rows, (response.y - fitted)[None])[0]

    def error_variance(self, found: Estimates, covariance: Covariance) -> float:
        return covariance.common_variance(found)

    def components(self, found: Estimates, covariance: Covariance) -> list[Component]:
        return covariance.components(found)

    def note(self, how: Inference, statistic: str | None = None) -> str:
        if how.vcov == "kenward-roger":
            return "REML estimates; standard errors and degrees of freedom by Kenward and Roger's method."
        method = "REML" if how.reml else "ML"
        errors = f"CR2 robust standard errors by {how.site or 'subject'} and " if how.vcov == "robust" else ""
        return (
            f"{method} estimates; {errors}{statistic or 't'} tests with Satterthwaite's degrees of freedom."
        )

    def methods(self, how: Inference) -> str:
        method = "restricted maximum likelihood" if how.reml else "maximum likelihood"
        if how.vcov == "kenward-roger":
            return (
                f"Linear models were fitted by {method}, with standard errors and degrees of freedom by the "
                "linear form of Kenward and Roger's adjustment. Their coefficients had two-sided t tests."
            )
        errors = "model-based standard errors"
        if how.vcov == "robust":
            errors = f"bias-reduced (CR2) robust standard errors by {how.site or 'subject'}"
        return (
            f"Linear models were fitted by {method}, with {errors}. Their coefficients had two-sided t tests "
            "with Satterthwaite's degrees of freedom."
        )


def _structured(rows: Rows, x: Array) -> Models:
    """Build the model of a formula with a covariance term."""
    design, matrices = rows.design, rows.matrices
    assert design.covariance is not None and matrices.positions is not None
    whole = StructuredModel.from_rows(
        np.vstack([x, rows.y - matrices.offset]),
        matrices.z,
        design.random_sizes,
        rows.subject,
        rows.weights,
        name=design.covariance.structure,
        position=matrices.positions,
        n_visits=len(design.covariance.visits),
    )
    n_shared = len(design.shared_terms)
    if not n_shared:
        return Models(whole, None, len(x))
    sharing = StructuredSharing(whole, n_shared)
    return Models(sharing.given(np.zeros(n_shared)), sharing, len(x) - n_shared)
