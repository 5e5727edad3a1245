"""What a table of means, slopes or contrasts is for: the values held, the exposure and the reference."""

import numpy as np

from longcart._common.column import NUMBER, Column
from longcart.fitted.focus import reference_level
from longcart.formula.design import Design, Part
from longcart.formula.expression import Apply, Read
from longcart.formula.factor import as_factor
from longcart.inference.effects import Effects
from longcart.inference.following import bearing_on, is_exposure
from longcart.report import numbers
from longcart.report.document import Remarks
from longcart.report.labels import show
from longcart.report.phrases import listed
from longcart.report.wording import Wording


def remarks_on(found: Effects, words: Wording, several: bool) -> Remarks:
    """Say how the variables that are not in the table were set. `several` is for one of several responses."""
    grid = found.grid
    remarks = Remarks()
    fixed = {name: value for name, value in grid.held.items() if not _is_exposure_alone(found, name)}
    if fixed:
        held = ", ".join(
            f"{words.name(name)} = {_value(words, name, value)}" for name, value in fixed.items()
        )
        remarks.notes.append(f"For {words.response}, held at {held}." if several else f"Held at {held}.")
    averaged = [name for name in grid.averaged if not _is_exposure_alone(found, name)]
    if averaged:
        names = listed([words.name(name) for name in averaged])
        if found.question.weights == "equal":
            remarks.notes.append(f"Averaged equally over the levels of {names}.")
        else:
            where = "" if found.nodes == [1] else " in each subgroup"
            remarks.notes.append(f"Averaged over the levels of {names}, by their frequencies{where}.")
    if grid.followed:
        time = words.name(str(found.record.source.typical.time))
        remarks.notes.append(f"Set by {time}, as in the data: {', '.join(map(words.name, grid.followed))}.")
    _add_bands(remarks, found, words)
    _add_exposure(remarks, found, words)
    _add_references(remarks, found, words)
    return remarks


def _is_exposure_alone(found: Effects, name: str) -> bool:
    """Whether a column only gives the exposure, which has a note of its own wherever it matters."""
    design = found.record.design
    in_terms = design.reads([part.factor for part in _fixed_parts(design)])
    return found.record.family.has_exposure and name in design.offset_columns and name not in in_terms


def _value(words: Wording, name: str, value: object) -> str:
    given = words.labels.given_level(name, value)
    return given or (numbers.short(value) if isinstance(value, float) else show(value))


def _fixed_parts(design: Design) -> list[Part]:
    """The factors of every fixed term, whether it is a subgroup's own or shared."""
    return [part for block in design.mean_blocks for part in block]


def _add_bands(remarks: Remarks, found: Effects, words: Wording) -> None:
    """Say where a number that is held at its mean, inside cut() or a comparison, stands for one band."""
    design = found.record.design
    held = found.grid.held
    contrasted = [name for name in found.contrasted if name in found.grid.axes]
    bearing = bearing_on(found.record, contrasted)
    banded = {part.factor for part in _fixed_parts(design) if part.levels}
    for text in design.needs(random=False):
        names = design.reads([text])
        if text not in banded or not all(name in held and name in bearing for name in names):
            continue
        if any(design.inputs[name] != NUMBER for name in names):
            continue
        row = {name: Column(name, NUMBER, np.array([held[name]], dtype=float)) for name in names}
        band = as_factor(design.evaluate(text, row, 1))
        level = band.levels[band.codes[0]]
        if words.phrase(text).is_condition:
            which = f"{'' if level else 'all but '}{words.factor_name(text)}"
        else:
            which = f"the category {words.factor_level(text, level)} of {words.factor_in_prose(text)}"
        remarks.notes.append(f"The results are only for {which}, in which that value lies.")
        remarks.advice.append(
            f"For the other categories, give a value in each, as in at={{{names[0]!r}: [...]}}."
        )


def exposure(found: Effects) -> float | None:
    """Give the exposure behind a count's means: None if there is none, and NaN if it differs by row."""
    record = found.record
    if found.exposures is None or not record.design.offsets or not record.family.has_exposure:
        return None
    offsets = found.exposures[~np.isnan(found.exposures)]
    return float(np.exp(offsets[0])) if len(offsets) and np.ptp(offsets) < 1e-12 else np.nan


def exposure_name(found: Effects, words: Wording) -> str:
    """Name the exposure, as "weeks = 4", or as "an exposure of 4" if the offset is not a plain log."""
    size = f"{exposure(found):.4g}"
    column = _logged_column(found.record.design)
    return f"{words.name(column)} = {size}" if column else f"an exposure of {size}"


def _logged_column(design: Design) -> str | None:
    """The x of a model's one offset, if that is offset(log(x))."""
    match [design.factors[text].steps for text in design.offsets]:
        case [(Read(column), Apply("log" | "np.log", (_,), options))] if not options:
            return column
    return None


def _add_exposure(remarks: Remarks, found: Effects, words: Wording) -> None:
    """Say what exposure the means of a count are for, unless it is 1."""
    design = found.record.design
    size = exposure(found)
    if size is None or abs(size - 1) < 1e-9:
        return
    if np.isnan(size):
        remarks.notes.append("Each row is for the expected count over its own exposure.")
    else:
        what = "These are" if found.kind == "means" and not found.scale.is_model else "These come from the"
        remarks.notes.append(f"{what} expected counts for {exposure_name(found, words)}.")
    if not all(is_exposure(found.record, name) for name in design.offset_columns):
        return  # No `at` can set it apart from a variable of the model.
    column = _logged_column(design)
    if column:
        remarks.advice.append(f'For the rate in one unit of {column}, pass at={{"{column}": 1}}.')
    else:
        names = " and ".join(design.offset_columns)
        remarks.advice.append(
            f"For the rate in one unit, give at values of {names} that make the exposure 1."
        )


def _add_references(remarks: Remarks, found: Effects, words: Wording) -> None:
    """Say where contrasts start from the first level, but the coefficients from another."""
    if not found.by_default:
        return
    for name in found.contrasted:
        first = found.axes[name][0].earlier
        own = reference_level(found.record.design, name)
        if own is not None and own != first and own in [pair.later for pair in found.axes[name]]:
            remarks.notes.append(
                f"These compare with {words.name(name)} {words.labels.level(name, first)}, whereas the "
                f"model's coefficients compare with {words.labels.level(name, own)}."
            )
            remarks.advice.append(f"To compare as the coefficients do, pass reference={{{name!r}: {own!r}}}.")
