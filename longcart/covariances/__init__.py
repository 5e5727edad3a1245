"""The covariance of a subject's errors, as a fitted Gaussian model uses and describes it."""

from longcart.covariances.base import Covariance
from longcart.covariances.correlated import OverTime, OverVisits
from longcart.covariances.independent import Independent
from longcart.formula.design import Design


def covariance_of(design: Design) -> Covariance:
    """Give the form of the errors' covariance that a formula asks for."""
    term = design.covariance
    if term is None:
        return Independent()
    kind = OverVisits if term.is_scheduled else OverTime
    return kind(term, str(design.visit_column))
