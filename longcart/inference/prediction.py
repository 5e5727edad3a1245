"""Fitted values, predictions and their intervals, for a tree or for one node's model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError, warn
from longcart.covariances.base import Occasions
from longcart.data.frame import Frame
from longcart.data.newdata import NewData
from longcart.families.forecast import NewVisits, Predictor, population
from longcart.families.scales import Scale
from longcart.fitted import findings
from longcart.fitted.data import FitData, data_of, subjects_of
from longcart.fitted.tree import FittedTree
from longcart.formula.design import Matrices
from longcart.inference.grid import note_extrapolation
from longcart.inference.history import History
from longcart.inference.sites import known_sites, site_intercepts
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
        return self.record.scale_of_predictions(self.scale)


@dataclass(frozen=True)
class _Piece:
    """Some rows of one node, with their predictor."""

    node: int
    rows: Array
    predictor: Predictor
    has_history: bool


class _Targets:
    """The rows to predict for: the new ones, or those of the fit."""

    def __init__(self, request: Request) -> None:
        self.request, self.record = request, request.record
        self.new: NewData | None = None
        self.histories: list[History] = []
        if request.newdata is None:
            self._take_fitted_rows()
        else:
            self._read_new_rows()

    def _take_fitted_rows(self) -> None:
        if self.request.history is not None:
            raise LongCARTError("history holds earlier visits of the subjects in newdata. Pass newdata too.")
        data = data_of(self.record, "predict() without newdata")
        leaf = data.membership(self.request.leaves)[data.rows.subject]
        self.used = np.flatnonzero(leaf)
        self.index, self.leaf = data.rows.index[self.used], leaf[self.used]

    def _read_new_rows(self) -> None:
        request, record = self.request, self.record
        known = record.source.rows if isinstance(record.source, FitData) else None
        frame = Frame(request.newdata, "newdata")
        self.new = NewData(frame, record.design, record.settings.reading, known, request.origin)
        values = {k: self.new.split_values(record.variables[k]) for k in request.top.split_variables()}
        self.index = frame.index
        self.leaf, unmet = request.top.assign(values, np.arange(len(frame)))
        warn(*(findings.unmet(record.variables[k].name, by_node, "row") for k, by_node in unmet.items()))
        if request.history is not None:
            self.histories.append(History.given(record, self.new, request.history))

    def pieces(self, random: bool, own_effects: bool = False, weighted: bool = False) -> Iterator[_Piece]:
        """Work out the predictors, node by node.

        `random` asks for the variance of the random effects, `own_effects` for those of the fit's subjects,
        and `weighted` for the rows' own weights.
        """
        record, histories = self.record, list(self.histories)
        personal = own_effects or bool(histories)
        rows, matrices = self._matrices(random or personal)
        if matrices is None:
            return
        effects, known = None, np.zeros(len(rows), dtype=bool)
        if own_effects:
            effects, known = self._own_effects(rows, histories)
        source = np.full(len(rows), -1)  # The first history that has each row's subject.
        for k, history in reversed(list(enumerate(histories))):
            source[history.has_visits(rows)] = k
        sites = self._sites()[rows] if personal else np.full(len(rows), -1)
        if own_effects and not (known | (source >= 0)).any():
            warn(findings.no_known_subject(record.design.group, at_known_sites=bool((sites >= 0).any())))
        for node in self.request.leaves:
            found, here = record.source.estimates(node), self.leaf[rows] == node
            if self.new is not None:
                warn(*findings.not_estimable(node, found, matrices.x[:, here], "row"))
            for k in np.unique(source[here]).tolist():
                which = np.flatnonzero(here & (source == k))
                some = matrices.take(which)
                if k >= 0:
                    weights = self.new.weights(rows[which]) if self.new and weighted else np.ones(len(which))
                    predictor = histories[k].predictor(node, rows[which], some, sites[which], weights)
                else:
                    predictor = population(found, some, random or personal)
                    if personal:
                        predictor = self._at_sites(predictor, node, sites[which])
                    if effects is not None:
                        predictor = _with_effects(predictor, some.z, effects[:, which], known[which])
                yield _Piece(node, rows[which], predictor, has_history=k >= 0)

    def _matrices(self, random: bool) -> tuple[Array, Matrices | None]:
        if self.new is None:
            return np.arange(len(self.used)), data_of(self.record, "").rows.matrices.take(self.used)
        complete, matrices = self.new.matrices(random)
        return np.flatnonzero(complete), matrices

    def _own_effects(self, rows: Array, histories: list[History]) -> tuple[Array, Array]:
        """These rows' random effects, and whether their subjects have them in the fit.

        Those who grew an honest tree have none there, so their visits are added to the `histories`.
        """
        data, leaves = data_of(self.record, 'predict(type="subject")'), self.request.leaves
        places = data.rows.subject[self.used] if self.new is None else self.new.known_subjects()
        if growers := History.of_growers(self.record, data, places):
            histories.append(growers)
        known = np.append(data.membership(leaves), 0)[places[rows]] > 0
        return np.nan_to_num(data.random_effects(leaves))[:, places[rows]], known

    def _sites(self) -> Array:
        """Each row's place among the sites that have an intercept, or −1."""
        if self.new is not None:
            return known_sites(self.record, self.new)
        rows = data_of(self.record, "").rows
        if rows.sites is None:
            return np.full(len(self.used), -1)
        return rows.sites.of_row[rows.subject[self.used]]

    def _at_sites(self, predictor: Predictor, node: int, sites: Array) -> Predictor:
        """A predictor with what the fit knows of these sites' intercepts."""
        unknown = self.record.source.estimates(node).site_variance
        if unknown is None:
            return predictor
        mean, variance = site_intercepts(self.record, node, sites)
        return replace(
            predictor, centre=predictor.centre + mean, variance=predictor.variance - unknown + variance
        )


