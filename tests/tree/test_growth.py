"""Whole trees: what they find, why they stop, what cannot change them, and pruning."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from longcart import LongCARTWarning, lmm
from tests import oracles
from tests.cohorts import clinic, grow, messy, quietly

seeds = st.integers(0, 10**6)


def bushy(data, formula="y ~ t", **options):
    options = {"alpha": 0.6, "minsplit": 20, "minbucket": 8, "maxdepth": 4, **options}
    return quietly(grow, data, formula, ["x", "level", "arm"], **options)


@pytest.mark.parametrize("test", ["classic", "robust"])
@pytest.mark.parametrize("formula", ["y ~ t", "y ~ t + (t | id)"])
def test_the_true_tree_is_found(formula, test):
    assert grow(clinic(), formula, test=test).nodes.query("leaf")["rule"].tolist() == [
        "sex = f and age <= 50",
        "sex = f and age > 50",
        "sex = m and site in {east, south}",
        "sex = m and site in {north, west}",
    ]


@settings(max_examples=12)
@given(seeds, st.sampled_from(["y ~ t", "y ~ t + (t | id)"]), st.sampled_from(["classic", "robust"]))
def test_what_must_not_change_the_subgroups(seed, formula, test):
    data = messy(seed, n=70, visits=(2, 7))
    expected = bushy(data, formula, test=test).predict(type="node")
    for changed in (
        data.sample(frac=1, random_state=seed),
        data.assign(id=(data["id"] * 37 % 101).map("p{}".format)),
        data.assign(y=data["y"] + 1e9),
        data.assign(x=np.exp(9 * data["x"])),
    ):
        assert bushy(changed, formula, test=test).predict(type="node").sort_index().equals(expected)


@settings(max_examples=15)
@given(seeds)
def test_each_leaf_is_the_model_of_the_rows_that_its_rule_selects(seed):
    data = messy(seed, n=80)
    fit = bushy(data)
    leaves = fit.nodes.query("leaf")
    assert leaves["n_obs"].sum() == len(data)
    assert leaves["n_subjects"].min() >= 8
    for node, rule in leaves["rule"].items():
        query = (
            rule.replace(" = ", " == ").replace("{", "[").replace("}", "]").replace("all subjects", "y == y")
        )
        rows = data.query(query, engine="python", resolvers=[{letter: letter for letter in "abcde"}])
        assert rows.index.equals(data.index[fit.predict(data, type="node") == node])
        assert lmm("y ~ t", rows, group="id").llf == pytest.approx(leaves.loc[node, "loglik"], abs=1e-7)


@pytest.mark.parametrize(
    ("options", "leaves", "reason"),
    [
        ({"maxdepth": 0}, 1, "maxdepth"),
        ({"maxdepth": 1}, 2, "maxdepth"),
        ({"minsplit": 241}, 1, "minsplit"),
        ({"minsplit": 240}, 2, "minsplit"),
        ({"minbucket": 121}, 1, "no variable to test"),
        ({}, 4, "not significant"),
    ],
)
def test_every_leaf_says_why_it_stopped(options, leaves, reason):
    nodes = quietly(grow, clinic(), **options).nodes
    assert nodes["stopped"].dropna().tolist() == [reason] * leaves
    assert nodes["stopped"].notna().equals(nodes["leaf"])


def test_a_variable_with_no_admissible_cut_is_not_tested_or_counted():
    data = clinic().assign(rare=lambda d: d["id"] < 110)
    fit = grow(data, patvars=["rare", "sex", "age", "site"])
    assert fit.tests().variables.equals(grow(data, patvars=["sex", "age", "site"]).tests().variables)
    assert "minbucket" in fit.tests().skipped["rare"]
    assert fit.tests(2).skipped["sex"] == "constant"


def test_an_unstable_node_that_cannot_be_cut_is_reported():
    data = clinic().assign(y=lambda d: d["y"].where(d["sex"] == "m", 0.0))
    with pytest.warns(LongCARTWarning, match="unstable but was not split"):
        assert grow(data, patvars="sex", test="robust", vcov="robust").nodes["stopped"].tolist() == [
            "no admissible cut"
        ]


def test_reml_changes_the_estimates_alone():
    data = clinic()
    ml, reml = grow(data), grow(data, reml=True)
    pd.testing.assert_frame_equal(ml.nodes, reml.nodes)
    assert (ml.aic, ml.anova().statistic) == (reml.aic, reml.anova().statistic)
    alone = lmm("y ~ t", data[ml.predict(type="node") == 5], group="id", reml=True)
    pd.testing.assert_frame_equal(reml.model(5).tidy(), alone.tidy())
    assert reml.model(5).llf == pytest.approx(alone.llf)


@settings(max_examples=20)
@given(seeds)
def test_pruning_equals_a_search_of_all_subtrees(seed):
    fit = bushy(messy(seed, n=120, shift=0.3))
    aic = {node: fit.model(node).aic for node in fit.nodes.index}
    options, path = sorted(oracles.subtrees(aic), key=len), fit.prune_path()
    for gamma in (0, 1, 3, 10, 30, *(path["gamma"] + 1e-4), *(path["gamma"][1:] - 1e-4)):
        best = min(options, key=lambda leaves: sum(aic[leaf] + gamma for leaf in leaves))
        assert fit.prune(gamma).coef().index.tolist() == best
    # At each step two subtrees tie, and the smaller one wins.
    assert [fit.prune(gamma).n_leaves for gamma in path["gamma"]] == path["n_leaves"].tolist()
    assert path["n_leaves"].iloc[-1] == 1


def test_a_tree_is_worth_keeping_below_its_gamma():
    fit = quietly(grow, clinic(), maxdepth=1)
    assert fit.gamma == fit.improvement == pytest.approx(fit.model(1).aic - fit.aic)
    assert (fit.prune(fit.gamma - 1e-3).n_leaves, fit.prune(fit.gamma).n_leaves, fit.n_leaves) == (2, 1, 2)
    assert fit.prune(np.inf).nodes["stopped"].tolist() == ["pruned"]
