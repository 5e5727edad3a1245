"""The keys of each object in a file, and reading one with the type of every value checked.

The keys are spelt out so that no new field slips into the format. Their types are the fields' own.
"""

import math
from types import UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd

from longcart.data.dataset import Dropped, ReadingOptions
from longcart.data.patvars import Variable
from longcart.families import FAMILIES
from longcart.families.base import Family
from longcart.fitted.aggregates import Description, Typical
from longcart.fitted.course import Course
from longcart.fitted.frequencies import Frequencies
from longcart.fitted.selection import Chooser, NotedSubtree, Pruning, Subtree
from longcart.fitted.settings import FirstData, Settings
from longcart.fitted.support import Clash
from longcart.formula.covariance import CovarianceTerm
from longcart.formula.design import Part
from longcart.formula.syntax import Grouping
from longcart.instability.outcome import Tests
from longcart.models.base import Likelihood
from longcart.models.estimates import Aliasing, ErrorCovariance, Estimates
from longcart.models.freedom import Freedom, Sampling
from longcart.tree.grow import GrowthSettings
from longcart.tree.node import Gain, Split

Kind = TypeVar("Kind")
KEYS: dict[type, str] = {
    Aliasing: "directions sizes",
    Course: "times values stepwise",
    Description: "time_range missing summaries quartiles",
    Dropped: "rows subjects missing",
    Estimates: "beta solution cov_root df cov_re scale loglik converged singular aliasing freedom "
    "site_variance cov_re_root errors",
    ErrorCovariance: "matrix decay borrowed",
    CovarianceTerm: "structure factor visits",
    Frequencies: "names constant cells rows visits subjects",
    Gain: "statistic df",
    Freedom: "root mean usual spread",
    Grouping: "subject within site",
    GrowthSettings: "alpha minsplit minbucket maxdepth test adjust nsim seed",
    Likelihood: "loglik n_subjects n_obs n_fixed n_variances converged",
    Part: "factor suffixes levels coding",
    Pruning: "gamma folds rule seed chosen size",
    Chooser: "label formula family",
    Subtree: "leaves likelihood",
    NotedSubtree: "leaves notes",
    ReadingOptions: "time time_unit baseline cluster weights zones",
    Settings: "reading family reml vcov shared n_points refitted with_growers first_data both_shares",
    FirstData: "fingerprint n_subjects loglik",
    Split: "variable cutoff left right missing_left larger_left",
    Tests: "status pooled n_subjects statistic df log_p log_p_adj log_p_analytic component component_log_p "
    "component_log_p_adj",
    Typical: "time ticks values ticks_in_order levels means follows sources clashes unchecked n_sites",
    Clash: "held given labels ranges",
    Variable: "name kind source levels unwidens",
}


_HINTS = {kind: get_type_hints(kind) for kind in KEYS}
_HINTS[Estimates]["freedom"] = Freedom | None  # A file holds only the summary of a Sampling.


class Damaged(ValueError):
    """What is wrong with a file, to follow "is damaged: "."""


def require(condition: object, problem: str) -> None:
    """Refuse the file for this `problem` unless the condition holds."""
    if not condition:
        raise Damaged(problem)


def fields(value: object) -> Any:
    """Turn the objects in a value into dicts of their saved keys, and a family into its name."""
    if isinstance(value, Family):
        return value.name
    if isinstance(value, Sampling):
        value = value.summary()
    if type(value) in KEYS:
        return {key: fields(getattr(value, key)) for key in KEYS[type(value)].split()}
    if isinstance(value, dict):
        return {key: fields(item) for key, item in value.items()}
    return [fields(item) for item in value] if isinstance(value, tuple | list) else value


def build(kind: type[Kind], entry: Any) -> Kind:
    """Make one of the classes of KEYS from its entry in a file."""
    require(isinstance(entry, dict), f"some {kind.__name__} is not an object")
    hints = _HINTS[kind]
    return kind(**{key: typed(hints[key], entry[key], key) for key in KEYS[kind].split()})


def typed(kind: Any, value: Any, key: str) -> Any:
    """Give a key's value as the type `kind`, or raise Damaged.

    The type Any stands for a label. A union must be `T | None`, and a tuple `tuple[T, ...]`.
    """
    outer, inner = get_origin(kind), get_args(kind)
    if outer in (UnionType, Union):
        return None if value is None else typed(inner[0], value, key)
    if kind is Family:
        require(isinstance(value, str) and value in FAMILIES, "its family is unknown")
        return FAMILIES[value]
    if kind in KEYS:
        return build(kind, value)
    if outer is tuple and isinstance(value, list):
        return tuple(typed(inner[0], item, key) for item in value)
    if outer is dict and isinstance(value, dict):
        return {typed(inner[0], name, key): typed(inner[1], item, key) for name, item in value.items()}
    require(_is_a(kind, value), f"{key!r} holds the wrong kind of value")
    return float(value) if kind is float else value


def _is_a(kind: object, value: Any) -> bool:
    """Tell whether a value is of a type that has no parts. Floats must be finite, and integers counts."""
    if kind is Any:
        is_label = isinstance(value, str | int | float | pd.Timestamp | pd.Timedelta)
        return is_label and value == value  # Only NaN differs from itself.
    if kind is float:
        return type(value) in (int, float) and math.isfinite(value)
    if kind is int:
        return type(value) is int and value >= 0
    if kind in (str, bool):
        return type(value) is kind
    if get_origin(kind) in (tuple, dict):  # `typed` has already taken any value that fits these.
        return False
    return isinstance(value, np.ndarray) and value.dtype.kind in "fi"
