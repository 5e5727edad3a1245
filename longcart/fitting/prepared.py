"""A call's data, read and summarised as a model and its subjects' baseline variables."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError
from longcart.data.dataset import Rows, prepare, prepare_again
from longcart.data.frame import Frame
from longcart.data.newdata import read_patvars_again
from longcart.data.patvars import Patvars, Variable, read_patvars
from longcart.fitted.settings import Settings
from longcart.fitted.tree import FittedTree
from longcart.formula import syntax
from longcart.models.base import Fit, Model
from longcart.models.gaussian.model import GaussianModel
from longcart.tree.grow import Baseline


@dataclass(frozen=True)
class PreparedData:
    rows: Rows
    variables: tuple[Variable, ...]
    model: Model
    baseline: Baseline

    @classmethod
    def of(cls, rows: Rows, patvars: Patvars) -> "PreparedData":
        matrices, sizes = rows.matrices, tuple(len(group) for group in rows.design.random_groups)
        model = GaussianModel.from_rows(matrices.x, rows.y - matrices.offset, matrices.z, sizes, rows.subject)
        kinds = tuple(variable.kind for variable in patvars.variables)
        return cls(rows, patvars.variables, model, Baseline(kinds, patvars.codes, patvars.scales))

    def subjects(self, seeded: bool) -> Array:
        everyone = np.arange(len(self.rows.labels))
        return self.baseline.canonical_order(self.model, everyone) if seeded else everyone

    def root_fit(self, subjects: Array) -> Fit:
        (fit,) = self.model.fit([subjects])
        if fit is None:
            raise no_maximum(self.rows)
        return fit


def no_maximum(rows: Rows) -> LongCARTError:
    """Why the model cannot be fitted to the whole cohort."""
    design = rows.design
    if np.bincount(rows.subject).max() <= len(design.random_terms):
        return LongCARTError(
            "The model leaves no residual variance that can be told from the random effects, as no subject has "
            f"more visits than there are random effects ({len(design.random_terms)}). Use fewer, such as "
            f'(1 | {design.group}), with test="robust" and vcov="robust" to allow for any other correlation.'
        )
    return LongCARTError(
        "The model leaves no residual variance: within each subject, its terms and random effects account for "
        f"{design.response_label!r} exactly. Check that the response changes between visits and is not "
        "computed from the terms."
    )


def read_data(
    formula: str, data: Any, group: str | None, patvars: Any, settings: Settings, caller: Mapping[str, Any]
) -> PreparedData:
    frame, parts = Frame(data), syntax.parse(formula, group)
    if parts.grouping.site is not None:
        raise LongCARTError("longcart takes one grouping factor, with no nesting.")
    rows, visits = prepare(parts, settings.family, frame, settings.reading, caller)
    if patvars is None:
        return PreparedData.of(rows, Patvars((), np.empty((0, len(rows.labels)), dtype=np.int32), ()))
    return PreparedData.of(rows, read_patvars(patvars, frame, [rows.design], visits))


def read_again(record: FittedTree, data: Any) -> PreparedData:
    frame = Frame(data)
    rows, visits = prepare_again(record.design, record.settings.family, frame, record.settings.reading)
    return PreparedData.of(
        rows, read_patvars_again(record.variables, record.root.split_variables(), frame, visits)
    )
