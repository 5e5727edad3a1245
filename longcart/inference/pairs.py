"""Which values of a variable a contrast compares with which."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise

import pandas as pd

from longcart._common.column import match
from longcart._common.errors import LongCARTError, examples
from longcart.inference.grid import MAX_POINTS


@dataclass(frozen=True)
class Pairing:
    """A method of pairing values, with any references that the user chose for it, by variable."""

    method: str
    references: Mapping[str, object]

    def places(self, name: str, values: Sequence[object], n_others: int) -> tuple[list[int], list[int]]:
        """Give the places of the later and of the earlier value of each contrast across a variable.

        `n_others` is the number of points at which each contrast will be taken.
        """
        n = len(values)
        if self.method == "reference":
            first = self._place_of_reference(name, values)
            pairs = [(first, k) for k in range(n) if k != first]
        elif self.method == "consecutive":
            pairs = list(pairwise(range(n)))
        else:
            if n_others * n * (n - 1) // 2 > MAX_POINTS:
                raise LongCARTError(
                    f"The grid would have over {MAX_POINTS:,} pairs, which is the limit. Give at fewer "
                    "values."
                )
            pairs = list(combinations(range(n), 2))
        return [later for _, later in pairs], [earlier for earlier, _ in pairs]

    def _place_of_reference(self, name: str, values: Sequence[object]) -> int:
        if name not in self.references:
            return 0
        reference = self.references[name]
        place = int(match([reference], values)[0]) if pd.api.types.is_scalar(reference) else -1
        if place < 0:
            raise LongCARTError(
                f"reference must be one of the values of {name!r} that are compared "
                f"({examples(values, 12)}), not {reference!r}."
            )
        return place
