"""A formula's factors as a journal names them, such as "Years after 2" for pmax(years - 2, 0)."""

import math
import re
from dataclasses import dataclass
from typing import Any

from longcart._common.errors import LongCARTError
from longcart.formula.expression import Apply, Earlier, Expression, Read, Step
from longcart.formula.parsing import Literal, Name, Node, parse
from longcart.report import numbers
from longcart.report.labels import Labels, show

SPLINES = ("ns", "bs", "cubic")
POLYNOMIALS = ("poly", "powers")
DEGREES = ("linear", "quadratic", "cubic", "quartic")

# These change how a column is held, and a reader knows the result by the column's name.
_CONVERSIONS = {
    *("factor", "recode", "as.character", ".astype"),
    *("as.numeric", "as.double", "as.logical", "as.vector", "drop", "pos"),
}
# NumPy's, pandas' and older files' names for the functions that are described here.
_SYNONYMS = {
    "add": "+",
    "subtract": "-",
    "multiply": "*",
    "divide": "/",
    "true_divide": "/",
    "power": "^",
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
    "negative": "neg",
    "equal": "==",
    "not_equal": "!=",
    "logical_and": "&",
    "logical_or": "|",
    "logical_not": "!",
    "maximum": "pmax",
    "fmax": "pmax",
    "minimum": "pmin",
    "fmin": "pmin",
    "where": "ifelse",
    "%in%": "in",
    ".isin": "in",
    "isin": "in",
    "strict %in%": "in",
    "strict ==": "==",
    ".abs": "abs",
    "absolute": "abs",
    ".clip": "clip",
    ".round": "round",
    "ceil": "ceiling",
}
_COMPARISONS = {"<": "<", "<=": "≤", ">": ">", ">=": "≥", "==": "=", "!=": "≠"}
# Each sign, with how tightly it binds.
_OPERATORS = {
    "|": ("or", 1),
    "&": ("and", 2),
    **{function: (sign, 3) for function, sign in _COMPARISONS.items()},
    "%%": ("modulo", 3),
    "+": ("+", 4),
    "-": ("−", 4),
    "*": ("×", 5),
    "/": ("/", 5),
}
_TIGHTEST = 6
_OF_ONE_VALUE = {
    "log1p": "log(1 + {})",
    "log2": "log₂({})",
    "log10": "log₁₀({})",
    "exp": "exp({})",
    "sin": "sin({})",
    "cos": "cos({})",
    "sqrt": "square root of {}",
    "abs": "absolute value of {}",
    "qlogis": "logit of {}",
    "plogis": "inverse logit of {}",
    "qnorm": "probit of {}",
    "round": "rounded {}",
    "floor": "{} rounded down",
    "ceiling": "{} rounded up",
    "trunc": "whole part of {}",
    "as.integer": "whole part of {}",
    "is.na": "{} missing",
    "cut": "{} band",
    "codes": "{} number",
    **dict.fromkeys(SPLINES, "spline of {}"),
    **dict.fromkeys(POLYNOMIALS, "polynomial in {}"),
}
_LOGARITHMS = {"log": "natural", "log2": "base-2", "log10": "base-10"}
_POWERS = {2: ("²", "square"), 3: ("³", "cube")}
_INTERVAL = re.compile(r"([(\[])[^,]+,[^,]+([)\]])")


@dataclass(frozen=True)
class Hinge:
    """A term that is flat on one side of a knot, and follows its variable on the other."""

    variable: "Phrase"
    knot: float
    side: str  # Where it follows the variable, such as "after".


