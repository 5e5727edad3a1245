"""The types of the public arguments, so that an editor can offer their choices.

Where a lower layer has its own list of the choices, a test checks that the two agree.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

# What a user's own data may be.
DataLike: TypeAlias = Any  # A pandas, polars or pyarrow table, or a dict of columns.
Names: TypeAlias = str | Sequence[str]
ValuesByName: TypeAlias = Mapping[str, object]  # One value or a list of values for each variable.

# Fitting.
Adjustment = Literal["hochberg", "holm", "bonferroni", "sidak", "none"]
BaselineRule = Literal["strict", "first"]
ErrorKind = Literal["auto", "model", "robust", "kenward-roger"]
GeneralizedErrorKind = Literal["auto", "model", "robust"]
InstabilityKind = Literal["auto", "classic", "robust"]
ShowProgress: TypeAlias = Literal["auto"] | bool
TimeUnit = Literal["days", "weeks", "months", "years"]
GeneralizedName = Literal["binomial", "poisson", "negbinomial"]
FamilyName = Literal["gaussian", GeneralizedName]


class StatsmodelsFamily(Protocol):
    """A family from ``statsmodels.api.families``, described here because statsmodels is slow to import."""

    @property
    def link(self) -> object: ...


GeneralizedLike: TypeAlias = GeneralizedName | StatsmodelsFamily | type[StatsmodelsFamily]
FamilyLike: TypeAlias = FamilyName | StatsmodelsFamily | type[StatsmodelsFamily]

# Asking a result.
Averaging = Literal["equal", "proportional"]
ComparisonKind = Literal["difference", "ratio", "odds"]
ContrastAdjustment = Literal[Adjustment, "tukey", "dunnett"]
ContrastMethod = Literal["reference", "pairwise", "consecutive"]
CountedParameters = Literal["all", "fixed"]
IntervalKind = Literal["confidence", "prediction"]
PredictionKind = Literal["response", "subject", "link", "node"]
PruningRule = Literal["best", "1se"]
ScaleName = Literal["model", "original"]

# Tables and figures.
ModelTableKind = Literal["coefficients", "baseline", "visits"]
SpreadKind = Literal["ci", "se"]
TableKind = Literal["coefficients", "subgroups", "splits", "tests", "baseline", "visits", "comparison"]
TreeStyle = Literal["auto", "full", "compact"]

# Planning.
ShapeName = Literal["binary", "step", "linear"]
