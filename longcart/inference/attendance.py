"""How many subjects were seen at each scheduled visit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError
from longcart.fitted.data import data_of
from longcart.fitted.dependence import FEW_VALUES
from longcart.fitted.frequencies import Frequencies
from longcart.fitted.tree import FittedTree
from longcart.inference.cohort import of_fit


@dataclass(frozen=True)
class Attendance:
    """One response's counts. The groups are everyone, each level of a variable, and any who lack that."""

    time: str
    visits: tuple[Any, ...]
    levels: tuple[Any, ...]
    subjects: Array  # (nodes, groups)
    seen: Array  # (nodes, visits, groups)
    untimed: int  # The rows of the first node that have no time.


def frequencies_of(record: FittedTree, node: int) -> Frequencies:
    """Give a node's counts, or say that its file is too old to have them."""
    counts = record.source.frequencies(node)
    if counts is None:
        raise LongCARTError(
            "This tree was saved by an older release, whose files hold no counts by visit or by arm. Call "
            "refit(data) on it first."
        )
    return counts


def attendance(record: FittedTree, nodes: list[int], by: str | None, table: Any) -> Attendance:
    """Count the subjects of each node who have the response at each visit. `table` may supply `by`."""
    counts = [frequencies_of(record, node) for node in nodes]
    time = _scheduled_time(record)
    visits = record.source.typical.levels[time]
    untimed = int(counts[0].rows[counts[0].cells[counts[0].names.index(time)] == len(visits)].sum())
    if by is not None and (table is not None or by not in counts[0].constant or by == time):
        levels, subjects, seen = _from_rows(record, nodes, time, by, table)
    else:
        levels, subjects, seen = _from_counts(record, counts, time, by)
    occurs = subjects[0] > 0  # The first node has all the others' subjects.
    levels = tuple(level for k, level in enumerate(levels) if occurs[k + 1])
    return Attendance(time, visits, levels, subjects[:, occurs], seen[..., occurs], untimed)


def _scheduled_time(record: FittedTree) -> str:
    typical = record.source.typical
    if typical.time is None:
        raise LongCARTError("Which column holds the visits is not known. Pass time= when you fit.")
    if typical.time not in typical.levels:
        raise LongCARTError(
            f"Counting visits needs scheduled times, but {typical.time!r} has more than {FEW_VALUES} "
            "different values. Add an ordered categorical column with each row's planned visit, and pass it "
            f"as time= in a second fit, for this table alone. Curves and slopes need {typical.time!r} as "
            'time. If you use baseline="first", first put those earliest values in columns of their own.'
        )
    return typical.time


def _from_counts(
    record: FittedTree, counts: list[Frequencies], time: str, by: str | None
) -> tuple[tuple[Any, ...], Array, Array]:
    """Give the levels, subjects and subjects seen from the counts by factor, which a saved tree has too."""
    known = record.source.typical.levels
    levels: tuple[Any, ...] = ()
    groups: list[dict[str, int]] = [{}]
    if by is not None:
        levels = known[by]
        groups += [{by: k} for k in range(len(levels))]
    subjects, seen = [], []
    for own in counts:
        subjects.append([own.subjects_with(group) for group in groups])
        seen.append([[own.seen_with(group | {time: k}) for group in groups] for k in range(len(known[time]))])
    return levels, np.array(subjects), np.array(seen)


def _from_rows(
    record: FittedTree, nodes: list[int], time: str, by: str, table: Any
) -> tuple[tuple[Any, ...], Array, Array]:
    """Give the levels, subjects and subjects seen from the fit's rows."""
    purpose = f"Counting visits by {by!r}" if table is None else "Counting visits with data="
    cohort = of_fit(record, table, purpose)
    division = cohort.divided(by)
    data = data_of(record, purpose)
    visits = data.typical.levels[time]

    visit = data.rows.columns[time].places(visits)
    is_timed = ~np.isnan(visit)
    was_seen = np.zeros((len(visits), len(cohort.labels)), dtype=np.int64)
    was_seen[visit[is_timed].astype(int), data.rows.subject[is_timed]] = 1
    in_level = division.codes[:, None] == np.arange(len(division.levels) + 1)
    in_group = np.column_stack([np.ones(len(in_level), dtype=np.int64), in_level])  # (subjects, groups)

    members = [cohort.members(node) for node in nodes]
    subjects = np.array([in_group[own].sum(axis=0) for own in members])
    return division.levels, subjects, np.array([was_seen[:, own] @ in_group[own] for own in members])
