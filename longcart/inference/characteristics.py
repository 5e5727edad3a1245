"""The subgroups' baseline characteristics, and how far apart those are."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from longcart._common.arrays import Array
from longcart._common.column import NUMBER, Column
from longcart._common.errors import LongCARTError, count, examples, silence, warn
from longcart._common.kinds import CONTINUOUS
from longcart.data import text
from longcart.data.column import AS_LABELS, TWO_CODES, read
from longcart.data.dataset import Rows
from longcart.data.frame import Frame
from longcart.data.patvars import Variable, Visits, as_variable, parse_patvars
from longcart.data.subjects import Subjects, chronological, read_subjects
from longcart.fitted.aggregates import Description, describe
from longcart.fitted.data import SubjectData, data_of, subjects_of
from longcart.fitted.dependence import FEW_VALUES
from longcart.fitted.tree import FittedTree


@dataclass(frozen=True)
class Characteristic:
    """One variable. The last axis of each array is the node."""

    variable: Variable
    missing: Array
    summary: Array  # The mean and SD, or the subjects at each level.
    quartiles: Array | None
    changes: bool = False  # Whether it changes within subjects, so that this is its first value.

    def largest_difference(self, nodes: slice) -> float:
        """Give the largest standardised difference between two of these nodes.

        For categories it is Yang and Dalton's.
        """
        moments = []  # Each node's mean vector and covariance matrix.
        for summary in self.summary[:, nodes].T.astype(float):
            if self.variable.kind == CONTINUOUS:
                if not np.isnan(summary).any():
                    mean, sd = summary
                    moments.append((np.array([mean]), np.array([[sd]]) ** 2))
            elif summary.sum():
                shares = summary / summary.sum()
                moments.append((shares, np.diag(shares) - np.outer(shares, shares)))
        differences = [
            _standardised(mean_a - mean_b, (covariance_a + covariance_b) / 2)
            for (mean_a, covariance_a), (mean_b, covariance_b) in combinations(moments, 2)
        ]
        return max(differences, default=np.nan)


def _standardised(difference: Array, covariance: Array) -> float:
    """Give √(dᵀ S⁻ d). It is infinite if two groups differ in a way that nobody varies within them."""
    scaled = np.linalg.pinv(covariance, 1e-12, hermitian=True) @ difference
    overlap = np.abs(covariance @ scaled - difference).max() <= 1e-8 * np.abs(difference).max()
    return float(np.sqrt(max(float(difference @ scaled), 0.0))) if overlap else np.inf


def characteristics(
    record: FittedTree, nodes: list[int], columns: object, table: Any
) -> list[Characteristic]:
    """Describe the partitioning variables, and then any further columns, of the model or from `table`."""
    described = [record.source.description(node) for node in nodes]
    found = [_gathered(variable, k, described) for k, variable in enumerate(record.variables)]
    if columns is None:
        if table is not None:
            raise LongCARTError("data is where further columns come from. Name them in columns.")
        return found

    data = subjects_of(record, "A further column of the baseline table")
    patvars = [variable.name for variable in record.variables]
    frame = Frame({} if table is None else table)
    for name, as_factor in parse_patvars(columns, frame).items():
        if name in patvars:
            continue
        if table is None:
            column, visits = _from_fit(record, name)
        else:
            column, visits = _from_table(record, frame, name, as_factor)
        is_factor_in_model = any(name in part.design.categorical_inputs() for part in record.responses)
        found.append(_of_column(data, nodes, column, visits, as_factor or is_factor_in_model))
    return found


def _of_column(
    data: SubjectData, nodes: list[int], column: Column, visits: Visits, as_factor: bool
) -> Characteristic:
    """Describe a column that is given by visit, from each subject's value at baseline."""
    lowest = visits.subjects.lowest(column.values)
    highest = visits.subjects.highest(column.values)
    changes = bool((lowest < highest).any())
    if changes:
        column = _first(column, visits)
    with silence():
        variable, codes, scale = as_variable(column, as_factor, visits)

    # A missing value has the code −1, and a subject without this column the place −1. Both find the NaN.
    by_subject = np.append(scale, np.nan)[codes]
    values = np.append(by_subject, np.nan)[visits.subjects.labels.get_indexer(data.labels)]
    described = [describe((variable,), [values[data.fits[node].subjects]], np.empty(0)) for node in nodes]
    return replace(_gathered(variable, 0, described), changes=changes)


