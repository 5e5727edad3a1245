"""Which of a model's columns were computed from others, as t² is from t, or t × arm from both.

A mean or a contrast sets some variables and holds the rest. That misleads if one that is held cannot
stay as it is while the others change.
"""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from longcart._common.arrays import Array, is_sampled
from longcart._common.column import CATEGORY, Column

SAMPLE = 4000  # Rows
FEW_VALUES = 20  # A number with no more values than this is a schedule of visits, a dose or the like.
MOST_FOR_ALL_PAIRS = 12  # With more columns, only the pairs that include time are tried.
LEAST_EVIDENCE = 6  # Subjects or visits whose value could have been another, and was not.


def follows_time(column: Column, time: Column, subject: Array) -> bool:
    """Tell whether a column changes within subjects, and time alone says what it is."""
    if np.isnan(column.values).any() or not changes_within(column.values, subject):
        return False

    def holds_on(rows: Array) -> bool:
        rows = rows[~np.isnan(time.values[rows])]
        return bool(_determined(column.values[None, rows], [], time.take(rows), subject[rows])[0])

    # Most columns fail on the sample, which spares a pass over all the rows.
    return holds_on(sample_rows(subject)) and holds_on(np.arange(len(subject)))


def sources_of(
    names: list[str], columns: Mapping[str, Column], time: str | None, subject: Array
) -> dict[str, tuple[str, ...]]:
    """Find the columns that determine each of the named ones, alone or else in a pair."""
    rows = sample_rows(subject)
    if time is not None:
        rows = rows[~np.isnan(columns[time].values[rows])]
    sample = complete_on(columns, rows)
    names = [name for name in names if name in sample]
    if not names or len(rows) < LEAST_EVIDENCE:
        return {}
    subject = subject[rows]
    values = np.array([sample[name].values for name in names])

    def determined_by(*sources: str) -> list[str]:
        found = _determined_by(values, [sample[source] for source in sources], subject)
        return [name for name, holds in zip(names, found, strict=True) if holds and name not in sources]

    found: dict[str, tuple[str, ...]] = {}
    for source in sample:
        for name in determined_by(source):
            found[name] = (*found.get(name, ()), source)
    for pair in combinations(sample, 2):
        if len(sample) <= MOST_FOR_ALL_PAIRS or time in pair:
            for name in determined_by(*pair):
                found.setdefault(name, pair)
    for name in names:
        if time is not None and name != time and _keeps_step(sample[name], sample[time], subject):
            found.setdefault(name, (time,))
    return found


def sample_rows(subject: Array, most: int = SAMPLE) -> Array:
    """Choose about this many rows at most, of whole subjects."""
    return np.flatnonzero(is_sampled(subject, most / len(subject)))


def complete_on(columns: Mapping[str, Column], rows: Array) -> dict[str, Column]:
    """Take these rows of each column that has no missing value among them."""
    taken = {name: column.take(rows) for name, column in columns.items()}
    return {name: column for name, column in taken.items() if not np.isnan(column.values).any()}


def changes_within(values: Array, subject: Array) -> bool:
    """Tell whether any subject has two different values."""
    last = np.empty(subject.max() + 1)
    last[subject] = values
    return not np.array_equal(last[subject], values, equal_nan=True)


def _is_discrete(column: Column) -> bool:
    return column.kind == CATEGORY or len(np.unique(column.values)) <= FEW_VALUES


def _determined_by(values: Array, sources: list[Column], subject: Array) -> Array:
    """Tell which of the (m, n) `values` one or two columns determine."""
    *others, last = sorted(sources, key=_is_discrete, reverse=True)  # Any measurement comes last.
    if all(map(_is_discrete, others)):
        return _determined(values, [other.values for other in others], last, subject)
    # Two measurements leave no rows to compare, so only their sum and product are looked for.
    a, b = ((column.values - column.values.mean()) / column.values.std() for column in sources)
    basis, _ = np.linalg.qr(np.column_stack([np.ones(len(a)), a, b, a * b]))
    largest_residual = np.abs(values - values @ basis @ basis.T).max(axis=1)
    return largest_residual < 1e-6 * np.ptp(values, axis=1)


