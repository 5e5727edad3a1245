"""Slips in ordinary data: each gets its right value, or a message that names it."""

import datetime
import unicodedata

import docx
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from longcart import LongCARTError, LongCARTWarning, glmm, lmm, load
from tests.cohorts import clinic, events, grow, multicentre, quietly, scheduled


def test_a_few_ids_that_move_site():
    data = scheduled(range(3)).assign(site=lambda d: d["id"] % 20)
    lmm("y ~ t + (1 | site/id)", data.assign(id=data["id"] // 20))
    data.loc[(data["id"] < 5) & (data["t"] == 2), "site"] += 1
    with pytest.warns(LongCARTWarning, match="5 values of 'id'.*may be subjects who moved"):
        lmm("y ~ t + (1 | site/id)", data)


@pytest.mark.parametrize("other", ["UTC", "Asia/Tokyo", datetime.timezone(datetime.timedelta(hours=-7))])
def test_the_same_instants_in_another_time_zone(other):
    data = scheduled(range(4), lambda t: 5 * t, n=80)
    start = pd.Timestamp("2021-03-12 22:00", tz="America/New_York") + pd.to_timedelta(data["id"], unit="h")
    data = data.assign(start=start, t=start + pd.to_timedelta(data["t"], unit="D"))
    data["y"] += 9 * (data["id"] > 39)
    fit = grow(data, patvars="start", time_unit="days")
    fit.save("tree.json")
    moved = data.assign(**{name: data[name].dt.tz_convert(other) for name in ("t", "start")})
    assert fit.n_leaves == 2
    assert_allclose(fit.predict(moved), fit.predict())
    assert_allclose(fit.predict(moved, history=data), fit.fittedvalues)
    assert_allclose(load("tree.json").predict(data.assign(t=moved["t"]), origin="start"), fit.predict())
    assert_allclose(load("tree.json").refit(moved).coef(), fit.coef())


def test_an_exposure_that_is_a_duration():
    data = events(0, "poisson").assign(days=lambda d: 7.0 + 7 * (d["id"] % 3) + d["t"])
    held = data.assign(days=pd.to_timedelta(data["days"], unit="D"))
    options = {"formula": "y ~ t + offset(log(days))", "family": "poisson", "group": "id"}
    right = quietly(glmm, data=data, **options)
    with pytest.raises(LongCARTError, match=r"exposure in days, use data\['days'\] / pandas.Timedelta"):
        glmm(data=held, **options)
    converted = quietly(glmm, data=held, time_unit="days", **options)
    assert_allclose(converted.params, right.params)
    assert_allclose(converted.predict(held[:3]), right.predict(data[:3]))
    with pytest.raises(LongCARTError, match="no exposure says nothing about a rate"):
        glmm(data=data.assign(days=data["t"]), **options)


def test_counts_that_miss_a_whole_number_by_rounding():
    data = events(0, "poisson")
    exact, nearly = (glmm(f"{y} ~ t", data, family="poisson", group="id") for y in ("y", "I(y * 0.1 / 0.1)"))
    assert (data["y"] * 0.1 / 0.1 != data["y"]).any()
    assert nearly.llf == exact.llf


def test_a_mistyped_arm_is_named():
    data = multicentre()
    data.loc[17, "arm"] = data.loc[17, "arm"] + "l"
    with pytest.raises(LongCARTError, match=r"'arm' is '\w+l' in 1 row \(index 17\).*mistyped"):
        glmm("event ~ t + arm", data, family="binomial", group="id")
    with pytest.warns(LongCARTWarning, match=r"'arm' has the label '\w+l' in 1 row \(index 17\)"):
        lmm("y ~ t + arm", data, group="id")


@pytest.mark.parametrize(
    ("slip", "shown"),
    [
        (" féminin ", "' féminin '"),
        ("FÉMININ", "'FÉMININ'"),
        (unicodedata.normalize("NFD", "féminin"), "u0301"),
    ],
)
def test_a_mistyped_partitioning_variable_is_named(slip, shown):
    data = clinic().replace({"sex": {"f": "féminin"}})
    row = data.index[data["sex"] == "féminin"][1]
    data.loc[row, "sex"] = slip
    with pytest.raises(LongCARTError, match=rf"'sex' has the label .*{shown}.* in 1 row \(index {row}\)"):
        grow(data)


def test_people_measured_once_in_clinics_are_not_called_wide():
    data = multicentre().query("t == 0")
    with pytest.raises(LongCARTError, match=r"each measured once.*\(1 \| site\) as the only") as error:
        grow(data, "y ~ arm + (1 | site/id)", "age")
    assert "wide" not in str(error.value)
    assert lmm("y ~ arm + (1 | site)", data).nobs == 400


def test_arguments_of_an_unexpected_type():
    fit = grow(clinic())
    assert "bootstrap samples" in str(fit.stability(2, replace=np.True_, seed=1))
    assert len(fit.plot_diagnostics(by_leaf=np.True_).axes) == 4 * fit.n_leaves
    with pytest.raises(LongCARTError, match="Poisson is not one"):
        grow(clinic(), family=sm.Poisson)
    with pytest.raises(LongCARTError, match=r"takes a docx\.Document"):
        fit.table().add_to(docx.Document().sections[0].header)


def test_a_mean_by_an_id_that_starts_again_in_each_site():
    data = multicentre().assign(id=lambda d: d["id"] // 40)
    with pytest.warns(LongCARTWarning, match=r"write ave\(dose, site, id\)"):
        lmm("y ~ ave(dose, id) + (1 | site:id)", data)
    model = lmm("y ~ ave(dose, site, id) + (1 | site:id)", data)
    assert_allclose(model.predict(data[:1]), model.predict()[:1])


@pytest.mark.parametrize("random", ["(t | site) + (1 | id)", "(1 | id/site)", "(1 | id) + (t | site:id)"])
def test_sites_and_subjects_the_wrong_way_round(random):
    with pytest.raises(LongCARTError, match="takes 'id' for sites and 'site' for the subjects"):
        lmm(f"y ~ t + {random}", multicentre())


def test_every_code_for_missing_is_named():
    data = multicentre()
    data.loc[:5, "dose"] = [999, 999, 999, 998, 998, 997]
    with pytest.warns(LongCARTWarning, match=r"replace\({'dose': \[997, 998, 999\]}"):
        lmm("y ~ dose", data, group="id")


def test_numbers_that_were_converted_to_nanoseconds():
    data = multicentre().assign(t=lambda d: pd.to_timedelta(d["t"]))
    with pytest.raises(LongCARTError, match="within a millisecond"):
        lmm("y ~ t", data, group="id", time_unit="weeks")


def test_successes_that_vary_more_than_a_binomial_allows():
    data, rng = scheduled(range(4), n=100), np.random.default_rng(0)
    options = {"formula": "cbind(k, 30 - k) ~ t", "family": "binomial", "group": "id"}
    glmm(data=data.assign(k=rng.binomial(30, 1 / (1 + np.exp(-data["level"])))), **options)
    data["k"] = rng.binomial(30, 1 / (1 + np.exp(-data["y"])))
    with pytest.warns(LongCARTWarning, match="more than a binomial model allows"):
        narrow = glmm(data=data, **options)
    assert glmm(data=data, vcov="robust", **options).bse["t"] > 1.5 * narrow.bse["t"]


def test_a_mean_by_ids_that_no_two_sites_share_needs_no_warning():
    data = multicentre(n=120)
    by_id, by_both = (lmm(f"y ~ ave(dose, {by}) + (1 | site:id)", data) for by in ("id", "site, id"))
    assert by_id.llf == pytest.approx(by_both.llf)
