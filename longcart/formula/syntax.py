"""The parts of a formula: its response, fixed terms, offsets, random effects and grouping."""

import re
from dataclasses import dataclass, replace

from longcart._common.errors import LongCARTError
from longcart.formula.parsing import NAME, QUOTED, unquote
from longcart.formula.terms import Term, expand

MAX_LENGTH = 20_000
_SCAN = re.compile(rf"{QUOTED}|.", re.DOTALL)
_CLOSES = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Grouping:
    """The columns that say whose rows are whose."""

    subject: str
    within: str | None = None  # Ids are unique only within this column, as in (1 | site:id).
    site: str | None = None  # Each value of this column has a random intercept.
    undecided: bool = False  # In (1 | a) + (1 | b), only the data can tell which is the subject.

    def swapped(self) -> "Grouping":
        return Grouping(subject=str(self.site), site=self.subject)

    @property
    def label(self) -> str:
        """The subjects as a formula names them after the bar."""
        return f"{self.within}:{self.subject}" if self.within else self.subject


@dataclass(frozen=True)
class Syntax:
    """A formula's parts. Each entry of `random` is a group of correlated random effects."""

    formula: str
    response: str
    fixed: tuple[Term, ...]
    offsets: tuple[str, ...]
    random: tuple[tuple[Term, ...], ...]
    grouping: Grouping
    shared: tuple[Term, ...] = ()

    @property
    def predictors(self) -> list[str]:
        terms = (*self.fixed, *(term for group in self.random for term in group), self.offsets, *self.shared)
        return list(dict.fromkeys(factor for term in terms for factor in term))

    def sharing(self, text: str) -> "Syntax":
        """With these terms common to the whole tree."""
        terms = tuple(term for term in expand(text.strip().removeprefix("~")) if term)
        if not terms or any(_is_offset(factor) for term in terms for factor in term):
            raise LongCARTError(f"shared must name some terms, as in shared='age + sex', not {text!r}.")
        own = {term_key(term) for term in self.fixed}
        if twice := [":".join(term) for term in terms if term_key(term) in own]:
            raise LongCARTError(
                f"The term {twice[0]!r} is both in the formula and shared. Keep it in the formula for one "
                "coefficient in each subgroup, or in shared for one in the whole tree."
            )
        return replace(self, shared=terms)


def term_key(term: Term) -> frozenset[str]:
    """What two spellings of one term have in common."""
    return frozenset(re.sub(r"\s|`", "", unquote(factor)).replace("'", '"') for factor in term)


def parse(formula: object, group: str | None) -> Syntax:
    if not isinstance(formula, str):
        raise LongCARTError(f"formula must be a string such as 'y ~ time', not {type(formula).__name__}.")
    response, right = _sides(formula)
    fixed, bars = _separate_bars(right)
    grouping, random = _grouping(bars, group)
    terms = expand("+".join(fixed) if fixed else "1")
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
    return Syntax(
        formula=formula, response=response, fixed=terms, offsets=offsets, random=random, grouping=grouping
    )


def _sides(formula: str) -> tuple[str, str]:
    if len(formula) > MAX_LENGTH:
        raise LongCARTError(f"The formula is over the limit of {MAX_LENGTH:,} characters. Use fewer terms.")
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
            f"A formula takes one response, not {response!r}. For their sum, write I({response}). For one "
            "tree of several responses, give longcart() a list of formulas."
        )
    if len(split(right, "|")) > 1:
        raise LongCARTError(
            f"The formula {formula!r} has a | outside parentheses. Write random effects as (time | id), "
            "and give partitioning variables in patvars=."
        )
    return response, right


Bars = dict[tuple[str, ...], list[tuple[Term, ...]]]  # Groups of random effects, by grouping columns.


def _separate_bars(right: str) -> tuple[list[str], Bars]:
    """The pieces of the fixed part, and the random effects."""
    fixed: list[str] = []
    bars: Bars = {}
    for piece in _pieces(right):
        head, *removed = split(piece, "-")
        head, inner = head.strip(), head.strip()[1:-1]
        if not _is_bar(head):
            fixed.append(piece)
            continue
        bar = split(inner, "|")
        if not (terms := expand(bar[0])):
            raise LongCARTError(
                f"({inner}) has no random effects. For a random intercept, write (1 |{bar[-1]})."
            )
        independent = len(bar) == 3 and not bar[1]
        for columns in _grouping_columns(bar[-1] if len(bar) == 2 or independent else inner):
            bars.setdefault(columns, []).extend([(term,) for term in terms] if independent else [terms])
        fixed += [f"-{part}" for part in removed]
    return fixed, bars


