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
from longcart.inference import extrapolation
from longcart.inference.history import History
from longcart.inference.routing import leaves_of
from longcart.inference.sites import known_sites, site_intercepts
from longcart.tree.node import Node

NO_HISTORY = -1


@dataclass(frozen=True)
class Request:
    """What a user asks to have predicted, from the leaves of `top`, which is the root or a lone node."""

    record: FittedTree
    top: Node
    newdata: Any = None
    scale: str = "model"
    history: Any = None
    origin: object = None

    @property
    def leaves(self) -> list[int]:
        return [leaf.id for leaf in self.top.leaves()]

    def each_response(self) -> list["Request"]:
        return [replace(self, record=part) for part in self.record.responses]

    @property
    def back(self) -> Scale:
        """The way from the response to the scale that was asked for."""
        return self.record.scale_of_predictions(self.scale)


@dataclass(frozen=True)
class _Piece:
    """Some rows of one node, with their predictor."""

    node: int
    rows: Array
    predictor: Predictor
    has_history: bool
    positions: Array | None  # As in Matrices.


@dataclass(frozen=True)
class _OwnEffects:
    """The random effects that a fit predicts for the subjects of n rows."""

    values: Array  # (q, n), 0 where they are not known
    known: Array  # (n,)

    @classmethod
    def of(cls, data: FitData, leaves: list[int], subjects: Array) -> "_OwnEffects":
        """Look them up by each row's subject's place in the fit, which is −1 for a new one."""
        in_leaves = np.append(data.membership(leaves) > 0, False)
        return cls(np.nan_to_num(data.random_effects(leaves))[:, subjects], in_leaves[subjects])

    def add_to(self, predictor: Predictor, z: Array, which: Array) -> Predictor:
        """Add them to the predictor of some of the rows. Where they are known, no variance is left."""
        centre = predictor.centre + np.einsum("qn,qn->n", z, self.values[:, which])
        variance = np.where(self.known[which], 0.0, predictor.variance)
        return replace(predictor, centre=centre, variance=variance)


@dataclass(frozen=True)
class _Sources:
    """What sets the predictions for n rows apart from their subgroup's mean."""

    histories: list[History]
    history_of: Array  # (n,) the place of the first history that has each row's subject, or NO_HISTORY
    sites: Array  # (n,) places among the fit's sites, or −1
    effects: _OwnEffects | None

    @classmethod
    def none(cls, n: int) -> "_Sources":
        return cls(histories=[], history_of=np.full(n, NO_HISTORY), sites=np.full(n, -1), effects=None)


