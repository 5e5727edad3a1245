"""One tree for several responses."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import longcart
from benchmarks import designs
from longcart import LongCARTError
from longcart.models.gaussian import intercept
from tests import oracles
from tests.cohorts import assert_same_tree, clinic, grow, multicentre, quietly

DATA = multicentre()
DATA["count"] = DATA["count"].mask((DATA["id"] % 5 == 0) | (DATA.index % 7 == 0))
FORMULAS, FAMILIES = (
    ["y ~ t * arm + (t | id)", "count ~ t * arm", "event ~ t"],
    ["gaussian", "poisson", "binomial"],
)


def tree(data=DATA, formulas=FORMULAS, family=FAMILIES, **options):
    return quietly(grow, data, formulas, "age + sex", family=family, **options)


FIT = tree()


def test_a_list_of_one_is_the_robust_tree():
    assert_same_tree(grow(clinic(), ["y ~ t"]), grow(clinic(), test="robust"), rtol=1e-12)


@pytest.mark.parametrize(("formula", "family"), list(zip(FORMULAS, FAMILIES, strict=True)))
def test_each_leaf_is_the_model_of_its_subjects(formula, family):
    rows = DATA[DATA["id"].map(FIT.subgroups) == 3]
    fit, options = (longcart.lmm, {}) if family == "gaussian" else (longcart.glmm, {"family": family})
    alone, leaf = (
        quietly(fit, formula, rows, group="id", **options),
        FIT.response(formula.split()[0]).model(3),
    )
    assert leaf.nobs == alone.nobs == rows[formula.split()[0]].count()
    assert_allclose([*leaf.params, *leaf.bse, leaf.llf], [*alone.params, *alone.bse, alone.llf], atol=1e-4)


def test_a_subject_who_lacks_one_response_still_counts():
    assert (FIT.n_subjects, FIT.response("count").n_subjects) == (400, 320)


def test_neither_order_nor_units_matter():
    other = tree(DATA.assign(y=1e4 * DATA["y"]), FORMULAS[::-1], FAMILIES[::-1])
    assert other.subgroups.equals(FIT.subgroups)
    assert_allclose(other.tests().variables["statistic"], FIT.tests().variables["statistic"], rtol=1e-4)


def test_the_statistic_matches_dense_algebra():
    data = multicentre(n=120)
    fit = tree(data, ["y ~ t", "count ~ t"], "gaussian")
    (u, j), (v, k) = (
        oracles.scores(
            oracles.subjects(data.assign(y=data[name]), ["1", "t"], ["1"]), fit.response(name).model(1)
        )
        for name in ("y", "count")
    )
    women = (data.groupby("id")["sex"].first() == "f").to_numpy()
    expected = oracles.sandwich(np.hstack([u, v]), np.array([*map(linalg.block_diag, j, k)]), women)
    assert fit.tests().variables.loc["sex", "statistic"] == pytest.approx(expected, rel=1e-6)


def test_the_tests_show_which_response_drives_a_split():
    data = DATA.assign(noise=np.random.default_rng(0).normal(size=len(DATA)))
    own = tree(data, ["noise ~ t", "y ~ t"], "gaussian").tests().components.query("variable == 'sex'")
    assert (own.set_index("response")["pvalue"] < 1e-3).to_dict() == {"noise": False, "y": True}


def test_a_composite_likelihood_has_no_chi_square_test():
    assert np.isnan(FIT.anova().pvalue)
    assert "nsim" in str(FIT.anova())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tree(formulas=["y ~ t", "y ~ 1"], family="gaussian"), "'y' is in the list twice"),
        (lambda: tree(family=FAMILIES[:2]), "2 families for 3 formulas"),
        (lambda: tree(formulas=["y ~ t", "dose ~ t + (1 | site)"], family="gaussian", group=None), "group"),
        (
            lambda: tree(formulas=["y ~ (1 | id)", "dose ~ (1 | site)"], family="gaussian", group=None),
            "different grouping",
        ),
        (
            lambda: tree(DATA, ["y ~ C(t) * arm", "dose ~ C(t) * arm"], "gaussian", minbucket=15),
            "16 coefficients",
        ),
        (lambda: tree(formulas="cbind(y, dose) ~ t", family="gaussian"), "list"),
        (lambda: tree(shared="dose"), "shared is for one response"),
        (lambda: tree(weights="dose"), "weights are for"),
        (lambda: FIT.response("dose"), "no response 'dose'"),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises(LongCARTError, match=message):
        call()


@pytest.mark.parametrize("effect", [0.0, 0.1])
def test_a_rough_pass_over_many_cuts_changes_nothing(effect, monkeypatch):
    data = designs.markers(np.random.default_rng(0), effect, k=2, n=3000)
    data["y1"] = data["y1"].mask(data["id"] % 9 == 0)
    grown = partial(grow, data, ["y0 ~ time", "y1 ~ time"], "x0", time="time", alpha=1 - 1e-9, maxdepth=1)
    fast = grown()
    monkeypatch.setattr(intercept, "MANY_CUTS", 10**9)
    assert fast.n_leaves == 2
    assert fast.subgroups.equals(grown().subgroups)


def test_a_node_that_is_not_split_has_no_driver():
    leaf = FIT.tests(2)
    assert leaf.components.empty
    assert "age" in str(leaf.summary())
