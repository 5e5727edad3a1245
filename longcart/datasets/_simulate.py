"""Simulated cohorts in long form, with the columns ``id``, ``time`` and ``y``.

A seed must give the same cohort in every release, so the order of the random draws is fixed.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from longcart._common import arguments as check
from longcart._common.arguments import Seed
from longcart._common.arrays import Array

# The intercept and slope of each of four subgroups.
PAPER_COEFFICIENTS = np.array([[6.0, 2.5], [5.0, 3.0], [4.0, 3.5], [3.0, 4.0]])
BENCHMARK_COEFFICIENTS = np.array([[-1.0, -1.0], [-1.0, 0.0], [1.0, 0.0], [1.0, 1.0]])


def simulate_paper_size(n_subjects: int = 200, *, seed: Seed = None) -> pd.DataFrame:
    """Simulate the null design of Kundu and Harezlak's size table, for the model ``y ~ 1``.

    The mean is 2 at the times 0, 1, 2 and 3, with SDs of 0.5 between subjects and 0.2 within them. The
    partitioning variable ``x`` is uniform on (0, 300) and has no effect.

    Parameters
    ----------
    n_subjects : int, default 200
        The number of subjects, each of whom has four visits.
    seed : int or numpy.random.Generator, optional
        The seed of the random draws. The same number gives the same data, and without one each call differs.

    Returns
    -------
    pandas.DataFrame
        A table with one row for each visit, and the columns ``id``, ``time``, ``y`` and ``x``.

    Examples
    --------
    >>> from longcart.datasets import simulate_paper_size
    >>> simulate_paper_size(50, seed=1).head().round(2)
       id  time     y       x
    0   1   0.0  2.21  153.55
    1   1   1.0  2.61  153.55
    2   1   2.0  2.33  153.55
    3   1   3.0  2.23  153.55
    4   2   0.0  1.41  285.14
    """
    n_subjects = check.whole("n_subjects", n_subjects, 1)
    rng = _generator(seed)
    x = rng.uniform(0, 300, n_subjects)
    coefficients = np.tile([2.0, 0.0], (n_subjects, 1))
    visits = _regular_visits(n_subjects, n_visits=4)
    return _cohort(rng, visits, coefficients, {"x": x}, intercept_sd=0.5, error_sd=0.2)


def simulate_paper_power(n_subjects: int = 200, delta: float = 1.0, *, seed: Seed = None) -> pd.DataFrame:
    """Simulate the design of Kundu and Harezlak's power table, for the model ``y ~ time``.

    The partitioning variable ``x`` is uniform on (0, 300). The intercept is 1, and the slope is
    ``2 + delta * (x / max(x)) / sqrt(n_subjects)``. Visits are at the times 0, 1, 2 and 3, and the SDs are
    0.5 between subjects and 0.2 within them.

    Parameters
    ----------
    n_subjects : int, default 200
        The number of subjects, each of whom has four visits.
    delta : float, default 1.0
        How strongly the slope depends on ``x``. With 0 it does not depend on it at all.
    seed : int or numpy.random.Generator, optional
        The seed of the random draws. The same number gives the same data, and without one each call differs.

    Returns
    -------
    pandas.DataFrame
        A table with one row for each visit, and the columns ``id``, ``time``, ``y`` and ``x``.

    Examples
    --------
    >>> from longcart.datasets import simulate_paper_power
    >>> simulate_paper_power(50, delta=0.5, seed=1).head().round(2)
       id  time     y       x
    0   1   0.0  1.21  153.55
    1   1   1.0  3.65  153.55
    2   1   2.0  5.40  153.55
    3   1   3.0  7.35  153.55
    4   2   0.0  0.41  285.14
    """
    n_subjects = check.whole("n_subjects", n_subjects, 1)
    rng = _generator(seed)
    x = rng.uniform(0, 300, n_subjects)
    slope = 2 + check.number("delta", delta) * x / x.max() / np.sqrt(n_subjects)
    coefficients = np.column_stack([np.ones(n_subjects), slope])
    visits = _regular_visits(n_subjects, n_visits=4)
    return _cohort(rng, visits, coefficients, {"x": x}, intercept_sd=0.5, error_sd=0.2)


def simulate_paper_tree(*, seed: Seed = None) -> pd.DataFrame:
    """Simulate Kundu and Harezlak's four subgroups of 70, 50, 50 and 130 subjects.

    ``x1`` separates subgroups 1 and 2 from 3 and 4, ``x2`` separates 1 from 2, and ``x3`` at 5/18
    separates 3 from 4. That tree is a reconstruction from the paper's text. The intercepts are 6, 5,
    4 and 3, the slopes 2.5, 3, 3.5 and 4, and the variances 4 between subjects and 1 within them. Visits are
    at the times 0, 1, 2 and 3.

    Parameters
    ----------
    seed : int or numpy.random.Generator, optional
        The seed of the random draws. The same number gives the same data, and without one each call differs.

    Returns
    -------
    pandas.DataFrame
        A table with one row for each visit. It has ``id``, ``time`` and ``y``, the partitioning variables
        ``x1``, ``x2`` and ``x3``, and the true ``subgroup``.

    Examples
    --------
    >>> from longcart.datasets import simulate_paper_tree
    >>> data = simulate_paper_tree(seed=1)
    >>> data.head().round(2)
       id  time      y  x1  x2    x3  subgroup
    0   1   0.0   8.02   0   0  0.96         1
    1   1   1.0  10.76   0   0  0.96         1
    2   1   2.0  13.32   0   0  0.96         1
    3   1   3.0  14.02   0   0  0.96         1
    4   2   0.0   6.09   0   0  0.40         1
    >>> data.groupby("subgroup")["id"].nunique().tolist()
    [70, 50, 50, 130]
    """
    sizes = [70, 50, 50, 130]
    n_subjects = sum(sizes)
    rng = _generator(seed)
    subgroup = np.repeat([1, 2, 3, 4], sizes)

    # Each variable is set where it tells two subgroups apart, and is noise elsewhere.
    x1 = np.where(subgroup <= 2, 0, 1)
    x2 = rng.integers(0, 2, n_subjects)
    x2[subgroup == 1] = 0
    x2[subgroup == 2] = 1
    cutoff = 5 / 18
    x3 = rng.uniform(low=np.where(subgroup == 4, cutoff, 0), high=np.where(subgroup == 3, cutoff, 1))

    baseline = {"x1": x1, "x2": x2, "x3": x3, "subgroup": subgroup}
    visits = _regular_visits(n_subjects, n_visits=4)
    return _cohort(rng, visits, PAPER_COEFFICIENTS[subgroup - 1], baseline, intercept_sd=2.0, error_sd=1.0)


def simulate_fokkema_zeileis(
    n_subjects: int = 250,
    *,
    intercept_var: float = 1.0,
    slope_var: float = 0.1,
    n_noise: int = 5,
    correlation: float = 0.0,
    seed: Seed = None,
) -> pd.DataFrame:
    """Simulate the four subgroups of Fokkema and Zeileis's benchmark.

    Visits are at the times 0 to 4, and the error variance is 5. The variables ``x1``, ``x2`` and so on are
    normal with SD 5, and ``x1`` is then made binary. It sets the intercept to −1 or 1. The slope is −1
    or 0 by the sign of ``x2`` where ``x1`` is 0, and 0 or 1 by the sign of ``x3`` elsewhere.

    Parameters
    ----------
    n_subjects : int, default 250
        The number of subjects, each of whom has five visits. The benchmark has 100 or 250.
    intercept_var : float, default 1.0
        The variance of the random intercepts. The benchmark has 1 or 4.
    slope_var : float, default 0.1
        The variance of the random slopes. The benchmark has 0.1 or 0.4.
    n_noise : int, default 5
        The number of variables after ``x3``, which have no effect. The benchmark has 5 or 25.
    correlation : float, default 0.0
        The correlation between any two of the normal variables, from 0 to 1. The benchmark has 0 or 0.3.
    seed : int or numpy.random.Generator, optional
        The seed of the random draws. The same number gives the same data, and without one each call differs.

    Returns
    -------
    pandas.DataFrame
        A table with one row for each visit. It has ``id``, ``time`` and ``y``, the partitioning variables
        from ``x1`` on, and the true ``subgroup``.

    References
    ----------
    Fokkema and Zeileis (2024), Behavior Research Methods 56, 6759–6780.

    Examples
    --------
    >>> from longcart.datasets import simulate_fokkema_zeileis
    >>> simulate_fokkema_zeileis(100, n_noise=1, seed=1).head(3).round(2)
       id  time     y  x1    x2    x3    x4  subgroup
    0   1   0.0 -1.60   1 -3.26  9.14 -2.96         4
    1   1   1.0 -0.09   1 -3.26  9.14 -2.96         4
    2   1   2.0 -4.93   1 -3.26  9.14 -2.96         4
    """
    n_subjects = check.whole("n_subjects", n_subjects, 1)
    rng = _generator(seed)
    correlation = check.number("correlation", correlation, 0, 1)
    n_variables = 3 + check.whole("n_noise", n_noise, 0)
    intercept_sd = np.sqrt(check.number("intercept_var", intercept_var, 0))
    slope_sd = np.sqrt(check.number("slope_var", slope_var, 0))

    # A part in common with the variance ρ gives every two variables the correlation ρ.
    own = rng.standard_normal((n_variables, n_subjects))
    common = rng.standard_normal(n_subjects)
    x = 5 * (np.sqrt(correlation) * common + np.sqrt(1 - correlation) * own)
    baseline = {f"x{k}": values for k, values in enumerate(x, start=1)}
    baseline["x1"] = np.where(baseline["x1"] > 0, 1, 0)
    subgroup = np.where(
        baseline["x1"] == 0, np.where(baseline["x2"] < 0, 1, 2), np.where(baseline["x3"] < 0, 3, 4)
    )
    baseline["subgroup"] = subgroup

    return _cohort(
        rng,
        _regular_visits(n_subjects, n_visits=5),
        BENCHMARK_COEFFICIENTS[subgroup - 1],
        baseline,
        intercept_sd=intercept_sd,
        slope_sd=slope_sd,
        error_sd=np.sqrt(5.0),
    )


def simulate_cohort(n_subjects: int = 1000, *, slope_var: float = 0.0, seed: Seed = None) -> pd.DataFrame:
    """Simulate a cohort of any size, with four subgroups and irregular visits.

    ``u1`` to ``u5`` are uniform on (0, 1), and ``b1`` to ``b5`` are binary. ``b1`` splits the cohort. Then
    ``u1`` at 0.5 splits those whose ``b1`` is 0, and ``u2`` at 0.5 splits the rest. The subgroups have the
    coefficients and variances of `simulate_paper_tree`.

    Parameters
    ----------
    n_subjects : int, default 1000
        The number of subjects, each of whom has 2 to 8 visits at times that are uniform on (0, 4).
    slope_var : float, default 0.0
        The variance of the random slopes. By default there is only a random intercept.
    seed : int or numpy.random.Generator, optional
        The seed of the random draws. The same number gives the same data, and without one each call differs.

    Returns
    -------
    pandas.DataFrame
        A table with one row for each visit. It has ``id``, ``time`` and ``y``, the ten partitioning
        variables, and the true ``subgroup``.

    Examples
    --------
    >>> from longcart.datasets import simulate_cohort
    >>> data = simulate_cohort(500, seed=1)
    >>> data[["id", "time", "y", "b1", "u1", "u2", "subgroup"]].head(3).round(2)
       id  time      y  b1    u1    u2  subgroup
    0   1  2.13  10.78   1  0.51  0.42         3
    1   1  2.76  13.02   1  0.51  0.42         3
    2   2  0.13   7.03   0  0.95  0.03         2
    """
    n_subjects = check.whole("n_subjects", n_subjects, 1)
    rng = _generator(seed)
    slope_sd = np.sqrt(check.number("slope_var", slope_var, 0))

    uniform = rng.random((5, n_subjects))
    binary = rng.integers(0, 2, (5, n_subjects))
    baseline: dict[str, Array] = {f"u{k}": values for k, values in enumerate(uniform, start=1)}
    baseline |= {f"b{k}": values for k, values in enumerate(binary, start=1)}
    subgroup = np.where(
        baseline["b1"] == 0, np.where(baseline["u1"] <= 0.5, 1, 2), np.where(baseline["u2"] <= 0.5, 3, 4)
    )
    baseline["subgroup"] = subgroup

    visits = _irregular_visits(rng, n_subjects)
    coefficients = PAPER_COEFFICIENTS[subgroup - 1]
    return _cohort(rng, visits, coefficients, baseline, intercept_sd=2.0, slope_sd=slope_sd, error_sd=1.0)


def _generator(seed: Seed) -> np.random.Generator:
    return np.random.default_rng(check.seed(seed))


@dataclass(frozen=True)
class _SimulatedVisits:
    """Each row's subject, counted from 0, and its time. The rows are in order of subject and then time."""

    subject: Array
    time: Array


