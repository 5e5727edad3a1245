"""From a factor's syntax tree to its steps. No name of the caller's is looked up once it has them.

Whatever does not vary by row is worked out here and kept as a constant: the caller's variables,
summaries such as mean(t), and the parameters of transforms.
"""

import operator
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from longcart._common.column import match
from longcart._common.errors import LongCARTError, examples, suggestion, warn
from longcart.formula import categories, constants, functions, transforms
from longcart.formula.contrasts import CONTRASTS, SHORT_CONTRASTS, Contrast
from longcart.formula.expression import (
    CONVERTING,
    Apply,
    Earlier,
    Expression,
    Read,
    Step,
    check_rows,
    check_step,
    explained,
    finished,
    has_rows,
    run,
    value_of,
)
from longcart.formula.factor import Factor, Value
from longcart.formula.names import ABSENT, AVE_ADVICE, Caller, group_mean, look_up, mean_name, uses
from longcart.formula.parsing import Call, Literal, Name, Node, parse
from longcart.formula.snapshot import snapshot

# Their functions of the same name as ours would not learn from the data, or not take a column.
_LIBRARIES = ("builtins", "formulaic", "math", "numpy", "pandas", "patsy", "scipy", "sklearn", "statistics")
_BUILT_IN = {
    *functions.TYPED,
    *transforms.LEARNING,
    *categories.LEARNING,
    *constants.SUMMARIES,
    *CONTRASTS,
    "[]",
    "column",
    "ave",
}
_INSTEAD = {
    **dict.fromkeys(("paste", "paste0"), "To cross two factors, write interaction(a, b)."),
    "ave": AVE_ADVICE,
}
_ORDER = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def learn_factor(text: str, columns: Mapping[str, Value], n: int, caller: Caller) -> tuple[Expression, Value]:
    """Learn a factor from n rows. Give its steps, and its value on those rows."""
    learner = _Learner(columns, n, caller)
    with explained(text, {use.name: columns.get(use.name) for use in uses(text, caller)}):
        last = learner.learn(parse(text))
        check_rows(learner.value(last) if isinstance(last, Earlier) else None, n)
    factor = Expression(text, finished(learner.steps, last))
    own = {call.function: snapshot(learner.own[call.function]) for call in factor.calls() if call.own}
    return replace(factor, own=own), learner.value(last)


class _Learner:
    """Turns a syntax tree into steps, and runs each step as it is made."""

    def __init__(self, columns: Mapping[str, Value], n: int, caller: Caller) -> None:
        self.columns = columns
        self.n = n
        self.caller = caller
        self.steps: list[Step] = []
        self.values: list[object] = []  # One for each step.
        self.own: dict[str, Callable[..., Any]] = {}  # The caller's functions that were met.

    def learn(self, node: Node) -> Any:
        """Give an Earlier if the node has a value for each row, and otherwise its constant value."""
        if isinstance(node, Literal):
            return node.value
        if isinstance(node, Name):
            return self._name(node.name)
        mean_of = group_mean(node, self.caller)
        if mean_of:
            return self._name(mean_name(mean_of))
        arguments = tuple(map(self.learn, node.arguments))
        options = {key: self.learn(item) for key, item in node.options.items()}
        return self._call(node, arguments, options)

    def value(self, item: object) -> Any:
        return value_of(item, self.values)

    def _add(self, step: Step, value: object) -> Earlier:
        check_step(step, value, self.n)
        self.steps.append(step)
        self.values.append(value)
        return Earlier(len(self.steps) - 1)

    def _run(self, step: Apply) -> Earlier:
        return self._add(step, run(step, self.values, self.own))

    def _name(self, name: str) -> object:
        """Read a name as a column, or else as a contrast, a variable of the caller's or a named constant."""
        if name in self.columns:
            return self._add(Read(name), self.columns[name])
        if name in CONTRASTS:
            return Contrast(name)
        value = look_up(name, self.caller, ABSENT)
        if name in SHORT_CONTRASTS and (value is ABSENT or callable(value)):
            return name
        if value is ABSENT:
            return constants.NAMED[name]
        return value.copy() if isinstance(value, np.ndarray | list | dict) else value

    def _call(self, node: Call, arguments: tuple[Any, ...], options: dict[str, Any]) -> object:
        """Learn a call, given its arguments as they were learnt."""
        name = node.function.replace("numpy.", "np.")
        function = look_up(node.function, self.caller)
        if callable(function) and not (name in _BUILT_IN and _is_from_a_library(function)):
            self.own[node.function] = function
            return self._callers(Apply(node.function, arguments, options, own=True))
        if name not in _BUILT_IN:
            raise _unknown_function(node.function)
        if name in ("I", "()", "offset") and len(arguments) == 1 and not options:
            return arguments[0]
        if name == ".astype":
            arguments = tuple(np.dtype(item).name if isinstance(item, type) else item for item in arguments)
        arguments = tuple(map(constants.plain, arguments))
        options = {key: constants.plain(item) for key, item in options.items()}
        return self._built_in(Apply(name, arguments, options))

    def _callers(self, step: Apply) -> object:
        """Call a function of the caller's. It becomes a step only if it gives a value for each row."""
        if not step.inputs:
            return self.own[step.function](*step.arguments, **step.options)
        value = run(step, self.values, self.own)
        return self._add(step, value) if has_rows(value, self.n) else value

    def _built_in(self, step: Apply) -> object:
        """Call a formula function. The step's `inputs` are empty if all its arguments are constants."""
        name = step.function
        arguments = [self.value(item) for item in step.arguments]
        options = {key: self.value(item) for key, item in step.options.items()}
        if name in CONTRASTS:
            return Contrast(name, tuple(arguments), options)
        if name == "c" and len(arguments) == 1 and step.inputs:  # c(scale(x)) makes a matrix a column.
            return self._run(Apply("column", step.arguments))
        if name in ("[]", "c") and step.inputs:
            return self._run(Apply("[]", step.arguments))
        is_along_axis = name.removeprefix("np.") in functions.ACROSS and "axis" in options
        if is_along_axis and isinstance(arguments[0], list):  # np.max([a, b], axis=0) varies by row.
            return self._run(replace(step, function=name.replace("np.", "across.")))
        if name in constants.SUMMARIES:
            return constants.plain(constants.SUMMARIES[name](*arguments, **options))
        if not step.inputs:
            return _of_constants(name, arguments, options)
        if name in categories.LEARNING:
            return self._labelling(step, arguments, options)
        if name in transforms.LEARNING:
            return self._transform(step, arguments, options)
        if name in _ORDER and any(isinstance(value, Factor) and value.ordered for value in arguments):
            return self._ordered(step, arguments)
        if name in CONVERTING:
            _note_codes(name, arguments[0])
        if name == "%in%":
            return self._run(replace(step, function="in"))
        return self._run(step)

    def _labelling(self, step: Apply, arguments: list[Any], options: dict[str, Any]) -> Earlier:
        """Learn a factor's levels and contrasts, as in factor(x) or cut(x, 3)."""
        column = _only_column(step)
        learnt = categories.LEARNING[step.function](*arguments, **options)
        factor = replace(learnt.factor, declared=True)
        made = self._add(Apply(learnt.function, (column,), learnt.parameters), factor)
        if step.function == "cut" and _wants_codes(arguments, options):
            return self._run(Apply("codes", (made,)))
        return made

    def _transform(self, step: Apply, arguments: list[Any], options: dict[str, Any]) -> Earlier:
        """Learn the parameters of a transform, as in scale(x) or ns(x, 3)."""
        column = _only_column(step)
        (x,) = functions.numbers(arguments[0])
        if not np.isfinite(x).all():
            raise ValueError("what it is given is infinite or undefined in some rows")
        name, parameters = transforms.LEARNING[step.function](x, *arguments[1:], state={}, **options)
        return self._run(Apply(name, (column,), parameters))

    def _ordered(self, step: Apply, arguments: list[Any]) -> Earlier:
        """Turn a comparison with a level into the set of levels that pass, so new rows need no order."""
        is_factor_first = isinstance(arguments[0], Factor)
        if is_factor_first:
            column = step.arguments[0]
            factor, bound = arguments[0], arguments[1]
        else:
            column = step.arguments[1]
            bound, factor = arguments[0], arguments[1]
        place = match([bound], factor.levels)[0] if len(step.inputs) == 1 else -1
        if place < 0:
            raise ValueError(f"compare it with one of its levels, {examples(factor.levels, 8)}")
        compare = _ORDER[step.function]
        ranks = np.arange(len(factor.levels))
        passes = compare(ranks, place) if is_factor_first else compare(place, ranks)
        passing = [factor.levels[k] for k in ranks[passes]]
        return self._run(Apply("%in%", (column, passing)))


