"""The conditions that define a tree's nodes, in words.

Where a function takes `most`, a longer list of levels is cut to so many, followed by "or 3 others".
With `as_code` a rule is written as the DataFrames have it, which programs rely on: "site in {a, b}".
"""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from longcart.report.phrases import listed
from longcart.report.wording import Wording
from longcart.tree.node import Split

EVERYONE = "all subjects"
MOST_IN_ORDER = 3  # More ordered levels than this are given as a range.
SIGNS = tuple("<>≤≥=")  # A level that starts with one of these cannot follow another.


@dataclass(frozen=True)
class Turn:
    """A split on the path to a node, and the side that the path takes."""

    split: Split
    left: bool

    @property
    def codes(self) -> tuple[int, ...]:
        """The levels of a nominal variable that go this way."""
        return self.split.left if self.left else self.split.right


def rule(words: Wording, node: int, most: int | None = None, as_code: bool = False) -> str:
    """All that defines a node, with one condition for each variable."""
    by_variable: dict[int, list[Turn]] = {}
    for turn in _path_to(words, node):
        by_variable.setdefault(turn.split.variable, []).append(turn)
    if not as_code and any(_needs_colon(words, turns) for turns in by_variable.values()):
        # An "and" after "Black or Other" would seem to go on with the list.
        return "; ".join(_in_words(words, turns, most) for turns in by_variable.values())
    conditions = []
    for turns in by_variable.values():
        text = _as_code(words, turns) if as_code else _in_words(words, turns, most)
        if _with_missing(turns) and len(by_variable) > 1:
            text = f"({text})"  # Its "or" must bind more tightly than the "and".
        conditions.append(text)
    return " and ".join(conditions) or EVERYONE


def named(name: str, rule: str) -> str:
    """Put a node's name before its rule, as in "A: age ≤ 40", but never with two colons."""
    return f"{name} – {rule}" if ":" in rule else f"{name}: {rule}"


def condition(words: Wording, node: int, most: int | None = None, as_code: bool = False) -> str:
    """What takes a subject from a node's parent to the node, such as "age ≤ 40"."""
    if node == 1:
        return EVERYONE
    if as_code:
        return _as_code(words, [_turn_to(words, node)])
    return _in_words(words, _last_turns(words, node), most)


def edge(words: Wording, node: int, most: int) -> str:
    """The label of the edge above a node, such as "≤ 40", which leaves out the variable's name."""
    turns = _last_turns(words, node)
    if _named_levels(words, turns):
        return _choices(words, turns, most)
    (turn,) = turns
    assert turn.split.cutoff is not None
    text = f"{'≤' if turn.left else '>'} {words.value(turn.split.variable, turn.split.cutoff)}"
    return f"{text} or missing" if _with_missing(turns) else text


def _last_turns(words: Wording, node: int) -> list[Turn]:
    """The turn to a node, with the earlier ones on its variable if they shorten a list of ordered levels."""
    last = _turn_to(words, node)
    if last.split.cutoff is None or not _named_levels(words, [last]):
        return [last]
    turns = [turn for turn in _path_to(words, node) if turn.split.variable == last.split.variable]
    return turns if _named_levels(words, turns) else [last]


