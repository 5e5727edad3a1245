"""Results that speak of the last visit, or of the one before, never take that from the alphabet."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import longcart
from longcart import LongCARTError, LongCARTWarning
from tests.cohorts import quietly

WORDS = ["Pre", "Mid", "Post", "Follow-up"]
WEEKS = ["Week 3", "Week 7", "Week 11", "Week 15"]
MMRM = "y ~ visit * arm + us(visit | id)"


def trial(labels):
    rng, n = np.random.default_rng(1), 160
    people = pd.DataFrame({"id": range(n), "arm": ["control", "drug"] * (n // 2), "old": rng.random(n) > 0.5})
    data = people.merge(pd.DataFrame({"visit": labels, "day": [0, 10, 30, 70]}), how="cross")
    effect = 0.1 * data["day"] * (data["arm"] == "drug") * data["old"]
    return data.assign(y=effect + rng.normal(size=n)[data["id"]] + rng.normal(size=len(data)))


def steps(data, labels):
    return np.diff(data.groupby("visit")["y"].mean()[labels])


def consecutive(fit, **options):
    return fit.contrasts("visit", method="consecutive", **options).to_frame()["estimate"]


@pytest.mark.parametrize(
    ("labels", "time"),
    [
        (WORDS, "day"),
        (WEEKS, "day"),
        (WEEKS, "visit"),
        (WEEKS, None),
        (["5 mg", "10 mg", "20 mg", "100 mg"], None),
    ],
)
def test_consecutive_levels_are_neighbours(labels, time):
    data = trial(labels)
    assert_allclose(consecutive(longcart.lmm("y ~ visit", data, group="id", time=time)), steps(data, labels))


@pytest.mark.parametrize("time", [None, "visit"])
def test_an_unknown_order_is_said_and_can_be_given(time):
    data = trial(WORDS)
    fit = longcart.lmm("y ~ visit", data, group="id", time=time)
    with pytest.warns(LongCARTWarning, match="no evident order"):
        consecutive(fit)
    assert_allclose(consecutive(fit, at={"visit": WORDS}), steps(data, WORDS))
    ordered = data.assign(visit=pd.Categorical(data["visit"], WORDS, ordered=True))
    assert_allclose(
        consecutive(longcart.lmm("y ~ visit", ordered, group="id", time=time)), steps(data, WORDS)
    )


@pytest.mark.parametrize(("labels", "time"), [(WORDS, "day"), (WEEKS, "day"), (WEEKS, None)])
def test_a_tree_shows_the_effect_at_the_last_visit(labels, time):
    data = trial(labels)
    fit = longcart.longcart(MMRM, data, patvars="old", focus="arm + visit:arm", time=time)
    control, drug = data[data["old"] & (data["day"] == 70)].groupby("arm")["y"].mean()
    for shown in (str(fit), str(fit.table("subgroups"))):
        assert labels[-1] in shown
        assert f"{drug - control:.2f}" in shown


def test_a_tree_does_not_guess_the_last_visit():
    fit = longcart.longcart(MMRM, trial(WORDS), patvars="old", focus="arm + visit:arm")
    assert all(label in str(fit.table("subgroups")) for label in WORDS)


def test_the_remedy_for_an_unknown_first_visit_works():
    data = trial(WORDS)
    with pytest.raises(LongCARTError, match=r"'visit' have no evident order.*ordered categorical"):
        longcart.lmm(MMRM, data, time="visit").table("baseline", by="arm", columns="y", data=data)
    data["visit"] = pd.Categorical(data["visit"], WORDS, ordered=True)
    table = longcart.lmm(MMRM, data, time="visit").table("baseline", by="arm", columns="y", data=data)
    first = data.query("day == 0 and arm == 'drug'")["y"]
    assert table.to_frame().select_dtypes("number").map(lambda x: abs(x - first.mean()) < 1e-9).any(axis=None)


def test_a_refit_without_the_visit_of_the_focus_says_so():
    data = trial(WEEKS)
    fit = longcart.longcart(MMRM, data, patvars="old", focus="arm", focus_at={"visit": "Week 15"})
    with pytest.raises(LongCARTError, match=r"was grown with .*Week 15.*cannot estimate"):
        fit.refit(data[data["day"] < 70])


def test_the_table_of_subgroups_gives_no_means_that_hold_the_real_time_fixed():
    data = trial(WEEKS)
    data["day"] += np.random.default_rng(1).uniform(0, 3, len(data))
    fit = quietly(longcart.longcart, "y ~ poly(day, 2)", data, group="id", patvars="old", time="visit")
    shown = str(fit.table("subgroups"))
    assert "left to the table of coefficients" in shown
    assert "Week" not in shown


def test_a_long_focus_is_not_cut_down_to_a_guessed_last_visit():
    data = trial(WORDS).assign(arm=lambda d: d["arm"].where(d["id"] % 3 > 0, "other"))
    shown = str(quietly(longcart.longcart, MMRM, data, patvars="old", focus="visit:arm"))
    assert all(label in shown for label in ("Mid", "Post", "Pre"))
