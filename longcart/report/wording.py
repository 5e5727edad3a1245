"""A tree in words: names, conditions, rules and equations."""

import math
import re
from functools import cached_property, partial

import numpy as np

from longcart._common.arrays import Array
from longcart.fitted.tree import FittedTree
from longcart.formula.design import INTERCEPT, Block, Part
from longcart.formula.expression import Apply
from longcart.formula.parsing import NAME, QUOTED, unquote
from longcart.report import numbers
from longcart.report.document import with_minus
from longcart.report.labels import Labels, LabelsLike, show
from longcart.tree.node import Split

EVERYONE = "all subjects"
MOST_EFFECTS = 4
Step = tuple[Split, bool]  # A split, and whether the path goes left at it.


class Wording:
    """Words for one tree, with the user's `labels` in place of the names that they replace."""

    def __init__(self, record: FittedTree, labels: LabelsLike | Labels = None, at_most: str = "≤") -> None:
        columns = [variable.name for variable in record.variables] + list(record.design.inputs)
        self.record, self.at_most = record, at_most
        self.labels = labels if isinstance(labels, Labels) else Labels(labels, columns)

    @cached_property
    def responses(self) -> list["Wording"]:
        return [Wording(part, self.labels, self.at_most) for part in self.record.parts] or [self]

    def node(self, number: int) -> str:
        return self.labels.node(number)

    def name(self, name: str) -> str:
        return self.labels.name(name)

    def variable(self, k: int) -> str:
        return self.name(self.record.variables[k].name)

    @cached_property
    def response(self) -> str:
        return self._factor(self.record.design.response_label, "")

    @cached_property
    def terms(self) -> list[str]:
        return self._names(self.record.design.fixed)

    @cached_property
    def shared_terms(self) -> list[str]:
        return self._names(self.record.design.shared)

    @cached_property
    def readable_terms(self) -> list[str]:
        """As a journal would name them, such as "Week 20 × placebo". The shared ones come last."""
        return self._readable((*self.record.design.fixed, *self.record.design.shared))

    @cached_property
    def readable_random_terms(self) -> list[str]:
        return [name for group in self.record.design.random for name in self._readable(group)]

    @cached_property
    def random_terms(self) -> list[str]:
        return [name for group in self.record.design.random for name in self._names(group)]

    @property
    def event(self) -> str:
        """The label of a binary response that counts as the event."""
        return self.labels.level(self.record.design.response_label, self.record.design.outcomes[-1])

    @property
    def has_named_event(self) -> bool:
        """Whether the response is binary, and its event is anything but a plain 1 or True."""
        outcomes = self.record.design.outcomes
        return bool(outcomes) and outcomes != (0, 1)

    @property
    def outcome(self) -> str:
        """The response, with its event if that needs saying, as in "status = ill"."""
        return f"{self.response} = {self.event}" if self.has_named_event else self.response

    @property
    def focus_name(self) -> str:
        blocks = self.record.design.column_blocks
        return " and ".join(dict.fromkeys(self.term_name(blocks[j]) for j in self.record.focus_columns))

    def tested_terms(self, keep: Array, focus: tuple[int, ...]) -> list[str]:
        """The names of the coefficients that a test reads, given those of the model that grew the tree."""
        names = [
            f"{part.response}: " * bool(self.record.parts) + part.readable_terms[j]
            for part in self.responses
            for j in part.record.focus_columns or range(len(part.terms))
        ]
        return [name for name, kept in zip(names, keep[list(focus)] if focus else keep, strict=True) if kept]

    def term_name(self, block: Block) -> str:
        """A whole term, such as "Week × Arm"."""
        names = []
        for factor in (self.record.design.factors[part.factor] for part in block):
            plain = factor.is_plain()
            names.append(self._factor(factor.columns()[0] if plain else factor.label, ""))
        return " × ".join(names) or INTERCEPT

    def factor_name(self, text: str) -> str:
        """Name one factor of the formula, with the user's labels for the columns in it."""
        return self._factor(self.record.design.factors[text].label, "")

    def renamed(self, text: str) -> str:
        """Put the user's labels in place of the columns in a piece of a formula."""
        return self._factor(text, "")

    def rule(self, node: int, most: int | None = None) -> str:
        """All that defines a node, with one condition for each variable."""
        by_variable: dict[int, list[Step]] = {}
        for depth in reversed(range(node.bit_length() - 1)):
            step = self._step(node >> depth)
            by_variable.setdefault(step[0].variable, []).append(step)
        conditions = []
        for steps in by_variable.values():
            condition = self._merged(steps, most)
            conditions.append(
                f"({condition})" if _with_missing(steps) and len(by_variable) > 1 else condition
            )
        return " and ".join(conditions) or EVERYONE

    def condition(self, node: int, most: int | None = None) -> str:
        """What takes a subject from its parent to this node."""
        return EVERYONE if node == 1 else self._merged([self._step(node)], most)

    def edge(self, node: int, most: int) -> str:
        """The same without the variable's name."""
        split, left = step = self._step(node)
        if split.cutoff is None:
            text = self._levels(split, left, most)
        else:
            bound = self.value(split.variable, split.cutoff)
            text = self._only_level([step]) or f"{self.at_most if left else '>'} {bound}"
        return text + " or missing" * _with_missing([step])

    def value(self, variable: int, value: float) -> str:
        known = self.record.variables[variable]
        return self.labels.level(known.name, known.label(value)) if known.levels else show(known.label(value))

    def equation(self, node: int, digits: int | None = None, readable: bool = False) -> list[str]:
        """The fitted mean in pieces, between which a line may break. Aliased terms are left out.

        A node that lacks a reference level has no equation, as its numbers would stand under wrong names.
        """
        design, found, pieces = self.record.design, self.record.source.estimates(node), list[str]()
        blocks = design.column_blocks
        shown = [j for j in range(len(self.terms)) if found.solution[j] or not math.isnan(found.beta[j])]
        if any(math.isnan(found.beta[j]) and part.levels for j in shown for part in blocks[j]):
            return [f"{self.response}:", "no equation, as", "some levels are", "absent here"]
        for j in shown:
            estimate = found.solution[j]
            size = numbers.short(abs(estimate))
            if digits is not None:
                size = numbers.fixed(abs(estimate), self.places(j, digits))
            negative = bool(estimate < 0) and float(size) > 0
            sign = ("− " if negative else "+ ") if pieces else "−" * negative
            pieces.append(
                sign
                + size
                + (
                    ""
                    if design.terms[j] == INTERCEPT
                    else f" {(self.readable_terms if readable else self.terms)[j]}"
                )
            )
        link = self.record.family.link.equation
        return [
            f"{link.format(self.outcome)} =",
            *(pieces or ["0"]),
            *(f"+ {self._factor(text, '')}" for text in design.offsets),
            *["+ shared terms"] * bool(design.shared),
        ]

    def focus_effects(
        self, node: int, digits: int = 2, readable: bool = True, level: float = 0.95
    ) -> list[tuple[str, str]]:
        """The name and the estimate, with its interval, of each coefficient of the focus.

        Many coefficients by visit give way to those of the last visit.
        """
        record, columns, out = self.record, self.record.focus_columns, []
        if len(columns) > MOST_EFFECTS and (ticks := record.source.typical.ticks):
            columns = [j for j in columns if f"[T.{ticks[-1]}]" in record.design.terms[j]] or columns
        as_ratio = record.family.link.ratio
        ratio = np.positive if as_ratio is None else np.exp
        with np.errstate(over="ignore"):
            values = {
                k: ratio([(e := record.source.estimates(k)).beta, *e.interval(level)])
                for k in {node, *record.leaves}
            }
        suffix = "" if as_ratio is None else f", {as_ratio.abbreviation}"
        for j in columns:
            _, lows, highs = np.array([three[:, j] for three in values.values()]).T
            estimate, low, high = values[node][:, j]
            text = numbers.with_interval(
                estimate, low, high, numbers.interval_places(lows, highs, digits), bool(suffix)
            )
            out.append(((self.readable_terms if readable else self.terms)[j] + suffix, with_minus(text)))
        return out

    def leaf(self, node: int, digits: int | None = None, readable: bool = False) -> list[str]:
        """What is said of a leaf, in lines: its focus effects, or else its equations."""
        if not self.record.selection.focus:
            return [" ".join(part.equation(node, digits, readable)) for part in self.responses]
        return [
            f"{part.outcome + ', ' if self.record.parts or part.has_named_event else ''}{name}: {value}"
            for part in self.responses
            for name, value in part.focus_effects(node, 2 if digits is None else digits, readable)
        ]

    def places(self, term: int, digits: int) -> int:
        """One coefficient's decimals, the same in every leaf. An estimate lost in its error adds none."""
        found = [self.record.source.estimates(node) for node in (1, *self.record.leaves)]
        return numbers.decimals(
            (np.fmax(abs(e.solution[term]), 2 * e.std_error[term]) for e in found), digits
        )

    def _names(self, blocks: tuple[Block, ...]) -> list[str]:
        design = self.record.design
        renamed = zip(design.names(blocks), design.names(blocks, self._part), strict=True)
        return [self.labels.names.get(plain, name) for plain, name in renamed]

    def _readable(self, blocks: tuple[Block, ...]) -> list[str]:
        design = self.record.design
        for named in (False, True):  # Levels stand alone, unless two terms would then read alike.
            names = design.names(blocks, partial(self._readable_part, named), " × ")
            if len(set(names)) == len(names):
                break
        return [
            self.labels.names.get(plain, name)
            for plain, name in zip(design.names(blocks), names, strict=True)
        ]

    def _readable_part(self, named: bool, part: Part, suffix: str) -> str:
        factor = self.record.design.factors[part.factor]
        levels = [level for level in part.levels if suffix in (f"[T.{level}]", f"[{level}]")]
        if not levels or factor.label + suffix in self.labels.names:
            return self._part(part, suffix)
        calls = {step.function for step in factor.steps if isinstance(step, Apply)}
        is_column = (
            calls <= {"factor", "recode", "cut", "as.character"} and factor.label not in self.labels.names
        )
        column = factor.columns()[0] if is_column else factor.label
        name = self.name(column) if is_column else self._factor(factor.label, "")
        level, given = levels[0], self.labels.given_level(column, levels[0])
        text = given or show(level)
        if (level is True and not given) or text.casefold() == "yes":
            return name
        speaks = (
            (given or isinstance(level, str))
            and len(text) > 2
            and text[0].isalpha()
            and text.casefold() != "false"
        )
        return text if speaks and not named else f"{name} {text}"

    def _part(self, part: Part, suffix: str) -> str:
        return self._factor(self.record.design.factors[part.factor].label, suffix)

    def _factor(self, label: str, suffix: str) -> str:
        """Rename a whole column, or else its factor, or else the variables inside that."""
        if label + suffix in self.labels.names:
            return self.labels.names[label + suffix]
        if label in self.labels.names or label in self.record.design.inputs:
            return self.name(label) + suffix
        words = rf"{QUOTED}|{NAME}(?![\w.]|\s*(?:\(|=[^=]))"
        return re.sub(words, lambda word: self.labels.names.get(unquote(word[0]), word[0]), label) + suffix

    def _step(self, node: int) -> Step:
        split = self.record.nodes[node // 2].split
        assert split is not None
        return split, node % 2 == 0

    def _merged(self, steps: list[Step], most: int | None) -> str:
        split, left = steps[-1]
        name = self.variable(split.variable)
        if split.cutoff is None:
            levels = self._levels(split, left, most)
            text = (
                f"{name} = {levels}"
                if len(split.left if left else split.right) == 1
                else f"{name} in {{{levels}}}"
            )
        elif only := self._only_level(steps):
            text = f"{name} = {only}"
        else:  # Later cuts are always tighter.
            bounds = {side: self.value(s.variable, s.cutoff) for s, side in steps if s.cutoff is not None}
            above = f"{bounds[False]} < " if False in bounds else ""
            text = (
                f"{above}{name} {self.at_most} {bounds[True]}"
                if True in bounds
                else f"{name} > {bounds[False]}"
            )
        return text + " or missing" * _with_missing(steps)

    def _only_level(self, steps: list[Step]) -> str:
        """The one level of an ordinal variable that these cuts leave, or nothing if they leave more."""
        k = steps[0][0].variable
        places = np.arange(len(self.record.variables[k].levels), dtype=float)
        for split, left in steps:
            places = places[split.route(places)[0] == left]
        return self.value(k, places[0]) if len(places) == 1 else ""

    def _levels(self, split: Split, left: bool, most: int | None) -> str:
        codes = split.left if left else split.right
        shown = codes if most is None or len(codes) <= most + 1 else codes[:most]
        rest = f" and {len(codes) - len(shown)} more" if len(shown) < len(codes) else ""
        texts = [self.value(split.variable, code) for code in shown]
        quoted = len(codes) > 1 and any("," in text for text in texts)
        return ", ".join(f'"{text}"' if quoted else text for text in texts) + rest


def _with_missing(steps: list[Step]) -> bool:
    return all(split.missing_left is left for split, left in steps)