def _turn_to(words: Wording, node: int) -> Turn:
    """The last turn on the path to a node. Node k has the children 2k (left) and 2k + 1 (right)."""
    split = words.record.nodes[node // 2].split
    assert split is not None
    return Turn(split, left=node % 2 == 0)


def _path_to(words: Wording, node: int) -> list[Turn]:
    """The turns from the root down to a node."""
    if node == 1:
        return []
    return [*_path_to(words, node // 2), _turn_to(words, node)]


def _in_words(words: Wording, turns: list[Turn], most: int | None) -> str:
    """One condition for all of a path's turns on one variable, such as "Race: Asian, Black or Other"."""
    name = words.variable(turns[0].split.variable)
    if _named_levels(words, turns):
        sign = ":" if _needs_colon(words, turns) else " ="
        return f"{name}{sign} {_choices(words, turns, most)}"
    text = _interval(words, name, turns, "≤")
    return f"{text} or missing" if _with_missing(turns) else text


def _as_code(words: Wording, turns: list[Turn]) -> str:
    """One condition for all of a path's turns on one variable, such as "Race in {Asian, Black}"."""
    name = words.variable(turns[0].split.variable)
    levels = _levels(words, turns)
    if len(levels) == 1:
        text = f"{name} = {levels[0]}"
    elif turns[-1].split.cutoff is None or _runs_backwards(_every_level(words, turns[0].split.variable)):
        if any("," in level for level in levels):
            levels = [f'"{level}"' for level in levels]
        text = f"{name} in {{{', '.join(levels)}}}"
    else:
        text = _interval(words, name, turns, "<=")
    return f"{text} or missing" if _with_missing(turns) else text


def _interval(words: Wording, name: str, turns: list[Turn], at_most: str) -> str:
    """The range that some cuts leave, such as "20 < age ≤ 40". Later cuts are always tighter."""
    lower = upper = None
    for turn in turns:
        assert turn.split.cutoff is not None
        bound = words.value(turn.split.variable, turn.split.cutoff)
        if turn.left:
            upper = bound
        else:
            lower = bound
    if upper is None:
        return f"{name} > {lower}"
    if lower is None:
        return f"{name} {at_most} {upper}"
    return f"{lower} < {name} {at_most} {upper}"


def _levels(words: Wording, turns: list[Turn]) -> list[str]:
    """The levels that take all these turns. A continuous variable has none."""
    variable = turns[0].split.variable
    if turns[-1].split.cutoff is None:
        return [words.value(variable, code) for code in turns[-1].codes]
    places = np.arange(len(words.record.variables[variable].levels), dtype=float)
    for turn in turns:
        goes_left = turn.split.route(places)[0]
        places = places[goes_left == turn.left]
    return [words.value(variable, place) for place in places]


def _named_levels(words: Wording, turns: list[Turn]) -> list[str]:
    """The levels that a reader is given by name, which is none where a bound such as "stage ≤ 2" serves."""
    levels = _levels(words, turns)
    if turns[-1].split.cutoff is None or len(levels) == 1:
        return levels
    every = _every_level(words, turns[0].split.variable)
    return [] if _are_numbers(every) and not _runs_backwards(every) else levels


def _are_numbers(levels: list[str]) -> bool:
    return all(re.fullmatch(r"-?(\d+\.?\d*|\.\d+)", level) for level in levels)


def _runs_backwards(levels: list[str]) -> bool:
    """Whether ordered levels are numbers that do not rise, so that a bound such as "≤ 3" would mislead."""
    return _are_numbers(levels) and any(float(a) >= float(b) for a, b in pairwise(levels))


def _needs_colon(words: Wording, turns: list[Turn]) -> bool:
    """Whether an equals sign would read badly, as it does before a list or in "Length = <6m"."""
    levels = _named_levels(words, turns)
    if len(levels) != 1:
        return bool(levels)
    return any(level.startswith(SIGNS) for level in _every_level(words, turns[0].split.variable))


def _every_level(words: Wording, variable: int) -> list[str]:
    return [words.value(variable, k) for k in range(len(words.record.variables[variable].levels))]


def _choices(words: Wording, turns: list[Turn], most: int | None) -> str:
    """List the levels that take some turns, as in "Asian, Black or Other"."""
    levels = _named_levels(words, turns)
    if len(levels) > 1 and any("," in level or " or " in level for level in levels):
        levels = [f"“{level}”" for level in levels]
    is_in_order = turns[-1].split.cutoff is not None and not _runs_backwards(levels)
    if is_in_order and len(levels) > MOST_IN_ORDER:
        levels = [f"from {levels[0]} to {levels[-1]}"]
    elif most is not None and len(levels) > most + 1:  # "or 1 other" would save nothing.
        levels = [*levels[:most], f"{len(levels) - most} others"]
    if _with_missing(turns):
        levels.append("missing")
    return listed(levels, "or")


def _with_missing(turns: list[Turn]) -> bool:
    """Whether subjects who lack the variable take all of these turns."""
    return all(turn.split.missing_left is turn.left for turn in turns)
