"""Warnings about results at times or values that a node's subjects never had."""

from collections.abc import Collection

import numpy as np

from longcart._common.arrays import Array
from longcart._common.column import NUMBER, match
from longcart._common.errors import warn
from longcart.data.patvars import Variable
from longcart.fitted.tree import FittedTree
from longcart.inference import following
from longcart.inference.grid import Axes, Grid
from longcart.tree.node import way_up

SLACK = 0.005  # A time is as good as seen within this share of the follow-up, as year 0 is by day 2.


def note_times(record: FittedTree, node: int, times: Array) -> None:
    """Warn of times outside those that a node saw."""
    typical = record.source.typical
    span = record.source.time_range(node)
    time_matters = typical.time in record.design.inputs or bool(typical.follows)
    if not span or typical.ticks or not time_matters:
        return
    start, end = span
    slack = SLACK * (end - start)
    outside = times[(times < start - slack) | (times > end + slack)]
    if not len(outside):
        return
    farthest = outside[np.abs(outside - np.mean(span)).argmax()]
    who = f"Node {node}" if record.variables else "The cohort"
    warn(
        f"{who} was seen from {typical.time} = {start:.4g} to {end:.4g}, so its result at {farthest:.4g} is "
        "an extrapolation. Treat it with care, or ask for other times."
    )


def note_times_of_grid(record: FittedTree, nodes: list[int], grid: Grid) -> None:
    """Warn of a grid's times outside those that each node saw, unless they are labels or differences."""
    times = grid.axes.get(record.source.typical.time or "", [])
    if all(isinstance(time, int | float) for time in times):
        for node in nodes:
            note_times(record, node, np.array(times, dtype=float))


def note_outside_rules(
    record: FittedTree, nodes: list[int], grid: Grid, contrasted: Collection[str] = ()
) -> None:
    """Warn if a grid sets a number to a value that a subgroup's own rule excludes.

    A level that a node lacks is no extrapolation. It gives NaN, with its own warning.
    """
    values = grid.axes | {name: [value] for name, value in grid.held.items()}
    remedy = "For the subgroup that such a subject is in, use predict_interval()."
    note_outside(record, nodes, values, contrasted, remedy=remedy)


def note_outside(
    record: FittedTree, nodes: list[int], values: Axes, contrasted: Collection[str] = (), *, remedy: str
) -> None:
    """Warn if a subgroup's own rule excludes one of these values of a number that bears on the result."""
    bearing = following.bearing_on(record, contrasted)
    means = record.source.typical.means
    numbers = {name: given for name, given in values.items() if name in bearing and name in means}
    for node in nodes:
        for child in way_up(node):
            _note_wrong_side(record, child, numbers, remedy)


def _note_wrong_side(record: FittedTree, node: int, values: Axes, remedy: str) -> None:
    """Warn if the split of a node's parent would send one of these values to the other child."""
    parent = record.nodes[node // 2]
    assert parent.split is not None
    variable = record.variables[parent.split.variable]
    typical = record.source.typical
    if variable.name == typical.time or typical.sources.get(variable.name) == (typical.time,):
        return  # It moves on with time, and the rule is about its first value.
    given = values.get(variable.name, [])
    seen = _as_a_split_sees(variable, given)
    left, unmet = parent.split.route(seen)
    is_left_child = node == parent.children[0].id
    excluded = np.flatnonzero((left != is_left_child) & ~unmet & ~np.isnan(seen))
    if len(excluded):
        value = given[excluded[0]]
        shown = f"{value:.4g}" if isinstance(value, float) else repr(value)
        if record.settings.reading.baseline == "first":
            finding = f"had {variable.name} = {shown} at baseline, so the results there may be"
        else:
            finding = f"has {variable.name} = {shown}, so the results there are"
        warn(f"Nobody in node {node} {finding} an extrapolation. {remedy}")


def _as_a_split_sees(variable: Variable, values: list[object]) -> Array:
    """Give numbers as they are, and levels by their places. An unknown level is −inf, and a date is NaN."""
    if variable.levels:
        places = match(values, variable.levels)
        return np.where(places < 0, -np.inf, places)
    if variable.source == NUMBER:
        return np.array(values, dtype=float)
    return np.full(len(values), np.nan)
