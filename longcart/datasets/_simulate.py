"""Simulated cohorts in long form, with the columns ``id``, ``time`` and ``y``."""

import numpy as np
import pandas as pd

from longcart._common import arguments as check
from longcart._common.arguments import Seed
from longcart._common.arrays import Array

PAPER_COEFFICIENTS = np.array([[6.0, 2.5], [5.0, 3.0], [4.0, 3.5], [3.0, 4.0]])


def simulate_paper_size(n_subjects: int = 200, *, seed: Seed = None) -> pd.DataFrame:
    """The null design of Kundu and Harezlak's size table, for the model ``y ~ 1``.

    The mean is 2 at times 0 to 3, with SDs of 0.5 between subjects and 0.2 within. The partitioning
    variable ``x`` is uniform on (0, 300) and has no effect.

    Examples
    --------
    >>> simulate_paper_size(50, seed=1).shape
    (200, 4)
    """
    rng = _generator(n_subjects, seed)
    x = rng.uniform(0, 300, n_subjects)
    return _visits(rng, np.tile([2.0, 0.0], (n_subjects, 1)), (0.5, 0.0, 0.2), {"x": x})


def simulate_paper_power(n_subjects: int = 200, delta: float = 1.0, *, seed: Seed = None) -> pd.DataFrame:
    """The design of Kundu and Harezlak's power table, for the model ``y ~ time``.

    As `simulate_paper_size`, but with intercept 1 and slope ``2 + delta * (x / max(x)) / sqrt(n_subjects)``.

    Examples
    --------
    >>> list(simulate_paper_power(50, delta=0.5, seed=1))
    ['id', 'time', 'y', 'x']
    """
    rng = _generator(n_subjects, seed)
    x = rng.uniform(0, 300, n_subjects)
    slope = 2 + check.number("delta", delta) * x / x.max() / np.sqrt(n_subjects)
    return _visits(rng, np.column_stack([np.ones(n_subjects), slope]), (0.5, 0.0, 0.2), {"x": x})


