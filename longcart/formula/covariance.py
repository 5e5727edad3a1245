"""The term of a formula that gives the covariance of a subject's errors, such as us(visit | id)."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from longcart._common.arrays import Array
from longcart._common.column import match
from longcart._common.errors import LongCARTError, examples, suggestion
from longcart.formula.factor import Factor, Value, as_factor
from longcart.formula.parsing import NAME


@dataclass(frozen=True)
class Form:
    """What a formula and a report need to know of one structure."""

    words: str
    most_visits: int  # 0 if it takes any times, and not scheduled visits.
    has_own_variances: bool = False  # Whether each visit has its own.
    uses_order: bool = True
    takes_effects: bool = False  # Whether random effects can be told from it.
    correlation_words: str = ""  # For its one correlation, if it has just one.
    special_cases: tuple[str, ...] = ()  # The other structures that it contains.


_ALL, _NEXT = "Residual correlation", "Correlation of successive visits"
FORMS = {
    "us": Form(
        "unstructured",
        most_visits=30,
        has_own_variances=True,
        uses_order=False,
        special_cases=("cs", "csh", "ar1", "ar1h", "toep", "toeph", "sp_exp"),
    ),
    "cs": Form("compound symmetric", most_visits=100, uses_order=False, correlation_words=_ALL),
    "csh": Form(
        "heterogeneous compound symmetric",
        most_visits=40,
        has_own_variances=True,
        uses_order=False,
        correlation_words=_ALL,
        special_cases=("cs",),
    ),
    "ar1": Form("first-order autoregressive", most_visits=100, takes_effects=True, correlation_words=_NEXT),
    "ar1h": Form(
        "heterogeneous first-order autoregressive",
        most_visits=40,
        has_own_variances=True,
        takes_effects=True,
        correlation_words=_NEXT,
        special_cases=("ar1",),
    ),
    "toep": Form("Toeplitz", most_visits=40, special_cases=("cs", "ar1")),
    "toeph": Form(
        "heterogeneous Toeplitz",
        most_visits=40,
        has_own_variances=True,
        special_cases=("cs", "csh", "ar1", "ar1h", "toep"),
    ),
    "sp_exp": Form("exponential", most_visits=0, takes_effects=True),
}

# Structures of mmrm, glmmTMB and nlme that are not here under that name, with the nearest one that is.
_NEAREST = {
    **dict.fromkeys(("ad", "adh", "un", "corSymm", "rr"), "us"),
    **dict.fromkeys(("ou", "gau", "mat", "sp_gau", "corCAR1", "corExp"), "sp_exp"),
    **dict.fromkeys(("homcs", "corCompSymm"), "cs"),
    "corAR1": "ar1",
    "hetar1": "ar1h",
    "homtoep": "toep",
    "diag": "csh",
}
_COLUMN = rf"`[^`]*`|{NAME}"


@dataclass(frozen=True)
class CovarianceTerm:
    """A structure over one column. Once the data are read, a scheduled one has its visits, in order."""

    structure: str
    factor: str  # The column, as the formula spells it.
    visits: tuple[Any, ...] = ()

    @property
    def form(self) -> Form:
        return FORMS[self.structure]

    @property
    def is_scheduled(self) -> bool:
        return bool(self.form.most_visits)

    def spelt(self, subject: str, structure: str | None = None) -> str:
        """Write the term as a formula has it, perhaps with another structure."""
        return f"{structure or self.structure}({self.factor} | {subject})"

    def positions(self, value: Value) -> Array:
        """Give each row's time, or its visit's place among the visits, which is −1 if it is not there."""
        if self.is_scheduled:
            factor = as_factor(value)
            return factor.by_level(match(factor.levels, self.visits), -1)
        if isinstance(value, Factor) and any(isinstance(level, str | bool) for level in value.levels):
            raise LongCARTError(
                f"sp_exp() needs times as numbers, but {self.factor} holds labels (e.g. "
                f"{examples(value.levels)}). Give it a numeric column, or count the distance in visits with "
                f"ar1({self.factor} | …)."
            )
        return value.by_level(value.levels, np.nan) if isinstance(value, Factor) else value.astype(float)


def is_covariance(name: str) -> bool:
    """Tell whether a function with a bar in its argument is meant as a covariance, unlike I(a | b)."""
    return name in FORMS or name in _NEAREST or name.lower() in (*FORMS, "ar", "arh1", "toeplitz")


def read_term(name: str, sides: list[str]) -> CovarianceTerm:
    """Read name(sides[0] | sides[1]). The subject on the right is left to the caller."""
    written = f"{name}({'|'.join(sides)})"
    if name not in FORMS:
        hint = f" The nearest is {_NEAREST[name]}()." if name in _NEAREST else suggestion(name, list(FORMS))
        raise LongCARTError(
            f"{written} is not a covariance that longcart has.{hint} The choices are {', '.join(FORMS)}."
        )
    if len(sides) != 2:
        raise LongCARTError(f"{written} must have a single |, as in {name}(visit | id).")
    if "/" in sides[1]:
        raise LongCARTError(
            f"{written} names two levels after the bar. A covariance for each arm is not available: write "
            f'{name}({sides[0].strip()} | id), with vcov="robust" if the arms may differ in spread. For '
            f'sites, write {name}({sides[0].strip()} | site:id) and pass cluster="site".'
        )
    column = sides[0].strip()
    as_labels = re.fullmatch(rf"(?:factor|as\.factor|ordered|C)\(\s*({_COLUMN})\s*\)", column)
    if as_labels and FORMS[name].most_visits:
        column = as_labels[1]
    if not re.fullmatch(_COLUMN, column):
        raise LongCARTError(
            f"{written} must name one column before the bar, as in {name}(visit | id). It is the covariance "
            "of the errors, as in R's mmrm, so it needs no 0 + or − 1. Add any other expression to the data "
            "as a column."
        )
    return CovarianceTerm(name, column)
