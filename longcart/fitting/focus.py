"""Preparing a tree's growth for a focus: the model that grows it, and the groups that it compares."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy

from longcart._common.arrays import Array
from longcart.data.dataset import Rows
from longcart.data.subjects import Subjects
from longcart.fitted.data import Growth
from longcart.fitted.selection import Selection
from longcart.fitted.tree import FittedTree
from longcart.fitting.assembly import assemble
from longcart.fitting.models import build
from longcart.fitting.prepared import PreparedData, stacked
from longcart.formula.building import focus_columns_of, focus_variables_of
from longcart.tree.node import Node

# From one response's model of the whole cohort to its focus, as (r, p) combinations of the coefficients.
FocusRows = Callable[[FittedTree], Array]


@dataclass(frozen=True)
class Focus:
    """What a focus needs of one response."""

    places: list[int]  # Of its coefficients among `columns`.
    arms: dict[str, Array]  # By subject, the values of each baseline factor that it compares.
    columns: Array | None  # (p, n) a node's own columns during growth, unless they are the formula's

    @classmethod
    def of_terms(cls, rows: Rows, text: str) -> "Focus":
        """Take the coefficients of some terms."""
        design, places = rows.design, focus_columns_of(rows.design, text)
        inputs = design.reads([part.factor for j in places for part in design.column_blocks[j]])
        means = _subject_means(rows, places)
        own = rows.matrices.x[: len(design.terms)]
        return cls(places, _arms_among(rows, inputs), np.vstack([own, *means]) if means else None)

    @classmethod
    def of_contrast(cls, rows: Rows, text: str, contrast: Array) -> "Focus":
        """Recode the model so that the rows of a contrast are its last coefficients.

        Coming last, one of them is dropped as aliased exactly where a node cannot estimate it.
        """
        inputs, x = focus_variables_of(rows.design, text), rows.matrices.x[: len(rows.design.terms)]
        scaled = contrast / np.abs(x).max(axis=1).clip(1e-300)
        pivots = scipy.linalg.qr(scaled, mode="r", pivoting=True)[1][: len(contrast)]
        others = np.setdiff1d(np.arange(len(x)), pivots)
        of_focus = np.linalg.solve(contrast[:, pivots].T, x[pivots])
        of_rest = x[others] - contrast[:, others].T @ of_focus
        of_rest[np.abs(of_rest) < 1e-12 * np.abs(x[others])] = 0.0  # What rounding leaves of a cancellation.
        means = []
        if not _constant_within_subjects(rows, inputs):
            means = _subject_means(rows, np.flatnonzero(contrast.any(axis=0)).tolist())
        columns = np.vstack([of_rest, *means, of_focus])
        return cls(
            list(range(len(columns) - len(contrast), len(columns))), _arms_among(rows, inputs), columns
        )


def focused(prepared: PreparedData, focus_rows: FocusRows) -> PreparedData:
    """Add the models that grow the tree, the places of the focus's coefficients there, and its arms."""
    text = prepared.criteria.focus
    if not text:
        return prepared
    if prepared.criteria.focus_at is None:
        foci = [Focus.of_terms(response.rows, text) for response in prepared.responses]
    else:
        pairs = zip(prepared.responses, _whole_cohort(prepared).responses, strict=True)
        foci = [Focus.of_contrast(response.rows, text, focus_rows(record)) for response, record in pairs]

    growing, places = [], [response.place for response in prepared.responses]
    columns: list[int] = []
    start = 0  # Of a response's coefficients among those of all.
    for response, focus in zip(prepared.responses, foci, strict=True):
        models = response.models
        if focus.columns is not None:
            models = build(response.rows, replace(response.settings, vcov="model"), focus.columns)
        growing.append(models)
        columns += [start + j for j in focus.places]
        start += models.n_columns

    has_own_model = any(focus.columns is not None for focus in foci)
    return replace(
        prepared,
        baseline=replace(prepared.baseline, arms=_combined_arms(foci, places)),
        growing=stacked(growing, places) if has_own_model else prepared.models,
        criteria=replace(prepared.criteria, control=replace(prepared.control, focus=tuple(columns))),
    )


def _whole_cohort(prepared: PreparedData) -> FittedTree:
    """Fit the model with no split, from which a contrast's rows can be worked out."""
    responses = [
        replace(one, settings=replace(one.settings, reml=False, vcov="model")) for one in prepared.responses
    ]
    model, criteria = prepared.models.model, prepared.criteria
    fit = prepared.root_fit(model, np.arange(len(prepared.labels)))
    selection = Selection(
        control=criteria.control,
        focus=criteria.focus,
        focus_at=criteria.focus_at,
        root=Node(1, fit.likelihood),
        variables=(),
        responses=(),
    )
    return assemble(replace(prepared, responses=responses), selection, {1: fit}, Growth(model, None, {}))


def _subject_means(rows: Rows, places: list[int]) -> list[Array]:
    """Give each subject's mean of those of these columns that are purely a matter of time.

    With those beside it, a slope is estimated within subjects alone. Otherwise a shift in level that goes
    with the number of visits would pass for a change in slope.
    """
    design, n_visits, means = rows.design, np.bincount(rows.subject), []
    for j in places:
        inputs = design.reads([part.factor for part in design.column_blocks[j]])
        if inputs and not _constant_within_subjects(rows, inputs):
            column = rows.matrices.x[j]
            mean = np.bincount(rows.subject, column) / n_visits
            if np.ptp(mean) > 1e-9 * np.ptp(column):  # With one schedule for all, it is the intercept.
                means.append(mean[rows.subject])
    return means


def _arms_among(rows: Rows, names: list[str]) -> dict[str, Array]:
    labelled = rows.design.categorical_inputs()
    at_baseline = _constant_within_subjects(rows, names)
    return {
        name: values
        for name, values in at_baseline.items()
        if name in labelled or len(np.unique(values)) == 2
    }


def _constant_within_subjects(rows: Rows, names: list[str]) -> dict[str, Array]:
    """Give by subject the values of those of these columns that never change within a subject."""
    subjects = Subjects(rows.labels, rows.subject)
    found = {}
    for name in names:
        values = rows.columns[name].values
        by_subject = subjects.lowest(values)
        if np.array_equal(by_subject[rows.subject], values):
            found[name] = by_subject
    return found


def _combined_arms(foci: list[Focus], places: list[Array]) -> Array | None:
    """Each subject's combination of the baseline factors in the focus."""
    factors: dict[str, Array] = {}
    for focus, place in zip(foci, places, strict=True):
        for name, values in focus.arms.items():
            factors[name] = np.where(place >= 0, values[place], factors.get(name, -1))
    if not factors:
        return None
    _, combination = np.unique(np.array(list(factors.values())), axis=1, return_inverse=True)
    return combination.ravel()
