"""Whether dropout may bias a Gaussian fit.

A likelihood makes up for the visits that leavers miss by predicting them from their earlier ones, through the
covariance. So it is biased where many leave and those predictions are wrong.
"""

import numpy as np

from longcart._common.arrays import Array
from longcart._common.column import CATEGORY, DATE
from longcart.data.dataset import Rows
from longcart.data.schedule import repeats
from longcart.data.subjects import chronological
from longcart.fitted.aggregates import evident_time
from longcart.fitted.data import FitData
from longcart.fitted.dependence import changes_within
from longcart.fitted.innovations import misfit
from longcart.fitted.tree import FittedTree
from longcart.formula.covariance import FORMS

MANY = 0.1  # The share of subjects who leave early that deserves a look.
EARLY = 0.8  # They have left early if they are gone before this share of the usual follow-up,
USUAL = 0.9  # which is this quantile of everyone's.

SUBJECTS_PER_VISIT = 4  # With this many, the advice is an unstructured covariance.


def concerns(record: FittedTree, data: FitData) -> list[str]:
    """Warn if many subjects leave early, and the leaves' covariance plainly fits badly."""
    rows, term = data.rows, record.design.covariance
    name = time_of(data)
    column = None if name is None else chronological(rows.columns[name])
    if column is None or (term is not None and term.structure == "us"):
        return []
    time = column.values if rows.matrices.positions is None else rows.matrices.positions.astype(float)
    share = 0.0 if np.isnan(time).any() else share_leaving(rows.subject, time)
    if share < MANY:
        return []
    size = misfit(record, data, time)
    if size is None:
        return []
    of = f" of {record.design.response_label}" if record.selection.several else ""
    return [
        f"{share:.0%} of the subjects leave early, and the model's covariance{of} fits badly: what it leaves "
        f"unexplained at a visit has a correlation of {size:.2f} with the visit before. If leaving depends "
        "on earlier values, the estimates are then biased, and robust errors do not repair that. "
        f"{_remedy(record, rows, str(name), time)}"
    ]


def time_of(data: FitData) -> str | None:
    """The time column, or else the model's one column that changes within subjects, if it never repeats."""
    rows = data.rows
    name = rows.design.visit_column or data.time or evident_time(rows.design, rows.columns, rows.subject)
    if name is not None:
        return name
    changing = [name for name, column in rows.columns.items() if changes_within(column.values, rows.subject)]
    if len(changing) == 1 and not len(repeats(rows.subject, rows.columns[changing[0]].values)):
        return changing[0]
    return None


def _remedy(record: FittedTree, rows: Rows, name: str, time: Array) -> str:
    design = record.design
    subject = design.grouping.label
    time_text = name if name.isidentifier() else f"`{name}`"
    sites = f', and pass cluster="{design.grouping.site}"' if design.grouping.site else ""
    most_visits = min(FORMS["us"].most_visits, max(len(rows.labels) // SUBJECTS_PER_VISIT, 4))
    first = (
        "Keep one row for each visit of a subject, or their mean. "
        if len(repeats(rows.subject, time))
        else ""
    )
    is_dated = design.inputs.get(name, rows.columns[name].kind) == DATE  # us() takes no dates.
    is_labelled = rows.columns[name].kind == CATEGORY
    _, at_each = np.unique(time, return_counts=True)
    n_times = len(at_each)
    if not is_dated and n_times <= (FORMS["us"].most_visits if is_labelled else most_visits):
        part = "the random part" if design.covariance is None else "the present covariance"
        sparse = f" It needs more than {n_times} subjects at a visit, so leave out any with fewer."
        return (
            f"{first}Write us({time_text} | {subject}) in place of {part}{sites}."
            f"{sparse if at_each.min() <= n_times else ''}"
        )
    if is_labelled:
        return (
            f"{first}Add the time as a column of numbers, and write a random slope and sp_exp() in "
            f"that{sites}."
        )
    could_be_numbered = np.bincount(rows.subject).max() <= FORMS["us"].most_visits
    serial = f"({time_text} | {subject}) + sp_exp({time_text} | {subject})"
    if design.covariance is not None and len(design.random_terms) > 1:
        other = "us() on a column with the number of the visit" if could_be_numbered else "a curve in time"
        return f"Try another scale for the response, or {other}."
    scheduled = f", or us(visit | {subject}) if visits are scheduled" if could_be_numbered else ""
    return f"{first}Write {serial} in place of the random part{sites}{scheduled}."


def share_leaving(subject: Array, time: Array) -> float:
    """Give the share of subjects whose last visit is early, and whose follow-up is short."""
    first = np.full(subject.max() + 1, np.inf)
    last = np.full(subject.max() + 1, -np.inf)
    np.minimum.at(first, subject, time)
    np.maximum.at(last, subject, time)
    span = last - first
    usual_span, usual_end = np.sort([span, last])[:, round(USUAL * (len(span) - 1))]
    is_short = span < EARLY * usual_span
    ends_early = last < usual_end - (1 - EARLY) * usual_span
    return float(np.mean(is_short & ends_early))
