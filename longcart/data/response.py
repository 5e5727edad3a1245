"""A response as its family needs it, or an error that says why it does not suit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from longcart._common import limits
from longcart._common.arrays import Array
from longcart._common.column import match
from longcart._common.errors import LongCARTError, examples, warn
from longcart._common.kinds import BINOMIAL, GAUSSIAN
from longcart.formula.design import Design, single
from longcart.formula.factor import Factor, Value


@dataclass(frozen=True)
class Response:
    """For a binomial, `y` counts the events in `trials`, which is None if each row is one trial."""

    y: Array
    trials: Array | None = None
    outcomes: tuple[Any, ...] = ()  # The two labels of a binary response, with the event last.


def read_response(design: Design, value: Value, family: str) -> Response:
    name = design.response_label
    response = response_values(design, value, family)
    y = response.y if response.trials is None else response.y / np.maximum(response.trials, 1)
    low, high = y.min(), y.max()
    if low == high:
        raise LongCARTError(
            f"The response {name!r} is {low:g} in every row, so there is nothing to model. Check the column."
        )
    limits.check_magnitude(f"The response {name!r}", max(-low, high))
    if family == GAUSSIAN and all(((part == low) | (part == high)).all() for part in (y[:100], y)):
        warn(
            f"The response {name!r} has only two values ({examples([low, high])}), but the model is "
            "Gaussian. "
            'Its p-values and variances may mislead: use family="binomial", in longcart() or glmm().'
        )
    return response


def response_values(design: Design, value: Value, family: str) -> Response:
    if family == BINOMIAL:
        return _binomial(design, value)
    y = single(design.response_label, value).copy()
    if family != GAUSSIAN:
        _require_counts(
            design.response_label, y, family, "For a rate, model the count with offset(log(exposure))."
        )
    return Response(y)


def _binomial(design: Design, value: Value) -> Response:
    name = design.response_label
    if isinstance(value, Factor):
        factor = value.used()
        outcomes = design.outcomes or factor.levels
        places = match(factor.levels, outcomes)
        if len(outcomes) > 2 or (places < 0).any():
            raise LongCARTError(
                f"A binomial response has two labels, but {name!r} has {examples(factor.levels, 6)}. "
                f"Say which is the event, as in I({name} == {factor.levels[-1]!r})."
            )
        return Response(factor.by_level(places, np.nan), outcomes=outcomes)
    if value.ndim == 2 and value.shape[1] == 2:
        _require_counts(name, value, BINOMIAL, "Write cbind(successes, failures).")
        return Response(value[:, 0].copy(), value.sum(axis=1))
    y = single(name, value)
    if len(odd := np.unique(y[(y != 0) & (y != 1)])):
        raise LongCARTError(
            f"A binomial response is 0 or 1, but {name!r} is also {examples(odd)}. Say which value is "
            f"the event, as in I({name} == {y.max():g}). For shares of several trials, write "
            "cbind(successes, failures)."
        )
    return Response(y.copy(), outcomes=(0, 1))


def _require_counts(name: str, values: Array, family: str, remedy: str) -> None:
    if len(odd := np.unique(values[(values < 0) | (values != np.floor(values)) | (values > 1e12)])):
        raise LongCARTError(
            f"A {family} response holds counts, which are whole and not negative, but {name!r} has "
            f"{examples(odd)}. {remedy}"
        )
