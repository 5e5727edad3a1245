"""Evaluating one factor of a formula, such as log(alk.phos) or I(t^2), by R's rules and without eval().

The first evaluation keeps every part that does not vary by row: the caller's constants, summaries
such as mean(t), and the state of transforms. Later ones reuse those, on any rows.
"""

import ast
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from longcart._errors import LongCARTError, suggestion
from longcart.data import functions
from longcart.data.parsing import Parsed, parse
from longcart.data.syntax import unquote

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda x, values: pd.Series(x).isin(values if np.ndim(values) else [values]).to_numpy(),
}
# Their functions of the same name as ours would not learn from the data, or not take a column.
_LIBRARIES = ("builtins", "formulaic", "math", "numpy", "pandas", "patsy", "scipy", "sklearn", "statistics")
_ABSENT = object()


def look_up(name: str, caller: Mapping[str, Any], default: Any = None) -> Any:
    """What a name, which may be dotted, means to the caller."""
    first, *attributes = name.split(".")
    value = caller.get(first, np if first == "np" else _ABSENT)
    for attribute in attributes:
        value = getattr(value, attribute, _ABSENT)
    return default if value is _ABSENT else value


@dataclass(frozen=True)
class Expression:
    """One factor as typed, with what it has learnt. Keys are the places of its parts in the tree."""

    text: str
    constants: dict[int, Any] = field(default_factory=dict)
    states: dict[int, dict[str, Any]] = field(default_factory=dict)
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
        return Expression, (self.text, self.constants, self.states, own)

    def columns(self) -> list[str]:
        """The names that vary by row, once it has learnt."""
        parts = self._live_parts()
        called = {node.func for node in parts if isinstance(node, ast.Call)}
        names = (node.id for node in parts if isinstance(node, ast.Name) and node not in called)
        return list(dict.fromkeys(parse(self.text).names[name] for name in names))

    def check_calls(self) -> None:
        """Refuse now, and not at the first prediction, a call that evaluation would refuse."""
        names = parse(self.text).names
        for node in self._live_parts():
            if isinstance(node, ast.Call):
                named = isinstance(node.func, ast.Name)
                name = (
                    names[node.func.id] if isinstance(node.func, ast.Name) else getattr(node.func, "attr", "")
                )
                if name not in ({*functions.FUNCTIONS, *self.own} if named else functions.METHODS):
                    raise LongCARTError(
                        f"The formula calls {name}() in {self.text}, which is not a formula function."
                    )

    def _live_parts(self) -> list[ast.expr]:
        """The parts that are computed afresh for each set of rows."""
        parts = parse(self.text).parts
        fixed = {inner for place in self.constants for inner in ast.walk(parts[place])}
        return [node for node in parts if node not in fixed]

    def evaluate(self, columns: Mapping[str, Any], n: int, caller: Mapping[str, Any] | None = None) -> Any:
        """The value on `n` rows. Given the caller's variables, this is the evaluation that learns."""
        evaluation = _Evaluation(self, parse(self.text), columns, n, caller)
        try:
            with np.errstate(all="ignore"):  # Values that are not finite get a message of their own.
                return evaluation.value(evaluation.parsed.tree)[0]
        except LongCARTError:
            raise
        except Exception as error:
            text = [
                name
                for name, _ in parse(self.text).variables()
                if isinstance(columns.get(name), pd.Categorical)
            ]
            cause = (
                f"{text[0]!r} holds categories and not numbers"
                if text and isinstance(error, TypeError) and "argument" not in str(error)
                else error
            )
            raise LongCARTError(
                f"Cannot compute {self.text} in the formula: {str(cause).strip('._')}. Check its arguments, "
                "or add it to the data as a column."
            ) from error


