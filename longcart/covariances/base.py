"""All that forecasts, diagnostics and reports know of the errors within a subject.

A subject's responses have the covariance Z·cov_re·Zᵀ + R. The random effects are the same in every model, and
a Covariance stands for R.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from longcart._common.arrays import Array
from longcart.models.estimates import Estimates, Variances

FittedVariances = Estimates | Variances  # For what needs no coefficients.
Namer = Callable[[str], str]  # From a column's name to the user's label for it.


@dataclass(frozen=True)
class Occasions:
    """Some rows, as far as their errors' covariance depends on them."""

    subject: Array  # (n,) numbered from 0
    weights: Array  # (n,) a row's error variance is divided by its weight
    positions: Array | None  # (n,) as in Matrices


@dataclass(frozen=True)
class Component:
    """One of a covariance's parameters, as a table shows it."""

    name: str
    value: float
    is_variance: bool = True
    at: tuple[str, object] | None = None  # The column and its value, if it belongs to one visit.


class Covariance(ABC):
    """The form of R. Its parameters are in each node's Estimates."""

    @abstractmethod
    def variances(self, found: FittedVariances, rows: Occasions) -> Array:
        """Give the variance of each row's error."""

    @abstractmethod
    def whiten(self, found: FittedVariances, rows: Occasions, columns: Array) -> Array:
        """Give L⁻¹ times (k, n) columns, subject by subject, where LLᵀ = R. Errors become standard normal."""

    @abstractmethod
    def carry(
        self, found: Estimates, past: Occasions, future: Occasions, columns: Array
    ) -> tuple[Array, Array]:
        """Regress future errors on the same subjects' past ones, and apply that to (k, past) columns.

        Gives the (k, future) columns that are carried over, and the variance that each future error keeps.
        """

    @abstractmethod
    def matrix(self, found: Estimates, positions: Array) -> Array:
        """Give R at unit weight, for one subject's rows at these different positions."""

    @abstractmethod
    def common_variance(self, found: Estimates) -> float:
        """Give the variance that all errors have at unit weight, or NaN if it differs between visits."""

    @abstractmethod
    def components(self, found: Estimates) -> list[Component]:
        """List the parameters for a table."""

    @abstractmethod
    def describe(self, name: Namer) -> str:
        """Give a sentence for a methods paragraph, or nothing if a reader would assume this covariance."""
