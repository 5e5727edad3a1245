"""The model of one response's rows, unless it would be too large to fit."""

import numpy as np

from longcart._common import limits
from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError
from longcart.data.dataset import Rows
from longcart.families.base import Models
from longcart.fitted.settings import Settings

MAX_NODES = 100_000  # Of a quadrature rule, over all the random effects.


def build(rows: Rows, settings: Settings, own: Array | None = None) -> Models:
    """Build the model of one response. `own` are columns to take in place of a node's own in the formula."""
    x = rows.matrices.x
    if own is not None:
        x = np.concatenate([own, x[len(rows.design.terms) :]])  # The shared columns stay last.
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
