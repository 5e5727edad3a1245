"""The visits of a covariance term: their order, and the checks that the rows suit the structure."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from longcart._common.arrays import Array
from longcart._common.column import CATEGORY, DATE, Column
from longcart._common.errors import LongCARTError, count, examples, warn
from longcart.data.subjects import chronological
from longcart.formula.covariance import CovarianceTerm
from longcart.formula.design import Design

# Times are no schedule if more than this share of the rows is at a time that nobody else has.
MOST_UNSHARED = 0.2


def with_term(design: Design, term: CovarianceTerm, columns: Mapping[str, Column]) -> Design:
    """Give the design with its covariance term, whose visits are learnt from the rows used."""
    names = design.reads([term.factor])

    if term.is_scheduled and design.inputs[names[0]] == DATE:
        raise LongCARTError(
            f"{term.spelt(design.grouping.label)} needs the visit, but {names[0]!r} holds dates, which "
            "count from each subject's own first row. Give it a column with the number of the visit, or use "
            "sp_exp()."
        )
    return replace(design, covariance=_with_visits(term, columns[names[0]], design.grouping.label))


def positions(design: Design, columns: Mapping[str, Column]) -> Array:
    assert design.covariance is not None
    n = len(columns[str(design.visit_column)].values)
    return design.covariance.positions(design.evaluate(design.covariance.factor, columns, n))


def _with_visits(term: CovarianceTerm, column: Column, subject_name: str) -> CovarianceTerm:
    """Give the term with the visits that occur in its column, in the order that the figures use."""
    if not term.is_scheduled:
        return term
    ordered = chronological(column)
    distinct, counts = np.unique((ordered or column).values, return_counts=True)
    visits = tuple((ordered or column).show(value) for value in distinct)
    written = term.spelt(subject_name)
    if len(visits) > term.form.most_visits or (counts == 1).sum() > MOST_UNSHARED * counts.sum():
        raise _no_schedule(term, column, len(visits), subject_name)
    is_twin = np.diff(distinct) < 1e-9 * np.ptp(distinct)
    if is_twin.any():
        twins = visits[is_twin.argmax() :][:2]
        raise LongCARTError(
            f"{column.name!r} has the values {twins[0]!r} and {twins[1]!r}, which {written} would take for "
            "two visits. Round the column."
        )
    if len(visits) < 2:
        raise LongCARTError(
            f"{written} needs at least two visits, but {column.name!r} is always {examples(visits)}. Name "
            "the column that tells a subject's visits apart."
        )
    if ordered is None and term.form.uses_order:
        if not column.declared:
            raise LongCARTError(
                f"{written} counts the distance between visits, but the order of {column.name!r} is not "
                f"evident from its labels ({examples(visits, 6)}). Make it an ordered categorical, with "
                "pandas.Categorical(…, categories=[…], ordered=True)."
            )
        warn(
            f"{written} takes the visits in the order of their categories: {examples(visits, 12)}. If that "
            f"is right, make {column.name!r} an ordered categorical. If not, put its categories in order "
            "too."
        )
    return replace(term, visits=visits)


def _no_schedule(term: CovarianceTerm, column: Column, n_visits: int, subject_name: str) -> LongCARTError:
    problem = f"but {column.name!r} has {n_visits:,} different values"
    if n_visits <= term.form.most_visits:
        problem += ", many of them in a single row"
    times = term.factor if column.kind != CATEGORY else "time"
    return LongCARTError(
        f"{term.spelt(subject_name)} is for up to {term.form.most_visits} scheduled visits, {problem}. Give "
        f"it a column with the number of the visit, or use sp_exp({times} | {subject_name}), which takes "
        "any times."
    )


def check_rows(
    design: Design, columns: Mapping[str, Column], position: Array, subject: Array, labels: pd.Index
) -> None:
    """Refuse an unknown visit, and two rows of a subject at one visit, whose errors would be identical."""
    term, column, name = design.covariance, columns[str(design.visit_column)], design.grouping.label
    assert term is not None
    if term.is_scheduled and position.min() < 0:
        raise LongCARTError(
            f"{column.name!r} has the value {examples([column.show(column.values[position.argmin()])])}, but "
            f"the visits of {term.spelt(name)} are {examples(term.visits, 12)}. Recode or remove those rows."
        )
    repeated = repeats(subject, position)
    if len(repeated):
        row = repeated[0]
        where = f"{name} {examples([labels[subject[row]]])}, at {examples([column.show(column.values[row])])}"
        raise LongCARTError(
            f"{term.spelt(name)} allows a subject one row at each value of {column.name!r}, but some value "
            f"is repeated in {count(len(np.unique(subject[repeated])), 'subject')} (e.g. {where}). Keep one "
            f"row of each, or their mean. If ids restart in each site, write site:{design.group} after the "
            "bar."
        )


def repeats(subject: Array, position: Array) -> Array:
    """Give the rows whose subject has an earlier row at the same position."""
    order = np.lexsort((position, subject))
    return order[1:][(np.diff(subject[order]) == 0) & (np.diff(position[order]) == 0)]
