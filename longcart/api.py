"""The functions that fit models and load saved trees."""

import os
import sys
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from longcart import storage
from longcart._common import arguments as check
from longcart._common.arguments import Seed
from longcart._common.errors import LongCARTError, gathering, warn
from longcart._common.progress import Progress
from longcart.fitting import options, steps
from longcart.fitting.prepared import read_data
from longcart.inference.precision import note_missing_errors
from longcart.results.instability import InstabilityResult
from longcart.results.model import ModelResult
from longcart.results.tree import TreeResult
from longcart.tree.grow import GrowthSettings


def longcart(
    formula: str | Sequence[str],
    data: Any,
    *,
    group: str | None = None,
    time: str | None = None,
    patvars: str | Iterable[str],
    alpha: float = 0.05,
    minsplit: int = 40,
    minbucket: int = 20,
    maxdepth: int = 30,
    test: str = "auto",
    adjust: str = "hochberg",
    nsim: int = 0,
    reml: bool = False,
    baseline: str = "strict",
    time_unit: str | None = None,
    honest: float | None = None,
    family: Any = "gaussian",
    focus: str | None = None,
    shared: str | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    vcov: str = "auto",
    seed: Seed = None,
    progress: bool | str = "auto",
) -> TreeResult:
    """Grow a tree whose leaves are subgroups with different trajectories.

    Parameters
    ----------
    formula : str or list of str
        The mixed model of each node, such as ``"y ~ t"`` or ``"y ~ t + (t | id)"``. With no term for
        random effects, it has a random intercept for `group`. A list grows one tree for several responses.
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
    test : {"auto", "classic", "robust"}
        The paper's tests, or sandwich tests that keep their level under a wrong covariance model. The
        default is robust with a focus, sites, several responses or a family other than the Gaussian.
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
    family : {"gaussian", "binomial", "poisson", "negbinomial"}, statsmodels family, or a list of them
    focus : str, optional
        Terms of the formula, such as ``"time:arm"``. Only a difference in these then makes a split.
    shared : str, optional
        Further terms, such as ``"age + sex"``, that have one coefficient in the whole tree.
    cluster : str, optional
        The column of sites, which become the independent units of tests, errors and resampling.
    weights : str, optional
        A column w that makes each row's error variance σ²/w. These are not sampling weights.
    vcov : {"auto", "model", "robust"}
        The standard errors. The default is robust with `cluster`, and the model's otherwise.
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
    )
    with gathering(), Progress(check.progress(progress), "Growing") as bar:
        call = options.checked(
            formula,
            group,
            options.reading(time, time_unit, cluster, weights, baseline),
            control=control,
            family=family,
            test=test,
            adjust=adjust,
            nsim=nsim,
            seed=seed,
            reml=reml,
            vcov=vcov,
            focus=focus,
            shared=shared,
            honest=honest,
        )
        return TreeResult(
            steps.grow_tree(read_data(call, data, [] if patvars is None else patvars, _caller()), bar)
        )


def lmm(
    formula: str,
    data: Any,
    *,
    group: str | None = None,
    reml: bool = False,
    time_unit: str | None = None,
    time: str | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    vcov: str = "auto",
) -> ModelResult:
    """Fit one linear mixed model, by ML unless `reml`.

    Parameters
    ----------
    formula, data, group, reml, time_unit, time, cluster, weights, vcov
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
    with gathering():
        reading = options.reading(time, time_unit, cluster, weights)
        call = options.checked(_one(formula), group, reading, reml=reml, vcov=vcov)
        record = steps.fit_root(read_data(call, data, None, _caller()))
        if reml and record.likelihood.converged and not record.source.estimates(1).converged:
            warn("The REML fit did not converge, so its estimates are unreliable. Use fewer random effects.")
        note_missing_errors(record, [1])
    return ModelResult(record, 1)


def glmm(
    formula: str,
    data: Any,
    *,
    family: Any,
    group: str | None = None,
    time: str | None = None,
    time_unit: str | None = None,
    cluster: str | None = None,
    vcov: str = "auto",
    n_points: int | None = None,
) -> ModelResult:
    """Fit one mixed model for a binary response or counts, by ML with adaptive Gauss–Hermite quadrature.

    Parameters
    ----------
    family : {"binomial", "poisson", "negbinomial"} or statsmodels family
        A binomial response is 0 or 1, boolean, two labels, or ``cbind(successes, failures)``.
    n_points : int, optional
        The points for each random effect, as lme4's ``nAGQ``; 1 is Laplace's approximation. By default
        points are added until more would change no printed digit.
    formula, data, group, time, time_unit, cluster, vcov
        As in `longcart`.

    Returns
    -------
    ModelResult

    Examples
    --------
    >>> from longcart.datasets import load_pbcseq
    >>> model = glmm("ascites ~ years + (1 | id)", load_pbcseq(), family="binomial")
    >>> bool(model.params["years"] > 0)
    True
    """
    with gathering():
        reading = options.reading(time, time_unit, cluster)
        call = options.checked(_one(formula), group, reading, family=family, vcov=vcov, n_points=n_points)
        if call.responses[0][1].family.is_linear:
            raise LongCARTError("glmm() is for binary responses and counts. For a Gaussian one, use lmm().")
        record = steps.fit_root(read_data(call, data, None, _caller()))
        note_missing_errors(record, [1])
    return ModelResult(record, 1)


def instability_test(
    formula: str | Sequence[str],
    data: Any,
    *,
    group: str | None = None,
    time: str | None = None,
    patvars: str | Iterable[str],
    test: str = "auto",
    adjust: str = "hochberg",
    nsim: int = 0,
    seed: Seed = None,
    minbucket: int | None = None,
    baseline: str = "strict",
    time_unit: str | None = None,
    family: Any = "gaussian",
    focus: str | None = None,
    shared: str | None = None,
    cluster: str | None = None,
    weights: str | None = None,
) -> InstabilityResult:
    """Test whether a mixed model's coefficients change with each baseline variable.

    Parameters
    ----------
    formula, data, group, time, patvars, test, adjust, nsim, seed, baseline, time_unit
        As in `longcart`.
    family, focus, shared, cluster, weights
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
    control = GrowthSettings(minbucket=None if minbucket is None else check.whole("minbucket", minbucket, 1))
    with gathering():
        call = options.checked(
            formula,
            group,
            options.reading(time, time_unit, cluster, weights, baseline),
            control=control,
            family=family,
            test=test,
            adjust=adjust,
            nsim=nsim,
            seed=seed,
            vcov="model",
            focus=focus,
            shared=shared,
        )
        return InstabilityResult(
            steps.fit_root(read_data(call, data, [] if patvars is None else patvars, _caller())), 1
        )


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


def _one(formula: Any) -> Any:
    if isinstance(formula, list | tuple):
        raise LongCARTError("A single model takes one formula. A list of them is for longcart().")
    return formula


def _caller() -> Mapping[str, Any]:
    """The variables and functions of the user who called a function of this module, which the
    formula sees."""
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)
