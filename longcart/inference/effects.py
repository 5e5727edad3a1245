"""Means, slopes and contrasts in each node, with their tests and intervals."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd
import scipy

from longcart._common.arrays import Array
from longcart._common.column import match
from longcart._common.errors import LongCARTError, examples, warn
from longcart.families import scales
from longcart.families.scales import Scale
from longcart.fitted import findings
from longcart.fitted.tree import FittedTree
from longcart.inference import following, precision
from longcart.inference.grid import (
    MAX_POINTS,
    Axes,
    Grid,
    crossed,
    known_name,
    names_in,
    note_doubts,
    note_extrapolation,
    note_outside_rule,
    read_axes,
    reference_grid,
)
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
        half = np.empty(statistic.shape)
        for n in np.unique(n_tests).tolist():
            level = 1 - pvalues.first_level(1 - self.level, n, self.adjust)
            half[n_tests == n] = (critical(self.df, level) * self.std_error)[n_tests == n]
        undo = self.scale.undo
        with np.errstate(over="ignore"):
            columns = {
                "estimate": undo(self.estimate),
                "std_error": self.std_error * self.scale.slope(self.estimate),
                "df": self.df,
                "statistic": statistic,
                "p_value": p_value,
                "conf_low": undo(self.estimate - half),
                "conf_high": undo(self.estimate + half),
            }
        return pd.DataFrame({name: column.ravel() for name, column in columns.items()})

    def _adjusted(self, p_value: Array) -> tuple[Array, Array]:
        """The adjusted p-values, and the number of tests in each one's set.

        A set is the contrasts that share their node and their other variables, and can be tested.
        """
        adjusted, n_tests = p_value.ravel().copy(), np.ones(p_value.size, dtype=int)
        if self.adjust != "none":
            shape = [len(values) for values in self.axes.values()]
            contrasted_last = np.argsort([name in self.contrasted for name in self.axes], kind="stable")
            size = int(np.prod([len(self.axes[name]) for name in self.contrasted]))
            for places in np.arange(p_value.size).reshape(shape).transpose(contrasted_last).reshape(-1, size):
                tested = places[~np.isnan(adjusted[places])]
                log_p = np.log(np.maximum(adjusted[tested], 1e-320))
                adjusted[tested] = np.exp(pvalues.adjust(log_p, self.adjust))
                n_tests[tested] = len(tested)
        return adjusted.reshape(p_value.shape), n_tests.reshape(p_value.shape)

    def heterogeneity(self) -> pd.DataFrame:
        """Welch's test that each quantity is the same in every node that can estimate it."""
        if len(self.nodes) < 2 or NODE in self.contrasted:
            raise LongCARTError(
                "heterogeneity() compares a quantity across subgroups, so it needs a tree with a "
                "split, and a "
                'result that is not already of="node".'
            )
        rows = [
            _welch(*(a[:, k] for a in (self.estimate, self.std_error, self.df, self.root)))
            for k in range(self.estimate.shape[1])
        ]
        return pd.DataFrame(rows, columns=["statistic", "df", "df_denominator", "p_value"])


def _welch(estimate: Array, error: Array, df: Array, root: Array) -> tuple[float, ...]:
    known = np.flatnonzero(error > 0)
    if (n := len(known)) < 2:
        return (np.nan,) * 4
    unit = error[known].max()
    steps = np.diff(root[known], axis=0) / unit
    covariance, differences = steps @ steps.T, np.diff(estimate[known]) / unit
    if np.trace(covariance) < 1e-16:  # It is made of shared coefficients alone.
        return (np.nan,) * 4
    wald = differences @ np.linalg.pinv(covariance, hermitian=True) @ differences
    weights = (unit / error[known]) ** 2
    doubt = ((1 - weights / weights.sum()) ** 2 / df[known]).sum() / (n * n - 1)
    statistic, denominator = wald / (n - 1) / (1 + 2 * (n - 2) * doubt), 1 / (3 * doubt) if doubt else np.inf
    return statistic, n - 1, denominator, f_tail(statistic, n - 1, denominator)


def f_tail(statistic: float, df: float, denominator: float) -> float:
    if denominator > 1e9:
        return float(scipy.special.chdtrc(df, df * statistic))
    return float(scipy.special.fdtrc(df, denominator, statistic))


def means(record: FittedTree, nodes: list[int], at: Any, by: Any, scale: str, level: float) -> Effects:
    grid = reference_grid(record, read_axes(record, at, {"by": names_in("by", by)}))
    note_doubts(record, grid)
    _note_outside_rules(record, nodes, grid)
    return evaluate(record, "means", nodes, grid, level, record.scale_of_means(scale))


