"""The model's columns, as learnt from the rows used, and how to build them for any others."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import product
from typing import Any

import numpy as np

from longcart._common import limits
from longcart._common.arrays import Array
from longcart._common.column import CATEGORY, Column, match
from longcart._common.errors import LongCARTError, count, examples
from longcart.formula.covariance import CovarianceTerm
from longcart.formula.expression import Expression
from longcart.formula.factor import Factor, Value, as_factor, from_column
from longcart.formula.missing import missing_rows
from longcart.formula.syntax import Grouping

INTERCEPT = "Intercept"
# The functions of a step that take a column as labels.
_LABELLING = ("factor", "recode", "as.character", "interaction", "strict ==")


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

    x: Array  # (p, n), with any shared columns last
    z: Array  # (q, n)
    offset: Array | float  # (n,), or 0 if there is none
    positions: Array | None = None  # (n,) the rows' visits or times, as a covariance term reads them

    def take(self, rows: Array) -> "Matrices":
        offset = self.offset[rows] if isinstance(self.offset, np.ndarray) else self.offset
        positions = None if self.positions is None else self.positions[rows]
        return Matrices(self.x[:, rows], self.z[:, rows], offset, positions)


@dataclass(frozen=True)
class Design:
    """A formula, with all that it learnt."""

    formula: str
    grouping: Grouping
    response: str
    factors: dict[str, Expression]
    fixed: tuple[Block, ...]
    random: tuple[tuple[Block, ...], ...]
    offsets: tuple[str, ...]
    inputs: dict[str, str]  # The kind of each column that the right-hand side reads.
    levels: dict[str, tuple[Any, ...]] = field(default_factory=dict)  # Of those that hold categories.
    shared: tuple[Block, ...] = ()
    outcomes: tuple[Any, ...] = ()  # The two labels of a binary response, with the event last.
    # The labels of each column that the response compares with one of them, as in I(b == "yes").
    response_levels: dict[str, tuple[Any, ...]] = field(default_factory=dict)
    # The columns behind each mean within groups, such as ave(x, id).
    group_means: dict[str, tuple[str, ...]] = field(default_factory=dict)
    lengths: tuple[str, ...] = ()  # Durations that are exposures, and so do not count from the first visit.
    covariance: CovarianceTerm | None = None

    @property
    def visit_column(self) -> str | None:
        """The column that the covariance term reads, if there is one."""
        return None if self.covariance is None else self.reads([self.covariance.factor])[0]

    @property
    def group(self) -> str:
        return self.grouping.subject

    @property
    def response_label(self) -> str:
        return self.factors[self.response].label

    @property
    def mean_blocks(self) -> tuple[Block, ...]:
        """The blocks of X: each node's own, and then the shared ones."""
        return (*self.fixed, *self.shared)

    @property
    def mean_columns(self) -> list[str]:
        """The columns of the data that the mean reads, with those of the offsets."""
        return self.reads(self.needs(random=False))

    @property
    def has_intercept(self) -> bool:
        return () in self.mean_blocks

    @property
    def random_blocks(self) -> tuple[Block, ...]:
        """The blocks of Z."""
        return tuple(block for group in self.random for block in group)

    @cached_property
    def terms(self) -> list[str]:
        """The names of the coefficients that each node has for itself."""
        return self.names(self.fixed)

    @property
    def shared_terms(self) -> list[str]:
        return self.names(self.shared)

    @property
    def random_groups(self) -> list[list[str]]:
        return [self.names(group) for group in self.random]

    @property
    def random_sizes(self) -> tuple[int, ...]:
        """The number of random effects in each group of correlated ones."""
        return tuple(map(len, self.random_groups))

    @property
    def random_factors(self) -> list[str]:
        """The factors that have a random slope."""
        return list(dict.fromkeys(part.factor for part in parts_of(self.random_blocks)))

    @property
    def random_terms(self) -> list[str]:
        return [name for group in self.random_groups for name in group]

    @property
    def column_blocks(self) -> list[Block]:
        """The block of each column of X."""
        return [block for block in self.mean_blocks for _ in range(width(block))]

    @property
    def offset_columns(self) -> list[str]:
        """The columns of the data that the offsets read."""
        return self.reads(list(self.offsets))

    def reads(self, factors: list[str]) -> list[str]:
        """The columns of the data behind these factors."""
        return list(dict.fromkeys(name for factor in factors for name in self.factors[factor].columns()))

    def categorical_inputs(self) -> set[str]:
        """The columns that hold labels, or that some factor uses as labels, as in C(visit)."""
        labelled = {name for name, kind in self.inputs.items() if kind == CATEGORY}
        for factor in self.factors.values():
            labelled |= factor.given_to(*_LABELLING)
        return labelled & set(self.inputs)

    def lacking(self, factors: list[str], columns: Mapping[str, Column], n: int) -> Array:
        """Tell in which of n rows some of these factors is missing, for want of a value in a column."""
        lacking = np.zeros(n, dtype=bool)
        for text in factors:
            lacking |= missing_rows(self.factors[text], columns, is_response=text == self.response)
        return lacking

    def needs(self, random: bool) -> list[str]:
        """The factors of the mean, and if asked those of the random effects and the covariance term."""
        blocks = self.mean_blocks
        if random:
            blocks += self.random_blocks
        in_terms = [part.factor for part in parts_of(blocks)]
        if random and self.covariance:
            in_terms.append(self.covariance.factor)
        return list(dict.fromkeys([*in_terms, *self.offsets]))

    def evaluate(self, text: str, columns: Mapping[str, Column], n: int) -> Value:
        """Compute one factor on n rows, in all of which it must have a value."""
        factor = self.factors[text]
        value = factor.evaluate({name: from_column(columns[name]) for name in factor.columns()}, n)
        return defined(factor, value, columns)

    def matrices(self, columns: Mapping[str, Column], n: int, random: bool = True) -> Matrices:
        """Build the design on n rows with no missing value. Without `random`, Z has no columns."""
        limits.check_memory(n, 0, len(self.column_blocks), 0)
        values = {text: self.evaluate(text, columns, n) for text in self.needs(random)}
        return self.assemble(values, n, random)

    def assemble(self, values: Mapping[str, Value], n: int, random: bool = True) -> Matrices:
        """Build the design from the factors' values on n rows."""
        offset = sum(single(text, values[text]) for text in self.offsets)
        x = _stack(self.mean_blocks, values, n)
        z = _stack(self.random_blocks if random else (), values, n)
        if not random or self.covariance is None:
            return Matrices(x, z, offset)
        return Matrices(x, z, offset, self.covariance.positions(values[self.covariance.factor]))

    def names(
        self, blocks: tuple[Block, ...], rename: Callable[[Part, str], str] | None = None, joint: str = ":"
    ) -> list[str]:
        """Name the blocks' columns, from each factor's label and suffix unless `rename` joins those."""
        rename = rename or (lambda part, suffix: self.factors[part.factor].label + suffix)
        names = []
        for block in blocks:
            # As in R the first part changes fastest, where product() changes the last.
            options = [[rename(part, suffix) for suffix in part.suffixes] for part in reversed(block)]
            names += [joint.join(reversed(choice)) or INTERCEPT for choice in product(*options)]
        return names


