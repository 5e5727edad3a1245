"""A call's data, read and summarised as models and their subjects' baseline variables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError, silence, warn
from longcart.data.dataset import Rows, prepare, prepare_again
from longcart.data.frame import Frame
from longcart.data.newdata import read_patvars_again
from longcart.data.patvars import Patvars, Variable, Visits, read_patvars
from longcart.data.subjects import read_sites, read_subjects
from longcart.families.base import Models
from longcart.fitted.selection import Criteria
from longcart.fitted.settings import Settings
from longcart.fitted.tree import FittedTree
from longcart.fitting import options
from longcart.fitting.models import Focus, build
from longcart.formula.design import Design
from longcart.instability.pvalues import first_level
from longcart.instability.scan import LEAST_IN_ARM
from longcart.models.base import Fit, Model
from longcart.models.stacked import StackedModel
from longcart.tree.baseline import Baseline
from longcart.tree.grow import GrowthSettings

FEWEST_SITES, FEWEST_SITES_TO_TEST = 3, 8


@dataclass(frozen=True)
class PreparedResponse:
    rows: Rows
    settings: Settings
    models: Models
    place: Array  # Each of all the subjects' number among this response's own, or −1.


@dataclass(frozen=True)
class PreparedData:
    """`models` give the estimates, and `growing` grow the tree. With several responses both are stacked."""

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

    def subjects(self, seeded: bool) -> Array:
        everyone = np.arange(len(self.labels))
        seeded |= self.baseline.sites is not None and bool(self.variables)
        return self.baseline.canonical_order(self.models.model, everyone) if seeded else everyone

    def root_fit(self, model: Model, subjects: Array) -> Fit:
        (fit,) = model.fit([subjects])
        if fit is not None:
            return fit
        for response in self.responses[:-1]:
            own = response.place[subjects][response.place[subjects] >= 0]
            if len(own) < 2 or response.models.model.fit([own])[0] is None:
                break
        else:
            response = self.responses[-1]
        raise response.settings.family.no_maximum(
            response.rows, response.models.model, response.place[subjects][response.place[subjects] >= 0]
        )


def read_data(call: options.CheckedCall, data: Any, patvars: Any, caller: Mapping[str, Any]) -> PreparedData:
    """Read a call's data. With no `patvars` at all, it is for a single model."""
    frame, settings = Frame(data), [one for _, one in call.responses]
    read = [prepare(syntax, one.family, frame, one.reading, caller) for syntax, one in call.responses]

    def get_patvars(visits: Visits) -> Patvars:
        if patvars is None:
            return Patvars((), np.empty((0, len(visits.subjects)), np.int32), ())
        return read_patvars(patvars, frame, [rows.design for rows, _ in read], visits)

    prepared = _prepared(frame, read, settings, call.criteria, get_patvars)
    if patvars is not None:
        _check_tests(prepared)
    return prepared


def read_again(record: FittedTree, data: Any) -> PreparedData:
    frame, needed = Frame(data, zones=record.settings.reading.zones), record.root.split_variables()
    settings = [replace(part.settings, refitted=True) for part in record.responses]
    read = [
        prepare_again(part.design, part.settings.family, frame, part.settings.reading)
        for part in record.responses
    ]
    return _prepared(
        frame,
        read,
        settings,
        record.selection,
        lambda visits: read_patvars_again(record.variables, needed, frame, visits),
    )


