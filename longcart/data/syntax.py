"""Reading a formula: R's notation is translated here, and formulaic does the algebra of terms."""

import ast
import re
from dataclasses import dataclass

from formulaic import Formula
from formulaic.errors import FormulaicError

from longcart._errors import LongCARTError
from longcart.data import limits

NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))[\w.\u0300-\u036f]*"
QUOTED = r"`[^`]*`|\"[^\"]*\"|'[^']*'"
_ATOM = re.compile(rf"`[^`]*`|(?:\w+::)?{NAME}")
_CALL = re.compile(rf"\s*\(|\[|\.{NAME}")
_OTHER = re.compile(r"%in%|\d[\w.]*|.", re.DOTALL)
_SCAN = re.compile(rf"{QUOTED}|.", re.DOTALL)
_CLOSES = {"(": ")", "[": "]", "{": "}"}

Term = tuple[str, ...]  # The factors of an interaction, as typed. The intercept has none.


@dataclass(frozen=True)
class Syntax:
    """A formula's parts. Each entry of `random` is a group of correlated random effects."""

    response: str
    fixed: tuple[Term, ...]
    offsets: tuple[str, ...]
    random: tuple[tuple[Term, ...], ...]
    group: str

    @property
    def predictors(self) -> list[str]:
        terms = (*self.fixed, *(term for group in self.random for term in group), self.offsets)
        return list(dict.fromkeys(factor for term in terms for factor in term))


def parse(formula: object, group: str | None) -> Syntax:
    if not isinstance(formula, str):
        raise LongCARTError(f"formula must be a string such as 'y ~ time', not {type(formula).__name__}.")
    sides = split(formula, "~")
    if len(sides) != 2 or not sides[0].strip() or not sides[1].strip():
        problem = (
            "has no response" if len(sides) == 1 or not sides[0].strip() else "needs terms after a single ~"
        )
        raise LongCARTError(
            f"The formula {formula!r} {problem}. Write it as 'y ~ time', with the outcome on the left."
        )
    response, right = sides[0].strip(), sides[1]
    if len(split(response, "+")) > 1:
        raise LongCARTError(
            f"The model takes one response, not {response!r}. For their sum, write I({response})."
        )
    if len(split(right, "|")) > 1:
        raise LongCARTError(
            f"The formula {formula!r} has a | outside parentheses. Write random effects as (time | id), "
            "and give partitioning variables in patvars=."
        )

    fixed: list[str] = []
    random: list[tuple[Term, ...]] = []
    factors: list[str] = []
    for piece in split(right, "+"):
        head, *removed = split(piece, "-")
        inner = head.strip()[1:-1]
        whole = head.strip().startswith("(") and _closing(head.strip(), 0) == len(head.strip())
        if whole and len(bar := split(inner, "|")) > 1:
            terms = _terms(bar[0])
            if not terms:
                raise LongCARTError(
                    f"({inner}) has no random effects. For a random intercept, write (1 |{bar[-1]})."
                )
            random += [(term,) for term in terms] if len(bar) == 3 and not bar[1] else [terms]
            factors.append(bar[-1].strip() if len(bar) == 2 or not "".join(bar[1:-1]) else inner)
            fixed += [f"-{part}" for part in removed]
        else:
            fixed.append(piece)
    terms = _terms("+".join(fixed) if fixed else "1")
    offsets = tuple(term[0] for term in terms if len(term) == 1 and _is_offset(term[0]))
    terms = tuple(term for term in terms if not (len(term) == 1 and term[0] in offsets))
    if any(_is_offset(factor) for term in (*terms, *(t for g in random for t in g)) for factor in term):
        raise LongCARTError(
            "offset() must be a term of its own in the fixed part, as in 'y ~ time + offset(x)'."
        )
    if not terms:
        raise LongCARTError(
            f"The formula {formula!r} has no coefficients. For a mean alone, write '{response} ~ 1'."
        )
    return Syntax(response, terms, offsets, tuple(random) or (((),),), _grouping(factors, group))


def split(text: str, separator: str) -> list[str]:
    """Split at a character, but not inside brackets or quotes."""
    parts, start, at = [], 0, 0
    while at < len(text):
        end = _closing(text, at) if text[at] in _CLOSES else at + len(_match(_SCAN, text, at))
        if text[at:end] == separator:
            parts.append(text[start:at])
            start = end
        at = end
    return [*parts, text[start:]]


def unquote(name: str) -> str:
    """A column's name without backticks or Q('...')."""
    quoted = re.fullmatch(r"`([^`]*)`|Q\(\s*(?:'([^']*)'|\"([^\"]*)\")\s*\)", name)
    return name if quoted is None else quoted[quoted.lastindex or 0]


def _match(pattern: re.Pattern[str], text: str, at: int) -> str:
    found = pattern.match(text, at)
    return found[0] if found else ""


def _closing(text: str, start: int) -> int:
    """The position just after the bracket that closes the one at `start`."""
    expected = []
    for token in _SCAN.finditer(text, start):
        if token[0] in _CLOSES:
            expected.append(_CLOSES[token[0]])
        elif token[0] in _CLOSES.values():
            if expected.pop() != token[0]:
                break
            if not expected:
                return token.end()
    raise LongCARTError(f"A bracket is not closed in {text.strip()!r}.")