def parts_of(blocks: Iterable[Block]) -> list[Part]:
    return [part for block in blocks for part in block]


def factors_of(block: Block) -> frozenset[str]:
    return frozenset(part.factor for part in block)


def width(block: Block) -> int:
    """Count a block's columns."""
    return math.prod(len(part.suffixes) for part in block)


class Undefined(LongCARTError):
    """A factor has no finite value in some rows. `problem` says so without a remedy."""

    def __init__(self, message: str, problem: str = "", zeros: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.problem = problem
        self.zeros = zeros  # The factor's columns that are 0 in the first such row.


def undefined_rows(value: Value) -> Array:
    """Give the places of the rows that have no label, or a number that is not finite."""
    bad = value.codes < 0 if isinstance(value, Factor) else ~np.isfinite(value)
    if not bad.any():
        return np.empty(0, dtype=int)
    return np.flatnonzero(bad.reshape(len(bad), -1).any(axis=1))


def defined(factor: Expression, value: Value, columns: Mapping[str, Column]) -> Value:
    """Give a factor's value as a Factor or as finite numbers, or else say where it has none."""
    rows = undefined_rows(value)
    if len(rows):
        raise _undefined(factor, rows, columns)
    if isinstance(value, Factor):
        return value
    if value.dtype == bool and value.size == len(value):
        return as_factor(value)
    return value.astype(float, copy=False)


def _undefined(factor: Expression, rows: Array, columns: Mapping[str, Column]) -> Undefined:
    def state(column: Column) -> str:
        value = column.values[rows[0]]
        return f"{column.name} is {'missing' if np.isnan(value) else examples([column.show(value)])}"

    where = " and ".join(state(columns[name]) for name in factor.columns())
    called = {call.function.removeprefix("np.") for call in factor.calls()}
    if factor.text.startswith("offset("):
        remedy = "Correct those rows, or remove them: a row with no exposure says nothing about a rate."
    elif "cut" in called:
        remedy = (
            "Correct or remove those rows, or widen the breaks in the fit. For a value on the outermost "
            "break, pass include.lowest=TRUE."
        )
    elif called & {"log", "log2", "log10"}:
        remedy = "Correct or remove those rows, or choose a transform that allows them, such as log(x + 1)."
    else:
        remedy = "Correct or remove those rows, or choose a transform that allows them."
    return Undefined(
        f"{factor.text} is infinite or undefined in {count(len(rows), 'row')} (e.g. where {where}). {remedy}",
        f"{factor.text} is infinite or undefined where {where}.",
        zeros=tuple(name for name in factor.columns() if columns[name].values[rows[0]] == 0),
    )


def single(text: str, value: Value) -> Array:
    """Give a numeric response or an offset as one number a row, of shape (n,)."""
    if isinstance(value, Factor):
        if not all(isinstance(level, bool) for level in value.levels):
            raise LongCARTError(
                f"{text} must be numeric, but it holds categories (e.g. {examples(value.used().levels)}). If "
                'they are numbers, convert the column. For a response with two labels, use family="binomial".'
            )
        value = value.by_level(value.levels, np.nan)
    if value.size != len(value):
        raise LongCARTError(
            f"{text} has {value.shape[1]} columns, and must have one. For several responses, give longcart() "
            'a list of formulas. For successes and failures, use family="binomial".'
        )
    return value.ravel()


def _stack(blocks: tuple[Block, ...], values: Mapping[str, Value], n: int) -> Array:
    """Compute the blocks' columns as the rows of a (columns, n) array, in the order of `Design.names`."""
    out = np.empty((sum(map(width, blocks)), n))
    row = 0
    with np.errstate(over="ignore", invalid="ignore"):
        for block in blocks:
            options = [_part_columns(part, values[part.factor]) for part in reversed(block)]
            for choice in product(*options):
                out[row] = reduce(np.multiply, choice) if choice else 1.0
                if len(choice) > 1 and not np.isfinite(out[row]).all():
                    raise LongCARTError(
                        f"{':'.join(p.factor for p in block)} overflows. Rescale its columns."
                    )
                row += 1
    return out


def _part_columns(part: Part, value: Value) -> Array:
    """Give one factor's columns as the rows of a (columns, n) array."""
    if part.coding is None:
        return _numeric_columns(part, value)
    return part.coding.T[:, _level_places(part, value)]


def _numeric_columns(part: Part, value: Value) -> Array:
    if isinstance(value, Factor):
        raise LongCARTError(f"{part.factor} was numeric when the model was fitted, but now holds categories.")
    if value[0].size != len(part.suffixes):
        raise LongCARTError(
            f"{part.factor} had {count(len(part.suffixes), 'column')} when the model was fitted, but now "
            f"has {value[0].size}. Add its columns to the data instead."
        )
    return value.reshape(len(value), -1).T


def _level_places(part: Part, value: Value) -> Array:
    """Give each row's place among the levels that the model was fitted with."""
    if not isinstance(value, Factor) and value.size != len(value):
        raise LongCARTError(
            f"{part.factor} held categories when the model was fitted, but now has several columns."
        )
    factor = as_factor(value)
    places = factor.by_level(match(factor.levels, part.levels), -1)
    if (places < 0).any():
        unseen = [factor.levels[k] for k in np.unique(factor.codes[places < 0])]
        raise LongCARTError(
            f"{part.factor} has no coefficient for {examples(unseen)}: the model was fitted with the levels "
            f"{examples(part.levels, 8)}. Recode or remove those rows."
        )
    return places
