"""What is said of a node's fitted model: its equation, or the effects of the focus.

Where a function takes `readable`, terms are named as in a journal rather than as in the formula.
"""

import math
import re
from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array
from longcart.fitted.focus import focus_blocks, has_all_levels
from longcart.fitted.tree import FittedTree
from longcart.formula.design import INTERCEPT
from longcart.inference.focus import effect_at_last_visit, shown_contrasts
from longcart.inference.order import levels_in_order
from longcart.report import focus, numbers
from longcart.report.wording import Wording

MOST_EFFECTS = 4
_IS_COMPOUND = re.compile(r"^[^(]* [-+−=≠<>≤≥]")  # A name such as "t ≥ 4" would run into the equation.


@dataclass(frozen=True)
class FocusEffect:
    """One coefficient of the focus, as it is printed."""

    name: str
    estimate: str  # With its interval.


def leaf_lines(words: Wording, node: int, digits: int | None = None, readable: bool = False) -> list[str]:
    """A line for each of a leaf's focus effects, or without a focus for each response's equation."""
    if not words.record.selection.focus:
        return [equation(part, node, digits, readable) for part in words.responses]
    lines = []
    for part in words.responses:
        prefix = f"{part.outcome}, " if words.record.parts or part.has_named_event else ""
        for effect in focus_effects(part, node, 2 if digits is None else digits, readable):
            lines.append(f"{prefix}{effect.name}: {effect.estimate}")
    return lines


def equation(words: Wording, node: int, digits: int | None = None, readable: bool = False) -> str:
    """The fitted mean, such as "y = 1.50 − 0.25 time". Aliased terms are left out.

    A node that lacks a reference level has no equation, as its numbers would stand under wrong names.
    """
    design = words.record.design
    found = words.record.source.estimates(node)
    # An aliased term has a solution of 0. One that is not estimable by itself may still be in the mean.
    shown = [j for j in range(len(words.terms)) if found.solution[j] != 0 or not math.isnan(found.beta[j])]
    blocks = design.column_blocks
    unnamed = [j for j in shown if math.isnan(found.beta[j])]
    if unnamed:  # The intercept may stand for another level of a shared factor.
        unnamed += [j for j in range(len(words.terms), len(found.beta)) if math.isnan(found.beta[j])]
    if any(part.levels for j in unnamed for part in blocks[j]):
        response = words.response if readable else words.renamed(design.response_label)
        return f"{response}: no equation, as some levels are absent here"

    names = words.readable_terms if readable else words.terms
    pieces: list[str] = []
    for j in shown:
        estimate = found.solution[j]
        if digits is None:
            size = numbers.short(abs(estimate))
        else:
            size = numbers.fixed(abs(estimate), _places(words.record, j, digits))
        negative = estimate < 0 and float(size) > 0  # What rounds to zero gets no minus.
        name = f"({names[j]})" if readable and _IS_COMPOUND.search(names[j]) else names[j]
        term = size if design.terms[j] == INTERCEPT else f"{size} {name}"
        if pieces:
            pieces.append(f"− {term}" if negative else f"+ {term}")
        else:
            pieces.append(f"−{term}" if negative else term)
    if not pieces:
        pieces.append("0")
    for offset in design.offsets:
        pieces.append(f"+ {words.factor_name(offset) if readable else words.renamed(offset)}")
    if design.shared:
        pieces.append("+ shared terms")
    left_side = words.record.family.link.equation.format(words.outcome if readable else words.typed_outcome)
    return f"{left_side} = {' '.join(pieces)}"


def _places(record: FittedTree, term: int, digits: int) -> int:
    """One coefficient's decimals, the same in every leaf. An estimate lost in its error adds none."""
    found = [record.source.estimates(node) for node in (1, *record.leaves)]
    sizes = [np.fmax(abs(own.solution[term]), 2 * own.std_error[term]) for own in found]
    return numbers.decimals(sizes, digits)


def focus_effects(
    words: Wording, node: int, digits: int = 2, readable: bool = True, level: float = 0.95
) -> list[FocusEffect]:
    """The focus's coefficients in a node, as ratios if the link has them, with the leaves' decimals."""
    record = words.record
    ratio, nodes = record.family.link.ratio, list(dict.fromkeys([*record.leaves, node]))
    if record.selection.focus_at is None and not effect_at_last_visit(record):
        terms, blocks = words.readable_terms if readable else words.terms, record.design.column_blocks
        names = {}
        for j in _shown_focus(record):
            comparator = focus.comparator(words, blocks[j]) if readable else ""
            names[j] = terms[j] + comparator + focus.place_of(words, blocks[j], on_its_own=True)
        n_compared = {j: sum(not has_all_levels(part) for part in blocks[j]) for j in names}
        values = {k: _with_limits(record, k, level) for k in nodes}
    else:
        found = shown_contrasts(record, record.leaves if node in record.leaves else [node], level)
        names = dict(enumerate(focus.contrast_names(words, found)))
        n_compared = dict.fromkeys(names, len(found.contrasted))
        limits = found.statistics()[["estimate", "conf_low", "conf_high"]].to_numpy()
        values = dict(zip(found.nodes, limits.reshape(-1, len(names), 3).swapaxes(1, 2), strict=True))
    _, lows, highs = np.stack(list(values.values()), axis=-1)  # Each is (effects, nodes).
    effects = []
    for j in names:
        places = numbers.interval_places(lows[j], highs[j], digits)
        estimate, low, high = values[node][:, j]
        text = numbers.with_interval(estimate, low, high, places, of_ratios=ratio is not None)
        name = names[j]
        if ratio is not None:
            kinds = (ratio.of, ratio.abbreviation, f"ratio of {ratio.abbreviation}s")
            name += f", {kinds[min(n_compared[j], 2)]}"
        effects.append(FocusEffect(name, numbers.with_minus(text)))
    return effects


def _shown_focus(record: FittedTree) -> list[int]:
    """The places of the focus's coefficients. Many by visit give way to those of the last visit."""
    columns, typical = record.focus_columns, record.source.typical
    visits = levels_in_order(record, str(typical.time)) if typical.ticks else None
    if len(columns) <= MOST_EFFECTS or not visits or len(focus_blocks(record)) > 1:
        return columns
    last_visit = f"[T.{visits[-1]}]"
    return [j for j in columns if last_visit in record.design.terms[j]] or columns


def _with_limits(record: FittedTree, node: int, level: float) -> Array:
    """A node's coefficients and their lower and upper limits, (3, p), as ratios if the link has them."""
    found = record.source.estimates(node)
    with np.errstate(over="ignore"):
        values = np.array([found.beta, *found.interval(level)])
        return values if record.family.link.ratio is None else np.exp(values)
