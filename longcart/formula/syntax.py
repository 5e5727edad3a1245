"""The parts of a formula: its response, fixed terms, offsets, random effects, covariance and grouping."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain

from longcart._common.errors import LongCARTError, warn
from longcart.formula.covariance import FORMS, CovarianceTerm, is_covariance, read_term
from longcart.formula.parsing import NAME, QUOTED, unquote
from longcart.formula.terms import Term, expand

MAX_LENGTH = 20_000
_SCAN = re.compile(rf"{QUOTED}|.", re.DOTALL)
_CLOSES = {"(": ")", "[": "]", "{": "}"}
_MOST_GATHERING = 5  # How many pairs of parentheses around a sum of random effects are opened.

Correlated = tuple[Term, ...]  # A group of correlated random effects.
Bars = dict[tuple[str, ...], list[Correlated]]  # The random effects, by the columns after their bar.
_INTERCEPT_ALONE: list[Correlated] = [((),)]


@dataclass(frozen=True)
class Grouping:
    """The columns that say whose rows are whose."""

    subject: str
    within: str | None = None  # Ids are unique only within this column, as in (1 | site:id).
    site: str | None = None  # Each value of this column has a random intercept.
    undecided: bool = False  # In (1 | a) + (1 | b), only the data can tell which is the subject.

    def swapped(self) -> "Grouping":
        """Give the grouping in which the subject and the site have changed places."""
        return Grouping(subject=str(self.site), site=self.subject)

    @property
    def id_columns(self) -> tuple[str, ...]:
        """The columns that together tell the subjects apart."""
        return (self.within, self.subject) if self.within else (self.subject,)

    @property
    def label(self) -> str:
        """The subjects as a formula names them after the bar."""
        return ":".join(self.id_columns)


@dataclass(frozen=True)
class Syntax:
    """A formula's parts. Each entry of `random` is a group of correlated random effects."""

    formula: str
    response: str
    fixed: tuple[Term, ...]
    offsets: tuple[str, ...]
    random: tuple[Correlated, ...]
    grouping: Grouping
    shared: tuple[Term, ...] = ()
    covariance: CovarianceTerm | None = None

    @property
    def in_terms(self) -> list[str]:
        """The distinct factors of the fixed, random and shared terms, with the offsets."""
        fixed = _factors_of(self.fixed)
        random = _factors_of(chain.from_iterable(self.random))
        return list(dict.fromkeys([*fixed, *random, *self.offsets, *_factors_of(self.shared)]))

    @property
    def predictors(self) -> list[str]:
        """All the factors of the right-hand side: those, and the one that a covariance term reads."""
        visit = [self.covariance.factor] if self.covariance else []
        return list(dict.fromkeys([*self.in_terms, *visit]))

    def sharing(self, text: str) -> "Syntax":
        """Add the terms of `text`, such as "age + sex", as ones that are common to the whole tree."""
        terms = tuple(term for term in expand(text.strip().removeprefix("~")) if term)
        if _has_offset(terms):
            raise LongCARTError(
                "An offset is the same in every subgroup. Move it from shared to the formula."
            )
        if not terms:
            raise LongCARTError(f"shared must name some terms, as in shared='age + sex', not {text!r}.")
        own = {term_key(term) for term in self.fixed}
        twice = [":".join(term) for term in terms if term_key(term) in own]
        if twice:
            raise LongCARTError(
                f"The term {twice[0]!r} is both in the formula and shared. Keep it in the formula for one "
                "coefficient in each subgroup, or in shared for one in the whole tree."
            )
        return replace(self, shared=terms)


def term_key(term: Term) -> frozenset[str]:
    """Give a key that is equal for all spellings of a term, whatever their order, spaces and quotes."""
    return frozenset(re.sub(r"\s|`", "", unquote(factor)).replace("'", '"') for factor in term)


