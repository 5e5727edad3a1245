"""A call's data, read and summarised as models and their subjects' baseline variables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError, count, silence, warn
from longcart.data.dataset import Rows, prepare, prepare_again
from longcart.data.frame import Frame
from longcart.data.newdata import read_patvars_again
from longcart.data.patvars import Patvars, Variable, Visits, read_patvars
from longcart.data.subjects import Subjects, read_sites, read_subjects
from longcart.families.base import Models
from longcart.fitted.selection import Criteria
from longcart.fitted.settings import Settings
from longcart.fitted.tree import FittedTree
from longcart.fitting import options
from longcart.fitting.models import build
from longcart.formula.design import Design
from longcart.instability.scan import LEAST_IN_ARM
from longcart.models.base import Fit, Model
from longcart.models.stacked import ResponseModel, StackedModel
from longcart.tree.baseline import Baseline
from longcart.tree.grow import GrowthSettings

FEWEST_SITES = 3
FEWEST_SITES_TO_TEST = 8


@dataclass(frozen=True)
class PreparedResponse:
    """One response's rows and models."""

    rows: Rows
    settings: Settings
    models: Models
    place: Array  # Each of all the subjects' number among this response's own, or −1.

    def own(self, subjects: Array) -> Array:
        """Give the numbers, among this response's own subjects, of those of these who have it."""
        places = self.place[subjects]
        return places[places >= 0]

    def can_be_fitted(self, subjects: Array) -> bool:
        own = self.own(subjects)
        return len(own) >= 2 and self.models.model.fit([own])[0] is not None


@dataclass(frozen=True)
class PreparedData:
    """All that growing a tree and estimating its nodes need of a call.

    `models` give the estimates, and `growing` grow the tree. With several responses both are stacked.
    """

    responses: list[PreparedResponse]
    labels: pd.Index
    variables: tuple[Variable, ...]
    baseline: Baseline
    models: Models
    growing: Models
    criteria: Criteria

    @property
    def control(self) -> GrowthSettings:
        return self.criteria.control

    @property
    def has_covariance_term(self) -> bool:
        return any(response.rows.design.covariance for response in self.responses)

    def subjects(self, seeded: bool) -> Array:
        """Give all the subjects, in an order set by their data alone if random draws will be `seeded`."""
        everyone = np.arange(len(self.labels))
        may_flip_sites = self.baseline.sites is not None and bool(self.variables)
        if seeded or may_flip_sites:
            return self.baseline.canonical_order(self.models.model, everyone)
        return everyone

    def root_fit(self, model: Model, subjects: Array) -> Fit:
        """Fit a model to the subjects of the root, or raise an error that says why it has no maximum."""
        (fit,) = model.fit([subjects])
        if fit is not None:
            return fit
        response = self._at_fault(subjects)
        raise response.settings.family.no_maximum(
            response.rows, response.models.model, response.own(subjects)
        )

    def _at_fault(self, subjects: Array) -> PreparedResponse:
        """Find the first response that cannot be fitted, given that one cannot."""
        *others, last = self.responses
        for response in others:
            if not response.can_be_fitted(subjects):
                return response
        return last


def read_data(
    call: options.CheckedCall, data: Any, patvars: object, caller: Mapping[str, object]
) -> PreparedData:
    """Read a call's data. With no `patvars` at all, it is for a single model."""
    frame = Frame(data)
    settings = [one for _, one in call.responses]
    read = [prepare(syntax, one.family, frame, one.reading, caller) for syntax, one in call.responses]

    def get_patvars(visits: Visits) -> Patvars:
        if patvars is None:
            return Patvars((), np.empty((0, len(visits.subjects)), np.int32), ())
        return read_patvars(patvars, frame, [rows.design for rows, _ in read], visits)

    return _prepared(frame, read, settings, call.criteria, get_patvars)


def read_again(record: FittedTree, data: Any) -> PreparedData:
    """Read another cohort's data by a fitted tree's designs and partitioning variables."""
    frame = Frame(data, zones=record.settings.reading.zones)
    settings = [replace(part.settings, refitted=True, with_growers=False) for part in record.responses]
    read = [
        prepare_again(part.design, part.settings.family, frame, part.settings.reading)
        for part in record.responses
    ]

    def get_patvars(visits: Visits) -> Patvars:
        return read_patvars_again(record.variables, record.root.split_variables(), frame, visits)

    return _prepared(frame, read, settings, record.selection, get_patvars)


