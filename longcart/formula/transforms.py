"""Transforms that learn from the data: scaling, polynomials and splines.

Each is two functions. One looks at the data and gives the name and parameters of the other, which
applies it to any rows. Its `state` is formulaic's own, which only version 1 files hold.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from longcart._common import limits
from longcart._common.arrays import Array

Learnt = tuple[str, dict[str, Any]]
State = dict[str, Any]


def whole(value: Any, what: str) -> Any:
    if value is None:
        return None
    if not isinstance(value, int | float) or not 0 <= value < np.inf or value != int(value):
        raise ValueError(f"{what} must be a whole number")
    limits.check_columns(value, f"{what}={value:g}")
    return int(value)


def _plain(value: Any) -> Any:
    return None if value is None else np.asarray(value, dtype=float).tolist()


def _learn_scale(name: str, x: Array, *arguments: Any, state: State, **options: Any) -> Learnt:
    if not state:
        TRANSFORMS[name](x, *arguments, _state=state, **options)
    return "scale", {"subtract": _plain(state["center"]), "divide": _plain(state["scale"])}


def _scale(x: Array, subtract: Any, divide: Any) -> Array:
    for value in (subtract, divide):
        if np.shape(value) not in ((), x.shape[1:]):
            raise ValueError("its centre and scale must be single numbers")
    return (x - np.asarray(subtract or 0.0, float)) / np.asarray(1.0 if divide is None else divide, float)


def _learn_poly(x: Array, degree: int = 1, raw: bool = False, *, state: State) -> Learnt:
    degree = whole(degree, "degree")
    if raw:
        return "powers", {"degree": degree}
    if not state:
        if len(np.unique(x)) <= degree:
            raise ValueError("the degree must be less than the number of distinct values")
        limits.check_memory(len(x), 0, degree, 0)
        TRANSFORMS["poly"](x, degree, _state=state)
    centres, norms = ([float(state[key][k]) for k in range(len(state[key]))] for key in ("alpha", "norms2"))
    return "poly", {"centres": centres, "norms": norms}


def _powers(x: Array, degree: int) -> Array:
    return _column(x, whole(degree, "degree"))[:, None] ** np.arange(1, degree + 1)


def _poly(x: Array, centres: list[float], norms: list[float]) -> Array:
    state = {"alpha": dict(enumerate(_vector(centres))), "norms2": dict(enumerate(_vector(norms)))}
    return np.asarray(TRANSFORMS["poly"](_column(x, len(centres)), len(centres), _state=state))


def _bounds(x: Array, options: dict[str, Any]) -> tuple[float, float]:
    low, high = sorted(options.pop("Boundary_knots", None) or (x.min(), x.max()))
    return options.pop("lower_bound", low), options.pop("upper_bound", high)


def _inner_knots(x: Array, low: float, high: float, knots: Any, n: int) -> Array:
    """The knots given, or n quantiles of the values between the boundary knots."""
    if knots is None:
        knots = np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, max(n, 0) + 2)[1:-1])
    return np.sort(np.atleast_1d(knots))


def _learn_bs(
    x: Array, df: Any = None, knots: Any = None, degree: int = 3, *, state: State, **options: Any
) -> Learnt:
    df, degree = whole(df, "df"), whole(degree, "degree")
    intercept = bool(options.pop("intercept", options.pop("include_intercept", False)))
    outside = options.pop("extrapolation", "extend")
    if not state:
        low, high = _bounds(x, options)
        if options:
            raise TypeError(f"it has no argument {next(iter(options))!r}")
        if df and (knots is not None or df < degree + intercept):
            raise ValueError(f"give knots, or else a df of at least {degree + intercept}")
        inner = _inner_knots(x, low, high, knots, (df or 0) - degree - intercept)
        state["knots"] = [*[low] * (degree + 1), *inner, *[high] * (degree + 1)]
    return "bs", {
        "knots": _plain(state["knots"]),
        "degree": degree,
        "intercept": intercept,
        "outside": outside,
    }


def _bs(x: Array, knots: list[float], degree: int, intercept: bool, outside: str) -> Array:
    edges, degree = _vector(knots, 3 * limits.MAX_COLUMNS).tolist(), whole(degree, "degree")
    state = {"lower_bound": edges[0], "upper_bound": edges[-1], "knots": edges}
    x = _column(x, len(edges) - degree - 2)
    columns = TRANSFORMS["bs"](
        x, degree=degree, include_intercept=intercept, extrapolation=outside, _state=state
    )
    return np.column_stack(list(columns.values()))


def _learn_cubic(
    name: str, x: Array, df: Any = None, knots: Any = None, *, state: State, **options: Any
) -> Learnt:
    if not state:
        options["lower_bound"], options["upper_bound"] = _bounds(x, options)
        knots = None if knots is None else _vector(np.sort(np.atleast_1d(knots))).tolist()
        limits.check_memory(len(x), 0, whole(df, "df") or len(knots or ()), 0)
        TRANSFORMS[name](x, whole(df, "df"), knots, _state=state, **options)
    return "cubic", {
        "knots": _plain(state["knots"]),
        "periodic": bool(state["cyclic"]),
        "constraint": _plain(state["constraints"]),
        "outside": options.get("extrapolation", "extend"),
    }


def _cubic(x: Array, knots: list[float], periodic: bool, constraint: Any, outside: str) -> Array:
    edges = _vector(knots).tolist()
    state = {"lower_bound": edges[0], "upper_bound": edges[-1], "knots": edges, "cyclic": bool(periodic)}
    state["constraints"] = None if constraint is None else np.array([_vector(row) for row in constraint])
    columns = TRANSFORMS["cr"](_column(x, len(edges) - 2), extrapolation=outside, _state=state)
    return np.column_stack(list(columns.values()))


def _learn_ns(
    x: Array,
    df: Any = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    state: State,
) -> Learnt:
    if not state:
        low, high = _bounds(x, {"Boundary_knots": Boundary_knots})
        inner = _inner_knots(x, low, high, knots, (whole(df, "df") or 1) - 1 - intercept)
        if low == high or ((inner <= low) | (inner >= high)).any():
            raise ValueError("a knot falls on or outside the boundary; lower df, or give knots=")
        state["knots"] = [*[low] * 4, *inner, *[high] * 4]
    return "ns", {"knots": _plain(state["knots"]), "intercept": bool(intercept)}


def _ns(x: Array, knots: list[float], intercept: bool) -> Array:
    """The basis of R's ns(): cubic B-splines with no curvature at the boundary knots, and straight beyond."""
    from scipy.interpolate import BSpline

    edges = _vector(knots)
    x = _column(x, len(edges) - 7)
    splines = BSpline(edges, np.eye(len(edges) - 4)[:, 1 - bool(intercept) :], 3)
    inside = np.clip(x, edges[0], edges[-1])
    straight = np.linalg.qr(splines(edges[[0, -1]], nu=2).T, mode="complete")[0][:, 2:]
    return (splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)) @ straight