def parse(formula: object, group: str | None) -> Syntax:
    """Take a formula apart. `group` names the subjects' column, if the call has given one."""
    if not isinstance(formula, str):
        raise LongCARTError(f"formula must be a string such as 'y ~ time', not {type(formula).__name__}.")
    response, right = _sides(formula)
    fixed, bars = _separate_bars(right)
    fixed, covariance, subjects = _separate_covariance(fixed)
    if covariance is None:
        grouping, random = _grouping(bars, group)
    else:
        grouping, random = _beside_covariance(covariance, subjects, bars, group)
    terms = expand("+".join(fixed) if fixed else "1")
    if any(re.search(r"-\s*offset\(", text) for text in fixed):
        warn("The formula takes away an offset(), so it has none. To subtract x, write + offset(-x).")
    offsets = tuple(term[0] for term in terms if len(term) == 1 and _is_offset(term[0]))
    terms = tuple(term for term in terms if not (len(term) == 1 and term[0] in offsets))
    if _has_offset(chain(terms, *random)):
        raise LongCARTError(
            "offset() must be a term of its own in the fixed part, as in 'y ~ time + offset(x)'."
        )
    if not terms:
        raise LongCARTError(
            f"The formula {formula!r} has no coefficients. For a mean alone, write '{response} ~ 1'."
        )
    return Syntax(
        formula=formula,
        response=response,
        fixed=terms,
        offsets=offsets,
        random=random,
        grouping=grouping,
        covariance=covariance,
    )


def _sides(formula: str) -> tuple[str, str]:
    """Split a formula at its ~, into the response and the right-hand side."""
    if len(formula) > MAX_LENGTH:
        raise LongCARTError(f"The formula is over the limit of {MAX_LENGTH:,} characters. Use fewer terms.")
    sides = split(formula, "~")
    has_response = len(sides) > 1 and sides[0].strip()
    if not has_response or len(sides) > 2 or not sides[1].strip():
        problem = "needs terms after a single ~" if has_response else "has no response"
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


def _separate_bars(right: str) -> tuple[list[str], Bars]:
    """Split the right-hand side into the pieces of its fixed part, and its random effects."""
    fixed: list[str] = []
    bars: Bars = {}
    for piece in _pieces(right):
        head, *removed = split(piece, "-")  # In (1 | id) - 1, the "- 1" belongs to the fixed part.
        if not _is_bar(head):
            fixed.append(piece)
            continue
        groups, grouped_by = _read_bar(_inside_parentheses(head))
        for columns in _grouping_columns(grouped_by):
            bars.setdefault(columns, []).extend(groups)
        fixed += [f"-{part}" for part in removed]
    return fixed, bars


def _separate_covariance(pieces: list[str]) -> tuple[list[str], CovarianceTerm | None, tuple[str, ...]]:
    """Take a term such as us(visit | id) out of the fixed part. Also gives the columns after its bar."""
    fixed: list[str] = []
    term: CovarianceTerm | None = None
    subjects: tuple[str, ...] = ()
    for piece in pieces:
        head, *removed = split(piece, "-")
        name, parenthesis, rest = head.strip().partition("(")
        sides = split(_inside_parentheses(parenthesis + rest), "|")
        if len(sides) == 1 or not is_covariance(name.strip()):
            _refuse_inner_covariance(piece)
            fixed.append(piece)
            continue
        if term is not None:
            raise LongCARTError(
                f"The formula has two covariance terms, {term.structure}() and {name.strip()}(). A subject's "
                "errors have one covariance: keep one of them."
            )
        term = read_term(name.strip(), sides)
        (subjects,) = _grouping_columns(sides[1])
        fixed += [f"-{part}" for part in removed]
    return fixed, term, subjects


def _refuse_inner_covariance(piece: str) -> None:
    found = re.search(rf"(?<![\w.])({'|'.join(FORMS)})\s*\([^()]*\|", re.sub(QUOTED, "", piece))
    if found:
        raise LongCARTError(
            f"{found[1]}() must be a term of its own, as in 'y ~ visit * arm + {found[1]}(visit | id)'."
        )


