"""From the scale of the model back to that of the response."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError
from longcart._common.kinds import BINOMIAL, GAUSSIAN
from longcart.fitted.tree import FittedTree
from longcart.formula.expression import Apply, Earlier, Step
from longcart.formula.parsing import Call, parse, unquote

SCALES = ("model", "original")
_LOGS = {"log": 1.0, "log1p": 1.0, "log2": np.log(2), "log10": np.log(10)}


@dataclass(frozen=True)
class Scale:
    """A rising function from the model's scale, its derivative, and what it makes of a mean."""

    undo: Callable[[Array], Array] = np.positive
    slope: Callable[[Array], Array] = np.ones_like
    mean: str = "mean"
    of: str | None = None  # The text of what was transformed.
    ratio: "Scale | None" = None  # What it makes of a difference, if anything.


def _exponential(
    rate: float, shift: float, mean: str, of: str | None = None, ratio: Scale | None = None
) -> Scale:
    return Scale(lambda x: np.exp(rate * x) - shift, lambda x: rate * np.exp(rate * x), mean, of, ratio)


def scale_of(record: FittedTree, scale: str) -> Scale:
    if scale == "model":
        return Scale(ratio=Scale(mean="difference"))
    family, design = record.settings.family, record.design
    if family == BINOMIAL:
        expit = scipy.special.expit
        return Scale(
            expit, lambda x: expit(x) * expit(-x), "probability", ratio=_exponential(1, 0, "odds ratio")
        )
    if family != GAUSSIAN:
        return _exponential(1, 0, "rate", ratio=_exponential(1, 0, "rate ratio"))

    steps = design.factors[design.response].steps
    last = steps[-1]
    if not isinstance(last, Apply) or last.function in ("as.numeric", "as.integer"):
        return scale_of(record, "model")
    name, others = last.function.removeprefix("np."), [*last.arguments[1:], *last.options.values()]
    based = name == "log" and len(others) == 1 and isinstance(others[0], int | float) and others[0] > 1
    if last.own or name not in (*_LOGS, "sqrt") or (others and not based) or len(last.inputs) != 1:
        raise LongCARTError(
            f'scale="original" undoes a log or a square root of the response, and {design.response_label} is '
            'neither. Use scale="model", and transform the results yourself.'
        )
    shift, inner = _shift(steps[last.inputs[0]], design.response)
    shift += name == "log1p"
    if name == "sqrt":
        return Scale(
            lambda x: np.maximum(x, 0) ** 2 - shift,
            lambda x: 2 * np.maximum(x, 0),
            "squared mean root",
            inner,
        )
    rate = float(np.log(others[0])) if based else _LOGS[name]
    if shift:
        return _exponential(rate, shift, "back-transformed mean", inner)
    ratio = _exponential(rate, 0, "ratio of geometric means", inner)
    return _exponential(rate, 0, "geometric mean", inner, ratio)


def _shift(step: Step, text: str) -> tuple[float, str]:
    """The 1 of log(y + 1), and the text of y."""
    node = parse(text)
    while isinstance(node, Call) and node.function in ("I", "()") and node.arguments:
        node = node.arguments[0]
    inner = node.arguments[0] if isinstance(node, Call) and node.arguments else node
    if isinstance(step, Apply) and step.function == "+" and isinstance(inner, Call) and inner.function == "+":
        for side, other in ((0, 1), (1, 0)):
            if isinstance(step.arguments[side], Earlier) and isinstance(step.arguments[other], int | float):
                return float(step.arguments[other]), unquote(inner.arguments[side].text)
    return 0.0, unquote(inner.text)


def for_differences(record: FittedTree, scale: str) -> Scale:
    ratio = scale_of(record, scale).ratio
    if ratio is None:
        raise LongCARTError(
            f"A difference in {record.design.response_label} has no counterpart on the original scale, "
            "as only a "
            'plain log turns differences into ratios. Use scale="model" here, and means(scale="original").'
        )
    return ratio