@dataclass(frozen=True)
class Phrase:
    """One step of a factor, or a constant that a step takes, with the means to put it in words."""

    factor: Expression
    item: Any  # An Earlier, or a constant.
    labels: Labels
    time: str | None

    @classmethod
    def of(cls, factor: Expression, labels: Labels, time: str | None) -> "Phrase":
        """Give the phrase for a whole factor."""
        return cls(factor, None, labels, time)._at(Earlier(len(factor.steps) - 1))

    def _at(self, item: object) -> "Phrase":
        """Give the phrase for an argument, past any steps that only convert it."""
        phrase = Phrase(self.factor, item, self.labels, self.time)
        is_only_column = phrase.function == "column" and phrase.arguments[0].function == "scale"
        if phrase.function in _CONVERSIONS or is_only_column:
            return phrase.arguments[0]
        return phrase

    @property
    def _call(self) -> Apply | None:
        step = self.factor.steps[self.item.step] if isinstance(self.item, Earlier) else None
        return step if isinstance(step, Apply) else None

    @property
    def column(self) -> str | None:
        """The column of the data, if that is all that this is."""
        step = self.factor.steps[self.item.step] if isinstance(self.item, Earlier) else None
        return step.column if isinstance(step, Read) else None

    @property
    def number(self) -> float | None:
        return self.item if isinstance(self.item, int | float) else None

    @property
    def function(self) -> str:
        """The function that is applied last, under one name for all its spellings, unless it is the
        user's."""
        if self._call is None or self._call.own:
            return ""
        name = self._call.function.removeprefix("np.")
        return self._call.options["sign"] if name == "strict order" else _SYNONYMS.get(name, name)

    @property
    def arguments(self) -> list["Phrase"]:
        if self._call is None:
            return []
        # A call may name every argument, as log(x = t) does.
        return [self._at(item) for item in self._call.arguments or self._call.options.values()]

    @property
    def options(self) -> dict[str, Any]:
        return self._call.options if self._call else {}

    @property
    def is_basis(self) -> bool:
        """Whether it is a spline or a polynomial, whose coefficients mean little one by one."""
        return self.function in (*SPLINES, *POLYNOMIALS)

    @property
    def is_condition(self) -> bool:
        return self.function in (*_COMPARISONS, "in", "&", "|", "!", "is.na", ".between")

    @property
    def needs_brackets(self) -> bool:
        """Whether its name would run into those of the other factors of a product, as "age − 50" would."""
        _, binding = _OPERATORS.get(self.function, ("", _TIGHTEST))
        return binding < _OPERATORS["*"][1] and not self.hinge()

    @property
    def logged(self) -> "Phrase | None":
        """What it is the natural logarithm of, if anything."""
        is_natural = self.function == "log" and len(self.arguments) == 1 and not self.options
        return self.arguments[0] if is_natural else None

    def steps(self) -> list["Phrase"]:
        """List the phrase of every step of the whole factor."""
        return [
            Phrase(self.factor, Earlier(k), self.labels, self.time) for k in range(len(self.factor.steps))
        ]

    def level_name(self, level: object) -> str:
        """Name a level. cut()'s "(40,60]" becomes ">40 to ≤60", by its breaks, which that label may round."""
        match = _INTERVAL.fullmatch(str(level))
        if self.function != "cut" or not match or level not in self.options["labels"]:
            return show(level)
        place = self.options["labels"].index(level)
        low, high = self.options["breaks"][place : place + 2]
        opening, closing = match.groups()
        ends = []
        if math.isfinite(low):
            ends.append((">" if opening == "(" else "≥") + figure(low))
        if math.isfinite(high):
            ends.append(("<" if closing == ")" else "≤") + figure(high))
        return " to ".join(ends)

    def name(self) -> str:
        """Name it briefly, for a table."""
        if self.column is not None:
            return self.labels.name(self.column)
        if self._call is None:
            return _constant(self.item)
        hinge = self.hinge()
        if hinge:
            return f"{hinge.variable.name()} {hinge.side} {figure(hinge.knot)}"
        return self._arithmetic() or self._condition() or self._transform() or self._any_function()

    def in_prose(self) -> str:
        """Name it in a sentence. A spline, a polynomial or bands go by their variable's name."""
        arguments = self.arguments
        if self.is_basis or self.function == "cut":
            return arguments[0].in_prose()
        if self.function in _LOGARITHMS and len(arguments) == 1 and not self.options:
            return f"the {_LOGARITHMS[self.function]} logarithm of {arguments[0]._within(_TIGHTEST)}"
        if self.function == "^" and arguments[1].number in _POWERS:
            _, noun = _POWERS[arguments[1].item]
            return f"the {noun} of {arguments[0]._within(_TIGHTEST)}"
        if self.function in ("sqrt", "abs", "qlogis", "plogis", "qnorm", "trunc", "as.integer"):
            return f"the {self.name()}"
        return f"an indicator of {self.name()}" if self.is_condition else self.name()

    def hinge(self) -> Hinge | None:
        """Recognise pmax(x - k, 0), pmin(x, k) and the other ways to write a bend at k."""
        arguments = self.arguments
        if self.function in ("pmax", "pmin") and len(arguments) == 2:
            varying, bound = sorted(arguments, key=lambda argument: argument.number is not None)
            if bound.number is None:
                return None
            if self.function == "pmin":
                return Hinge(varying, bound.number, "up to")
            return varying._positive_part() if bound.number == 0 else varying._beyond(bound.number)
        if self.function == "clip":
            bounds = [*(argument.item for argument in arguments[1:]), *self.options.values()]
            is_upper = bool({"upper", "max"} & set(self.options)) or self.options.get("a_max") is not None
            return arguments[0]._positive_part() if bounds in ([0], [0, None]) and not is_upper else None
        is_switched = self.function == "ifelse" and len(arguments) == 3 and arguments[2].number == 0
        if self.function == "*" or is_switched:
            excess, test = sorted(arguments[:2], key=lambda argument: argument.is_condition)
            is_alike = [side.name() for side in excess.arguments] == [side.name() for side in test.arguments]
            if is_alike and excess.function == "-" and test.function in (">", ">="):
                return excess._positive_part()
        return None

    def _positive_part(self) -> Hinge:
        """Describe the larger of this and 0."""
        if self.function == "-":
            left, right = self.arguments
            if right.number is not None:
                return left._beyond(right.number)
            if left.number is not None:
                return Hinge(right, left.number, "short of")
        return self._beyond(0)

    def _beyond(self, knot: float) -> Hinge:
        is_time = self.column is not None and self.column == self.time
        return Hinge(self, knot, "after" if is_time else "above")

    def _within(self, binding: int) -> str:
        """Name it as part of an expression that binds so tightly."""
        if self.hinge() or (self.function == "neg" and binding == _TIGHTEST):
            return f"({self.name()})"
        _, own = _OPERATORS.get(self.function, ("", _TIGHTEST))
        return f"({self.name()})" if own < binding else self.name()

    def _level(self, value: object) -> str:
        """Name a value that this is compared with."""
        given = self.labels.given_level(self.column, value) if self.column else None
        return given or _constant(value)

    def _arithmetic(self) -> str:
        function, arguments = self.function, self.arguments
        if function == "neg":
            return f"−{arguments[0]._within(_TIGHTEST)}"
        if function == "square":
            return f"{arguments[0]._within(_TIGHTEST)}²"
        if function == "^":
            return power(
                arguments[0]._within(_TIGHTEST), arguments[1].number or arguments[1]._within(_TIGHTEST)
            )
        if function not in _OPERATORS or len(arguments) != 2:
            return ""
        sign, binding = _OPERATORS[function]
        left, right = arguments
        if function in ("==", "!=") and not isinstance(right.item, Earlier):
            return f"{left._within(binding + 1)} {sign} {left._level(right.item)}"
        # a − (b − c) and a / (b × c) need their brackets, although the signs bind alike.
        on_right = binding + 1 if function in ("-", "/") else binding
        return f"{left._within(binding)} {sign} {right._within(on_right)}"

    def _condition(self) -> str:
        match self.function, self.arguments:
            case "in", [subject, values]:
                items = values.item if isinstance(values.item, list | tuple) else [values.item]
                return f"{subject.name()} being {listed([subject._level(item) for item in items], 'or')}"
            case "!", [inner]:
                return f"not ({inner.name()})"
            case ".between", [subject, low, high]:
                return f"{subject.name()} between {low.name()} and {high.name()}"
            case "ifelse", [test, yes, no]:
                if (yes.number, no.number) == (1, 0):
                    return test.name()
                return f"{yes.name()} if {test.name()} and otherwise {no.name()}"
        return ""

    def _transform(self) -> str:
        names = [argument.name() for argument in self.arguments]
        match self.function:
            case "log":
                base = names[1] if len(names) > 1 else self.options.get("base")
                return (
                    f"log({names[0]})" if base is None else f"base-{_constant(base)} logarithm of {names[0]}"
                )
            case "scale":
                is_centred, is_scaled = (self.options[key] is not None for key in ("subtract", "divide"))
                if is_scaled:
                    return f"{'standardised' if is_centred else 'scaled'} {names[0]}"
                return f"centred {names[0]}" if is_centred else names[0]
            case "pmax" | "pmin":
                return f"{'larger' if self.function == 'pmax' else 'smaller'} of {listed(names)}"
            case "clip":
                return f"bounded {names[0]}"
            case "interaction":
                return " by ".join(names)
            case "[]":
                return listed(names)
            case "column":
                return names[0] if len(names) == 1 else f"term {names[1]} of the {names[0]}"
            case "cbind" if len(names) == 2:
                failures = self.arguments[1]
                if failures.function == "-" and failures.arguments[1].name() == names[0]:
                    return f"{names[0]} out of {failures.arguments[0].name()}"
                return f"{names[0]} versus {names[1]}"
        template = _OF_ONE_VALUE.get(self.function, "")
        if not template.endswith(")"):  # It has no brackets of its own.
            names = [argument._within(_TIGHTEST) for argument in self.arguments]
        return template.format(*names)

    def _any_function(self) -> str:
        """Name a function that has no words of its own, such as the user's."""
        assert self._call is not None
        inputs = listed([self._at(Earlier(step)).name() for step in self._call.inputs])
        function = self._call.function.rpartition(".")[2].replace("_", " ")
        return f"{function if function[:1].isalpha() else 'function'} of {inputs}"


