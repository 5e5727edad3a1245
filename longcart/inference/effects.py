"""Means, slopes and contrasts in each node, with their tests and intervals."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError, warn
from longcart.families import scales
from longcart.families.scales import Scale
from longcart.fitted import findings
from longcart.fitted.tree import FittedTree
from longcart.inference import extrapolation, following, precision, welch
from longcart.inference.axes import known_name, names_in, read_axes
from longcart.inference.grid import Axes, Grid, crossed, note_doubts, reference_grid
from longcart.inference.pairs import Pairing
from longcart.inference.slopes import slope_grid
from longcart.instability import pvalues
from longcart.models.estimates import critical, narrowed, ratio, row_norms, two_sided

METHODS = ("reference", "pairwise", "consecutive")
NODE = "node"
STATISTICS = ["estimate", "std_error", "df", "statistic", "p_value", "conf_low", "conf_high"]


@dataclass(frozen=True)
class Difference:
    """A value on an axis that has been contrasted."""

    later: Any
    earlier: Any


@dataclass(frozen=True)
class Effects:
    """Quantities on a grid, whose first axis is the node.

    The arrays are (nodes, points), on the model's scale.
    """

    record: FittedTree
    kind: str  # "means", "slopes" or "contrasts"
    nodes: list[Any]
    grid: Grid
    estimate: Array
    std_error: Array
    df: Array
    root: Array  # (nodes, points, K), whose rows' products are the covariances
    level: float
    scale: Scale
    adjust: str = "none"
    by_default: bool = False  # Whether each value is compared with the first, for want of another choice.

    @property
    def axes(self) -> Axes:
        return {NODE: self.nodes} | self.grid.axes

    @property
    def contrasted(self) -> list[str]:
        return [name for name, values in self.axes.items() if isinstance(values[0], Difference)]

    def statistics(self) -> pd.DataFrame:
        """Give `tidy`'s columns for each combination of the axes. Tests stay on the model's scale."""
        statistic = ratio(self.estimate, self.std_error)
        p_value, n_tests = self._adjusted(two_sided(statistic, self.df))
        half_width = np.empty(statistic.shape)
        for n in np.unique(n_tests).tolist():
            level = 1 - pvalues.first_level(1 - self.level, n, self.adjust)
            here = n_tests == n
            half_width[here] = (critical(self.df, level) * self.std_error)[here]
        undo = self.scale.undo
        with np.errstate(over="ignore"):
            columns = {
                "estimate": undo(self.estimate),
                "std_error": self.std_error * self.scale.slope(self.estimate),
                "df": self.df,
                "statistic": statistic,
                "p_value": p_value,
                "conf_low": undo(self.estimate - half_width),
                "conf_high": undo(self.estimate + half_width),
            }
        return pd.DataFrame({name: column.ravel() for name, column in columns.items()})

    def _adjusted(self, p_value: Array) -> tuple[Array, Array]:
        """Give the adjusted p-values, and the number of tests in each one's set."""
        adjusted = p_value.ravel().copy()
        n_tests = np.ones(p_value.size, dtype=int)
        if self.adjust != "none":
            for places in self._sets():
                tested = places[~np.isnan(adjusted[places])]
                log_p = np.log(np.maximum(adjusted[tested], 1e-320))
                adjusted[tested] = np.exp(pvalues.adjust(log_p, self.adjust))
                n_tests[tested] = len(tested)
        return adjusted.reshape(p_value.shape), n_tests.reshape(p_value.shape)

    def _sets(self) -> Array:
        """Give the flat places of the contrasts, with a row for those that share their other variables."""
        shape = [len(values) for values in self.axes.values()]
        places = np.arange(self.estimate.size).reshape(shape)
        contrasted_last = np.argsort([name in self.contrasted for name in self.axes], kind="stable")
        set_size = math.prod(len(self.axes[name]) for name in self.contrasted)
        return places.transpose(contrasted_last).reshape(-1, set_size)

    def heterogeneity(self) -> pd.DataFrame:
        """Test, after Welch, that each quantity is the same in every node that can estimate it."""
        if len(self.nodes) < 2 or NODE in self.contrasted:
            raise LongCARTError(
                "heterogeneity() compares a quantity across subgroups, so it needs a tree with a split, and "
                'a result that is not already of="node".'
            )
        tests = [
            welch.equality_test(self.estimate[:, k], self.std_error[:, k], self.df[:, k], self.root[:, k])
            for k in range(self.estimate.shape[1])
        ]
        return pd.DataFrame(tests, columns=list(welch.FTest._fields))


