"""The conditions that define a tree's nodes, in words.

Where a function takes `most`, a longer list of levels is cut to so many, followed by "and 3 more".
"""

from dataclasses import dataclass

import numpy as np

from longcart.report.wording import Wording
from longcart.tree.node import Split

EVERYONE = "all subjects"
AT_MOST = "≤"
AT_MOST_IN_FRAMES = "<="


@dataclass(frozen=True)
class Turn:
    """A split on the path to a node, and the side that the path takes."""

    split: Split
    left: bool

    @property
    def codes(self) -> tuple[int, ...]:
        """The levels of a nominal variable that go this way."""
        return self.split.left if self.left else self.split.right


def rule(words: Wording, node: int, most: int | None = None, at_most: str = AT_MOST) -> str:
    """All that defines a node, with one condition for each variable."""
    by_variable: dict[int, list[Turn]] = {}
    for turn in _path_to(words, node):
        by_variable.setdefault(turn.split.variable, []).append(turn)
    conditions = []
    for turns in by_variable.values():
        text = _merged(words, turns, most, at_most)
        if _with_missing(turns) and len(by_variable) > 1:
            text = f"({text})"  # Its "or" must bind more tightly than the "and".
        conditions.append(text)
    return " and ".join(conditions) or EVERYONE


def condition(words: Wording, node: int, most: int | None = None, at_most: str = AT_MOST) -> str:
    """What takes a subject from a node's parent to the node, such as "age ≤ 40"."""
    if node == 1:
        return EVERYONE
    return _merged(words, [_turn_to(words, node)], most, at_most)


def edge(words: Wording, node: int, most: int) -> str:
    """The label of the edge above a node, such as "≤ 40", which leaves out the variable's name."""
    turn = _turn_to(words, node)
    if turn.split.cutoff is None:
        text = _levels(words, turn, most)
    else:
        sign = AT_MOST if turn.left else ">"
        bound = words.value(turn.split.variable, turn.split.cutoff)
        text = _only_level(words, [turn]) or f"{sign} {bound}"
    return f"{text} or missing" if _with_missing([turn]) else text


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


def _merged(words: Wording, turns: list[Turn], most: int | None, at_most: str) -> str:
    """One condition for all of a path's turns on one variable."""
    last = turns[-1]
    name = words.variable(last.split.variable)
    if last.split.cutoff is None:
        levels = _levels(words, last, most)
        text = f"{name} = {levels}" if len(last.codes) == 1 else f"{name} in {{{levels}}}"
    elif only := _only_level(words, turns):
        text = f"{name} = {only}"
    else:
        text = _interval(words, name, turns, at_most)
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


def _only_level(words: Wording, turns: list[Turn]) -> str:
    """The one level of an ordinal variable that these cuts leave, or nothing if they leave more."""
    variable = turns[0].split.variable
    places = np.arange(len(words.record.variables[variable].levels), dtype=float)
    for turn in turns:
        goes_left = turn.split.route(places)[0]
        places = places[goes_left == turn.left]
    return words.value(variable, places[0]) if len(places) == 1 else ""


def _levels(words: Wording, turn: Turn, most: int | None) -> str:
    """List the levels that take a turn."""
    codes = shown = turn.codes
    if most is not None and len(codes) > most + 1:  # "and 1 more" would save nothing.
        shown = codes[:most]
    texts = [words.value(turn.split.variable, code) for code in shown]
    if len(codes) > 1 and any("," in text for text in texts):
        texts = [f'"{text}"' for text in texts]
    listed = ", ".join(texts)
    if len(shown) < len(codes):
        listed += f" and {len(codes) - len(shown)} more"
    return listed


def _with_missing(turns: list[Turn]) -> bool:
    """Whether subjects who lack the variable take all of these turns."""
    return all(turn.split.missing_left is turn.left for turn in turns)