class _Evaluation:
    def __init__(
        self,
        expression: Expression,
        parsed: Parsed,
        columns: Mapping[str, Any],
        n: int,
        caller: Mapping[str, Any] | None,
    ) -> None:
        self.expression, self.parsed = expression, parsed
        self.columns, self.n, self.caller = columns, n, caller
        self.place: dict[ast.AST, int] = {node: k for k, node in enumerate(parsed.parts)}

    def value(self, node: ast.expr) -> tuple[Any, bool]:
        """A part's value, and whether it has one entry a row."""
        constants, place = self.expression.constants, self.place[node]
        if place in constants:
            return constants[place], False
        value, by_row = self._compute(node)
        if self.caller is not None:
            by_row = by_row and (
                isinstance(value, functions.Factor | list | dict) or np.shape(value)[:1] == (self.n,)
            )
            if not by_row:  # Forget the pieces: only the whole is needed again.
                for part in ast.walk(node):
                    constants.pop(self.place.get(part, -1), None)
                constants[place] = None if functions.is_contrast(value) else _copy(value)
        return value, by_row

    def _compute(self, node: ast.expr) -> tuple[Any, bool]:
        if isinstance(node, ast.Constant):
            return node.value, False
        if isinstance(node, ast.Name):
            name = self.parsed.names[node.id]
            if name in self.columns:
                return self.columns[name], True
            value = look_up(name, self.caller or {}, _ABSENT)
            known = value is _ABSENT or name in functions.CONTRASTS
            return (functions.CONSTANTS[name] if known else value), False
        if isinstance(node, ast.Call):
            return self._call(node)
        if isinstance(node, ast.List | ast.Tuple):
            return self._apply(lambda *values: list(values), node.elts)
        if isinstance(node, ast.Dict) and None not in node.keys:
            pairs = [part for pair in zip(node.keys, node.values, strict=True) for part in pair if part]
            return self._apply(lambda *values: dict(zip(values[::2], values[1::2], strict=True)), pairs)
        if isinstance(node, ast.Subscript) and not self.value(node.value)[1]:
            return self._apply(operator.getitem, [node.value, node.slice])
        if isinstance(node, ast.BinOp | ast.UnaryOp) and type(node.op) in _OPERATORS:
            arithmetic = _OPERATORS[type(node.op)]
            operands = [node.left, node.right] if isinstance(node, ast.BinOp) else [node.operand]
            return self._apply(lambda *values: arithmetic(*map(_floats, values)), operands)
        if isinstance(node, ast.BoolOp):
            join = _OPERATORS[type(node.op)]
            return self._apply(lambda *values: reduce(join, values), node.values)
        if isinstance(node, ast.Compare) and all(type(op) in _OPERATORS for op in node.ops):
            tests = [_OPERATORS[type(op)] for op in node.ops]
            return self._apply(
                lambda *v: reduce(np.logical_and, (test(v[k], v[k + 1]) for k, test in enumerate(tests))),
                [node.left, *node.comparators],
            )
        raise ValueError("a formula takes only arithmetic, comparisons and calls")

    def _apply(self, function: Callable[..., Any], parts: list[ast.expr]) -> tuple[Any, bool]:
        results = [self.value(part) for part in parts]
        return function(*(value for value, _ in results)), any(by_row for _, by_row in results)

    def _call(self, node: ast.Call) -> tuple[Any, bool]:
        parts = list(node.args)
        if isinstance(node.func, ast.Attribute) and node.func.attr in functions.METHODS:
            name, function, own = node.func.attr, functions.method(node.func.attr), False
            parts.insert(0, node.func.value)
        elif isinstance(node.func, ast.Name):
            name = self.parsed.names[node.func.id]
            function, own = self._function(name)
        else:
            raise ValueError(f"the only methods that a formula takes are {', '.join(functions.METHODS)}")
        keys = [self.parsed.names[str(keyword.arg)].replace(".", "_") for keyword in node.keywords]
        results = [self.value(part) for part in (*parts, *(keyword.value for keyword in node.keywords))]
        by_row = any(rows for _, rows in results)
        if own and by_row:
            self.expression.own[name] = function
        # Functions get copies, so that one that works in place cannot change the caller's data.
        values = [_copy(value, own and rows) for value, rows in results]
        options = dict(zip(keys, values[len(parts) :], strict=True))
        if getattr(function, "__is_stateful_transform__", False):
            options["_state"] = self.expression.states.setdefault(self.place[node], {})
        value = function(*values[: len(parts)], **options)
        if isinstance(value, pd.Series):
            value = value.array if isinstance(value.dtype, pd.CategoricalDtype) else value.to_numpy()
        elif isinstance(value, pd.DataFrame) or (own and by_row and isinstance(value, list)):
            value = np.asarray(value)
        return value, by_row

    def _function(self, name: str) -> tuple[Callable[..., Any], bool]:
        """The function of this name, and whether it is the caller's own."""
        if name in self.expression.own:
            return self.expression.own[name], True
        own = None if self.caller is None else look_up(name, self.caller)
        home = (getattr(own, "__module__", None) or "numpy").partition(".")[0]
        if callable(own) and (name not in functions.FUNCTIONS or home not in _LIBRARIES):
            return own, True
        if name not in functions.FUNCTIONS:
            raise LongCARTError(
                f"The formula calls {name}(), which is neither a formula function nor one of yours."
                + (
                    suggestion(
                        name,
                        (f for f in functions.FUNCTIONS if f.startswith("np.") == name.startswith("np.")),
                    )
                    or " Define it, or add the result to the data as a column."
                )
            )
        return functions.FUNCTIONS[name], False


def _floats(value: Any) -> Any:
    """Arithmetic is in floating point, as in R: TRUE + TRUE is 2, and no integer overflows."""
    if isinstance(value, pd.Categorical | functions.Factor | str):
        raise TypeError("arithmetic needs numbers")
    return np.asarray(value, dtype=float)


def _copy(value: Any, as_series: bool = False) -> Any:
    if as_series and np.ndim(value) == 1:
        return pd.Series(value, copy=True)
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        return value.item()
    if isinstance(value, range | pd.Series | pd.Index):
        return list(value)
    return value.copy() if isinstance(value, np.ndarray | list | dict) else value