def means(record: FittedTree, nodes: list[int], at: object, by: object, scale: str, level: float) -> Effects:
    """Estimate each node's mean at the points that `at` and `by` choose."""
    axes = read_axes(record, at, {"by": names_in("by", by)})
    grid = reference_grid(record, axes)
    note_doubts(record, grid)
    extrapolation.note_outside_rules(record, nodes, grid)
    return _evaluate(record, "means", nodes, grid, level, record.scale_of_means(scale))


def slopes(record: FittedTree, nodes: list[int], at: object, by: object, level: float) -> Effects:
    """Estimate each node's rate of change in time at the points that `at` and `by` choose."""
    axes = read_axes(record, at, {"by": names_in("by", by)})
    grid = slope_grid(record, axes)
    time = str(record.source.typical.time)
    # A slope is a contrast across time, so for the warnings time is an axis even where it was held.
    with_time_axis = replace(
        grid,
        axes={time: [grid.held.get(time)]} | grid.axes,
        held={name: value for name, value in grid.held.items() if name != time},
    )
    note_doubts(record, with_time_axis, contrasted=[time])
    extrapolation.note_outside_rules(record, nodes, grid, contrasted=[time])
    return _evaluate(record, "slopes", nodes, grid, level, scales.SLOPES)


def contrasts(
    record: FittedTree,
    nodes: list[int],
    of: object,
    at: object,
    by: object,
    method: str,
    adjust: str,
    scale: str,
    level: float,
    reference: object,
) -> Effects:
    """Estimate the differences across the variables in `of`. With several, they are of differences."""
    names = names_in("of", of)
    others = names_in("by", by)
    within = [known_name(record, "of", name) for name in names if name != NODE]  # Compared within each node.
    if not names or set(within) & {known_name(record, "by", name) for name in others}:
        raise LongCARTError("of must name what to compare, and by must name other variables than those.")
    compared = [*within, NODE] if NODE in names else within
    pairing = Pairing(method, _references(record, compared, reference, method))

    axes = read_axes(record, at, {"by": others, "of": within})
    compared_last = [name for name in axes if name not in within] + within
    grid = reference_grid(record, {name: axes[name] for name in compared_last}, within)
    note_doubts(record, grid, within)
    extrapolation.note_outside_rules(record, nodes, grid, within)
    extrapolation.note_times_of_grid(record, nodes, grid)

    for name in within:
        grid = _across_variable(grid, name, axes[name], pairing)
    if within and not following.bearing_on(record, within):
        _warn_of_no_term(record, within)
    found = _evaluate(record, "contrasts", nodes, grid, level, _for_differences(record, scale))
    found = replace(found, adjust=adjust, by_default=method == "reference" and reference is None)
    return _across_nodes(found, pairing) if NODE in names else found


def _references(record: FittedTree, compared: list[str], reference: object, method: str) -> dict[str, object]:
    """Give the value that the user chose to compare the others with, by variable."""
    if reference is None:
        return {}
    if method != "reference":
        raise LongCARTError(f'method="{method}" has no reference. Leave out one of the two.')
    if not isinstance(reference, Mapping):
        if len(compared) > 1:
            raise LongCARTError(
                "of names several variables, so reference must say whose it is, as in "
                f"reference={{{compared[-1]!r}: ...}}."
            )
        return {compared[0]: reference}
    given = {
        name if name == NODE else known_name(record, "reference", name): value
        for name, value in reference.items()
    }
    stray = [name for name in given if name not in compared]
    if stray:
        raise LongCARTError(f"reference names {stray[0]!r}, which is not compared. Add it to of.")
    return given


def _warn_of_no_term(record: FittedTree, within: list[str]) -> None:
    names = " and ".join(map(repr, within))
    if len(within) > 1:
        names += " together"
    term = ":".join(_as_written(record, name) for name in within)
    warn(
        f"No term of the model changes with {names}, so this difference is zero whatever the data say. To "
        f"estimate it, add {term} to the formula."
    )


def _as_written(record: FittedTree, name: str) -> str:
    """The factor by which a column is in the formula, such as C(t) for t."""
    design = record.design
    return next((text for text in design.needs(random=False) if design.reads([text]) == [name]), name)