def _beside_covariance(
    term: CovarianceTerm, subjects: tuple[str, ...], bars: Bars, group: str | None
) -> tuple[Grouping, tuple[Correlated, ...]]:
    """Give the grouping of a covariance term, and any random effects, which must be the same subjects'."""
    written = term.spelt(":".join(subjects))
    others = [columns for columns in bars if set(columns) != set(subjects)]
    if others:
        site = next((name for columns in others for name in columns if name not in subjects), others[0][0])
        raise LongCARTError(
            f"The formula has random effects for {':'.join(others[0])!r} beside {written}, which takes only "
            f'random effects of the same subjects. For sites, take their term out and pass cluster="{site}".'
        )
    random = tuple(correlated for groups in bars.values() for correlated in groups)
    if random and not term.form.takes_effects:
        raise LongCARTError(
            f"Random effects cannot be told from {written}, which already has the correlation that they "
            "would give. Take them out, or keep them beside ar1(), ar1h() or sp_exp()."
        )
    if group is not None and group not in subjects:
        raise LongCARTError(
            f"{written} is for the subjects {subjects[-1]!r}, but group={group!r}. Leave out group. If "
            f'{group!r} holds sites, pass cluster="{group}".'
        )
    return _grouping({subjects: _INTERCEPT_ALONE}, group)[0], random


def _read_bar(text: str) -> tuple[list[Correlated], str]:
    """Give the random effects of "t | id" or "t || id", and the text that says how they are grouped."""
    parts = split(text, "|")
    terms = expand(parts[0])
    if not terms:
        raise LongCARTError(
            f"({text}) has no random effects. For a random intercept, write (1 |{parts[-1]})."
        )
    if len(parts) == 2:
        return [terms], parts[1]
    if len(parts) == 3 and not parts[1]:  # With ||, each effect is independent of the others.
        return [(term,) for term in terms], parts[2]
    return [terms], text  # It has several bars, and is refused as a grouping.


def _pieces(text: str, depth: int = 0) -> list[str]:
    """Split a sum into its parts, and open any parentheses that merely gather random effects."""
    pieces = []
    for piece in split(text, "+"):
        inner = _inside_parentheses(piece)
        may_gather = "|" in inner and not _is_bar(piece) and depth < _MOST_GATHERING
        parts = _pieces(inner, depth + 1) if may_gather else []
        if any(map(_is_bar, parts)):
            pieces += parts
        else:
            pieces.append(piece)
    return pieces


def _inside_parentheses(piece: str) -> str:
    """Give the text within a pair of parentheses that encloses the whole piece, or "" if none does."""
    bare = piece.strip()
    if bare.startswith("(") and _closing(bare, 0) == len(bare):
        return bare[1:-1]
    return ""


def _is_bar(piece: str) -> bool:
    """Tell whether a piece of a sum is a random term, such as (t | id)."""
    return len(split(_inside_parentheses(piece), "|")) > 1


def _grouping_columns(text: str) -> list[tuple[str, ...]]:
    """List the groupings after a bar: id is one, site:id is one of two columns, and site/id is two."""
    nested = split(text, "/")
    names = [name.strip() for name in (nested if len(nested) > 1 else split(text, ":"))]
    if len(names) > 2 or not all(re.fullmatch(rf"`[^`]*`|{NAME}|Q\(.*\)", name) for name in names):
        raise LongCARTError(
            f"The random effects are grouped by {text.strip()!r}, but longcart takes a column of "
            "subject ids, within at most one column of sites, as in (1 | id) or (1 | site/id)."
        )
    columns = tuple(map(unquote, names))
    if len(nested) > 1:  # site/id is short for both site and site:id.
        return [columns[:1], columns]
    return [columns]