def simulate_paper_tree(*, seed: Seed = None) -> pd.DataFrame:
    """Kundu and Harezlak's four subgroups of 70, 50, 50 and 130 subjects, seen at times 0 to 3.

    ``x1`` separates subgroups 1 and 2 from 3 and 4, ``x2`` separates 1 from 2, and ``x3`` at 5/18
    separates 3 from 4. That tree is a reconstruction from the paper's text. The intercepts are 6, 5,
    4 and 3, the slopes 2.5, 3, 3.5 and 4, and the variances 4 between subjects and 1 within. The
    column ``subgroup`` holds the truth.

    Examples
    --------
    >>> simulate_paper_tree(seed=1).groupby("subgroup")["id"].nunique().tolist()
    [70, 50, 50, 130]
    """
    rng = _generator(300, seed)
    group = np.repeat(np.arange(4), [70, 50, 50, 130])
    x2 = np.where(group < 2, group, rng.integers(0, 2, 300))
    x3 = rng.uniform(np.where(group == 3, 5 / 18, 0), np.where(group == 2, 5 / 18, 1))
    columns = {"x1": group // 2, "x2": x2, "x3": x3, "subgroup": group + 1}
    return _visits(rng, PAPER_COEFFICIENTS[group], (2.0, 0.0, 1.0), columns)


def simulate_fokkema_zeileis(
    n_subjects: int = 250,
    *,
    intercept_var: float = 1.0,
    slope_var: float = 0.1,
    n_noise: int = 5,
    correlation: float = 0.0,
    seed: Seed = None,
) -> pd.DataFrame:
    """The benchmark of Fokkema and Zeileis (2024), Behavior Research Methods 56, 6759–6780.

    Visits are at times 0 to 4 and the error variance is 5. The variables ``x1``, ``x2``, ... are
    normal with SD 5, and ``x1`` is then made binary. It sets the intercept to −1 or 1. The slope is −1
    or 0 by the sign of ``x2`` where ``x1`` is 0, and 0 or 1 by the sign of ``x3`` elsewhere. The column
    ``subgroup`` holds the truth.

    Parameters
    ----------
    n_subjects : int
        100 or 250 in the benchmark.
    intercept_var, slope_var : float
        Variances of the random effects: 1 or 4, and 0.1 or 0.4.
    n_noise : int
        Variables after ``x3``, which have no effect: 5 or 25.
    correlation : float
        Between any two variables: 0 or 0.3.
    seed : int or Generator, optional

    Examples
    --------
    >>> simulate_fokkema_zeileis(100, n_noise=5, seed=1).shape
    (500, 12)
    """
    rng = _generator(n_subjects, seed)
    shared = check.number("correlation", correlation, 0, 1)
    own = rng.standard_normal((3 + check.whole("n_noise", n_noise, 0), n_subjects))
    x = 5 * (np.sqrt(shared) * rng.standard_normal(n_subjects) + np.sqrt(1 - shared) * own)
    x1 = (x[0] > 0).astype(int)
    group = 2 * x1 + (np.where(x1, x[2], x[1]) >= 0)
    columns = {"x1": x1, **{f"x{k}": row for k, row in enumerate(x[1:], start=2)}, "subgroup": group + 1}
    variances = (
        check.number("intercept_var", intercept_var, 0),
        check.number("slope_var", slope_var, 0),
        5.0,
    )
    means = np.array([[-1.0, -1.0], [-1.0, 0.0], [1.0, 0.0], [1.0, 1.0]])
    return _visits(rng, means[group], tuple(np.sqrt(variances)), columns, n_visits=5)


def simulate_cohort(n_subjects: int = 1000, *, slope_var: float = 0.0, seed: Seed = None) -> pd.DataFrame:
    """A cohort of any size, with 2 to 8 visits at uniform times in (0, 4).

    ``u1`` to ``u5`` are uniform and ``b1`` to ``b5`` binary. ``b1`` splits the cohort, then ``u1`` at 0.5
    where ``b1`` is 0 and ``u2`` at 0.5 elsewhere. The four subgroups, in the column ``subgroup``, have the
    coefficients and variances of `simulate_paper_tree`, and random slopes of variance `slope_var`.

    Examples
    --------
    >>> simulate_cohort(500, seed=1)["id"].nunique()
    500
    """
    rng = _generator(n_subjects, seed)
    u, b = rng.random((5, n_subjects)), rng.integers(0, 2, (5, n_subjects))
    group = 2 * b[0] + (np.where(b[0], u[1], u[0]) > 0.5)
    columns = {f"{letter}{k + 1}": rows[k] for letter, rows in (("u", u), ("b", b)) for k in range(5)}
    sds = (2.0, np.sqrt(check.number("slope_var", slope_var, 0)), 1.0)
    return _visits(rng, PAPER_COEFFICIENTS[group], sds, {**columns, "subgroup": group + 1}, n_visits=None)


def _generator(n_subjects: int, seed: Seed) -> np.random.Generator:
    check.whole("n_subjects", n_subjects, 1)
    return np.random.default_rng(check.seed(seed))


def _visits(
    rng: np.random.Generator,
    means: Array,
    sds: tuple[float, ...],
    columns: dict[str, Array],
    n_visits: int | None = 4,
) -> pd.DataFrame:
    """Lines around (N, 2) `means`, with SDs for intercept, slope and error. No `n_visits`: irregular."""
    n = len(means)
    if n_visits is None:
        subject = np.repeat(np.arange(n), rng.integers(2, 9, n))
        time = rng.uniform(0, 4, len(subject))
        time = time[np.argsort(4.0 * subject + time, kind="stable")]
    else:
        subject, time = np.repeat(np.arange(n), n_visits), np.tile(np.arange(n_visits, dtype=float), n)
    intercept, slope = (means + rng.standard_normal((n, 2)) * sds[:2]).T
    y = intercept[subject] + slope[subject] * time + rng.normal(0, sds[2], len(time))
    baseline = {name: values[subject] for name, values in columns.items()}
    return pd.DataFrame({"id": subject + 1, "time": time, "y": y, **baseline})
