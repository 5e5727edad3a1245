"""One side of a formula as a list of terms. formulaic does the algebra, on plain stand-in names."""

import re

import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError

from longcart._common import limits
from longcart._common.errors import LongCARTError
from longcart.formula.parsing import COMPARISONS, QUOTED, Call, Literal, Name, Node, parse, unreadable

Term = tuple[str, ...]  # The factors of an interaction, as typed. The intercept has none.
_ALGEBRA = ("+", "-", "*", "/", ":", "%in%", "^", "neg", "pos", "()")
_LOGICAL = (*COMPARISONS, "&", "!")
MOST_TERMS = 10 * limits.MAX_COLUMNS  # On the way, as a later "-" may take some out again.


def expand(text: str) -> tuple[Term, ...]:
    writer = _Writer(text)
    plain = writer.write(parse(text))[0]
    typed = dict(writer.atoms.values())
    try:
        return tuple(tuple(typed[f.expr] for f in term.factors if f.expr != "1") for term in Formula(plain))
    except (FormulaicError, KeyError, ValueError, TypeError, IndexError, RecursionError):
        raise unreadable(text) from None


class _Writer:
    """Writes a syntax tree for formulaic, and refuses what it would misread or take too long over."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.atoms: dict[str, tuple[str, str]] = {}  # By key: the stand-in and the text.

    def write(self, node: Node) -> tuple[str, int]:
        """The text, and a bound on its number of terms."""
        if isinstance(node, Literal):
            if node.text not in ("0", "1"):
                raise LongCARTError(
                    f"{unreadable(self.text)} A column named {node.text[:40]} needs backticks too."
                )
            return node.text, 1
        if isinstance(node, Name) or self._is_factor(node):
            key = node.name if isinstance(node, Name) else re.sub(rf"({QUOTED})|\s", r"\1", node.text)
            return self.atoms.setdefault(key, (f"v{len(self.atoms)}", node.text))[0], 1
        left, size = self.write(node.arguments[0])
        if len(node.arguments) == 1:
            return {"neg": "-{}", "pos": "+{}", "()": "({})"}[node.function].format(left), size
        if node.function == "^":
            return self._power(left, size, node.arguments[1])
        right, other = self.write(node.arguments[1])
        if node.function in "+-":
            return f"{left} {node.function} {right}", size + other
        if left == right and left[1:].isdigit():
            raise self._lost_power(left, "2")
        if any(isinstance(side, Literal) for side in node.arguments):
            raise unreadable(self.text)
        if node.function == "%in%":  # Each term on the left, with every factor on the right.
            return f"({left}):{':'.join(_stand_ins(right) or ['0'])}", size
        if (
            node.function == "*"
            and (plain := re.sub(r"(?<=\()1 \+ | \+ 1(?=\))", "", f"{left} * {right}")) != f"{left} * {right}"
        ):
            return f"(1 + {plain})", self._bounded(
                plain, size * other + size + other
            )  # formulaic would scale by the 1.
        joined = f"{left} {node.function} {right}"
        return joined, self._bounded(joined, size * other + (node.function != ":") * (size + other))

    def _is_factor(self, call: Call) -> bool:
        inner = call.arguments[0] if call.function == "()" else call
        if call.text.startswith("{") and call.function == "()":
            return True
        if isinstance(inner, Call) and inner is not call:  # (t > 2) and (site %in% c("a", "b")) are factors.
            listed = inner.function == "%in%" and re.match(r"c\(|\[|['\"\d]", inner.arguments[1].text)
            return inner.function in _LOGICAL or bool(listed)
        if call.function in (*_LOGICAL, "|", "%%", "%/%", "[]", "{}"):
            raise unreadable(self.text)
        return call.function not in _ALGEBRA

    def _power(self, base: str, size: int, exponent: Node) -> tuple[str, int]:
        names = _stand_ins(base)
        if len(names) == 1:
            raise self._lost_power(names[0], exponent.text)
        if not isinstance(exponent, Literal) or not isinstance(exponent.value, int) or exponent.value < 1:
            raise unreadable(self.text)
        # Multiplying one factor at a time drops repeats as it goes, which formulaic's own power does not.
        times, choices, total = min(exponent.value, len(names)), 1, 0
        for k in range(min(times, size)):
            choices = choices * (size - k) // (k + 1)
            total += choices
        return f"({':'.join([base] * times)})", self._bounded(base, total)

    def _bounded(self, plain: str, size: int) -> int:
        size = min(size, 2 ** len(_stand_ins(plain)))
        if size > MOST_TERMS or len(plain) > 20_000:
            limits.check_columns(max(size, MOST_TERMS), f"Expanding {self.text.strip()[:200]!r}")
        return size

    def _lost_power(self, stand_in: str, power: str) -> LongCARTError:
        atom = dict(self.atoms.values())[stand_in]
        return LongCARTError(
            f"The formula has an interaction of {atom} with itself, which is just {atom}: the power would be "
            f"lost. Write I({atom}^{power})."
        )


def _stand_ins(plain: str) -> list[str]:
    return list(dict.fromkeys(re.findall(r"v\d+", plain)))


def full_rank(terms: tuple[Term, ...], categorical: set[str]) -> list[list[tuple[str, bool]]]:
    """Each term's factors, and whether each loses a level. formulaic decides that on a two-row stand-in."""
    texts = list(dict.fromkeys(text for term in terms for text in term))
    if not categorical.intersection(texts):
        return [[(text, False) for text in term] for term in terms]
    stand_in = pd.DataFrame(
        {f"v{k}": pd.Categorical([0, 1]) if t in categorical else [0.0, 1.0] for k, t in enumerate(texts)}
    )
    plain = [":".join(f"v{texts.index(text)}" for text in term) or "1" for term in terms]
    formula = Formula(" + ".join(["0", *plain]), _ordering="none")
    return [
        [(texts[int(scoped.factor.expr[1:])], scoped.reduced) for scoped in term.factors]
        for entry in formula.get_model_matrix(stand_in, output="numpy").model_spec.structure
        for term in entry.scoped_terms
    ]
