"""Learning a design from the rows used: its transforms, levels and contrasts, within the limits."""

import math
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from longcart._common import limits
from longcart._common.arrays import Array
from longcart._common.column import CATEGORY, Column
from longcart._common.errors import LongCARTError, examples, warn
from longcart.formula import contrasts
from longcart.formula.design import INTERCEPT, Block, Design, Matrices, Part, defined, undefined_rows, width
from longcart.formula.expression import Expression
from longcart.formula.factor import Factor, Value, from_column
from longcart.formula.learning import learn_factor
from longcart.formula.names import Caller
from longcart.formula.syntax import Syntax, term_key
from longcart.formula.terms import Term, expand, full_rank

PROBES = 5  # How many evenly spaced rows a function of the caller's is tried on.


def learn(
    syntax: Syntax,
    columns: Mapping[str, Column],
    inputs: dict[str, str],
    caller: Caller,
    subject: Array,
) -> tuple[Design, Value, Matrices]:
    """Learn the design from n rows, and give it with the response and the matrices on those rows.

    `inputs` has the kind of each column of the right-hand side. `subject`, of shape (n,), counts from 0.
    """
    n = len(subject)
    data = {name: from_column(column) for name, column in columns.items()}
    factors: dict[str, Expression] = {}
    values: dict[str, Value] = {}
    for text in (syntax.response, *syntax.predictors):
        factor, value = learn_factor(text, data, n, caller)
        if factor.own:
            _check_rowwise(factor, columns, value, subject)
            _note_numbers_as_levels(factor, columns, value)
        value = defined(factor, value, columns)
        if isinstance(value, Factor) and text in syntax.in_terms:
            value = _with_levels(text, value)
        factors[text] = factor
        values[text] = value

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


def focus_columns_of(design: Design, focus: str) -> list[int]:
    """List the columns of X that belong to the terms of a focus, as in "time:arm"."""
    terms = [tuple(part.factor for part in block) for block in design.column_blocks[: len(design.terms)]]
    by_factors = [term_key(term) for term in terms]
    # A term may be named by its columns alone, so that time:arm finds factor(time):arm.
    by_columns = [term_key(tuple(design.reads(list(term)))) for term in terms]
    names = list(dict.fromkeys(map(_term_name, terms)))
    chosen: set[int] = set()
    for wanted in expand("0 + " + ("1" if focus == INTERCEPT else focus)):
        key = term_key(wanted)
        keys = by_factors if key in by_factors else by_columns
        if key not in keys:
            raise LongCARTError(
                f"focus names {_term_name(wanted)!r}, which is not a term of {design.formula!r}. Its "
                f"terms are {examples(names, 12)}."
            )
        chosen.update(j for j, other in enumerate(keys) if other == key)
    if not chosen:
        raise LongCARTError(f"focus must name a term of the formula, such as {names[-1]!r}, not {focus!r}.")
    return sorted(chosen)


def focus_variables_of(design: Design, focus: str) -> list[str]:
    """List the columns of the data that a focus compares, where it is a contrast, as in "month:arm"."""
    in_mean = design.needs(random=False)
    known = {term_key((name,)): [name] for name in design.reads(in_mean)}
    known |= {term_key((text,)): design.reads([text]) for text in in_mean}
    terms = expand("0 + " + focus)
    if len(terms) != 1 or not terms[0]:
        raise LongCARTError(
            f"With focus_at, focus must be one variable, such as 'arm', or one product, such as 'time:arm', "
            f"and not {focus!r}. For the effect at several visits, give a list of them in focus_at."
        )
    names: list[str] = []
    for factor in terms[0]:
        if term_key((factor,)) not in known:
            raise LongCARTError(
                f"focus names {factor!r}, which is not a variable of {design.formula!r}. Its variables are "
                f"{examples(design.reads(in_mean), 12)}."
            )
        names += known[term_key((factor,))]
    return list(dict.fromkeys(names))


def _term_name(term: Term) -> str:
    return ":".join(term) or "1"


def _check_names(design: Design) -> None:
    effects = design.random_terms
    if len(effects) > limits.MAX_RANDOM_EFFECTS:
        raise LongCARTError(
            f"The formula has {len(effects)} random effects ({examples(effects)}), and the limit is "
            f"{limits.MAX_RANDOM_EFFECTS}. Use fewer. For a variance at each visit, write "
            f"us(visit | {design.grouping.label}) in their place."
        )
    repeated = _repeated(effects)
    if repeated:
        raise LongCARTError(
            f"The random effect {repeated[0]!r} is in the formula twice. (t | id) includes an intercept: "
            "for a slope alone write (0 + t | id), and for an uncorrelated intercept and slope, (t || id)."
        )
    repeated = _repeated(design.terms + design.shared_terms)
    if repeated:
        raise LongCARTError(f"Two of the model's columns are named {repeated[0]!r}. Rename or drop one.")


def _repeated(names: list[str]) -> list[str]:
    return [name for name in names if names.count(name) > 1]


def _check_rowwise(factor: Expression, columns: Mapping[str, Column], value: Value, subject: Array) -> None:
    """Check that a function of the caller's gives some rows alone the values that they get among all."""
    read = {name: columns[name] for name in factor.columns()}
    if all(_agrees(factor, read, value, rows) for rows in _probes(read, subject)):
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


