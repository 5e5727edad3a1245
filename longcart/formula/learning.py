"""From a factor's syntax tree to its steps. This is the only place where the caller's names are looked up.

Whatever does not vary by row is worked out here and kept as a constant: the caller's variables,
summaries such as mean(t), and the parameters of transforms.
"""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from longcart._common.column import match
from longcart._common.errors import LongCARTError, examples, suggestion, warn
from longcart.formula import categories, constants, functions, transforms
from longcart.formula.expression import (
    Apply,
    Earlier,
    Expression,
    Read,
    Step,
    check_rows,
    explained,
    finished,
    has_rows,
    run,
)
from longcart.formula.factor import Factor, Value
from longcart.formula.parsing import Call, Literal, Name, Node, children, parse, walk

# Their functions of the same name as ours would not learn from the data, or not take a column.
_LIBRARIES = ("builtins", "formulaic", "math", "numpy", "pandas", "patsy", "scipy", "sklearn", "statistics")
_BUILT_IN = {*functions.TYPED, *transforms.LEARNING, *categories.LEARNING, *constants.SUMMARIES, "[]"}
_BUILT_IN |= {*categories.CONTRASTS, "column", "ave"}
_INSTEAD = {
    **dict.fromkeys(("paste", "paste0"), "To cross two factors, write interaction(a, b)."),
    "ave": "It takes columns as they stand, as in ave(x, id), and gives their mean.",
}
_LABELLING = {*categories.LEARNING, "as.numeric", "as.integer", "as.character", "interaction"} - {"cut"}
_ORDER = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_ABSENT = object()


@dataclass(frozen=True)
class Use:
    """One appearance of a name as a value."""

    name: str
    as_labels: bool  # Whether it is taken as labels, as in C(x) or x == "a".
    may_be_missing: bool  # Whether its factor asks is.na() of it.
    mean_of: tuple[str, ...] = ()  # For a mean within groups: the column, and then those of the groups.


def group_mean(node: Node, caller: Mapping[str, Any]) -> tuple[str, ...]:
    """Give the columns x and id of R's ave(x, id), or nothing if the node is anything else.

    A mean within groups is no function of one row, so the data supplies it as a column of its own.
    """
    if not isinstance(node, Call) or node.function != "ave" or callable(look_up("ave", caller)):
        return ()
    names = [item.name for item in node.arguments if isinstance(item, Name)]
    is_mean = all(key == "FUN" and item.text == "mean" for key, item in node.options.items())
    return tuple(names) if is_mean and len(names) == len(node.arguments) > 1 else ()


def mean_name(columns: tuple[str, ...]) -> str:
    return f"ave({', '.join(columns)})"


def uses(text: str, caller: Mapping[str, Any]) -> list[Use]:
    """List each appearance of a name in a factor."""
    nodes, pending = list[Node](), [parse(text)]
    means: dict[str, tuple[str, ...]] = {}
    while pending:
        node = pending.pop()
        if columns := group_mean(node, caller):
            node = Name(mean_name(columns))
            means[node.name] = columns
        nodes.append(node)
        pending += reversed(children(node))
    labels, asked = set[int](), set[str]()
    for call in (node for node in nodes if isinstance(node, Call)):
        if call.function == "ave" and not callable(look_up("ave", caller)):
            raise LongCARTError(
                f"Cannot compute {call.text[:200]} in the formula. {_INSTEAD['ave']} For anything else, add "
                "the result to the data as a column."
            )
        if call.function in _LABELLING:
            labels.update(map(id, call.arguments[: None if call.function == "interaction" else 1]))
        elif call.function in ("==", "!=", "%in%", ".isin", *_ORDER) and any(map(_is_text, walk(call))):
            labels.update(map(id, call.arguments))
        elif call.function == "is.na":
            asked.update(node.name for node in call.arguments if isinstance(node, Name))
    return [
        Use(node.name, id(node) in labels, node.name in asked, means.get(node.name, ()))
        for node in nodes
        if isinstance(node, Name)
    ]


def labels_named(text: str) -> list[Any]:
    """List the labels that a factor's text spells out."""
    return [node.value for node in walk(parse(text)) if isinstance(node, Literal)]


def _is_text(node: Node) -> bool:
    return isinstance(node, Literal) and isinstance(node.value, str)


