"""A mean over subjects depends on a column with a random slope, even if it has no fixed effect."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import longcart
from tests.cohorts import quietly

OVER_SUBJECTS = {"scale": "original", "population": True}


def counts():
    rng, n = np.random.default_rng(1), 150
    data = pd.DataFrame({"id": np.repeat(range(n), 4), "week": np.tile([0, 4, 8, 12], n)})
    eta = 1 + 0.5 * rng.normal(size=n)[data["id"]] + 0.1 * rng.normal(size=n)[data["id"]] * data["week"]
    return data.assign(visit="Week " + data["week"].astype(str), k=rng.poisson(np.exp(eta)))


def model(data, time):
    return quietly(longcart.glmm, "k ~ visit + (week | id)", data, family="poisson", time=time)


@pytest.mark.parametrize("time", [None, "week"])
def test_the_time_is_not_held_while_the_visit_is_set(time):
    with pytest.raises(longcart.LongCARTError, match="depends on 'week', which has a random slope"):
        model(counts(), time).means(by="visit", **OVER_SUBJECTS)


@pytest.mark.parametrize(
    ("time", "at"), [(None, {"week": 12}), ("week", {"week": 12}), ("visit", {"visit": "Week 12"})]
)
def test_asked_by_the_time_it_is_the_lognormal_mean(time, at):
    fit, z = model(counts(), time), np.array([1, 12])
    eta = fit.predict(pd.DataFrame({"visit": ["Week 12"], "week": [12]}), type="link")
    expected = np.exp(eta + z @ fit.cov_re.to_numpy() @ z / 2)
    assert_allclose(fit.means(at, **OVER_SUBJECTS).to_frame()["estimate"], expected)


def test_curves_say_that_they_held_it():
    data = counts()
    data["week"] += np.random.default_rng(2).random(len(data))
    with pytest.warns(longcart.LongCARTWarning, match="curves depend on 'week'"):
        model(data, "visit").plot_profiles()


def test_compare_needs_means_over_the_population():
    with pytest.raises(longcart.LongCARTError, match="Pass population=True"):
        model(counts(), "week").contrasts("week", compare="ratio")
