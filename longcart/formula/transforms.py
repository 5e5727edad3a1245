"""Transforms that learn from the data: scaling, polynomials and splines.

Each is two functions. One looks at the data and gives the name and parameters of the other, which
applies it to any rows. Its `state` is formulaic's own, which only version 1 files hold.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, overload

import numpy as np
from formulaic.transforms import TRANSFORMS
from numpy.typing import ArrayLike

from longcart._common import limits
from longcart._common.arrays import Array

Learnt = tuple[str, dict[str, Any]]  # The name of a function of APPLIED, and its parameters.
State = dict[str, Any]


@overload
def whole(value: float, what: str) -> int: ...
@overload
def whole(value: object, what: str) -> int | None: ...
def whole(value: object, what: str) -> int | None:
    """Check that the argument named `what` is None, or a count within the limit on columns."""
    if value is None:
        return None
    if not isinstance(value, int | float) or not 0 <= value < np.inf or value != int(value):
        raise ValueError(f"{what} must be a whole number")
    limits.check_columns(value, f"{what}={value:g}")
    return int(value)


def _plain(value: ArrayLike | None) -> float | list[Any] | None:
    """Give numbers as Python's own floats, which a file can hold."""
    return None if value is None else np.asarray(value, dtype=float).tolist()


def _learn_scale(name: str, x: Array, *arguments: object, state: State, **options: object) -> Learnt:
    if not state:
        TRANSFORMS[name](x, *arguments, _state=state, **options)
    return "scale", {"subtract": _plain(state["center"]), "divide": _plain(state["scale"])}


def _scale(x: Array, subtract: float | list[float] | None, divide: float | list[float] | None) -> Array:
    """Compute (x − subtract) / divide. Each is None, one number, or one for each column of x."""
    for value in (subtract, divide):
        if value is not None and np.shape(value) not in ((), x.shape[1:]):
            raise ValueError("its centre and scale must be single numbers")
    centre = np.asarray(subtract or 0.0, float)
    scale = np.asarray(1.0 if divide is None else divide, float)
    return (x - centre) / scale


def _learn_poly(x: Array, degree: int = 1, raw: bool = False, *, state: State) -> Learnt:
    degree = whole(degree, "degree")
    if raw:
        return "powers", {"degree": degree}
    if not state:
        if len(np.unique(x)) <= degree:
            raise ValueError("the degree must be less than the number of distinct values")
        limits.check_memory(len(x), 0, degree, 0)
        TRANSFORMS["poly"](x, degree, _state=state)
    return "poly", {"centres": _by_degree(state["alpha"]), "norms": _by_degree(state["norms2"])}


def _by_degree(values: dict[int, float]) -> list[float]:
    return [float(values[k]) for k in range(len(values))]


def _powers(x: Array, degree: int) -> Array:
    """Compute x, x², …, of shape (n, degree)."""
    return _column(x, whole(degree, "degree"))[:, None] ** np.arange(1, degree + 1)


def _poly(x: Array, centres: list[float], norms: list[float]) -> Array:
    """Compute R's orthogonal polynomials, of shape (n, degree), from the constants of their recurrence."""
    state = {"alpha": dict(enumerate(_vector(centres))), "norms2": dict(enumerate(_vector(norms)))}
    return np.asarray(TRANSFORMS["poly"](_column(x, len(centres)), len(centres), _state=state))


def _bounds(x: Array, options: dict[str, Any]) -> tuple[float, float]:
    """Take the boundary knots out of the options, in R's spelling or patsy's. The default is x's range."""
    low, high = sorted(options.pop("Boundary_knots", None) or (x.min(), x.max()))
    return options.pop("lower_bound", low), options.pop("upper_bound", high)


def _inner_knots(x: Array, low: float, high: float, knots: ArrayLike | None, n: int) -> Array:
    """The knots given, or n quantiles of the values between the boundary knots."""
    if knots is None:
        knots = np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, max(n, 0) + 2)[1:-1])
    return np.sort(np.atleast_1d(knots))


def _knot_sequence(low: float, inner: Array, high: float, degree: int) -> list[float]:
    """List all the knots of B-splines, in which each boundary comes degree + 1 times."""
    return [low] * (degree + 1) + list(inner) + [high] * (degree + 1)


def _learn_bs(
    x: Array,
    df: int | None = None,
    knots: ArrayLike | None = None,
    degree: int = 3,
    *,
    state: State,
    **options: Any,
) -> Learnt:
    df, degree = whole(df, "df"), whole(degree, "degree")
    intercept = bool(options.pop("intercept", options.pop("include_intercept", False)))
    outside = options.pop("extrapolation", "extend")
    if not state:
        low, high = _bounds(x, options)
        if options:
            raise TypeError(f"it has no argument {next(iter(options))!r}")
        least_df = degree + 1 if intercept else degree  # Each inner knot adds one.
        if df and (knots is not None or df < least_df):
            raise ValueError(f"give knots, or else a df of at least {least_df}")
        inner = _inner_knots(x, low, high, knots, (df or 0) - least_df)
        state["knots"] = _knot_sequence(low, inner, high, degree)
    return "bs", {
        "knots": _plain(state["knots"]),
        "degree": degree,
        "intercept": intercept,
        "outside": outside,
    }


