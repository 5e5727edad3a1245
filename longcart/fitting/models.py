"""The model of one response's rows, and the variant of it that grows a tree with a focus."""

from dataclasses import dataclass

import numpy as np

from longcart._common import limits
from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError
from longcart.data.dataset import Rows
from longcart.data.subjects import Subjects
from longcart.families.base import Models
from longcart.fitted.settings import Settings
from longcart.formula.building import columns_of

MAX_NODES = 100_000


def build(rows: Rows, settings: Settings, extra: Array | None = None) -> Models:
    """Build the model of one response. `extra` columns go after the formula's own."""
    x, own = rows.matrices.x, len(rows.design.terms)
    if extra is not None:
        x = np.concatenate([x[:own], extra, x[own:]])
    _check_size(rows, settings, len(x))
    return settings.family.models(rows, x, settings.n_points)


def _check_size(rows: Rows, settings: Settings, p: int) -> None:
    q = len(rows.matrices.z)
    limits.check_memory(len(rows.y), len(rows.labels), p, q)
    family = settings.family
    if q > family.most_random_effects:
        raise LongCARTError(
            f"A {family.name} model takes at most {family.most_random_effects} random effects, and this one "
            f"has {q}. Use fewer."
        )
    if (settings.n_points or 1) ** q > MAX_NODES:
        raise LongCARTError(f"n_points={settings.n_points} is too many for {q} random effects. Leave it out.")
    if settings.vcov == "robust":
        limits.check_robust_memory(len(rows.labels if rows.sites is None else rows.sites), p)


@dataclass(frozen=True)
class Focus:
    """What a focus needs of one response."""

    columns: list[int]
    arms: dict[str, Array]  # By subject, the values of each baseline factor in its terms.
    means: Array | None  # (k, n) the subject's mean of each column that is purely a matter of time

    @classmethod
    def of(cls, rows: Rows, text: str) -> "Focus":
        """With the subjects' means beside it, a slope is estimated within subjects alone. Otherwise a shift
        in level that goes with the number of visits would pass for a change in slope."""
        design, subjects, visits = rows.design, Subjects(rows.labels, rows.subject), np.bincount(rows.subject)
        columns, blocks, arms, means = columns_of(design, text), design.column_blocks, {}, []
        for j in columns:
            read = {
                name: rows.columns[name].values for name in design.reads([part.factor for part in blocks[j]])
            }
            first = {name: subjects.lowest(values) for name, values in read.items()}
            fixed = [
                name for name, values in read.items() if np.array_equal(first[name][rows.subject], values)
            ]
            for name in fixed:
                if name in design.categorical_inputs() or len(np.unique(first[name])) == 2:
                    arms[name] = first[name]
            mean = np.bincount(rows.subject, rows.matrices.x[j]) / visits
            if read and not fixed and np.ptp(mean) > 1e-9 * np.ptp(rows.matrices.x[j]):
                means.append(mean[rows.subject])
        return cls(columns, arms, np.array(means) if means else None)
