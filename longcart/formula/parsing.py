"""Text to a syntax tree, with R's precedence. The tree has three kinds of node and no other."""

import ast
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache

from longcart._common.errors import LongCARTError

NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))[\w.\u0300-\u036f]*"
QUOTED = r"`[^`]*`|\"[^\"]*\"|'[^']*'"
METHODS = "mean median std var min max sum quantile abs clip round isin between astype".split()
MAX_DEPTH = 250
_INTEGER_DIGITS = 18  # A longer number may not fit in 64 bits, and is read as a float.

_TOKEN = re.compile(
    rf"(?P<name>`[^`]*`|Q\(\s*(?:{QUOTED})\s*\))"
    rf"|(?P<text>{QUOTED})"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)L?"  # R writes integers as 3L.
    rf"|(?:\w+::)?(?P<word>{NAME})"  # The package in splines::ns is ignored.
    r"|(?P<sign>%in%|%/%|%%|&&|\|\||\*\*|//|[=!<>]=|\S)"
)
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# How tightly each operator binds, and its name in the tree. Python's own keep Python's places.
_OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SPECIAL, _COLON, _SIGN, _POWER = range(1, 11)
_INFIX = {
    "|": (_OR, "|"),
    "||": (_OR, "|"),
    "or": (_OR, "|"),
    "&": (_AND, "&"),
    "&&": (_AND, "&"),
    "and": (_AND, "&"),
    **{sign: (_COMPARE, sign) for sign in COMPARISONS},
    "in": (_COMPARE, "%in%"),
    "+": (_SUM, "+"),
    "-": (_SUM, "-"),
    "*": (_PRODUCT, "*"),
    "/": (_PRODUCT, "/"),
    "%": (_PRODUCT, "%%"),
    "//": (_PRODUCT, "%/%"),
    "%%": (_SPECIAL, "%%"),
    "%/%": (_SPECIAL, "%/%"),
    "%in%": (_SPECIAL, "%in%"),
    ":": (_COLON, ":"),
    "^": (_POWER, "^"),
    "**": (_POWER, "^"),
}
_PREFIX = {"!": (_NOT, "!"), "not": (_NOT, "!"), "~": (_SIGN, "!"), "-": (_SIGN, "neg"), "+": (_SIGN, "pos")}


@dataclass(frozen=True)
class Literal:
    """A number or a quoted text. In every kind of node, `text` is the node as it was typed."""

    value: int | float | str
    text: str = ""


@dataclass(frozen=True)
class Name:
    """A name, without its backticks: that of a column, a constant or a variable of the caller's."""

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
    """Yield a node and all below it, parents first and from left to right."""
    pending = [node]
    while pending:
        node = pending.pop()
        yield node
        pending += reversed(children(node))


def unquote(name: str) -> str:
    """A column's name without backticks or Q('...')."""
    found = re.fullmatch(r"`([^`]*)`|Q\(\s*(?:'([^']*)'|\"([^\"]*)\")\s*\)", name)
    return name if found is None else found[found.lastindex or 0]


def quoted(name: str) -> str:
    """Put a column's name in backticks if a formula needs them. A call, such as log(y), stays as it is."""
    return name if re.fullmatch(rf"{NAME}|{NAME}\(.*\)", name) else f"`{name}`"


def method_call(word: str) -> tuple[str, str] | None:
    """Split a called name such as x.mean into column and method. Give None for np.mean or is.na."""
    owner, _, method = word.rpartition(".")
    if method not in METHODS or owner in ("", "np", "numpy", "contr"):
        return None
    return owner, method


def unreadable(text: str) -> LongCARTError:
    return LongCARTError(
        f"Cannot read {text.strip()[:200]!r} in the formula. Join terms with +, : or *; put arithmetic in "
        "I(), as in I(time / 12); put names with spaces or signs in backticks; and write random effects as "
        "+ (time | id)."
    )


@lru_cache(maxsize=1024)
def parse(text: str) -> Node:
    """Read an expression, or one side of a formula, as a syntax tree."""
    parser = _Parser(text)
    tree = parser.expression(0)
    if parser.at < len(parser.tokens):
        raise unreadable(text)
    if _depth(tree) > MAX_DEPTH:
        raise _too_deep()
    return tree


def _depth(tree: Node) -> int:
    """Count a tree's levels. It uses no recursion, which a tree that is too deep would exhaust."""
    depth = 0
    level = [tree]
    while level:
        depth += 1
        level = [child for node in level for child in children(node)]
    return depth


def _too_deep() -> LongCARTError:
    return LongCARTError(
        f"The formula joins or nests too many parts: the limit is about {MAX_DEPTH}. Use fewer terms, or add "
        "computed values to the data as columns."
    )


