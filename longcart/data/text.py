"""Telling numbers and dates that were read as text from true categories."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from longcart._common.arrays import Array
from longcart._common.errors import LongCARTError, examples, warn

# How statistical packages, spreadsheets and people write "missing".
MARKER = re.compile(r"(?i)\.[a-z_]?|-+|[–—?*]|n\.?/?[ad]\.?|nan|nat|null|<na>|missing|#[a-z/0]+[!?]?")
PLAIN = re.compile(r"(?i)[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?inf", re.ASCII)
CODE = re.compile(r"0\d+")
DIGITS = r"[-+−]?(\d+([.,'’ \u00a0\u202f]\d+)*|[.,]\d+)"
WRITTEN = re.compile(rf"([<>≤≥~]=?\s*)?{DIGITS}")
MEASURED = re.compile(rf"[$€£(]?\s*{WRITTEN.pattern}\s*[^\d]{{0,10}}")
DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ]?([A-Za-z]{3,9}|\d\d?[-/.])[-/. ]?\d{4}|\d\d?/\d\d?/\d\d)"
    r"([ T].*)?"
)
# Up to this many number-like labels may well be stages or arms. More are measurements.
FEW = 12
FIRST_VISITS = ("screening", "baseline")
DAYS_IN = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
TIDY = ".astype('string').str.normalize('NFKC').str.strip().str.casefold()"


def as_numbers(name: str, levels: Sequence[Any], many: int) -> Array | None:
    """The numbers that a text column's distinct values stand for, or None if they are categories.

    More than `many` whole numbers are ambiguous, as they may be codes. So is anything that cannot
    be read without a guess.
    """
    texts = [str(level).strip() for level in levels]
    markers = [text for text in texts if MARKER.fullmatch(text)]
    values = [text for text in texts if not MARKER.fullmatch(text)]
    plain = [text for text in values if PLAIN.fullmatch(text)]
    odd = [text for text in values if not PLAIN.fullmatch(text)]
    if (
        values
        and not odd
        and not (many and any(CODE.fullmatch(text) for text in plain) and len(plain) <= many)
    ):
        whole = all(text.lstrip("+-").isdigit() for text in plain)
        mixed = not all(isinstance(level, str) for level in levels)
        if markers or mixed or not whole or not many:
            blanks = f", with {examples(markers)} as missing" if markers else ""
            warn(f"Column {name!r} holds numbers as text. They were read as numbers{blanks}.")
            return np.array([np.nan if MARKER.fullmatch(text) else float(text) for text in texts])
        if len(plain) > many:
            raise LongCARTError(
                f"Column {name!r} holds {len(plain):,} different whole numbers as text (e.g. "
                f"{examples(plain)}). Convert it with pandas.to_numeric(), or write C({name}) if they are "
                "codes for categories."
            )
    elif odd and (not many or _looks_measured(plain, odd, many)):
        _refuse_dates(name, values)
        odd.sort(key=lambda text: not WRITTEN.fullmatch(text))
        raise LongCARTError(
            f"Column {name!r} holds numbers as text, and some cannot be read as they stand (e.g. "
            f"{examples(odd)}). Read the file with decimal=, "
            "thousands= or na_values=, or recode these values and apply pandas.to_numeric()."
            + (f" If they are categories of a predictor, write C({name})." if many else "")
        )
    if len(values) > 2:
        _refuse_dates(name, values)
    return None


def note_markers(name: str, levels: Sequence[Any]) -> None:
    """Warn of a label such as "." or "NA" that stays a level."""
    markers = [str(level).strip() for level in levels if MARKER.fullmatch(str(level).strip())]
    if markers:
        warn(
            f"Column {name!r} has the level {examples(markers)}, which was kept as a category. If it means "
            "missing, replace it with None, or read the file with na_values=."
        )


def _looks_measured(plain: list[str], odd: list[str], many: int) -> bool:
    total = len(plain) + len(odd)
    written = [text for text in odd if WRITTEN.fullmatch(text)]
    separators = any(text[0].isdigit() for text in written)
    if 2 * (len(plain) + len(written)) >= total and (separators or len(plain) > (2 if written else many)):
        return True
    measured = len(plain) + sum(bool(MEASURED.fullmatch(text)) for text in odd)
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


def note_near_duplicates(name: str, levels: Sequence[Any]) -> None:
    """Warn of labels that were probably meant to be one."""
    seen: dict[str, str] = {}
    for level in levels:
        if isinstance(level, str) and (twin := seen.setdefault(folded(level), level)) != level:
            warn(
                f"Column {name!r} has values that differ only in case, spaces or encoding (e.g. {twin!r} "
                f"and {level!r}), and they were kept apart. To merge them, use {TIDY}, and then declare any "
                "order of the levels again."
            )
            return


def note_numeric_categories(name: str, levels: Sequence[Any]) -> None:
    """Warn of a categorical that is probably a measurement, as read_spss() makes of labelled numbers."""
    values = [level for level in levels if not isinstance(level, str)]
    if len(values) > (FEW if len(values) == len(levels) else 2):
        warn(
            f"Column {name!r} is a categorical of {len(values):,} numbers (e.g. {examples(values)}), "
            "and each was taken as a category. If they are measurements, use "
            f"pandas.to_numeric(data[{name!r}].astype(object)), after recoding any labels. If they are "
            f"codes, write C({name})."
        )


def natural_order(levels: Sequence[Any]) -> list[int] | None:
    """The places of visits such as "Week 12" and "Week 2" from first to last, if that is evident."""
    keys, patterns = [], set()
    for level in levels:
        label = folded(str(level))
        if label in FIRST_VISITS:
            keys.append((FIRST_VISITS.index(label), 0.0))
            continue
        found = re.fullmatch(r"(\D*?)((?:(?<!\w)-)?\d+(?:\.\d+)?)(\D*)", label)
        if found is None:
            return None
        words = re.sub(r"[\W_]", "", found[1] + found[3]).removesuffix("s")
        patterns.add("" if words in DAYS_IN else words)
        keys.append((len(FIRST_VISITS), float(found[2]) * DAYS_IN.get(words, 1.0)))
    evident = len(patterns) <= 1 and len(set(keys)) == len(keys)
    return sorted(range(len(keys)), key=keys.__getitem__) if evident else None