def _pieces(text: str, depth: int = 0) -> list[str]:
    """The parts of a sum, with any parentheses opened that merely gather random effects."""
    pieces = []
    for piece in split(text, "+"):
        bare = piece.strip()
        inner = bare[1:-1] if bare.startswith("(") and _closing(bare, 0) == len(bare) else ""
        gathers = "|" in inner and len(split(inner, "|")) == 1 and depth < 5
        parts = _pieces(inner, depth + 1) if gathers else []
        pieces += parts if any(map(_is_bar, parts)) else [piece]
    return pieces


def _is_bar(piece: str) -> bool:
    bare = piece.strip()
    return bare.startswith("(") and _closing(bare, 0) == len(bare) and len(split(bare[1:-1], "|")) > 1


def _grouping_columns(text: str) -> list[tuple[str, ...]]:
    """id is one factor, site:id is one of two columns, and site/id is both site and site:id."""
    nested = split(text, "/")
    names = [name.strip() for name in (nested if len(nested) > 1 else split(text, ":"))]
    if len(names) > 2 or not all(re.fullmatch(rf"`[^`]*`|{NAME}|Q\(.*\)", name) for name in names):
        raise LongCARTError(
            f"The random effects are grouped by {text.strip()!r}, but longcart takes a column of "
            "subject ids, within at most one column of sites, as in (1 | id) or (1 | site/id)."
        )
    columns = tuple(map(unquote, names))
    return [columns[:1], columns] if len(nested) > 1 else [columns]


def _grouping(bars: Bars, group: str | None) -> tuple[Grouping, tuple[tuple[Term, ...], ...]]:
    """Tell the subject from the site, and give the subject's random effects."""
    intercept: list[tuple[Term, ...]] = [((),)]
    if not bars and group is None:
        raise LongCARTError(
            "Name the column of subject ids: pass group='id', or add (1 | id) to the formula."
        )
    bars = _with_one_name(bars) or {(str(group),): intercept}
    *outer, inner = sorted(bars, key=lambda key: (len(key), key == (group,), bars[key] != intercept))
    site = outer[0][0] if outer else None
    crossed = len(outer) > 1 or (
        bool(outer) and (len(outer[0]) > 1 or (len(inner) > 1 and site not in inner))
    )
    if crossed:
        raise LongCARTError(
            f"The formula has random effects for {', '.join(repr(':'.join(key)) for key in bars)}, but "
            "longcart takes only subjects within sites, with no crossed effects. Give the others as fixed "
            "terms or in patvars."
        )
    if outer and len(inner) == 2 and site == inner[1] and bars[outer[0]] != intercept:
        raise LongCARTError(
            f"The formula has random effects for both {site!r} and {':'.join(inner)!r}. If {site!r} is the "
            f"subject's id, write {':'.join(inner)} in every term. If it holds sites, write "
            f"{site}:{inner[0]}."
        )
    if outer and bars[outer[0]] != intercept:
        raise LongCARTError(
            f"The formula gives {site!r} more than a random intercept, which is all that a site can have. "
            f"Write (1 | {site}) + (time | {':'.join(inner)})."
        )
    subject, *within = sorted(inner, key=lambda name: (name == site, name != group, name != inner[-1]))
    if group is not None and subject != group:
        raise LongCARTError(
            f"The random effects are grouped by {subject!r} but group={group!r}. Both must name the "
            f"subject's id. If that is {subject!r}, leave out group. If {subject!r} holds sites, with the "
            f"subjects {group!r} within them, write (1 | {subject}/{group})."
        )
    undecided = bool(outer) and len(inner) == 1 and group is None and bars[inner] == intercept
    return Grouping(subject, within[0] if within else None, site, undecided), tuple(bars[inner])


def _with_one_name(bars: Bars) -> Bars:
    """In (1 | site/id) + (0 + t | id), id and site:id must be the same subjects, so both become id."""
    merged: Bars = {}
    for columns, groups in bars.items():
        is_twin = len(columns) == 2 and columns[:1] in bars and columns[1:] in bars
        merged.setdefault(columns[1:] if is_twin else columns, []).extend(groups)
    return merged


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
