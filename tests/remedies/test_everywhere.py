"""A doubt that a fit raises is raised wherever the same data come in."""

import numpy as np
import pytest

import longcart
from tests.cohorts import multicentre, quietly
from tests.remedies.following import model, says

DATA = multicentre().assign(y=lambda d: d["y"] + 3 * (d["age"] > 50))
CODED = DATA.assign(
    age=DATA["age"].mask(DATA["id"] % 10 == 0, 999), w=np.where(DATA["id"] % 10, DATA["dose"], 999)
)
TREE = quietly(longcart.longcart, "y ~ t + (1 | id)", DATA, time="t", patvars="age", maxdepth=1)


@pytest.mark.parametrize(
    "call",
    [
        lambda: TREE.refit(CODED),
        lambda: TREE.predict(CODED),
        lambda: model("y ~ t", DATA).table("baseline", columns=["age"], data=CODED),
        lambda: model("y ~ t", CODED, weights="w"),
    ],
)
def test_a_code_for_missing(call):
    with says("has the value 999 repeatedly"):
        call()


def test_slopes_that_the_model_leaves_out():
    with says("the classic test finds splits too easily."):
        longcart.instability_test("y ~ t", DATA, group="id", patvars="age")
    longcart.instability_test("y ~ t", DATA, group="id", patvars="age", test="robust")
    with says("some intervals are too narrow"):
        TREE.refit(multicentre(seed=1))


def test_a_refit_is_not_advised_an_option():
    with says("give each subject their value at baseline in every row"):
        TREE.refit(DATA.assign(age=DATA["age"] + DATA["t"]))


def test_a_slope_by_phase_at_a_time_that_the_phase_never_has():
    data = DATA.assign(post=1 * (DATA["t"] > 1.5), t=DATA["t"] + DATA["dose"] / 10)
    fit = model("y ~ t + post + pmax(t - 2, 0)", data, time="t")
    with says("Give its value in at"):
        fit.slopes(by="post")


def test_methods_tell_the_growers_gaps_from_those_of_a_later_cohort():
    gaps = DATA.assign(age=DATA["age"].mask(DATA["id"] % 10 == 0))
    later = quietly(TREE.refit, gaps).methods()
    assert "went to the larger side" in later and "left out of that variable's tests" not in later
    grown = quietly(longcart.longcart, "y ~ t + (1 | id)", gaps, patvars="age", maxdepth=1)
    assert "left out of that variable's tests" in quietly(grown.refit, DATA).methods()


def test_true_subgroups_are_not_taken_for_a_wrong_model():
    data = longcart.datasets.simulate_paper_tree(seed=1)
    assert (
        longcart.instability_test("y ~ time", data, group="id", patvars="x1 + x2 + x3")
        .variables["pvalue"]
        .min()
        < 1e-9
    )
