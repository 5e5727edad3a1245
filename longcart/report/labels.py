"""The user's `labels`: new names for variables, terms, levels and subgroups."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from longcart._common.column import match
from longcart._common.errors import LongCARTError

LabelsLike = Mapping[Any, Any] | None


class Labels:
    """Keys that match nothing are ignored, so that one dict can serve several fits."""

    def __init__(self, given: LabelsLike, columns: Collection[str] = ()) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise LongCARTError(
                f"labels must be a dict such as {{'bili': 'Bilirubin'}}, not a {type(given).__name__}."
            )
        self.names: dict[str, str] = {}
        self.levels: dict[str, dict[Any, str]] = {}
        for key, label in (given or {}).items():
            if isinstance(label, Mapping):
                self.levels.setdefault(str(key), {}).update(
                    {level: str(text) for level, text in label.items()}
                )
            elif isinstance(key, tuple) and len(key) == 2:
                self.levels.setdefault(str(key[0]), {})[key[1]] = str(label)
            elif isinstance(key, int | np.integer) and str(key) not in columns:
                self.levels.setdefault("node", {})[key] = str(label)
            else:
                self.names[str(key)] = str(label)
                variable, equals, level = str(key).partition("=")
                if equals:
                    self.levels.setdefault(variable.strip(), {})[level.strip()] = str(label)

    def name(self, name: str) -> str:
        return self.names.get(name, name)

    def given_level(self, variable: str, value: Any) -> str | None:
        known = self.levels.get(variable, {})
        place = match([value], list(known))[0] if known else -1
        return None if place < 0 else list(known.values())[place]

    def level(self, variable: str, value: Any) -> str:
        return self.given_level(variable, value) or show(value)

    def node(self, number: int) -> str:
        return self.given_level("node", number) or self.name(f"Node {number}")


def show(value: Any) -> str:
    """A level or cutoff, with every digit that it has."""
    if isinstance(value, pd.Timestamp):
        return value.isoformat(sep=" ").removesuffix(" 00:00:00")
    if isinstance(value, pd.Timedelta):
        return f"{value / pd.Timedelta(days=1):.12g} days"
    if isinstance(value, float) and 1e-9 < abs(value) < 1e15:
        return np.format_float_positional(value, trim="-")
    return str(value)
