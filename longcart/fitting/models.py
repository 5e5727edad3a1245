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
from longcart.formula.building import focus_columns_of

MAX_NODES = 100_000  # Of a quadrature rule, over all the random effects.


def build(rows: Rows, settings: Settings, extra: Array | None = None) -> Models:
    """Build the model of one response. `extra` columns go after the formula's own."""
    x = rows.matrices.x
    if extra is not None:
        n_own = len(rows.design.terms)  # The shared columns stay last.
        x = np.concatenate([x[:n_own], extra, x[n_own:]])
    _check_size(rows, settings, len(x))
    return settings.family.models(rows, x, settings.n_points)


def _check_size(rows: Rows, settings: Settings, p: int) -> None:
    """Refuse a model of `p` columns that is too large to fit."""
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

    columns: list[int]  # The places of its coefficients.
    arms: dict[str, Array]  # By subject, the values of each baseline factor in its terms.
    means: Array | None  # (k, n) the subject's mean of each column that is purely a matter of time

    @classmethod
    def of(cls, rows: Rows, text: str) -> "Focus":
        """Find the columns of the terms in `text`, the groups that they compare, and the means they need.

        With the subjects' means beside it, a slope is estimated within subjects alone. Otherwise a shift
        in level that goes with the number of visits would pass for a change in slope.
        """
        design = rows.design
        columns = focus_columns_of(design, text)
        n_visits = np.bincount(rows.subject)
        arms, means = {}, []
        for j in columns:
            inputs = design.reads([part.factor for part in design.column_blocks[j]])
            at_baseline = _constant_within_subjects(rows, inputs)
            for name, values in at_baseline.items():
                if name in design.categorical_inputs() or len(np.unique(values)) == 2:
                    arms[name] = values
            if inputs and not at_baseline:
                column = rows.matrices.x[j]
                mean = np.bincount(rows.subject, column) / n_visits
                if np.ptp(mean) > 1e-9 * np.ptp(column):  # With one schedule for all, it is the intercept.
                    means.append(mean[rows.subject])
        return cls(columns, arms, np.array(means) if means else None)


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
