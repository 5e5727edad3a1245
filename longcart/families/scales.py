"""From the scale of the model back to that of the response."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError
from longcart.formula.design import Design
from longcart.formula.expression import Apply, Earlier, Step
from longcart.formula.parsing import Call, parse, unquote

_LOGS = {"log": 1.0, "log1p": 1.0, "log2": np.log(2), "log10": np.log(10)}  # The log of each one's base.


@dataclass(frozen=True, kw_only=True)
class Scale:
    """A rising function from the model's scale, with its derivative and its words."""

    undo: Callable[[Array], Array] = np.positive
    slope: Callable[[Array], Array] = np.ones_like
    name: str = "mean"  # What it makes of a mean or a difference.
    meaning: str = ""  # A sentence for the note under a table.
    of: str | None = None  # The text of what was transformed.
    is_ratio: bool = False
    is_model: bool = False  # Whether it leaves the model's own scale as it is.
    for_differences: "Scale | None" = None  # What it makes of a difference, if anything.


MODEL = Scale(is_model=True, for_differences=Scale(name="difference", is_model=True))
SLOPES = Scale(name="slope", is_model=True)


def ratios(name: str, meaning: str = "", rate: float = 1.0, of: str | None = None) -> Scale:
    """Make the scale on which differences of logarithms are ratios. `rate` is the log of their base."""
    return Scale(
        undo=lambda x: np.exp(rate * x),
        slope=lambda x: rate * np.exp(rate * x),
        name=name,
        meaning=meaning,
        of=of,
        is_ratio=True,
    )


def untransformed(design: Design) -> Scale:
    """Make the scale that undoes a log or a square root in the response itself."""
    steps = design.factors[design.response].steps
    last = steps[-1]
    if not isinstance(last, Apply) or last.function in ("as.numeric", "as.integer"):
        return MODEL
    name = last.function.removeprefix("np.")
    others = [*last.arguments[1:], *last.options.values()]  # Only a log's base can be allowed for.
    has_base = name == "log" and len(others) == 1 and isinstance(others[0], int | float) and others[0] > 1
    if last.own or name not in (*_LOGS, "sqrt") or (others and not has_base) or len(last.inputs) != 1:
        raise LongCARTError(
            f'scale="original" undoes a log or a square root of the response, and {design.response_label} is '
            'neither. Use scale="model", and transform the results yourself.'
        )
    shift, inner = _shift(steps[last.inputs[0]], design.response)
    if name == "sqrt":
        return _squared(shift, inner)
    rate = float(np.log(others[0])) if has_base else _LOGS[name]
    return _exponential(rate, shift + 1 if name == "log1p" else shift, inner)


def _squared(shift: float, inner: str) -> Scale:
    return Scale(
        undo=lambda x: np.maximum(x, 0) ** 2 - shift,
        slope=lambda x: 2 * np.maximum(x, 0),
        name="squared mean root",
        meaning="The mean of the square roots was squared. It is near the median, and below the mean.",
        of=inner,
    )


def _exponential(rate: float, shift: float, inner: str) -> Scale:
    name = "geometric mean"
    meaning = "A geometric mean is the mean of the logs, transformed back. It is near the median."
    if shift:
        name = "back-transformed mean"
        meaning = "The mean on the model's scale was transformed back. It is near the median."
    return Scale(
        undo=lambda x: np.exp(rate * x) - shift,
        slope=lambda x: rate * np.exp(rate * x),
        name=name,
        meaning=meaning,
        of=inner,
        for_differences=None if shift else ratios("ratio of geometric means", rate=rate, of=inner),
    )


def _shift(step: Step, text: str) -> tuple[float, str]:
    """Find what was added before a transform, and to what: the 1 and the "y" of log(y + 1)."""
    node = parse(text)
    while isinstance(node, Call) and node.function in ("I", "()") and node.arguments:
        node = node.arguments[0]
    inner = node.arguments[0] if isinstance(node, Call) and node.arguments else node
    if isinstance(step, Apply) and step.function == "+" and isinstance(inner, Call) and inner.function == "+":
        for side, other in ((0, 1), (1, 0)):
            if isinstance(step.arguments[side], Earlier) and isinstance(step.arguments[other], int | float):
                return float(step.arguments[other]), unquote(inner.arguments[side].text)
    return 0.0, unquote(inner.text)


@dataclass(frozen=True)
class Measure:
    """The scale on which two means over a population are compared by their difference."""

    of_mean: Callable[[Array], Array]
    slope: Callable[[Array], Array]  # Its derivative.
    to_mean: Callable[[Array], Array]  # Its inverse.
    scale: Scale  # What a reader is shown of such a difference.

    def slope_of_mean(self, value: Array) -> Array:
        return 1 / self.slope(self.to_mean(value))


def population_measures(noun: str, has_odds: bool) -> dict[str, Measure]:
    """Make the choices of `compare`, with the default first. `noun` is such as "risk"."""
    measures = {}
    if has_odds:
        measures["odds"] = Measure(
            of_mean=scipy.special.logit,
            slope=lambda mean: 1 / (mean * (1 - mean)),
            to_mean=scipy.special.expit,
            scale=ratios("marginal odds ratio"),
        )
    measures["ratio"] = Measure(np.log, np.reciprocal, np.exp, ratios(f"{noun} ratio"))
    measures["difference"] = Measure(np.positive, np.ones_like, np.positive, Scale(name=f"{noun} difference"))
    return measures
