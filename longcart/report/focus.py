"""A focus in words, such as "the effect of Arm at Month 8"."""

from itertools import compress

from longcart._common.arrays import Array
from longcart.fitted.focus import Anchor, anchor_of, anchors, focus_blocks, has_all_levels, is_time
from longcart.formula.design import Block, Part
from longcart.inference.effects import Difference, Effects
from longcart.inference.focus import independent_rows, shown_contrasts
from longcart.inference.following import bearing_on
from longcart.inference.grid import crossed
from longcart.inference.order import levels_in_order
from longcart.report.phrases import listed
from longcart.report.wording import Wording


def in_words(words: Wording) -> str:
    """Describe the focus. With several responses, it is as the first one has it."""
    words = words.responses[0]
    if words.record.selection.focus_at is not None:
        return _contrast(words, shown_contrasts(words.record, [1]))
    terms = focus_blocks(words.record)
    if _has_part_of_time(words, terms):
        names = listed([words.term_name(term) for term in terms])
        return f"the coefficient{'s' if len(words.record.focus_columns) > 1 else ''} of {names}"
    lower = [term for term in terms if term and any(_adds_time(words, term, other) for other in terms)]
    merged = [other for other in terms if any(_adds_time(words, term, other) for term in lower)]
    phrases = [
        _term(words, term, throughout=any(term is own for own in lower))
        for term in terms
        if not any(term is own for own in merged)
    ]
    return listed(list(dict.fromkeys(phrases)))


def _has_part_of_time(words: Wording, terms: list[Block]) -> bool:
    """Whether a focus has a term in time, such as t:arm, without its fellow, such as I(t^2):arm."""

    def without_time(block: Block) -> frozenset[str] | None:
        others = frozenset(part.factor for part in block if not is_time(words.record, part.factor))
        return others if len(others) < len(block) else None

    in_focus = {without_time(term) for term in terms} - {None}
    left_out = [
        block for block in words.record.design.mean_blocks if not any(block is term for term in terms)
    ]
    return any(without_time(block) in in_focus for block in left_out)


def contrast_names(words: Wording, found: Effects) -> list[str]:
    """Name each row of a focus that is a contrast, such as "drug vs placebo at Month 8"."""
    bearing = bearing_on(words.record, found.contrasted)
    held = [
        words.level_of(name, float(f"{value:.4g}") if isinstance(value, float) else value)
        for name, value in found.grid.held.items()
        if name in bearing
    ]
    names = []
    for point in crossed(found.grid.axes).astype(object).to_dict("records"):
        values = {str(name): value for name, value in point.items()}
        compared = [
            _pair(words, name, value) for name, value in values.items() if isinstance(value, Difference)
        ]
        places = [
            words.level_of(name, value) for name, value in values.items() if not isinstance(value, Difference)
        ]
        names.append(" at ".join(filter(None, [", ".join(compared), listed(places + held)])))
    return names


def tested_terms(words: Wording, keep: Array, focus: tuple[int, ...]) -> list[str]:
    """Name the coefficients that a test reads.

    `keep` (p,) marks those of the model that grew the tree, and `focus` holds places in it.
    """
    names = []
    for part in words.responses:
        prefix = f"{part.response}: " if words.record.parts else ""
        if part.record.selection.focus_at is None:
            own = [part.readable_terms[j] for j in part.record.focus_columns or range(len(part.terms))]
        else:
            found = shown_contrasts(part.record, [1])
            own = list(compress(contrast_names(part, found), independent_rows(found)))
        names += [prefix + name for name in own]
    return list(compress(names, keep[list(focus)] if focus else keep))


def place_of(words: Wording, term: Block, on_its_own: bool = False) -> str:
    """Say where a term of the focus is read, as " at Month 2", or nothing if it holds everywhere."""
    found = [_anchor(words, anchor) for anchor in anchors(words.record, term, on_its_own)]
    return f" {listed(found)}" if found else ""


def comparator(words: Wording, term: Block) -> str:
    """Say what a factor's own coefficients compare with, as " vs placebo". Other terms get nothing."""
    if len(term) != 1 or term[0].coding is None or words.phrase(term[0].factor).is_condition:
        return ""
    reference = anchor_of(words.record.design, term[0]).value
    return "" if reference is None else f" vs {words.factor_level(term[0].factor, reference)}"


