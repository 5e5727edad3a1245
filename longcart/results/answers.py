"""The questions that both a tree and a single model answer."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from longcart._common import arguments as check
from longcart._common.errors import gathering
from longcart.fitted.tree import FittedTree
from longcart.inference import effects, prediction
from longcart.instability.pvalues import ADJUSTMENTS
from longcart.report import frames
from longcart.report.labels import LabelsLike
from longcart.results.effects import EffectsResult
from longcart.tree.node import Node

SCALES = ("model", "original")
Names = str | Sequence[str] | None


class Answers:
    """Members of `TreeResult` and `ModelResult`."""

    _record: FittedTree

    @property
    def _top(self) -> Node:
        """The root of the tree, or a lone node as a leaf."""
        return self._record.root

    def means(
        self,
        at: Mapping[str, Any] | None = None,
        by: Names = None,
        *,
        scale: str = "model",
        level: float = 0.95,
        labels: LabelsLike = None,
        digits: int = 2,
    ) -> EffectsResult:
        """Estimated means in each subgroup, as R's emmeans gives them.

        Parameters
        ----------
        at : dict, optional
            One value or a list of values for any of the model's variables, such as ``{"week": [0, 96]}``.
        by : str or list of str, optional
            Variables to show at each of their levels. Any other number is held at the cohort's mean, and
            any other factor, or number with two values, is averaged equally over its levels.
        scale : {"model", "original"}
            ``"original"`` undoes the link, or a log or square root of the response.
        level : float
            The level of the confidence intervals.
        labels, digits
            For the printed table, as in `TreeResult.table`.
        """
        options = check.choice("scale", scale, SCALES), check.share("level", level, 0.95)
        return self._effects(effects.means, (at, by, *options), labels, digits)

    def slopes(
        self,
        at: Mapping[str, Any] | None = None,
        by: Names = None,
        *,
        level: float = 0.95,
        labels: LabelsLike = None,
        digits: int = 2,
    ) -> EffectsResult:
        """The rate of change for each unit of time, on the model's scale.

        The arguments are those of `means`.
        """
        return self._effects(effects.slopes, (at, by, check.share("level", level, 0.95)), labels, digits)

    def contrasts(
        self,
        of: str | Sequence[str],
        at: Mapping[str, Any] | None = None,
        by: Names = None,
        *,
        method: str = "reference",
        reference: Any = None,
        adjust: str = "none",
        scale: str = "model",
        level: float = 0.95,
        labels: LabelsLike = None,
        digits: int = 2,
    ) -> EffectsResult:
        """Differences between the means that `means` gives.

        Parameters
        ----------
        of : str or list of str
            The variable to compare across, or ``"node"`` for the subgroups. A list gives differences of
            differences, so ``["time", "arm"]`` is the treatment's effect on change.
        method : {"reference", "pairwise", "consecutive"}
            Each value less the reference, less each earlier one, or less the one before it.
        reference : value or dict, optional
            The value that the others are compared with, such as ``"placebo"`` or ``{"arm": "placebo"}``.
            By default it is the first, whatever reference level the formula has.
        adjust : {"none", "holm", "hochberg", "bonferroni", "sidak"}
            Adjust p-values and intervals for the contrasts that share a subgroup and their other variables.
        scale : {"model", "original"}
            ``"original"`` turns differences of logs or logits into ratios.
        at, by, level, labels, digits
            As in `means`.
        """
        options = (
            check.choice("method", method, effects.METHODS),
            check.choice("adjust", adjust, ADJUSTMENTS),
            check.choice("scale", scale, SCALES),
            check.share("level", level, 0.95),
        )
        return self._effects(effects.contrasts, (of, at, by, *options, reference), labels, digits)

    def predict(
        self,
        newdata: Any = None,
        *,
        type: str = "response",
        scale: str = "model",
        history: Any = None,
        origin: Any = None,
    ) -> Any:
        """Predict for each row of `newdata`, or of the data used.

        Parameters
        ----------
        newdata : table, optional
            It needs only the columns that the tree uses. A row that lacks a model variable gets NaN, and
            so does one that its subgroup cannot estimate.
        type : {"response", "subject", "link", "node"}
            The subgroup's mean, averaged over the random effects; the mean given the random effects of
            known subjects; the linear predictor; or the subgroup itself.
        scale : {"model", "original"}
            ``"original"`` undoes a log or square root of the response, which gives a median.
        history : table, optional
            These subjects' visits so far, with the response. Their random effects are estimated from it.
        origin : date or str, optional
            If time is a date: the first visit, or the column that holds each subject's.

        Returns
        -------
        Series
            On the index of `newdata`. With several responses, a DataFrame with a column for each.
        """
        kind = check.choice("type", type, ("response", "subject", "link", "node"))
        with gathering():
            return prediction.predict_each(self._request(newdata, scale, history, origin), kind)

    def predict_interval(
        self,
        newdata: Any,
        *,
        kind: str = "confidence",
        level: float = 0.95,
        scale: str = "model",
        history: Any = None,
        origin: Any = None,
    ) -> pd.DataFrame:
        """The ``estimate`` of `predict`, with its ``std_error`` and an interval from ``low`` to ``high``.

        Parameters
        ----------
        kind : {"confidence", "prediction"}
            An interval for the mean, or for the value at a new visit. With `history`, the mean is the
            subject's own.
        level : float
        newdata, scale, history, origin
            As in `predict`.
        """
        kind, level = (
            check.choice("kind", kind, ("confidence", "prediction")),
            check.share("level", level, 0.95),
        )
        with gathering():
            requests = self._request(newdata, scale, history, origin).each_response()
            parts = [prediction.predict_interval(request, kind, level) for request in requests]
        return frames.by_response(self._record.responses, parts, keep_index=True)

    def _request(self, newdata: Any, scale: str, history: Any, origin: Any) -> prediction.Request:
        scale = check.choice("scale", scale, SCALES)
        return prediction.Request(
            self._record, self._top, newdata, scale=scale, history=history, origin=origin
        )

    def _effects(
        self,
        compute: Callable[..., effects.Effects],
        arguments: tuple[Any, ...],
        labels: LabelsLike,
        digits: int,
    ) -> EffectsResult:
        nodes = [leaf.id for leaf in self._top.leaves()]
        with gathering():
            return EffectsResult(
                [compute(part, nodes, *arguments) for part in self._record.responses], labels, digits
            )