def _regular_visits(n_subjects: int, n_visits: int) -> _SimulatedVisits:
    """Give every subject visits at the times 0, 1, 2 and so on."""
    return _SimulatedVisits(
        subject=np.repeat(np.arange(n_subjects), n_visits),
        time=np.tile(np.arange(n_visits, dtype=float), n_subjects),
    )


def _irregular_visits(rng: np.random.Generator, n_subjects: int) -> _SimulatedVisits:
    """Give each subject 2 to 8 visits at uniform times."""
    follow_up = 4.0
    subject = np.repeat(np.arange(n_subjects), rng.integers(2, 9, n_subjects))
    time = rng.uniform(0, follow_up, len(subject))
    # With the subjects' follow-ups laid end to end, one sort orders the times within each.
    order = np.argsort(follow_up * subject + time, kind="stable")
    return _SimulatedVisits(subject, time[order])


def _cohort(
    rng: np.random.Generator,
    visits: _SimulatedVisits,
    coefficients: Array,
    baseline: dict[str, Array],
    *,
    intercept_sd: float,
    slope_sd: float = 0.0,
    error_sd: float,
) -> pd.DataFrame:
    """Draw each subject's line and the responses about it, and lay them out with a row for each visit.

    `coefficients` (N, 2) are the intercept and slope before random effects, and each of `baseline` is (N,).
    """
    random_effects = rng.standard_normal(coefficients.shape) * [intercept_sd, slope_sd]
    intercept, slope = (coefficients + random_effects).T
    errors = rng.normal(0, error_sd, len(visits.time))
    y = intercept[visits.subject] + slope[visits.subject] * visits.time + errors
    by_visit = {name: values[visits.subject] for name, values in baseline.items()}
    return pd.DataFrame({"id": visits.subject + 1, "time": visits.time, "y": y, **by_visit})
