"""One factor of a formula once it has been learnt: a short list of steps, which runs on any rows.

A step reads a column, or applies a function of `functions.APPLIED` or one that the caller handed
over. No name is looked up here, so a list of steps from a file can do nothing else.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from longcart._common import limits
from longcart._common.errors import LongCARTError
from longcart.formula import functions, transforms
from longcart.formula.factor import Factor, Value, from_result
from longcart.formula.parsing import unquote


@dataclass(frozen=True)
class Earlier:
    """The value of an earlier step, as an argument."""

    step: int


@dataclass(frozen=True)
class Read:
    column: str


@dataclass(frozen=True)
class Apply:
    """A function of arguments that are each Earlier or a constant."""

    function: str
    arguments: tuple[Any, ...]
    options: dict[str, Any] = field(default_factory=dict)
    own: bool = False  # Whether it is the caller's.

    @property
    def inputs(self) -> list[int]:
        return [item.step for item in (*self.arguments, *self.options.values()) if isinstance(item, Earlier)]


Step = Read | Apply
Functions = Mapping[str, Callable[..., Any]]
_COMPARING = ("==", "!=", "in", "%in%", ".isin", "np.isin")


@dataclass(frozen=True)
class Expression:
    """A factor as typed, and its steps, of which the last gives its value."""

    text: str
    steps: tuple[Step, ...]
    own: dict[str, Callable[..., Any]] = field(default_factory=dict)  # The caller's functions.

    @property
    def label(self) -> str:
        return unquote(self.text)

    def __reduce__(self) -> tuple[Any, ...]:
        own = dict(self.own)
        for name, function in own.items():
            # pickle cannot name a lambda or a local function.
            if "<" in getattr(function, "__qualname__", ""):
                from joblib import wrap_non_picklable_objects

                own[name] = wrap_non_picklable_objects(function, keep_wrapper=False)
        return Expression, (self.text, self.steps, own)

    def is_plain(self) -> bool:
        """Whether it is a column as it stands, or that column made a factor."""
        return all(step.function == "factor" for step in self.steps if isinstance(step, Apply))

    def columns(self) -> list[str]:
        return list(dict.fromkeys(step.column for step in self.steps if isinstance(step, Read)))

    def given_to(self, *names: str) -> set[str]:
        """The columns that one of these functions takes as they are."""
        calls = (step for step in self.steps if isinstance(step, Apply) and step.function in names)
        taken = (self.steps[k] for call in calls for k in call.inputs)
        return {step.column for step in taken if isinstance(step, Read)}

    def compared(self) -> set[str]:
        """The columns that are compared with some label."""
        return self.given_to(*_COMPARING)

    def evaluate(self, columns: Mapping[str, Value], n: int) -> Value:
        values: list[Any] = []
        with explained(self.text, {name: columns[name] for name in self.columns()}):
            for step in self.steps:
                values.append(columns[step.column] if isinstance(step, Read) else run(step, values, self.own))
                if isinstance(step, Apply) and step.function != "[]":
                    check_rows(values[-1], n)
            check_rows(values[-1], n)
        return values[-1]


def run(step: Apply, values: list[Any], own: Functions) -> Any:
    """The value of one step, given those before it."""

    def argument(item: Any) -> Any:
        value = values[item.step] if isinstance(item, Earlier) else item
        return _for_caller(value, isinstance(item, Earlier)) if step.own else value

    arguments = [argument(item) for item in step.arguments]
    options = {key: argument(item) for key, item in step.options.items()}
    if step.own:
        result = own[step.function](*arguments, **options)
        return from_result(result) if np.ndim(result) else result
    if step.function in transforms.APPLIED:
        arguments = functions.numbers(*arguments)
    result = functions.APPLIED[step.function](*arguments, **options)
    return result.astype(float) if isinstance(result, np.ndarray) and result.dtype.kind in "iu" else result


def has_rows(value: Any, n: int) -> bool:
    if isinstance(value, Factor):
        return value.codes.shape == (n,)
    return isinstance(value, np.ndarray) and value.shape[:1] == (n,)


def check_rows(value: Any, n: int) -> None:
    array = value.codes if isinstance(value, Factor) else value
    if not has_rows(value, n) or array.ndim > 2 or array.dtype.kind not in "bif" or not array[:1].size:
        raise ValueError("it does not give one number or label a row")
    limits.check_columns(array[:1].size, "A term")


@contextmanager
def explained(text: str, columns: Mapping[str, Any]) -> Iterator[None]:
    """Turn any failure to compute a factor from these columns into a message about it."""
    try:
        with np.errstate(all="ignore"):  # Values that are not finite get a message of their own.
            yield
    except LongCARTError:
        raise
    except Exception as error:
        labelled = [name for name, value in columns.items() if isinstance(value, Factor)]
        cause = str(error).strip("._")[:300]
        if labelled and isinstance(error, TypeError) and "argument" not in cause:
            cause = f"{labelled[0]!r} holds categories and not numbers"
        raise LongCARTError(
            f"Cannot compute {text[:200]} in the formula: {cause.rpartition('() ')[2]}. Check its "
            "arguments, or add it to the data as a column."
        ) from error


def _for_caller(value: Any, by_row: bool) -> Any:
    """A copy, so that a function that works in place can change neither the data nor the formula."""
    if isinstance(value, Factor):
        return pd.Series(value.to_pandas())
    if isinstance(value, np.ndarray):
        return pd.Series(value, copy=True) if by_row and value.ndim == 1 else value.copy()
    if isinstance(value, list):
        return [item.copy() if isinstance(item, np.ndarray) else item for item in value]
    return dict(value) if isinstance(value, dict) else value


def finished(steps: list[Step], last: Earlier) -> tuple[Step, ...]:
    """Only the steps that this one needs, renumbered."""
    needed = {last.step}
    for k in reversed(range(last.step + 1)):
        if k in needed and isinstance(step := steps[k], Apply):
            needed.update(step.inputs)
    place = {old: Earlier(new) for new, old in enumerate(sorted(needed))}

    def moved(item: Any) -> Any:
        return place[item.step] if isinstance(item, Earlier) else item

    return tuple(
        Apply(s.function, tuple(map(moved, s.arguments)), {k: moved(v) for k, v in s.options.items()}, s.own)
        if isinstance(s, Apply)
        else s
        for s in (steps[k] for k in place)
    )