def _is_from_a_library(function: object) -> bool:
    module = getattr(function, "__module__", None) or "numpy"  # A ufunc may name no module.
    return module.partition(".")[0] in _LIBRARIES


def _unknown_function(name: str) -> LongCARTError:
    if name in _INSTEAD:
        hint = f" {_INSTEAD[name]}"
    else:
        named = [other for other in sorted(_BUILT_IN) if other[0].isalpha()]
        alike = [other for other in named if other.startswith("np.") == name.startswith("np.")]
        hint = suggestion(name, alike, closeness=0.75)
    return LongCARTError(
        f"The formula calls {name}(), which is neither a formula function nor one of yours.{hint} "
        "Define it, or add the result to the data as a column."
    )


def _of_constants(name: str, arguments: list[Any], options: dict[str, Any]) -> object:
    """Work out a formula function whose arguments are all constants."""
    if name == "[]":
        return arguments
    if name == "%in%":
        return arguments[0] in np.atleast_1d(arguments[1])
    if name == "cbind":
        return np.column_stack(arguments).tolist()
    if name not in functions.ARITHMETIC:
        raise ValueError(f"{name} needs a column of the data")
    arrays = [np.array(item, dtype=float) if isinstance(item, list) else item for item in arguments]
    return constants.plain(functions.ARITHMETIC[name](*arrays, **options))


def _only_column(step: Apply) -> Earlier:
    """Give the first argument of a function that learns from it. No other may vary by row."""
    first = step.arguments[0] if step.arguments else None
    if not isinstance(first, Earlier) or len(step.inputs) > 1:
        raise ValueError("it takes one column, as its first argument")
    return first


def _wants_codes(arguments: list[Any], options: dict[str, Any]) -> bool:
    """Tell whether cut() has labels=FALSE, for which R gives the intervals' numbers."""
    third = arguments[2] if len(arguments) > 2 else None
    return options.get("labels", third) is False


def _note_codes(function: str, value: object) -> None:
    """Warn where R, which gives a factor's codes, would fit another model."""
    if not isinstance(value, Factor) or not value.declared:
        return
    known = value.codes >= 0
    spelt = functions.APPLIED["as.numeric"](value)[known]
    if not np.array_equal(spelt, value.codes[known] + 1):
        for_codes = f"write {function}(factor(x, labels = 1:{len(value.levels)}))"
        if len(value.used().levels) < len(value.levels):  # factor() would drop the empty ones.
            for_codes = "add a column with x.cat.codes + 1"
        warn(
            f"{function}() of a factor gave the numbers that its labels spell ({examples(value.levels)}), "
            f"where R gives its codes 1, 2, 3. To keep these numbers, write {function}(as.character(x)). "
            f"For the codes, {for_codes}."
        )
