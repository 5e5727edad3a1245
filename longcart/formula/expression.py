"""One factor of a formula once it has been learnt: a short list of steps, which runs on any rows.

A step reads a column, or applies a function of `functions.APPLIED` or one that the caller handed
over. No name is looked up here, so a list of steps from a file can do nothing else.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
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
    """A step that reads a column of the data."""

    column: str


@dataclass(frozen=True)
class Apply:
    """A step that applies a function to arguments, each of which is an Earlier or a constant."""

    function: str
    arguments: tuple[Any, ...]
    options: dict[str, Any] = field(default_factory=dict)
    own: bool = False  # Whether it is the caller's.

    @property
    def inputs(self) -> list[int]:
        """The earlier steps whose values it takes."""
        return [item.step for item in (*self.arguments, *self.options.values()) if isinstance(item, Earlier)]


Step = Read | Apply
Functions = Mapping[str, Callable[..., Any]]
MATCHING = ("==", "!=", "in", "%in%", ".isin", "np.isin", "np.equal", "np.not_equal")  # They take labels.
_AT_THRESHOLDS = (*MATCHING, "<", "<=", ">", ">=", ".between")
CONVERTING = ("as.numeric", "as.double", "as.integer")  # They read labels as numbers.


@dataclass(frozen=True)
class Expression:
    """A factor as typed, and its steps, of which the last gives its value."""

    text: str
    steps: tuple[Step, ...]
    own: dict[str, Callable[..., Any]] = field(default_factory=dict)  # The caller's functions.

    @property
    def label(self) -> str:
        return unquote(self.text)

    def __reduce__(self) -> tuple[type["Expression"], tuple[object, ...]]:
        own = dict(self.own)
        for name, function in own.items():
            # pickle cannot name a lambda or a local function.
            if "<" in getattr(function, "__qualname__", ""):
                from joblib import wrap_non_picklable_objects

                own[name] = wrap_non_picklable_objects(function, keep_wrapper=False)
        return Expression, (self.text, self.steps, own)

    def is_plain(self) -> bool:
        """Whether it is a column as it stands, or that column made a factor."""
        return all(call.function == "factor" for call in self.calls())

    def calls(self) -> list[Apply]:
        """The steps that apply a function."""
        return [step for step in self.steps if isinstance(step, Apply)]

    def columns(self) -> list[str]:
        """The columns of the data that it reads."""
        return list(dict.fromkeys(step.column for step in self.steps if isinstance(step, Read)))

    def given_to(self, *names: str) -> set[str]:
        """The columns that one of these functions takes as they are."""
        calls = (call for call in self.calls() if call.function in names)
        taken = (self.steps[k] for call in calls for k in call.inputs)
        return {step.column for step in taken if isinstance(step, Read)}

    def compared(self) -> set[str]:
        """The columns that are compared with some label."""
        return self.given_to(*MATCHING)

    def evaluate(self, columns: Mapping[str, Value], n: int) -> Value:
        """Run the steps on columns of n rows."""
        values: list[Any] = []
        with explained(self.text, {name: columns[name] for name in self.columns()}):
            for step in self.steps:
                value = columns[step.column] if isinstance(step, Read) else run(step, values, self.own)
                check_step(step, value, n)
                values.append(value)
            check_rows(values[-1], n)
        return values[-1]


def value_of(argument: object, values: Sequence[object]) -> Any:
    """Give what a step's argument stands for: one of the earlier steps' `values`, or itself."""
    return values[argument.step] if isinstance(argument, Earlier) else argument


def run(step: Apply, values: Sequence[object], own: Functions) -> Any:
    """Compute the value of one step, given those of the steps before it."""
    if step.own:
        return _run_callers(step, values, own[step.function])
    arguments = [value_of(item, values) for item in step.arguments]
    options = {key: value_of(item, values) for key, item in step.options.items()}
    if step.function in _AT_THRESHOLDS:
        constants = [
            item for item in (*step.arguments, *step.options.values()) if not isinstance(item, Earlier)
        ]
        arguments = [functions.on_thresholds(argument, constants) for argument in arguments]
    if step.function in transforms.APPLIED:
        arguments = functions.numbers(*arguments)
    result = functions.APPLIED[step.function](*arguments, **options)
    if isinstance(result, np.ndarray) and result.dtype.kind in "iu":
        return result.astype(float)
    return result


def _run_callers(step: Apply, values: Sequence[object], function: Callable[..., Any]) -> object:
    arguments = [_for_caller(item, values) for item in step.arguments]
    options = {key: _for_caller(item, values) for key, item in step.options.items()}
    result = function(*arguments, **options)
    return from_result(result) if np.ndim(result) else result


def _for_caller(argument: object, values: Sequence[object]) -> object:
    """Copy an argument, so that a function that works in place changes neither the data nor the formula.

    A column becomes a Series.
    """
    value = value_of(argument, values)
    if isinstance(value, Factor):
        return pd.Series(value.to_pandas())
    if isinstance(value, np.ndarray):
        is_column = isinstance(argument, Earlier) and value.ndim == 1
        return pd.Series(value, copy=True) if is_column else value.copy()
    if isinstance(value, list):
        return [item.copy() if isinstance(item, np.ndarray) else item for item in value]
    return dict(value) if isinstance(value, dict) else value


def has_rows(value: object, n: int) -> bool:
    if isinstance(value, Factor):
        return value.codes.shape == (n,)
    return isinstance(value, np.ndarray) and value.shape[:1] == (n,)


def check_step(step: Step, value: object, n: int) -> None:
    """Refuse a function's value unless it has n rows. A list of columns, as in [a, b], need not."""
    if isinstance(step, Apply) and step.function != "[]":
        check_rows(value, n)


def check_rows(value: Any, n: int) -> None:
    """Refuse anything but n labels, or numbers of shape (n,) or (n, columns)."""
    array = value.codes if isinstance(value, Factor) else value
    if not has_rows(value, n) or array.ndim > 2 or array.dtype.kind not in "bif" or not array[:1].size:
        raise ValueError("it does not give one number or label a row")
    limits.check_columns(array[:1].size, "A term")


@contextmanager
def explained(text: str, columns: Mapping[str, object]) -> Iterator[None]:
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
            blame = f"{' or '.join(map(repr, labelled))} holds categories and not numbers"
            cause = blame if isinstance(error, functions.NeedsNumbers) else f"{cause} ({blame})"
        cause = cause.rpartition("() ")[2]  # Python's "_cut() got an unexpected …" names our own function.
        raise LongCARTError(
            f"Cannot compute {text[:200]} in the formula: {cause}. Check its "
            "arguments, or add it to the data as a column."
        ) from error


def finished(steps: list[Step], last: Earlier) -> tuple[Step, ...]:
    """Keep only the steps that the `last` one needs, and renumber them."""
    needed = {last.step}
    for k in reversed(range(last.step + 1)):
        step = steps[k]
        if k in needed and isinstance(step, Apply):
            needed.update(step.inputs)
    kept = sorted(needed)
    new_place = {old: new for new, old in enumerate(kept)}
    return tuple(_renumbered(steps[k], new_place) for k in kept)


def _renumbered(step: Step, new_place: dict[int, int]) -> Step:
    if isinstance(step, Read):
        return step

    def moved(item: object) -> object:
        return Earlier(new_place[item.step]) if isinstance(item, Earlier) else item

    arguments = tuple(map(moved, step.arguments))
    options = {key: moved(item) for key, item in step.options.items()}
    return Apply(step.function, arguments, options, step.own)
