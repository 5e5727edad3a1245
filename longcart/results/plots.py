"""The figures of trees and models. matplotlib is imported when the first one is drawn."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from longcart._common import arguments as check
from longcart._common.errors import LongCARTError, gathering, silence
from longcart.fitted.data import FitData
from longcart.fitted.tree import FittedTree
from longcart.inference.curves import Curves
from longcart.inference.diagnostics import diagnostics
from longcart.inference.pruning import prune_path
from longcart.report.labels import LabelsLike
from longcart.report.wording import Wording
from longcart.results.answers import SCALES, Answers

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from longcart.report.figures.curves import CurveArtist

By = str | Sequence[str] | bool | None


class DataPlots(Answers):
    """The figures that both a tree and a single model draw."""

    def plot_profiles(
        self,
        *,
        panels: bool | None = None,
        subjects: bool = False,
        level: float | None = 0.95,
        at: Mapping[str, Any] | None = None,
        by: By = None,
        scale: str = "model",
        observed: bool | None = None,
        labels: LabelsLike = None,
        width: float | None = None,
        title: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes | Figure":
        """Draw each subgroup's mean curve over the times at which it was seen.

        Parameters
        ----------
        panels : bool, optional
            Give each subgroup a panel and return the Figure, or let all share one Axes. The default is
            panels for a tree with `by`, a focus or several responses.
        subjects : bool
            Draw the subjects' own lines behind the curves: at most 200 a curve, evenly chosen.
        level : float or None
            The level of the pointwise confidence bands, or None for no bands.
        at : dict, optional
            Values for the model's other variables. By default each is held at its mean, or at its
            commonest value if it is categorical or binary.
        by : str, list of str or False, optional
            Draw a curve for each level of these variables. In panels and for one model, the default is
            the formula's one factor beside time, if it has just one.
        scale : {"model", "original"}
            ``"original"`` undoes a log or square root of the response.
        observed : bool, optional
            Add the observed means with their intervals at scheduled visits, or else a lowess smooth.
            By default, binary responses and counts have them.
        labels : dict, optional
        width : float, optional
            In inches.
        title : str, optional
        ax : Axes, optional
        """
        from longcart.report.figures import profiles

        record, nodes = self._record, [leaf.id for leaf in self._top.leaves()]
        if panels is None:
            panels = bool(record.parts or (ax is None and len(nodes) > 1 and (by or record.selection.focus)))
        if check.flag("panels", panels) and ax is not None and not record.parts:
            raise LongCARTError("panels=True makes a figure of its own. Leave out ax, or panels.")
        if record.parts and (ax is not None or not panels):
            raise LongCARTError(
                "Several responses need panels. For one Axes, choose one with response(name)."
            )
        band = None if level is None else check.share("level", level, 0.95)
        with gathering():
            guess = panels or len(nodes) == 1
            artists = _artists(
                Wording(record, labels),
                at,
                by,
                scale,
                guess,
                observed,
                band,
                check.flag("subjects", subjects),
            )
            if panels:
                return profiles.in_panels(artists, nodes, check.inches(width), title)
            return profiles.overlaid(artists[0], nodes, check.inches(width), title, ax)

    def plot_diagnostics(self, *, by_leaf: bool = False, labels: LabelsLike = None) -> "Figure":
        """Draw residuals against fitted values and time, and normal plots of them and the random effects.

        With `by_leaf`, each subgroup has a row of these. Binary responses and counts get quantile residuals.
        """
        from longcart.report.figures import diagnostics as figure

        tops = self._top.leaves() if check.flag("by_leaf", by_leaf) else [self._top]
        rows = []
        for words in Wording(self._record, labels).responses:
            for top in tops:
                name = [words.response] if self._record.parts else []
                if by_leaf:
                    name.append(words.node(top.id))
                rows.append((", ".join(name), words, diagnostics(words.record, top)))
        return figure.draw(rows)


class TreePlots(DataPlots):
    """Those, and the figures of a tree's shape."""

    def plot(
        self,
        *,
        style: str = "auto",
        maxdepth: int | None = None,
        labels: LabelsLike = None,
        at: Mapping[str, Any] | None = None,
        by: By = None,
        scale: str = "model",
        observed: bool | None = None,
        width: float | None = None,
        title: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the tree, with each leaf's size and curves, and its equation or focus effect where that fits.

        Parameters
        ----------
        style : {"auto", "full", "compact"}
            The compact style has no curves. It is the default above 8 leaves.
        maxdepth : int, optional
            Draw the nodes at this depth as leaves.
        width : float, optional
            In inches; by default at most 7. A tree whose leaves do not fit side by side is turned sideways.
        labels, at, by, scale, observed, title
            As in `plot_profiles`.
        ax : Axes, optional
            Lay the tree out within these axes.
        """
        from longcart.report.figures import tree

        style = check.choice("style", style, ("auto", "full", "compact"))
        depth = None if maxdepth is None else check.whole("maxdepth", maxdepth, 0)
        words = Wording(self._record, labels)
        timed = all(part.source.typical.time for part in self._record.responses) or at or by or observed
        with gathering():
            artists = _artists(words, at, by, scale, True, observed) if timed else []
            return tree.draw(words, artists, style, depth, check.inches(width), title, ax)

    def plot_prune_path(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the number of leaves that each γ keeps."""
        from longcart.report.figures import selection

        with silence():  # The figure shows only γ and the number of leaves, which are always known.
            path = prune_path(self._record)
        return selection.prune_path(path, ax)


def _artists(
    words: Wording,
    at: Any,
    by: By,
    scale: str,
    guess: bool,
    observed: bool | None,
    level: float | None = 0.95,
    subjects: bool = False,
) -> list["CurveArtist"]:
    from longcart.report.figures.curves import CurveArtist

    def by_default(record: FittedTree) -> bool:
        return not record.family.is_linear and isinstance(record.source, FitData)

    scale = check.choice("scale", scale, SCALES)
    curves = [Curves(part.record, at, by, scale, guess) for part in words.responses]
    if any(own.series != curves[0].series for own in curves):  # One legend must serve every response.
        curves = [Curves(part.record, at, by, scale) for part in words.responses]
    return [
        CurveArtist(
            part,
            own,
            level,
            by_default(part.record) if observed is None else check.flag("observed", observed),
            subjects,
        )
        for part, own in zip(words.responses, curves, strict=True)
    ]
