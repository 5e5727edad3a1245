"""Dates and durations count from each subject's first visit, and nothing is lost by that in silence."""

import numpy as np
import pandas as pd
import pytest

from longcart import LongCARTError
from tests.cohorts import grow, multicentre, quietly
from tests.remedies.following import model, says

DAY = pd.Timedelta(days=1)
DATA = multicentre(n=80).assign(
    visit=lambda d: pd.Timestamp("2020-01-01") + DAY * (d["id"] + 90 * d["t"]),
    gap=lambda d: np.round(10 * d["dose"]),
    dosed=lambda d: d["visit"] - DAY * d["gap"],
)


@pytest.mark.parametrize("term", ["I(visit - dosed)", "t + offset(log(visit - dosed + 1))"])
def test_the_gap_between_two_dates_is_refused_with_a_remedy(term):
    with pytest.raises(
        LongCARTError, match=r"\(data\['visit'\] - data\['dosed'\]\) / pandas.Timedelta\(days=1\)"
    ):
        model(f"y ~ {term}", DATA, time_unit="days")
    mended = DATA.assign(since=(DATA["visit"] - DATA["dosed"]) / DAY)
    assert model("y ~ since", mended).llf == pytest.approx(model("y ~ gap", DATA).llf)


@pytest.mark.parametrize(("formula", "time"), [("y ~ visit + dosed", None), ("y ~ dosed", "visit")])
def test_a_second_date_with_a_start_of_its_own_is_pointed_out(formula, time):
    with says("the time between the two columns is lost"):
        model(formula, DATA, time=time, time_unit="days")


def test_a_zero_that_the_conversion_made_is_not_blamed_on_the_data():
    data, formula = DATA.assign(day=DAY * 30 * (DATA["t"] + 1)), "count ~ day + offset(log(day))"
    with says("where it is then 0. To count from another start"):
        model(formula, data, family="poisson", time_unit="days")
    assert quietly(model, formula, data.assign(day=data["day"] / DAY), family="poisson").converged


def test_a_history_of_durations_that_starts_late_is_pointed_out():
    fit = model("y ~ since", DATA.assign(since=DAY * DATA["t"]), time_unit="days")
    new, history = {"id": 999, "since": 3}, {"id": 999, "since": [DAY, 2 * DAY], "y": [5.0, 4.0]}
    with says("pass origin=pandas.Timedelta(0)"):
        fit.predict(new, history=history)
    expected = fit.predict(new, history=history | {"since": [1, 2]})
    assert fit.predict(new, history=history, origin=pd.Timedelta(0)).item() == pytest.approx(expected.item())


def test_a_refit_is_advised_only_what_it_can_do():
    durations = DATA.assign(t=DAY * DATA["t"])
    with says("Convert it to numbers, in the unit that the tree was grown with"):
        grow(DATA, patvars="sex", maxdepth=0).refit(durations)
    with says("Give those columns as the tree had them"):
        grow(durations, patvars="sex", maxdepth=0, time_unit="days").refit(DATA)
