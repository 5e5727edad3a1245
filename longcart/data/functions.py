"""The functions that a formula may call without the caller's help. None can reach outside its arguments."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, contrasts

from longcart._arrays import Array
from longcart.data import limits


@dataclass(frozen=True)
class Factor:
    """Values to be coded as categories."""

    values: Any
    contrasts: Any = None
    levels: Any = None


def learns(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function that keeps what it learns from the data in `_state`, as formulaic's do."""
    function.__is_stateful_transform__ = True  # type: ignore[attr-defined]
    return function


def _categorical(x: Any, contrasts: Any = None, levels: Any = None) -> Factor:
    inner = x if isinstance(x, Factor) else Factor(x)
    return Factor(
        inner.values,
        inner.contrasts if contrasts is None else contrasts,
        inner.levels if levels is None else levels,
    )


def _factor(x: Any, levels: Any = None) -> Factor:
    return _categorical(x, levels=levels)


def _relevel(x: Any, ref: Any) -> Factor:
    return _categorical(x, contrasts.TreatmentContrasts(base=ref))


def _as_numeric(x: Any) -> Array:
    """Labels as the numbers that they spell. R would give a factor's codes, which is rarely meant."""
    return np.asarray(x.values if isinstance(x, Factor) else x).astype(float)


def _log(x: Array, base: float | None = None) -> Array:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _ifelse(test: Array, yes: Any, no: Any) -> Array:
    return np.where(test, np.asarray(yes), np.asarray(no))


def _whole(value: Any, what: str) -> Any:
    if value is None:
        return None
    if value != int(value) or value < 0:
        raise ValueError(f"{what} must be a whole number")
    limits.check_columns(value, f"{what}={value:g}")
    return int(value)


@learns
def _poly(x: Array, degree: int = 1, raw: bool = False, *, _state: dict[str, Any]) -> Array:
    degree = _whole(degree, "degree")
    if not _state and not raw and len(np.unique(x)) <= degree:
        raise ValueError("the degree must be less than the number of distinct values")
    return np.asarray(TRANSFORMS["poly"](x, degree, raw=raw, _state=_state))


def _spline(name: str, **defaults: Any) -> Callable[..., Any]:
    @learns
    def spline(
        x: Array, df: int | None = None, knots: Any = None, *, _state: dict[str, Any], **options: Any
    ) -> Array:
        if "Boundary_knots" in options:
            options["lower_bound"], options["upper_bound"] = options.pop("Boundary_knots")
        if "intercept" in options:
            options["include_intercept"] = options.pop("intercept")
        if "degree" in options:
            options["degree"] = _whole(options["degree"], "degree")
        knots = None if knots is None else sorted(np.atleast_1d(knots).tolist())
        columns = TRANSFORMS[name](x, _whole(df, "df"), knots, _state=_state, **{**defaults, **options})
        return np.column_stack(list(columns.values()))

    return spline


@learns
def _ns(
    x: Array,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    _state: dict[str, Any],
) -> Array:
    """The basis of R's ns(): cubic B-splines with no curvature at the boundary knots, and straight beyond."""
    from scipy.interpolate import BSpline

    if not _state:
        low, high = (x.min(), x.max()) if Boundary_knots is None else sorted(Boundary_knots)
        if knots is None:
            shares = np.linspace(0, 1, max((_whole(df, "df") or 1) + 1 - intercept, 2))[1:-1]
            knots = np.quantile(x[(x >= low) & (x <= high)], shares)
        inner = np.sort(np.atleast_1d(knots))
        if low == high or ((inner <= low) | (inner >= high)).any():
            raise ValueError("a knot falls on or outside the boundary; lower df, or give knots=")
        _state["knots"] = [float(knot) for knot in (*[low] * 4, *inner, *[high] * 4)]
    edges = np.array(_state["knots"])
    splines = BSpline(edges, np.eye(len(edges) - 4)[:, 1 - intercept :], 3)
    inside = np.clip(x, edges[0], edges[-1])
    straight = np.linalg.qr(splines(edges[[0, -1]], nu=2).T, mode="complete")[0][:, 2:]
    return (splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)) @ straight


