"""The user's `labels`: new names for variables, terms, levels and subgroups."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from longcart._common.column import match
from longcart._common.errors import LongCARTError

# Keys of many types are allowed, and a Mapping is invariant in the type of its keys.
LabelsLike = Mapping[Any, object] | None


class Labels:
    """The user's labels, sorted into names and levels. A subgroup is a level of "node".

    Keys that match nothing are ignored, so that one dict can serve several fits.
    """

    def __init__(self, given: LabelsLike, columns: Collection[str] = ()) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise LongCARTError(
                f"labels must be a dict such as {{'bili': 'Bilirubin'}}, not a {type(given).__name__}."
            )
        self.names: dict[str, str] = {}
        self.defaults: dict[str, str] = {}  # For the columns that a formula made, whose names are code.
        self.levels: dict[str, dict[object, str]] = {}
        for key, label in (given or {}).items():
            if isinstance(label, Mapping):  # {"arm": {0: "Placebo"}}
                for level, text in label.items():
                    self._add_level(key, level, text)
            elif isinstance(key, tuple) and len(key) == 2:  # {("arm", 0): "Placebo"}
                self._add_level(key[0], key[1], label)
            elif isinstance(key, int | np.integer) and str(key) not in columns:  # {4: "Low risk"}
                self._add_level("node", key, label)
            else:
                self.names[str(key)] = str(label)
                variable, equals, level = str(key).partition("=")
                if equals:  # {"arm=0": "Placebo"}
                    self._add_level(variable.strip(), level.strip(), label)

    def _add_level(self, variable: object, level: object, label: object) -> None:
        self.levels.setdefault(str(variable), {})[level] = str(label)

    def name(self, name: str) -> str:
        return self.names.get(name, self.defaults.get(name, name))

    def given_level(self, variable: str, value: object) -> str | None:
        """The user's label for a level, if there is one."""
        known = self.levels.get(variable, {})
        if not known:
            return None
        (place,) = match([value], list(known))
        return None if place < 0 else list(known.values())[place]

    def level(self, variable: str, value: object) -> str:
        """The user's label for a level, or else the level itself."""
        return self.given_level(variable, value) or show(value)

    def node(self, number: int) -> str:
        return self.given_level("node", number) or self.name(f"Node {number}")


def show(value: object) -> str:
    """Print a level or cutoff, with every digit that it has."""
    if isinstance(value, pd.Timestamp):
        return value.isoformat(sep=" ").removesuffix(" 00:00:00")
    if isinstance(value, pd.Timedelta):
        days = f"{value / pd.Timedelta(days=1):.12g}"
        return "1 day" if days == "1" else f"{days} days"
    if isinstance(value, float) and 1e-9 < abs(value) < 1e15:
        return np.format_float_positional(value, trim="-")
    return str(value)