def _bs(x: Array, knots: list[float], degree: int, intercept: bool, outside: str) -> Array:
    """Compute the B-splines of R's bs(), of shape (n, df)."""
    edges = _vector(knots, 3 * limits.MAX_COLUMNS).tolist()
    degree = whole(degree, "degree")
    state = {"lower_bound": edges[0], "upper_bound": edges[-1], "knots": edges}
    x = _column(x, len(edges) - degree - 2)
    columns = TRANSFORMS["bs"](
        x, degree=degree, include_intercept=intercept, extrapolation=outside, _state=state
    )
    return np.column_stack(list(columns.values()))


def _learn_cubic(
    name: str,
    x: Array,
    df: int | None = None,
    knots: ArrayLike | None = None,
    *,
    state: State,
    **options: Any,
) -> Learnt:
    if not state:
        options["lower_bound"], options["upper_bound"] = _bounds(x, options)
        inner = None if knots is None else _vector(np.sort(np.atleast_1d(knots))).tolist()
        df = whole(df, "df")
        limits.check_memory(len(x), 0, df or len(inner or ()), 0)
        TRANSFORMS[name](x, df, inner, _state=state, **options)
    return "cubic", {
        "knots": _plain(state["knots"]),
        "periodic": bool(state["cyclic"]),
        "constraint": _plain(state["constraints"]),
        "outside": options.get("extrapolation", "extend"),
    }


def _cubic(
    x: Array, knots: list[float], periodic: bool, constraint: list[list[float]] | None, outside: str
) -> Array:
    """Compute mgcv's cubic regression splines, natural or `periodic`, of shape (n, df)."""
    edges = _vector(knots).tolist()
    state = {"lower_bound": edges[0], "upper_bound": edges[-1], "knots": edges, "cyclic": bool(periodic)}
    state["constraints"] = None if constraint is None else np.array([_vector(row) for row in constraint])
    columns = TRANSFORMS["cr"](_column(x, len(edges) - 2), extrapolation=outside, _state=state)
    return np.column_stack(list(columns.values()))


def _learn_ns(
    x: Array,
    df: int | None = None,
    knots: ArrayLike | None = None,
    intercept: bool = False,
    Boundary_knots: list[float] | None = None,
    *,
    state: State,
) -> Learnt:
    if not state:
        low, high = _bounds(x, {"Boundary_knots": Boundary_knots})
        n_inner = (whole(df, "df") or 1) - 1 - intercept  # As in R, df = inner knots + 1 + intercept.
        inner = _inner_knots(x, low, high, knots, n_inner)
        if low == high or ((inner <= low) | (inner >= high)).any():
            raise ValueError("a knot falls on or outside the boundary; lower df, or give knots=")
        state["knots"] = _knot_sequence(low, inner, high, degree=3)
    return "ns", {"knots": _plain(state["knots"]), "intercept": bool(intercept)}


def _ns(x: Array, knots: list[float], intercept: bool) -> Array:
    """Compute R's ns(), of shape (n, df): cubic B-splines that are straight from the boundary knots on."""
    from scipy.interpolate import BSpline

    edges = _vector(knots)
    n_splines = len(edges) - 4
    x = _column(x, n_splines - 3)
    chosen = np.eye(n_splines) if intercept else np.eye(n_splines)[:, 1:]
    splines = BSpline(edges, chosen, 3)
    # The combinations with no second derivative at either boundary are the null space of these two rows.
    curvature = splines(edges[[0, -1]], nu=2)
    straight = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
    inside = np.clip(x, edges[0], edges[-1])
    along_tangent = splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)
    return along_tangent @ straight


def _vector(values: ArrayLike, most: int = limits.MAX_COLUMNS + 8) -> Array:
    """Check a list of parameters. The default leaves room for a cubic spline's 8 boundary knots."""
    vector = np.array(values, dtype=float)
    if vector.ndim != 1 or len(vector) > most or not np.isfinite(vector).all():
        raise ValueError(f"it needs a list of at most {limits.MAX_COLUMNS} finite numbers")
    return vector


def _column(x: object, width: int) -> Array:
    """Give x with shape (n,), if `width` columns can be made of it within the limits."""
    if not isinstance(x, np.ndarray) or x.size != len(x):
        raise ValueError("it needs one column of numbers")
    limits.check_columns(width, "A transform")
    limits.check_memory(len(x), 0, width, 0)
    return x.ravel().astype(float, copy=False)


LEARNING: dict[str, Callable[..., Learnt]] = {
    **{name: partial(_learn_scale, name) for name in ("center", "scale", "standardize")},
    "cr": partial(_learn_cubic, "cr"),
    "cs": partial(_learn_cubic, "cr"),
    "cc": partial(_learn_cubic, "cc"),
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
