"""The questions that both a tree and a single model answer: means, slopes, contrasts and predictions."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal, get_args, overload

import pandas as pd

from longcart._common import arguments as check
from longcart._common.errors import gathering
from longcart.fitted.tree import FittedTree
from longcart.inference import effects, prediction, questions
from longcart.report import frames
from longcart.report.labels import LabelsLike
from longcart.results.choices import (
    Averaging,
    ComparisonKind,
    ContrastAdjustment,
    ContrastMethod,
    DataLike,
    IntervalKind,
    Names,
    PredictionKind,
    ScaleName,
    ValuesByName,
)
from longcart.results.effects import EffectsResult
from longcart.tree.node import Node

SCALES = get_args(ScaleName)


class Answers:
    """The methods by which `TreeResult` and `ModelResult` give estimates and predictions."""

    _record: FittedTree

    @property
    def _top(self) -> Node:
        """The node whose leaves answer: the root of a tree, or a single model's node as a leaf."""
        return self._record.root

    @property
    def _leaves(self) -> list[int]:
        return [leaf.id for leaf in self._top.leaves()]

    def means(
        self,
        at: ValuesByName | None = None,
        by: Names | None = None,
        *,
        scale: ScaleName = "model",
        population: bool = False,
        weights: Averaging = "equal",
        overall: bool = False,
        level: float = 0.95,
        labels: LabelsLike = None,
        digits: int = 2,
    ) -> EffectsResult:
        """Estimate means in each subgroup, as R's emmeans does.

        For a binary response or counts, they are the means of a subject whose random effects are zero, unless
        you ask for those of the ``population``.

        Parameters
        ----------
        at : dict, optional
            One value or a list of values for any of the model's variables, such as ``{"week": [0, 96]}``. The
            key ``"time"`` stands for the time column, whatever that is called.
        by : str or list of str, optional
            The variables to show at each of their levels. Of the variables that no argument names, a number
            is held at its mean in the whole cohort. A factor, or a number with two values, is averaged
            over its levels.
        scale : {"model", "original"}, default "model"
            The scale of the means. ``"original"`` undoes the link, or a log or square root of the response.
            The result is then not an arithmetic mean, and the table's note says what it is.
        population : bool, default False
            Whether a binary or count mean is averaged over the random effects and the other factors on the
            scale of the response. Numeric covariates are still held at one value, so only without them can
            it be compared with observed shares. It needs ``scale="original"``.
        weights : {"equal", "proportional"}, default "equal"
            How the factors that no argument names are averaged: equally over their levels, or by their
            frequencies among the rows of each subgroup, as in emmeans.
        overall : bool, default False
            Whether to add the rows of the whole cohort, which is node 1 and is named "All". In an honest tree
            they come from the held-out subjects alone.
        level : float, default 0.95
            The level of the confidence intervals, between 0 and 1.
        labels : dict, optional
            The names that a reader should see: for variables and terms, as in ``{"wtkg": "Weight"}``; for
            levels, as in ``{"arm": {0: "Placebo"}}`` or ``{"arm=0": "Placebo"}``; and for subgroups, as in
            ``{4: "Low risk"}``. Keys that match nothing are ignored.
        digits : int, default 2
            The number of decimals to print, from 0 to 12. Numbers that are too small for it get more.

        Returns
        -------
        EffectsResult
            A table of the means, with standard errors and intervals. A mean that a subgroup cannot estimate
            is NaN, with a warning.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
        >>> means = fit.means({"time": [0, 3]})
        >>> means.to_frame()[["node", "time", "estimate", "conf_low", "conf_high"]].round(2)
           node  time  estimate  conf_low  conf_high
        0     2     0      5.61      5.22       6.01
        1     2     3     13.57     13.18      13.96
        2     3     0      3.17      2.85       3.49
        3     3     3     14.67     14.35      15.00
        """
        question = effects.Question(
            at=at, by=by, scale=scale, level=level, weights=weights, population=population, overall=overall
        )
        return self._effects(questions.means, question, labels, digits)

    def slopes(
        self,
        at: ValuesByName | None = None,
        by: Names | None = None,
        *,
        weights: Averaging = "equal",
        overall: bool = False,
        level: float = 0.95,
        labels: LabelsLike = None,
        digits: int = 2,
    ) -> EffectsResult:
        """Estimate each subgroup's rate of change for one unit of time, on the model's scale.

        If the trajectory is curved, choose in ``at`` the times at which its slope is wanted.

        Parameters
        ----------
        at : dict, optional
            One value or a list of values for any of the model's variables, such as ``{"week": [0, 96]}``. The
            key ``"time"`` stands for the time column, whatever that is called.
        by : str or list of str, optional
            The variables to show at each of their levels. Of the variables that no argument names, a number
            is held at its mean in the whole cohort. A factor, or a number with two values, is averaged
            over its levels.
        weights : {"equal", "proportional"}, default "equal"
            How the factors that no argument names are averaged: equally over their levels, or by their
            frequencies among the rows of each subgroup, as in emmeans.
        overall : bool, default False
            Whether to add the rows of the whole cohort, which is node 1 and is named "All". In an honest tree
            they come from the held-out subjects alone.
        level : float, default 0.95
            The level of the confidence intervals, between 0 and 1.
        labels : dict, optional
            The names that a reader should see: for variables and terms, as in ``{"wtkg": "Weight"}``; for
            levels, as in ``{"arm": {0: "Placebo"}}`` or ``{"arm=0": "Placebo"}``; and for subgroups, as in
            ``{4: "Low risk"}``. Keys that match nothing are ignored.
        digits : int, default 2
            The number of decimals to print, from 0 to 12. Numbers that are too small for it get more.

        Returns
        -------
        EffectsResult
            A table of the slopes, with standard errors, intervals and tests against zero. At a corner, such
            as the knot of ``pmax(t - 3, 0)``, the slope is NaN.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
        >>> fit.slopes().to_frame()[["node", "estimate", "conf_low", "conf_high"]].round(2)
           node  estimate  conf_low  conf_high
        0     2      2.65      2.57       2.74
        1     3      3.83      3.77       3.90
        """
        question = effects.Question(at=at, by=by, level=level, weights=weights, overall=overall)
        return self._effects(questions.slopes, question, labels, digits)

    def contrasts(
        self,
        of: Names,
        at: ValuesByName | None = None,
        by: Names | None = None,
        *,
        method: ContrastMethod = "reference",
        reference: object = None,
        adjust: ContrastAdjustment = "none",
        scale: ScaleName = "model",
        population: bool = False,
        compare: ComparisonKind | None = None,
        weights: Averaging = "equal",
        overall: bool = False,
        level: float = 0.95,
        labels: LabelsLike = None,
        digits: int = 2,
    ) -> EffectsResult:
        """Estimate differences between means, such as a change from baseline or a treatment's effect.

        Parameters
        ----------
        of : str or list of str
            The variable to compare across, or ``"node"`` for the subgroups. Its values are those in ``at``,
            or else all its levels. A list gives differences of differences, so ``["time", "arm"]`` is the
            treatment's effect on change.
        at : dict, optional
            One value or a list of values for any of the model's variables, such as ``{"week": [0, 96]}``. The
            key ``"time"`` stands for the time column, whatever that is called.
        by : str or list of str, optional
            The variables to show at each of their levels. Of the variables that no argument names, a number
            is held at its mean in the whole cohort. A factor, or a number with two values, is averaged
            over its levels.
        method : {"reference", "pairwise", "consecutive"}, default "reference"
            Which differences to take: each value less the reference, each less every earlier one, or each
            less the one before it.
        reference : value or dict, optional
            The value that the others are compared with, such as ``"placebo"``. If ``of`` names several
            variables, give a dict such as ``{"arm": "placebo"}``. By default it is the first value, whatever
            reference level the formula has. It is only for ``method="reference"``.
        adjust : {"none", "tukey", "dunnett", "holm", "hochberg", "bonferroni", "sidak"}, default "none"
            How p-values and intervals are adjusted, among the contrasts that share a subgroup and their other
            variables. ``"tukey"`` is for ``method="pairwise"``. ``"dunnett"`` is for ``method="reference"``,
            and uses the estimates' own correlations. Holm's and Hochberg's methods get Bonferroni's
            intervals.
        scale : {"model", "original"}, default "model"
            The scale of the contrasts. ``"original"`` turns differences of logs or logits into ratios.
        population : bool, default False
            Whether to compare binary or count means that are averaged over the random effects, as `means`
            gives them. It needs ``scale="original"``. Otherwise ratios compare subjects with the same random
            effects.
        compare : {"difference", "ratio", "odds"}, optional
            How such means are compared: by their difference, such as a risk difference, by their ratio, or by
            the ratio of their odds. The default is the odds for a binary response, and the ratio for counts.
        weights : {"equal", "proportional"}, default "equal"
            How the factors that no argument names are averaged: equally over their levels, or by their
            frequencies among the rows of each subgroup, as in emmeans.
        overall : bool, default False
            Whether to add the rows of the whole cohort, which is node 1 and is named "All". In an honest tree
            they come from the held-out subjects alone.
        level : float, default 0.95
            The level of the confidence intervals, between 0 and 1.
        labels : dict, optional
            The names that a reader should see: for variables and terms, as in ``{"wtkg": "Weight"}``; for
            levels, as in ``{"arm": {0: "Placebo"}}`` or ``{"arm=0": "Placebo"}``; and for subgroups, as in
            ``{4: "Low risk"}``. Keys that match nothing are ignored.
        digits : int, default 2
            The number of decimals to print, from 0 to 12. Numbers that are too small for it get more.

        Returns
        -------
        EffectsResult
            A table of the contrasts, with standard errors, intervals and tests of no difference. A contrast
            that a subgroup cannot estimate is NaN, with a warning.

        See Also
        --------
        means : The means that are compared.

        Examples
        --------
        This is each subgroup's change from time 0 to time 3.

        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
        >>> change = fit.contrasts("time", {"time": [0, 3]})
        >>> change.to_frame()[["node", "time", "estimate", "std_error"]].round(2)
           node   time  estimate  std_error
        0     2  3 - 0      7.96       0.13
        1     3  3 - 0     11.50       0.10

        This is how much the two subgroups differ in that change.

        >>> difference = fit.contrasts(["time", "node"], {"time": [0, 3]})
        >>> difference.to_frame()[["node", "time", "estimate", "std_error"]].round(2)
            node   time  estimate  std_error
        0  3 - 2  3 - 0      3.55       0.17
        """
        question = effects.Question(
            at=at,
            by=by,
            scale=scale,
            level=level,
            weights=weights,
            population=population,
            overall=overall,
            compare=compare,
        )
        comparing = questions.Comparing(
            of=of,
            method=check.choice("method", method, questions.METHODS),
            reference=reference,
            adjust=check.choice("adjust", adjust, effects.ADJUSTMENTS),
        )
        return self._effects(partial(questions.contrasts, comparing=comparing), question, labels, digits)

    @overload
    def predict(
        self,
        newdata: DataLike = None,
        *,
        type: Literal["node"],
        scale: ScaleName = "model",
        history: DataLike = None,
        origin: object = None,
    ) -> pd.Series: ...

    @overload
    def predict(
        self,
        newdata: DataLike = None,
        *,
        type: PredictionKind = "response",
        scale: ScaleName = "model",
        history: DataLike = None,
        origin: object = None,
    ) -> pd.Series | pd.DataFrame: ...

    def predict(
        self,
        newdata: DataLike = None,
        *,
        type: PredictionKind = "response",
        scale: ScaleName = "model",
        history: DataLike = None,
        origin: object = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict the response, or find the subgroup, for each row of some data.

        Parameters
        ----------
        newdata : DataFrame, polars or pyarrow table, or dict of columns, optional
            The rows to predict for, which by default are those behind the estimates. They need only the
            columns that the splits and the model use. A row with a missing value in a variable of the model
            gets NaN, and so does one that its subgroup cannot estimate.
        type : {"response", "subject", "link", "node"}, default "response"
            What to predict. ``"response"`` is the subgroup's mean, averaged over the random effects.
            ``"subject"`` is the mean given the predicted random effects, for subjects who were in the fit.
            ``"link"`` is the linear predictor, and ``"node"`` is the number of the row's subgroup.
        scale : {"model", "original"}, default "model"
            The scale of the predictions. ``"original"`` undoes a log or square root of the response, which
            gives a median and not a mean. It is not for the types ``"link"`` and ``"node"``.
        history : DataFrame, polars or pyarrow table, or dict of columns, optional
            The visits so far of the subjects in ``newdata``, with the response. They are matched by subject
            id, and each subject's random effects are estimated from them.
        origin : date, duration or str, optional
            If time is a date or a duration, this is when the first visit was, or the name of the column that
            holds each subject's. It is needed only for subjects who are in neither the fit nor ``history``.
            Without it, their earliest time given counts as 0, with a warning.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            The predictions, on the index of the rows. They are a Series, except that a tree of several
            responses gives a DataFrame with a column for each. Subgroups are always a Series.

        See Also
        --------
        predict_interval : Predictions with standard errors and intervals.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
        >>> new = {"id": 1001, "x1": 1, "time": [2, 3]}
        >>> fit.predict(new, type="node").tolist()
        [3, 3]
        >>> fit.predict(new).round(2).tolist()
        [10.84, 14.67]

        A subject who started high is expected to stay high.

        >>> visits = {"id": 1001, "x1": 1, "time": [0, 1], "y": [6.0, 9.5]}
        >>> fit.predict(new, history=visits).round(2).tolist()
        [13.2, 17.03]
        """
        kind = check.choice("type", type, get_args(PredictionKind))
        with gathering():
            return prediction.predict_each(self._request(newdata, scale, history, origin), kind)

    def predict_interval(
        self,
        newdata: DataLike,
        *,
        kind: IntervalKind = "confidence",
        level: float = 0.95,
        scale: ScaleName = "model",
        history: DataLike = None,
        origin: object = None,
    ) -> pd.DataFrame:
        """Predict the response with a standard error and an interval, for each row of some data.

        Parameters
        ----------
        newdata : DataFrame, polars or pyarrow table, or dict of columns
            The rows to predict for. They need only the columns that the splits and the model use. A row with
            a missing value in a variable of the model gets NaN.
        kind : {"confidence", "prediction"}, default "confidence"
            Whether the interval is for the mean, or for the value that one subject will have at a new visit.
            With ``history``, the mean is the subject's own. A single binary outcome has no prediction
            interval. Intervals for one subject assume normal random effects, whatever ``vcov`` was.
        level : float, default 0.95
            The level of the intervals, between 0 and 1.
        scale : {"model", "original"}, default "model"
            The scale of the predictions. ``"original"`` undoes a log or square root of the response, which
            gives a median and not a mean.
        history : DataFrame, polars or pyarrow table, or dict of columns, optional
            The visits so far of the subjects in ``newdata``, with the response. They are matched by subject
            id, and each subject's random effects are estimated from them.
        origin : date, duration or str, optional
            If time is a date or a duration, this is when the first visit was, or the name of the column that
            holds each subject's. It is needed only for subjects who are in neither the fit nor ``history``.
            Without it, their earliest time given counts as 0, with a warning.

        Returns
        -------
        pandas.DataFrame
            The ``estimate`` that `predict` gives, its ``std_error``, and the interval from ``low`` to
            ``high``, on the index of ``newdata``. With several responses, each has its own rows, which a
            ``response`` column names.

        Examples
        --------
        >>> import longcart
        >>> data = longcart.datasets.simulate_paper_tree(seed=1)
        >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
        >>> new = {"id": 1001, "x1": 1, "time": 3}
        >>> fit.predict_interval(new, kind="prediction").round(2)
           estimate  std_error    low   high
        0     14.67       2.28  10.19  19.16

        The subject's earlier visits narrow the interval.

        >>> visits = {"id": 1001, "x1": 1, "time": [0, 1], "y": [6.0, 9.5]}
        >>> fit.predict_interval(new, kind="prediction", history=visits).round(2)
           estimate  std_error    low   high
        0     17.03       1.24  14.61  19.46
        """
        kind = check.choice("kind", kind, get_args(IntervalKind))
        level = check.share("level", level, 0.95)
        with gathering():
            requests = self._request(newdata, scale, history, origin).each_response()
            parts = [prediction.predict_interval(request, kind, level) for request in requests]
        return frames.by_response(self._record.responses, parts, keep_index=True)

    def _request(
        self, newdata: DataLike, scale: ScaleName, history: DataLike, origin: object
    ) -> prediction.Request:
        scale = check.choice("scale", scale, SCALES)
        return prediction.Request(
            self._record, self._top, newdata, scale=scale, history=history, origin=origin
        )

    def _effects(
        self,
        answer: Callable[[FittedTree, list[int], effects.Question], effects.Effects],
        question: effects.Question,
        labels: LabelsLike,
        digits: int,
    ) -> EffectsResult:
        """Check a question, answer it for each response's leaves, and put the results in one table."""
        question = replace(
            question,
            scale=check.choice("scale", question.scale, SCALES),
            level=check.share("level", question.level, 0.95),
            weights=check.choice("weights", question.weights, get_args(Averaging)),
            population=check.flag("population", question.population),
            overall=check.flag("overall", question.overall),
            compare=check.choice("compare", question.compare, (None, *get_args(ComparisonKind))),
        )
        with gathering():
            by_response = [answer(record, self._leaves, question) for record in self._record.responses]
            return EffectsResult(by_response, labels, digits)
