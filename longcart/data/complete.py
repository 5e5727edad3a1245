"""The rows that have all that a model needs, and whether they are enough to fit one."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from longcart._common.arrays import Array
from longcart._common.column import Column
from longcart._common.errors import LongCARTError, count
from longcart.data.frame import RESHAPE
from longcart.data.subjects import Subjects
from longcart.data.wanted import Wanted
from longcart.formula.syntax import Grouping


@dataclass(frozen=True)
class CompleteRows:
    """A table's n complete rows, and what became of the others."""

    used: Array | slice  # (n,) their places in the table, or a slice if they are all of it
    subjects: Subjects  # The subjects who have one, over all the table's rows.
    subject: Array  # (n,) each one's place among those subjects
    is_kept: Array  # For each of the table's subjects, whether they have one.
    n_subjects_lost: int
    spare: Array  # The places of the kept subjects' incomplete rows.
    missing: dict[str, int]  # By column: the incomplete rows in which it is blank, if there are any.


def complete_rows(
    columns: Mapping[str, Column], subjects: Subjects, group: str, wanted: Wanted
) -> CompleteRows:
    """Find the rows that have an id, in the column `group`, and a value for every factor."""
    blank = {name: np.isnan(columns[name].values) for name in wanted.many}
    blank[group] = subjects.of_row < 0
    lacking = blank[group]
    if any(rows.any() for rows in blank.values()):
        lacking = lacking | wanted.lacking(columns)
    missing = {name: int(np.count_nonzero(rows & lacking)) for name, rows in blank.items()}

    # A slice copies nothing.
    used: Array | slice = np.flatnonzero(~lacking) if lacking.any() else slice(None)
    is_kept = np.bincount(subjects.of_row[used], minlength=len(subjects)) > 0
    kept = subjects if is_kept.all() else subjects.keep(is_kept)
    lost = subjects.of_row[lacking & (kept.of_row < 0)]
    return CompleteRows(
        used=used,
        subjects=kept,
        subject=kept.of_row[used],
        is_kept=is_kept,
        n_subjects_lost=len(np.unique(lost[lost >= 0])),
        spare=np.flatnonzero(lacking & (kept.of_row >= 0)),
        missing={name: n for name, n in missing.items() if n},
    )


def check_enough(complete: CompleteRows, grouping: Grouping, cluster: str | None) -> None:
    """Refuse data with fewer than two subjects, or in which nobody has a second row."""
    group = grouping.subject
    n_subjects = len(complete.subjects)
    blanks = ", ".join(f"{name!r} in {count(n, 'row')}" for name, n in complete.missing.items())
    left = f" once rows with missing values are dropped ({blanks})" if blanks else ""
    if n_subjects < 2:
        raise LongCARTError(
            f"The data has {count(n_subjects, 'subject')}{left}, and a mixed model needs at least 2. "
            f"Check group={group!r} and the missing values."
        )
    if len(complete.subject) > n_subjects:
        return
    problem = (
        f"Each value of {group!r} has a single row{left}. People who were each measured once have no "
        "trajectories, so they can have no random effects of their own, and no tree."
    )
    site = cluster or grouping.site or grouping.within
    if site:
        raise LongCARTError(
            f"{problem} For one mixed model of people within sites, use lmm() or glmm() with "
            f"(1 | {site}) as the only random term, and no cluster."
        )
    raise LongCARTError(f"{problem} If the visits are in columns, the data is wide. {RESHAPE}")
