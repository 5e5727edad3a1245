"""The columns that a model reads from a table, and how each is to be read."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from longcart._common.arrays import Array
from longcart._common.column import CATEGORY, Column
from longcart.data import binary
from longcart.data.column import AS_LABELS, AS_NUMBERS, TWO_CODES, read
from longcart.data.frame import Frame
from longcart.data.inputs import columns_of, lacking_rows
from longcart.formula.design import Design
from longcart.formula.expression import CONVERTING
from longcart.formula.names import Caller, Use, labels_named
from longcart.formula.syntax import Syntax


@dataclass(frozen=True)
class Wanted:
    """The columns that a formula reads, and how."""

    many: dict[str, int | None]  # For each column, the `many` of `column.read`.
    labels: Collection[object]  # The labels that the response is known to have.
    outcomes: Collection[str]  # The columns that only the response reads.
    exposures: Collection[str]  # The columns that only an offset reads.
    by_factor: Mapping[str, Collection[str]]  # The columns that each factor reads.
    lacking: Callable[[Mapping[str, Column]], Array]  # Tells in which rows some factor is missing.
    is_refit: bool = False  # Then the user can change only the data, and no option.

    def read(self, frame: Frame, name: str) -> Column:
        series = frame.series(name, "The formula's")
        if name in self.outcomes:
            return _read_outcome(name, series, self.many[name], self.labels)
        return read(name, series, self.many[name])


def by_formula(
    syntax: Syntax, uses: Mapping[str, Use], frame: Frame, time: str | None, caller: Caller
) -> Wanted:
    """Say how to read the columns that a formula `uses`, before anything has been learnt from them."""
    factors = [syntax.response, *syntax.predictors]
    in_terms = columns_of([text for text in factors if text not in syntax.offsets], frame, caller)
    predictors = columns_of(syntax.predictors, frame, caller)

    def lacking(columns: Mapping[str, Column]) -> Array:
        return np.logical_or.reduce(
            [lacking_rows(text, columns, caller, is_response=text == syntax.response) for text in factors]
        )

    if syntax.covariance is not None and syntax.covariance.is_scheduled:
        # Visits are labels, unless a term takes their column as a number.
        in_other_factors = columns_of([syntax.response, *syntax.in_terms], frame, caller)
        uses = {name: in_other_factors.get(name, replace(use, as_labels=True)) for name, use in uses.items()}
    return Wanted(
        many={name: AS_LABELS if use.as_labels else TWO_CODES for name, use in uses.items()},
        labels=labels_named(syntax.response),
        outcomes=[name for name in uses if name not in predictors],
        exposures=[name for name in uses if name not in in_terms and name != time],
        by_factor={text: columns_of([text], frame, caller) for text in factors},
        lacking=lacking,
    )


def by_design(design: Design, n_rows: int) -> Wanted:
    """Say how to read another table's columns as those of a fit were read."""
    outcomes = [name for name in design.reads([design.response]) if name not in design.inputs]
    many = {name: _many_of_outcome(design, name) for name in outcomes}
    many |= {name: AS_LABELS if kind == CATEGORY else AS_NUMBERS for name, kind in design.inputs.items()}

    def lacking(columns: Mapping[str, Column]) -> Array:
        return design.lacking([design.response, *design.needs(random=True)], columns, n_rows)

    return Wanted(
        many=many,
        labels=_response_labels(design),
        outcomes=outcomes,
        exposures=design.lengths,
        by_factor={text: factor.columns() for text, factor in design.factors.items()},
        lacking=lacking,
        is_refit=True,
    )


def read_outcome_again(design: Design, name: str, series: pd.Series) -> Column:
    """Read a column of the response as it was read for the fit."""
    return _read_outcome(name, series, _many_of_outcome(design, name), _response_labels(design))


def _read_outcome(name: str, series: pd.Series, many: int | None, labels: Collection[object]) -> Column:
    """Read a column of the response. Signs such as "." are blanks, unless they are among the `labels`."""
    return binary.without_blanks(read(name, series, many, keeps_markers=False), labels)


def _many_of_outcome(design: Design, name: str) -> int | None:
    """Give the `many` of `column.read` with which one of the response's columns is read again."""
    converted = design.factors[design.response].given_to(*CONVERTING, "recode")
    if name in design.response_levels or name in converted:
        return AS_LABELS
    is_compared = name in design.factors[design.response].compared()
    names_text = any(isinstance(label, str) for label in labels_named(design.response))
    return AS_NUMBERS if is_compared and not names_text else TWO_CODES


def _response_labels(design: Design) -> list[object]:
    """List the labels that a fit's response is known to have."""
    compared = [label for labels in design.response_levels.values() for label in labels]
    return [*labels_named(design.response), *design.outcomes, *compared]
