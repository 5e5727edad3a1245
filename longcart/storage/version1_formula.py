"""A factor of a version 1 file as steps, read as release 0.1 read it.

That release rewrote R into Python and so took Python's precedence: 2 * t %% 7 was (2 * t) %% 7. The
file's coefficients belong to that reading. Python's parser is used only to find the parts; they
are turned into steps, which are then checked as those of any other file are.
"""

import ast
import re
import warnings
from collections.abc import Sequence
from functools import reduce
from typing import Any

from longcart.formula import transforms
from longcart.formula.constants import plain
from longcart.formula.expression import Apply, Earlier, Read, Step, finished
from longcart.formula.functions import ACROSS
from longcart.formula.parsing import NAME, QUOTED, method_call, unquote
from longcart.formula.syntax import MAX_LENGTH

_TOKEN = re.compile(
    rf"(?P<name>`[^`]*`|Q\(\s*(?:{QUOTED})\s*\))|(?P<text>{QUOTED})"
    r"|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?"
    rf"|(?:\w+::)?(?P<word>{NAME})|(?P<sign>%in%|%/%|%%|&&|\|\||\*\*|//|[=!<>]=|\S)"
)
# Python's spelling of R's signs.
_SIGNS = {
    "^": "**",
    "%in%": "in",
    "%%": "%",
    "%/%": "//",
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
    "!": "not",
    "~": "not",
}
_INFIX_WORDS = ("and", "or", "in")
# The function of a step for each of Python's operators.
_OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "%/%",
    ast.Mod: "%%",
    ast.Pow: "^",
    ast.USub: "neg",
    ast.UAdd: "pos",
    ast.Not: "!",
    ast.And: "&",
    ast.Or: "|",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "strict ==",
    ast.In: "strict %in%",
}
# Functions whose meaning in release 0.1 now goes by another name.
_RENAMED = {".isin": "strict %in%", "np.isin": "strict %in%", "c": "[]", "round": "np.round"}


def steps_of(entry: dict[str, Any], orders: dict[str, Any]) -> tuple[Step, ...]:
    """Turn a factor's entry into steps. `orders` has each categorical column's ordered levels, if known."""
    converter = _Converter(entry, orders)
    last = converter.convert(converter.tree)
    if not isinstance(last, Earlier):
        raise ValueError("a factor of its formula reads no column")
    return finished(converter.steps, last)


def _parse(text: str) -> tuple[ast.expr, dict[str, str]]:
    """Parse a factor as Python. Give its tree, and the name behind each placeholder in it, such as _0."""
    if len(text) > MAX_LENGTH:
        raise ValueError("a factor of its formula is too long")
    source = f"I({text[1:-1]})" if text.startswith("{") else text
    names: dict[str, str] = {}

    def placeholder(name: str) -> str:
        key = f"_{len(names)}"
        names[key] = name
        return key

    pieces = []
    after_value = False
    for token in _TOKEN.finditer(source):
        word = token["word"]
        rest = source[token.end() :].lstrip()
        if token["name"]:
            piece = placeholder(unquote(token["name"]))
        elif word is None:
            piece = token["text"] or token["number"] or _SIGNS.get(token["sign"], token["sign"])
        elif _is_syntax(word, after_value, rest):
            piece = word
        else:
            method = method_call(word) if rest.startswith("(") else None
            piece = placeholder(word) if method is None else f"{placeholder(method[0])}.{method[1]}"
        is_operator = token["sign"] or piece in (*_INFIX_WORDS, "not")
        after_value = piece in (")", "]", "}") or not is_operator
        pieces.append(piece)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(" ".join(pieces), mode="eval").body, names
    except (SyntaxError, MemoryError):
        raise ValueError("a factor of its formula cannot be read") from None


def _is_syntax(word: str, after_value: bool, rest: str) -> bool:
    """Tell whether a word is a method or an operator here. Anywhere else, even a keyword names a column."""
    if word == "not":
        return bool(re.match(r"[\w(`]", rest))
    return after_value and (word.startswith(".") or word in _INFIX_WORDS)


