"""The subject-level data behind a fitted result. Each node's numbers are worked out when first asked for."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from longcart._arrays import Array
from longcart._errors import LongCARTError
from longcart._kinds import CONTINUOUS
from longcart._record import Description, Record, Typical
from longcart.data.column import CATEGORY
from longcart.data.dataset import Rows, scramble
from longcart.data.patvars import Variable
from longcart.mixed.estimates import Estimates, estimate
from longcart.mixed.model import Fit, Likelihood, MixedModel
from longcart.tree.grow import Baseline


@dataclass(frozen=True)
class Study:
    """`fits` give the estimates. `grown` chose the tree: the same fits, those of an honest share, or none."""

    rows: Rows
    model: MixedModel
    variables: tuple[Variable, ...]
    baseline: Baseline
    time: str | None
    reml: bool
    fits: dict[int, Fit]
    grown: dict[int, Fit]
    _estimated: dict[int, tuple[Estimates, Array]] = field(default_factory=dict)

    def likelihood(self, node: int) -> Likelihood:
        return self.fits[node].likelihood

    def estimates(self, node: int) -> Estimates:
        return self._estimate(node)[0]

    def random_effects(self, nodes: list[int]) -> Array:
        """(q, N + 1) from disjoint nodes. Zero for subjects in none of them, and in the last column."""
        out = np.zeros((len(self.rows.matrices.z), len(self.rows.labels) + 1))
        for node in nodes:
            out[:, self.fits[node].subjects] = self._estimate(node)[1]
        return out

    def membership(self, nodes: list[int]) -> Array:
        """Which of these disjoint nodes each subject is in, or 0."""
        out = np.zeros(len(self.rows.labels), dtype=np.int64)
        for node in nodes:
            out[self.fits[node].subjects] = node
        return out

    def rows_of(self, node: int) -> Array:
        return np.flatnonzero(self.membership([node])[self.rows.subject])

    def description(self, node: int) -> Description:
        subjects, time = self.fits[node].subjects, self.typical.time
        times = np.empty(0) if time is None else self.rows.columns[time].values[self.rows_of(node)]
        times = times[~np.isnan(times)]
        missing, summaries = [], []
        for k, variable in enumerate(self.variables):
            values = self.baseline.values(k)[subjects]
            values = values[np.isfinite(values)]
            missing.append(len(subjects) - len(values))
            if variable.kind != CONTINUOUS:
                summaries.append(np.bincount(values.astype(int), minlength=len(variable.levels)))
            else:  # One subject's value is no aggregate.
                summaries.append(
                    np.array([values.mean(), values.std(ddof=1)] if len(values) > 1 else [np.nan] * 2)
                )
        span = (float(times.min()), float(times.max())) if len(times) else ()
        return Description(span, np.array(missing, dtype=int), tuple(summaries))

    @cached_property
    def typical(self) -> Typical:
        design, columns = self.rows.design, self.rows.columns
        numeric = [name for name, kind in design.inputs.items() if kind != CATEGORY]
        time = self.time or (numeric[0] if len(numeric) == 1 else None)
        as_levels = design.categorical_inputs()
        values, ticks = {}, ()
        for name, column in columns.items():
            distinct, counts = np.unique(column.values, return_counts=True)
            discrete = column.kind == CATEGORY or name in as_levels
            if name == time:
                ticks = (
                    tuple(column.show(value) for value in distinct[~np.isnan(distinct)]) if discrete else ()
                )
            elif discrete or len(distinct) <= 2:
                values[name] = column.show(distinct[counts.argmax()])
            else:
                values[name] = float(column.values.mean())
        return Typical(time, ticks, values)

    @cached_property
    def fingerprint(self) -> str:
        return self.digest(1)

    def digest(self, node: int) -> str:
        """A checksum of a node's responses that ignores their order and their last few bits."""
        fraction, exponent = np.frexp(self.rows.y[self.rows_of(node)])
        return f"{int(scramble(np.ldexp(np.round(fraction * 2**24), exponent - 24)).sum()):016x}"

    def _estimate(self, node: int) -> tuple[Estimates, Array]:
        if node not in self._estimated:
            self._estimated[node] = estimate(self.model, self.fits[node], self.reml)
        return self._estimated[node]


def study_of(record: Record, purpose: str) -> Study:
    """The data behind a result, for something that cannot be done without it."""
    if not isinstance(record.source, Study):
        raise LongCARTError(
            f"{purpose} needs the data, and a saved tree holds none. Call refit(data) on it first, or keep "
            "results with pickle, which includes the data."
        )
    return record.source


def growth_of(record: Record, purpose: str) -> Study:
    """The same, for something that needs the very subjects that the tree was grown on."""
    if not isinstance(record.source, Study) or not record.source.grown:
        raise LongCARTError(
            f"{purpose} needs the data that the tree was grown on, which a saved or refitted tree does not "
            "hold. Use the result of longcart() itself."
        )
    return record.source


def canonical_order(model: MixedModel, baseline: Baseline, subjects: Array) -> Array:
    """The subjects in an order set by their data, so that seeded draws ignore labels and row order."""
    part = model.products.take(subjects)
    level, spread = part.c[0, -1].round(6), part.within[-1].round(6)
    return subjects[np.lexsort((*baseline.codes[:, subjects], part.n_obs, spread, level))]
