"""What a focus on a term means where a higher term contains it."""

from dataclasses import dataclass

import numpy as np

from longcart._common.errors import examples
from longcart.fitted.tree import FittedTree
from longcart.formula.design import Block, Design, Part, factors_of, parts_of


@dataclass(frozen=True)
class Anchor:
    """Where a factor of a higher term stands when a lower term is read on its own."""

    factor: str
    column: str | None  # The factor's column, if it is that column as it stands or as labels.
    value: object  # The column's value there, or None if the factor's columns are merely 0.
    is_average: bool = False  # Whether its coding is 0 at the average of its levels.


def focus_blocks(record: FittedTree) -> list[Block]:
    """List the terms of the focus, each once."""
    blocks = record.design.column_blocks
    return list({id(blocks[j]): blocks[j] for j in record.focus_columns}.values())


def has_all_levels(part: Part) -> bool:
    """Whether a factor has a coefficient for each level in this term, and so no reference level."""
    return bool(part.levels) and len(part.suffixes) == len(part.levels)


def is_time(record: FittedTree, factor: str) -> bool:
    return record.design.reads([factor]) == [record.source.typical.time]


def anchors(record: FittedTree, term: Block, on_its_own: bool = False) -> list[Anchor]:
    """List where a term of the focus is read, given the higher terms that contain it.

    Those that are part of the focus too count only for the term's coefficient `on_its_own`.
    """
    own = factors_of(term)
    in_focus = [] if on_its_own else [factors_of(block) for block in focus_blocks(record)]
    found: dict[str, Anchor] = {}
    for block in record.design.mean_blocks:
        if own < factors_of(block) and factors_of(block) not in in_focus:
            # Where the focus has this term's product with a factor too, it holds at all of that factor's
            # values.
            others = [
                part for part in block if part.factor not in own and own | {part.factor} not in in_focus
            ]
            found |= {part.factor: anchor_of(record.design, part) for part in others}
    return list(found.values())


def anchor_of(design: Design, part: Part) -> Anchor:
    factor = design.factors[part.factor]
    column = factor.columns()[0] if factor.is_plain() else None
    if part.coding is None:
        return Anchor(part.factor, column, 0 if column else None)
    zero = np.flatnonzero(~part.coding.any(axis=1))
    if len(zero) == 1 and np.isin(part.coding, (0, 1)).all():
        return Anchor(part.factor, column, part.levels[zero[0]])
    return Anchor(part.factor, column, None, is_average=np.allclose(part.coding.sum(axis=0), 0))


def reference_level(design: Design, name: str) -> object:
    """Give the level of a column that the model's coding sets to zero, or None if there is none."""
    coded = [anchor_of(design, part) for part in parts_of(design.mean_blocks) if part.coding is not None]
    return next(
        (anchor.value for anchor in coded if anchor.column == name and anchor.value is not None), None
    )


def concerns(record: FittedTree) -> list[str]:
    """Warn of a focus term that lies inside a higher one, and so means the effect at one place only."""
    if not record.selection.focus or record.selection.focus_at is not None:
        return []
    for term in filter(None, focus_blocks(record)):
        whole = [part.factor for part in term if has_all_levels(part) and not is_time(record, part.factor)]
        if whole:
            margin = ":".join(part.factor for part in term if part.factor != whole[0]) or "an intercept"
            return [
                f"The focus {_as_typed(term)!r} has a coefficient for every level of {whole[0]}, so it also "
                "splits on what those levels have in common. For the differences between them, add "
                f"{margin} to the formula."
            ]
        found = anchors(record, term)
        if found:
            return [_inside_higher_terms(record, term, found)]
    return []


def _inside_higher_terms(record: FittedTree, term: Block, found: list[Anchor]) -> str:
    terms = focus_blocks(record)
    in_focus = [factors_of(block) for block in terms]
    higher = [
        _as_typed(block)
        for block in record.design.fixed
        if factors_of(block) not in in_focus and any(own and own < factors_of(block) for own in in_focus)
    ]
    sentences = [
        f"The focus {_as_typed(term)!r} lies inside a higher term, so it is the effect "
        f"{' and '.join(map(_where, found))} alone."
    ]
    if len(terms) == 1:  # focus_at takes no sum of terms.
        columns = record.design.reads([anchor.factor for anchor in found])
        sentences.append(f"To choose where, give {examples(columns)} in focus_at.")
    if higher:
        sentences.append(f"For the effect everywhere, add {' + '.join(higher)!r} to the focus.")
    return " ".join(sentences)


def _as_typed(term: Block) -> str:
    return ":".join(part.factor for part in term)


def _where(anchor: Anchor) -> str:
    if anchor.is_average:
        return f"at the average over {anchor.factor}"
    if anchor.value is None:
        return f"where {anchor.factor} is 0"
    return f"at {anchor.column or anchor.factor} = {anchor.value!r}"
