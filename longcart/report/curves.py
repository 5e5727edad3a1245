"""Each node's mean curve in time, with the model's other variables held fixed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from longcart._common.arrays import Array
from longcart._common.column import CATEGORY
from longcart._common.errors import LongCARTError, examples, suggestion
from longcart.data.frame import Frame
from longcart.data.newdata import NewData
from longcart.models.estimates import critical
from longcart.report import numbers
from longcart.report.labels import show
from longcart.report.wording import Wording

POINTS = 101


@dataclass(frozen=True)
class Curve:
    """A mean and the half-width of its band. Where time is text, `x` counts its levels."""

    x: Array
    mean: Array
    margin: Array


class Curves:
    """The curves of one tree's nodes."""

    def __init__(self, words: Wording, at: Mapping[str, Any] | None) -> None:
        self.record, typical = words.record, words.record.source.typical
        if typical.time is None:
            raise LongCARTError("Trajectories need a time axis. Pass time= to longcart().")
        self.time, self.ticks = typical.time, typical.ticks
        self.named = (
            any(isinstance(tick, str | bool) for tick in self.ticks)
            or self.record.design.inputs.get(self.time) == CATEGORY
        )
        if at is not None and not isinstance(at, Mapping):
            raise LongCARTError(f"at must be a dict such as {{'age': 50}}, not a {type(at).__name__}.")
        for name, value in (at or {}).items():
            if name not in typical.values:
                known = (
                    suggestion(name, typical.values)
                    or f" They are: {examples(typical.values, 20) or 'none'}."
                )
                raise LongCARTError(
                    f"at names {name!r}, which is not one of the model's variables other than time.{known}"
                )
            if not pd.api.types.is_scalar(value) or pd.isna(value):
                raise LongCARTError(f"at must give {name!r} one value, not {value!r}.")
        self.held = {**typical.values, **(at or {})}
        unit = self.record.settings.reading.time_unit
        self.xlabel = words.labels.names.get(
            self.time, f"{self.time} ({unit} since first visit)" if unit else self.time
        )
        used = self.record.design.reads(self.record.design.needs(random=False))
        shown = {name: numbers.short(v) if isinstance(v, float) else show(v) for name, v in self.held.items()}
        shown |= {name: show(value) for name, value in (at or {}).items()}
        values = [f"{words.name(name)} = {text}" for name, text in shown.items() if name in used]
        self.note = f"Curves at {', '.join(values)}" if values else ""

    def of(self, node: int, level: float | None) -> Curve:
        span = self.record.source.description(node).time_range
        if self.named:
            x, times = np.arange(len(self.ticks), dtype=float), list(self.ticks)
        else:
            start, end = span or (0.0, 0.0)
            x = np.array(self.ticks, dtype=float) if self.ticks else np.linspace(start, end, POINTS)
            x = x[(x >= start) & (x <= end)] if span else x
            times = x.tolist()
        frame = Frame(pd.DataFrame({self.time: times, **self.held}), "at")
        _, matrices = NewData(frame, self.record.design, self.record.settings.reading, None).matrices(
            random=False
        )
        assert matrices is not None
        found = self.record.source.estimates(node)
        margin = (
            np.zeros(len(x))
            if level is None
            else critical(found.df_of(matrices.x), level) * found.error_of(matrices.x)
        )
        return Curve(x, found.mean(matrices.x) + matrices.offset, margin)
