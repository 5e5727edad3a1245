"""A candidate variable that no node could test is not reported as if it had passed."""

import longcart
from tests.cohorts import multicentre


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