def _prepared(
    frame: Frame,
    read: list[tuple[Rows, Visits]],
    settings: list[Settings],
    criteria: Criteria,
    get_patvars: Callable[[Visits], Patvars],
) -> PreparedData:
    """Bring the responses' subjects together, read their variables, and build the models."""
    rows = [own for own, _ in read]
    _, visits = read[0]
    sites = rows[0].sites
    places = [np.arange(len(visits.subjects))]
    if len(rows) > 1:
        subjects, places = _with_any_response(frame, rows)
        visits = replace(visits, subjects=subjects)
        if sites:
            sites = read_sites(frame, str(sites.labels.name), subjects)
    if sites is not None and len(sites) < FEWEST_SITES:
        raise _too_few_sites(rows[0].design, settings, len(sites), FEWEST_SITES)

    patvars = get_patvars(visits)
    reading = replace(settings[0].reading, zones=tuple(frame.zones.items()))
    responses = [
        PreparedResponse(own, replace(one, reading=reading), build(own, one), place)
        for own, one, place in zip(rows, settings, places, strict=True)
    ]
    models = stacked([response.models for response in responses], places)
    return PreparedData(
        responses=responses,
        labels=visits.subjects.labels,
        variables=patvars.variables,
        baseline=Baseline(
            kinds=tuple(variable.kind for variable in patvars.variables),
            codes=patvars.codes,
            scales=patvars.scales,
            sites=None if sites is None else sites.of_row,
        ),
        models=models,
        growing=models,
        criteria=criteria,
    )


def _with_any_response(frame: Frame, rows: list[Rows]) -> tuple[Subjects, list[Array]]:
    """Give the subjects who have any response, and their places among each response's own, or −1."""
    with silence():
        everyone = read_subjects(frame, rows[0].design.grouping)
    places = [own.labels.get_indexer(everyone.labels) for own in rows]
    present = np.max(places, axis=0) >= 0
    return everyone.keep(present), [place[present] for place in places]


def stacked(models: list[Models], places: list[Array]) -> Models:
    """Make one model of all the responses' models."""
    if len(models) == 1:
        return models[0]
    return Models(
        model=StackedModel(tuple(cast(ResponseModel, one.model) for one in models), np.array(places)),
        sharing=None,
        n_columns=sum(one.n_columns for one in models),
    )


def _too_few_sites(design: Design, settings: list[Settings], n: int, least: int) -> LongCARTError:
    cluster, grouping = settings[0].reading.cluster, design.grouping
    name = cluster or grouping.site
    if n == 1:
        return LongCARTError(
            f"There is 1 site in {name!r}, so there are no sites to allow for. Leave it out."
        )
    steps = ["leave out cluster"] if cluster else []
    if grouping.site:
        effects = " + ".join(design.random_factors) or "1"
        steps.append(f"make the whole random part ({effects} | {name}:{grouping.subject})")
    if len(settings) > 1:
        steps.append(f"add C({name}) to each formula")
    else:
        steps.append(f'pass shared="C({name})" in a tree, or add C({name}) to the formula of one model')
    return LongCARTError(
        f"There are {n:,} sites in {name!r}, and at least {least} are needed for them to be the independent "
        f"units here. Adjust for them instead: {', and '.join(steps)}."
    )


def check_tests(prepared: PreparedData) -> None:
    """Refuse what could never give a split."""
    control, baseline = prepared.control, prepared.baseline
    n_tested = len(control.focus) or prepared.growing.n_columns
    if baseline.sites is not None:
        n_sites = int(baseline.sites.max()) + 1
        least = _sites_needed(prepared, n_tested)
        if n_sites < least:
            settings = [response.settings for response in prepared.responses]
            raise _too_few_sites(prepared.responses[0].rows.design, settings, n_sites, least)

    smallest_side = control.minbucket or len(prepared.labels) // 2
    if len(prepared.responses) > 1 and n_tested >= smallest_side:
        remedy = "Raise minbucket above that, use" if control.minbucket else "Use"
        raise LongCARTError(
            f"The responses have {n_tested} coefficients to test together, which a side of {smallest_side} "
            f"subjects cannot support. {remedy} simpler formulas, or name a focus."
        )
    if baseline.arms is not None:
        _note_small_arm(np.bincount(baseline.arms), share_that_grows=prepared.criteria.honest or 1)


def _note_small_arm(sizes: Array, share_that_grows: float) -> None:
    needed = int(np.ceil(2 * LEAST_IN_ARM / share_that_grows))
    if sizes.min() >= needed:
        return
    remedy = "Merge that group with another, or leave its subjects out."
    if sizes.min() >= 2 * LEAST_IN_ARM:
        remedy = "That is because only a share of them grows an honest tree. Raise honest, or leave it out."
    elif len(sizes) == 2 or sizes.sum() < 2 * needed:
        remedy = "Compare the groups in one model for everyone, by lmm() or glmm()."
    warn(
        f"The smallest of the groups that the focus compares has {count(int(sizes.min()), 'subject')}, and "
        f"it takes {needed} for a cut to leave enough of them on both sides. {remedy}"
    )


def _sites_needed(prepared: PreparedData, n_tested: int) -> int:
    """Give the fewest sites with which a test of `n_tested` coefficients could be significant."""
    to_grow = max(FEWEST_SITES_TO_TEST, prepared.control.fewest_sites(len(prepared.variables), n_tested))
    share_that_grows = prepared.criteria.honest or 1
    return int(np.ceil(to_grow / share_that_grows))
