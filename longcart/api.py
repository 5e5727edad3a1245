"""The functions that fit models and load saved trees."""

import os
import sys
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from longcart import storage
from longcart._common import arguments as check
from longcart._common.arguments import Seed
from longcart._common.errors import gathering, warn
from longcart._common.limits import MAX_REPLICATES
from longcart._common.progress import Progress
from longcart.data.dataset import ReadingOptions
from longcart.data.subjects import DAYS
from longcart.fitted.settings import Settings
from longcart.fitting import steps
from longcart.fitting.prepared import PreparedData, read_data
from longcart.instability.outcome import TESTS
from longcart.instability.pvalues import ADJUSTMENTS
from longcart.results.instability import InstabilityResult
from longcart.results.model import ModelResult
from longcart.results.tree import TreeResult
from longcart.tree.grow import GrowthSettings


def longcart(
    formula: str,
    data: Any,
    *,
    group: str | None = None,
    time: str | None = None,
    patvars: str | Iterable[str],
    alpha: float = 0.05,
    minsplit: int = 40,
    minbucket: int = 20,
    maxdepth: int = 30,
    test: str = "classic",
    adjust: str = "hochberg",
    nsim: int = 0,
    reml: bool = False,
    baseline: str = "strict",
    time_unit: str | None = None,
    honest: float | None = None,
    vcov: str = "auto",
    seed: Seed = None,
    progress: bool | str = "auto",
) -> TreeResult:
    """Grow a tree whose leaves are subgroups with different trajectories.

    Parameters
    ----------
    formula : str
        The mixed model of each node, such as ``"y ~ t"`` or ``"y ~ t + (t | id)"``. With no term for
        random effects, it has a random intercept for `group`.
    data : DataFrame, polars or pyarrow table, or dict of columns
        One row a visit. It is never modified.
    group : str, optional
        The column of subject ids. It may be left out if the formula names it.
    time : str, optional
        The column that orders visits and is the axis of plots. It is not added to the formula.
    patvars : str or list of str
        The baseline variables to split on, such as ``["age", "sex"]`` or ``"age + sex + C(site)"``.
    alpha : float
        A node is split if its smallest adjusted p-value is below this.
    minsplit, minbucket : int
        The fewest subjects in a node that may be split, and in a leaf.
    maxdepth : int
        The greatest depth of a node. The root has depth 0.
    test : {"classic", "robust"}
        The paper's tests, or sandwich tests that keep their level under a wrong covariance model.
    adjust : {"hochberg", "holm", "bonferroni", "sidak", "none"}
        The adjustment across coefficients and across variables.
    nsim : int
        If positive, p-values come from this many permutations (classic) or sign flips (robust).
    reml : bool
        Report REML estimates for the nodes. The tree itself is always chosen by ML.
    baseline : {"strict", "first"}
        Whether a partitioning variable that changes within a subject is an error, or gives its
        earliest recorded value.
    time_unit : {"days", "weeks", "months", "years"}, optional
        Turn dates and durations into the time since each subject's first visit.
    honest : float, optional
        Grow on this random share of the subjects, and estimate on the rest.
    seed : int or Generator, optional
        For `nsim` and `honest`. Without one, the summary shows the seed that was drawn.
    progress : {"auto", True, False}
        By default a bar appears after two seconds, in a terminal or a notebook.

    Returns
    -------
    TreeResult

    Examples
    --------
    >>> from longcart.datasets import simulate_paper_tree
    >>> data = simulate_paper_tree(seed=1)
    >>> fit = longcart("y ~ time", data, group="id", time="time", patvars="x1 + x2 + x3")
    >>> fit.nodes["variable"].dropna().tolist()
    ['x1', 'x2', 'x3']
    """
    control = GrowthSettings(
        alpha=check.share("alpha", alpha, 0.05),
        minsplit=check.whole("minsplit", minsplit, 2),
        minbucket=check.whole("minbucket", minbucket, 1),
        maxdepth=check.whole("maxdepth", maxdepth, 0, 60),
        **_testing(test, adjust, nsim, seed),
    )
    settings = Settings(
        control=control,
        reading=_reading(time, time_unit, baseline),
        reml=check.flag("reml", reml),
        vcov="robust" if vcov == "robust" else "model",
        honest=None if honest is None else check.share("honest", honest, 0.5),
    )
    with gathering(), Progress(check.progress(progress), "Growing") as bar:
        prepared = _read(formula, data, group, [] if patvars is None else patvars, settings)
        return TreeResult(steps.grow_tree(prepared, settings, bar))