def _determined(values: Array, strata: list[Array], source: Column, subject: Array) -> Array:
    """Tell which of the (m, n) `values` are a function of `source`, within each combination of the `strata`.

    Any column is trivially a function of one whose values never recur. So a value counts as confirmed only
    if a second subject has it too, or if it lies in line with those at the neighbouring values.
    """
    if len(subject) < LEAST_EVIDENCE:
        return np.zeros(len(values), dtype=bool)
    spans = np.ptp(values, axis=1, keepdims=True)

    # A cell is the rows with one value of the source in one stratum. Once sorted, each row is compared with
    # the next, and within a cell they must agree.
    order = np.lexsort((subject, source.values, *strata))
    values = values[:, order]
    same_stratum = np.ones(len(order) - 1, dtype=bool)
    for stratum in strata:
        same_stratum &= np.diff(stratum[order]) == 0
    same_cell = same_stratum & (np.diff(source.values[order]) == 0)
    agree = (np.abs(np.diff(values))[:, same_cell] <= 1e-6 * spans).all(axis=1)
    if not agree.any():
        return agree

    # Each further subject in a cell confirms it.
    starts = np.flatnonzero(np.append(True, ~same_cell))
    by_cell = values[:, starts]
    second_subject = same_cell & (np.diff(subject[order]) != 0)
    confirmations = np.add.reduceat(np.append(second_subject, False).astype(int), starts)

    # Along a measurement, a lone subject's cell is confirmed by the cells on both sides of it.
    if not _is_discrete(source):
        continues = np.append(False, same_stratum)[starts]  # Whether a cell is in the stratum of the last.
        inner = np.flatnonzero(continues[:-1] & continues[1:] & (confirmations[:-1] == 0))
        agree &= _lie_between_neighbours(by_cell, inner, spans)
        confirmations[inner] = 1

    n_unconfirmed = np.count_nonzero(confirmations == 0)
    if confirmations.sum() < max(LEAST_EVIDENCE, n_unconfirmed):
        return np.zeros_like(agree)
    varies = np.ptp(by_cell[:, confirmations > 0], axis=1) > 0
    return agree & varies


def _lie_between_neighbours(by_cell: Array, inner: Array, spans: Array) -> Array:
    """Tell for each of m columns whether its `inner` cells all but lie between those before and after.

    `by_cell` is (m, cells), and `spans` (m, 1) holds the columns' ranges.
    """
    own, before, after = by_cell[:, inner], by_cell[:, inner - 1], by_cell[:, inner + 1]
    out_of_line = np.abs(own - own.clip(np.minimum(before, after), np.maximum(before, after)))
    each_is_close = (out_of_line <= 0.05 * spans).all(axis=1)
    close_on_average = out_of_line.sum(axis=1) <= 2e-3 * len(inner) * by_cell.std(axis=1)
    return each_is_close & close_on_average


def _keeps_step(column: Column, time: Column, subject: Array) -> bool:
    """Whether a column is a straight line in time for each subject, as the age at each visit is."""
    if CATEGORY in (column.kind, time.kind):
        return False
    _, subject, visits = np.unique(subject, return_inverse=True, return_counts=True)

    def centred(values: Array) -> Array:
        return values - (np.bincount(subject, values) / visits)[subject]

    x, t = centred(column.values), centred(time.values)
    spread = np.bincount(subject, t * t)
    slopes = np.bincount(subject, x * t) / np.where(spread > 0, spread, np.inf)
    moving = np.abs(slopes) * np.sqrt(spread) > 1e-9 * np.abs(column.values).max()
    if (visits[moving] - 2).sum() < LEAST_EVIDENCE:  # Any two visits lie in a line.
        return False
    if np.linalg.norm(x - slopes[subject] * t) <= 0.02 * np.linalg.norm(x):
        return True

    # An age in whole years strays further, but by less than 1, and from a slope that everyone shares.
    strays = x - (x @ t) / (t @ t) * t
    is_rounded = (column.values == np.round(column.values)).all() and np.abs(strays).max() < 1
    return bool(is_rounded and np.linalg.norm(strays) <= 0.4 * np.linalg.norm(x))
