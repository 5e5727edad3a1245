"""Each subgroup's trajectory in a few cells: its equation if that is short, and otherwise some means."""

import math

import numpy as np

from longcart._common.errors import LongCARTError, silence
from longcart.fitted.tree import FittedTree
from longcart.formula.design import parts_of
from longcart.inference import following, questions
from longcart.inference.effects import Effects, Question
from longcart.inference.grid import levels_of
from longcart.report import conditions, effects, equations, numbers
from longcart.report.document import CellColumn
from longcart.report.wording import Wording

MOST_TERMS = 4  # A longer equation is left to the table of coefficients.
MOST_TIMES = 4


def has_short_equation(words: Wording) -> bool:
    """Whether a reader can take in a subgroup's equation: it has few terms, no curve and no factor of
    time."""
    design = words.record.design
    has_basis = any(words.phrase(part.factor).is_basis for part in parts_of(design.fixed))
    return len(words.terms) <= MOST_TERMS and not has_basis and not words.record.source.typical.ticks


def columns_and_notes(words: Wording, digits: int, several: bool) -> tuple[list[CellColumn], list[str]]:
    """Describe one response's trajectories. `several` is for one of several responses."""
    leaves = words.record.leaves
    if has_short_equation(words):
        cells = [equations.equation(words, leaf, digits, readable=True) for leaf in leaves]
        return [CellColumn("Fitted mean", cells, numeric=False, glued=not several)], []
    found = _means(words.record)
    if found is None:
        return [], [f"The subgroups' equations for {words.outcome} are left to the table of coefficients."]

    ((time, times),) = found.grid.axes.items()
    means = found.statistics()["estimate"].to_numpy().reshape(len(leaves), len(times))
    places = numbers.decimals([float(np.nanmax(np.abs(means)))], digits)
    prefix = f"{words.response}, " if several else ""
    columns = []
    for k, value in enumerate(words.rounded_visits(time, times)):
        cells = [
            numbers.NOT_ESTIMABLE if np.isnan(mean) else numbers.fixed(mean, places) for mean in means[:, k]
        ]
        columns.append(CellColumn(prefix + words.level_of(time, value), cells, glued=k > 0 or not several))
    quantity = effects.quantity(found, words)
    opening = f"The columns by {words.name(time)} give the fitted {quantity[0].lower()}{quantity[1:]}."
    return columns, [opening, *conditions.remarks_on(found, words, several).notes, found.scale.meaning]


def _means(record: FittedTree) -> Effects | None:
    """Estimate each leaf's mean over its subjects at a few times, if the model has such means."""
    time = record.source.typical.time
    if time is None:
        return None
    at = {time: _few_times(record, time)}
    question = (
        Question(at=at) if record.family.is_linear else Question(at=at, scale="original", population=True)
    )
    try:
        with silence():  # The table marks what is not estimable.
            found = questions.means(record, record.leaves, question)
    except LongCARTError:
        return None
    grid = found.grid
    with silence() as doubts:  # Such means may describe nobody, and this table has no `at` to mend that.
        following.note_held(record, [*grid.held, *grid.averaged], grid.axes, averaged=grid.averaged)
    if doubts or np.isnan(found.estimate).all():
        return None
    following.note_changing_exposure(record, [record.source.typical.time])
    return found


def _few_times(record: FittedTree, time: str) -> list[object]:
    """Choose visits, or else round times, within the follow-up that every leaf has."""
    visits = levels_of(record, time)
    if not record.source.typical.ticks:
        starts, ends = zip(*(record.source.time_range(leaf) for leaf in record.leaves), strict=True)
        start, end = max(starts), min(ends)
        if start >= end:  # The leaves have no stretch of time in common.
            start, end = min(starts), max(ends)
        visits = [visit for visit in visits if start <= visit <= end] or _round_times(start, end)
    places = np.linspace(0, len(visits) - 1, min(len(visits), MOST_TIMES)).round().astype(int)
    return [visits[k] for k in places]


def _round_times(start: float, end: float) -> list[float]:
    """List the multiples between two times of the smallest round step that gives few enough."""
    if start == end:
        return [start]
    unit = 10.0 ** math.floor(math.log10((end - start) / MOST_TIMES))
    for step in unit * np.array([1, 2, 3, 4, 5, 10, 20]):
        multiples = range(math.ceil(start / step), math.floor(end / step) + 1)
        if len(multiples) <= MOST_TIMES:
            break
    times = [float(f"{k * step:.12g}") for k in multiples]
    return [int(time) if time.is_integer() else time for time in times]
