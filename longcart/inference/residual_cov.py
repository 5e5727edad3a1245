"""The covariance of one subject's errors, as a labelled frame."""

from collections.abc import Iterable
from numbers import Real

import numpy as np
import pandas as pd

from longcart._common.errors import LongCARTError
from longcart.fitted.tree import FittedTree
from longcart.formula.factor import Factor
from longcart.inference.grid import levels_of

MOST_TIMES = 2000


def residual_cov(record: FittedTree, node: int, times: object) -> pd.DataFrame:
    """Give R at unit weight, between these times or between all of the model's own."""
    if not record.family.is_linear:
        raise LongCARTError(
            f"residual_cov() is for Gaussian responses. A {record.family.name} model has no errors beside "
            "its random effects, whose covariance is cov_re."
        )
    term, name = record.design.covariance, record.design.visit_column or record.source.typical.time
    if times is not None:
        labels = list(times) if isinstance(times, Iterable) and not isinstance(times, str) else [times]
    elif term is not None and term.is_scheduled:
        labels = list(term.visits)
    else:
        labels = levels_of(record, name) if name else []
    if not labels:
        raise LongCARTError(
            "The model has no short list of times. Pass times, as in residual_cov([0, 1, 2])."
        )
    is_sound = all(pd.api.types.is_scalar(label) and not pd.isna(label) for label in labels)
    if not is_sound or len(set(labels)) < len(labels) or len(labels) > MOST_TIMES:
        raise LongCARTError(f"times must be up to {MOST_TIMES:,} different values, none of them missing.")

    positions = np.arange(len(labels))
    if term is not None:
        if not term.is_scheduled and not all(isinstance(label, str | Real) for label in labels):
            raise LongCARTError(f"times must be numbers, in the model's unit of {name!r}.")
        positions = term.positions(Factor(positions, tuple(labels)))
    index = pd.Index(labels, name=name)
    return pd.DataFrame(record.covariance.matrix(record.source.estimates(node), positions), index, index)
