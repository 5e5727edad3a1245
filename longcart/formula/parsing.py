"""Text to a syntax tree, with R's precedence. The tree has three kinds of node and no other."""

import ast
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

from longcart._common.errors import LongCARTError

NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))[\w.\u0300-\u036f]*"
QUOTED = r"`[^`]*`|\"[^\"]*\"|'[^']*'"
METHODS = "mean median std var min max sum quantile abs clip round isin between astype".split()
MAX_DEPTH = 250

_TOKEN = re.compile(
    rf"(?P<name>`[^`]*`|Q\(\s*(?:{QUOTED})\s*\))|(?P<text>{QUOTED})"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)L?"
    rf"|(?:\w+::)?(?P<word>{NAME})|(?P<sign>%in%|%/%|%%|&&|\|\||\*\*|//|[=!<>]=|\S)"
)
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# How tightly each operator binds, and its name in the tree. Python's own keep Python's places.
_OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SPECIAL, _COLON, _SIGN, _POWER = range(1, 11)
_INFIX = {
    **dict.fromkeys(("|", "||", "or"), (_OR, "|")),
    **dict.fromkeys(("&", "&&", "and"), (_AND, "&")),
    **{sign: (_COMPARE, sign) for sign in COMPARISONS},
    "in": (_COMPARE, "%in%"),
    **{sign: (_SUM, sign) for sign in "+-"},
    **{sign: (_PRODUCT, name) for sign, name in {"*": "*", "/": "/", "%": "%%", "//": "%/%"}.items()},
    **{sign: (_SPECIAL, sign) for sign in ("%%", "%/%", "%in%")},
    ":": (_COLON, ":"),
    **dict.fromkeys(("^", "**"), (_POWER, "^")),
}
_PREFIX = {"!": (_NOT, "!"), "not": (_NOT, "!"), "~": (_SIGN, "!"), "-": (_SIGN, "neg"), "+": (_SIGN, "pos")}


@dataclass(frozen=True)
class Literal:
    value: Any
    text: str = ""


@dataclass(frozen=True)
class Name:
    name: str
    text: str = ""


@dataclass(frozen=True)
class Call:
    """A function or an operator. ".mean" is a method, "()" parentheses, "[]" a list and "[" an index.

    "column" is R's x[, k].
    """

    function: str
    arguments: tuple["Node", ...]
    options: dict[str, "Node"] = field(default_factory=dict)
    text: str = ""


Node = Literal | Name | Call


def children(node: Node) -> tuple[Node, ...]:
    return (*node.arguments, *node.options.values()) if isinstance(node, Call) else ()


def walk(node: Node) -> Iterator[Node]:
    pending = [node]
    while pending:
        yield (node := pending.pop())
        pending += reversed(children(node))


def unquote(name: str) -> str:
    """A column's name without backticks or Q('...')."""
    found = re.fullmatch(r"`([^`]*)`|Q\(\s*(?:'([^']*)'|\"([^\"]*)\")\s*\)", name)
    return name if found is None else found[found.lastindex or 0]


def quoted(name: str) -> str:
    """Give a column's name as a formula must have it. Anything that is already an expression stays as it
    is."""
    return name if re.fullmatch(rf"{NAME}|{NAME}\(.*\)", name) else f"`{name}`"


def unreadable(text: str) -> LongCARTError:
    return LongCARTError(
        f"Cannot read {text.strip()[:200]!r} in the formula. Join terms with +, : or *; put arithmetic in "
        "I(), as in I(time / 12); put names with spaces or signs in backticks; and write random effects as "
        "+ (time | id)."
    )


@lru_cache(maxsize=1024)
def parse(text: str) -> Node:
    parser = _Parser(text)
    tree = parser.expression(0)
    if parser.at < len(parser.tokens):
        raise unreadable(text)
    level, depth = [tree], 0
    while level:
        level, depth = [child for node in level for child in children(node)], depth + 1
    if depth > MAX_DEPTH:
        raise _too_deep()
    return tree


def _too_deep() -> LongCARTError:
    return LongCARTError(
        f"The formula joins or nests too many parts: the limit is about {MAX_DEPTH}. Use fewer terms, or add "
        "computed values to the data as columns."
    )