def _first(column: Column, visits: Visits) -> Column:
    """Keep only the values at each subject's first visit. A later value is no baseline."""
    order = None if visits.time is None else chronological(visits.time)
    if order is None:
        raise LongCARTError(
            f"{column.name!r} changes within subjects, and which visit is first is not known. Pass time= "
            "when you fit."
        )
    starts = visits.subjects.lowest(order.values)
    earliest = np.nanmin(starts)
    late = int(np.count_nonzero(starts > earliest))
    few_start_late = 0 < late < len(starts) / 2
    if few_start_late and len(np.unique(order.values)) <= FEW_VALUES:  # They missed a scheduled visit.
        warn(
            f"The data has no row at {order.name} = {examples([order.show(earliest)])} for "
            f"{count(late, 'subject')}, so their {column.name!r} is that of a later visit. To count them as "
            "missing, add a column that holds the value at baseline alone, and pass the table as data=."
        )
    first = order.values == visits.subjects.spread(starts)
    return column.holding(np.where(first, column.values, np.nan))


def _gathered(variable: Variable, k: int, described: list[Description]) -> Characteristic:
    """Gather what the nodes' descriptions say of their variable k."""
    has_quartiles = bool(described[0].quartiles)
    return Characteristic(
        variable=variable,
        missing=np.array([node.missing[k] for node in described]),
        summary=np.array([node.summaries[k] for node in described]).T,
        quartiles=np.array([node.quartiles[k] for node in described]).T if has_quartiles else None,
    )


def _from_fit(record: FittedTree, name: str) -> tuple[Column, Visits]:
    """Give one of the model's columns, or its response, on all the rows of the fit's subjects."""
    for part in record.responses:
        data = data_of(part, "")
        rows, time = data.rows, data.typical.time
        if name in (*rows.columns, *rows.response_columns, part.design.response_label):
            subjects = Subjects(rows.labels, np.append(rows.subject, rows.spare.subject))
            order = None if time is None else _on_all_rows(rows, time)
            return _on_all_rows(rows, name), Visits(subjects, order, "first")
    raise LongCARTError(
        f"The fit holds only the columns of its model, and {name!r} is not one. Pass the table as data=."
    )


def _on_all_rows(rows: Rows, name: str) -> Column:
    """Give a column on the rows used, followed by the dropped rows of the same subjects."""
    column = (rows.columns | rows.response_columns).get(name)
    if column is None:  # A response that is computed, such as log(y), is known on the rows used alone.
        return Column(name, NUMBER, np.append(rows.observed, np.full(len(rows.spare.subject), np.nan)))
    spare = rows.spare.columns[name]
    if not column.levels:
        return column.holding(np.append(column.values, spare.values))
    places = spare.places(column.levels)
    return column.holding(np.append(column.values, np.where(places < 0, np.nan, places)))


def _from_table(record: FittedTree, frame: Frame, name: str, as_factor: bool) -> tuple[Column, Visits]:
    """Read a column from a table that has all the fit's subjects."""
    subjects = read_subjects(frame, record.design.grouping)
    time = record.source.typical.time
    if (subjects.labels.get_indexer(subjects_of(record, "").labels) < 0).any():
        raise LongCARTError(
            f"data lacks some of the fit's values of {record.design.group!r}. Pass the table that was fitted."
        )
    column = read(name, frame.series(name, "columns:"), AS_LABELS if as_factor else text.FEW, as_typed=True)
    with silence():
        order = read(time, frame.series(time, "time"), TWO_CODES) if time and time in frame else None
    return column, Visits(subjects, order, "first")