class _Converter:
    """Turns Python's syntax tree of a factor into steps."""

    def __init__(self, entry: dict[str, Any], orders: dict[str, Any]) -> None:
        self.tree, self.names = _parse(entry["text"])
        # The file keys what was learnt by the places of the parts, counted level by level.
        parts = dict(enumerate(node for node in ast.walk(self.tree) if isinstance(node, ast.expr)))
        self.constants = {parts[place]: value for place, value in entry["constants"].items()}
        self.states = {parts[place]: state for place, state in entry["states"].items()}
        self.own = entry["functions"]
        self.orders = orders
        self.steps: list[Step] = []

    def convert(self, node: ast.expr) -> object:
        """Give the constant that the file has for a node, or else the Earlier that computes it."""
        if node in self.constants:
            return self.constants[node]
        if isinstance(node, ast.Name):
            return self._add(Read(self.names[node.id]))
        if isinstance(node, ast.Call):
            return self._call(node)
        if isinstance(node, ast.List | ast.Tuple):
            return self._apply("[]", *map(self.convert, node.elts))
        if isinstance(node, ast.BinOp):
            return self._apply(_OPERATORS[type(node.op)], self.convert(node.left), self.convert(node.right))
        if isinstance(node, ast.UnaryOp):
            return self._apply(_OPERATORS[type(node.op)], self.convert(node.operand))
        if isinstance(node, ast.BoolOp):
            return self._join(_OPERATORS[type(node.op)], list(map(self.convert, node.values)))
        if isinstance(node, ast.Compare):
            sides = [self.convert(side) for side in (node.left, *node.comparators)]
            links = [self._compare(op, sides[k], sides[k + 1]) for k, op in enumerate(node.ops)]
            return self._join("&", links)
        raise ValueError("its formula holds something other than arithmetic, comparisons and calls")

    def _add(self, step: Step) -> Earlier:
        self.steps.append(step)
        return Earlier(len(self.steps) - 1)

    def _apply(self, name: str, *arguments: object, **options: object) -> Earlier:
        return self._add(Apply(name, tuple(map(plain, arguments)), {k: plain(v) for k, v in options.items()}))

    def _join(self, name: str, items: Sequence[object]) -> object:
        return reduce(lambda a, b: self._apply(name, a, b), items)

    def _compare(self, op: ast.cmpop, left: object, right: object) -> Earlier:
        if isinstance(op, ast.NotEq):
            return self._apply("!", self._apply("strict ==", left, right))
        name = _OPERATORS[type(op)]
        reads = [self.steps[side.step] for side in (left, right) if isinstance(side, Earlier)]
        if name[0] in "<>" and isinstance(reads[0], Read) and reads[0].column in self.orders:
            return self._apply("strict order", left, right, sign=name, levels=self.orders[reads[0].column])
        return self._apply(name, left, right)

    def _call(self, node: ast.Call) -> object:
        arguments = list(map(self.convert, node.args))
        options = {self.names[str(k.arg)].replace(".", "_"): self.convert(k.value) for k in node.keywords}
        if isinstance(node.func, ast.Attribute):
            name = f".{node.func.attr}"
            arguments.insert(0, self.convert(node.func.value))
        else:
            name = self.names[getattr(node.func, "id", "")]
        if name in self.own:
            return self._add(Apply(name, tuple(arguments), options, own=True))
        name = name.replace("numpy.", "np.")
        x, *others = arguments or [options.pop("x")]
        if name in ("I", "offset"):
            return x
        if name in ("C", "factor", "as.factor", "relevel"):  # The file holds the levels and their coding.
            return self._apply("factor", x)
        if name in transforms.LEARNING:
            state = self.states[node]
            if not state and name != "poly":  # Raw powers learn nothing.
                raise ValueError(f"it lacks what {name}() learnt")
            # With its state, a transform looks at no data.
            name, parameters = transforms.LEARNING[name](None, *others, state=state, **options)
            return self._apply(name, x, **parameters)
        if name.startswith("np.") and name.removeprefix("np.") in ACROSS:
            name = name.replace("np.", "across.")
        return self._apply(_RENAMED.get(name, name), x, *others, **options)