def _probes(columns: Mapping[str, Column], subject: Array) -> list[Array]:
    """Choose sets of rows to try a function on: some single rows, their subjects, and every third row."""
    places = list(np.linspace(0, len(subject) - 1, PROBES).astype(int))
    for column in columns.values():
        values = np.nan_to_num(column.values)
        places += [np.argmin(values), np.argmax(values)]
    chosen = np.unique(places)
    single_rows = [np.array([row]) for row in chosen]
    whole_subjects = [np.flatnonzero(subject == k) for k in subject[chosen]]
    return [*single_rows, *whole_subjects, np.arange(1, len(subject), 3)]


def _agrees(factor: Expression, columns: Mapping[str, Column], value: Value, rows: Array) -> bool:
    """Tell whether a factor, computed on these rows alone, has the `value` that they had among all."""
    alone = {name: from_column(column.take(rows)) for name, column in columns.items()}
    try:
        again = factor.evaluate(alone, len(rows))
    except LongCARTError:
        return False
    if isinstance(value, Factor) and isinstance(again, Factor):
        return np.array_equal(_labels(value.levels, value.codes[rows]), _labels(again.levels, again.codes))
    if isinstance(value, Factor) or isinstance(again, Factor):
        return False
    before = value[rows]
    return again.shape == before.shape and np.allclose(again, before, rtol=1e-9, atol=0, equal_nan=True)


def _labels(levels: tuple[object, ...], codes: Array) -> Array:
    """Give each code's label, and None for −1."""
    return np.array([*levels, None], dtype=object)[codes]


def _with_levels(text: str, factor: Factor) -> Factor:
    """Keep the levels that occur, and refuse a factor with too many or with only one."""
    factor = factor.used()
    limits.check_columns(len(factor.levels), f"{text}, with its {len(factor.levels):,} levels,")
    if len(factor.levels) < 2:
        raise LongCARTError(
            f"{text} has the single level {examples(factor.levels)} in the rows used. Take it out of the "
            "formula."
        )
    _check_twins(text, factor.levels)
    return factor


def _note_numbers_as_levels(factor: Expression, columns: Mapping[str, Column], value: Value) -> None:
    """Warn if a function of the user's maps labels to numbers, which pandas then hands back as categories."""
    if not factor.calls()[-1].own or not isinstance(value, Factor):
        return
    are_numbers = all(type(level) in (int, float) for level in value.levels)
    if are_numbers and any(columns[name].kind == CATEGORY for name in factor.columns()):
        warn(
            f"{factor.text} gives numbers as categories, as .map() does for a column of labels, so it was "
            "fitted as a factor. For a numeric term, end the function with .astype(float). For a factor, "
            f"write factor({factor.text})."
        )


def _check_twins(text: str, levels: tuple[object, ...]) -> None:
    """Look for two levels that are really one: a number and its text, or numbers that differ by rounding."""
    numbers = sorted(level for level in levels if isinstance(level, int | float))
    words = {level for level in levels if isinstance(level, str)}
    for number in numbers:
        if str(number) in words:
            raise LongCARTError(
                f"{text} has {number!r} both as a number and as text. Convert the column with "
                ".astype('string')."
            )
    for low, high in pairwise(numbers):
        if high - low < 1e-7 * min(numbers[-1] - numbers[0], abs(high)) and isinstance(high + low, float):
            warn(
                f"{text} has the levels {low!r} and {high!r}, which differ only by rounding but were kept "
                "apart. If they are one level, round the column."
            )
            return


def _blocks(terms: tuple[Term, ...], values: Mapping[str, Value]) -> tuple[Block, ...]:
    """Code terms so that their columns have full rank."""
    _check_width(terms, values)
    categorical = {text for text, value in values.items() if isinstance(value, Factor)}
    blocks = []
    for term in full_rank(terms, categorical):
        blocks.append(tuple(_part(text, values[text], reduced) for text, reduced in term))
    limits.check_columns(sum(map(width, blocks)), "The formula")
    return tuple(blocks)


def _check_width(terms: tuple[Term, ...], values: Mapping[str, Value]) -> None:
    """Refuse terms that would have too many columns, before any work goes into coding them."""
    reduced: dict[str, int] = {}  # Each factor's columns if it loses a level, and if it does not.
    full: dict[str, int] = {}
    for text, value in values.items():
        if isinstance(value, Factor):
            full[text] = len(value.levels)
            reduced[text] = len(value.levels) - 1
        else:
            full[text] = reduced[text] = value[0].size
    limits.check_columns(sum(math.prod(reduced[text] for text in term) for term in terms), "The formula")
    for term in terms:  # With its margins, which a term spans if they are left out.
        limits.check_columns(math.prod(full[text] for text in term), "The formula")


def _part(text: str, value: Value, reduced: bool) -> Part:
    """Describe one factor's columns in a term. A categorical that is `reduced` loses a level."""
    if not isinstance(value, Factor):
        if value.ndim == 2:
            return Part(text, tuple(f"[{k + 1}]" for k in range(value.shape[1])))
        return Part(text, ("",))
    try:
        coding, suffixes = contrasts.coding(value, reduced)
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise LongCARTError(
            f"The contrasts of {text} do not suit its levels ({examples(value.levels, 8)}): {error}"
        ) from None
    return Part(text, tuple(suffixes), value.levels, coding)
