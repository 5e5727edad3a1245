"""Learning a design from the rows used: its transforms, levels and contrasts, within the limits."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from longcart._common import limits
from longcart._common.arrays import Array
from longcart._common.column import CATEGORY, Column
from longcart._common.errors import LongCARTError, examples, warn
from longcart.formula import categories
from longcart.formula.design import INTERCEPT, Block, Design, Matrices, Part, defined, undefined_rows, width
from longcart.formula.expression import Expression
from longcart.formula.factor import Factor, Value, from_column
from longcart.formula.learning import learn_factor
from longcart.formula.syntax import Syntax, term_key
from longcart.formula.terms import Term, expand, full_rank

PROBES = 5


def learn(
    syntax: Syntax,
    columns: Mapping[str, Column],
    inputs: dict[str, str],
    caller: Mapping[str, Any],
    subject: Array,
) -> tuple[Design, Value, Matrices]:
    """The design, and the response and the matrices on these rows, whose subjects are numbered from 0."""
    n, data = len(subject), {name: from_column(column) for name, column in columns.items()}
    factors, values = {}, {}
    for text in (syntax.response, *syntax.predictors):
        factors[text], value = learn_factor(text, data, n, caller)
        if factors[text].own:
            _check_rowwise(factors[text], columns, value, subject)
        value = defined(factors[text], value, columns)
        values[text] = (
            _with_levels(text, value) if isinstance(value, Factor) and text != syntax.response else value
        )

    # Shared terms are coded as if they came last in the formula.
    blocks = _blocks((*syntax.fixed, *syntax.shared), values)
    n_own = len(_blocks(syntax.fixed, values)) if syntax.shared else len(blocks)
    design = Design(
        formula=syntax.formula,
        grouping=syntax.grouping,
        response=syntax.response,
        factors=factors,
        fixed=blocks[:n_own],
        shared=blocks[n_own:],
        random=tuple(_blocks(terms, values) for terms in syntax.random),
        offsets=syntax.offsets,
        inputs=inputs,
        levels={name: columns[name].levels for name, kind in inputs.items() if kind == CATEGORY},
    )
    _check_names(design)
    limits.check_memory(n, int(subject.max()) + 1, len(design.terms), len(design.random_terms))
    limits.check_memory(n, 0, len(design.column_blocks), 0)
    return design, values[syntax.response], design.assemble(values, n)


def columns_of(design: Design, focus: str) -> list[int]:
    """The columns of X that belong to the terms of a focus, as in "time:arm"."""
    blocks = design.column_blocks[: len(design.terms)]
    keys = [term_key(tuple(part.factor for part in block)) for block in blocks]
    by_column = [term_key(tuple(design.reads([part.factor for part in block]))) for block in blocks]
    names = list(dict.fromkeys(":".join(part.factor for part in block) or "1" for block in blocks))
    chosen: set[int] = set()
    for term in expand("0 + " + ("1" if focus == INTERCEPT else focus)):
        # A term may be named by its columns alone, so that time:arm finds factor(time):arm.
        found = [
            j
            for known in (keys, by_column)
            if term_key(term) in known
            for j, key in enumerate(known)
            if key == term_key(term)
        ]
        if not found:
            raise LongCARTError(
                f"focus names {':'.join(term) or '1'!r}, which is not a term of {design.formula!r}. Its "
                f"terms are {examples(names, 12)}."
            )
        chosen.update(j for j in found if term_key(term) not in keys or keys[j] == term_key(term))
    if not chosen:
        raise LongCARTError(f"focus must name a term of the formula, such as {names[-1]!r}, not {focus!r}.")
    return sorted(chosen)


def _check_names(design: Design) -> None:
    effects, terms = design.random_terms, design.terms + design.shared_terms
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
    if repeated := [name for name in terms if terms.count(name) > 1]:
        raise LongCARTError(f"Two of the model's columns are named {repeated[0]!r}. Rename or drop one.")


def _check_rowwise(factor: Expression, columns: Mapping[str, Column], value: Value, subject: Array) -> None:
    """A caller's function must give single subjects and single rows the values that they get among all."""
    read = {name: columns[name] for name in factor.columns()}
    extremes = [
        pick(np.nan_to_num(column.values)) for column in read.values() for pick in (np.argmin, np.argmax)
    ]
    chosen = np.unique([*np.linspace(0, len(subject) - 1, PROBES).astype(int), *extremes])
    probes = [*chosen[:, None], *(np.flatnonzero(subject == k) for k in subject[chosen])]
    if all(_agrees(factor, read, value, rows) for rows in (*probes, np.arange(1, len(subject), 3))):
        return
    problem = f"{factor.text} gives a row a value that depends on the other rows"
    if len(undefined_rows(value)):
        raise LongCARTError(
            f"{problem}, as a lag does, and some rows get none. Add it to the data as a column, computed "
            "within each subject, for example with data.sort_values('time').groupby('id')['x'].shift()."
        )
    warn(
        f"{problem}, so predictions on other data will be wrong. Use center(), scale() or a summary such as "
        "mean(x), which are learnt once, or add it as a column."
    )


def _agrees(factor: Expression, columns: Mapping[str, Column], value: Value, rows: Array) -> bool:
    try:
        again = factor.evaluate({name: from_column(c.take(rows)) for name, c in columns.items()}, len(rows))
    except LongCARTError:
        return False
    if isinstance(value, Factor) and isinstance(again, Factor):
        labels = [
            np.array([*f.levels, None], dtype=object)[f.codes[r]] for f, r in ((value, rows), (again, ...))
        ]
        return np.array_equal(labels[0], labels[1])
    if isinstance(value, Factor) or isinstance(again, Factor):
        return False
    return again.shape == value[rows].shape and np.allclose(again, value[rows], 1e-9, 0, equal_nan=True)


def _with_levels(text: str, factor: Factor) -> Factor:
    """With the levels that occur, if a model can have them."""
    factor = factor.used()
    limits.check_columns(len(factor.levels), f"{text}, with its {len(factor.levels):,} levels,")
    if len(factor.levels) < 2:
        raise LongCARTError(
            f"{text} has the single level {examples(factor.levels)} in the rows used. Take it out of the "
            "formula."
        )
    return factor


def _blocks(terms: tuple[Term, ...], values: Mapping[str, Value]) -> tuple[Block, ...]:
    labelled = {text for text, value in values.items() if isinstance(value, Factor)}
    least = {
        text: len(value.levels) - 1 if isinstance(value, Factor) else value[0].size
        for text, value in values.items()
    }
    limits.check_columns(sum(math.prod(least[text] for text in term) for term in terms), "The formula")
    for term in terms:  # With its margins, which a term spans if they are left out.
        limits.check_columns(math.prod(least[text] + (text in labelled) for text in term), "The formula")
    blocks = tuple(
        tuple(_part(text, values[text], reduced) for text, reduced in term)
        for term in full_rank(terms, labelled)
    )
    limits.check_columns(sum(map(width, blocks)), "The formula")
    return blocks


def _part(text: str, value: Value, reduced: bool) -> Part:
    if not isinstance(value, Factor):
        return Part(text, tuple(f"[{k + 1}]" for k in range(value.shape[1])) if value.ndim == 2 else ("",))
    try:
        coding, suffixes = categories.coding(value, reduced)
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise LongCARTError(
            f"The contrasts of {text} do not suit its levels ({examples(value.levels, 8)}): {error}"
        ) from None
    return Part(text, tuple(suffixes), value.levels, coding)
