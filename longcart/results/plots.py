"""A tree's figures. matplotlib is imported when the first one is drawn."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from longcart._common import arguments as check
from longcart._common.errors import LongCARTError
from longcart.fitted.data import data_of
from longcart.fitted.tree import FittedTree
from longcart.inference import prediction
from longcart.report import frames
from longcart.report.labels import LabelsLike
from longcart.report.wording import Wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class DataPlots:
    """The figures that both a tree and a single model draw."""


class TreePlots(DataPlots):
    """The plotting methods of `TreeResult`."""

    _record: FittedTree

    def plot(
        self,
        *,
        style: str = "auto",
        maxdepth: int | None = None,
        labels: LabelsLike = None,
        at: Mapping[str, Any] | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the tree, with each leaf's size, equation and trajectory.

        Parameters
        ----------
        style : {"auto", "full", "compact"}
            The compact style has one row a leaf and no trajectories. It is the default above 16 leaves.
        maxdepth : int, optional
            Draw the nodes at this depth as leaves.
        labels : dict, optional
            New names for variables and terms.
        at : dict, optional
            As in `plot_profiles`.
        ax : Axes, optional
            Shrink the tree into these axes. By default the figure is as large as the tree needs.
        """
        from longcart.report.figures import tree

        style = check.choice("style", style, ("auto", "full", "compact"))
        depth = None if maxdepth is None else check.whole("maxdepth", maxdepth, 0)
        return tree.draw(Wording(self._record, labels), style, depth, at, ax)

    def plot_profiles(
        self,
        *,
        panels: bool = False,
        subjects: bool = False,
        level: float | None = 0.95,
        at: Mapping[str, Any] | None = None,
        labels: LabelsLike = None,
        ax: "Axes | None" = None,
    ) -> "Axes | Figure":
        """Draw each subgroup's mean curve over the times at which it was seen.

        Parameters
        ----------
        panels : bool
            Give each subgroup a panel and return the Figure. By default they share one Axes.
        subjects : bool
            Draw the subjects' own lines behind the curves: at most 200 a subgroup, evenly chosen.
        level : float or None
            The level of the pointwise confidence bands, or None for no bands.
        at : dict, optional
            Values for the model's other variables. By default each is held at its mean, or at its
            commonest value if it is categorical or binary.
        labels : dict, optional
        ax : Axes, optional
        """
        from longcart.report.figures import profiles

        if check.flag("panels", panels) and ax is not None:
            raise LongCARTError("panels=True makes a figure of its own. Leave out ax, or panels.")
        data = data_of(self._record, "subjects=True") if check.flag("subjects", subjects) else None
        band = None if level is None else check.share("level", level, 0.95)
        words = Wording(self._record, labels)
        return (
            profiles.in_panels(words, band, at, data)
            if panels
            else profiles.overlaid(words, band, at, data, ax)
        )

    def plot_diagnostics(self, *, labels: LabelsLike = None) -> "Figure":
        """Draw residuals against fitted values and time, and normal plots of them and the random effects."""
        from longcart.report.figures import diagnostics

        record, data = self._record, data_of(self._record, "plot_diagnostics()")
        fitted = np.asarray(prediction.fitted(record, record.root))
        return diagnostics.draw(Wording(record, labels), data, fitted)

    def plot_prune_path(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the number of leaves that each γ keeps."""
        from longcart.report.figures import selection

        return selection.prune_path(frames.prune_path(self._record), ax)