def _pair(words: Wording, name: str, pair: Difference) -> str:
    return f"{words.level_of(name, pair.later)} vs {words.labels.level(name, pair.earlier)}"


def _contrast(words: Wording, found: Effects) -> str:
    time, axes = words.record.source.typical.time, found.grid.axes
    causes = [_cause(words, name, axes[name]) for name in found.contrasted if name != time]
    text = f"the effect of {causes[0]}" if len(causes) == 1 else f"the interaction of {listed(causes)}"
    if time in found.contrasted:
        later = _values(words, time, [pair.later for pair in axes[time]])
        change = f"the change from {words.level_of(time, axes[time][0].earlier)} to {later}"
        text = f"{text} on {change}" if causes else change
    places = [_values(words, name, values) for name, values in axes.items() if name not in found.contrasted]
    bearing = bearing_on(words.record, found.contrasted)
    places += [f"the mean of {words.name(name)}" for name in found.grid.held if name in bearing]
    averaged = [words.name(name) for name in found.grid.averaged if name in bearing]
    if places:
        text += f" at {listed(places)}"
    return f"{text}, averaged equally over {listed(averaged)}" if averaged else text


def _cause(words: Wording, name: str, pairs: list[Difference]) -> str:
    """Name a variable that a contrast compares, with its values if `focus_at` chose them."""
    if name not in (words.record.selection.focus_at or {}):
        return words.name(name)
    later = listed([words.labels.level(name, pair.later) for pair in pairs])
    return f"{words.name(name)} ({later} vs {words.labels.level(name, pairs[0].earlier)})"


def _values(words: Wording, name: str, values: list[object]) -> str:
    first, *others = values
    return listed([words.level_of(name, first), *(words.labels.level(name, value) for value in others)])


def _adds_time(words: Wording, term: Block, other: Block) -> bool:
    """Whether the other term is this one times a factor of time."""
    own, more = ({part.factor for part in block} for block in (term, other))
    if any(map(has_all_levels, other)):  # Then it is not that term's change.
        return False
    return own < more and all(is_time(words.record, factor) for factor in more - own)


def _term(words: Wording, term: Block, throughout: bool) -> str:
    """Describe one term. `throughout` means that its product with time is in the focus too."""
    time = words.name(str(words.record.source.typical.time))
    compared = [part for part in term if not has_all_levels(part)]
    in_time = [part for part in compared if is_time(words.record, part.factor)]
    causes = [words.term_name((part,)) for part in compared if not is_time(words.record, part.factor)]
    effect = f"the effect of {causes[0]}" if len(causes) == 1 else f"the interaction of {listed(causes)}"
    if not compared:
        text = "the level"
    elif not in_time:
        text = f"{effect} at every {time}" if throughout else effect
    else:
        when = _since(words, in_time[0]) or f"with {time}"
        text = f"how {effect} changes {when}" if causes else f"the change {when}"
    each = [words.term_name((part,)) for part in term if has_all_levels(part)]
    if each:
        text += f" for each {listed(each)}"
    return text + place_of(words, term)


def _since(words: Wording, part: Part) -> str:
    """Say which visit a factor of time compares the others with, if there is one."""
    start = anchor_of(words.record.design, part)
    if part.coding is None or start.value is None or start.column is None:
        return ""
    visits = levels_in_order(words.record, start.column)
    relation = "after" if visits and visits[0] == start.value else "relative to"
    return f"{relation} {words.level_of(start.column, start.value)}"


def _anchor(words: Wording, anchor: Anchor) -> str:
    name = words.name(anchor.column) if anchor.column else words.factor_name(anchor.factor)
    if anchor.is_average:
        return f"averaged over {name}"
    if anchor.value is None:
        return f"where {'the ' if words.phrase(anchor.factor).is_basis else ''}{name} is 0"
    if anchor.column:
        return f"at {words.level_of(anchor.column, anchor.value)}"
    if words.phrase(anchor.factor).is_condition:
        return f"where {name}" if anchor.value else f"except where {name}"
    return f"at {name} {words.factor_level(anchor.factor, anchor.value)}"