class _Parser:
    """Precedence climbing over the tokens."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.tokens = list(_TOKEN.finditer(source))
        self.at = 0  # The place of the next token.
        self.nesting = 0

    def expression(self, floor: int, colon: bool = True) -> Node:
        """Read the longest expression whose operators all bind more tightly than `floor`.

        Without `colon`, a ":" ends it, as one ends the key of a dict.
        """
        self.nesting += 1
        if self.nesting > MAX_DEPTH // 3:  # Each level takes several of Python's frames.
            raise _too_deep()
        start = self.at
        left = self._operand()
        compared: Node | None = None  # The right side of a comparison that has just been read.
        while self._peek() in _INFIX:
            strength, name = _INFIX[self._peek()]
            if strength <= floor or (name == ":" and not colon):
                break
            self.at += 1
            # A lower floor lets a power group from the right: 2^3^2 is 2^(3^2).
            right = self.expression(_COLON if name == "^" else strength)
            if compared is not None and strength == _COMPARE:  # 1 < t < 3, as in Python.
                left = Call("&", (left, Call(name, (compared, right))))
            else:
                left = Call(name, (left, right))
            left = self._spanning(left, start)
            compared = right if strength == _COMPARE else None
        self.nesting -= 1
        return left

    def _operand(self) -> Node:
        """Read a prefix operator with its argument, or an atom with any indices and methods after it."""
        start = self.at
        if self._is_at_prefix():
            strength, name = _PREFIX[self._next()[0]]
            return self._spanning(Call(name, (self.expression(strength),)), start)
        node = self._spanning(self._atom(), start)
        while True:
            if self._skip("["):
                function = "column" if self._skip(",") else "["
                node = Call(function, (node, self.expression(0)))
                self._expect("]")
            elif self._peek().startswith(".") and self._peek(1) == "(":
                node = self._call(self._next()[0], node)
            else:
                return node
            node = self._spanning(node, start)

    def _is_at_prefix(self) -> bool:
        if self._peek() == "not":  # With no operand after it, it is a column's name.
            return bool(re.match(r"[\w(`]", self._peek(1)))
        return self._peek() in _PREFIX

    def _atom(self) -> Node:
        """Read a literal, a name, a call or something in brackets."""
        token = self._next()
        if token["number"]:
            return Literal(_number(token["number"]))
        if token["text"]:
            return Literal(_string(token["text"]))
        name = token["word"] or unquote(token["name"] or "")
        if name:
            return self._name_or_call(name, is_quoted=not token["word"])
        if token[0] == "{":
            return self._braces()
        if token[0] in ("(", "["):
            return self._brackets(token[0])
        if token[0] == ".":
            raise LongCARTError("A formula cannot use '.' for all other columns. Name each term.")
        raise unreadable(self.source)

    def _name_or_call(self, name: str, is_quoted: bool) -> Node:
        if self._peek() != "(":
            return Name(name)
        parts = None if is_quoted else method_call(name)
        if parts is None:
            return self._call(name)
        owner, method = parts
        return self._call(f".{method}", Name(owner, owner))

    def _brackets(self, opening: str) -> Node:
        """Read (t) as parentheses, and (1, 2), (1,) or [1, 2] as a list."""
        items, options = self._items(")" if opening == "(" else "]")
        if options:
            raise unreadable(self.source)
        ends_in_comma = self.tokens[self.at - 2][0] == ","
        if opening == "(" and len(items) == 1 and not ends_in_comma:
            return Call("()", items)
        return Call("[]", items)

    def _braces(self) -> Node:
        """Read {t^2} as I(t^2), and {"a": [1, -1]} as a dict, whose keys and values alternate."""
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
        """Read arguments, by place and by name, up to a closing bracket. R's na.rm becomes na_rm."""
        arguments = []
        options = {}
        while not self._skip(closing):
            if self._peek(1) == "=" and self.tokens[self.at]["word"]:
                key = self._next()["word"].replace(".", "_")
                self._expect("=")
                options[key] = self.expression(0)
            else:
                arguments.append(self.expression(0))
            if self._peek() != closing:
                self._expect(",")
        return tuple(arguments), options

    def _spanning(self, node: Node, start: int) -> Node:
        """Give a node its text, which runs from the token at `start` to the last one read."""
        first, last = self.tokens[start], self.tokens[self.at - 1]
        return replace(node, text=self.source[first.start() : last.end()])

    def _peek(self, ahead: int = 0) -> str:
        return self.tokens[self.at + ahead][0] if self.at + ahead < len(self.tokens) else ""

    def _next(self) -> re.Match[str]:
        if self.at >= len(self.tokens):
            raise unreadable(self.source)
        self.at += 1
        return self.tokens[self.at - 1]

    def _skip(self, sign: str) -> bool:
        """Pass over the next token if it is this sign, and tell whether it was."""
        if self._peek() != sign:
            return False
        self.at += 1
        return True

    def _expect(self, sign: str) -> None:
        if not self._skip(sign):
            raise unreadable(self.source)


def _number(typed: str) -> int | float:
    return int(typed) if typed.isdigit() and len(typed) <= _INTEGER_DIGITS else float(typed)


def _string(quoted: str) -> str:
    """Text between quotes, with escapes such as \\u00e9 read."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return str(ast.literal_eval(quoted))
    except (SyntaxError, ValueError):
        return quoted[1:-1]