class _Parser:
    """Precedence climbing over the tokens."""

    def __init__(self, source: str) -> None:
        self.source, self.tokens, self.at, self.nesting = source, list(_TOKEN.finditer(source)), 0, 0

    def expression(self, floor: int, colon: bool = True) -> Node:
        """The longest expression whose operators all bind more tightly than `floor`."""
        self.nesting += 1
        if self.nesting > MAX_DEPTH // 3:
            raise _too_deep()
        start, left = self.at, self._operand()
        compared: Node | None = None
        while (sign := self._peek()) in _INFIX and _INFIX[sign][0] > floor and (colon or sign != ":"):
            strength, name = _INFIX[sign]
            self.at += 1
            right = self.expression(_COLON if name == "^" else strength)
            if compared is not None and strength == _COMPARE:  # 1 < t < 3, as in Python.
                left = Call("&", (left, Call(name, (compared, right))))
            else:
                left = Call(name, (left, right))
            left, compared = self._spanning(left, start), right if strength == _COMPARE else None
        self.nesting -= 1
        return left

    def _operand(self) -> Node:
        start, sign = self.at, self._peek()
        if sign in _PREFIX and (sign != "not" or re.match(r"[\w(`]", self._peek(1))):
            self.at += 1
            strength, name = _PREFIX[sign]
            return self._spanning(Call(name, (self.expression(strength),)), start)
        node = self._spanning(self._atom(), start)
        while True:
            if self._skip("["):
                node = Call("column" if self._skip(",") else "[", (node, self.expression(0)))
                self._expect("]")
            elif self._peek()[:1] == "." and self._peek(1) == "(":
                node = self._call(self._next()[0], node)
            else:
                return node
            node = self._spanning(node, start)

    def _atom(self) -> Node:
        token = self._next()
        if number := token["number"]:
            return Literal(int(number) if number.isdigit() and len(number) < 19 else float(number))
        if token["text"]:
            return Literal(_string(token["text"]))
        if name := token["word"] or unquote(token["name"] or ""):
            if self._peek() != "(":
                return Name(name)
            owner, _, last = name.rpartition(".")
            is_method = last in METHODS and owner not in ("", "np", "numpy", "contr") and token["word"]
            return self._call(f".{last}", Name(owner, owner)) if is_method else self._call(name)
        if token[0] == "{":
            return self._braces()
        if token[0] in "([":
            items, options = self._items(")" if token[0] == "(" else "]")
            alone = token[0] == "(" and len(items) == 1 and self.tokens[self.at - 2][0] != ","
            if not options:
                return Call("()" if alone else "[]", items)
        if token[0] == ".":
            raise LongCARTError("A formula cannot use '.' for all other columns. Name each term.")
        raise unreadable(self.source)

    def _braces(self) -> Node:
        """{t^2} is I(t^2), and {"a": [1, -1]} is a dict."""
        items = [self.expression(0, colon=False)]
        while self._skip(":"):
            items.append(self.expression(0))
            if self._skip(",") and self._peek() != "}":
                items.append(self.expression(0, colon=False))
        self._expect("}")
        return Call("()" if len(items) == 1 else "{}", tuple(items))

    def _call(self, function: str, *owner: Node) -> Node:
        self._expect("(")
        arguments, options = self._items(")")
        return Call(function, (*owner, *arguments), options)

    def _items(self, closing: str) -> tuple[tuple[Node, ...], dict[str, Node]]:
        arguments, options = [], {}
        while not self._skip(closing):
            if self._peek(1) == "=" and (key := self.tokens[self.at]["word"]):
                self.at += 2
                options[key.replace(".", "_")] = self.expression(0)
            else:
                arguments.append(self.expression(0))
            if self._peek() != closing:
                self._expect(",")
        return tuple(arguments), options

    def _spanning(self, node: Node, start: int) -> Node:
        return replace(node, text=self.source[self.tokens[start].start() : self.tokens[self.at - 1].end()])

    def _peek(self, ahead: int = 0) -> str:
        return self.tokens[self.at + ahead][0] if self.at + ahead < len(self.tokens) else ""

    def _next(self) -> re.Match[str]:
        if self.at >= len(self.tokens):
            raise unreadable(self.source)
        self.at += 1
        return self.tokens[self.at - 1]

    def _skip(self, sign: str) -> bool:
        found = self._peek() == sign
        self.at += found
        return found

    def _expect(self, sign: str) -> None:
        if not self._skip(sign):
            raise unreadable(self.source)


def _string(quoted: str) -> str:
    """Text between quotes, with escapes such as \\u00e9 read."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return str(ast.literal_eval(quoted))
    except (SyntaxError, ValueError):
        return quoted[1:-1]
