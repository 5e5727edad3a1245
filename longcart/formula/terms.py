"""One side of a formula as a list of terms. formulaic does the algebra, on plain stand-in names."""

import math
import re
from dataclasses import dataclass

import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError

from longcart._common import limits
from longcart._common.errors import LongCARTError
from longcart.formula.parsing import COMPARISONS, QUOTED, Call, Literal, Name, Node, parse, unreadable

Term = tuple[str, ...]  # The factors of an interaction, as typed. The intercept has none.
_ALGEBRA = ("+", "-", "*", "/", ":", "%in%", "^", "neg", "pos", "()")
_UNARY = {"neg": "-{}", "pos": "+{}", "()": "({})"}
_LOGICAL = (*COMPARISONS, "&", "!")
_STAND_IN = re.compile(r"v\d+")
_ONE_IN_PARENTHESES = re.compile(r"(?<=\()1 \+ | \+ 1(?=\))")  # The 1 of (1 + a) or (a + 1).
_START_OF_VALUES = re.compile(r"c\(|\[|['\"\d]")
MOST_TERMS = 10 * limits.MAX_COLUMNS  # On the way, as a later "-" may take some out again.
_MOST_CHARACTERS = 20_000


def expand(text: str) -> tuple[Term, ...]:
    """List the terms of one side of a formula: "a * b" has (), ("a",), ("b",) and ("a", "b")."""
    writer = _Writer(text)
    plain = writer.write(parse(text)).text
    terms = []
    try:
        for term in Formula(plain):
            terms.append(tuple(writer.typed[factor.expr] for factor in term.factors if factor.expr != "1"))
    except (FormulaicError, KeyError, ValueError, TypeError, IndexError, RecursionError):
        raise unreadable(text) from None
    return tuple(terms)


@dataclass(frozen=True)
class _Written:
    """Part of a formula, with a stand-in such as v0 for each factor."""

    text: str
    size: int  # A bound on its number of terms.


