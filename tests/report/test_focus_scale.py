"""What a tree with a focus says about the scale of its effects, and about missing values."""

import numpy as np

import longcart
from tests.cohorts import multicentre, quietly
from tests.report.reading import written

DATA = multicentre().assign(y=lambda d: np.exp(d["y"] / 10), age=lambda d: d["age"].mask(d["id"] % 7 == 0))
FIT = quietly(longcart.longcart, "log(y) ~ t * arm", DATA, group="id", patvars="sex + age", focus="t:arm")


def test_effects_on_a_log_are_named_beside_curves_on_the_original_scale():
    assert "in units of log(y)" in written(FIT.plot(scale="original"))
    assert "in units of" not in written(FIT.plot())


def test_the_missing_are_not_said_to_follow_the_likelihood():
    assert "chosen by the same criterion as the cut" in FIT.methods()
    assert "the cut with the largest one-step Wald statistic" in FIT.methods()