def lmm(
    formula: str,
    data: Any,
    *,
    group: str | None = None,
    reml: bool = False,
    time_unit: str | None = None,
    vcov: str = "auto",
    time: str | None = None,
) -> ModelResult:
    """Fit one linear mixed model, by ML unless `reml`.

    Parameters
    ----------
    formula, data, group, reml, time_unit
        As in `longcart`.

    Returns
    -------
    ModelResult

    Examples
    --------
    >>> from longcart.datasets import load_pbcseq
    >>> model = lmm("log(bili) ~ years + (years | id)", load_pbcseq())
    >>> model.params.round(3).to_dict()
    {'Intercept': 0.496, 'years': 0.177}
    """
    settings = Settings(
        GrowthSettings(),
        _reading(time, time_unit, "strict"),
        vcov="robust" if vcov == "robust" else "model",
        reml=check.flag("reml", reml),
    )
    with gathering():
        record = steps.fit_root(_read(formula, data, group, None, settings), settings)
        if reml and record.likelihood.converged and not record.source.estimates(1).converged:
            warn("The REML fit did not converge, so its estimates are unreliable. Use fewer random effects.")
    return ModelResult(record, 1)


def instability_test(
    formula: str,
    data: Any,
    *,
    group: str | None = None,
    time: str | None = None,
    patvars: str | Iterable[str],
    test: str = "classic",
    adjust: str = "hochberg",
    nsim: int = 0,
    seed: Seed = None,
    minbucket: int | None = None,
    baseline: str = "strict",
    time_unit: str | None = None,
) -> InstabilityResult:
    """Test whether a mixed model's coefficients change with each baseline variable.

    Parameters
    ----------
    formula, data, group, time, patvars, test, adjust, nsim, seed, baseline, time_unit
        As in `longcart`.
    minbucket : int, optional
        Test exactly as the root of a tree with this `minbucket` does. By default every variable that
        varies is tested, and the robust test scans the cuts that leave 20 subjects on both sides, or
        a fifth of them if that is fewer.

    Returns
    -------
    InstabilityResult

    Examples
    --------
    >>> from longcart.datasets import simulate_paper_tree
    >>> result = instability_test("y ~ time", simulate_paper_tree(seed=1), group="id", patvars="x1 + x3")
    >>> result.variables["kind"].to_dict()
    {'x1': 'nominal', 'x3': 'continuous'}
    """
    least = None if minbucket is None else check.whole("minbucket", minbucket, 1)
    control = GrowthSettings(minbucket=least, **_testing(test, adjust, nsim, seed))
    settings = Settings(control, _reading(time, time_unit, baseline))
    with gathering():
        prepared = _read(formula, data, group, [] if patvars is None else patvars, settings)
        return InstabilityResult(steps.fit_root(prepared, settings), 1)


def load(
    path: str | os.PathLike[str], *, functions: Mapping[str, Callable[..., Any]] | None = None
) -> TreeResult:
    """Read a tree written by `TreeResult.save`. No code in the file is run.

    Parameters
    ----------
    path : str or path
    functions : dict, optional
        Any functions of your own that the formula calls, by the names used in it.

    Returns
    -------
    TreeResult
        A tree without its data. It predicts, and can be summarised, pruned, tabulated and drawn.

    Examples
    --------
    >>> from longcart.datasets import simulate_paper_tree
    >>> fit = longcart("y ~ time", simulate_paper_tree(seed=1), group="id", patvars="x1")
    >>> fit.save("tree.json")
    >>> load("tree.json").n_leaves
    2
    """
    return TreeResult(storage.load(path, functions or {}))


def _testing(test: str, adjust: str, nsim: int, seed: Any) -> dict[str, Any]:
    return {
        "test": check.choice("test", test, TESTS),
        "adjust": check.choice("adjust", adjust, ADJUSTMENTS),
        "nsim": check.whole("nsim", nsim, 0, MAX_REPLICATES),
        "seed": check.seed(seed),
    }


def _reading(time: str | None, time_unit: str | None, baseline: str) -> ReadingOptions:
    return ReadingOptions(
        check.column_name("time", time),
        check.choice("time_unit", time_unit, (None, *DAYS)),
        check.choice("baseline", baseline, ("strict", "first")),
    )


def _read(formula: str, data: Any, group: str | None, patvars: Any, settings: Settings) -> PreparedData:
    frame = sys._getframe(2)  # The user's, whose variables and functions the formula sees.
    caller: Mapping[str, Any] = ChainMap(dict(frame.f_locals), frame.f_globals)
    return read_data(formula, data, check.column_name("group", group), patvars, settings, caller)