def _with_effects(predictor: Predictor, z: Array, effects: Array, known: Array) -> Predictor:
    centre = predictor.centre + np.einsum("qn,qn->n", z, effects)
    return replace(predictor, centre=centre, variance=np.where(known, 0.0, predictor.variance))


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
    """Give one response's predictions of one `type`."""
    record = request.record
    if kind == "subject":
        data_of(record, 'predict(type="subject")')
    if kind in ("link", "node") and request.scale != "model":
        raise LongCARTError(f'type="{kind}" has no other scale. Leave out scale, or use type="response".')
    targets, back = _Targets(request), request.back
    if kind == "node":
        return pd.Series(targets.leaf, targets.index, name="node")
    values = np.full(len(targets.leaf), np.nan)
    is_averaged = kind != "link" and not record.family.is_linear
    for piece in targets.pieces(random=is_averaged, own_effects=kind == "subject"):
        values[piece.rows] = piece.predictor.centre if kind == "link" else record.family.mean(piece.predictor)
    return pd.Series(back.undo(values), targets.index, name=back.of or record.design.response_label)


def predict_interval(request: Request, kind: str, level: float) -> pd.DataFrame:
    """Give one response's intervals, for its mean or for a new visit."""
    record, family, back = request.record, request.record.family, request.back
    if request.newdata is None:
        raise LongCARTError("predict_interval() needs newdata: the rows to predict for.")
    targets = _Targets(request)
    new, time = targets.new, record.source.typical.time
    assert new is not None
    in_mean = record.design.reads(record.design.needs(random=False))
    times = new.column(time).values if time is not None and time in in_mean else None
    out, for_visit = np.full((4, len(targets.leaf)), np.nan), kind == "prediction"
    for piece in targets.pieces(random=for_visit or not family.is_linear, weighted=for_visit):
        found, predictor = record.source.estimates(piece.node), piece.predictor
        if times is not None:
            note_extrapolation(record, piece.node, times[piece.rows])
        if for_visit:
            visits = NewVisits(
                fitted_to=record.source.likelihood(piece.node),
                noise=partial(_noise, record, new, piece),
                trials=partial(new.trials, piece.rows),
            )
            out[:, piece.rows] = family.new_visit(found, predictor, visits, level)
        elif piece.has_history:
            out[:, piece.rows] = family.subject_interval(found, predictor, level)
        else:
            out[:, piece.rows] = family.mean_interval(found, predictor, level)
    estimate, error, low, high = out
    columns = {"estimate": back.undo(estimate), "std_error": error * back.slope(estimate)}
    return pd.DataFrame(columns | {"low": back.undo(low), "high": back.undo(high)}, targets.index)


def _noise(record: FittedTree, new: NewData, piece: _Piece) -> Array:
    """The variance of the errors of some new rows, each of a subject of their own."""
    occasions = Occasions(np.arange(len(piece.rows)), new.weights(piece.rows))
    return record.covariance.variances(record.source.estimates(piece.node), occasions)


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