def _grouping(bars: Bars, group: str | None) -> tuple[Grouping, tuple[Correlated, ...]]:
    """Tell the subject from the site, and give the subject's random effects."""
    if not bars:
        if group is None:
            raise LongCARTError(
                "Name the column of subject ids: pass group='id', or add (1 | id) to the formula."
            )
        bars = {(str(group),): _INTERCEPT_ALONE}
    bars = _with_one_name(bars)

    def likeness_to_subjects(columns: tuple[str, ...]) -> tuple[int, bool, bool]:
        """Rank a grouping: first by having two columns, then by being `group`, then by having slopes."""
        return len(columns), columns == (group,), bars[columns] != _INTERCEPT_ALONE

    *outer, inner = sorted(bars, key=likeness_to_subjects)
    site = _site(bars, outer, inner) if outer else None
    # Of the two columns in a:b, the subject is the one that is not the site, or else `group`, or else b.
    subject, *within = sorted(inner, key=lambda name: (name == site, name != group, name != inner[-1]))
    if group is not None and subject != group:
        raise LongCARTError(
            f"The random effects are grouped by {subject!r} but group={group!r}. Both must name the "
            f"subject's id. If that is {subject!r}, leave out group. If {subject!r} holds sites, with the "
            f"subjects {group!r} within them, write (1 | {subject}/{group})."
        )
    undecided = site is not None and len(inner) == 1 and group is None and bars[inner] == _INTERCEPT_ALONE
    return Grouping(subject, within[0] if within else None, site, undecided), tuple(bars[inner])


def _site(bars: Bars, outer: list[tuple[str, ...]], inner: tuple[str, ...]) -> str:
    """Give the column of sites. The groupings besides the subjects' `inner` must be it alone."""
    site = outer[0][0]
    is_one_column = outer == [(site,)]
    holds_subjects = len(inner) == 1 or site in inner
    if not is_one_column or not holds_subjects:
        raise LongCARTError(
            f"The formula has random effects for {', '.join(repr(':'.join(key)) for key in bars)}, but "
            "longcart takes only subjects within sites, with no crossed effects. Give the others as fixed "
            "terms or in patvars."
        )
    if bars[(site,)] == _INTERCEPT_ALONE:
        return site
    if len(inner) == 2 and site == inner[1]:
        raise LongCARTError(
            f"The formula has random effects for both {site!r} and {':'.join(inner)!r}. If {site!r} is the "
            f"subject's id, write {':'.join(inner)} in every term. If it holds sites, write "
            f"{site}:{inner[0]}."
        )
    slopes = dict.fromkeys(":".join(term) for terms in bars[(site,)] for term in terms if term)
    raise LongCARTError(
        f"The formula gives {site!r} more than a random intercept, which is all that a site can have. "
        f"Write (1 | {site}) + ({' + '.join(slopes) or '1'} | {':'.join(inner)})."
    )


def _with_one_name(bars: Bars) -> Bars:
    """Merge site:id into id where both occur, as in (1 | site/id) + (0 + t | id): they are one grouping."""
    merged: Bars = {}
    for columns, groups in bars.items():
        is_twin = len(columns) == 2 and columns[:1] in bars and columns[1:] in bars
        merged.setdefault(columns[1:] if is_twin else columns, []).extend(groups)
    return merged


def split(text: str, separator: str) -> list[str]:
    """Split at a character, but not inside brackets or quotes."""
    parts = []
    start = at = 0
    while at < len(text):
        end = _end_of_unit(text, at)
        if text[at:end] == separator:
            parts.append(text[start:at])
            start = end
        at = end
    return [*parts, text[start:]]


def _end_of_unit(text: str, start: int) -> int:
    """The position just after the brackets, the quoted text or the single character at `start`."""
    if text[start] in _CLOSES:
        return _closing(text, start)
    return next(_SCAN.finditer(text, start)).end()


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


def _has_offset(terms: Iterable[Term]) -> bool:
    return any(map(_is_offset, _factors_of(terms)))


def _factors_of(terms: Iterable[Term]) -> list[str]:
    return [factor for term in terms for factor in term]
