"""A focus splits on its own terms alone."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import longcart
from benchmarks import designs
from tests import oracles
from tests.cohorts import quietly

TRIAL = designs.trial(np.random.default_rng(0), delta=0.8)
FOUR_ARMS = designs.trial(np.random.default_rng(0), delta=0.8, shares=(0.25,) * 4)


def grow(data=TRIAL, formula="y ~ time * arm", **options):
    options = {"patvars": designs.TRIAL_VARIABLES, "focus": "time:arm", "maxdepth": 1, **options}
    return quietly(longcart.longcart, formula, data, group="id", time="time", **options)


def dense_wald(u, j, left, focus):
    """One Newton step on each side.

    A side's scores are centred at the node's fit, whose error is allowed for.
    """
    a, b = (np.linalg.inv(j[side].sum(axis=0)) for side in (left, ~left))
    d = a @ u[left].sum(axis=0) - b @ u[~left].sum(axis=0)
    v = a @ u[left].T @ u[left] @ a + b @ u[~left].T @ u[~left] @ b
    return d[focus] @ np.linalg.solve(v[np.ix_(focus, focus)], d[focus])


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_the_statistic_and_the_cut_match_dense_algebra(seed):
    data = designs.trial(np.random.default_rng(seed), delta=0.5, n=120, dropout=True)
    fit = grow(data, patvars="x2", alpha=1 - 1e-9)
    parts = oracles.subjects(
        data.assign(both=data["time"] * data["arm"]), ["1", "time", "arm", "both"], ["1"]
    )
    (u, j), people = oracles.scores(parts, fit.model(1)), data.groupby("id").first()
    found = {}
    for cut in np.sort(people["x2"])[19:-20]:
        left = (people["x2"] <= cut).to_numpy()
        if pd.crosstab(left, people["arm"]).min().min() >= 5:
            found[cut] = dense_wald(u, j, left, [3])
    assert fit.tests().variables.loc["x2", "statistic"] == pytest.approx(max(found.values()), rel=1e-6)
    assert fit.nodes.loc[2, "n_subjects"] == (people["x2"] <= max(found, key=found.get)).sum()


def test_it_passes_over_the_prognostic_variables():
    assert {"x0", "x1", "x5"} <= set(grow(focus=None, maxdepth=30).nodes["variable"])
    fit = grow(maxdepth=30, alpha=0.01)
    assert fit.nodes.loc[1, "variable"] == "x2"
    assert not {"x0", "x1", "x5"} & set(fit.nodes["variable"])
    assert fit.nodes.loc[1, "cutoff"] == pytest.approx(0.5, abs=0.05)
    effect = fit.tidy().query("term == 'time:arm'").iloc[-1]
    assert "time:arm: {:.2f} ({:.2f}, {:.2f})".format(*effect[["estimate", "conf_low", "conf_high"]]) in repr(
        fit
    ).replace("−", "-")


@pytest.mark.parametrize(
    "formula", ["y ~ I(time - 30) * C(arm)", "y ~ time * C(arm, Sum)", "y ~ time * relevel(factor(arm), '2')"]
)
def test_neither_the_coding_of_arms_nor_the_origin_of_time_matters(formula):
    plain, other = grow(FOUR_ARMS, "y ~ time * C(arm)"), grow(FOUR_ARMS, formula)
    assert_allclose(other.tests().variables["statistic"], plain.tests().variables["statistic"], rtol=1e-6)
    assert other.subgroups.equals(plain.subgroups)


@pytest.mark.parametrize(
    "recode",
    [
        lambda x: pd.cut(x, [0, 0.25, 0.5, 0.75, 1], labels=list("abcd")),
        lambda x: pd.cut(x, [0, 0.25, 0.5, 0.75, 1], labels=list("cadb"), ordered=False).astype(str),
        lambda x: (x > 0.5).astype(float).mask(TRIAL["id"] % 10 == 0),
    ],
    ids=["ordinal", "nominal", "missing"],
)
@pytest.mark.parametrize("nsim", [0, 999])
def test_every_kind_of_variable(recode, nsim):
    data = TRIAL.assign(v=recode(TRIAL["x2"]))
    fit, people = grow(data, patvars="x0 + v + x5", nsim=nsim, seed=1), data.groupby("id").first().dropna()
    assert fit.nodes.loc[1, "variable"] == "v"
    assert (pd.crosstab(fit.subgroups[people.index], people["x2"] > 0.5) == 0).sum().sum() == 2


def test_each_side_has_enough_of_every_arm():
    data = FOUR_ARMS.assign(x2=FOUR_ARMS["x2"].where(FOUR_ARMS["arm"] < 3, 0.6 + FOUR_ARMS["x2"] / 3))
    fit = grow(data, "y ~ time * C(arm)", patvars="x2", alpha=0.5)
    assert fit.n_leaves == 2
    assert pd.crosstab(fit.subgroups, data.groupby("id")["arm"].first()).min().min() >= 5


def test_a_shift_in_level_that_goes_with_the_visits_is_no_change_in_slope():
    data = [designs.shifted(np.random.default_rng(seed), linked=True, n=3000) for seed in range(20)]
    p = [grow(one, "y ~ time", patvars="x0", focus="time").tests().variables["pvalue"].item() for one in data]
    assert np.mean(np.less(p, 0.05)) <= 0.2


def test_pruning_judges_the_focus():
    fit = grow(patvars="x0 + x2", alpha=0.999, adjust="none", maxdepth=2)
    assert fit.n_leaves > 2
    assert fit.prune(15).nodes["variable"].dropna().tolist() == ["x2"]
    assert fit.importance()["share"].idxmax() == "x2"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"focus": "time:x3"}, "time:x3"),
        ({"test": "classic"}, "does not keep its level with a focus"),
        ({"focus": 3}, "focus must be terms"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(longcart.LongCARTError, match=message):
        grow(**options)
