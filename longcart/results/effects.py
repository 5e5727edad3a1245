"""Means, slopes or contrasts."""

from typing import TYPE_CHECKING

from longcart._common import arguments as check
from longcart.inference.effects import Effects
from longcart.report import effects
from longcart.report.labels import LabelsLike
from longcart.report.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class EffectsResult(Table):
    """What `means`, `slopes` and `contrasts` return. It prints, converts and saves as any `Table` does.

    `to_frame` has ``node``, the grid's variables, and the columns of `tidy` from ``estimate`` on.

    Examples
    --------
    >>> import longcart
    >>> data = longcart.datasets.simulate_paper_tree(seed=1)
    >>> fit = longcart.longcart("y ~ time", data, group="id", patvars="x1")
    >>> change = fit.contrasts("time", at={"time": [0, 3]})
    >>> change.to_frame()["time"].tolist()
    ['3 - 0', '3 - 0']
    >>> bool(change.heterogeneity().to_frame()["p_value"].item() < 0.001)
    True
    """

    def __init__(self, results: list[Effects], labels: LabelsLike, digits: int) -> None:
        self._results, self._labels, self._digits = results, labels, check.whole("digits", digits, 0, 12)
        super().__init__(*effects.table(results, labels, self._digits))

    def heterogeneity(self) -> Table:
        """Test whether each quantity is the same in all subgroups.

        Only an honest tree's test keeps its level.
        """
        return Table(*effects.heterogeneity(self._results, self._labels))

    def plot(
        self,
        *,
        labels: LabelsLike = None,
        width: float | None = None,
        title: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw a forest plot: each estimate and its interval, with the numbers beside it.

        With several responses, each gets a panel of a new figure, and the first panel is returned.
        """
        from longcart.report.figures import forest

        return forest.draw(
            self._results, labels or self._labels, self._digits, check.inches(width), title, ax
        )
