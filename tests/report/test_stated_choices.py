"""A choice that changes what a reader sees is stated beside it."""

import numpy as np
import pytest

import longcart
from tests.cohorts import multicentre, quietly
from tests.report.test_focus_scale import written

DATA = multicentre().assign(stage=lambda d: (d["id"] + d["t"]) % 3, days=lambda d: 10 + d["id"] % 50)


def test_observed_rates_say_how_they_were_averaged():
    data = DATA.assign(n=np.random.default_rng(1).poisson(0.1 * DATA["days"]))
    for offset in ("", " + offset(log(days))"):
        fit = quietly(longcart.glmm, f"n ~ t{offset} + (1 | id)", data, family="poisson", time="t")
        assert ("equal weight" in written(fit.plot_profiles(observed=True).figure)) == bool(offset)


def test_methods_say_that_first_values_were_taken():
    fit = quietly(longcart.longcart, "y ~ t + (1 | id)", DATA, time="t", patvars="stage", baseline="first")
    assert "took the earliest" in fit.methods()


def test_ids_within_sites_are_not_told_to_go_within_sites():
    with pytest.raises(longcart.LongCARTError, match="changes within") as caught:
        longcart.longcart("y ~ t + (1 | site/id)", DATA, time="t", patvars="stage")
    assert "site:site" not in str(caught.value)
