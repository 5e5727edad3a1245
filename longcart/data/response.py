"""A response once its family has read it, and the checks that several families share."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from longcart._common import limits
from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError, examples, warn
from longcart.formula.design import Design
from longcart.formula.factor import Value


@dataclass(frozen=True)
class Response:
    """A response as numbers. For a binomial, `y` counts the events in `trials`."""

    y: Array  # (n,)
    trials: Array | None = None  # (n,), or None if each row is one trial
    outcomes: tuple[Any, ...] = ()  # The two labels of a binary response, with the event last.

    @property
    def n_trials(self) -> Array:
        return np.ones(len(self.y)) if self.trials is None else self.trials

    def take(self, rows: Array) -> "Response":
        return Response(self.y[rows], None if self.trials is None else self.trials[rows], self.outcomes)


class ResponseReader(Protocol):
    """The part of a family that reading the data needs."""

    def read(self, design: Design, value: Value) -> Response: ...

    def concerns_about(self, design: Design, response: Response) -> list[str]: ...


def read_response(design: Design, value: Value, family: ResponseReader, blanks: int) -> Response:
    """Read the response of a fit, which must vary. It was missing in `blanks` further rows."""
    response = family.read(design, value)
    y = response.y if response.trials is None else response.y / np.maximum(response.trials, 1)
    low, high = y.min(), y.max()
    if low == high:
        raise _constant(design, response, low, blanks)
    limits.check_magnitude(f"The response {design.response_label!r}", max(-low, high))
    warn(*family.concerns_about(design, response))
    return response


def _constant(design: Design, response: Response, value: float, blanks: int) -> LongCARTError:
    label = response.outcomes[int(value)] if response.outcomes else value
    problem = f"The response {design.response_label!r} is {examples([label])} in every row"
    factor = design.factors[design.response]
    if not blanks or not factor.is_plain() or not response.outcomes:
        return LongCARTError(f"{problem}, so there is nothing to model. Check the column.")
    return LongCARTError(
        f"{problem} that has a value, and is blank in {blanks:,}, so there is nothing to model. If a blank "
        f"means the other outcome, make the column data[{factor.columns()[0]!r}].isin([{label!r}])."
    )


def rounded(values: Array) -> Array:
    """Put right the numbers that miss a whole one by rounding alone."""
    nearest = np.round(values) + 0.0  # Adding zero turns −0 into 0.
    return np.where(np.abs(values - nearest) <= 1e-9 + 1e-14 * np.abs(values), nearest, values)


def as_counts(name: str, values: Array, family: str, remedy: str) -> Array:
    """Give the values as whole numbers, or say why they are not counts."""
    values = rounded(values)
    odd = np.unique(values[(values < 0) | (values != np.floor(values))])
    if len(odd):
        raise LongCARTError(
            f"A {family} response holds counts, which are whole and not negative, but {name!r} has "
            f"{examples(odd)}. {remedy}"
        )
    if values.max() > 1e12:
        raise LongCARTError(
            f"{name!r} has counts above 1e12, which is the limit. Model their logarithm as a Gaussian "
            "response."
        )
    return values