def as_written(text: str) -> Expression:
    """Give the steps that some text spells out. They have learnt nothing, and serve only to name it."""
    steps: list[Step] = []

    def add(node: Node) -> object:
        if isinstance(node, Literal):
            return node.value
        if isinstance(node, Name):
            steps.append(Read(node.name))
            return Earlier(len(steps) - 1)
        arguments = tuple(map(add, node.arguments))
        if node.function in ("I", "()") and len(arguments) == 1:
            return arguments[0]
        if node.function == "c":
            return list(arguments)
        options = {key: add(item) for key, item in node.options.items()}
        steps.append(Apply(node.function, arguments, options, own=node.function == "scale"))
        return Earlier(len(steps) - 1)

    try:
        is_formula = "(" in text and isinstance(add(parse(text)), Earlier)
    except LongCARTError:  # It is a column with an unusual name.
        is_formula = False
    return Expression(text, tuple(steps) if is_formula else (Read(text),))


def power(base: str, exponent: float | str) -> str:
    """Write a power, as in "Years²"."""
    if exponent == 1:
        return base
    if isinstance(exponent, int | float) and exponent in _POWERS:
        raised, _ = _POWERS[int(exponent)]
        return base + raised
    return f"{base} to the power {_constant(exponent)}"


def figure(value: float) -> str:
    """Print a knot or another constant: in full if it is short, and otherwise to four digits."""
    exact = f"{value:z.10g}"
    return numbers.with_minus(exact if len(exact) <= 7 and "e" not in exact else numbers.short(value))


def _constant(value: object) -> str:
    if isinstance(value, list | tuple):
        return listed([_constant(item) for item in value])
    return figure(value) if isinstance(value, float) else show(value)


def listed(items: list[str], word: str = "and") -> str:
    """Join items as "a, b and c"."""
    return f"{', '.join(items[:-1])} {word} {items[-1]}" if len(items) > 1 else "".join(items)
