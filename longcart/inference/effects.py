"""Means, slopes and contrasts in each node, with their tests and intervals."""

from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import pandas as pd
import scipy

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError, warn
from longcart.fitted import findings
from longcart.fitted.tree import FittedTree
from longcart.inference.grid import (
    MAX_POINTS,
    Axes,
    Grid,
    crossed,
    known_name,
    names_in,
    note_extrapolation,
    read_axes,
    reference_grid,
)
from longcart.inference.scales import Scale, for_differences, scale_of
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

    @property
    def axes(self) -> Axes:
        return {NODE: self.nodes} | self.grid.axes

    @property
    def contrasted(self) -> list[str]:
        return [name for name, values in self.axes.items() if isinstance(values[0], Difference)]

    def statistics(self) -> pd.DataFrame:
        """`tidy`'s columns, one row for each combination of the axes. Tests stay on the model's scale."""
        statistic = ratio(self.estimate, self.std_error)
        p_value, family = self._adjusted(two_sided(statistic, self.df))
        level = 1 - pvalues.first_level(1 - self.level, family, self.adjust)
        half, undo = critical(self.df, level) * self.std_error, self.scale.undo
        with np.errstate(over="ignore"):
            error = self.std_error * self.scale.slope(self.estimate)
            columns = (
                undo(self.estimate),
                error,
                self.df,
                statistic,
                p_value,
                undo(self.estimate - half),
                undo(self.estimate + half),
            )
        return pd.DataFrame({name: column.ravel() for name, column in zip(STATISTICS, columns, strict=True)})

    def _adjusted(self, p_value: Array) -> tuple[Array, int]:
        """A family is the contrasts that share their node and their other variables."""
        if self.adjust == "none":
            return p_value, 1
        names, shape = list(self.axes), [len(values) for values in self.axes.values()]
        order = np.argsort([name in self.contrasted for name in names], kind="stable")
        size = int(np.prod([len(self.axes[name]) for name in self.contrasted]))
        flat = p_value.ravel().copy()
        for family in np.arange(flat.size).reshape(shape).transpose(order).reshape(-1, size):
            known = family[~np.isnan(flat[family])]
            flat[known] = np.exp(pvalues.adjust(np.log(np.maximum(flat[known], 1e-320)), self.adjust))
        return flat.reshape(p_value.shape), size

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
    return evaluate(record, "means", nodes, grid, level, scale_of(record, scale))


def slopes(record: FittedTree, nodes: list[int], at: Any, by: Any, level: float) -> Effects:
    """By a central difference, which is exact for a quadratic and good to about 1e-9 for any smooth curve."""
    typical, axes = record.source.typical, read_axes(record, at, {"by": names_in("by", by)})
    time, span = typical.time, record.source.time_range(1)
    if time is None or time not in record.design.inputs or not span:
        raise LongCARTError("slopes() needs a time in the formula. Name its column with time= when you fit.")
    if typical.ticks:
        raise LongCARTError(
            f"The formula takes {time!r} as categories, so it has no slope. For the change from one "
            "visit to the "
            f'next, use contrasts({time!r}, method="consecutive").'
        )
    centre = typical.means.get(time, (span[0] + span[1]) / 2)
    times = np.array(axes.get(time, [centre]), dtype=float)
    step = 1e-5 * (span[1] - span[0])
    after, before = (
        reference_grid(record, axes | {time: (times + shift).tolist()}) for shift in (step, -step)
    )
    run = ((times + step) - (times - step)).reshape([-1 if name == time else 1 for name in after.axes])
    held = after.held | ({} if time in axes else {time: centre})
    grid = Grid(axes, (after.x - before.x) / run, (after.offset - before.offset) / run, held, after.averaged)
    return evaluate(record, "slopes", nodes, grid, level, Scale(mean="slope"))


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
) -> Effects:
    names, others = names_in("of", of), names_in("by", by)
    within = [known_name(record, "of", name) for name in names if name != NODE]
    if not names or set(within) & {known_name(record, "by", name) for name in others}:
        raise LongCARTError("of must name what to compare, and by must name other variables than those.")
    axes = read_axes(record, at, {"by": others, "of": within})
    axes = {name: axes[name] for name in (*(name for name in axes if name not in within), *within)}
    grid = reference_grid(record, axes)
    _note_extrapolation(record, nodes, grid)
    for name in within:
        later, earlier = _pairs(name, len(axes[name]), method, grid.offset.size // len(axes[name]))
        axis, values = list(axes).index(name) - len(axes), axes[name]
        x, offset = (_difference(a.take(later, axis), a.take(earlier, axis)) for a in (grid.x, grid.offset))
        labels = [Difference(values[a], values[b]) for a, b in zip(later, earlier, strict=True)]
        grid = replace(grid, axes=grid.axes | {name: labels}, x=x, offset=offset)
    found = replace(
        evaluate(record, "contrasts", nodes, grid, level, for_differences(record, scale)), adjust=adjust
    )
    return _across_nodes(found, method) if NODE in names else found


def _difference(a: Array, b: Array) -> Array:
    """With what rounding leaves of equal numbers as zero."""
    return np.where(np.abs(a - b) > 1e-14 * np.abs(a), a - b, 0.0)


def _pairs(name: str, n: int, method: str, others: int) -> tuple[list[int], list[int]]:
    """The places of the later and the earlier value of each contrast."""
    if n < 2:
        remedy = "a tree with a split" if name == NODE else "at least two values of it in at"
        raise LongCARTError(f"Comparing across {name!r} needs {remedy}.")
    if method == "pairwise" and others * n * (n - 1) // 2 > MAX_POINTS:
        raise LongCARTError(
            f"The grid would have over {MAX_POINTS:,} pairs, which is the limit. Give at fewer values."
        )
    every = {
        "reference": ((0, k) for k in range(1, n)),
        "pairwise": combinations(range(n), 2),
        "consecutive": pairwise(range(n)),
    }
    pairs = list(every[method])
    return [later for _, later in pairs], [earlier for earlier, _ in pairs]


def _across_nodes(found: Effects, method: str) -> Effects:
    """Differences between nodes, with the degrees of freedom of Welch and Satterthwaite."""
    later, earlier = _pairs(NODE, len(found.nodes), method, found.estimate.shape[1])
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
    if found[0].aliasing is None:
        warn(findings.APPROXIMATE)
    estimate = np.array([e.mean(x) for e in found]) + grid.offset.ravel()
    roots = [e.cov_root for e in found]
    joint = narrowed(np.vstack(roots)) if record.nodes_covary else scipy.linalg.block_diag(*roots)
    return Effects(
        record=record,
        kind=kind,
        nodes=list(nodes),
        grid=grid,
        estimate=estimate,
        std_error=np.where(np.isnan(estimate), np.nan, [e.error_of(x) for e in found]),
        df=np.where(np.isnan(estimate), np.nan, [e.df_of(x) for e in found]),
        root=x.T @ joint.reshape(len(nodes), len(x), -1),
        level=level,
        scale=scale,
    )


def _note_extrapolation(record: FittedTree, nodes: list[int], grid: Grid) -> None:
    times = grid.axes.get(record.source.typical.time or "", [])
    for node in nodes if all(isinstance(time, int | float) for time in times) else ():
        note_extrapolation(record, node, np.array(times, dtype=float))


def labelled(axes: Axes, sign: str) -> pd.DataFrame:
    """The grid's variables, with a contrast as text such as "96 - 0"."""

    def label(value: Any) -> Any:
        return f"{value.later} {sign} {value.earlier}" if isinstance(value, Difference) else value

    return crossed({name: [label(value) for value in values] for name, values in axes.items()})