def _is_offset(factor: str) -> bool:
    return bool(re.match(r"offset\s*\(", factor))


def _grouping(factors: list[str], group: str | None) -> str:
    for factor in factors:
        if not re.fullmatch(rf"`[^`]*`|{NAME}|Q\(.*\)", factor):
            raise LongCARTError(
                f"The random effects are grouped by {factor!r}, but longcart takes one plain column as its "
                "grouping factor, with no nesting. Group by a column that identifies each subject, and "
                "give the site as a fixed term or in patvars."
            )
    names = list(dict.fromkeys(unquote(factor) for factor in factors))
    if len(names) > 1:
        raise LongCARTError(
            f"The formula has random effects for both {names[0]!r} and {names[1]!r}, but longcart takes one "
            "grouping factor, with no crossed or nested effects. Keep the subject, and give the other as a "
            "fixed term or in patvars."
        )
    if names and group is not None and names[0] != group:
        raise LongCARTError(
            f"The random effects are grouped by {names[0]!r} but group={group!r}. Both must name the "
            "subject's id."
        )
    if not names and group is None:
        raise LongCARTError(
            "Name the column of subject ids: pass group='id', or add (1 | id) to the formula."
        )
    return names[0] if names else str(group)


def _terms(text: str) -> tuple[Term, ...]:
    """Expand one side of a formula. formulaic sees each variable or call as a plain name."""
    atoms: dict[str, tuple[str, str]] = {}
    pieces, at = [], 0
    while at < len(text):
        end = _closing(text, at) if text[at] == "{" else at + len(_match(_ATOM, text, at))
        if end == at:
            pieces.append(_match(_OTHER, text, at))
            at += len(pieces[-1])
            continue
        while tail := _match(_CALL, text, end):
            end = end + len(tail) if tail[0] == "." else _closing(text, end + len(tail) - 1)
        atom = text[at:end]
        key = unquote(atom) if "(" not in atom or atom[0] == "`" else re.sub(rf"({QUOTED})|\s", r"\1", atom)
        pieces.append(atoms.setdefault(key, (f" v{len(atoms)} ", atom))[0])
        at = end
    typed = {placeholder.strip(): atom for placeholder, atom in atoms.values()}
    plain = " ".join("".join(pieces).split())
    _check(text.strip(), plain, typed)
    try:
        expanded = Formula(plain.replace("^", "**"))
        return tuple(tuple(typed[f.expr] for f in term.factors if f.expr != "1") for term in expanded)
    except (FormulaicError, KeyError, ValueError, TypeError, IndexError):
        raise _unreadable(text) from None


def _unreadable(text: str) -> LongCARTError:
    return LongCARTError(
        f"Cannot read {text.strip()!r} in the formula. Join terms with +, : or *; put arithmetic in I(), as "
        "in I(time / 12); put names with spaces or signs in backticks; and write random effects as + (time "
        "| id)."
    )


def _lost_power(atom: str, power: str) -> LongCARTError:
    return LongCARTError(
        f"The formula has an interaction of {atom} with itself, which is just {atom}: the power would be "
        f"lost. Write I({atom}^{power})."
    )


def _check(text: str, plain: str, typed: dict[str, str]) -> None:
    """Refuse what formula algebra would silently misread, or take too long to expand."""
    if re.search(r"(?<![\w.])\.(?![\w.])", plain):
        raise LongCARTError("A formula cannot use '.' for all other columns. Name each term.")
    try:
        tree = ast.parse(plain.replace("^", "**").replace("%in%", "@").replace(":", "@"), mode="eval").body
    except (SyntaxError, RecursionError, ValueError):
        raise _unreadable(text) from None

    def size(node: ast.expr) -> float:
        if isinstance(node, ast.UnaryOp):
            return size(node.operand)
        if isinstance(node, ast.Name) or (isinstance(node, ast.Constant) and node.value in (0, 1)):
            return 1.0
        if not isinstance(node, ast.BinOp):
            raise _unreadable(text)
        if isinstance(node.op, ast.Pow):
            names = {part.id for part in ast.walk(node.left) if isinstance(part, ast.Name)}
            if len(names) == 1:
                raise _lost_power(
                    typed[names.pop()], re.sub(r"v\d+", lambda m: typed[m[0]], ast.unparse(node.right))
                )
            if not (isinstance(node.right, ast.Constant) and isinstance(node.right.value, int)):
                raise _unreadable(text)
            return min(size(node.left), 1e6) ** min(node.right.value, 40)
        left, right = size(node.left), size(node.right)
        if isinstance(node.op, ast.Add | ast.Sub):
            return left + right
        if isinstance(node.left, ast.Name) and ast.dump(node.left) == ast.dump(node.right):
            raise _lost_power(typed[node.left.id], "2")
        if isinstance(node.left, ast.Constant) or isinstance(node.right, ast.Constant):
            raise _unreadable(text)
        return left * right + (0.0 if isinstance(node.op, ast.MatMult) else left + right)

    if (terms := size(tree)) > 100 * limits.MAX_COLUMNS:
        limits.check_columns(terms, f"Expanding {text!r}")
