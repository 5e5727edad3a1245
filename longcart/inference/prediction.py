"""Fitted values, predictions and their intervals, for a tree or for one node's model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError, warn
from longcart._common.kinds import BINOMIAL, GAUSSIAN
from longcart.data.dataset import read_weights
from longcart.data.frame import Frame
from longcart.data.newdata import NewData
from longcart.fitted import findings
from longcart.fitted.data import FitData, data_of, subjects_of
from longcart.fitted.tree import FittedTree
from longcart.formula.design import Matrices
from longcart.inference.averaging import Predictor, count_interval, mean_interval, mean_of, share_interval
from longcart.inference.grid import note_extrapolation
from longcart.inference.history import History, random_part
from longcart.inference.scales import Scale, scale_of
from longcart.inference.sites import known_sites, site_intercepts
from longcart.models.estimates import Estimates, critical
from longcart.tree.node import Node


@dataclass(frozen=True)
class Request:
    """Predict from the leaves of `top`, which is the root or a lone node."""

    record: FittedTree
    top: Node
    newdata: Any = None
    scale: str = "model"
    history: Any = None
    origin: Any = None

    @property
    def leaves(self) -> list[int]:
        return [leaf.id for leaf in self.top.leaves()]

    def each_response(self) -> list["Request"]:
        return [replace(self, record=part) for part in self.record.responses]

    @property
    def back(self) -> Scale:
        """A generalised model's predictions are on the response's scale already."""
        return scale_of(self.record, self.scale if self.record.settings.family == GAUSSIAN else "model")


class _Rows:
    """The rows to predict for: the new ones, or those of the fit."""

    def __init__(self, request: Request) -> None:
        self.request, record = request, request.record
        self.new: NewData | None = None
        self.history: History | None = None
        if request.newdata is None:
            if request.history is not None:
                raise LongCARTError(
                    "history holds earlier visits of the subjects in newdata. Pass newdata too."
                )
            data = data_of(record, "predict() without newdata")
            leaf = data.membership(request.leaves)[data.rows.subject]
            self.used = np.flatnonzero(leaf)
            self.index, self.leaf = data.rows.index[self.used], leaf[self.used]
            return
        known = record.source.rows if isinstance(record.source, FitData) else None
        self.new = new = NewData(
            Frame(request.newdata, "newdata"), record.design, record.settings.reading, known, request.origin
        )
        values = {k: new.split_values(record.variables[k]) for k in request.top.split_variables()}
        self.index, (self.leaf, unmet) = (
            new.frame.index,
            request.top.assign(values, np.arange(len(new.frame))),
        )
        warn(*(findings.unmet(record.variables[k].name, by_node, "row") for k, by_node in unmet.items()))
        if request.history is not None:
            self.history = History(record, new, request.history)

    def predictors(
        self, random: bool, own_effects: bool = False
    ) -> Iterator[tuple[int, Array, Predictor, bool]]:
        """Yield, by node: some rows, their predictor, and whether that is for their own subjects."""
        record = self.request.record
        personal = own_effects or self.history is not None
        rows, matrices = self._matrices(random or personal)
        if matrices is None:
            return
        effects, known = self._own_effects(rows) if own_effects else (None, np.zeros(len(rows), dtype=bool))
        followed = np.zeros_like(known) if self.history is None else self.history.has_visits(rows)
        sites = self._sites()[rows] if personal else np.full(len(rows), -1)
        if own_effects and not (known | followed).any():
            warn(findings.no_known_subject(record.design.group, at_known_sites=bool((sites >= 0).any())))
        for node in self.request.leaves:
            found, here = record.source.estimates(node), self.leaf[rows] == node
            if self.new is not None:
                warn(*findings.not_estimable(node, found, matrices.x[:, here], "row"))
            which = np.flatnonzero(here & followed)
            if self.history is not None and len(which):
                predictor = self.history.predictor(node, rows[which], matrices.take(which), sites[which])
                yield node, rows[which], predictor, True
            which = np.flatnonzero(here & ~followed)
            if not len(which):
                continue
            some = matrices.take(which)
            predictor = population(found, some)
            centre, variance = predictor.centre, predictor.variance
            if personal and found.site_variance is not None:
                at_site, doubt = site_intercepts(record, node, sites[which])
                centre, variance = centre + at_site, variance - found.site_variance + doubt
            if effects is not None:
                centre = centre + np.einsum("qn,qn->n", some.z, effects[:, which])
                variance = np.where(known[which], 0.0, variance)
            yield node, rows[which], replace(predictor, centre=centre, variance=variance), False

    def _sites(self) -> Array:
        """Each row's place among the sites that have an intercept, or −1."""
        record = self.request.record
        if self.new is not None:
            return known_sites(record, self.new)
        rows = data_of(record, "").rows
        return (
            np.full(len(self.used), -1) if rows.sites is None else rows.sites.of_row[rows.subject[self.used]]
        )

    def _matrices(self, random: bool) -> tuple[Array, Matrices | None]:
        if self.new is None:
            return np.arange(len(self.used)), data_of(self.request.record, "").rows.matrices.take(self.used)
        complete, matrices = self.new.matrices(random)
        return np.flatnonzero(complete), matrices

    def _own_effects(self, rows: Array) -> tuple[Array, Array]:
        """These rows' random effects, and whether their subjects are known."""
        data = data_of(self.request.record, 'predict(type="subject")')
        places = data.rows.subject[self.used] if self.new is None else self.new.known_subjects()[rows]
        known = np.append(data.membership(self.request.leaves), 0)[places] > 0
        return np.nan_to_num(data.random_effects(self.request.leaves))[:, places], known


