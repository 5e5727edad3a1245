"""The model's columns: learnt once from the rows used, and rebuilt for any others."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula

from longcart._arrays import Array
from longcart._errors import LongCARTError, count, examples, suggestion
from longcart.data import functions, limits
from longcart.data.column import Column, read
from longcart.data.expression import Expression
from longcart.data.parsing import parse
from longcart.data.syntax import Syntax, Term

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Part:
    """One factor's columns within a term. A categorical has levels and a (levels, columns) coding."""

    factor: str
    suffixes: tuple[str, ...]
    levels: tuple[Any, ...] = ()
    coding: Array | None = None


Block = tuple[Part, ...]  # Every product of one column from each part.


@dataclass(frozen=True)
class Matrices:
    """The design on n rows."""

    x: Array  # (p, n)
    z: Array  # (q, n)
    offset: Array | float


@dataclass(frozen=True)
class Design:
    """A formula, with all that it learnt."""

    formula: str
    group: str
    response: str
    factors: dict[str, Expression]
    fixed: tuple[Block, ...]
    random: tuple[tuple[Block, ...], ...]
    offsets: tuple[str, ...]
    inputs: dict[str, str]  # The kind of each column that the right-hand side reads.

    @property
    def response_label(self) -> str:
        return self.factors[self.response].label

    @property
    def terms(self) -> list[str]:
        return self.names(self.fixed)

    @property
    def random_groups(self) -> list[list[str]]:
        return [self.names(group) for group in self.random]

    @property
    def random_terms(self) -> list[str]:
        return [name for group in self.random_groups for name in group]

    def reads(self, factors: list[str]) -> list[str]:
        """The columns of the data behind these factors."""
        return list(dict.fromkeys(name for factor in factors for name in self.factors[factor].columns()))

    def categorical_inputs(self) -> set[str]:
        """The columns that some factor uses as labels, as in C(visit)."""
        return {name for text in self.factors for name, as_labels in parse(text).variables() if as_labels}

    def needs(self, random: bool) -> list[str]:
        """The factors of the mean, and of the random effects too if asked."""
        blocks = (*self.fixed, *(block for group in self.random for block in group if random))
        return list(dict.fromkeys([*(part.factor for block in blocks for part in block), *self.offsets]))

    def matrices(self, columns: Mapping[str, Column], n: int, random: bool = True) -> Matrices:
        """The design on rows with no missing value."""
        data = {name: column.to_pandas() for name, column in columns.items()}
        values = {text: _checked(self.factors[text], data, columns, n) for text in self.needs(random)}
        return self.assemble(values, n, random)

    def outcome(self, columns: Mapping[str, Column], n: int) -> Array:
        data = {name: column.to_pandas() for name, column in columns.items()}
        return _single(self.response, _checked(self.factors[self.response], data, columns, n))

    def assemble(self, values: Mapping[str, Any], n: int, random: bool = True) -> Matrices:
        z = tuple(block for group in self.random for block in group if random)
        offset = sum(_single(text, values[text]) for text in self.offsets)
        return Matrices(_stack(self.fixed, values, n), _stack(z, values, n), offset)

    def names(self, blocks: tuple[Block, ...], rename: Callable[[str, str], str] = str.__add__) -> list[str]:
        """The columns' names, from each factor's label and suffix."""
        names = []
        for block in blocks:
            options = [
                [rename(self.factors[part.factor].label, s) for s in part.suffixes]
                for part in reversed(block)
            ]
            names += [":".join(reversed(choice)) or INTERCEPT for choice in product(*options)]
        return names


