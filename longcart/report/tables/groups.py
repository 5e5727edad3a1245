"""How the baseline table and the table of visits name their groups of subjects, and say whom they cover."""

from collections.abc import Sequence

from longcart._common.errors import count
from longcart.fitted.tree import FittedTree
from longcart.report.wording import Wording, is_word

# As headings these say nothing without their variable, or are taken.
_NOT_ALONE = {"yes", "no", "true", "false", "all", "variable", "level", "statistic", "smd"}


def level_headings(words: Wording, name: str, levels: Sequence[object]) -> list[str]:
    """Name a variable's levels: all as "placebo" if they speak for themselves, or else all as "Arm 0"."""
    texts = [words.labels.level(name, level) for level in levels]
    are_given = all(words.labels.given_level(name, level) for level in levels)
    are_plain = are_given or all(map(is_word, texts))
    if are_plain and not _NOT_ALONE & {text.casefold() for text in texts}:
        return texts
    return [f"{words.name(name)} {text}" for text in texts]


def group_headings(words: Wording, by: str | None, levels: Sequence[object], n_groups: int) -> list[str]:
    """Name everyone, the subjects at each level of a variable, and any further group, which lacks it."""
    if by is None:
        return ["All"]
    headings = ["All", *level_headings(words, by, levels)]
    if n_groups > len(headings):
        headings.append(f"{words.name(by)} missing")
    return headings


def is_held_out(record: FittedTree) -> bool:
    """Whether the estimates come from only the share of the subjects that an honest tree held out."""
    return record.selection.honest is not None and not record.settings.refitted


def coverage(words: Wording, node: int) -> str:
    """Say which subjects a table of one node of the fit covers."""
    record = words.record
    n = record.source.likelihood(node).n_subjects
    where = "in the analysis" if node == 1 else f"in {words.node(node)}"
    if is_held_out(record):
        sentence = (
            f"The table covers the {count(n, 'held-out subject')} {where}, who gave the estimates, and not "
            "those who chose the subgroups."
        )
    else:
        sentence = f"The table covers the {count(n, 'subject')} {where}."
    if record.parts:
        return f"{sentence} Each has at least one of the responses."
    if record.dropped.subjects and node == 1:
        return f"{sentence} It leaves out {count(record.dropped.subjects, 'subject')} with no complete visit."
    return sentence
