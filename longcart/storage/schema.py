"""The keys of each flat object in a file, spelt out so that no new field slips into the format."""

from typing import Any, TypeVar

from longcart._record import Description, Pruning, Typical
from longcart.data.dataset import Dropped, Reading
from longcart.data.design import Part
from longcart.data.patvars import Variable
from longcart.instability.battery import Tests
from longcart.mixed.estimates import Estimates
from longcart.mixed.model import Likelihood
from longcart.tree.grow import Control
from longcart.tree.node import Split

Flat = TypeVar("Flat")
KEYS: dict[type, str] = {
    Control: "alpha minsplit minbucket maxdepth test adjust nsim seed",
    Description: "time_range missing summaries",
    Dropped: "rows subjects missing",
    Estimates: "beta cov_root df cov_re scale loglik converged singular",
    Likelihood: "loglik n_subjects n_obs n_fixed n_variances converged",
    Part: "factor suffixes levels coding",
    Pruning: "gamma folds rule seed chosen",
    Reading: "time time_unit baseline",
    Split: "variable cutoff left right missing_left larger_left",
    Tests: "status n_subjects statistic df log_p log_p_adj log_p_analytic component component_log_p "
    "component_log_p_adj",
    Typical: "time ticks values",
    Variable: "name kind source levels",
}


def fields(value: object) -> dict[str, Any]:
    return {key: getattr(value, key) for key in KEYS[type(value)].split()}


def build(kind: type[Flat], entry: dict[str, Any]) -> Flat:
    values = {key: entry[key] for key in KEYS[kind].split()}
    return kind(**{key: tuple(value) if isinstance(value, list) else value for key, value in values.items()})