def learn(
    formula: str,
    syntax: Syntax,
    columns: Mapping[str, Column],
    inputs: dict[str, str],
    caller: Mapping[str, Any],
    n_subjects: int,
    notes: list[str],
) -> tuple[Design, Array, Matrices]:
    """Learn the transforms, levels and contrasts from these rows. Also returns y and the matrices."""
    n = len(next(iter(columns.values())).values)
    data = {name: column.to_pandas() for name, column in columns.items()}
    factors = {text: Expression(text) for text in (syntax.response, *syntax.predictors)}
    values = {text: _checked(factor, data, columns, n, caller) for text, factor in factors.items()}
    for text, factor in factors.items():
        if factor.own and not _is_rowwise(factor, data, values[text], n):
            notes.append(
                f"{text} gives a row a value that depends on the other rows, so predictions on other data "
                "will be wrong. Use center(), scale() or a summary such as mean(x), which are learnt once, "
                "or add it as a column."
            )
    levels = {
        text: _levels(text, values[text])
        for text in syntax.predictors
        if isinstance(values[text], functions.Factor)
    }
    fixed = _blocks(syntax.fixed, values, levels)
    random = tuple(_blocks(terms, values, levels) for terms in syntax.random)
    design = Design(formula, syntax.group, syntax.response, factors, fixed, random, syntax.offsets, inputs)

    effects = design.random_terms
    if len(effects) > limits.MAX_RANDOM_EFFECTS:
        raise LongCARTError(
            f"The formula has {len(effects)} random effects ({examples(effects)}), and the limit is "
            f"{limits.MAX_RANDOM_EFFECTS}. Use fewer."
        )
    if repeated := [name for name in effects if effects.count(name) > 1]:
        raise LongCARTError(
            f"The random effect {repeated[0]!r} is in the formula twice. (t | id) includes an intercept: "
            "for a slope alone write (0 + t | id), and for an uncorrelated intercept and slope, (t || id)."
        )
    terms = design.terms
    if repeated := [name for name in terms if terms.count(name) > 1]:
        raise LongCARTError(f"Two of the model's columns are named {repeated[0]!r}. Rename or drop one.")
    limits.check_memory(n, n_subjects, len(terms), len(effects))
    return design, _single(syntax.response, values[syntax.response]), design.assemble(values, n)


def _checked(
    factor: Expression,
    data: Mapping[str, Any],
    columns: Mapping[str, Column],
    n: int,
    caller: Mapping[str, Any] | None = None,
) -> Any:
    """A factor's value: a Factor, or finite numbers with one entry or one row of entries a row."""
    value = factor.evaluate(data, n, caller)
    raw = value.values if isinstance(value, functions.Factor) else value
    raw = raw if isinstance(raw, pd.Categorical) else np.asarray(raw)
    if raw.shape[:1] != (n,) or raw.ndim > 2 or raw.dtype.kind in "cMm":
        raise LongCARTError(
            f"{factor.text} in the formula does not give one number or label a row. Correct it or leave it "
            "out."
        )
    numeric = raw.dtype.kind in "iuf"
    bad = ~np.isfinite(raw) if numeric else pd.isna(raw)
    if bad.any():
        rows = np.flatnonzero(bad.reshape(n, -1).any(axis=1))
        sources = [columns[name] for name in factor.columns()]
        where = " and ".join(f"{c.name} is {examples([c.show(c.values[rows[0]])])}" for c in sources)
        raise LongCARTError(
            f"{factor.text} is infinite or undefined in {count(len(rows), 'row')} (e.g. where {where}). "
            "Correct or remove those rows, or choose a transform that allows them, such as log(x + 1)."
        )
    if isinstance(value, functions.Factor):
        return value
    return raw.astype(float, copy=False) if numeric else functions.Factor(raw)


def _single(text: str, value: Any) -> Array:
    """The response or an offset, as one number a row."""
    if isinstance(value, functions.Factor):
        if value.values.dtype != bool:
            raise LongCARTError(
                f"{text} must be numeric, but it holds categories (e.g. "
                f"{examples(pd.unique(value.values))}). longcart models a continuous response."
            )
        value = value.values.astype(float)
    if value.size != len(value):
        raise LongCARTError(f"{text} has {value.shape[1]} columns, and must have one.")
    return value.ravel()


def _is_rowwise(factor: Expression, data: Mapping[str, Any], value: Any, n: int) -> bool:
    """Whether some of the rows get the same values on their own as among all."""
    rows = np.arange(1, n, 3)
    try:
        again = factor.evaluate({name: column[rows] for name, column in data.items()}, len(rows))
    except LongCARTError:
        return False
    if isinstance(value, functions.Factor):
        return np.array_equal(
            np.asarray(value.values)[rows],
            np.asarray(again.values if isinstance(again, functions.Factor) else again),
        )
    return np.shape(again) == value[rows].shape and np.allclose(again, value[rows], rtol=1e-9, atol=0)


def _as_column(text: str, factor: functions.Factor) -> Column:
    return read(text, pd.Series(factor.values), [], None)