_FROM_NUMPY = "where clip mean median std var min max sum quantile percentile round".split()
_UFUNCS = {name: f for name, f in vars(np).items() if isinstance(f, np.ufunc)}
_PLAIN = "exp expm1 exp2 log2 log10 log1p sqrt abs sign floor sin cos tan tanh".split()
CONTRASTS = {
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Poly", "Helmert", "Diff")},
    **{
        f"contr.{name}": getattr(contrasts.ContrastsRegistry, name)
        for name in ("treatment", "sum", "poly", "helmert", "SAS", "diff", "custom")
    },
}
CATEGORICAL: dict[str, Callable[..., Any]] = {
    "C": _categorical,
    "factor": _factor,
    "as.factor": _factor,
    "relevel": _relevel,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{f"{np_}.{name}": f for np_ in ("np", "numpy") for name, f in _UFUNCS.items()},
    **{f"{np_}.{name}": getattr(np, name) for np_ in ("np", "numpy") for name in (*_FROM_NUMPY, "isin")},
    **{name: getattr(np, name) for name in (*_PLAIN, "mean", "median", "quantile")},
    **{name: TRANSFORMS[name] for name in ("center", "scale", "standardize")},
    **CONTRASTS,
    **CATEGORICAL,
    "I": lambda x: x,
    "offset": lambda x: x,
    "c": lambda *values: list(values),
    "as.numeric": _as_numeric,
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
    "log": _log,
    "ceiling": np.ceil,
    "round": lambda x, digits=0: np.round(x, int(digits)),
    "sd": lambda x: np.std(x, ddof=1),
    "min": lambda *values: min(np.min(value) for value in values),
    "max": lambda *values: max(np.max(value) for value in values),
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "ifelse": _ifelse,
    "poly": _poly,
    "ns": _ns,
    "bs": _spline("bs", extrapolation="extend"),
    "cr": _spline("cr"),
    "cs": _spline("cr"),
    "cc": _spline("cc"),
}
METHODS = "mean median std var min max sum quantile abs clip round isin between astype".split()
CONSTANTS: dict[str, Any] = {
    **dict.fromkeys(("True", "TRUE", "T"), True),
    **dict.fromkeys(("False", "FALSE", "F"), False),
    **dict.fromkeys(("None", "NULL")),
    **dict.fromkeys(("pi", "np.pi"), np.pi),
    **{name: name for name in ("float", "int", "str", "bool")},
    **CONTRASTS,
}


def method(name: str) -> Callable[..., Any]:
    """One of METHODS, as a function of the column."""
    return lambda x, *args, **options: getattr(pd.Series(x), name)(*args, **options)


def is_contrast(value: Any) -> bool:
    kind = value if isinstance(value, type) else type(value)
    return issubclass(kind, contrasts.Contrasts)


def coding(factor: Factor, levels: list[Any], reduced: bool) -> tuple[Array, list[str]]:
    """A factor's (levels, columns) coding matrix, and the columns' suffixes such as "[T.b]"."""
    scheme = contrasts.TreatmentContrasts() if factor.contrasts is None else factor.contrasts
    if isinstance(scheme, str):
        scheme = CONTRASTS[scheme if scheme in CONTRASTS else f"contr.{scheme}"]
    if isinstance(scheme, type):
        scheme = scheme()
    if not is_contrast(scheme):
        scheme = contrasts.CustomContrasts(scheme)
    pattern = scheme.get_factor_format(levels, reduced_rank=reduced)
    fields = scheme.get_coding_column_names(levels, reduced_rank=reduced)
    matrix = np.asarray(scheme.get_coding_matrix(levels, reduced_rank=reduced), dtype=float)
    return matrix, [pattern.format(name="", field=field) for field in fields]
