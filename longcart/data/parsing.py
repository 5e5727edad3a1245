"""One factor of a formula as a syntax tree, with R's operators and names made Python's."""

import ast
import re
from dataclasses import dataclass
from functools import cached_property, lru_cache

from longcart._errors import LongCARTError
from longcart.data import functions
from longcart.data.syntax import NAME, QUOTED, unquote

_TOKEN = re.compile(
    rf"(?P<name>`[^`]*`|Q\(\s*(?:{QUOTED})\s*\))|(?P<text>{QUOTED})"
    r"|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?"
    rf"|(?:\w+::)?(?P<word>{NAME})|(?P<sign>%in%|%/%|%%|&&|\|\||\*\*|//|[=!<>]=|\S)"
)
_SIGNS = {"^": "**", "%in%": "in", "%%": "%", "%/%": "//", "&": "and", "&&": "and", "|": "or", "||": "or"}
_SIGNS |= {"!": "not", "~": "not"}


@dataclass(frozen=True)
class Parsed:
    """An expression's syntax tree, in which every name is a placeholder for an entry of `names`."""

    tree: ast.expr
    names: dict[str, str]

    @cached_property
    def parts(self) -> list[ast.expr]:
        """Every sub-expression, level by level. Saved trees refer to them by their places here."""
        return [node for node in ast.walk(self.tree) if isinstance(node, ast.expr)]

    def variables(self) -> list[tuple[str, bool]]:
        """Each name used as a value or before a method, and whether it is used as labels."""
        called, labels = set(), set()
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
                called.add(node.func)
                if self.names[node.func.id] in (*functions.CATEGORICAL, "as.numeric"):
                    labels.update(node.args[:1])
            elif isinstance(node, ast.Compare) and any(map(_is_text, ast.walk(node))):
                labels.update([node.left, *node.comparators])
        uses = (node for node in ast.walk(self.tree) if isinstance(node, ast.Name) and node not in called)
        return [(self.names[node.id], node in labels) for node in uses]


def _is_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


@lru_cache(maxsize=1024)
def parse(text: str) -> Parsed:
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
                owner
                and last in functions.METHODS
                and rest.startswith("(")
                and word not in functions.FUNCTIONS
            )
            piece = f"{placeholder(owner)}.{last}" if is_method else placeholder(word)
        after_value = piece not in ("and", "or", "in", "not") and (not token["sign"] or piece in ")]}")
        pieces.append(piece)
    try:
        return Parsed(ast.parse(" ".join(pieces), mode="eval").body, names)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise LongCARTError(
            f"Cannot read {text!r} in the formula. Check its commas and operators, and put names with "
            "spaces or signs in backticks."
        ) from None