def _prepared(
    frame: Frame,
    read: list[tuple[Rows, Visits]],
    settings: list[Settings],
    criteria: Criteria,
    get_patvars: Callable[[Visits], Patvars],
) -> PreparedData:
    rows, visits, control = [own for own, _ in read], read[0][1], criteria.control
    sites, places = rows[0].sites, [np.arange(len(visits.subjects))]
    if len(rows) > 1:  # The subjects are those who have any response.
        with silence():
            everyone = read_subjects(frame, rows[0].design.grouping)
        places = [own.labels.get_indexer(everyone.labels) for own in rows]
        present = np.max(places, axis=0) >= 0
        visits, places = (
            replace(visits, subjects=everyone.keep(present)),
            [place[present] for place in places],
        )
        sites = sites and read_sites(frame, str(sites.labels.name), visits.subjects)
    if sites is not None and len(sites) < FEWEST_SITES:
        raise _too_few_sites(rows[0].design, settings, len(sites), FEWEST_SITES)

    patvars, models = get_patvars(visits), [build(own, one) for own, one in zip(rows, settings, strict=True)]
    reading = replace(settings[0].reading, zones=tuple(frame.zones.items()))
    settings = [replace(one, reading=reading) for one in settings]
    growing, arms = models, None
    if text := criteria.focus:
        foci = [Focus.of(own, text) for own in rows]
        growing = [
            plain if focus.means is None else build(own, replace(one, vcov="model"), focus.means)
            for plain, focus, own, one in zip(models, foci, rows, settings, strict=True)
        ]
        starts = np.cumsum([0, *(one.n_columns for one in growing)]).tolist()
        control = replace(
            control,
            focus=tuple(start + j for start, focus in zip(starts, foci, strict=False) for j in focus.columns),
        )
        arms = _arms(foci, places)
    together = _stacked(models, places)
    return PreparedData(
        responses=[PreparedResponse(*parts) for parts in zip(rows, settings, models, places, strict=True)],
        labels=visits.subjects.labels,
        variables=patvars.variables,
        baseline=Baseline(
            kinds=tuple(variable.kind for variable in patvars.variables),
            codes=patvars.codes,
            scales=patvars.scales,
            sites=None if sites is None else sites.of_row,
            arms=arms,
        ),
        models=together,
        growing=together
        if all(a is b for a, b in zip(growing, models, strict=True))
        else _stacked(growing, places),
        criteria=replace(criteria, control=control),
    )


def _stacked(models: list[Models], places: list[Array]) -> Models:
    if len(models) == 1:
        return models[0]
    return Models(
        StackedModel(tuple(one.model for one in models), np.array(places)),
        None,
        sum(one.n_columns for one in models),
    )


def _arms(foci: list[Focus], places: list[Array]) -> Array | None:
    """Each subject's combination of the baseline factors in the focus."""
    factors: dict[str, Array] = {}
    for focus, place in zip(foci, places, strict=True):
        for name, values in focus.arms.items():
            factors[name] = np.where(place >= 0, values[place], factors.get(name, -1))
    return (
        np.unique(np.array(list(factors.values())), axis=1, return_inverse=True)[1].ravel()
        if factors
        else None
    )


def _too_few_sites(design: Design, settings: list[Settings], n: int, least: int) -> LongCARTError:
    cluster, grouping = settings[0].reading.cluster, design.grouping
    name = cluster or grouping.site
    steps = ["leave out cluster"] if cluster else []
    if grouping.site:
        effects = " + ".join(design.random_factors) or "1"
        steps.append(f"make the whole random part ({effects} | {name}:{grouping.subject})")
    if len(settings) > 1:
        steps.append(f"add C({name}) to each formula")
    else:
        steps.append(f'pass shared="C({name})" in a tree, or add C({name}) to the formula of one model')
    if n == 1:
        return LongCARTError(
            f"There is 1 site in {name!r}, so there are no sites to allow for. Leave it out."
        )
    return LongCARTError(
        f"There are {n:,} sites in {name!r}, and at least {least} are needed for them to be the independent "
        f"units here. Adjust for them instead: {', and '.join(steps)}."
    )


def _check_tests(prepared: PreparedData) -> None:
    """Refuse what could never give a split."""
    control, sites = prepared.control, prepared.baseline.sites
    settings = [response.settings for response in prepared.responses]
    tested = len(control.focus) or prepared.growing.n_columns
    if sites is not None:
        level = first_level(control.alpha, len(prepared.variables), control.adjust)
        least = max(FEWEST_SITES_TO_TEST, tested + 3, int(2 - np.log2(level)))  # Flips give p ≥ 2 / 2^sites.
        least, n_sites = int(np.ceil(least / (prepared.criteria.honest or 1))), int(sites.max()) + 1
        if n_sites < least:
            raise _too_few_sites(prepared.responses[0].rows.design, settings, n_sites, least)
    if len(prepared.responses) > 1 and tested >= (room := control.minbucket or len(prepared.labels) // 2):
        raise LongCARTError(
            f"The responses have {tested} coefficients to test together, which a side of {room} "
            f"subjects cannot support. {'Raise minbucket above that, use' if control.minbucket else 'Use'} "
            "simpler formulas, or name a focus."
        )
    if prepared.baseline.arms is not None and np.bincount(prepared.baseline.arms).min() < 2 * LEAST_IN_ARM:
        warn(
            f"One of the groups that the focus compares has fewer than {2 * LEAST_IN_ARM} subjects, so no "
            "cut leaves enough of them on both sides. Merge that group with another, or leave its "
            "subjects out."
        )