def _levels(text: str, factor: functions.Factor) -> list[Any]:
    """The levels that occur, in the order given or else their own."""
    column = _as_column(text, factor)
    distinct = np.sort(pd.unique(column.values))
    limits.check_columns(len(distinct), f"{text}, with its {len(distinct):,} levels,")
    present = [False, True] if column.boolean else [column.show(value) for value in distinct]
    if factor.levels is not None:
        if unlisted := [level for level in present if level not in list(factor.levels)]:
            raise LongCARTError(
                f"{text} leaves {examples(unlisted)} out of its levels. List every level that occurs."
            )
        present = [level for level in factor.levels if level in present]
    if len(present) < 2:
        raise LongCARTError(
            f"{text} has the single level {examples(present)} in the rows used. Take it out of the formula."
        )
    return present


def _blocks(
    terms: tuple[Term, ...], values: Mapping[str, Any], levels: Mapping[str, list[Any]]
) -> tuple[Block, ...]:
    widths = {text: values[text][0].size for term in terms for text in term if text not in levels}
    least = widths | {text: len(found) - 1 for text, found in levels.items()}
    limits.check_columns(sum(math.prod(least[text] for text in term) for term in terms), "The formula")
    blocks = []
    for term in _full_rank(terms, set(levels)):
        parts = []
        for text, reduced in term:
            if text not in levels:
                numbered = values[text].ndim == 2
                parts.append(
                    Part(text, tuple(f"[{k + 1}]" for k in range(widths[text])) if numbered else ("",))
                )
                continue
            try:
                coding, suffixes = functions.coding(values[text], levels[text], reduced)
            except (ValueError, KeyError, TypeError, IndexError) as error:
                hint = suggestion(getattr(values[text].contrasts, "base", ""), levels[text])
                raise LongCARTError(
                    f"The contrasts of {text} do not suit its levels ({examples(levels[text], 8)}): "
                    f"{error}{hint}"
                ) from None
            parts.append(Part(text, tuple(suffixes), tuple(levels[text]), coding))
        blocks.append(tuple(parts))
    limits.check_columns(sum(map(_width, blocks)), "The formula")
    return tuple(blocks)


def _width(block: Block) -> int:
    return math.prod(len(part.suffixes) for part in block)


def _full_rank(terms: tuple[Term, ...], categorical: set[str]) -> list[list[tuple[str, bool]]]:
    """Each term's factors, and whether each loses a level. formulaic decides that on a two-row stand-in."""
    texts = list(dict.fromkeys(text for term in terms for text in term))
    if not categorical.intersection(texts):
        return [[(text, False) for text in term] for term in terms]
    stand_in = pd.DataFrame(
        {f"v{k}": pd.Categorical([0, 1]) if t in categorical else [0.0, 1.0] for k, t in enumerate(texts)}
    )
    formula = " + ".join(
        ["0", *(":".join(f"v{texts.index(text)}" for text in term) or "1" for term in terms)]
    )
    structure = Formula(formula).get_model_matrix(stand_in, output="numpy").model_spec.structure
    return [
        [(texts[int(scoped.factor.expr[1:])], scoped.reduced) for scoped in term.factors]
        for entry in structure
        for term in entry.scoped_terms
    ]


def _stack(blocks: tuple[Block, ...], values: Mapping[str, Any], n: int) -> Array:
    out = np.empty((sum(map(_width, blocks)), n))
    row = 0
    for block in blocks:
        for choice in product(*(_part_columns(part, values[part.factor]) for part in reversed(block))):
            out[row] = reduce(np.multiply, choice) if choice else 1.0
            row += 1
    return out


def _part_columns(part: Part, value: Any) -> Array:
    if part.coding is None:
        if isinstance(value, functions.Factor):
            raise LongCARTError(
                f"{part.factor} was numeric when the model was fitted, but now holds categories."
            )
        return value.reshape(len(value), -1).T
    column = _as_column(
        part.factor, value if isinstance(value, functions.Factor) else functions.Factor(value)
    )
    places = column.places(part.levels).astype(np.intp)
    if (places < 0).any():
        unseen = [column.show(v) for v in pd.unique(column.values[places < 0])]
        raise LongCARTError(
            f"{part.factor} has no coefficient for {examples(unseen)}: the model was fitted with the levels "
            f"{examples(part.levels, 8)}. Recode or remove those rows."
        )
    return part.coding.T[:, places]
