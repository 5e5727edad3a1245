"""A focus that is a contrast, as `focus_at` makes it."""

from typing import Any

import numpy as np

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError, silence
from longcart._common.linalg import independent
from longcart.fitted.focus import anchors, focus_blocks, reference_level
from longcart.fitted.tree import FittedTree
from longcart.formula.building import focus_variables_of
from longcart.inference import questions
from longcart.inference.effects import Effects, Question
from longcart.inference.grid import levels_of
from longcart.inference.order import levels_in_order


def focus_contrasts(record: FittedTree, nodes: list[int], level: float = 0.95) -> Effects:
    """Estimate the focus in some nodes, as ratios if the link makes them so.

    Without `focus_at`, it must be one for which `effect_at_last_visit` has an answer.
    """
    selection = record.selection
    assert selection.focus is not None
    if selection.focus_at is None:
        found = effect_at_last_visit(record)
        assert found is not None
        of, at = [found[0]], found[1]
    else:
        of, at = list(focus_variables_of(record.design, selection.focus)), selection.focus_at
    scale = "model" if record.family.link.ratio is None else "original"
    # The levels are compared as the coefficients compare them, unless `at` lists them in an order of its own.
    references = {name: reference_level(record.design, name) for name in of if name not in at}
    references = {name: first for name, first in references.items() if first in levels_of(record, name)}
    comparing = questions.Comparing(of, reference=references or None)
    return questions.contrasts(record, nodes, Question(at=at, scale=scale, level=level), comparing)


def effect_at_last_visit(record: FittedTree) -> tuple[str, dict[str, Any]] | None:
    """Give the factor of a focus such as "arm + visit:arm", and an `at` with the last visit.

    Give None for any other focus, and where it is not known which visit is the last.
    """
    typical = record.source.typical
    terms = [set(record.design.reads([part.factor for part in term])) for term in focus_blocks(record)]
    terms.sort(key=len)
    if [len(term) for term in terms] != [1, 2] or not terms[0] < terms[1]:
        return None
    (name,), (visit,) = terms[0], terms[1] - terms[0]
    if name in typical.means or not levels_of(record, name):
        return None
    if visit == typical.time:
        is_visit = bool(typical.ticks)
    else:
        is_timed = visit in typical.follows or visit == record.design.visit_column
        is_visit = is_timed and visit in record.design.categorical_inputs()
    visits = levels_in_order(record, visit) if is_visit else None
    # Where a higher term contains the focus, the focus is the effect at that term's reference.
    places = [
        anchor for term in focus_blocks(record) for anchor in anchors(record, term) if not anchor.is_average
    ]
    if not visits or any(anchor.column is None or anchor.value is None for anchor in places):
        return None
    return name, {str(anchor.column): [anchor.value] for anchor in places} | {visit: visits[-1:]}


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
        if record.settings.refitted:
            raise LongCARTError(
                f"The tree was grown with {asked}, which these data cannot estimate. Refit it to data "
                "that have those values."
            ) from None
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