class _Targets:
    """The rows to predict for: the new ones, or those of the fit."""

    index: pd.Index
    leaf: Array  # Of each row.
    used: Array  # Their places among the fit's rows. It is set only if they are not new.

    def __init__(self, request: Request, are_own: bool = False) -> None:
        self.request = request
        self.record = request.record
        self.new: NewData | None = None
        self.histories: list[History] = []
        if request.newdata is None:
            self._take_fitted_rows()
        else:
            self._read_new_rows(are_own)

    def _take_fitted_rows(self) -> None:
        if self.request.history is not None:
            raise LongCARTError("history holds earlier visits of the subjects in newdata. Pass newdata too.")
        data = data_of(self.record, "predict() without newdata")
        leaf = data.membership(self.request.leaves)[data.rows.subject]
        self.used = np.flatnonzero(leaf)
        self.index = data.rows.index[self.used]
        self.leaf = leaf[self.used]

    def _read_new_rows(self, are_own: bool) -> None:
        request, record = self.request, self.record
        known = record.source.rows if isinstance(record.source, FitData) else None
        frame = Frame(request.newdata, "newdata")
        self.new = NewData(frame, record.design, record.settings.reading, known, request.origin)
        self.index = frame.index
        history = None if request.history is None else History.given(record, self.new, request.history)
        if history is not None:
            self.histories.append(history)
        self.leaf = leaves_of(record, request.top, self.new, history, are_own)

    def pieces(self, random: bool, own_effects: bool = False, weighted: bool = False) -> Iterator[_Piece]:
        """Work out the predictors, node by node.

        `random` asks for the variance of the random effects, `own_effects` for those of the fit's subjects,
        and `weighted` for the rows' own weights.
        """
        record = self.record
        personal = own_effects or bool(self.histories)  # Whether it matters whose a row is.
        # Under a covariance term, what a visit takes over from earlier ones depends on its own weight.
        weighted = weighted or record.design.covariance is not None
        rows, matrices = self._matrices(random or personal)
        if matrices is None:
            return
        sources = self._sources(rows, own_effects) if personal else _Sources.none(len(rows))
        for node in self.request.leaves:
            found = record.source.estimates(node)
            here = self.leaf[rows] == node
            if self.new is not None:
                warn(*findings.not_estimable(node, found, matrices.x[:, here], "row"))
            for k in np.unique(sources.history_of[here]).tolist():
                which = np.flatnonzero(here & (sources.history_of == k))
                some = matrices.take(which)
                sites = sources.sites[which]
                if k == NO_HISTORY:
                    predictor = population(found, some, random or personal)
                    if personal:
                        predictor = self._at_sites(predictor, node, sites)
                    if sources.effects is not None:
                        predictor = sources.effects.add_to(predictor, some.z, which)
                else:
                    weights = self.new.weights(rows[which]) if self.new and weighted else np.ones(len(which))
                    predictor = sources.histories[k].predictor(node, rows[which], some, sites, weights)
                yield _Piece(
                    node, rows[which], predictor, has_history=k != NO_HISTORY, positions=some.positions
                )

    def _matrices(self, random: bool) -> tuple[Array, Matrices | None]:
        """Give the rows that have all the model's variables, and the design on them."""
        if self.new is None:
            return np.arange(len(self.used)), data_of(self.record, "").rows.matrices.take(self.used)
        complete, matrices = self.new.matrices(random)
        return np.flatnonzero(complete), matrices

    def _sources(self, rows: Array, own_effects: bool) -> _Sources:
        """Gather what is known of these rows' subjects and sites."""
        histories = list(self.histories)
        effects = None
        if own_effects:
            data = data_of(self.record, 'predict(type="subject")')
            places = data.rows.subject[self.used] if self.new is None else self.new.known_subjects()
            # Those who grew an honest tree have no effects in the fit, so their visits serve as a history.
            growers = History.of_growers(self.record, data, places)
            if growers is not None:
                histories.append(growers)
            effects = _OwnEffects.of(data, self.request.leaves, places[rows])

        history_of = np.full(len(rows), NO_HISTORY)
        for k, history in enumerate(histories):
            history_of[(history_of == NO_HISTORY) & history.has_visits(rows)] = k
        sites = self._sites()[rows]
        if effects is not None and not effects.known.any() and (history_of == NO_HISTORY).all():
            of = f" of {self.record.design.response_label}" if self.record.selection.several else ""
            warn(findings.no_known_subject(self.record.design.group, of, bool((sites >= 0).any())))
        return _Sources(histories, history_of, sites, effects)

    def _sites(self) -> Array:
        """Each row's place among the sites that have an intercept, or −1."""
        if self.new is not None:
            return known_sites(self.record, self.new)
        rows = data_of(self.record, "").rows
        if rows.sites is None:
            return np.full(len(self.used), -1)
        return rows.sites.of_row[rows.subject[self.used]]

    def _at_sites(self, predictor: Predictor, node: int, sites: Array) -> Predictor:
        """Put what the fit knows of these sites' intercepts in place of a new site's variance."""
        of_new_site = self.record.source.estimates(node).site_variance
        if of_new_site is None:
            return predictor
        mean, variance = site_intercepts(self.record, node, sites)
        return replace(
            predictor, centre=predictor.centre + mean, variance=predictor.variance - of_new_site + variance
        )


def predict_each(request: Request, kind: str) -> pd.Series | pd.DataFrame:
    """Give predictions of one `type`. Several responses get a column each, on the rows that any has."""
    requests = request.each_response()
    if not request.record.parts:
        return predict(requests[0], kind)
    if request.newdata is None:
        together = side_by_side(request.record, request.top, [predict(one, kind) for one in requests])
        if kind == "node":  # The responses that a row has agree on its node, and the others are NaN.
            return together.max(axis=1).astype(np.int64).rename("node")
        return together
    if kind == "node":
        return predict(requests[0], kind)
    parts = [predict(one, kind) for one in requests]
    # They are joined by position, as the user's index may repeat.
    return pd.concat([part.reset_index(drop=True) for part in parts], axis=1).set_axis(parts[0].index)


