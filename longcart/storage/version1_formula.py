"""A factor of a version 1 file as steps, read as release 0.1 read it.

That release rewrote R into Python and so took Python's precedence: 2 * t %% 7 was (2 * t) %% 7. The
file's coefficients belong to that reading. Python's parser is used only to find the parts; they
are turned into steps, which are then checked as those of any other file are.
"""

import ast
import re
import warnings
from functools import reduce
from typing import Any

from longcart.formula import transforms
from longcart.formula.constants import plain
from longcart.formula.expression import Apply, Earlier, Read, Step, finished
from longcart.formula.functions import ACROSS
from longcart.formula.parsing import METHODS, NAME, QUOTED, unquote
from longcart.formula.syntax import MAX_LENGTH

_TOKEN = re.compile(
    rf"(?P<name>`[^`]*`|Q\(\s*(?:{QUOTED})\s*\))|(?P<text>{QUOTED})"
    r"|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?"
    rf"|(?:\w+::)?(?P<word>{NAME})|(?P<sign>%in%|%/%|%%|&&|\|\||\*\*|//|[=!<>]=|\S)"
)
_SIGNS = {"^": "**", "%in%": "in", "%%": "%", "%/%": "//", "&": "and", "&&": "and", "|": "or", "||": "or"}
_SIGNS |= {"!": "not", "~": "not"}
_OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "%/%",
    ast.Mod: "%%",
}
_OPERATORS |= {ast.Pow: "^", ast.USub: "neg", ast.UAdd: "pos", ast.Not: "!", ast.And: "&", ast.Or: "|"}
_OPERATORS |= {
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "strict ==",
    ast.In: "strict %in%",
}
_SAME = {".isin": "strict %in%", "np.isin": "strict %in%", "c": "[]", "round": "np.round"}


def steps_of(entry: dict[str, Any], orders: dict[str, Any]) -> tuple[Step, ...]:
    """`orders` holds what the file knows of the order of each categorical column's levels."""
    converter = _Converter(entry, orders)
    last = converter.convert(converter.tree)
    if not isinstance(last, Earlier):
        raise ValueError("a factor of its formula reads no column")
    return finished(converter.steps, last)


def _parse(text: str) -> tuple[ast.expr, dict[str, str]]:
    """The syntax tree, in which every name is a placeholder for an entry of the dict."""
    if len(text) > MAX_LENGTH:
        raise ValueError("a factor of its formula is too long")
    source = f"I({text[1:-1]})" if text.startswith("{") else text
    names: dict[str, str] = {}
    pieces, after_value = [], False

    def placeholder(name: str) -> str:
        names[f"_{len(names)}"] = name
        return f"_{len(names) - 1}"

    for token in _TOKEN.finditer(source):
        word, rest = token["word"], source[token.end() :].lstrip()
        if token["name"]:
            piece = placeholder(unquote(token["name"]))
        elif word is None:
            piece = token["text"] or token["number"] or _SIGNS.get(token["sign"], token["sign"])
        elif (after_value and (word[0] == "." or word in ("and", "or", "in"))) or (
            word == "not" and re.match(r"[\w(`]", rest)
        ):
            piece = word  # A method or an operator. Anywhere else, even a keyword names a column.
        else:
            owner, _, last = word.rpartition(".")
            is_method = (
                owner and last in METHODS and rest.startswith("(") and owner not in ("np", "numpy", "contr")
            )
            piece = f"{placeholder(owner)}.{last}" if is_method else placeholder(word)
        after_value = piece not in ("and", "or", "in", "not") and (not token["sign"] or piece in ")]}")
        pieces.append(piece)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(" ".join(pieces), mode="eval").body, names
    except (SyntaxError, MemoryError):
        raise ValueError("a factor of its formula cannot be read") from None


class _Converter:
    def __init__(self, entry: dict[str, Any], orders: dict[str, Any]) -> None:
        self.tree, self.names = _parse(entry["text"])
        # The file keys what was learnt by the places of the parts, counted level by level.
        parts = dict(enumerate(node for node in ast.walk(self.tree) if isinstance(node, ast.expr)))
        self.constants = {parts[place]: value for place, value in entry["constants"].items()}
        self.states = {parts[place]: state for place, state in entry["states"].items()}
        self.own, self.orders = entry["functions"], orders
        self.steps: list[Step] = []

    def convert(self, node: ast.expr) -> Any:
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
            return self._join("&", [self._compare(op, *sides[k : k + 2]) for k, op in enumerate(node.ops)])
        raise ValueError("its formula holds something other than arithmetic, comparisons and calls")

    def _add(self, step: Step) -> Earlier:
        self.steps.append(step)
        return Earlier(len(self.steps) - 1)

    def _apply(self, name: str, *arguments: Any, **options: Any) -> Earlier:
        return self._add(Apply(name, tuple(map(plain, arguments)), {k: plain(v) for k, v in options.items()}))

    def _join(self, name: str, items: list[Any]) -> Any:
        return reduce(lambda a, b: self._apply(name, a, b), items)

    def _compare(self, op: ast.cmpop, left: Any, right: Any) -> Earlier:
        if isinstance(op, ast.NotEq):
            return self._apply("!", self._apply("strict ==", left, right))
        name = _OPERATORS[type(op)]
        reads = [self.steps[side.step] for side in (left, right) if isinstance(side, Earlier)]
        if name[0] in "<>" and isinstance(reads[0], Read) and reads[0].column in self.orders:
            return self._apply("strict order", left, right, sign=name, levels=self.orders[reads[0].column])
        return self._apply(name, left, right)

    def _call(self, node: ast.Call) -> Any:
        arguments = list(map(self.convert, node.args))
        options = {self.names[str(k.arg)].replace(".", "_"): self.convert(k.value) for k in node.keywords}
        if isinstance(node.func, ast.Attribute):
            name, arguments = f".{node.func.attr}", [self.convert(node.func.value), *arguments]
        else:
            name = self.names[getattr(node.func, "id", "")]
        if name in self.own:
            return self._add(Apply(name, tuple(arguments), options, own=True))
        name = name.replace("numpy.", "np.")
        x = arguments[0] if arguments else options.pop("x")
        if name in ("I", "offset"):
            return x
        if name in ("C", "factor", "as.factor", "relevel"):  # The file holds the levels and their coding.
            return self._apply("factor", x)
        if name in transforms.LEARNING:
            if not self.states[node] and name != "poly":
                raise ValueError(f"it lacks what {name}() learnt")
            name, options = transforms.LEARNING[name](
                None, *arguments[1:], state=self.states[node], **options
            )
            return self._apply(name, x, **options)
        if name.startswith("np.") and name[3:] in ACROSS:
            name = f"across.{name[3:]}"
        return self._apply(_SAME.get(name, name), *(arguments or [x]), **options)
