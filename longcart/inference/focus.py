"""A focus that is a contrast, as `focus_at` makes it."""

import numpy as np

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError, silence
from longcart._common.linalg import independent
from longcart.fitted.focus import focus_blocks
from longcart.fitted.tree import FittedTree
from longcart.formula.building import focus_variables_of
from longcart.inference import questions
from longcart.inference.effects import Effects, Question
from longcart.inference.grid import levels_of


def focus_contrasts(record: FittedTree, nodes: list[int], level: float = 0.95) -> Effects:
    """Estimate the focus in some nodes, as ratios if the link makes them so.

    Without `focus_at`, it must be a `factor_at_every_visit`, whose effect is then taken at the last one.
    """
    selection, typical = record.selection, record.source.typical
    assert selection.focus is not None
    if selection.focus_at is None:
        of, at = [factor_at_every_visit(record)], {str(typical.time): typical.ticks[-1:]}
    else:
        of, at = list(focus_variables_of(record.design, selection.focus)), selection.focus_at
    scale = "model" if record.family.link.ratio is None else "original"
    return questions.contrasts(
        record, nodes, Question(at=at, scale=scale, level=level), questions.Comparing(of)
    )


def factor_at_every_visit(record: FittedTree) -> str | None:
    """Give the factor of a focus such as "arm + visit:arm", or None for any other focus."""
    typical = record.source.typical
    terms = [set(record.design.reads([part.factor for part in term])) for term in focus_blocks(record)]
    terms.sort(key=len)
    if not typical.ticks or len(terms) != 2 or len(terms[0]) != 1 or terms[1] - terms[0] != {typical.time}:
        return None
    (name,) = terms[0]
    return name if name in terms[1] and name not in typical.means and levels_of(record, name) else None


def shown_contrasts(record: FittedTree, nodes: list[int], level: float = 0.95) -> Effects:
    """Estimate the focus for a report, which marks what is not estimable and so needs no warning."""
    with silence():
        return focus_contrasts(record, nodes, level)


def focus_rows(record: FittedTree) -> Array:
    """Give the focus as (r, p) independent combinations of a node's own coefficients."""
    asked = f"focus={record.selection.focus!r} with focus_at={record.selection.focus_at!r}"
    try:
        found = focus_contrasts(record, [1])
    except LongCARTError as error:
        raise LongCARTError(f"focus_at is read as the at of contrasts(), which says: {error}") from None
    if np.isnan(found.estimate).any():
        raise LongCARTError(
            f"Not even the whole cohort can estimate {asked}. Choose values that the data have."
        )
    rows = own_rows(found)[independent_rows(found)]
    if not len(rows):
        raise LongCARTError(
            f"{asked} is the same in every subgroup, whatever the data say. Put its term in the formula, "
            "and not in shared."
        )
    return rows


def own_rows(found: Effects) -> Array:
    return found.x[0, : len(found.record.design.terms)].T


def independent_rows(found: Effects) -> Array:
    """Tell which of the contrasts do not follow from earlier ones, as some do along a straight line."""
    rows = own_rows(found)
    rows = rows / np.abs(rows).max(axis=0).clip(1e-300)
    return independent(rows @ rows.T)