def side_by_side(record: FittedTree, top: Node, parts: list[pd.Series]) -> pd.DataFrame:
    """Join each response's values on its own rows of the fit, by their places in the data."""
    places = []
    for response in record.parts:
        data = data_of(response, "")
        places.append(data.rows.places[data.rows_of(top.id)])
    columns = [part.set_axis(own) for part, own in zip(parts, places, strict=True)]
    labels = parts[0].index.append([part.index for part in parts[1:]])
    _, first_mention = np.unique(np.concatenate(places), return_index=True)
    return pd.concat(columns, axis=1).sort_index().set_axis(labels[first_mention])


def predict(request: Request, kind: str) -> pd.Series:
    """Give one response's predictions of one `type`."""
    record = request.record
    if kind == "subject":
        data_of(record, 'predict(type="subject")')  # A saved tree is refused before newdata is read.
    if (
        kind == "subject"
        and request.newdata is not None
        and request.history is None
        and not record.design.random
    ):
        warn(
            'The model has no random effects, so type="subject" gives the mean of the subgroup. To predict '
            "from a subject's own visits, pass those as history."
        )
    if kind in ("link", "node") and request.scale != "model":
        raise LongCARTError(f'type="{kind}" has no other scale. Leave out scale, or use type="response".')
    targets = _Targets(request, are_own=kind == "subject")
    back = request.back
    if kind == "node":
        return pd.Series(targets.leaf, targets.index, name="node")
    values = np.full(len(targets.leaf), np.nan)
    is_averaged = kind != "link" and not record.family.is_linear
    for piece in targets.pieces(random=is_averaged, own_effects=kind == "subject"):
        values[piece.rows] = piece.predictor.centre if kind == "link" else record.family.mean(piece.predictor)
    return pd.Series(back.undo(values), targets.index, name=back.of or record.design.response_label)


def predict_interval(request: Request, kind: str, level: float) -> pd.DataFrame:
    """Give one response's intervals, for its mean or for a new visit."""
    record = request.record
    family = record.family
    back = request.back
    if request.newdata is None:
        raise LongCARTError("predict_interval() needs newdata: the rows to predict for.")
    targets = _Targets(request)
    new = targets.new
    assert new is not None
    time = record.source.typical.time
    in_mean = record.design.mean_columns
    times = new.column(time).values if time is not None and time in in_mean else None

    for_visit = kind == "prediction"
    out = np.full((4, len(targets.leaf)), np.nan)
    for piece in targets.pieces(random=for_visit or not family.is_linear, weighted=for_visit):
        found = record.source.estimates(piece.node)
        predictor = piece.predictor
        if times is not None:
            extrapolation.note_times(record, piece.node, times[piece.rows])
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
    columns = {
        "estimate": back.undo(estimate),
        "std_error": error * back.slope(estimate),
        "low": back.undo(low),
        "high": back.undo(high),
    }
    return pd.DataFrame(columns, targets.index)


def _noise(record: FittedTree, new: NewData, piece: _Piece) -> Array:
    """The variance of the errors of some new rows, each of a subject of their own."""
    occasions = Occasions(np.arange(len(piece.rows)), new.weights(piece.rows), piece.positions)
    return record.covariance.variances(record.source.estimates(piece.node), occasions)


def fitted(record: FittedTree, top: Node) -> Any:
    """Give the fitted values given the random effects: a Series, or a DataFrame for several responses."""
    subjects_of(record, "fittedvalues")  # A saved tree is refused under the name that the user typed.
    return predict_each(Request(record, top), "subject")


def residuals(record: FittedTree, top: Node) -> Any:
    """Give the responses less their fitted values: a Series, or a DataFrame for several responses."""
    if record.parts:
        parts = [residuals(part, top).rename(part.design.response_label) for part in record.parts]
        return side_by_side(record, top, parts)
    data = data_of(record, "resid")
    observed = data.rows.observed[data.rows_of(top.id)]
    return (observed - fitted(record, top)).rename("resid")