def slopes(record: FittedTree, nodes: list[int], at: Any, by: Any, level: float) -> Effects:
    grid = slope_grid(record, read_axes(record, at, {"by": names_in("by", by)}))
    time = str(record.source.typical.time)
    others = {name: value for name, value in grid.held.items() if name != time}
    note_doubts(record, replace(grid, axes={time: [grid.held.get(time)]} | grid.axes, held=others), [time])
    _note_outside_rules(record, nodes, grid, [time])
    return evaluate(record, "slopes", nodes, grid, level, scales.SLOPES)


def contrasts(
    record: FittedTree,
    nodes: list[int],
    of: Any,
    at: Any,
    by: Any,
    method: str,
    adjust: str,
    scale: str,
    level: float,
    reference: Any,
) -> Effects:
    names, others = names_in("of", of), names_in("by", by)
    within = [known_name(record, "of", name) for name in names if name != NODE]
    if not names or set(within) & {known_name(record, "by", name) for name in others}:
        raise LongCARTError("of must name what to compare, and by must name other variables than those.")
    references = _references(record, [*within, *(name for name in names if name == NODE)], reference, method)
    axes = read_axes(record, at, {"by": others, "of": within})
    axes = {name: axes[name] for name in (*(name for name in axes if name not in within), *within)}
    grid = reference_grid(record, axes, within)
    note_doubts(record, grid, within)
    _note_outside_rules(record, nodes, grid, within)
    _note_extrapolation(record, nodes, grid)
    for name in within:
        values, axis = axes[name], list(axes).index(name) - len(axes)
        later, earlier = _pairs(name, values, method, references, grid.offset.size // len(values))
        x, offset = (_difference(a.take(later, axis), a.take(earlier, axis)) for a in (grid.x, grid.offset))
        labels = [Difference(values[a], values[b]) for a, b in zip(later, earlier, strict=True)]
        grid = replace(grid, axes=grid.axes | {name: labels}, x=x, offset=offset)
    if within and not following.bearing_on(record, within):
        warn(
            f"No term of the model changes with {' and '.join(map(repr, within))}"
            f"{' together' if len(within) > 1 else ''}, so this difference is zero whatever the data say. "
            f"To estimate it, add {':'.join(_as_written(record, name) for name in within)} to the formula."
        )
    found = evaluate(record, "contrasts", nodes, grid, level, _for_differences(record, scale))
    found = replace(found, adjust=adjust, by_default=method == "reference" and reference is None)
    return _across_nodes(found, method, references) if NODE in names else found


def _references(record: FittedTree, compared: list[str], reference: Any, method: str) -> dict[str, Any]:
    """The value that the user chose to compare the others with, by variable."""
    if reference is None:
        return {}
    if method != "reference":
        raise LongCARTError(f'method="{method}" has no reference. Leave out one of the two.')
    if not isinstance(reference, Mapping):
        if len(compared) > 1:
            raise LongCARTError(
                f"of names several variables, so reference must say whose it is, as in "
                f"reference={{{compared[-1]!r}: ...}}."
            )
        return {compared[0]: reference}
    given = {
        name if name == NODE else known_name(record, "reference", name): value
        for name, value in reference.items()
    }
    if stray := [name for name in given if name not in compared]:
        raise LongCARTError(f"reference names {stray[0]!r}, which is not compared. Add it to of.")
    return given


def _as_written(record: FittedTree, name: str) -> str:
    """The factor by which a column is in the formula, such as C(t) for t."""
    design = record.design
    return next((text for text in design.needs(random=False) if design.reads([text]) == [name]), name)


def _for_differences(record: FittedTree, scale: str) -> Scale:
    found = record.scale_of_means(scale).for_differences
    if found is None:
        raise LongCARTError(
            f"A difference in {record.design.response_label} has no counterpart on the original scale, as "
            'only a plain log turns differences into ratios. Use scale="model" here, and '
            'means(scale="original").'
        )
    return found


def _difference(a: Array, b: Array) -> Array:
    """a − b, with what rounding leaves of equal numbers as zero."""
    return np.where(np.abs(a - b) <= 1e-14 * np.abs(a), 0.0, a - b)


def _pairs(
    name: str, values: list[Any], method: str, references: dict[str, Any], others: int
) -> tuple[list[int], list[int]]:
    """The places of the later and the earlier value of each contrast."""
    n = len(values)
    if n < 2:
        remedy = "a tree with a split" if name == NODE else "at least two values of it in at"
        raise LongCARTError(f"Comparing across {name!r} needs {remedy}.")
    if method == "pairwise" and others * n * (n - 1) // 2 > MAX_POINTS:
        raise LongCARTError(
            f"The grid would have over {MAX_POINTS:,} pairs, which is the limit. Give at fewer values."
        )
    if method == "reference":
        first = _place_of(name, references[name], values) if name in references else 0
        pairs = [(first, k) for k in range(n) if k != first]
    else:
        pairs = list(combinations(range(n), 2) if method == "pairwise" else pairwise(range(n)))
    return [later for _, later in pairs], [earlier for earlier, _ in pairs]


def _place_of(name: str, reference: Any, values: list[Any]) -> int:
    place = int(match([reference], values)[0]) if pd.api.types.is_scalar(reference) else -1
    if place < 0:
        raise LongCARTError(
            f"reference must be one of the values of {name!r} that are compared ({examples(values, 12)}), "
            f"not {reference!r}."
        )
    return place


def _across_nodes(found: Effects, method: str, references: dict[str, Any]) -> Effects:
    """Differences between nodes, with the degrees of freedom of Welch and Satterthwaite."""
    later, earlier = _pairs(NODE, found.nodes, method, references, found.estimate.shape[1])
    root, (a, b) = (
        found.root[later] - found.root[earlier],
        (found.std_error[side] for side in (later, earlier)),
    )
    share = ratio(a, np.hypot(a, b)) ** 2
    with np.errstate(divide="ignore"):
        df = 1 / (share**2 / found.df[later] + (1 - share) ** 2 / found.df[earlier])
    return replace(
        found,
        nodes=[Difference(found.nodes[j], found.nodes[k]) for j, k in zip(later, earlier, strict=True)],
        estimate=found.estimate[later] - found.estimate[earlier],
        std_error=np.where(np.isnan(a + b), np.nan, row_norms(root.reshape(a.size, -1)).reshape(a.shape)),
        df=df,
        root=root,
    )


def evaluate(
    record: FittedTree, kind: str, nodes: list[int], grid: Grid, level: float, scale: Scale
) -> Effects:
    if NODE in grid.axes or set(grid.axes) & set(STATISTICS):
        raise LongCARTError(
            f"A variable of the grid has the name of a column of the result. Rename it: {list(grid.axes)}."
        )
    x, found = grid.x.reshape(len(grid.x), -1), [record.source.estimates(node) for node in nodes]
    _note_extrapolation(record, nodes, grid)
    for node, estimates in zip(nodes, found, strict=True):
        warn(*findings.not_estimable(node, estimates, x, "point"))
    precision.note_approximate_file(record, nodes[0])
    estimate = np.array([e.mean(x) for e in found]) + grid.offset.ravel()
    std_error = np.where(np.isnan(estimate), np.nan, [e.error_of(x) for e in found])
    for node, lost in zip(nodes, np.isnan(std_error) & ~np.isnan(estimate), strict=True):
        if lost.any():
            precision.warn_of_no_error(record, node, f"some of these {kind}")
    roots = [e.cov_root for e in found]
    joint = narrowed(np.vstack(roots)) if record.nodes_covary else scipy.linalg.block_diag(*roots)
    return Effects(
        record=record,
        kind=kind,
        nodes=list(nodes),
        grid=grid,
        estimate=estimate,
        std_error=std_error,
        df=np.where(np.isnan(estimate), np.nan, [e.df_of(x) for e in found]),
        root=x.T @ joint.reshape(len(nodes), len(x), -1),
        level=level,
        scale=scale,
    )


def _note_extrapolation(record: FittedTree, nodes: list[int], grid: Grid) -> None:
    times = grid.axes.get(record.source.typical.time or "", [])
    for node in nodes if all(isinstance(time, int | float) for time in times) else ():
        note_extrapolation(record, node, np.array(times, dtype=float))


def _note_outside_rules(
    record: FittedTree, nodes: list[int], grid: Grid, contrasted: Collection[str] = ()
) -> None:
    """A level that a node lacks gives NaN, with its own warning. A number gives an extrapolation."""
    values = grid.axes | {name: [value] for name, value in grid.held.items()}
    bearing, means = following.bearing_on(record, contrasted), record.source.typical.means
    for node in nodes:
        note_outside_rule(
            record, node, {name: values[name] for name in values if name in bearing and name in means}
        )


def labelled(axes: Axes, sign: str) -> pd.DataFrame:
    """The grid's variables, with a contrast as text such as "96 - 0"."""

    def label(value: Any) -> Any:
        return f"{value.later} {sign} {value.earlier}" if isinstance(value, Difference) else value

    return crossed({name: [label(value) for value in values] for name, values in axes.items()})
