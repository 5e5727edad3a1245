"""Telling numbers and dates that were read as text from true categories."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError, examples, warn

# How statistical packages, spreadsheets and people write "missing".
MARKER = re.compile(r"(?i)\.[a-z_]?|-+|[–—?*]|n\.?/?[ad]\.?|nan|nat|null|<na>|missing|#[a-z/0]+[!?]?")
# A number that Python can read.
PLAIN = re.compile(r"(?i)[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?inf", re.ASCII)
# A whole number with a leading zero, such as 007.
CODE = re.compile(r"0\d+")
# A number as people write it, such as 1,234.5 or <0.1, and one with a currency or a unit, such as 5 mg.
DIGITS = r"[-+−]?(\d+([.,'’ \u00a0\u202f]\d+)*|[.,]\d+)"
WRITTEN = re.compile(rf"([<>≤≥~]=?\s*)?{DIGITS}")
MEASURED = re.compile(rf"[$€£(]?\s*{WRITTEN.pattern}\s*[^\d]{{0,10}}")
DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?([-/. ]?[A-Za-z]{3,9}|[-/. ]\d\d?[-/.])[-/. ]?\d{4}|\d\d?/\d\d?/\d\d)"
    r"([ T].*)?"
)
# Up to this many number-like labels may well be stages or arms. More are measurements.
FEW = 12
FIRST_VISITS = ("screening", "baseline")
# A visit's label: any words, a number, and any more words. The hyphen of "week-2" is no minus sign.
_NUMBERED_VISIT = re.compile(r"(\D*?)((?:(?<!\w)-)?\d+(?:\.\d+)?)(\D*)")
DAYS_IN = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
TIDY = ".astype('string').str.normalize('NFKC').str.strip().str.casefold()"


def as_numbers(name: str, levels: Sequence[object], many: int) -> Array | None:
    """Give the numbers that a text column's distinct values stand for, or None if they are categories.

    Up to `many` whole numbers are taken for codes. More are ambiguous, and are refused, as is anything
    that cannot be read without a guess. If `many` is 0, the column must hold numbers.
    """
    texts = [str(level).strip() for level in levels]
    markers = [text for text in texts if MARKER.fullmatch(text)]
    values = [text for text in texts if not MARKER.fullmatch(text)]
    plain = [text for text in values if PLAIN.fullmatch(text)]
    odd = [text for text in values if not PLAIN.fullmatch(text)]
    must_be_numbers = many == 0

    if odd and (must_be_numbers or _looks_measured(plain, odd, many)):
        _refuse_dates(name, values)
        raise _unreadable(name, odd, may_be_categories=not must_be_numbers)
    are_padded_codes = len(plain) <= many and any(CODE.fullmatch(text) for text in plain)
    if odd or not plain or are_padded_codes:
        if len(values) > 2:
            _refuse_dates(name, values)
        return None

    are_whole = all(text.lstrip("+-").isdigit() for text in plain)
    has_true_numbers = not all(isinstance(level, str) for level in levels)
    if must_be_numbers or markers or has_true_numbers or not are_whole:
        blanks = f", with {examples(markers)} as missing" if markers else ""
        how = "text" if any(isinstance(level, str) for level in levels) else "categories"
        warn(f"Column {name!r} holds numbers as {how}. They were read as numbers{blanks}.")
        return np.array([np.nan if MARKER.fullmatch(text) else float(text) for text in texts])
    if len(plain) > many:
        raise LongCARTError(
            f"Column {name!r} holds {len(plain):,} different whole numbers as text (e.g. "
            f"{examples(plain)}). Convert it with pandas.to_numeric(), or write C({name}) if they are "
            "codes for categories."
        )
    return None


def _unreadable(name: str, odd: list[str], may_be_categories: bool) -> LongCARTError:
    numbers_first = sorted(odd, key=lambda text: not WRITTEN.fullmatch(text))
    message = (
        f"Column {name!r} holds numbers as text, and some cannot be read as they stand (e.g. "
        f"{examples(numbers_first)}). Read the file with decimal=, thousands= or na_values=, or recode "
        "these values and apply pandas.to_numeric()."
    )
    if may_be_categories:
        message += f" If they are categories of a predictor, write C({name})."
    return LongCARTError(message)


def note_markers(name: str, levels: Sequence[object]) -> None:
    """Warn of a label such as "." or "NA" that stays a level."""
    markers = [str(level).strip() for level in levels if MARKER.fullmatch(str(level).strip())]
    if markers:
        warn(
            f"Column {name!r} has the level {examples(markers)}, which was kept as a category. If it means "
            "missing, replace it with None, or read the file with na_values=."
        )


def _looks_measured(plain: list[str], odd: list[str], many: int) -> bool:
    """Tell whether distinct texts, of which the `odd` ones are no plain numbers, are mostly measurements."""
    total = len(plain) + len(odd)
    written = [text for text in odd if WRITTEN.fullmatch(text)]
    has_separators = any(text[0].isdigit() for text in written)  # As in 1,5 but not in <5.
    most_codes = 2 if written else many
    if 2 * (len(plain) + len(written)) >= total and (has_separators or len(plain) > most_codes):
        return True
    measured = len(plain) + sum(1 for text in odd if MEASURED.fullmatch(text))
    return measured > FEW and 2 * measured >= total


def _refuse_dates(name: str, values: list[str]) -> None:
    dates = [text for text in values if DATE.fullmatch(text)]
    if 2 * len(dates) > len(values):
        raise LongCARTError(
            f"Column {name!r} holds dates as text (e.g. {examples(dates)}). Convert it with "
            f"pandas.to_datetime(..., format=...), or write C({name}) if each date is a category."
        )


def folded(label: str) -> str:
    """What is left of a label without its case, the spaces around it, or the way its accents are encoded."""
    return unicodedata.normalize("NFKC", label).strip().casefold()


def note_near_duplicates(name: str, levels: Sequence[object]) -> None:
    """Warn of labels that were probably meant to be one."""
    seen: dict[str, str] = {}
    for level in levels:
        if not isinstance(level, str):
            continue
        twin = seen.setdefault(folded(level), level)
        if twin != level:
            warn(
                f"Column {name!r} has values that differ only in case, spaces or encoding (e.g. {twin!r} "
                f"and {level!r}), and they were kept apart. To merge them, use {TIDY}, and then declare any "
                "order of the levels again."
            )
            return


def note_numeric_categories(name: str, levels: Sequence[object]) -> None:
    """Warn of a categorical that is probably a measurement, as read_spss() makes of labelled numbers."""
    values = [level for level in levels if not isinstance(level, str)]
    has_labels_too = len(values) < len(levels)
    most_codes = 2 if has_labels_too else FEW
    if len(values) > most_codes:
        warn(
            f"Column {name!r} is a categorical of {len(values):,} numbers (e.g. {examples(values)}), "
            "and each was taken as a category. If they are measurements, use "
            f"pandas.to_numeric(data[{name!r}].astype(object)), after recoding any labels. If they are "
            f"codes, write C({name})."
        )


def natural_order(levels: Sequence[object]) -> list[int] | None:
    """Give the places of visits such as "Week 12" and "Week 2" from first to last, if that is evident.

    It is evident if the labels differ only in their number, or in their number and unit of time. Baseline
    comes after any negative numbers. Screening has no evident place among those, nor has "Visit 1.10" beside
    "Visit 1.8".
    """
    labels = [folded(str(level)) for level in levels]
    keys = []  # Each visit's number or day. Screening and baseline come just before 0.
    wordings, decimals = set(), set()
    for label in labels:
        if label in FIRST_VISITS:
            keys.append((0.0, FIRST_VISITS.index(label)))
            continue
        found = _NUMBERED_VISIT.fullmatch(label)
        if found is None:
            return None
        before, number, after = found.groups()
        words = re.sub(r"[\W_]", "", before + after).removesuffix("s")
        wordings.add("" if words in DAYS_IN else words)
        if before.strip() and words not in DAYS_IN and "." in number:  # "Visit 1.10", but not "0.25 mg".
            decimals.add(len(number.partition(".")[2]))
        keys.append((float(number) * DAYS_IN.get(words, 1.0), len(FIRST_VISITS)))
    is_screening_adrift = "screening" in labels and min(keys)[0] < 0
    if len(wordings) > 1 or len(decimals) > 1 or is_screening_adrift or len(set(keys)) < len(keys):
        return None
    return sorted(range(len(keys)), key=keys.__getitem__)
