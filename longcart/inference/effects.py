"""Estimated quantities in each node, with their tests, intervals and adjustments."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from longcart._common.arrays import Array
from longcart.families.scales import Scale
from longcart.fitted.tree import FittedTree
from longcart.inference.grid import Axes, Grid, crossed
from longcart.inference.simultaneous import Dunnett, Largest, Tukey
from longcart.instability import pvalues
from longcart.models.estimates import critical, ratio, two_sided

ADJUSTMENTS = (*pvalues.ADJUSTMENTS, "tukey", "dunnett")
NODE = "node"
STATISTICS = ["estimate", "std_error", "df", "statistic", "p_value", "conf_low", "conf_high"]


@dataclass(frozen=True)
class Difference:
    """A value on an axis that has been contrasted."""

    later: object
    earlier: object


@dataclass(frozen=True, kw_only=True)
class Question:
    """The options that means, slopes and contrasts have in common."""

    at: object = None
    by: object = None
    scale: str = "model"
    level: float = 0.95
    weights: str = "equal"
    population: bool = False
    overall: bool = False
    compare: str | None = None


@dataclass(frozen=True, kw_only=True)
class Effects:
    """Quantities on a grid, whose first axis is the node.

    The arrays are (nodes, points), on the scale of the tests.
    """

    record: FittedTree
    kind: str  # "means", "slopes" or "contrasts"
    question: Question
    nodes: list[Any]
    grid: Grid  # It says how the variables were set. Each node's own columns are in `x`.
    x: Array  # (nodes, p, points) how the quantities depend on each node's coefficients
    estimate: Array
    std_error: Array
    df: Array
    root: Array  # (nodes, points, K), whose rows' products are the covariances
    scale: Scale
    adjust: str = "none"
    by_default: bool = False  # Whether each value is compared with the first, for want of another choice.
    exposures: Array | None = None  # The offsets that the quantities are for, if they depend on those.

    @property
    def level(self) -> float:
        return self.question.level

    @property
    def axes(self) -> Axes:
        return {NODE: self.nodes} | self.grid.axes

    @property
    def contrasted(self) -> list[str]:
        return [name for name, values in self.axes.items() if isinstance(values[0], Difference)]

    @property
    def has_overall(self) -> bool:
        """Whether the first node is the whole cohort, beside its subgroups."""
        return len(self.nodes) > 1 and self.nodes[0] == 1

    def statistics(self) -> pd.DataFrame:
        """Give `tidy`'s columns for each combination of the axes. Tests stay on the model's scale."""
        estimate, error, df = self.estimate.ravel(), self.std_error.ravel(), self.df.ravel()
        statistic = ratio(estimate, error)
        p_value, multiple = two_sided(statistic, df), critical(df, self.level)
        if self.adjust != "none":
            for places in self._sets():
                tested = places[~np.isnan(p_value[places])]
                if len(tested) > 1:
                    p_value[tested], multiple[tested] = self._adjusted(tested, statistic[tested], df[tested])
        undo = self.scale.undo
        with np.errstate(over="ignore"):
            columns = {
                "estimate": undo(estimate),
                "std_error": error * self.scale.slope(estimate),
                "df": df,
                "statistic": statistic,
                "p_value": p_value,
                "conf_low": undo(estimate - multiple * error),
                "conf_high": undo(estimate + multiple * error),
            }
        return pd.DataFrame(columns)

    def _adjusted(self, places: Array, statistic: Array, df: Array) -> tuple[Array, Array]:
        """Give one set's adjusted p-values, and the multiples of the errors that make its intervals."""
        n = len(places)
        largest: Largest
        if self.adjust == "tukey":  # Among the fewest means that have this many pairs.
            largest = Tukey(math.ceil((1 + math.sqrt(1 + 8 * n)) / 2))
        elif self.adjust == "dunnett":
            largest = Dunnett(self.root.reshape(self.estimate.size, -1)[places])
        else:
            log_p = np.log(np.maximum(two_sided(statistic, df), 1e-320))
            level = 1 - pvalues.first_level(1 - self.level, n, self.adjust)
            return np.exp(pvalues.adjust(log_p, self.adjust)), critical(df, level)
        return largest.p_value(statistic, df), largest.critical(df, self.level)

    def _sets(self) -> Array:
        """Give the flat places of the contrasts, with a row for those that share their other variables."""
        shape = [len(values) for values in self.axes.values()]
        places = np.arange(self.estimate.size).reshape(shape)
        contrasted_last = np.argsort([name in self.contrasted for name in self.axes], kind="stable")
        set_size = math.prod(len(self.axes[name]) for name in self.contrasted)
        return places.transpose(contrasted_last).reshape(-1, set_size)


def labelled(axes: Axes, sign: str) -> pd.DataFrame:
    """Make a table of the grid's variables, with a contrast as text such as "96 - 0"."""

    def label(value: object) -> object:
        return f"{value.later} {sign} {value.earlier}" if isinstance(value, Difference) else value

    return crossed({name: list(map(label, values)) for name, values in axes.items()})
