"""R's ave(x, id), each group's mean of a column, as a further column of a table."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from longcart._common.column import NUMBER
from longcart._common.errors import LongCARTError, silence, warn
from longcart.data.column import AS_NUMBERS, factorize, read
from longcart.data.frame import Frame
from longcart.data.subjects import read_ids, read_subjects
from longcart.formula.syntax import Grouping


def add_group_mean(frame: Frame, name: str, columns: tuple[str, ...]) -> None:
    """Give a frame the mean of the first of these columns within each combination of the others.

    As in R, a group that lacks a value in any row has no mean.
    """
    if name in frame:
        return
    measured = read(columns[0], frame.series(columns[0], "The formula's"), AS_NUMBERS)
    if measured.kind != NUMBER and not measured.boolean:
        raise LongCARTError(f"{name} needs numbers in {columns[0]!r}. Convert it with pandas.to_numeric().")
    values = measured.values if measured.kind == NUMBER else measured.places((False, True))
    codes = np.array([factorize(group, frame.series(group, "The formula's"))[0] for group in columns[1:]])
    groups = np.unique(codes, axis=1, return_inverse=True)[1].ravel()
    means = (np.bincount(groups, values) / np.bincount(groups))[groups]
    frame.extra[name] = pd.Series(np.where((codes < 0).any(axis=0), np.nan, means))


def note_pooled_means(frame: Frame, grouping: Grouping, means: Iterable[tuple[str, ...]]) -> None:
    """Warn of a mean by id where ids start again in each site, so that it joins different subjects."""
    for measured, *groups in means:
        if not grouping.within or grouping.subject not in groups or grouping.within in groups:
            continue
        with silence():  # The ids are read again later.
            are_reused = len(read_ids(frame, grouping.subject, "group")) < len(read_subjects(frame, grouping))
        if are_reused:
            warn(
                f"ave({measured}, {', '.join(groups)}) pools everyone who has the same "
                f"{grouping.subject!r}, in any {grouping.within!r}. For each subject's own mean, write "
                f"ave({measured}, {grouping.within}, {grouping.subject})."
            )