class _Writer:
    """Writes a syntax tree for formulaic, and refuses what it would misread or take too long over."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.stand_ins: dict[str, str] = {}  # By a factor's text without its spaces.
        self.typed: dict[str, str] = {}  # By stand-in: the factor as it was first typed.

    def write(self, node: Node) -> _Written:
        if isinstance(node, Literal):
            if node.text not in ("0", "1"):
                raise LongCARTError(
                    f"{unreadable(self.text)} A column named {node.text[:40]} needs backticks too."
                )
            return _Written(node.text, 1)
        if isinstance(node, Name) or self._is_factor(node):
            return _Written(self._stand_in(node), 1)
        left = self.write(node.arguments[0])
        if len(node.arguments) == 1:
            return _Written(_UNARY[node.function].format(left.text), left.size)
        if node.function == "^":
            return self._power(left, node.arguments[1])
        right = self.write(node.arguments[1])
        if node.function in ("+", "-"):
            return _Written(f"{left.text} {node.function} {right.text}", left.size + right.size)
        return self._product(node, left, right)

    def _stand_in(self, factor: Name | Call) -> str:
        key = factor.name if isinstance(factor, Name) else _without_spaces(factor.text)
        stand_in = self.stand_ins.setdefault(key, f"v{len(self.stand_ins)}")
        self.typed.setdefault(stand_in, factor.text)
        return stand_in

    def _is_factor(self, call: Call) -> bool:
        """Tell whether a call computes a column, as log(t) does, and is not algebra on terms."""
        if call.function == "()":
            return call.text.startswith("{") or _is_condition(call.arguments[0])
        if call.function in (*_LOGICAL, "|", "%%", "%/%", "[]", "{}"):
            raise unreadable(self.text)
        return call.function not in _ALGEBRA

    def _product(self, node: Call, left: _Written, right: _Written) -> _Written:
        """Write a:b, a * b, a / b or a %in% b."""
        if left.text == right.text and _STAND_IN.fullmatch(left.text):
            raise self._lost_power(left.text, "2")
        if any(isinstance(side, Literal) for side in node.arguments):
            raise unreadable(self.text)
        if node.function == "%in%":  # Each term on the left, with every factor on the right.
            within = ":".join(_stand_ins(right.text)) or "0"
            return _Written(f"({left.text}):{within}", left.size)
        joined = f"{left.text} {node.function} {right.text}"
        size = left.size * right.size
        if node.function != ":":
            size += left.size + right.size
        if node.function == "*" and _ONE_IN_PARENTHESES.search(joined):
            # formulaic would scale by the 1, so (1 + a) * b is written as (1 + (a) * b).
            joined = _ONE_IN_PARENTHESES.sub("", joined)
            return _Written(f"(1 + {joined})", self._bounded(joined, size))
        return _Written(joined, self._bounded(joined, size))

    def _power(self, base: _Written, exponent: Node) -> _Written:
        """Write (a + b + c)^2, which is all interactions of up to two of the terms."""
        names = _stand_ins(base.text)
        if len(names) == 1:
            raise self._lost_power(names[0], exponent.text)
        if not isinstance(exponent, Literal) or not isinstance(exponent.value, int) or exponent.value < 1:
            raise unreadable(self.text)
        order = min(exponent.value, len(names))
        size = sum(math.comb(base.size, k) for k in range(1, order + 1))
        # Multiplying one factor at a time drops repeats as it goes, which formulaic's own power does not.
        return _Written(f"({':'.join([base.text] * order)})", self._bounded(base.text, size))

    def _bounded(self, plain: str, size: int) -> int:
        """Tighten a bound on the number of terms, and refuse to expand too many."""
        size = min(size, 2 ** len(_stand_ins(plain)))  # A term is a subset of the factors.
        if size > MOST_TERMS or len(plain) > _MOST_CHARACTERS:
            limits.check_columns(max(size, MOST_TERMS), f"Expanding {self.text.strip()[:200]!r}")
        return size

    def _lost_power(self, stand_in: str, power: str) -> LongCARTError:
        atom = self.typed[stand_in]
        return LongCARTError(
            f"The formula has an interaction of {atom} with itself, which is just {atom}: the power would be "
            f"lost. Write I({atom}^{power})."
        )


def _is_condition(node: Node) -> bool:
    """Tell whether a node is true or false in each row, as t > 2 and site %in% c("a", "b") are."""
    if not isinstance(node, Call):
        return False
    if node.function == "%in%":  # Between two factors it means nesting.
        return bool(_START_OF_VALUES.match(node.arguments[1].text))
    return node.function in _LOGICAL


def _without_spaces(text: str) -> str:
    """Remove the spaces that are not between quotes."""
    return re.sub(rf"({QUOTED})|\s", r"\1", text)


def _stand_ins(plain: str) -> list[str]:
    return list(dict.fromkeys(_STAND_IN.findall(plain)))


def full_rank(terms: tuple[Term, ...], categorical: set[str]) -> list[list[tuple[str, bool]]]:
    """List each term's factors, with whether each loses a level so that the columns have full rank.

    formulaic decides that, on a table of two rows that stands in for the data.
    """
    texts = list(dict.fromkeys(text for term in terms for text in term))
    if not categorical.intersection(texts):
        return [[(text, False) for text in term] for term in terms]
    stand_ins = {text: f"v{k}" for k, text in enumerate(texts)}
    typed = {name: text for text, name in stand_ins.items()}
    table = pd.DataFrame(
        {name: pd.Categorical([0, 1]) if text in categorical else [0.0, 1.0] for name, text in typed.items()}
    )
    plain = [":".join(stand_ins[text] for text in term) or "1" for term in terms]
    formula = Formula(" + ".join(["0", *plain]), _ordering="none")
    coded = []
    for entry in formula.get_model_matrix(table, output="numpy").model_spec.structure:
        for term in entry.scoped_terms:
            coded.append([(typed[scoped.factor.expr], scoped.reduced) for scoped in term.factors])
    return coded