def _vector(values: Any, most: int = limits.MAX_COLUMNS + 8) -> Array:
    vector = np.array(values, dtype=float)
    if vector.ndim != 1 or len(vector) > most or not np.isfinite(vector).all():
        raise ValueError(f"it needs a list of at most {limits.MAX_COLUMNS} finite numbers")
    return vector


def _column(x: Any, width: int) -> Array:
    """One number a row, of which `width` columns can be made within the limits."""
    if not isinstance(x, np.ndarray) or x.size != len(x):
        raise ValueError("it needs one column of numbers")
    limits.check_columns(width, "A transform")
    limits.check_memory(len(x), 0, width, 0)
    return x.ravel().astype(float, copy=False)


LEARNING: dict[str, Callable[..., Learnt]] = {
    **{name: partial(_learn_scale, name) for name in ("center", "scale", "standardize")},
    **{name: partial(_learn_cubic, kind) for name, kind in {"cr": "cr", "cs": "cr", "cc": "cc"}.items()},
    "poly": _learn_poly,
    "bs": _learn_bs,
    "ns": _learn_ns,
}
APPLIED: dict[str, Callable[..., Array]] = {
    "scale": _scale,
    "powers": _powers,
    "poly": _poly,
    "bs": _bs,
    "cubic": _cubic,
    "ns": _ns,
}
