"""Sending new rows to their subgroups, by their subjects' values at baseline.

A later visit may not show that value: its cell may be blank, or with baseline="first" hold a later value.
"""

import numpy as np

from longcart._common.arrays import Array
from longcart._common.errors import count, warn
from longcart.data.newdata import NewData
from longcart.fitted import findings
from longcart.fitted.data import FitData
from longcart.fitted.tree import FittedTree
from longcart.inference.history import History
from longcart.tree.node import Node


def leaves_of(record: FittedTree, top: Node, new: NewData, history: History | None, are_own: bool) -> Array:
    """Give each row's leaf. `are_own` says that an id of the fit is surely that subject of the fit."""
    rows, data = np.arange(len(new.frame)), record.source
    may_be_later = record.settings.reading.baseline == "first"
    in_fit = np.full(len(rows), -1)
    if isinstance(data, FitData) and new.subjects is not None and top.children:
        in_fit = new.known_subjects()

    values, of_fit, is_doubtful = {}, {}, np.zeros(len(rows), dtype=bool)
    for k in top.split_variables():
        variable = record.variables[k]
        values[k] = new.split_values(variable)
        is_open = np.isnan(values[k]) | may_be_later
        if history is not None and history.baseline is not None and is_open.any():
            earlier = history.baseline(variable)
            values[k] = np.where(is_open & ~np.isnan(earlier), earlier, values[k])
        if isinstance(data, FitData):
            of_fit[k] = data.baseline.values(k)[in_fit]
            if are_own:
                values[k] = np.where(is_open & (in_fit >= 0), of_fit[k], values[k])
        is_doubtful |= is_open | are_own

    leaf, unmet = top.assign(values, rows)
    for k, by_node in unmet.items():
        warn(findings.unmet(record.variables[k].name, by_node, "row"))
    if history is not None and not may_be_later:
        _note_other_history(record, top, history, values, leaf)
    is_doubtful &= in_fit >= 0
    if is_doubtful.any():
        _note_moves(record, int((is_doubtful & (leaf != top.assign(of_fit, rows)[0])).sum()))
    return leaf


def _note_other_history(
    record: FittedTree, top: Node, history: History, values: dict[int, Array], leaf: Array
) -> None:
    """Warn if a value in a subject's history would lead to another subgroup than the one in the new rows."""
    assert history.extremes is not None
    for k, given in values.items():
        differs = np.zeros(len(leaf), dtype=bool)
        for earlier in history.extremes(record.variables[k]):
            instead = values | {k: np.where(np.isnan(earlier), given, earlier)}
            differs |= top.assign(instead, np.arange(len(leaf)))[0] != leaf
        if differs.any():
            warn(
                f"For {count(int(differs.sum()), 'row')}, {record.variables[k].name!r} in history leads to "
                "another subgroup than it does in newdata, whose value was used. Subgroups go by the values "
                "at baseline, so give those in both tables."
            )


def _note_moves(record: FittedTree, n_rows: int) -> None:
    if n_rows:
        warn(
            f"For {count(n_rows, 'row')}, the values given lead to another subgroup than the fit had for "
            f"that {record.design.group!r}. If they are later visits of those subjects, give them the "
            "values at baseline. If they are other people, give them new ids."
        )
