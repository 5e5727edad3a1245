"""The figures of trees and models. matplotlib is imported when the first one is drawn."""

from typing import TYPE_CHECKING, Literal, TypeAlias, get_args, overload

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
from longcart.results.choices import Names, ScaleName, TreeStyle, ValuesByName

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from longcart.report.figures.curves import CurveArtist

CurvesBy: TypeAlias = Names | Literal[False] | None


class DataPlots(Answers):
    """The methods by which `TreeResult` and `ModelResult` draw their curves and residuals."""

    @overload
    def plot_profiles(
        self,
        *,
        panels: Literal[True],
        subjects: bool = False,
        level: float | None = 0.95,
        at: ValuesByName | None = None,
        by: CurvesBy = None,
        scale: ScaleName = "model",
        observed: bool | None = None,
        labels: LabelsLike = None,
        width: float | None = None,
        title: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure": ...

    @overload
    def plot_profiles(
        self,
        *,
        panels: Literal[False],
        subjects: bool = False,
        level: float | None = 0.95,
        at: ValuesByName | None = None,
        by: CurvesBy = None,
        scale: ScaleName = "model",
        observed: bool | None = None,
        labels: LabelsLike = None,
        width: float | None = None,
        title: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes": ...

    @overload
    def plot_profiles(
        self,
        *,
        panels: bool | None = None,
        subjects: bool = False,
        level: float | None = 0.95,
        at: ValuesByName | None = None,
        by: CurvesBy = None,
        scale: ScaleName = "model",
        observed: bool | None = None,
        labels: LabelsLike = None,
        width: float | None = None,
        title: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes | Figure": ...

    def plot_profiles(
        self,
        *,
        panels: bool | None = None,
        subjects: bool = False,
        level: float | None = 0.95,
        at: ValuesByName | None = None,
        by: CurvesBy = None,
        scale: ScaleName = "model",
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
            Whether each subgroup gets a panel of a new figure, or all of them share one Axes. By default
            there are panels for a tree with ``by`` or a focus, unless ``ax`` is given. Several responses
            always need panels.
        subjects : bool, default False
            Whether to draw the subjects' own lines behind the curves. At most 200 are drawn for each curve,
            evenly chosen.
        level : float or None, default 0.95
            The level of the pointwise confidence bands, or None for no bands. They ignore that the data chose
            the tree, unless it is honest.
        at : dict, optional
            Values for the model's variables other than time, such as ``{"age": 50}``. A list of values gives
            a curve for each. By default a variable is held at its mean, or at its commonest value if it is
            categorical or binary.
        by : str, list of str or False, optional
            The variables for whose levels separate curves are drawn. In panels, and for a single model, the
            default is the formula's one factor beside time, if it has just one. False turns that off.
        scale : {"model", "original"}, default "model"
            The scale of the curves. ``"original"`` undoes a log or square root of the response.
        observed : bool, optional
            Whether to add the observed means with their intervals if visits are scheduled, or a lowess smooth
            if they are not. By default only binary responses and counts have them. They need the data, which
            a loaded tree lacks.
        labels : dict, optional
            The names that a reader should see: for variables and terms, as in ``{"wtkg": "Weight"}``; for
            levels, as in ``{"arm": {0: "Placebo"}}`` or ``{"arm=0": "Placebo"}``; and for subgroups, as in
            ``{4: "Low risk"}``. Keys that match nothing are ignored.
        width : float, optional
            The width of a new figure in inches, which by default is at most 7.
        title : str, optional
            A title to put above the figure.
        ax : matplotlib.axes.Axes, optional
            The axes to draw in, if there are no panels. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes or matplotlib.figure.Figure
            The Figure if there are panels, and otherwise the Axes.

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
        >>> ax = fit.plot_profiles(labels={"time": "Years", "y": "Score"})
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('Years', 'Score')
        >>> plt.close(ax.figure)

        With panels, the result is a Figure.

        >>> figure = fit.plot_profiles(panels=True, observed=True)
        >>> len(figure.axes)
        2
        >>> plt.close(figure)
        """
        from longcart.report.figures import profiles

        if panels is None:
            panels = self._panels_by_default(by, ax)
        panels = check.flag("panels", panels)
        if self._record.parts and (ax is not None or not panels):
            raise LongCARTError(
                "Several responses need panels. For one Axes, choose one with response(name)."
            )
        if panels and ax is not None:
            raise LongCARTError("panels=True makes a figure of its own. Leave out ax, or panels.")
        if level is not None:
            level = check.share("level", level, 0.95)
        leaves = self._leaves
        with gathering():
            artists = _artists(
                Wording(self._record, labels),
                at=at,
                by=by,
                guess_by=panels or len(leaves) == 1,  # Subgroups that share one Axes get one curve each.
                scale=scale,
                observed=observed,
                level=level,
                subjects=check.flag("subjects", subjects),
            )
            if panels:
                return profiles.in_panels(artists, leaves, check.inches(width), title)
            return profiles.overlaid(artists[0], leaves, check.inches(width), title, ax)

    def plot_diagnostics(self, *, by_leaf: bool = False, labels: LabelsLike = None) -> "Figure":
        """Draw residuals against fitted values and time, and normal plots of residuals and random effects.

        Binary responses and counts get quantile residuals. This needs the data, which a loaded tree lacks.

        Parameters
        ----------
        by_leaf : bool, default False
            Whether each subgroup gets a row of panels of its own. By default the subgroups are pooled.
        labels : dict, optional
            The names that a reader should see: for variables and terms, as in ``{"wtkg": "Weight"}``; for
            levels, as in ``{"arm": {0: "Placebo"}}`` or ``{"arm=0": "Placebo"}``; and for subgroups, as in
            ``{4: "Low risk"}``. Keys that match nothing are ignored.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which has its own panels for each response.

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
        >>> figure = fit.plot_diagnostics(by_leaf=True)
        >>> len(figure.axes)
        8
        >>> plt.close(figure)
        """
        from longcart.report.figures import diagnostics as figure

        tops = self._top.leaves() if check.flag("by_leaf", by_leaf) else [self._top]
        rows = []
        for words in Wording(self._record, labels).responses:
            for top in tops:
                heading = []
                if self._record.parts:
                    heading.append(words.response)
                if by_leaf:
                    heading.append(words.node(top.id))
                rows.append((", ".join(heading), words, diagnostics(words.record, top)))
        return figure.draw(rows)

    def _panels_by_default(self, by: CurvesBy, ax: "Axes | None") -> bool:
        """Tell whether there would be too many curves for one Axes."""
        if self._record.parts:
            return True
        if ax is not None or len(self._leaves) == 1:
            return False
        return bool(by or self._record.selection.focus)


class TreePlots(DataPlots):
    """The methods by which `TreeResult` draws its splits and its pruning path."""

    def plot(
        self,
        *,
        style: TreeStyle = "auto",
        maxdepth: int | None = None,
        labels: LabelsLike = None,
        at: ValuesByName | None = None,
        by: CurvesBy = None,
        scale: ScaleName = "model",
        observed: bool | None = None,
        width: float | None = None,
        title: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the tree, with each leaf's size and curves, and its equation or focus effect where that fits.

        Parameters
        ----------
        style : {"auto", "full", "compact"}, default "auto"
            Whether the leaves have curves, as in the full style, or none, as in the compact one. With
            ``"auto"`` they have them up to 8 leaves.
        maxdepth : int, optional
            Draw only the top of the tree, with the nodes at this depth as leaves. The root has depth 0.
        labels : dict, optional
            The names that a reader should see: for variables and terms, as in ``{"wtkg": "Weight"}``; for
            levels, as in ``{"arm": {0: "Placebo"}}`` or ``{"arm=0": "Placebo"}``; and for subgroups, as in
            ``{4: "Low risk"}``. Keys that match nothing are ignored.
        at : dict, optional
            Values for the model's variables other than time, such as ``{"age": 50}``. A list of values gives
            a curve for each. By default a variable is held at its mean, or at its commonest value if it is
            categorical or binary.
        by : str, list of str or False, optional
            The variables for whose levels separate curves are drawn. The default is the formula's one factor
            beside time, if it has just one. False turns that off.
        scale : {"model", "original"}, default "model"
            The scale of the curves. ``"original"`` undoes a log or square root of the response.
        observed : bool, optional
            Whether to add the observed means with their intervals if visits are scheduled, or a lowess smooth
            if they are not. By default only binary responses and counts have them. They need the data, which
            a loaded tree lacks.
        width : float, optional
            The width of a new figure in inches, which by default is at most 7. A tree whose leaves do not fit
            side by side is turned sideways.
        title : str, optional
            A title to put above the figure.
        ax : matplotlib.axes.Axes, optional
            The axes within which to lay the tree out. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, whose ``savefig`` writes it to a file.

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1 + x2 + x3")
        >>> figure = fit.plot(labels={"y": "Score", "x3": "Marker"}, width=7)
        >>> float(figure.get_figwidth())
        7.0
        >>> plt.close(figure)
        """
        from longcart.report.figures import tree

        style = check.choice("style", style, get_args(TreeStyle))
        if maxdepth is not None:
            maxdepth = check.whole("maxdepth", maxdepth, 0)
        words = Wording(self._record, labels)
        # With no time axis the leaves have no curves, and a user who asks about curves is told why.
        has_time = all(record.source.typical.time for record in self._record.responses)
        with gathering():
            artists = []
            if has_time or at or by or observed:
                artists = _artists(words, at=at, by=by, guess_by=True, scale=scale, observed=observed)
            return tree.draw(words, artists, style, maxdepth, check.inches(width), title, ax)

    def plot_prune_path(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the number of leaves that pruning keeps at each cost γ of a split.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw in. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes of the plot.

        See Also
        --------
        prune_path : The numbers behind this figure.

        Examples
        --------
        >>> import matplotlib.pyplot as plt
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1 + x2 + x3")
        >>> ax = fit.plot_prune_path()
        >>> ax.get_ylabel()
        'Leaves kept'
        >>> plt.close(ax.figure)
        """
        from longcart.report.figures import selection

        with silence():  # The figure shows only γ and the number of leaves, which are always known.
            path = prune_path(self._record)
        return selection.prune_path(path, ax)


def _artists(
    words: Wording,
    *,
    at: ValuesByName | None,
    by: CurvesBy,
    guess_by: bool,
    scale: ScaleName,
    observed: bool | None,
    level: float | None = 0.95,
    subjects: bool = False,
) -> list["CurveArtist"]:
    """Give what draws the curves of each response.

    With `guess_by` and no `by`, each level of the formula's one factor beside time gets a curve.
    """
    from longcart.report.figures.curves import CurveArtist

    scale = check.choice("scale", scale, SCALES)
    curves = [Curves(part.record, at, by, scale, guess=guess_by) for part in words.responses]
    if any(own.series != curves[0].series for own in curves):  # One legend must serve every response.
        curves = [Curves(part.record, at, by, scale, guess=False) for part in words.responses]
    return [
        CurveArtist(part, own, level, _shows_observed(part.record, observed), subjects)
        for part, own in zip(words.responses, curves, strict=True)
    ]


def _shows_observed(record: FittedTree, observed: bool | None) -> bool:
    """Tell whether to draw observed means. By default a binary response or count has them, given its data."""
    if observed is not None:
        return check.flag("observed", observed)
    return not record.family.is_linear and isinstance(record.source, FitData)