def _for_differences(record: FittedTree, scale: str) -> Scale:
    """Give the scale that a user asks for by name, as it applies to a difference."""
    found = record.scale_of_means(scale).for_differences
    if found is None:
        raise LongCARTError(
            f"A difference in {record.design.response_label} has no counterpart on the original scale, as "
            'only a plain log turns differences into ratios. Use scale="model" here, and '
            'means(scale="original").'
        )
    return found


def _across_variable(grid: Grid, name: str, values: list[Any], pairing: Pairing) -> Grid:
    """Replace one axis of a grid by the differences between its `values`."""
    if len(values) < 2:
        raise LongCARTError(f"Comparing across {name!r} needs at least two values of it in at.")
    later, earlier = pairing.places(name, values, n_others=grid.offset.size // len(values))
    axis = list(grid.axes).index(name) - len(grid.axes)  # Counted from the end, as x has one more in front.

    def differences(array: Array) -> Array:
        a, b = array.take(later, axis), array.take(earlier, axis)
        return np.where(np.abs(a - b) <= 1e-14 * np.abs(a), 0.0, a - b)  # What rounding leaves is zero.

    labels = [Difference(values[j], values[k]) for j, k in zip(later, earlier, strict=True)]
    return replace(
        grid, axes=grid.axes | {name: labels}, x=differences(grid.x), offset=differences(grid.offset)
    )


def _across_nodes(found: Effects, pairing: Pairing) -> Effects:
    """Replace the nodes by the differences between them."""
    if len(found.nodes) < 2:
        raise LongCARTError(f"Comparing across {NODE!r} needs a tree with a split.")
    later, earlier = pairing.places(NODE, found.nodes, n_others=found.estimate.shape[1])
    error_a, error_b = found.std_error[later], found.std_error[earlier]
    root = found.root[later] - found.root[earlier]
    std_error = row_norms(root.reshape(error_a.size, -1)).reshape(error_a.shape)
    return replace(
        found,
        nodes=[Difference(found.nodes[j], found.nodes[k]) for j, k in zip(later, earlier, strict=True)],
        estimate=found.estimate[later] - found.estimate[earlier],
        std_error=np.where(np.isnan(error_a + error_b), np.nan, std_error),
        df=welch.df_of_difference(error_a, found.df[later], error_b, found.df[earlier]),
        root=root,
    )


def _evaluate(
    record: FittedTree, kind: str, nodes: list[int], grid: Grid, level: float, scale: Scale
) -> Effects:
    """Estimate xᵀβ + offset in each node, for each point of a grid."""
    if NODE in grid.axes or set(grid.axes) & set(STATISTICS):
        raise LongCARTError(
            f"A variable of the grid has the name of a column of the result. Rename it: {list(grid.axes)}."
        )
    x = grid.x.reshape(len(grid.x), -1)
    by_node = [record.source.estimates(node) for node in nodes]
    extrapolation.note_times_of_grid(record, nodes, grid)
    for node, found in zip(nodes, by_node, strict=True):
        warn(*findings.not_estimable(node, found, x, "point"))
    precision.note_approximate_file(record, nodes[0])

    estimate = np.array([found.mean(x) for found in by_node]) + grid.offset.ravel()
    unknown = np.isnan(estimate)
    std_error = np.where(unknown, np.nan, [found.error_of(x) for found in by_node])
    for node, lacks_error in zip(nodes, np.isnan(std_error) & ~unknown, strict=True):
        if lacks_error.any():
            precision.warn_of_no_error(record, node, f"some of these {kind}")

    # A root of the covariance of all the nodes' coefficients: (nodes × p, K).
    roots = [found.cov_root for found in by_node]
    joint = narrowed(np.vstack(roots)) if record.nodes_covary else scipy.linalg.block_diag(*roots)
    return Effects(
        record=record,
        kind=kind,
        nodes=list(nodes),
        grid=grid,
        estimate=estimate,
        std_error=std_error,
        df=np.where(unknown, np.nan, [found.df_of(x) for found in by_node]),
        root=x.T @ joint.reshape(len(nodes), len(x), -1),
        level=level,
        scale=scale,
    )


def labelled(axes: Axes, sign: str) -> pd.DataFrame:
    """Make a table of the grid's variables, with a contrast as text such as "96 - 0"."""

    def label(value: object) -> object:
        return f"{value.later} {sign} {value.earlier}" if isinstance(value, Difference) else value

    return crossed({name: list(map(label, values)) for name, values in axes.items()})
