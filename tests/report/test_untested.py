"""A candidate variable that no node could test is not reported as if it had passed."""

import longcart
from tests.cohorts import multicentre, quietly


def test_a_variable_that_lies_within_the_arms_is_reported_as_untested():
    data = multicentre()
    data["ward"] = data["arm"].astype(str)
    fit = longcart.longcart("y ~ t * arm", data, group="id", patvars="sex + ward", focus="t:arm")
    for shown in (fit.methods(), fit.summary(), fit.table("tests")):
        assert "no test of ward," in " ".join(str(shown).split())
    assert (
        "no test of"
        not in longcart.longcart("y ~ t * arm", data, group="id", patvars="sex", focus="t:arm").methods()
    )


def test_methods_say_that_a_cut_needs_events_on_both_sides():
    data = multicentre().assign(event=lambda d: d["y"] > d["y"].median())
    binary = quietly(longcart.longcart, "event ~ t", data, group="id", patvars="sex", family="binomial")
    assert "no finite estimates" in binary.methods()
    assert (
        "no finite estimates"
        not in quietly(longcart.longcart, "y ~ t", data, group="id", patvars="sex").methods()
    )
