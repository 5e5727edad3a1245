"""The names that a tree's variables, terms, levels and subgroups go by in a report."""

import re
from collections.abc import Sequence
from functools import cached_property

from longcart.fitted.tree import FittedTree
from longcart.formula.design import INTERCEPT, Block, Part
from longcart.formula.parsing import NAME, QUOTED, unquote
from longcart.report import numbers
from longcart.report.labels import Labels, LabelsLike, show
from longcart.report.phrases import DEGREES, SPLINES, Phrase, as_written, listed, power

ADJUSTMENTS = {
    "hochberg": "Hochberg",
    "holm": "Holm",
    "bonferroni": "Bonferroni",
    "sidak": "Šidák",
    "none": "no",
}
# A name in a piece of a formula, unless it is that of a function or of a keyword argument.
_COLUMN = rf"{QUOTED}|{NAME}(?![\w.]|\s*(?:\(|=[^=]))"


class Wording:
    """Words for one tree, with the user's `labels` in place of the names that they replace."""

    def __init__(self, record: FittedTree, labels: LabelsLike | Labels = None) -> None:
        columns = [variable.name for variable in record.variables] + list(record.design.inputs)
        self.record = record
        self.labels = labels if isinstance(labels, Labels) else Labels(labels, columns)
        for name, (column, *groups) in record.design.group_means.items():
            units = ["subject" if group == record.design.group else self.name(group) for group in groups]
            self.labels.defaults[name] = f"{listed(units)} mean of {self.name(column)}"

    @cached_property
    def responses(self) -> list["Wording"]:
        """The wording of each response's tree."""
        if not self.record.parts:
            return [self]
        return [Wording(part, self.labels) for part in self.record.parts]

    def node(self, number: int) -> str:
        """A node's label, which by default is such as "Node 4"."""
        return self.labels.node(number)

    def name(self, name: str) -> str:
        """A column's label."""
        return self.labels.name(name)

    def variable(self, k: int) -> str:
        """The label of the k-th partitioning variable."""
        return self.name(self.record.variables[k].name)

    def value(self, variable: int, value: float) -> str:
        """The level or cutoff that a number in a split stands for."""
        known = self.record.variables[variable]
        if known.levels:
            return self.labels.level(known.name, known.label(value))
        return show(known.label(value))

    def level_of(self, name: str, level: object) -> str:
        """One value of a column, such as "Week 20", or "placebo" if it speaks for itself."""
        text = self.labels.level(name, level)
        return text if is_word(text) else f"{self.name(name)} {text}"

    def rounded_visits(self, time: str, visits: Sequence[object]) -> list[object]:
        """Round times such as 28 / 365.25, unless one has a label or two would then read alike."""
        rounded = [float(numbers.short(visit)) if isinstance(visit, float) else visit for visit in visits]
        return [
            visit if self.labels.given_level(time, visit) or rounded.count(short) > 1 else short
            for visit, short in zip(visits, rounded, strict=True)
        ]

    @cached_property
    def response(self) -> str:
        return self.factor_name(self.record.design.response)

    @cached_property
    def terms(self) -> list[str]:
        """The names of a subgroup's own coefficients, in the formula's notation."""
        return self._names(self.record.design.fixed)

    @cached_property
    def shared_terms(self) -> list[str]:
        return self._names(self.record.design.shared)

    @cached_property
    def random_terms(self) -> list[str]:
        return [name for group in self.record.design.random for name in self._names(group)]

    @cached_property
    def readable_terms(self) -> list[str]:
        """The coefficients as a journal names them, such as "Week 20 × placebo". Shared ones come last."""
        return self._readable(self.record.design.mean_blocks)

    @cached_property
    def readable_random_terms(self) -> list[str]:
        return [name for group in self.record.design.random for name in self._readable(group)]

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
    def typed_outcome(self) -> str:
        """The response in the formula's notation, with its event if that needs saying."""
        response = self.renamed(self.record.design.response_label)
        return f"{response} = {self.event}" if self.has_named_event else response

    @property
    def site(self) -> str | None:
        """The label of the column of sites, if they are the independent units."""
        return self.name(self.record.site) if self.record.site else None

    def phrase(self, text: str) -> Phrase:
        """Give one factor of the formula, to be put in words."""
        return Phrase.of(self.record.design.factors[text], self.labels, self.record.source.typical.time)

    def term_name(self, block: Block) -> str:
        """The name of a whole term, such as "Week × Arm"."""
        if len(block) == 1:
            return self.factor_name(block[0].factor)
        return " × ".join(self.in_product(part, self.factor_name(part.factor)) for part in block) or INTERCEPT

    def in_product(self, part: Part, name: str) -> str:
        """Put brackets round the name of one factor of a product, if it needs them."""
        is_compound = self.phrase(part.factor).needs_brackets and not self._given_name(part.factor)
        return f"({name})" if is_compound else name

    def factor_name(self, text: str) -> str:
        """Name one factor of the formula, by the user's label for it or else in words."""
        return self._given_name(text) or self.phrase(text).name()

    def factor_in_prose(self, text: str) -> str:
        """Name one factor of the formula in a sentence, as in "the natural logarithm of Dose"."""
        return self._given_name(text) or self.phrase(text).in_prose()

    def factor_level(self, text: str, level: object) -> str:
        """Name one level of a factor of the formula."""
        return self._given_level(text, level) or self.phrase(text).level_name(level)

    def name_of_text(self, label: str) -> str:
        """Name a piece of a formula of which only the text is known, such as another tree's response."""
        if label in self.labels.names:
            return self.name(label)
        return Phrase.of(as_written(label), self.labels, None).name()

    def _given_name(self, text: str) -> str | None:
        return self.labels.names.get(self.record.design.factors[text].label)

    def _given_level(self, text: str, level: object) -> str | None:
        """The user's label for a level, under the factor as it was typed or under the column that it
        codes."""
        given = self.labels.given_level(self.record.design.factors[text].label, level)
        phrase = self.phrase(text)
        column = phrase.arguments[0].column if phrase.function == "cut" else phrase.column
        if given or column is None or not (phrase.column or isinstance(level, str)):
            return given
        return self.labels.given_level(column, level)

    def renamed(self, text: str) -> str:
        """Put the user's labels in place of a piece of a formula, or else of the columns in it."""
        if text in self.labels.names or text in self.record.design.inputs:
            return self.name(text)
        return re.sub(_COLUMN, lambda word: self.labels.names.get(unquote(word[0]), word[0]), text)

    def _names(self, blocks: tuple[Block, ...]) -> list[str]:
        return self._unless_labelled(blocks, self.record.design.names(blocks, self._part))

    def _readable(self, blocks: tuple[Block, ...]) -> list[str]:
        """Name coefficients by their levels alone, unless two would then read alike."""
        names = [name for block in blocks for name in self._readable_block(block, with_variable=False)]
        if len(set(names)) < len(names):
            names = [name for block in blocks for name in self._readable_block(block, with_variable=True)]
        return self._unless_labelled(blocks, names)

    def _readable_block(self, block: Block, with_variable: bool) -> list[str]:
        def rename(part: Part, suffix: str) -> str:
            name = self._readable_part(part, suffix, with_variable)
            return self.in_product(part, name) if len(block) > 1 else name

        return self.record.design.names((block,), rename, " × ")

    def _unless_labelled(self, blocks: tuple[Block, ...], names: list[str]) -> list[str]:
        """Let the user's label for a whole coefficient replace a name that was built from its parts."""
        originals = self.record.design.names(blocks)
        return [self.labels.names.get(old, name) for old, name in zip(originals, names, strict=True)]

    def _part(self, part: Part, suffix: str) -> str:
        """Name one factor of a coefficient. `suffix` gives its level, as in "[T.new]"."""
        label = self.record.design.factors[part.factor].label
        if label + suffix in self.labels.names:
            return self.labels.names[label + suffix]
        return self.renamed(label) + suffix

    def _readable_part(self, part: Part, suffix: str, with_variable: bool) -> str:
        """Name one factor of a coefficient as "placebo" or "Week 20", where `suffix` gives a level."""
        typed = self.record.design.factors[part.factor].label + suffix
        if typed in self.labels.names:
            return self.labels.names[typed]
        levels = [level for level in part.levels if suffix in (f"[T.{level}]", f"[{level}]")]
        if not levels:
            return self._one_of_columns(part, suffix)

        phrase = self.phrase(part.factor)
        name = self.factor_name(part.factor)
        if phrase.function == "cut" and not self._given_name(part.factor):
            name = phrase.arguments[0].name()
        level = levels[0]
        given = self._given_level(part.factor, level)
        text = self.factor_level(part.factor, level)
        if (level is True and not given) or text.casefold() == "yes":
            return name
        if level is False and not given and phrase.is_condition:
            return f"not ({name})"
        is_text = bool(given) or isinstance(level, str)
        speaks_for_itself = is_text and is_word(text)
        return text if speaks_for_itself and not with_variable else f"{name} {text}"

    def _one_of_columns(self, part: Part, suffix: str) -> str:
        """Name a column that stands for no one level: a number, a contrast or a piece of a curve."""
        phrase = self.phrase(part.factor)
        name = self.factor_name(part.factor)
        if not suffix:
            return name
        place = part.suffixes.index(suffix) + 1
        if phrase.is_basis:
            name = self._given_name(part.factor) or phrase.arguments[0].name()
        if phrase.function == "powers":
            return power(name, place)
        if phrase.function in SPLINES:
            return f"{name} (spline term {place})"
        if phrase.function == "poly" or has_trends(part):
            return f"{name} ({DEGREES[place - 1] if place <= len(DEGREES) else f'degree {place}'})"
        return f"{name} ({'contrast' if part.levels else 'term'} {place})"


def is_word(level: str) -> bool:
    """Whether a level looks like a word, such as "placebo", and not a code, such as "f" or "20"."""
    is_initials = len(level) == 2 and level.isalpha() and level.isupper() and level != "NO"
    is_long_enough = is_initials or len(level) > 2
    return is_long_enough and level[0].isalpha() and level.casefold() not in ("yes", "true", "false")


def has_trends(part: Part) -> bool:
    """Whether a factor's levels are coded by polynomials, as an ordered factor's are in R."""
    return bool(part.levels) and part.suffixes[0].strip("[]") == ".L"
