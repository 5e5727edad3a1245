"""The functions that fit models and load saved trees."""

import os
import sys
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping, Sequence

from longcart import storage
from longcart._common import arguments as check
from longcart._common.arguments import Seed
from longcart._common.errors import LongCARTError, gathering, warn
from longcart._common.progress import Progress
from longcart.fitting import options, steps
from longcart.fitting.prepared import read_data
from longcart.inference.focus import focus_rows
from longcart.inference.precision import note_missing_errors
from longcart.results.choices import (
    Adjustment,
    BaselineRule,
    DataLike,
    ErrorKind,
    FamilyLike,
    GeneralizedErrorKind,
    GeneralizedLike,
    InstabilityKind,
    Names,
    ShowProgress,
    TimeUnit,
    ValuesByName,
)
from longcart.results.instability import InstabilityResult
from longcart.results.model import ModelResult
from longcart.results.tree import TreeResult
from longcart.tree.grow import GrowthSettings
from longcart.tree.node import ROOT


def longcart(
    formula: str | Sequence[str],
    data: DataLike,
    *,
    group: str | None = None,
    time: str | None = None,
    patvars: str | Iterable[str],
    alpha: float = 0.05,
    minsplit: int = 40,
    minbucket: int = 20,
    maxdepth: int = 30,
    test: InstabilityKind = "auto",
    adjust: Adjustment = "hochberg",
    nsim: int = 0,
    reml: bool = False,
    baseline: BaselineRule = "strict",
    time_unit: TimeUnit | None = None,
    honest: float | None = None,
    family: FamilyLike | Sequence[FamilyLike] = "gaussian",
    focus: Names | None = None,
    focus_at: ValuesByName | None = None,
    shared: Names | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    vcov: ErrorKind = "auto",
    seed: Seed = None,
    progress: ShowProgress = "auto",
) -> TreeResult:
    """Grow a tree whose leaves are subgroups with different trajectories.

    Each node holds a mixed model, and tests whether its coefficients change with each partitioning
    variable. If any test is significant, the node is split on the variable with the smallest p-value, at the
    cut with the highest likelihood, and the same is done in each child.

    Parameters
    ----------
    formula : str or list of str
        The mixed model of each node, written as for lme4, such as ``"y ~ t"`` or ``"y ~ t + (t | id)"``.
        With no term for random effects, it has a random intercept for ``group``. It may use your own
        variables and functions. A list of formulas grows one tree for all of their responses.
        A Gaussian model may instead have a covariance term, as in R's mmrm: ``us(visit | id)``, ``cs``,
        ``csh``, ``ar1``, ``ar1h``, ``toep``, ``toeph`` or ``sp_exp(time | id)``. Random effects may be
        written beside ``ar1``, ``ar1h`` and ``sp_exp``.
    data : DataFrame, polars or pyarrow table, or dict of columns
        The data, with one row for each visit. Named index levels count as columns. Rows that lack the
        response, the subject id or a variable of the model are dropped. The table is never modified.
    group : str, optional
        The column of subject ids. It may be left out if the formula names it, as ``(1 | id)`` does.
    time : str, optional
        The column that orders the visits and is the axis of curves and slopes. It is not added to the
        formula. If it is left out and the model has just one numeric variable, that variable is the axis.
    patvars : str or list of str
        The partitioning variables, such as ``["age", "sex"]`` or ``"age + sex + C(site)"``. They are baseline
        values, with one for each subject, and may have missing values. Text, booleans, unordered
        categoricals, numbers with two values and ``C(x)`` are nominal. Ordered categoricals are ordinal.
        Other numbers, dates and durations are continuous.
    alpha : float, default 0.05
        The significance level. A node is split only if its smallest adjusted p-value is below this.
    minsplit : int, default 40
        The fewest subjects that a node must have to be tested and split.
    minbucket : int, default 20
        The fewest subjects that a split may leave on either side.
    maxdepth : int, default 30
        The greatest depth of a node, from 0 to 60. The root has depth 0.
    test : {"auto", "classic", "robust"}, default "auto"
        The instability tests. The classic tests are the paper's, and keep their level only if the random
        effects are right. The robust tests take the variance of the scores from the data instead. ``"auto"``
        is classic for one Gaussian response, and robust for other families or a covariance term. A focus,
        sites or a list of formulas always needs the robust tests, which ``"auto"`` then chooses.
    adjust : {"hochberg", "holm", "bonferroni", "sidak", "none"}, default "hochberg"
        How p-values are adjusted for testing several variables and, in the classic test of a continuous
        variable, several coefficients.
    nsim : int, default 0
        If positive, the p-values come from this many permutations (classic tests) or sign flips (robust
        tests). Try 999 with fewer than about 100 subjects, where the analytic p-values are cautious.
    reml : bool, default False
        Whether to report REML estimates for the nodes of a Gaussian response. The tree itself is always
        chosen by maximum likelihood.
    baseline : {"strict", "first"}, default "strict"
        What to do with a partitioning variable that changes within a subject. ``"strict"`` makes it an error,
        and ``"first"`` takes the subject's earliest recorded value by ``time``.
    time_unit : {"days", "weeks", "months", "years"}, optional
        The unit in which dates and durations become the time since each subject's first visit. It is needed
        if the formula uses one. A year has 365.25 days, and a month is a twelfth of that.
    honest : float, optional
        The share of the subjects, such as 0.5, who are drawn at random to grow the tree. The rest give the
        estimates, whose intervals and p-values are then not biased by the search for splits. By default all
        the subjects do both.
    family : {"gaussian", "binomial", "poisson", "negbinomial"}, statsmodels family or list, optional
        The distribution of the response, which is Gaussian by default. A binomial response is 0 and 1,
        booleans, two labels or ``cbind(successes, failures)``, and has the logit link. Counts have the log
        link. With a list of formulas, give one family for all of them or a list with one for each.
    focus : str or list of str, optional
        Terms of the formula, such as ``"time:arm"``. Only a difference in these then makes a split, and the
        cut is made where they differ most. The other coefficients are still free to differ between subgroups.
    focus_at : dict, optional
        The values at which the focus is taken, such as ``{"month": 8}``. The focus is then the rows of
        ``contrasts(focus, at=focus_at)``, whatever the coding. With ``focus="arm"`` that is the difference
        between the arms at month 8. With ``focus="month:arm"`` and two months, it is their difference in
        change.
    shared : str or list of str, optional
        Further terms, such as ``"age + sex"``, that have one coefficient in the whole tree, so that the
        splits are left for what they cannot explain. They may not also be in the formula, and need a single
        response.
    cluster : str, optional
        The column of sites, such as hospitals or schools, which then are the independent units in place of
        the subjects. Each subject must have one site. The model itself stays as it is.
    weights : str, optional
        The column of precision weights w, which make each row's error variance σ²/w. They must be positive,
        and need a single Gaussian response. They are not sampling weights.
    vcov : {"auto", "model", "robust", "kenward-roger"}, default "auto"
        The kind of standard errors. The model's are right only if its covariance is. Robust ones come from
        the residuals of the subjects, or of the sites if there are any. ``"kenward-roger"`` adjusts the
        model's errors and degrees of freedom for a small sample. It needs a Gaussian response and
        ``reml=True``, and takes no sites. ``"auto"`` is robust with ``cluster``, and the model's otherwise.
    seed : int or numpy.random.Generator, optional
        The seed of the random draws for ``nsim`` and ``honest``. Without one, a seed is drawn, and the
        summary shows it. It also seeds the sign flips of few sites. If those are all that is drawn, it is 0
        by default, so that the tree is the same in every run.
    progress : {"auto", True, False}, default "auto"
        Whether to show a progress bar. With ``"auto"``, one appears after two seconds, in a terminal or a
        notebook.

    Returns
    -------
    TreeResult
        The tree, with the model and the tests of each node.

    Raises
    ------
    LongCARTError
        If the data or an argument cannot be used. The message gives the cause and the remedy.

    See Also
    --------
    instability_test : Test the variables without growing a tree.
    lmm : Fit one linear mixed model, for example to choose the random effects first.

    References
    ----------
    Kundu and Harezlak (2019), Regression trees for longitudinal data with baseline covariates,
    Biostatistics & Epidemiology 3(1), 1–22.

    Examples
    --------
    >>> import longcart
    >>> data = longcart.datasets.simulate_paper_tree(seed=1)
    >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1 + x2 + x3")
    >>> print(fit)
    LongCART tree for y ~ time: 4 subgroups, 300 subjects, 1,200 rows
    <BLANKLINE>
    [1] all subjects (n = 300)
    |   [2] x1 = 0 (n = 120)
    |   |   [4] x2 = 0 (n = 70): y = 6.357 + 2.454 time
    |   |   [5] x2 = 1 (n = 50): y = 4.573 + 2.930 time
    |   [3] x1 = 1 (n = 180)
    |   |   [6] x3 ≤ 0.264 (n = 48): y = 3.492 + 3.398 time
    |   |   [7] x3 > 0.264 (n = 132): y = 3.055 + 3.993 time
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
            focus_at=focus_at,
            shared=shared,
            honest=honest,
        )
        prepared = read_data(call, data, _required(patvars), _names_of_caller())
        return TreeResult(steps.grow_tree(steps.ready_to_test(prepared, focus_rows), bar))


def lmm(
    formula: str,
    data: DataLike,
    *,
    group: str | None = None,
    reml: bool = False,
    time_unit: TimeUnit | None = None,
    time: str | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    vcov: ErrorKind = "auto",
) -> ModelResult:
    """Fit one linear mixed model.

    Parameters
    ----------
    formula : str
        The model, written as for lme4, such as ``"y ~ t"`` or ``"y ~ t + (t | id)"``. With no term for
        random effects, it has a random intercept for ``group``. ``(1 | site/id)`` adds one for each site.
        A Gaussian model may instead have a covariance term, as in R's mmrm: ``us(visit | id)``, ``cs``,
        ``csh``, ``ar1``, ``ar1h``, ``toep``, ``toeph`` or ``sp_exp(time | id)``. Random effects may be
        written beside ``ar1``, ``ar1h`` and ``sp_exp``.
    data : DataFrame, polars or pyarrow table, or dict of columns
        The data, with one row for each visit. Named index levels count as columns. Rows that lack the
        response, the subject id or a variable of the model are dropped. The table is never modified.
    group : str, optional
        The column of subject ids. It may be left out if the formula names it, as ``(1 | id)`` does.
    reml : bool, default False
        Whether to fit by REML, as lme4 does by default, and not by maximum likelihood.
    time_unit : {"days", "weeks", "months", "years"}, optional
        The unit in which dates and durations become the time since each subject's first visit. It is needed
        if the formula uses one. A year has 365.25 days, and a month is a twelfth of that.
    time : str, optional
        The column that orders the visits and is the axis of curves and slopes. It is not added to the
        formula. If it is left out and the model has just one numeric variable, that variable is the axis.
    cluster : str, optional
        The column of sites, such as hospitals or schools, which then are the independent units in place of
        the subjects. Each subject must have one site. The model itself stays as it is.
    weights : str, optional
        The column of precision weights w, which make each row's error variance σ²/w. They must be positive,
        and need a single Gaussian response. They are not sampling weights.
    vcov : {"auto", "model", "robust", "kenward-roger"}, default "auto"
        The kind of standard errors. The model's are right only if its covariance is. Robust ones come from
        the residuals of the subjects, or of the sites if there are any. ``"kenward-roger"`` adjusts the
        model's errors and degrees of freedom for a small sample. It needs a Gaussian response and
        ``reml=True``, and takes no sites. ``"auto"`` is robust with ``cluster``, and the model's otherwise.

    Returns
    -------
    ModelResult
        The fitted model.

    See Also
    --------
    glmm : Fit a mixed model for a binary response or counts.

    Examples
    --------
    >>> import longcart
    >>> pbc = longcart.datasets.load_pbcseq()
    >>> model = longcart.lmm("log(bili) ~ years + (years | id)", pbc)
    >>> model.params.round(3)
    Intercept    0.496
    years        0.177
    Name: estimate, dtype: float64
    """
    with gathering():
        reading = options.reading(time, time_unit, cluster, weights)
        _refuse_several(formula)
        call = options.checked(formula, group, reading, reml=reml, vcov=vcov)
        record = steps.fit_root(read_data(call, data, None, _names_of_caller()))
        # The ML fit comes first, and has given its own warning if it failed.
        if reml and record.likelihood.converged and not record.source.estimates(ROOT).converged:
            warn("The REML fit did not converge, so its estimates are unreliable. Use fewer random effects.")
        note_missing_errors(record, [ROOT])
    return ModelResult(record, ROOT)


def glmm(
    formula: str,
    data: DataLike,
    *,
    family: GeneralizedLike,
    group: str | None = None,
    time: str | None = None,
    time_unit: TimeUnit | None = None,
    cluster: str | None = None,
    vcov: GeneralizedErrorKind = "auto",
    n_points: int | None = None,
) -> ModelResult:
    """Fit one mixed model for a binary response or counts.

    The fit is by maximum likelihood, with adaptive Gauss–Hermite quadrature.

    Parameters
    ----------
    formula : str
        The model, written as for lme4, such as ``"y ~ t + (1 | id)"``. With no term for random effects, it
        has a random intercept for ``group``. It may have up to three random effects. To model a rate, add
        ``offset(log(exposure))``.
    data : DataFrame, polars or pyarrow table, or dict of columns
        The data, with one row for each visit. Named index levels count as columns. Rows that lack the
        response, the subject id or a variable of the model are dropped. The table is never modified.
    family : {"binomial", "poisson", "negbinomial"} or statsmodels family
        The distribution of the response. A binomial response is 0 and 1, booleans, two labels or
        ``cbind(successes, failures)``, and has the logit link. Of two labels, the event is the later one in
        sorted order, or in the order of the categories. Counts have the log link, and the negative binomial
        is for those that vary more than a Poisson model allows.
    group : str, optional
        The column of subject ids. It may be left out if the formula names it, as ``(1 | id)`` does.
    time : str, optional
        The column that orders the visits and is the axis of curves and slopes. It is not added to the
        formula. If it is left out and the model has just one numeric variable, that variable is the axis.
    time_unit : {"days", "weeks", "months", "years"}, optional
        The unit in which dates and durations become the time since each subject's first visit. It is needed
        if the formula uses one. A year has 365.25 days, and a month is a twelfth of that.
    cluster : str, optional
        The column of sites, such as hospitals or schools, which then are the independent units in place of
        the subjects. Each subject must have one site. The model itself stays as it is.
    vcov : {"auto", "model", "robust"}, default "auto"
        The kind of standard errors. The model's are right only if its random effects are. Robust ones come
        from the residuals of the subjects, or of the sites if there are any. ``"auto"`` is robust with
        ``cluster``, and the model's otherwise.
    n_points : int, optional
        The number of quadrature points for each random effect, from 1 to 200, like lme4's ``nAGQ``. One point
        is Laplace's approximation. By default points are added until more would change no printed digit.

    Returns
    -------
    ModelResult
        The fitted model. Its coefficients are on the scale of the link.

    See Also
    --------
    lmm : Fit a mixed model for a Gaussian response.

    Examples
    --------
    >>> import longcart
    >>> pbc = longcart.datasets.load_pbcseq()
    >>> model = longcart.glmm("ascites ~ years + (1 | id)", pbc, family="binomial")
    >>> model.params.round(2)
    Intercept   -4.49
    years        0.29
    Name: estimate, dtype: float64
    """
    with gathering():
        reading = options.reading(time, time_unit, cluster)
        _refuse_several(formula)
        call = options.checked(formula, group, reading, family=family, vcov=vcov, n_points=n_points)
        _, settings = call.responses[0]
        if settings.family.is_linear:
            raise LongCARTError("glmm() is for binary responses and counts. For a Gaussian one, use lmm().")
        record = steps.fit_root(read_data(call, data, None, _names_of_caller()))
        note_missing_errors(record, [ROOT])
    return ModelResult(record, ROOT)


def instability_test(
    formula: str | Sequence[str],
    data: DataLike,
    *,
    group: str | None = None,
    time: str | None = None,
    patvars: str | Iterable[str],
    test: InstabilityKind = "auto",
    adjust: Adjustment = "hochberg",
    nsim: int = 0,
    seed: Seed = None,
    minbucket: int | None = None,
    baseline: BaselineRule = "strict",
    time_unit: TimeUnit | None = None,
    family: FamilyLike | Sequence[FamilyLike] = "gaussian",
    focus: Names | None = None,
    focus_at: ValuesByName | None = None,
    shared: Names | None = None,
    cluster: str | None = None,
    weights: str | None = None,
) -> InstabilityResult:
    """Test whether a mixed model's coefficients change with each baseline variable.

    These are the tests that a tree makes in each node. Here they are made once, on all the subjects.

    Parameters
    ----------
    formula : str or list of str
        The mixed model, written as for lme4, such as ``"y ~ t"`` or ``"y ~ t + (t | id)"``. With no term for
        random effects, it has a random intercept for ``group``. A list of formulas tests the coefficients of
        all their responses together.
        A Gaussian model may instead have a covariance term, as in R's mmrm: ``us(visit | id)``, ``cs``,
        ``csh``, ``ar1``, ``ar1h``, ``toep``, ``toeph`` or ``sp_exp(time | id)``. Random effects may be
        written beside ``ar1``, ``ar1h`` and ``sp_exp``.
    data : DataFrame, polars or pyarrow table, or dict of columns
        The data, with one row for each visit. Named index levels count as columns. Rows that lack the
        response, the subject id or a variable of the model are dropped. The table is never modified.
    group : str, optional
        The column of subject ids. It may be left out if the formula names it, as ``(1 | id)`` does.
    time : str, optional
        The column that orders the visits. It is not added to the formula.
    patvars : str or list of str
        The partitioning variables, such as ``["age", "sex"]`` or ``"age + sex + C(site)"``. They are baseline
        values, with one for each subject, and may have missing values. Text, booleans, unordered
        categoricals, numbers with two values and ``C(x)`` are nominal. Ordered categoricals are ordinal.
        Other numbers, dates and durations are continuous.
    test : {"auto", "classic", "robust"}, default "auto"
        The instability tests. The classic tests are the paper's, and keep their level only if the random
        effects are right. The robust tests take the variance of the scores from the data instead. ``"auto"``
        is classic for one Gaussian response, and robust for other families or a covariance term. A focus,
        sites or a list of formulas always needs the robust tests, which ``"auto"`` then chooses.
    adjust : {"hochberg", "holm", "bonferroni", "sidak", "none"}, default "hochberg"
        How p-values are adjusted for testing several variables and, in the classic test of a continuous
        variable, several coefficients.
    nsim : int, default 0
        If positive, the p-values come from this many permutations (classic tests) or sign flips (robust
        tests). Try 999 with fewer than about 100 subjects, where the analytic p-values are cautious.
    seed : int or numpy.random.Generator, optional
        The seed of the random draws for ``nsim``. Without one, a seed is drawn, and the summary shows it.
        It also seeds the sign flips of few sites, and is 0 by default if those are all that is drawn.
    minbucket : int, optional
        Test as the root of a tree does whose splits must leave this many subjects on either side. The
        results are the same, except that a tree estimates any ``shared`` terms with its subgroups. By
        default every variable that varies is tested, and the robust test scans the cuts that leave 20
        subjects on both sides, or a fifth of them if that is fewer.
    baseline : {"strict", "first"}, default "strict"
        What to do with a partitioning variable that changes within a subject. ``"strict"`` makes it an error,
        and ``"first"`` takes the subject's earliest recorded value by ``time``.
    time_unit : {"days", "weeks", "months", "years"}, optional
        The unit in which dates and durations become the time since each subject's first visit. It is needed
        if the formula uses one. A year has 365.25 days, and a month is a twelfth of that.
    family : {"gaussian", "binomial", "poisson", "negbinomial"}, statsmodels family or list, optional
        The distribution of the response, which is Gaussian by default. A binomial response is 0 and 1,
        booleans, two labels or ``cbind(successes, failures)``, and has the logit link. Counts have the log
        link. With a list of formulas, give one family for all of them or a list with one for each.
    focus : str or list of str, optional
        Terms of the formula, such as ``"time:arm"``. Only a change in these is then tested, and the other
        coefficients are free to change.
    focus_at : dict, optional
        The values at which the focus is taken, such as ``{"month": 8}``. The focus is then the rows of
        ``contrasts(focus, at=focus_at)``, whatever the coding. With ``focus="arm"`` that is the difference
        between the arms at month 8. With ``focus="month:arm"`` and two months, it is their difference in
        change.
    shared : str or list of str, optional
        Further terms, such as ``"age + sex"``, that are adjusted for but not tested. They may not also be in
        the formula, and need a single response.
    cluster : str, optional
        The column of sites, such as hospitals or schools, which then are the independent units in place of
        the subjects. Each subject must have one site. The model itself stays as it is.
    weights : str, optional
        The column of precision weights w, which make each row's error variance σ²/w. They must be positive,
        and need a single Gaussian response. They are not sampling weights.

    Returns
    -------
    InstabilityResult
        The test of each variable.

    Examples
    --------
    >>> import longcart
    >>> data = longcart.datasets.simulate_paper_tree(seed=1)
    >>> result = longcart.instability_test("y ~ time", data, group="id", patvars="x1 + x3")
    >>> result.variables[["kind", "statistic"]].round(1)  # doctest: +NORMALIZE_WHITESPACE
                    kind  statistic
    variable
    x1           nominal      312.3
    x3        continuous        2.4
    >>> (result.variables["pvalue_adj"] < 0.05).to_dict()
    {'x1': True, 'x3': True}
    """
    if minbucket is not None:
        minbucket = check.whole("minbucket", minbucket, 1)
    with gathering():
        call = options.checked(
            formula,
            group,
            options.reading(time, time_unit, cluster, weights, baseline),
            control=GrowthSettings(minbucket=minbucket),
            family=family,
            test=test,
            adjust=adjust,
            nsim=nsim,
            seed=seed,
            vcov="model",
            focus=focus,
            focus_at=focus_at,
            shared=shared,
        )
        prepared = read_data(call, data, _required(patvars), _names_of_caller())
        return InstabilityResult(steps.fit_root(steps.ready_to_test(prepared, focus_rows)), ROOT)


def load(
    path: str | os.PathLike[str], *, functions: Mapping[str, Callable[..., object]] | None = None
) -> TreeResult:
    """Read a tree that `TreeResult.save` wrote, in this release or an earlier one.

    No code in the file is run.

    Parameters
    ----------
    path : str or path-like
        The JSON file to read.
    functions : dict, optional
        Any functions of your own that the formula calls, by the names used in it, such as ``{"bend": bend}``.

    Returns
    -------
    TreeResult
        The tree without its data. It predicts exactly as the original does, gives means and contrasts, and
        can be summarised, pruned, tabulated and drawn. Residuals, random effects and resampling need the
        data, and raise an error that says so.

    Raises
    ------
    LongCARTError
        If the file is damaged, is not a saved tree, or has a newer format than this release knows.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import longcart
    >>> data = longcart.datasets.simulate_paper_tree(seed=1)
    >>> fit = longcart.longcart("y ~ time", data, group="id", time="time", patvars="x1")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(Path(folder, "tree.json"))
    ...     loaded = longcart.load(Path(folder, "tree.json"))
    >>> loaded.predict({"time": [0, 3], "x1": 1}).round(2).tolist()
    [3.17, 14.67]
    """
    return TreeResult(storage.load(path, functions or {}))


def _refuse_several(formula: object) -> None:
    if isinstance(formula, list | tuple):
        raise LongCARTError("A single model takes one formula. A list of them is for longcart().")


def _required(patvars: str | Iterable[str] | None) -> str | Iterable[str]:
    """Turn a user's None into an empty list, which `read_data` refuses. It takes None for a single model."""
    return [] if patvars is None else patvars


def _names_of_caller() -> Mapping[str, object]:
    """Give the user's variables and functions, which a formula may use.

    A public function must call this directly, so that the user's frame is two above this one.
    """
    frame = sys._getframe(2)
    return ChainMap(dict(frame.f_locals), frame.f_globals)
