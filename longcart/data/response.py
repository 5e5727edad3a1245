"""A response as its family needs it, or an error that says why it does not suit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from longcart._common import limits
from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError, examples, warn
from longcart._common.kinds import BINOMIAL, GAUSSIAN
from longcart.data import binary
from longcart.formula.design import Design, single
from longcart.formula.factor import Factor, Value


@dataclass(frozen=True)
class Response:
    """For a binomial, `y` counts the events in `trials`, which is None if each row is one trial."""

    y: Array
    trials: Array | None = None
    outcomes: tuple[Any, ...] = ()  # The two labels of a binary response, with the event last.


def read_response(design: Design, value: Value, family: str, blanks: int) -> Response:
    """Read the response of a fit, which must vary. It was missing in `blanks` further rows."""
    name = design.response_label
    response = response_values(design, value, family)
    y = response.y if response.trials is None else response.y / np.maximum(response.trials, 1)
    low, high = y.min(), y.max()
    if low == high:
        raise _constant(design, response, low, blanks)
    limits.check_magnitude(f"The response {name!r}", max(-low, high))
    if family == GAUSSIAN and all(((part == low) | (part == high)).all() for part in (y[:100], y)):
        warn(
            f"The response {name!r} has only two values ({examples([low, high])}), but the model is "
            'Gaussian. Its p-values and variances may mislead: use family="binomial", in longcart() or '
            "glmm()."
        )
    if response.outcomes and not design.outcomes:
        binary.note_negative_event(name, response.outcomes)
    return response


def _constant(design: Design, response: Response, value: float, blanks: int) -> LongCARTError:
    shown = examples([response.outcomes[int(value)] if response.outcomes else value])
    problem = f"The response {design.response_label!r} is {shown} in every row"
    if not blanks:
        return LongCARTError(f"{problem}, so there is nothing to model. Check the column.")
    column = design.factors[design.response].columns()[0]
    labels = (*design.response_levels.get(column, ()), *response.outcomes)
    other = "'no'" if any(isinstance(label, str) for label in labels) else "0"
    return LongCARTError(
        f"{problem} that has a value, and is blank in {blanks:,}, so there is nothing to model. If a blank "
        f"means that there was no event, fill those in, as with data[{column!r}].fillna({other})."
    )


def response_values(design: Design, value: Value, family: str) -> Response:
    """Read a response's values on any rows, by the labels that the fit learnt."""
    name = design.response_label
    if family == GAUSSIAN:
        return Response(single(name, value).copy())
    if family != BINOMIAL:
        remedy = "For a rate, model the count with offset(log(exposure))."
        return Response(_counts(name, single(name, value), family, remedy))
    if not isinstance(value, Factor) and value.ndim == 2 and value.shape[1] == 2:
        counts = _counts(name, value, BINOMIAL, "Write cbind(successes, failures).")
        return Response(counts[:, 0].copy(), counts.sum(axis=1))
    events, outcomes = binary.events(
        name, value if isinstance(value, Factor) else _whole(single(name, value)), design.outcomes
    )
    return Response(events, outcomes=outcomes)


def _whole(values: Array) -> Array:
    """With the numbers that miss a whole one by rounding alone put right."""
    nearest = np.round(values) + 0.0
    return np.where(np.abs(values - nearest) <= 1e-9 + 1e-14 * np.abs(values), nearest, values)


def _counts(name: str, values: Array, family: str, remedy: str) -> Array:
    values = _whole(values)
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