def look_up(name: str, caller: Mapping[str, Any], default: Any = None) -> Any:
    """What a name, which may be dotted, means to the caller."""
    first, *attributes = name.split(".")
    value = caller.get(first, np if first == "np" else _ABSENT)
    for attribute in attributes:
        value = _ABSENT if value is _ABSENT else getattr(value, attribute, _ABSENT)
    return default if value is _ABSENT else value


def is_constant(name: str, value: Any) -> bool:
    """Whether a name that is not a column can stand in a formula, given what it means to the caller."""
    if name in constants.NAMED or name in categories.CONTRASTS or name in categories.SHORT_CONTRASTS:
        return True
    usable = not callable(value) or isinstance(value, type)
    return value is not None and type(value).__name__ != "module" and usable


def learn_factor(
    text: str, columns: Mapping[str, Value], n: int, caller: Mapping[str, Any]
) -> tuple[Expression, Value]:
    """A factor's steps, and its value on the rows that it was learnt from."""
    learner = _Learner(columns, n, caller)
    with explained(text, {use.name: columns.get(use.name) for use in uses(text, caller)}):
        last = learner.learn(parse(text))
        check_rows(learner.value(last) if isinstance(last, Earlier) else None, n)
    steps = finished(learner.steps, last)
    own = {
        step.function: learner.own[step.function] for step in steps if isinstance(step, Apply) and step.own
    }
    return Expression(text, steps, own), learner.value(last)


