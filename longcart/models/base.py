"""All that the tree, its tests and resampling know of a model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np

from longcart._common.arrays import Array
from longcart.models.estimates import Estimates
from longcart.models.sets import Sets

FitType = TypeVar("FitType", bound="Fit")
Tick = Callable[[], None]  # Called now and then during long work, to keep a progress bar alive.
TIE = 1e-7  # Cuts whose costs differ by less are equally good.


@dataclass(frozen=True)
class Likelihood:
    """What is needed to compare an ML fit with others."""

    loglik: float
    n_subjects: int
    n_obs: int
    n_fixed: int
    n_variances: int
    converged: bool

    @property
    def n_params(self) -> int:
        return self.n_fixed + self.n_variances

    @property
    def aic(self) -> float:
        return 2.0 * (self.n_params - self.loglik)

    @property
    def bic(self) -> float:
        return float(self.n_params * np.log(self.n_obs) - 2.0 * self.loglik)


def sum_likelihoods(parts: list[Likelihood]) -> Likelihood:
    """Add up the likelihoods of separate models, each fitted to its own subjects."""
    return Likelihood(
        loglik=sum(part.loglik for part in parts),
        n_subjects=sum(part.n_subjects for part in parts),
        n_obs=sum(part.n_obs for part in parts),
        n_fixed=sum(part.n_fixed for part in parts),
        n_variances=sum(part.n_variances for part in parts),
        converged=all(part.converged for part in parts),
    )


@dataclass(frozen=True)
class Fit:
    """An ML fit to some subjects. Each model extends it with its own parameters."""

    subjects: Array
    likelihood: Likelihood


@dataclass(frozen=True)
class Scores:
    """The subjects' scores for the estimable coefficients, standardised by the symmetric root.

    Column i of `values` is (NJ)^(-1/2) uᵢ, so running sums are the paper's process M_N, and the
    subjects' information matrices, standardised alike, add up to the identity.
    """

    values: Array  # (k, N)
    keep: Array  # (p,) which coefficients the k rows stand for
    subject_information: Callable[[], Array]
    to_coefficients: Callable[[], Array]  # (k, k) from a standardised step to one in the coefficients
    responses: Array | None = None  # (p,) whose each coefficient is, if there are several responses
    # Whether a response is binary or a count, so that rare events may skew the scores.
    discrete: bool = False

    @cached_property
    def information(self) -> Array:
        """Each subject's standardised information: (k, k, N)."""
        return self.subject_information()

    def of_response(self, k: int) -> "Scores":
        """One of several responses' scores. Its coefficients keep their places."""
        rows = np.flatnonzero(np.asarray(self.responses)[self.keep] == k)
        return Scores(
            values=self.values[rows],
            keep=self.keep & (self.responses == k),
            subject_information=lambda: self.information[rows[:, None], rows],
            to_coefficients=lambda: self.to_coefficients()[rows[:, None], rows],
            responses=self.responses,
            discrete=self.discrete,
        )


@dataclass(frozen=True)
class BestCut:
    """The best of a family of cuts. Its cost is infinite if none is admissible."""

    index: int
    cost: float  # Such as a deviance, up to a constant that all the node's cuts share.
    converged: bool = True
    exhaustive: bool = True  # False if the search ran out of refits with rivals left.


@dataclass(frozen=True)
class Reporting:
    """How estimates are to be reported."""

    reml: bool = False
    robust: bool = False
    sites: Array | None = None  # Each subject's site, if sites and not subjects are independent.
    kenward_roger: bool = False


@dataclass(frozen=True)
class Predicted:
    """The predicted random effects of a fit, in the user's units."""

    subjects: Array  # (q, N)
    sites: Array | None = None  # (2, all sites) the mean and variance of each one's intercept, given the data


class Model(Protocol[FitType]):
    """A model of a whole cohort, which can be fitted to any set of its subjects.

    Subjects are numbered from 0, and a set may hold one more than once. This is all that a tree of one
    response needs. To be one of several responses, a model must be a `contenders.Screenable` as well.
    """

    def fit(self, sets: list[Array], near: FitType | None = None) -> list[FitType | None]:
        """Fit each set by ML, giving None where the likelihood has no maximum.

        `near` is the fit of a set that holds them all, such as their parent's.
        """

    def scores(self, fit: FitType, subjects: Array | None = None) -> Scores:
        """Give the scores of the fit's own subjects, or of others at its estimates and on its scale."""

    def best_cut(self, subjects: Array, left: Sets, right: Sets, parent: FitType, tick: Tick) -> BestCut:
        """Find the first k that maximises the likelihood of left set k plus right set k.

        The sets hold places in `subjects`.
        """

    def subject_logliks(self, fit: FitType, subjects: Array) -> Array:
        """Give the log-density of each of these subjects' responses under a fit, usually to others."""

    def estimates(self, fit: FitType, reporting: Reporting) -> tuple[Estimates, Predicted]:
        """Give the estimates in the user's units, and the predicted random effects."""

    def sort_keys(self, subjects: Array) -> list[Array]:
        """Give three numbers that tell subjects apart by their data alone, the most telling last."""


@dataclass(frozen=True)
class JointFit:
    """One model in each of some disjoint sets of subjects, with the parameters that they have in common."""

    likelihood: Likelihood
    shared: Array  # (s,) NaN where the sets' own coefficients leave nothing to estimate
    estimates: Callable[[Reporting], list[tuple[Estimates, Predicted]]]  # By set, as in Model.estimates.
    # With sites' intercepts: by column, how many times as much the sites' scores vary as the model expects.
    site_excess: Callable[[], Array] | None = None


class Sharing(Protocol[FitType]):
    """A model with shared coefficients, or with a random intercept for each site."""

    @property
    def n_shared(self) -> int: ...

    def given(self, shared: Array) -> Model[FitType]:
        """Give the model of one node, with the shared part as an offset and no site intercept."""

    def fit_jointly(self, near: list[FitType]) -> JointFit | None:
        """Fit the subjects of these fits of a `given` model together, or give None if there is no maximum."""
