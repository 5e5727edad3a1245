"""The model of one response's rows, and the variant of it that grows a tree with a focus."""

from dataclasses import dataclass

import numpy as np

from longcart._common import limits
from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError, count, examples
from longcart._common.kinds import GAUSSIAN
from longcart.data.dataset import Rows
from longcart.data.subjects import Subjects
from longcart.fitted.settings import Settings
from longcart.formula.building import columns_of
from longcart.models.base import Model, Sharing
from longcart.models.gaussian.joint import GaussianSharing
from longcart.models.gaussian.model import GaussianModel
from longcart.models.generalized.model import GeneralizedModel
from longcart.models.generalized.search import LADDERS

MAX_NODES = 100_000


@dataclass(frozen=True)
class Models:
    """One node's model, with any shared coefficients at 0, and what fits the leaves together."""

    model: Model
    sharing: Sharing | None
    n_columns: int


def build(rows: Rows, settings: Settings, extra: Array | None = None) -> Models:
    """`extra` columns go after the formula's own."""
    design, matrices = rows.design, rows.matrices
    own, n_shared, sizes = len(design.terms), len(design.shared_terms), tuple(map(len, design.random_groups))
    x = matrices.x if extra is None else np.concatenate([matrices.x[:own], extra, matrices.x[own:]])
    _check_size(rows, settings, len(x))
    sharing: Sharing
    if settings.family != GAUSSIAN:
        response = rows.y, 1.0 if rows.trials is None else rows.trials, matrices.offset
        sharing = model = GeneralizedModel.from_rows(
            settings.family,
            x,
            matrices.z,
            sizes,
            rows.subject,
            response,
            n_shared=n_shared,
            n_points=settings.n_points,
        )
        if not n_shared:
            return Models(model, None, len(x))
    else:
        sites = rows.sites.of_row if rows.sites is not None and design.grouping.site else None
        joint = bool(n_shared) or sites is not None
        whole = GaussianModel.from_rows(
            x, rows.y - matrices.offset, matrices.z, sizes, rows.subject, rows.weights, with_ones=joint
        )
        if not joint:
            return Models(whole, None, len(x))
        sharing = GaussianSharing(whole, n_shared, sites)
    return Models(sharing.given(np.zeros(n_shared)), sharing, len(x) - n_shared)


def _check_size(rows: Rows, settings: Settings, p: int) -> None:
    q = len(rows.matrices.z)
    limits.check_memory(len(rows.y), len(rows.labels), p, q)
    if settings.family != GAUSSIAN and q not in LADDERS:
        raise LongCARTError(
            f"A {settings.family} model takes at most 3 random effects, and this one has {q}. Use fewer."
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


def no_maximum(rows: Rows, model: Model, subjects: Array) -> LongCARTError:
    """Why a model cannot be fitted to the whole cohort."""
    design = rows.design
    if isinstance(model, GeneralizedModel):
        if problem := _level_without_both(rows):
            return LongCARTError(
                f"The model of {design.response_label!r} has no finite estimates, as {problem}. This is "
                "separation. If that label is mistyped, correct it. Otherwise merge it with another, or take "
                "the term out."
            )
        names = [name for name, lost in zip(design.terms, model.runaway(subjects), strict=True) if lost]
        return LongCARTError(
            f"The model of {design.response_label!r} has no finite estimate for "
            f"{examples(names, 6) or 'some term'}: among some of the rows there are no events, or nothing "
            "but events. This is separation. Merge those levels or visits with others, or take the term out."
        )
    if np.bincount(rows.subject).max() <= len(design.random_terms):
        return LongCARTError(
            "The model leaves no residual variance that can be told from the random effects, as no "
            f"subject has more visits than there are random effects ({len(design.random_terms)}). Use fewer, "
            "such as "
            f'(1 | {design.group}), with test="robust" and vcov="robust" to allow for any other correlation.'
        )
    return LongCARTError(
        "The model leaves no residual variance: within each subject, its terms and random effects "
        f"account for {design.response_label!r} exactly. Check that the response changes between visits "
        "and is not computed from the terms."
    )


def _level_without_both(rows: Rows) -> str:
    """Describe the smallest level of a factor that has no events, or nothing but events, if any has."""
    design = rows.design
    factors = [design.factors[part.factor] for block in design.fixed for part in block if part.levels]
    is_binary = bool(design.outcomes) or rows.trials is not None
    others = (1.0 if rows.trials is None else rows.trials) - rows.y if is_binary else np.ones(len(rows.y))
    found = []
    for name in {factor.columns()[0] for factor in factors if factor.is_plain()}:
        column = rows.columns[name]
        for value in np.unique(column.values):
            members = np.flatnonzero(column.values == value)
            if not rows.y[members].any() or not others[members].any():
                which = "nothing but events" if rows.y[members].any() else "no events"
                where = f"{count(len(members), 'row')} (index {examples(rows.index[members], 5)})"
                found.append((len(members), f"{name!r} is {column.show(value)!r} in {where}, with {which}"))
    return min(found)[1] if found else ""