class _Learner:
    """Each node becomes an Earlier, if it has a value for each row, and otherwise a constant."""

    def __init__(self, columns: Mapping[str, Value], n: int, caller: Mapping[str, Any]) -> None:
        self.columns, self.n, self.caller = columns, n, caller
        self.steps: list[Step] = []
        self.values: list[Any] = []
        self.own: dict[str, Callable[..., Any]] = {}

    def learn(self, node: Node) -> Any:
        if isinstance(node, Literal):
            return node.value
        if isinstance(node, Name):
            return self._name(node.name)
        if columns := group_mean(node, self.caller):
            return self._name(mean_name(columns))
        arguments = tuple(map(self.learn, node.arguments))
        options = {key: self.learn(item) for key, item in node.options.items()}
        if self._is_callers(node.function):
            return self._callers(Apply(node.function, arguments, options, own=True))
        name = node.function.replace("numpy.", "np.")
        if name in ("I", "()", "offset") and len(arguments) == 1 and not options:
            return arguments[0]
        if name == ".astype":
            arguments = tuple(np.dtype(item).name if isinstance(item, type) else item for item in arguments)
        plain = {key: constants.plain(item) for key, item in options.items()}
        return self._built_in(Apply(name, tuple(map(constants.plain, arguments)), plain))

    def value(self, item: Any) -> Any:
        return self.values[item.step] if isinstance(item, Earlier) else item

    def _add(self, step: Step, value: Any = None) -> Earlier:
        self.values.append(
            run(step, self.values, self.own) if isinstance(step, Apply) and value is None else value
        )
        self.steps.append(step)
        if isinstance(step, Apply) and step.function != "[]":
            check_rows(self.values[-1], self.n)
        return Earlier(len(self.steps) - 1)

    def _name(self, name: str) -> Any:
        if name in self.columns:
            return self._add(Read(name), self.columns[name])
        value = look_up(name, self.caller, _ABSENT)
        if name in categories.CONTRASTS:
            return categories.Contrast(name)
        if name in categories.SHORT_CONTRASTS and (value is _ABSENT or callable(value)):
            return name
        if value is _ABSENT:
            return constants.NAMED[name]
        return value.copy() if isinstance(value, np.ndarray | list | dict) else value

    def _is_callers(self, name: str) -> bool:
        """Whether the caller has a function of this name that is to be used. If nobody has, an error."""
        function = look_up(name, self.caller)
        home = (getattr(function, "__module__", None) or "numpy").partition(".")[0]
        known = name.replace("numpy.", "np.") in _BUILT_IN
        if callable(function) and (not known or home not in _LIBRARIES):
            self.own[name] = function
            return True
        if not known:
            alike = [
                f
                for f in sorted(_BUILT_IN)
                if f[0].isalpha() and f.startswith("np.") == name.startswith("np.")
            ]
            hint = f" {_INSTEAD[name]}" if name in _INSTEAD else suggestion(name, alike, closeness=0.75)
            raise LongCARTError(
                f"The formula calls {name}(), which is neither a formula function nor one of yours.{hint} "
                "Define it, or add the result to the data as a column."
            )
        return False

    def _callers(self, step: Apply) -> Any:
        if not step.inputs:
            return self.own[step.function](*step.arguments, **step.options)
        value = run(step, self.values, self.own)
        return self._add(step, value) if has_rows(value, self.n) else value

    def _built_in(self, step: Apply) -> Any:
        name, arguments = step.function, [self.value(item) for item in step.arguments]
        options = {key: self.value(item) for key, item in step.options.items()}
        if name in categories.CONTRASTS:
            return categories.Contrast(name, tuple(arguments), options)
        if name == "c" and len(arguments) == 1 and step.inputs:
            return self._add(Apply("column", step.arguments))
        if name in ("[]", "c") and step.inputs:
            return self._add(Apply("[]", step.arguments))
        if (
            name.removeprefix("np.") in functions.ACROSS
            and "axis" in options
            and isinstance(arguments[0], list)
        ):
            return self._add(Apply(name.replace("np.", "across."), step.arguments, step.options))
        if name in constants.SUMMARIES:
            return constants.plain(constants.SUMMARIES[name](*arguments, **options))
        if not step.inputs:
            return self._folded(name, arguments, options)
        if name in transforms.LEARNING or name in categories.LEARNING:
            return self._learning(step, arguments, options)
        if name in _ORDER and any(isinstance(value, Factor) and value.ordered for value in arguments):
            return self._ordered(step, arguments)
        if name in ("as.numeric", "as.double", "as.integer"):
            _note_codes(name, arguments[0])
        if name == "%in%":
            return self._add(replace(step, function="in"))
        return self._add(step)

    def _folded(self, name: str, arguments: list[Any], options: dict[str, Any]) -> Any:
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

    def _learning(self, step: Apply, arguments: list[Any], options: dict[str, Any]) -> Earlier:
        if not step.arguments or step.inputs != [getattr(step.arguments[0], "step", None)]:
            raise ValueError("it takes one column, as its first argument")
        if step.function in categories.LEARNING:
            as_codes = step.function == "cut" and options.get("labels", [*arguments, None, None][2]) is False
            name, learnt, factor = categories.LEARNING[step.function](*arguments, **options)
            made = self._add(Apply(name, step.arguments[:1], learnt), replace(factor, declared=True))
            return self._add(Apply("codes", (made,))) if as_codes else made
        (x,) = functions.numbers(arguments[0])
        if not np.isfinite(x).all():
            raise ValueError("what it is given is infinite or undefined in some rows")
        name, learnt = transforms.LEARNING[step.function](x, *arguments[1:], state={}, **options)
        return self._add(Apply(name, step.arguments[:1], learnt))

    def _ordered(self, step: Apply, arguments: list[Any]) -> Earlier:
        """A comparison with a level becomes the set of levels that pass, which new rows need no order for."""
        side = int(not isinstance(arguments[0], Factor))
        factor, bound = arguments[side], arguments[1 - side]
        if len(step.inputs) > 1 or (place := match([bound], factor.levels)[0]) < 0:
            raise ValueError(f"compare it with one of its levels, {examples(factor.levels, 8)}")
        test = _ORDER[step.function]
        passing = [
            level for k, level in enumerate(factor.levels) if (test(place, k) if side else test(k, place))
        ]
        return self._add(Apply("%in%", (step.arguments[side], passing)))


def _note_codes(function: str, value: Any) -> None:
    """Warn where R, which gives a factor's codes, would fit another model."""
    if not isinstance(value, Factor) or not value.declared:
        return
    spelt = functions.APPLIED["as.numeric"](value)[value.codes >= 0]
    if not np.array_equal(spelt, value.codes[value.codes >= 0] + 1):
        warn(
            f"{function}() of a factor gave the numbers that its labels spell ({examples(value.levels)}), "
            f"where R gives its codes 1, 2, 3. To keep these numbers, write {function}(as.character(x)). "
            f"For the codes, write {function}(factor(x, labels = 1:{len(value.used().levels)}))."
        )