def population(found: Estimates, matrices: Matrices) -> Predictor:
    """For subjects of whom nothing more is known. Their variance is 0 if the random columns were left out."""
    centre = found.mean(matrices.x) + matrices.offset
    if not len(matrices.z):
        return Predictor(centre, matrices.x, np.zeros(len(centre)))
    prior, z = random_part(found, matrices.z)
    return Predictor(centre, matrices.x, (z * (prior @ z)).sum(axis=0).clip(0), matrices.z)


def predict_each(request: Request, kind: str) -> pd.Series | pd.DataFrame:
    """With several responses, a column for each, on the rows that any of them has."""
    if not request.record.parts or (kind == "node" and request.newdata is not None):
        return predict(request.each_response()[0], kind)
    parts = [predict(one, kind) for one in request.each_response()]
    if request.newdata is not None:
        return pd.concat([part.reset_index(drop=True) for part in parts], axis=1).set_axis(parts[0].index)
    together = side_by_side(request.record, request.top, parts)
    return together.max(axis=1).astype(np.int64).rename("node") if kind == "node" else together


def side_by_side(record: FittedTree, top: Node, parts: list[pd.Series]) -> pd.DataFrame:
    """Each response's values on its own rows of the fit, joined by their places in the data."""
    rows = [(data.rows, data.rows_of(top.id)) for data in (data_of(part, "") for part in record.parts)]
    places = np.concatenate([own.places[used] for own, used in rows])
    columns = [part.set_axis(own.places[used]) for part, (own, used) in zip(parts, rows, strict=True)]
    index = parts[0].index.append([part.index for part in parts[1:]])[np.unique(places, return_index=True)[1]]
    return pd.concat(columns, axis=1).sort_index().set_axis(index)


def predict(request: Request, kind: str) -> pd.Series:
    record, family = request.record, request.record.settings.family
    if kind == "subject":
        data_of(record, 'predict(type="subject")')
    if kind in ("link", "node") and request.scale != "model":
        raise LongCARTError(f'type="{kind}" has no other scale. Leave out scale, or use type="response".')
    rows, back = _Rows(request), request.back
    if kind == "node":
        return pd.Series(rows.leaf, rows.index, name="node")
    values = np.full(len(rows.leaf), np.nan)
    for _, which, predictor, _ in rows.predictors(family != GAUSSIAN and kind != "link", kind == "subject"):
        values[which] = predictor.centre if kind == "link" else mean_of(family, predictor)
    return pd.Series(back.undo(values), rows.index, name=back.of or record.design.response_label)


def predict_interval(request: Request, kind: str, level: float) -> pd.DataFrame:
    record, family, back = request.record, request.record.settings.family, request.back
    if kind == "prediction" and record.design.outcomes:
        raise LongCARTError(
            'A new binary outcome is 0 or 1, so it has no useful interval. Use kind="confidence" for its '
            "probability."
        )
    if request.newdata is None:
        raise LongCARTError("predict_interval() needs newdata: the rows to predict for.")
    rows = _Rows(request)
    assert rows.new is not None
    time = record.source.typical.time
    times = (
        rows.new.column(time).values
        if time and time in record.design.reads(record.design.needs(False))
        else None
    )
    out = np.full((4, len(rows.leaf)), np.nan)
    for node, which, predictor, own in rows.predictors(random=family != GAUSSIAN or kind == "prediction"):
        found = record.source.estimates(node)
        note_extrapolation(record, node, np.empty(0) if times is None else times[which])
        if kind == "confidence":
            out[:, which] = mean_interval(family, found, predictor, level, predictor.variance * own)
        elif family == GAUSSIAN:
            weights = record.settings.reading.weights
            noise = found.scale / (1.0 if weights is None else read_weights(rows.new.frame, weights, which))
            out[:, which] = _new_visit(record, node, predictor, noise, level)
        elif family == BINOMIAL:
            out[:, which] = share_interval(found, predictor, rows.new.trials(which), level)
        else:
            out[:, which] = count_interval(family, found, predictor, level)
    columns = {"estimate": back.undo(out[0]), "std_error": out[1] * back.slope(out[0])}
    return pd.DataFrame(columns | {"low": back.undo(out[2]), "high": back.undo(out[3])}, rows.index)


def _new_visit(record: FittedTree, node: int, rows: Predictor, noise: Array | float, level: float) -> Array:
    """The error of the mean, the random effects and the residual each count with their own degrees
    of freedom."""
    found, size = record.source.estimates(node), record.source.likelihood(node)
    parts = np.array(np.broadcast_arrays(found.error_of(rows.x) ** 2, rows.variance, noise))
    shares, error = parts / parts.sum(axis=0), np.sqrt(parts.sum(axis=0))
    doubt = np.nan_to_num(shares[0] ** 2 / found.df_of(rows.x)) + shares[1] ** 2 / max(size.n_subjects - 1, 1)
    doubt += shares[2] ** 2 / max(size.n_obs - size.n_subjects, size.n_subjects - 1, 1)
    half = critical(1 / doubt, level) * error
    return np.array([rows.centre, error + 0 * rows.centre, rows.centre - half, rows.centre + half])


def fitted(record: FittedTree, top: Node) -> Any:
    subjects_of(record, "fittedvalues")
    return predict_each(Request(record, top), "subject")


def residuals(record: FittedTree, top: Node) -> Any:
    if record.parts:
        return side_by_side(
            record, top, [residuals(part, top).rename(part.design.response_label) for part in record.parts]
        )
    data = data_of(record, "resid")
    return (data.rows.observed[data.rows_of(top.id)] - fitted(record, top)).rename("resid")
